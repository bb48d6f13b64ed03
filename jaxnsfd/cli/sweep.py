"""Map the basins at each value of one parameter or two, or at each draw of uncertain parameters."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

import jaxnsfd
from jaxnsfd.cli.options import add_map, draw, map_from, model_from, series, show, varied

VARY, DRAW = "NAME=LOW:HIGH:COUNT", "NAME=uniform:LOW:HIGH"


def add_options(parser: ArgumentParser) -> None:
    add_map(parser)
    add = parser.add_argument
    add("--vary", action="append", default=[], metavar=VARY, help="a parameter, or NAME=A,B,C; give it twice for two")
    others = "loguniform:LOW:HIGH, normal:MEAN:SD or lognormal:MU:SIGMA"
    add("--draw", action="append", default=[], metavar=DRAW, help=f"an uncertain parameter; also {others}")
    add("--draws", type=int, metavar="N", help="the sets of values that are drawn (default: 1024, or a table's rows)")
    add("--parameters", metavar="TABLE", help="a table with a draw in each row, or the result of a fit")
    add("--settle-within", type=float, metavar="D", help="give mean times to settle within this share of the box")
    add("--within", type=float, metavar="T", help="give the share of starts that has settled by this time")


def run(options: Namespace) -> None:
    given: dict[str, Any] = {
        name: getattr(options, name) for name in ("draws", "parameters", "settle_within", "within")
    }
    given["draw"] = dict(varied(options, DRAW, "draw")) or None
    axes = {name: series("--vary", text) for name, text in varied(options, VARY)}
    sweep = jaxnsfd.sweep(model_from(options), [*axes] or None, [*axes.values()] or None, **given, **map_from(options))
    from jaxnsfd.studies.sweeps.draws.record import streamed_summary

    show(options, sweep, None if options.vary else partial(streamed_summary, sweep))
    if options.out:
        from jaxnsfd.plots.sweep import sweep_figure

        draw(options, lambda: sweep_figure(sweep), "sweep.png")

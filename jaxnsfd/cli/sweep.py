"""Map the basins at each value of one parameter or two, and follow the attractors."""

from argparse import ArgumentParser, Namespace

import jaxnsfd
from jaxnsfd.cli.options import add_map, draw, map_from, model_from, series, show, varied


def add_options(parser: ArgumentParser) -> None:
    add_map(parser)
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="NAME=LOW:HIGH:COUNT",
        help="a parameter, or NAME=A,B,C; give it twice for two",
    )


def run(options: Namespace) -> None:
    names, values = zip(*((name, series("--vary", text)) for name, text in varied(options, "NAME=LOW:HIGH:COUNT")))
    sweep = jaxnsfd.sweep(model_from(options), names, values, **map_from(options))
    show(options, sweep)
    if options.out:
        from jaxnsfd.plots.sweep import sweep_figure

        draw(options, lambda: sweep_figure(sweep), "sweep.png")

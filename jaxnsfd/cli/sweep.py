"""Map the basins at each value of one parameter or two, and follow the attractors."""

import warnings
from argparse import ArgumentParser, Namespace

import jaxnsfd
from jaxnsfd.cli.options import add_map, assignments, draw, map_from, model_from, series, show
from jaxnsfd.errors import InputError, quoted


def add_options(parser: ArgumentParser) -> None:
    add_map(parser)
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="NAME=LOW:HIGH:COUNT",
        help="a parameter, or NAME=A,B,C; give it twice for two",
    )


def _varied(text: str) -> tuple[str, list[float]]:
    name, sign, values = text.partition("=")
    if not sign or "=" in values:
        raise InputError(f"--vary needs the form NAME=LOW:HIGH:COUNT, once for each parameter, not {quoted(text)}.")
    return name.strip(), series("--vary", values)


def run(options: Namespace) -> None:
    names, values = zip(*map(_varied, options.vary))
    for name in assignments("--set", options.set, "name=value").keys() & names:
        warnings.warn(f"--set has no effect on {quoted(name)}, which --vary changes.", stacklevel=1)
    sweep = jaxnsfd.sweep(model_from(options), names, values, **map_from(options))
    show(options, sweep)
    if options.out:
        from jaxnsfd.plots.sweep import sweep_figure

        draw(options, lambda: sweep_figure(sweep), "sweep.png")

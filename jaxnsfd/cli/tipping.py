"""Find how likely and how soon noise tips the model, or at what rate a ramp does."""

from argparse import ArgumentParser, Namespace
from typing import Any

import jaxnsfd
from jaxnsfd.cli.options import add_model, add_out, add_step, assignments, bounds_in, draw, model_from, show
from jaxnsfd.errors import InputError

OF_NOISE = ("to", "within", "paths", "grid", "scheme", "dt", "q", "seed", "device", "scheduler")


def add_options(parser: ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument(
        "--to", action="append", metavar="CONDITION", help='a target, such as "x > 0" (default: the other attractors)'
    )
    parser.add_argument("--within", type=float, metavar="T", help="give the chances by this time")
    parser.add_argument("--paths", type=int, metavar="N", help="paths from each start (default: enough for about 1%%)")
    parser.add_argument("--grid", type=int, metavar="N", help="map the chances, with N starts along each variable")
    parser.add_argument("--seed", type=int, metavar="S", help="of the noise (default: 0)")
    add_step(parser, "rk4 for the drift, at a step that is chosen and checked")
    parser.add_argument(
        "--critical", metavar="NAME=LOW:HIGH", help="without noise, find the values at which the start's fate changes"
    )
    parser.add_argument("--device", metavar="KIND", help="cpu or gpu (default: a GPU if JAX sees one)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run the paths on this Dask cluster")
    add_out(parser, "DIR", "store the result and its picture here; the same grid resumes")


def _critical(options: Namespace, model: Any) -> Any:
    from jaxnsfd.jobs.folder import check_new_file, write_text
    from jaxnsfd.records import to_json

    texts = assignments("--critical", [options.critical], "NAME=LOW:HIGH")
    for name in ("summary.json", "tipping.png") if options.out else ():
        check_new_file(options.out / name, options.force)
    result = jaxnsfd.find_critical_values(model, {name: bounds_in("--critical", x) for name, x in texts.items()})
    if options.out:
        write_text(options.out / "summary.json", to_json(result.summary()) + "\n")
    return result


def run(options: Namespace) -> None:
    given = {name: value for name in OF_NOISE if (value := getattr(options, name)) is not None}
    if options.critical is not None and given:
        raise InputError(f"--critical uses no noise, so --{next(iter(given))} has no use. Leave out one of them.")
    model = model_from(options, uses_start=options.grid is None)
    if options.critical is None:
        result = jaxnsfd.tipping(model, **given, out=options.out, force=options.force)
    else:
        result = _critical(options, model)
    show(options, result)
    if options.out:
        from jaxnsfd.plots.tipping import tipping_figure

        draw(options, lambda: tipping_figure(result), "tipping.png")

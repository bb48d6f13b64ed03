"""Print one trajectory as CSV, or draw it."""

import sys
from argparse import ArgumentParser, Namespace

import jaxnsfd
from jaxnsfd.cli.options import add_model, add_out, add_step, add_tolerances, model_from, names, show
from jaxnsfd.errors import InputError

SUFFIXES = (".csv", ".png", ".pdf", ".svg")


def add_options(parser: ArgumentParser) -> None:
    add_model(parser, box=False)
    add_step(parser, "reference, a tight solver from SciPy; with --dt, nsfd or rk4")
    parser.add_argument("--steps", type=int, metavar="N", help="take this many steps")
    parser.add_argument("--until", type=float, metavar="T", help="end exactly at this time")
    parser.add_argument("--points", type=int, metavar="N", help="keep N evenly spaced rows, both ends included")
    add_tolerances(parser)
    parser.add_argument("--columns", metavar="A,B,…", help="variables, definitions or parameters to print")
    parser.add_argument("--seed", type=int, metavar="S", help="draw a path with the model's noise")
    add_out(parser, "FILE", "write a .csv, or a picture as .png, .pdf or .svg")


def run(options: Namespace) -> None:
    from jaxnsfd.jobs.folder import check_new_file, replacing

    out = options.out
    if out:
        if out.suffix.lower() not in SUFFIXES:
            raise InputError(f"--out must name a file that ends in one of {', '.join(SUFFIXES)}.")
        check_new_file(out, options.force)
    given = {name: getattr(options, name) for name in ("scheme", "dt", "q", "steps", "until", "points", "rtol", "atol")}
    trajectory = jaxnsfd.simulate(model_from(options), columns=names(options.columns), seed=options.seed, **given)
    if out and out.suffix.lower() == ".csv":
        with replacing(out) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            trajectory.write_csv(file)
    elif out:
        from jaxnsfd.plots.style import save
        from jaxnsfd.plots.trajectory import trajectory_figure

        save(lambda: trajectory_figure(trajectory), out)
    if out or options.json:
        show(options, trajectory)
    else:
        trajectory.write_csv(sys.stdout)

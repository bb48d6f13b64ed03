"""Follow the equilibria and cycles over one parameter, or their bifurcations over two."""

from argparse import ArgumentParser, Namespace

import jaxnsfd
from jaxnsfd.cli.options import add_model, add_out, add_step, bounds_in, draw, model_from, show, varied

FILES = ("summary.json", "bifurcations.png")


def add_options(parser: ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="NAME=LOW:HIGH",
        help="a parameter, or with --scheme dt; give it twice for two",
    )
    add_step(parser, "none, for the differential equation itself")
    parser.add_argument("--no-cycles", dest="cycles", action="store_false", help="follow only equilibria")
    add_out(parser, "DIR", f"write {' and '.join(FILES)} here")


def run(options: Namespace) -> None:
    from jaxnsfd.jobs.folder import check_new_file, write_text
    from jaxnsfd.records import to_json

    ranges = {name: bounds_in("--vary", text) for name, text in varied(options, "NAME=LOW:HIGH")}
    model = model_from(options, uses_start=True)
    for name in FILES if options.out else ():
        check_new_file(options.out / name, options.force)
    given = {name: getattr(options, name) for name in ("scheme", "dt", "q", "cycles")}
    diagram = jaxnsfd.find_bifurcations(model, ranges, **given)
    show(options, diagram)
    if options.out:
        from jaxnsfd.plots.bifurcations import bifurcations_figure

        write_text(options.out / "summary.json", to_json(diagram.summary()) + "\n")
        draw(options, lambda: bifurcations_figure(diagram), "bifurcations.png")

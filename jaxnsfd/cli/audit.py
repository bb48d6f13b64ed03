"""Find out at which step sizes a scheme gives the differential equation's answer."""

from argparse import ArgumentParser, Namespace

import jaxnsfd
from jaxnsfd.cli.options import add_job, add_model, add_q, draw, job_from, model_from, names, series, show


def add_options(parser: ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("--scheme", metavar="A,B,…", help="the schemes (default: euler, rk4, and nsfd if it applies)")
    parser.add_argument("--dt", metavar="A,B,…", help="the steps, or LOW:HIGH:COUNT (default: around the fastest time)")
    add_q(parser)
    parser.add_argument("--errors-at", type=float, metavar="T", help="add the errors and observed orders at this time")
    parser.add_argument("--samples", type=int, metavar="N", help="random starts, in place of a grid")
    add_job(parser)


def run(options: Namespace) -> None:
    dts = None if options.dt is None else series("--dt", options.dt)
    model = model_from(options, uses_start=options.errors_at is not None)
    given = job_from(options) | {"samples": options.samples, "errors_at": options.errors_at}
    audit = jaxnsfd.audit(model, names(options.scheme), dts, **given)
    show(options, audit)
    if options.out:
        from jaxnsfd.plots.audit import audit_figure, errors_figure

        draw(options, lambda: audit_figure(audit), "audit.png")
        if audit.errors:
            draw(options, lambda: errors_figure(audit), "errors.png")

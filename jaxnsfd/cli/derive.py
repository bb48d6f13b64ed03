"""Write a scheme out for a paper, with its Jacobian, the equilibria, Jury's conditions and R0."""

import sys
from argparse import ArgumentParser, Namespace

import jaxnsfd
from jaxnsfd.cli.options import add_model, add_out, add_step, model_from, names, show


def add_options(parser: ArgumentParser) -> None:
    add_model(parser)
    add_step(parser, "nsfd where states stay non-negative, else rk4")
    parser.add_argument("--infected", metavar="E,I,…", help="the compartments that carry an infection, for R0")
    add_out(parser, "DIR", "write scheme.tex, scheme.md, summary.json and, with --dt, step.toml here", pictures=False)


def run(options: Namespace) -> None:
    given = {name: getattr(options, name) for name in ("dt", "q", "out", "force")}
    model = model_from(options, uses_start=True)
    show(options, jaxnsfd.derive(model, options.scheme, infected=names(options.infected), **given))
    if options.out:
        print(f"Wrote the whole derivation to {options.out}", file=sys.stderr)
    elif not options.json:
        print("With --out DIR, the whole derivation is written as LaTeX and Markdown.", file=sys.stderr)

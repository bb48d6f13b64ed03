"""Options that several commands share. JAX is imported only once a command runs, so that --help is quick."""

import math
import sys
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxnsfd
from jaxnsfd.cli.pictures import add_formats, contents_of, write_pictures
from jaxnsfd.errors import InputError, quoted
from jaxnsfd.jobs.constants import MOST_VALUES
from jaxnsfd.text import MINUS_SIGNS

if TYPE_CHECKING:
    from jaxnsfd.models.model import Model


def number(option: str, text: str) -> float:
    try:
        value = float(text.translate(str.maketrans(dict.fromkeys(MINUS_SIGNS, "-"))))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{option} needs a finite number such as 0.5 or 1e-3, not {quoted(text)}.")
    return value


def assignments(option: str, texts: Iterable[str], form: str) -> dict[str, str]:
    """The values by name, from texts that each hold name=value, or several with commas between them."""
    found: dict[str, str] = {}
    for text in texts:
        for item in text.split(","):
            name, sign, value = map(str.strip, item.partition("="))
            if not (name and sign):
                raise InputError(f"{option} needs the form {form}, with decimal points, not {quoted(text)}.")
            if found.setdefault(name, value) != value:
                raise InputError(f"{option} gives {quoted(name)} two values. Give it one.")
    return found


def _values(option: str, texts: Iterable[str]) -> dict[str, float]:
    return {name: number(option, text) for name, text in assignments(option, texts, "name=value").items()}


def bounds_in(option: str, text: str) -> tuple[float, float]:
    if text.count(":") != 1:
        raise InputError(f"{option} needs the form x=LOW:HIGH, not {quoted(text)}.")
    low, high = text.split(":")
    return number(option, low), number(option, high)


def varied(options: Namespace, form: str, option: str = "vary") -> list[tuple[str, str]]:
    """The name in each --vary, or each of another such option, and the text of its values."""
    texts, done = getattr(options, option), "varied" if option == "vary" else "drawn"
    found = [(name.strip(), sign, values) for name, sign, values in (text.partition("=") for text in texts)]
    names = [name for name, *_ in found]
    for text, (name, sign, values) in zip(texts, found):
        if not sign or "=" in values:
            raise InputError(f"--{option} needs the form {form}, once for each parameter, not {quoted(text)}.")
        if names.count(name) > 1:
            raise InputError(f"{quoted(name)} is {done} twice. Give it in one --{option}, or name another parameter.")
    for name in assignments("--set", options.set, "name=value").keys() & names:
        warnings.warn(f"--set has no effect on {quoted(name)}, which --{option} changes.", stacklevel=1)
    return [(name, values) for name, _, values in found]


def add_model(parser: ArgumentParser, box: bool = True) -> None:
    parser.add_argument(
        "model", metavar="MODEL", help="a TOML, SBML, XPPAUT or Antimony file, or a built-in name such as mutualism"
    )
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="change a parameter")
    if box:
        parser.add_argument("--box", action="append", metavar="X=LOW:HIGH", help="the range of a variable's starts")
    parser.add_argument("--start", action="append", default=[], metavar="X=VALUE,…", help="starting values")
    parser.add_argument(
        "--amounts", action="store_true", help="SBML or Antimony species as amounts, not concentrations"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def model_from(options: Namespace, uses_start: bool = False) -> "Model":
    """A command that makes no other use of the start refuses one for a variable that has a range."""
    ranges = assignments("--box", getattr(options, "box", None) or [], "x=LOW:HIGH")
    box = {name: bounds_in("--box", text) for name, text in ranges.items()}
    start = _values("--start", options.start)
    model = jaxnsfd.load_model(
        options.model, _values("--set", options.set), box=box, start=start, amounts=options.amounts
    )
    if (
        hasattr(options, "box")
        and not uses_start
        and not (getattr(options, "hold_totals", False) or getattr(options, "each_node", False))
        and (
            ranged := [
                name
                for name in start
                if name in model.box or (name not in model.variables and f"{name}_0" in model.box)
            ]
        )
    ):
        raise InputError(f"--start has no effect on {quoted(ranged[0])}, which has a range. Change that with --box.")
    return model


def add_step(parser: ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--scheme", help=f"euler, rk4, nsfd, wood, nsfd2, mpe, mprk22, mprk43, dopri5 or rodas4 (default: {default})"
    )
    parser.add_argument("--dt", type=float, help="the step size")
    add_q(parser)


def add_q(parser: ArgumentParser) -> None:
    parser.add_argument("--q", type=float, help="q of nsfd, wood and nsfd2 (default: from the equilibria)")


def add_tolerances(parser: ArgumentParser) -> None:
    parser.add_argument("--rtol", type=float, help="the relative tolerance of adaptive steps")
    parser.add_argument("--atol", type=float, help="the absolute tolerance of adaptive steps")


def add_hold_totals(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--hold-totals", action="store_true", help="in a box too, keep the default start's conserved totals"
    )


def add_job(parser: ArgumentParser) -> None:
    parser.add_argument("--grid", type=int, metavar="N", help="starts along each variable of the box")
    parser.add_argument("--max-steps", type=int, metavar="N", help="steps after which a start is undecided")
    parser.add_argument("--device", metavar="KIND", help="cpu or gpu (default: a GPU if JAX sees one)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run the tiles on this Dask cluster")
    add_out(parser, "DIR", "store the result and its picture here; the same job resumes")
    parser.set_defaults(resumable=True)


def job_from(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in ("grid", "q", "max_steps", "device", "scheduler", "out", "force")}


def add_map(parser: ArgumentParser) -> None:
    add_model(parser)
    add_step(parser, "chosen, with the step, to give the differential equation's answer")
    add_tolerances(parser)
    add_hold_totals(parser)
    parser.add_argument("--samples", type=int, metavar="N", help="random starts, in place of a grid")
    parser.add_argument("--seed", type=int, metavar="S", help="of random samples and draws (default: 0)")
    parser.add_argument("--refine", action="store_true", help="run only the starts near boundaries; infer the rest")
    add_job(parser)


def map_from(options: Namespace) -> dict[str, Any]:
    return job_from(options) | {
        name: getattr(options, name)
        for name in ("scheme", "dt", "samples", "seed", "refine", "rtol", "atol", "hold_totals")
    }


def add_out(parser: ArgumentParser, metavar: str, meaning: str, pictures: bool = True) -> None:
    parser.add_argument("--out", type=Path, metavar=metavar, help=meaning)
    parser.add_argument("--force", action="store_true", help="replace what --out holds")
    if metavar == "DIR" and pictures:  # a file's own name gives its format
        add_formats(parser)


def show(options: Namespace, record: Any, summary: Callable[[], Any] | None = None) -> None:
    """`summary` stands in for the record's own, where that would be too large to hold."""
    from jaxnsfd.records import json_parts

    if options.json:
        sys.stdout.writelines(json_parts((summary or record.summary)()))
    else:
        print(record)


def series(option: str, text: str) -> list[float]:
    """The numbers of a,b,c or of LOW:HIGH:COUNT, which are evenly spaced with both ends."""
    if ":" not in text:
        return [number(option, item) for item in text.split(",")]
    parts = [number(option, item) for item in text.split(":")]
    if len(parts) != 3 or parts[2] != int(parts[2]) or not 2 <= parts[2] <= MOST_VALUES:
        raise InputError(
            f"{option} needs a,b,c or LOW:HIGH:COUNT with a count from 2 to {MOST_VALUES}: {quoted(text)}."
        )
    low, high, count = parts[0], parts[1], int(parts[2])
    return [float(f"{(low * (count - 1 - i) + high * i) / (count - 1):.15g}") for i in range(count)]


def names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


def draw(options: Namespace, figure_of: Any, name: str, drawn: Callable[[], list[bytes] | None] = lambda: None) -> None:
    """Writes a command's picture. It is drawn here, unless `drawn` gives it."""
    written = write_pictures(options, drawn() or contents_of(options, figure_of), options.out / name)
    print(f"Wrote the result and {', '.join(written)} to {options.out}", file=sys.stderr)

"""The table of errors and observed orders that papers on schemes print."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from jaxnsfd.errors import InputError
from jaxnsfd.integrate.constants import TIGHTEST_RTOL
from jaxnsfd.models.formulas import latex
from jaxnsfd.models.model import Model
from jaxnsfd.quiet import quietly
from jaxnsfd.schemes import SchemeChoice
from jaxnsfd.schemes.method import Method
from jaxnsfd.studies.constants import ORDER_MARGIN, SCHEMES_IN_A_TABLE
from jaxnsfd.studies.markup import Block, Heading, Literal, Table, as_latex
from jaxnsfd.studies.simulate import simulate
from jaxnsfd.text import table
from jaxnsfd.tolerances import ROUNDING


@dataclass(frozen=True)
class StepError:
    scheme: str
    dt: float
    error: float  # the largest over the variables, at the end; infinite if the run blew up
    order: float | None  # against the next larger step; None where an error is not finite, or too small to measure


def _order(small: tuple[float, float], large: tuple[float, float], least: float) -> float | None:
    if not all(least < error < math.inf for _, error in (small, large)):
        return None
    return math.log(large[1] / small[1]) / math.log(large[0] / small[0])


def step_errors(
    model: Model, schemes: Sequence[tuple[SchemeChoice, Method]], dts: Sequence[float], until: float
) -> tuple[tuple[StepError, ...], float]:
    """The errors from the default start at each of the ascending steps, and that of the reference solver itself.

    The reference's error is taken as the change from its usual tolerance to its tightest, which overstates it.
    """
    if dts[-1] > until:
        raise InputError(f"the step {dts[-1]:g} is longer than the run to t = {until:g}. Give a later --errors-at.")

    def end(scheme: SchemeChoice = None, **settings: float | None) -> np.ndarray:
        with quietly():
            run = simulate(model, scheme, until=until, points=2, **settings)  # type: ignore[arg-type]
        return run.states[-1] + (np.inf if run.stopped else 0)

    usual = end()
    exact = end(rtol=TIGHTEST_RTOL, atol=TIGHTEST_RTOL * (np.abs(usual[np.isfinite(usual)]).max(initial=0) or 1) / 100)
    if not np.isfinite([usual, exact]).all():
        raise InputError(
            f"the solution from the default start does not reach t = {until:g}. Give an earlier --errors-at."
        )
    doubt, rows = float(np.abs(usual - exact).max() + ROUNDING / 100 * np.abs(exact).max()), []
    for scheme, method in schemes:
        pairs = [(dt, float(np.abs(end(scheme, dt=dt, q=method.q) - exact).max())) for dt in dts]
        orders = [_order(*neighbours, ORDER_MARGIN * doubt) for neighbours in pairwise(pairs)]
        rows += [StepError(method.scheme.name, *pair, order) for pair, order in zip(pairs, [*orders, None])]
    return tuple(rows), doubt


def by_scheme(errors: Sequence[StepError]) -> dict[str, list[StepError]]:
    """From the longest step to the shortest, as papers list them."""
    return {name: list(rows)[::-1] for name, rows in groupby(errors, lambda row: row.scheme)}


def _order_text(row: StepError) -> str:
    return "" if row.order is None else f"{row.order:.2f}"


def errors_text(errors: Sequence[StepError], until: float, doubt: float) -> str:
    columns = by_scheme(errors)
    rows = [
        [f"{cells[0].dt:.6g}", *(text for cell in cells for text in (f"{cell.error:.3e}", _order_text(cell)))]
        for cells in zip(*columns.values())
    ]
    header = ["dt", *(text for name in columns for text in (name, "order"))]
    title = f"The largest error of a variable at t = {until:g}. The reference is good to about {doubt:.0e}."
    return f"{title}\n{table(header, rows, range(len(header)))}"


def errors_latex(
    model: str, start: dict[str, float], qs: dict[str, float | None], errors: Sequence[StepError], until: float
) -> str:
    names, columns = latex.names_as_math(start), list(by_scheme(errors).items())
    values = ", ".join(f"${names[name].tex()} = {latex.number(value, 15)}$" for name, value in start.items())
    blocks: list[Block] = [
        Heading(Literal(model), 0),
        f"The error is the largest of any variable at $t = {latex.number(until, 15)}$, against LSODA at a relative "
        f"tolerance of ${latex.number(TIGHTEST_RTOL, 1)}$. The start is {values}. Each order is the slope of the error "
        "against the step, in logarithms, from the row above. It is left out where an error is too small to measure.",
    ]

    def error_text(error: float) -> str:
        mantissa, _, exponent = f"{error:.3e}".partition("e")
        return f"${mantissa} \\times 10^{{{int(exponent)}}}$" if exponent else "blew up"

    for begin in range(0, len(columns), SCHEMES_IN_A_TABLE):
        part = dict(columns[begin : begin + SCHEMES_IN_A_TABLE])
        titles = [Literal(name + ("" if qs[name] is None else f", q = {qs[name]:.4g}")) for name in part]
        rows = [
            [f"${latex.number(cells[0].dt)}$", *(x for c in cells for x in (error_text(c.error), _order_text(c)))]
            for cells in zip(*part.values())
        ]
        blocks.append(Table([r"$\Delta t$", *(text for title in titles for text in (title, "order"))], rows))
    return as_latex(blocks)

"""The record of a fit."""

from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from jaxnsfd.errors import listed, printable
from jaxnsfd.models.model import Model
from jaxnsfd.records import plain
from jaxnsfd.studies.fitting.constants import STRONG_CORRELATION
from jaxnsfd.text import Printed, table


@dataclass(frozen=True)
class Estimate:
    value: float
    standard_error: float | None  # None if the data cannot determine the value at all


@dataclass(frozen=True, eq=False)
class Series:
    """One group of rows."""

    start: dict[str, Estimate]
    times: np.ndarray = field(repr=False)
    observed: np.ndarray = field(repr=False)
    curve_times: np.ndarray = field(repr=False)
    curve: np.ndarray = field(repr=False)


def start_name(variable: str, group: str) -> str:
    return f"{variable} of {printable(group)}" if group else variable


@dataclass(frozen=True, eq=False)
class Fit(Printed):
    """The result of a fit. With `groups`, the start, the data and the curve are those of the first group."""

    model: Model  # with the estimates; if it had no box, it has one around the data
    parameters: dict[str, Estimate]
    start: dict[str, Estimate]  # at the first time of the data
    converged: bool
    undetermined: tuple[str, ...]
    loss: str
    sum_of_squares: float
    observations: int
    reached_by: int  # first guesses that ended at this minimum
    scheme: str
    dt: float  # no step is longer
    halving_change: float  # of the estimates, as a share, when the step was last halved
    time_unit: str | None  # if the times were dates
    warnings: tuple[str, ...]
    columns: tuple[str, ...]
    guesses: np.ndarray = field(repr=False)  # one row each: the parameters, then the start
    times: np.ndarray = field(repr=False)
    observed: np.ndarray = field(repr=False)  # NaN where missing
    curve_times: np.ndarray = field(repr=False)
    curve: np.ndarray = field(repr=False)
    rtol: float | None = None  # of adaptive steps
    groups: dict[str, Series] = field(default_factory=dict)  # only if a column has parted the rows
    positive: tuple[str, ...] = ()  # the parameters that were kept above 0
    # Between the estimates of the parameters that have a standard error, as in correlations["r"]["K"].
    correlations: dict[str, dict[str, float]] = field(default_factory=dict)

    @property
    def series(self) -> dict[str, Series]:
        """The groups, or else all the data under the name ""."""
        return self.groups or {"": Series(self.start, self.times, self.observed, self.curve_times, self.curve)}

    def summary(self) -> dict[str, Any]:
        entries = {key: value for key, value in vars(self).items() if not isinstance(value, np.ndarray)}
        entries["groups"] = [{"group": name, "start": series.start} for name, series in self.groups.items()]
        return dict(plain(entries | {"model": self.model.name, "guesses": len(self.guesses)}))

    def __str__(self) -> str:
        entries = [(name, name, e) for name, e in self.parameters.items()]
        for group, series in self.series.items():
            titles = (start_name(name, group) for name in series.start)
            entries += [
                (name, f"{name} at t = {series.times[0]:g}", e) for name, e in zip(titles, series.start.values())
            ]
        rows = [
            (
                title,
                f"{e.value:.6g}",
                "" if e.standard_error is None else f"{e.standard_error:.3g}",
                "not determined" * (name in self.undetermined),
            )
            for name, title, e in entries
        ]
        lines = [
            printable(self.model.name),
            f"{self.observations} observations" + (f", with time in {self.time_unit}" if self.time_unit else ""),
            "",
            table(("", "estimate", "standard error", ""), rows, (1, 2)),
            "",
            f"{'Converged' if self.converged else 'NOT converged'}: the sum of squares"
            f"{' of logarithms' * (self.loss == 'log')} is {self.sum_of_squares:.6g}, "
            f"reached from {self.reached_by} of {len(self.guesses)} first guesses.",
        ]
        if self.scheme != "map":
            steps = (
                f"rtol = {self.rtol:.3g}; the last tightening" if self.rtol else f"dt ≤ {self.dt:.3g}; the last halving"
            )
            lines.append(f"{self.scheme}, {steps} moved the estimates by {self.halving_change:.1e}.")
        pairs = {f"{a} and {b}": self.correlations[a][b] for a, b in combinations(self.correlations, 2)}
        ordered = sorted(pairs.items(), key=lambda pair: -abs(pair[1]))
        if strong := [f"{names} ({r:.3f})" for names, r in ordered if abs(r) > STRONG_CORRELATION]:
            lines.append(f"Strongly correlated: {listed(strong)}.")
        return "\n".join(lines)

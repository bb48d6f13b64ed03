"""A bifurcation diagram as it comes back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxnsfd.errors import printable
from jaxnsfd.records import plain
from jaxnsfd.schemes.method import method_text
from jaxnsfd.telling import columns_text, spread, telling
from jaxnsfd.text import Printed, number, point, table

EQUILIBRIUM, CYCLE = "equilibrium", "cycle"
MOST_ROWS = 40  # of a printed table, which then fits a screen


@dataclass(frozen=True, eq=False)
class Branch:
    """Each array has a row for each point, in their order along the branch."""

    kind: str
    values: np.ndarray = field(repr=False)
    states: np.ndarray = field(repr=False)  # of a cycle, one point on it
    stable: np.ndarray = field(repr=False)  # False at a bifurcation itself
    periods: np.ndarray | None = field(repr=False)
    bounds: np.ndarray = field(repr=False)  # [low, high] of each variable
    spectra: np.ndarray = field(repr=False)  # eigenvalues, or for a cycle or a map multipliers, the least stable first
    ends: tuple[str, str]  # why it ends, at its first point and at its last


@dataclass(frozen=True, eq=False)
class Bifurcation:
    kind: str
    value: float | None  # None for two parameters
    values: tuple[float, ...]
    state: np.ndarray
    period: float | None = None  # of the cycle that is born at a Hopf point, or that bifurcates
    criticality: str | None = None
    branch: int | None = None  # the place of the branch, or of the curve, on which it was found


@dataclass(frozen=True, eq=False)
class Unresolved:
    """A place at which the diagram is not sure, or not complete."""

    values: tuple[float, ...]
    state: np.ndarray
    reason: str
    branch: int | None = None


@dataclass(frozen=True, eq=False)
class BifurcationCurve:
    kind: str
    values: np.ndarray = field(repr=False)  # a pair for each point
    states: np.ndarray = field(repr=False)
    ends: tuple[str, str]


@dataclass(frozen=True, eq=False)
class Diagram(Printed):
    model: str
    variables: tuple[str, ...]
    ranges: dict[str, tuple[float, float]]
    box: dict[str, tuple[float, float]]
    periodic: dict[str, float]
    is_map: bool
    scheme: str | None
    dt: float | None
    q: float | None
    branches: tuple[Branch, ...] = ()
    bifurcations: tuple[Bifurcation, ...] = ()
    curves: tuple[BifurcationCurve, ...] = ()
    unresolved: tuple[Unresolved, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.ranges)

    def summary(self) -> dict[str, Any]:
        return {"parameters": list(self.parameters), **plain(self)}

    def _lines(self) -> list[list[str]]:
        def span(values: np.ndarray) -> str:
            return f"{number(values.min())} to {number(values.max())}"

        if self.curves:
            return [[str(i), x.kind, *map(span, x.values.T), ", ".join(x.ends)] for i, x in enumerate(self.curves)]
        rows = []
        for i, branch in enumerate(self.branches):
            # A stable stretch reaches to the bifurcations on its sides.
            edges = np.flatnonzero(np.diff(branch.stable, prepend=False, append=False)).reshape(-1, 2)
            stable = "; ".join(span(branch.values[max(first - 1, 0) : last + 1]) for first, last in edges[:4])
            rows.append([str(i), branch.kind, span(branch.values), stable or "nowhere", ", ".join(branch.ends)])
        return rows

    def __str__(self) -> str:
        names, kind = self.parameters, "curve" if len(self.parameters) > 1 else "branch"
        head = ", ".join(f"{name} from {number(low)} to {number(high)}" for name, (low, high) in self.ranges.items())
        parts = [
            f"{printable(self.model)}\n{head}"
            + (f"; {method_text(self.scheme, self.dt, self.q)}" if self.scheme else "")
        ]
        shown = telling(self.variables, spread([found.state for found in self.bifurcations]), self.box)
        points = [
            [
                found.kind,
                *(number(value, 9) for value in found.values),
                point(found.state[shown]),
                "" if found.period is None else number(found.period),
                found.criticality or "",
                str(found.branch),
            ]
            for found in self.bifurcations
        ]
        header = ["bifurcation", *names, f"at {columns_text(self.variables, shown)}", "period", "criticality", kind]
        lines = [kind, "kind", *names, *["stable from"] * (kind == "branch"), "ends at"]
        for titles, rows, none in ((header, points, "bifurcation point"), (lines, self._lines(), kind)):
            more = f"\n… and {len(rows) - MOST_ROWS} more; --json gives all." * (len(rows) > MOST_ROWS)
            parts.append(table(titles, rows[:MOST_ROWS]) + more if rows else f"No {none} was found.")
        doubts = [
            f"At {', '.join(f'{name} = {number(value)}' for name, value in zip(names, x.values))}"
            + f", on {kind} {x.branch}" * (x.branch is not None)
            + f": {x.reason}"
            for x in self.unresolved
        ]
        doubts[MOST_ROWS // 4 :] = [f"… and {len(doubts) - MOST_ROWS // 4} more such places."] * (
            len(doubts) > MOST_ROWS // 4
        )
        return "\n\n".join([*parts, *filter(None, ["\n".join(doubts), "\n".join(self.notes)])])

"""The equilibria in a model's box."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxnsfd.errors import printable
from jaxnsfd.models.model import Model
from jaxnsfd.models.space import space_of
from jaxnsfd.records import plain
from jaxnsfd.schemes.method import Method, method_text
from jaxnsfd.stability.conservation import lost_totals
from jaxnsfd.stability.constants import EIGENVALUE_ERROR
from jaxnsfd.stability.multipliers import step_jacobians
from jaxnsfd.stability.roots import Root, is_inside, roots_of
from jaxnsfd.stability.spectra import growth, jury, spectrum, stability_of
from jaxnsfd.telling import columns_text, telling
from jaxnsfd.text import Printed, point, table


@dataclass(frozen=True, eq=False)
class Equilibrium:
    state: np.ndarray
    eigenvalues: np.ndarray  # of a map's Jacobian, these are its multipliers
    stability: str
    isolated: bool  # False for a point on a line or surface of equilibria


@dataclass(frozen=True, eq=False)
class SteppedEquilibrium(Equilibrium):
    """An equilibrium with a step map's view of it."""

    multipliers: np.ndarray
    step_stability: str
    jury: tuple[float, float] | None  # det − 1 and det + 1 − |tr|, for two variables


@dataclass(frozen=True, eq=False)
class Equilibria(Printed):
    model: str
    variables: tuple[str, ...]
    equilibria: tuple[Equilibrium, ...]
    q_min: float | None
    scheme: str | None = None
    dt: float | None = None
    q: float | None = None
    box: dict[str, tuple[float, float]] = field(default_factory=dict)  # as given, or as chosen
    totals: dict[str, float] = field(default_factory=dict)  # those that were held, with their levels
    notes: tuple[str, ...] = ()  # what was chosen

    def summary(self) -> dict[str, Any]:
        return dict(plain(self))

    def __str__(self) -> str:
        shown = telling(self.variables, [e.state for e in self.equilibria], self.box)
        many = len(shown) < len(self.variables)
        header = [columns_text(self.variables, shown), "stability", "rightmost eigenvalues" if many else "eigenvalues"]
        rows = [
            [point(e.state[shown]), e.stability + "*" * (not e.isolated), point(e.eigenvalues[-2 * many :])]
            for e in self.equilibria
        ]
        for row, e in zip(rows, self.equilibria):
            if isinstance(e, SteppedEquilibrium):
                row += [e.step_stability, point(e.multipliers), *([point(e.jury)] if e.jury else [])]
        if rows:
            header += [f"under {self.scheme}", "multipliers", "(det−1, det+1−|tr|)"][: len(rows[0]) - len(header)]
        title = printable(self.model) + (f"\n{method_text(self.scheme, self.dt, self.q)}" if self.scheme else "")
        parts = [title, table(header, rows) if rows else "No equilibrium was found in the box."]
        parts += ["\n".join(self.notes)] if self.notes else []
        if not all(e.isolated for e in self.equilibria):
            parts.append("* One of infinitely many, on a line or surface of equilibria.")
        if self.q_min is not None and not self.totals:
            parts.append(f"The bound on q for nsfd: q ≥ {self.q_min:.10g}")
        return "\n\n".join(parts)


def equilibria_in_box(model: Model) -> tuple[Equilibrium, ...]:
    inside = [root for root in roots_of(model) if is_inside(model, root.state)]
    return tuple(
        Equilibrium(
            r.state.copy(), (r.eigenvalues if r.on_switch is None else r.on_switch).copy(), r.stability, r.isolated
        )
        for r in inside
    )


def stepped_equilibrium(
    model: Model, method: Method, dt: float, root: Root, count: int | None = None
) -> SteppedEquilibrium:
    """A total that the scheme does not keep adds a multiplier of 1. With a `count`, the others alone are judged."""
    jacobian = step_jacobians(model, method, root.state[None], np.array([dt]))[0]
    if not len(lost_totals(model, method)):
        jacobian = space_of(model).reduced(jacobian)
    multipliers = spectrum(jacobian)
    multipliers = multipliers[np.sort(np.argsort(-np.abs(multipliers - 1))[:count])]
    doubt = EIGENVALUE_ERROR + 2 * dt * np.abs(root.eigenvalues[root.neutral].real).max(initial=0)
    stability = root.stability if model.kind == "map" else stability_of(growth(multipliers, True), doubt)
    terms = jury(jacobian) if len(jacobian) == 2 else None
    arrays = root.state.copy(), root.eigenvalues.copy()
    return SteppedEquilibrium(*arrays, root.stability, root.isolated, multipliers, stability, terms)


def stepped_equilibria(model: Model, method: Method, dt: float) -> tuple[SteppedEquilibrium, ...]:
    inside = [root for root in roots_of(model) if is_inside(model, root.state)]
    return tuple(stepped_equilibrium(model, method, dt, root) for root in inside)

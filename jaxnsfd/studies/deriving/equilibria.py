"""A model's equilibria in closed form, and Jury's conditions at each."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import sympy

from jaxnsfd.models.formulas.closed_form import Budget, Formulas, closed_form, size_of, substituted, tidied
from jaxnsfd.models.formulas.derivative import partial_derivative
from jaxnsfd.models.formulas.evaluate import value_of
from jaxnsfd.models.formulas.functions import constant
from jaxnsfd.models.model import Model, frame_of, system_of
from jaxnsfd.models.probes import linearised_at, rates_at
from jaxnsfd.models.space import space_of
from jaxnsfd.stability.constants import FEWEST_TRIALS
from jaxnsfd.stability.jury import jury_test
from jaxnsfd.stability.roots import Root
from jaxnsfd.studies.deriving.checks import FLOOR, error_of, nearby_models
from jaxnsfd.studies.deriving.constants import CALLS_FOR_EQUILIBRIA, LARGEST_MATRIX, LONGEST_ROW, SPREAD, TOLERANCE
from jaxnsfd.tolerances import ROUNDING, SAME_STATE


def values_at(model: Model, state: np.ndarray) -> dict[str, float]:
    return {**model.parameters, **dict(zip(model.variables, state.tolist()))}  # type: ignore[dict-item]


def state_from(formulas: Formulas, values: Mapping[str, float]) -> np.ndarray:
    return np.array([value_of(formula, values) for formula in formulas.values()])


def start_formulas(model: Model) -> Formulas:
    """The default start. What the model file gives as a formula in the parameters stays one."""
    start = frame_of(model).start
    return {sympy.Symbol(name): x if isinstance(x, sympy.Expr) else constant(float(x)) for name, x in start.items()}


@dataclass
class ClosedForms:
    """Finds and checks the closed forms of one model's equilibria, within one budget for them all."""

    model: Model
    budget: Budget = field(default_factory=lambda: Budget(CALLS_FOR_EQUILIBRIA))
    found: list[Formulas] = field(default_factory=list)

    @cached_property
    def rates(self) -> Formulas:
        system = system_of(self.model)
        return {x: sympy.Add(*terms) for x, terms in zip(system.symbols, system.terms)}

    @cached_property
    def nearby(self) -> list[Model]:
        return nearby_models(self.model)

    @cached_property
    def totals(self) -> list[sympy.Expr] | None:
        """The equations that hold the totals, or None if their weights are right only for these parameter values."""
        if (held := frame_of(self.model).held) is None:
            return []
        rates = rates_at(self.nearby[-1], space_of(self.model).sample(FEWEST_TRIALS)) * ~held.pinned
        if (np.abs(rates @ held.weights.T) > TOLERANCE * np.abs(rates) @ np.abs(held.weights.T)).any():
            return None
        start = start_formulas(self.model)
        return [sympy.Add(*(constant(w) * (x - start[x]) for w, x in zip(row, self.rates) if w)) for row in held.rows]

    def _fits(self, formulas: Formulas, root: Root) -> bool:
        """Whether the formulas give this root. A variable that stands for itself may be anywhere on a line of roots."""
        space, ours = space_of(self.model), state_from(formulas, values_at(self.model, root.state))
        is_point = all(formula.free_symbols.isdisjoint(formulas) for formula in formulas.values())
        sizes = np.abs(root.state) + SAME_STATE * space.scale
        return is_point == root.isolated and bool((np.abs(ours - root.state) <= SAME_STATE * sizes).all())

    def _holds(self, formulas: Formulas, root: Root) -> bool:
        """Whether they give an equilibrium of the running model at other parameter values too."""
        scale, generator, passed = space_of(self.model).scale, np.random.default_rng(0), 0
        for model in self.nearby:
            moved = root.state + SPREAD * scale * generator.random(len(scale))
            state = state_from(formulas, values_at(model, moved))
            if np.isfinite(state).all():  # beside a fold, there may be no equilibrium
                (rates,), (jacobian,) = linearised_at(model, state[None])
                values = values_at(model, state)
                terms = [sum(abs(value_of(term, values)) for term in terms) for terms in system_of(model).terms]
                sizes = terms + np.nan_to_num(np.abs(jacobian), posinf=0) @ (np.abs(state) + FLOOR * scale)
                if not (np.abs(rates - state * (model.kind == "map")) <= TOLERANCE * sizes).all():
                    return False
                passed += 1
        return passed > 1

    def of(self, root: Root, share: float = 0.5) -> Formulas | None:
        """The search gets that share of the budget that is left."""
        if known := next((formulas for formulas in self.found if self._fits(formulas, root)), None):
            return known
        if (totals := self.totals) is None or root.on_switch is not None:
            return None
        values, is_map = values_at(self.model, root.state), self.model.kind == "map"
        equations = {x: rate - x * int(is_map) for x, rate in self.rates.items()}
        latched = [x - constant(values[x.name]) for i, x in enumerate(equations) if i in space_of(self.model).latches]
        for named in (True, False):  # names for sums are quicker, but hide any identity among those sums
            formulas = self.budget.attempt(partial(closed_form, equations, totals + latched, values, named), share)
            if formulas and self._fits(formulas, root) and self._holds(formulas, root):
                self.found.append(formulas)
                return formulas
        return None

    def of_all(self, roots: list[Root]) -> list[Formulas | None]:
        """Those with the most zeros are the easiest, and go first. On a line of roots, a typical one goes first."""
        order = sorted(roots, key=lambda root: np.count_nonzero(root.state) * (1 if root.isolated else -1))
        found = {root: self.of(root) for root in order}
        return [found[root] for root in roots]

    def linearisation(self, formulas: Formulas, root: Root) -> list[list[sympy.Expr]] | None:
        """The model's Jacobian at a closed form, if that is short enough to be read."""
        if len(formulas) > LARGEST_MATRIX or not root.smooth or sum(map(size_of, formulas.values())) > LONGEST_ROW:
            return None

        def entries() -> list[list[sympy.Expr]]:
            rows = [[partial_derivative(rate, x) for x in formulas] for rate in self.rates.values()]
            return [[tidied(substituted(entry, formulas)) for entry in row] for row in rows]

        rows = self.budget.attempt(entries, 0.25)
        if not rows or any(x.has(sympy.nan, sympy.zoo) for row in rows for x in row):
            return None
        model, scale = self.nearby[-1], space_of(self.model).scale
        values = values_at(model, root.state)
        theirs = linearised_at(model, state_from(formulas, values)[None])[1][0]
        sizes = (np.abs(theirs) @ scale)[:, None] / scale + ROUNDING * np.abs(theirs).max()
        is_right = error_of(np.array([[value_of(x, values) for x in row] for row in rows]), theirs, sizes) <= TOLERANCE
        return rows if is_right and max(sum(map(size_of, row)) for row in rows) <= LONGEST_ROW else None


def row_letter(row: int) -> str:
    """The entries of Jury's table are a in its first row, b in its second, and so on."""
    letters = "abcdefgh"
    return letters[row] if row < len(letters) else f"r{row + 1}_"


def condition_formulas(degree: int) -> list[str]:
    return ["p(1)", "-" * (degree % 2) + "p(-1)", *(f"1 - abs({row_letter(k)}{degree - k})" for k in range(degree - 1))]


def jury_values(multipliers: np.ndarray, is_marginal: bool) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of the multipliers' polynomial, and the values of Jury's conditions.

    A marginal equilibrium fails the test, even if rounding has put its multiplier just inside the circle.
    """
    coefficients, values = jury_test(multipliers)
    if is_marginal and (values > 0).all():
        values[values.argmin()] = 0
    return coefficients, values

"""The basic reproduction number, as the spectral radius of the next-generation matrix F·V⁻¹.

F holds the new infections and V the transitions, both linearised at the disease-free equilibrium (Diekmann, Heesterbeek
and Metz, 1990; van den Driessche and Watmough, 2002). For a map, V is the identity minus the transitions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy

from jaxnsfd.errors import InputError, listed, quoted, unknown
from jaxnsfd.models.formulas import closed_form
from jaxnsfd.models.formulas.closed_form import Budget, Formulas, Sums, exact, oriented, substituted, tidied
from jaxnsfd.models.formulas.derivative import partial_derivative
from jaxnsfd.models.formulas.evaluate import value_of
from jaxnsfd.models.formulas.functions import call, constant
from jaxnsfd.models.formulas.parser import plain_name
from jaxnsfd.models.model import Model, equations_of, frame_of, system_of
from jaxnsfd.models.probes import linearised_at, rates_at
from jaxnsfd.models.space import space_of
from jaxnsfd.models.structure.terms import Signs
from jaxnsfd.stability.constants import EIGENVALUE_ERROR, FEWEST_TRIALS
from jaxnsfd.stability.roots import Root, examine, roots_of, solve
from jaxnsfd.stability.spectra import growth, linked_groups, spectral_radius, spectrum
from jaxnsfd.studies.deriving.checks import error_of
from jaxnsfd.studies.deriving.constants import CALLS_FOR_R0, ELASTICITY_ERROR, ELASTICITY_STEP, TOLERANCE
from jaxnsfd.studies.deriving.equilibria import ClosedForms, start_formulas, state_from, values_at
from jaxnsfd.studies.deriving.steps import plainly
from jaxnsfd.text import point

Matrix = list[list[sympy.Expr]]
ZERO = sympy.S.Zero


class Generations(NamedTuple):
    """R₀ with the formulas that lead to it."""

    new_infections: Formulas
    f: Matrix  # in the parameters, and the variables that are not 0 when there is no disease
    v: Matrix
    state: np.ndarray  # the disease-free equilibrium
    state_formulas: Formulas | None
    value: float
    at_state: sympy.Expr | None  # in the same symbols as F and V
    formula: sympy.Expr | None  # in the parameters alone
    elasticities: dict[str, float]
    elasticity_formulas: Formulas
    notes: tuple[str, ...]


def infected_variables(model: Model, infected: Sequence[str] | str) -> list[sympy.Symbol]:
    names = [plain_name(str(name)) for name in (infected.split(",") if isinstance(infected, str) else infected)]
    for name in names or [""]:
        if name not in model.variables:
            raise unknown("variable", name, model.variables)
    return [sympy.Symbol(name) for name in model.variables if name in names]


def _new_infections(model: Model, rates: Formulas, infected: list[sympy.Symbol]) -> Formulas:
    """The terms of the infected equations that count as new infections.

    A nonlinear gain is one, unless another infected compartment loses it. A linear gain is one only if an uninfected
    compartment loses it or, in a flow, if it is the compartment's own offspring. Both are vertical transmission.
    """
    signs = Signs(list(rates), dict(zip(map(sympy.Symbol, system_of(model).parameters), equations_of(model).signs)))
    gains, losses = [], []
    for x, rate in rates.items():
        for whole in sympy.Add.make_args(rate):
            pieces = signs.terms(whole)
            is_linear = all(piece.rate.is_Atom for piece in pieces)
            for coefficient, factor in pieces:
                is_gain = coefficient.free_symbols.isdisjoint(rates) and value_of(coefficient, model.parameters) >= 0
                is_gain = is_gain and signs.of(coefficient) != -1
                (gains if is_gain else losses).append((x, coefficient, factor, is_linear))
    found = dict.fromkeys(infected, ZERO)
    for x, coefficient, factor, is_linear in gains:
        losers = {y for y, c, f, linear in losses if f == factor and y != x and not linear}
        payers = {y for y, c, f, _ in losses if f == factor and y != x and c == -coefficient}
        if is_linear:
            is_new = bool(payers - set(infected)) or (factor == x and model.kind != "map")
        else:  # in a map, those who stay infected are a gain too, and it is free of the uninfected
            is_new = losers.isdisjoint(infected) or not factor.free_symbols.isdisjoint(rates.keys() - infected)
        if is_new and x in found and not factor.free_symbols.isdisjoint(infected):
            found[x] += plainly(coefficient * factor)
    return found


def _without_disease(model: Model, infected: list[sympy.Symbol]) -> Formulas:
    """The default start, with the infected shared among the others in proportion, so that each total stays."""
    start, held = start_formulas(model), frame_of(model).held
    healthy = {x: ZERO if x in infected else formula for x, formula in start.items()}
    for weights in held.weights if held else ():
        parts = {x: constant(w) for x, w in zip(system_of(model).symbols, weights) if w}
        before, after = (sympy.Add(*(w * state[x] for x, w in parts.items())) for state in (start, healthy))
        if after != 0:
            healthy |= {x: healthy[x] * before / after for x in parts}
    return healthy


@dataclass(frozen=True)
class _Disease:
    """The linearisation of the infected compartments where they are empty."""

    model: Model
    infected: list[sympy.Symbol]
    f: Matrix
    v: Matrix

    @property
    def places(self) -> list[int]:
        return [self.model.variables.index(x.name) for x in self.infected]

    def matrices(self, model: Model, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F from its formulas, and V from F and the running model's Jacobian."""
        f = np.array([[value_of(x, values_at(model, state)) for x in row] for row in self.f])
        jacobian = linearised_at(model, state[None])[1][0][np.ix_(self.places, self.places)]
        return f, f - jacobian + np.eye(len(f)) * (model.kind == "map")

    def radius(self, model: Model, state: np.ndarray) -> float:
        f, v = self.matrices(model, state)
        return spectral_radius(np.linalg.solve(v, f)) if np.isfinite(v).all() and np.linalg.det(v) else np.nan

    def free_equilibria(self) -> list[Root]:
        """The equilibria with no disease that are stable as long as there is none."""
        model, space, healthy = self.model, space_of(self.model), _without_disease(self.model, self.infected)
        guesses = space.sample(FEWEST_TRIALS)
        guesses[0] = [value_of(healthy.get(x, ZERO), model.parameters) for x in system_of(model).symbols]
        guesses[:, self.places] = 0
        roots = [examine(model, *found) for found in zip(*solve(model, guesses)) if np.isfinite(found[1])]
        others, found = np.delete(np.arange(len(space.scale)), self.places), list[Root]()
        for root in (*roots, *roots_of(model)):
            block = spectrum(root.jacobian[np.ix_(others, others)]) if len(others) else np.zeros(0)
            is_stable = (growth(block, model.kind == "map") <= EIGENVALUE_ERROR * np.abs(root.jacobian).max()).all()
            is_known = any(space.distance(root.state, x.state) < TOLERANCE or not x.isolated for x in found)
            if is_stable and not is_known and not root.state[self.places].any() and (root.state >= 0).all():
                found.append(root)
        return found


def _linearised(model: Model, rates: Formulas, new: Formulas) -> _Disease:
    infected = list(new)
    empty = dict.fromkeys(infected, ZERO)
    states = space_of(model).sample(FEWEST_TRIALS) + space_of(model).scale
    states[:, (places := [model.variables.index(x.name) for x in infected])] = 0
    if (entering := (np.abs(rates_at(model, states)[:, places]) > 0).any(axis=0)).any():
        raise InputError(
            f"{quoted(infected[int(entering.argmax())])} changes even when {listed(map(str, infected))} are all 0, "
            "so no state stays free of disease. Name every compartment that carries the infection in --infected, and "
            "no other."
        )
    f, jacobian = (
        [[substituted(partial_derivative(terms[x], y), empty) for y in infected] for x in infected]
        for terms in (new, rates)
    )
    if any(entry.has(sympy.nan, sympy.zoo) for row in (*f, *jacobian) for entry in row):
        raise InputError("the infected equations have no finite slope where there is no disease, so there is no R0.")
    unit = int(model.kind == "map")
    size = range(len(infected))
    return _Disease(model, infected, f, [[f[i][j] - jacobian[i][j] + unit * int(i == j) for j in size] for i in size])


def _radius_formula(f: Matrix, v: Matrix, values: dict[str, float], variables: Sequence[str]) -> sympy.Expr | None:
    """The largest root of det(F − λV) in each group of compartments that infect each other, such as a strain."""
    unknown, radii = sympy.Symbol("(radius)"), []
    links = np.array([[a != 0 or b != 0 for a, b in zip(*rows)] for rows in zip(f, v)])
    for group in linked_groups(links, "strong"):
        own_f, own_v = (sympy.Matrix([[exact(m[i][j]) for j in group] for i in group]) for m in (f, v))
        if not any(own_f):
            continue
        numbers = [np.array([value_of(x, values) for x in m]).reshape(m.shape) for m in (own_f, own_v)]
        sums = Sums([x for x in own_f.free_symbols if x.name in variables])
        determinant = (own_f.applyfunc(sums.named) - unknown * own_v.applyfunc(sums.named)).det("laplace")
        known = sums.values(values) | {unknown.name: spectral_radius(np.linalg.solve(numbers[1], numbers[0]))}
        found = closed_form.Root(frozenset([unknown]), known).eliminated([determinant])
        if found is None or found[unknown].has(unknown):
            return None
        radii.append(sums.put_back(found[unknown]))
    return call("max", *radii) if len(radii) > 1 else radii[0] if radii else None


def _on_a_line(disease: _Disease, rates: Formulas, formulas: Formulas | None) -> Formulas:
    """Of a line of disease-free states, the one that the default start has once its infected are taken out."""
    needed = {x for row in (*disease.f, *disease.v) for entry in row for x in entry.free_symbols}
    healthy = _without_disease(disease.model, disease.infected)
    healthy |= {x: ZERO for x in system_of(disease.model).symbols if x not in needed and x not in healthy}
    chosen = {x: substituted(formula, healthy) for x, formula in (formulas or {}).items()}
    if healthy.keys() >= rates.keys() and all(substituted(rate, healthy) == 0 for rate in rates.values()):
        chosen = {x: healthy[x] for x in rates}  # nothing moves there, whatever the parameters are
    if not chosen or any(not formula.free_symbols.isdisjoint(chosen) for formula in chosen.values()):
        raise InputError(
            "the model has a whole line of disease-free equilibria, and R0 depends on which is meant. "
            "Give the population before the outbreak in [start], or with --start."
        )
    return {x: tidied(exact(formula)) for x, formula in chosen.items()}


def _check_conditions(disease: _Disease, state: np.ndarray) -> None:
    """Only under these is R₀ a threshold."""
    f, v = disease.matrices(disease.model, state)
    names = listed(map(str, disease.infected))
    if not f.any():
        raise InputError(f"no term was found by which {names} cause new infections. Check the names in --infected.")
    rounding, off_diagonal = TOLERANCE * np.abs(v).max(), v - np.diag(np.diag(v))
    if (f < 0).any() or (off_diagonal > rounding).any() or not (spectrum(v).real > rounding).all():
        raise InputError(
            f"there is no next-generation matrix for {names}: without new infections the compartments must empty, and "
            "none may lower another. Name only those that carry the infection in --infected, and write infection and "
            "recovery as separate terms."
        )


def next_generation(forms: ClosedForms, infected: list[sympy.Symbol]) -> Generations:
    model, budget, notes = forms.model, Budget(CALLS_FOR_R0), []
    new = _new_infections(model, forms.rates, infected)
    disease = _linearised(model, forms.rates, new)
    roots = sorted(disease.free_equilibria(), key=lambda root: -np.nan_to_num(disease.radius(model, root.state)))
    if not roots:
        raise InputError(
            f"no equilibrium was found that has {listed(map(str, infected))} at 0 and is stable while they stay so. "
            "Check the names in --infected, and that the box holds the disease-free state."
        )
    state, formulas = roots[0].state, replace(forms, budget=budget).of(roots[0])
    if not roots[0].isolated:
        formulas = _on_a_line(disease, forms.rates, formulas)
        state = state_from(formulas, model.parameters)  # type: ignore[arg-type]
        notes.append(f"Of a line of disease-free equilibria, R0 is taken at {point(state)}, from the default start.")
    elif len(roots) > 1:
        notes.append(f"Of {len(roots)} disease-free equilibria, R0 is taken at {point(state)}, where it is largest.")
    _check_conditions(disease, state)

    def state_of(other: Model) -> np.ndarray:
        return state_from(formulas, other.parameters) if formulas else solve(other, state[None])[0][0]  # type: ignore[arg-type]

    def radius(other: Model) -> float:
        return disease.radius(other, state_of(other))

    zeros = {x: ZERO for x, formula in (formulas or {}).items() if formula == 0}
    f, v = ([[substituted(entry, zeros) for entry in row] for row in matrix] for matrix in (disease.f, disease.v))
    places = [values_at(other, state_of(other)) for other in forms.nearby]
    radii, value = np.array(list(map(radius, forms.nearby))), radius(model)

    def checked(formula: sympy.Expr | None) -> sympy.Expr | None:
        if formula is None or formula.has(sympy.nan, sympy.zoo, sympy.I):
            return None
        formula = oriented(formula, places[0])
        return formula if error_of([value_of(formula, x) for x in places], radii, radii) <= TOLERANCE else None

    for other, values in zip(forms.nearby, places):
        ours, theirs = (
            np.array([[value_of(x, values) for x in row] for row in v]),
            disease.matrices(other, state_of(other)),
        )
        if error_of(ours, theirs[1], np.abs(theirs).max()) > TOLERANCE:
            raise InputError("the infected equations have a corner where there is no disease, so there is no R0.")
    at_state = formula = checked(budget.attempt(lambda: _radius_formula(f, v, places[0], model.variables), 0.5))
    if at_state is not None and not at_state.free_symbols.isdisjoint(forms.rates):
        full = substituted(at_state, formulas) if formulas else None
        formula = None if full is None else checked(budget.attempt(lambda: tidied(full), 0.5) or full)
    elasticities, elasticity_formulas = {}, {}
    for name, number in model.parameters.items():
        up, down = (radius(model.replace(parameters={name: number * (1 + s * ELASTICITY_STEP)})) for s in (1, -1))
        elasticities[name] = round((up - down) / (2 * ELASTICITY_STEP * value), 9) + 0
        if formula is not None:
            slope = (symbol := sympy.Symbol(name)) * partial_derivative(formula, symbol) / formula
            if abs(value_of(slope, places[0]) - elasticities[name]) <= ELASTICITY_ERROR:
                elasticities[name] = value_of(slope, places[0]) + 0
                if (short := budget.attempt(partial(sympy.factor, slope), 0.25)) is not None:
                    elasticity_formulas[symbol] = oriented(short, places[0])
    found = state, formulas, value, at_state, formula, elasticities, elasticity_formulas
    return Generations(new, f, v, *found, tuple(notes))

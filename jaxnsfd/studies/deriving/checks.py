"""Random points, and the tests of written formulas against the running step and `jax.jacfwd` there."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import sympy

from jaxnsfd.models.constants import OFF_ZERO
from jaxnsfd.models.formulas.closed_form import Formulas
from jaxnsfd.models.formulas.evaluate import Evaluator, value_of
from jaxnsfd.models.formulas.parser import TIME, parse
from jaxnsfd.models.model import Model
from jaxnsfd.models.probes import linearised_at
from jaxnsfd.models.space import sample_times, space_of
from jaxnsfd.schemes import equations_for
from jaxnsfd.schemes.method import Method
from jaxnsfd.stability.multipliers import step_kernel
from jaxnsfd.studies.deriving.constants import PARAMETER_SETS, SPREAD, STATES_IN_A_SET, TOLERANCE
from jaxnsfd.studies.deriving.notation import Notation
from jaxnsfd.studies.deriving.steps import WrittenStep, plainly
from jaxnsfd.tolerances import ROUNDING

FLOOR = ROUNDING / TOLERANCE  # a change counts as at least this share of what changes, whose rounding it carries


def nearby_models(model: Model, assumed: Iterable[sympy.Expr] = ()) -> list[Model]:
    """The model, and copies with slightly other parameters at which the `assumed` formulas are still not negative."""
    shape = (PARAMETER_SETS - 1, len(model.parameters))
    factors = 1 + SPREAD * np.random.default_rng(0).uniform(-1, 1, shape)
    sets = [dict(zip(model.parameters, row * list(model.parameters.values()))) for row in factors]
    kept = [values for values in sets if all(value_of(formula, values) >= 0 for formula in assumed)]
    return [model, *(model.replace(parameters=values) for values in kept)]


def error_of(ours: Any, theirs: np.ndarray, size: Any) -> float:
    """The largest difference as a share of `size`, over the values that the running code finds finite."""
    with np.errstate(all="ignore"):
        errors = np.where(ours == theirs, 0, np.nan_to_num(np.abs(ours - theirs) / size, nan=np.inf))
    judged = np.isfinite(theirs + size)
    return float(errors[judged].max()) if judged.any() else np.inf


@dataclass(frozen=True, eq=False)
class Points:
    """States with steps and times, for each of some sets of parameter values. Arrays have a row for each point."""

    models: list[Model]
    method: Method
    states: np.ndarray
    dts: np.ndarray
    times: np.ndarray

    @classmethod
    def at_random(cls, models: list[Model], method: Method) -> "Points":
        """The steps are short enough for an explicit scheme to stay finite, and long enough for every term to show."""
        space, count, generator = space_of(models[0]), len(models) * STATES_IN_A_SET, np.random.default_rng(0)
        states = space.sample(count) + OFF_ZERO * space.scale * generator.random((count, len(space.scale)))
        if models[0].kind == "map":
            return cls(models, method, states, np.ones(count), generator.integers(count, size=count).astype(float))
        times = sample_times(models[0], count)
        rates, jacobians = linearised_at(models[0], states, times)
        paces = np.nan_to_num((np.abs(rates) + np.abs(jacobians) @ space.scale) / space.scale, posinf=0).max(axis=1)
        return cls(models, method, states, generator.uniform(OFF_ZERO, 1, count) / np.where(paces, paces, 1), times)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.asarray(self.method.scheme.size(self.dts, self.method.q, np))

    def running(self, differentiated: bool) -> np.ndarray:
        """The next states under the running step, or its Jacobians from `jax.jacfwd`."""
        scheme = self.method.scheme
        kernel = step_kernel(equations_for(self.models[0], scheme), scheme, differentiated)
        parts = zip(
            self.models, *(np.split(array, len(self.models)) for array in (self.states, self.sizes, self.times))
        )
        return np.concatenate([kernel(self.method.values(m), *rows, batch=STATES_IN_A_SET) for m, *rows in parts])

    def evaluator(self, notation: Notation) -> Evaluator:
        repeats = len(self.states) // len(self.models)
        values = {
            sympy.Symbol(name): np.repeat([model.parameters[name] for model in self.models], repeats)
            for name in self.models[0].parameters
        }
        values |= dict(zip(notation.variables, self.states.T)) | {TIME: self.times}
        values |= {notation.dt: self.dts, notation.phi: self.sizes, notation.q: self.method.q or 0}
        return Evaluator(values, frozenset(), float, np)

    def columns(self, value: Evaluator, formulas: Iterable[sympy.Expr]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.column_stack([np.broadcast_to(value(formula), len(self.states)) for formula in formulas])

    def error_of_update(self, ours: np.ndarray) -> float:
        theirs = self.running(False)
        sizes = np.abs(theirs - self.states) + FLOOR * (np.abs(self.states) + FLOOR * space_of(self.models[0]).scale)
        return error_of(ours, theirs, sizes)

    def error_of_jacobian(self, ours: np.ndarray) -> float:
        theirs, scale = self.running(True), space_of(self.models[0]).scale
        rows = np.abs((theirs - np.eye(len(scale))) * scale).max(axis=2, keepdims=True) + FLOOR * scale[:, None]
        return error_of(ours.reshape(theirs.shape), theirs, rows / scale)


def _read_back(notation: Notation, value: Evaluator, texts: Mapping[str, str]) -> None:
    """Computes each stage from its text, so that what is checked is what is written."""
    names = {name: sympy.Symbol(name) for name in notation.taken}
    with np.errstate(all="ignore"):
        for name, text in texts.items():
            value.known[names[name]] = value(parse(text, names, strict=False))


def errors_of_step(
    points: Points, step: WrittenStep, texts: Mapping[str, str], jacobian: list[list[sympy.Expr]], phi: str
) -> dict[str, float]:
    """The errors of the denominator, the update, the difference equations and the Jacobian."""
    notation, value = step.notation, points.evaluator(step.notation)
    _read_back(notation, value, texts)
    ours = points.columns(value, [parse(phi, {"dt": notation.dt, "q": notation.q})])[:, 0]
    errors = {"denominator function": error_of(ours, points.sizes, points.sizes)}
    errors["update"] = points.error_of_update(points.columns(value, notation.new.values()))
    errors["Jacobian"] = points.error_of_jacobian(points.columns(value, chain(*jacobian)))
    for left, right in step.differences:
        terms = points.columns(value, sympy.Add.make_args(plainly(right)))
        old = points.columns(value, left.free_symbols & notation.new.keys())[:, 0]
        size = np.abs(terms).sum(axis=1) + FLOOR * np.abs(old) / points.sizes
        error = error_of(terms.sum(axis=1), points.columns(value, [left])[:, 0], size)
        errors["difference equations"] = max(error, errors.get("difference equations", 0))
    return errors


def error_of_split(points: Points, notation: Notation, gains: Formulas, losses: Formulas) -> float:
    """How far gain − x·loss is from the running model's rates. It is infinite if a part is negative."""
    value, count = points.evaluator(notation), len(points.models)
    gain, loss = points.columns(value, gains.values()), points.columns(value, losses.values())
    parts = zip(points.models, np.split(points.states, count), np.split(points.times, count))
    rates = np.concatenate([linearised_at(*part)[0] for part in parts])
    size = np.abs(gain) + np.abs(points.states * loss)
    return np.inf if (gain < 0).any() or (loss < 0).any() else error_of(gain - points.states * loss, rates, size)


def error_at_equilibria(points: Points, step: WrittenStep) -> float:
    """Of the Jacobian's short form, which holds at the equilibria that these points are."""
    diagonals = points.columns(points.evaluator(step.notation), map(plainly, step.diagonal))
    matrices = diagonals[..., None] * linearised_at(points.models[0], points.states)[1]
    with np.errstate(all="ignore"):
        ours = sum(float(c) * np.linalg.matrix_power(matrices, k) for k, c in enumerate(step.polynomial))
    return points.error_of_jacobian(np.asarray(ours))

"""A Jacobian derived by hand, checked against `jax.jacfwd` of the step map."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsfd.compiling.rowwise import in_batches
from jaxnsfd.errors import InputError, positive, whole
from jaxnsfd.models.model import Model
from jaxnsfd.models.space import space_of
from jaxnsfd.schemes import SchemeChoice
from jaxnsfd.stability.constants import CHECKED_DECADES, CHECKED_STEPS, MOST_CHECKED, MOST_ENTRIES
from jaxnsfd.stability.method import method_for, step_of
from jaxnsfd.stability.roots import is_inside, roots_of
from jaxnsfd.text import Printed, point, table


@dataclass(frozen=True, eq=False)
class WrongEntry:
    """An entry ∂row/∂column, at the place where it is furthest off."""

    row: str
    column: str
    index: tuple[int, int]  # from 0
    error: float
    share: float  # of the points, at which it is wrong
    state: np.ndarray
    dt: float
    given: float
    expected: float


@dataclass(frozen=True, eq=False)
class JacobianCheck(Printed):
    points: int
    tolerance: float
    error: float  # the largest, relative to the largest entry of the Jacobian at the same point
    wrong: tuple[WrongEntry, ...]

    @property
    def passed(self) -> bool:
        return not self.wrong

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        if self.passed:
            return f"The Jacobian agrees with jax.jacfwd at {self.points:,} points, to {self.error:.1e}."
        rows = [
            (
                f"j{e.index[0] + 1},{e.index[1] + 1} = ∂{e.row}⁺/∂{e.column}",
                f"{e.share:.1%}",
                point(e.state),
                *(f"{value:.9g}" for value in (e.dt, e.given, e.expected)),
            )
            for e in self.wrong
        ]
        header = ("entry", "of points", "worst at", "dt", "given", "jax.jacfwd")
        return f"The Jacobian is wrong, over {self.points:,} points:\n{table(header, rows)}"


def _points(model: Model, samples: int, largest: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng([seed, 1])
    evenly = 1 - generator.random(samples)
    dts = largest * np.where(np.arange(samples) % 2, evenly, 10 ** (-CHECKED_DECADES * evenly))
    ladder = largest * np.logspace(-CHECKED_DECADES, 0, CHECKED_STEPS)
    fixed = [root.state for root in roots_of(model) if is_inside(model, root.state)]
    states = [np.tile(state, (len(ladder), 1)) for state in fixed]
    return np.concatenate([*states, space_of(model).sample(samples, seed)]), np.append(np.tile(ladder, len(fixed)), dts)


def _batched(jacobian: Callable[..., Any], size: int, rows: int) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Compiled if JAX can trace the function, else called point by point."""
    traced = jax.jit(jax.vmap(lambda state, dt: jnp.asarray(jacobian(state, dt), float)))
    try:
        with jax.enable_x64(True):
            shape = np.shape(jacobian(np.ones(size), 0.1))
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"jacobian(state, dt) failed: {error}. It gets a state of {size} values, and a step."
        ) from error
    if shape != (size, size):
        raise InputError(f"jacobian(state, dt) returns shape {shape}. It must return shape {(size, size)}.")

    def evaluate(states: np.ndarray, dts: np.ndarray) -> np.ndarray:
        try:
            return in_batches(traced, rows, states, dts)
        except TypeError:
            with jax.enable_x64(True):
                return np.array([jacobian(state, dt) for state, dt in zip(states, dts)], float)

    return evaluate


def check_jacobian(
    model: Model,
    jacobian: Callable[..., Any],
    scheme: SchemeChoice = None,
    *,
    q: float | None = None,
    samples: int = 100_000,
    largest_dt: float = 10.0,
    tolerance: float = 1e-10,
    seed: int = 0,
) -> JacobianCheck:
    """Compares `jacobian(state, dt)` with the step map's, at the equilibria and at random states in the box.

    >>> from jaxnsfd import load_model
    >>> check_jacobian(load_model("logistic"), lambda x, dt: [[1 + dt * (1 - x[0] / 50)]], "euler").passed
    True
    """
    step, size = step_of(model, method_for(model, scheme, q)), len(model.variables)
    if not model.box:
        raise InputError("the model has no box to draw states from. Pass box= to load_model.")
    samples, tolerance = whole("samples", samples, 1, MOST_CHECKED // size), positive("tolerance", tolerance)
    states, dts = _points(model, samples, positive("largest_dt", largest_dt), whole("seed", seed, 0))
    rows = max(1, min(len(dts), MOST_ENTRIES // size**2))
    by_hand, automatic = _batched(jacobian, size, rows), jax.jit(jax.vmap(jax.jacfwd(step)))
    worst, failures, compared = np.zeros((4, size, size)), np.zeros((size, size)), 0  # error, point, given, expected
    for begin in range(0, len(dts), rows):
        part = states[begin : begin + rows], dts[begin : begin + rows]
        given, expected = by_hand(*part), in_batches(automatic, rows, *part)
        defined = np.isfinite(expected).all(axis=(1, 2), keepdims=True)
        with np.errstate(all="ignore"):
            errors = np.abs(given - expected) / np.abs(expected).max(axis=(1, 2), keepdims=True)
        errors = np.where(defined & (given != expected), np.nan_to_num(errors, nan=np.inf), 0)
        at = errors.argmax(axis=0)[None]
        found = np.concatenate(
            [
                np.take_along_axis(errors, at, 0),
                at + begin,
                *np.take_along_axis(np.array([given, expected]), at[None], 1),
            ]
        )
        worst = np.where(found[0] > worst[0], found, worst)
        failures, compared = failures + (errors > tolerance).sum(axis=0), compared + int(defined.sum())
    if not compared:
        raise InputError("the step's Jacobian is not finite anywhere in the box. Check the box and the parameters.")

    def entry(i: int, j: int) -> WrongEntry:
        error, place, given, expected = worst[:, i, j].tolist()
        names, where = (model.variables[i], model.variables[j]), (states[int(place)], float(dts[int(place)]))
        return WrongEntry(*names, (i, j), error, float(failures[i, j] / compared), *where, given, expected)

    wrong = tuple(entry(i, j) for i, j in np.argwhere(failures).tolist())
    return JacobianCheck(compared, tolerance, float(worst[0].max()), wrong)

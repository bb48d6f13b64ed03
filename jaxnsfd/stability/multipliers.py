"""A step map's Jacobian from `jax.jacfwd`, and the steps at which its multipliers turn bad."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from jaxnsfd.compiling.rowwise import probe
from jaxnsfd.models.model import LARGEST_BOUND, Model
from jaxnsfd.models.probes import ROWS, linearised_at
from jaxnsfd.models.space import space_of
from jaxnsfd.models.system import Equations
from jaxnsfd.schemes import built, equations_for
from jaxnsfd.schemes.method import Method
from jaxnsfd.schemes.scheme import Scheme
from jaxnsfd.stability.constants import (
    FEW_JACOBIANS,
    FEW_VARIABLES,
    FIRST_SCAN,
    ONE_SIDED,
    REFINEMENTS,
    ROOT_ERROR,
    SCAN_PARTS,
    SCANNED_STEPS,
    SIGNIFICANT,
    WILD_MULTIPLIER,
)
from jaxnsfd.tolerances import ROUNDING


@probe(shared=1)
def step_kernel(equations: Equations, scheme: Scheme, differentiated: bool) -> Callable[..., Any]:
    def step(values: jax.Array, state: jax.Array, size: jax.Array, time: jax.Array) -> jax.Array:
        system = equations.system
        return system.joined(built(equations, scheme)(system.vector(state), size, system.named(values), time))

    return jax.jacfwd(step, 1) if differentiated else step


def step_jacobians(
    model: Model, method: Method, states: np.ndarray, dts: np.ndarray, either_sign: Collection[str] = ()
) -> np.ndarray:
    """The Jacobian of the step at each state. An infinite slope, as of sqrt(x) at 0, is taken just beside the state."""
    kernel = step_kernel(equations_for(model, method.scheme, either_sign), method.scheme, True)
    sizes = method.scheme.size(np.asarray(dts, float), method.q, np)
    rows = ROWS if len(states.T) <= FEW_VARIABLES else FEW_JACOBIANS

    def at(places: np.ndarray) -> np.ndarray:
        return kernel(method.values(model), places, sizes, np.zeros(len(places)), batch=rows)

    jacobians = at(states if method.scheme.smooth else np.where(states == 0, ONE_SIDED * space_of(model).scale, states))
    if np.isfinite(jacobians).all():
        return jacobians
    return np.where(np.isfinite(jacobians), jacobians, at(states + ROUNDING * space_of(model).scale))


def _unstable(multipliers: np.ndarray) -> np.ndarray:
    return (np.abs(multipliers) > 1 + SIGNIFICANT).any(axis=1)


def _oscillating(multipliers: np.ndarray) -> np.ndarray:
    sizes = np.abs(multipliers)
    negative = (multipliers.real < -SIGNIFICANT * np.maximum(1, sizes.max(axis=1, keepdims=True))) & (
        np.abs(multipliers.imag) <= ROOT_ERROR * sizes
    )
    return negative.any(axis=1) & (np.maximum.accumulate(sizes.max(axis=1)) < WILD_MULTIPLIER)


def first_bad_step(
    model: Model, method: Method, state: np.ndarray, is_bad: Callable[..., np.ndarray] = _unstable
) -> float:
    """The shortest step at which the multipliers of an equilibrium are bad, or infinity if none is found."""
    rates = np.abs(np.linalg.eigvals(space_of(model).reduced(np.nan_to_num(linearised_at(model, state[None])[1][0]))))
    dts = np.geomspace(SCANNED_STEPS[0] / rates.max(), SCANNED_STEPS[1] / rates.min(), FIRST_SCAN)
    for _ in range(1 + REFINEMENTS):
        jacobians = step_jacobians(model, method, np.tile(state, (len(dts), 1)), dts)
        bad = is_bad(
            np.linalg.eigvals(np.nan_to_num(jacobians, nan=LARGEST_BOUND, posinf=LARGEST_BOUND, neginf=-LARGEST_BOUND))
        )
        if not bad.any():
            return np.inf
        dts = np.linspace(dts[max(0, int(bad.argmax()) - 1)], dts[bad.argmax()], SCAN_PARTS + 1)
    return float(dts[-1])


def step_limits(model: Model, method: Method, stable: list[np.ndarray]) -> tuple[float | None, float | None]:
    """The first step at which one of these equilibria loses stability, and at which a real multiplier is negative."""

    def least(is_bad: Callable[..., np.ndarray]) -> float | None:
        first = min((first_bad_step(model, method, state, is_bad) for state in stable), default=np.inf)
        return first if np.isfinite(first) else None

    return least(_unstable), least(_oscillating)

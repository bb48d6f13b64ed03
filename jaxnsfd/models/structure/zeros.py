"""What the equations do where variables are 0: which stay non-negative, which can die out, and which can recover."""

from collections.abc import Callable, Collection
from functools import lru_cache

import numpy as np
import sympy

from jaxnsfd.models.constants import (
    ABSENT_CHANCES,
    DECADES,
    FEWEST_ROWS,
    KEPT_MODELS,
    MAGNIFIED_ROUNDING,
    MOST_OPERATIONS,
    OFF_ZERO,
    REACH,
    RECOVERED,
    SHALLOW_STRETCHES,
    SQUARING_COST,
    SQUARINGS,
    TRACE,
    TRACE_RATE,
)
from jaxnsfd.models.model import Model, equations_of, is_large, system_of
from jaxnsfd.models.probes import ROWS, linearised_at, rates_at
from jaxnsfd.models.space import sample_times, space_of, why_negative
from jaxnsfd.models.structure.split import at_zero
from jaxnsfd.models.structure.terms import Signs
from jaxnsfd.models.system import Equations, SymbolicSystem
from jaxnsfd.tolerances import ACCURATE_RTOL


@lru_cache(maxsize=KEPT_MODELS)
def _proved(equations: Equations, names: frozenset[str]) -> frozenset[str]:
    """The largest set among these names whose rates cannot be negative at 0, so long as all in it are at least 0."""
    system = equations.system
    assert isinstance(system, SymbolicSystem)
    given = dict(zip(system.parameters, equations.signs)) | {name: int(name in names) for name in system.variables}
    signs = Signs([], {sympy.Symbol(name): sign for name, sign in given.items()})
    edges = {name: at_zero(system.equations[name], sympy.Symbol(name), signs) for name in names}
    kept = frozenset(name for name, edge in edges.items() if edge is not None and signs.of(edge) == 1)
    kept -= {system.variables[i] for e in system.events for i, after in e.changes.items() if signs.of(after) != 1}
    return kept if kept == names else _proved(equations, kept)


def kept_non_negative(model: Model, lowest: np.ndarray, either_sign: Collection[str] = ()) -> np.ndarray:
    """For each variable, whether it stays at or above 0 from starts that are at least `lowest`."""
    system, names = system_of(model), np.array(model.variables)
    able = (lowest >= 0) & ~np.isin(names, list(model.periodic))
    if isinstance(system, SymbolicSystem):
        return np.isin(names, list(_proved(equations_of(model, either_sign), frozenset(names[able].tolist()))))
    # A function can only be probed, and not at every time.
    covered = (
        able.all() and not either_sign and not system.events and (bool(model.forcing_period) or not system.uses_time)
    )
    return able & (covered and why_negative(model, REACH) is None)


@lru_cache(maxsize=KEPT_MODELS)
def undefined_below_zero(model: Model) -> np.ndarray:
    """For each variable, whether a negative value gives NaN, as in a power whose exponent is a parameter."""
    space, size = space_of(model), len(model.variables)
    floats = {name: value for name, value in model.parameters.items() if np.result_type(value).kind == "f"}
    nudged = model.replace(parameters={name: value * (1 + MAGNIFIED_ROUNDING) for name, value in floats.items()})
    usual, width = np.maximum(space.low, 0) + OFF_ZERO * space.scale, system_of(model).width or 1
    negative = np.eye(size // width).repeat(width, axis=1)
    broken = np.isnan(rates_at(nudged, np.vstack([usual, usual * np.where(negative, -ACCURATE_RTOL, 1)])))
    return (broken[1:] & ~broken[0]).any(axis=1).repeat(width)


def dying_out(rates: Callable[[np.ndarray], np.ndarray], states: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """For each state, the largest set among the `absent` that stays absent: the others do not feed it."""
    usual = np.nan_to_num(np.abs(rates(states)), posinf=0)
    while True:
        stays = absent & (np.abs(rates(np.where(absent, TRACE * states, states))) <= TRACE_RATE * usual)
        if (stays == absent).all():
            return absent
        absent = stays


@lru_cache(maxsize=KEPT_MODELS)
def small_values(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """For each variable, whether it can fall to any depth, and whether it can then grow back by itself.

    How deep it fell then decides when it is back, so its relative error matters however small it is.
    """
    space, generator, size = space_of(model), np.random.default_rng(0), len(model.variables)
    count = int(np.clip(MOST_OPERATIONS // SQUARING_COST // size**3, FEWEST_ROWS, ROWS))
    decades = generator.uniform(*DECADES, (count, size)) * generator.choice(SHALLOW_STRETCHES, (count, 1))
    states, times = (space.scale + np.abs(space.low)) * 10**decades, sample_times(model, count)
    able = (space.low >= 0) & (space.period == 0)
    absent = able & (generator.random(states.shape) < generator.uniform(*ABSENT_CHANCES, (count, 1)))
    absent[0] = able
    absent = dying_out(lambda rows: rates_at(model, rows, times), states, absent)
    if not absent.any() or is_large(model):  # too large to tell which can grow back, so all are followed
        return absent.max(axis=0), absent.max(axis=0)
    jacobians = linearised_at(model, np.where(absent, TRACE * states, states), times)[1]
    among = np.nan_to_num(jacobians, posinf=0, neginf=0) * (absent[:, None] & absent[..., None])
    fastest = np.abs(np.diagonal(among, axis1=1, axis2=2)).max(axis=1)[:, None, None]
    powers = np.clip(np.eye(size) + among / np.where(fastest > 0, 2 * fastest, 1), 0, 1 / TRACE)
    for _ in range(SQUARINGS):
        powers = np.minimum(powers @ powers, 1 / TRACE)
        powers[powers < TRACE] = 0
    return absent.max(axis=0), np.diagonal(powers, axis1=1, axis2=2).max(axis=0) > RECOVERED

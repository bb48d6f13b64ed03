"""Smooth changes in time that level off, such as a tanh ramp or a Gaussian pulse."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy

from jaxnsfd.models.constants import FEWEST_ROWS, KEPT_MODELS, LATE_POWERS, LEVEL, TIMES_IN_AN_OCTAVE
from jaxnsfd.models.formulas.evaluate import WHOLE, array_of
from jaxnsfd.models.formulas.parser import TIME
from jaxnsfd.models.model import Model, system_of, with_system
from jaxnsfd.models.probes import rates_at
from jaxnsfd.models.readers.function import FunctionSystem
from jaxnsfd.models.space import space_of
from jaxnsfd.models.system import System
from jaxnsfd.tolerances import ROUNDING


class Ramp(NamedTuple):
    after: Model  # the equations as they are in the end
    until: float  # from when they differ from those only by a trace


def centres_of(model: Model) -> list[float]:
    """The times at which a part of the equations such as t − t₀ is 0. A narrow pulse can hide only there."""
    allowed, found = {TIME, *map(sympy.Symbol, model.parameters)}, set[float]()
    for part in set().union(*(term.atoms(sympy.Add) for terms in system_of(model).terms for term in terms)):
        is_polynomial = TIME in part.free_symbols and part.free_symbols <= allowed and part.is_polynomial(TIME)
        if is_polynomial and TIME not in (slope := part.diff(TIME)).free_symbols:
            times = array_of(-part.xreplace({TIME: sympy.S.Zero}) / slope, model.parameters)
            found |= set(np.ravel(times).tolist())
    return sorted(time for time in found if 0 < time < np.inf)


@lru_cache(maxsize=KEPT_MODELS)
def _stopped(system: System, power: int) -> System:
    """The system with its clock stopped at 2 to a power."""
    late = sympy.Function(WHOLE)(sympy.Float(2.0**power))
    stopped = system.rewritten(lambda formula: formula.xreplace({TIME: late}), system.events)
    return replace(stopped, time=late, takes_time=False) if isinstance(stopped, FunctionSystem) else stopped


def ramp_of(model: Model) -> Ramp | None:
    """None unless the equations of a flow change with time, and then stop changing."""
    system = system_of(model)
    if model.kind == "map" or not system.uses_time or model.forcing_period is not None:
        return None
    space, (last, horizon) = space_of(model), LATE_POWERS
    powers = np.arange(-horizon * TIMES_IN_AN_OCTAVE, horizon * TIMES_IN_AN_OCTAVE) / TIMES_IN_AN_OCTAVE
    offsets = np.multiply.outer((-1, 0, 1), 2.0 ** np.arange(-horizon, horizon)).ravel()
    near = np.add.outer(centres_of(model)[:TIMES_IN_AN_OCTAVE], offsets).ravel()
    times = np.unique([0, *2.0**powers, *near[near > 0], *2.0 ** np.arange(last + 1)])
    shifts = np.random.default_rng(0).random((FEWEST_ROWS, len(space.scale))) * space.scale * (space.high == space.low)
    changes, late = np.zeros(len(times), bool), len(times) - 1
    for state in (space.sample(FEWEST_ROWS) + shifts)[: max(1, FEWEST_ROWS // (system.width or 1))]:
        rates = rates_at(model, np.broadcast_to(state, (len(times), len(state))), times)
        if len(defined := np.flatnonzero(np.isfinite(rates).all(axis=1))):  # exp(t)/(1 + exp(t)) overflows in the end
            late, gaps = min(late, defined[-1]), np.abs(rates[defined] - rates[defined[-1]])
            changes[defined] |= (gaps > LEVEL * gaps.max(axis=0) + ROUNDING * np.abs(rates[defined[-1]])).any(axis=1)
    if not changes.any() or (end := np.flatnonzero(changes)[-1] + 1) >= late or times[end] > 2.0**horizon:
        return None
    power = int(np.log2(times[late]))
    if 2.0**power < 2 * times[end] or (stopped := _stopped(system, power)).uses_time:
        return None
    return Ramp(with_system(model, stopped), float(times[end]))

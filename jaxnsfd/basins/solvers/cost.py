"""The cost of a step, counted in operations. A clock would choose differently from run to run."""

from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxnsfd.basins.constants import ADAPTIVE_OVERHEAD, SHARED_COST
from jaxnsfd.compiling import cache
from jaxnsfd.compiling.sharing import operations
from jaxnsfd.integrate.dynamics import Dynamics, Numbers, Program
from jaxnsfd.integrate.propagator import propagator_of


@lru_cache
def _known(program: Program, varied: tuple[int, ...]) -> list[int]:
    """A place for the program's count. Tracing it needs numbers, on which the count does not depend."""
    return []


def _counted(dynamics: Dynamics) -> int:
    """What is the same in every lane, as a forcing is under fixed steps, is computed once for a block."""
    system, propagator = dynamics.program.equations.system, propagator_of(dynamics)

    def step(numbers: Numbers, index: Any, state: Any, time: Any) -> Any:
        return propagator.step(numbers, propagator.init(numbers, system.vector(state), time), index, time)

    def in_lane(numbers: Numbers, index: Any, members: Any, state: Any, time: Any) -> Any:
        return numbers.applied(step, members, None, index, state, time)

    lanes, numbers = np.ones(2), dynamics.numbers
    given = dict.fromkeys(numbers.members or (), lanes), np.ones((len(lanes), len(dynamics.space.scale))), lanes
    with jax.enable_x64(True):
        jaxpr = jax.make_jaxpr(jax.vmap(in_lane, (None, None, 0, 0, 0)))(numbers, np.float64(1), *given).jaxpr
    own = operations(jaxpr, on_arrays=True)
    return own + round(SHARED_COST * (operations(jaxpr) - own))


def step_cost(dynamics: Dynamics) -> int:
    key = (program := dynamics.program), tuple(dynamics.numbers.members or ())
    if not (known := _known(*key)):
        count = cache.kept((_counted, *key), lambda: _counted(dynamics), lambda n: b"%d" % n, int)
        known.append(count + ADAPTIVE_OVERHEAD * program.adaptive)
    return known[0]

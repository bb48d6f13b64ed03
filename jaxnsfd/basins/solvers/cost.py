"""The cost of a step, counted in operations. A clock would choose differently from run to run."""

from functools import lru_cache

import jax
import numpy as np

from jaxnsfd.basins.constants import ADAPTIVE_OVERHEAD
from jaxnsfd.compiling import cache
from jaxnsfd.compiling.sharing import operations
from jaxnsfd.integrate.dynamics import Dynamics, Program
from jaxnsfd.integrate.propagator import propagator_of


@lru_cache
def _known(program: Program) -> list[int]:
    """A place for the program's count. Tracing it needs numbers, on which the count does not depend."""
    return []


def _counted(dynamics: Dynamics) -> int:
    state = dynamics.program.equations.system.vector(np.ones(len(dynamics.space.scale)))
    propagator = propagator_of(dynamics)
    with jax.enable_x64(True):
        step = jax.make_jaxpr(lambda numbers, x, t: propagator.step(numbers, propagator.init(numbers, x, t), t, t))
        return operations(step(dynamics.numbers, state, np.float64(1)).jaxpr)


def step_cost(dynamics: Dynamics) -> int:
    if not (known := _known(program := dynamics.program)):
        count = cache.kept((_counted, program), lambda: _counted(dynamics), lambda n: b"%d" % n, int)
        known.append(count + ADAPTIVE_OVERHEAD * program.adaptive)
    return known[0]

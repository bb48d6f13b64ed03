"""The settling loop in SIMD code. Each lane takes in the next start as soon as its own has a label."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxnsfd.compiling.vectorised import Call, vectorised
from jaxnsfd.integrate.devices import on_cpu
from jaxnsfd.integrate.dynamics import Numbers, OneLane
from jaxnsfd.integrate.labels import RUNNING
from jaxnsfd.integrate.loops.kernel import Burst, Lanes, Limits, Tables, after_burst, of_members
from jaxnsfd.integrate.loops.run import Run


@vectorised(shared=3, loops=True)
def _lane_kernel(build: Callable[..., Burst], parts: tuple[Any, ...]) -> Callable[..., Any]:
    burst = build(*parts)

    def advance(numbers: Numbers, tables: Tables, packed: Any, lane: Lanes, _: Any) -> tuple[Lanes, Any]:
        after = after_burst(burst, of_members(OneLane(*numbers), lane.member), tables, Limits(*packed), lane)
        return after, after.label == RUNNING

    return advance


def streamed(run: Run, limits: Limits, lanes: Lanes) -> Call | None:
    """The call that runs these lanes, if SIMD code can."""
    if not on_cpu():
        return None
    return _lane_kernel(*run.burst).prepared(*run.host_operands, np.array(limits, np.int32), lanes)

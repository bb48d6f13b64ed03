"""One run of the settling loop, as the host hands it to a device."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxnsfd.compiling.kernels import current_device
from jaxnsfd.integrate.constants import BURSTS, MOST_ATTEMPTS_IN_A_PERIOD, PRIME_BURSTS, TURN
from jaxnsfd.integrate.devices import Layout, layout_for
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import RUNNING
from jaxnsfd.integrate.loops.adaptive_kernel import free_burst, fresh_clock, stroboscopic_burst
from jaxnsfd.integrate.loops.kernel import Burst, Lanes, Limits, fixed_burst
from jaxnsfd.integrate.propagator import FixedSteps, StroboscopicSteps, propagator_of
from jaxnsfd.integrate.regions.cells import Trail
from jaxnsfd.integrate.regions.lookup import BatchRegions, Regions, no_regions
from jaxnsfd.models.vector import Vector

SCANS = (*BURSTS, *PRIME_BURSTS, 1)  # steps in one `lax.scan`


@dataclass(frozen=True, eq=False)
class Run:
    dynamics: Dynamics
    regions: Regions
    budget: int  # steps
    rests: bool = True  # whether a start stops at an equilibrium that lies outside every region
    watch: bool = False  # whether every step is checked in any case
    after_events: bool = False  # whether the events that are due at the starts have fired already

    @property
    def watches(self) -> bool:
        """Whether every step is checked for sign and overflow."""
        dynamics = self.dynamics
        safe = dynamics.method.scheme.positive or (dynamics.bounded and not dynamics.space.non_negative.any())
        return self.watch or dynamics.control is not None or not safe

    @property
    def _looks_at_cells(self) -> bool:
        """Adaptive steps take long to compile, so that one kernel serves with cells and without."""
        return self.regions.has_cells or self.dynamics.control is not None

    @property
    def _length(self) -> int:
        return next(length for length in SCANS if self.dynamics.burst % length == 0)

    @property
    def burst(self) -> tuple[Callable[..., Burst], tuple[Any, ...]]:
        """The function that builds the burst for this kind of step, and its arguments."""
        propagator = propagator_of(self.dynamics)
        if isinstance(propagator, FixedSteps):
            return fixed_burst, (propagator, self._length, self.watches)
        return stroboscopic_burst if isinstance(propagator, StroboscopicSteps) else free_burst, (propagator,)

    @cached_property
    def layout(self) -> Layout:
        return layout_for(current_device().platform, self.size, self.dynamics.program.adaptive)

    @property
    def size(self) -> int:
        return len(self.dynamics.space.scale)

    @property
    def _regions(self) -> Regions:
        """The kernel of a batch needs tables for its members, even if they are empty."""
        if self.dynamics.members and not isinstance(self.regions, BatchRegions):
            return no_regions(self.size, len(next(iter(self.dynamics.members.values()))))
        return self.regions

    @property
    def operands(self) -> tuple[Any, Any]:
        device, regions = current_device(), self._regions
        cells = regions.cells.on(device) if self._looks_at_cells else None
        return self.dynamics.placed.on(device), (regions.ellipsoids.on(device), cells)

    @property
    def host_operands(self) -> tuple[Any, Any]:
        cells = self._regions.cells.arrays if self._looks_at_cells else None
        return self.dynamics.numbers, (self._regions.ellipsoids.arrays, cells)

    def limits(self, turns: int) -> Limits:
        """The limits of a call that may last so many times the usual turn."""
        dynamics, burst = self.dynamics, self.dynamics.burst
        repeats = (
            burst // self._length
            if dynamics.control is None
            else MOST_ATTEMPTS_IN_A_PERIOD
            if dynamics.forced
            else burst
        )
        turn = -(-TURN * turns // (burst * dynamics.step_cost_ratio))
        return Limits(repeats, -(-self.budget // burst), turn, 0, self.rests, 1, spare=burst)

    def lanes(self, starts: np.ndarray, until: Any = np.inf, first: Any = None) -> Lanes:
        """The lanes of these starts before their first step. What is the same in all takes the room of one."""
        control, zero, size = self.dynamics.control, np.int32(0), self.size
        first, units = control.first if control and first is None else first, self.dynamics.units_of(starts)
        lanes = Lanes(
            Vector(np.ascontiguousarray(starts.T[:size], float)),
            np.int32(RUNNING),
            zero,
            np.False_ if self.watches else None,
            Trail(zero, zero, np.float64(0)) if self._looks_at_cells else None,
            control and fresh_clock(self.dynamics.program, first * units, until * units, self.after_events),
            starts[:, size].astype(np.int32) if self.dynamics.numbers.members else None,
        )
        return jax.tree.map(lambda values: np.broadcast_to(values, len(starts)), lanes)

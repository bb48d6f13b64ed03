"""A limit cycle of a flow, or a long orbit of a map, in lattice cells."""

from typing import Self

from jaxnsfd.attractors.constants import (
    CYCLE_CELLS,
    CYCLE_DWELL,
    MOSTLY,
    NEUTRAL_GROWTH,
    POINTS_PER_CELL,
    STRICT_DWELL,
    STRICT_PERIODS,
    TRIALS,
)
from jaxnsfd.attractors.end_states import EndStates
from jaxnsfd.attractors.floquet import rate_of_limit_cycle, rate_of_periodic_points
from jaxnsfd.attractors.known import KnownAttractor
from jaxnsfd.attractors.long_orbit import LongOrbit
from jaxnsfd.attractors.periods import is_flow, one_period
from jaxnsfd.attractors.regions.covering import cover, finest_width, own_units, trial_starts
from jaxnsfd.attractors.regions.section import by_section
from jaxnsfd.integrate.dynamics import Dynamics


def _is_weak(orbit: LongOrbit, limit: int) -> bool:
    """Whether a start from as far as the cycle is wide would need over `limit` steps to reach its finest cells."""
    if orbit.cycle is None or not orbit.dynamics.runs_freely:
        return False
    return abs(orbit.cycle.multiplier) ** (limit / orbit.steps_per_period) > 1 / CYCLE_CELLS[0]


class LimitCycle(KnownAttractor):
    @classmethod
    def recognise(cls, sample: EndStates) -> list[Self]:
        if (orbit := sample.orbit) is None:
            return []
        if orbit.period:
            return cls._closed(orbit, orbit.period, sample.steps) if orbit.growths[0] < NEUTRAL_GROWTH else []
        if orbit.is_flow and orbit.neutral_directions == 1 and (cloud := orbit.cloud(CYCLE_DWELL)):
            # A coarse step has made this limit cycle too ragged to time.
            return [cls(*cloud, spectrum=orbit.spectrum)]
        return []

    @classmethod
    def _closed(cls, orbit: LongOrbit, period: float, limit: int) -> list[Self]:
        dynamics, space, looks, steps = orbit.dynamics, orbit.dynamics.space, orbit.looks, orbit.steps_per_period
        # Beside one that attracts beyond doubt, starts that do not return show only that its basin is thin.
        attracts = orbit.cycle or (orbit.growths[int(orbit.is_flow) :] < -NEUTRAL_GROWTH).all()
        for finest in CYCLE_CELLS if attracts else CYCLE_CELLS[:1]:
            last, density = orbit.states[-round(steps) - 1 : -1], POINTS_PER_CELL * finest
            outline = one_period(dynamics, orbit.path, period, density) if orbit.is_flow else space.wrapped(last)
            points = outline[:: dynamics.stride]
            width = finest_width(space, points, looks[len(looks) // 2 :], own_units(space, points), finest)
            dwell = orbit.dwell(width, STRICT_PERIODS * steps / dynamics.burst, STRICT_DWELL)
            is_weak = finest == CYCLE_CELLS[0] and _is_weak(orbit, limit)
            if is_weak and (capture := by_section(orbit, points, period, dwell, limit)):
                return [cls(points, outline, capture, period, orbit.spectrum)]
            strict = cover(space, points, width, 0.5, dwell)
            # The cells reach half a cell from the cycle, and the trials begin up to two cells beyond that.
            if orbit.captures(strict, trial_starts(dynamics, points, (0.5 + 2) * width, TRIALS // 2), MOSTLY):
                return [cls(points, outline, orbit.capture(strict, CYCLE_DWELL), period, orbit.spectrum)]
        return []

    @property
    def kind(self) -> str:
        return "cycle"

    def is_curve(self, dynamics: Dynamics) -> bool:
        return dynamics.model.kind != "map" and self.period is not None

    def slowest_rate(self, dynamics: Dynamics) -> float:
        if not is_flow(dynamics):
            return rate_of_periodic_points(dynamics, self.points)
        assert self.spectrum
        return rate_of_limit_cycle(dynamics, self.points, self.period, self.spectrum.exponents)

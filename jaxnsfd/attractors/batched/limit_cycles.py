"""The limit cycles of a flow at many parameter values, recognised together."""

from collections.abc import Iterator

import numpy as np

from jaxnsfd.attractors.constants import (
    CLOUD_CELLS,
    CYCLE_DWELL,
    MANY,
    POINTS_PER_CELL,
    SHORTEST_ORBIT,
    STRICT_DWELL,
    STRICT_PERIODS,
)
from jaxnsfd.attractors.kinds.limit_cycle import LimitCycle
from jaxnsfd.attractors.periods import one_period, period_of
from jaxnsfd.attractors.regions.capture import InCells, Unwidened
from jaxnsfd.attractors.regions.covering import cover, own_units, relative_size
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import members_of
from jaxnsfd.integrate.recording.orbits import short_orbits
from jaxnsfd.tolerances import SAME_STATE


def closed_orbits(dynamics: Dynamics, states: np.ndarray) -> Iterator[tuple[int, LimitCycle]]:
    """The closed orbits on which these states lie, each with its member. They have yet to show that they attract."""
    space = dynamics.space
    for member, orbit in zip(members_of(states).tolist(), short_orbits(dynamics, states, MANY)):
        sound = len(orbit.times) > SHORTEST_ORBIT and np.isfinite(orbit.states).all()
        if sound and relative_size(space, orbit.states) > SAME_STATE and (period := period_of(space, orbit)):
            own = dynamics if orbit.arrivals is None else dynamics.at_member(member)  # only switches need a run
            points = one_period(own, orbit, period, POINTS_PER_CELL * CLOUD_CELLS // 2)
            pace = float(np.ptp(orbit.times)) * dynamics.burst / MANY
            dwell = max(STRICT_DWELL, int(STRICT_PERIODS * period / pace))
            strict = cover(space, points, own_units(space, points) / CLOUD_CELLS, 0.5, dwell)
            yield member, LimitCycle(points, points, InCells([strict], Unwidened(CYCLE_DWELL, MANY), pace), period)

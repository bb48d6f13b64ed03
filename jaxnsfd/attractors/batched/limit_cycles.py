"""The limit cycles of a flow at many parameter values, recognised together."""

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
from jaxnsfd.integrate.pool import side_by_side
from jaxnsfd.integrate.recording.orbits import Orbit, short_orbits, with_middles
from jaxnsfd.tolerances import SAME_STATE


def _closed(dynamics: Dynamics, member: int, orbit: Orbit) -> LimitCycle | None:
    if orbit.arrivals is not None and orbit.arrivals.mean() > 0.5:  # one step may span all the way between two events
        orbit = with_middles(dynamics, orbit, member)
    # NumPy finds the extent of states many times as fast if they are stored by column.
    space, orbit = dynamics.space, orbit._replace(states=np.asfortranarray(orbit.states))
    is_sound = len(orbit.times) > SHORTEST_ORBIT and np.isfinite(orbit.states).all()
    if not (is_sound and relative_size(space, orbit.states) > SAME_STATE and (period := period_of(space, orbit))):
        return None
    points = np.asfortranarray(one_period(dynamics, orbit, period, POINTS_PER_CELL * CLOUD_CELLS // 2, member))
    pace = float(np.ptp(orbit.times)) * dynamics.burst / MANY
    dwell = max(STRICT_DWELL, int(STRICT_PERIODS * period / pace))
    strict = cover(space, points, own_units(space, points) / CLOUD_CELLS, 0.5, dwell)
    return LimitCycle(points, points, InCells([strict], Unwidened(CYCLE_DWELL, MANY), pace), period)


def closed_orbits(dynamics: Dynamics, states: np.ndarray) -> list[tuple[int, LimitCycle]]:
    """The closed orbits on which these states lie, each with its member. They have yet to show that they attract."""
    orbits = list(zip(members_of(states).tolist(), short_orbits(dynamics, states, MANY)))
    cycles = side_by_side(lambda pair: _closed(dynamics, *pair), orbits)
    return [(member, cycle) for (member, _), cycle in zip(orbits, cycles) if cycle]

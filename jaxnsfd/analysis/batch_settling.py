"""Settling times at many members, which are sets of parameter values, in shared kernel calls."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxnsfd.analysis.constants import ARRIVED, BLUR, ORBIT_TRIALS, STAY
from jaxnsfd.analysis.settling import Settler, tight_enough
from jaxnsfd.attractors.distance import Gauge, Sampled
from jaxnsfd.integrate.constants import DEEP
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import UNDECIDED, rows_in
from jaxnsfd.integrate.loops.settle import follow
from jaxnsfd.integrate.recording.next_steps import STEPS, next_steps
from jaxnsfd.integrate.recording.trajectory import runs_from
from jaxnsfd.integrate.regions.lookup import no_regions
from jaxnsfd.models.model import system_of

# A closed orbit's points and its period. The points of a limit cycle form a polyline along one period. Those of a map's
# cycle are all of its states, and under a forcing they are its states at the start of each forcing period.
ClosedOrbit = tuple[np.ndarray, float]


@dataclass(eq=False)
class _Orbit:
    """A closed orbit as a `Gauge` reads it."""

    points: np.ndarray
    outline: np.ndarray
    period: float | None

    def is_curve(self, dynamics: Dynamics) -> bool:
        return dynamics.model.kind != "map" and not dynamics.forced

    def holds(self, dynamics: Dynamics, states: np.ndarray) -> np.ndarray:
        """It has no capture region, so a start's stay beside it must decide."""
        return np.ones(len(states), bool)


@dataclass(frozen=True, eq=False)
class BatchSettler(Settler):
    """The settler of a batch. Each label stands for an attractor at one member, and has no capture region."""

    centres: np.ndarray  # by label, with NaN for a closed orbit
    members: np.ndarray  # by label
    timed: np.ndarray  # by label

    def _members(self, labels: np.ndarray) -> np.ndarray:
        return self.members[labels]

    def _is_timed(self, labels: np.ndarray) -> np.ndarray:
        return self.timed[labels]

    def _distances(self, states: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return self.gauge.distances(states[None], labels, 0, 2 * self.within)[0]

    def _captured(self, states: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Whether each state has come far nearer than the distance. Only exponential decay can be waited for."""
        captured = np.isnan(self.centres[labels, 0] + self.stays[labels])
        captured[~captured] = self._distances(states[~captured], labels[~captured]) <= ARRIVED * self.within
        return captured

    def _safe(self, states: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Whether each state is inside the distance, with no population far below its level at the equilibrium."""
        centres, kept = self.centres[labels], self.dynamics.kept
        gaps = self.dynamics.space.difference(states, centres) / self.gauge.units
        inside = np.einsum("ij,ij->i", gaps, gaps) <= self.within**2
        return inside & (2 * states[:, kept] >= centres[:, kept]).all(axis=1)

    def _may_come(self, states: np.ndarray, labels: np.ndarray, steps: int) -> np.ndarray:
        """Whether each state, run for as many steps again, neither diverges nor comes to rest elsewhere."""
        starts = np.column_stack([states, self.members[labels]]) if self.dynamics.members else states
        journey, size = follow(self.dynamics, no_regions(states.shape[1]), starts, steps), states.shape[1]
        near = self._distances(journey.ends[:, :size], labels) <= self.within
        return (journey.labels == UNDECIDED) & ((journey.steps >= steps) | near)


def _unhurried(dynamics: Dynamics) -> Dynamics:
    """The dynamics without a shared limit on the step, which the fastest member would force on the slowest.

    That limit keeps an explicit step from feeding an oscillation as small as the tolerance, far below the distance.
    """
    if (control := dynamics.control) is None or system_of(dynamics.model).uses_time:
        return dynamics
    return replace(dynamics, control=control._replace(longest=np.maximum(control.longest, control.first / DEEP)))


def _outlined(dynamics: Dynamics, orbits: Sequence[ClosedOrbit], members: np.ndarray) -> list[_Orbit]:
    """The orbits with their outlines, which under a forcing have a state for each step."""
    found = [_Orbit(points, points, period) for points, period in orbits]
    if dynamics.forced and orbits:
        periods, longest = np.array([period for _, period in orbits]), np.full(len(orbits), np.inf)
        now, parts = runs_from(dynamics, np.column_stack([[orbit.points[0] for orbit in found], members])).now, []
        while (now.time < periods).any():
            now = rows_in(seen := next_steps(dynamics, now, STEPS * len(parts), longest, False, members), -1)
            parts.append(system_of(dynamics.model).joined(seen.state)[:-1])
        lengths = np.round(periods / now.time * STEPS * len(parts)).astype(int)  # members may differ in their steps
        paths = np.concatenate(parts).swapaxes(0, 1)
        return [replace(orbit, outline=path[:length]) for orbit, path, length in zip(found, paths, lengths)]
    for orbit in (orbit for orbit in found if orbit.is_curve(dynamics)):  # the last point must repeat the first
        ends = dynamics.space.distance(orbit.points[[-2, 0]], orbit.points[-1])
        orbit.points = np.concatenate([orbit.points[:-1] if 2 * ends[1] < ends[0] else orbit.points, orbit.points[:1]])
    return found


def batch_settling_times(
    dynamics: Dynamics,
    starts: np.ndarray,
    centres: np.ndarray,
    return_times: np.ndarray,
    units: np.ndarray,
    within: float,
    patience: int,
    orbits: Sequence[ClosedOrbit] = (),
    on_orbit: np.ndarray | None = None,
) -> np.ndarray:
    """When each start last enters the distance `within` of its attractor, with each variable in `units`.

    `dynamics` is the accurate solver's. A start has been through any prelude, and has the number of its member in a
    last column. It ends at the equilibrium in its row of `centres`, or on the one of the `orbits` whose number it has
    in `on_orbit`, where the others have −1. Each orbit belongs to one member. A return time may be NaN.

    The time is NaN for a start with neither a finite centre nor an orbit, and for one that ends elsewhere or needs over
    `patience` steps. It is also NaN where an orbit's points do not follow it closely enough for that distance.
    """
    (count, size), dynamics = centres.shape, _unhurried(tight_enough(dynamics, units, within))
    # Each start has a label of its own for its equilibrium, and the labels of the orbits follow those.
    labels = np.arange(count) if on_orbit is None else np.where(on_orbit >= 0, count + on_orbit, np.arange(count))
    members, stays = np.zeros(count + len(orbits), int), np.full(count + len(orbits), np.nan)
    members[labels], stays[labels] = starts[:, size] if dynamics.members else 0, STAY * np.asarray(return_times, float)
    centres, used = np.concatenate([centres, np.full((len(orbits), size), np.nan)]), np.unique(labels[labels >= count])
    outlined = _outlined(dynamics, [orbits[label - count] for label in used], members[used])
    attractors: dict[int, Sampled] = dict(zip(used.tolist(), outlined))
    for label, orbit in attractors.items():
        stays[label] += orbit.period or 0
        centres[label] = orbit.outline[0] if len(orbit.outline) == 1 else np.nan
    gauge, timed = Gauge(dynamics, units, attractors, {}, centres), np.isfinite(centres).all(axis=1)
    settler = BatchSettler(gauge, within, stays, patience, centres, members, timed)
    if outlined:
        points = np.concatenate([x.points[np.arange(ORBIT_TRIALS) * len(x.points) // ORBIT_TRIALS] for x in outlined])
        strays = settler.strays(points, used.repeat(ORBIT_TRIALS), max(STEPS, dynamics.stride))
        timed[used] = BLUR * strays.reshape(len(used), -1).max(axis=1) <= within
    return settler.times(starts, labels)

"""The distance from states to a set of states, such as an attractor, and the distance between two such sets."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from jaxnsfd.attractors.constants import FEW, GRADING, JUMP, MANY, MOST_POINTS, NEARLY_ALL, NOTICEABLE, SAG, UNGRADED
from jaxnsfd.integrate.constants import FEW_VARIABLES
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import rows_in
from jaxnsfd.integrate.recording.next_steps import STEPS, next_steps
from jaxnsfd.integrate.recording.orbits import flowed, last_rows
from jaxnsfd.integrate.recording.trajectory import runs_from
from jaxnsfd.models.constants import LARGEST_BOUND
from jaxnsfd.models.model import system_of
from jaxnsfd.models.nearest import Points
from jaxnsfd.models.space import Space
from jaxnsfd.models.structure.rotation import references_of, unturned
from jaxnsfd.tolerances import SAME_ROOT, TINY


class Sampled(Protocol):
    """An attractor, as far as distances from it need one."""

    points: np.ndarray
    outline: np.ndarray
    period: float | None

    def is_curve(self, dynamics: Dynamics) -> bool: ...

    def holds(self, dynamics: Dynamics, states: np.ndarray) -> np.ndarray: ...


def thinned(points: np.ndarray, most: int) -> np.ndarray:
    """At most so many of the points, evenly spaced in their order, with the first and the last among them."""
    return points[np.linspace(0, len(points) - 1, min(most, len(points))).astype(int)]


def _norms(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def _off_chords(gaps: np.ndarray, chords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gap of each state from a chord, and at what share of it, given its gap from the chord's beginning."""
    shares = (np.einsum("...i,...i", chords, gaps) / (_norms(chords) ** 2 + TINY)).clip(0, 1)
    return gaps - shares[..., None] * chords, shares


@dataclass(frozen=True, eq=False)
class StateSet(Points):
    """Some states or, if `joined`, the closed curve through them. Distances are in `units`, and in the given norm."""

    joined: bool = False
    norm: float = 2

    @cached_property
    def _chords(self) -> np.ndarray:
        """The chords from each point to the one before it and the one after it. The jump of an event is no chord."""
        ahead = self.space.difference(np.roll(self.points, -1, axis=0), self.points) / self.units
        ahead[_norms(ahead) > JUMP * np.quantile(_norms(ahead), NEARLY_ALL)] = 0
        return np.stack([-np.roll(ahead, 1, axis=0), ahead])

    @cached_property
    def _longest_chord(self) -> float:
        return float(_norms(self._chords).max()) if self.joined else 0.0

    def nearest(self, states: np.ndarray, count: int = 1, most: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        if count == 1 and min(len(self.points), len(states)) == 1:  # a tree would cost more than it saves
            gaps = self.space.difference(states[:, None], self.points) / self.units
            lengths = np.linalg.norm(gaps, self.norm, axis=2)
            return lengths.min(axis=1), lengths.argmin(axis=1)
        return self._tree.query(self._placed(states), count, p=self.norm, distance_upper_bound=most)

    def distances(self, states: np.ndarray, most: float = np.inf) -> np.ndarray:
        """The distance of each state from the set. One beyond `most` may be given as infinite."""
        found, rows = self.nearest(states, most=most + self._longest_chord)
        if self.joined:
            near = np.flatnonzero(np.isfinite(found))
            gaps = self.space.difference(states[near], self.points[rows[near]]) / self.units
            found[near] = np.linalg.norm(_off_chords(gaps, self._chords[:, rows[near]])[0], self.norm, -1).min(axis=0)
        return found


def distances_to(space: Space, states: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The `space.distance` from each state to the nearest of the points."""
    return StateSet(space, points, space.scale, norm=np.inf).distances(states)


def separation(space: Space, first: np.ndarray, second: np.ndarray) -> float:
    """The distance between two sets of states: the mean distance to the other set, the larger of the two ways.

    This is the modified Hausdorff distance of Dubuisson and Jain (1994), estimated from a sample of each set.
    """
    ways = (first, second), (second, first)
    return max(float(distances_to(space, thinned(own, FEW), thinned(other, MANY)).mean()) for own, other in ways)


def distances_along(space: Space, path: np.ndarray, state: np.ndarray, joined: bool) -> tuple[np.ndarray, np.ndarray]:
    """How near each state of a path, or the chord from it to the next, comes to a state; and at what share of that."""
    chords = space.difference(np.concatenate([path[1:], path[-1:]]), path) / space.scale * joined
    gaps, shares = _off_chords(space.difference(state, path) / space.scale, chords)
    return np.abs(gaps).max(axis=1), shares


def traced(dynamics: Dynamics, cycle: Sampled, units: np.ndarray, within: float) -> np.ndarray:
    """One period of a limit cycle, with steps halved until their chords follow even the corners of a stiff one."""
    assert cycle.period
    space, now = dynamics.space, runs_from(dynamics, cycle.points[:1]).now
    parts = []
    while now.time[0] < 2 * (1 + NOTICEABLE) * cycle.period and now.dt[0] > 0 and len(parts) < MOST_POINTS // STEPS:
        seen = next_steps(dynamics, now, 0, np.full(1, cycle.period / FEW))
        now = rows_in(seen, -1)
        parts.append((seen.time[:, 0], system_of(dynamics.model).joined(seen.state)[:, 0]))
    times, states = map(np.concatenate, zip(*parts))
    rows = last_rows(times)
    times = times[rows]
    first = np.searchsorted(times, times[-1] - cycle.period, side="right") - 1
    last, end = (times >= times[first]) & (times < times[first] + cycle.period), times[first] + cycle.period
    times, states = np.append(times[last], end), states[rows[last]]
    states = np.concatenate([states, flowed(dynamics, states[-1:], np.diff(times[-2:]), after_events=True)])
    longest = _norms(np.ptp(cycle.outline, axis=0) / units) / (2 * MANY)
    rough = np.ones(len(times), bool)  # for each state, whether its chord to the next must be halved
    for _ in range(round(-np.log2(SAME_ROOT))):
        if not len(rows := np.flatnonzero(rough[:-1])) or len(times) > MOST_POINTS:
            break
        halves = np.diff(times)[rows] / 2
        middles = flowed(dynamics, states[rows], halves, after_events=True)
        gaps, chords = (space.difference(ends, states[rows]) / units for ends in (middles, states[rows + 1]))
        rough[rows] = (_norms(chords) > 2 * longest) | (_norms(_off_chords(gaps, chords)[0]) > SAG * within)
        times, states = np.insert(times, rows + 1, times[rows] + halves), np.insert(states, rows + 1, middles, axis=0)
        rough = np.insert(rough, rows + 1, rough[rows])
        # Beside much shorter chords, the nearest point need not be an end of the nearest chord.
        lengths = np.pad(_norms(space.difference(states[1:], states[:-1]) / units), 1, constant_values=np.inf)
        rough[:-1] |= lengths[1:-1] > np.maximum(
            GRADING * np.minimum(lengths[:-2], lengths[2:]), UNGRADED * SAG * within
        )
    return states


@dataclass(frozen=True, eq=False)
class Gauge:
    """Euclidean distances of states from their own attractors, in `units`, and at the same phase of any forcing."""

    dynamics: Dynamics
    units: np.ndarray
    attractors: Mapping[int, Sampled]  # by their labels
    curves: Mapping[int, np.ndarray]  # finer points for some of the limit cycles, by their labels
    centres: np.ndarray | None = None  # if given, the state of each equilibrium by its label, and NaN for the others

    @cached_property
    def _centres(self) -> np.ndarray:
        """The state of each attractor by its label, or NaN if it is more than a point."""
        if self.centres is not None:
            return self.centres
        centres = np.full((max(self.attractors, default=0) + 1, len(self.dynamics.space.scale)), np.nan)
        for label, attractor in self.attractors.items():
            if len(attractor.outline) == 1:
                centres[label] = attractor.points[0]
        return centres

    @cached_property
    def _sets(self) -> dict[int, list[StateSet]]:
        """For each attractor that is more than a point, a set for each phase, or one for the start of the period."""
        dynamics, stride, sets = self.dynamics, self.dynamics.stride, {}
        for label, attractor in self.attractors.items():
            if len(attractor.outline) == 1:
                continue
            if dynamics.forced and attractor.period:
                sets[label] = [
                    StateSet(dynamics.space, attractor.outline[phase::stride], self.units) for phase in range(stride)
                ]
            else:
                is_curve = attractor.is_curve(dynamics)
                points = self.curves.get(label, attractor.points)  # a curve's last repeats its first
                sets[label] = [StateSet(dynamics.space, points[:-1] if is_curve else points, self.units, is_curve)]
        return sets

    def is_stroboscopic(self, label: int) -> bool:
        """Whether an attractor is known only at the start of the forcing period."""
        return label in self._sets and len(self._sets[label]) < self.dynamics.stride

    def are_points(self, labels: np.ndarray) -> bool:
        """Whether each of these attractors is a single state."""
        return not np.isnan(self._centres[labels, 0]).any()

    def _from_points(self, states: np.ndarray, labels: np.ndarray) -> np.ndarray:
        model, space = self.dynamics.model, self.dynamics.space
        gaps, references = space.difference(unturned(model, states), self._centres[labels]), references_of(model)
        for reference in np.setdiff1d(references, -1):  # after the common rotation that brings them closest
            gaps[..., references == reference] -= gaps[..., references == reference].mean(axis=-1, keepdims=True)
        if len(self.units) > FEW_VARIABLES:
            return _norms(gaps / self.units)
        # NumPy is several times as slow along a short last axis.
        return np.sqrt(sum((gaps[..., i] / unit) ** 2 for i, unit in enumerate(self.units)))

    def distances(self, states: np.ndarray, labels: np.ndarray, first: int, most: float) -> np.ndarray:
        """The distances of states, given by step and lane from step number `first`.

        One beyond `most` may be infinite, and one that is not known is NaN.
        """
        stride = self.dynamics.stride
        if not np.isfinite(states).all():
            states = np.nan_to_num(states, nan=LARGEST_BOUND, posinf=LARGEST_BOUND, neginf=-LARGEST_BOUND)
        with np.errstate(over="ignore"):
            found = self._from_points(states, labels)
        for label in np.unique(labels[np.isnan(self._centres[labels, 0])]).tolist():
            lanes = np.flatnonzero(labels == label)
            for phase in np.unique((first + np.arange(len(states))) % stride):
                if phase < len(sets := self._sets.get(label, ())):
                    rows = slice((phase - first) % stride, None, stride)
                    own = states[rows, lanes]
                    found[rows, lanes] = (
                        sets[phase].distances(own.reshape(-1, own.shape[2]), most).reshape(-1, len(lanes))
                    )
        return found

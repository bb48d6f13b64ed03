"""Settling times: when each start enters, for the last time, a given distance of its attractor."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np

from jaxnsfd.analysis.constants import (
    BLUR,
    CLOUD_BLUR,
    FINER,
    HINT_MARGIN,
    LONG_STAY,
    LONG_STAY_PERIODS,
    RECHECK_GROWTH,
    STAY,
    STRAIGHT,
    WATCHED_VALUES,
    WELL_INSIDE,
    ZOOMS,
)
from jaxnsfd.attractors.distance import Gauge, thinned, traced
from jaxnsfd.attractors.kinds.continuum import Continuum
from jaxnsfd.attractors.known import KnownAttractor
from jaxnsfd.attractors.large.equilibrium import LargeEquilibrium
from jaxnsfd.basins.loop import MapState
from jaxnsfd.basins.mapper import BasinMapper
from jaxnsfd.basins.starts.layout import Starts, Tile, in_patches
from jaxnsfd.errors import listed
from jaxnsfd.integrate.constants import LANES, SLIGHT, TIGHTEST_RTOL, VALUES_IN_CACHE
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import UNDECIDED, put_rows, rows_in
from jaxnsfd.integrate.loops.settle import follow
from jaxnsfd.integrate.recording.next_steps import STEPS, lanes_for, next_steps
from jaxnsfd.integrate.recording.trajectory import runs_from
from jaxnsfd.integrate.regions.lookup import Ellipsoid
from jaxnsfd.integrate.steps.attempt import Progress
from jaxnsfd.models.model import system_of
from jaxnsfd.models.structure.rotation import distances, unturned


@dataclass(frozen=True, eq=False)
class LabelledTile(Tile):
    labels: np.ndarray  # as the mapper numbers them


@dataclass(eq=False)
class _Exits:
    """For each lane, its last recorded state outside the distance. That is its start, if there has been none."""

    out: Progress
    index: np.ndarray  # the number of that recorded state
    before: np.ndarray  # its distance
    after: np.ndarray  # the distance at the next recorded state
    entered: np.ndarray  # the time of the next recorded state
    clear: np.ndarray  # the time from which all recorded states are well inside
    clear_index: np.ndarray
    done: np.ndarray


def _last(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lanes that have a flag, and the row of each one's last."""
    lanes = np.flatnonzero(flags.any(axis=0))
    return len(flags) - 1 - flags[::-1, lanes].argmax(axis=0), lanes


@dataclass(frozen=True, eq=False)
class Settler(ABC):
    """Runs labelled starts again, and times their last entry into the distance `within` of their attractors."""

    gauge: Gauge  # with the accurate solver, since a cheap one may reach the right end at the wrong time
    within: float
    stays: np.ndarray  # by label, how long a start must keep well inside; NaN where no return time is known
    patience: int  # the steps after which a start gets no time

    @property
    def dynamics(self) -> Dynamics:
        return self.gauge.dynamics

    @abstractmethod
    def _is_timed(self, labels: np.ndarray) -> np.ndarray:
        """Whether distances are measured from the attractor of each label."""

    @abstractmethod
    def _captured(self, states: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Whether each state is sure to reach its attractor, as one that lingers at a nearby saddle is not."""

    @abstractmethod
    def _safe(self, states: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Whether no small population can recover from each state. Following one down would take most of the steps."""

    @abstractmethod
    def _may_come(self, states: np.ndarray, labels: np.ndarray, steps: int) -> np.ndarray:
        """Whether each state, which has not settled after so many steps, may still end at its attractor."""

    def _members(self, labels: np.ndarray) -> np.ndarray | None:
        """The member of a batch to which the attractor of each label belongs."""
        return None

    def strays(self, points: np.ndarray, labels: np.ndarray, steps: int) -> np.ndarray:
        """By how much the orbit from each point of an attractor seems to miss that attractor within so many steps."""
        dynamics, worst, members = self.dynamics, np.zeros(len(points)), self._members(labels)
        now = runs_from(dynamics, points if members is None else np.column_stack([points, members])).now
        for first in range(0, steps, STEPS):
            seen = next_steps(dynamics, now, first, np.full(len(points), np.inf), False, members)
            found = self.gauge.distances(self._joined(seen), labels, first, np.inf)
            now, worst = rows_in(seen, -1), np.fmax(worst, np.fmax.reduce(found))
        return worst

    def _note(self, exits: _Exits, rows: np.ndarray, seen: Progress, found: np.ndarray, first: int) -> None:
        """Notes the last exits in some recorded rows. A stroboscopic distance is NaN between two periods."""
        steps, lanes = _last(found[:-1] > self.within)
        own = rows[lanes]
        put_rows(exits.out, own, rows_in(seen, (steps, lanes)))
        exits.index[own], exits.before[own] = first + steps, found[steps, lanes]
        exits.after[own], exits.entered[own] = found[steps + 1, lanes], seen.time[steps + 1, lanes]
        steps, lanes = _last(found > WELL_INSIDE * self.within)
        following = np.minimum(steps + 1, STEPS)
        exits.clear[rows[lanes]], exits.clear_index[rows[lanes]] = seen.time[following, lanes], first + steps + 1

    def _has_settled(
        self, exits: _Exits, rows: np.ndarray, seen: Progress, labels: np.ndarray, last: int
    ) -> np.ndarray:
        """Whether each lane is captured, and has kept well inside for long enough, by the step `last`."""
        stride, waited = self.dynamics.stride, last - exits.clear_index[rows]
        if (phase := last % stride) >= STEPS:  # capture regions hold only at the start of the forcing period
            return np.zeros(len(rows), bool)
        stayed, stays = seen.time[-1] - exits.clear[rows], self.stays[labels]
        done = np.where(
            np.isnan(stays), waited >= max(LONG_STAY, LONG_STAY_PERIODS * stride), (stayed >= stays) & (waited > 0)
        )
        done[done] = self._captured(self._joined(rows_in(seen, (-1 - phase, done))), labels[done])
        return done

    def _joined(self, now: Progress) -> np.ndarray:
        return system_of(self.dynamics.model).joined(now.state)

    def _recorded(
        self, exits: _Exits, rows: np.ndarray, now: Progress, labels: np.ndarray, longest: np.ndarray, first: int
    ) -> Progress:
        """The next steps of some lanes, whose exits are noted."""
        dynamics = self.dynamics
        # Interpolation between steps that count time needs the distance outside, however far that is.
        most = np.inf if not dynamics.runs_freely else 2 * self.within
        safe = dynamics.runs_freely and self._safe(self._joined(now), labels)
        seen = next_steps(dynamics, now, first, longest, safe, self._members(labels))
        states = self._joined(seen)
        if self.gauge.are_points(labels):  # whose distances cost less than picking out lanes
            found = self.gauge.distances(states, labels, first, most)
        else:
            found = np.repeat(self.gauge.distances(states[-1:], labels, first + STEPS, most), len(states), axis=0)
            inside = np.flatnonzero(~(found[-1] > self.within))  # the others enter later, whatever they did before
            found[:, inside] = self.gauge.distances(states[:, inside], labels[inside], first, most)
        self._note(exits, rows, seen, found, first)
        return seen

    def _watch(self, now: Progress, labels: np.ndarray, longest: np.ndarray, until: np.ndarray | None) -> _Exits:
        """Runs the lanes to the times `until`, or else until they have settled.

        Each round takes the lanes that are left a block at a time, so the slow ones of all blocks share their calls.
        """
        count, stride, lanes = len(labels), self.dynamics.stride, lanes_for(self.dynamics)
        zeros, out, now = np.zeros(count), jax.tree.map(np.array, now), jax.tree.map(np.array, now)
        exits = _Exits(out, zeros + 0, zeros + 0, zeros + 0, now.time + 0, now.time + 0, zeros + 0, zeros > 0)
        size = lanes * max(1, 2 * VALUES_IN_CACHE // (lanes * len(self.gauge.units)))
        going, left, doubt = np.ones(count, bool), np.arange(count), 2 * LONG_STAY
        for first in range(0, self.patience * (1 if until is None else FINER), STEPS):
            last = first + STEPS
            is_late = until is None and last % stride < STEPS and last >= doubt * stride**0.5
            for rows in np.split(left, range(size, len(left), size)):
                seen = self._recorded(exits, rows, rows_in(now, rows), labels[rows], longest[rows], first)
                put_rows(now, rows, end := rows_in(seen, -1))
                if until is None:
                    exits.done[rows] = self._has_settled(exits, rows, seen, labels[rows], last)
                else:
                    exits.done[rows] = (end.time >= until[rows]) & (last >= exits.clear_index[rows])
                going[rows] = np.isfinite(self._joined(end)).all(axis=1) & (end.dt > 0) & ~exits.done[rows]
                if is_late and (late := going[rows]).any():  # drops the late starts that now end elsewhere
                    states = self._joined(rows_in(seen, (-1 - last % stride, late)))
                    going[rows[late]] = self._may_come(states, labels[rows[late]], last)
            doubt *= RECHECK_GROWTH if is_late else 1
            if not len(left := left[going[left]]):
                break
        return exits

    def _zoomed(self, exits: _Exits, labels: np.ndarray) -> np.ndarray:
        """Runs the doubtful interval again in shorter steps, which may find that a start leaves once more."""
        rows, times = np.arange(len(labels)), np.zeros(len(labels))
        again, until, steps = exits.clear > exits.out.time, exits.clear, exits.clear_index - exits.index
        for zoom in range(ZOOMS + 1):
            with np.errstate(all="ignore"):
                share = np.nan_to_num((exits.before - self.within) / (exits.before - exits.after), nan=0.5)
            inside = exits.before <= self.within
            times[rows] = exits.out.time + np.where(inside, 0, share.clip(0, 1) * (exits.entered - exits.out.time))
            if zoom == ZOOMS or not len(rows := rows[again]):
                break
            out, until = rows_in(exits.out, again), until[again]
            longest = (until - out.time) / (FINER * steps[again])
            exits = self._watch(out._replace(dt=longest), labels[rows], longest, until)
            again, until, steps = exits.before > STRAIGHT * exits.after, exits.entered, np.ones(len(rows))
        return times

    def _between_steps(self, exits: _Exits, labels: np.ndarray) -> np.ndarray:
        """Entry times under steps of one size. A map takes whole steps; a flow's distance falls exponentially."""
        dynamics, outside = self.dynamics, exits.before > self.within
        with np.errstate(all="ignore"):
            share = np.log(exits.before / self.within) / np.log(exits.before / exits.after)
        steps = np.where((share > 0) & (dynamics.model.kind != "map"), share, 1)
        for label in filter(self.gauge.is_stroboscopic, self.gauge.attractors):
            steps[labels == label] = dynamics.stride
        return np.where(outside, exits.out.time + steps * (exits.entered - exits.out.time), 0)

    def times(self, states: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The settling time of each start, or NaN if it has no attractor or is not seen to settle on it."""
        dynamics, times = self.dynamics, np.full(len(labels), np.nan)
        timed, size = (
            np.flatnonzero(self._is_timed(labels)),
            max(lanes_for(dynamics), WATCHED_VALUES // states.shape[1]),
        )
        for rows in (timed[begin : begin + size] for begin in range(0, len(timed), size)):
            exits = self._watch(runs_from(dynamics, states[rows]).now, labels[rows], np.full(len(rows), np.inf), None)
            exits.clear[~exits.done] = 0  # so that they are not run again
            found = (self._zoomed if dynamics.runs_freely else self._between_steps)(exits, labels[rows])
            times[rows] = np.where(exits.done, found, np.nan)
        return times


def tight_enough(dynamics: Dynamics, units: np.ndarray, within: float) -> Dynamics:
    """The dynamics at a tolerance that is slight beside the distance."""
    if dynamics.control is None:
        return dynamics
    space = dynamics.space
    sizes = np.max([space.scale, -space.low, space.high], axis=0) / units
    return dynamics.at(float(np.clip(SLIGHT * within / sizes.max(), TIGHTEST_RTOL, dynamics.rtol)))


@dataclass(frozen=True, eq=False)
class MapSettler(Settler):
    """The settler of one map, which knows the capture regions of its attractors."""

    mapper: BasinMapper

    @classmethod
    def of(cls, map_state: MapState, starts: Starts, within: float) -> tuple[Self, list[tuple[int, str]]]:
        """The settler for a map, and the attractors whose starts get no time, each with the reason."""
        discovery, dynamics, space = (
            map_state.discovery,
            map_state.discovery.dynamics,
            map_state.discovery.dynamics.space,
        )
        units = np.where(starts.widths > 0, starts.widths, space.scale)
        recovery = np.array(discovery.return_times(), float)
        stays = STAY * recovery + [attractor.period or 0 for attractor in discovery.attractors]
        dynamics = tight_enough(dynamics, units, within)
        attractors, left = dict[int, KnownAttractor](), list[tuple[int, str]]()
        for label, attractor in enumerate(discovery.attractors):
            if isinstance(attractor, Continuum):
                left.append((label, "it is part of a continuum of equilibria. With --hold-totals it may be a point"))
            elif dynamics.in_windows and not (isinstance(attractor, LargeEquilibrium) and not attractor.period):
                left.append((label, "distances are not measured from an outcome, or a large model's motion"))
            else:
                attractors[label] = attractor
        curves = {
            n: traced(dynamics, t, units, within) for n, t in attractors.items() if t.period and dynamics.runs_freely
        }
        mapper = replace(discovery.mapper, dynamics=dynamics)
        settler = cls(Gauge(dynamics, units, attractors, curves), within, stays, mapper.patience, mapper)
        for label, attractor in list(attractors.items()):
            if within < (least := settler._least(label, attractor)):
                left.append(
                    (
                        label,
                        f"it is not known that closely. Give a --settle-within of {HINT_MARGIN * least:.2g} or more",
                    )
                )
                del attractors[label]
        return replace(settler, gauge=Gauge(dynamics, units, attractors, curves)), left

    def _least(self, label: int, attractor: KnownAttractor) -> float:
        """The smallest distance that can be told from the attractor itself."""
        if len(attractor.outline) == 1 and not isinstance(attractor, LargeEquilibrium):
            return 0.0
        points = thinned(self.gauge.curves.get(label, attractor.points), 2 * LANES)
        steps = max(LONG_STAY, self.dynamics.stride * LONG_STAY_PERIODS)
        worst = float(self.strays(points, np.full(len(points), label), steps).max())
        return worst * (BLUR if attractor.period or len(points) == 1 else CLOUD_BLUR)

    def _is_timed(self, labels: np.ndarray) -> np.ndarray:
        return np.isin(labels, list(self.gauge.attractors))

    def _captured(self, states: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Whether each state is in its attractor's capture region."""
        dynamics, found = self.dynamics, np.zeros(len(labels), bool)
        for label in np.unique(labels).tolist():
            attractor, own = self.gauge.attractors[label], states[labels == label]
            found[labels == label] = (
                distances(dynamics.model, unturned(dynamics.model, own), attractor.state)
                <= attractor.capture.wide.radius
                if isinstance(attractor, LargeEquilibrium)
                else attractor.holds(dynamics, own)
            )
        return found

    def _safe(self, states: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Whether each state is in the Lyapunov ellipsoid of its equilibrium."""
        dynamics, found = self.dynamics, np.zeros(len(labels), bool)
        for label in np.unique(labels).tolist():
            if isinstance(region := self.mapper.wide.by_label[label][0], Ellipsoid):
                gaps = dynamics.space.difference(states[labels == label], region.centre)
                found[labels == label] = (np.einsum("ij,nj->in", region.metric, gaps) ** 2).sum(axis=0) <= 1
        return found

    def _may_come(self, states: np.ndarray, labels: np.ndarray, steps: int) -> np.ndarray:
        ends = follow(self.dynamics, self.mapper.wide, states, self.mapper.budget).labels
        return (ends == labels) | (ends == UNDECIDED)


def time_tiles(settler: Settler, starts: Starts, tiles: Sequence[LabelledTile]) -> list[np.ndarray]:
    results = []
    for tile in tiles:
        order, index = in_patches(tile.shape)
        states, times = starts.entering(list(index + np.array(tile.origin)[:, None])), np.empty(tile.count, np.float32)
        times[order] = settler.times(states, tile.labels.ravel()[order])
        results.append(times.reshape(tile.shape))
    return results


def reasons_text(left: Sequence[tuple[int, str]], names: Sequence[int]) -> list[str]:
    """The hints on attractors whose starts get no time."""
    labels = {reason: [str(names[label]) for label, own in left if own == reason] for _, reason in left}
    return [f"No settling times for attractor {listed(own)}: {reason}." for reason, own in labels.items()]

"""Labelling starts on the host, between ever longer windows of time. It serves large states and outcomes.

The windows are the same for all starts, so a label depends on its own start alone.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxnsfd.integrate.constants import (
    BURSTS,
    MOST_ATTEMPTS_IN_A_PERIOD,
    SAME_TIME,
    SLIGHT,
    STEADY,
    STILL_IN_A_WINDOW,
    TIGHTEST_RTOL,
    WINDOW_GROWTH,
)
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import RUNNING, UNDECIDED
from jaxnsfd.integrate.loops.endings import has_overflowed, if_lost, if_stalled
from jaxnsfd.integrate.loops.journey import Journey
from jaxnsfd.integrate.loops.window import NEVER, Window, run_window
from jaxnsfd.integrate.regions.features import features_of
from jaxnsfd.integrate.regions.host import Deadline, HostRegions, LastingCondition, TimeAverages, of_starts
from jaxnsfd.models.model import frame_of
from jaxnsfd.models.space import why_negative
from jaxnsfd.models.structure.rotation import distances, unturned
from jaxnsfd.tolerances import ROUNDING


class _Lanes(NamedTuple):
    """What is remembered of the starts that still run."""

    view: np.ndarray  # the state, less any common rotation of its angles
    still: np.ndarray  # windows in a row without a change
    since: np.ndarray  # for each outcome, the time from which its condition has held
    candidate: np.ndarray  # the label whose time averages it has last fitted, or RUNNING
    streak: np.ndarray  # windows that have fitted those, less those since that have not
    features: Any = None
    dts: Any = None
    escape: Any = None
    done: float = 0.0  # the time so far, in units of dt
    length: float = 0.0  # of the last window, in units of dt


def most_attempts(dynamics: Dynamics, length: float, budget: Any) -> Any:
    """The attempts that a window may take. Where steps count time, a budget of them does not limit the attempts."""
    return budget if dynamics.runs_freely else MOST_ATTEMPTS_IN_A_PERIOD * math.ceil(length / dynamics.stride)


@dataclass(frozen=True, eq=False)
class WindowWatch:
    dynamics: Dynamics
    regions: HostRegions
    budget: int
    rests: bool
    until: float

    def _length(self, done: float, last: float) -> float:
        """The length of the next window, in units of dt.

        Two lengths in a row have no common factor, or a short cycle of the map would seem to be a fixed point.
        """
        dynamics, spans = self.dynamics, self.regions.spans / self.dynamics.dt
        length = max(2 * BURSTS[0], WINDOW_GROWTH * done, spans[spans <= 2 * done].max(initial=0))
        left = self.until / dynamics.dt - done
        if dynamics.runs_freely:
            return min(length, left)
        periods = math.ceil(length / dynamics.stride)
        while last and math.gcd(periods, round(last / dynamics.stride)) > 1:
            periods += 1
        return dynamics.stride * min(periods, math.ceil(min(left, self.budget - done) / dynamics.stride))

    def _view(self, states: np.ndarray) -> np.ndarray:
        return unturned(self.dynamics.model, states[:, : len(self.dynamics.space.scale)])

    def _is_still(self, before: _Lanes, view: np.ndarray) -> np.ndarray:
        """Whether each start has stood still in a window. A population that grows from next to nothing has not."""
        still = distances(self.dynamics.model, view, before.view) <= STILL_IN_A_WINDOW * np.abs(
            view / self.dynamics.space.scale
        ).max(axis=1, initial=1)
        if still.any() and not why_negative(self.dynamics.model):
            still &= ~((view > (1 + SLIGHT) * before.view) & (before.view > 0)).any(axis=1)
        return still

    def _look(self, lanes: _Lanes, window: Window, begin: float, span: float) -> tuple[np.ndarray, _Lanes]:
        regions, view, end = self.regions, self._view(window.states), begin + span
        labels, still = regions.balls_at(view), self._is_still(lanes, view)
        since = np.where(window.broken == NEVER, lanes.since, begin + window.broken)
        lanes = lanes._replace(view=view, dts=window.dts, escape=window.escape, since=since)
        if window.means is not None:
            found, sizes = features_of(self.dynamics, window.means)
            candidate, dwell = regions.averages_at(found, span)
            streak = np.where(candidate == RUNNING, lanes.streak - 1, (candidate == lanes.candidate) * lanes.streak + 1)
            labels = np.where((labels == RUNNING) & (streak >= dwell), candidate, labels)
            if lanes.features is not None and span >= regions.spans.max() and not regions.all(Deadline):
                still |= (candidate == RUNNING) & (np.abs(found - lanes.features).max(axis=1) <= STEADY * sizes)
            lanes = lanes._replace(
                candidate=np.where(streak > 0, np.where(candidate == RUNNING, lanes.candidate, candidate), RUNNING),
                streak=streak.clip(0),
                features=found,
            )
        lanes = lanes._replace(still=(lanes.still + 1) * still)
        stopped, holding = lanes.still >= 2, window.broken < window.times[:, None]
        for label, condition in regions.all(LastingCondition):
            lasted = (end - since[:, condition.outcome] >= of_starts(condition.duration, window.states)) | (
                stopped & holding[:, condition.outcome]
            )
            labels[(labels == RUNNING) & lasted] = label
        for label, deadline in regions.all(Deadline):
            waiting = holding.any(axis=1) | (lanes.candidate != RUNNING)
            is_due = end >= of_starts(deadline.time, window.states) * (1 - SAME_TIME)
            labels[(labels == RUNNING) & (stopped | (is_due & ~waiting))] = label
        labels[(labels == RUNNING) & stopped & self.rests] = UNDECIDED
        return labels, lanes

    def _failures(self, labels: np.ndarray, window: Window, span: float, spent: np.ndarray) -> tuple[Any, Any]:
        """Labels the starts that did not get through the window. Gives too for which of them no step would do."""
        dynamics, short = self.dynamics, window.times < span * (1 - ROUNDING)
        stalled, labels = (
            short & ~(spent & dynamics.runs_freely) & (window.peak <= 1),
            np.where(short, UNDECIDED, labels),
        )
        if stalled.any():
            reach = np.abs(window.states[:, : len(dynamics.space.scale)] / np.ravel(dynamics.numbers.far)).max(axis=1)
            labels = if_stalled(np, labels, stalled, window.dts, window.undefined, reach)
        undefined = ~np.isfinite(window.states).all(axis=1)
        return if_lost(np, labels, undefined, has_overflowed(undefined, window.peak) | (window.peak > 1)), stalled

    def init(self, starts: np.ndarray) -> _Lanes:
        zero, since = np.zeros(len(starts), int), np.zeros((len(starts), len(frame_of(self.dynamics.model).outcomes)))
        return _Lanes(self._view(starts), zero, since, zero + RUNNING, zero)

    @cached_property
    def _jolts(self) -> np.ndarray:
        """The factors by which a model with outcomes has its variables moved apart before each window.

        Nodes that rounding has made equal would otherwise stay so, though their synchrony is unstable.
        """
        shares = np.random.default_rng(0).uniform(-1, 1, len(self.dynamics.space.scale))
        shares = np.append(shares, 0) if self.dynamics.members else shares
        return 1 + TIGHTEST_RTOL * shares * bool(frame_of(self.dynamics.model).outcomes)

    def leg(self, before: Journey, lanes: _Lanes) -> tuple[Journey, _Lanes]:
        """Takes the starts through one more window."""
        dynamics, length = self.dynamics, self._length(lanes.done, lanes.length)
        begin, span, done = lanes.done * dynamics.dt, length * dynamics.dt, lanes.done + length
        most = most_attempts(dynamics, length, self.budget - before.attempts)
        averages = bool(self.regions.all(TimeAverages)) and span >= self.regions.spans[0] * (1 - SAME_TIME)
        window = run_window(dynamics, before.ends * self._jolts, length, most, lanes.dts, averages, lanes.escape)
        labels, lanes = self._look(lanes, window, begin, span)
        attempts = before.attempts + window.attempts
        steps = attempts if dynamics.runs_freely else np.full(len(labels), round(done))
        spent = steps >= self.budget
        labels[(labels == RUNNING) & (spent | (done * dynamics.dt >= self.until * (1 - ROUNDING)))] = UNDECIDED
        labels, gave_up = self._failures(labels, window, span, spent)
        negative, times = before.negative | window.negative, begin + window.times
        journey = Journey(labels, negative, window.states, steps, attempts, times, gave_up)
        return journey, lanes._replace(done=done, length=length)


def sampled_orbits(dynamics: Dynamics, starts: np.ndarray, samples: int, spacing: float) -> np.ndarray:
    """Each start and then its state after every `spacing`·dt, less any common rotation.

    The shape is (starts, samples, variables).
    """
    orbits, states, dts = np.empty((len(starts), samples, starts.shape[1])), starts, None
    for sample in range(samples):
        if sample:
            states, _, dts, *_ = run_window(
                dynamics, states, spacing, MOST_ATTEMPTS_IN_A_PERIOD * math.ceil(spacing), dts
            )
        orbits[:, sample] = unturned(dynamics.model, dynamics.space.wrapped(states))
    return orbits

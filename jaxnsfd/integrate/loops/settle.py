"""Running starts until each has a label.

A start carries all of its history with it, so its label never depends on its neighbours.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxnsfd.compiling.kernels import current_device
from jaxnsfd.integrate.constants import MOST_VALUES, WINDOW_COPIES
from jaxnsfd.integrate.devices import refills, running_on, within_memory
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import NON_FINITE, RUNNING, rows_in
from jaxnsfd.integrate.loops.journey import Journey, Outcome
from jaxnsfd.integrate.loops.kernel import Lanes
from jaxnsfd.integrate.loops.packing import packed_calls, rows_of
from jaxnsfd.integrate.loops.refilling import refilled
from jaxnsfd.integrate.loops.run import Run
from jaxnsfd.integrate.loops.streaming import streamed
from jaxnsfd.integrate.loops.watching import WindowWatch
from jaxnsfd.integrate.loops.window import lanes_for, watches
from jaxnsfd.integrate.pool import check_wanted, spread
from jaxnsfd.integrate.regions.host import HostRegions
from jaxnsfd.integrate.regions.lookup import Regions


def _calls(run: Run, lanes: Lanes, detail: bool, rows: Any) -> Iterator[tuple[Any, Lanes]]:
    """Runs lanes that stand for some `rows` to their ends. After each call it gives its rows and their lanes."""
    if call := streamed(run, run.limits(1), lanes):
        yield rows, call.run(check=check_wanted)
        return
    room = run.layout.room
    parts = (slice(begin, begin + room) for begin in range(0, len(lanes.label), room))
    with running_on():
        for part, done in (
            ((part, refilled(run, rows_of(lanes, part), detail)) for part in parts)
            if refills(current_device().platform)
            else packed_calls(run, lanes)
        ):
            yield part if isinstance(rows, slice) else rows[part], done


def _tell_overflow(run: Run, starts: np.ndarray, labels: np.ndarray) -> None:
    """Steps that are not watched turn a divergence into NaN, so those starts run again."""
    if not run.watches and len(rows := np.flatnonzero(labels == NON_FINITE)):
        run = replace(run, rests=True, watch=True)
        for where, done in _calls(run, run.lanes(starts[rows]), False, rows):
            labels[where] = done.label


def _in_kernel(run: Run, starts: np.ndarray, until: Any, first: Any) -> Journey:
    """Runs starts under the regions that the kernel looks up."""
    dynamics, journey, lanes = run.dynamics, Journey.at(starts), run.lanes(starts, until, first)

    def follow_rows(rows: Any) -> None:
        for where, done in _calls(run, rows_of(lanes, rows), True, rows):
            journey.labels[where], journey.ends[where, : run.size] = done.label, np.transpose(done.state.items)
            journey.negative[where] = False if done.negative is None else done.negative
            journey.steps[where] = steps = done.age.astype(np.int64) * dynamics.burst
            if (clock := done.clock) is None:
                journey.attempts[where], journey.times[where] = steps, steps * dynamics.dt
            else:
                journey.attempts[where], journey.times[where] = (
                    clock.attempts,
                    clock.time / dynamics.units_of(starts[where]),
                )
                journey.gave_up[where] = clock.time + clock.dt == clock.time

    spread(follow_rows, len(starts), run.layout.lanes)
    _tell_overflow(run, starts, journey.labels)
    return journey


@np.errstate(all="ignore")
def _watched(watch: WindowWatch, whole: Journey, rows: np.ndarray) -> None:
    """Runs some rows of a journey leg by leg, until each has a label."""
    journey = whole.part(rows)
    memory = watch.init(journey.ends)
    while len(rows):
        journey, memory = watch.leg(journey, memory)
        if not (running := journey.labels == RUNNING).all():
            whole.put(rows[~running], journey.part(~running))
            rows, journey, memory = rows[running], journey.part(running), rows_in(memory, running)


def _in_windows(watch: WindowWatch, journey: Journey) -> None:
    """Shares the starts out among the cores, in parts of bounded size."""
    (count, size), lanes = journey.ends.shape, lanes_for(watch.dynamics)
    most = max(MOST_VALUES // WINDOW_COPIES, lanes * size)

    def watch_rows(rows: Any) -> None:
        rows = np.arange(count)[rows]
        for part in np.array_split(rows, len(rows) * size // most + 1):
            _watched(watch, journey, part)

    spread(watch_rows, count, lanes)


@within_memory
def settle(dynamics: Dynamics, regions: Regions, starts: np.ndarray, budget: int) -> Outcome:
    """Runs each row of `starts` for at most `budget` steps. Column-major rows spare a copy."""
    if dynamics.in_windows:
        journey = follow(dynamics, regions, starts, budget)
        return Outcome(journey.labels, journey.negative)
    run, labels, negative = Run(dynamics, regions, budget), np.empty(len(starts), np.int16), np.zeros(len(starts), bool)

    def settle_rows(rows: Any) -> None:
        for where, done in _calls(run, run.lanes(starts.T[:, rows].T), False, rows):
            labels[where] = done.label
            if done.negative is not None:
                negative[where] = done.negative

    spread(settle_rows, len(starts), run.layout.lanes)
    _tell_overflow(run, starts, labels)
    return Outcome(labels, negative)


@within_memory
def follow(
    dynamics: Dynamics,
    regions: Regions,
    starts: np.ndarray,
    budget: int,
    rests: bool = True,
    until: Any = np.inf,
    first: Any = None,
    after_events: bool = False,
) -> Journey:
    """`settle`, with how each start ended. Adaptive steps also stop at the times `until`, and begin with `first`."""
    if not dynamics.in_windows or first is not None:
        return _in_kernel(Run(dynamics, regions, budget, rests, after_events=after_events), starts, until, first)
    journey = Journey.at(starts)
    _in_windows(WindowWatch(dynamics, HostRegions(dynamics.model, regions.by_label), budget, rests, until), journey)
    if not watches(dynamics) and (lost := journey.labels == NON_FINITE).any():  # which may have been overflows
        journey.put(lost, follow(replace(dynamics, bounded=False), regions, starts[lost], budget, rests, until))
    return journey

"""A few orbits, recorded or linearised, from which attractors are recognised."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnsfd.compiling.kernels import current_device
from jaxnsfd.compiling.rowwise import probe, with_jacobian
from jaxnsfd.integrate.constants import ANY_ERROR_RTOL, FINE_RTOL, LANES, MOST_VALUES, NUDGE, ROWS, SHORT_RUN, UNLIMITED
from jaxnsfd.integrate.devices import Layout, large_blocks, small_blocks
from jaxnsfd.integrate.dynamics import Dynamics, Numbers, Program
from jaxnsfd.integrate.labels import at_members, rows_in
from jaxnsfd.integrate.loops.packing import chained
from jaxnsfd.integrate.loops.run import Run
from jaxnsfd.integrate.loops.settle import follow
from jaxnsfd.integrate.loops.watching import sampled_orbits
from jaxnsfd.integrate.recording.single import single_batch
from jaxnsfd.integrate.recording.trajectory import Batch, EachStep, EverySteps, runs_from, trajectory
from jaxnsfd.integrate.regions.lookup import no_regions
from jaxnsfd.integrate.steps.attempt import Progress
from jaxnsfd.integrate.steps.crossing import INSIDE
from jaxnsfd.models.model import system_of
from jaxnsfd.models.vector import Vector

# Orbits of adaptive steps are recorded so many at a time, each in so many segments, which together fill a block.
FREE_LANES = SEGMENTS = math.isqrt(small_blocks(1, True).lanes)


def _advance(program: Program, numbers: Numbers, state: Vector, first: Any, steps: Any) -> Vector:
    state = jax.lax.fori_loop(first, first + steps, lambda index, x: program.step(numbers, x, index), state)
    return program.wrapped(numbers, state)


@probe(shared=2)
def linearise_kernel(program: Program) -> Callable[..., Any]:
    def linearise(numbers: Numbers, steps: jax.Array, start: jax.Array) -> tuple[jax.Array, jax.Array]:
        own, state = numbers.at_member(start[-1].astype(int)), start[: len(program.equations.system.variables)]
        return with_jacobian(lambda x: _advance(program, own, Vector(x), 0, steps).stacked(), state)

    return linearise


def recorded_orbits(dynamics: Dynamics, starts: np.ndarray, samples: int, spacing: int) -> Progress:
    """Each start, and then its state after every `spacing` steps, in arrays of the shape (samples, starts, …).

    Adaptive steps take long to compile. So where the settling loop has a kernel that takes the same steps, the rows
    come from that kernel.
    """
    system = system_of(dynamics.model)
    if system.width or not dynamics.runs_freely:
        layout = large_blocks(current_device().platform, starts.shape[1]) if system.width else Layout(LANES, 1)
        layout = small_blocks(starts.shape[1], True)._replace(blocks=1) if dynamics.members else layout
        batch = Batch(layout, max(1, min(ROWS, MOST_VALUES // (layout.room * starts.shape[1]))))
        return trajectory(dynamics, runs_from(dynamics, starts), EverySteps(spacing), samples - 1, batch)
    run = Run(dynamics, no_regions(starts.shape[1]), UNLIMITED, False)
    return chained(run, run.lanes(starts), samples, spacing, spare=spacing - 1)


def _every_attempt(dynamics: Dynamics, starts: np.ndarray, steps: int) -> Progress:
    """Every attempt of a few orbits, after half as many attempts of approach.

    Recording costs far more than stepping, and no more for a full block. So each orbit's segments run side by side.
    """
    length, approach = -(-steps // SEGMENTS), SEGMENTS // 2
    if system_of(dynamics.model).width:
        return rows_in(recorded_orbits(dynamics, starts, steps // 2 + steps, 1), slice(steps // 2, None))
    run = Run(dynamics, no_regions(starts.shape[1]), UNLIMITED, False)
    begins = rows_in(chained(run, run.lanes(starts), approach + SEGMENTS, length), slice(approach, None))
    begins = jax.tree.map(np.ravel, begins)
    lanes = run.lanes(np.transpose(begins.state.items), first=begins.dt)
    rows = chained(run, lanes._replace(clock=lanes.clock._replace(memory=begins.memory)), length + 1, 1)
    rows = jax.tree.map(lambda array: array.reshape(length + 1, SEGMENTS, len(starts)), rows)
    rows.time[:, 1:] += np.cumsum(rows.time[-1, :-1], axis=0)
    return jax.tree.map(lambda array: array[:-1].swapaxes(0, 1).reshape(-1, len(starts)), rows)


def last_rows(times: np.ndarray) -> np.ndarray:
    """The last row at each time. It follows any rejected attempts, and the events that are due then."""
    return np.flatnonzero(np.diff(times, append=np.inf) > 0)


def orbits_in(dynamics: Dynamics, rows: Progress) -> Iterator["Orbit"]:
    """The orbit of each run in recorded rows, without the rows of rejected attempts."""
    states = system_of(dynamics.model).joined(rows.state)
    for run, times in enumerate(rows.time.T):
        taken, arrivals = last_rows(times), None
        if dynamics.runs_freely and rows.memory is not None and len(taken) > 1:
            arrivals = np.diff(rows.memory.arrivals[taken, run], prepend=np.inf) > 0
        yield Orbit(times[taken], states[taken, run], arrivals)


def flowed(dynamics: Dynamics, states: np.ndarray, spans: np.ndarray, after_events: bool = False) -> np.ndarray:
    """Each state a short time later, under adaptive steps. The rows of an `Orbit` lie after their events."""
    size, rows = len(dynamics.space.scale), spans > 0
    later, spans = states[:, :size].copy(), (spans / dynamics.units_of(states))[rows]
    ends = follow(dynamics, no_regions(size), states[rows], SHORT_RUN, False, spans, 2 * spans, after_events).ends
    later[rows] += dynamics.space.difference(ends[:, :size], later[rows])
    return later


@np.errstate(invalid="ignore")
def record(dynamics: Dynamics, starts: np.ndarray, samples: int, spacing: int) -> np.ndarray:
    """Orbits of shape (starts, samples, variables): each start, then its state after every `spacing` steps."""
    if dynamics.in_windows:
        return sampled_orbits(dynamics, starts, samples, spacing)
    states = system_of(dynamics.model).joined(recorded_orbits(dynamics, starts, samples, spacing).state)
    return dynamics.space.wrapped(np.ascontiguousarray(states.swapaxes(0, 1)))


def _differenced(dynamics: Dynamics, starts: np.ndarray, times: np.ndarray, **control: Any) -> np.ndarray:
    """Jacobians of adaptive runs over these times, by differences. Deriving the scheme would compile it once more.

    They are of second order and one-sided, so that no state is negative.
    """
    assert dynamics.control is not None
    space, size, width = dynamics.space, len(dynamics.space.scale), starts.shape[1]
    nudges = NUDGE * space.scale_near(starts[:, :size])
    moves = nudges[:, None] * np.eye(size, width)
    rows = starts[:, None] + np.concatenate([np.zeros((1, width)), moves, 2 * moves])
    until = np.repeat(times, 2 * size + 1)
    varied = replace(dynamics, control=dynamics.control._replace(**control))
    ends = follow(varied, no_regions(size), rows.reshape(-1, width), UNLIMITED, False, until, until).ends
    ends = ends.reshape(rows.shape)[..., :size]
    gaps = space.difference(ends[:, 1:], ends[:, :1])
    return np.swapaxes(2 * gaps[:, :size] - gaps[:, size:] / 2, 1, 2) / nudges


def linearise(dynamics: Dynamics, starts: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The states after `steps` steps of dt, and their Jacobians with respect to the starts."""
    if (control := dynamics.control) is not None:
        times = np.full(len(starts), steps * dynamics.dt)
        ends = follow(dynamics, no_regions(starts.shape[1]), starts, steps, False).ends[:, : len(dynamics.space.scale)]
        return ends, _differenced(dynamics, starts, times, rtol=np.minimum(control.rtol, FINE_RTOL))
    return linearise_kernel(dynamics.program)(dynamics.numbers, np.int64(steps), starts, batch=LANES)


class Orbit(NamedTuple):
    """Every step of one orbit, with the angles of a flow left unwrapped."""

    times: np.ndarray
    states: np.ndarray
    # With switches: which rows lie on one, or just after an event. `with_middles` adds odd rows, clear of both.
    arrivals: np.ndarray | None = None

    def last(self, count: int) -> "Orbit":
        first = max(0, len(self.times) - count) // 2 * 2
        return Orbit(*(None if part is None else part[first:] for part in self))  # type: ignore[arg-type]


def with_middles(dynamics: Dynamics, orbit: Orbit, member: int | None = None) -> Orbit:
    """An orbit with switches as the kinds of attractor need it. Any other is left as it is."""
    times, states, arrivals = orbit
    if arrivals is None:
        return orbit
    spans, starts = INSIDE * np.diff(times), states[:-1] if member is None else at_members(states[:-1], member)
    pairs = (times[:-1], times[:-1] + spans), (states[:-1], flowed(dynamics, starts, spans, after_events=True))
    landings = arrivals[:-1], np.zeros(len(spans), bool)
    return Orbit(*(np.stack(pair, axis=1).reshape(-1, *pair[0].shape[1:]) for pair in (*pairs, landings)))


def short_orbits(dynamics: Dynamics, starts: np.ndarray, steps: int) -> Iterator[Orbit]:
    """The orbits of many starts with their members."""
    lanes = small_blocks(starts.shape[1], True).lanes
    for begin in range(0, len(starts), lanes):
        yield from orbits_in(dynamics, recorded_orbits(dynamics, starts[begin : begin + lanes], steps, 1))


def dense_orbits(dynamics: Dynamics, starts: np.ndarray, steps: int) -> Iterator[Orbit]:
    """Every step of the orbits of up to `FREE_LANES` starts."""
    if dynamics.runs_freely:
        yield from orbits_in(dynamics, _every_attempt(dynamics, starts, steps))
    elif dynamics.control is not None:
        for states in record(dynamics, starts, steps + 1, 1):
            yield Orbit(np.arange(steps + 1) * dynamics.dt, states)
    else:  # one orbit alone takes fixed steps many times as fast as a block does
        for start in starts:
            runs, batch = runs_from(dynamics, start[None]), single_batch(dynamics)
            yield from orbits_in(dynamics, trajectory(dynamics, runs, EachStep(), steps, batch))


def jacobians_along(dynamics: Dynamics, orbit: Orbit, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobians of consecutive segments of an orbit, at most so many, and the time that each takes."""
    if orbit.arrivals is not None:  # from the middle of one long step to that of another, with all jumps between them
        steps = np.diff(orbit.times[::2])
        groups = np.array_split(np.arange(len(steps)), int(np.clip(len(steps) // dynamics.burst, 2, most)))
        rows = np.array([2 * group[steps[group].argmax()] + 1 for group in groups])
        spans = np.diff(orbit.times[rows])
        return _differenced(dynamics, orbit.states[rows[:-1]], spans, rtol=np.float64(FINE_RTOL)), spans
    length = dynamics.stride * -(-len(orbit.times) // (dynamics.stride * most))
    starts, spans = orbit.states[:-length:length], np.diff(orbit.times[::length])
    if not dynamics.runs_freely:
        return linearise(dynamics, starts, length)[1], spans
    # Each step is taken again as it was, whatever its error, so that the differences are smooth.
    steps, products = np.diff(orbit.times), np.eye(starts.shape[1])
    for offset in range(length):
        rows = np.arange(len(starts)) * length + offset
        products = _differenced(dynamics, orbit.states[rows], steps[rows], rtol=np.float64(ANY_ERROR_RTOL)) @ products
    return products, spans

"""The bursts of the settling kernel in which each start has a step size of its own."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxnsfd.integrate.control import least_step
from jaxnsfd.integrate.dynamics import Numbers, Program
from jaxnsfd.integrate.labels import DIVERGED, RUNNING, UNDECIDED, select
from jaxnsfd.integrate.loops.endings import Escape, if_stalled, reach_of
from jaxnsfd.integrate.loops.kernel import Burst, Lanes, Limits, Tables, below_floor, beyond_bound, has_moved, look
from jaxnsfd.integrate.propagator import BlockLoop, Propagator
from jaxnsfd.integrate.steps.attempt import Progress, fresh_memory
from jaxnsfd.tolerances import ROUNDING


class Clock(NamedTuple):
    time: Any
    dt: Any  # to try next; 0 once the solver has given up
    until: Any  # the time at which the lane stops, undecided
    attempts: Any
    escape: Escape
    memory: Any


def fresh_clock(program: Program, first: Any, until: Any, after_events: bool) -> Clock:
    zero, dt, until = np.float64(0), np.asarray(first, float), np.asarray(until, float)
    return Clock(zero, dt, until, np.int32(0), Escape(), fresh_memory(program, zero, after_events))


class _Attempts(NamedTuple):
    """What the attempts of one burst have come to."""

    now: Progress
    running: Any
    total: Any  # the lane's attempts so far
    negative: Any
    still: Any  # whether a step has found the state at an equilibrium
    undefined: Any  # whether the latest attempt that failed gave NaN
    stride: Any  # the longest move in a step, as a share of the scale
    fired: Any  # whether an event has fired in place of a step, and no step has followed yet


def _attempts(
    propagator: Propagator, numbers: Numbers, limits: Limits, lanes: Lanes, now: Progress, end: Any
) -> _Attempts:
    """The time need not resolve a step here, so a blow-up is followed all the way to the bound.

    An event such as x > 0 fires as the state leaves x = 0, and would fire again if a new run began at that state. So a
    lane that has just fired one makes `limits.spare` more attempts at most, until it has left the switch.
    """
    has_events = bool(propagator.program.equations.system.events)

    def once(numbers: Numbers, index: Any, given: Any, before: _Attempts) -> _Attempts:
        end, last = given
        now, verdict = propagator.step(numbers, before.now, index, end)
        running, fired = (now.time < end) & (now.dt > least_step(numbers)) & ~beyond_bound(numbers, now.state), None
        if has_events:
            fired = ~verdict.taken & (before.fired | (now.memory.arrivals > before.now.memory.arrivals))
            running &= (before.total + 1 < last) | fired
        return _Attempts(
            now,
            running,
            before.total + 1,
            before.negative | below_floor(numbers, now.state),
            before.still | verdict.still,
            jnp.where(verdict.taken, before.undefined, verdict.undefined),
            jnp.maximum(before.stride, verdict.stride),
            fired,
        )

    no, zero = jnp.zeros_like(lanes.negative), jnp.zeros_like(now.time)
    first = _Attempts(now, lanes.label == RUNNING, lanes.clock.attempts, lanes.negative, no, no, zero, None)
    loop, given = BlockLoop(numbers.in_lanes, once, lambda _, lane: lane.running), (end, first.total + limits.repeats)
    if not has_events:
        return propagator.repeat(loop, given, first, 0, limits.repeats)
    return propagator.repeat(loop, given, first._replace(fired=no), 0, limits.repeats + limits.spare)


def _ended(program: Program, numbers: Numbers, lanes: Lanes, run: _Attempts, stalled: Any, label: Any) -> Lanes:
    """The lanes after their attempts, with the labels of those that are out of time, run away or have stalled."""
    before, now, reach = lanes.clock, run.now, reach_of(program, run.now.state, numbers.far)
    escape, escaping = before.escape.after(run.total - before.attempts, now.time - before.time, reach)
    label = jnp.where((label == RUNNING) & (now.time >= before.until * (1 - ROUNDING)), UNDECIDED, label)
    label = jnp.where((label == RUNNING) & escaping, DIVERGED, label)
    label = if_stalled(jnp, label, stalled, now.dt, run.undefined, reach).astype(jnp.int32)
    clock = Clock(now.time, jnp.where(stalled, 0, now.dt), before.until, run.total, escape, now.memory)
    return Lanes(now.state, label, lanes.age + 1, run.negative, None, clock)


def free_burst(propagator: Propagator) -> Burst:
    """Without a forcing, a burst is a fixed number of attempts, however far they get."""
    program = propagator.program

    def burst(numbers: Numbers, tables: Tables, limits: Limits, lanes: Lanes) -> Lanes:
        clock = lanes.clock
        now = Progress(lanes.state, clock.time, clock.dt, clock.memory)
        run = _attempts(propagator, numbers, limits, lanes, now, clock.until)
        # The angles of an orbit that is being recorded are left unwrapped.
        state = select(limits.chained > 0, run.now.state, program.wrapped(numbers, run.now.state))
        run = run._replace(now=run.now._replace(state=state))
        stalled = (run.now.dt <= least_step(numbers)) | (run.still & run.undefined)
        label, trail = look(program, numbers, tables, lanes, state, ~run.still, limits.rests, run.stride)
        return _ended(program, numbers, lanes, run, stalled, label)._replace(trail=trail)

    return burst


def stroboscopic_burst(propagator: Propagator) -> Burst:
    """With a forcing, a burst is one period. Each begins anew, so that its end depends on the state alone."""
    program = propagator.program

    def burst(numbers: Numbers, tables: Tables, limits: Limits, lanes: Lanes) -> Lanes:
        now = propagator.init(numbers.timed, lanes.state, jnp.zeros_like(lanes.clock.time))
        run = _attempts(propagator, numbers, limits, lanes, now, period := numbers.stride * numbers.timed.dt)
        stalled, state = run.now.time < period, program.wrapped(numbers, run.now.state)
        run = run._replace(now=run.now._replace(state=state, time=lanes.clock.time + run.now.time))
        moving = has_moved(program, numbers, lanes.state, state)
        label, trail = look(program, numbers, tables, lanes, state, moving, limits.rests)
        return _ended(program, numbers, lanes, run, stalled, label)._replace(trail=trail)

    return burst

"""Propagators: how a state moves on in time, whatever the scheme, the forcing, the switches and the events.

`init` and `step` are written for one state. `take` and `reach` drive a block of states, each in a lane of its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsfd.integrate.constants import MOST_ATTEMPTS_IN_A_PERIOD, SAME_TIME, SMALLEST_RTOL
from jaxnsfd.integrate.control import least_step
from jaxnsfd.integrate.dynamics import Dynamics, Numbers, Program
from jaxnsfd.integrate.labels import select
from jaxnsfd.integrate.noise.shaking import Shaker
from jaxnsfd.integrate.steps.attempt import Progress, Verdict, attempt, setting_out
from jaxnsfd.models.switching.firing import fired_after_step
from jaxnsfd.models.vector import Vector
from jaxnsfd.schemes import ITERATE, built


@dataclass(frozen=True)
class BlockLoop:
    """A loop over a block of lanes. Each lane has constants, `given`, and values that change, its `carry`."""

    in_lanes: Callable[..., Any]  # maps a function of the numbers and one lane's arguments over the block
    body: Callable[[Numbers, Any, Any, Any], Any]  # from the numbers, the step's index, `given` and `carry`
    running: Callable[[Any, Any], Any] = lambda given, carry: True


@dataclass(frozen=True)
class Propagator(ABC):
    program: Program

    @abstractmethod
    def init(self, numbers: Numbers, state: Vector, time: Any) -> Progress:
        """A state at its starting time, with the first step size and no memory of switches."""

    @abstractmethod
    def step(self, numbers: Numbers, now: Progress, index: Any, until: Any) -> tuple[Progress, Verdict]:
        """One step, or one attempt at a step. A fixed step has its time from `index`; others stop at `until`."""

    @abstractmethod
    def running(self, numbers: Numbers, now: Progress, until: Any) -> Any:
        """Whether a state has yet to reach the time `until`, and can still take a step towards it."""

    @abstractmethod
    def repeat(self, loop: BlockLoop, given: Any, carry: Any, first: Any, count: Any) -> Any:
        """The carry after at most `count` rounds of a loop, whose indices begin at `first`."""

    @abstractmethod
    def take(self, numbers: Numbers, now: Progress, first: Any, count: Any, until: Any) -> Progress:
        """Lanes after `count` more steps, the first of which has the index `first`."""

    @abstractmethod
    def reach(self, numbers: Numbers, now: Progress, begin: Any, end: Any, most: Any) -> Progress:
        """Lanes taken from the time `begin` to exactly `end`. One that needs over `most` attempts becomes NaN."""


def whole_steps(begin: Any, end: Any, dt: Any, xp: Any = np) -> tuple[Any, Any]:
    """The number of full steps between two times, and the time that is left after them."""
    slack = SAME_TIME * dt + SMALLEST_RTOL * xp.abs(end)
    full = xp.floor((end - begin + slack) / dt)
    left = end - begin - full * dt
    return full.astype(np.int64), xp.where((left > slack) | (full == 0), left, 0)


class FixedSteps(Propagator):
    """Steps of one size, or the iterations of a map. Events fire at the end of the step in which they fall."""

    def init(self, numbers: Numbers, state: Vector, time: Any) -> Progress:
        return Progress(state, time, 0 * time + numbers.dt)

    def advance(
        self, numbers: Numbers, state: Vector, memory: Any, size: Any, time: Any, dt: Any
    ) -> tuple[Vector, Any]:
        """The state and the memory after a step of any length."""
        return self.program.advance(numbers, state, size, time, dt), memory

    def _whole_step(self, numbers: Numbers, index: Any, _: Any, carry: tuple[Vector, Any]) -> tuple[Vector, Any]:
        return self.advance(numbers, *carry, numbers.size, self.program.time_at(numbers, index), numbers.dt)

    def step(self, numbers: Numbers, now: Progress, index: Any, until: Any) -> tuple[Progress, Verdict]:
        state, memory = self._whole_step(numbers, index, None, (now.state, now.memory))
        return Progress(state, (index + 1) * numbers.dt, now.dt, memory), Verdict(True, False, False, 0.0)

    def running(self, numbers: Numbers, now: Progress, until: Any) -> Any:
        return now.time < until - numbers.dt / 2

    def repeat(self, loop: BlockLoop, given: Any, carry: Any, first: Any, count: Any) -> Any:
        """All lanes take every round, so that none needs a mask."""

        def body(index: Any, carry: Any) -> Any:
            return loop.in_lanes(loop.body, first + index, given, carry)

        return jax.lax.fori_loop(0, count, body, carry)

    def take(self, numbers: Numbers, now: Progress, first: Any, count: Any, until: Any) -> Progress:
        loop = BlockLoop(numbers.in_lanes, self._whole_step)
        state, memory = self.repeat(loop, None, (now.state, now.memory), first, count)
        return Progress(state, (first + count) * now.dt, now.dt, memory)

    def reach(self, numbers: Numbers, now: Progress, begin: Any, end: Any, most: Any) -> Progress:
        """The last step is shortened. That keeps all that the scheme keeps, as interpolation would not."""

        def body(numbers: Numbers, index: Any, given: Any, carry: tuple[Vector, Any]) -> tuple[Vector, Any]:
            begin, count, full, last_dt, last_size = given
            size, dt = select(index < full, (numbers.size, numbers.dt), (last_size, last_dt))
            after = self.advance(numbers, *carry, size, begin + index * numbers.dt, dt)
            return select(index < count, after, carry)

        full, left = whole_steps(begin, end, (numbers.own or numbers.timed).dt, jnp)
        count = full + (left > 0)
        given = begin, count, full, left, self.program.scheme.size(left, numbers.values[-1])
        state, memory = self.repeat(BlockLoop(numbers.in_lanes, body), given, (now.state, now.memory), 0, count.max())
        return Progress(state, jnp.broadcast_to(end, now.time.shape), now.dt, memory)


class NoisySteps(FixedSteps):
    """Strang's splitting: the noise for half a step, the scheme for a whole one, and the noise for the other half.

    A map takes its step, and then its noise. The memory of a path is its stream of random numbers.
    """

    @property
    def shaker(self) -> Shaker:
        assert self.program.shaker is not None
        return self.program.shaker

    @property
    def is_map(self) -> bool:
        return self.program.scheme == ITERATE

    def advance(
        self, numbers: Numbers, state: Vector, memory: Any, size: Any, time: Any, dt: Any
    ) -> tuple[Vector, Any]:
        program, shaker = self.program, self.shaker
        parameters, step = shaker.system.named(numbers.values), built(program.equations, program.scheme)
        *halves, stream = shaker.draws(processes := shaker.processes(state, parameters, time), memory)

        def half(state: Vector, time: Any, draws: Any) -> Vector:
            processes = shaker.processes(state, parameters, time)
            if shaker.noise.is_stratonovich:
                state = shaker.clipped(state + shaker.ito_drift(state, parameters, time, draws) * (dt / 2))
            return shaker.shaken(state, processes, draws, dt / 2)

        @jax.jit  # by this name, the CPU's compiler may fuse its products and sums
        def noisy_step() -> Vector:
            moved = shaker.clipped(step(state if self.is_map else half(state, time, halves[0]), size, parameters, time))
            return shaker.shaken(moved, processes, halves[0], dt) if self.is_map else half(moved, time + dt, halves[1])

        after = fired_after_step(shaker.system, state, noisy_step(), parameters, time, dt)
        return program.wrapped(numbers, after) if self.is_map else after, stream


class AdaptiveSteps(Propagator):
    """Steps under error control, which land on switches and events. A rejected attempt counts as a step."""

    def init(self, numbers: Numbers, state: Vector, time: Any) -> Progress:
        assert numbers.control is not None
        return setting_out(self.program, state, time, 0 * time + numbers.control.first)

    def step(self, numbers: Numbers, now: Progress, index: Any, until: Any) -> tuple[Progress, Verdict]:
        return attempt(self.program, numbers, until, now)

    def running(self, numbers: Numbers, now: Progress, until: Any) -> Any:
        return (now.time < until) & (now.dt > SMALLEST_RTOL * now.time + least_step(numbers))

    def repeat(self, loop: BlockLoop, given: Any, carry: Any, first: Any, count: Any) -> Any:
        """A lane that has stopped running stands still, and the loop ends once all have."""

        def masked(numbers: Numbers, given: Any, carry: Any) -> Any:
            return select(loop.running(given, carry), loop.body(numbers, None, given, carry), carry)

        def busy(counted: tuple[Any, Any]) -> jax.Array:
            return loop.running(given, counted[0]).any() & (counted[1] < count)

        def body(counted: tuple[Any, Any]) -> tuple[Any, Any]:
            return loop.in_lanes(masked, given, counted[0]), counted[1] + 1

        return jax.lax.while_loop(busy, body, (carry, jnp.int32(0)))[0]

    def _attempts(self, numbers: Numbers, now: Progress, count: Any, until: Any) -> Progress:
        loop = BlockLoop(
            numbers.in_lanes,
            lambda numbers, index, until, now: self.step(numbers, now, index, until)[0],
            lambda until, now: self.running(numbers, now, until),
        )
        return self.repeat(loop, until, now, 0, count)

    def take(self, numbers: Numbers, now: Progress, first: Any, count: Any, until: Any) -> Progress:
        return self._attempts(numbers, now, count, until)

    def reach(self, numbers: Numbers, now: Progress, begin: Any, end: Any, most: Any) -> Progress:
        now = self._attempts(numbers, now, most, end)
        arrived = now.time >= end
        return now._replace(state=select(arrived, now.state, now.state * jnp.nan), dt=jnp.where(arrived, now.dt, 0))


class StroboscopicSteps(AdaptiveSteps):
    """Adaptive steps under a periodic forcing. `take` counts intervals of dt, which divide the period.

    Each period begins with the same step size, so that the stroboscopic map depends on the state alone.
    """

    def take(self, numbers: Numbers, now: Progress, first: Any, count: Any, until: Any) -> Progress:
        phase, dt = first % numbers.stride, numbers.timed.dt
        begin = phase * dt
        fresh = self.init(numbers.timed, now.state, jnp.full_like(now.time, begin))
        fresh = fresh._replace(dt=jnp.where(phase == 0, fresh.dt, now.dt))
        now = self.reach(numbers, fresh, begin, begin + count * dt, MOST_ATTEMPTS_IN_A_PERIOD)
        return now._replace(time=jnp.full_like(now.time, (first + count) * dt))


def propagator_of(dynamics: Dynamics) -> Propagator:
    """The one place where the kind of step is chosen."""
    if dynamics.shaker:
        return NoisySteps(dynamics.program)
    kind = AdaptiveSteps if dynamics.runs_freely else FixedSteps if dynamics.control is None else StroboscopicSteps
    return kind(dynamics.program)

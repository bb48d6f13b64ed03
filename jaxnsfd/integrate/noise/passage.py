"""Paths that run until they first reach a target.

A path may cross into a target and back between two steps. So each step also ends there with the chance that a Brownian
bridge between its ends has crossed (Gobet, 2000).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsfd.compiling.kernels import compiled, current_device
from jaxnsfd.compiling.options import BLOCKS
from jaxnsfd.compiling.rowwise import in_batches
from jaxnsfd.compiling.vectorised import vectorised
from jaxnsfd.integrate.constants import NOISY_BURST, NOISY_XLA_STEPS
from jaxnsfd.integrate.devices import block_layout, on_cpu, running_on
from jaxnsfd.integrate.dynamics import Dynamics, Numbers
from jaxnsfd.integrate.labels import DIVERGED, RUNNING, put_rows, rows_in, select
from jaxnsfd.integrate.noise.streams import Stream, drawn, exponential, streams
from jaxnsfd.integrate.noise.targets import Targets
from jaxnsfd.integrate.pool import check_wanted, side_by_side, threads
from jaxnsfd.integrate.propagator import NoisySteps
from jaxnsfd.models.model import system_of
from jaxnsfd.models.vector import Vector

FELL, ROSE = RUNNING - 1, RUNNING - 2  # the score has passed the floor, or the ceiling


class Paths(NamedTuple):
    """Each array has an entry for each path."""

    state: Any
    stream: Stream
    steps: Any  # taken so far, as a float
    end: Any  # the number of the target that was reached, or RUNNING, DIVERGED, FELL or ROSE
    score: Any  # the largest of the margins of the targets
    highest: Any  # score so far


class Limits(NamedTuple):
    steps: Any
    floor: Any = -np.inf  # of the score
    ceiling: Any = np.inf


def _step(propagator: NoisySteps, targets: Targets, numbers: Numbers, sizes: Any, limits: Limits, now: Paths) -> Paths:
    program, dt = propagator.program, numbers.dt
    system, time = program.equations.system, now.steps * dt
    parameters = system.named(numbers.values)
    after, stream = propagator.advance(numbers, now.state, now.stream, numbers.size, time, dt)
    words, stream = drawn(stream, 1)
    processes = propagator.shaker.processes(now.state, parameters, time)
    end, margins, chance = jnp.int64(RUNNING), [], exponential(words[0]).astype(np.float64)
    for number in reversed(range(len(targets))):

        def margin(state: Vector, time: Any = time, number: int = number) -> Any:
            return targets.margin(number, program, numbers, sizes, state, time)

        (before, _), slopes = jax.value_and_grad(margin, has_aux=True)(now.state)
        later, inside = margin(after, time + dt)
        if not propagator.is_map:
            pushes = ((p, sum(slopes[i] * g for i, g in p.terms.items())) for p in processes)
            variance = sum(jnp.sum(push**2) if p.each else jnp.sum(push) ** 2 for p, push in pushes)
            inside |= (2 * before * later < chance * variance * dt) & (variance < jnp.inf)
        end = jnp.where(inside, number, end)
        margins.append(later)
    score = reduce(jnp.maximum, margins)
    passed = jnp.where(score >= limits.ceiling, ROSE, jnp.where(score <= limits.floor, FELL, RUNNING))
    end = jnp.where(end == RUNNING, passed, end)
    is_sound = system.across(jnp.logical_and, (jnp.abs(x) < numbers.bound[i] for i, x in enumerate(after)))
    end = jnp.where(is_sound, end, DIVERGED)
    return Paths(after, stream, now.steps + 1, end, score, jnp.maximum(score, now.highest))


def _goes_on(limits: Limits, now: Paths) -> Any:
    return (now.end == RUNNING) & (now.steps < limits.steps)


def _burst(propagator: NoisySteps, targets: Targets, most: int) -> Callable[..., Any]:
    def burst(numbers: Numbers, sizes: Any, limits: Limits, now: Paths, *_: Any) -> tuple[Paths, Any]:
        def body(_: Any, now: Paths) -> Paths:
            return select(_goes_on(limits, now), _step(propagator, targets, numbers, sizes, limits, now), now)

        now = jax.lax.fori_loop(0, most, body, now)
        return now, _goes_on(limits, now)

    return burst


@vectorised(shared=2, loops=True)
def _lane_passage(propagator: NoisySteps, targets: Targets) -> Callable[..., Any]:
    return _burst(propagator, targets, NOISY_BURST)


@compiled(BLOCKS)
def _block_passage(propagator: NoisySteps, targets: Targets) -> Callable[..., Any]:
    return jax.vmap(_burst(propagator, targets, NOISY_XLA_STEPS), (None, None, 0, 0))


@dataclass(frozen=True, eq=False)
class Passage:
    dynamics: Dynamics
    targets: Targets
    sizes: Any  # the numbers that the targets take as data

    def at(self, dt: float) -> "Passage":
        return replace(self, dynamics=replace(self.dynamics, dt=dt))

    @property
    def uses_time(self) -> bool:
        shaker = NoisySteps(self.dynamics.program).shaker
        return shaker.system.uses_time or shaker.noise.uses_time or self.targets.uses_time

    def streams(self, seed: int | tuple[int, ...], numbers: np.ndarray) -> Stream:
        return streams(seed, numbers, system_of(self.dynamics.model).width)

    def times(self, paths: Paths) -> np.ndarray:
        """How long each path has run. A flow has arrived, on average, in the middle of its last step."""
        is_between = (paths.end >= 0) & (paths.steps > 0) & (self.dynamics.model.kind != "map")
        return (paths.steps - is_between / 2) * self.dynamics.dt

    def paths_from(self, starts: np.ndarray, seed: int | tuple[int, ...], numbers: np.ndarray) -> Paths:
        """The paths with these numbers. A start that lies in a target has reached it, after no steps."""
        margins, inside = self.targets.at(self.dynamics, self.sizes, starts)
        end, score = np.where(inside.any(axis=1), inside.argmax(axis=1), RUNNING), margins.max(axis=1)
        state = system_of(self.dynamics.model).vector(starts)
        return Paths(state, self.streams(seed, numbers), np.zeros(len(starts)), end, score, score)

    def _by_xla(self, paths: Paths, limits: Limits) -> Paths:
        dynamics, paths = self.dynamics, jax.tree.map(np.array, paths)
        kernel, system = _block_passage(NoisySteps(dynamics.program), self.targets), system_of(dynamics.model)
        lanes = block_layout(current_device().platform, len(system.variables), bool(system.width), False).lanes
        with running_on():
            numbers = dynamics.placed.on(current_device())
            while len(rows := np.flatnonzero(_goes_on(limits, paths))):
                check_wanted()
                found = in_batches(lambda i: kernel(numbers, self.sizes, *rows_in((limits, paths), i))[0], lanes, rows)
                put_rows(paths, rows, found)
        return paths

    def run(self, paths: Paths, limits: Limits) -> Paths:
        """The paths once each has ended, or has taken the steps of its limit."""
        limits = Limits(*(np.broadcast_to(np.asarray(x, float), len(paths.end)) for x in limits))
        kernel = _lane_passage(NoisySteps(self.dynamics.program), self.targets)
        if not (call := on_cpu() and kernel.prepared(self.dynamics.numbers, self.sizes, limits, paths)):
            return self._by_xla(paths, limits)
        parts = side_by_side(lambda part: part.run(check=check_wanted), call.parts(2 * threads() - 1))
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)

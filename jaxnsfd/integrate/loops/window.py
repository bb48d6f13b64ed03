"""The kernel that takes a block of states through one window of time."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy

from jaxnsfd.compiling.kernels import compiled, current_device
from jaxnsfd.compiling.lanes_last import lanes_last
from jaxnsfd.compiling.options import BLOCKS
from jaxnsfd.compiling.sharing import computed_once
from jaxnsfd.compiling.vectorised import vectorised
from jaxnsfd.integrate.constants import BURSTS, CALL_COST, FEWEST_LANES, UNLIMITED, WIDENING
from jaxnsfd.integrate.devices import large_blocks, on_cpu, running_on
from jaxnsfd.integrate.dynamics import TIME_UNIT, Dynamics, Numbers
from jaxnsfd.integrate.labels import rows_in
from jaxnsfd.integrate.loops.endings import Escape, reach_of
from jaxnsfd.integrate.pool import check_wanted, side_by_side, threads
from jaxnsfd.integrate.propagator import BlockLoop, FixedSteps, Propagator, propagator_of
from jaxnsfd.integrate.regions.features import moments
from jaxnsfd.integrate.steps.attempt import Progress
from jaxnsfd.models.model import frame_of

Mapped = Callable[[Callable[[Any], Any], Any], Any]  # applies a function of one lane to all lanes
NEVER = -1.0  # in place of a time


class Window(NamedTuple):
    """How each lane got through a window."""

    states: Any
    times: Any  # less than the window's, if it gave up or ran out of steps
    dts: Any  # to try next
    attempts: Any
    peak: Any  # the farthest that it has been, where 1 is the bound; infinite if it was seen to run away
    negative: Any
    undefined: Any  # whether the latest attempt that failed gave NaN
    broken: Any  # for each outcome, when its condition last failed to hold
    means: Any  # if they were asked for; weighted towards the middle, so that those of a cycle converge fast
    escape: Any = None  # the fields of its `Escape`, in one array because each array adds to the cost of a call


class _Lane(NamedTuple):
    now: Progress
    seen: Window
    owed: Any  # half the last step, which trapezoids count towards the present state
    weight: Any
    most: Any  # attempts
    members: Any  # in a batch, its values of the parameters that vary

    def own(self, span: Any) -> Any:
        """The time that the window lasts for this lane."""
        return span * self.members[TIME_UNIT] if TIME_UNIT in (self.members or ()) else span


def _in_bursts(
    propagator: Propagator, numbers: Numbers, mapped: Mapped, loop: BlockLoop, span: Any, lanes: _Lane, escape: Any
) -> tuple[_Lane, Any]:
    """Takes adaptive steps to the end of the window, and after each burst stops the lanes that are running away."""

    def burst(carry: tuple[_Lane, Escape]) -> tuple[_Lane, Escape]:
        before, escape = carry
        after = propagator.repeat(loop, span, before, 0, BURSTS[0])
        reach = mapped(lambda state: reach_of(propagator.program, state, numbers.far), after.now.state)
        gains = after.seen.attempts - before.seen.attempts, after.now.time - before.now.time
        escape, escaping = escape.after(*gains, reach)
        return after._replace(seen=after.seen._replace(peak=jnp.where(escaping, jnp.inf, after.seen.peak))), escape

    lanes, escape = jax.lax.while_loop(lambda c: loop.running(span, c[0]).any(), burst, (lanes, Escape(*escape)))
    return lanes, jnp.stack(escape)


def _window(
    mapped: Mapped, propagator: Propagator, conditions: tuple[sympy.Expr, ...], averages: bool, watched: bool
) -> Callable[..., Window]:
    """The kernel for lanes that lie along the last axis, or for a single one."""
    program, system = propagator.program, propagator.program.equations.system

    def step(numbers: Numbers, index: Any, span: Any, lane: _Lane) -> _Lane:
        before, seen, owed, weight, most, members = lane
        numbers, span = numbers.applied(lambda own: own, members, None), lane.own(span)
        now, verdict = propagator.step(numbers, before, index, span)
        undefined = jnp.where(verdict.taken, seen.undefined, verdict.undefined)
        seen = seen._replace(attempts=seen.attempts + 1, undefined=undefined)
        if watched:
            peak = jnp.fmax(seen.peak, reach_of(program, now.state, numbers.bound))
            below = system.across(jnp.logical_or, (x < numbers.floor[i] for i, x in enumerate(now.state)))
            seen = seen._replace(peak=peak, negative=seen.negative | below)
        if conditions:
            value = system.evaluator(program.wrapped(numbers, now.state), system.named(numbers.values), now.time)
            holds = jnp.stack([jnp.all(value(condition) > 0) for condition in conditions])
            seen = seen._replace(broken=jnp.where(holds, seen.broken, now.time))
        if averages:
            half, place = (now.time - before.time) / 2, before.time / span
            share = (owed + half) * (place * (1 - place)) ** 3
            found = moments(program, numbers, before.state, before.time)
            seen = seen._replace(means=jax.tree.map(lambda total, x: total + share * x, seen.means, found))
            owed, weight = half, weight + share
        return _Lane(now, seen, owed, weight, most, members)

    def begun(numbers: Numbers, start: tuple[Any, ...]) -> _Lane:
        (state, dt, most, members), zero, no = start, jnp.zeros(()), jnp.zeros((), bool)
        now = propagator.init(numbers, system.vector(state), zero)._replace(dt=dt)
        means = jax.tree.map(jnp.zeros_like, moments(program, numbers, now.state, zero)) if averages else None
        seen = Window(None, None, None, 0 * most, zero, no, no, jnp.full(len(conditions), NEVER, float), means)
        return _Lane(now, seen, zero, zero, most, members)

    def ended(numbers: Numbers, lane: _Lane) -> Window:
        state, means = system.joined(program.wrapped(numbers, lane.now.state)), lane.seen.means
        means = jax.tree.map(lambda total: total / lane.weight, means)
        return lane.seen._replace(states=state, times=lane.now.time, dts=lane.now.dt, means=means)

    def run(numbers: Numbers, span: Any, most: Any, states: Any, dts: Any, escape: Any, members: Any) -> Window:
        def in_lanes(function: Callable[..., Any], *arguments: Any) -> Any:
            return mapped(partial(function, numbers, *arguments[:-1]), arguments[-1])

        def running(span: Any, lane: _Lane) -> jax.Array:
            able = propagator.running(numbers, lane.now, lane.own(span))
            return able & (lane.seen.attempts < lane.most) & (lane.seen.peak <= 1)

        loop = BlockLoop(in_lanes, step, running)
        lanes = in_lanes(begun, (states, dts, jnp.broadcast_to(most, dts.shape), members))
        if isinstance(propagator, FixedSteps):
            lanes = propagator.repeat(loop, span, lanes, 0, most)
        else:
            lanes, escape = _in_bursts(propagator, numbers, mapped, loop, span, lanes, escape)
        return in_lanes(ended, lanes)._replace(escape=escape)

    return run


@vectorised(shared=2)
def _lane_kernel(*form: Any) -> Callable[..., Window]:
    return _window(operator.call, *form)


@compiled(BLOCKS)
def window_kernel(*form: Any) -> Callable[..., Window]:
    run = _window(lambda function, lanes: computed_once(partial(lanes_last, function))(lanes), *form)

    def block(numbers: Numbers, span: Any, *rows: Any) -> Window:
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), run(numbers, span, *jax.tree.map(jnp.transpose, rows)))

    return block


def lanes_for(dynamics: Dynamics) -> int:
    return large_blocks(current_device().platform, len(dynamics.space.scale)).lanes


def watches(dynamics: Dynamics) -> bool:
    """Whether every step of a window is checked for sign and overflow."""
    return dynamics.control is not None or not dynamics.bounded or bool(dynamics.space.non_negative.any())


def run_window(
    dynamics: Dynamics,
    states: np.ndarray,
    length: float,
    most: Any,
    dts: Any = None,
    averages: bool = False,
    escape: Any = None,
) -> Window:
    """Takes states through a window of `length` times dt, which is a whole number unless the steps run freely.

    Adaptive steps get `most` attempts. `dts` and `escape` are those with which the window before has ended.
    """
    count, lanes, control = len(states), lanes_for(dynamics), dynamics.control
    form = propagator_of(dynamics), tuple(frame_of(dynamics.model).outcomes.values()), averages, watches(dynamics)
    escape = np.zeros((count, len(Escape._fields))) if escape is None else escape
    most = np.int64(length) if control is None else np.broadcast_to(np.minimum(most, UNLIMITED).astype(np.int64), count)
    units, size = dynamics.units_of(states), len(dynamics.space.scale)
    first = units * (dynamics.dt if control is None else control.first)
    dts, numbers = np.broadcast_to(np.asarray(first if dts is None else dts, float), count), dynamics.numbers
    members = jax.tree.map(lambda values: values[states[:, size].astype(int)], numbers.members)
    # Lanes wait for the slowest among them, so those with steps of like size go together.
    order = np.argsort(dts, kind="stable") if dts.strides[0] else slice(None)
    span, each = np.float64(length * dynamics.dt), rows_in((most, states[:, :size], dts, escape, members), order)
    if count <= lanes // 2:
        lanes = max(min(lanes, FEWEST_LANES), lanes // WIDENING)

    def block(begin: int) -> Window:
        check_wanted()
        own = rows_in(each, np.minimum(np.arange(begin, begin + lanes), count - 1))
        placed = dynamics.placed.on(current_device())._replace(members=None)
        return jax.tree.map(np.asarray, window_kernel(*form)(placed, span, *own))

    with running_on():
        if call := on_cpu() and _lane_kernel(*form).prepared(numbers._replace(members=None), span, *each):
            tasks = [
                partial(part.run, check=check_wanted) for part in call.parts(threads() if length >= CALL_COST else 1)
            ]
        else:
            tasks = [partial(block, begin) for begin in range(0, count, lanes)]
        parts = side_by_side(operator.call, tasks) if length >= CALL_COST else [task() for task in tasks]
    back = slice(count) if isinstance(order, slice) else order.argsort()
    window = jax.tree.map(lambda *arrays: (np.concatenate(arrays) if len(arrays) > 1 else arrays[0])[back], *parts)
    if not members:
        return window
    broken = np.where(window.broken == NEVER, NEVER, (window.broken.T / units).T)
    return window._replace(
        states=np.hstack([window.states, states[:, size:]]), times=window.times / units, broken=broken
    )

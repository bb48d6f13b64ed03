"""The recorder: it runs states under their propagator, and saves a row at given steps or times."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsfd.compiling.kernels import Kernel, compiled, current_device
from jaxnsfd.compiling.options import BLOCKS, Options
from jaxnsfd.compiling.rowwise import probe
from jaxnsfd.compiling.vectorised import vectorised
from jaxnsfd.integrate.constants import MOST_ATTEMPTS
from jaxnsfd.integrate.devices import Layout, on_cpu, running_on
from jaxnsfd.integrate.dynamics import Dynamics, Numbers, OneLane, Program, StepLimits, StepSizes
from jaxnsfd.integrate.labels import put_rows, rows_in
from jaxnsfd.integrate.pool import check_wanted, side_by_side
from jaxnsfd.integrate.propagator import Propagator, propagator_of
from jaxnsfd.integrate.steps.attempt import Progress
from jaxnsfd.models.model import system_of


class EachStep(NamedTuple):
    """Saves a row after each step. Adaptive steps go no further than the time `until`."""

    until: float = np.inf

    def advance(self, propagator: Propagator, numbers: Numbers, now: Progress, row: Any) -> Progress:
        return propagator.take(numbers, now, row, 1, self.until)


class EverySteps(NamedTuple):
    """Saves a row after every so many steps."""

    steps: int

    def advance(self, propagator: Propagator, numbers: Numbers, now: Progress, row: Any) -> Progress:
        return propagator.take(numbers, now, row * self.steps, self.steps, np.inf)


class EverySpan(NamedTuple):
    """Saves a row after every span of time from `begin` on. Each is one number, or one for each run."""

    span: Any
    begin: Any = 0.0

    def advance(self, propagator: Propagator, numbers: Numbers, now: Progress, row: Any) -> Progress:
        begin, end = self.begin + row * self.span, self.begin + (row + 1) * self.span
        return propagator.reach(numbers, now, begin, end, MOST_ATTEMPTS)


SaveAt = EachStep | EverySteps | EverySpan


class Runs(NamedTuple):
    """States under way. Each array has an entry for each run."""

    now: Progress
    members: dict[int, np.ndarray] | None = None  # the values of the parameters that vary, by their places
    own: StepSizes | StepLimits | None = None


class Batch(NamedTuple):
    """The shape of one call of the recorder. Each shape is compiled once."""

    layout: Layout
    rows: int
    options: Options = BLOCKS  # of the compiler


def runs_from(dynamics: Dynamics, starts: np.ndarray, time: Any = 0.0) -> Runs:
    """Runs that begin at these starts. If the dynamics has members, each start has that of its own in a last column."""
    numbers, size = dynamics.numbers, len(dynamics.model.variables)
    state, times = system_of(dynamics.model).vector(starts[:, :size]), np.full(len(starts), time, float)
    members = jax.tree.map(lambda values: values[starts[:, size].astype(int)], numbers.members)
    return Runs(propagator_of(dynamics).init(numbers._replace(members=members).timed, state, times), members)


def saved_rows(
    propagator: Propagator, numbers: Numbers, save_at: Any, now: Progress, first: Any, count: Any, room: int
) -> Progress:
    """Within a kernel: `count` rows of a block of lanes, from row `first` on, in arrays with room for `room`."""

    def save(row: Any, carry: tuple[Progress, Progress]) -> tuple[Progress, Progress]:
        now = save_at.advance(propagator, numbers, carry[0], first + row)
        return now, jax.tree.map(lambda rows, x: jax.lax.dynamic_update_index_in_dim(rows, x, row, 0), carry[1], now)

    empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), now)
    return jax.lax.fori_loop(0, count, save, (now, empty))[1]


def _recorder(propagator: Propagator, room: int) -> Callable[..., Progress]:
    def record(numbers: Numbers, first: jax.Array, counts: jax.Array, save_at: SaveAt, runs: Runs) -> Progress:
        def block(index: jax.Array) -> Progress:
            own_save_at, (now, members, own) = rows_in((save_at, runs), index)
            own_numbers = numbers._replace(members=members, own=own)
            return saved_rows(propagator, own_numbers, own_save_at, now, first, counts[index], room)

        return jax.lax.map(block, jnp.arange(len(counts)))

    return record


@vectorised(shared=2, loops=True)
def _lane_recorder(propagator: Propagator) -> Callable[..., Any]:
    def advance(numbers: Numbers, first: Any, save_at: SaveAt, members: Any, own: Any, now: Progress, row: Any) -> Any:
        numbers = OneLane(*numbers._replace(members=members, own=own))
        return save_at.advance(propagator, numbers, now, first + row), True

    return advance


@cache
def _compiled_with(options: tuple[tuple[str, Any], ...]) -> Callable[..., Kernel]:
    return compiled(dict(options))(_recorder)


def _rows_by_xla(dynamics: Dynamics, runs: Runs, save_at: SaveAt, rows: int, batch: Batch, first: int) -> Progress:
    (lanes, blocks), count = batch.layout, len(runs.now.time)
    kernel = _compiled_with(tuple(batch.options.items()))(propagator_of(dynamics), batch.rows)
    used = -(-count // lanes)
    save_at, runs = rows_in((save_at, runs), np.minimum(np.arange(lanes * blocks), count - 1).reshape(blocks, lanes))
    with running_on():
        numbers = dynamics.placed.on(current_device())._replace(members=None)
        saved = kernel(numbers, np.int64(first), rows * (np.arange(blocks) < used), save_at, runs)
    saved = jax.tree.map(lambda array: np.asarray(array).swapaxes(0, 1)[:rows, :used], saved)
    return jax.tree.map(lambda array: array.reshape(rows, -1, *array.shape[3:])[:, :count], saved)


def pieces(
    dynamics: Dynamics, runs: Runs, save_at: SaveAt, rows: int, batch: Batch, first: int = 0
) -> Iterator[Progress]:
    """The rows that follow row `first`, a few at a time, for as many runs as the batch has room for.

    The arrays of each piece have the shape (rows, runs, …).
    """
    kernel, numbers = _lane_recorder(propagator_of(dynamics)), dynamics.numbers._replace(members=None)
    for done in range(first, first + rows, batch.rows):
        check_wanted()
        wanted = min(batch.rows, first + rows - done)
        if call := on_cpu() and kernel.prepared(numbers, np.int64(done), save_at, runs.members, runs.own, runs.now):
            saved = call.run(saved=wanted, check=check_wanted)
        else:
            saved = _rows_by_xla(dynamics, runs, save_at, wanted, batch, done)
        runs = runs._replace(now=rows_in(saved, -1))
        yield saved


def trajectory(dynamics: Dynamics, runs: Runs, save_at: SaveAt, rows: int, batch: Batch, first: int = 0) -> Progress:
    """The runs as they are now, and `rows` further rows of each, in arrays of the shape (1 + rows, runs, …)."""
    whole = jax.tree.map(lambda array: np.empty((1 + rows, *array.shape), array.dtype), runs.now)

    def record(begin: int) -> None:
        part, done = slice(begin, begin + batch.layout.room), 1
        for piece in pieces(dynamics, rows_in(runs, part), rows_in(save_at, part), rows, batch, first):
            put_rows(whole, np.s_[done : done + len(piece.time), part], piece)
            done += len(piece.time)

    put_rows(whole, 0, runs.now)
    side_by_side(record, range(0, len(runs.now.time), batch.layout.room))
    return whole


def states_after(dynamics: Dynamics, runs: Runs, span: EverySpan, batch: Batch) -> np.ndarray:
    """The state of each run at the end of one span of time, or NaN if it cannot be followed so far."""
    return system_of(dynamics.model).joined(trajectory(dynamics, runs, span, 1, batch).state)[1]


@probe(shared=1)
def _start_kernel(program: Program) -> Callable[..., Any]:
    def fire(numbers: Numbers, start: jax.Array) -> jax.Array:
        system, size = program.equations.system, len(program.equations.system.variables)
        members = jax.tree.map(lambda values: values[start[size].astype(int)], numbers.members)
        state = numbers.applied(program.begun, members, None, system.vector(start[:size]), 0.0)
        return start.at[:size].set(system.joined(state))

    return fire


def after_start_events(dynamics: Dynamics, starts: np.ndarray, lanes: int = 1) -> np.ndarray:
    """The starts after the events that fire at time 0. A call takes `lanes` of them."""
    if not any(event.at_start for event in system_of(dynamics.model).events):
        return starts
    return _start_kernel(dynamics.program)(dynamics.numbers, starts, batch=lanes)

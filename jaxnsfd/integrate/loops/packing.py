"""The settling loop on a CPU under XLA: blocks that stay in its cache, and that the host packs as lanes finish."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxnsfd.compiling.kernels import compiled
from jaxnsfd.compiling.options import BLOCKS
from jaxnsfd.integrate.constants import CALL_COST, QUOTA
from jaxnsfd.integrate.devices import Layout, running_on, small_blocks
from jaxnsfd.integrate.dynamics import Numbers
from jaxnsfd.integrate.labels import RUNNING, UNDECIDED
from jaxnsfd.integrate.loops.kernel import Burst, Lanes, Limits, Tables, run_block
from jaxnsfd.integrate.loops.run import Run
from jaxnsfd.integrate.loops.streaming import streamed
from jaxnsfd.integrate.pool import check_wanted
from jaxnsfd.integrate.steps.attempt import Progress


@compiled(BLOCKS)
def _block_kernel(build: Callable[..., Burst], parts: tuple[Any, ...]) -> Callable[..., Lanes]:
    burst = build(*parts)

    def run(numbers: Numbers, tables: Tables, packed: jax.Array, blocks: Lanes) -> Lanes:
        limits = Limits(*packed)

        def visit(index: jax.Array, blocks: Lanes) -> Lanes:
            source = index - limits.chained
            lanes = jax.tree.map(lambda array: jax.lax.dynamic_index_in_dim(array, source, keepdims=False), blocks)
            lanes = run_block(burst, numbers, tables, limits, lanes)[0]
            return jax.tree.map(
                lambda array, row: jax.lax.dynamic_update_index_in_dim(array, row, index, 0), blocks, lanes
            )

        return jax.lax.fori_loop(limits.chained, limits.blocks, visit, blocks)

    return run


def _call(run: Run, limits: Limits, layout: Layout, lanes: Lanes) -> Lanes:
    """Calls the kernel once, and gives the lanes of all its blocks, end to end."""
    check_wanted()
    count, room = len(lanes.label), layout.room
    filled = layout.lanes * -(-count // layout.lanes)

    def padded(rows: np.ndarray) -> np.ndarray:
        array = rows
        if count < room or not rows.flags.c_contiguous:  # the blocks that are not in use are never read
            array = np.empty(room, rows.dtype)
            array[:count], array[count:filled] = rows, rows[0]
        return array.reshape(layout.blocks, layout.lanes)

    blocks = jax.tree.map(padded, lanes)
    if count < filled:
        blocks.label.reshape(-1)[count:filled] = UNDECIDED
    limits = limits if limits.chained else limits._replace(blocks=filled // layout.lanes)
    done = _block_kernel(*run.burst)(*run.operands, np.array(limits, np.int32), blocks)
    return jax.tree.map(lambda array: np.asarray(array).reshape(-1), done)


def rows_of(lanes: Lanes, rows: Any) -> Lanes:
    def taken(array: np.ndarray) -> np.ndarray:
        same = isinstance(rows, np.ndarray) and not array.strides[0]
        return array[: len(rows)] if same else array[rows]

    return jax.tree.map(taken, lanes)


def packed_calls(run: Run, lanes: Lanes) -> Iterator[tuple[Any, Lanes]]:
    """After each call of the kernel: the rows that it had, and their lanes. A row's last is its end."""
    layout, places = run.layout, None
    room = layout.room
    while pending := len(lanes.label):
        quota = int(layout.lanes * QUOTA) if pending > layout.lanes else 0
        limits, unfinished = run.limits(min(CALL_COST, max(1, room // (2 * pending)))), []
        limits = limits._replace(quota=quota, patience=CALL_COST * layout.lanes // pending)
        for begin in range(0, pending, room):
            part = slice(begin, begin + room)
            done = rows_of(_call(run, limits, layout, rows_of(lanes, part)), slice(pending - begin))
            yield part if places is None else places[part], done
            running = np.flatnonzero(done.label == RUNNING)
            unfinished.append((rows_of(done, running), running + begin if places is None else places[part][running]))
        lanes, places = unfinished[0] if pending <= room else jax.tree.map(lambda *x: np.concatenate(x), *unfinished)


def _chained_block(run: Run, layout: Layout, lanes: Lanes, samples: int, limits: Limits) -> Progress:
    count, parts = len(lanes.label), [jax.tree.map(np.atleast_2d, lanes)]
    for done in range(1, samples, layout.blocks - 1):
        before, blocks = rows_of(parts[-1], -1), min(layout.blocks, samples - done + 1)
        # Times begin at 0 in each call, or a late one would round short steps away.
        fresh = before._replace(age=0 * before.age, clock=before.clock._replace(time=np.zeros(count)))
        if call := streamed(run, limits, fresh):
            rows = call.run(saved=blocks - 1, check=check_wanted)
        else:
            after = _call(run, limits._replace(blocks=blocks), layout, fresh)
            rows = jax.tree.map(lambda array, n=blocks: array.reshape(layout.blocks, -1)[1:n, :count], after)
        parts.append(rows._replace(clock=rows.clock._replace(time=rows.clock.time + before.clock.time)))
    saved = (Progress(part.state, part.clock.time, part.clock.dt, part.clock.memory) for part in parts)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *saved)


def chained(run: Run, lanes: Lanes, samples: int, spacing: int, spare: int = 0) -> Progress:
    """The lanes as they are, and after every `spacing` adaptive attempts, in arrays of the shape (samples, lanes).

    Each block of a call goes on from the block before it, so that the blocks hold the rows of a trajectory.
    """
    layout = small_blocks(len(lanes.state), True)
    limits = run.limits(1)._replace(repeats=spacing, turn=1, chained=1, spare=spare)
    blocks = (rows_of(lanes, slice(begin, begin + layout.lanes)) for begin in range(0, len(lanes.label), layout.lanes))
    with running_on():
        saved = [_chained_block(run, layout, block, samples, limits) for block in blocks]
    return jax.tree.map(lambda *arrays: np.hstack(arrays), *saved)

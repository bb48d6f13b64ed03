"""Capture regions of any shape: sets of lattice cells, in a hash table.

Lying in one is not enough, since a saddle may lie there too. A start is captured once it has moved from cell to
cell of one attractor for long enough or, for a line of equilibria, once it is coming to a stop in them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsfd.integrate.constants import MISS, SLOT_BITS, SLOTS_FOR_A_CELL, UNLIMITED
from jaxnsfd.integrate.dynamics import Numbers, Program
from jaxnsfd.integrate.labels import RUNNING, any_of, entry, room_for, table_by_member, table_of
from jaxnsfd.models.vector import Vector

ALL_SLOTS = np.uint32(2**SLOT_BITS - 1)


@dataclass(frozen=True, eq=False)
class Cells:
    origin: np.ndarray
    width: np.ndarray
    keys: np.ndarray  # sorted
    core: np.ndarray  # the keys of those that hold the attractor itself
    dwell: int  # hits that capture a start
    nonzero: np.ndarray  # variables that are never exactly 0 here; such a start is on an invariant face
    speed_limit: float = 0.0  # for equilibria: the movement in a burst, in cells, below which a look is a hit

    def holds(self, states: np.ndarray) -> np.ndarray:
        keys = keys_of(states, self.origin, self.width)
        return self.keys.take(np.searchsorted(self.keys, keys), mode="clip") == keys

    @cached_property
    def slots(self) -> np.ndarray:
        """A hash table of these cells alone."""
        return _hashed([self], min(SLOT_BITS, (SLOTS_FOR_A_CELL * len(self.keys)).bit_length()))


class CellTables(NamedTuple):
    used: Any
    labels: Any
    origins: Any
    inverse_widths: Any
    dwells: Any
    nonzero: Any
    speed_limits: Any
    slots: Any
    # Only in a batch, where each region has a part of the slots to itself:
    offsets: Any = None
    masks: Any = None


class Trail(NamedTuple):
    """A lane's memory: the cells that it was last in, its score there, and its last speed."""

    region: Any
    score: Any
    speed: Any


def _mixed(key: Any, value: Any) -> Any:
    key = (key ^ value) * np.uint32(0x9E3779B1)
    key = (key ^ (key >> 15)) * np.uint32(0x85EBCA77)
    return key ^ (key >> 13)


def _key(xp: Any, positions: Any) -> Any:
    key = np.uint32(0x2545F491)
    for position in positions:
        key = _mixed(key, xp.clip(position, -UNLIMITED, UNLIMITED).astype(np.int32).astype(np.uint32))
    return key


def keys_of(states: np.ndarray, origin: np.ndarray, width: np.ndarray) -> np.ndarray:
    return _key(np, np.nan_to_num(np.floor((states - origin) * (1 / width))).T)


def _slots_and_tag(key: Any, region: Any, mask: Any = ALL_SLOTS) -> tuple[Any, Any, Any]:
    """A cell has two places in the table, and the rest of its hash confirms a hit in either."""
    key = _mixed(key, region)
    return key & mask, _mixed(key, ALL_SLOTS) & mask, ((key >> SLOT_BITS) + np.uint32(1)).astype(np.uint16)


def _hashed(regions: Sequence[Cells], bits: int) -> np.ndarray:
    slots = np.zeros(2**bits, np.uint16)
    # The cells of the attractors themselves choose first. One beside them that finds no place is only a miss.
    for part in ("core", "keys"):
        for index, cells in enumerate(regions):
            *places, tags = _slots_and_tag(getattr(cells, part), np.uint32(index), np.uint32(2**bits - 1))
            for place in places:
                free = (slots[place] == 0) & (slots[places[0]] != tags)
                slots[place[free]] = tags[free]
    return slots


def cell_tables(found: Sequence[tuple[int, Cells]], size: int) -> CellTables:
    return CellTables(
        np.int32(len(found)),
        table_of([label for label, _ in found], (), np.int32),
        table_of([cells.origin for _, cells in found], (size,)),
        table_of([1 / cells.width for _, cells in found], (size,)),
        table_of([cells.dwell for _, cells in found], (), np.int32),
        table_of([cells.nonzero for _, cells in found], (size,), bool),
        table_of([cells.speed_limit for _, cells in found], ()),
        _hashed([cells for _, cells in found], SLOT_BITS),
    )


def cell_tables_by_member(found: Sequence[Sequence[tuple[int, Cells]]], size: int) -> CellTables:
    """The tables of a batch, from each member's cells. An unused entry has the first slot, which is empty."""
    parts = {cells: cells.slots for own in found for _, cells in own}
    ends = 1 + np.cumsum([0, *map(len, parts.values())])
    slots, offsets = np.zeros(room_for(ends[-1], 2**SLOT_BITS), np.uint16), dict(zip(parts, ends))
    np.concatenate([slots[:0], *parts.values()], out=slots[1 : ends[-1]])

    having = {member: own for member, own in enumerate(found) if own}

    def table(value: Callable[[Cells], Any], dtype: type, *shape: int) -> np.ndarray:
        entries = {member: [value(cells) for _, cells in own] for member, own in having.items()}
        return table_by_member(entries, len(found), np.zeros(shape, dtype))

    labels = {member: [label for label, _ in own] for member, own in having.items()}
    return CellTables(
        np.int32(max(map(len, found))),
        table_by_member(labels, len(found), np.zeros((), np.int32)),
        table(lambda cells: cells.origin, float, size),
        table(lambda cells: 1 / cells.width, float, size),
        table(lambda cells: cells.dwell, np.int32),
        table(lambda cells: cells.nonzero, bool, size),
        table(lambda cells: cells.speed_limit, float),
        slots,
        table(offsets.__getitem__, np.uint32),
        table(lambda cells: len(cells.slots) - 1, np.uint32),
    )


def look_at_cells(
    program: Program,
    numbers: Numbers,
    table: CellTables,
    before: Vector,
    state: Vector,
    moving: jax.Array,
    trail: Trail,
    stride: Any,
    member: Any,
) -> tuple[jax.Array, Trail]:
    """For each lane, the label that it has earned or RUNNING, and its new trail.

    Adaptive steps can lock on to a cycle, so that each look finds the same cell. Their longest `stride` since the
    last look, as a share of the scale, shows that they have been out of it.
    """
    gap = program.shortest(numbers, state - before)

    def visit(index: jax.Array, seen: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        own = partial(entry, index=index, member=member)
        origin, inverse, speed_limit = (
            Vector(own(table.origins)),
            Vector(own(table.inverse_widths)),
            own(table.speed_limits),
        )
        now, then = (list(map(jnp.floor, (x - origin) * inverse)) for x in (state, before))
        # A kernel that reads the table takes one lane at a time, so all else is kept out of it.
        key = jax.lax.optimization_barrier(_key(jnp, now))
        if member is None:
            *places, tag = _slots_and_tag(key, index.astype(np.uint32))
        else:
            *places, tag = _slots_and_tag(key, np.uint32(0), own(table.masks))
            places = [own(table.offsets) + place for place in places]
        listed = any_of(table.slots.at[place].get(mode="promise_in_bounds") == tag for place in places)
        on_face = any_of((x == 0) & nonzero for x, nonzero in zip(state, own(table.nonzero)))
        hit = jax.lax.optimization_barrier(listed) & ~on_face
        speed = jnp.sqrt(sum(x * x for x in gap * inverse))
        slowing = (speed < speed_limit) & (speed <= trail.speed)
        settling = jnp.where(moving, jnp.where(slowing, 1, -MISS), own(table.dwells))
        left = any_of(a != b for a, b in zip(now, then))
        left |= False if stride is None else stride * reduce(jnp.minimum, inverse * Vector(numbers.scale)) > 1
        gain = jnp.where(speed_limit > 0, settling, left).astype(jnp.int32)
        found = seen[0] + 1, index, gain, speed
        return tuple(jnp.where(hit, new, old) for new, old in zip(found, seen))

    zero = jnp.zeros_like(trail.score)
    hits, region, gain, speed = jax.lax.fori_loop(0, table.used, visit, (zero, trail.region, zero, trail.speed))
    # A cell that two attractors share says nothing.
    score = jnp.where(hits == 0, trail.score - MISS, trail.score)
    score = jnp.maximum(0, jnp.where(hits == 1, jnp.where(region == trail.region, score, 0) + gain, score))
    region = jnp.where(hits == 1, region, trail.region)
    place = region if member is None else (region, member)
    dwell, label = (column.at[place].get(mode="promise_in_bounds") for column in (table.dwells, table.labels))
    return jnp.where(score >= jnp.maximum(dwell, 1), label, RUNNING), Trail(region, score, speed)

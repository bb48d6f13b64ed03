"""The labels that name no attractor, and helpers of the kernels."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsfd.integrate.constants import FEWEST_ENTRIES, LEAST_ROOM, WIDENING

UNDECIDED, DIVERGED, NON_FINITE, INFEASIBLE = -1, -2, -3, -4
OTHER_ENDS = {UNDECIDED: "undecided", DIVERGED: "diverged", NON_FINITE: "non-finite", INFEASIBLE: "infeasible"}
LOST = (DIVERGED, NON_FINITE)
RUNNING = -5  # never leaves the engine


def losses_as_one(labels: np.ndarray) -> np.ndarray:
    """Gives both kinds of loss one label, since solvers may differ in whether a start overflows or turns to NaN."""
    return np.where(np.isin(labels, LOST), DIVERGED, labels)


def room_for(count: int, least: int = LEAST_ROOM) -> int:
    """The size of a table that holds so many entries. There are few sizes, since each is compiled anew."""
    return least if count <= least else room_for(count, least * WIDENING)


def table_of(rows: Sequence[Any] | np.ndarray, shape: tuple[int, ...], dtype: type = float) -> np.ndarray:
    table = np.zeros((room_for(len(rows)), *shape), dtype)
    table[: len(rows)] = np.reshape(rows, (len(rows), *shape))
    return table


def at_members(states: np.ndarray, members: Any) -> np.ndarray:
    """The states as a batch takes them: with the number of their member in a last column."""
    return np.column_stack([states, np.broadcast_to(members, len(states))])


def members_of(states: np.ndarray) -> np.ndarray:
    return states[:, -1].astype(int)


def entry(table: Any, index: Any, member: Any) -> Any:
    """One entry of a table of regions. In a batch each lane gets that of its member, which is the last axis."""
    return table[index] if member is None else table[index].at[..., member].get(mode="promise_in_bounds")


def table_by_member(entries: Mapping[int, Sequence[Any]], members: int, blank: np.ndarray) -> np.ndarray:
    """A table with the entries of each member, and `blank` after them. The members lie along its last axis."""
    most = max(map(len, entries.values()), default=0)
    table = np.empty((room_for(most, FEWEST_ENTRIES), *blank.shape, room_for(members)), blank.dtype)
    table[:] = blank[..., None]
    for member, own in entries.items():
        table[: len(own), ..., member] = own
    return table


def select(condition: jax.Array, chosen: Any, other: Any) -> Any:
    """Chooses between two trees of arrays, lane by lane. The arrays of a large state have a further axis."""

    def pick(a: Any, b: Any) -> jax.Array:
        further = max(jnp.ndim(a), jnp.ndim(b)) > jnp.ndim(condition) > 0
        return jnp.where(condition[..., None] if further else condition, a, b)

    return jax.tree.map(pick, chosen, other)


def rows_in(arrays: Any, index: Any) -> Any:
    """Indexes every array of a tree. A single number stands for all rows, and stays as it is."""
    return jax.tree.map(lambda array: array[index] if np.ndim(array) else array, arrays)


def put_rows(whole: Any, index: Any, part: Any) -> None:
    """Assigns to every array of a tree."""
    for array, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part)):
        array[index] = values


def any_of(conditions: Iterable[jax.Array]) -> jax.Array:
    return reduce(operator.or_, conditions)

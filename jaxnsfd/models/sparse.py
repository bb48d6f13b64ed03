"""Small sparse linear systems, with the elimination written out entry by entry, so that it vectorises over starts."""

from collections.abc import Callable, Iterable
from functools import reduce

import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve

from jaxnsfd.models.constants import MOST_UNROLLED
from jaxnsfd.models.vector import Scalar, Vector, minus, plus, times

Entries = dict[tuple[int, int], Scalar]  # of a matrix, by row and column; those left out are 0


def elimination_order(size: int, entries: Iterable[tuple[int, int]]) -> list[int] | None:
    """An order of elimination that fills in little, or None if even that is too long to write out."""
    pairs, left, order, work = {(i, j) for i, j in entries if i != j}, set(range(size)), [], 0
    while left:
        into, out = ({k: set[int]() for k in left} for _ in range(2))
        for i, j in pairs:
            into[i].add(j)
            out[j].add(i)
        order.append(k := min(left, key=lambda k: (len(into[k]) * len(out[k]), k)))
        pairs = {(i, j) for i, j in pairs | {(i, j) for i in out[k] for j in into[k]} if k not in (i, j) and i != j}
        left.remove(k)
        if (work := work + len(into[k]) * len(out[k])) > MOST_UNROLLED:
            return None
    return order


def _dense(size: int, shift: Scalar, entries: Entries) -> Callable[[Vector], Vector]:
    values = jnp.stack(list(entries.values()))
    matrix = (shift * jnp.eye(size, dtype=values.dtype)).at[tuple(jnp.array(list(entries)).T)].add(-values)
    factors = lu_factor(matrix)
    return lambda right: Vector(lu_solve(factors, right.stacked()))


def factored(size: int, shift: Scalar, entries: Entries) -> Callable[[Vector], Vector]:
    """The solver of (shift·I − entries)·x = right.

    It does not pivot. A short enough step makes the diagonal dominant, and error control finds that step.
    """
    if (order := elimination_order(size, entries)) is None:
        return _dense(size, shift, entries)
    pivots = [minus(shift, entries[k, k]) if (k, k) in entries else shift for k in range(size)]
    rest, rows = {(i, j): value for (i, j), value in entries.items() if i != j}, []  # these keep their signs
    for k in order:
        inverse = 1 / pivots[k]
        below = {i: times(rest.pop((i, j)), inverse) for i, j in list(rest) if j == k}
        beside = {j: rest.pop((i, j)) for i, j in list(rest) if i == k}
        for i, factor in below.items():
            for j, value in beside.items():
                update = times(factor, value)
                if i == j:
                    pivots[i] = minus(pivots[i], update)
                else:
                    rest[i, j] = plus(rest[i, j], update) if (i, j) in rest else update
        rows.append((k, inverse, below, beside))

    def solve(right: Vector) -> Vector:
        x = list(right)
        for k, _, below, _ in rows:
            for i, factor in below.items():
                x[i] = plus(x[i], times(factor, x[k]))
        for k, inverse, _, beside in reversed(rows):
            x[k] = times(reduce(plus, (times(value, x[j]) for j, value in beside.items()), x[k]), inverse)
        return Vector(x)

    return solve

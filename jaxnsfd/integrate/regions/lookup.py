"""Capture regions as a kernel sees them. A start that enters one takes its label and stops."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsfd.integrate.constants import FEW_VARIABLES, FEWEST_ENTRIES
from jaxnsfd.integrate.devices import Placed
from jaxnsfd.integrate.dynamics import Numbers, Program
from jaxnsfd.integrate.labels import RUNNING, entry, room_for, table_of
from jaxnsfd.integrate.regions.cells import Cells, cell_tables, cell_tables_by_member
from jaxnsfd.integrate.regions.host import HostRegion, TimeAverages
from jaxnsfd.models.vector import Vector


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The states x with |metric·(x − centre)| ≤ 1. The metric is upper triangular."""

    centre: np.ndarray
    metric: np.ndarray

    def scaled(self, factor: float) -> "Ellipsoid":
        return Ellipsoid(self.centre, self.metric / factor)


class Ellipsoids(NamedTuple):
    used: Any
    labels: Any
    centres: Any
    metrics: Any


@lru_cache(maxsize=4)
def _placed_cells(found: tuple[tuple[int, Cells], ...], size: int) -> Placed:
    """Discovery puts the same cells together again and again, and their table takes long to fill."""
    return Placed(cell_tables(found, size))


_no_cells = lru_cache(partial(_placed_cells.__wrapped__, ()))


@dataclass(frozen=True, eq=False)
class Regions:
    """The regions of each attractor, in the order of their labels."""

    size: int  # the number of variables
    by_label: Sequence[Sequence[Ellipsoid | Cells | HostRegion]] = ()

    def _all(self, kind: type) -> list[tuple[int, Any]]:
        return [(label, r) for label, regions in enumerate(self.by_label) for r in regions if isinstance(r, kind)]

    @cached_property
    def has_cells(self) -> bool:
        """Whether there are cells or time averages, both of which a loose tolerance would shift."""
        return bool(self._all(Cells) or self._all(TimeAverages))

    @cached_property
    def ellipsoids(self) -> Placed:
        found = self._all(Ellipsoid)
        return Placed(
            Ellipsoids(
                np.int32(len(found)),
                table_of([label for label, _ in found], (), np.int32),
                table_of([region.centre for _, region in found], (self.size,)),
                table_of([region.metric for _, region in found], (self.size, self.size)),
            )
        )

    @cached_property
    def cells(self) -> Placed:
        found = tuple(self._all(Cells))
        return _placed_cells(found, self.size) if found else _no_cells(self.size)


@dataclass(frozen=True, eq=False, kw_only=True)
class BatchRegions(Regions):
    """The regions at each member of a batch. Its tables have the members on their last axis, like the lanes."""

    # For each member, the ellipsoids of its equilibria, which have the lowest labels. A missing one is at NaN.
    centres: np.ndarray
    metrics: np.ndarray
    others: Mapping[int, Sequence[tuple[int, Ellipsoid | Cells]]]  # by member, each region with its label

    def _by_member(self, kind: type) -> list[Sequence[tuple[int, Any]]]:
        found: list[Sequence[tuple[int, Any]]] = [()] * len(self.centres)
        for member, own in self.others.items():
            found[member] = [pair for pair in own if isinstance(pair[1], kind)]
        return found

    @cached_property
    def has_cells(self) -> bool:
        return any(self._by_member(Cells))

    @cached_property
    def ellipsoids(self) -> Placed:
        (members, count, size), others = self.centres.shape, self._by_member(Ellipsoid)
        used = count + max(map(len, others))
        shape = room_for(used, FEWEST_ENTRIES), room_for(members)
        labels, centres, metrics = (
            np.zeros(shape, np.int32),
            np.full((*shape, size), np.nan),
            np.zeros((*shape, size, size)),
        )
        labels[:count] = np.arange(count)[:, None]
        centres[:count, :members], metrics[:count, :members] = self.centres.swapaxes(0, 1), self.metrics.swapaxes(0, 1)
        for member in self.others:
            for place, (label, region) in enumerate(others[member], count):
                labels[place, member], centres[place, member], metrics[place, member] = (
                    label,
                    region.centre,
                    region.metric,
                )
        return Placed(Ellipsoids(np.int32(used), labels, *(np.moveaxis(x, 1, -1).copy() for x in (centres, metrics))))

    @cached_property
    def cells(self) -> Placed:
        return Placed(cell_tables_by_member(self._by_member(Cells), self.size))


def ellipsoid_labels(program: Program, numbers: Numbers, table: Ellipsoids, state: Vector, member: Any) -> jax.Array:
    """For each lane, the label of the ellipsoid that it is in, or RUNNING."""
    size = len(state)

    def visit(index: jax.Array, labels: jax.Array) -> jax.Array:
        label, centre, metric = (entry(column, index, member) for column in table[1:])
        gap = program.shortest(numbers, state - Vector(centre))
        if size <= FEW_VARIABLES:  # the quadratic form is written out, so that it fuses
            square = sum(sum(metric[i, j] * gap[j] for j in range(i, size)) ** 2 for i in range(size))
        else:
            mapped = metric @ gap.stacked() if metric.ndim == 2 else (metric * gap.stacked()).sum(axis=1)
            square = (mapped**2).sum(axis=0)
        return jnp.where(square <= 1, label, labels)

    return jax.lax.fori_loop(0, table.used, visit, jnp.full(state[0].shape, RUNNING, jnp.int32))


@lru_cache(maxsize=8)
def no_regions(size: int, members: int = 0) -> Regions:
    if not members:
        return Regions(size)
    return BatchRegions(
        size, centres=np.empty((members, 0, size)), metrics=np.empty((members, 0, size, size)), others={}
    )

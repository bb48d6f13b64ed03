"""Capture regions as a kernel sees them. A start that enters one takes its label and stops."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsfd.integrate.constants import FEW_VARIABLES
from jaxnsfd.integrate.devices import Placed
from jaxnsfd.integrate.dynamics import Numbers, Program
from jaxnsfd.integrate.labels import RUNNING, table_of
from jaxnsfd.integrate.regions.cells import Cells, cell_tables
from jaxnsfd.integrate.regions.host import HostRegion, TimeAverages
from jaxnsfd.integrate.regions.tubes import Tubes, tube_labels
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

    @property
    def on_host(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """For regions that the kernel cannot look up, a function that gives the label of each state, or UNDECIDED."""
        return None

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
    """An ellipsoid for each member and label, with a centre of NaN if it is missing. Tubes have the next labels."""

    centres: np.ndarray
    metrics: np.ndarray
    tubes: Tubes

    @property
    def on_host(self) -> Callable[[np.ndarray], np.ndarray] | None:
        return partial(tube_labels, self.tubes, self.centres.shape[1]) if self.tubes else None

    @cached_property
    def ellipsoids(self) -> Placed:
        """The tables have the members on their last axis, where a block puts its lanes."""
        count = self.centres.shape[1]
        room = max(2, 2 ** (count - 1).bit_length())

        def laid_out(array: np.ndarray) -> np.ndarray:
            array = np.moveaxis(table_of(array, array.shape[1:]), 0, -1)
            return np.concatenate([array, np.zeros((room - count, *array.shape[1:]))])

        labels = np.arange(room, dtype=np.int32)
        return Placed(Ellipsoids(np.int32(count), labels, laid_out(self.centres), laid_out(self.metrics)))


def ellipsoid_labels(program: Program, numbers: Numbers, table: Ellipsoids, state: Vector) -> jax.Array:
    """For each lane, the label of the ellipsoid that it is in, or RUNNING."""
    size = len(state)

    def visit(index: jax.Array, labels: jax.Array) -> jax.Array:
        gap, metric = program.shortest(numbers, state - Vector(table.centres[index])), table.metrics[index]
        if size <= FEW_VARIABLES:  # the quadratic form is written out, so that it fuses
            square = sum(sum(metric[i, j] * gap[j] for j in range(i, size)) ** 2 for i in range(size))
        else:
            mapped = metric @ gap.stacked() if metric.ndim == 2 else (metric * gap.stacked()).sum(axis=1)
            square = (mapped**2).sum(axis=0)
        return jnp.where(square <= 1, table.labels[index], labels)

    return jax.lax.fori_loop(0, table.used, visit, jnp.full(state[0].shape, RUNNING, jnp.int32))


@lru_cache
def no_regions(size: int) -> Regions:
    return Regions(size)

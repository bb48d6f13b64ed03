"""Capture regions that are looked up on the host, between two windows. They serve in any dimension."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsfd.compiling.rowwise import probe
from jaxnsfd.integrate.constants import LANES, SAME_TIME
from jaxnsfd.integrate.labels import RUNNING, members_of, select, table_of
from jaxnsfd.models.model import Model
from jaxnsfd.models.space import space_of
from jaxnsfd.models.structure.rotation import distances


@dataclass(frozen=True, eq=False)
class Ball:
    """The states of which no variable is farther from the centre than this share of its scale."""

    centre: np.ndarray  # less any common rotation
    radius: float


@dataclass(frozen=True, eq=False)
class TimeAverages:
    """The motions whose features stay this near, for `dwell` windows that each last `span` or longer."""

    centre: np.ndarray
    radius: float
    span: float
    dwell: int


@dataclass(frozen=True)
class LastingCondition:
    """The condition of an outcome has held at every step for this long."""

    outcome: int
    duration: Any  # in a batch, an array with that of each member


@dataclass(frozen=True)
class Deadline:
    """Takes every start that has entered no other region by this time, and meets no outcome's condition then."""

    time: Any  # in a batch, an array with that of each member


HostRegion = Ball | TimeAverages | LastingCondition | Deadline


def of_starts(time: Any, starts: np.ndarray) -> Any:
    """A duration or a deadline for each start, whose member is in its last column if members differ in that time."""
    return time[members_of(starts)] if np.ndim(time) else time


@probe(shared=3)
def _nearest() -> Callable[..., Any]:
    """The index of the centre that is nearest to a point, and the largest gap to it in any coordinate.

    A coordinate for which `turns` is 1 is an angle, as a share of its period. For the others it is 0.
    """

    def nearest(used: Any, centres: Any, turns: Any, point: Any) -> tuple[Any, Any]:
        def gaps(index: Any) -> Any:
            return (gap := point - centres[index]) - turns * jnp.round(gap)

        def visit(index: Any, best: tuple[Any, Any]) -> tuple[Any, Any]:
            square = (gaps(index) ** 2).sum()
            return select(square < best[1], (index, square), best)

        index = jax.lax.fori_loop(0, used, visit, (0 * used, jnp.inf))[0]
        return index, jnp.abs(gaps(index)).max()

    return nearest


def _looked_up(table: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _nearest()(*table, points, batch=LANES)  # type: ignore[no-any-return]


def _searchable(centres: np.ndarray, turns: Any) -> tuple[Any, ...]:
    return np.int64(len(centres)), table_of(centres, centres.shape[1:]), turns + np.zeros(centres.shape[1])


@dataclass(frozen=True, eq=False)
class HostRegions:
    """The regions of each attractor, in the order of their labels, as tables for the host."""

    model: Model
    by_label: Sequence[Sequence[Any]]

    @cached_property
    def _by_kind(self) -> dict[type, list[tuple[int, Any]]]:
        found = [(label, region) for label, regions in enumerate(self.by_label) for region in regions]
        return {
            kind: [pair for pair in found if isinstance(pair[1], kind)]
            for kind in (Ball, TimeAverages, LastingCondition, Deadline)
        }

    def all(self, kind: type) -> list[tuple[int, Any]]:
        """The regions of one kind, each with its label."""
        return self._by_kind[kind]

    def _table(self, kind: type, *fields: str) -> list[np.ndarray]:
        labels, regions = zip(*self.all(kind))
        return [np.array(labels), *(np.array([getattr(region, name) for region in regions]) for name in fields)]

    @cached_property
    def _balls(self) -> list[Any]:
        table, space = self._table(Ball, "centre", "radius"), space_of(self.model)
        return [*table, _searchable(table[1] / space.scale, space.period > 0)]

    @cached_property
    def _averages(self) -> list[Any]:
        table = self._table(TimeAverages, "centre", "radius", "span", "dwell")
        return [*table, _searchable(table[1], 0)]

    @cached_property
    def spans(self) -> np.ndarray:
        return np.unique([averages.span for _, averages in self.all(TimeAverages)])

    def balls_at(self, states: np.ndarray) -> np.ndarray:
        """The label of the ball that each state lies in, or RUNNING. The states must have no common rotation."""
        found = np.full(len(states), RUNNING)
        if self.all(Ball) and len(states):
            labels, centres, radii, table = self._balls
            rows, gaps = _looked_up(table, states / space_of(self.model).scale)
            near = np.flatnonzero(gaps <= 2 * radii[rows])  # a rotation can at best halve the largest gap
            inside = near[distances(self.model, states[near], centres[rows[near]]) <= radii[rows[near]]]
            found[inside] = labels[rows[inside]]
        return found

    def averages_at(self, features: np.ndarray, span: float) -> tuple[np.ndarray, np.ndarray]:
        """The label whose time averages fit the features of a window of this length, or RUNNING; and its dwell."""
        labels, _, radii, spans, dwells, table = self._averages
        rows, gaps = _looked_up(table, features)
        fits = (gaps <= radii[rows]) & (span >= spans[rows] * (1 - SAME_TIME))
        return np.where(fits, labels[rows], RUNNING), dwells[rows]

"""Labelling the same starts at many members, which are sets of parameter values, in shared kernel calls.

Each member is checked on its own, since a solver that serves most of them may still fail at one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxnsfd.attractors.finders.batched import BatchedFinder, some_of_each
from jaxnsfd.attractors.finders.constants import SAMPLE
from jaxnsfd.basins.batched_discovery import AnyBatchedFinder
from jaxnsfd.basins.constants import (
    CHECKED_OF_MEMBER,
    CHECKED_SHARE,
    FEWEST_POLISHED,
    HOPELESS,
    NARROW,
    POLISHED_GROWTH,
    POLISHED_SAMPLE,
    POLISHED_SHARE,
    SAMPLES_CHECKED,
)
from jaxnsfd.basins.loop import MapState
from jaxnsfd.basins.mapper import OTHERS, BasinMapper
from jaxnsfd.basins.starts.batch import BatchStarts
from jaxnsfd.basins.starts.layout import Samples, Tile, in_patches
from jaxnsfd.basins.tiles import TileResult
from jaxnsfd.basins.verification.early_stops import arrivals
from jaxnsfd.basins.verification.evidence import Evidence, Tally
from jaxnsfd.integrate.labels import INFEASIBLE, UNDECIDED, losses_as_one, members_of
from jaxnsfd.integrate.loops.settle import Outcome, follow
from jaxnsfd.integrate.regions.lookup import Regions
from jaxnsfd.models.probes import rates_at
from jaxnsfd.tolerances import SAME_STATE


def _beside_another(labels: np.ndarray) -> np.ndarray:
    """For grids, one in each row: the starts that have a neighbour with another label."""
    found = np.zeros(labels.shape, bool)
    for axis in range(1, labels.ndim):
        own, beside = np.moveaxis(labels, axis, 0), np.moveaxis(found, axis, 0)
        beside[1:] |= (differs := own[1:] != own[:-1])
        beside[:-1] |= differs
    return found


@dataclass(frozen=True, eq=False)
class Batches:
    """The work on tiles of whole maps."""

    mapper: BasinMapper
    narrow: Regions
    starts: BatchStarts
    shared: np.ndarray  # for each member, whether the mapper serves it
    unstable: np.ndarray  # for each member, the equilibria at which a start may stop undecided, and NaN after them
    polishes: bool  # whether the accurate solver has the last word at the boundaries

    @property
    def _careful(self) -> BasinMapper:
        return replace(self.mapper.accurately(), wide=self.narrow)

    def _run(self, mapper: BasinMapper, states: np.ndarray, checked: np.ndarray) -> tuple[Outcome, np.ndarray]:
        """Labels states given by variable, member and start, and says whether each member has passed its check.

        The accurate solver must take each checked start all the way to where its label says.
        """
        outcome, (_, members, count) = mapper.run(rows := states.reshape(len(states), -1).T), states.shape
        labels = outcome.labels[places := (np.arange(members)[:, None] * count + checked).ravel()]
        agreed = (labels == INFEASIBLE) | (labels == UNDECIDED)
        truth = arrivals(mapper, rows[places[~agreed]], labels[~agreed])
        agreed[~agreed] = losses_as_one(truth) == losses_as_one(labels[~agreed])
        by_member = (array.reshape(members, count) for array in (outcome.labels, outcome.negative))
        return Outcome(*by_member), agreed.reshape(members, -1).all(axis=1)

    def _polish(self, labels: np.ndarray, states: np.ndarray) -> None:
        """A cheap step may move a boundary at one member, so the accurate solver runs the starts beside it again.

        Those may linger at a saddle, so they get the narrow regions. Of a long boundary, such as a fractal one, it runs
        a sample, which grows with each error that it shows.
        """
        own = self.starts.own
        done, places = np.zeros(labels.shape, bool), np.argsort(in_patches(own.shape)[0])
        each = partial(np.bincount, minlength=len(labels))
        rows = np.flatnonzero(_beside_another(labels))
        is_short = each(rows // own.count) <= max(FEWEST_POLISHED, POLISHED_SHARE * own.count)
        allowed, spent = np.where(is_short, own.count, POLISHED_SAMPLE), np.zeros(len(labels), int)
        while len(rows := rows[some_of_each(rows // own.count, (allowed - spent)[rows // own.count])]):
            members, starts = np.divmod(rows, own.count)
            before, done.flat[rows] = labels.flat[rows], True
            labels.flat[rows] = self._careful.run(states[:, members, places[starts]].T).labels
            errors, spent = each(members[labels.flat[rows] != before]), spent + each(members)
            allowed = np.minimum(allowed * POLISHED_GROWTH ** errors.clip(0, POLISHED_GROWTH), own.count)
            rows = np.flatnonzero(_beside_another(labels) & ~done) if errors.any() else rows[:0]

    def _dead_ends(self, starts: np.ndarray) -> tuple[dict[int, int], set[int]]:
        """For undecided starts: by member an unstable equilibrium where some stop, and the members with any other."""
        has_any = np.isfinite(self.unstable[members_of(starts), :, 0]).any(axis=1)
        others, starts = set(members_of(starts[~has_any]).tolist()), starts[has_any]
        if not len(starts):
            return {}, others
        accurate, members = self.mapper.accurately(), members_of(starts)
        journey = follow(accurate.dynamics, accurate.wide, starts, accurate.budget)
        near = accurate.dynamics.space.distance(journey.ends[:, None, :-1], self.unstable[members]) < SAME_STATE
        stopped = (journey.labels == UNDECIDED) & (journey.steps < accurate.budget) & near.any(axis=1)
        ends = dict(zip(members[stopped].tolist(), near[stopped].argmax(axis=1).tolist()))
        return ends, others | set(members[~stopped].tolist())

    def _fastest(self, starts: np.ndarray) -> int:
        dynamics = self.mapper.dynamics
        with np.errstate(all="ignore"):
            return int(
                np.nan_to_num(np.abs(rates_at(dynamics.model, starts)) / dynamics.space.scale).max(axis=1).argmax()
            )

    def _maps(self, members: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, list[Tally]]:
        mapper, own = self.mapper, self.starts.own
        (order, index), sampled = in_patches(own.shape), isinstance(own, Samples)
        states = self.starts.of_members(members, list(index))
        wanted = min(
            own.count, max(CHECKED_OF_MEMBER, int(own.count * (SAMPLES_CHECKED if sampled else CHECKED_SHARE)))
        )
        checked = (np.arange(wanted) * own.count + generator.integers(own.count, size=(len(members), wanted))) // wanted
        if sampled and self.polishes:  # a fixed step overshoots first at the fastest start
            checked = np.column_stack([checked, np.full(len(members), self._fastest(states[:-1, 0].T))])
        outcome, passed = self._run(mapper, states, checked)
        if (again := ~passed).any():
            better, passed[again] = self._run(self._careful, states[:, again], checked[again])
            outcome.labels[again], outcome.negative[again] = better.labels, better.negative
        labels = np.empty(outcome.labels.shape, mapper.dtype)
        labels[:, order] = outcome.labels
        if self.polishes and not sampled:
            self._polish(labels.reshape(len(members), *own.shape), states)
        rows, columns = np.nonzero(labels == UNDECIDED)
        kept = some_of_each(rows, SAMPLE)
        dead_ends, unexplained = self._dead_ends(states[:, rows[kept], np.argsort(order)[columns[kept]]].T)
        counts = np.column_stack([np.count_nonzero(labels == n, axis=1) for n in range(OTHERS[0], mapper.listed)])
        # So many may stop at a saddle because rounding has ended their way round a heteroclinic cycle.
        failed = (
            ~passed
            | np.isin(members, list(unexplained))
            | (np.bincount(rows, minlength=len(members)) > HOPELESS * own.count + CHECKED_OF_MEMBER)
        )
        confirmed = (np.take_along_axis(outcome.labels, checked, axis=1) >= 0).sum(axis=1)
        return labels, [
            Tally(
                counts[row].tolist(),
                int(np.count_nonzero(outcome.negative[row])),
                confirmed=int(confirmed[row]),
                rerun=bool(again[row]),
                failed=bool(failed[row]),
                dead_end=dead_ends.get(member),
            )
            for row, member in enumerate(members.tolist())
        ]

    def _batch(self, tile: Tile) -> TileResult:
        members = np.arange(len(self.shared))[tile.slices[0]]
        labels, served = (
            np.full((len(members), self.starts.own.count), UNDECIDED, self.mapper.dtype),
            self.shared[members],
        )
        tallies = dict.fromkeys(members.tolist(), Tally([0] * len(OTHERS), failed=True))
        if served.any():
            labels[served], own = self._maps(members[served], tile.generator())
            tallies |= dict(zip(members[served].tolist(), own))
        return TileResult(labels.reshape(tile.shape), tallies, Evidence())

    def __call__(self, tiles: Sequence[Tile]) -> list[TileResult]:
        return list(map(self._batch, tiles))


def batches_for(finder: AnyBatchedFinder, starts: BatchStarts, state: MapState, mapper: BasinMapper) -> Batches:
    unstable = np.full((starts.size, 1, len(starts.low)), np.nan)
    if isinstance(finder, BatchedFinder):
        unstable = np.vstack([finder.equilibria.branches.states, unstable[0]])[finder.equilibria.unstable]
    # Where single labels change with the tolerance, the accurate solver's are no better.
    polishes = state.solver.is_open and mapper.accurate is not None and not state.selection.sensitive
    return Batches(mapper, finder.regions_at(NARROW), starts, finder.shared, unstable, polishes)

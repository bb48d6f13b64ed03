"""Running one batch of a sweep through the loop of `basins`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxnsfd.attractors.finders.batched import BatchedFinder, some_of_each
from jaxnsfd.basins.batched_discovery import AnyBatchedFinder, Batch, batched_finder
from jaxnsfd.basins.batches import batches_for
from jaxnsfd.basins.constants import MANY_PROBES, PROBES
from jaxnsfd.basins.loop import MapState, map_until_verified, set_up
from jaxnsfd.basins.mapper import OTHERS
from jaxnsfd.basins.starts.batch import BatchStarts
from jaxnsfd.basins.starts.layout import Tile
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import UNDECIDED
from jaxnsfd.jobs.journal import LABELS
from jaxnsfd.jobs.progress import activity
from jaxnsfd.jobs.runner import Runner
from jaxnsfd.studies.maps.job import Job
from jaxnsfd.studies.maps.report import Reporter
from jaxnsfd.studies.maps.tile_run import TileRun, journal_for, ledger_for
from jaxnsfd.studies.sweeps.shared import Attractors, SharedMaps, attractors_of


class Attempt(NamedTuple):
    """What has come of a batch. Members are given by their places in it."""

    maps: SharedMaps
    unexplained: np.ndarray  # some starts, with their members, that have reached none of the known attractors
    alone: set[int]  # the members that no batch can serve
    resumed: int  # the starts that an earlier run had labelled
    sensitive: bool  # whether single labels change with the tolerance


@dataclass(frozen=True, eq=False)
class _Timing:
    """The work of finding settling times. For a tile it gives their count, their sum and those in time, by label."""

    dynamics: Dynamics
    starts: BatchStarts
    labels: np.ndarray
    centres: np.ndarray  # by member and label
    return_times: np.ndarray
    orbits: dict[tuple[int, int], tuple[np.ndarray, float]]  # the points and the period of each cycle
    distance: float
    within: float
    patience: int

    def _sums(self, tile: Tile) -> np.ndarray:
        from jaxnsfd.analysis.batch_settling import batch_settling_times

        sums, labels = np.zeros((3, tile.shape[0], self.centres.shape[1])), self.labels[tile.slices].ravel()
        index = tile.index(rows := np.flatnonzero(labels >= 0))
        places, numbers = (index[0], labels[rows]), np.full(self.return_times.shape, -1)
        for number, place in enumerate(self.orbits):
            numbers[place] = number
        units = np.where(self.starts.widths > 0, self.starts.widths, self.dynamics.space.scale)
        known = self.centres[places], self.return_times[places], units, self.distance, self.patience
        orbits: Any = list(self.orbits.values())
        times = batch_settling_times(self.dynamics, self.starts.states(index), *known, orbits, numbers[places])
        for total, values in zip(sums, (np.isfinite(times), np.nan_to_num(times), times <= self.within)):
            np.add.at(total, (places[0] - tile.origin[0], places[1]), values)
        return sums

    def __call__(self, tiles: Sequence[Tile]) -> list[np.ndarray]:
        return list(map(self._sums, tiles))


def _timed(maps: SharedMaps, job: Job, finder: BatchedFinder, state: MapState, tiles: TileRun) -> SharedMaps:
    """The maps with each attractor's mean settling time, and its share that has settled in time."""
    found, extras, labels = maps.attractors, job.extras, np.asarray(maps.labels)
    assert extras.distance
    centres = np.where((found.kinds == "equilibrium")[..., None], found.states, np.nan)
    return_times, firsts = found.fields["return_time"].copy(), (finder.captors >= 0).sum(axis=1)
    orbits = {}
    for (member, label), record in found.records.items():
        return_times[member, label] = record.return_time or np.nan
        if record.period:
            orbits[member, label] = finder.others[member][label - firsts[member]].points, record.period
    known = centres, return_times, orbits, extras.distance, extras.within or 0.0, state.mapper.patience
    work: Any = _Timing(finder.dynamics, maps.starts, np.where(maps.counts.any(axis=1), labels.T, UNDECIDED).T, *known)
    with activity(tiles.runner.progress, "finding the settling times"), np.errstate(invalid="ignore"):
        timed, total, in_time = np.concatenate(list(tiles.runner.each(work, tiles.ledger.tiles)), axis=1)
        feasible = (labels.reshape(len(timed), -1) != OTHERS[0]).sum(axis=1, keepdims=True)
        found.fields["mean_settle_time"] = total / timed
        if extras.within:
            found.fields["returned"] = np.where(timed > 0, in_time / feasible, np.nan)
    note = (
        f"A start has settled once it stays within {extras.distance:g} of its attractor, in units of the model's box."
    )
    head = maps.reporter.heading
    head = replace(head, settle_within=extras.distance, within=extras.within, notes=(*head.notes, note))
    return replace(maps, reporter=replace(maps.reporter, heading=head))


def _labelled(
    finder: AnyBatchedFinder, state: MapState, starts: BatchStarts, runner: Runner, folder: Path | None
) -> TileRun:
    ledger = ledger_for(starts)
    if folder:
        (ledger := journal_for(ledger, folder, {}, [f"axis_{n}" for n in range(len(starts.shape))])).read()
    map_until_verified(state, tiles := TileRun(starts, ledger, runner, partial(batches_for, finder, starts, state)))
    return tiles


def attempt(
    batch: Batch,
    job: Job,
    starts: BatchStarts,
    suspects: np.ndarray | None,
    sensitive: bool,
    runner: Runner,
    folder: Path | None,
) -> Attempt:
    """Maps those members that one mapper serves. It serves none if the witness refutes it.

    A second attempt follows more starts to find the attractors, among them the `suspects` of the first. It has
    the hardest members of the first, so if single labels were `sensitive` there, they count as such here too.
    """
    with activity(runner.progress, "finding attractors") as tell:
        more = np.empty((0, len(starts.low) + 1)) if suspects is None else suspects
        pilot = starts.probes(batch.probes if suspects is None else MANY_PROBES, more)
        finder, equilibria = batched_finder(batch, job.solver, pilot.entering, tell)
        state = set_up(finder, job.solver, pilot, tell, sensitive=sensitive)
    tiles = _labelled(finder, state, starts, runner, folder)
    reporter, labels = Reporter.of(job.model, job.starts, state), np.asarray(tiles.ledger.values(LABELS))
    tallies = {member: tally for own in tiles.tallies.values() for member, tally in own.items()}
    served = {n: tallies[n] for n in sorted(tallies) if not (tallies[n].failed or reporter.findings.refuting)}
    counts = np.zeros((starts.size, state.mapper.listed), int)
    counts[list(served)] = np.reshape(
        [tally.counts[len(OTHERS) :] for tally in served.values()], (len(served), counts.shape[1])
    )
    attractors: Attractors = attractors_of(finder, state.mapper, starts, labels, counts)
    explored = frozenset(finder.own if isinstance(finder, BatchedFinder) else ())
    maps = SharedMaps(reporter, finder.dynamics, starts, served, counts, labels, attractors, equilibria, explored)
    if job.extras.distance and isinstance(finder, BatchedFinder) and counts.any():
        maps = _timed(maps, job, finder, state, tiles)
    failed = np.setdiff1d(np.flatnonzero(finder.shared), list(served)).astype(int)
    rows, *index = np.nonzero(labels[failed] == UNDECIDED)
    chosen = some_of_each(rows, PROBES)
    unexplained = starts.states([failed[rows[chosen]], *(own[chosen] for own in index)])
    resumed = sum(member in served for tile in tiles.resumed for member in tiles.tallies[tile.number])
    return Attempt(maps, unexplained, finder.alone, resumed * starts.own.count, state.selection.sensitive)

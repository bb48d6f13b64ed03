"""Estimates from paths that are simply run until they arrive. Only sums are kept, so any number of them fits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxnsfd.analysis.constants import SIGNIFICANCE
from jaxnsfd.analysis.measures import interval
from jaxnsfd.basins.starts.layout import Tile
from jaxnsfd.integrate.labels import DIVERGED, RUNNING
from jaxnsfd.integrate.noise.passage import Limits, Passage, Paths
from jaxnsfd.jobs.journal import LABELS
from jaxnsfd.jobs.ledger import Ledger
from jaxnsfd.jobs.progress import bar, ticking
from jaxnsfd.jobs.runner import Runner
from jaxnsfd.studies.tipping.constants import FEWEST_PATHS, TILE_VALUES
from jaxnsfd.studies.tipping.record import Interval

LOST, WAITING, TIMES, SQUARES = range(-4, 0)  # the columns of the sums, after the count at each target


class Estimate(NamedTuple):
    chances: list[tuple[float, Interval]]
    mean_time: float | None
    mean_time_interval: Interval
    not_arrived: int
    diverged: int
    compared: np.ndarray  # the values by which two steps are compared
    errors: np.ndarray  # their standard errors
    doubt: str | None = None


def quantile_for(comparisons: int, samples: float = math.inf) -> float:
    """The standard errors that so many means exceed, all together, once in twenty times."""
    from scipy.special import stdtrit

    return float(-stdtrit(min(max(samples - 1, 1), 1 / SIGNIFICANCE**6), SIGNIFICANCE / 2 / comparisons))


@dataclass(frozen=True, eq=False)
class Batch:
    """So many paths from each start. Those of one start are cut into parts, each of which has a row of sums."""

    passage: Passage
    starts: np.ndarray
    paths: int
    until: float
    seed: tuple[int, ...]

    @cached_property
    def _part(self) -> int:
        return min(self.paths, max(FEWEST_PATHS, TILE_VALUES // self.starts.shape[1]))

    @cached_property
    def _parts(self) -> int:
        return -(-self.paths // self._part)

    def ledger(self) -> Ledger:
        rows, columns = len(self.starts) * self._parts, len(self.passage.targets) - LOST
        size = min(rows, max(1, TILE_VALUES // self.starts.shape[1] // self._part))
        tiles = [Tile(n, (i, 0), (min(size, rows - i), columns)) for n, i in enumerate(range(0, rows, size))]
        return Ledger((rows, columns), tiles, (size, columns))

    def begun(self, numbers: np.ndarray) -> Paths:
        return self.passage.paths_from(self.starts[numbers // self.paths], self.seed, numbers)

    def ended(self, numbers: np.ndarray) -> Paths:
        """The paths with these numbers, at their ends."""
        return self.passage.run(self.begun(numbers), Limits(round(self.until / self.passage.dynamics.dt)))

    def _sums(self, tile: Tile) -> np.ndarray:
        start, part = np.divmod(np.arange(tile.shape[0]) + tile.origin[0], self._parts)
        own = part[:, None] * self._part + np.arange(self._part)
        rows, places = np.nonzero(own < self.paths)
        paths = self.ended(start[rows] * self.paths + own[rows, places])
        times = self.passage.times(paths) * (paths.end != DIVERGED)
        columns = [paths.end == end for end in (*range(len(self.passage.targets)), DIVERGED, RUNNING)]
        return np.column_stack([np.bincount(rows, column, tile.shape[0]) for column in (*columns, times, times**2)])

    def __call__(self, tiles: Sequence[Tile]) -> list[np.ndarray]:
        return list(map(self._sums, tiles))

    def sums(self, runner: Runner, ledger: Ledger | None = None) -> np.ndarray:
        """A row for each start. A ledger on disk spares the tiles that an earlier run has done."""
        ledger = ledger or self.ledger()
        done = ledger.begin(LABELS, repr((self.passage.dynamics.dt, self.paths, self.until, self.seed)), np.float64)
        tiles, task = [x for x in ledger.tiles if x.number not in done], f"paths at dt = {self.passage.dynamics.dt:.3g}"
        with ticking(bar(runner.progress, task, "tiles", len(ledger.tiles), len(done))) as shown:
            for tile, found in zip(tiles, runner.each(self, tiles), strict=True):
                ledger.put(LABELS, tile, found)
                shown.update(1)
        return np.asarray(ledger.values(LABELS)[:]).reshape(len(self.starts), self._parts, -1).sum(axis=1)


def mean_times(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean time for which the paths of each row have run, and its standard error. Those that blew up are apart."""
    count = sums[..., :TIMES].sum(axis=-1) - sums[..., LOST]
    with np.errstate(all="ignore"):
        mean = sums[..., TIMES] / count
        return mean, np.sqrt((sums[..., SQUARES] / count - mean**2).clip(0) / (count - 1))


def direct_estimate(sums: np.ndarray) -> Estimate:
    total, counts = sums.sum(axis=0), sums[:, :TIMES]
    paths, waiting, (mean, error) = round(total[:TIMES].sum()), round(total[WAITING]), mean_times(total)
    reach = quantile_for(1, paths - total[LOST]) * np.nan_to_num(error, nan=np.inf)
    each = counts.sum(axis=1, keepdims=True)
    shares = (counts + 1) / (each + 2)  # so that a count of 0 has an error too
    means, errors = mean_times(sums)
    return Estimate(
        [(float(count / paths), interval(round(count), paths)) for count in total[:LOST]],
        None if waiting or np.isnan(mean) else float(mean),
        (float(np.fmax(mean - reach, 0)), math.inf if waiting else float(mean + reach)),
        waiting,
        round(total[LOST]),
        np.append(counts[:, :-1] / each, means),
        np.append(np.sqrt(shares * (1 - shares) / each)[:, :-1], errors),
    )

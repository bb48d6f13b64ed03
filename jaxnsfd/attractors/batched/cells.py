"""The trials of lattice cells at many parameter values, which share their kernel calls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxnsfd.attractors.constants import (
    BATCH_TRIALS,
    FEW,
    MOSTLY,
    RESERVE_DWELL,
    TRIAL_DWELLS,
    WIDE_BATCH_CELLS,
)
from jaxnsfd.attractors.distance import thinned
from jaxnsfd.attractors.known import KnownAttractor
from jaxnsfd.attractors.regions.capture import InCells
from jaxnsfd.attractors.regions.covering import cover, relative_size, trial_starts
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import at_members
from jaxnsfd.integrate.loops.settle import follow
from jaxnsfd.integrate.pool import side_by_side
from jaxnsfd.integrate.regions.lookup import BatchRegions
from jaxnsfd.models.space import Space


class OnTrial(NamedTuple):
    member: int
    label: int
    points: np.ndarray
    capture: InCells


def _widen(space: Space, own: OnTrial, width: np.ndarray, known: Sequence[KnownAttractor]) -> None:
    """Gives an attractor cells of this width, unless they hold a part of another one of its member."""
    assert own.capture.unwidened
    dwell, others = own.capture.unwidened.dwell, (x for x in known if x.capture is not own.capture)
    cells = cover(space, own.points, width, 0.5, dwell)
    if not any(cells.holds(thinned(other.points, FEW)).any() for other in others):
        own.capture.levels[:0] = cells, cover(space, own.points, width / 2, 0.5, RESERVE_DWELL * dwell)


@dataclass(frozen=True, eq=False)
class BatchTrials:
    dynamics: Dynamics
    regions: BatchRegions  # with the strict cells of every attractor

    def _arrivals(self, tried: Sequence[OnTrial], reaches: Sequence[np.ndarray], count: int) -> np.ndarray:
        """For each attractor, the share of so many starts within its reach that end in its strict cells."""
        if not tried:
            return np.empty(0)
        dynamics, budget = self.dynamics, 0
        starts = [at_members(trial_starts(dynamics, x.points, r, count), x.member) for x, r in zip(tried, reaches)]
        for capture in (own.capture for own in tried):
            assert capture.unwidened
            budget = max(
                budget, TRIAL_DWELLS * capture.levels[-1].dwell * dynamics.burst + 2 * capture.unwidened.window
            )
        labels = follow(dynamics, self.regions, np.concatenate(starts), budget).labels.reshape(len(tried), count)
        return (labels == [[own.label] for own in tried]).mean(axis=1)

    def attract(self, tried: Sequence[OnTrial]) -> np.ndarray:
        """Whether each attracts. Its cells reach half a cell from it, and the trials begin up to two beyond that."""
        return self._arrivals(tried, [(0.5 + 2) * own.capture.levels[-1].width for own in tried], FEW) >= MOSTLY

    def widen(self, tried: Sequence[OnTrial], known: Mapping[int, Sequence[KnownAttractor]]) -> None:
        """Gives each the widest cells from around which every trial arrives, and some in reserve."""
        space = self.dynamics.space
        for count in WIDE_BATCH_CELLS:
            widths = (relative_size(space, own.points) * space.scale_near(own.points) / count for own in tried)
            pairs = [
                (own, width)
                for own, width in zip(tried, widths)
                if len(own.capture.levels) == 1 and (width > own.capture.levels[0].width).any()
            ]
            for trials in (FEW // 2, BATCH_TRIALS):  # a few go first, since most regions that fail do so plainly
                shares = self._arrivals([own for own, _ in pairs], [2 * width for _, width in pairs], trials)
                pairs = [pair for pair, share in zip(pairs, shares) if share == 1]
            side_by_side(lambda pair: _widen(space, *pair, known[pair[0].member]), pairs)
        for own in tried:
            own.capture.unwidened = None

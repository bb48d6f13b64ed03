"""The same starts at many members, which are sets of parameter values."""

from dataclasses import dataclass

import numpy as np

from jaxnsfd.basins.constants import LARGEST_TILE, PILOT, TILES_WANTED
from jaxnsfd.basins.starts.layout import Index, Pilot, Starts
from jaxnsfd.integrate.labels import at_members


@dataclass(frozen=True, eq=False)
class BatchStarts(Starts):
    """A state has the number of its member in a last column."""

    own: Starts
    # If the box or the start follows the parameters: each member's lowest and highest starts, (members, 2, variables).
    boxes: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size, *self.own.shape

    def _values(self, variable: int, axis: int, index: Index) -> np.ndarray:
        return self.states(index)[:, variable]

    def _moved(self, states: np.ndarray, members: np.ndarray) -> np.ndarray:
        """The states at the same places in the boxes of these members."""
        if self.boxes is None:
            return states
        own, low, high = self.own, self.boxes[members, 0], self.boxes[members, 1]
        shares = (states - (own.low + own.high) / 2) / np.where(own.high > own.low, own.high - own.low, 1)
        return (low + high) / 2 + shares * (high - low)

    def states(self, index: Index) -> np.ndarray:
        return at_members(self._moved(self.own.states(index[1:]), index[0]), index[0])

    def of_members(self, members: np.ndarray, index: Index) -> np.ndarray:
        """The same starts at each of some members, by variable, member and start."""
        states = np.empty((len(self.low) + 1, len(members), len(index[0])))
        states[:-1] = np.moveaxis(self._moved(self.own.states(index)[None], members[:, None]), -1, 0)
        states[-1] = members[:, None]
        return states

    def probes(self, each: int, more: np.ndarray) -> Pilot:
        """At least so many starts at each member, with some `more`, in a random order."""
        starts, generator = self.own.pilot().entering, np.random.default_rng(0)
        members = np.tile(np.arange(self.size), min(len(starts), max(each, PILOT // self.size)))
        # Each member takes a stretch of the shuffled starts, and so none twice.
        rows = (generator.integers(len(starts), size=self.size)[members] + np.arange(len(members)) // self.size) % len(
            starts
        )
        probes = at_members(self._moved(generator.permutation(starts)[rows], members), members)
        probes = generator.permutation(np.concatenate([probes, more]))
        return Pilot(probes, probes, None, len(probes))

    def tile_shape(self, refined: bool = False) -> tuple[int, ...]:
        """A tile holds the whole maps of some members."""
        most = LARGEST_TILE // self.own.count
        return max(1, int(np.clip(-(-self.size // TILES_WANTED), most // 2, most))), *self.own.shape

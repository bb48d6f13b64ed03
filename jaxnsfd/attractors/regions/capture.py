"""An attractor's capture regions: wide ones, where a start is stopped, and strict ones, where it has arrived."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxnsfd.attractors.regions.ellipsoids import clear_of
from jaxnsfd.integrate.regions.cells import Cells
from jaxnsfd.integrate.regions.lookup import Ellipsoid
from jaxnsfd.models.space import Space

Shapes = list[Ellipsoid] | list[Cells]


class CaptureRegion(ABC):
    """The states from which a start is known to reach one attractor, so that it need not be run further."""

    pace = 0.0  # the time between two looks at a start, if that matters
    approach = 0  # the steps in which a start comes into the strict regions, if the usual limit would not do

    @abstractmethod
    def regions(self, space: Space, obstacles: np.ndarray) -> tuple[Shapes, Shapes]:
        """The wide and the strict regions, given states that are known to stay where they are."""

    @abstractmethod
    def shrink(self) -> bool:
        """Narrows the wide regions towards the strict ones. False if there was no room left between them."""

    @abstractmethod
    def arrived(self, space: Space, states: np.ndarray) -> np.ndarray:
        """Which states lie in the strict regions, or far nearer to them than to the edge of the wide ones."""

    def crowds(self, states: np.ndarray) -> bool:
        """Whether it must shrink to make room for a new attractor with these states."""
        return False


@dataclass
class InEllipsoids(CaptureRegion):
    """Lyapunov ellipsoids around an equilibrium or around periodic points."""

    ellipsoids: list[Ellipsoid]
    tightness: float  # the share of their radius within which a start has arrived for good
    cleared: list[Ellipsoid] | None = None  # the wide regions as they were last given out, which may be far smaller

    def regions(self, space: Space, obstacles: np.ndarray) -> tuple[Shapes, Shapes]:
        wide = self.cleared = [clear_of(space, ellipsoid, obstacles) for ellipsoid in self.ellipsoids]
        return wide, [ellipsoid.scaled(self.tightness) for ellipsoid in wide]

    def arrived(self, space: Space, states: np.ndarray) -> np.ndarray:
        radii = [np.linalg.norm(space.difference(states, e.centre) @ e.metric.T, axis=1) for e in self.ellipsoids]
        return np.min(radii, axis=0) <= np.sqrt(self.tightness)

    def shrink(self) -> bool:
        if self.tightness >= 1:
            return False
        factor = max(0.5, self.tightness)
        self.ellipsoids = [ellipsoid.scaled(factor) for ellipsoid in self.cleared or self.ellipsoids]
        self.cleared = None
        self.tightness /= factor
        return True


class Unwidened(NamedTuple):
    """What is needed to try wide cells, once the attractors beside them are known."""

    dwell: int
    window: int


@dataclass
class InCells(CaptureRegion):
    """Lattice cells that cover a limit cycle, a torus, a chaotic set or a continuum of equilibria."""

    levels: list[Cells]  # from the widest that is trusted to the strictest
    unwidened: Unwidened | None = None
    pace: float = 0.0
    approach: int = 0

    def regions(self, space: Space, obstacles: np.ndarray) -> tuple[Shapes, Shapes]:
        return self.levels[:1], self.levels[-1:]

    def arrived(self, space: Space, states: np.ndarray) -> np.ndarray:
        return self.levels[-1].holds(space.wrapped(states))

    def shrink(self) -> bool:
        if len(self.levels) == 1:
            return False
        del self.levels[0]
        return True

    def crowds(self, states: np.ndarray) -> bool:
        return not self.levels[0].speed_limit and bool(self.levels[0].holds(states).any())

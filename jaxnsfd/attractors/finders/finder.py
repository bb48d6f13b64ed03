"""The interface of an attractor finder, through which the rest of the engine knows a model's attractors."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from jaxnsfd.attractors.finders.constants import (
    FEWEST_PERIODS,
    FIRST_HORIZON,
    HORIZON_GROWTH,
    LONGEST_APPROACH,
    MOST_ATTRACTORS,
    SAMPLE,
)
from jaxnsfd.attractors.finders.observer import Observer
from jaxnsfd.attractors.known import KnownAttractor
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.regions.lookup import Regions


@dataclass(eq=False)
class AttractorFinder(ABC):
    """The attractors that are known so far, and the way in which more are recognised.

    Under adaptive steps these are the model's own attractors. Under a fixed step they are all that the step map has.
    An attractor's label is its place in `attractors`.
    """

    dynamics: Dynamics
    attractors: list[KnownAttractor] = field(default_factory=list, kw_only=True)

    # Whether a new attractor leaves the others their labels and regions, so that finished tiles stay valid.
    appends: ClassVar[bool] = False
    # Whether a start goes all the way to a strict region while attractors are sought, where that is affordable.
    searches_strictly: ClassVar[bool] = False

    @abstractmethod
    def regions(self) -> tuple[Regions, Regions]:
        """The wide regions, in which a start is stopped, and the strict ones, in which it has arrived beyond doubt."""

    @abstractmethod
    def recognise(self, states: np.ndarray, resting: np.ndarray, horizon: int, last: bool) -> bool:
        """Adds the attractors that these end states are on or near, and says whether there were any.

        The states have just run for `horizon` steps, unless they are `resting`. With `last`, they will run no further.
        """

    @abstractmethod
    def observer(self, starts: np.ndarray) -> Observer:
        """What tells, from the steps of another solver, on which attractor each of these starts has arrived."""

    @abstractmethod
    def digest(self, wide: Regions) -> bytes:
        """Bytes that change whenever the wide regions would give some start another attractor."""

    def begin(self, starts: np.ndarray, limit: int) -> np.ndarray:
        """Finds what needs no search, and gives the starts whose end states it wants to see."""
        return starts

    def finish(self, unsettled: np.ndarray) -> None:  # noqa: B027 (it is optional)
        """Widens the new attractors' regions, now that their neighbours are known. Some states may still move."""

    def search_regions(self) -> Regions:
        """The regions in which a start stops while attractors are sought."""
        return self.regions()[self.searches_strictly]

    def long_runners(self, states: np.ndarray) -> np.ndarray:
        """The rows of those moving states that are followed further."""
        return np.sort(np.random.default_rng(0).permutation(len(states))[:SAMPLE])

    def mark_reached(self, labels: list[int]) -> None:
        """Only attractors that some start has reached are reported."""
        for label in labels:
            self.attractors[label].reached = True

    def shrink(self, label: int) -> bool:
        """Narrows an attractor's wide regions. It is False if they are as narrow as the strict ones already."""
        return self.attractors[label].capture.shrink()

    def identity(self, label: int) -> Hashable:
        """A name for a label that lasts when the attractors are numbered anew."""
        return self.attractors[label] if label >= 0 else label

    def label_of(self, identity: Hashable) -> int | None:
        """The present label for such a name. A continuum that has grown stands for what it was before."""
        if not isinstance(identity, KnownAttractor):
            return identity if isinstance(identity, int) else None
        for label, attractor in enumerate(self.attractors):
            if attractor is identity or (
                attractor.replaces(identity) and attractor.holds(self.dynamics, identity.points[:1])[0]
            ):
                return label
        return None

    def covers(self, starts: np.ndarray) -> np.ndarray:
        """Which starts its regions serve."""
        return np.ones(len(starts), bool)

    def witnessed_members(self) -> list[int]:
        """The sets of parameter values at which the witness runs starts. A single map has only one."""
        return [0]

    @property
    def listed(self) -> int:
        """The number of attractors that are reported. They have the lowest labels."""
        return sum(attractor.reached for attractor in self.attractors)

    @property
    def is_full(self) -> bool:
        return len(self.attractors) >= MOST_ATTRACTORS

    @property
    def pace(self) -> float:
        """The time between two looks at a start with which the capture regions were tried."""
        return max((attractor.capture.pace for attractor in self.attractors), default=0.0)

    @property
    def approach(self) -> int:
        """The further steps that a start may need because an attractor draws it in so weakly."""
        return min(LONGEST_APPROACH, max((attractor.capture.approach for attractor in self.attractors), default=0))

    @property
    def first_horizon(self) -> int:
        """The steps before the first look at the starts that still move. A forced model gets enough periods."""
        dynamics = self.dynamics
        if dynamics.runs_freely:
            return FIRST_HORIZON // dynamics.step_cost_ratio
        return max(FIRST_HORIZON, FEWEST_PERIODS // HORIZON_GROWTH * dynamics.burst // dynamics.step_cost_ratio)

    def search_limit(self, limit: int) -> int:
        """The steps for which end states are followed, given those that any start may take."""
        return limit

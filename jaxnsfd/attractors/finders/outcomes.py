"""The finder for questions that need no list of attractors.

They are whether a start meets a named outcome, and whether it comes back to one given attractor. Whatever does
neither by a deadline ends elsewhere.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxnsfd.attractors.end_states import EndStates
from jaxnsfd.attractors.finders.constants import FEW, FIRST_HORIZON, HORIZON_GROWTH, LASTING
from jaxnsfd.attractors.finders.large import LargeFinder
from jaxnsfd.attractors.known import KnownAttractor
from jaxnsfd.attractors.large.capture import HostCapture
from jaxnsfd.attractors.record import ELSEWHERE, OUTCOME
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import UNDECIDED, members_of
from jaxnsfd.integrate.loops.settle import follow
from jaxnsfd.integrate.regions.host import Deadline, LastingCondition
from jaxnsfd.integrate.regions.lookup import no_regions
from jaxnsfd.models.model import frame_of
from jaxnsfd.models.structure.rotation import unturned


@dataclass(eq=False, kw_only=True)
class Outcome(KnownAttractor):
    """A named outcome or, with no name, all that ends elsewhere. Its points are the end states of some starts."""

    name: str | None = None

    @classmethod
    def recognise(cls, sample: EndStates) -> Sequence[KnownAttractor]:
        return []

    @property
    def kind(self) -> str:
        return ELSEWHERE if self.name is None else OUTCOME

    def is_spurious(self, dynamics: Dynamics) -> bool:
        return False


def _medians(values: np.ndarray, groups: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """The median of the values in each group, or that group's entry in `otherwise` if it has none."""
    ordered, counts = values[np.lexsort((values, groups))], np.bincount(groups, minlength=len(otherwise))
    middles = (np.cumsum(counts) - counts + (counts - side) // 2 for side in (0, 1))
    return np.where(counts > 0, sum(ordered.take(middle, mode="clip") for middle in middles) / 2, otherwise)


@dataclass(eq=False)
class OutcomeFinder(LargeFinder):
    """With an attractor to come back to, that takes the place of the model's outcomes."""

    home: KnownAttractor | None = None

    def _groups(self, starts: np.ndarray) -> np.ndarray:
        """The member of each start. A single map has only one."""
        return members_of(starts) if self.dynamics.members else np.zeros(len(starts), int)

    def _times(self, by_member: np.ndarray) -> Any:
        return by_member if self.dynamics.members else float(by_member[0])

    def _shown(self, states: np.ndarray) -> np.ndarray:
        return unturned(self.dynamics.model, states[:FEW, : len(self.dynamics.space.scale)])

    def begin(self, starts: np.ndarray, limit: int) -> np.ndarray:
        dynamics, steps = self.dynamics, max(LASTING, FEW // 2 * self.dynamics.stride)
        if self.home is not None:
            self.attractors.append(self.home)
        else:
            some, points = starts if dynamics.members else starts[:FEW], starts[:1, : len(dynamics.space.scale)]
            journey = follow(dynamics, no_regions(starts.shape[1]), some, steps)
            # The time of all the steps counts even for a start that rests sooner, since another may linger for longer.
            times = journey.times * np.maximum(1, steps / journey.steps.clip(1))
            duration = self._times(_medians(times, self._groups(some), np.zeros(self._groups(starts).max() + 1)))
            for number, name in enumerate(frame_of(dynamics.model).outcomes):
                capture = HostCapture(
                    LastingCondition(number, duration), LastingCondition(number, HORIZON_GROWTH * duration)
                )
                self.attractors.append(Outcome(points, points, capture, reached=True, name=name))
        deadline, ends = self._deadline(starts, steps, limit)
        capture = HostCapture(Deadline(self._times(deadline)), Deadline(self._times(2 * deadline)))
        self.attractors.append(Outcome(ends, ends, capture, reached=True))
        return starts[:0]

    def _deadline(self, starts: np.ndarray, steps: int, limit: int) -> tuple[np.ndarray, np.ndarray]:
        """For each member twice the time of the last arrival, and the states of some starts that have not arrived.

        A member's starts run until several times as long as that arrival has passed without another.
        """
        states, clocks, spent = starts, np.zeros(len(starts)), 0
        last, waited = np.zeros((2, self._groups(starts).max() + 1))
        while len(states) and spent < limit:
            steps = min(limit, max(2 * LASTING, steps, spent))
            journey, groups = follow(self.dynamics, self.search_regions(), states, steps), self._groups(states)
            clocks, spent = clocks + journey.times, spent + steps
            np.maximum.at(last, groups[journey.labels >= 0], clocks[journey.labels >= 0])
            for label, outcome in enumerate(self.attractors):
                if isinstance(outcome, Outcome) and (journey.labels == label).any():
                    outcome.points = outcome.outline = self._shown(journey.ends[journey.labels == label])
            others, waited = journey.ends[journey.labels == UNDECIDED], _medians(clocks, groups, waited)
            going = (journey.labels == UNDECIDED) & (journey.steps >= steps)
            going &= (spent < FIRST_HORIZON) | np.isin(groups, groups[going & (clocks < HORIZON_GROWTH * last[groups])])
            states, clocks = journey.ends[going], clocks[going]
        return np.where(last > 0, 2 * last, waited), self._shown(others if len(others) else starts[:1])

    def finish(self, unsettled: np.ndarray) -> None:
        """Outcomes keep their order, and have nothing to widen."""

    def recognise(self, states: np.ndarray, resting: np.ndarray, horizon: int, last: bool) -> bool:
        return False

    def digest(self, wide: object) -> bytes:
        return repr([(c.shrinks, c.wide if isinstance(c.wide, Deadline) else None) for c in self.captures]).encode()

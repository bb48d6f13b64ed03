"""The finder for named outcomes at many sets of parameter values. Each has its own durations and deadline."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxnsfd.attractors.distance import thinned
from jaxnsfd.attractors.finders.constants import HANDFUL
from jaxnsfd.attractors.finders.observer import Observer, path_observer
from jaxnsfd.attractors.finders.outcomes import OutcomeFinder
from jaxnsfd.integrate.labels import members_of
from jaxnsfd.integrate.regions.host import Deadline, HostRegions, LastingCondition
from jaxnsfd.integrate.regions.lookup import Regions


@dataclass(eq=False, kw_only=True)
class BatchedOutcomeFinder(OutcomeFinder):
    shared: np.ndarray  # for each member, whether it is served
    alone: set[int] = field(default_factory=set)  # the members that no batch can serve

    appends = False

    def begin(self, starts: np.ndarray, limit: int) -> np.ndarray:
        """The deadline is doubled, since the few starts of a member may all have arrived early."""
        rest = super().begin(starts, limit)
        self.captures[-1].shrink()
        return rest

    def regions_at(self, share: float) -> Regions:
        return self.regions()[share < 1]

    def observer(self, starts: np.ndarray) -> Observer:
        """The starts are those of one member."""
        member, unit = int(starts[0, -1]), np.max(self.dynamics.units_of(starts))

        def own(region: Any) -> Any:
            if isinstance(region, LastingCondition):
                return replace(region, duration=unit * region.duration[member])
            return Deadline(unit * region.time[member])

        dynamics, wide = self.dynamics.at_member(member), [[own(capture.wide)] for capture in self.captures]
        return path_observer(dynamics, HostRegions(dynamics.model, wide), HostRegions(dynamics.model, []), len(starts))

    def covers(self, starts: np.ndarray) -> np.ndarray:
        return self.shared[members_of(starts)]

    def witnessed_members(self) -> list[int]:
        return thinned(np.flatnonzero(self.shared), HANDFUL // 2).tolist()

    @property
    def is_full(self) -> bool:
        return True

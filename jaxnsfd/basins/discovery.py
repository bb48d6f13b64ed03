"""Attractor discovery: a sample of the starts runs to its ends, and a finder recognises what it has come to."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxnsfd.attractors.finders.constants import FIRST_HORIZON, HORIZON_GROWTH
from jaxnsfd.attractors.finders.finder import AttractorFinder
from jaxnsfd.attractors.finders.large import LargeFinder
from jaxnsfd.attractors.finders.outcomes import OutcomeFinder
from jaxnsfd.attractors.finders.small import SmallFinder
from jaxnsfd.attractors.known import KnownAttractor
from jaxnsfd.basins.constants import (
    BUDGET_FACTOR,
    FEWEST_LOOKS,
    HOPELESS,
    MOST_FRUITLESS,
    MOST_SEARCHES,
    MOST_STEPS,
    PILOT,
)
from jaxnsfd.basins.mapper import OTHERS, BasinMapper
from jaxnsfd.basins.verification.evidence import Evidence
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import UNDECIDED
from jaxnsfd.integrate.loops.settle import Journey, follow
from jaxnsfd.models.model import frame_of, is_large

Tell = Callable[[str], object]  # says what is being done, for a line of progress


def silent(_: str) -> None:
    """For work whose progress is not shown."""


def step_limit(dynamics: Dynamics, max_steps: int | None) -> int:
    """The steps that one start may take. A forced model gets at least a thousand periods."""
    return max_steps or max(MOST_STEPS // dynamics.step_cost_ratio, FIRST_HORIZON // 2 * dynamics.burst)


def budget_for(dynamics: Dynamics, slowest: int) -> int:
    """The steps that are ample for any start, if the slowest that has arrived took so many."""
    return BUDGET_FACTOR * slowest + FEWEST_LOOKS * dynamics.burst


def finder_for(dynamics: Dynamics, home: KnownAttractor | None = None) -> AttractorFinder:
    """This is the one place in which a single map's finder is chosen. `home` is an attractor to come back to."""
    if home is not None or frame_of(dynamics.model).outcomes:
        return OutcomeFinder(dynamics, home=home)
    return LargeFinder(dynamics) if is_large(dynamics.model) else SmallFinder(dynamics)


class Search(NamedTuple):
    """What came of following some starts."""

    ends: np.ndarray  # for each start, the finder's lasting name for its label
    slowest: int  # the most steps that one needed to reach its label
    restless: bool  # whether some were still moving when their steps ran out
    states: np.ndarray  # the last of each start


def search(finder: AttractorFinder, starts: np.ndarray, limit: int, tell: Tell) -> Search:
    """Follows the starts for ever longer times, and shows the finder the end states that no attractor explains."""
    states, steps, pending = starts.copy(), np.zeros(len(starts), int), np.arange(len(starts))
    horizon, limit, spent, searches, slowest = finder.first_horizon, finder.search_limit(limit), 0, 0, 0
    ends = np.full(len(starts), UNDECIDED, object)
    while len(pending) and spent < limit:
        horizon = min(horizon, limit - spent)
        tell(f"following {len(pending):,} starts for {horizon:,} more steps")
        journey = follow(finder.dynamics, finder.search_regions(), states[pending], horizon)
        states[pending], steps[pending] = journey.ends, steps[pending] + journey.steps
        finder.mark_reached(np.unique(journey.labels[journey.labels >= 0]).tolist())
        unsettled, resting = journey.labels == UNDECIDED, journey.steps < horizon
        ends[pending] = list(map(finder.identity, journey.labels.tolist()))
        slowest = max(slowest, int(steps[pending[~unsettled]].max(initial=0)))
        shown = unsettled & ~journey.gave_up
        last = spent + horizon >= limit
        if searches < MOST_SEARCHES and finder.recognise(journey.ends[shown], resting[shown], horizon, last):
            pending, searches = pending[unsettled], searches + 1
        else:
            pending = pending[unsettled & ~resting]
            pending = pending[finder.long_runners(states[pending])]
            spent, horizon = spent + horizon, HORIZON_GROWTH * horizon
    finder.finish(states[pending])
    return Search(ends, slowest, len(pending) > 0, states)


@dataclass(eq=False)
class Discovery:
    """The attractors that have been found, and what else the search has shown. `learn` adds to it."""

    finder: AttractorFinder
    max_steps: int | None
    found: Search
    fruitless: int  # later searches that have added no attractor
    mapper: BasinMapper  # of the solver that found the attractors
    pilot: Journey  # how the sample fared under the first such mapper
    recoveries: dict[KnownAttractor, float | None] = field(default_factory=dict)  # return times, once worked out

    @property
    def dynamics(self) -> Dynamics:
        return self.finder.dynamics

    @property
    def attractors(self) -> list[KnownAttractor]:
        """Those that some start has reached, in the order of their labels."""
        return self.finder.attractors[: self.mapper.listed]

    def return_times(self) -> list[float | None]:
        """The return time of each of those attractors."""
        for attractor in self.attractors:
            if attractor not in self.recoveries:
                self.recoveries[attractor] = attractor.return_time(self.dynamics)
        return [self.recoveries[attractor] for attractor in self.attractors]

    @property
    def is_curious(self) -> bool:
        """Whether attractors are still sought among the starts that none explains."""
        return self.fruitless < MOST_FRUITLESS and not self.finder.is_full


def _mapper(finder: AttractorFinder, max_steps: int | None, found: Search) -> BasinMapper:
    budget = limit = step_limit(finder.dynamics, max_steps)
    if found.restless and max_steps is None:
        budget = min(limit, max(2 * FIRST_HORIZON, budget_for(finder.dynamics, found.slowest)))
    budget += 0 if max_steps else finder.approach
    patience = budget + (max(limit, MOST_STEPS, finder.approach) if max_steps else limit)
    wide, strict = finder.regions()
    return BasinMapper(finder.dynamics, wide, strict, finder.listed, budget, patience, appends=finder.appends)


def _disputed(finder: AttractorFinder, ends: np.ndarray, labels: np.ndarray) -> list[int]:
    """The labels of the starts that were captured by another attractor than that of their known end."""
    numbers = {finder.identity(label): label for label in range(OTHERS[0], len(finder.attractors))}
    truth = np.array([numbers.get(end, UNDECIDED) for end in ends], int)
    return np.unique(labels[(truth != UNDECIDED) & (labels >= 0) & (labels != truth)]).tolist()


def discover(finder: AttractorFinder, sample: np.ndarray, max_steps: int | None, tell: Tell = silent) -> Discovery:
    """Finds the attractors that a sample of the starts leads to."""
    limit = step_limit(finder.dynamics, max_steps)
    found = search(finder, finder.begin(sample, limit), limit, tell)
    while True:  # the wide regions must give each start the label that it got by going all the way
        mapper = _mapper(finder, max_steps, found)
        pilot = follow(finder.dynamics, mapper.wide, sample[finder.covers(sample)][:PILOT], mapper.budget)
        finder.mark_reached(unlisted := np.unique(pilot.labels[pilot.labels >= mapper.listed]).tolist())
        disputed = _disputed(finder, found.ends, pilot.labels) if finder.searches_strictly and not unlisted else ()
        if not sum(map(finder.shrink, disputed)) and not unlisted:
            break
    # Where a good part of the starts never settles, a few more of them will teach nothing.
    hopeless = found.restless and (found.ends == UNDECIDED).mean() > HOPELESS
    return Discovery(finder, max_steps, found, MOST_FRUITLESS * hopeless, mapper, pilot)


def learn(discovery: Discovery, evidence: Evidence, tell: Tell = silent) -> None:
    """Shrinks the regions that have taken a wrong start, and seeks attractors among the unexplained starts."""
    finder = discovery.finder
    finder.mark_reached(evidence.unlisted)
    for label in evidence.disputed:
        finder.shrink(label)
    if evidence.unexplained and discovery.is_curious:
        known, before = list(finder.attractors), discovery.found
        found = search(finder, np.array(evidence.unexplained), step_limit(finder.dynamics, discovery.max_steps), tell)
        if len(finder.attractors) > len(known):
            discovery.found = before._replace(slowest=max(before.slowest, found.slowest))
        else:  # a line of equilibria that has only grown counts too, or it could void the tiles without end
            discovery.fruitless += 2 * found.restless or set(known) != set(finder.attractors) or finder.appends
    discovery.mapper = _mapper(finder, discovery.max_steps, discovery.found)

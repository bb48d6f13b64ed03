"""The finder for many sets of parameter values at once. Each set is called a member.

Equilibria, periodic orbits and limit cycles are recognised at all members together. A member with anything else, such
as chaos, gets the finder of a single map to look at its end states. All starts still run in the same kernel calls.

A state has the number of its member in a last column. A member's labels are the places of its equilibria among the
`captors`, followed by those of its other attractors.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxnsfd.attractors.batched.cells import BatchTrials, OnTrial
from jaxnsfd.attractors.batched.equilibria import BatchedEquilibria
from jaxnsfd.attractors.batched.limit_cycles import closed_orbits
from jaxnsfd.attractors.batched.periodic import periodic_orbits
from jaxnsfd.attractors.constants import COMPARED_POINTS, NEAR
from jaxnsfd.attractors.distance import thinned
from jaxnsfd.attractors.finders.constants import FEW, HANDFUL, HORIZON_GROWTH, MOST_IN_CELLS, STRICT_SHARE
from jaxnsfd.attractors.finders.finder import AttractorFinder
from jaxnsfd.attractors.finders.observer import Observer
from jaxnsfd.attractors.finders.small import SmallFinder
from jaxnsfd.attractors.kinds.continuum import Continuum
from jaxnsfd.attractors.kinds.equilibrium import StableEquilibrium
from jaxnsfd.attractors.known import KnownAttractor
from jaxnsfd.attractors.periods import is_flow
from jaxnsfd.attractors.regions.capture import CaptureRegion, InCells, InEllipsoids
from jaxnsfd.integrate.labels import UNDECIDED, members_of
from jaxnsfd.integrate.loops.settle import follow
from jaxnsfd.integrate.pool import side_by_side
from jaxnsfd.integrate.regions.lookup import BatchRegions, Ellipsoid, Regions
from jaxnsfd.stability.roots import examine
from jaxnsfd.tolerances import SAME_ROOT, SAME_STATE


def some_of_each(members: np.ndarray, most: int | np.ndarray) -> np.ndarray:
    """Marks at random up to so many of the entries of each member. An array gives that number for each entry."""
    order, ranks = np.lexsort((np.random.default_rng(0).random(len(members)), members)), np.zeros(len(members), int)
    ranks[order] = np.arange(len(members)) - np.searchsorted(members[order], members[order])
    return ranks < most


def _shapes(capture: CaptureRegion, share: float, strict_cells: bool) -> list[Any]:
    if isinstance(capture, InCells):
        return [capture.levels[-1 if strict_cells else min(share < 1, len(capture.levels) - 1)]]
    assert isinstance(capture, InEllipsoids)
    return [ellipsoid.scaled(max(share, capture.tightness)) for ellipsoid in capture.cleared or capture.ellipsoids]


@dataclass(eq=False)
class BatchedFinder(AttractorFinder):
    equilibria: BatchedEquilibria
    shared: np.ndarray  # for each member, whether all that its starts reach is known here
    others: dict[int, list[KnownAttractor]] = field(default_factory=dict)  # by member, after its equilibria
    # The finders of the members that need one. Such a member has its equilibria among the `others`, too.
    own: dict[int, SmallFinder] = field(default_factory=dict)
    return_times: dict[KnownAttractor, float | None] = field(default_factory=dict)  # as far as they come for free
    in_vain: set[tuple[int, int]] = field(default_factory=set)  # the member and the horizon of each fruitless look
    alone: set[int] = field(default_factory=set)  # the members that no batch can serve
    limit: int = 0
    is_finished: bool = False  # from then on, a member that shows something new is left out

    def begin(self, starts: np.ndarray, limit: int) -> np.ndarray:
        self.equilibria.surround(self.dynamics)
        self.limit = limit
        return starts

    @property
    def captors(self) -> np.ndarray:
        """For each member the roots that have its first labels, and −1 after them."""
        captors = self.equilibria.captors.copy()
        captors[list(self.own)] = -1
        return captors

    def regions_at(self, share: float, strict_cells: bool = False) -> BatchRegions:
        """The regions at this share of the wide ones' radius, but no narrower than the strict ones."""
        equilibria, captors = self.equilibria, self.captors
        firsts = (captors >= 0).sum(axis=1).tolist()
        return BatchRegions(
            len(self.dynamics.space.scale),
            [()] * self.listed,
            centres=np.where(captors[..., None] >= 0, equilibria.centres, np.nan),
            metrics=equilibria.metrics[captors] / max(share, STRICT_SHARE),
            others={
                member: [
                    (label, shape)
                    for label, attractor in enumerate(others, firsts[member])
                    for shape in _shapes(attractor.capture, share, strict_cells or not share)
                ]
                for member, others in self.others.items()
            },
        )

    def regions(self) -> tuple[Regions, Regions]:
        return self.regions_at(1), self.regions_at(0)

    def search_regions(self) -> BatchRegions:
        return self.regions_at(1, strict_cells=True)

    def _finder_at(self, member: int) -> SmallFinder:
        """The finder of a single map that knows what is known of this member, under the same labels."""
        if member in self.own:
            return self.own[member]
        dynamics, equilibria, known = self.dynamics.at_member(member), self.equilibria, list[KnownAttractor]()
        for root in np.setdiff1d(equilibria.captors[member], -1)[::-1].tolist():
            state = equilibria.branches.states[root]
            capture = InEllipsoids([Ellipsoid(state, equilibria.metrics[root])], STRICT_SHARE)
            root = examine(dynamics.model, state, SAME_ROOT)
            known.append(StableEquilibrium(state[None], state[None], capture, root=root))
        return SmallFinder(dynamics, attractors=[*known, *self.others.get(member, ())])

    def observer(self, starts: np.ndarray) -> Observer:
        """The starts are those of one member."""
        return self._finder_at(int(starts[0, -1])).observer(starts[:, :-1])

    def _on_trial(self, members: Any) -> list[OnTrial]:
        """The attractors of these members whose cells have yet to be widened."""
        firsts = (self.captors >= 0).sum(axis=1).tolist()
        return [
            OnTrial(member, label, attractor.points, attractor.capture)
            for member in members
            for label, attractor in enumerate(self.others[member], firsts[member])
            if isinstance(attractor.capture, InCells) and attractor.capture.unwidened
        ]

    def _with_room(self, states: np.ndarray) -> np.ndarray:
        """Which states belong to members for whose cells there is room. The others are left for another batch."""
        used = [member for member, own in self.others.items() for x in own if isinstance(x.capture, InCells)]
        self.shared[np.setdiff1d(members_of(states), used)[max(0, MOST_IN_CELLS - len(used)) :]] = False
        return self.covers(states)

    def _is_known(self, point: np.ndarray) -> bool:
        member, state, space = int(point[-1]), point[:-1], self.dynamics.space
        known = [self.equilibria.centres[member], *(other.points for other in self.others.get(member, ()))]
        return bool((space.distance(np.concatenate(known), state) < SAME_STATE / 100).any())

    def _add_periodic(self, states: np.ndarray) -> set[int]:
        """Gives the members that have gained a periodic orbit. States that lie together stand for one."""
        cells = np.column_stack(
            [np.round(states[:, :-1] / (HANDFUL * NEAR * self.dynamics.space.scale)), states[:, -1]]
        )
        _, rows, counts = np.unique(cells, axis=0, return_index=True, return_counts=True)
        rows = np.concatenate(
            [own[some_of_each(members_of(states[own]), FEW // 2)] for own in (rows[counts > 1], rows[counts == 1])]
        )
        states, gained = states[rows], set[int]()
        while len(states) and (found := periodic_orbits(self.dynamics, states, self._is_known)):
            for member, orbit, return_time in found:
                self.others.setdefault(member, []).append(orbit)
                self.return_times[orbit] = return_time
                gained.add(member)
            states = self._from_neighbours(np.array([[*x.orbit.points[0], x.member] for x in found]))
        return gained

    def _from_neighbours(self, points: np.ndarray) -> np.ndarray:
        """Runs points of attractors at the neighbours of their members, and gives the ends that nothing explains.

        An attractor with a small basin, which a member's own few starts have missed, is found in this way.
        """
        near, members = self.equilibria.branches.neighbours.near, members_of(points)
        pairs = np.concatenate([near, near[:, ::-1]])
        pairs = pairs[self.shared[pairs[:, 1]] & ~np.isin(pairs[:, 1], list(self.own))]
        pairs = pairs[pairs[:, 0].argsort(kind="stable")]
        bounds = zip(*(np.searchsorted(pairs[:, 0], members, side).tolist() for side in ("left", "right")))
        moved = [[*point[:-1], other] for point, (low, high) in zip(points, bounds) for other in pairs[low:high, 1]]
        starts = np.reshape(moved, (-1, points.shape[1]))
        journey = follow(self.dynamics, self.search_regions(), starts, self.first_horizon)
        return journey.ends[journey.labels == UNDECIDED]

    def _add_cycles(self, states: np.ndarray) -> set[int]:
        """Examines one state of each member, and gives the members that have gained a limit cycle."""
        states, new = states[self._with_room(states)], dict[int, KnownAttractor]()
        for member, cycle in closed_orbits(self.dynamics, states[np.unique(members_of(states), return_index=True)[1]]):
            known, points = self.others.setdefault(member, []), thinned(cycle.points, COMPARED_POINTS)
            if not any(other.holds(self.dynamics, points).mean() > 0.5 for other in known):
                known.append(new.setdefault(member, cycle))
        tried = [own for own in self._on_trial(new) if own.capture is new[own.member].capture]
        for own, attracts in zip(tried, BatchTrials(self.dynamics, self.search_regions()).attract(tried)):
            if attracts:
                self.return_times[new[own.member]] = None
            else:
                self.others[own.member].remove(new.pop(own.member))
        return set(new)

    def _add_by_member(self, states: np.ndarray, resting: np.ndarray, horizon: int, last: bool) -> bool:
        """Shows each member's states to the finder of a single map."""
        members = np.where(self._with_room(states), members_of(states), -1)

        def look(member: int) -> bool:
            finder, rows = self._finder_at(member), members == member
            known = len(finder.attractors)
            if member not in self.own:
                finder.begin(states[:0, :-1], self.limit)
            found = len(finder.attractors) > known or finder.recognise(states[rows, :-1], resting[rows], horizon, last)
            finder.regions()  # which numbers the attractors, and keeps their ellipsoids clear of each other
            finders[member] = finder
            return found

        finders = dict[int, SmallFinder]()
        looked = [member for member in np.setdiff1d(members, -1).tolist() if (member, horizon) not in self.in_vain]
        found = side_by_side(look, looked)
        for member, is_fruitful in zip(looked, found):
            self.own[member], self.others[member] = finders[member], finders[member].attractors
            if not is_fruitful:
                self.in_vain.add((member, horizon))
                self.shared[member] &= not resting[members == member].all()
            if any(isinstance(x, Continuum) for x in self.others[member]):  # it must grow as the starts land on it
                self.shared[member] = False
                self.alone.add(member)
        return any(found)

    def recognise(self, states: np.ndarray, resting: np.ndarray, horizon: int, last: bool) -> bool:
        dynamics, members, equilibria = self.dynamics, members_of(states), self.equilibria
        waiting = self.shared[members] & ~(resting & (equilibria.repellers_at(members, states[:, :-1]) >= 0))
        together = waiting & ~np.isin(members, list(self.own))
        if not dynamics.forced and equilibria.branches.search(members[together], states[together, :-1]):
            equilibria.surround(dynamics)
            return True
        gained = set[int]()
        if not is_flow(dynamics) and together.any():
            gained = self._add_periodic(states[together])
        elif dynamics.runs_freely and horizon > self.first_horizon and (together & ~resting).any():
            gained = self._add_cycles(states[together & ~resting])
        # What is slow to reach a known attractor gets one more round before it is looked at more closely.
        has_any = (equilibria.captors[members] >= 0).any(axis=1) | np.isin(
            members, [m for m, x in self.others.items() if x]
        )
        is_late = last | (horizon >= super().first_horizon * np.where(has_any | dynamics.forced, HORIZON_GROWTH, 1))
        waiting &= (resting | is_late) & ~np.isin(members, list(gained))
        return self._add_by_member(states[waiting], resting[waiting], horizon, last) or bool(gained)

    def long_runners(self, states: np.ndarray) -> np.ndarray:
        return np.flatnonzero(some_of_each(members_of(states), FEW) & self.covers(states))

    def finish(self, unsettled: np.ndarray) -> None:
        self.shared[members_of(unsettled)], self.is_finished = False, True
        self.others = {member: own for member, own in self.others.items() if own and self.shared[member]}
        BatchTrials(self.dynamics, self.search_regions()).widen(self._on_trial(self.others), self.others)

    def covers(self, starts: np.ndarray) -> np.ndarray:
        return self.shared[members_of(starts)]

    def mark_reached(self, labels: list[int]) -> None:
        """Each member reports the attractors that its own starts reach."""

    def shrink(self, label: int) -> bool:
        """Each member is checked on its own, and runs again with narrower regions if it fails."""
        return False

    def identity(self, label: int) -> int:
        return label

    def digest(self, wide: Regions) -> bytes:
        states = np.array([other.state for own in self.others.values() for other in own], np.float32)
        return b"".join(x.tobytes() for x in (self.shared, self.equilibria.centres.astype(np.float32), states))

    @property
    def counts(self) -> np.ndarray:
        """The number of each member's labels."""
        counts = (self.captors >= 0).sum(axis=1)
        counts[list(self.others)] += np.array(list(map(len, self.others.values())), int)
        return counts

    def witnessed_members(self) -> list[int]:
        """For each branch of equilibria and each other kind, two members among those in which it has most rivals.

        They come from the quicker half of those, since beside a bifurcation the witness would seldom finish a run.
        """
        equilibria, units = self.equilibria, 1 if self.dynamics.units is None else self.dynamics.units
        times = np.nan_to_num(np.append(equilibria.return_times(self.dynamics), 0), nan=np.inf)
        slowness = times[equilibria.captors].max(axis=1, initial=0) / units
        rivals, chosen, kinds = self.counts, [], dict[str, np.ndarray]()
        for member, others in self.others.items():
            for other in others:
                kinds.setdefault(other.kind, np.zeros(len(rivals), bool))[member] = True
        branches = np.append(self.equilibria.families(), -1)[self.captors]
        numbers, sizes = np.unique(branches[branches >= 0], return_counts=True)
        groups = [(branches == number).any(axis=1) for number in numbers[np.argsort(-sizes, kind="stable")[:HANDFUL]]]
        for group in (*groups, *kinds.values(), rivals == 0):
            if (group := group & self.shared).any() and group[chosen].sum() < 2:
                own = np.flatnonzero(group & (rivals == rivals[group].max()))
                chosen += thinned(own[slowness[own] <= np.median(slowness[own])], 4)[-3:][:2].tolist()
        return np.unique(np.array(chosen, int)).tolist()

    @property
    def listed(self) -> int:
        return int(self.counts.max())

    @property
    def is_full(self) -> bool:
        return self.is_finished

    @property
    def pace(self) -> float:
        units = np.ones(len(self.shared)) if self.dynamics.units is None else self.dynamics.units
        return max((x.capture.pace / units[member] for member, own in self.others.items() for x in own), default=0.0)

    @property
    def approach(self) -> int:
        return max((finder.approach for member, finder in self.own.items() if self.shared[member]), default=0)

    @property
    def first_horizon(self) -> int:
        """The first look comes early where the equilibria are known, since few starts then need more."""
        return super().first_horizon // (1 if self.dynamics.forced else HORIZON_GROWTH)

    def search_limit(self, limit: int) -> int:
        """Four rounds. A member that needs more is better served by a map of its own."""
        return min(limit, sum(self.first_horizon * HORIZON_GROWTH**turn for turn in range(4)))

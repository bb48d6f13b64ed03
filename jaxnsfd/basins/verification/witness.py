"""The witness: an independent solver runs some starts of every label again, at a tight tolerance and to their end."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxnsfd.attractors.finders.finder import AttractorFinder
from jaxnsfd.basins.constants import BUDGET_FACTOR, EXAMPLES, MOST_EXAMPLES, STEP_RATIO, WITNESS_STEPS
from jaxnsfd.basins.mapper import BasinMapper
from jaxnsfd.basins.starts.prelude import Prelude
from jaxnsfd.basins.verification.independent import IndependentSolver, independent_solver, through_prelude
from jaxnsfd.basins.verification.rerun import UNKNOWN_ATTRACTOR, Rerun
from jaxnsfd.integrate.labels import DIVERGED, INFEASIBLE, LOST, UNDECIDED, losses_as_one
from jaxnsfd.integrate.loops.settle import follow
from jaxnsfd.tolerances import STANDARD_ERRORS


@dataclass(frozen=True)
class WitnessCount:
    checked: int  # starts that the independent solver ran again
    agreed: int  # those that it finished, with the label that they have in the map
    inconclusive: int | None = None  # those that say nothing either way; None if a stored result does not tell


class Case(NamedTuple):
    """A start that the witness has run."""

    start: np.ndarray  # as the user gave it
    entering: np.ndarray  # as our solver takes it, after any prelude
    end: Hashable  # the finder's lasting name for its label
    known: int  # attractors that the finder had at the time
    is_whole: bool  # if not, the witness began where our solver had stopped the start


class Shares(NamedTuple):
    """The witness's runs of random starts, set beside a mapper's labels as a whole."""

    finished: int
    differ: bool


def shares_differ(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether the witness takes more starts to some end than chance allows, by McNemar's test.

    A run that it did not finish may have been on its way anywhere, and so counts against each excess.
    """
    for label in np.setdiff1d(theirs, UNDECIDED):
        came, left = (np.count_nonzero((a == label) & (b != label)) for a, b in ((theirs, ours), (ours, theirs)))
        if came - left > STANDARD_ERRORS * np.sqrt(came + left):
            return True
    return False


class Testimony(NamedTuple):
    """The witness's runs set beside a mapper's labels. The arrays have an entry for each run."""

    members: np.ndarray
    labels: np.ndarray  # the mapper's
    agrees: np.ndarray
    objects: np.ndarray
    is_whole: np.ndarray
    shares: Shares | None = None  # where single labels are too sensitive to compare

    def counted(self, member: int | None = None) -> WitnessCount:
        own = np.full(len(self.members), True) if member is None else self.members == member
        unsure = ~self.agrees & ~(self.objects & (self.labels != UNDECIDED))
        return WitnessCount(int(own.sum()), int(self.agrees[own].sum()), int(unsure[own].sum()))


@dataclass(eq=False)
class Witness:
    """Where the finder's dynamics have members, a start has its member in a last column."""

    finder: AttractorFinder
    prelude: Prelude | None
    sensitive: bool  # whether single labels change with the tolerance although the shares do not
    members: list[int]  # at which it runs starts
    asked: set[Hashable] = field(default_factory=set)  # each member and label of which it has been given starts
    waiting: list[np.ndarray] = field(default_factory=list)
    cases: list[Case] = field(default_factory=list)
    sample: np.ndarray | None = None  # random starts, on which it compares the shares if single labels are sensitive
    sampled: list[Case] = field(default_factory=list)

    @property
    def solver(self) -> IndependentSolver:
        return independent_solver(self.finder.dynamics)

    @property
    def _screens(self) -> bool:
        """Whether it must avoid starts whose fate a tiny error decides. No tolerance shows that of a map."""
        return self.sensitive or self.finder.dynamics.control is None

    def _members_of(self, starts: np.ndarray) -> np.ndarray:
        return starts[:, -1].astype(int) if self.finder.dynamics.members else np.zeros(len(starts), int)

    def _entering(self, starts: np.ndarray) -> np.ndarray:
        return starts if self.prelude is None else self.prelude(starts)

    def _each(self, label: int, labels: int) -> int:
        """The starts of one label that it runs, among so many labels. It runs fewer where they cannot run together."""
        most = EXAMPLES if label >= 0 and self.solver.together > 1 else EXAMPLES // 2
        return max(EXAMPLES // 2, min(most, MOST_EXAMPLES // labels))

    def wanted(self, member: int, labels: list[int]) -> dict[int, int]:
        """How many starts it wants of each of these labels, of those that it has not been given yet."""
        if member not in self.members:
            return {}
        fresh = [n for n in labels if n != INFEASIBLE and (member, self.finder.identity(n)) not in self.asked]
        spare = EXAMPLES if self._screens else 1
        return {label: spare * self._each(label, len(fresh)) for label in fresh}

    def take(self, mapper: BasinMapper, starts: np.ndarray, labels: np.ndarray | None = None) -> None:
        """Keeps some starts to run later."""
        if len(starts):
            labels = mapper.run(self._entering(starts)).labels if labels is None else labels
            self.asked.update(zip(self._members_of(starts).tolist(), map(self.finder.identity, labels.tolist())))
            self.waiting += list(starts)

    def hear(self, mapper: BasinMapper) -> int:
        """Runs the starts that wait, and gives their number.

        A start that was on no known attractor runs again if more attractors have been found since.
        """
        known = len(self.finder.attractors)
        stale = [case.end in (UNKNOWN_ATTRACTOR, UNDECIDED) and case.known < known for case in self.cases]
        starts = np.array([*self.waiting, *(case.start for case, again in zip(self.cases, stale) if again)])
        self.waiting, self.cases = [], [case for case, again in zip(self.cases, stale) if not again]
        if len(starts):
            entering = self._entering(starts)
            sound = np.isfinite(entering).all(axis=1)
            for start, state in zip(starts[~sound], entering[~sound]):
                agrees = (
                    self.prelude
                    and np.isneginf(state).all()
                    and np.isneginf(through_prelude(self.prelude, start)).all()
                )
                self.cases.append(Case(start, state, DIVERGED if agrees else UNDECIDED, known, True))
            self.cases += self._run(mapper, starts[sound], entering[sound]) if sound.any() else ()
        is_sensitive = self.sensitive or not all(case.is_whole for case in self.cases)
        if self.sample is not None and is_sensitive and self.solver.together > 1:
            # Starts that run together cost about as much as one.
            sample, self.sample = self.sample[: self.solver.together], None
            entering = self._entering(sample)
            self.sampled = list(self._run(mapper, sample, entering, True)) if np.isfinite(entering).all() else []
        return len(starts)

    def _screened(self, mapper: BasinMapper, entering: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Chooses the well conditioned starts of each label, before the independent solver has seen any of them.

        If a label has none, the witness begins where our solver stopped one. It then confirms the attractor, and not
        the way there. Gives the rows, whether each is run whole, and the states in which our solver takes them.
        """
        ours = mapper.follow(entering)[1]
        robust = self.solver.is_well_conditioned(mapper, entering, ours)
        keys, rows = np.column_stack([self._members_of(entering), ours.labels]), []
        for key in (groups := np.unique(keys, axis=0)):
            own = np.flatnonzero((keys == key).all(axis=1))
            own = own[np.lexsort((ours.times[own], ~robust[own]))]
            rows += own[: min(max(EXAMPLES // 2, robust[own].sum()), self._each(key[1], len(groups)))].tolist()
        whole = (robust | (ours.labels < 0))[rows]
        return np.array(rows), whole, np.where(whole[:, None], entering[rows], ours.ends[rows])

    def _run(
        self, mapper: BasinMapper, starts: np.ndarray, entering: np.ndarray, are_random: bool = False
    ) -> Iterator[Case]:
        finder, accurate, whole = self.finder, mapper.accurately(), np.ones(len(starts), bool)
        if self._screens and not are_random:
            rows, whole, entering = self._screened(mapper, entering)
            starts = starts[rows]
        # Our accurate solver only tells how long the runs must be.
        steps = mapper.patience if self.sensitive else BUDGET_FACTOR * accurate.budget
        arrival = follow(accurate.dynamics, finder.search_regions(), entering, steps)
        stop = follow(accurate.dynamics, mapper.wide, entering, accurate.budget)
        units, size = finder.dynamics.units_of(entering), len(finder.dynamics.space.scale)
        stopped, arrived = units * np.minimum(stop.times, arrival.times), units * arrival.times
        theirs, members = entering[:, :size].copy(), self._members_of(starts)
        for row in np.flatnonzero(whole).tolist() if self.prelude else ():
            theirs[row] = through_prelude(self.prelude, starts[row])  # type: ignore[arg-type]
        ends, sound = np.full(len(starts), UNDECIDED), np.isfinite(theirs).all(axis=1)
        for member in np.unique(members[sound]).tolist():
            here = sound & (members == member)
            slowest = int(stop.attempts[here & (stop.labels >= 0)].max(initial=0)) + finder.approach
            rerun = Rerun(
                replace(self.solver, dynamics=finder.dynamics.at_member(member)),
                finder.observer(entering[here]),
                theirs[here],
                stopped[here],
                np.where(self.sensitive or are_random, np.inf, arrived[here]),
                max(WITNESS_STEPS, STEP_RATIO * slowest),
                insists=not are_random,
            )
            labels, rows = arrival.labels[here], np.flatnonzero(here)
            ends[rows[labels >= 0]] = rerun.to_attractors(np.flatnonzero(labels >= 0))
            for row in np.flatnonzero(labels < 0).tolist()[: EXAMPLES if are_random else None]:
                ends[rows[row]] = rerun.to_no_attractor(row, labels[row] in LOST, arrival.ends[rows[row], :size])
        for start, state, end, is_whole in zip(starts, entering, ends.tolist(), whole.tolist()):
            yield Case(start, state, finder.identity(end), len(finder.attractors), is_whole)

    def _labels(self, mapper: BasinMapper, cases: list[Case]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The member of each case, its label under the mapper, and that under the witness. All losses count as one."""
        size = len(self.finder.dynamics.space.scale) + bool(self.finder.dynamics.members)
        entering = np.reshape([case.entering for case in cases], (-1, size))
        found = (self.finder.label_of(case.end) for case in cases)
        theirs = np.array([UNKNOWN_ATTRACTOR if label is None else label for label in found], int)
        return self._members_of(entering), losses_as_one(mapper.run(entering).labels), theirs

    def _shares(self, mapper: BasinMapper) -> Shares | None:
        if not self.sampled:
            return None
        _, ours, theirs = self._labels(mapper, self.sampled)
        decided = ours != UNDECIDED
        return Shares(int((theirs[decided] != UNDECIDED).sum()), shares_differ(ours[decided], theirs[decided]))

    def testimony(self, mapper: BasinMapper) -> Testimony:
        """Sets its runs beside the mapper's labels. An unfinished run agrees with none."""
        members, ours, theirs = self._labels(mapper, self.cases)
        # After a chaotic transient, a run that ends on another known attractor is as good as ours.
        excused = self.sensitive & (ours != UNDECIDED) & (theirs != UNKNOWN_ATTRACTOR)
        agrees, finished = ours == theirs, theirs != UNDECIDED
        whole = np.array([case.is_whole for case in self.cases], bool)
        return Testimony(members, ours, agrees & finished, ~agrees & finished & ~excused, whole, self._shares(mapper))

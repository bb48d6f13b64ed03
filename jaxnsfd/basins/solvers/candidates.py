"""Candidate solvers, tried on the same starts: which give the labels to which tighter tolerances converge."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxnsfd.basins.constants import (
    AS_GOOD,
    BUDGET_FACTOR,
    FEWEST_LOOKS,
    MOST_HALVINGS,
    MOST_HELPED,
    MOST_SAVED,
    MOST_SHORTENING,
    MOST_STEPS,
    PLAINLY_WRONG,
    RETURN_TIMES,
    SCREENED,
    STALLED,
    TOLERANCES,
    TOO_SLOW,
)
from jaxnsfd.basins.discovery import budget_for
from jaxnsfd.basins.mapper import BasinMapper
from jaxnsfd.basins.solvers.cost import step_cost
from jaxnsfd.basins.solvers.time_scales import first_step, slowest_rate
from jaxnsfd.integrate.dynamics import Dynamics, fitted_step
from jaxnsfd.integrate.labels import DIVERGED, UNDECIDED, losses_as_one
from jaxnsfd.integrate.loops.settle import Journey
from jaxnsfd.schemes.method import Method, method_text
from jaxnsfd.tolerances import LABEL_ERROR_RATE, STANDARD_ERRORS


def dynamics_text(dynamics: Dynamics) -> str:
    return method_text(dynamics.method.scheme.name, dynamics.dt, dynamics.method.q, dynamics.rtol or None)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A mapper, and how the pilot fared under it."""

    mapper: BasinMapper
    first: Journey  # under its own dynamics
    last: Journey  # with the accurate solver's help

    @property
    def labels(self) -> np.ndarray:
        return losses_as_one(self.last.labels)

    @property
    def helped(self) -> float:
        """The share of the starts that only the accurate solver brought to an attractor."""
        return float(((self.first.labels < 0) & (self.last.labels >= 0)).mean())

    @property
    def again(self) -> np.ndarray:
        """The accurate solver's steps for each start."""
        first, last = self.first, self.last
        return last.attempts * ((last.attempts != first.attempts) | (first.labels != last.labels))

    @property
    def cost(self) -> float:
        """The mean cost of a start, in operations."""
        own, accurate = self.first.attempts.mean() * step_cost(self.mapper.dynamics), self.mapper.accurate
        return float(own + (self.again.mean() * step_cost(accurate) if accurate and self.again.any() else 0))


def differences(first: np.ndarray, second: np.ndarray) -> tuple[float, bool]:
    """The share of labels that differ, and whether a basin's share has moved beyond chance, by McNemar's test.

    The undecided starts are no basin. Their share counts as moved only if that accounts for most of the differences.
    """
    changed, moved = first != second, False
    for label in np.unique([first[changed], second[changed]]):
        left, came = (np.count_nonzero(labels[changed] == label) for labels in (first, second))
        least = changed.sum() / 2 if label == UNDECIDED else 0
        moved |= bool(abs(left - came) > max(least, STANDARD_ERRORS * np.sqrt(left + came)))
    return float(changed.mean()), bool(moved)


class Reference(NamedTuple):
    """The pilot's labels at the tightest tolerance that was tried, and how they differ from those just before."""

    labels: np.ndarray
    changed: float  # the share of the labels
    moved: bool  # whether the share of some basin has moved too

    @property
    def sensitive(self) -> bool:
        """Whether the shares hold while single labels do not, as after long chaotic transients."""
        return self.changed > LABEL_ERROR_RATE and not self.moved

    @property
    def converged(self) -> bool:
        return self.changed <= LABEL_ERROR_RATE or self.sensitive

    def error(self, candidate: Candidate) -> float:
        return differences(candidate.labels, self.labels)[0]

    def passes(self, candidate: Candidate) -> bool:
        """Where single labels do not converge, a candidate must do about as well as the tightest tolerances."""
        changed, moved = differences(candidate.labels, self.labels)
        chance = math.sqrt(2 * self.changed / len(self.labels))  # the standard error of a difference of such shares
        as_good = changed <= AS_GOOD * self.changed + chance
        return changed <= LABEL_ERROR_RATE or (self.sensitive and not moved and as_good)


@dataclass(frozen=True, eq=False)
class SolverTrials:
    base: BasinMapper  # of the accurate solver
    starts: np.ndarray
    slowest: int  # the most steps that the accurate solver needed for a start
    pace: float  # the time between two looks at a start with which the capture regions were tried
    budget_is_given: bool
    tell: Callable[[str], object]

    def run(
        self, dynamics: Dynamics, most: float | None = None, keeps_signs: bool = False, every: int = 1
    ) -> Candidate:
        """A start gets `most` steps now, and in the map several times what the slowest has needed."""
        self.tell(f"trying {dynamics_text(dynamics)} on {len(self.starts[::every]):,} starts")
        if most is None:  # in proportion to the accurate solver's steps
            shorter = max(1, self.base.dynamics.rtol / dynamics.rtol) ** (1 / dynamics.method.scheme.order)
            most = (2 * self.slowest + FEWEST_LOOKS * dynamics.burst) * shorter
        budget = self.base.budget if self.budget_is_given else int(min(most, MOST_STEPS))
        dynamics = dynamics if dynamics.members is self.base.dynamics.members else self._at_members(dynamics)
        mapper = replace(self.base, dynamics=dynamics, budget=budget, keeps_signs=keeps_signs)
        first, last = mapper.follow(self.starts[::every])
        if not self.budget_is_given:
            slowest = int(first.steps[first.labels != UNDECIDED].max(initial=0))
            mapper = replace(mapper, budget=min(mapper.budget, budget_for(dynamics, slowest)))
        return Candidate(mapper, first, last)

    def _at_members(self, dynamics: Dynamics) -> Dynamics:
        return replace(dynamics, members=self.base.dynamics.members, units=self.base.dynamics.units)

    @property
    def _every(self) -> int:
        return len(self.starts) // SCREENED + 1

    def by_tolerance(self, loosest: float, tightest: float) -> tuple[Reference, Candidate]:
        """Tightens the tolerance until the labels stand, or only the shares do. Gives the cheapest that passes."""
        accurate, candidates, changes = self.base.dynamics, list[Candidate](), list[float]()
        for rtol in (rtol for rtol in TOLERANCES if tightest / 2 <= rtol <= loosest):
            is_loose = not candidates and rtol > 2 * max(accurate.rtol, 10 * tightest)  # two must be left to compare
            if is_loose and self.run(accurate.at(rtol), every=self._every).helped > MOST_HELPED:
                continue
            candidates.append(self.run(accurate.at(rtol)))
            if len(candidates) > 1:
                labels = candidates[-1].labels
                reference = Reference(labels, *differences(candidates[-2].labels, labels))
                changes = [] if reference.moved else [*changes, reference.changed]
                if reference.changed <= LABEL_ERROR_RATE or (len(changes) > 2 and changes[-1] > STALLED * changes[-3]):
                    break
        return reference, min(filter(reference.passes, candidates), key=lambda c: (c.first.attempts + c.again).mean())

    def _fixed(self, method: Method, dt: float, bounded: bool = False) -> Dynamics:
        model, signs = self.base.dynamics.model, self.base.dynamics.either_sign
        return Dynamics(model, method, fitted_step(model, dt), signs, bounded=bounded, pace=self.pace)

    def by_step(self, method: Method) -> Iterator[Candidate]:
        """The method at ever smaller fixed steps."""
        dt = first_step(self.base.dynamics.model, method)
        for halvings in range(MOST_HALVINGS + 1):
            yield self.run(self._fixed(method, dt / 2**halvings), MOST_STEPS)

    def may_be_beaten(self, rival: Candidate) -> bool:
        """Whether fixed steps could cost less than this adaptive candidate."""
        accurate = self.base.dynamics
        if (rival.last.labels == UNDECIDED).mean() > 0.5:  # it would all run twice
            return False
        # Where nearly all starts are captured at the first look, they are so whatever the scheme.
        return not (accurate.method.scheme.stiff and rival.first.attempts.mean() < 2 * accurate.burst)

    def cheaper(self, method: Method, reference: Reference, rival: Candidate, best: Candidate) -> Candidate | None:
        """The method at the longest fixed step that passes, if that costs less than the `best` candidate so far.

        The adaptive `rival` sets the first step that is tried.
        """
        accurate, first = self.base.dynamics, rival.first
        # A start needs about as long as under the rival, but for the overshoot of that one's last burst.
        time = np.minimum(rival.last.times, RETURN_TIMES / slowest_rate(accurate.model) or np.inf).mean() / 2
        dt = first_step(accurate.model, method)
        if not method.scheme.positive:  # accuracy limits it as it does the rival, and stability not much later
            typical = np.median(first.times / first.attempts.clip(1)) or dt
            dt = min(2 * dt, 2 ** (math.floor(2 * math.log2(typical)) / 2))
        keeps_signs = bool(accurate.kept[accurate.space.non_negative].all())
        bounded, before = DIVERGED not in reference.labels, np.inf
        for _ in range(MOST_HALVINGS):
            dynamics = self._fixed(method, dt, bounded)
            if time / dt > MOST_SAVED * first.attempts.mean():
                break
            if max(time / dt, dynamics.burst) > (affordable := best.cost / step_cost(dynamics)):
                break
            if (wrong := before) >= PLAINLY_WRONG:  # else a longer step has been nearly right for all the starts
                few = self.run(dynamics, BUDGET_FACTOR * (affordable + 2 * dynamics.burst), keeps_signs, self._every)
                if few.first.attempts.mean() > TOO_SLOW * affordable and few.helped <= MOST_HELPED:
                    break
                wrong = few.helped + differences(few.labels, reference.labels[:: self._every])[0] - reference.changed
            if wrong < PLAINLY_WRONG:
                candidate = self.run(dynamics, BUDGET_FACTOR**2 * affordable, keeps_signs)
                if reference.passes(candidate) and candidate.cost < best.cost:
                    return candidate
                time = candidate.first.attempts.mean() * dt
                if (wrong := max(reference.error(candidate) - reference.changed, candidate.helped)) >= before:
                    break  # then the step is not to blame
                before = wrong
            # At best the errors fall with the scheme's order, and half of those seen may be chance. The step shrinks
            # by whole powers of √2.
            powers = np.ceil(2 * np.log2(max(1, wrong / LABEL_ERROR_RATE / 2)) / method.scheme.order)
            dt /= min(MOST_SHORTENING, 2 ** (max(1, powers) / 2))
        return None

"""The basin mapper: starts go in and labels come out. A label depends on its own start alone."""

import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import DIVERGED, INFEASIBLE, NON_FINITE, UNDECIDED
from jaxnsfd.integrate.loops.settle import Journey, Outcome, follow, settle
from jaxnsfd.integrate.regions.lookup import Regions

OTHERS = (INFEASIBLE, NON_FINITE, DIVERGED, UNDECIDED)  # counts are kept in this order, followed by the attractors


def label_type(count: int) -> type:
    """The smallest type that holds the labels of so many attractors."""
    return next(kind for kind in (np.int8, np.int16, np.int32) if count <= np.iinfo(kind).max)


@dataclass(frozen=True, eq=False)
class BasinMapper:
    """Parameter values are a batch axis: where its dynamics have members, a start has its member in a last column."""

    dynamics: Dynamics
    wide: Regions  # where starts are stopped
    strict: Regions  # where they have arrived beyond doubt
    listed: int  # attractors that are reported; higher labels are known but no start has reached them
    budget: int  # steps
    patience: int  # steps for the checks, which run further
    accurate: Dynamics | None = None  # it found the regions, and takes over the starts that `dynamics` fails on
    accurate_budget: int = 0
    trusts_losses: bool = False  # whether a start that `dynamics` loses is known to be lost
    keeps_signs: bool = False  # whether going negative is a failure
    appends: bool = False  # whether later attractors are added to the same map, so that its labels need room

    @property
    def dtype(self) -> type:
        return np.int16 if self.appends else label_type(len(self.wide.by_label))

    def accurately(self) -> Self:
        """The same mapper with the accurate solver in place of the chosen one."""
        return replace(self, dynamics=self.accurate or self.dynamics, budget=self.accurate_budget or self.budget)

    def _failed(self, outcome: Outcome) -> np.ndarray:
        if self.accurate is None or self.accurate is self.dynamics:
            return np.empty(0, int)
        failed = outcome.labels == UNDECIDED if self.trusts_losses else outcome.labels < 0
        return np.flatnonzero(failed | outcome.negative if self.keeps_signs else failed)

    def run(self, states: np.ndarray) -> Outcome:
        """Labels each row. A state with NaN in it is infeasible, and an infinite one was lost in a prelude."""
        if not np.isfinite(states.sum()) and not (sound := np.isfinite(states).all(axis=1)).all():
            labels = np.where(np.isnan(states).any(axis=1), INFEASIBLE, UNDECIDED).astype(np.int16)
            labels[np.isneginf(states).all(axis=1)], negative = DIVERGED, np.zeros(len(states), bool)
            labels[sound], negative[sound] = vars(self.run(states[sound])).values()
            return Outcome(labels, negative)
        outcome = settle(self.dynamics, self.wide, states, self.budget)
        if self.accurate and len(rows := self._failed(outcome)):
            again = settle(self.accurate, self.wide, states[rows], self.accurate_budget)
            outcome.labels[rows], outcome.negative[rows] = again.labels, again.negative
        return outcome

    def follow(self, states: np.ndarray) -> tuple[Journey, Journey]:
        """`run` in detail: how the starts fared under `dynamics` alone, and with the accurate solver's help."""
        first = last = follow(self.dynamics, self.wide, states, self.budget)
        if self.accurate and len(rows := self._failed(first)):
            last = copy.deepcopy(first)
            for name, values in vars(follow(self.accurate, self.wide, states[rows], self.accurate_budget)).items():
                getattr(last, name)[rows] = values
        return first, last

    def count(self, labels: np.ndarray) -> np.ndarray:
        """How many starts have each label, from the lowest."""
        known = range(OTHERS[0], len(self.wide.by_label))
        if len(known) > 16:  # below this, comparing is quicker than bincount, which first widens each label
            return np.bincount(labels.ravel().astype(np.intp) - OTHERS[0], minlength=len(known))
        low, high = labels.min(initial=0), labels.max(initial=0)
        return np.array([np.count_nonzero(labels == label) if low <= label <= high else 0 for label in known])

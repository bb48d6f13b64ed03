"""The one continuation loop, for a batch of paths: try a step, accept or reject it, and size the next.

What a step is, and what counts as the same branch, is the corrector's business. In natural-parameter continuation, a
path takes one equilibrium along a straight line in the space of parameters, and ends at a fold, where no step is short
enough. In pseudo-arclength continuation (`bifurcations/arclength.py`), the path's parameter is the branch's length.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jaxnsfd.stability.constants import DEEPEST_CUT, STEP_SAFETY


class Corrected(NamedTuple):
    """The outcome of one step, with a row for each path."""

    states: np.ndarray
    moves: np.ndarray  # from the state before, as shares of the scale
    signs: np.ndarray  # of a test function, such as the Jacobian's determinant; 0 where the corrector has failed
    is_last: bool = False  # whether the paths end with this step, wherever they were bound


# A corrector takes equilibria, the parameter values that they belong to, and the values at which they are wanted.
Corrector = Callable[[np.ndarray, np.ndarray, np.ndarray], Corrected]


class StepSizes(NamedTuple):
    longest_move: float  # of an equilibrium in one step, as a share of the scale
    shortest: float  # as a share of the path; a branch that needs a shorter step ends there


class Paths(NamedTuple):
    """Equilibria on their way from some parameter values to others. Each array has a row for each."""

    tags: np.ndarray  # by which the caller knows them
    begin: np.ndarray  # the parameter values at which each path begins
    end: np.ndarray  # the parameter values at which it ends
    states: np.ndarray
    signs: np.ndarray  # of the test function at those states
    crossed: np.ndarray  # whether that sign has changed on the way, as it does at a branch point
    done: np.ndarray  # the share of the path that lies behind
    step: np.ndarray  # the next step, as a share of the path
    growth: np.ndarray  # the most by which the step may grow next; it does not just after a rejection

    @classmethod
    def starting(
        cls, tags: np.ndarray, begin: np.ndarray, end: np.ndarray, states: np.ndarray, signs: np.ndarray, step: float
    ) -> Self:
        zeros = np.zeros(len(tags))
        return cls(tags, begin, end, states, signs, crossed=zeros > 0, done=zeros, step=zeros + step, growth=zeros + 2)

    def values_at(self, shares: np.ndarray) -> np.ndarray:
        """The parameter values at these shares of the paths. The end is met exactly."""
        return np.where(shares[:, None] == 1, self.end, self.begin + shares[:, None] * (self.end - self.begin))

    def rows(self, chosen: np.ndarray) -> "Paths":
        return Paths(*(array[chosen] for array in self))

    def joined(self, *others: "Paths") -> "Paths":
        return Paths(*map(np.concatenate, zip(self, *others)))


def _stepped(corrector: Corrector, paths: Paths, sizes: StepSizes) -> Paths:
    """The paths after one attempt at a step."""
    ahead = np.minimum(paths.done + paths.step, 1)
    found, length = corrector(paths.states, paths.values_at(paths.done), paths.values_at(ahead)), ahead - paths.done
    crossing = (found.signs != paths.signs) & ~paths.crossed
    # A long step that changes the sign may have jumped to another branch, so a crossing must be met by a short one.
    taken = (found.signs != 0) & (found.moves <= sizes.longest_move) & (~crossing | (length**2 <= sizes.shortest))
    with np.errstate(all="ignore"):
        factors = np.nan_to_num(STEP_SAFETY * sizes.longest_move / found.moves)
    return paths._replace(
        states=np.where(taken[:, None], found.states, paths.states),
        signs=np.where(taken, found.signs, paths.signs),
        crossed=paths.crossed | (crossing & taken),
        done=np.where(found.is_last, 1, np.where(taken, ahead, paths.done)),
        step=length * np.where(taken, np.minimum(factors, paths.growth), factors.clip(DEEPEST_CUT, STEP_SAFETY / 2)),
        growth=np.where(taken, 2, 1),
    )


def continue_paths(
    corrector: Corrector, paths: Paths, sizes: StepSizes, more: Callable[[Paths, int], Paths] | None = None
) -> Paths:
    """Those of the paths that reach their ends, with the equilibria there.

    If there is `more`, it takes them instead, as they arrive, with the number still under way. The paths that it
    returns join the batch, so that a branch can run on through a grid without waiting for the others.
    """
    arrivals = paths.rows(paths.done == 1)
    while len(paths.tags):
        paths = _stepped(corrector, paths, sizes)
        arrived = paths.rows(paths.done == 1)
        paths = paths.rows((paths.done < 1) & (paths.step >= sizes.shortest))
        if more is None:
            arrivals = arrivals.joined(arrived)
        else:
            paths = paths.joined(more(arrived, len(paths.tags)))
    return arrivals

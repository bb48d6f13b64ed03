"""Continuation of stable equilibria through any family of models, whose totals, box or switches may change too."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxnsfd.models.model import Model
from jaxnsfd.models.space import space_of
from jaxnsfd.stability.constants import FIRST_SHARE, LONGEST_MOVE, SHORTEST_STEP
from jaxnsfd.stability.continuation import Corrected, Paths, StepSizes, continue_paths
from jaxnsfd.stability.newton import SEARCH, Rule
from jaxnsfd.stability.roots import equilibrium_jacobians, examine, scale_at, solve
from jaxnsfd.stability.spectra import growth, spectrum

ModelAt = Callable[[float], Model]
CAREFUL = StepSizes(LONGEST_MOVE, SHORTEST_STEP)


def _may_attract(model: Model, state: np.ndarray, error: float) -> bool:
    """Whether the equilibrium is stable or marginal."""
    eigenvalues = spectrum(space_of(model).reduced(equilibrium_jacobians(model, state[None])[0]))
    if growth(eigenvalues, model.kind == "map").max() < 0:
        return True
    return examine(model, state, error).stability in ("stable", "marginal")


def _corrected(
    model_at: ModelAt, sizes: StepSizes, rule: Rule, states: np.ndarray, begin: np.ndarray, end: np.ndarray
) -> Corrected:
    """A step counts if it ends at an equilibrium that may attract, and the step back leads to where it began.

    The step back exposes a jump from one branch to another where two cross and exchange their stability. It is left
    out under a rule that demands contraction, which keeps to the nearest root by itself in all but rare cases.
    """
    found = Corrected(states.copy(), np.full(len(states), np.nan), np.zeros(len(states)))
    steps = np.hstack([begin, end])
    for before, after in set(map(tuple, steps.tolist())):
        rows = np.flatnonzero((steps == (before, after)).all(axis=1))
        try:
            model = model_at(after)
        except ValueError:  # the model is not defined there
            continue
        space, (roots, errors) = space_of(model), solve(model, states[rows], rule=rule)
        scales = scale_at(space, states[rows])
        found.states[rows] = roots
        found.moves[rows] = np.abs(space.difference(roots, states[rows]) / scales).max(axis=1)
        near = np.flatnonzero(np.isfinite(errors) & (found.moves[rows] <= sizes.longest_move))
        kept = [n for n in near if _may_attract(model, roots[n], errors[n])]
        found.signs[rows[kept]] = 1
        if kept and rule.contraction >= 1:
            misses = space.difference(solve(model_at(before), roots[kept], rule=rule)[0], states[rows[kept]])
            found.signs[rows[kept]] = np.abs(misses / scales[kept]).max(axis=1) < rule.accepted
    return found


def continue_stable(
    model_at: ModelAt, states: np.ndarray, sizes: StepSizes = CAREFUL, rule: Rule = SEARCH
) -> np.ndarray:
    """Where stable equilibria of `model_at(0)` lie in `model_at(1)`.

    A row is NaN if its equilibrium meets a fold or loses its stability on the way.
    """
    count, ends = len(states), np.full(states.shape, np.nan)
    paths = Paths.starting(
        np.arange(count), np.zeros((count, 1)), np.ones((count, 1)), states, np.ones(count), FIRST_SHARE
    )
    arrived = continue_paths(partial(_corrected, model_at, sizes, rule), paths, sizes)
    ends[arrived.tags] = arrived.states
    return ends

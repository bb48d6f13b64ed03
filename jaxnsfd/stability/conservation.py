"""Whether a scheme keeps the totals that the equations conserve."""

import warnings

import numpy as np

from jaxnsfd.errors import SolverWarning
from jaxnsfd.models.model import Model, system_of
from jaxnsfd.models.probes import rates_at
from jaxnsfd.models.space import space_of
from jaxnsfd.models.structure.totals import balance_of, total_text, totals_of
from jaxnsfd.schemes import equations_for
from jaxnsfd.schemes.method import Method
from jaxnsfd.stability.constants import FEWEST_TRIALS, LONGEST_TOTAL, MOST_TOTALS, OFF_FACES, SIGNIFICANT
from jaxnsfd.stability.multipliers import step_kernel


def lost_totals(model: Model, method: Method, among: np.ndarray | None = None) -> np.ndarray:
    """The totals that the scheme does not keep. The step is tried, so that a user's own scheme is judged too."""
    totals, space = totals_of(model) if among is None else among, space_of(model)
    if not len(totals):
        return totals
    offsets = np.random.default_rng(1).uniform(*OFF_FACES, (FEWEST_TRIALS, len(space.scale)))
    states = space.sample(FEWEST_TRIALS) + space.scale * offsets
    with np.errstate(all="ignore"):
        dts = 0.5 / np.abs(rates_at(model, states) / space.scale).max(axis=1)
        kernel = step_kernel(equations_for(model, method.scheme), method.scheme, False)
        sizes = method.scheme.size(dts, method.q, np)
        ends = kernel(method.values(model), states, sizes, np.zeros(len(states)), batch=FEWEST_TRIALS)
        drifts = np.abs((ends - states) @ totals.T) / ((np.abs(states) + np.abs(ends)) @ np.abs(totals.T))
    return totals[(drifts > SIGNIFICANT).any(axis=0)]


def conservation_warning(model: Model, method: Method) -> str | None:
    scheme = method.scheme
    if (scheme.conservative and not scheme.positive) or not len(lost := lost_totals(model, method)):
        return None
    names = " or ".join(total_text(model, total)[:LONGEST_TOTAL] for total in lost[:MOST_TOTALS])
    if not scheme.conservative:
        return f"{scheme.name} does not keep the total {names}, as the equations do. mprk22 and rk4 keep totals."
    groups, weights = (np.repeat(part, system_of(model).width or 1) for part in balance_of(model))
    kept = f", but only {total_text(model, weights * (groups > 0))[:LONGEST_TOTAL]}" * bool(
        groups.any() and system_of(model).has_flows
    )
    return f"{scheme.name} does not keep the total {names}{kept}. rk4 keeps every total."


def warn_of_lost_totals(model: Model, method: Method) -> None:
    if warning := conservation_warning(model, method):
        warnings.warn(warning, SolverWarning, stacklevel=3)

"""Solver selection: the cheapest solver whose labels are those to which tighter tolerances converge."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxnsfd.basins.constants import MOST_HALVINGS, RARE, TOLERANCES
from jaxnsfd.basins.discovery import Discovery, Tell
from jaxnsfd.basins.mapper import BasinMapper
from jaxnsfd.basins.solvers.accurate import adaptive
from jaxnsfd.basins.solvers.candidates import Candidate, Reference, SolverTrials
from jaxnsfd.basins.solvers.options import Solver
from jaxnsfd.integrate.labels import LOST, UNDECIDED
from jaxnsfd.integrate.loops.settle import Journey
from jaxnsfd.models.model import Model, is_large, is_switched, system_of
from jaxnsfd.schemes.method import Method
from jaxnsfd.stability.method import default_scheme, method_for
from jaxnsfd.text import percent
from jaxnsfd.tolerances import ACCURATE_RTOL, LABEL_ERROR_RATE

TIGHTEST_LARGE = ACCURATE_RTOL / 10  # labels of a large model that still change there have had a chaotic transient


@dataclass(frozen=True, eq=False)
class Selection:
    mapper: BasinMapper
    pilot: Journey  # how the pilot fared under it
    reason: str
    converged: bool = True  # whether a tighter solver gives its labels, or at least its shares
    sensitive: bool = False  # whether the shares hold while single labels change with the tolerance
    warnings: tuple[str, ...] = ()


def _fixed_methods(model: Model, is_batch: bool) -> Iterator[Method]:
    # Fixed steps jump over a pulse, or smear a switch, alike at any size.
    if is_switched(model) or system_of(model).hides_switches:
        return
    # A first-order step uses up all the allowed error, and in a batch that falls on the few members beside a fold.
    if not (is_batch or is_large(model) or system_of(model).uses_time) and default_scheme(model) == "nsfd":
        yield method_for(model, "nsfd", None)
    yield method_for(model, "rk4", None)


def _first(reference: Reference, candidates: Iterator[Candidate]) -> Candidate:
    """The first that passes without leaving its work to the accurate solver, or else the last."""
    for candidate in candidates:
        if reference.passes(candidate) and candidate.helped <= LABEL_ERROR_RATE:
            break
    return candidate


def _trials(discovery: Discovery, starts: np.ndarray, tell: Tell) -> SolverTrials:
    mapper, known = discovery.mapper, discovery.pilot
    # Where losses are common the pilot tests them like any label. Rare ones are cheap to run again.
    common = bool(np.isin(known.labels, LOST).mean() > RARE)
    base = replace(mapper, accurate=mapper.dynamics, accurate_budget=mapper.budget, trusts_losses=common)
    slowest = int(known.steps[known.labels != UNDECIDED].max(initial=0))
    return SolverTrials(base, starts, slowest, discovery.finder.pace, discovery.max_steps is not None, tell)


def _chosen(reference: Reference, candidate: Candidate) -> Selection:
    count, changed, warnings = len(reference.labels), percent(reference.changed), []
    if reference.sensitive:
        warnings.append(
            f"The shares hold, but single labels do not: {changed} of them change with the tolerance, and a smaller "
            "--rtol helps only slowly. Long chaotic transients and fractal boundaries do this."
        )
    elif not reference.converged:
        warnings.append(
            f"The labels did not converge: {changed} of them change at the tightest tolerance that was tried, and the "
            "shares move too. So the result may be the solver's. Compare it with one at a smaller --rtol."
        )
    if not (passes := reference.passes(candidate)):
        warnings.append("The step did not converge, so the result may be the solver's. Try another --scheme.")
    # The reference differs from itself in nothing, so the change that led to it is the least that can be claimed.
    error = reference.error(candidate) or reference.changed * (reference.changed > LABEL_ERROR_RATE)
    reason = f"chosen: {percent(error)} of {count:,} labels change with the tolerance"
    converged = passes and reference.converged
    return Selection(candidate.mapper, candidate.last, reason, converged, reference.sensitive, tuple(warnings))


def select_solver(discovery: Discovery, solver: Solver, starts: np.ndarray, tell: Tell) -> Selection:
    """What the user has fixed is kept, and the rest is chosen by trials on these starts."""
    accurate, model = discovery.dynamics, discovery.dynamics.model
    if accurate.control is None or not len(starts):
        as_given = math.isclose(accurate.dt, solver.dt or accurate.dt, rel_tol=10 * ACCURATE_RTOL)
        reason = "as given" if as_given else "lowered to divide the forcing period"
        return Selection(discovery.mapper, discovery.pilot, reason)
    trials = _trials(discovery, starts, tell)
    method = solver.method(model) if solver.names_method else accurate.method
    if solver.has_tolerance:
        given = trials.run(adaptive(model, method, solver, solver.rtol, solver.atol))
        return Selection(given.mapper, given.last, "as given")
    loosest = ACCURATE_RTOL if solver.tight else TOLERANCES[0]
    reference, best = trials.by_tolerance(loosest, TIGHTEST_LARGE if is_large(model) else 0)
    if method.scheme.pair is None:
        best = _first(reference, trials.by_step(method))
    elif method != accurate.method:
        best = _first(reference, (trials.run(adaptive(model, method, solver, rtol)) for rtol in TOLERANCES))
    elif not (solver.names_method or solver.tight) and trials.may_be_beaten(best):
        rival = best
        for method in _fixed_methods(model, bool(accurate.members)):
            best = trials.cheaper(method, reference, rival, best) or best
    return _chosen(reference, best)


def tighter(mapper: BasinMapper, solver: Solver) -> Iterator[BasinMapper]:
    """Ever more accurate mappers, as far as the user's options allow."""
    dynamics, accurate = mapper.dynamics, mapper.accurate
    if accurate is None or solver.has_tolerance:
        return
    if dynamics.control is None:
        for halvings in range(1, 1 + (MOST_HALVINGS // 2 if solver.names_method else 2)):
            budget = mapper.budget * (1 if solver.max_steps else 2**halvings)
            yield replace(mapper, dynamics=replace(dynamics, dt=dynamics.dt / 2**halvings), budget=budget)
        if solver.names_method:
            return
    adapting, loosest = (accurate, ACCURATE_RTOL) if dynamics.control is None else (dynamics, dynamics.rtol / 2)
    for rtol in (rtol for rtol in TOLERANCES if rtol <= loosest):
        yield replace(mapper, dynamics=adapting.at(rtol), budget=mapper.accurate_budget, keeps_signs=False)

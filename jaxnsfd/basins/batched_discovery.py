"""The finder and the accurate solver for a batch, whose members may differ in their time scales and their stiffness."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from jaxnsfd.attractors.batched.equilibria import BatchedEquilibria
from jaxnsfd.attractors.finders.batched import BatchedFinder
from jaxnsfd.attractors.finders.batched_outcomes import BatchedOutcomeFinder
from jaxnsfd.basins.constants import MANY_PROBES, MORE_PROBES, PILOT, PROBES, STIFF
from jaxnsfd.basins.discovery import Tell
from jaxnsfd.basins.solvers.accurate import discovery_dynamics
from jaxnsfd.basins.solvers.options import Solver
from jaxnsfd.integrate.labels import at_members, members_of
from jaxnsfd.models.model import Model, frame_of, is_large, is_switched, system_of
from jaxnsfd.models.space import space_of
from jaxnsfd.stability.branches import Branches, linearised_at_members
from jaxnsfd.stability.neighbours import Neighbours
from jaxnsfd.stability.roots import roots_of
from jaxnsfd.tolerances import TINY

AnyBatchedFinder = BatchedFinder | BatchedOutcomeFinder


@dataclass(frozen=True, eq=False)
class Batch:
    """Many sets of parameter values, called members, of one model."""

    model: Model  # of any one member
    values: Mapping[str, np.ndarray]  # of each varied parameter at each member
    neighbours: Neighbours
    periods: np.ndarray | None = None  # of the forcing at each member, if they differ

    @property
    def probes(self) -> int:
        """The starts at each member from which its ends are found. Where continuation helps, few are needed."""
        if frame_of(self.model).outcomes or system_of(self.model).uses_time:
            return MORE_PROBES
        return MANY_PROBES if is_switched(self.model) else PROBES


def speeds_at(model: Model, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """How fast each member moves, from its rates and Jacobians at the same few states. NaN if no rate is defined."""
    rows, space = np.column_stack(list(values.values())), space_of(model)
    if is_large(model):
        return np.ones(len(rows))
    speeds = np.zeros((PROBES, len(rows)))
    with np.errstate(all="ignore"):
        for own, state in zip(speeds, space.sample(PROBES)):
            rates, jacobians = linearised_at_members(model, values, rows, np.tile(state, (len(rows), 1)))
            slopes = np.abs(np.nan_to_num(jacobians, posinf=0, neginf=0)) @ space.scale
            own[:] = (np.maximum(slopes, np.abs(rates)) / space.scale).max(axis=1)
        defined = np.isfinite(speeds)
        return np.where(defined, speeds, 0).sum(axis=0) / defined.sum(axis=0)


def _equilibria(batch: Batch, probes: np.ndarray) -> BatchedEquilibria:
    model = batch.model
    branches = Branches(model, batch.values, Neighbours() if frame_of(model).outcomes else batch.neighbours)
    if not (system_of(model).uses_time or is_large(model)):
        every, known = np.arange(len(branches.values)), [root.state for root in roots_of(model) if root.isolated]
        copies = (at_members(np.tile(state, (len(every), 1)), every) for state in known[:PROBES])
        guesses = np.concatenate([probes[: max(PILOT // 4, len(every))], *copies])
        branches.search(members_of(guesses), guesses[:, :-1])
    return BatchedEquilibria(branches)


def _at_each(equilibria: BatchedEquilibria, values: np.ndarray, least: float) -> np.ndarray:
    """For each member, the largest of some values at its stable equilibria."""
    found = np.full(len(equilibria.branches.values), least)
    np.maximum.at(found, equilibria.branches.members[equilibria.stable], values[equilibria.stable])
    return found


def _typical_member(equilibria: BatchedEquilibria, speeds: np.ndarray) -> int:
    """The member for which the solver is chosen. It has the mean stiffness, by which explicit steps are dearer."""
    sizes = np.abs(equilibria.spectra)
    ratios = _at_each(equilibria, sizes.max(axis=1) / sizes.min(axis=1).clip(TINY), 1).clip(1, STIFF**2)
    gaps = np.abs(np.log(ratios / ratios.mean())) + np.abs(np.log(speeds / np.median(speeds))) / STIFF
    return int(gaps.argmin())


def batched_finder(
    batch: Batch, solver: Solver, probes: np.ndarray, tell: Tell
) -> tuple[AnyBatchedFinder, BatchedEquilibria]:
    """The finder for a batch, and the equilibria of its members.

    Unless the user has fixed the step, each member gets a unit of time of its own, so that none waits for another.
    """
    tell("following the equilibria")
    model, equilibria = batch.model, _equilibria(batch, probes)
    tell("compiling the solver")
    speeds = np.fmax(speeds_at(model, batch.values), _at_each(equilibria, np.abs(equilibria.spectra).max(axis=1), TINY))
    member, units = _typical_member(equilibria, speeds), None
    if batch.periods is not None:
        units = batch.periods / batch.periods[member]
    elif model.kind != "map" and not system_of(model).uses_time and solver.dt is None and solver.q is None:
        units = 2 ** np.round(np.log2(speeds[member] / np.where(speeds > TINY, speeds, speeds[member])))
    if solver.is_adaptive(model):
        model = model.replace(parameters={name: float(values[member]) for name, values in batch.values.items()})
    turning = _at_each(equilibria, np.abs(equilibria.spectra.imag).max(axis=1), 0.0) * (1 if units is None else units)
    dynamics = discovery_dynamics(model, solver, probes[:PILOT, :-1], turning.max())
    dynamics, shared = replace(dynamics, members=batch.values, units=units), np.ones(len(speeds), bool)
    if frame_of(model).outcomes:
        return BatchedOutcomeFinder(dynamics, shared=shared), equilibria
    return BatchedFinder(dynamics, equilibria, shared), equilibria

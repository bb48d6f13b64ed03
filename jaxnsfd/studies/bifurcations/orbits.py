"""Where some starts end at some values of the parameter. These ends seed the branches that touch no other."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxnsfd.attractors.distance import thinned
from jaxnsfd.attractors.periods import first_return, period_of
from jaxnsfd.basins.solvers.accurate import adaptive, discovery_dynamics
from jaxnsfd.basins.solvers.options import Solver
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import UNDECIDED
from jaxnsfd.integrate.loops.settle import follow
from jaxnsfd.integrate.recording.orbits import dense_orbits, record
from jaxnsfd.integrate.regions.lookup import no_regions
from jaxnsfd.schemes import ITERATE
from jaxnsfd.schemes.method import Method
from jaxnsfd.stability.bifurcations.constants import DEGREE
from jaxnsfd.stability.bifurcations.family import DT, Family
from jaxnsfd.stability.bifurcations.seeds import values_over
from jaxnsfd.studies.bifurcations import constants
from jaxnsfd.studies.bifurcations.constants import RECORDED_STEPS, REPEATS, SEARCHED_VALUES, STARTS

Ends = tuple[float, np.ndarray]  # a value of the parameter, and states that are near attractors there


class Loop(NamedTuple):
    """One period of an orbit that nearly repeats. A flow's has its first state again at the end."""

    value: float
    times: np.ndarray
    states: np.ndarray  # with their angles unwrapped
    forcings: int = 0


class Runner:
    """Runs a family's starts with the kernels that a map of basins uses."""

    def __init__(self, family: Family) -> None:
        self.family, self.solver = family, Solver(either_sign=tuple(x for x in family.names if x != DT))
        starts = family.space.sample(STARTS)
        self.usual = None if family.is_map else discovery_dynamics(family.model, self.solver, starts)

    def dynamics_at(self, value: float) -> Dynamics:
        family, values = self.family, np.array([value])
        model = family.model_at(values)
        if self.usual is None:
            return Dynamics(model, family.method or Method(ITERATE), family.dt_at(values), self.solver.either_sign)
        return adaptive(model, self.usual.method, self.solver) if family.is_forced else replace(self.usual, model=model)

    def ends(self) -> tuple[list[Ends], list[Ends]]:
        """At each of some values, the ends of random starts that have come to rest, and of those that still move."""
        family, resting, moving = self.family, [], []
        shares = (np.arange(SEARCHED_VALUES) + 0.5**0.5) / SEARCHED_VALUES  # which avoids round values
        for seed, value in enumerate(values_over(family.low[0], family.high[0], shares).tolist()):
            starts = family.states(family.coordinates(family.space.sample(STARTS, seed)), np.array([value]))
            starts, dynamics = starts[(starts >= 0)[:, family.non_negative].all(axis=1)], self.dynamics_at(value)
            if len(starts):
                steps = constants.SETTLING_PERIODS * dynamics.stride if dynamics.forced else constants.SETTLING_STEPS
                journey = follow(dynamics, no_regions(starts.shape[1]), starts, steps)
                is_there = (journey.labels == UNDECIDED) & ~journey.gave_up
                moves = (journey.steps >= steps) | dynamics.forced
                resting.append((value, journey.ends[is_there & ~moves]))
                moving.append((value, journey.ends[is_there & moves]))
        return resting, moving

    def loops(self, value: float, states: np.ndarray) -> Iterator[Loop]:
        """The periods of those orbits from these states that nearly repeat."""
        if not len(states):
            return
        dynamics = self.dynamics_at(value)
        if dynamics.runs_freely:
            yield from self._of_flow(dynamics, value, thinned(states, constants.RECORDED_ORBITS))
            return
        longest, seen = constants.LONGEST_FORCED if dynamics.forced else constants.LONGEST_ITERATED, states[:0]
        for points in record(dynamics, states, 2 * longest + 3, dynamics.stride):
            if (dynamics.space.distance(seen, points[-1]) < REPEATS).any() or not np.isfinite(points).all():
                continue
            if (count := first_return(dynamics.space, points, REPEATS)) is None:
                continue
            seen = np.concatenate([seen, points[-count:]])
            if not dynamics.forced:
                yield Loop(value, dynamics.dt * np.arange(count), points[-count:])
                continue
            fine = replace(dynamics, dt=dynamics.dt * dynamics.stride / constants.FORCED_SAMPLES)
            (orbit,) = record(fine, points[-1:], count * fine.stride + 1, 1)
            moves = np.cumsum(dynamics.space.difference(orbit[1:], orbit[:-1]), axis=0)
            yield Loop(value, fine.dt * np.arange(len(orbit)), np.vstack([orbit[0], orbit[0] + moves]), count)

    def _of_flow(self, dynamics: Dynamics, value: float, states: np.ndarray) -> Iterator[Loop]:
        """An orbit with no period may have a longer one, and the first such is recorded again for longer."""
        family, space, is_first = self.family, dynamics.space, True
        orbits = list(dense_orbits(dynamics, states, RECORDED_STEPS))
        for orbit in orbits:
            if len(orbit.times) < RECORDED_STEPS / DEGREE or not np.isfinite(orbit.states).all():
                continue
            # A rotation of all the angles together is no motion in the family's coordinates.
            orbit = orbit._replace(states=family.states(family.coordinates(orbit.states), np.array([value])))
            if (np.ptp(orbit.states, axis=0) < REPEATS**2 * space.scale).all():
                continue
            if (period := period_of(space, orbit._replace(arrivals=None), REPEATS)) is None:
                if is_first:
                    orbits += dense_orbits(dynamics, space.wrapped(orbit.states[-1:]), 8 * RECORDED_STEPS)
                is_first = False
                continue
            begin = orbit.times[-1] - period
            later = orbit.times > begin
            first = [np.interp(begin, orbit.times, column) for column in orbit.states.T]
            yield Loop(value, np.append(begin, orbit.times[later]), np.vstack([first, orbit.states[later]]))

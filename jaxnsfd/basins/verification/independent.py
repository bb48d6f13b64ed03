"""The solvers of the witness, which share no step with ours: SciPy's LSODA for a flow, and a plain loop for a map."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar

import jax
import numpy as np

from jaxnsfd.basins.constants import (
    BUDGET_FACTOR,
    EXAMPLES,
    NUDGED_COPIES,
    SCREENED_SHARE,
    TIGHT_RTOL,
    TOGETHER_WITHIN,
    WITNESS_STEPS,
)
from jaxnsfd.basins.mapper import BasinMapper
from jaxnsfd.basins.starts.prelude import Prelude
from jaxnsfd.compiling.rowwise import probe
from jaxnsfd.integrate.constants import FAR
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import losses_as_one
from jaxnsfd.integrate.loops.settle import Journey, follow, settle
from jaxnsfd.integrate.recording.trajectory import after_start_events
from jaxnsfd.integrate.reference.lsoda import DEEPEST, TOGETHER, reference_atol, reference_steps, taped_rates
from jaxnsfd.integrate.regions.lookup import no_regions
from jaxnsfd.models.model import system_of, values_of
from jaxnsfd.models.probes import rates_at
from jaxnsfd.models.switching.firing import fired_after_step
from jaxnsfd.models.system import System
from jaxnsfd.stability.method import method_for
from jaxnsfd.tolerances import ACCURATE_RTOL, ROUNDING

Step = tuple[float, np.ndarray]  # the time, and the state of each start


@dataclass(frozen=True, eq=False)
class IndependentSolver(ABC):
    dynamics: Dynamics  # of our accurate solver, which gives the model and its scales

    name: ClassVar[str]

    @abstractmethod
    def steps(self, starts: np.ndarray, until: float) -> Iterator[Step]:
        """The states after each step from time 0. They end early if the solver fails."""

    @abstractmethod
    def is_well_conditioned(self, mapper: BasinMapper, starts: np.ndarray, ours: Journey) -> np.ndarray:
        """For starts that have fared so under the mapper, whether errors as large as its own leave their fate alone."""

    @property
    def together(self) -> int:
        """The starts that it can run at once."""
        return TOGETHER

    def whole(self, span: float) -> float:
        """The span, made longer until it ends at a time at which states can be compared."""
        period = self.dynamics.stride * self.dynamics.dt
        return span if self.dynamics.runs_freely else period * max(1, np.ceil(span / period - ACCURATE_RTOL))


class Lsoda(IndependentSolver):
    name = "SciPy's LSODA"

    def is_well_conditioned(self, mapper: BasinMapper, starts: np.ndarray, ours: Journey) -> np.ndarray:
        """Two runs, a hundredfold apart in their tolerance, must stay together until most starts have stopped.

        Equal labels alone would show less, since a sensitive start often gets the same one twice by chance.
        """
        dynamics, size, time = self.dynamics, len(self.dynamics.space.scale), np.quantile(ours.times, SCREENED_SHARE)
        solvers, states, close = (dynamics, dynamics.at(dynamics.rtol / 100)), [starts, starts], ours.times <= time
        for _ in range(EXAMPLES):  # they could part, and then meet again at one equilibrium
            span = self.whole(time / EXAMPLES)
            states = [
                follow(d, no_regions(size), x, mapper.patience, False, span).ends for d, x in zip(solvers, states)
            ]
            close &= dynamics.space.distance(states[0][:, :size], states[1][:, :size]) < TOGETHER_WITHIN
        tight = settle(solvers[1], mapper.wide, states[1][close], BUDGET_FACTOR * int(ours.steps[close].max(initial=1)))
        close[close] = losses_as_one(tight.labels) == losses_as_one(ours.labels[close])
        return close

    def steps(self, starts: np.ndarray, until: float) -> Iterator[Step]:
        dynamics, control = self.dynamics, self.dynamics.at(TIGHT_RTOL).control
        assert control is not None
        # A population that may recover is followed to any depth, unless it has yet to appear.
        shares = np.where(dynamics.kept, np.where(starts == 0, np.finfo(float).eps, DEEPEST), TIGHT_RTOL / 10)
        atol = np.maximum(control.atol, dynamics.space.scale * shares)
        for solver in reference_steps(dynamics.model, starts, until, TIGHT_RTOL, atol):
            yield solver.t, solver.y.reshape(starts.shape)

    @property
    def together(self) -> int:
        """Each start meets the switches at its own times."""
        return 1 if self.dynamics.program.switched else TOGETHER


@probe(shared=2)
def _firing_kernel(system: System) -> Callable[..., Any]:
    """What a map's events mean is common to all solvers."""

    def fired(values: jax.Array, time: jax.Array, before: jax.Array, after: jax.Array) -> jax.Array:
        states = system.vector(before), system.vector(after)
        return system.joined(fired_after_step(system, *states, system.named(values), time, 1.0))

    return fired


class Iteration(IndependentSolver):
    name = "a plain loop over the formulas"

    def is_well_conditioned(self, mapper: BasinMapper, starts: np.ndarray, ours: Journey) -> np.ndarray:
        """Copies that are nudged by a little more than rounding must all get the same label."""
        size, copies = len(self.dynamics.space.scale), np.tile(starts, (NUDGED_COPIES, 1))
        copies[:, :size] *= 1 + ROUNDING * np.random.default_rng(0).uniform(-1, 1, (len(copies), size))
        labels = mapper.run(copies).labels.reshape(NUDGED_COPIES, -1)
        return (losses_as_one(labels) == losses_as_one(ours.labels)).all(axis=0)

    def steps(self, starts: np.ndarray, until: float) -> Iterator[Step]:
        model, states, system = self.dynamics.model, starts, system_of(self.dynamics.model)
        taped = taped_rates(model, starts)
        for step in range(round(until)):
            time = np.float64(step % self.dynamics.stride)
            after = taped(time, states.ravel()).reshape(states.shape) if taped else rates_at(model, states, time)
            if system.events:
                after = _firing_kernel(system)(values_of(model), time, states, after, batch=TOGETHER)
            if np.isnan(after).any():
                return
            with np.errstate(invalid="ignore"):
                states = np.where(np.isfinite(after), self.dynamics.space.wrapped(after), after)
            yield step + 1.0, states


def independent_solver(dynamics: Dynamics) -> IndependentSolver:
    return Iteration(dynamics) if dynamics.model.kind == "map" else Lsoda(dynamics)


def through_prelude(prelude: Prelude, start: np.ndarray) -> np.ndarray:
    """The state in which LSODA comes out of the prelude: −∞ if it diverges, and NaN if it fails otherwise."""
    model = prelude.model
    state = after_start_events(dynamics := Dynamics(model, method_for(model, "rk4", None), 1.0), start[None], 1)[0]
    if np.isfinite(state).all():
        atol = reference_atol(model, state, ROUNDING)
        steps = reference_steps(model, state, prelude.until, TIGHT_RTOL, atol, stops=prelude.stops)
        for solver in islice(steps, WITNESS_STEPS):
            if solver.t >= prelude.until:
                return solver.y
            state = solver.y
        if (np.abs(state) > FAR * dynamics.space.scale_near(start)).any():  # it has stalled far out, as at a blow-up
            return np.full_like(start, -np.inf)
    return np.full_like(start, np.nan)


@dataclass(eq=False)
class Stretch:
    """A run for a span of time or a number of steps. Iterate over it, and then read how far it got."""

    solver: IndependentSolver
    states: np.ndarray
    span: float
    most: int
    time: float = 0.0
    steps: int = 0
    diverged: bool = False

    def __iter__(self) -> Iterator[Step]:
        bound = self.solver.dynamics.bound
        for time, states in islice(self.solver.steps(self.states, self.span), self.most):
            self.time, self.states, self.steps = time, states.copy(), self.steps + 1
            if np.count_nonzero(np.abs(states) > bound):
                self.diverged = True
                return
            yield self.time, self.states

    @property
    def is_complete(self) -> bool:
        return self.time >= self.span and not self.diverged

    @property
    def ran_out(self) -> bool:
        """Whether it was stopped by the limit on steps, and not by the equations."""
        return not self.is_complete and not self.diverged and self.steps >= self.most

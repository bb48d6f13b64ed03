"""Telling on which attractor a start has arrived, from the steps of a solver that is not ours.

No step of our own is taken here. An observer only evaluates formulas at the states that it is shown.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy

from jaxnsfd.attractors.finders.constants import MOST_VALUES, SAMPLE
from jaxnsfd.compiling.rowwise import probe
from jaxnsfd.integrate.dynamics import Dynamics, Numbers, Program
from jaxnsfd.integrate.labels import UNDECIDED
from jaxnsfd.integrate.regions.features import features_of, moments
from jaxnsfd.integrate.regions.host import Deadline, HostRegions, LastingCondition
from jaxnsfd.models.model import frame_of
from jaxnsfd.models.structure.rotation import unturned
from jaxnsfd.tolerances import ROUNDING

Steps = Iterable[tuple[float, np.ndarray]]  # the time since a stretch began, and a row of states


@dataclass(eq=False)
class Observer:
    """It judges by the last state alone, which `locate` gives a label or UNDECIDED."""

    locate: Callable[[np.ndarray], np.ndarray]
    slowest: float  # the time that it may need to see an end, however soon our solver took the start to have arrived

    # The other solver runs for at least so many times as long as ours ran before its early stop.
    overtime = 2

    def longest(self, begin: float) -> float:
        """How long the stretch that begins at this time may be."""
        return np.inf

    def restarted(self, states: np.ndarray) -> np.ndarray:
        """The states from which the next stretch begins."""
        return states

    def watch(self, rows: np.ndarray, steps: Steps, begin: float, span: float) -> None:
        """Is shown a stretch of the run of some of its starts."""
        for _ in steps:
            pass

    def labels(self, rows: np.ndarray, states: np.ndarray, time: float) -> np.ndarray:
        """The labels of those starts, which are in these states at the end of that stretch."""
        return self.locate(states)

    def passed(self, rows: np.ndarray) -> np.ndarray:
        """The labels that those starts have earned on their way, whatever becomes of the other solver later."""
        return np.full(len(rows), UNDECIDED)


@dataclass(eq=False)
class PassageObserver(Observer):
    """It also looks at every step for attractors beside which no solver can stay, as at a heteroclinic cycle."""

    holds: Mapping[int, Callable[[np.ndarray], np.ndarray]]  # by label, the test of whether states lie on the attractor
    met: np.ndarray  # for each start, the label of the first such attractor that it has come to

    def watch(self, rows: np.ndarray, steps: Steps, begin: float, span: float) -> None:
        for _, _, states in _chunks(steps, SAMPLE):
            for label, holds in self.holds.items():
                there = holds(np.concatenate(states)).reshape(-1, len(rows)).any(axis=0)
                self.met[rows[there & (self.met[rows] == UNDECIDED)]] = label

    def labels(self, rows: np.ndarray, states: np.ndarray, time: float) -> np.ndarray:
        return np.where(self.met[rows] >= 0, self.met[rows], self.locate(states))

    def passed(self, rows: np.ndarray) -> np.ndarray:
        return self.met[rows]


@probe(shared=1)
def _observing_kernel(program: Program, conditions: tuple[sympy.Expr, ...], averages: bool) -> Callable[..., Any]:
    system = program.equations.system

    def observed(numbers: Numbers, row: jax.Array, time: jax.Array) -> tuple[jax.Array, Any]:
        state, parameters = system.vector(row), system.named(numbers.values)
        value = system.evaluator(program.wrapped(numbers, state), parameters, time)
        found = moments(program, numbers, state, time) if averages else None
        return jnp.array([jnp.all(value(condition) > 0) for condition in conditions], bool), found

    return observed


@dataclass(eq=False)
class PathObserver(Observer):
    """It also judges by the way there: by averages over time, by conditions that last, and by a deadline."""

    dynamics: Dynamics
    wide: HostRegions
    since: np.ndarray  # for each start and outcome, the time from which the outcome's condition has held
    holding: np.ndarray  # for each start, whether any condition held at its last step
    met: np.ndarray  # for each start, the label of the first outcome that it has met
    fitted: np.ndarray  # for each start, the label of the attractor whose averages its last stretch had

    overtime = 1  # our own solver has stayed on each attractor for a while before it stopped

    def longest(self, begin: float) -> float:
        return min((d.time - begin for _, d in self.wide.all(Deadline) if not _is_past(d, begin)), default=np.inf)

    def restarted(self, states: np.ndarray) -> np.ndarray:
        """Nodes that rounding has made equal would stay so even where their synchrony is unstable."""
        if not self.wide.all(LastingCondition):
            return states
        return states * (1 + ROUNDING * np.random.default_rng(0).uniform(-1, 1, states.shape[1]))

    def watch(self, rows: np.ndarray, steps: Steps, begin: float, span: float) -> None:
        averages = begin > 0 and span >= self.wide.spans.min(initial=np.inf)
        self.fitted[rows] = UNDECIDED
        if not averages and not self.wide.all(LastingCondition):
            return super().watch(rows, steps, begin, span)
        dynamics, conditions = self.dynamics, tuple(frame_of(self.dynamics.model).outcomes.values())
        kernel = partial(_observing_kernel(dynamics.program, conditions, averages), dynamics.numbers)
        room, sums, total = max(1, MOST_VALUES // len(dynamics.space.scale)), None, 0.0
        for times, weights, states in _chunks(steps, max(1, room // len(rows))):
            found = kernel(np.concatenate(states), np.repeat(times, len(rows)), batch=room)
            shape = len(times), len(rows)
            holds, found = jax.tree.map(lambda x, shape=shape: x.reshape(*shape, *x.shape[1:]), found)
            self._note_conditions(rows, begin + times, holds)
            # Weights that vanish at both ends make the averages over a cycle converge fast, whatever its phase.
            weights = weights * (times / span * (1 - times / span)) ** 3
            part = jax.tree.map(lambda x, w=weights: np.einsum("t,t...->...", w, x), found)
            sums, total = part if sums is None else jax.tree.map(np.add, sums, part), total + weights.sum()
        if averages and total:
            features = features_of(dynamics, jax.tree.map(lambda x: x / total, sums))[0]
            self.fitted[rows] = np.maximum(self.wide.averages_at(features, span)[0], UNDECIDED)

    def _note_conditions(self, rows: np.ndarray, times: np.ndarray, holds: np.ndarray) -> None:
        if not (spells := self.wide.all(LastingCondition)):
            return
        broken = np.maximum.accumulate(np.where(holds, -np.inf, times[:, None, None]))
        since = np.maximum(self.since[rows], broken)
        lasted = np.stack([times[:, None] - since[..., s.outcome] >= s.duration for _, s in spells], axis=-1)
        first = lasted[lasted.any(axis=2).argmax(axis=0), np.arange(len(rows))]
        fresh = first.any(axis=1) & (self.met[rows] == UNDECIDED)
        self.met[rows[fresh]] = np.array([label for label, _ in spells])[first[fresh].argmax(axis=1)]
        self.since[rows], self.holding[rows] = since[-1], holds[-1].any(axis=1)

    def labels(self, rows: np.ndarray, states: np.ndarray, time: float) -> np.ndarray:
        labels = np.max([self.locate(states), self.met[rows], self.fitted[rows]], axis=0)
        for label, deadline in self.wide.all(Deadline):
            on_its_way = self.holding[rows] | (self.wide.balls_at(unturned(self.dynamics.model, states)) >= 0)
            labels[(labels == UNDECIDED) & ~on_its_way & _is_past(deadline, time)] = label
        return labels


def _is_past(deadline: Deadline, time: float) -> bool:
    return time >= deadline.time * (1 - ROUNDING)


def _chunks(steps: Steps, length: int) -> Iterator[tuple[np.ndarray, np.ndarray, list[np.ndarray]]]:
    """So many steps at a time: their times, their weights in the trapezoidal rule, and their states."""
    times, states = [0.0], []
    for time, row in steps:
        times.append(time)
        if len(states) == length:
            yield np.array(times[1:-1]), np.subtract(times[2:], times[:-2]) / 2, states
            times, states = times[-2:], []
        states.append(row.copy())
    if states:
        yield np.array(times[1:]), np.subtract([*times[2:], times[-1]], times[:-1]) / 2, states


def path_observer(dynamics: Dynamics, wide: HostRegions, balls: HostRegions, count: int) -> PathObserver:
    """For so many starts. One has arrived at an equilibrium once it lies in its ball among `balls`."""

    def locate(states: np.ndarray) -> np.ndarray:
        return np.maximum(balls.balls_at(unturned(dynamics.model, states)), UNDECIDED)

    since, undecided = np.zeros((count, len(frame_of(dynamics.model).outcomes))), np.full(count, UNDECIDED)
    times = [
        *(spell.duration for _, spell in wide.all(LastingCondition)),
        *(deadline.time for _, deadline in wide.all(Deadline)),
    ]
    return PathObserver(
        locate, max(times, default=0.0), dynamics, wide, since, np.zeros(count, bool), undecided, undecided.copy()
    )

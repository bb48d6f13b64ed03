"""A model, or its step under a scheme, as a smooth function of the state and of one or two parameters.

Its coordinates are as many as the state has freedoms. Totals that are held, constant variables and a common rotation
of angles would each add a neutral direction, and are taken out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy

from jaxnsfd.compiling.rowwise import probe, with_jacobian
from jaxnsfd.models.formulas.derivative import partial_derivative
from jaxnsfd.models.formulas.evaluate import Evaluator, array_of
from jaxnsfd.models.formulas.parser import TIME
from jaxnsfd.models.model import Model, frame_of, system_of, values_of
from jaxnsfd.models.probes import rows_for
from jaxnsfd.models.space import Space, space_of, why_negative
from jaxnsfd.models.structure.rotation import rotation_references
from jaxnsfd.models.system import Equations, Q
from jaxnsfd.schemes import ITERATE, built, equations_for
from jaxnsfd.schemes.method import Method
from jaxnsfd.schemes.scheme import Scheme
from jaxnsfd.stability.constants import ONE_SIDED
from jaxnsfd.tolerances import ROUNDING

DT = "(dt)"  # stands among the parameters for the size of a scheme's step
Pair = tuple[np.ndarray, np.ndarray]


@probe(shared=1)
def extended_kernel(equations: Equations, scheme: Scheme | None, names: tuple[str, ...]) -> Callable[..., Any]:
    """The rates or the next state, with their derivatives by the state, the named parameters and the time."""
    system, size = equations.system, len(equations.system.variables)

    def both(values: jax.Array, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        def at(point: jax.Array) -> jax.Array:
            given = system.named(values[:-1]) | {DT: values[-1]} | {x: point[size + i] for i, x in enumerate(names)}
            state, dt = system.vector(point[:size]), given.pop(DT)
            if scheme is None:
                result = system.rates(state, given, point[-1])
            else:
                result = built(equations, scheme)(state, scheme.size(dt, given[Q]), given, 0.0)
            return jnp.concatenate([system.joined(result), point[size:]])

        value, jacobian = with_jacobian(at, point)
        return value[:size], jacobian[:size]

    return both


@dataclass(frozen=True, eq=False)
class Family:
    model: Model
    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    method: Method | None = None  # then it is the map of that scheme's step
    dt: float = 1.0  # unless DT is among the names

    @cached_property
    def space(self) -> Space:
        return space_of(self.model)

    @cached_property
    def is_map(self) -> bool:
        return self.model.kind == "map" or self.method is not None

    @cached_property
    def is_forced(self) -> bool:
        return system_of(self.model).uses_time

    def model_at(self, values: np.ndarray) -> Model:
        return self.model.replace(parameters={x: float(value) for x, value in zip(self.names, values) if x != DT})

    def dt_at(self, values: np.ndarray) -> float:
        return float(values[self.names.index(DT)]) if DT in self.names else self.dt

    @cached_property
    def references(self) -> np.ndarray:
        """For each variable, the angle from which it is measured, or −1. An angle that turns alone stays as it is."""
        found = rotation_references(self.model) if self.space.period.any() else np.full(len(self.space.scale), -1)
        return np.where(np.bincount(found + 1)[found + 1] > 1, found, -1)

    @cached_property
    def _axes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The variables that serve as coordinates, the matrix from coordinates to a state's move, and the one back."""
        space, unit = self.space, np.eye(len(self.space.scale))
        moves, own = (unit, list(range(len(unit)))) if space.held is None else space.held.directions(space.scale)
        kept = [k for k, i in enumerate(own) if i not in space.latches and self.references[i] != i]
        places = np.array(own, int)[kept]
        turned = self.references[places]
        return places, moves[:, kept], unit[places] - unit[turned] * (turned >= 0)[:, None]

    @property
    def places(self) -> np.ndarray:
        return self._axes[0]

    @cached_property
    def size(self) -> int:
        return len(self.places)

    @cached_property
    def is_plain(self) -> bool:
        """Whether the coordinates are the variables themselves."""
        return self.size == len(self.space.scale)

    @cached_property
    def scale(self) -> np.ndarray:
        return self.space.scale[self.places]

    @cached_property
    def periods(self) -> np.ndarray:
        """The period of each coordinate that is an angle, and 0 for the others."""
        return self.space.period[self.places]

    @cached_property
    def non_negative(self) -> np.ndarray:
        """For each variable, whether its negative values are no states of the model."""
        models = [self.model, self.model_at(self.low), self.model_at(self.high)]
        in_totals = False if self.space.held is None else self.space.held.involved
        return (self.space.low >= 0) & (self.space.period == 0) & ((not any(map(why_negative, models))) | in_totals)

    def evaluator(self, values: np.ndarray, **more: Any) -> Evaluator:
        """Gives formulas at rows of parameter values, and at any `states` and `times`."""
        given = {**self.model.parameters, **dict(zip(self.names, values.T))}
        given |= dict(zip(self.model.variables, more["states"].T)) if more else {}
        known = {sympy.Symbol(name): x for name, x in given.items()} | {TIME: more.get("times", 0.0)}
        return Evaluator(known, frozenset(), float, np)

    @cached_property
    def _moving_start(self) -> dict[int, list[sympy.Expr]]:
        """The totals follow the default start. Its formulas that read a varied parameter, with their slopes."""
        symbols, start = list(map(sympy.Symbol, self.names)), frame_of(self.model).start
        found = {i: start.get(name) for i, name in enumerate(self.model.variables) if self.space.held is not None}
        return {
            i: [formula, *(partial_derivative(formula, symbol) for symbol in symbols)]
            for i, formula in found.items()
            if isinstance(formula, sympy.Expr) and not formula.free_symbols.isdisjoint(symbols)
        }

    @cached_property
    def _beyond(self) -> np.ndarray:
        """Takes a state to the part of it that the coordinates do not give."""
        _, there, back = self._axes
        return np.eye(len(there)) - there @ back

    @cached_property
    def _fixed_origin(self) -> np.ndarray:
        return self._beyond @ (self.space.low if self.space.held is None else self.space.held.start)

    def _origins(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The state at which the coordinates are 0, and any derivatives of that by the parameters."""
        if not self._moving_start or (held := self.space.held) is None:
            return self._fixed_origin, None
        starts, value = np.zeros((len(values), len(held.start), 1 + len(self.names))), self.evaluator(values)
        starts[..., 0] = held.start
        for i, formulas in self._moving_start.items():
            starts[:, i] = np.column_stack([np.broadcast_to(value(formula), len(values)) for formula in formulas])
        origins = self._beyond @ starts
        return origins[..., 0], origins[..., 1:]

    def states(self, coordinates: np.ndarray, values: np.ndarray) -> np.ndarray:
        """An amount that is made up from a total is 0 where only rounding is left of it."""
        if self.is_plain:
            return coordinates
        states = self._origins(np.atleast_2d(values))[0] + coordinates @ self._axes[1].T
        return np.where((states < 0) & (states > -ROUNDING * self.space.scale), 0, states)

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        return states if self.is_plain else states @ self._axes[2].T

    def difference(self, coordinates: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The short way round for angles."""
        gaps = coordinates - others
        if self.periods.any():
            return gaps - self.periods * np.round(gaps / np.where(self.periods, self.periods, np.inf))
        return gaps

    @cached_property
    def _kernel(self) -> Any:
        scheme = self.method and self.method.scheme
        return extended_kernel(equations_for(self.model, scheme or ITERATE, self.names), scheme, self.names)

    @cached_property
    def _values(self) -> np.ndarray:
        return np.append(values_of(self.model), [(self.method and self.method.q) or 0, self.dt])

    @cached_property
    def _one_row(self) -> tuple[np.ndarray, Callable[[], Any]]:
        """A branch is followed point by point, and a call that is set up once takes a tenth of the time."""
        row = np.zeros((1, len(self.space.scale) + len(self.names) + 1))
        return row, self._kernel.bound(self._values, row, batch=rows_for(self.model, True))

    def linearised(self, coordinates: np.ndarray, values: np.ndarray, times: Any = 0.0) -> Pair:
        """For each row, the rates or the image, and their derivatives by the coordinates, the parameters and the time.

        `values` has a row for each, or one for all.
        """
        states = given = self.states(coordinates, values)
        size = len(self.space.scale)
        if self.method and not self.method.scheme.smooth:  # it is continued past 0 by its slope from above
            states = np.maximum(given, ONE_SIDED * self.space.scale)
        rows, call = self._one_row if len(states) == 1 else (np.empty((len(states), size + len(self.names) + 1)), None)
        rows[:, :size], rows[:, size:-1], rows[:, -1] = states, values, times
        results, jacobians = call() if call else self._kernel(self._values, rows, batch=rows_for(self.model, True))
        if states is not given:
            results = results + (jacobians[..., :size] @ (given - states)[..., None])[..., 0]
        if self.is_plain:
            return results.copy(), jacobians.copy()
        (_, there, back), slopes = self._axes, self._origins(np.atleast_2d(values))[1]
        by_state, further = back @ jacobians[..., :size], back @ jacobians[..., size:]
        if slopes is not None:
            further[..., :-1] += by_state @ slopes
        return results @ back.T, np.concatenate([by_state @ there, further], axis=2)

    def forcing_period(self, value: float) -> tuple[float, float]:
        """The period at a value of the first parameter, and its derivative by that."""
        period = frame_of(self.model).forcing_period
        if not isinstance(period, sympy.Expr):
            return float(period or 0), 0.0
        given = {**self.model.parameters, self.names[0]: value}
        return float(array_of(period, given)), float(array_of(self._period_slope, given))

    @cached_property
    def _period_slope(self) -> sympy.Expr:
        return partial_derivative(frame_of(self.model).forcing_period, sympy.Symbol(self.names[0]))

    def crosses_a_switch(self, states: np.ndarray, values: np.ndarray, times: Any = 0.0) -> bool:
        """Whether these states lie on both sides of a switch, or of an event's condition."""
        system = system_of(self.model)
        if system.width or not system.switching.switches:
            return bool(system.switching.switches)
        value = self.evaluator(values, states=states, times=times)
        with np.errstate(all="ignore"):
            for switch in system.switching.switches:
                gaps = np.atleast_1d(value(switch.gap))
                if np.ptp(np.sign(gaps) if switch.level is None else np.floor(gaps)) > 0:
                    return True
                value.known[switch.side] = np.sign(gaps - np.round(gaps) * (switch.level is not None))
                value.known |= {} if switch.level is None else {switch.level: np.round(gaps)}
        return False

"""A model's equations without its numbers. Compiled kernels are cached by these objects."""

import math
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax.scipy.linalg import lu_factor, lu_solve

from jaxnsfd.models.constants import KEPT_MODELS
from jaxnsfd.models.formulas.evaluate import Evaluator
from jaxnsfd.models.formulas.parser import TIME
from jaxnsfd.models.formulas.slopes import Slopes
from jaxnsfd.models.network.graph import Graph
from jaxnsfd.models.sparse import Entries, factored
from jaxnsfd.models.structure.flows import Balance, Route, flow_formulas
from jaxnsfd.models.structure.split import gain_and_loss
from jaxnsfd.models.structure.terms import Signs
from jaxnsfd.models.switching.event import Event
from jaxnsfd.models.switching.finding import Switching
from jaxnsfd.models.switching.sides import MODE, evaluator
from jaxnsfd.models.switching.sliding import Blend, Shares, sliding_rates
from jaxnsfd.models.vector import Parameters, Scalar, Vector

Split = Callable[[Vector, Parameters, Scalar], tuple[Vector, Vector]]
Flows = dict[Route, Scalar]
FlowsAt = Callable[[Vector, Parameters, Scalar], Flows]
Arrays = Mapping[str, tuple[tuple[int, ...], bool]]  # parameters that are arrays: the shape, and if they hold integers
Q = "(q)"  # the key under which a scheme finds its q among the parameters


_ARRIVED: dict[str, "System"] = {}


def _arrived(token: str, kind: type["System"], values: dict[str, Any]) -> "System":
    if token not in _ARRIVED:
        _ARRIVED[token] = kind(**values)
        if len(_ARRIVED) > KEPT_MODELS:
            del _ARRIVED[next(iter(_ARRIVED))]
    return _ARRIVED[token]


def _dense_entries(rates: Callable[[Vector], Vector], state: Vector) -> Entries:
    matrix = jax.jacfwd(lambda x: rates(Vector(x)).stacked())(state.stacked())
    return {(i, j): x for i, row in enumerate(matrix) for j, x in enumerate(row)}


class System(ABC):
    variables: tuple[str, ...]
    parameters: tuple[str, ...]
    events: tuple[Event, ...]
    hides_switches = False  # in a function, where they cannot be located
    takes_time = False  # otherwise than through formulas
    arrays: Arrays = MappingProxyType({})
    graph: Graph | None = None

    @property
    def width(self) -> int:
        """In a large system, each item of a state's `Vector` is an array of so many variables. Otherwise it is 0."""
        return 0

    @property
    def nodes(self) -> int:
        """The number of a network's nodes, however its state is held. Any other system has none."""
        return self.graph.size if self.graph else 0

    def vector(self, states: Any) -> Vector:
        """The `Vector` of states that have their variables along the last axis."""
        if not self.width:
            return Vector(states if states.ndim == 1 else (states[..., i] for i in range(states.shape[-1])))
        return Vector(states[..., i : i + self.width] for i in range(0, states.shape[-1], self.width))

    def joined(self, state: Vector) -> Any:
        """The reverse."""
        xp = np if isinstance(state[0], np.ndarray | np.generic) else jnp
        return (xp.concatenate if self.width else xp.stack)(state.items, axis=-1)

    def across(self, combine: Any, items: Iterable[Scalar]) -> Scalar:
        """One value for all the variables, by a ufunc such as `jnp.maximum`."""
        value = reduce(combine, items)
        return combine.reduce(value, axis=-1) if self.width else value

    @property
    def has_split(self) -> bool:
        return True

    @cached_property
    def symbols(self) -> list[sympy.Symbol]:
        return [sympy.Symbol(name) for name in self.variables]

    @property
    @abstractmethod
    def terms(self) -> list[Sequence[sympy.Expr]]:
        """For each equation, the formulas that it is known to add up."""

    @cached_property
    def switching(self) -> Switching:
        return Switching(self.symbols, self.terms).searched(self.events)

    @cached_property
    def uses_time(self) -> bool:
        formulas = [*(term for terms in self.terms for term in terms), *(f for e in self.events for f in e.formulas)]
        return self.takes_time or any(TIME in formula.free_symbols for formula in formulas)

    @abstractmethod
    def rewritten(self, change: Callable[[sympy.Expr], sympy.Expr], events: tuple[Event, ...]) -> "System":
        """This system with each of its formulas changed, and other events."""

    def evaluator(self, state: Vector, parameters: Parameters, time: Scalar) -> Evaluator:
        return evaluator(self.switching, state, parameters, time)

    def evaluator_with(self, sums: Any, state: Vector, parameters: Parameters, time: Scalar) -> Evaluator:
        """An evaluator for formulas from outside the equations. In a network, they have `sums` of their own."""
        return self.evaluator(state, parameters, time)

    @property
    def variable_formulas(self) -> dict[str, sympy.Expr]:
        """What the name of each variable stands for in such a formula."""
        return dict(zip(self.variables, self.symbols))

    @abstractmethod
    def rates_by(self, value: Evaluator, rows: Iterable[int]) -> dict[int, Scalar]:
        """Some of the rates, at the values and sides that the evaluator has."""

    def rates(self, state: Vector, parameters: Parameters, time: Scalar) -> Vector:
        """The derivative, or the next state of a map."""
        return Vector(self.rates_by(self.evaluator(state, parameters, time), range(len(state))).values())

    def linearised(self, state: Vector, parameters: Parameters, time: Scalar) -> tuple[Vector, Entries]:
        """The rates and their Jacobian. Without formulas, every entry may count."""
        return self.rates(state, parameters, time), _dense_entries(lambda x: self.rates(x, parameters, time), state)

    @abstractmethod
    def split(self, signs: tuple[int, ...]) -> Split:
        """Gain and loss, given each parameter's sign: 1, -1, or 0 for one that may have either."""

    @property
    def has_flows(self) -> bool:
        return False

    def flows(self, signs: tuple[int, ...], balance: Balance) -> FlowsAt:
        """The flows between variables. Without formulas to match, gains are sources and losses are sinks."""
        split = self.split(signs)

        def evaluate(state: Vector, parameters: Parameters, time: Scalar) -> Flows:
            gain, loss = split(state, parameters, time)
            sources: Flows = {(i, None): x for i, x in enumerate(gain)}
            return sources | {(None, j): x for j, x in enumerate(state * loss)}

        return evaluate

    @cached_property
    def _token(self) -> str:
        return uuid.uuid4().hex

    def __reduce__(self) -> tuple[Any, ...]:
        """However often it is sent to a worker, it is one object there, and compiles once."""
        return _arrived, (self._token, type(self), {f.name: getattr(self, f.name) for f in fields(self)})  # type: ignore[arg-type]

    @cached_property
    def places(self) -> dict[str, int]:
        """Where each parameter begins in their array, and where that ends."""
        sizes = [math.prod(self.arrays[name][0]) if name in self.arrays else 1 for name in self.parameters]
        return dict(zip((*self.parameters, Q), np.cumsum([0, *sizes]).tolist()))

    def named(self, values: Scalar) -> dict[str, Scalar]:
        """The parameters from their array, which may end with q."""
        found = {n: values[i] for n, i in self.places.items() if i < len(values) and n not in self.arrays}
        for name, (shape, whole) in self.arrays.items():
            array = values[self.places[name] : self.places[name] + math.prod(shape)].reshape(shape)
            found[name] = array.astype(np.int32) if whole else array
        return found


@dataclass(frozen=True, eq=False)
class SymbolicSystem(System):
    equations: Mapping[str, sympy.Expr]
    parameters: tuple[str, ...]
    definitions: Mapping[str, sympy.Expr]
    events: tuple[Event, ...] = ()

    @cached_property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.equations)

    @property
    def terms(self) -> list[Sequence[sympy.Expr]]:
        return [sympy.Add.make_args(equation) for equation in self.equations.values()]

    def rewritten(self, change: Callable[[sympy.Expr], sympy.Expr], events: tuple[Event, ...]) -> "SymbolicSystem":
        return replace(self, equations={name: change(x) for name, x in self.equations.items()}, events=events)

    def rates_by(self, value: Evaluator, rows: Iterable[int]) -> dict[int, Scalar]:
        return {i: value(self.equations[self.variables[i]]) for i in rows}

    def linearised(self, state: Vector, parameters: Parameters, time: Scalar) -> tuple[Vector, Entries]:
        value, column = self.evaluator(state, parameters, time), {x: j for j, x in enumerate(self.symbols)}
        rows = map(Slopes(value), self.equations.values())
        entries = {(i, column[x]): slope for i, row in enumerate(rows) for x, slope in row.items()}
        return Vector(map(value, self.equations.values())), entries

    def signs(self, signs: Sequence[int]) -> Signs:
        return Signs(self.symbols, dict(zip(map(sympy.Symbol, self.parameters), signs)))

    def split_formulas(self, signs: tuple[int, ...]) -> list[tuple[sympy.Expr, sympy.Expr]]:
        known = self.signs(signs)
        return [gain_and_loss(equation, x, known) for x, equation in zip(self.symbols, self.equations.values())]

    def split(self, signs: tuple[int, ...]) -> Split:
        gains, losses = zip(*self.split_formulas(signs))

        def evaluate(state: Vector, parameters: Parameters, time: Scalar) -> tuple[Vector, Vector]:
            value = self.evaluator(state, parameters, time)
            return Vector(map(value, gains)), Vector(map(value, losses))

        return evaluate

    @property
    def has_flows(self) -> bool:
        return True

    def flow_formulas(self, signs: tuple[int, ...], balance: Balance) -> dict[Route, sympy.Expr]:
        return flow_formulas(list(self.equations.values()), self.signs(signs), balance)

    def flows(self, signs: tuple[int, ...], balance: Balance) -> FlowsAt:
        formulas = self.flow_formulas(signs, balance)

        def evaluate(state: Vector, parameters: Parameters, time: Scalar) -> Flows:
            return dict(zip(formulas, map(self.evaluator(state, parameters, time), formulas.values())))

        return evaluate


@dataclass(frozen=True)
class Equations:
    """What a scheme is built from: a system, and the signs that its parameters keep."""

    system: System
    signs: tuple[int, ...]
    balance: Balance | None = None  # only for a scheme that works on flows
    floored: frozenset[int] = frozenset()  # variables that are read as 0 where a stage overshoots, as under a root

    def within(self, state: Vector) -> Vector:
        if not self.floored:
            return state
        return Vector(jnp.where(x < 0, 0, x) if i in self.floored else x for i, x in enumerate(state))

    def rates(self, state: Vector, parameters: Parameters, time: Scalar) -> Vector:
        if MODE in parameters:
            return self.in_mode(state, parameters, time)[0]
        return self.system.rates(self.within(state), parameters, time)

    def in_mode(self, state: Vector, parameters: Parameters, time: Scalar) -> tuple[Vector, Shares, Blend | None]:
        """The rates under the mode among the parameters, with the shares and blend of the switches that may slide."""
        mode, key = parameters[MODE], (id(state), id(time) * self.system.uses_time)
        if key not in mode.known:
            place = self.within(state), parameters, time
            found = sliding_rates(self.system, *place) if mode.sliding else (self.system.rates(*place), {}, None)
            mode.known[key] = found, state, time  # which keeps their ids from being used again
        return mode.known[key][0]

    def linearised(self, state: Vector, parameters: Parameters, time: Scalar) -> tuple[Vector, Entries]:
        """An infinite slope, as of a root at 0, is left out: it would hold the variable where it is."""
        if MODE in parameters and parameters[MODE].sliding:
            rates = self.rates(state, parameters, time)
            entries = _dense_entries(lambda x: self.rates(x, parameters, time), state)
        else:
            rates, entries = self.system.linearised(self.within(state), parameters, time)
        return rates, {place: jnp.where(jnp.isfinite(x), x, 0) for place, x in entries.items()}

    def implicit(
        self, state: Vector, parameters: Parameters, time: Scalar, shift: Scalar
    ) -> tuple[Vector, Callable[[Vector], Vector]]:
        """The rates, and the solver of (shift·I − Jacobian)·x = right. That of a large system is dense."""
        if not (system := self.system).width:
            rates, entries = self.linearised(state, parameters, time)
            return rates, factored(len(state), shift, entries)
        matrix = jax.jacfwd(lambda x: system.joined(self.rates(system.vector(x), parameters, time)))(
            system.joined(state)
        )
        factors = lu_factor(
            shift * jnp.eye(len(matrix), dtype=matrix.dtype) - jnp.where(jnp.isfinite(matrix), matrix, 0)
        )
        return self.rates(state, parameters, time), lambda right: system.vector(lu_solve(factors, system.joined(right)))

    @cached_property
    def gain_and_loss(self) -> Split:
        return self.system.split(self.signs)

    @cached_property
    def flows(self) -> FlowsAt:
        assert self.balance is not None
        return self.system.flows(self.signs, self.balance)

    def __reduce__(self) -> tuple[Any, ...]:
        return Equations, (self.system, self.signs, self.balance, self.floored)

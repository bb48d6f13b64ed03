"""A network's equations. A state has an array over the nodes for each variable of a node."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import jax.numpy as jnp
import sympy

from jaxnsfd.errors import InputError
from jaxnsfd.models.formulas.evaluate import Evaluator
from jaxnsfd.models.formulas.functions import ENTRY, call
from jaxnsfd.models.formulas.parser import TIME
from jaxnsfd.models.network.graph import Graph
from jaxnsfd.models.network.structure import Structure, structure_of
from jaxnsfd.models.network.sums import NetworkEvaluator, Sums, along_edges, near
from jaxnsfd.models.network.switching import NetworkSwitching
from jaxnsfd.models.structure.flows import Balance, Route
from jaxnsfd.models.switching.event import Event
from jaxnsfd.models.system import Arrays, Flows, FlowsAt, Split, System
from jaxnsfd.models.vector import Parameters, Scalar, Vector


@dataclass(frozen=True, eq=False)
class NetworkSystem(System):
    equations: Mapping[str, sympy.Expr]  # of a node
    parameters: tuple[str, ...]
    sums: Sums
    graph: Graph = field()
    arrays: Arrays = field()
    events: tuple[Event, ...] = ()

    @cached_property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"{name}_{node}" for name in self.equations for node in range(self.graph.size))

    @property
    def width(self) -> int:
        return self.graph.size

    @property
    def terms(self) -> list[Sequence[sympy.Expr]]:
        return [sympy.Add.make_args(equation) for equation in self.equations.values()]

    @cached_property
    def takes_time(self) -> bool:  # type: ignore[override]
        return any(TIME in called.free_symbols for called in self.sums.values())

    @cached_property
    def switching(self) -> NetworkSwitching:
        variables, arrays = list(map(sympy.Symbol, self.equations)), frozenset(map(sympy.Symbol, self.arrays))
        return NetworkSwitching(variables, self.terms, self.sums, self.graph, arrays).searched(self.events)

    @cached_property
    def in_events(self) -> set[int]:
        """The places of the node's variables that some event reads or sets."""
        read = set().union(*(formula.free_symbols for event in self.events for formula in event.formulas))
        for symbol in reversed(list(self.sums)):
            read |= set(map(near, self.sums[symbol].free_symbols)) if symbol in read else set()
        places = {i for i, name in enumerate(self.equations) if sympy.Symbol(name) in read}
        return places.union(*(event.changes for event in self.events))

    def rewritten(self, change: Callable[[sympy.Expr], sympy.Expr], events: tuple[Event, ...]) -> "NetworkSystem":
        equations = {name: change(equation) for name, equation in self.equations.items()}
        sums = {symbol: change(called) for symbol, called in self.sums.items()}
        return replace(self, equations=equations, sums=sums, events=events)

    def evaluator_with(self, sums: Sums, state: Vector, parameters: Parameters, time: Scalar) -> Evaluator:
        plain = self.evaluator(state, parameters, time)
        value = NetworkEvaluator(plain.known, plain.varying, plain.dtype, sums, self.graph)
        value.stand_ins = plain.stand_ins
        return value

    @cached_property
    def variable_formulas(self) -> dict[str, sympy.Expr]:
        own = {name: sympy.Symbol(name) for name in self.equations}
        nodes = list(map(sympy.Integer, range(self.graph.size)))
        return own | {f"{name}_{node}": call(ENTRY, symbol, node) for name, symbol in own.items() for node in nodes}

    def _everywhere(self, values: Iterable[Scalar]) -> Vector:
        return Vector(jnp.broadcast_to(x, self.width) for x in values)

    def rates_by(self, value: Evaluator, rows: Iterable[int]) -> dict[int, Scalar]:
        equations = list(self.equations.values())
        return {i: jnp.broadcast_to(value(equations[i]), self.width) for i in rows}

    @property
    def has_split(self) -> bool:
        return bool((self.graph.weights >= 0).all())

    def structure(self, signs: tuple[int, ...]) -> Structure:
        if not self.has_split:
            raise InputError("this scheme needs gains and losses, which negative weights confound. Use wood or rk4.")
        return structure_of(self.equations, self.sums, dict(zip(map(sympy.Symbol, self.parameters), signs)))

    def split_formulas(self, signs: tuple[int, ...]) -> list[tuple[sympy.Expr, sympy.Expr]]:
        return self.structure(signs).split()

    def flow_formulas(self, signs: tuple[int, ...], balance: Balance) -> dict[Route, sympy.Expr]:
        local, brought = self.structure(signs).flows(balance)
        return local | {(i, i): formula for i, formula in brought.items()}

    def split(self, signs: tuple[int, ...]) -> Split:
        structure = self.structure(signs)
        gains, losses = zip(*structure.split())

        def evaluate(state: Vector, parameters: Parameters, time: Scalar) -> tuple[Vector, Vector]:
            value = self.evaluator_with(structure.sums, state, parameters, time)
            return self._everywhere(map(value, gains)), self._everywhere(map(value, losses))

        return evaluate

    @property
    def has_flows(self) -> bool:
        return True

    def flows(self, signs: tuple[int, ...], balance: Balance) -> FlowsAt:
        """The route from a variable to itself runs along the edges.

        What they bring from a node is a flow as far as that node loses as much, and otherwise a source.
        """
        structure, graph = self.structure(signs), self.graph
        (local, brought), ends = structure.flows(balance), graph.ends()

        def evaluate(state: Vector, parameters: Parameters, time: Scalar) -> Flows:
            value = self.evaluator_with(structure.sums, state, parameters, time)
            flows: Flows = dict(zip(local, self._everywhere(map(value, local.values()))))
            for i, formula in brought.items():
                along, lost = along_edges(formula, value, graph), flows.get((None, i), 0)
                leaving = graph.leaving @ along
                covered = jnp.where(leaving > lost, lost / jnp.where(leaving > lost, leaving, 1), 1)
                flows[i, i], flows[None, i] = along * (ends.far @ covered), jnp.maximum(lost - leaving, 0)
                flows[i, None] = flows.get((i, None), 0) + ends.summed @ (along - flows[i, i])
            return flows

        return evaluate

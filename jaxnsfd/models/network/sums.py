"""Sums over a node's neighbours. Each becomes a symbol, so that the rest of a formula is one of a single node."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import sympy

from jaxnsfd.errors import InputError
from jaxnsfd.models.formulas.evaluate import Evaluator
from jaxnsfd.models.formulas.functions import OTHER, OVER_NODES, SUM, call, name_of
from jaxnsfd.models.formulas.printing import formula
from jaxnsfd.models.network.graph import Graph
from jaxnsfd.models.vector import Scalar

ODD, EVEN = {"sin", "tan", "tanh", "sinh", "atan", "asin", "asinh", "atanh", "sign"}, {"cos", "cosh", "abs"}

Sums = Mapping[sympy.Symbol, sympy.Expr]  # the call that each stands for; the inner ones come first


def far(symbol: sympy.Symbol) -> sympy.Symbol:
    """No formula can spell its name, which prints as the call does."""
    return sympy.Symbol(f"{OTHER}({symbol.name})")


def is_far(symbol: sympy.Symbol) -> bool:
    return bool(symbol.name.startswith(f"{OTHER}("))


def near(symbol: sympy.Symbol) -> sympy.Symbol:
    return sympy.Symbol(symbol.name[len(OTHER) + 1 : -1]) if is_far(symbol) else symbol


def at_near_end(expression: sympy.Expr) -> sympy.Expr:
    return expression.xreplace({x: near(x) for x in expression.free_symbols})


def has_far_end(expression: sympy.Expr) -> bool:
    return any(map(is_far, expression.free_symbols))


class Naming:
    """Collects the sums of some formulas. `own` are the symbols that have a value at each node."""

    def __init__(self, own: Collection[sympy.Symbol], sums: Sums | None = None) -> None:
        self.own, self.sums = {*own, *(sums or ())}, dict(sums or {})

    def symbol_for(self, name: str, argument: sympy.Expr) -> sympy.Symbol:
        symbol = sympy.Symbol(f"{name}({formula(argument, 'time()' if self._has_t(argument) else 't')})")
        self.sums.setdefault(symbol, call(name, argument))
        self.own.add(symbol)
        return symbol

    def _has_t(self, argument: sympy.Expr) -> bool:
        return sympy.Symbol("t") in argument.free_symbols

    def _named(self, part: sympy.Expr) -> sympy.Expr:
        if not part.args:
            return part
        name, arguments = name_of(part), list(map(self._named, part.args))
        if name == SUM:
            return self.symbol_for(name, arguments[0])
        if name in OVER_NODES:
            return self.symbol_for(name, self._at_a_node(arguments[0]))
        if name == OTHER:
            if has_far_end(arguments[0]):
                raise InputError(f"{OTHER} stands inside {OTHER}. Put a {SUM} of its own around the inner one.")
            return arguments[0].xreplace({x: far(x) for x in arguments[0].free_symbols & self.own})
        return part if tuple(arguments) == part.args else part.func(*arguments)

    def _at_a_node(self, expression: sympy.Expr) -> sympy.Expr:
        if has_far_end(expression):
            raise InputError(f"{OTHER} has a meaning only inside a sum, as in {SUM}({OTHER}(x) - x). Put it in one.")
        return expression

    def __call__(self, expression: sympy.Expr) -> sympy.Expr:
        return self._at_a_node(self._named(expression))


def _parity(part: sympy.Expr, swap: Mapping[sympy.Symbol, sympy.Symbol]) -> int:
    """1 or −1 if swapping an edge's ends is known to multiply the formula by that, and otherwise 0."""
    if (swapped := part.xreplace(swap)) in (part, -part):
        return 1 if swapped == part else -1
    signs, name = [_parity(argument, swap) for argument in part.args], name_of(part)
    if part.is_Mul:
        return math.prod(signs)
    if part.is_Pow and part.exp.is_Integer:
        return signs[0] ** abs(int(part.exp))
    if len(set(signs)) != 1:
        return 0
    return signs[0] if part.is_Add or name in ODD else abs(signs[0]) if name in EVEN else max(signs[0], 0)


def parts_at_one_end(part: sympy.Expr, own: Collection[sympy.Symbol]) -> Iterator[sympy.Expr]:
    """The largest parts that read no more than one end of the edge. They are computed once for each node."""
    if (-part).is_Symbol:  # a change of sign is quicker than reading a further array
        yield -part
    elif len({is_far(x) for x in part.free_symbols if near(x) in own}) <= 1:
        yield part
    else:
        for argument in part.args:
            yield from parts_at_one_end(argument, own)


def _own(summand: sympy.Expr, value: Evaluator) -> set[sympy.Symbol]:
    return {x for x in map(near, summand.free_symbols) if jnp.ndim(value(x))}


def along_edges(summand: sympy.Expr, value: Evaluator, graph: Graph, parity: int = 0) -> Scalar:
    """The formula at each of `graph.ends(parity)`, from the values at the nodes."""
    ends, own = graph.ends(parity), _own(summand, value)
    shared = {x: value(x) for x in summand.free_symbols if near(x) not in own and not is_far(x)}
    shared |= {x: value(near(x)) for x in summand.free_symbols if near(x) not in own and is_far(x)}
    edges = Evaluator(shared, frozenset(own | set(map(far, own))), value.dtype)
    # A quotient is computed from its denominator, and a product that is 0/0 from its own parts.
    for part in {*parts_at_one_end(summand, own), *(x for x in summand.free_symbols if near(x) in own)}:
        there = value(at_near_end(part))
        end = ends.far if any(is_far(x) and near(x) in own for x in part.free_symbols) else ends.near
        edges.known[part] = end @ there if jnp.ndim(there) else there
    return edges(summand)


class NetworkEvaluator(Evaluator):
    """Computes a node's formulas at all nodes at once, and each sum when it is first read."""

    def __init__(
        self, values: Mapping[sympy.Expr, Scalar], varying: frozenset[sympy.Expr], dtype: Any, sums: Sums, graph: Graph
    ) -> None:
        super().__init__(values, varying.union(sums), dtype)
        self.sums, self.graph = sums, graph

    def _is_given(self, expression: sympy.Expr) -> bool:
        return super()._is_given(expression) and expression not in self.sums

    def _compute(self, expression: sympy.Expr) -> Scalar:
        if expression not in self.sums:
            return super()._compute(expression)
        (argument,), name, graph = self.sums[expression].args, str(name_of(self.sums[expression])), self.graph
        if name in OVER_NODES:
            return getattr(jnp, OVER_NODES[name])(self(argument))
        own = _own(argument, self)
        parity = 0 if graph.directed else _parity(argument, {x: far(x) for x in own} | {far(x): x for x in own})
        return graph.ends(parity).summed @ along_edges(argument, self, graph, parity)

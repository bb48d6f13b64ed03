"""The sets at which a path ends: where a condition holds, or the neighbourhood of an attractor.

Each has a margin, which is positive inside, 0 on its edge, and more negative the farther off a state is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy

from jaxnsfd.compiling.rowwise import probe
from jaxnsfd.errors import InputError, quoted
from jaxnsfd.integrate.dynamics import Dynamics, Numbers, Program
from jaxnsfd.models.constants import KEPT_MODELS
from jaxnsfd.models.formulas.functions import call, name_of
from jaxnsfd.models.formulas.parser import NETWORK, TIME
from jaxnsfd.models.network.sums import Naming, Sums
from jaxnsfd.models.probes import rows_for
from jaxnsfd.models.readers.entries import formula_of, within
from jaxnsfd.models.system import SymbolicSystem, System
from jaxnsfd.models.vector import Scalar, Vector, over_nodes

FORM = 'It must be a condition on the state, such as "x > 0". Join two with * for and, or with max for or.'


def _margin_of(condition: sympy.Expr) -> sympy.Expr:
    if (name := name_of(condition)) in ("gt", "ge", "lt", "le"):
        gap = condition.args[0] - condition.args[1]
        return gap if name in ("gt", "ge") else -gap
    if condition.is_Mul or name in ("min", "max"):
        return call(name or "min", *map(_margin_of, condition.args))
    raise InputError(f"it is no inequality. {FORM}")


@dataclass(frozen=True, eq=False)
class Targets:
    """Either `conditions`, or so many `balls`, whose centres and radii are data."""

    conditions: tuple[sympy.Expr, ...] = ()
    sums: Sums = field(default_factory=dict)
    balls: int = 0

    def __len__(self) -> int:
        return len(self.conditions) or self.balls

    @property
    def uses_time(self) -> bool:
        return any(TIME in formula.free_symbols for formula in (*self.conditions, *self.sums.values()))

    def margin(
        self, number: int, program: Program, numbers: Numbers, sizes: Any, state: Vector, time: Scalar
    ) -> tuple[Scalar, Scalar]:
        """A target's margin, and whether the state is in it. On a network, a condition must hold at every node."""
        system = program.equations.system
        if self.conditions:
            value = system.evaluator_with(self.sums, state, system.named(numbers.values), time)
            condition = self.conditions[number]
            return over_nodes(jnp.min, value(_margin_of(condition))), over_nodes(jnp.min, value(condition)) != 0
        (centres, radius), weights = sizes[number], system.vector(sizes[-1])

        def squared(centre: jax.Array) -> Scalar:
            gaps = program.shortest(numbers, state - system.vector(centre)) * weights
            return reduce(jnp.add, (jnp.sum(gap * gap) for gap in gaps))

        margin = radius - jnp.sqrt(squared(centres[0]) if len(centres) == 1 else jax.vmap(squared)(centres).min())
        return margin, margin >= 0

    def at(self, dynamics: Dynamics, sizes: Any, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for each state and each target, at t = 0."""
        return _margins(self, dynamics.program)(dynamics.numbers, sizes, states, batch=rows_for(dynamics.model))


@probe(shared=2)
def _margins(targets: Targets, program: Program) -> Callable[..., Any]:
    def margins(numbers: Numbers, sizes: Any, state: jax.Array) -> tuple[jax.Array, ...]:
        vector = program.equations.system.vector(state)
        found = [targets.margin(number, program, numbers, sizes, vector, 0.0) for number in range(len(targets))]
        return tuple(map(jnp.stack, zip(*found)))

    return margins


@cache
def balls(count: int) -> Targets:
    return Targets(balls=count)


@lru_cache(maxsize=KEPT_MODELS)
def conditions(system: System, texts: Sequence[str]) -> Targets:
    """The targets that these texts name. In a network, x stands for every node, and x_3 for one."""
    names = {name: sympy.Symbol(name) for name in system.parameters} | system.variable_formulas
    names |= system.definitions if isinstance(system, SymbolicSystem) else {}
    moving = set().union(*(formula.free_symbols for formula in system.variable_formulas.values()))
    naming, found = Naming([*moving, *map(sympy.Symbol, system.arrays)]), []
    for text in texts:
        with within(f"the target {quoted(text)}"):
            found.append(formula_of(str(text), names | ({NETWORK: sympy.S.Zero} if system.graph else {}), naming))
            if found[-1].free_symbols.isdisjoint({*moving, *naming.sums}):
                raise InputError(f"it names no variable. {FORM}")
            _margin_of(found[-1])
    return Targets(tuple(found), naming.sums)

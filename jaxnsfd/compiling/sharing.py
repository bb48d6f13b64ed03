"""Making XLA compute shared values once.

On a CPU each fused kernel has one output, and a value that several kernels need is computed again in each. In a step
of many stages that multiplies the work, and the time to compile it. A barrier behind the value stops the copying.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

from jaxnsfd.compiling.constants import COSTS, KERNEL_COST


def operations(jaxpr: Jaxpr, on_arrays: bool = False) -> int:
    """A count of operations that stands for a program's running time, and is the same on every machine.

    With `on_arrays`, those that give a single number are left out.
    """
    return sum(_cost(equation, on_arrays) for equation in jaxpr.eqns)


def _cost(equation: Any, on_arrays: bool = False) -> int:
    if inner := list(jaxprs_in_params(equation.params)):
        return sum(operations(jaxpr, on_arrays) for jaxpr in inner)
    return 0 if on_arrays and not _gives_array(equation) else COSTS.get(equation.primitive.name, 1)


def _gives_array(equation: Any) -> bool:
    return any(getattr(output.aval, "shape", ()) for output in equation.outvars)


def _stored(jaxpr: Jaxpr) -> set[int]:
    """The equations whose results are worth keeping."""
    readers: dict[Any, set[int]] = defaultdict(set)  # for each value, the kernels that would need it
    for number, output in enumerate(jaxpr.outvars):
        if not isinstance(output, Literal):
            readers[output].add(-1 - number)
    copies = {}
    for number, equation in reversed(list(enumerate(jaxpr.eqns))):
        kernels = set().union(*(readers[output] for output in equation.outvars))
        copies[number] = len(kernels)
        for value in equation.invars:
            if not isinstance(value, Literal):
                readers[value] |= {number} if len(kernels) > 1 else kernels
    behind: dict[Any, frozenset[int]] = defaultdict(frozenset)  # for each value, the work that a copy would repeat
    stored, costs = set(), list(map(_cost, jaxpr.eqns))
    for number, equation in enumerate(jaxpr.eqns):
        if not _gives_array(equation):  # the same in every lane
            continue
        work = frozenset({number}).union(*(behind[x] for x in equation.invars if not isinstance(x, Literal)))
        if (copies[number] - 1) * sum(costs[i] for i in work) > KERNEL_COST:
            stored.add(number)
        else:
            behind.update(dict.fromkeys(equation.outvars, work))
    return stored


def computed_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wraps a function of arrays of lanes, so that barriers stand behind the values that are worth storing."""

    def run(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        jaxpr, stored = traced.jaxpr, _stored(traced.jaxpr)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *jax.tree.leaves(arguments)]))

        def read(value: Any) -> Any:
            return value.val if isinstance(value, Literal) else values[value]

        for number, equation in enumerate(jaxpr.eqns):
            results = equation.primitive.bind(
                *map(read, equation.invars), **equation.primitive.get_bind_params(equation.params)
            )
            results = jax.lax.optimization_barrier(results) if number in stored else results
            values.update(zip(equation.outvars, results if equation.primitive.multiple_results else [results]))
        return jax.tree.unflatten(jax.tree.structure(shapes), map(read, jaxpr.outvars))

    return run

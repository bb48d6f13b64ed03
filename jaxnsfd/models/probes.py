"""A model's rates and Jacobians at many states, in float64."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy

from jaxnsfd.compiling.rowwise import probe, with_jacobian
from jaxnsfd.models.constants import KRYLOV, MOST_ENTRIES, ROWS
from jaxnsfd.models.formulas.evaluate import Evaluator
from jaxnsfd.models.formulas.parser import TIME
from jaxnsfd.models.model import Model, equations_of, system_of, values_of
from jaxnsfd.models.system import Equations, SymbolicSystem, System
from jaxnsfd.tolerances import DIFFERENCE_STEP


@probe(shared=1)
def _rates(system: System, differentiated: bool) -> Callable[..., Any]:
    def rates(values: jax.Array, state: jax.Array, time: jax.Array) -> Any:
        def at(state: jax.Array) -> jax.Array:
            return system.joined(system.rates(system.vector(state), system.named(values), time))

        return with_jacobian(at, state) if differentiated else at(state)

    return rates


@probe(shared=1)
def _split(equations: Equations) -> Callable[..., Any]:
    def parts(values: jax.Array, state: jax.Array, time: jax.Array) -> list[jax.Array]:
        system = equations.system
        return list(map(system.joined, equations.gain_and_loss(system.vector(state), system.named(values), time)))

    return parts


@probe(shared=1)
def _new_values(system: System) -> Callable[..., Any]:
    def new_values(values: jax.Array, state: jax.Array, time: jax.Array) -> list[dict[int, jax.Array]]:
        value = system.evaluator(system.vector(state), system.named(values), time)
        return [{i: jnp.atleast_1d(value(x)) for i, x in event.changes.items()} for event in system.events]

    return new_values


def rows_for(model: Model, squared: bool = False) -> int:
    """How many states, or Jacobians, fit into one call."""
    system = system_of(model)
    size = len(model.variables) + (len(system.graph.weights) if system.graph else 0)
    return max(1, min(ROWS, MOST_ENTRIES // (size * len(model.variables) ** squared))) if system.width else ROWS


def _probe(function: Callable[..., Any], model: Model, states: np.ndarray, times: Any, squared: bool = False) -> Any:
    times, rows = np.broadcast_to(np.asarray(times, float), len(states)), rows_for(model, squared)
    return function(values_of(model), np.asarray(states, float), times, batch=rows)


def value_at(model: Model, states: np.ndarray, times: Any = 0.0) -> Evaluator:
    """Gives any formula at these states, on the host."""
    values = {
        sympy.Symbol(name): x for name, x in (*model.parameters.items(), *zip(model.variables, np.transpose(states)))
    }
    return Evaluator(values | {TIME: times}, frozenset(), float, np)


def bound_rates(model: Model, states: np.ndarray, times: np.ndarray, differentiated: bool = False) -> Callable[[], Any]:
    """A quick function that gives the rates, or the rates and Jacobians, at what these arrays then hold."""
    batch = 2 ** (len(states) - 1).bit_length()
    return _rates(system_of(model), differentiated).bound(values_of(model), states, times, batch=batch)


def rates_at(model: Model, states: np.ndarray, times: Any = 0.0) -> np.ndarray:
    """Formulas are computed by NumPy, as compiling them would take far longer than a few probes do."""
    if not isinstance(system := system_of(model), SymbolicSystem):
        return _probe(_rates(system, False), model, states, times)
    value = value_at(model, states, times)
    with np.errstate(all="ignore"):
        return np.column_stack([np.broadcast_to(value(rate), len(states)) for rate in system.equations.values()])


def after_events(model: Model, states: np.ndarray, time: float) -> list[dict[int, np.ndarray]]:
    """For each event, the new values that it would give, by state and by node. A small model counts as one node."""
    system = system_of(model)
    if system.width:
        return list(_probe(_new_values(system), model, states, time))
    value = value_at(model, states, time)
    return [{i: np.reshape(value(x), (-1, 1)) for i, x in event.changes.items()} for event in system.events]


def linearised_at(model: Model, states: np.ndarray, times: Any = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The rates and their Jacobians."""
    return _probe(_rates(system_of(model), True), model, states, times, True)


def outer_eigenvalues(model: Model, states: np.ndarray, times: Any, scale: np.ndarray) -> np.ndarray:
    """For each state, estimates of those of the Jacobian that lie farthest out, by Arnoldi's method on differences."""
    size, rates = min(KRYLOV, len(scale)), rates_at(model, states, times)
    basis, matrices = np.zeros((len(states), size, len(scale))), np.zeros((len(states), size + 1, size))
    vectors = np.random.default_rng(0).normal(size=states.shape)
    with np.errstate(all="ignore"):
        for k in range(size):
            basis[:, k] = np.nan_to_num(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
            vectors = (rates_at(model, states + DIFFERENCE_STEP * scale * basis[:, k], times) - rates) / (
                DIFFERENCE_STEP * scale
            )
            for _ in range(2):  # the second pass removes what rounding has left
                shares = np.einsum("rkn,rn->rk", basis, vectors)
                vectors, matrices[:, :size, k] = (
                    vectors - np.einsum("rkn,rk->rn", basis, shares),
                    matrices[:, :size, k] + shares,
                )
            matrices[:, k + 1, k] = np.linalg.norm(vectors, axis=1)
    return np.linalg.eigvals(np.nan_to_num(matrices[:, :size], posinf=0, neginf=0))


def split_at(model: Model, states: np.ndarray, times: Any = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The gains and the losses."""
    return _probe(_split(equations_of(model)), model, states, times)

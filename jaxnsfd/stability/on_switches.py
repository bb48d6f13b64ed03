"""Pseudo-equilibria, in Filippov's sense: states on switches at which a blend of the rates on their sides vanishes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsfd.compiling.rowwise import probe, with_jacobian
from jaxnsfd.models.model import Model, is_large, is_switched, system_of, values_of
from jaxnsfd.models.probes import ROWS
from jaxnsfd.models.space import space_of
from jaxnsfd.models.switching.sides import MODE, read_sides
from jaxnsfd.models.switching.sliding import Blend
from jaxnsfd.models.system import System
from jaxnsfd.models.vector import Vector
from jaxnsfd.stability.constants import ERROR_MARGIN, ROOT_ERROR, SIGNIFICANT, SMALL_MOVE
from jaxnsfd.stability.newton import CORRECTOR, newton
from jaxnsfd.tolerances import SAME_ROOT, TINY

# With this scale, the shares of a blend move freely: Newton's method finds the solution that is nearest in the state.
SHARE_SCALE = 1 / SMALL_MOVE


def switch_count(model: Model) -> int:
    """The number of switches in the state at which the rates jump. Those of a state in arrays are not searched."""
    return len(system_of(model).switching.moves) if is_switched(model) and not is_large(model) else 0


@probe(shared=1)
def _kernel(system: System) -> Callable[..., Any]:
    """The equations of a pseudo-equilibrium, with their Jacobian.

    The unknowns are the state and the shares. The equations are the rates, and the gaps of the switches held.
    """
    switching, size = system.switching, len(system.variables)

    def equations(values: jax.Array, held: jax.Array, unknowns: jax.Array) -> jax.Array:
        state, parameters = Vector(unknowns[:size]), system.named(values)
        mode, gaps = read_sides(switching, state, parameters, 0.0)
        mode = replace(mode, sliding=dict(zip(switching.moves, held)))
        blend = Blend(system, state, {**parameters, MODE: mode}, 0.0)
        rates = blend.rates(dict(zip(switching.moves, unknowns[size:])), range(size))
        closing = jnp.where(held, jnp.array([gaps[k].value for k in switching.moves]), unknowns[size:] - 0.5)
        return jnp.append(jnp.array(list(rates.values())), closing)

    return lambda values, held, unknowns: with_jacobian(partial(equations, values, held), unknowns)


def _linearised(model: Model, unknowns: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _kernel(system_of(model))(values_of(model), held, unknowns, batch=ROWS)


def distances(model: Model, states: np.ndarray) -> np.ndarray:
    """The distance from each state to each switch."""
    size, halves = states.shape[1], np.full((len(states), switch_count(model)), 0.5)
    residuals, jacobians = _linearised(model, np.hstack([states, halves]), halves > 0)
    with np.errstate(all="ignore"):
        found = np.abs(residuals[:, size:]) / (np.abs(jacobians[:, size:, :size]) @ space_of(model).scale)
    return np.nan_to_num(found, nan=np.inf)


def solve_on(model: Model, guesses: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's roots on the switches that are held for each guess, and their errors."""
    space, size, states, errors = space_of(model), guesses.shape[1], guesses.copy(), np.full(len(guesses), np.inf)
    for choice in np.unique(held[held.any(axis=1)], axis=0):

        def linearised(unknowns: np.ndarray, choice: np.ndarray = choice) -> tuple[np.ndarray, np.ndarray]:
            residuals, jacobians = _linearised(model, unknowns, np.tile(choice, (len(unknowns), 1)))
            return space.with_totals(unknowns, residuals, jacobians)

        rows = np.flatnonzero((held == choice).all(axis=1))
        first = np.hstack([guesses[rows], np.full(held[rows].shape, 0.5)])
        found, error = newton(linearised, first, np.append(space.scale, np.full(len(choice), SHARE_SCALE)))
        states[rows] = found[:, :size]
        errors[rows] = np.where((np.abs(found[:, size:] - 0.5) <= 0.5 + SAME_ROOT).all(axis=1), error, np.inf)
    return states, errors


class Sliding(NamedTuple):
    """The linearisation at a pseudo-equilibrium."""

    jacobian: np.ndarray  # with the pull towards the switches given a finite rate; 0 if only trials can tell
    eigenvalues: np.ndarray  # with that pull infinite, as it is
    isolated: bool


def _sliding(model: Model, matrix: np.ndarray, held: np.ndarray) -> Sliding:
    space, size = space_of(model), len(model.variables)
    places = size + np.flatnonzero(held)
    plain, jumps, normals = matrix[:size, :size], matrix[:size, places], matrix[places, :size]
    there, back = space.own_axes
    whole = np.block([[back @ plain @ there, back @ jumps], [normals @ there, np.zeros((len(places),) * 2)]])
    rank = np.linalg.matrix_rank(whole / np.abs(whole).max(axis=1, keepdims=True).clip(TINY), SIGNIFICANT)
    pulls, strongest = np.linalg.eigvals(normals @ jumps), (np.abs(normals) @ np.abs(jumps)).max()
    # With no pull, the state spirals in or out through ever faster switching.
    if not np.abs(pulls.real).min() > SAME_ROOT * strongest:
        return Sliding(np.zeros((size, size)), np.zeros(space.dimension, complex), bool(rank == len(whole)))
    along = np.eye(size) - jumps @ np.linalg.solve(normals @ jumps, normals)
    flow = along @ plain @ along
    rates = np.linalg.eigvals(space.reduced(flow))
    speed = np.abs(rates).max() if np.abs(rates).max() > SAME_ROOT * np.abs(plain).max() else 0.0
    speed = max(speed, np.abs(jumps / space.scale[:, None]).max())
    eigenvalues = np.append(rates[np.argsort(np.abs(rates))[len(places) :]], np.sign(pulls.real) * np.inf)
    return Sliding(
        flow + speed / np.abs(pulls).max() * jumps @ normals, np.sort_complex(eigenvalues), bool(rank == len(whole))
    )


def _balancing_shares(model: Model, states: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The shares of the blend whose rates come nearest to 0 at each state, by the Gauss–Newton method."""
    size, count, scale = states.shape[1], held.shape[1], space_of(model).scale[:, None]

    def normal_equations(shares: np.ndarray, states: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rates, matrices = map(_finite, _linearised(model, np.hstack([states, shares]), held))
        excess = np.linalg.pinv(matrices[:, :size, size:] / scale) @ (rates[:, :size, None] / scale)
        return excess[..., 0], np.tile(np.eye(count), (len(shares), 1, 1))

    halves, rule = np.full(held.shape, 0.5), CORRECTOR._replace(contraction=np.inf)
    return newton(normal_equations, halves, np.full(count, SHARE_SCALE), rule=rule, data=(states, held))[0]


def _finite(array: np.ndarray) -> np.ndarray:
    return np.nan_to_num(array, posinf=0, neginf=0)


def sliding_at(model: Model, states: np.ndarray) -> list[Sliding | None]:
    """The linearisation at each equilibrium. It is None for one that is on no switch, or that one side alone holds."""
    found: list[Sliding | None] = [None] * len(states)
    if not switch_count(model):
        return found
    held = distances(model, states) < ROOT_ERROR
    if not len(rows := np.flatnonzero(held.any(axis=1))):
        return found
    size, held, scale = states.shape[1], held[rows], space_of(model).scale[:, None]
    shares = _balancing_shares(model, states[rows], held)
    matrices = _finite(_linearised(model, np.hstack([states[rows], shares]), held)[1])
    jumps = np.abs(matrices[:, :size, size:] / scale).max(axis=1)
    slopes = np.abs(matrices[:, :size, :size] / scale * scale.T).max(axis=(1, 2))[:, None]
    held &= (np.abs(shares - 0.5) < 0.5 - SAME_ROOT) & (jumps > ERROR_MARGIN * ROOT_ERROR * slopes)
    for row, matrix, flags in zip(rows, matrices, held):
        found[row] = _sliding(model, matrix, flags) if flags.any() else None
    return found

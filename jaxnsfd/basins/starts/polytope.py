"""The non-negative states that have given totals: how far each variable can go, and uniform samples of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxnsfd.basins.starts.constants import (
    CENTRE_ITERATIONS,
    CENTRE_STEP,
    LARGEST_COST,
    MOST_RESCALINGS,
    RESCALED_BELOW,
    SAMPLES_IN_BLOCK,
    SMALLEST_WEIGHT,
    SWEEPS,
)
from jaxnsfd.compiling.rowwise import probe
from jaxnsfd.models.held import Held
from jaxnsfd.tolerances import SAME_ROOT


def upper_bounds(weights: np.ndarray, start: np.ndarray) -> np.ndarray:
    """For each variable, the least level of a total in which it has weight 1 and none is negative; or ∞."""
    bounds, involved = np.full(len(start), np.inf), np.flatnonzero(weights.any(axis=0))
    if not len(involved):
        return bounds
    from scipy.linalg import null_space
    from scipy.optimize import linprog

    # Concentrations may span fifteen decades. Only the costs see them, and are scaled anew until the bound stands.
    units = np.abs(weights[:, involved]).max(axis=0)
    amounts, moves = start[involved] * units, null_space(weights[:, involved] / units).T
    for place, variable in enumerate(involved):
        limits, bound = [(1, 1) if i == place else (0, None) for i in range(len(involved))], amounts.sum() or 1.0
        for _ in range(MOST_RESCALINGS):
            costs = np.minimum(amounts / bound, LARGEST_COST)
            found = linprog(costs, A_eq=moves, b_eq=np.zeros(len(moves)), bounds=limits)
            if found.status:
                break
            before, bound = bound, float(np.where(found.x > SMALLEST_WEIGHT, found.x, 0) @ amounts)
            bounds[variable] = min(bounds[variable], float(f"{bound / units[place]:.12g}"))
            if not 0 < bound < RESCALED_BELOW * before:
                break
    return bounds


def _centre(held: Held, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The state with the totals that maximises the product of its distances to the box's faces, by Newton's method."""
    spans, shares = high - low, np.full(len(low), 0.5)
    weights, levels = held.weights * spans, held.levels - held.weights @ low
    for _ in range(CENTRE_ITERATIONS):
        room, pull = 1 / np.hypot(1 / shares, 1 / (1 - shares)), 1 / shares - 1 / (1 - shares)
        matrix, wanted = weights * room, levels - weights @ (shares + room**2 * pull)
        sizes = np.linalg.norm(matrix, axis=1)
        move = room * (room * pull + np.linalg.lstsq(matrix / sizes[:, None], wanted / sizes)[0])
        reach = np.abs(move / room).max()
        shares += move / max(1, reach / CENTRE_STEP)
        if reach < SAME_ROOT:
            break
    return low + shares * spans


@probe(shared=3)
def _hit_and_run(moved: tuple[tuple[int, ...], ...]) -> Callable[..., jax.Array]:
    """Each move in turn takes the state to a uniform place on its chord. `moved` lists the variables of each move."""

    def walk(moves: Any, behind: Any, ahead: Any, start: jax.Array, shares: jax.Array) -> jax.Array:
        def sweep(before: list[jax.Array], shares: jax.Array) -> tuple[list[jax.Array], None]:
            state = list(before)
            for where, share, move, low, high in zip(moved, jnp.unstack(shares), *tables):
                back = reduce(lax.max, [(low[i] - state[i]) / move[i] for i in where])
                forth = reduce(lax.min, [(high[i] - state[i]) / move[i] for i in where])
                length = back + share * (forth - back)
                for i in where:
                    state[i] += move[i] * length
            return state, None

        tables = [list(map(jnp.unstack, jnp.unstack(table))) for table in (moves, behind, ahead)]
        return jnp.stack(lax.scan(sweep, list(jnp.unstack(start)), shares)[0])

    return walk


@dataclass(frozen=True, eq=False)
class Polytope:
    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    moves: np.ndarray  # the directions that keep the totals, one in each row
    alone: np.ndarray  # the variables that are in no total

    @classmethod
    def of(cls, held: Held, low: np.ndarray, high: np.ndarray) -> Self:
        centre = _centre(held, low, high)
        moves, own = held.directions(np.where(held.pinned, 1, centre - low))
        return cls(low, high, centre, moves.T[held.involved[own]], ~held.involved)

    def block(self, seed: int, number: int) -> np.ndarray:
        """Hit-and-run samples, one in each column."""
        generator, states = np.random.default_rng([seed, number]), np.tile(self.centre[:, None], SAMPLES_IN_BLOCK)
        states[self.alone] = (self.low[:, None] + generator.random(states.shape) * (self.high - self.low)[:, None])[
            self.alone
        ]
        if len(self.moves):
            shares = generator.random((SWEEPS, len(self.moves), SAMPLES_IN_BLOCK)).transpose(2, 0, 1)
            ends = [np.where((self.moves > 0) == ahead, self.high, self.low) for ahead in (False, True)]
            kernel = _hit_and_run(tuple(tuple(np.flatnonzero(move).tolist()) for move in self.moves))
            states = kernel(self.moves, *ends, states.T, shares, batch=SAMPLES_IN_BLOCK).T
        return states.clip(self.low[:, None], self.high[:, None])

    def states(self, seed: int, index: np.ndarray) -> np.ndarray:
        numbers, places = np.unique(index // SAMPLES_IN_BLOCK, return_inverse=True)
        blocks = [np.empty((len(self.low), 0)), *(self.block(seed, number) for number in numbers.tolist())]
        return np.concatenate(blocks, axis=1).take(places * SAMPLES_IN_BLOCK + index % SAMPLES_IN_BLOCK, axis=1).T

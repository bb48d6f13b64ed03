"""Equilibria at all the sites of a grid of parameter values, each carried over from its neighbours."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnsfd.compiling.kernels import compiled
from jaxnsfd.compiling.options import PROBE
from jaxnsfd.models.model import Model, system_of, values_of
from jaxnsfd.models.probes import in_batches
from jaxnsfd.models.space import REACH, space_of
from jaxnsfd.models.system import System

LONGEST_MOVE = 0.02  # of an equilibrium in one substep, as a share of the scale
SHORTEST_SUBSTEP = 2.0**-10  # of the way between two sites; a branch that needs a shorter one ends there
TURNING = 2.0**-5  # of that way: a longer substep that changes the determinant's sign may have left its branch
CONVERGED = 1e-10  # a stride, as a share of the scale. Only a simple root gets so far in a few iterations
SEARCHING, CORRECTING = 24, 7  # iterations
SAME = 1e-7
MOST_ROOTS = 64  # at one site
ALONG, ACROSS = np.array([[1, 0], [0, 1]]), np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
ROWS, MOST_ENTRIES = 1024, 2**17  # in one call


@compiled(PROBE)
def _linearised(system: System, names: tuple[str, ...]) -> Callable[..., Any]:
    def both(values: jax.Array, own: jax.Array, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        def rates(state: jax.Array) -> jax.Array:
            return system.joined(system.rates(system.vector(state), system.named(values) | dict(zip(names, own)), 0.0))

        return rates(state), jax.jacfwd(rates)(state)

    return jax.vmap(both, (None, 0, 0))


class _Ways(NamedTuple):
    """Roots on their way to a neighbouring site."""

    root: np.ndarray
    site: np.ndarray  # where they go
    state: np.ndarray
    done: np.ndarray  # as a share of the way, like the next
    step: np.ndarray
    steady: np.ndarray  # no real eigenvalue has changed its sign so far


class Branches:
    """The simple roots that are known. They are numbered as they are found."""

    def __init__(self, model: Model, sites: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> None:
        self.model, self.space, self.shape, self.names = model, space_of(model), shape, tuple(sites)
        self.values, size = np.column_stack(list(sites.values())), len(model.variables)
        self.at = np.full((len(self.values), 0), -1)  # by site, its roots and then −1
        self.sites, self.states, self.signs = np.empty(0, int), np.empty((0, size)), np.empty(0)
        self.links = np.empty((0, 2), int)  # a root, and what it has become at a neighbouring site
        self.turns = np.empty((0, 2), int)  # the same, where a real eigenvalue has changed its sign on the way

    def linearised(self, values: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates and their Jacobians, with a row of `values` for each state."""
        kernel = partial(_linearised(system_of(self.model), self.names), values_of(self.model))
        if not len(states):
            return states, np.empty((0, *states.shape[1:] * 2))
        return in_batches(kernel, int(np.clip(MOST_ENTRIES // states.shape[1] ** 2, 16, ROWS)), values, states)

    @np.errstate(all="ignore")
    def _newton(
        self, values: np.ndarray, guesses: np.ndarray, most: int, reach: Any, shrinking: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The roots, and the signs of their determinants: 0 where none was reached by strides up to `reach`.

        With `shrinking`, each stride must be under half the last, as it is towards the nearest root.
        """
        space, states, signs, rows = self.space, guesses.copy(), np.zeros(len(guesses)), np.arange(len(guesses))
        for _ in range(most):
            residuals, matrices = self.linearised(values[rows], now := states[rows])
            if self.model.kind == "map":
                residuals, matrices = space.difference(residuals, now), matrices - np.eye(now.shape[1])
            residuals, matrices = space.with_totals(now, residuals, matrices)
            sign, logarithm = np.linalg.slogdet(matrices)
            matrices[~np.isfinite(logarithm)], residuals[~np.isfinite(logarithm)] = np.eye(now.shape[1]), np.nan
            strides = np.linalg.solve(matrices, residuals[..., None])[..., 0]
            states[rows], lengths = now - strides, np.abs(strides / self.scale_at(now)).max(axis=1)
            signs[rows] = np.where(lengths < CONVERGED, sign, 0)
            if not len(rows := rows[going := (lengths >= CONVERGED) & (lengths < reach)]):
                break
            reach = lengths[going] / 2 if shrinking else reach
        return np.where(np.abs(states) < CONVERGED**1.5 * space.scale, 0, states), signs

    def scale_at(self, states: np.ndarray) -> np.ndarray:
        """For each state, which may lie far outside the box."""
        space = self.space
        return np.maximum(space.scale, np.maximum(space.low - states, states - space.high) * (space.period == 0))

    def root_at(self, sites: np.ndarray, states: np.ndarray, within: float = SAME) -> np.ndarray:
        """For each state the known root that it is, or −1."""
        found, scales = np.full(len(sites), -1), self.scale_at(states)
        for roots in self.at[sites].T:
            gaps = np.abs(self.space.difference(states, self.states[roots]) / scales).max(axis=1)
            found = np.where((roots >= 0) & (gaps < within), roots, found)
        return found

    def _entered(self, sites: np.ndarray, states: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """Their numbers, after the new ones have been added; −1 if there is no room."""
        shift = np.where(self.space.period > 0, SAME * self.space.scale, 0)  # or rounding could wrap an angle
        states = states + np.round((self.space.wrapped(states + shift) - states) / self.space.scale) * self.space.period
        roots, wanted = (
            self.root_at(sites, states),
            (np.abs(states) < REACH * self.space.scale + np.abs(self.space.high)).all(axis=1),
        )
        while len(rows := np.flatnonzero((roots < 0) & wanted & ((self.at[sites] >= 0).sum(axis=1) < MOST_ROOTS))):
            new = rows[np.unique(sites[rows], return_index=True)[1]]
            places = (self.at[sites[new]] >= 0).sum(axis=1)
            if places.max() == self.at.shape[1]:
                self.at = np.pad(self.at, ((0, 0), (0, 1)), constant_values=-1)
            self.at[sites[new], places] = len(self.sites) + np.arange(len(new))
            self.sites, self.signs = np.append(self.sites, sites[new]), np.append(self.signs, signs[new])
            self.states = np.concatenate([self.states, states[new]])
            roots[rows] = self.root_at(sites[rows], states[rows])
        return roots

    def _setting_out(self, roots: np.ndarray, moves: np.ndarray) -> _Ways:
        """To the site that each move leads to, unless it is known to have come from there."""
        places, found = np.array(np.unravel_index(self.sites[roots], self.shape)), []
        for move in moves[..., None]:
            inside = ((places + move >= 0) & (places + move < np.array(self.shape)[:, None])).all(axis=0)
            found.append((roots[inside], np.ravel_multi_index(tuple((places + move)[:, inside]), self.shape)))
        (roots, sites), count = map(np.concatenate, zip(*found)), len(self.values)
        fresh = ~np.isin(roots * count + sites, self.links[:, 1] * count + self.sites[self.links[:, 0]])
        return self._ways(roots[fresh], sites[fresh])

    def _ways(self, roots: np.ndarray, sites: np.ndarray) -> _Ways:
        ones = np.ones(len(roots))
        return _Ways(roots, sites, self.states[roots], 0 * ones, ones, ones > 0)

    def _advanced(self, ways: _Ways) -> _Ways:
        """By one substep each. Those that arrive are entered, and those whose branch ends are dropped."""
        ahead, begin, end = (
            np.minimum(ways.done + ways.step, 1),
            self.values[self.sites[ways.root]],
            self.values[ways.site],
        )
        values = np.where(ahead[:, None] == 1, end, begin + ahead[:, None] * (end - begin))
        states, signs = self._newton(values, ways.state, CORRECTING, 2 * LONGEST_MOVE, shrinking=True)
        with np.errstate(all="ignore"):
            moves = np.abs((states - ways.state) / self.scale_at(ways.state)).max(axis=1) / LONGEST_MOVE
            taken, fitting = (signs != 0) & (moves <= 1), np.nan_to_num(0.8 / moves)
        taken &= (signs == self.signs[ways.root]) | ~ways.steady | (ahead - ways.done <= TURNING)
        step = (ahead - ways.done) * np.where(taken, np.minimum(fitting, 2), np.clip(fitting, 0.1, 0.4))
        steady = ways.steady & ((signs == self.signs[ways.root]) | ~taken)
        there = taken & (ahead == 1)
        arrivals = self._entered(ways.site[there], states[there], signs[there])
        pairs = np.column_stack([ways.root[there], arrivals])
        self.links = np.concatenate([self.links, pairs[steady[there] & (arrivals >= 0)]])
        self.turns = np.concatenate([self.turns, pairs[~steady[there] & (arrivals >= 0)]])
        state, done = np.where(taken[:, None], states, ways.state), np.where(taken, ahead, ways.done)
        going = ~there & (step >= SHORTEST_SUBSTEP)
        return _Ways(*(array[going] for array in (ways.root, ways.site, state, done, step, steady)))

    def search(self, sites: np.ndarray, guesses: np.ndarray) -> bool:
        """Adds the roots to which these guesses lead, and all that those become at other sites. Whether any is new."""
        known = len(self.sites)
        states, signs = self._newton(self.values[sites], guesses, SEARCHING, REACH)
        self._entered(sites[signs != 0], states[signs != 0], signs[signs != 0])
        self._spread(known, self._setting_out(np.empty(0, int), ALONG))
        # The sites of a narrow band may touch only at their corners.
        steps = np.abs(np.diff(np.unravel_index(self.sites[self.links], self.shape)))[..., 0]
        joined = np.intersect1d(*(self.links[moved > 0] for moved in steps))
        self._spread(
            len(self.sites), self._setting_out(np.setdiff1d(np.arange(known, len(self.sites)), joined), ACROSS)
        )
        self._drop_crossings()
        return len(self.sites) > known

    def _drop_crossings(self) -> None:
        """Where two branches cross and exchange their stability, a substep may change from one to the other.

        That shows on the way back, which is tried if a 0 comes or goes, or if another root has led to the same end.
        """

        def codes(pairs: np.ndarray) -> np.ndarray:
            """For a root, and the site to which it goes."""
            return pairs[:, 0] * len(self.values) + self.sites[pairs[:, 1]]

        back, (before, after) = self.links[:, ::-1], self.states[self.links.T] == 0
        doubted = (before != after).any(axis=1) | np.isin(codes(back), codes(self.turns[:, ::-1]))
        roots, ends = back[doubted & ~np.isin(codes(back), codes(np.concatenate([self.links, self.turns])))].T
        self._spread(len(self.sites), self._ways(roots, self.sites[ends]))
        self.links = self.links[~np.isin(codes(self.links[:, ::-1]), codes(self.turns))]

    def _spread(self, first: int, ways: _Ways) -> None:
        """Follows these ways, and those of each root from `first` on, the ones that they bring included."""
        # Most roots are arrived at from the site before, and need not go back to it. So that way waits for the other.
        sent = {1: first, -1: first}
        while len(ways.root) or min(sent.values()) < len(self.sites):
            for direction in (1, -1) if len(ways.root) < ROWS and sent[1] > first else (1,):
                more = self._setting_out(np.arange(sent[direction], len(self.sites)), direction * ALONG)
                ways, sent[direction] = _Ways(*map(np.concatenate, zip(ways, more))), len(self.sites)
            ways = self._advanced(ways)

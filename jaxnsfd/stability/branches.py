"""The equilibria at many sets of parameter values, called members, joined into branches by continuation."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxnsfd.compiling.rowwise import probe, with_jacobian
from jaxnsfd.models.model import Model, system_of, values_of
from jaxnsfd.models.space import REACH, Space, space_of
from jaxnsfd.models.system import System
from jaxnsfd.stability.constants import (
    GUESSES,
    LONGEST_MOVE,
    MOST_ROOTS,
    ROOT_ERROR,
    SHORTEST_GRID_STEP,
    SHORTEST_STEP,
    SIMPLE_ITERATIONS,
)
from jaxnsfd.stability.continuation import Corrected, Paths, StepSizes, continue_paths
from jaxnsfd.stability.neighbours import Neighbours
from jaxnsfd.stability.newton import CORRECTOR, Rule, equilibrium_equations, newton
from jaxnsfd.stability.roots import cleared, guess_count, scale_at, wrapped_roots

FEWEST_LINKS = 3  # a root with fewer is also continued to the farther neighbours of its member
SIZES = StepSizes(LONGEST_MOVE, SHORTEST_GRID_STEP)
FINE = StepSizes(LONGEST_MOVE / 16, SHORTEST_STEP)  # for branches that lie closer together than the longest move
FROM_NEARBY = CORRECTOR._replace(reach=2 * LONGEST_MOVE)
FROM_AFAR = CORRECTOR._replace(iterations=SIMPLE_ITERATIONS, contraction=np.inf)


@probe(shared=1)
def _linearised(system: System, names: tuple[str, ...]) -> Callable[..., Any]:
    def both(values: jax.Array, own: jax.Array, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        def rates(state: jax.Array) -> jax.Array:
            return system.joined(system.rates(system.vector(state), system.named(values) | dict(zip(names, own)), 0.0))

        return with_jacobian(rates, state)

    return both


def linearised_at_members(
    model: Model, names: Iterable[str], values: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rates and their Jacobians, where each state has a row of `values` for the parameters with these names."""
    if not len(states):
        return states, np.empty((0, *states.shape[1:] * 2))
    return _linearised(system_of(model), tuple(names))(values_of(model), values, states, batch=guess_count(model))


@dataclass(eq=False)
class Branches:
    """The simple roots that are known at the members. They are numbered as they are found."""

    model: Model
    parameters: Mapping[str, np.ndarray]  # the value of each varied parameter at each member
    neighbours: Neighbours
    members: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # the member of each root
    signs: np.ndarray = field(default_factory=lambda: np.empty(0))  # of the Jacobian's determinant at each root
    # Pairs of a root and what it becomes at a neighbouring member. In a crossing, a real eigenvalue changes its sign.
    links: np.ndarray = field(default_factory=lambda: np.empty((0, 2), int))
    crossings: np.ndarray = field(default_factory=lambda: np.empty((0, 2), int))

    @cached_property
    def at(self) -> np.ndarray:
        """The numbers of each member's roots, padded with −1. It grows as roots are found."""
        return np.full((len(self.values), 0), -1)

    @cached_property
    def states(self) -> np.ndarray:
        """The state of each root. It grows as roots are found."""
        return np.empty((0, len(self.model.variables)))

    @cached_property
    def space(self) -> Space:
        return space_of(self.model)

    @cached_property
    def values(self) -> np.ndarray:
        """The parameter values, with a row for each member."""
        return np.column_stack(list(self.parameters.values()))

    def linearised(self, values: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates and their Jacobians, with a row of `values` for each state."""
        return linearised_at_members(self.model, self.parameters, values, states)

    @np.errstate(all="ignore")
    def _solved(self, values: np.ndarray, guesses: np.ndarray, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
        """The roots, and the signs of their determinants, which are 0 where no simple root was reached."""
        space, discrete = self.space, self.model.kind == "map"
        latest = np.empty((*guesses.shape, guesses.shape[1]))

        def equations(states: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            residuals, jacobians = equilibrium_equations(
                space, discrete, states, *self.linearised(values[rows], states)
            )
            latest[rows] = jacobians
            return residuals, jacobians

        states, errors = newton(equations, guesses, space.scale, rule=rule, data=[np.arange(len(guesses))])
        signs, logarithms = np.linalg.slogdet(latest)
        return cleared(space, states), np.where(np.isfinite(errors) & np.isfinite(logarithms), signs, 0)

    def _corrected(self, states: np.ndarray, _: np.ndarray, values: np.ndarray) -> Corrected:
        roots, signs = self._solved(values, states, FROM_NEARBY)
        with np.errstate(all="ignore"):
            return Corrected(roots, np.abs((roots - states) / self.scale_at(states)).max(axis=1), signs)

    def scale_at(self, states: np.ndarray) -> np.ndarray:
        return scale_at(self.space, states)

    def root_at(self, members: np.ndarray, states: np.ndarray, within: float = ROOT_ERROR) -> np.ndarray:
        """The number of the known root that each state is at its member, or −1."""
        found, scales = np.full(len(members), -1), self.scale_at(states)
        for roots in self.at[members].T:
            gaps = np.abs(self.space.difference(states, self.states[roots]) / scales).max(axis=1)
            found = np.where((roots >= 0) & (gaps < within), roots, found)
        return found

    def _entered(self, members: np.ndarray, states: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """The numbers of these roots, after the new ones have been added. It is −1 for one that is not kept."""
        states = wrapped_roots(self.space, states)
        roots = self.root_at(members, states)
        wanted = (np.abs(states) < REACH * self.space.scale + np.abs(self.space.high)).all(axis=1)
        while len(rows := np.flatnonzero((roots < 0) & wanted & ((self.at[members] >= 0).sum(axis=1) < MOST_ROOTS))):
            new = rows[np.unique(members[rows], return_index=True)[1]]
            places = (self.at[members[new]] >= 0).sum(axis=1)
            if places.max() == self.at.shape[1]:
                self.at = np.pad(self.at, ((0, 0), (0, 1)), constant_values=-1)
            self.at[members[new], places] = len(self.members) + np.arange(len(new))
            self.members, self.signs = np.append(self.members, members[new]), np.append(self.signs, signs[new])
            self.states = np.concatenate([self.states, states[new]])
            roots[rows] = self.root_at(members[rows], states[rows])
        return roots

    def _departures(self, roots: np.ndarray, pairs: np.ndarray) -> Paths:
        """The paths of these roots from the first member of each pair to the second, unless they came from there."""
        chosen = np.zeros(len(self.members) + 1, bool)
        chosen[roots] = True
        rows, places = np.nonzero(chosen[self.at[pairs[:, 0]]] if len(roots) else self.at[:0])
        roots, members, count = self.at[pairs[rows, 0], places], pairs[rows, 1], len(self.values)
        before, after = self.links[chosen[self.links[:, 1]]].T
        fresh = ~np.isin(roots * count + members, after * count + self.members[before], kind="sort")
        return self._paths(roots[fresh], members[fresh])

    def _paths(self, roots: np.ndarray, members: np.ndarray) -> Paths:
        """The paths from these roots to these members, each tagged with its root and its member."""
        begin, end = self.values[self.members[roots]], self.values[members]
        return Paths.starting(np.column_stack([roots, members]), begin, end, self.states[roots], self.signs[roots], 1.0)

    def _link(self, arrived: Paths) -> None:
        """Enters the roots at the ends of these paths, and joins them to the roots at the beginnings."""
        roots, members = arrived.tags.T
        ends = self._entered(members, arrived.states, arrived.signs)
        pairs = np.column_stack([roots, ends])
        self.links = np.concatenate([self.links, pairs[~arrived.crossed & (ends >= 0)]])
        self.crossings = np.concatenate([self.crossings, pairs[arrived.crossed & (ends >= 0)]])

    def search(self, members: np.ndarray, guesses: np.ndarray) -> bool:
        """Adds the roots to which these guesses lead, and continues them to other members. Says whether any is new."""
        known = len(self.members)
        states, signs = self._solved(self.values[members], guesses, FROM_AFAR)
        self._entered(members[signs != 0], states[signs != 0], signs[signs != 0])
        if len(self.members) == known:
            return False
        self._spread(known, self._departures(np.arange(known, len(self.members)), self.neighbours.near))
        # The members of a narrow band may touch only at their corners.
        links = np.unique(np.sort(self.links, axis=1) @ (len(self.members), 1))
        counts = np.bincount(np.concatenate(np.divmod(links, len(self.members))), minlength=len(self.members))
        loose, far = known + np.flatnonzero(counts[known:] < FEWEST_LINKS), self.neighbours.far
        self._spread(len(self.members), self._departures(loose, np.concatenate([far, far[:, ::-1]])))
        self._retrace_merges(known)
        self._drop_jumps()
        return True

    def merging(self, links: np.ndarray) -> np.ndarray:
        """Marks those of some distinct links that join one root to two of the same member."""
        codes = (links * len(self.values) + self.members[links[:, ::-1]]).ravel()
        _, places, counts = np.unique(codes, return_inverse=True, return_counts=True)
        return np.asarray((counts[places].reshape(-1, 2) > 1).any(axis=1))

    def _retrace_merges(self, first: int) -> None:
        """Where a root from `first` on merges with another, a step may have jumped from one branch to the next.

        All the links between those two members are followed again, in fine steps that grow from the shortest.
        """

        def meetings(pairs: np.ndarray) -> np.ndarray:
            """One number for the two members of each pair of roots, in either order."""
            return np.sort(self.members[pairs], axis=1) @ (len(self.values), 1)

        links = np.unique(np.sort(self.links, axis=1), axis=0)
        doubted = meetings(links[self.merging(links) & (links[:, 1] >= first)])
        roots, ends = links[np.isin(meetings(links), doubted)].T
        self.links = self.links[~np.isin(meetings(self.links), doubted)]
        paths = self._paths(roots, self.members[ends])
        self._link(continue_paths(self._corrected, paths._replace(step=paths.step * SHORTEST_GRID_STEP), FINE))

    def _drop_jumps(self) -> None:
        """Drops the links that have jumped from one branch to another, where two cross and exchange their stability.

        A jump shows on the way back, which is tried if a 0 comes or goes, or if another root has led to the same end.
        """

        def codes(pairs: np.ndarray) -> np.ndarray:
            """One number for each pair of a root and the member to which it goes."""
            return pairs[:, 0] * len(self.values) + self.members[pairs[:, 1]]

        back, (before, after) = self.links[:, ::-1], self.states[self.links.T] == 0
        doubted = (before != after).any(axis=1) | np.isin(codes(back), codes(self.crossings[:, ::-1]))
        roots, ends = back[doubted & ~np.isin(codes(back), codes(np.concatenate([self.links, self.crossings])))].T
        self._spread(len(self.members), self._paths(roots, self.members[ends]))
        self.links = self.links[~np.isin(codes(self.links[:, ::-1]), codes(self.crossings))]

    def _spread(self, first: int, paths: Paths) -> None:
        """Follows these paths, and continues each new root to its neighbours, until no more roots turn up.

        The roots from `first` on are still to be continued backwards. Most will be reached from the member before, and
        then need not go back to it, so those paths wait until the batch has room.
        """
        sent = {1: len(self.members), -1: first}

        def onwards(direction: int) -> Paths:
            roots, sent[direction] = np.arange(sent[direction], len(self.members)), len(self.members)
            return self._departures(roots, self.neighbours.near[:, ::direction])

        def more(arrived: Paths, under_way: int) -> Paths:
            self._link(arrived)
            return onwards(1).joined(onwards(-1)) if under_way < GUESSES else onwards(1)

        continue_paths(self._corrected, paths if len(paths.tags) else onwards(-1), SIZES, more)

"""The equilibria at all the members of a batch of parameter values: their spectra, capture regions and links."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxnsfd.attractors.constants import BATCH_MARGIN
from jaxnsfd.attractors.regions.batched_ellipsoids import lyapunov_ellipsoids, step_matrices
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.models.rates import typical_rate
from jaxnsfd.stability.branches import Branches
from jaxnsfd.stability.constants import ERROR_MARGIN
from jaxnsfd.tolerances import ROUNDING, SAME_STATE


@dataclass(eq=False)
class BatchedEquilibria:
    """What is known of the roots of some branches. Each array has a row for each root."""

    branches: Branches

    @cached_property
    def metrics(self) -> np.ndarray:
        """The metric of each root's Lyapunov ellipsoid, or NaN if it has none. `surround` adds to it."""
        size = self.branches.states.shape[1]
        return np.empty((0, size, size))

    @cached_property
    def _spectra(self) -> np.ndarray:
        return np.empty((0, self.branches.space.dimension))

    @cached_property
    def _growths(self) -> np.ndarray:
        return np.empty((0, self.branches.space.dimension))

    def examine(self) -> None:
        """Finds the spectra of the roots that the branches have gained."""
        branches, new = self.branches, slice(len(self._spectra), None)
        if len(self._spectra) == len(branches.members):
            return
        jacobians = branches.linearised(branches.values[branches.members[new]], branches.states[new])[1]
        spectra = np.linalg.eigvals(branches.space.reduced(np.nan_to_num(jacobians, posinf=0, neginf=0)))
        self._spectra = spectra = np.concatenate([self._spectra, np.sort_complex(spectra)])
        growths = np.abs(spectra) - 1 if branches.model.kind == "map" else spectra.real
        fastest = np.abs(spectra).max(axis=1, keepdims=True, initial=typical_rate(branches.model))
        self._growths = np.sign(growths) * (np.abs(growths) > ERROR_MARGIN * ROUNDING * fastest)

    @property
    def spectra(self) -> np.ndarray:
        self.examine()
        return self._spectra

    @property
    def growths(self) -> np.ndarray:
        """For each eigenvalue, whether its direction grows (1), decays (−1) or does neither but for rounding (0)."""
        self.examine()
        return self._growths

    @property
    def stable(self) -> np.ndarray:
        return np.asarray((self.growths < 0).all(axis=1))

    @property
    def attracts(self) -> np.ndarray:
        return np.isfinite(self.metrics[:, 0, 0])

    @property
    def unstable(self) -> np.ndarray:
        """For each member the numbers of its saddles and unstable equilibria, with −1 in the other places."""
        at = np.pad(self.branches.at, ((0, 0), (0, 1)), constant_values=-1)
        return np.where(np.append((self.growths > 0).any(axis=1), False)[at], at, -1)

    def stabilities(self) -> list[str]:
        grows, decays = (self.growths > 0).any(axis=1), self.growths < 0
        cases = grows & decays.any(axis=1), grows, decays.all(axis=1)
        return np.select(cases, ["saddle", "unstable", "stable"], "marginal").tolist()

    def surround(self, dynamics: Dynamics) -> None:
        """Gives an ellipsoid to each new root that attracts, and keeps all clear of the other roots.

        `captors` then has for each member those roots, and −1 after them.
        """
        branches, states, known = self.branches, self.branches.states, len(self.metrics)
        unreached = (states < 0) & (dynamics.kept | dynamics.method.scheme.positive)
        tried = (self.stable | (dynamics.control is None)) & ~unreached.any(axis=1)
        rows = known + np.flatnonzero(tried[known:])
        self.metrics = np.concatenate([self.metrics, np.full((len(states) - known, *self.metrics.shape[1:]), np.nan)])
        self.metrics[rows] = lyapunov_ellipsoids(dynamics, branches.members[rows], states[rows])
        for others in branches.at[branches.members].T:
            gaps = branches.space.difference(states[others], states)
            radii = np.linalg.norm(self.metrics @ gaps[..., None], axis=(1, 2))
            self.metrics /= np.minimum(1, BATCH_MARGIN * np.where((others >= 0) & (radii > 0), radii, np.inf))[
                :, None, None
            ]
        captors = np.where(np.append(self.attracts, False)[branches.at], branches.at, -1)
        self.captors = -np.sort(-captors, axis=1)[:, : (captors >= 0).sum(axis=1).max(initial=0)]
        self.centres = np.where(self.captors[..., None] >= 0, states[self.captors], np.nan)

    def return_times(self, dynamics: Dynamics) -> np.ndarray:
        """The return time of each root: that of the model under error control, and otherwise that of the step."""
        branches, rates = self.branches, self.spectra.real.max(axis=1)
        with np.errstate(divide="ignore"):
            if dynamics.control is None and len(rates):
                multipliers = np.linalg.eigvals(step_matrices(dynamics, branches.members, branches.states))
                rates = (
                    np.log(np.abs(multipliers).max(axis=1)) / dynamics.dt / dynamics.units_of(branches.members[:, None])
                )
            return -1 / rates

    def repellers_at(self, members: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The number of the saddle or unstable root that each state lies on, or −1."""
        roots = self.branches.root_at(members, states, SAME_STATE)
        return np.where(np.append((self.growths > 0).any(axis=1), False)[roots], roots, -1)

    def links(self) -> np.ndarray:
        """Pairs of attractors that continuation joins, those that move least first. Two that merge are in none."""
        branches = self.branches
        links = branches.links[(self.stable | self.attracts)[branches.links].all(axis=1)]
        links = np.unique(np.sort(links, axis=1), axis=0)
        links = links[~branches.merging(links)]
        return links[branches.space.distance(*branches.states[links.T]).argsort(kind="stable")]

    def families(self) -> np.ndarray:
        """A number for each root, which it shares with all the roots that are linked to it."""
        from scipy.sparse import coo_array, csgraph

        links, count = self.links(), len(self.spectra)
        if not count:
            return np.empty(0, int)
        return csgraph.connected_components(coo_array((np.ones(len(links)), links.T), (count, count)))[1]

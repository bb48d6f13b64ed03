"""Capture regions of a weakly attracting limit cycle, from its Poincaré section and its Floquet multipliers.

A start needs hundreds of periods to reach such a cycle, so trials cannot afford to wait for it. But its fate is sure
far sooner. The fast directions die away within a few periods, and leave it on one of a family of nearly closed orbits,
which drift towards the cycle. The trials show out to which radius the Poincaré map moves those inward, in the
coordinates of its slow eigenvectors. The capture regions are the lattice cells along the orbits within that radius.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from jaxnsfd.attractors.constants import (
    COLLAPSE,
    CYCLE_DWELL,
    DRIFT,
    FEW,
    FINEST_FAMILY,
    MARGIN,
    MOST_POINTS,
    MOST_VALUES,
    NEAR,
    RESERVE_DWELL,
    RETURN_WINDOW,
    SLIGHT,
    SLOW_MULTIPLIER,
    TRIALS,
    WIDEST_CELLS,
)
from jaxnsfd.attractors.distance import thinned
from jaxnsfd.attractors.floquet import across_flow
from jaxnsfd.attractors.long_orbit import LongOrbit
from jaxnsfd.attractors.regions.capture import InCells
from jaxnsfd.attractors.regions.covering import cover, relative_size, trial_starts
from jaxnsfd.integrate.constants import SHORT_RUN
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import UNDECIDED
from jaxnsfd.integrate.loops.settle import follow
from jaxnsfd.integrate.recording.orbits import flowed, linearise, recorded_orbits
from jaxnsfd.integrate.regions.lookup import Regions
from jaxnsfd.models.model import system_of
from jaxnsfd.models.probes import rates_at


class _Returns(NamedTuple):
    """For some states, their nearest returns to the section within a little over a period."""

    radii: np.ndarray  # in the slow coordinates; infinite for one that does not return
    paths: np.ndarray  # some states along the way, of the shape (states, samples, variables)


@dataclass(frozen=True, eq=False)
class Section:
    """The plane across the flow at the slowest point of a cycle, which in a burster lies in the quiet phase."""

    dynamics: Dynamics
    known: Regions  # the strict regions of the other attractors
    point: np.ndarray
    period: float
    steps: int  # in a period

    @classmethod
    def of(cls, orbit: LongOrbit, points: np.ndarray, period: float) -> Self:
        dynamics = orbit.dynamics
        speeds = np.abs(rates_at(dynamics.model, points) / dynamics.space.scale).max(axis=1)
        return cls(dynamics, orbit.known, points[speeds.argmin()], period, math.ceil(orbit.steps_per_period))

    @cached_property
    def slow(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slow multipliers, their eigenvectors as columns, and the matrix from a gap to its parts along these."""
        monodromy = linearise(replace(self.dynamics, dt=self.period), self.point[None], 1)[1][0]
        multipliers, vectors = np.linalg.eig(np.nan_to_num(across_flow(self.dynamics, self.point, monodromy)))
        (there, back), slow = self.dynamics.space.own_axes, np.abs(multipliers) > SLOW_MULTIPLIER
        return multipliers[slow], there @ vectors[:, slow], np.linalg.pinv(vectors)[slow] @ back

    @property
    def decay(self) -> float:
        """The e-folds by which the slowest direction shrinks in a period, or 0 if there is no slow one."""
        return -math.log(np.abs(self.slow[0]).max()) if len(self.slow[0]) else 0.0

    def _later(self, states: np.ndarray, periods: float) -> np.ndarray:
        """The states after so many periods, or NaN for those that have met another end."""
        time, most = periods * self.period, SHORT_RUN + math.ceil(8 * periods * self.steps)
        journey = follow(self.dynamics, self.known, states, most, rests=False, until=time)
        return np.where(((journey.labels == UNDECIDED) & (journey.times > time / 2))[:, None], journey.ends, np.nan)

    def _few_returns(self, states: np.ndarray) -> _Returns:
        dynamics, space, runs = self.dynamics, self.dynamics.space, np.arange(len(states))
        rows = recorded_orbits(dynamics, states, math.ceil(RETURN_WINDOW * self.steps), 1)
        paths, normal = system_of(dynamics.model).joined(rows.state), rates_at(dynamics.model, self.point[None])[0]
        gaps, normal = space.difference(paths, self.point), normal / space.scale**2
        sides = gaps @ normal
        crosses = (sides[:-1] < 0) & (sides[1:] >= 0)
        before = np.where(crosses, np.abs(gaps[:-1] / space.scale).max(axis=2), np.inf).argmin(axis=0)
        shares = sides[before, runs] / (sides[before, runs] - sides[before + 1, runs])
        spans = np.where(returns := crosses.any(axis=0), shares * np.diff(rows.time, axis=0)[before, runs], 0)
        # What the chord leaves of the way to the section lies along the flow, which the slow coordinates ignore.
        gaps = space.difference(flowed(dynamics, paths[before, runs], spans), self.point)
        radii = np.where(returns, np.linalg.norm(gaps @ self.slow[2].T, axis=1), np.inf)
        return _Returns(radii, thinned(paths, MOST_POINTS // TRIALS).swapaxes(0, 1))

    def _returns(self, states: np.ndarray) -> _Returns:
        parts = math.ceil(states.size * self.steps / (MOST_VALUES // 8))
        found = map(self._few_returns, np.array_split(states, min(parts, len(states))))
        return _Returns(*map(np.concatenate, zip(*found)))

    def trial(self, starts: np.ndarray) -> tuple[_Returns, np.ndarray]:
        """The returns of these starts once their fast directions have died away, and which then drift inward."""
        early = self._returns(states := self._later(starts, COLLAPSE))
        late = self._returns(self._later(states, max(RETURN_WINDOW, DRIFT / self.decay)))
        return early, np.isfinite(early.radii) & ((late.radii < early.radii) | (late.radii < NEAR))

    def family(self) -> tuple[_Returns, float]:
        """Orbits that set out along the slow directions, and the radius within which they all drift inward."""
        (_, vectors, coordinates), generator, space = self.slow, np.random.default_rng(0), self.dynamics.space
        moves = (generator.normal(size=(TRIALS, vectors.shape[1], 2)) @ [1, 1j] @ vectors.T).real
        shares = generator.random(TRIALS)
        radii = np.where(np.arange(TRIALS) % 2, shares, NEAR**shares)  # evenly, and over the decades
        starts = self.point + moves * (radii / np.linalg.norm(moves @ coordinates.T, axis=1))[:, None]
        early, inward = self.trial(space.admissible(np.where(self.dynamics.kept, np.abs(starts), starts)))
        radius = np.minimum(radii, early.radii)[~inward].min(initial=1)
        return early._replace(radii=np.maximum(radii, early.radii)), radius


@np.errstate(all="ignore")
def by_section(orbit: LongOrbit, points: np.ndarray, period: float, dwell: int, limit: int) -> InCells | None:
    """The capture regions of the cycle through these points, or None if the trials support none.

    As at a weakly damped equilibrium, the strict region is as wide as it must be for a start to reach it from the wide
    one in about twice the `limit` of steps, and at most half as wide as that.
    """
    section, space = Section.of(orbit, points, period), orbit.dynamics.space
    if not section.decay > 0:
        return None
    (returns, radius), folding = section.family(), section.steps / section.decay  # the steps in one e-fold

    def within(share: float) -> np.ndarray:
        return np.concatenate([points, *space.wrapped(returns.paths[returns.radii < share * MARGIN * radius])])

    tightness, size = min(0.5, math.exp(-2 * limit / folding)), relative_size(space, points)
    if radius <= SLIGHT * size:
        return None
    for cells in WIDEST_CELLS * 2 ** np.arange(1, FINEST_FAMILY):
        width = size * space.scale_near(points) / cells
        # Starts beside the orbits must fall back among them. A few go first, since most failures are plain.
        trials = map(section.trial, np.split(trial_starts(orbit.dynamics, within(1), 2 * width, TRIALS), [FEW]))
        if all((inward & (early.radii < radius)).all() for early, inward in trials):
            levels = [
                cover(space, within(1), width, 0.5, CYCLE_DWELL),
                cover(space, within(math.sqrt(tightness)), width, 0.5, RESERVE_DWELL * CYCLE_DWELL),
                cover(space, within(tightness), width / 2, 0.5, dwell),
            ]
            return InCells(levels, None, orbit.pace, math.ceil(folding * (2 - math.log(tightness))))
    return None

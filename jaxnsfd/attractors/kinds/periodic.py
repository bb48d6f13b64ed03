"""Finitely many states, visited in turn: a cycle of a map, a response to a forcing, or a scheme's false orbit."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from jaxnsfd.attractors.constants import (
    CLOSED,
    LONGEST_FALSE_PERIOD,
    LONGEST_PERIOD,
    MOST_ELLIPSOIDS,
    NEAR,
)
from jaxnsfd.attractors.end_states import EndStates
from jaxnsfd.attractors.floquet import rate_of_periodic_points
from jaxnsfd.attractors.known import KnownAttractor, bounds_of
from jaxnsfd.attractors.periods import finely_stepped
from jaxnsfd.attractors.regions.capture import InEllipsoids
from jaxnsfd.attractors.regions.ellipsoids import grow
from jaxnsfd.attractors.shooting import periodic_points
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.recording.orbits import linearise, record
from jaxnsfd.stability.roots import is_same
from jaxnsfd.stability.spectra import spectral_radius
from jaxnsfd.tolerances import ACCURATE_RTOL


def stable_orbits(dynamics: Dynamics, states: np.ndarray, longest: int) -> Iterator[np.ndarray]:
    """Stable periodic orbits of up to `longest` points that some of these states approach. Some may repeat.

    In a batch, each point has its member in a last column, as the states have.
    """
    space, stride, size = dynamics.space, dynamics.stride, len(dynamics.space.scale)
    orbits = record(dynamics, states, longest + longest // 2, stride)

    def missed(back: int) -> np.ndarray:
        """How far the point that lies so far back from the end of each orbit is from each of those before it."""
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(
                space.distance(orbits[:, -2 - back :: -1][:, :longest], orbits[:, [-1 - back]]), nan=np.inf
            )

    misses = missed(0)
    # Chaos has many near returns, but they do not last for a whole period, and Newton's method is costly.
    for back in range(1, longest // 2):
        misses[:, back:][missed(back)[:, back:] > NEAR] = np.inf
    # Just past a period doubling the first return is to an unstable orbit, so later ones are tried too.
    returns = misses < NEAR
    tried = returns & (
        (returns.cumsum(axis=1) <= 2) | (np.arange(longest) == np.maximum(misses, CLOSED).argmin(axis=1)[:, None])
    )
    for period in (np.flatnonzero(tried.any(axis=0)) + 1).tolist():
        guesses = np.hstack([orbits[:, -1], states[:, size:]])[tried[:, period - 1]]
        if not len(guesses) or not len(points := periodic_points(dynamics, guesses, period * stride)):
            continue
        jacobians = linearise(dynamics, points, period * stride)[1]
        for orbit, jacobian, member in zip(record(dynamics, points, period + 1, stride), jacobians, points[:, size:]):
            closes = np.flatnonzero(space.distance(orbit[1:], orbit[0]) < CLOSED)
            if len(closes) and spectral_radius(space.reduced(jacobian)) < 1 - ACCURATE_RTOL:
                yield np.hstack([orbit, np.tile(member, (len(orbit), 1))])[: closes[0] + 1]
                rows = np.flatnonzero((states[:, size:] == member).all(axis=1))
                tried[rows[space.distance(orbits[rows, -1:], orbit).min(axis=1) < NEAR]] = False


class PeriodicOrbit(KnownAttractor):
    @classmethod
    def recognise(cls, sample: EndStates) -> list[Self]:
        space, found = sample.dynamics.space, list[Self]()
        if sample.dynamics.runs_freely:
            return found
        if sample.orbit is not None:  # whose cycle is too long for the search below, and has too thin a basin for cells
            if (cycle := sample.orbit.cycle) is None:
                return found
            dynamics, count = sample.dynamics, round(sample.orbit.steps_per_period / sample.dynamics.stride)
            return cls._through(dynamics, record(dynamics, cycle.state[None], count, dynamics.stride)[0])
        is_iterated = sample.dynamics.forced or sample.dynamics.model.kind == "map"
        for points in stable_orbits(
            sample.dynamics, sample.states, LONGEST_PERIOD if is_iterated else LONGEST_FALSE_PERIOD
        ):
            at_root = any(is_same(space, root, points[:1], np.zeros(1))[0] for root in sample.roots)
            if not at_root and not any(
                other.passes_through(space, points[0]) for other in list[KnownAttractor]([*sample.known, *found])
            ):
                found += cls._through(sample.dynamics, points)
        return found

    @classmethod
    def _through(cls, dynamics: Dynamics, points: np.ndarray) -> list[Self]:
        steps = len(points) * dynamics.stride
        # The engine looks only after each burst. Every start comes by one of the first few points at such a time.
        needed = (
            points if len(points) <= MOST_ELLIPSOIDS else points[: math.gcd(steps, dynamics.burst) // dynamics.stride]
        )
        grown = [
            grow(dynamics, x, jacobian, steps) for x, jacobian in zip(needed, linearise(dynamics, needed, steps)[1])
        ]
        if not (found := [result for result in grown if result is not None]):
            return []
        outline = record(dynamics, points[:1], steps, 1)[0]
        capture = InEllipsoids([ellipsoid for ellipsoid, _ in found], found[0][1])
        if dynamics.space.distance(outline, outline[0]).max() < CLOSED:
            return [cls(points, points, capture)]
        fine = finely_stepped(dynamics, dynamics.stride * dynamics.dt)
        seen = outline if fine is dynamics else np.concatenate(record(fine, points, fine.stride, 1))
        return [cls(points, outline, capture, period=steps * dynamics.dt, extremes=bounds_of(seen))]

    @property
    def kind(self) -> str:
        return "cycle" if self.period else "equilibrium"

    def no_smooth_flow_has_it(self, dynamics: Dynamics) -> bool:
        """No flow has a fixed point of the step that is not a root of its equations."""
        return not self.period or super().no_smooth_flow_has_it(dynamics)

    def slowest_rate(self, dynamics: Dynamics) -> float:
        return rate_of_periodic_points(dynamics, self.points)

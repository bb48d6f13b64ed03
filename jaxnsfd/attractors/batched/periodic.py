"""The cycles of a map and the periodic responses to a forcing at many parameter values, recognised together."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxnsfd.attractors.constants import (
    CLEAR_MULTIPLIER,
    CLOSED,
    CONTRACTION,
    FORCED_NOISE,
    LONGEST_BATCH_PERIOD,
    MANY,
    MOST_TRIAL_STEPS,
    MOST_VALUES,
    NEAR,
)
from jaxnsfd.attractors.kinds.periodic import PeriodicOrbit, stable_orbits
from jaxnsfd.attractors.known import bounds_of
from jaxnsfd.attractors.periods import finely_stepped
from jaxnsfd.attractors.regions.batched_ellipsoids import periodic_ellipsoids
from jaxnsfd.attractors.regions.capture import InEllipsoids
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.recording.orbits import linearise, record
from jaxnsfd.integrate.regions.lookup import Ellipsoid
from jaxnsfd.tolerances import SAME_ROOT, SAME_STATE


class Found(NamedTuple):
    member: int
    orbit: PeriodicOrbit
    return_time: float | None


def _captures(dynamics: Dynamics, orbits: np.ndarray) -> Iterator[tuple[InEllipsoids | None, float]]:
    """For orbits of one period, the ellipsoids of each if it has any, and its largest Floquet multiplier.

    The engine looks only after each burst. Every start comes by one of the first few points at such a time.
    """
    space, period = dynamics.space, orbits.shape[1] * dynamics.stride
    points = orbits[:, : math.gcd(period, dynamics.burst) // dynamics.stride].reshape(-1, orbits.shape[2])
    jacobians, unit = linearise(dynamics, points, period)[1], math.lcm(period, dynamics.burst)
    multipliers = np.abs(np.linalg.eigvals(space.reduced(np.nan_to_num(jacobians)))).max(axis=1)
    rates = -np.log(multipliers.clip(SAME_ROOT, 1 - SAME_ROOT)) / period
    doublings = np.ceil(np.log2(np.minimum(-math.log(CONTRACTION) / rates, MOST_TRIAL_STEPS) / unit)).clip(0)
    metrics = np.empty(jacobians.shape)
    for count in np.unique(doublings).tolist():
        rows, steps = doublings == count, unit * 2 ** int(count)
        matrices = np.linalg.matrix_power(jacobians[rows], steps // period)
        metrics[rows] = periodic_ellipsoids(dynamics, points[rows], matrices, steps)
    # A strict region is wider than the solver's noise, and than the gap at which a start counts as standing still.
    noises = FORCED_NOISE * dynamics.rtol * np.linalg.norm(metrics * space.scale, axis=(1, 2))
    tightness = np.fmax(SAME_STATE / (rates * dynamics.burst), noises).clip(NEAR, 0.5)
    for rows in np.split(np.arange(len(points)), len(orbits)):
        ellipsoids = [Ellipsoid(points[row, :-1], metrics[row]) for row in rows]
        is_whole = np.isfinite(metrics[rows]).all()
        yield InEllipsoids(ellipsoids, float(tightness[rows].max())) if is_whole else None, multipliers[rows[0]]


def _described(dynamics: Dynamics, orbits: np.ndarray) -> Iterator[Found]:
    """The orbits of one period as attractors. Their array has the shape (orbits, points, variables and member)."""
    steps, fine = orbits.shape[1] * dynamics.stride, finely_stepped(dynamics, dynamics.stride * dynamics.dt)
    periods = np.broadcast_to(steps * dynamics.dt * dynamics.units_of(orbits[:, 0]), len(orbits)).tolist()
    paths = record(fine, orbits[:, 0], orbits.shape[1] * fine.stride, 1)
    for orbit, path, period, (capture, multiplier) in zip(orbits, paths, periods, _captures(dynamics, orbits)):
        if capture is None:
            continue
        points, is_clear = orbit[:, :-1], multiplier > CLEAR_MULTIPLIER * bool(dynamics.control)
        found = PeriodicOrbit(points, points, capture)
        if dynamics.space.distance(path, path[0]).max() >= CLOSED:
            outline = path[:: fine.stride // dynamics.stride].copy()
            found = PeriodicOrbit(points, outline, capture, period=period, extremes=bounds_of(path))
        yield Found(int(orbit[0, -1]), found, -period / math.log(multiplier) if is_clear else None)


def periodic_orbits(dynamics: Dynamics, states: np.ndarray, is_known: Callable[[np.ndarray], bool]) -> list[Found]:
    """The stable periodic orbits that these states approach. `is_known` is asked of a point with its member."""
    space, by_member, by_period = dynamics.space, dict[float, list[np.ndarray]](), dict[int, list[np.ndarray]]()
    for points in stable_orbits(dynamics, states, LONGEST_BATCH_PERIOD):
        others = by_member.setdefault(points[0, -1], [])
        if not is_known(points[0]) and all(space.distance(x, points[0, :-1]).min() > SAME_STATE / 100 for x in others):
            others.append(points[:, :-1])
            by_period.setdefault(len(points), []).append(points)
    return [
        found
        for orbits in map(np.array, by_period.values())
        for some in np.array_split(orbits, min(len(orbits), orbits.size * MANY // MOST_VALUES + 1))
        for found in _described(dynamics, some)
    ]

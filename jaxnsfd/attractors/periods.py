"""The period of an orbit, and one period of a limit cycle, for small models, large ones and batches alike."""

import math
from dataclasses import replace

import numpy as np

from jaxnsfd.attractors.constants import FEWEST_RETURNS, MANY, MOST_POINTS, MOSTLY, SECTION_ITERATIONS, SLIGHT, STENCIL
from jaxnsfd.attractors.regions.covering import own_units
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import at_members
from jaxnsfd.integrate.recording.orbits import Orbit, flowed
from jaxnsfd.models.space import Space
from jaxnsfd.tolerances import SAME_STATE


def is_flow(dynamics: Dynamics) -> bool:
    """Whether orbits are curves. Otherwise states are compared once in each step of a map, or period of a forcing."""
    return dynamics.model.kind != "map" and not dynamics.forced


def finely_stepped(dynamics: Dynamics, period: float) -> Dynamics:
    """The same dynamics with adaptive steps so short that no peak of an orbit with this period lies between two."""
    if (control := dynamics.control) is None:
        return dynamics
    if dynamics.forced:  # its steps are seen only at multiples of dt, which must go on dividing the forcing period
        return replace(dynamics, dt=dynamics.dt / math.ceil(MANY * dynamics.dt / period))
    return replace(dynamics, control=control._replace(longest=np.minimum(control.longest, period / MANY)))


def first_return(space: Space, points: np.ndarray, tolerance: float, repeated: int | None = None) -> int | None:
    """The fewest steps after which each of the last `repeated` points of a sequence has come back to an earlier one.

    By default they are the points of one whole period.
    """
    returns = np.flatnonzero(space.distance(points[-2 : len(points) // 2 : -1], points[-1]) < tolerance) + 1
    for steps in returns.tolist():
        rows = len(points) - 1 - np.arange(repeated or steps)
        # A few points go first, since a chaotic orbit has many returns that do not last.
        if all(space.distance(points[own], points[own - steps]).max() < tolerance for own in (rows[::MANY], rows)):
            return steps
    return None


def _interpolated(orbit: Orbit, times: np.ndarray, order: int) -> np.ndarray:
    """Lagrange's polynomial through the `order` steps around each time."""
    first = np.clip(np.searchsorted(orbit.times, times, side="right") - order // 2, 0, len(orbit.times) - order)
    nodes, result = [orbit.times[first + k] for k in range(order)], np.zeros((len(times), orbit.states.shape[1]))
    for k, node in enumerate(nodes):
        weights = np.prod([(times - other) / (node - other) for other in nodes if other is not node], axis=0)
        result += weights[:, None] * orbit.states[first + k]
    return result


def period_of(space: Space, orbit: Orbit, tolerance: float = SAME_STATE) -> float | None:
    """The period of a flow's orbit, from its returns to a Poincaré section across the orbit's beginning.

    It is None unless the orbit comes back to within `tolerance` of its own extent regularly, and until its end.
    """
    times, states, arrivals = orbit
    units = own_units(space, space.wrapped(states))
    if arrivals is not None and arrivals.any():  # a switch serves as the section
        rows = np.flatnonzero(arrivals)
        back = times[rows[np.abs(space.difference(states[rows], states[rows[:1]]) / units).max(axis=1) < tolerance]]
        returns = back[1:][np.diff(back) > tolerance * np.ptp(times) / len(times)] - back[:1]
        return _mean_period(returns, times[-1] - times[0], 2)
    first = STENCIL // 2  # the first row around which the orbit can be interpolated
    gaps = space.difference(states, states[first]) / units
    normal = (states[first + 1] - states[first - 1]) / units
    side, stride = gaps @ normal, np.abs(np.diff(states, axis=0) / units).max(axis=1)
    crosses = (side[:-1] < 0) & (side[1:] >= 0) & (np.abs(gaps[:-1]).max(axis=1) < 2 * stride + 2 * tolerance)
    rows = np.flatnonzero(crosses[first + 1 : -first]) + first + 1
    if len(rows) < FEWEST_RETURNS:
        return None
    early, late = times[rows], times[rows + 1]
    moments, slopes = (early + late) / 2, (side[rows + 1] - side[rows]) / (late - early)

    def gaps_at(order: int) -> np.ndarray:
        return space.difference(_interpolated(orbit, moments, order), states[first]) / units

    for _ in range(SECTION_ITERATIONS):
        moments = np.clip(moments - gaps_at(STENCIL) @ normal / slopes, early, late)
    errors = np.minimum(np.abs(gaps_at(STENCIL) - gaps_at(STENCIL - 2)).max(axis=1), SLIGHT)
    closes = np.abs(gaps_at(STENCIL)).max(axis=1) < tolerance + 2 * np.quantile(errors, MOSTLY)
    return _mean_period(moments[closes] - times[first], times[-first - 2] - times[first], 1)


def _mean_period(returns: np.ndarray, end: float, missing: int) -> float | None:
    """The mean time between the returns, if they are regular and go on until `missing` periods before the end."""
    if len(returns) < FEWEST_RETURNS:
        return None
    period = returns[-1] / len(returns)
    regular = np.abs(np.diff(returns, prepend=0) / period - 1).max() < SLIGHT
    return float(period) if regular and end - returns[-1] < missing * (1 + SLIGHT) * period else None


def one_period(dynamics: Dynamics, orbit: Orbit, period: float, density: int, member: int | None = None) -> np.ndarray:
    """States along the last period of an orbit, evenly spaced, with `density` of them in a length of one extent."""
    space, margin = dynamics.space, STENCIL // 2 + 1
    first = int(np.searchsorted(orbit.times, orbit.times[-margin] - period)) - margin
    times, rows, arrivals = last = orbit.last(len(orbit.times) - first)
    strides = np.abs(np.diff(rows, axis=0) / own_units(space, space.wrapped(rows))).max(axis=1)
    # A jump hides how far the state had come just before it.
    lengths = np.append(0, np.cumsum(strides if arrivals is None else np.maximum(strides, 2 * np.roll(strides, 1))))
    ends = np.interp([times[-margin] - period, times[-margin]], times, lengths)
    along = np.linspace(ends[0], ends[1], int(min(density * (ends[1] - ends[0]), MOST_POINTS)) + 2)
    moments = np.interp(along, lengths, times)
    if arrivals is not None:
        moments = np.union1d(moments, times[arrivals & (times > moments[0]) & (times < moments[-1])])
        before = np.searchsorted(times, moments, side="right") - 1
        starts = rows[before] if member is None else at_members(rows[before], member)
        return space.wrapped(flowed(dynamics, starts, moments - times[before], after_events=True))
    points = _interpolated(last, moments, STENCIL)
    return space.wrapped(np.where(rows.min(axis=0) >= 0, np.maximum(points, rows.min(axis=0) / 2), points))

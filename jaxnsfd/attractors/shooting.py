"""Periodic orbits by shooting: Newton's method closes an orbit, and its Floquet multipliers say whether it attracts.

An orbit nears a weakly attracting cycle too slowly to show its period. Beside a period doubling it also misleads: just
before, it returns better after two periods than after one, and just after, it nearly closes after one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxnsfd.attractors.constants import (
    CLOSED,
    DOUBLINGS,
    DRIFTING_PART,
    DRIFTING_RETURN,
    LONGEST_REFINEMENT,
    NEAR,
    NEWTON_ITERATIONS,
    SAME_ITERATE,
    SLIGHT,
)
from jaxnsfd.attractors.floquet import across_flow
from jaxnsfd.attractors.periods import first_return, is_flow, period_of
from jaxnsfd.attractors.regions.covering import relative_size
from jaxnsfd.integrate.constants import FINE_RTOL, UNLIMITED
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.loops.settle import follow
from jaxnsfd.integrate.recording.orbits import Orbit, linearise, record
from jaxnsfd.integrate.regions.lookup import no_regions
from jaxnsfd.models.probes import rates_at
from jaxnsfd.models.space import Space
from jaxnsfd.stability.newton import CORRECTOR, SEARCH, equilibrium_equations, newton
from jaxnsfd.stability.roots import cleared
from jaxnsfd.stability.spectra import spectral_radius, spectrum
from jaxnsfd.tolerances import ACCURATE_RTOL, DIFFERENCE_STEP, SAME_STATE


class Cycle(NamedTuple):
    state: np.ndarray
    period: float  # the least
    multiplier: complex  # the largest Floquet multiplier, without that along a flow


def clearest(space: Space, states: np.ndarray) -> int:
    """The row of the state that is farthest from extinction, where a small error shifts an orbit least."""
    lively = space.non_negative & (states.min(axis=0) > 0)
    return int((states[:, lively] / states[:, lively].max(axis=0)).min(axis=1, initial=1).argmax())


def periodic_points(dynamics: Dynamics, guesses: np.ndarray, steps: int) -> np.ndarray:
    """The points near these guesses that come back after so many steps of dt. In a batch each keeps its member."""
    space = dynamics.space
    guesses, members = np.hsplit(guesses, [len(space.scale)])

    def linearised(states: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends, jacobians = linearise(dynamics, np.hstack([states, members]), steps)
        # An orbit that doubles a gap is one of the many within chaos, and is not worth refining.
        ends = np.where([[spectral_radius(space.reduced(x)) < 2] for x in jacobians], ends, np.nan)
        return equilibrium_equations(space, True, states, ends, jacobians)

    # Each iteration runs the whole period, so a guess is given up as soon as its steps stop shrinking.
    rule = SEARCH._replace(
        reach=LONGEST_REFINEMENT, contraction=1, converged=SAME_ITERATE if dynamics.control else SEARCH.converged
    )
    states, errors = newton(linearised, guesses, space.scale, most=NEWTON_ITERATIONS, rule=rule, data=[members])
    near = np.isfinite(errors) & (space.distance(states, guesses) < LONGEST_REFINEMENT)
    return np.hstack([space.wrapped(cleared(space, states)), members])[near]


def _largest(matrix: np.ndarray) -> complex:
    multipliers = spectrum(matrix)
    return complex(multipliers[np.abs(multipliers).argmax()])


def _of_iterates(dynamics: Dynamics, guess: np.ndarray, period: float) -> Cycle | None:
    space, stride, tick = dynamics.space, dynamics.stride, dynamics.stride * dynamics.dt
    count = round(period / tick)
    if not len(points := periodic_points(dynamics, guess[None], count * stride)):
        return None
    orbit = record(dynamics, points, count + 1, stride)[0]
    if not len(closes := [n for n in np.flatnonzero(space.distance(orbit, orbit[0]) < CLOSED)[1:] if count % n == 0]):
        return None
    monodromy = space.reduced(linearise(dynamics, points, int(closes[0]) * stride)[1][0])
    return Cycle(points[0], float(closes[0] * tick), _largest(monodromy))


def _of_flow(dynamics: Dynamics, guess: np.ndarray, period: float) -> Cycle | None:
    """The unknowns are the period, and a state on the Poincaré section that cuts the flow at the guess."""
    space, size, fine = dynamics.space, len(guess), dynamics.at(min(dynamics.rtol, FINE_RTOL))
    normal = rates_at(dynamics.model, guess[None])[0] / space.scale**2
    normal *= period / np.linalg.norm(normal * space.scale)

    def later(states: np.ndarray, time: float) -> np.ndarray:
        return follow(fine, no_regions(size), states, UNLIMITED, False, time).ends

    def monodromy(states: np.ndarray, time: float) -> np.ndarray:
        return linearise(replace(fine, dt=time), states, 1)[1][0]

    def linearised(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        states, time = unknowns[:, :size], float(unknowns[0, size])
        ends = later(states, time)
        residuals = np.append(space.difference(ends, states), normal @ space.difference(states[0], guess))
        bordered = np.block([[monodromy(states, time) - np.eye(size), rates_at(dynamics.model, ends).T], [normal, 0]])
        return space.with_totals(unknowns, residuals[None], bordered[None])

    rule = CORRECTOR._replace(converged=ACCURATE_RTOL, accepted=ACCURATE_RTOL, reach=LONGEST_REFINEMENT, contraction=1)
    unknowns, scale = np.append(guess, period)[None], np.append(space.scale_near(guess), period)
    (found,), (error,) = newton(linearised, unknowns, scale, most=NEWTON_ITERATIONS, rule=rule)
    if not np.isfinite(error):
        return None
    state, period = found[None, :size], float(found[size])
    if np.abs(rates_at(dynamics.model, state) / space.scale).max() * period < SAME_STATE:  # it is an equilibrium
        return None
    if space.distance(later(state, period / 2), state)[0] < 10 * ACCURATE_RTOL:
        return _of_flow(dynamics, state[0], period / 2)
    return Cycle(space.wrapped(state[0]), period, _largest(across_flow(dynamics, state[0], monodromy(state, period))))


def _rough_period(dynamics: Dynamics, orbit: Orbit, drifts: bool) -> float | None:
    """The time after which the orbit nearly repeats, unless it is a flow's and shows its period beyond doubt."""
    space = dynamics.space
    if is_flow(dynamics):
        if not dynamics.runs_freely or orbit.arrivals is not None:
            return None
        rough = period_of(space, orbit.last(len(orbit.times) // 2), SLIGHT)
        if rough is None and drifts:
            rough = period_of(space, orbit.last(len(orbit.times) // DRIFTING_PART), DRIFTING_RETURN)
        return None if rough is None or abs((period_of(space, orbit) or 0) / rough - 1) < SLIGHT else rough
    points = space.wrapped(orbit.states[:: dynamics.stride])
    if (steps := first_return(space, points, NEAR)) is None:
        return None
    # An orbit on a torus nearly repeats too, but no better at its end than at its beginning.
    for count in (steps, 2 * steps)[: len(points) // (2 * steps + 1)]:
        misses = space.distance(points[count:], points[:-count])
        if misses[-count:].max() < max(CLOSED, misses[:count].max() * (1 - SLIGHT)):
            return steps * dynamics.stride * dynamics.dt
    return None


def stable_cycle_near(dynamics: Dynamics, orbit: Orbit, drifts: bool = False) -> Cycle | None:
    """The stable cycle that an orbit nearly follows at its end. A multiplier below −1 points to twice the period.

    An orbit that still `drifts` along a slow variable need only repeat roughly, and over its last few periods.
    """
    if len(orbit.times) < 2 * dynamics.stride or not np.isfinite(orbit.states).all():
        return None
    if relative_size(dynamics.space, orbit.states[len(orbit.states) // 2 :]) < DIFFERENCE_STEP:
        return None
    if (period := _rough_period(dynamics, orbit, drifts)) is None:
        return None
    last = orbit.states[:: dynamics.stride][orbit.times[:: dynamics.stride] > orbit.times[-1] - (1 + SLIGHT) * period]
    guess, shoot = (
        dynamics.space.wrapped(last[clearest(dynamics.space, last)]),
        _of_flow if is_flow(dynamics) else _of_iterates,
    )
    for doublings in range(DOUBLINGS + 1):
        cycle = shoot(dynamics, guess, period * 2**doublings)
        if cycle and abs(cycle.multiplier) < 1 - (SAME_STATE if dynamics.control else ACCURATE_RTOL):
            return cycle
        if doublings and not (cycle and cycle.multiplier.real < -1):
            return None
    return None

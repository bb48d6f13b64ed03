"""First points for branches: equilibria from random guesses, and cycles from a Hopf point or from an orbit."""

import math

import numpy as np

from jaxnsfd.models.probes import ROWS
from jaxnsfd.stability.bifurcations.arclength import Point, at_fixed_value, beside, length_of
from jaxnsfd.stability.bifurcations.collocation import Cycles
from jaxnsfd.stability.bifurcations.constants import FEWEST_INTERVALS, MESH_ROUNDS, SEED_ITERATIONS, SEED_REACH
from jaxnsfd.stability.bifurcations.family import Family, Pair
from jaxnsfd.stability.bifurcations.normal_forms import eigenvectors
from jaxnsfd.stability.bifurcations.points import Metric
from jaxnsfd.stability.constants import FEWEST_TRIALS, ROOT_ERROR, SIMPLE_CONVERGED
from jaxnsfd.stability.newton import Rule, newton, plain_steps
from jaxnsfd.stability.roots import guesses_in, is_inside
from jaxnsfd.tolerances import ROUNDING, SAME_ROOT, TINY


def _shortest_steps(residuals: np.ndarray, jacobians: np.ndarray) -> Pair:
    """A row of zeros leaves a parameter free. The step then goes straight to the nearest branch."""
    sizes = np.abs(jacobians).max(axis=2, keepdims=True) + TINY
    matrices = jacobians / sizes
    products = matrices @ matrices.mT + ROUNDING * np.eye(matrices.shape[1])
    scaled = residuals / sizes[..., 0]
    steps = (matrices.mT @ plain_steps(scaled, products)[0][..., None])[..., 0]
    return steps, np.abs((matrices @ steps[..., None])[..., 0] + scaled).max(axis=1)


ONTO_A_BRANCH = Rule(_shortest_steps, SIMPLE_CONVERGED, SIMPLE_CONVERGED, SEED_ITERATIONS)


def values_over(low: float, high: float, shares: np.ndarray) -> np.ndarray:
    """Values at these shares of a range. If that spans decades, every second one is at that share of the decades."""
    values = low + shares * (high - low)
    if 0 < 100 * low <= high:
        values[1::2] = low * (high / low) ** shares[1::2]
    return values


def random_rows(family: Family, count: int, generator: np.random.Generator) -> np.ndarray:
    """Guesses in the box and on its faces, each with values of the parameters."""
    states = guesses_in(family.space, count, generator, bool(family.non_negative.all()))
    values = [values_over(*bounds, generator.random(count)) for bounds in zip(family.low, family.high)]
    return np.column_stack([family.coordinates(states), *values])


def equilibria_from(family: Family, rows: np.ndarray, is_free: np.ndarray) -> Pair:
    """The equilibria to which these guesses lead within the box and the ranges, and the places of those guesses.

    `is_free` says for each guess and parameter whether Newton's method may change that. This finds an isola that is
    too small for any of the guessed values to cut it.
    """
    size, scale = family.size, np.append(family.scale, family.high - family.low)

    def linearised(rows: np.ndarray, free: np.ndarray) -> Pair:
        results, slopes = family.linearised(rows[:, :size], rows[:, size:])
        residuals, matrices = np.zeros(rows.shape), np.zeros((*rows.shape, len(scale)))
        residuals[:, :size] = family.difference(results, rows[:, :size]) if family.is_map else results
        matrices[:, :size] = slopes[..., :-1] - family.is_map * np.eye(size, len(scale))
        matrices[:, :size, size:] *= free[:, None]
        return residuals, matrices

    found, errors = newton(linearised, rows, scale, rule=ONTO_A_BRANCH, data=[is_free])
    kept = np.isfinite(errors) & ((family.low < found[:, size:]) & (found[:, size:] < family.high)).all(axis=1)
    if family.method and kept.any():  # at 0, rounding can make a step's slope so huge that any state seems a root
        rounded = np.where(np.abs(found[kept]) < SAME_ROOT * scale, 0, found[kept])
        kept[kept] = (np.abs(linearised(rounded, is_free[kept])[0]) < ROOT_ERROR * scale).all(axis=1)
    if not kept.any():
        return found[:0], np.flatnonzero(kept)
    found[:, :size] = np.where(np.abs(found[:, :size]) < ROUNDING * family.scale, 0, found[:, :size])
    states, space = family.states(found[kept, :size], found[kept, size:]), family.space
    is_open = space.held is not None and space.held.chosen_box  # then the box is only a guess at the size
    is_state = (states >= -SAME_ROOT * space.scale)[:, family.non_negative].all(axis=1)
    kept[kept] = is_state & (is_open | np.array(is_inside(family.model, space.wrapped(states))))
    return found[kept], np.flatnonzero(kept)


def _kept_positive(family: Family, value: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """The coordinates that are positive on this cycle, and that never leave 0 once they are there."""
    found = (coordinates > 0).all(axis=0) & (family.periods == 0) & family.is_plain
    places, generator = np.flatnonzero(found), np.random.default_rng(0)
    if len(places):
        trials = coordinates[generator.integers(len(coordinates), size=(len(places), FEWEST_TRIALS))]
        trials = (trials + family.scale * generator.uniform(0, 0.1, trials.shape)) * (
            np.arange(family.size) != places[:, None, None]
        )
        times = generator.random(trials[..., 0].size) * (family.model.forcing_period or 1)
        rates = family.linearised(trials.reshape(-1, family.size), value, times)[0].reshape(trials.shape)
        found[places] = (rates[np.arange(len(places)), :, places] == 0).all(axis=1)
    return found


def _cycles(metric: Metric, value: np.ndarray, mesh: np.ndarray, typical: np.ndarray, forcings: int = 0) -> Cycles:
    logarithmic = _kept_positive(metric.family, value, typical)
    return Cycles(metric, mesh, logarithmic, np.zeros(0), np.zeros(metric.family.size), forcings)


@np.errstate(all="ignore")
def born_at_hopf(metric: Metric, hopf: Point, eigenvalue: complex) -> Point | None:
    """A small cycle beside a Hopf point."""
    centre, value, mesh = hopf.unknowns[None, :-1], hopf.values, np.linspace(0, 1, FEWEST_INTERVALS + 1)
    curve = _cycles(metric, value, mesh, centre)
    nodes = curve.to_nodes(centre)
    vector = eigenvectors(curve.field(nodes, value, 0.0)[1][0, :, :-2], eigenvalue)[0]
    wave = (vector * np.exp(2j * np.pi * curve.times[:, None])).real
    curve.reference = nodes + curve.lengths.offset * wave
    unknowns = np.append(nodes + 0 * wave, [math.log(2 * np.pi / eigenvalue.imag), value[0]])
    way = np.append(wave, [0, 0])
    return beside(curve, unknowns, way / length_of(way * curve.weights(unknowns)))


@np.errstate(all="ignore")
def cycle_along(
    metric: Metric, value: float, times: np.ndarray, coordinates: np.ndarray, forcings: int = 0
) -> Point | None:
    """The cycle near one period of an orbit, whose angles are not wrapped. The orbit's steps give the first mesh."""
    family, period, shares = metric.family, times[-1] - times[0], (times - times[0]) / (times[-1] - times[0])
    count = int(np.clip(len(times) // 2, 2 * FEWEST_INTERVALS, ROWS))
    mesh = np.interp(np.linspace(0, len(times) - 1, count + 1), np.arange(len(times)), shares)
    curve = _cycles(metric, np.array([value]), mesh, coordinates, forcings)
    drift = coordinates[-1] - coordinates[0]
    curve.winding = (drift - family.difference(drift, 0 * drift)) / curve.units
    curve.reference = _interpolated(shares, curve.to_nodes(coordinates), curve.times)
    unknowns = np.append(curve.reference, [math.log(period), value][-curve.extras :])
    return closed(Point(curve, unknowns, 0 * unknowns, np.zeros(0), np.zeros(0), 0))


def _interpolated(times: np.ndarray, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(wanted, times, column) for column in rows.T])


@np.errstate(all="ignore")
def closed(guess: Point) -> Point | None:
    """The solution near a guess at the same value of the parameter, on a mesh that suits it."""
    point: Point | None = guess
    for _ in range(MESH_ROUNDS if isinstance(guess.curve, Cycles) else 1):
        upwards = np.append(0 * guess.unknowns[1:], 1)
        if (point := at_fixed_value(guess.curve, guess.unknowns, -1, SEED_REACH, upwards)) is None:
            return None
        guess = point.curve.adapted(point)
    return point

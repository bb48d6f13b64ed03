"""Lyapunov ellipsoids for thousands of equilibria or periodic points at once, each under parameters of its own.

The shape solves the Lyapunov equation. The size is the largest within which every sample moves inward at once, less a
margin. That asks more of a sample than the trials of a single map do, and needs no run. Only around a periodic point
are the samples run, since the step there lasts a whole period.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsfd.attractors.constants import (
    BATCH_MARGIN,
    CLEAR_RADIUS,
    FORCED_NOISE,
    LARGEST_PERIODIC_RADIUS,
    LARGEST_RADIUS,
    MOST_BATCH_SAMPLES,
    PERIODIC_SAMPLES,
    RADII_IN_A_CALL,
    SAMPLES_PER_DIMENSION,
    SLOPES_IN_A_CALL,
    SMALLEST_BATCH_RADIUS,
)
from jaxnsfd.attractors.regions.shapes import lyapunov_forms, principal_axes
from jaxnsfd.compiling.kernels import compiled
from jaxnsfd.compiling.options import LOOP
from jaxnsfd.compiling.rowwise import in_batches, probe, with_jacobian
from jaxnsfd.integrate.constants import MOST_VALUES
from jaxnsfd.integrate.dynamics import Dynamics, Numbers, Program
from jaxnsfd.integrate.labels import UNDECIDED, any_of, at_members
from jaxnsfd.integrate.loops.settle import follow
from jaxnsfd.integrate.regions.lookup import no_regions
from jaxnsfd.models.space import Space
from jaxnsfd.models.switching.firing import levels_at
from jaxnsfd.models.vector import Vector
from jaxnsfd.stability.roots import scale_at
from jaxnsfd.tolerances import ACCURATE_RTOL, SAME_ROOT, TINY


def _moved(program: Program, numbers: Numbers, member: jax.Array, state: Vector) -> Vector:
    """The rates at a state if there is error control, and otherwise the move of one step from it."""
    numbers = numbers.at_member(member)
    if program.adaptive:
        return program.equations.rates(state, program.equations.system.named(numbers.values), 0.0)
    return program.shortest(numbers, program.step(numbers, state, 0) - state)


@probe(shared=1)
def slopes_kernel(program: Program) -> Callable[..., Any]:
    def slopes(numbers: Numbers, member: jax.Array, state: jax.Array) -> jax.Array:
        return with_jacobian(lambda x: _moved(program, numbers, member, Vector(x)).stacked(), state)[1]

    return slopes


@compiled(LOOP)
def radius_kernel(program: Program) -> Callable[..., Any]:
    """The least radius at which a sample fails. Each column of `samples` is a move within the unit ball."""

    def radius(numbers: Numbers, samples: jax.Array, ellipsoid: tuple[jax.Array, ...]) -> jax.Array:
        member, centre, metric, axes, top = ellipsoid
        states = centre[:, None] + top * (axes[..., None] * samples).sum(axis=1)
        moves = jax.vmap(partial(_moved, program, numbers, member))(Vector(states)).stacked()
        change = ((axes.T @ metric.T @ metric)[..., None] * moves).sum(axis=1)  # in the ball's coordinates
        growth = (change * (2 * top * samples + (0 if program.adaptive else change))).sum(axis=0)
        below = (states < numbers.floor[:, None]).any(axis=0)
        fails = jnp.where(jnp.isnan(growth), ~below, growth >= 0)
        if program.adaptive and (system := program.equations.system).events:  # none may fire on the way in
            levels = partial(levels_at, system, parameters=system.named(numbers.at_member(member).values), time=0.0)
            fails |= any_of(map(jnp.not_equal, jax.vmap(levels)(Vector(states)), levels(Vector(centre))))
        if not program.adaptive:  # stopping early must not hide a start that would still go negative
            fails |= ~below & (states + moves < numbers.floor[:, None]).any(axis=0)
        return top * jnp.where(fails, jnp.sqrt((samples**2).sum(axis=0)), 1).min()

    return lambda numbers, samples, *each: jax.lax.map(partial(radius, numbers, samples), each)


def step_matrices(dynamics: Dynamics, members: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Matrices that contract if the equilibria attract. A flow's are Cayley's transforms, which keep its forms."""
    there, back = dynamics.space.own_axes
    slopes = slopes_kernel(dynamics.program)(dynamics.numbers, members, centres, batch=SLOPES_IN_A_CALL)
    slopes, unit = back @ np.nan_to_num(slopes, posinf=0, neginf=0) @ there, np.eye(len(back))
    if dynamics.control is None:
        return unit + slopes
    slopes /= 2 * np.abs(slopes).sum(axis=2).max(axis=1)[:, None, None].clip(TINY)
    return np.linalg.solve(unit - slopes, unit + slopes)


def _samples(size: int, lowest: float | None, each: int = SAMPLES_PER_DIMENSION) -> np.ndarray:
    """Moves within the unit ball, so many for `each` dimension, spread evenly or over the decades down to `lowest`."""
    generator, count = np.random.default_rng(0), min(each * size, MOST_BATCH_SAMPLES)
    directions, shares = generator.normal(size=(size, count)), generator.random(count)
    return directions / np.linalg.norm(directions, axis=0) * (lowest**shares**2 if lowest else np.sqrt(shares))


def _shapes(space: Space, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of the matrices that contract, and the metric and the semi-axes of each one's ellipsoid of radius 1."""
    forms, contracts = lyapunov_forms(matrices)
    into_ball, axes = principal_axes(forms[contracts], *space.own_axes)
    metrics = np.zeros((len(axes), len(space.scale), len(space.scale)))
    metrics[:, : space.dimension] = np.linalg.qr(into_ball, mode="r")
    return np.flatnonzero(contracts), metrics, axes


@np.errstate(over="ignore")
def _largest_radii(dynamics: Dynamics, centres: np.ndarray, axes: np.ndarray) -> np.ndarray:
    space = dynamics.space
    room = np.where(space.period > 0, 0.5, LARGEST_RADIUS) * scale_at(space, centres)
    room = np.where(space.non_negative & ~dynamics.kept & (centres > 0), np.minimum(room, centres), room)
    return (room / np.linalg.norm(axes, axis=2).clip(TINY)).min(axis=1)


def lyapunov_ellipsoids(dynamics: Dynamics, members: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The metric of each ellipsoid, or NaN where the equilibrium does not attract."""
    metrics = np.full((*centres.shape, centres.shape[1]), np.nan)
    if not len(members):
        return metrics
    rows, metric, axes = _shapes(dynamics.space, step_matrices(dynamics, members, centres))
    radii = _largest_radii(dynamics, centres[rows], axes)
    for lowest in (SAME_ROOT, None) if len(rows) else ():
        kernel = partial(radius_kernel(dynamics.program), dynamics.numbers, _samples(axes.shape[2], lowest))
        radii = in_batches(kernel, RADII_IN_A_CALL, members[rows], centres[rows], metric, axes, radii)
    metrics[rows] = metric / (BATCH_MARGIN * np.where(radii > SMALLEST_BATCH_RADIUS, radii, np.nan))[:, None, None]
    return metrics


@np.errstate(all="ignore")
def _inward_radii(
    dynamics: Dynamics, points: np.ndarray, metrics: np.ndarray, moves: np.ndarray, steps: int, smallest: float
) -> np.ndarray:
    """For each point with its member, the least radius from which one of its moves has not come nearer after a run."""
    space, centres = dynamics.space, points[:, None, :-1]
    states = np.where(dynamics.kept, np.abs(centres + moves), centres + moves)
    starts = space.admissible(states.reshape(-1, moves.shape[2]))
    journey = follow(
        dynamics, no_regions(moves.shape[2]), at_members(starts, points[:, -1].repeat(moves.shape[1])), steps, False
    )
    gaps = starts.reshape(moves.shape) - centres, space.difference(journey.ends[:, :-1].reshape(moves.shape), centres)
    before, after = (np.linalg.norm(own @ metrics.mT, axis=2) for own in gaps)
    lost = (journey.labels != UNDECIDED) | (journey.negative & (starts[:, space.non_negative] >= 0).all(axis=1))
    fails = (~(after < before) | lost.reshape(before.shape)) & (before >= smallest)
    return np.where(fails, before, np.inf).min(axis=1)


def _tried_radii(
    dynamics: Dynamics, points: np.ndarray, metrics: np.ndarray, axes: np.ndarray, steps: int
) -> np.ndarray:
    """The radius within which all samples move inward, or NaN if that is lost in the solver's noise."""
    smallest = max(SMALLEST_BATCH_RADIUS, FORCED_NOISE * dynamics.rtol)
    radii = np.minimum(_largest_radii(dynamics, points[:, :-1], axes), LARGEST_PERIODIC_RADIUS)
    for lowest, count in zip((smallest, None), PERIODIC_SAMPLES):
        samples, rows = _samples(axes.shape[2], lowest, count), np.flatnonzero(radii > CLEAR_RADIUS * smallest)
        for some in np.array_split(rows, len(rows) * samples.size // MOST_VALUES + 1) if len(rows) else ():
            moves = (radii[some, None, None] * axes[some] @ samples).mT
            radii[some] = np.minimum(
                radii[some], _inward_radii(dynamics, points[some], metrics[some], moves, steps, smallest)
            )
    return np.where(radii > CLEAR_RADIUS * smallest, radii, np.nan)


def periodic_ellipsoids(dynamics: Dynamics, points: np.ndarray, jacobians: np.ndarray, steps: int) -> np.ndarray:
    """The metric of an ellipsoid at each point with its member, or NaN. The Jacobians are those of so many steps.

    A looser tolerance is tried first. It serves all but the ellipsoids that are thin or draw states in very slowly.
    """
    metrics, (there, back) = np.full(jacobians.shape, np.nan), dynamics.space.own_axes
    rows, metric, axes = _shapes(dynamics.space, back @ jacobians @ there)
    for trying in (dynamics.at(ACCURATE_RTOL), dynamics) if dynamics.control else (dynamics,):
        left = np.isnan(metrics[rows, 0, 0])
        radii = _tried_radii(trying, points[rows[left]], metric[left], axes[left], steps)
        metrics[rows[left]] = metric[left] / (BATCH_MARGIN * radii)[:, None, None]
    return metrics

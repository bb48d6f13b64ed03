"""Lyapunov ellipsoids for thousands of equilibria at once, each under parameters of its own.

The shape solves the Lyapunov equation. The size is the largest within which every sample moves inward at once, less a
margin. That asks more of a sample than the trials of a single map do, and needs no run.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsfd.attractors.constants import (
    BATCH_MARGIN,
    LARGEST_RADIUS,
    MOST_BATCH_SAMPLES,
    RADII_IN_A_CALL,
    SAMPLES_PER_DIMENSION,
    SLOPES_IN_A_CALL,
    SMALLEST_BATCH_RADIUS,
)
from jaxnsfd.attractors.regions.shapes import lyapunov_forms, principal_axes
from jaxnsfd.compiling.kernels import compiled
from jaxnsfd.compiling.options import LOOP
from jaxnsfd.compiling.rowwise import in_batches, probe, with_jacobian
from jaxnsfd.integrate.dynamics import Dynamics, Numbers, Program
from jaxnsfd.models.vector import Vector
from jaxnsfd.tolerances import SAME_ROOT, TINY


def _moved(program: Program, numbers: Numbers, member: jax.Array, state: Vector) -> Vector:
    """The rates at a state if there is error control, and otherwise the move of one step from it."""
    numbers = numbers.varied(list(numbers.members), [values[member] for values in numbers.members.values()])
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


def _samples(size: int, lowest: float | None) -> np.ndarray:
    """Moves within the unit ball, spread evenly or over the decades down to `lowest`."""
    generator, count = np.random.default_rng(0), min(SAMPLES_PER_DIMENSION * size, MOST_BATCH_SAMPLES)
    directions, shares = generator.normal(size=(size, count)), generator.random(count)
    return directions / np.linalg.norm(directions, axis=0) * (lowest**shares**2 if lowest else np.sqrt(shares))


def lyapunov_ellipsoids(dynamics: Dynamics, members: np.ndarray, centres: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The metric of each ellipsoid, or NaN where the equilibrium does not attract."""
    space, size, (there, back) = dynamics.space, centres.shape[1], dynamics.space.own_axes
    metrics = np.full((len(members), size, size), np.nan)
    if not len(members):
        return metrics
    forms, contracts = lyapunov_forms(step_matrices(dynamics, members, centres))
    if not len(rows := np.flatnonzero(contracts)):
        return metrics
    (into_ball, axes), metric = principal_axes(forms[rows], there, back), np.zeros((len(rows), size, size))
    metric[:, : len(back)] = np.linalg.qr(into_ball, mode="r")
    extents, centres = np.linalg.norm(axes, axis=2).clip(TINY), centres[rows]
    room = np.where(space.period > 0, 0.5, LARGEST_RADIUS) * scales[rows]
    room = np.where(space.non_negative & ~dynamics.kept & (centres > 0), np.minimum(room, centres), room)
    with np.errstate(over="ignore"):
        radii = (room / extents).min(axis=1)
    for lowest in (SAME_ROOT, None):
        kernel = partial(radius_kernel(dynamics.program), dynamics.numbers, _samples(len(back), lowest))
        radii = in_batches(kernel, RADII_IN_A_CALL, members[rows], centres, metric, axes, radii)
    metrics[rows] = metric / (BATCH_MARGIN * np.where(radii > SMALLEST_BATCH_RADIUS, radii, np.nan))[:, None, None]
    return metrics

"""What the noise alone does in a short time, with no bias in the mean and no negative population.

A Wiener increment that could take a non-negative variable below 0 is replaced by one with the same mean and variance
that cannot, after the quadratic step of Andersen (2008). All the variables of a process get the same increment, so
their totals are kept.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxnsfd.integrate.noise.streams import SINGLE, Stream, drawn, normal_pair, uniform
from jaxnsfd.models.noise import Noise, Process
from jaxnsfd.models.switching.sides import snapped
from jaxnsfd.models.system import System
from jaxnsfd.models.vector import Parameters, Scalar, Vector, over_nodes
from jaxnsfd.tolerances import TINY

NO_LIMIT = 1e15  # standard deviations; its square is still finite in single precision
SHORT_OF_ZERO = 1 - 1e-6  # of the way there, so that rounding kills no population


class Draw(NamedTuple):
    normal: Scalar
    uniform: Scalar  # only for a process that moves a non-negative variable


def _limited(draw: Draw, room: Scalar) -> Scalar:
    """A number of mean 0 and variance 1 that is at least −room. It tends to the normal one as the room grows.

    It is a parabola in the normal number. Where none would do, it is −room or else 1/room, so that 0 can be reached.
    """
    short, normal = room.astype(SINGLE), draw.normal.astype(SINGLE)
    square = short * short
    bend = 1 / (2 * short + jnp.sqrt(jnp.maximum(4 * square - 2, 0)))
    smooth = jnp.sqrt(jnp.maximum(1 - 2 * bend * bend, 0)) * normal + bend * (normal * normal - 1)
    found = jnp.where(square > 0.5, smooth, jnp.where(draw.uniform * (1 + square) < square, 1 / short, -jnp.inf))
    return jnp.maximum(found.astype(room.dtype), jnp.where(square > 0.5, -SHORT_OF_ZERO * room, -room))


def _increment(draw: Draw, process: Process, state: list[Scalar], moves: dict[int, Scalar]) -> Scalar:
    """A process's increment in standard deviations, given the `moves` that one of those makes in some variables."""

    def room(sign: int) -> Scalar:
        rooms = (jnp.where(sign * move > 0, state[i] / jnp.abs(move), NO_LIMIT) for i, move in moves.items())
        least = jnp.minimum(reduce(jnp.minimum, rooms), NO_LIMIT)
        return least if process.each else over_nodes(jnp.min, least)

    below, above = room(1), room(-1)
    way = jnp.where(below <= above, 1.0, -1.0)
    found = _limited(draw._replace(normal=way * draw.normal), jnp.minimum(below, above))
    return way * jnp.minimum(found, jnp.maximum(below, above))


@dataclass(frozen=True)
class Shaker:
    noise: Noise
    system: System
    kept: frozenset[int]  # the items of the state that the equations and the noise keep non-negative

    def processes(self, state: Vector, parameters: Parameters, time: Scalar) -> list[Process]:
        """A term that has no value, as under the root of a negative number, is 0."""
        return [
            process._replace(terms={i: jnp.where(g == g, g, 0) for i, g in process.terms.items()})
            for process in self.noise.at(self.system, state, parameters, time)
        ]

    def draws(self, processes: list[Process], stream: Stream) -> tuple[list[Draw], list[Draw], Stream]:
        """The numbers of each process for the two halves of a step."""
        first, second = [], []
        for process in processes:
            words, stream = drawn(stream, 2, process.each)
            normals, uniforms = normal_pair(*words), (None, None)
            if not self.kept.isdisjoint(process.terms):
                words, stream = drawn(stream, 2, process.each)
                uniforms = tuple(map(uniform, words))  # type: ignore[assignment]
            first.append(Draw(normals[0], uniforms[0]))
            second.append(Draw(normals[1], uniforms[1]))
        return first, second, stream

    def clipped(self, state: Vector, least: float = 0.0) -> Vector:
        return Vector(jnp.where(x < least, least, x) if i in self.kept else x for i, x in enumerate(state))

    def ito_drift(self, state: Vector, parameters: Parameters, time: Scalar, draws: list[Draw]) -> Vector:
        """The drift ½ Σ (g·∇)g, which turns Stratonovich's equation into Itô's.

        Where each node has its own process, random signs cancel on average what one node's g does to another's.
        """
        drift, inside = [0 * x for x in state], self.clipped(state, TINY**0.5)  # a root has a finite slope there
        for k, process in enumerate(self.processes(inside, parameters, time)):
            signs = jnp.where(draws[k].normal < 0, -1.0, 1.0) if process.each and self.system.width else 1.0
            way = Vector(signs * process.terms.get(i, 0 * x) for i, x in enumerate(state))

            def terms(x: Vector, k: int = k) -> Any:
                return self.noise.at(self.system, x, parameters, time)[k].terms

            for i, slope in jax.jvp(terms, (inside,), (way,))[1].items():
                drift[i] += jnp.where(jnp.isfinite(slope), signs * slope / 2, 0)
        # What only the offset from 0 has added would revive an extinct population.
        return Vector(
            jnp.where((i in self.kept) & (jnp.abs(x) < TINY**0.25) & (state[i] == 0), 0, x) for i, x in enumerate(drift)
        )

    def shaken(self, state: Vector, processes: list[Process], draws: list[Draw], span: Scalar) -> Vector:
        """The state after the increments of these processes over a span of time."""
        items, root = list(state), jnp.sqrt(span)
        for process, draw in zip(processes, draws):
            moves = {i: g * root for i, g in process.terms.items()}
            limiting = {i: move for i, move in moves.items() if i in self.kept}
            increment = _increment(draw, process, items, limiting) if limiting else draw.normal
            for i, move in moves.items():
                after = items[i] + move * increment
                items[i] = jnp.maximum(snapped(after, items[i]), 0) if i in self.kept else after
        return Vector(items)

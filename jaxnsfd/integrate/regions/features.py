"""The features of an attractor on which a large state keeps moving: averages over time, which need no lattice.

It has each variable's mean and spread, each angle's mean speed, and for neighbours how far apart they are and which of
them leads. None of these changes with the phase of the motion, or with a common rotation.
"""

from collections.abc import Iterator
from functools import lru_cache
from math import tau
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxnsfd.compiling.elementary import trig
from jaxnsfd.integrate.constants import SLIGHT
from jaxnsfd.integrate.dynamics import Dynamics, Numbers, Program
from jaxnsfd.models.constants import KEPT_MODELS
from jaxnsfd.models.network.product import Sparse, picking
from jaxnsfd.models.structure.rotation import references_of
from jaxnsfd.models.system import System
from jaxnsfd.models.vector import Scalar, Vector
from jaxnsfd.schemes import ITERATE
from jaxnsfd.tolerances import TINY

Moments = list[dict[str, Any]]  # for each item of the state


@lru_cache(maxsize=KEPT_MODELS)
def _pairs(system: System) -> tuple[Sparse, Sparse]:
    """The pairs that are compared: up to two edges for each node or, with no graph, consecutive variables."""
    first = np.arange(system.width)
    second = np.roll(first, 1)
    if system.graph and (count := len(system.graph.weights)):
        edges = np.unique(np.linspace(0, count - 1, 2 * system.width).astype(int))
        first, second = system.graph.sources[edges], system.graph.targets[edges]
    return picking(first, system.width), picking(second, system.width)


def moments(program: Program, numbers: Numbers, state: Vector, time: Scalar) -> Moments:
    """What is averaged, at one state."""
    system, found = program.equations.system, []
    rates = program.equations.rates(state, system.named(numbers.values), time)
    rates = program.shortest(numbers, rates - state) if program.scheme == ITERATE else rates
    first, second = _pairs(system)
    for i, (angle, x, rate) in enumerate(zip(program.angles, state, rates)):
        u, speed, own = x / numbers.scale[i], rate / numbers.scale[i], {}
        if angle:
            turns, gap = tau * u, tau * (first @ u - second @ u)
            own |= {"speed": speed, "cos": trig.cos(turns), "sin": trig.sin(turns)}
            own |= {"cos gap": trig.cos(gap), "sin gap": trig.sin(gap)}
        if not (angle and system.graph):
            a, b = first @ u, second @ u
            own |= {"u": u, "u²": u * u, "speed²": speed * speed, "product": a * b}
            own |= {"lead": a * (second @ speed) - b * (first @ speed)}
        if system.uses_time and "u" in own:
            phase = tau * time / (numbers.stride * numbers.dt)
            own |= {"in phase": u * jnp.cos(phase), "out of phase": u * jnp.sin(phase)}
        found.append(own)
    return found


def _root(square: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(square, 0))


def _entries(dynamics: Dynamics, means: Moments) -> Iterator[tuple[np.ndarray, bool]]:
    """Gives each group of features as a share of the scale, and whether it measures the size of the motion."""
    system = dynamics.program.equations.system
    first, second = (pair.columns for pair in _pairs(system))
    angles, turning = (
        x.reshape(-1, system.width) for x in (dynamics.space.period > 0, references_of(dynamics.model) >= 0)
    )
    for own, angle, turns in zip(means, angles, turning):
        if "speed" in own:
            yield own["speed"][:, angle] * dynamics.pulse, False
            for cos, sin, kept in (
                (own["cos"], own["sin"], angle & ~turns),
                (own["cos gap"], own["sin gap"], angle[first] & angle[second]),
            ):
                yield from ((part[:, kept] / tau, False) for part in (cos, sin))
                yield _root(1 - cos**2 - sin**2)[:, kept] / tau, True
        if "u" in own:
            mean, plain = own["u"], ~angle[first] & ~angle[second]
            variance, speed = own["u²"] - mean**2, _root(own["speed²"])
            together = own["product"] - mean[:, first] * mean[:, second]
            yield from ((own[name][:, ~angle], False) for name in ("u", "in phase", "out of phase") if name in own)
            yield _root(variance)[:, ~angle], True
            yield _root(variance[:, first] + variance[:, second] - 2 * together)[:, plain] / 2, False
            # The floor is for neighbours that stand still.
            floor = SLIGHT * speed[:, ~angle].max(axis=1, keepdims=True, initial=TINY)
            yield (own["lead"] / (speed[:, first] + speed[:, second] + floor))[:, plain], False


def features_of(dynamics: Dynamics, means: Moments) -> tuple[np.ndarray, np.ndarray]:
    """A row of features for each lane, and the size of each lane's motion."""
    with np.errstate(all="ignore"):
        entries = list(_entries(dynamics, means))
    return np.hstack([part for part, _ in entries]), np.hstack([part for part, sized in entries if sized]).max(axis=1)

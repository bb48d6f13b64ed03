"""A model with noise, set up for the engine."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsfd.compiling.rowwise import probe
from jaxnsfd.errors import InputError, SolverWarning
from jaxnsfd.integrate.constants import NOISY_STEP, SAME_TIME
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.noise.shaking import Shaker
from jaxnsfd.models.model import Model, frame_of, longest_step, network_of, system_of, values_of, with_system
from jaxnsfd.models.noise import Noise
from jaxnsfd.models.probes import ROWS, rows_for
from jaxnsfd.models.rates import typical_rate
from jaxnsfd.models.space import eigenvalues_at, sample_times, space_of
from jaxnsfd.models.structure.zeros import kept_non_negative
from jaxnsfd.models.system import System
from jaxnsfd.schemes.method import Method
from jaxnsfd.text import point

NO_NOISE = 'Add a table [noise], with a line such as {} = "0.1"'


def noise_of(model: Model, why: str) -> Noise:
    """`why` ends the advice for a model that has none."""
    if (noise := frame_of(model).noise) is None:
        name = next(iter(network.equations)) if (network := network_of(model)) else model.variables[0]
        raise InputError(f"the model has no noise. {NO_NOISE.format(name)}, or {why}.")
    return noise


def check_noisy(model: Model, is_adaptive: bool) -> None:
    """Refuses a seed that cannot be used."""
    noise_of(model, "leave out the seed")
    if is_adaptive:
        raise InputError("a path with noise takes fixed steps. Leave out the tolerances and the reference solver.")


def dividing(dt: float, span: float) -> float:
    """The longest step up to `dt` that divides a span of time."""
    return span / max(1.0, float(np.ceil(span / dt * (1 - SAME_TIME))))


def for_paths(model: Model) -> Model:
    """The model in the form that its noise takes. Fixed steps locate no switch, so every network has that form."""
    return with_system(model, network_of(model) or system_of(model), replace(frame_of(model), outcomes={}))


@probe(shared=1)
def _strengths(noise: Noise, system: System) -> Callable[..., Any]:
    def strengths(values: jax.Array, state: jax.Array, time: jax.Array) -> jax.Array:
        items = system.vector(state)
        processes = noise.at(system, items, system.named(values), time)
        sums = (sum((p.terms[i] ** 2 for p in processes if i in p.terms), 0 * x) for i, x in enumerate(items))
        return jnp.sqrt(system.joined(type(items)(sums)))

    return strengths


def strengths_at(model: Model, states: np.ndarray, times: Any = 0.0) -> np.ndarray:
    """The standard deviation that the noise gives each variable in a unit of time."""
    kernel = _strengths(frame_of(model).noise, network_of(model) or system_of(model))
    return kernel(
        values_of(model), states, np.broadcast_to(np.asarray(times, float), len(states)), batch=rows_for(model)
    )


def _kept(model: Model, lowest: np.ndarray, varied: Mapping[str, np.ndarray]) -> np.ndarray:
    """The variables that the equations keep non-negative, and whose noise vanishes with them."""
    generator, space = np.random.default_rng(0), space_of(model)
    shape = min(ROWS, 4 * rows_for(model)), len(lowest)
    states = (
        space.scale
        * 10 ** generator.uniform(-3, 0, shape)
        * (generator.random(shape) < generator.random((shape[0], 1)))
    )
    extremes = ({name: pick(values) for name, values in varied.items()} for pick in (np.min, np.max))
    pushed = np.zeros(len(lowest), bool)
    for other in (model.replace(parameters=values) for values in extremes) if varied else (model,):
        pushed |= ((strengths_at(other, states, sample_times(model, len(states))) > 0) & (states == 0)).any(axis=0)
    signed = [name for name, values in varied.items() if min(values.min(), model.parameters[name]) < 0]
    return kept_non_negative(model, np.where(pushed, -1, lowest), signed)


def noisy_dynamics(
    model: Model, method: Method, dt: float, starts: np.ndarray, varied: Mapping[str, np.ndarray] | None = None
) -> Dynamics:
    """The dynamics of paths from these starts."""
    noise, varied, arrayed = noise_of(model, "leave out the seed"), varied or {}, for_paths(model)
    some = starts[:: len(starts) // ROWS + 1]
    if (undefined := ~np.isfinite(strengths_at(model, some)).all(axis=1)).all():
        raise InputError(
            f"the noise is undefined at the start {point(some[undefined][0])}. Check it, and the parameters."
        )
    system = system_of(arrayed)
    kept = _kept(model, starts.min(axis=0), varied).reshape(-1, system.width or 1).all(axis=1)
    if method.scheme.positive and not kept.all():
        warnings.warn(
            f"{method.scheme.name} is right only for states that are not negative, and this noise can make one so. "
            "Use rk4, or noise that vanishes with its variable.",
            SolverWarning,
            stacklevel=3,
        )
    shaker = Shaker(noise, system, frozenset(np.flatnonzero(kept).tolist()))
    return Dynamics(arrayed, method, dt, tuple(varied), members=varied, absolute_time=True, shaker=shaker)


def usual_step(model: Model, starts: np.ndarray) -> float:
    """A power of two that is short beside the time scales of the drift, and of noise that depends on the state."""
    if model.kind == "map":
        return 1.0
    some, scale = starts[:: len(starts) // ROWS + 1], space_of(model).scale
    near = [strengths_at(model, some + shift * scale) for shift in (0.5, 1)]
    rates = np.abs(eigenvalues_at(model, some, 0.0)).ravel(), ((near[1] - near[0]) * 2 / scale).ravel() ** 2
    fastest = np.nan_to_num(np.concatenate(rates), posinf=0).max(initial=typical_rate(model))
    return 2.0 ** math.floor(math.log2(min(NOISY_STEP / fastest, longest_step(model))))

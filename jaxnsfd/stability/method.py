"""The default scheme and q of a model, and the public step map."""

import warnings
from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsfd.errors import InputError, SolverWarning, finite, unknown
from jaxnsfd.models.constants import KEPT_MODELS
from jaxnsfd.models.model import Model, check_model, is_switched, system_of
from jaxnsfd.models.probes import split_at
from jaxnsfd.models.space import REACH, space_of, why_negative
from jaxnsfd.models.structure.totals import totals_of
from jaxnsfd.models.switching.firing import fired_after_step
from jaxnsfd.models.system import Q
from jaxnsfd.models.vector import Parameters, Scalar
from jaxnsfd.schemes import ITERATE, SchemeChoice, built, equations_for, scheme_for
from jaxnsfd.schemes.method import Method
from jaxnsfd.stability.constants import MOST_RAISES, MOST_SEARCHED, Q_GROWTH, SCAN_PARTS
from jaxnsfd.stability.roots import q_min, regular_roots
from jaxnsfd.tolerances import ROUNDING


def _keeps_stability(q: float, jacobians: np.ndarray, losses: np.ndarray, dimension: int) -> bool:
    """Whether equilibria with these Jacobians and losses are stable under the step for every φ up to 1/q.

    The step's Jacobian is I + M, with M = diag(φ/(1 + φ·loss))·J. For an eigenvalue μ of M, |1 + μ| < 1 is tested as
    |μ|² < −2·Re μ, which loses nothing to rounding where μ is tiny. Each total that is held adds a μ of 0, left out.
    """
    phi = np.linspace(1 / SCAN_PARTS, 1, SCAN_PARTS)[:, None, None] / q
    mu = np.linalg.eigvals(np.nan_to_num((phi / (1 + phi * losses))[..., None] * jacobians))
    mu = np.take_along_axis(mu, np.abs(mu).argsort(axis=-1), axis=-1)[..., -dimension:]
    return bool((np.abs(mu) ** 2 < -2 * mu.real * (1 - ROUNDING)).all())


@lru_cache(maxsize=KEPT_MODELS)
def _search_for_q(model: Model, with_losses: bool) -> float | None:
    """The paper's bound, raised until the stable equilibria are stable at every step size. None if they never are."""
    if system_of(model).graph and len(model.variables) > MOST_SEARCHED:
        return 0.0
    q = q_min(model)
    stable = [root for root in regular_roots(model) if root.stability == "stable"]
    if not stable:
        return q
    states, jacobians = np.array([root.state for root in stable]), np.array([root.jacobian for root in stable])
    losses = np.nan_to_num(split_at(model, states)[1]) if with_losses else np.zeros_like(states)
    if (held := (space := space_of(model)).held) is not None:  # a variable that is absent may well be able to grow
        jacobians = jacobians * ~held.pinned[:, None]
    for _ in range(MOST_RAISES):
        if _keeps_stability(q, jacobians, losses, space.dimension):
            return q
        q *= Q_GROWTH
    return None


def default_q(model: Model, with_losses: bool) -> float:
    """A q at which no step size makes a stable equilibrium unstable, or else the paper's bound with a warning."""
    if (q := _search_for_q(model, with_losses)) is not None:
        return q
    warnings.warn(
        f"No q was found that keeps every stable equilibrium stable at every step size. The bound q = "
        f"{q_min(model):.6g} is used, and long steps may lose an attractor. Check dt with audit, or give q.",
        SolverWarning,
        stacklevel=4,
    )
    return q_min(model)


def stays_positive(model: Model) -> bool:
    """Whether the positive schemes serve the model, also well beyond its box."""
    return system_of(model).has_split and not why_negative(model) and not why_negative(model, REACH)


def default_scheme(model: Model, q: float | None = None) -> str:
    """The paper's scheme wherever states stay non-negative and there is no total that it would lose."""
    if model.kind == "map":
        return ITERATE.name
    return "nsfd" if q is not None or (stays_positive(model) and not len(totals_of(model))) else "rk4"


def adaptive_scheme(model: Model, scheme: SchemeChoice, q: float | None) -> SchemeChoice:
    """The default under error control. A scheme that works on gains and losses cannot slide along a switch."""
    return "dopri5" if scheme is None and q is None and is_switched(model) else scheme


def method_for(model: Model, scheme: SchemeChoice, q: float | None) -> Method:
    check_model(model)
    chosen = scheme_for(model, default_scheme(model, q) if scheme is None else scheme)
    if not chosen.takes_q:
        if q is not None:
            warnings.warn(f"q belongs to nsfd, wood and nsfd2, and {chosen.name} ignores it.", stacklevel=3)
        return Method(chosen)
    if q is not None and finite("q", q) < 0 and chosen.denominator is None:
        raise InputError(f"q must be at least 0 for {chosen.name}, not {q:g}.")
    return Method(chosen, default_q(model, chosen.needs == "split") if q is None else finite("q", q))


def noisy_method(model: Model, scheme: SchemeChoice, q: float | None) -> Method:
    """The scheme for the drift of a model with noise."""
    return method_for(model, "rk4" if scheme is None and q is None and model.kind != "map" else scheme, q)


def step_map(model: Model, scheme: SchemeChoice = None, q: float | None = None) -> Callable[..., jax.Array]:
    """The pure function `step(state, dt, parameters=None, time=0)`, for one state of shape (n,).

    It keeps the state's dtype, and works under `jit`, `vmap`, `scan`, `jacfwd` and `grad`. `parameters` is a dict
    of those that differ from the model's; they may be traced, and may have either sign.

    >>> from jaxnsfd import load_model
    >>> step = step_map(load_model("logistic", {"r": 1, "E": 2}), "euler")
    >>> step(jnp.array([1.0]), 0.5).tolist()
    [1.25]
    """
    return step_of(model, method_for(model, scheme, q))


def step_of(model: Model, method: Method) -> Callable[..., jax.Array]:
    def step(state: Scalar, dt: Scalar = 1.0, parameters: Parameters | None = None, time: Scalar = 0.0) -> jax.Array:
        state, changed = jnp.asarray(state), parameters or {}
        if state.shape != (len(model.variables),):
            raise InputError(f"a state has shape ({len(model.variables)},), not {state.shape}. For many, use jax.vmap.")
        for name in changed:
            if name not in model.parameters:
                raise unknown("parameter", name, model.parameters)
        dtype = jnp.result_type(state, float)
        values = {
            name: jnp.asarray(value, dtype) for name, value in {**model.parameters, **changed, Q: method.q or 0}.items()
        }
        size = jnp.asarray(method.scheme.size(jnp.asarray(dt, dtype), method.q), dtype)
        advance = built(equations_for(model, method.scheme, changed), method.scheme)
        before, now = system_of(model).vector(state.astype(dtype)), jnp.asarray(time, dtype)
        after = advance(before, size, values, now)
        after = fired_after_step(system_of(model), before, after, values, now, jnp.asarray(dt, dtype))
        return system_of(model).joined(after)

    return step

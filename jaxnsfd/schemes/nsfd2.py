"""A positive scheme of second order, after Hoang and Ehrhardt: x⁺ = x + φf/(1 + φ(loss + τ)).

Each variable has its own φ = (e^(kΔt) − 1)/k, with k = 2(loss + τ) + f'/f, where f' is the rate of change of f along
the solution. τ is q, and as in nsfd it keeps equilibria stable at large steps.
"""

import jax
import jax.numpy as jnp

from jaxnsfd.models.system import Equations, Q
from jaxnsfd.models.vector import Parameters, Scalar, Vector
from jaxnsfd.schemes.arithmetic import positive_sum, ratio
from jaxnsfd.schemes.scheme import Scheme, Step

NEAR_NULLCLINE = 0.1  # Δt·|f'/f| beyond what the losses explain; the quotient is infinite where f changes sign
LARGEST_EXPONENT = 40  # kΔt, beyond which Δt/φ is below the rounding of 1
SERIES_WITHIN = 1e-4  # of kΔt = 0, three terms of the series of Δt/φ are exact to rounding


def _updated(x: Scalar, gain: Scalar, loss: Scalar, change: Scalar, dt: Scalar, tau: Scalar) -> Scalar:
    rate, damping = gain - x * loss, dt * (loss + tau)
    change = dt * jnp.nan_to_num(change, posinf=0, neginf=0)
    regular = jnp.abs(change) <= (NEAR_NULLCLINE + 2 * damping) * jnp.abs(rate)
    bend = jnp.where(regular, jnp.sign(change) * jnp.sign(rate) * ratio(jnp.abs(change), jnp.abs(rate)), 0)
    z = jnp.minimum(2 * damping + bend, LARGEST_EXPONENT)  # kΔt
    small = jnp.abs(z) < SERIES_WITHIN
    inverse = jnp.where(small, 1 - z / 2 + z * z / 12, z / jnp.expm1(jnp.where(small, 1, z)))  # Δt/φ
    published = (x * (inverse + dt * tau) + dt * gain) / (inverse + damping)
    # That form stays positive under rounding. Its derivative is taken from this equal one, since at an equilibrium it
    # would multiply a rounding error by the unbounded slope of f'/f.
    plain = x + dt * rate / (inverse + damping)
    published = jax.lax.stop_gradient(published) + (plain - jax.lax.stop_gradient(plain))
    # Near a nullcline: Δt·f + Δt²·f'/2, damped for long steps. It is of second order too, and does not divide by f.
    share = 1 / (1 + damping)
    taylor = dt * (rate + change * share / 2) / (damping + share)
    return jnp.where(regular, published, positive_sum(x, taylor))


def nsfd2(equations: Equations) -> Step:
    gain_and_loss = equations.gain_and_loss

    def step(state: Vector, dt: Scalar, parameters: Parameters, time: Scalar) -> Vector:
        gain, loss = gain_and_loss(state, parameters, time)
        rates, now = gain - state * loss, jnp.asarray(time, jnp.result_type(state[0]))
        changes = jax.jvp(lambda x, t: equations.rates(x, parameters, t), (state, now), (rates, jnp.ones_like(now)))[1]
        return Vector(_updated(*entries, dt, parameters[Q]) for entries in zip(state, gain, loss, changes))

    return step


NSFD2 = Scheme("nsfd2", nsfd2, order=2, positive=True, needs="split", takes_q=True, smooth=False)

"""Sine and cosine in plain arithmetic.

In float64, the CPU back end of jaxlib 0.10 calls the C library once for each element. These vectorise.
The error is about two units in the last place up to |x| = 1e7, and beyond that like the rounding of x itself.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp

from jaxnsfd.compiling.elementary.powers import SHIFTER, bits_of, from_bits, polynomial

# π in three parts. The first two are short, so that their products with half a whole number are exact.
PI = (float.fromhex("0x1.921fb54p+1"), float.fromhex("0x1.10b461p-29"), float.fromhex("0x1.a62633145c06ep-57"))
SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 11)]  # of (sin(x)/x − 1)/x², in x²
FLAT = 1e-8  # within which the cosine rounds to 1


@partial(jax.jit, static_argnums=1)
def shifted_sine(x: jax.Array, shift: float) -> jax.Array:
    """sin(x + shift·π)."""
    turns = jnp.floor(x * (1 / math.pi) + (0.5 + shift))
    whole = turns - shift
    rest = jnp.clip(x - whole * PI[0] - whole * PI[1] - whole * PI[2], -2, 2)
    rest = from_bits(bits_of(rest) ^ (bits_of(turns + 1.5 * SHIFTER) << 63))  # each half turn changes the sign
    value = jnp.clip(rest + rest * (rest * rest) * polynomial(SERIES, rest * rest), -1, 1)
    return jnp.where(jnp.abs(x) < FLAT, 1, value) if shift else value


@jax.custom_jvp
def sin(x: jax.Array) -> jax.Array:
    return shifted_sine(x, 0) if x.dtype == jnp.float64 else jnp.sin(x)


@jax.custom_jvp
def cos(x: jax.Array) -> jax.Array:
    return shifted_sine(x, 0.5) if x.dtype == jnp.float64 else jnp.cos(x)


sin.defjvps(lambda tangent, _, x: tangent * cos(x))
cos.defjvps(lambda tangent, _, x: -tangent * sin(x))

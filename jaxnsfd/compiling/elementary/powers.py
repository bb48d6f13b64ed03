"""Powers in plain arithmetic, for exponents that are not whole constants, as in a Hill function.

In float64, XLA's CPU back end calls the C library once for each element. This vectorises. With x = 2ᵉ·m and m near 1,
xᵖ = 2^(p·e + p·log₂m). The product p·e is formed exactly, so the error is a few units in the last place for any x.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

LOG_SERIES = [2 / (2 * k + 1) for k in range(1, 10)]  # of (ln((1 + s)/(1 − s))/s − 2)/s², in s²
EXP_SERIES = [math.log(2) ** k / math.factorial(k) for k in range(1, 14)]  # of (2ʳ − 1)/r
SHIFTER = 2.0**52  # a whole number added to it lies in the lowest bits
LARGEST_EXPONENT = 1e300  # it acts as ∞ does, and its product with any logarithm is finite
ROOT_OF_HALF = np.float64(math.sqrt(0.5)).view(np.uint64)


def polynomial(coefficients: Sequence[Any], x: jax.Array) -> jax.Array:
    """Lowest power first. By Estrin's scheme, whose products do not wait for each other as Horner's do."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [low + high * x for low, high in zip(coefficients[::2], coefficients[1::2])]
    return polynomial([*pairs, *coefficients[2 * len(pairs) :]], x * x)


def bits_of(x: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(x, np.uint64)


def from_bits(bits: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(bits, np.float64)


def two_to(n: jax.Array) -> jax.Array:
    return from_bits(bits_of(n + (SHIFTER + 1023)) << 52)


def exponent_and_mantissa(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The whole number e and the m between √½ and √2 for which a positive x is 2ᵉ·m."""
    one = np.float64(1).view(np.uint64)
    biased = (bits_of(x) + (one - ROOT_OF_HALF)) >> 52
    exponent = from_bits(biased | np.float64(SHIFTER).view(np.uint64)) - (SHIFTER + 1023)
    return exponent, from_bits(bits_of(x) - (biased << 52) + one)


def _of_positive(x: jax.Array, p: jax.Array) -> jax.Array:
    e, m = exponent_and_mantissa(x)
    s = (m - 1) / (m + 1)
    rest = (p / math.log(2)) * (2 * s + s * (s * s) * polynomial(LOG_SERIES, s * s))
    short = from_bits(bits_of(p) >> 26 << 26)
    n = jnp.floor(p * e + rest + 0.5)
    r = jnp.clip(short * e - n + ((p - short) * e + rest), -1, 1)
    value = 1 + r * polynomial(EXP_SERIES, r)
    n = jnp.clip(n, -2044, 2046)
    half = jnp.floor(n / 2)
    return value * two_to(half) * two_to(n - half)


@jax.custom_jvp
@jax.jit
def raised(x: jax.Array, p: jax.Array) -> jax.Array:
    if x.dtype != jnp.float64:
        return x**p
    size, whole = jnp.abs(x), p == jnp.floor(p)
    edge = jnp.where(p == 0, 1, jnp.where((size < 1) == (p > 0), 0, jnp.inf)) + 0 * p
    value = jnp.where((size < np.finfo(float).tiny) | (size == jnp.inf), edge, _of_positive(size, p))
    sign = jnp.where(whole, jnp.where(jnp.floor(p / 2) * 2 == p, 1, -1), jnp.nan)
    return jnp.where(x < 0, sign * value, jnp.where(x >= 0, value, jnp.nan))


raised.defjvps(
    lambda tangent, _, x, p: tangent * jnp.where(p == 0, 0, p * raised(x, p - 1)),
    lambda tangent, value, x, _: tangent * value * jnp.log(jnp.where(x == 0, 1, x)),
)


def power(x: jax.Array, p: jax.Array) -> jax.Array:
    """`raised`, with the values that C's pow has for infinite exponents, for NaN and for −∞."""
    p = jnp.clip(p, -LARGEST_EXPONENT, LARGEST_EXPONENT)
    return jnp.where((p == 0) | (x == 1), 1, raised(jnp.where((x == -np.inf) & (p != jnp.floor(p)), np.inf, x), p))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def root_raised(x: jax.Array, halves: int) -> jax.Array:
    """x to the power of an odd number of halves."""
    value = jnp.sqrt(x) * x ** (abs(halves) // 2)
    return value if halves > 0 else 1 / value


@root_raised.defjvp
def _(halves: int, values: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """The product rule would give 0·∞ at 0."""
    return root_raised(values[0], halves), tangents[0] * (halves / 2) * root_raised(values[0], halves - 2)

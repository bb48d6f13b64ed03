"""The exponential, the logarithm and their relatives. Their error is a few units in the last place.

Each takes a float64, and the number of terms of its series. Half of the terms are enough for single precision.
"""

import math

import jax
import numpy as np
from jax import lax

from jaxnsfd.compiling.elementary.powers import LOG_SERIES, exponent_and_mantissa, polynomial, two_to

# ln 2 in two parts. The first is short, so that its product with a whole number is exact.
LN2 = (float.fromhex("0x1.62e42fee00000p-1"), float.fromhex("0x1.a39ef35793c76p-33"))
SERIES = [1 / math.factorial(k) for k in range(2, 14)]  # of (eʳ − 1 − r)/r²
OUT_OF_RANGE = 750.0  # beyond which eˣ is 0 or infinite
SATURATED = 40.0  # beyond which e⁻ˣ is lost beside 1
ALL_TERMS, FEW_TERMS = len(SERIES), len(SERIES) // 2


def _reduced(x: jax.Array, lowest: float, terms: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """p, j and k for which eˣ = (1 + p)·2ʲ·2ᵏ. With two factors, neither overflows before the product does."""
    x = lax.clamp(lowest, x, OUT_OF_RANGE)
    n = lax.floor(x * (1 / math.log(2)) + 0.5)
    r, half = x - n * LN2[0] - n * LN2[1], lax.floor(n * 0.5)
    return r + r * r * polynomial(SERIES[:terms], r), half, n - half


def exp(x: jax.Array, terms: int, factor: float = 1.0) -> jax.Array:
    p, j, k = _reduced(x, -OUT_OF_RANGE, terms)
    return (p + 1) * (two_to(j) * factor) * two_to(k)


def expm1(x: jax.Array, terms: int) -> jax.Array:
    p, j, k = _reduced(x, -SATURATED, terms)
    return (p * two_to(j) + (two_to(j) - two_to(-k))) * two_to(k)


def log(x: jax.Array, terms: int) -> jax.Array:
    e, m = exponent_and_mantissa(x)
    s = (m - 1) / (m + 1)
    value = e * LN2[0] + (2 * s + (s * (s * s) * polynomial(LOG_SERIES[:terms], s * s) + e * LN2[1]))
    value = lax.select(x > 0, value, lax.select(x == 0, -np.inf, np.nan))
    return lax.select(x == np.inf, x, value)


def log1p(x: jax.Array, terms: int) -> jax.Array:
    """The second term restores what is lost in rounding 1 + x."""
    u = 1 + x
    return log(u, terms) + lax.select((u > 0) & (u < np.inf), (x - (u - 1)) / u, 0.0)


def logistic(x: jax.Array, terms: int) -> jax.Array:
    return 1 / (1 + exp(-x, terms))


def tanh(x: jax.Array, terms: int) -> jax.Array:
    t = expm1(lax.min(2 * lax.abs(x), SATURATED), terms)
    return lax.sign(x) * (t / (t + 2))


def cosh(x: jax.Array, terms: int) -> jax.Array:
    half = exp(lax.abs(x), terms, 0.5)
    return half + 0.25 / half


def sinh(x: jax.Array, terms: int) -> jax.Array:
    size = lax.abs(x)
    t = expm1(size, terms)
    return lax.sign(x) * lax.select(size > SATURATED, exp(size, terms, 0.5), (t + t / (t + 1)) * 0.5)

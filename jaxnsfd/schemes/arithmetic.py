"""Arithmetic that stays finite, with its derivatives, where a population is zero."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxnsfd.models.vector import Scalar


def largest_ratio(dtype: Any) -> float:
    """Huge, yet two of them can be multiplied."""
    return float(jnp.finfo(dtype).max) ** 0.4


@jax.custom_jvp
def ratio(above: Scalar, below: Scalar) -> Scalar:
    """above/below for values that are not negative: 0 if both are 0, and never infinite."""
    quotient = above / jnp.maximum(below, jnp.finfo(jnp.result_type(below)).tiny)
    return jnp.minimum(quotient, largest_ratio(jnp.result_type(below)))


@ratio.defjvp
def _(values: tuple[Scalar, Scalar], tangents: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
    quotient, below = ratio(*values), values[1]
    largest = largest_ratio(jnp.result_type(below))
    regular = (below > largest**-2) & (quotient < largest)
    inverse = jnp.where(regular, 1 / jnp.where(regular, below, 1), 0)
    return quotient, (tangents[0] - quotient * tangents[1]) * inverse  # JAX's own rule would square `below`


def positive_sum(x: Scalar, change: Scalar) -> Scalar:
    """x + change if that is a rise, else x²/(x − change), which agrees to first order and stays positive."""
    return jnp.where(change >= 0, x + change, x * ratio(x, x + jnp.abs(change)))

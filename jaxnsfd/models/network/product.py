"""The product of a fixed sparse matrix and a vector, as a primitive of JAX.

It has a rule of its own for `vmap`, which puts the lanes last. Each entry of the matrix then moves a contiguous row,
where JAX's gather would fetch single numbers, and its scatter would not vectorise at all.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxnsfd.compiling.simd.indexing import INDEXING, sparse_product
from jaxnsfd.models.constants import NARROWEST_PIECE


@dataclass(frozen=True, eq=False, repr=False)
class Sparse:
    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray

    def __repr__(self) -> str:
        return f"Sparse{self.shape}"

    def __matmul__(self, vector: Any) -> jax.Array:
        return PRODUCT.bind(jnp.broadcast_to(vector, self.shape[1:]), matrix=self)

    @cached_property
    def transposed(self) -> "Sparse":
        return Sparse(self.shape[::-1], self.columns, self.rows, self.weights)

    @cached_property
    def rounds(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Tables of columns and weights, with the rows padded to one width.

        A row far longer than the mean is cut into pieces, which the next round adds up. So the work follows the
        number of entries, however large a hub is.
        """
        order, counts = np.argsort(self.rows, kind="stable"), np.bincount(self.rows, minlength=self.shape[0])
        width = int(np.clip(counts.max(), 1, max(NARROWEST_PIECE, 2 * counts.mean())))
        pieces = np.maximum(1, -(-counts // width))
        places = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
        where = places % width, np.repeat(np.cumsum(pieces) - pieces, counts) + places // width
        columns, weights = np.zeros((width, pieces.sum()), np.int32), np.zeros((width, pieces.sum()))
        columns[where], weights[where] = self.columns[order], self.weights[order]
        if pieces.max() == 1:
            return [(columns, weights)]
        owners = np.repeat(np.arange(len(pieces)), pieces)
        adding = Sparse((len(pieces), len(owners)), owners, np.arange(len(owners)), np.ones(len(owners)))
        return [(columns, weights), *adding.rounds]


def picking(places: np.ndarray, size: int) -> Sparse:
    """The matrix that takes the entries at these places."""
    return Sparse((len(places), size), np.arange(len(places)), places, np.ones(len(places)))


def _product(array: jax.Array, *, matrix: Sparse) -> jax.Array:
    """Along the first axis."""
    for columns, weights in matrix.rounds:
        # Without the barrier, XLA would compute an entry anew for each row that reads it.
        terms = jax.lax.optimization_barrier(array).at[columns].get(mode="promise_in_bounds")
        if (weights != 1).any():
            factors = jnp.asarray(weights.reshape(*weights.shape, *[1] * (array.ndim - 1)), array.dtype)
            terms = factors * terms if weights.all() else jnp.where(factors != 0, factors * terms, 0)
        array = terms.sum(axis=0)
    return array


def _batched(arrays: tuple[jax.Array], axes: tuple[int], *, matrix: Sparse) -> tuple[jax.Array, int]:
    return PRODUCT.bind(jnp.moveaxis(arrays[0], axes[0], -1), matrix=matrix), arrays[0].ndim - 1


PRODUCT = Primitive("sparse_product")
PRODUCT.def_impl(_product)
PRODUCT.def_abstract_eval(lambda x, *, matrix: jax.core.ShapedArray((matrix.shape[0], *x.shape[1:]), x.dtype))
ad.deflinear2(PRODUCT, lambda cotangent, _, *, matrix: [PRODUCT.bind(cotangent, matrix=matrix.transposed)])
batching.primitive_batchers[PRODUCT] = _batched
mlir.register_lowering(PRODUCT, mlir.lower_fun(_product, multiple_results=False))
INDEXING[PRODUCT.name] = lambda _, __, x, *, matrix: sparse_product(
    matrix.rows, matrix.columns, matrix.weights, matrix.shape[0], x
)

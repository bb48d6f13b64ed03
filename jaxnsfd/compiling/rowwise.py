"""Probes: small functions of one state, applied to the rows of arrays on the host.

They run on the CPU even where there is a GPU, since a trip to it would take longer than the work.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsfd.compiling.kernels import Function, Kernel, current_device, host_device, one_for_each
from jaxnsfd.compiling.options import PROBE
from jaxnsfd.compiling.vectorised import Vectorised


def in_batches(function: Callable[..., Any], rows: int, *arrays: np.ndarray) -> Any:
    """Applies a function of exactly `rows` rows to arrays of any length above 0."""
    count, results = len(arrays[0]), []
    # The device is named even where it is the default, or JAX would compile once with it and once without.
    with jax.enable_x64(True), jax.default_device(current_device()):
        for begin in range(0, count, rows):
            index = np.minimum(np.arange(begin, begin + rows), count - 1)
            results.append(function(*(array[index] for array in arrays)))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def with_jacobian(function: Callable[[jax.Array], jax.Array], point: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A function's value and its Jacobian, by forward differentiation.

    The columns are computed in a loop, so that the code is no longer for many variables than that of one column.
    """

    def column(value: jax.Array, number: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(function, (point,), ((jnp.arange(len(point)) == number).astype(point.dtype),))

    value, columns = jax.lax.scan(column, point, jnp.arange(len(point)))
    return value, columns.T


def _mapped(build: Callable[..., Function], fixed: tuple[Any, ...], shared: int) -> Function:
    function = build(*fixed)
    return lambda *arguments: jax.vmap(partial(function, *arguments[:shared]))(*arguments[shared:])


class Probe:
    """The first `shared` arguments are the same for all rows. Each of the others is an array with a row for each."""

    def __init__(self, build: Callable[..., Function], fixed: tuple[Any, ...], shared: int) -> None:
        self.shared, self.vectorised = shared, Vectorised(build, fixed, shared, loops=False, narrow=True)
        self.mapped = Kernel(_mapped, (build, fixed, shared), PROBE)

    def __call__(self, *arguments: Any, batch: int) -> Any:
        """The results for all rows. If XLA has to compute them, it takes a `batch` of rows at a time."""
        if call := self.vectorised.prepared(*arguments):
            return call.run()
        with jax.default_device(host_device()):
            return in_batches(partial(self.mapped, *arguments[: self.shared]), batch, *arguments[self.shared :])

    def bound(self, *arguments: Any, batch: int) -> Callable[[], Any]:
        """For a solver that calls it very often: a function that gives the results for what these arrays then hold.

        Its next call may overwrite them.
        """
        call = self.vectorised.prepared(*arguments)
        return call.code.bound(call.leaves) if call else partial(self, *arguments, batch=batch)


def probe(shared: int) -> Callable[[Callable[..., Function]], Callable[..., Probe]]:
    """Decorates a function that builds a function of one row, which must depend on the builder's arguments alone."""
    return one_for_each(lambda build, fixed: Probe(build, fixed, shared))

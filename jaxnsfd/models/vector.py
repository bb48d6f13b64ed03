"""A state held as one array for each variable."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp

Scalar = Any  # a float, or a JAX array or tracer of shape ()
Parameters = Mapping[str, Scalar]


def over_nodes(reduction: Callable[[Scalar], Scalar], value: Scalar) -> Scalar:
    """One value for a whole state, where a network in array form has one for each node."""
    return reduction(value) if jnp.ndim(value) else value


def _quickly(general: Callable[[Any, Any], Any], primitive: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """An operator that calls JAX's primitive if no type needs promoting, and so traces in a third of the time."""

    def apply(a: Any, b: Any) -> Any:
        if isinstance(a, jax.core.Tracer) and (kind := jax.typeof(a)).dtype.kind == "f" and not kind.weak_type:
            if isinstance(b, jax.core.Tracer) and jax.typeof(b) == kind:
                return primitive(a, b)
            if type(b) is float:
                return primitive(a, kind.dtype.type(b))
        return general(a, b)

    return apply


plus, minus = _quickly(operator.add, jax.lax.add), _quickly(operator.sub, jax.lax.sub)
times, divided = _quickly(operator.mul, jax.lax.mul), _quickly(operator.truediv, jax.lax.div)


def _operator(function: Callable[[Any, Any], Any]) -> Callable[["Vector", Any], "Vector"]:
    def apply(self: "Vector", other: Any) -> "Vector":
        others = other if isinstance(other, Vector) else [other] * len(self)
        return Vector(map(function, self, others))

    return apply


@jax.tree_util.register_pytree_node_class
class Vector:
    """Scalars with element-wise arithmetic, so that a scheme reads like its formula.

    Under `vmap` each becomes a contiguous array of its own. XLA vectorises those, where a
    stacked state would be cut up and joined again in every step.
    """

    __array_ufunc__ = None  # NumPy scalars defer to the operators below

    def __init__(self, items: Iterable[Scalar]) -> None:
        self.items = tuple(items)

    def __iter__(self) -> Iterator[Scalar]:
        return iter(self.items)

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: int) -> Scalar:
        return self.items[index]

    __add__ = __radd__ = _operator(plus)
    __mul__ = __rmul__ = _operator(times)
    __sub__ = _operator(minus)
    __truediv__ = _operator(divided)

    def stacked(self) -> jax.Array:
        return jnp.stack(self.items)

    def tree_flatten(self) -> tuple[tuple[Scalar, ...], None]:
        return self.items, None

    @classmethod
    def tree_unflatten(cls, _: None, items: Iterable[Scalar]) -> Self:
        return cls(items)

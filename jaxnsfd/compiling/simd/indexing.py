"""JAX's primitives that rearrange or reduce arrays. Each gives a rule for an element of its result.

Every index that is computed is clamped to its array, so that no lane can read or write outside it.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from jax import lax

from jaxnsfd.compiling.constants import MOST_PRODUCTS
from jaxnsfd.compiling.simd import arithmetic
from jaxnsfd.compiling.simd.arithmetic import add, both, converted, equal, multiply
from jaxnsfd.compiling.simd.arrays import (
    Array,
    Buffer,
    Concatenation,
    Index,
    Position,
    Shape,
    affine,
    as_value,
    clamped,
    constant,
    flat,
    fold,
    for_each,
    is_static,
)
from jaxnsfd.compiling.simd.builder import BOOL, INDEX, Builder, Unsupported, Value


def _position(code: Builder, value: Value) -> Position:
    return converted(code, value, INDEX) if value.constant is None else int(value.constant)


def _placed(rank: int, *parts: Iterable[tuple[int, Position]]) -> Index:
    """An index from the positions along some axes. It is 0 along the others."""
    positions = {axis: position for part in parts for axis, position in part}
    return tuple(positions.get(axis, 0) for axis in range(rank))


def _others(rank: int, *axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(rank) if not any(axis in some for some in axes)]


def _broadcast(code: Builder, shape: Shape, x: Array, /, *, broadcast_dimensions: Sequence[int], **_: Any) -> Array:
    x = x.computed() if math.prod(shape) > math.prod(x.shape) else x
    return x.view(shape, lambda i: tuple(i[axis] if n > 1 else 0 for axis, n in zip(broadcast_dimensions, x.shape)))


def _reshape(code: Builder, shape: Shape, x: Array, **_: Any) -> Array:
    long = [axis for axis, n in enumerate(shape) if n != 1], [axis for axis, n in enumerate(x.shape) if n != 1]

    def source(index: Index) -> Index:
        if [shape[axis] for axis in long[0]] == [x.shape[axis] for axis in long[1]]:
            return _placed(len(x.shape), zip(long[1], (index[axis] for axis in long[0])))
        place, positions = flat(code, index, shape), list[Position]()
        for n in reversed(x.shape):
            if isinstance(place, Value):
                place, rest = (code.binary(name, place, as_value(code, n)) for name in ("udiv", "urem"))
                positions.append(rest)
            else:
                positions.append(place % n)
                place //= n
        return tuple(reversed(positions))

    return x.view(shape, source)


def _transpose(code: Builder, shape: Shape, x: Array, *, permutation: Sequence[int]) -> Array:
    return x.view(shape, lambda index: _placed(len(shape), zip(permutation, index)))


def _reordered(code: Builder, shape: Shape, x: Array, *, dimensions: Sequence[int] | None, **_: Any) -> Array:
    if dimensions is not None:
        x = _transpose(code, tuple(x.shape[axis] for axis in dimensions), x, permutation=dimensions)
    return _reshape(code, shape, x)


def _reversed(code: Builder, shape: Shape, x: Array, *, dimensions: Sequence[int]) -> Array:
    return x.view(
        shape, lambda i: tuple(affine(code, p, -1, shape[a] - 1) if a in dimensions else p for a, p in enumerate(i))
    )


def _slice(code: Builder, shape: Shape, x: Array, *, start_indices: Index, strides: Any = None, **_: Any) -> Array:
    steps, varying = strides or [1] * len(shape), any(isinstance(p, Value) and p.varying for p in start_indices)
    return x.view(shape, lambda index: tuple(map(partial(affine, code), index, steps, start_indices)), varying)


def _corner(code: Builder, starts: Sequence[Array], whole: Shape, part: Shape) -> Index:
    return tuple(clamped(code, _position(code, start[()]), 0, n - m) for start, n, m in zip(starts, whole, part))


def _dynamic_slice(code: Builder, shape: Shape, x: Array, *starts: Array, **_: Any) -> Array:
    return _slice(code, shape, x.computed(), start_indices=_corner(code, starts, x.shape, shape))


def _split(code: Builder, shapes: list[Shape], x: Array, *, sizes: Sequence[int], axis: int) -> list[Array]:
    corners = (_placed(len(x.shape), [(axis, int(begin))]) for begin in np.cumsum([0, *sizes]))
    return [_slice(code, shape, x, start_indices=corner) for shape, corner in zip(shapes, corners)]


def _unstack(code: Builder, shapes: list[Shape], x: Array, *, axis: int) -> list[Array]:
    return [x.view(shape, lambda i, n=n: (*i[:axis], n, *i[axis:])) for n, shape in enumerate(shapes)]  # type: ignore[misc]


def _stack(code: Builder, shape: Shape, *parts: Array, axis: int) -> Array:
    return Concatenation([_reshape(code, (*shape[:axis], 1, *shape[axis + 1 :]), part) for part in parts], axis)


def _tile(code: Builder, shape: Shape, x: Array, *, reps: Sequence[int]) -> Array:
    for axis, copies in enumerate(reps):
        x = Concatenation([x.computed()] * copies, axis)
    return x


def _iota(code: Builder, shape: Shape, /, *, dtype: Any, dimension: int, **_: Any) -> Array:
    array = Array(code, shape, np.dtype(dtype), False, lambda i: converted(code, as_value(code, i[dimension]), dtype))
    array.is_cheap = True
    return array


def _copy(x: Array, *others: Array) -> Buffer:
    """A copy that may be changed, in the lanes of the others too."""
    buffer = Buffer(x.code, x.shape, x.dtype, any(array.varying for array in (x, *others)))
    x.write(buffer.store)
    return buffer


def _updated(code: Builder, shape: Shape, x: Array, update: Array, *starts: Array) -> Array:
    if any(start.varying for start in starts):
        raise Unsupported("an update at a place that differs between lanes")
    buffer, corner = _copy(x, update), _corner(code, starts, shape, update.shape)
    update.write(lambda index, value: buffer.store(tuple(affine(code, p, 1, c) for p, c in zip(index, corner)), value))
    return buffer.read()


def _pad(code: Builder, shape: Shape, x: Array, filler: Array, *, padding_config: Sequence[Sequence[int]]) -> Array:
    if np.min(padding_config, initial=0) < 0:
        raise Unsupported("negative padding")
    buffer = _copy(filler.view(shape, lambda _: ()), x)
    x.write(
        lambda index, value: buffer.store(
            tuple(affine(code, p, gap + 1, low) for p, (low, _, gap) in zip(index, padding_config)), value
        )
    )
    return buffer.read()


def _in_window(
    x: Array, indices: Array, index: Index, sizes: Mapping[int, int], numbers: Sequence[Sequence[int]]
) -> tuple[Index, Value]:
    """For an element of a gather's result or of a scatter's update: its index in `x`, and whether its window fits."""
    code, (window_axes, collapsed, mapped, batched, batched_indices) = x.code, numbers
    batch = tuple(index[axis] for axis in _others(len(index), window_axes))
    offsets = zip(_others(len(x.shape), collapsed, batched), (index[axis] for axis in window_axes))
    place = list(_placed(len(x.shape), offsets, zip(batched, (batch[axis] for axis in batched_indices))))
    fits = code.literal(True, BOOL)
    for column, axis in enumerate(mapped):
        start = _position(code, indices[(*batch, column)])
        within = clamped(code, start, 0, x.shape[axis] - sizes.get(axis, 1))
        place[axis] = affine(code, place[axis], 1, within)
        fits = both(code, fits, equal(code, as_value(code, start), as_value(code, within)))
    return tuple(place), fits


def _gather(code: Builder, shape: Shape, x: Array, indices: Array, **options: Any) -> Array:
    def element(index: Index) -> Value:
        place, fits = _in_window(
            x, indices, index, dict(enumerate(options["slice_sizes"])), options["dimension_numbers"]
        )
        if options["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return x[place]
        return code.select(fits, x[place], code.literal(options["fill_value"], x.dtype))

    x.computed()
    return Array(code, shape, x.dtype, x.varying or indices.varying, element)


def _scatter(
    combine: Callable[..., Value], code: Builder, shape: Shape, x: Array, indices: Array, update: Array, **options: Any
) -> Array:
    if indices.varying:
        raise Unsupported("an update at a place that differs between lanes")
    buffer, numbers = _copy(x, update), options["dimension_numbers"]
    sizes = dict(zip(_others(len(shape), numbers[1], numbers[3]), (update.shape[axis] for axis in numbers[0])))

    def put(index: Index) -> None:
        place, fits = _in_window(x, indices, index, sizes, numbers)
        new = combine(code, old := buffer.load(place), update[index])
        buffer.store(place, new if options["mode"] == lax.GatherScatterMode.CLIP else code.select(fits, new, old))

    for_each(code, update.shape, put)
    return buffer.read()


def _replace_at(*operands: Any, **options: Any) -> Array:
    if options["update_jaxpr"] is not None:
        raise Unsupported("a function that is applied at some indices")
    return _scatter(lambda code, old, new: new, *operands, **options)


def _combined(
    code: Builder,
    combine: Callable[..., Value],
    shape: Shape,
    neutral: Value,
    varying: bool,
    term: Callable[[Index], Value],
) -> Value:
    """The terms at all indices of a shape, combined in row-major order."""
    return fold(code, shape, [code.splat(neutral, varying)], lambda i, total: [combine(code, total[0], term(i))])[0]


def _reduce(name: str, code: Builder, shape: Shape, x: Array, *, axes: Sequence[int], **_: Any) -> Array:
    kind, rank = x.dtype.kind, len(x.shape)
    low, high = (
        (-np.inf, np.inf) if kind == "f" else (0, 1) if kind == "b" else (np.iinfo(x.dtype).min, np.iinfo(x.dtype).max)
    )
    neutral = code.literal({"add": 0, "mul": 1, "or": 0, "and": -1, "max": low, "min": high}[name], x.dtype)

    def element(outer: Index) -> Value:
        def term(inner: Index) -> Value:
            return x[_placed(rank, zip(_others(rank, axes), outer), zip(axes, inner))]

        return _combined(code, arithmetic.ELEMENTWISE[name], tuple(x.shape[a] for a in axes), neutral, x.varying, term)

    return Array(code, shape, x.dtype, x.varying, element)


def _dot(code: Builder, shape: Shape, a: Array, b: Array, *, dimension_numbers: Any, **options: Any) -> Array:
    contracted, batched = dimension_numbers
    inner_shape, varying = tuple(a.shape[axis] for axis in contracted[0]), a.varying or b.varying
    dtype = np.dtype(options["preferred_element_type"] or a.dtype)
    if math.prod(shape) * math.prod(inner_shape) > MOST_PRODUCTS or dtype == BOOL:
        raise Unsupported("a large product of matrices")
    free = [_others(len(x.shape), *own) for x, *own in zip((a.computed(), b.computed()), contracted, batched)]
    begins = len(batched[0]), len(batched[0]) + len(free[0])

    def element(outer: Index) -> Value:
        def factor(side: int, x: Array, inner: Index) -> Value:
            parts = zip(batched[side], outer), zip(free[side], outer[begins[side] :]), zip(contracted[side], inner)
            return converted(code, x[_placed(len(x.shape), *parts)], dtype)

        zero = code.literal(0, dtype)
        return _combined(
            code, add, inner_shape, zero, varying, lambda i: multiply(code, factor(0, a, i), factor(1, b, i))
        )

    return Array(code, shape, dtype, varying, element)


def sparse_product(rows: np.ndarray, columns: np.ndarray, weights: np.ndarray, count: int, x: Array) -> Array:
    """The product of a vector and a matrix of `count` rows, given by its entries, in a form that suits that matrix.

    If all rows are equally long, as in a ring or a lattice, their sums have a fixed length, and short ones are written
    out. Otherwise each row is a loop over its own entries. Weights that are all 1 are left out.
    """
    if len(x.shape) > 1:
        raise Unsupported("a sparse product with several vectors")
    code, order, lengths = x.computed().code, np.argsort(rows, kind="stable"), np.bincount(rows, minlength=count)
    sources, factors = constant(code, columns[order], np.dtype(np.int32)), constant(code, weights[order], x.dtype)
    begins, zero = constant(code, np.append(0, np.cumsum(lengths)), INDEX), code.literal(0, x.dtype)
    is_regular, is_weighted = lengths.min() == lengths.max(), (weights != 1).any()

    def term(entry: Position) -> Value:
        value = x[(_position(code, sources[(entry,)]),)]
        return multiply(code, factors[(entry,)], value) if is_weighted else value

    def element(index: Index) -> Value:
        if is_regular and (length := int(lengths[0])):
            if length == 1:
                return term(index[0])
            return _combined(
                code, add, (length,), zero, x.varying, lambda i: term(affine(code, index[0], length, i[0]))
            )
        first, last = begins[index], begins[(affine(code, index[0], 1, 1),)]
        if is_static(index):
            return reduce(partial(add, code), map(term, range(first.constant, last.constant)), zero)
        if first.varying:
            raise Unsupported("a row of a sparse matrix that differs between lanes")
        return code.counted(
            first, last, [code.splat(zero, x.varying)], lambda k, total: [add(code, total[0], term(k))]
        )[0]

    array = Array(code, (count,), x.dtype, x.varying, element)
    array.is_cheap = is_regular and lengths[0] == 1 and not is_weighted
    return array


# Each takes the builder, the shape of the result or a list of them, the operands, and the primitive's parameters.
INDEXING: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reordered,
    "squeeze": _reshape,
    "transpose": _transpose,
    "rev": _reversed,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _updated,
    "split": _split,
    "unstack": _unstack,
    "concatenate": lambda code, shape, *parts, dimension: Concatenation(parts, dimension),
    "stack": _stack,
    "tile": _tile,
    "pad": _pad,
    "iota": _iota,
    "gather": _gather,
    "scatter": _replace_at,
    **{
        f"scatter-{name}": partial(_scatter, arithmetic.ELEMENTWISE[name])
        for name in ("add", "sub", "mul", "max", "min")
    },
    **{f"reduce_{name}": partial(_reduce, name) for name in ("max", "min", "and", "or")},
    "reduce_sum": partial(_reduce, "add"),
    "reduce_prod": partial(_reduce, "mul"),
    "dot_general": _dot,
}

"""Arrays of one lane. An array is a rule that gives the value at an index, so most are never stored.

A small array lives in registers, and a loop over it is unrolled. A large one is computed within the loop that reads it,
unless it is stored in scratch memory, where each element takes a vector with an entry for each lane.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxnsfd.compiling.constants import MOST_UNROLLED
from jaxnsfd.compiling.simd.builder import BOOL, BYTE, INDEX, POINTER, Builder, Unsupported, Value

Position = int | Value  # along one axis
Index = tuple[Position, ...]
Shape = tuple[int, ...]


def as_value(code: Builder, position: Position) -> Value:
    return position if isinstance(position, Value) else code.literal(position, INDEX)


def affine(code: Builder, position: Position, factor: int, offset: Position) -> Position:
    """position·factor + offset, which is a plain number if both are."""
    if not isinstance(position, Value):
        product = position * factor
        if not isinstance(offset, Value):
            return product + offset
        position, offset = offset, product
    elif factor != 1:
        position = code.binary("mul", position, as_value(code, factor))
    return position if offset == 0 else code.binary("add", as_value(code, position), as_value(code, offset))


def clamped(code: Builder, position: Position, low: int, high: int) -> Position:
    if not isinstance(position, Value) or low == high:
        return low if isinstance(position, Value) else min(max(position, low), high)
    for name, bound in (("smax", low), ("smin", high)):
        suffix, pair = code.suffix(INDEX, position.varying), code.alike(position, as_value(code, bound))
        position = code.call(f"llvm.{name}.{suffix}", INDEX, position.varying, *pair)
    return position


def flat(code: Builder, index: Index, shape: Shape) -> Position:
    """The place of an element in row-major order."""
    place: Position = 0
    for position, length in zip(index, shape):
        place = affine(code, place, length, position)
    return place


def is_static(index: Index) -> bool:
    return not any(isinstance(position, Value) for position in index)


def is_small(shape: Shape) -> bool:
    return math.prod(shape) <= MOST_UNROLLED


def fold(
    code: Builder, shape: Shape, initial: Sequence[Value], body: Callable[[Index, list[Value]], Sequence[Value]]
) -> list[Value]:
    """The values after `body` has been applied at every index of a shape."""
    if is_small(shape):
        for index in np.ndindex(*shape):
            initial = body(index, list(initial))
        return list(initial)

    def row(position: Value, values: list[Value]) -> list[Value]:
        return fold(code, shape[1:], values, lambda index, values: body((position, *index), values))

    return code.counted(as_value(code, 0), as_value(code, shape[0]), initial, row)


def for_each(code: Builder, shape: Shape, body: Callable[[Index], object]) -> None:
    fold(code, shape, [], lambda index, _: (body(index), [])[1])


class Buffer:
    """Memory that holds an array in row-major order. A truth value takes a byte."""

    def __init__(self, code: Builder, shape: Shape, dtype: np.dtype, varying: bool, pointer: Value | None = None):
        self.code, self.shape, self.dtype, self.varying = code, shape, dtype, varying
        self.held = BYTE if dtype == BOOL else dtype
        self.pointer = pointer or code.allocate(math.prod(shape) * dtype.itemsize * (code.width if varying else 1))

    def at(self, pointer: Value) -> "Buffer":
        """Other memory of the same layout."""
        return Buffer(self.code, self.shape, self.dtype, self.varying, pointer)

    def _address(self, index: Index, lane: Position) -> Value:
        code, place = self.code, flat(self.code, index, self.shape)
        place = as_value(code, affine(code, place, code.width, lane) if self.varying else place)
        text = f"getelementptr {code.type(self.held)}, ptr {self.pointer.name}, {code.typed(place)}"
        return code.pure(text, POINTER, place.varying, self.pointer, place)

    def load(self, index: Index, lane: Value | None = None, settled: bool = False) -> Value:
        """The element in all lanes, or in one. It is `settled` if it stays as it is within the pointer's scope."""
        code, size = self.code, self.held.itemsize
        if any(isinstance(position, Value) and position.varying for position in index):
            lanes = f"<{', '.join(f'i64 {n}' for n in range(code.width))}>"
            address = self._address(index, Value(lanes, INDEX, True, code.scopes[0]))
            name, vector = (
                f"llvm.masked.gather.{code.suffix(self.held, True)}.v{code.width}p0",
                code.type(self.held, True),
            )
            pointers, masks = code.type(POINTER, True), code.type(BOOL, True)
            code.declarations[name] = f"declare {vector} @{name}({pointers}, i32, {masks}, {vector})"
            text = f"call {vector} @{name}({code.typed(address)}, i32 {size}, {masks} splat (i1 true), {vector} poison)"
            varying = True
        else:
            address, varying = self._address(index, lane or 0), self.varying and lane is None
            text = f"load {code.type(self.held, varying)}, ptr {address.name}, align {size}"
        value = code.pure(text, self.held, varying, address) if settled else code.here(text, self.held, varying)
        return code.binary("icmp ne", value, code.literal(0, BYTE), BOOL) if self.dtype == BOOL else value

    def store(self, index: Index, value: Value, lane: Value | None = None) -> None:
        code = self.code
        assert value.dtype == self.dtype and (not value.varying or (self.varying and not lane))
        value = code.splat(code.cast("zext", value, BYTE) if self.dtype == BOOL else value, self.varying and not lane)
        code.write(f"store {code.typed(value)}, ptr {self._address(index, lane or 0).name}, align {self.held.itemsize}")

    def read(self, pinned: bool = True) -> "Array":
        """Its content, which must not change any more within the present scope, or unless `pinned` at all."""
        buffer = self.at(self.code.pinned(self.pointer)) if pinned else self
        array = Array(self.code, self.shape, self.dtype, self.varying, lambda index: buffer.load(index, settled=True))
        array.is_cheap = True
        return array


class Array:
    """`rule` gives the element at an index. If it is `static`, it serves only indices that are known in advance."""

    def __init__(
        self,
        code: Builder,
        shape: Shape,
        dtype: np.dtype,
        varying: bool,
        rule: Callable[[Index], Value],
        static: bool = False,
    ) -> None:
        self.code, self.shape, self.dtype, self.varying = code, shape, dtype, varying
        self.rule, self.static, self.scope = rule, static, code.scope
        self.is_cheap = False  # whether an element costs no more than a load
        self.known: dict[Any, Value] = {}

    def __getitem__(self, index: Index) -> Value:
        key = tuple(position.name if isinstance(position, Value) else position for position in index)
        if (value := self.known.get(key)) is None or not self.code.is_visible(value.scope):
            if self.static and not is_static(index):
                self._store()
            value = self.known[key] = self.rule(index)
            if value.dtype != self.dtype:
                raise Unsupported("an option that changes the type of a result")
        return value

    def write(self, put: Callable[[Index, Value], object]) -> None:
        """Hands over every element with its index."""
        if self.static:
            for index in np.ndindex(*self.shape):
                put(index, self[index])
        else:
            for_each(self.code, self.shape, lambda index: put(index, self[index]))

    def _store(self) -> None:
        with self.code.back_in(self.scope):
            buffer = Buffer(self.code, self.shape, self.dtype, self.varying)
            self.write(buffer.store)
            self.rule, self.static, self.is_cheap = buffer.read().rule, False, True

    def computed(self) -> "Array":
        """Computes every element once and for all, for readers that would otherwise compute it again."""
        if self.is_cheap:
            return self
        if is_small(self.shape):
            with self.code.back_in(self.scope):
                elements = {index: self[index] for index in np.ndindex(*self.shape)}
            self.rule, self.static, self.is_cheap = elements.__getitem__, bool(self.shape), True
        else:
            self._store()
        return self

    def view(self, shape: Shape, source: Callable[[Index], Index], varying: bool = False) -> "Array":
        """The array whose element at each index is this one's at `source` of that index."""
        array = Array(self.code, shape, self.dtype, self.varying or varying, lambda index: self[source(index)])
        array.is_cheap = self.is_cheap and not varying
        return array


class Scalar(Array):
    """An array of no dimensions. Most of a step consists of these, so they are kept light."""

    shape, static, is_cheap = (), False, True

    def __init__(self, code: Builder, value: Value) -> None:
        self.code, self.value, self.dtype, self.varying = code, value, value.dtype, value.varying

    def __getitem__(self, index: Index) -> Value:
        return self.value


class Concatenation(Array):
    """Arrays that are joined along an axis."""

    def __init__(self, parts: Sequence[Array], axis: int) -> None:
        self.parts, self.axis = parts, axis
        self.begins = np.cumsum([0, *(part.shape[axis] for part in parts)]).tolist()
        shape = (*parts[0].shape[:axis], self.begins[-1], *parts[0].shape[axis + 1 :])
        super().__init__(parts[0].code, shape, parts[0].dtype, any(p.varying for p in parts), self._element, True)
        self.is_cheap = all(part.is_cheap for part in parts)

    def _shifted(self, index: Index, shift: int) -> Index:
        return (*index[: self.axis], affine(self.code, index[self.axis], 1, shift), *index[self.axis + 1 :])

    def _element(self, index: Index) -> Value:
        place = bisect_right(self.begins, index[self.axis]) - 1  # type: ignore[type-var]
        return self.parts[place][self._shifted(index, -self.begins[place])]

    def write(self, put: Callable[[Index, Value], object]) -> None:
        if not self.static:
            return super().write(put)
        for part, begin in zip(self.parts, self.begins):
            part.write(lambda index, value, begin=begin: put(self._shifted(index, begin), value))  # type: ignore[misc]


def constant(code: Builder, content: Any, dtype: np.dtype) -> Array:
    content = np.asarray(content, dtype)
    if not content.ndim:
        return Scalar(code, code.literal(content, dtype))
    tables: list[Buffer] = []

    def element(index: Index) -> Value:
        if is_static(index):
            return code.literal(content[index], dtype)  # type: ignore[index]
        if not tables:
            tables.append(Buffer(code, content.shape, dtype, False, code.table(content)))
        return tables[0].load(index, settled=True)

    array = Array(code, content.shape, dtype, False, element)
    array.is_cheap = True
    return array

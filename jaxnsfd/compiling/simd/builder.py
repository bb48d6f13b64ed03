"""Writing a function in LLVM's intermediate representation, as text.

An instruction without side effects is written once, and in the outermost loop in which its operands exist. So common
subexpressions are shared and loop invariants are hoisted as the code is written, and LLVM has little left to optimise.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np

BOOL, BYTE, INDEX, POINTER = np.dtype(bool), np.dtype(np.uint8), np.dtype(np.int64), np.dtype(object)
TYPES = {BOOL: "i1", POINTER: "ptr", np.dtype(np.float32): "float", np.dtype(np.float64): "double"}
TYPES |= {np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)}
ALIGNMENT = 64  # of the scratch memory, in bytes: a cache line, and the widest vector register


class Unsupported(Exception):
    """The function uses something that only XLA compiles."""


@dataclass(eq=False)
class Scope:
    """The body of the function, of a loop or of a branch."""

    depth: int
    label: str  # of the basic block in which it ends so far
    lines: list[str] = field(default_factory=list)
    known: dict[str, "Value"] = field(default_factory=dict)  # the result of each instruction without side effects


@dataclass(eq=False, slots=True)
class Value:
    """A number or a pointer in a register. If it is varying, the register has an entry for each lane."""

    name: str
    dtype: np.dtype
    varying: bool
    scope: Scope  # in which it is defined
    constant: Any = None


class Builder:
    """One function under construction, for vectors of `width` lanes."""

    def __init__(self, width: int) -> None:
        self.width, self.scopes, self._numbers = width, [Scope(0, "entry")], count()
        self.declarations: dict[str, str] = {}  # of the functions and tables that it uses, by their names
        self.scratch_size = 0  # in bytes

    @property
    def scope(self) -> Scope:
        return self.scopes[-1]

    def type(self, dtype: np.dtype, varying: bool = False) -> str:
        if dtype not in TYPES:
            raise Unsupported(dtype)
        return f"<{self.width} x {TYPES[dtype]}>" if varying else TYPES[dtype]

    def typed(self, value: Value) -> str:
        return f"{self.type(value.dtype, value.varying)} {value.name}"

    def suffix(self, dtype: np.dtype, varying: bool) -> str:
        """The type as it is spelt in the name of an intrinsic function."""
        return f"v{self.width}" * varying + (f"f{8 * dtype.itemsize}" if dtype.kind == "f" else TYPES[dtype])

    def named(self, name: str, dtype: np.dtype) -> Value:
        """An argument of the function, or a table."""
        return Value(name, dtype, False, self.scopes[0])

    def literal(self, number: Any, dtype: np.dtype) -> Value:
        self.type(dtype)
        number = np.asarray(number).astype(dtype).item()
        text = f"0x{struct.pack('>d', number).hex()}" if dtype.kind == "f" else str(number).lower()
        return Value(text, dtype, False, self.scopes[0], number)

    def is_visible(self, scope: Scope) -> bool:
        """Whether what is defined in that scope can be used here."""
        return scope.depth < len(self.scopes) and self.scopes[scope.depth] is scope

    def pure(self, text: str, dtype: np.dtype, varying: bool, *operands: Value) -> Value:
        """The result of an instruction that has no side effects, and cannot fail."""
        scope = self.scopes[0]
        for operand in operands:
            if operand.scope.depth > scope.depth:
                scope = operand.scope
        if (value := scope.known.get(text)) is None:
            value = scope.known[text] = Value(f"%v{next(self._numbers)}", dtype, varying, scope)
            scope.lines.append(f"{value.name} = {text}")
        return value

    def here(self, text: str, dtype: np.dtype, varying: bool = False) -> Value:
        """The result of an instruction that must stay where it is."""
        value = Value(f"%v{next(self._numbers)}", dtype, varying, self.scope)
        self.write(f"{value.name} = {text}")
        return value

    def write(self, text: str) -> None:
        self.scope.lines.append(text)

    def pinned(self, value: Value) -> Value:
        """The same value, such that nothing that is computed from it is hoisted out of the present scope."""
        return Value(value.name, value.dtype, value.varying, self.scope)

    def splat(self, value: Value, varying: bool = True) -> Value:
        """The value in every lane, if a varying one is wanted."""
        if value.varying or not varying:
            return value
        if value.constant is not None:
            return Value(f"splat ({self.typed(value)})", value.dtype, True, value.scope, value.constant)
        vector = self.type(value.dtype, True)
        first = self.pure(f"insertelement {vector} poison, {self.typed(value)}, i32 0", value.dtype, True, value)
        mask = f"<{self.width} x i32> zeroinitializer"
        return self.pure(f"shufflevector {self.typed(first)}, {vector} poison, {mask}", value.dtype, True, first)

    def alike(self, *values: Value) -> list[Value]:
        """The values, all varying if any is."""
        varying = any(value.varying for value in values)
        return [self.splat(value, varying) for value in values]

    def cast(self, instruction: str, value: Value, dtype: np.dtype) -> Value:
        text = f"{instruction} {self.typed(value)} to {self.type(dtype, value.varying)}"
        return self.pure(text, dtype, value.varying, value)

    def binary(self, instruction: str, a: Value, b: Value, dtype: np.dtype | None = None) -> Value:
        a, b = self.alike(a, b)
        return self.pure(f"{instruction} {self.typed(a)}, {b.name}", dtype or a.dtype, a.varying, a, b)

    def select(self, condition: Value, a: Value, b: Value) -> Value:
        if condition.constant is not None or a is b:
            return a if condition.constant else b
        a, b = self.alike(condition, a, b)[1:]
        text = f"select {self.typed(condition)}, {self.typed(a)}, {self.typed(b)}"
        return self.pure(text, a.dtype, a.varying, condition, a, b)

    def call(self, name: str, dtype: np.dtype, varying: bool, *arguments: Value) -> Value:
        """The result of a function that has no side effects."""
        result, types = self.type(dtype, varying), ", ".join(self.type(a.dtype, a.varying) for a in arguments)
        self.declarations[name] = f"declare {result} @{name}({types}) nounwind"
        return self.pure(f"call {result} @{name}({', '.join(map(self.typed, arguments))})", dtype, varying, *arguments)

    def bits(self, mask: Value) -> Value:
        """A varying condition as a whole number, with a bit for each lane."""
        short = self.pure(f"bitcast {self.typed(self.splat(mask))} to i{self.width}", INDEX, False, mask)
        return self.pure(f"zext i{self.width} {short.name} to i64", INDEX, False, short)

    def mask(self, bits: Value) -> Value:
        """The reverse."""
        short = self.pure(f"trunc i64 {bits.name} to i{self.width}", INDEX, False, bits)
        return self.pure(f"bitcast i{self.width} {short.name} to {self.type(BOOL, True)}", BOOL, True, short)

    def any(self, mask: Value) -> Value:
        """Whether a condition holds in any lane."""
        return self.binary("icmp ne", self.bits(mask), self.literal(0, INDEX), BOOL) if mask.varying else mask

    @contextmanager
    def back_in(self, scope: Scope) -> Iterator[None]:
        """Within it, code is written into an enclosing scope, in front of the loops that are still open."""
        assert self.is_visible(scope)
        scopes, self.scopes = self.scopes, self.scopes[: scope.depth + 1]
        try:
            yield
        finally:
            self.scopes = scopes

    def loop(
        self,
        initial: Sequence[Value],
        running: Callable[[list[Value]], Value],
        body: Callable[[list[Value]], Sequence[Value]],
    ) -> list[Value]:
        """The values after a while loop, whose condition is uniform. Each stays as varying as it is at first."""
        outer, name = self.scope, f"loop{next(self._numbers)}"
        self.scopes.append(inner := Scope(outer.depth + 1, name))
        carried = [Value(f"%v{next(self._numbers)}", value.dtype, value.varying, inner) for value in initial]
        self.write(f"br i1 {running(carried).name}, label %{name}.body, label %{name}.end")
        self.write(f"{name}.body:")
        inner.label = f"{name}.body"
        following = [self.splat(new, old.varying) for new, old in zip(body(carried), carried, strict=True)]
        self.scopes.pop()
        outer.lines += [f"br label %{name}", f"{name}:"]
        for value, first, last in zip(carried, initial, following):
            sources = f"[{first.name}, %{outer.label}], [{last.name}, %{inner.label}]"
            outer.lines.append(f"{value.name} = phi {self.type(value.dtype, value.varying)} {sources}")
        outer.lines += [*inner.lines, f"br label %{name}", f"{name}.end:"]
        outer.label = f"{name}.end"
        return list(map(self.pinned, carried))

    def counted(
        self, begin: Value, end: Value, initial: Sequence[Value], body: Callable[[Value, list[Value]], Sequence[Value]]
    ) -> list[Value]:
        """The values after a loop whose index runs from `begin` up to `end`."""
        one = self.literal(1, INDEX)
        return self.loop(
            [begin, *initial],
            lambda values: self.binary("icmp slt", values[0], end, BOOL),
            lambda values: [self.binary("add", values[0], one), *body(values[0], values[1:])],
        )[1:]

    def allocate(self, size: int) -> Value:
        """A pointer to so many bytes of scratch memory, which nothing else uses."""
        offset, self.scratch_size = self.scratch_size, self.scratch_size + -(-size // ALIGNMENT) * ALIGNMENT
        return self.pure(f"getelementptr i8, ptr %scratch, i64 {offset}", POINTER, False)

    def table(self, array: np.ndarray) -> Value:
        """A pointer to a copy of the array that is kept with the code."""
        name, content = f"@table{next(self._numbers)}", array.tobytes()
        text = "\\" + content.hex("\\") if content else ""
        self.declarations[name] = f'{name} = private constant [{len(content)} x i8] c"{text}", align 8'
        return self.named(name, POINTER)

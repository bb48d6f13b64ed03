"""The loop around a function of one lane. It takes rows into free lanes, runs the function, and writes results out.

The host passes a table of whole numbers: the fields of `Header`, and then for each argument and each result its address
and the bytes from one row to the next. All that the loop remembers is in that table and in the scratch memory, so it
can return after some rounds, which lets the host look for an interrupt, and then go on.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum

import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxnsfd.compiling.simd.arithmetic import add, both, either, equal, less, multiply, subtract, unequal
from jaxnsfd.compiling.simd.arrays import Array, Buffer, Scalar, as_value, for_each
from jaxnsfd.compiling.simd.builder import BOOL, INDEX, POINTER, Builder, Value
from jaxnsfd.compiling.simd.translation import Translator

ENTRY = "kernel"
FLUSH_TO_ZERO = 0x8040  # the bits of the x86 register MXCSR that make subnormal results and operands 0


class Header(IntEnum):
    COUNT = 0  # of the rows
    SAVED = 1  # the rounds that each row takes, all of which are written out; 0 to run it to its end and write that
    TURN = 2  # the rounds after which the call returns
    NEXT = 3  # the first row that has not been taken in
    BUSY = 4  # a bit for each lane that holds a row
    ROUND = 5  # the number of the round that comes next, where every round is written out


@contextmanager
def _without_subnormals(code: Builder) -> Iterator[None]:
    """Numbers below 10⁻³⁰⁸ count as 0, as they do under XLA. A processor can take a hundred times as long over them."""
    word = np.dtype(np.int32)
    before, during = (Buffer(code, (), word, False) for _ in range(2))
    for name in ("llvm.x86.sse.stmxcsr", "llvm.x86.sse.ldmxcsr"):
        code.declarations[name] = f"declare void @{name}(ptr)"
    code.write(f"call void @llvm.x86.sse.stmxcsr(ptr {before.pointer.name})")
    during.store((), either(code, before.load(()), code.literal(FLUSH_TO_ZERO, word)))
    code.write(f"call void @llvm.x86.sse.ldmxcsr(ptr {during.pointer.name})")
    yield
    code.write(f"call void @llvm.x86.sse.ldmxcsr(ptr {before.pointer.name})")


class _Driver:
    def __init__(self, function: ClosedJaxpr, varying: Sequence[bool], carried: int, width: int) -> None:
        code = self.code = Builder(width)
        self.function, self.carried = function, carried
        arguments = function.in_avals[: len(varying)]
        results = function.out_avals[:carried] if carried else function.out_avals
        entries = len(Header) + 2 * (len(arguments) + len(results))
        self.table = Buffer(code, (entries,), INDEX, False, code.named("%table", POINTER))
        self.rows = Buffer(code, (), INDEX, True)  # the row that each lane holds
        # The lanes of each argument and result. A uniform argument is read where the host has it.
        self.slots = [
            Buffer(code, x.shape, x.dtype, flag, None if flag else self._address(number))  # type: ignore[attr-defined]
            for number, (x, flag) in enumerate(zip([*arguments, *results], [*varying, *[True] * len(results)]))
        ]
        self.arguments, self.results = range(len(arguments)), range(len(arguments), len(self.slots))

    def _address(self, number: int, row: Value | None = None) -> Value:
        """Where the host has an argument or a result, or one row of it."""
        code, place = self.code, len(Header) + 2 * number
        address = self.table.load((place,), settled=row is None)
        if row is not None:
            address = add(code, address, multiply(code, row, self.table.load((place + 1,))))
        return code.cast("inttoptr", address, POINTER)

    def _copy(self, number: int, row: Value, lane: Value) -> None:
        """Copies a row of an argument into a lane, or a lane of a result into a row."""
        slot = self.slots[number]
        host = Buffer(self.code, slot.shape, slot.dtype, False, self._address(number, row))
        if number in self.arguments:
            for_each(self.code, slot.shape, lambda index: slot.store(index, host.load(index), lane))
        else:
            for_each(self.code, slot.shape, lambda index: host.store(index, slot.load(index, lane)))

    def _each_lane(self, bits: Value, row: Value, end: Value, visit: Callable[[Value, Value], None]) -> list[Value]:
        """Visits the lanes whose bits are set, with the rows up to `end`. Gives the bits and row that are left."""
        code, zero, one = self.code, as_value(self.code, 0), as_value(self.code, 1)

        def body(values: list[Value]) -> list[Value]:
            bits, row = values
            visit(code.call("llvm.cttz.i64", INDEX, False, bits, code.literal(False, BOOL)), row)
            return [both(code, bits, subtract(code, bits, one)), add(code, row, one)]

        return code.loop([bits, row], lambda x: both(code, unequal(code, x[0], zero), less(code, x[1], end)), body)

    def _take_in(self, lane: Value, row: Value) -> None:
        self.rows.store((), row, lane)
        for number in self.arguments:
            if self.slots[number].varying:
                self._copy(number, row, lane)

    def _run(self, busy: Value, number: Value) -> Value:
        """Runs the function in the busy lanes, and gives the bits of those that are to go on."""
        code, slots = self.code, self.slots
        arguments: list[Array] = [slots[n].read(pinned=slots[n].varying) for n in self.arguments]
        results = Translator(code, code.mask(busy)).call(
            self.function, [*arguments, Scalar(code, number)] if self.carried else arguments
        )
        going = code.bits(results[-1][()]) if self.carried else as_value(code, 0)
        for n, result in zip(self.results, results):
            result.write(slots[n].store)
        for n in self.results if self.carried else ():
            slots[n].read().write(slots[n - self.carried].store)
        return going

    def _round(self, count: Value, saved: Value, values: list[Value]) -> list[Value]:
        code, (turn, row, busy, number) = self.code, values
        zero, one, every = (as_value(code, n) for n in (0, 1, 2**code.width - 1))
        free, row = self._each_lane(code.binary("xor", busy, every), row, count, self._take_in)
        busy = code.binary("xor", free, every)
        going, following = both(code, busy, self._run(busy, number)), add(code, number, one)
        saves, is_last = unequal(code, saved, zero), equal(code, following, saved)

        def write_out(lane: Value, _: Value) -> None:
            place = add(code, multiply(code, number, count), self.rows.load((), lane))
            for result in self.results:
                self._copy(result, place, lane)

        self._each_lane(code.select(saves, busy, subtract(code, busy, going)), zero, every, write_out)
        busy = code.select(saves, code.select(is_last, zero, busy), going)
        return [subtract(code, turn, one), row, busy, code.select(saves, code.select(is_last, zero, following), zero)]

    def text(self) -> str:
        code, zero = self.code, as_value(self.code, 0)
        with _without_subnormals(code):
            count, saved, *state = (self.table.load((field,)) for field in Header)

            def running(values: list[Value]) -> Value:
                turn, row, busy, _ = values
                return both(
                    code, less(code, zero, turn), either(code, less(code, row, count), unequal(code, busy, zero))
                )

            _, *after = code.loop(state, running, lambda values: self._round(count, saved, values))
            for field, value in zip((Header.NEXT, Header.BUSY, Header.ROUND), after):
                self.table.store((field,), value)
        head = f"define void @{ENTRY}(ptr noalias %table, ptr noalias align 64 %scratch) nounwind #0 {{"
        attributes = 'attributes #0 = { "min-legal-vector-width"="512" "prefer-vector-width"="512" }'
        return "\n".join([*code.declarations.values(), head, "entry:", *code.scope.lines, "ret void", "}", attributes])


def module_text(function: ClosedJaxpr, varying: Sequence[bool], carried: int, width: int) -> tuple[str, int]:
    """The module for LLVM, and the bytes of scratch memory that it needs. `varying` tells which arguments have rows.

    If `carried` is not 0, so many results replace the last arguments for the next round. The function then takes the
    number of the round as one more argument, and gives as one more result whether the lane is to go on.
    """
    driver = _Driver(function, varying, carried, width)
    return driver.text(), driver.code.scratch_size

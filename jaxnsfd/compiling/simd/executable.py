"""A function of one lane as machine code, and the calls of it."""

import ctypes
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxnsfd.compiling.constants import (
    LOOPED,
    MOST_IN_CACHE,
    MOST_LANES,
    MOST_SCRATCH,
    MOST_UNROLLED,
    SECONDS_A_TURN,
    WIDTHS,
)
from jaxnsfd.compiling.sharing import operations
from jaxnsfd.compiling.simd import machine
from jaxnsfd.compiling.simd.builder import ALIGNMENT, Unsupported
from jaxnsfd.compiling.simd.driver import Header, module_text

Kind = tuple[tuple[int, ...], np.dtype]  # the shape and type of an array in one lane
SIGNATURE = None, ctypes.c_void_p, ctypes.c_void_p


@dataclass(frozen=True, eq=False)
class Executable:
    code: bytes  # an object file
    scratch_size: int
    width: int  # the lanes that run together
    varying: tuple[bool, ...]  # for each leaf of the arguments, whether it has a row for each lane
    results: tuple[Kind, ...]
    tree: Any  # of the results

    @cached_property
    def _loaded(self) -> tuple[int, Any]:
        return machine.loaded(self.code)

    @cached_property
    def function(self) -> Callable[[int, int], None]:
        """The kernel, for a table and scratch memory. Other threads run while it does."""
        return ctypes.CFUNCTYPE(*SIGNATURE)(self._loaded[0])

    def linked(self) -> "Executable":
        """Loads the code now, and not at its first call."""
        assert self._loaded
        return self

    def _prepared(self, leaves: Sequence[np.ndarray], saved: int) -> tuple[np.ndarray, int, list[np.ndarray], Any]:
        """The table, the address of the scratch memory, the results, and all that must stay alive during the call."""
        counts = {len(x) for x, has_rows in zip(leaves, self.varying) if has_rows}
        (count,), kept, results = counts or {1}, list[np.ndarray](), []
        table = [count, saved, *[0] * (len(Header) - 2)]
        for x, has_rows in zip(leaves, self.varying):
            if not (x.flags.c_contiguous or (has_rows and x[:1].flags.c_contiguous)):
                kept.append(x := x.copy())
            table += [x.ctypes.data, x.strides[0] if has_rows else 0]
        for shape, dtype in self.results:
            results.append(x := np.empty((max(1, saved) * count, *shape), dtype))
            table += [x.ctypes.data, x.strides[0]]
        results = [x.reshape(saved, count, *x.shape[1:]) for x in results] if saved else results
        scratch = np.empty(self.scratch_size + ALIGNMENT, np.uint8)
        return np.array(table, np.int64), -(-scratch.ctypes.data // ALIGNMENT) * ALIGNMENT, results, (kept, scratch)

    def run(
        self,
        leaves: Sequence[np.ndarray],
        saved: int = 0,
        check: Callable[[], None] = lambda: None,
    ) -> Any:
        """The results, with a row for each row of the arguments.

        With `saved`, each row takes so many rounds, and the results have a first axis for the rounds. `check` is called
        every so often, and may call the work off.
        """
        table, scratch, results, _alive = self._prepared(leaves, saved)
        address, turn = table.ctypes.data, 1
        while table[Header.BUSY] or table[Header.NEXT] < table[Header.COUNT]:
            check()
            table[Header.TURN], began = turn, time.perf_counter()
            self.function(address, scratch)
            turn = max(1, int(turn * min(1024, SECONDS_A_TURN / (time.perf_counter() - began))))
        return self.tree.unflatten(results)

    def bound(self, leaves: Sequence[np.ndarray]) -> Callable[[], Any]:
        """A function that computes the results anew from what these arrays then hold, always into the same arrays.

        It is for short calls, and so keeps the interpreter's lock, which would take far longer to get back.
        """
        table, scratch, results, (copies, memory) = self._prepared(leaves, 0)
        assert not copies
        table[Header.TURN], found = table[Header.COUNT], self.tree.unflatten(results)
        function, fields = (
            partial(ctypes.PYFUNCTYPE(*SIGNATURE)(self._loaded[0]), table.ctypes.data, scratch),
            table.data,
        )

        def call(_alive: Any = (self, leaves, memory), first: int = Header.NEXT.value) -> Any:
            fields[first] = 0
            function()
            return found

        return call

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}


def _width(traced: ClosedJaxpr, varying: Sequence[bool]) -> int:
    """The lanes that run together. A short program needs several registers of them to keep the processor busy."""
    values = [x.size for x, has_rows in zip(traced.in_avals, varying) if has_rows]  # type: ignore[attr-defined]
    size = operations(traced.jaxpr) // (LOOPED if MOST_UNROLLED < max(values, default=0) <= MOST_IN_CACHE else 1)
    registers = next(registers for most, registers in WIDTHS if size <= most)
    # Random numbers are made from single words, of which a register holds twice as many.
    is_random = any(x.dtype == np.uint32 and not x.shape for x in traced.in_avals)  # type: ignore[attr-defined]
    return min(MOST_LANES, machine.register_lanes() * registers * (1 + is_random))


def executable(
    function: Callable[..., Any], arguments: Any, varying: Sequence[bool], loops: bool, narrow: bool
) -> Executable:
    """Compiles a function for one lane's arguments, which are given by their shapes. It may raise `Unsupported`.

    A function that `loops` takes the number of the round as a further argument. It gives the next value of its last
    argument, and whether the lane is to go on. A `narrow` one gets one register of lanes, which compiles quickest.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments, *[np.int64(0)] * loops)
    results, tree = jax.tree.flatten(shapes[0] if loops else shapes)
    kinds = tuple((x.shape, x.dtype) for x in results)
    assert not loops or kinds == tuple((x.shape, x.dtype) for x in jax.tree.leaves(arguments[-1]))
    assert not loops or all(varying[-len(results) :]), "what a loop carries needs a row for each lane"
    width = machine.register_lanes() if narrow else _width(traced, varying)
    try:
        text, scratch_size = module_text(traced, varying, len(results) * loops, width)
        if scratch_size > MOST_SCRATCH:
            raise Unsupported("arrays that are too large to keep for every lane")
        return Executable(machine.object_code(text), scratch_size, width, tuple(varying), kinds, tree).linked()
    except Exception as error:  # as from a primitive that a later JAX has changed
        raise Unsupported(error) from error

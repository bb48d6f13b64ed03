"""Functions of one lane that run as SIMD code on a CPU. Each is compiled once, for any number of rows."""

import os
import pickle
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnsfd.compiling import cache
from jaxnsfd.compiling.kernels import Function, one_for_each
from jaxnsfd.compiling.simd import machine
from jaxnsfd.compiling.simd.builder import Unsupported
from jaxnsfd.compiling.simd.executable import Executable, executable


def is_enabled() -> bool:
    """Whether kernels become SIMD code here. Otherwise XLA compiles them all."""
    return os.environ.get("JAXNSFD_COMPILER", "").lower() != "xla" and machine.is_supported()


def _loaded(stored: bytes) -> Executable | None:
    return (code := pickle.loads(stored)) and code.linked()


class Call(NamedTuple):
    """Compiled code with its arguments."""

    code: Executable
    leaves: list[np.ndarray]

    def run(self, **options: Any) -> Any:
        return self.code.run(self.leaves, **options)

    def parts(self, most: int) -> list["Call"]:
        """The call cut into up to so many, each with consecutive rows that fill its lanes."""
        pairs, width = list(zip(self.leaves, self.code.varying)), self.code.width
        count = max(len(x) for x, has_rows in pairs if has_rows)
        size = width * max(1, -(-count // (most * width)))
        cuts = (slice(begin, begin + size) for begin in range(0, count or 1, size))
        return [Call(self.code, [x[rows] if has_rows else x for x, has_rows in pairs]) for rows in cuts]


class Vectorised:
    """The first `shared` arguments are the same for all rows. In the others, only single numbers are."""

    def __init__(
        self, build: Callable[..., Function], fixed: tuple[Any, ...], shared: int, loops: bool, narrow: bool = False
    ) -> None:
        self.build, self.fixed, self.shared, self.loops, self.narrow = build, fixed, shared, loops, narrow
        self.lock, self.ready = threading.Lock(), dict[Any, Executable | None]()

    def prepared(self, *arguments: Any) -> Call | None:
        """The call with these arguments, or None if only XLA can compile the function."""
        if not is_enabled():
            return None
        leaves, tree = jax.tree.flatten(arguments)
        leaves, first = list(map(np.asarray, leaves)), len(jax.tree.leaves(arguments[: self.shared]))
        kinds = [(x.shape, x.dtype, False) for x in leaves[:first]]
        kinds += [(x.shape[1:], x.dtype, bool(x.shape)) for x in leaves[first:]]
        if (call := (tree, *kinds)) not in self.ready:
            with self.lock:  # or each thread would compile it
                if call not in self.ready:
                    self.ready[call] = self._obtained(call)
        return Call(code, leaves) if (code := self.ready[call]) else None

    def _obtained(self, call: tuple[Any, ...]) -> Executable | None:
        parts = machine.version(), self.build, self.fixed, repr(call)
        return cache.kept(parts, lambda: self.compile(*call), pickle.dumps, _loaded)

    def compile(self, tree: Any, *kinds: Any) -> Executable | None:
        arguments = tree.unflatten(jax.ShapeDtypeStruct(shape, dtype) for shape, dtype, _ in kinds)
        try:
            with jax.enable_x64(True):
                return executable(
                    self.build(*self.fixed), arguments, [kind[2] for kind in kinds], self.loops, self.narrow
                )
        except Unsupported:
            return None


def vectorised(shared: int, loops: bool = False) -> Callable[[Callable[..., Function]], Callable[..., Vectorised]]:
    """Decorates a function that builds a function of one lane, which must depend on the builder's arguments alone."""
    return one_for_each(lambda build, fixed: Vectorised(build, fixed, shared, loops))

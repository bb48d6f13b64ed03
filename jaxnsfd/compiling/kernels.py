"""Kernels: functions of arrays that are compiled once for each device and shape, and then kept on disk."""

import threading
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import jax
import numpy as np

from jaxnsfd.compiling import cache
from jaxnsfd.compiling.options import Options, compiled_with
from jaxnsfd.compiling.stored_code import from_bytes, to_bytes

Function = Callable[..., Any]
Made = TypeVar("Made")
_LAPACK = threading.Lock()


def current_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def host_device() -> Any:
    """The CPU, unless JAX has been told to do without it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return current_device()


def _kind(leaf: Any) -> Any:
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else type(leaf)


def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(leaf), getattr(leaf, "dtype", type(leaf)))


def _in_turn(code: Function) -> Function:
    """jaxlib spreads a batch of LAPACK calls over XLA's threads, and waits for them on one of those.

    As many such kernels at once as there are cores would wait for ever.
    """

    def call(*arguments: Any) -> Any:
        with _LAPACK:
            return jax.block_until_ready(code(*arguments))

    return call


class Kernel:
    def __init__(self, build: Callable[..., Function], fixed: tuple[Any, ...], options: Options) -> None:
        self.build, self.fixed, self.options = build, fixed, options
        self.lock, self.ready = threading.Lock(), dict[Any, Function]()

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled_for(*arguments)(*arguments)

    def compiled_for(self, *arguments: Any) -> Function:
        """The compiled code for arguments like these, on the current device."""
        leaves, tree = jax.tree.flatten(arguments)
        call = current_device(), tree, *map(_kind, leaves)
        if call not in self.ready:
            with self.lock:  # or each thread would compile it
                if call not in self.ready:
                    self.ready[call] = self._obtained(call, arguments)
        return self.ready[call]

    def lowered(self, *arguments: Any) -> jax.stages.Lowered:
        shapes = jax.tree.map(shape_of, arguments)
        return jax.jit(self.build(*self.fixed)).lower(*shapes)

    def _obtained(self, call: tuple[Any, ...], arguments: tuple[Any, ...]) -> Function:
        def make() -> tuple[jax.stages.Compiled, bool]:
            text = (lowered := self.lowered(*arguments)).as_text()
            return compiled_with(lowered, text, self.options if device.platform == "cpu" else {}), "@lapack_" in text

        place = repr(device := call[0]), device.device_kind, device.client.platform_version
        parts = place, self.build, self.fixed, repr(call[1:])
        code, waits = cache.kept(parts, make, lambda made: to_bytes(*made), lambda stored: from_bytes(stored, device))
        return _in_turn(code) if waits else code


def one_for_each(
    make: Callable[[Callable[..., Function], tuple[Any, ...]], Made],
) -> Callable[[Callable[..., Function]], Callable[..., Made]]:
    """A decorator under which a builder of functions gives one kernel for each set of its arguments."""

    def decorate(build: Callable[..., Function]) -> Callable[..., Made]:
        lock, made = threading.Lock(), lru_cache(maxsize=64)(lambda *fixed: make(build, fixed))

        @wraps(build)
        def get(*fixed: Any) -> Made:
            with lock:
                return made(*fixed)

        return get

    return decorate


def compiled(options: Options) -> Callable[[Callable[..., Function]], Callable[..., Kernel]]:
    """Decorates a function that builds a function of arrays, which must depend on the builder's arguments alone."""
    return one_for_each(lambda build, fixed: Kernel(build, fixed, options))

"""Where kernels run, and the block sizes that suit each device."""

import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import wraps
from importlib.metadata import entry_points
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax

from jaxnsfd.compiling.kernels import current_device, host_device
from jaxnsfd.compiling.vectorised import is_enabled
from jaxnsfd.errors import EXHAUSTED, OUT_OF_MEMORY, InputError, printable, unknown
from jaxnsfd.integrate.constants import (
    CPU_LAYOUTS,
    DIVISOR_GROWTH,
    FEW_VARIABLES,
    FEWEST_LANES,
    GPU_BLOCKS,
    GPU_LANES,
    GPU_VALUES,
    LONGEST_CAUSE,
    MOST_DIVISOR,
    VALUES_IN_CACHE,
    WIDENING,
)

DEVICES = ("cpu", "gpu")
HOST_PACKED: tuple[str, ...] = ("cpu",)  # platforms on which the host packs the unfinished starts together
P = ParamSpec("P")
T = TypeVar("T")


class Layout(NamedTuple):
    lanes: int  # starts that step together
    blocks: int  # blocks of lanes in one call

    @property
    def room(self) -> int:
        return self.lanes * self.blocks


def devices_named(name: str | None) -> list[Any]:
    """All local devices of a kind; by default those that JAX prefers."""
    if name is not None and name not in DEVICES:
        raise unknown("device", name, DEVICES)
    try:
        return list(jax.local_devices(backend=name))
    except RuntimeError as error:
        if entry_points(group="jax_plugins") or "initialize" in str(error):
            raise InputError(
                f"JAX's GPU plugin is installed, but did not start: {printable(error)[:LONGEST_CAUSE]} "
                "CUDA 13 needs driver 580 or later and compute capability 7.5; nvidia-smi shows them. "
                "JAX_PLATFORMS=cpu does without it."
            ) from None
        raise InputError(f'JAX sees no {name} device. Install the extra "cuda", or use --device cpu.') from None


@contextmanager
def running_on(device: Any = None) -> Iterator[None]:
    """Float64 on one device. Both settings belong to the thread, so each worker enters this itself."""
    with jax.enable_x64(True), jax.default_device(device or current_device()):
        yield


def in_rounds(is_small: bool) -> AbstractContextManager[None]:
    """The device for work that goes in many rounds of few starts, as discovery does.

    For a small model that is the CPU, where SIMD code does a round in milliseconds, with no trip to a GPU.
    """
    return running_on(host_device() if is_small and is_enabled() else None)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def workers(devices: list[Any]) -> list[Any]:
    """One device for each host thread. XLA runs a small block on one core, so every core gets a thread.

    One more fills in while another waits for the interpreter. A GPU gets two, so that one prepares starts while the
    other's kernel runs.
    """
    count = max(cores() + 1, len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
    return [devices[i % len(devices)] for i in range(count)]


def refills(platform: str) -> bool:
    """Whether starts stay on the device until all have finished, since a trip to the host is costly."""
    return platform not in HOST_PACKED


def on_cpu() -> bool:
    """Whether the work of this thread goes to the CPU, where SIMD code may do it."""
    return not refills(current_device().platform)


def small_blocks(variables: int, adaptive: bool) -> Layout:
    """The layout on a CPU for states of a few variables, whose blocks stay in its first-level cache."""
    return Layout(*CPU_LAYOUTS[adaptive, variables <= FEW_VARIABLES])


def large_blocks(platform: str, variables: int) -> Layout:
    """The layout for states that stay arrays. On a CPU, a block stays in the second-level cache."""
    on_cpu = min(VALUES_IN_CACHE, small_blocks(1, False).lanes * variables)
    values = (GPU_VALUES if refills(platform) else on_cpu) // _Memory.divisor
    return Layout(max(2 ** int(math.log2(max(1, values // variables))), FEWEST_LANES // _Memory.divisor), 1)


def layout_for(platform: str, variables: int, adaptive: bool = False) -> Layout:
    fits = GPU_LANES * variables <= GPU_VALUES // 2
    wide = Layout(GPU_LANES if fits else GPU_LANES // WIDENING, GPU_BLOCKS)
    wanted = wide if refills(platform) else small_blocks(variables, adaptive)
    room = max(1, wanted.room // _Memory.divisor)
    return Layout(min(wanted.lanes, room), max(1, room // wanted.lanes))


def block_layout(platform: str, variables: int, large: bool, adaptive: bool) -> Layout:
    """The layout of runs that all go to the same time. One block of adaptive steps is work enough for a call."""
    layout = large_blocks(platform, variables) if large else layout_for(platform, variables, adaptive)
    return layout._replace(blocks=1) if adaptive else layout


class _Memory:
    divisor = 1  # of the starts in one call; it stays raised, as the device's memory stays short


def within_memory(work: Callable[P, T]) -> Callable[P, T]:
    """Does the work again in smaller blocks while the device runs out of memory. No result depends on their size."""

    @wraps(work)
    def run(*arguments: P.args, **options: P.kwargs) -> T:
        while True:
            divisor = _Memory.divisor
            try:
                return work(*arguments, **options)
            except jax.errors.JaxRuntimeError as error:
                if EXHAUSTED not in str(error):
                    raise
                if divisor >= MOST_DIVISOR:
                    _Memory.divisor = 1
                    raise InputError(f"even in small blocks, {OUT_OF_MEMORY}") from None
                _Memory.divisor = max(_Memory.divisor, DIVISOR_GROWTH * divisor)

    return run


class Placed:
    """Arrays that are copied to each device once, and not with every call."""

    def __init__(self, arrays: Any) -> None:
        self.arrays, self.copies, self.lock = arrays, {}, threading.Lock()

    def on(self, device: Any) -> Any:
        with self.lock:
            if device not in self.copies:
                self.copies[device] = jax.device_put(self.arrays, device)
        return self.copies[device]

    def __reduce__(self) -> tuple[Any, ...]:
        return Placed, (self.arrays,)

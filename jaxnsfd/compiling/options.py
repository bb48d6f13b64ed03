"""The options with which XLA compiles for a CPU. They come and go between versions."""

from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxnsfd.compiling.constants import LARGE_PROGRAM

Options = dict[str, Any]

# XLA's older code generator compiles many small formulas three times as fast, but leaves some loops unvectorised.
PROBE: Options = {"xla_cpu_use_fusion_emitters": False}
# LLVM keeps to 256 bits unless it is told to use the widest vectors that the processor has.
LOOP: Options = {"xla_cpu_prefer_vector_width": 512}
# Without these two passes, the barriers of `computed_once` are honoured.
SHARING: Options = LOOP | {"xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting"}
# Each core has a block of its own, so a kernel gains nothing by handing half of a loop to another thread.
BLOCKS: Options = SHARING | {
    "xla_disable_hlo_passes": SHARING["xla_disable_hlo_passes"] + ",cpu-parallel-task-assigner"
}


@lru_cache
def _is_known(option: str, value: Any) -> bool:
    """Whether XLA takes an option, for a loop with a barrier in it, which it cannot compile as one small kernel."""

    def loop(x: jax.Array) -> jax.Array:
        return jax.lax.while_loop(lambda x: x < 2, lambda x: jax.lax.optimization_barrier(x + 1) * x, x)

    try:
        jax.jit(loop).lower(np.int32(1)).compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiled_with(lowered: jax.stages.Lowered, text: str, options: Options) -> jax.stages.Compiled:
    """Compiles a program with those of the options that this XLA has."""
    if options and text.count("\n") > LARGE_PROGRAM:
        options = options | PROBE
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        return lowered.compile({option: value for option, value in options.items() if _is_known(option, value)})

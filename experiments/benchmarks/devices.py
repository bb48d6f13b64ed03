"""A GPU beside the CPU, if JAX sees one; and the traffic between host and device for a million starts.

The traffic is that of the loop made for a GPU. A second device of the CPU runs that loop to count it.
"""

import subprocess
import sys
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

import jaxnsfd
from experiments.benchmarks.timing import race
from jaxnsfd.compiling.kernels import Kernel, current_device, host_device
from jaxnsfd.integrate import devices
from jaxnsfd.jobs import runner

PAPER_STEP = {"scheme": "nsfd", "dt": 0.06, "q": 10}
JOBS = [("mutualism", PAPER_STEP), ("pendulum", {}), (Path(__file__).parent / "models" / "magnets.toml", {})]
STAYING = ("_filling_kernel", "_pool_kernel")  # their results stay on the device


class FirstDevice:
    """In place of the platforms that count as the host. The second device of the CPU then passes for a GPU."""

    def __contains__(self, _: str) -> bool:
        return current_device() == host_device()


def traffic(model: jaxnsfd.Model, grid: int, options: dict[str, Any]) -> Counter[str]:
    counts, call = Counter[str](), Kernel.__call__

    def counted(kernel: Kernel, *arguments: Any) -> Any:
        results, name = call(kernel, *arguments), kernel.build.__name__
        if current_device() == host_device():
            return results
        counts["bytes"] += sum(x.nbytes for x in jax.tree.leaves(arguments) if isinstance(x, np.ndarray))
        if name not in STAYING:
            counts["bytes"] += sum(x.nbytes for x in jax.tree.leaves(results))
            counts["loop" if name in ("_taking_kernel", "_block_kernel") else "probes"] += 1
        return results

    with (
        patch.object(devices, "HOST_PACKED", FirstDevice()),
        patch.object(runner, "devices_named", lambda _: jax.local_devices(backend="cpu")[1:]),
        patch.object(Kernel, "__call__", counted),
    ):
        jaxnsfd.map_basins(model, grid, progress=False, **options)
    return counts


def count_traffic() -> None:
    jax.config.update("jax_num_cpu_devices", 2)
    for source, options in JOBS:
        counts, small = (traffic(jaxnsfd.load_model(source), grid, options) for grid in (1024, 64))
        print(
            f"{Path(source).stem}, 1024²: {counts['loop']} round trips of the loop ({small['loop']} at 64²) and "
            f"{counts['probes']} of probes; {counts['bytes'] / 1e6:.0f} MB moved"
        )


def main() -> None:
    subprocess.run([sys.executable, "-m", __name__], check=True)  # JAX's devices are fixed once it has begun
    if jax.default_backend() != "gpu":
        print('JAX sees no GPU, so none was timed. It needs the extra "cuda".')
        return
    for source, options in JOBS:
        mapped = partial(jaxnsfd.map_basins, jaxnsfd.load_model(source), 4096, progress=False, **options)
        results, seconds = race({kind: partial(mapped, device=kind) for kind in ("cpu", "gpu")}, rounds=1)
        differ = np.count_nonzero(results["cpu"].labels != results["gpu"].labels)
        print(f"{Path(source).stem}, 4096²: CPU {seconds['cpu']:.2f} s, GPU {seconds['gpu']:.2f} s; {differ:,} differ")


if __name__ == "__main__":
    count_traffic()

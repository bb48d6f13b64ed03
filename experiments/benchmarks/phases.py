"""Where the time of a whole `basins` command goes, with an empty cache and with a filled one.

python -m experiments.benchmarks.phases [MODEL [OPTION ...]] profiles one command, in this process.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from importlib import import_module
from itertools import pairwise
from operator import attrgetter
from pathlib import Path
from typing import Any

MODELS = Path(__file__).parent / "models"
JOBS = {"mutualism": 1024, "pendulum": 512, "two_butterflies": 256}
JOBS |= {MODELS / f"{name}.toml": grid for name, grid in (("magnets", 512), ("squid_axon", 256))}
JOBS |= {MODELS / "slow_burster.toml": 256}
# A moment belongs to the first phase that any thread is in.
PHASES = {
    "compiling": ["compiling.kernels:compiled_with", "compiling.simd.machine:object_code"],
    "tracing": [
        "compiling.kernels:Kernel.lowered",
        "compiling.vectorised:executable",
        "basins.solvers.candidates:step_cost",
    ],
    "loading": ["compiling.kernels:from_bytes", "compiling.vectorised:_loaded"],
    "checks": ["basins.loop:_objections", "basins.loop:check_early_stops", "basins.tiles:check_early_stops"],
    "choice": ["basins.loop:select_solver"],
    "discovery": [
        "studies.maps.mapping:posed",
        "studies.maps.job:discovery_dynamics",
        "studies.maps.job:set_up",
        "basins.loop:learn",
    ],
    "mapping": ["studies.maps.job:map_until_verified"],
    "shocks": ["studies.maps.job:_attractors"],
    "picture": ["cli.basins:draw"],
}
Span = tuple[float, float, str]


def watch(place: str, phase: str, spans: list[Span]) -> None:
    module, path = place.split(":")
    *owners, name = path.split(".")
    owner: Any = import_module(f"jaxnsfd.{module}")
    owner = attrgetter(*owners)(owner) if owners else owner
    function = getattr(owner, name)

    def timed(*arguments: Any, **options: Any) -> Any:
        began = time.perf_counter()
        try:
            return function(*arguments, **options)
        finally:
            spans.append((began, time.perf_counter(), phase))

    setattr(owner, name, timed)


def shares(spans: list[Span]) -> Counter[str]:
    order, seconds = ["import", *PHASES, "other"], Counter[str]()
    moments = sorted({moment for span in spans for moment in span[:2]})
    for begin, end in pairwise(moments):
        seconds[min((phase for low, high, phase in spans if low <= begin < high), key=order.index)] += end - begin
    return Counter({phase: seconds[phase] for phase in order})


def profile(arguments: list[str]) -> None:
    began, spans = time.perf_counter(), list[Span]()
    command = import_module("jaxnsfd.cli")
    command.prepare_process()
    for phase, places in PHASES.items():
        for place in places:
            watch(place, phase, spans)
    spans.append((began, time.perf_counter(), "import"))
    with tempfile.TemporaryDirectory() as out, open(os.devnull, "w") as nowhere:
        shown, sys.stdout, sys.stderr = (sys.stdout, sys.stderr), nowhere, nowhere
        status = command.main(["basins", *arguments, "--out", out], owns_process=True)
        sys.stdout, sys.stderr = shown
    if status:
        sys.exit(f"jaxnsfd basins {' '.join(arguments)} fails; run it to see why")
    spans.append((began, time.perf_counter(), "other"))
    seconds, programs = shares(spans), sum(phase == "compiling" for *_, phase in spans)
    parts = (f"{name} {n:.2f}," for name, n in seconds.items())
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{seconds.total():5.1f} s:", *parts, f"{programs} programs, {memory:.0f} MB")


def main() -> None:
    for model, grid in JOBS.items():
        with tempfile.TemporaryDirectory() as cache:
            for state in ("empty", "filled"):
                print(f"{Path(model).stem}, {grid}², {state} cache:", flush=True)
                command = [sys.executable, "-m", "experiments.benchmarks.phases", str(model), "--grid", str(grid)]
                subprocess.run(command, env=os.environ | {"JAXNSFD_CACHE": cache}, check=True)


if __name__ == "__main__":
    profile(sys.argv[1:]) if sys.argv[1:] else main()

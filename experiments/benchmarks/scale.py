"""Large maps of the paper's model: refined beside Numba, and whole commands with their memory and disk."""

import tempfile
from pathlib import Path

import numpy as np

import jaxnsfd
from experiments.benchmarks.equilibria import mutualism, numba_loop, starts_of
from experiments.benchmarks.timing import race, whole_command

STEP = {"scheme": "nsfd", "dt": 0.06, "q": 10}


def command(grid: int, *options: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["basins", "mutualism", f"--grid={grid}", f"--out={folder}", *options]
        arguments += [f"--{name}={value}" for name, value in STEP.items()]
        seconds, memory = whole_command(*arguments)
        size = sum(path.stat().st_size for path in Path(folder).rglob("*"))
    print(f"{grid}² {' '.join(options)}: {seconds:.1f} s, {memory:.0f} MB; disk {size / 1e6:.1f} MB")
    return seconds


def main() -> None:
    command(1024)
    largest = command(10_000)
    command(31_623, "--refine")
    model, loop = jaxnsfd.load_model("mutualism"), numba_loop(mutualism, 2, 1, False)

    def ours(grid: int, refine: bool = False) -> jaxnsfd.Basins:
        return jaxnsfd.map_basins(model, grid, refine=refine, progress=False, **STEP)

    basins = ours(1024)
    given = starts_of(basins), -np.expm1(-0.6) / 10, np.array([a.state for a in basins.attractors]), np.zeros((3, 2, 2))
    _, seconds = race(
        {
            "1024": lambda: ours(1024),
            "ten times": lambda: ours(3238),
            "refined": lambda: ours(4096, True),
            "Numba": lambda: loop(*given),
        }
    )
    print(f"ten times the starts of 1024²: {seconds['ten times'] / seconds['1024']:.1f} times the time")
    print(f"the command on 10⁸ starts: {1e8 / largest / (2**20 / seconds['1024']):.0%} of the pace of a warm 1024²")
    print(
        f"refined 4096²: {seconds['refined']:.3f} s; {16 * seconds['Numba'] / seconds['refined']:.0f}× Numba (scaled)"
    )

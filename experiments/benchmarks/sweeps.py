"""A sweep over two parameters, beside one map of as many starts and beside a map for each pair of values."""

import itertools
import time
import warnings
from pathlib import Path

import numpy as np

import jaxnsfd
from experiments.benchmarks.timing import race

MODELS = Path(__file__).parent / "models"
GRID = 64  # starts along each variable


def compare(source: str | Path, axes: dict[str, np.ndarray]) -> None:
    """Every map is also made alone, since the few beside a bifurcation cost many times as much as the others."""
    model, pairs = jaxnsfd.load_model(source), list(itertools.product(*axes.values()))
    results, seconds = race(
        {
            "sweep": lambda: jaxnsfd.sweep(model, list(axes), list(axes.values()), grid=GRID, progress=False),
            "map": lambda: jaxnsfd.map_basins(model, round(GRID * len(pairs) ** 0.5), progress=False),
        }
    )
    began = time.perf_counter()
    maps = [jaxnsfd.map_basins(model.replace(parameters=dict(zip(axes, x))), GRID, progress=False) for x in pairs]
    alone, differing = time.perf_counter() - began, 0
    for shared, own in zip(results["sweep"].runs, maps):  # each numbers its attractors in its own way
        for label in np.unique(shared.labels):
            counts = np.unique(own.labels[shared.labels == label], return_counts=True)[1]
            differing += counts.sum() - counts.max()
    print(
        f"{Path(source).stem}, {len(pairs)} maps: {seconds['sweep']:.2f} s, which is "
        f"{seconds['sweep'] / seconds['map']:.2f} times one map of as many starts, and {alone / seconds['sweep']:.1f}× "
        f"maps made alone; {differing / len(pairs) / GRID**2:.3%} of the labels differ from theirs",
        flush=True,
    )


def main() -> None:
    warnings.simplefilter("ignore", jaxnsfd.SolverWarning)  # on the fractal boundaries of the Duffing oscillator
    compare("toggle_switch", dict.fromkeys(("alpha1", "alpha2"), np.linspace(1, 8, 32)))
    compare("allee_predator", {"threshold": np.linspace(0.05, 0.25, 16), "mortality": np.linspace(0.5, 0.8, 16)})
    compare(MODELS / "duffing.toml", {"force": np.linspace(0.15, 0.25, 16), "damping": np.linspace(0.06, 0.12, 16)})
    compare(MODELS / "belt.toml", {"speed": np.linspace(0.8, 1.8, 16), "damping": np.linspace(0.05, 0.15, 16)})

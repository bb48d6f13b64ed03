"""A mean passage time beside Euler–Maruyama in Numba, the memory of many paths, and how often the intervals hold."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numba
import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

import jaxnsfd
from experiments.benchmarks.deriving import MODELS
from experiments.benchmarks.timing import race, ratios, whole_command

WELLS = MODELS / "noisy_wells.toml"
PATHS, ACCURACY, SEEDS = 40_000, 0.01, 100
CORES = os.cpu_count() or 1
OVERSHOOT = 0.5826  # looking only after each step moves a barrier by so many times σ·√dt (Siegmund, 1979)


def exact_time(sigma: float, barrier: float) -> float:
    """The mean time from −1 to a barrier."""

    def density(x: float) -> float:
        return math.exp((x**2 - x**4 / 2) / sigma**2)

    return 2 / sigma**2 * quad(lambda y: quad(density, -3, y, points=[-1])[0] / density(y), -1, barrier)[0]


@numba.njit(nogil=True)
def total_time(generator: np.random.Generator, paths: int, dt: float) -> float:
    steps, spread = 0, 0.5 * dt**0.5
    for _ in range(paths):
        x = -1.0
        while x < 0:
            x += dt * (x - x**3) + spread * generator.standard_normal()
            steps += 1
    return steps * dt


def euler_maruyama(dt: float) -> float:
    with ThreadPoolExecutor(CORES) as pool:
        times = pool.map(lambda n: total_time(np.random.default_rng(n), PATHS // CORES, dt), range(CORES))
        return sum(times) / (PATHS // CORES * CORES)


def main() -> None:
    arguments = "tipping", WELLS, "--to", "x > 0", "--within", 2, "--paths", 10**7
    print("ten million paths: {:.1f} s, {:.0f} MB".format(*whole_command(*arguments)), flush=True)
    wells, exact = jaxnsfd.load_model(WELLS), exact_time(0.5, 0)
    dt = brentq(lambda dt: exact_time(0.5, OVERSHOOT * 0.5 * dt**0.5) / exact - 1 - ACCURACY, 1e-8, 0.1)
    total_time(np.random.default_rng(0), 1, 0.1)
    ours = partial(jaxnsfd.tipping, wells, "x > 0", paths=PATHS, progress=False)
    results, seconds = race({"jaxnsfd": ours, "Numba": partial(euler_maruyama, dt)}, rounds=1)
    print(f"{ratios(seconds)}; exact {exact:.3f}, ours {results['jaxnsfd'].mean_time:.3f}", end=", ")
    print(f"Numba's {results['Numba']:.3f} at dt = {dt:.2g}", flush=True)
    for sigma, paths in ((0.5, 4000), (0.15, 8192)):
        model, exact = wells.replace(parameters={"sigma": sigma}), exact_time(sigma, 0.5)
        runs = [jaxnsfd.tipping(model, "x > 0.5", paths=paths, seed=seed, progress=False) for seed in range(SEEDS)]
        held = sum(low <= exact <= high for low, high in (run.mean_time_interval for run in runs))
        print(f"{runs[0].method}: {held} of {SEEDS} intervals hold the exact time {exact:.4g}", flush=True)

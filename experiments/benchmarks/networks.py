"""Networks, beside a parallel Numba RK4 loop over the edge list that runs every start for a fixed time.

The loop gets the step at which our RK4 passes its check, and the shortest time on a ladder at which it labels a sample
of the starts as a far longer run does, but for the share that our default may have wrong. It is timed on that sample.
"""

import tempfile
import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import numba
import numpy as np

import jaxnsfd
from experiments.benchmarks.timing import whole_command

MODELS = Path(__file__).parent / "models"
WRONG = 0.001
TIMES = 10, 15, 20, 30, 40, 60, 80, 120, 160, 240, 320, 480
RING_STARTS, NODES, SHOCKS, CAPACITY, DAMPING = 100_000, 100, 500, 8.0, 0.1

Run = Callable[[np.ndarray, float], np.ndarray]  # states, time
Label = Callable[[np.ndarray], np.ndarray]


@numba.njit(error_model="numpy")
def rates(x: np.ndarray, edges: np.ndarray, power: np.ndarray, coupling: float, out: np.ndarray) -> None:
    """Of phases alone, or of phases and frequencies."""
    size = len(power)
    shift = len(x) - size
    for i in range(size):
        out[i] = x[shift + i]
        out[shift + i] = power[i] - (DAMPING * x[shift + i] if shift else 0.0)
    for edge in range(len(edges)):
        a, b = edges[edge, 0], edges[edge, 1]
        pull = coupling * np.sin(x[b] - x[a])
        out[shift + a] += pull
        out[shift + b] -= pull


@numba.njit(parallel=True, error_model="numpy")
def ends_of(
    starts: np.ndarray, edges: np.ndarray, power: np.ndarray, coupling: float, h: float, steps: int
) -> np.ndarray:
    ends = starts.copy()
    for row in numba.prange(len(starts)):
        x = ends[row]
        k, place = np.empty((4, len(x))), np.empty(len(x))
        for _ in range(steps):
            rates(x, edges, power, coupling, k[0])
            for stage in range(1, 4):
                for i in range(len(x)):
                    place[i] = x[i] + (h if stage == 3 else h / 2) * k[stage - 1, i]
                rates(place, edges, power, coupling, k[stage])
            for i in range(len(x)):
                x[i] += h / 6 * (k[0, i] + 2 * (k[1, i] + k[2, i]) + k[3, i])
    return ends


def gaps_of(theta: np.ndarray) -> np.ndarray:
    return (np.roll(theta, -1, axis=-1) - theta + np.pi) % (2 * np.pi) - np.pi


def windings(theta: np.ndarray) -> np.ndarray:
    return np.rint(gaps_of(theta).sum(axis=-1) / (2 * np.pi)).astype(int)


def compare(title: str, ours: np.ndarray, seconds: float, states: np.ndarray, run: Run, label: Label) -> None:
    """`ours` are the labels of these starts, and `seconds` is our time for so many."""
    run(states[:1], 0)
    labels, spent = {}, {0: 0.0}
    for begin, end in pairwise((0, *TIMES)):
        began, states = time.perf_counter(), run(states, end - begin)
        spent[end] = spent[begin] + time.perf_counter() - began
        labels[end] = label(states)
    truth = labels[TIMES[-1]]
    until = next(end for end in TIMES if (labels[end] != truth).mean() <= WRONG)
    print(f"{title}, Numba to t = {until}: {spent[until] / seconds:.2f}× Numba")
    print(f"  {(ours != truth).sum()} of our {len(truth):,} labels differ from those of its longest run")


def timed(model: jaxnsfd.Model, samples: int, **options: bool) -> tuple[jaxnsfd.Basins, float, float]:
    """Our default map, its seconds, and the step at which our RK4 passes its check."""
    jaxnsfd.map_basins(model, samples=samples // 100, progress=False, **options)  # which compiles
    began = time.perf_counter()
    basins = jaxnsfd.map_basins(model, samples=samples, progress=False, **options)
    seconds = time.perf_counter() - began
    print(f"{basins.starts:,} starts take {seconds:.1f} s under {basins.scheme}")
    fixed = (
        basins if basins.scheme == "rk4" else jaxnsfd.map_basins(model, samples=samples // 50, scheme="rk4", **options)
    )
    return basins, seconds, fixed.dt


def ring(every: int = 20) -> None:
    basins, seconds, dt = timed(jaxnsfd.load_model(MODELS / "phase_ring.toml"), RING_STARTS)
    edges = np.column_stack([np.arange(40), np.roll(np.arange(40), -1)])
    ours = np.array([*(windings(a.state) for a in basins.attractors), 99])[basins.labels[::every]]
    starts = np.column_stack(list(basins.coordinates.values()))[::every]

    def run(states: np.ndarray, until: float) -> np.ndarray:
        return ends_of(states, edges, np.ones(40), 1.0, dt, round(until / dt))

    def by_arrival(ends: np.ndarray) -> np.ndarray:
        """Within a tenth of a turn of a twisted state, which is as near as our starts come."""
        bends = np.cumsum(gaps_of(ends) - 2 * np.pi * windings(ends)[:, None] / 40, axis=1)
        return np.where(np.ptp(bends, axis=1) / 2 < 2 * np.pi / 10, windings(ends), 99)

    def by_theorem(ends: np.ndarray) -> np.ndarray:
        """The winding number cannot change once all gaps are below a quarter turn."""
        return np.where(np.abs(gaps_of(ends)).max(axis=1) < np.pi / 2, windings(ends), 99)

    for title, label in ("a ring of 40", by_arrival), ("the same, told when the twist is final", by_theorem):
        compare(title, ours, seconds / every, starts, run, label)


def random_grid(nodes: int) -> tuple[jaxnsfd.Model, np.ndarray, np.ndarray]:
    """A random tree with further lines, up to a mean degree of 2.7. Half the nodes generate."""
    random = np.random.default_rng(0)
    lines = {(int(random.integers(node)), node) for node in range(1, nodes)}
    while len(lines) < 1.35 * nodes:
        lines.add(tuple(sorted(random.choice(nodes, 2, replace=False).tolist())))
    edges, power = np.array(sorted(lines)), random.permutation(np.resize([1.0, -1.0], nodes))
    matrix = np.zeros((nodes, nodes))
    matrix[tuple(edges.T)] = 1
    given = {"power": power, "capacity": CAPACITY, "damping": DAMPING}
    return jaxnsfd.load_model("power_grid", given, network=matrix + matrix.T), edges, power


def grid(every: int = 50) -> None:
    model, edges, power = random_grid(NODES)
    basins, seconds, dt = timed(model, SHOCKS, each_node=True)
    node, theta, omega = (values[::every] for values in basins.coordinates.values())
    starts = np.tile(jaxnsfd.simulate(model, until=500, points=2).states[-1], (len(node), 1))
    starts[np.arange(len(node)), node], starts[np.arange(len(node)), NODES + node] = theta, omega
    compare(
        f"each of {NODES} nodes",
        basins.labels[::every] == 0,
        seconds / every,
        starts,
        lambda states, until: ends_of(states, edges, power, CAPACITY, dt, round(until / dt)),
        lambda ends: np.abs(ends[:, NODES:]).max(axis=1) < 1,
    )


def sizes() -> None:
    """Whole commands with an empty cache: one step, which is all compilation, and two shocks at each node."""
    with tempfile.TemporaryDirectory() as folder:
        for nodes in (100, 1000):
            (path := Path(folder, "grid.toml")).write_text(jaxnsfd.to_toml(random_grid(nodes)[0]))
            for command in ("simulate --scheme dopri5 --until 0.01", "basins --each-node --samples 2"):
                name, *options = command.split()
                seconds, memory = whole_command(name, path, *options, JAXNSFD_CACHE="")
                print(f"{nodes} nodes, {command}: {seconds:.1f} s, {memory:.0f} MB", flush=True)


def main() -> None:
    sizes()
    ring()
    grid()

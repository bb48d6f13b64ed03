"""Models for the tests, and solvers that share no code with the package."""

import json
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import jaxnsfd
from jaxnsfd.basins.discovery import finder_for, silent
from jaxnsfd.basins.loop import set_up
from jaxnsfd.basins.solvers.accurate import discovery_dynamics
from jaxnsfd.basins.starts.layout import Pilot
from jaxnsfd.models.readers.toml_file import read_toml

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parent.parent
PAPER_STEP = {"scheme": "nsfd", "dt": 0.06, "q": 10}
COEXISTENCE = max(np.roots([-0.01, 0.697, 0.09]))  # of r + (α − β)·x/(h + x) − d·x


def sample_model(name, **options):
    return jaxnsfd.load_model(DATA / f"{name}.toml", **options)


def toml_text(equations, box=None, top="", events=(), **tables):
    tables |= {"equations": equations, "box": box or {}}
    lines = [top]
    for table, entries in tables.items():
        lines += [f"[{table}]", *(f'"{name}" = {json.dumps(value)}' for name, value in entries.items())]
    for event in events:
        sets = ", ".join(f"{name} = {json.dumps(value)}" for name, value in event.get("set", {}).items())
        lines += ["[[events]]", *(f"{k} = {f'{{{sets}}}' if k == 'set' else json.dumps(v)}" for k, v in event.items())]
    return "\n".join(lines)


def make_model(equations, box=None, top="", **tables):
    return read_toml(toml_text(equations, box, top, **tables), "test")


def grid_of(basins):
    """The starts, with the variables along the first axis."""
    axes = [
        low + (np.arange(n) + 0.5) * (high - low) / n
        for (low, high), n in zip(basins.box.values(), basins.labels.shape)
    ]
    return np.array(np.meshgrid(*axes, indexing="ij"))


def plain_rk4(rates, state, dt, steps, time=0.0):
    def f(state, time):
        return np.array(rates(time, *state))

    with np.errstate(all="ignore"):
        for n in range(steps):
            now = time + n * dt
            k1 = f(state, now)
            k2 = f(state + dt / 2 * k1, now + dt / 2)
            k3 = f(state + dt / 2 * k2, now + dt / 2)
            state = state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + f(state + dt * k3, now + dt))
    return state


def solution(rates, start, times, method="DOP853"):
    return solve_ivp(lambda t, x: rates(t, *x), (0, times[-1]), start, method, times, rtol=1e-12, atol=1e-14).y.T


def mutualism_rates(t, x, y):
    return [u * (0.3 + 0.6 * v / (0.3 + v) - 0.2 * v / (0.3 + u) - 0.01 * u) for u, v in ((x, y), (y, x))]


def mutualism_nsfd(x, y, dt, q=10):
    phi = -np.expm1(-q * dt) / q
    pairs = ((x, y), (y, x))
    return [
        u * (1 + phi * (0.3 + 0.6 * v / (0.3 + v))) / (1 + phi * (0.2 * v / (0.3 + u) + 0.01 * u)) for u, v in pairs
    ]


def labels_by_end(basins, ends, tolerance=1e-3):
    """The label of the equilibrium at which each end lies, or -1."""
    labels = np.full(ends.shape[1:], -1)
    for attractor in basins.attractors:
        labels[np.abs(np.moveaxis(ends, 0, -1) - attractor.state).max(axis=-1) < tolerance] = attractor.label
    return labels


def assert_same_partition(labels, expected, share=0.0):
    """The same basins under another numbering, but for a share of the starts."""
    assert len(np.unique(labels)) == len(np.unique(expected))
    _, counts = np.unique([np.ravel(labels), np.ravel(expected)], axis=1, return_counts=True)
    assert np.sort(counts)[-len(np.unique(expected)) :].sum() >= (1 - share) * np.size(labels)


def assert_parted_at(sweep, borders):
    """In every map, label 0 lies below the border and label 1 above it."""
    for border, run in zip(borders, sweep.runs, strict=True):
        np.testing.assert_array_equal(run.labels, grid_of(run)[0] > border)


def set_up_map(model, solver, starts):
    """The attractors and the solver of a map, found on these starts."""
    finder = finder_for(discovery_dynamics(model, solver, starts))
    return set_up(finder, solver, Pilot(starts, starts, None, 512), silent)

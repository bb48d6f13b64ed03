"""A sweep over uncertain parameters, beside one map of as many starts and beside ensembles that run to a steady state.

GRiNS needs Python 3.12 and an old diffrax, so it takes part only where it has been installed.
"""

import contextlib
import importlib.util
import io
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffrax
import jax
import numpy as np

import jaxnsfd
from experiments.benchmarks.timing import race, ratios, whole_command

DRAW = dict.fromkeys(("alpha1", "alpha2"), "uniform:1:8")
DRAWS = STARTS = 1000
# The defaults of GRiNS: its tolerances, its last time, its most steps and the runs in one call.
RTOL, ATOL, UNTIL, MOST_STEPS, AT_ONCE = 1e-5, 1e-6, 200.0, 2048, 10_000
FOR_GRINS = """def odesys(t, y, args):
    return args[0] / (1 + y[1] ** 2) - y[0], args[1] / (1 + y[0] ** 2) - y[1]
"""


@jax.jit
@jax.vmap
def _steady_state(start: jax.Array, alphas: jax.Array) -> jax.Array:
    term = diffrax.ODETerm(lambda t, state, _: alphas / (1 + state[::-1] ** 2) - state)
    options = {
        "stepsize_controller": diffrax.PIDController(RTOL, ATOL),
        "event": diffrax.Event(diffrax.steady_state_event()),
    }
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0.0, UNTIL, 0.01, start, max_steps=MOST_STEPS, throw=False, **options
    ).ys[0]


def in_diffrax(starts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The end states, by draw and start."""
    ends = [
        _steady_state(np.tile(starts, (len(some), 1)), some.repeat(len(starts), axis=0))
        for some in np.split(values, len(values) * len(starts) // AT_ONCE)
    ]
    return np.concatenate(ends).reshape(len(values), len(starts), 2)


def in_grins(starts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """GRiNS's own driver, which is given the toggle switch in place of the equations that it writes for a circuit."""
    frame, simulate = importlib.import_module("pandas").DataFrame, importlib.import_module("grins.racipe_run")
    tables = (
        frame(starts, columns=["u", "v"]).assign(InitCondNum=range(len(starts))),
        frame(values).assign(ParamNum=range(len(values))),
    )
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        Path(folder, "toggle.py").write_text(FOR_GRINS)
        ends = simulate.topo_simulate("toggle.topo", folder, *tables, ode_term_dir=folder)
    return np.array(ends.sort_values(["ParamNum", "InitCondNum"])[["u", "v"]]).reshape(len(values), len(starts), 2)


def differing(sweep: Any, ends: np.ndarray) -> float:
    """The share of the starts whose end state is nearer to another attractor than to that of their label."""
    wrong = 0
    for run, own in zip(sweep.runs, ends):
        gaps = np.linalg.norm(own[:, None] - np.array([a.state for a in run.attractors]), axis=2)
        wrong += np.count_nonzero(np.array([a.label for a in run.attractors])[gaps.argmin(axis=1)] != run.labels)
    return wrong / ends[..., 0].size


def main() -> None:
    model = jaxnsfd.load_model("toggle_switch")

    def ours() -> Any:
        return jaxnsfd.sweep(model, draw=DRAW, draws=DRAWS, samples=STARTS, progress=False)

    maps = {
        "a grid": lambda: jaxnsfd.map_basins(model, round((DRAWS * STARTS) ** 0.5), progress=False),
        "samples": lambda: jaxnsfd.map_basins(model, samples=DRAWS * STARTS, progress=False),
    }
    seconds = race({"sweep": ours, **maps}, rounds=9)[1]
    costs = ", ".join(f"{seconds['sweep'] / seconds[name]:.2f} times one map of {name}" for name in maps)
    print(f"{DRAWS:,} draws of {STARTS:,} starts: {seconds['sweep']:.2f} s, which is {costs}", flush=True)

    sweep = ours()
    given = np.column_stack(list(sweep.runs[0].coordinates.values())), sweep.values
    rivals: dict[str, Callable[[], Any]] = {"diffrax": lambda: in_diffrax(*given)}
    rivals |= {"GRiNS": lambda: in_grins(*given)} if importlib.util.find_spec("grins") else {}
    ends, seconds = race({"jaxnsfd": ours, **rivals}, rounds=2)
    shares = ", ".join(f"{differing(sweep, ends[name]):.4%} from those of {name}" for name in rivals)
    print(f"  {ratios(seconds)}; of the labels, these differ: {shares}", flush=True)

    words = [word for name, text in DRAW.items() for word in ("--draw", f"{name}={text}")]
    for count in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            took, peak = whole_command("sweep", "toggle_switch", *words, "--draws", count, "--out", Path(folder, "out"))
        print(f"{count:,} draws, the whole command with --out: {took:.1f} s, {peak:.0f} MB", flush=True)

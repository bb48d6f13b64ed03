"""Bifurcation diagrams: whole commands beside `basins`, warm calls beside pycont-lite, and growth with the size."""

import contextlib
import io
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import jaxnsfd
from experiments.benchmarks.deriving import MODELS, beside_basins
from experiments.benchmarks.timing import race, ratios

GALLERY = Path(__file__).parent.parent / "gallery"
COMMANDS = [
    ("allee_predator", "mortality=0.1:1.1"),
    (MODELS / "reactor.toml", "damkohler=0:0.2"),
    ("mapk_switch", "kinase=20:80"),
    (GALLERY / "lorenz.toml", "rho=0:30"),
    (MODELS / "squid_axon.toml", "I=0:200"),
]
ACCURACY = 1e-4  # of each point, as a share of the range, that is asked of pycont-lite
STEPS = 2.0 ** -np.arange(4, 10)  # the longest steps that it is tried with, as shares of the branch's extent


def reactor(x: np.ndarray, p: float) -> np.ndarray:
    rate = p * (1 - x[0]) * np.exp(x[1])
    return np.array([rate - x[0], 14 * rate - 3 * x[1]])


def by_pycont(rates: Callable, size: int, low: float, high: float, step: float) -> list[float]:
    """The values of its folds, branch points and Hopf points. It is given the origin as a first equilibrium."""
    import pycont

    options = {"param_min": low, "param_max": high, "initial_directions": "increase_p", "hopf_detection": True}
    options["limit_cycle_continuation"] = False
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        found = pycont.arclengthContinuation(rates, np.zeros(size), low, 1e-7, step, step / 5, 10**5, options, "off")
    return [event.p for event in found.events if event.kind in ("LP", "BP", "HB")]


def beside_pycont(model: jaxnsfd.Model, name: str, bounds: tuple[float, float], rates: Callable, extent: float) -> None:
    """It gets the longest step at which it finds the folds, or else the Hopf points, to that accuracy, or its best."""
    ours = partial(jaxnsfd.find_bifurcations, model, {name: bounds}, cycles=False, progress=False)
    points = ours().bifurcations
    wanted = [x.value for x in points if x.kind == "fold"] or [x.value for x in points]
    errors: dict[float, float] = {}
    for step in extent * STEPS:
        with contextlib.suppress(IndexError):  # which it raises at some steps
            found = np.array([np.inf, *by_pycont(rates, len(model.variables), *bounds, step)])
            errors[step] = max(np.abs(found - value).min() for value in wanted) / np.ptp(bounds)
        if errors.get(step, np.inf) < ACCURACY:
            break
    step, error = min(errors.items(), key=lambda entry: entry[1])
    theirs = partial(by_pycont, rates, len(model.variables), *bounds, step)
    seconds = race({"jaxnsfd": ours, "pycont-lite": theirs})[1]
    print(f"{model.name}: {ratios(seconds)}, at its step {step:.3g}, where it is off by {error:.0e} of the range")


def chain(size: int) -> str:
    """Bratu's problem on so many points. It has one fold."""
    names = ["0", *(f"u{i}" for i in range(size)), "0"]
    rows = [
        f'{u} = "{(size + 1) ** 2}*({left} - 2*{u} + {right}) + p*exp({u})"'
        for left, u, right in zip(names, names[1:], names[2:])
    ]
    return "\n".join(["[parameters]", "p = 1", "[equations]", *rows, "[box]", *(f"{u} = [0, 5]" for u in names[1:-1])])


def main() -> None:
    for model, vary in COMMANDS:
        print(beside_basins("bifurcations", model, ("--vary", vary)), flush=True)
    beside_pycont(jaxnsfd.load_model(MODELS / "reactor.toml"), "damkohler", (0.0, 0.2), reactor, 8)
    with tempfile.TemporaryDirectory() as folder:
        for size in (10, 30, 100):
            (path := Path(folder, "chain.toml")).write_text(chain(size))
            run = partial(jaxnsfd.find_bifurcations, jaxnsfd.load_model(path), {"p": (0.5, 4)}, progress=False)
            results, seconds = race({"jaxnsfd": run})
            print(
                f"{size} variables: {seconds['jaxnsfd']:.2f} s, fold at {results['jaxnsfd'].bifurcations[0].value:.6f}"
            )

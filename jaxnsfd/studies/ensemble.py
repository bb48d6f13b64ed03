"""Starts × step sizes × parameter values, in one compiled kernel."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from jaxnsfd.errors import InputError, positive, printable, whole
from jaxnsfd.integrate.control import control_for
from jaxnsfd.integrate.devices import block_layout, devices_named, within_memory
from jaxnsfd.integrate.dynamics import Dynamics, StepSizes
from jaxnsfd.integrate.labels import rows_in
from jaxnsfd.integrate.noise.dynamics import check_noisy, noisy_dynamics
from jaxnsfd.integrate.noise.streams import streams
from jaxnsfd.integrate.pool import in_order
from jaxnsfd.integrate.propagator import whole_steps
from jaxnsfd.integrate.recording.trajectory import (
    Batch,
    EverySpan,
    EverySteps,
    Runs,
    SaveAt,
    after_start_events,
    pieces,
    runs_from,
)
from jaxnsfd.models.formulas.parser import plain_name
from jaxnsfd.models.model import Model, check_deterministic, check_model, places_of, system_of
from jaxnsfd.schemes import SchemeChoice
from jaxnsfd.stability.conservation import warn_of_lost_totals
from jaxnsfd.stability.method import adaptive_scheme, method_for, noisy_method
from jaxnsfd.studies.constants import MOST_IN_ENSEMBLE, MOST_STEPS, ROWS_AT_ONCE
from jaxnsfd.studies.simulate import check_domain
from jaxnsfd.text import Printed


@dataclass(frozen=True, eq=False)
class Ensemble(Printed):
    model: str
    variables: tuple[str, ...]
    scheme: str
    q: float | None
    axes: tuple[str, ...]  # the names of the axes of `states`
    dts: np.ndarray
    parameters: dict[str, np.ndarray]
    times: np.ndarray = field(repr=False)  # for each step size: of the end, or of each row
    states: np.ndarray = field(repr=False)

    def __str__(self) -> str:
        shape = " × ".join(f"{size:,} {axis}" for axis, size in zip(self.axes, self.states.shape))
        lost = ~np.isfinite(self.states).all(axis=-1)
        return f"{printable(self.model)}; {self.scheme}: {shape}; {lost.sum():,} states are not finite"


def _numbers(name: str, given: ArrayLike, dimensions: int) -> np.ndarray:
    try:
        array = np.array(given, float, ndmin=dimensions)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers.") from None
    if array.ndim != dimensions or not array.size or not np.isfinite(array).all():
        raise InputError(f"{name} must be finite numbers in {dimensions} dimension(s), not shape {array.shape}.")
    return array


def _save_at(
    dts: np.ndarray, steps: int | None, until: float | None, intervals: int, adaptive: bool
) -> tuple[SaveAt, np.ndarray]:
    """When rows are saved, and for each step size the time between two rows."""
    if (steps is None) == (until is None):
        raise InputError("say how long to run with either steps or until, and not both.")
    if steps is not None and not adaptive:
        if whole("steps", steps, 1, MOST_STEPS) % intervals:
            raise InputError(f"{intervals + 1} points do not fall on whole steps. Make points − 1 divide steps.")
        return EverySteps(int(steps) // intervals), steps // intervals * dts
    if (end := positive("until", until)) / dts.min() > MOST_STEPS and not adaptive:
        raise InputError(f"that is over the limit of {MOST_STEPS:.0e} steps. Use larger steps.")
    return EverySpan(end / intervals), np.full(len(dts), end / intervals)


@within_memory
def run_ensemble(
    model: Model,
    starts: ArrayLike,
    dts: ArrayLike | None = None,
    *,
    scheme: SchemeChoice = None,
    q: float | None = None,
    steps: int | None = None,
    until: float | None = None,
    points: int | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    device: str | None = None,
    seed: int | None = None,
) -> Ensemble:
    """Every start under every step size, for `steps` steps or to exactly the time `until`.

    `states` has the shape (starts, dts, variables). `parameters` maps names to lists of equal length, and adds an
    axis after dts. `points` adds an axis of evenly spaced rows after that, the start included. Other steps or
    values compile nothing. With `rtol` or `atol` each run adapts its steps, beginning with its dt, and one that cannot
    meet the tolerance is NaN. `dts` is 1 by default, but without it dopri5 and rodas4 adapt their steps.
    With a `seed`, the runs are paths with the model's noise. A path's random numbers depend only on the seed and on the
    row of its start, so repeat a start for more paths.

    >>> from jaxnsfd import load_model
    >>> run_ensemble(load_model("logistic", {"E": 2}), [[1.0]], [0.5, 1.0], scheme="euler", steps=1).states.tolist()
    [[[1.25], [1.5]]]
    """
    (check_deterministic if seed is None else check_model)(model)
    if seed is not None:
        check_noisy(model, rtol is not None or atol is not None)
        if dts is None and model.kind != "map":
            raise InputError("paths with noise take fixed steps. Give their size in dts.")
    if rtol is not None or atol is not None or (dts is None and steps is None):
        scheme = adaptive_scheme(model, scheme, q)
    method, devices = (method_for if seed is None else noisy_method)(model, scheme, q), devices_named(device)
    adaptive = rtol is not None or atol is not None or (dts is None and steps is None and bool(method.scheme.pair))
    starts, dts = _numbers("starts", starts, 2), _numbers("dts", 1.0 if dts is None else dts, 1)
    size = len(model.variables)
    if starts.shape[1] != size:
        raise InputError(f"starts must have one row of {size} value(s) for each start, not shape {starts.shape}.")
    positive("dt", dts.min())
    check_domain(model, method, starts)
    varied = {plain_name(name): _numbers(f"parameter {name}", values, 1) for name, values in (parameters or {}).items()}
    if len(lengths := {len(values) for values in varied.values()} or {1}) > 1:
        raise InputError("the lists in parameters must have equal lengths. For every combination, use numpy.meshgrid.")
    for extreme in (np.min, np.max) if varied else ():
        method_for(
            model.replace(parameters={n: extreme(v) for n, v in varied.items()}), scheme or method.scheme.name, method.q
        )
    intervals = 1 if points is None else whole("points", points, 2) - 1
    save_at, spans = _save_at(dts, steps, until, intervals, adaptive)
    if model.kind == "map" and ((dts != 1).any() or whole_steps(0, spans, dts)[1].any()):
        raise InputError("this model is a map, which takes whole steps of 1. Leave out dts, and give steps.")
    shape, kept = (len(dts), lengths.pop(), len(starts)), points or 1
    if math.prod(shape) * kept * size > MOST_IN_ENSEMBLE:
        raise InputError("the result would take over 2 GB. Ask for fewer points, or run the starts in several parts.")

    control, end, rows = None, spans[0] * intervals, ROWS_AT_ONCE if points else 1
    places_of(model, varied)  # refuses a parameter that cannot vary by itself
    if adaptive:
        signed = [name for name, values in varied.items() if min(values.min(), model.parameters[name]) < 0]
        control = control_for(model, method.scheme, rtol, atol, dts.max(), end, starts.min(axis=0), signed)
    dynamics = Dynamics(model, method, 1.0, tuple(varied), control, members=varied, absolute_time=True)
    if seed is not None:
        dynamics, seed = noisy_dynamics(model, method, 1.0, starts, varied), whole("seed", seed, 0)
    system = system_of(dynamics.model)
    layout = block_layout(devices[0].platform, size, bool(system.width), adaptive)
    batch = Batch(layout._replace(blocks=max(1, layout.blocks // rows)), rows)
    warn_of_lost_totals(model, method)
    first_steps = dts if control is None else np.minimum(dts, control.longest)
    sizes = StepSizes(dts, method.scheme.size(dts, method.q, np)) if control is None else None
    states, room = np.empty((math.prod(shape), kept, size)), batch.layout.room

    def run(begin: int) -> None:
        out, row = states[begin : begin + room], int(bool(points))
        step, member, start = np.unravel_index(np.arange(begin, begin + len(out)), shape)
        given = np.column_stack([starts[start], member]) if varied else starts.take(start, axis=0)
        given = after_start_events(dynamics, given, room)
        runs, out[:, 0] = runs_from(dynamics, given), given[:, :size]
        memory = runs.now.memory if seed is None else streams(seed, start, system.width)
        runs = Runs(runs.now._replace(dt=first_steps[step], memory=memory), runs.members, rows_in(sizes, step))
        for piece in pieces(dynamics, runs, save_at, intervals, batch):
            out[:, row : row + len(piece.time)] = system.joined(piece.state).swapaxes(0, 1)
            row += len(piece.time)

    for _ in in_order(run, range(0, len(states), room), devices):
        pass
    arranged = np.moveaxis(states.reshape(*shape, kept, size), 2, 0)
    arranged = arranged[:, :, slice(None) if varied else 0, slice(None) if points else 0]
    axes = ("starts", "dts", *["parameters"] * bool(varied), *["times"] * bool(points), "variables")
    times = spans[:, None] * np.arange(kept) if points else spans
    return Ensemble(model.name, model.variables, method.scheme.name, method.q, axes, dts, varied, times, arranged)

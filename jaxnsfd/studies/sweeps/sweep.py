"""A sweep: a map of basins at each value of a parameter, or each pair of values of two."""

import math
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import product
from typing import Any

import numpy as np

from jaxnsfd.attractors.distance import thinned
from jaxnsfd.basins.solvers.options import Solver
from jaxnsfd.basins.starts.layout import starts_for
from jaxnsfd.basins.starts.region import posed, posed_within, settling
from jaxnsfd.errors import InputError, SolverWarning, finite, listed, quoted
from jaxnsfd.integrate.devices import running_on
from jaxnsfd.jobs.progress import activity, bar
from jaxnsfd.jobs.runner import runner_for
from jaxnsfd.models.formulas.parser import plain_name
from jaxnsfd.models.model import Model, check_deterministic, frame_of, is_large
from jaxnsfd.schemes import SchemeChoice
from jaxnsfd.studies.constants import (
    LARGE_STARTS_IN_PLANE,
    MOST_GRID_VARIABLES,
    MOST_LABELS,
    MOST_PAIRS,
    MOST_RANGED,
    MOST_VALUES,
    SIDE_IN_PLANE,
    STARTS_IN_PLANE,
)
from jaxnsfd.studies.maps.job import Job
from jaxnsfd.studies.maps.result import Basins
from jaxnsfd.studies.maps.series import PARTS, Series, series
from jaxnsfd.studies.sweeps.changes import sweep_diagram
from jaxnsfd.studies.sweeps.plane import Plane, Values
from jaxnsfd.studies.sweeps.plane_store import write_plane
from jaxnsfd.studies.sweeps.records import PlaneSweep, Sweep
from jaxnsfd.studies.sweeps.tracking import Tracker, dynamics_of

ModelAt = Callable[[Values], Model]


def _axes(parameter: str | Sequence[str], values: Any) -> dict[str, Values]:
    names = [parameter] if isinstance(parameter, str) else list(parameter) if isinstance(parameter, Iterable) else []
    if not 1 <= len(names) <= 2 or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"a sweep varies one parameter or two, not {listed(map(str, names)) or quoted(parameter)}. "
            "Leave out a --vary, fix that parameter with --set, and run a sweep for each of its values."
        )
    lists = [values] if isinstance(parameter, str) else list(values) if isinstance(values, Iterable) else []
    if len(lists) != len(names):
        raise InputError('give a list of values for each parameter, as in sweep(model, ["a", "b"], [[1, 2], [3, 4]]).')
    axes = {plain_name(n): tuple(finite(n, x) for x in np.ravel(own).tolist()) for n, own in zip(names, lists)}
    if len(axes) < len(names):
        raise InputError(
            f"{quoted(names[0])} is varied twice. Give all its values in one --vary, or name another parameter."
        )
    if any(not 0 < len(own) <= MOST_VALUES or len(set(own)) < len(own) for own in axes.values()):
        raise InputError(f"a sweep needs from 1 to {MOST_VALUES:,} values of a parameter, all different.")
    if (count := math.prod(map(len, axes.values()))) > MOST_PAIRS:
        raise InputError(f"{count:,} pairs of values are past the limit of {MOST_PAIRS:,}. Give fewer.")
    return axes


def _smaller_maps(model: Model) -> tuple[int | None, int | None]:
    """The default grid or samples for two parameters."""
    held = frame_of(model).held
    if len(model.box) <= MOST_GRID_VARIABLES and not (held and held.chosen_box):
        return min(SIDE_IN_PLANE, round(STARTS_IN_PLANE ** (1 / len(model.box)))), None
    return None, LARGE_STARTS_IN_PLANE if is_large(model) else STARTS_IN_PLANE


def _along_a_line(name: str, values: Values, model_at: ModelAt, jobs: list[Job], runs: Series) -> Sweep:
    maps: list[Basins] = []

    def settling_at(value: float) -> Model:
        return settling(model_at((value,)), (name,))

    tracker = Tracker(settling_at, lambda value: dynamics_of(maps[-1], settling_at(value), jobs[0].solver))
    with bar(runs.runner.progress, "sweeping", "maps", len(jobs)) as shown:
        for value, job in zip(values, jobs):
            maps.append(runs.map(repr(value), replace(job, numbering=partial(tracker.labels, value))))
            with running_on(runs.runner.devices[0]):
                tracker.advance(value, maps[-1].attractors)
            shown.update()
    return Sweep(jobs[0].model.name, name, values, tuple(maps), runs.resumed)


def _over_a_plane(
    axes: dict[str, Values], model_at: ModelAt, job_at: Callable[[Values], Job], runs: Series
) -> PlaneSweep:
    plane = Plane(
        tuple(axes),
        tuple(tuple(sorted(own)) for own in axes.values()),
        model_at,
        job_at,
        runs.runner,
        runs.work and runs.work / PARTS,
    )
    maps, settings = dict(zip(plane.members, plane.maps())), tuple(product(*axes.values()))
    ordered = tuple(maps[setting] for setting in settings)
    if runs.work:
        write_plane(runs.work, runs.identity, axes, ordered)
    return PlaneSweep(ordered[0].model, tuple(axes), settings, ordered, plane.resumed if runs.work else None)


def _warn(names: Sequence[str], runs: Sequence[Basins], settings: Iterable[Values]) -> None:
    places: dict[str, list[Values]] = {}
    for setting, basins in zip(settings, runs):
        for warning in basins.warnings:
            places.setdefault(warning, []).append(setting)
    for warning, (first, *others) in places.items():
        place = ", ".join(f"{name} = {value:g}" for name, value in zip(names, first))
        more = f", and in {len(others):,} more maps" * bool(others)
        warnings.warn(f"at {place}{more}: {warning}", SolverWarning, stacklevel=3)


def sweep(
    model: Model,
    parameter: str | Sequence[str],
    values: Sequence[float] | Sequence[Sequence[float]],
    *,
    grid: int | None = None,
    samples: int | None = None,
    seed: int | None = None,
    scheme: SchemeChoice = None,
    dt: float | None = None,
    q: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    hold_totals: bool = False,
    refine: bool = False,
    max_steps: int | None = None,
    device: str | None = None,
    scheduler: Any = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: bool = True,
) -> Any:
    """A map of basins at each value of a parameter, with the options of `map_basins`.

    With two names and two lists of values, there is a map for each pair, by default of 4096 starts.

    >>> from jaxnsfd import load_model
    >>> sweep(load_model("logistic"), "r", [1, 2], grid=8).shares()
    {0: [1.0, 1.0]}
    """
    check_deterministic(model)
    axes = _axes(parameter, values)
    either_sign = tuple(name for name, own in axes.items() if min(own) < 0 <= max(own))
    solver, is_line = Solver(scheme, dt, q, max_steps, rtol, atol, either_sign), len(axes) == 1

    def given_at(setting: Values) -> Model:
        return model.replace(parameters=dict(zip(axes, map(float, setting))))

    some = list(product(*(thinned(np.sort(own), round(MOST_RANGED ** (1 / len(axes)))) for own in axes.values())))
    for setting in product(*axes.values()) if is_line else some:
        solver.checked(given_at(setting))
    ranged = [] if model.box else list(map(given_at, some))
    model_at = lru_cache(maxsize=64)(lambda setting: posed_within(given_at(setting), bool(hold_totals), ranged))

    def job_at(setting: Values) -> Job:
        there = model_at(setting)
        size = (grid, samples) if is_line or (grid, samples) != (None, None) else _smaller_maps(there)
        return Job(there, starts_for(there, *size, seed), solver.checked(given_at(setting)), bool(refine))

    settings = list(product(*axes.values()))
    with activity(progress, "finding totals, equilibria and ranges"):
        ranged = [posed(given, may_grow=len(settings) > 1) for given in ranged]
        jobs = list(map(job_at, settings if is_line else settings[:1]))
    if not is_line and (count := len(settings) * jobs[0].starts.count) > MOST_LABELS:
        raise InputError(
            f"the maps have {count:.2g} starts in all, and the limit is {MOST_LABELS:.2g}. Use a smaller --grid."
        )
    (name, numbers), *_ = axes.items()
    identity = jobs[0].identity() | (
        {"parameter": name, "values": numbers} if is_line else {"parameters": [*axes], "values": [*axes.values()]}
    )
    with runner_for(device, scheduler, progress) as runner, series(runner, out, "sweep", identity, force) as runs:
        result = (
            _along_a_line(name, numbers, model_at, jobs, runs)
            if is_line
            else _over_a_plane(axes, model_at, job_at, runs)
        )
        result = replace(result, _diagram_of=partial(sweep_diagram, model, axes, jobs[0].solver))
        runs.finish(result.summary)
    _warn(list(axes), result.runs, settings)
    return result

"""A sweep: a map of basins at each value of a parameter, each pair of values of two, or each draw of many."""

import hashlib
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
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
from jaxnsfd.stability.neighbours import Neighbours
from jaxnsfd.studies.constants import (
    LARGE_STARTS_IN_PLANE,
    MOST_GRID_VARIABLES,
    MOST_LABELS,
    MOST_PAIRS,
    MOST_RANGED,
    MOST_VALUES,
    SIDE_IN_PLANE,
    STARTS_IN_A_DRAW,
    STARTS_IN_PLANE,
)
from jaxnsfd.studies.maps.extras import Extras
from jaxnsfd.studies.maps.job import Job
from jaxnsfd.studies.maps.result import Basins
from jaxnsfd.studies.maps.series import PARTS, Series, series
from jaxnsfd.studies.sweeps.changes import sweep_diagram
from jaxnsfd.studies.sweeps.draws.census import draw_sweep
from jaxnsfd.studies.sweeps.draws.design import Design, design_for
from jaxnsfd.studies.sweeps.draws.record import DrawSweep, streamed_summary
from jaxnsfd.studies.sweeps.draws.undefined import ranged_models, undefined_draws
from jaxnsfd.studies.sweeps.families import Matching
from jaxnsfd.studies.sweeps.maps import Maps
from jaxnsfd.studies.sweeps.members import Members, Values
from jaxnsfd.studies.sweeps.records import PlaneSweep, Sweep
from jaxnsfd.studies.sweeps.store import write_draws, write_plane
from jaxnsfd.studies.sweeps.tracking import Tracker, dynamics_of

ModelAt = Callable[[Values], Model]
Begun = Callable[[dict[str, Any]], AbstractContextManager[Series]]  # opens the folder of a sweep with this identity


def _axes(parameter: Any, values: Any) -> dict[str, Values]:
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


def _smaller_maps(model: Model, count: int) -> tuple[int | None, int | None]:
    """The grid or the samples of a map with about so many starts."""
    held = frame_of(model).held
    if len(model.box) <= MOST_GRID_VARIABLES and not (held and held.chosen_box):
        return min(SIDE_IN_PLANE, round(count ** (1 / len(model.box)))), None
    return None, LARGE_STARTS_IN_PLANE if is_large(model) else count


@dataclass(frozen=True, eq=False)
class _Jobs:
    """The model and the job at any values of the parameters that vary."""

    model: Model
    names: tuple[str, ...]
    solver: Solver
    extras: Extras
    hold_totals: bool
    refine: bool
    size: tuple[int | None, int | None]  # the grid and the samples that were asked for
    seed: int | None
    usual_starts: int | None  # of a map, if not those of `basins`
    ranged: list[Model] = field(default_factory=list)  # for a model with no box: it, with ranges chosen at some values
    seeds_draws: bool = False  # whether the seed has a use even on a grid

    def given_at(self, setting: Values) -> Model:
        return self.model.replace(parameters=dict(zip(self.names, map(float, setting))))

    @cached_property
    def model_at(self) -> ModelAt:
        return lru_cache(maxsize=64)(
            lambda setting: posed_within(self.given_at(setting), self.hold_totals, self.ranged)
        )

    def at(self, setting: Values) -> Job:
        there, size = self.model_at(setting), self.size
        size = _smaller_maps(there, self.usual_starts) if self.usual_starts and size == (None, None) else size
        starts = starts_for(there, *size, None if self.seeds_draws and size[1] is None else self.seed)
        return Job(there, starts, self.solver.checked(self.given_at(setting)), self.refine, extras=self.extras)

    def identity(self, job: Job) -> dict[str, Any]:
        return job.identity() | {name: x for name, x in vars(self.extras).items() if x}


def _check_size(maps: int, job: Job, remedy: str) -> None:
    if (count := maps * job.starts.count) > MOST_LABELS:
        raise InputError(f"the maps have {count:.2g} starts in all, and the limit is {MOST_LABELS:.2g}. {remedy}")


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


def _members(jobs: _Jobs, values: np.ndarray, grid: Neighbours | None, runs: Series, **more: Any) -> Members:
    return Members(
        jobs.names, values, grid, jobs.model_at, jobs.at, runs.runner, runs.work and runs.work / PARTS, **more
    )


def _labelled(members: Members, label: Callable[[Matching], tuple[np.ndarray, int]]) -> tuple[Maps, int]:
    """The maps with the same labels for the same attractors, and the number of such labels. Outcomes have theirs."""
    maps = members.maps()
    if frame_of(members.job.model).outcomes:
        return maps.renumbered(maps.ends.labels), len(maps.first.attractors)
    with running_on(members.runner.devices[0]), activity(members.runner.progress, "matching the labels"):
        labels, count = label(Matching(members, maps))
    return maps.renumbered(labels), count


def _over_a_plane(axes: dict[str, Values], jobs: _Jobs, runs: Series) -> PlaneSweep:
    ascending, settings = list(product(*map(sorted, axes.values()))), tuple(product(*axes.values()))
    members = _members(jobs, np.array(ascending), Neighbours.on_a_grid(tuple(map(len, axes.values()))), runs)
    maps = dict(zip(ascending, _labelled(members, lambda matching: (matching.over_a_plane(), 0))[0]))
    ordered = tuple(maps[setting] for setting in settings)
    if runs.work:
        write_plane(runs.work, runs.identity, axes, ordered)
    return PlaneSweep(ordered[0].model, tuple(axes), settings, ordered, members.resumed if runs.work else None)


def _warn(names: Sequence[str], settings: Any, found: Iterable[tuple[str, Sequence[int]]]) -> None:
    """Gives each warning once, with the first of the maps that have it."""
    places: dict[str, list[int]] = {}
    for warning, runs in found:
        places.setdefault(warning, []).extend(runs)
    for warning, runs in places.items():
        place = ", ".join(f"{name} = {value:g}" for name, value in zip(names, settings[min(runs)]))
        more = f", and in {len(runs) - 1:,} more maps" * (len(runs) > 1)
        warnings.warn(f"at {place}{more}: {warning}", SolverWarning, stacklevel=4)


def _of_values(axes: dict[str, Values], jobs: _Jobs, begun: Begun, progress: bool) -> Sweep | PlaneSweep:
    settings, is_line = list(product(*axes.values())), len(axes) == 1
    some = list(product(*(thinned(np.sort(own), round(MOST_RANGED ** (1 / len(axes)))) for own in axes.values())))
    for setting in settings if is_line else some:
        jobs.solver.checked(jobs.given_at(setting))
    with activity(progress, "finding totals, equilibria and ranges"):
        jobs.ranged.extend(posed(jobs.given_at(x), may_grow=len(settings) > 1) for x in some if not jobs.model.box)
        each = list(map(jobs.at, settings if is_line else settings[:1]))
    if not is_line:
        _check_size(len(settings), each[0], "Use a smaller --grid.")
    (name, numbers), *_ = axes.items()
    identity = jobs.identity(each[0]) | (
        {"parameter": name, "values": numbers} if is_line else {"parameters": [*axes], "values": [*axes.values()]}
    )
    with begun(identity) as runs:
        result = _along_a_line(name, numbers, jobs.model_at, each, runs) if is_line else _over_a_plane(axes, jobs, runs)
        result = replace(result, _diagram_of=partial(sweep_diagram, jobs.model, axes, each[0].solver))
        runs.finish(result.summary)
    _warn(list(axes), settings, ((text, [n]) for n, run in enumerate(result.runs) for text in run.warnings))
    return result


def _of_draws(design: Design, jobs: _Jobs, begun: Begun, progress: bool) -> DrawSweep:
    with activity(progress, "finding totals, equilibria and ranges"):
        undefined = undefined_draws(design, jobs.given_at)
        defined = np.delete(design.values, list(undefined), axis=0)
        jobs.ranged.extend(
            ranged_models([jobs.given_at(tuple(x)) for x in defined[:MOST_RANGED] if not jobs.model.box])
        )
        first = jobs.at(tuple(defined[0].tolist()))
    _check_size(len(design.values), first, "Use fewer --draws, or a smaller --grid.")
    drawn = {"count": len(design.values), "sha256": hashlib.sha256(design.values.tobytes()).hexdigest()}
    with begun(jobs.identity(first) | {"parameters": design.names, "draws": drawn}) as runs:
        members = _members(jobs, design.values, None, runs, undefined=undefined)
        maps, matched = _labelled(members, Matching.among_draws)
        result = draw_sweep(design, maps, matched, members.resumed if runs.work else None)
        if runs.work:
            write_draws(runs.work, runs.identity, result, maps)
        runs.finish(partial(streamed_summary, result))
    _warn(design.names, design.values, maps.warnings())
    return result


def sweep(
    model: Model,
    parameter: str | Sequence[str] | None = None,
    values: Sequence[float] | Sequence[Sequence[float]] | None = None,
    *,
    draw: Mapping[str, Any] | None = None,
    draws: int | None = None,
    parameters: Any = None,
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
    settle_within: float | None = None,
    within: float | None = None,
    device: str | None = None,
    scheduler: Any = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: bool = True,
) -> Any:
    """A map of basins at each value of a parameter, with the options of `map_basins`.

    With two names and two lists of values, there is a map for each pair, by default of 4096 starts.

    For uncertain parameters, `draw` gives each a distribution such as "uniform:0:1", of which there are so many
    `draws`; or `parameters` is a table or a fit. There is then a map for each draw, by default of 1024 starts.

    >>> from jaxnsfd import load_model
    >>> sweep(load_model("logistic"), "r", [1, 2], grid=8).shares()
    {0: [1.0, 1.0]}
    >>> drawn = sweep(load_model("logistic"), draw={"r": "uniform:1:2"}, draws=8)
    >>> [(row.attractors, row.count) for row in drawn.census]
    [(1, 8)]
    """
    check_deterministic(model)
    is_drawn, extras = (
        (draw, draws) != (None, None) or parameters is not None,
        Extras(settle_within, within=within).checked(),
    )
    if is_drawn == (parameter is not None or values is not None):
        raise InputError(
            "a sweep takes either values, with --vary, or uncertain parameters, with --draw or --parameters. "
            + ("To compare values of one more parameter, fix it with --set in each sweep." if is_drawn else "Give one.")
        )
    design = design_for(model, draw, draws, parameters, seed) if is_drawn else None
    axes = {} if design else _axes(parameter, values)
    columns: dict[str, Any] = dict(zip(design.names, design.values.T)) if design else axes
    either_sign = tuple(name for name, own in columns.items() if np.min(own) < 0 <= np.max(own))
    solver = Solver(scheme, dt, q, max_steps, rtol, atol, either_sign)
    usual = STARTS_IN_A_DRAW if design else STARTS_IN_PLANE if len(axes) > 1 else None
    jobs = _Jobs(
        model,
        tuple(columns),
        solver,
        extras,
        bool(hold_totals),
        bool(refine),
        (grid, samples),
        seed,
        usual,
        seeds_draws=is_drawn,
    )

    @contextmanager
    def begun(identity: dict[str, Any]) -> Iterator[Series]:
        with runner_for(device, scheduler, progress) as runner, series(runner, out, "sweep", identity, force) as runs:
            yield runs

    return _of_draws(design, jobs, begun, progress) if design else _of_values(axes, jobs, begun, progress)

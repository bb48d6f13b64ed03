"""How likely noise is to take a state to each target, and how soon."""

import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxnsfd.attractors.distance import thinned
from jaxnsfd.basins.starts.layout import centres, starts_for
from jaxnsfd.errors import InputError, SolverWarning, positive, whole
from jaxnsfd.integrate.devices import running_on
from jaxnsfd.integrate.labels import DIVERGED, RUNNING
from jaxnsfd.integrate.noise.dynamics import noise_of, noisy_dynamics, usual_step
from jaxnsfd.integrate.noise.passage import Limits, Passage
from jaxnsfd.integrate.recording.trajectory import after_start_events
from jaxnsfd.jobs.progress import activity
from jaxnsfd.jobs.runner import Runner, runner_for
from jaxnsfd.models.model import Model, check_model, system_of, without_noise
from jaxnsfd.models.probes import ROWS, rates_at
from jaxnsfd.quiet import quietly
from jaxnsfd.schemes import SchemeChoice, scheme_identity
from jaxnsfd.stability.method import noisy_method
from jaxnsfd.studies.maps.mapping import map_basins
from jaxnsfd.studies.maps.series import TIPPING_PARTS, series
from jaxnsfd.studies.maps.tile_run import journal_for
from jaxnsfd.studies.simulate import check_domain, start_of
from jaxnsfd.studies.tipping import constants
from jaxnsfd.studies.tipping.direct import LOST, Batch, Estimate, direct_estimate
from jaxnsfd.studies.tipping.goals import Goals, attractor_goals, given_goals
from jaxnsfd.studies.tipping.planning import GRID, RUN, Checked, Pilot, checked, piloted
from jaxnsfd.studies.tipping.record import DIRECT, FORWARD_FLUX, StepCheck, Tipping
from jaxnsfd.studies.tipping.splitting import NotWaiting, escape_rates, rare_estimate
from jaxnsfd.studies.tipping.store import write_chances
from jaxnsfd.text import point


@dataclass(frozen=True, eq=False)
class _Study:
    pilot: Pilot
    starts: np.ndarray  # at which the step is checked
    within: float
    may_change: bool  # the step
    seed: int
    runner: Runner

    def _checked(self, estimate_at: Any, work: Callable[[float], float]) -> Checked:
        dynamics = self.pilot.passage.dynamics
        if dynamics.model.kind == "map":
            return Checked(1.0, estimate_at(1.0, 0), StepCheck(1.0, False))
        return checked(estimate_at, dynamics.dt, self.may_change, work)

    def batch(self, dt: float, paths: int, number: int = 0) -> Batch:
        until = self.pilot.horizon(self.within)
        return Batch(self.pilot.passage.at(dt), self.starts, paths, until, (self.seed, RUN, number))

    def direct(self, given: int | None, usual: int) -> tuple[Checked, int]:
        """Unless they are given, a shorter step gets fewer paths, so that the work stays the same."""
        work = self.pilot.work(self.pilot.horizon(self.within)) * len(self.starts) * self.pilot.passage.dynamics.dt

        def paths_at(dt: float) -> int:
            return given or int(np.clip(constants.USUAL_WORK * dt // work, constants.FEWEST_PATHS, usual))

        def estimate_at(dt: float, number: int) -> Estimate:
            paths = paths_at(min(dt, self.pilot.passage.dynamics.dt))
            return direct_estimate(self.batch(dt, paths, number).sums(self.runner))

        return (found := self._checked(estimate_at, lambda dt: paths_at(dt) * work / dt)), paths_at(found.dt)

    def rare(self, given: int | None) -> tuple[Checked, int] | None:
        """None unless paths wait for too long in one place, under equations that do not change with time."""
        pilot, passage, size = self.pilot, self.pilot.passage, self.starts.shape[1]
        if not pilot.is_stalled or self.within <= pilot.until or passage.uses_time or DIVERGED in pilot.paths.end:
            return None
        if not pilot.is_stationary():
            return None
        room = max(constants.FEWEST_PATHS // 4, constants.TILE_VALUES * constants.FEW_VARIABLES // size)
        usual = constants.TRIALS if size <= constants.FEW_VARIABLES else constants.FEWEST_PATHS
        trials = int(np.clip(given // constants.REPLICAS if given else usual, constants.FEWEST_PATHS // 4, room))

        def estimate_at(dt: float, number: int) -> Estimate:
            rates = escape_rates(passage.at(dt), pilot.waiting, trials, (self.seed, RUN, number))
            return rare_estimate(rates, *pilot.early(), self.within)

        with suppress(NotWaiting), activity(self.runner.progress, "forward flux sampling"):
            found = self._checked(estimate_at, lambda dt: constants.USUAL_WORK * passage.dynamics.dt / dt)
            return found, trials * constants.REPLICAS
        return None


def _pictured(batch: Batch, rare_mean: float | None) -> dict[str, Any]:
    """The survival curve and some paths. Those of a rare event only show the waiting."""
    passage, dt, system = batch.passage, batch.passage.dynamics.dt, system_of(batch.passage.dynamics.model)
    if rare_mean:
        survival, longest = None, constants.TRIAL_STEPS // constants.REFINEMENT
    else:
        paths = batch.ended(np.arange(min(batch.paths, constants.PILOT_PATHS)))
        times = np.where(paths.end == RUNNING, np.inf, passage.times(paths))
        marks = np.linspace(0, min(batch.until, np.quantile(times, 0.995, method="higher")), constants.SURVIVAL_POINTS)
        survival = np.column_stack([marks, (times > marks[:, None]).mean(axis=1)])
        longest = paths.steps[: constants.SHOWN_PATHS].max()
    shown = [batch.begun(np.arange(min(batch.paths, constants.SHOWN_PATHS)))]
    for steps in np.unique(np.linspace(1, longest, constants.SHOWN_POINTS).round()):
        shown.append(passage.run(shown[-1], Limits(steps)))
    rows = np.array([np.column_stack([x.steps * dt, system.joined(x.state)]) for x in shown]).swapaxes(0, 1)
    return {"survival": survival, "examples": tuple(x[np.diff(x[:, 0], prepend=-1) > 0] for x in rows)}


def _grid(model: Model, grid: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    layout = starts_for(without_noise(model), whole("grid", grid))
    if layout.count > constants.MOST_STARTS:
        raise InputError(
            f"{layout.count:,} starts are over the limit of {constants.MOST_STARTS:,}. Use a smaller grid."
        )
    axes = {name: centres(*bounds, grid) for name, bounds in model.box.items()}
    return layout.states(np.unravel_index(np.arange(layout.count), layout.shape)), axes


def _open_starts(passage: Passage, goals: Goals, starts: np.ndarray) -> np.ndarray:
    """Some of the starts that lie in no target."""
    ends = passage.paths_from(starts, 0, np.arange(len(starts))).end
    if (ends != RUNNING).all():
        who = "every start" if len(starts) > 1 else f"the start {point(starts[0])}"
        raise InputError(
            f"{who} is already at a target, such as {goals.records[ends[0]].name}. Choose another with "
            f"{'--box' if len(starts) > 1 else '--start'}, or another target with --to."
        )
    return thinned(np.random.default_rng(0).permutation(starts[ends == RUNNING]), constants.CHECKED_STARTS)


def _warnings(result: Tipping, doubt: str | None, within: float) -> Iterator[str]:
    if result.step_check and not result.step_check.agrees:
        yield (
            f"the results at dt = {result.dt:.4g} and {result.step_check.dt:.4g} differ by more than their sampling "
            "error, so the step may bias them beyond the intervals. Give a smaller --dt."
        )
    if result.diverged:
        yield f"{result.diverged:,} paths blew up or became undefined. They reach no target, and are not in the mean."
    if result.not_arrived and result.within != within:
        yield (
            f"{result.not_arrived:,} paths had not arrived by t = {result.within:.6g}, when they were stopped. "
            "They may be unable to reach a target. The chances hold for that time; set another with --within."
        )
    yield from [doubt] if doubt else ()


def _record(model: Model, goals: Goals, study: _Study, found: Checked, paths: int, is_rare: bool) -> Tipping:
    estimate, method, until = found.estimate, study.pilot.passage.dynamics.method, study.pilot.horizon(study.within)
    within = until if estimate.not_arrived else study.within
    notes = [*goals.notes]
    if system_of(model).events and model.kind != "map":
        notes.append("Events are looked for only at the ends of steps, so their bias falls only as the root of dt.")
    if is_rare:
        notes.append(
            f"Waiting would take too long, so this comes from forward flux sampling, in {constants.REPLICAS} "
            "independent replicas. The time to tip is then exponentially distributed."
        )
    result = Tipping(
        model.name,
        model.variables,
        FORWARD_FLUX if is_rare else DIRECT,
        method.scheme.name,
        found.dt,
        method.q,
        None if model.kind == "map" else found.check,
        study.seed,
        paths,
        None if within == math.inf else within,
        tuple(replace(x, probability=p, interval=bounds) for x, (p, bounds) in zip(goals.records, estimate.chances)),
        *estimate[1:5],
        tuple(notes),
    )
    return replace(result, warnings=tuple(_warnings(result, estimate.doubt, study.within)))


def tipping(
    model: Model,
    to: str | Sequence[str] | None = None,
    *,
    within: float | None = None,
    paths: int | None = None,
    grid: int | None = None,
    scheme: SchemeChoice = None,
    dt: float | None = None,
    q: float | None = None,
    seed: int = 0,
    device: str | None = None,
    scheduler: Any = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: bool = True,
) -> Tipping:
    """The chance that noise takes the default start to each target first, and the mean time until it reaches one.

    `to` holds conditions such as "x > 0". Without it, the targets are the other attractors. `within` limits the time.
    With `grid`, so many starts along each variable of the box get `paths` paths each, and `probability` has their
    chances. The step and the number of paths are chosen if they are left out, and the step is checked against another.
    `scheme` is that of the drift. `out`, `scheduler` and `device` are as for `map_basins`.
    """
    check_model(model)
    noise_of(model, "find the rate or size at which it tips with --critical")
    seed, span = whole("seed", seed, 0), math.inf if within is None else positive("within", within)
    given = None if paths is None else whole("paths", paths, 2, constants.MOST_PATHS)
    if model.kind == "map" and (dt not in (None, 1) or span % 1 > 0):
        raise InputError("this model is a map, which takes whole steps of 1. Leave out dt, and give a whole --within.")
    starts, axes = (start_of(model)[None], {}) if grid is None else _grid(model, grid)
    if given and given * len(starts) > constants.MOST_PATHS:
        raise InputError(f"that is over the limit of {constants.MOST_PATHS:.0e} paths. Use fewer, or a smaller grid.")
    if not np.isfinite(rates_at(model, thinned(starts, ROWS))).all(axis=1).any():
        raise InputError(f"the equations are undefined at the start {point(starts[0])}. Check it, and the parameters.")
    check_domain(model, method := noisy_method(model, scheme, q), starts)
    texts, may_change = [to] if isinstance(to, str) else list(to or ()), dt is None and model.kind != "map"
    first = constants.BOLDNESS * usual_step(model, starts) if may_change else positive("dt", 1 if dt is None else dt)
    job: dict[str, Any] = {
        "model": model.text,
        "parameters": model.parameters,
        "box": model.box,
        "start": model.start,
        "to": texts,
    }
    job |= {"within": within, "paths": paths, "grid": grid, "seed": seed}
    job |= {"scheme": scheme_identity(model, scheme), "dt": dt, "q": q}
    with runner_for(device, scheduler, progress) as runner, running_on(runner.devices[0]):
        with activity(progress, "finding the targets"):
            goals = given_goals(model, texts) if texts else attractor_goals(model, None if axes else starts[0])
            passage = Passage(noisy_dynamics(model, method, first, starts), goals.targets, goals.sizes)
            starts = after_start_events(passage.dynamics, starts, ROWS)
            some = _open_starts(passage, goals, starts)
        with series(runner, out, "tipping", job, force) as folder:
            with activity(progress, "running a few paths"):
                study = _Study(piloted(passage, some, span, may_change, seed), some, span, may_change, seed, runner)
            rare = None if axes else study.rare(given)
            found, count = rare or study.direct(given, constants.PATHS_ON_A_GRID if axes else constants.USUAL_PATHS)
            batch, more = study.batch(found.dt, count), dict[str, Any]()
            if axes:
                batch = replace(batch, starts=starts, seed=(seed, GRID))
                parts = folder.work and folder.work / TIPPING_PARTS
                sums = batch.sums(runner, journal_for(batch.ledger(), parts, job, ["row", "sum"]) if parts else None)
                found = found._replace(estimate=direct_estimate(sums))
                more = {
                    "coordinates": axes,
                    "probability": sums[:, :LOST].reshape(*map(len, axes.values()), -1) / count,
                }
                with suppress(InputError), quietly():  # the picture then has no boundary
                    size = constants.BOUNDARY_GRID if len(axes) < 3 else grid
                    more["basins"] = map_basins(without_noise(model), size, device=device, progress=False)
            else:
                more = _pictured(batch, rare and found.estimate.mean_time)
            result = replace(_record(model, goals, study, found, count, bool(rare)), **more)
            if axes and folder.work:
                write_chances(folder.work, job, result, sums)
            folder.finish(result.summary)
    for warning in result.warnings:
        warnings.warn(warning, SolverWarning, stacklevel=2)
    return result

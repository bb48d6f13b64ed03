"""The step, the time and the number of paths that a study needs, and the check of that step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxnsfd.integrate.labels import RUNNING, rows_in
from jaxnsfd.integrate.noise.dynamics import dividing
from jaxnsfd.integrate.noise.passage import Limits, Passage, Paths
from jaxnsfd.models.model import system_of
from jaxnsfd.studies.tipping import constants
from jaxnsfd.studies.tipping.constants import PATIENCE, REFINEMENT
from jaxnsfd.studies.tipping.direct import Batch, Estimate, quantile_for
from jaxnsfd.studies.tipping.record import Interval, StepCheck
from jaxnsfd.tolerances import ROUNDING, SAME_STATE

PILOT, RUN, GRID = range(3)  # each has random numbers of its own


@dataclass(frozen=True, eq=False)
class Pilot:
    """A few paths that have been run for a while."""

    passage: Passage
    paths: Paths
    until: float

    @property
    def times(self) -> np.ndarray:
        return self.passage.times(self.paths)

    @property
    def waiting(self) -> Paths:
        return rows_in(self.paths, self.paths.end == RUNNING)

    @property
    def is_stalled(self) -> bool:
        """Whether most of the paths that were under way at half time still are."""
        return bool(2 * len(self.waiting.end) > np.count_nonzero(self.times > self.until / 2))

    def is_stationary(self) -> bool:
        """Whether the waiting paths are still spread in the same way after half as long again.

        A slow variable that drifts or diffuses would change the rate of escape as they wait.
        """
        dynamics, before = self.passage.dynamics, self.waiting
        after = self.passage.run(before, Limits(1.5 * before.steps))
        if np.count_nonzero(stays := after.end == RUNNING) < 2:
            return False
        space, system = dynamics.space, system_of(dynamics.model)
        first, second = (space.wrapped(system.joined(paths.state)[stays]) for paths in (before, after))
        moves = np.hstack([second - first, np.abs(second - second.mean(axis=0)) - np.abs(first - first.mean(axis=0))])
        limits = constants.DRIFTING * moves.std(axis=0) / len(moves) ** 0.5 + SAME_STATE * np.tile(space.scale, 2)
        return bool((np.abs(moves.mean(axis=0)) <= limits).all())

    def horizon(self, within: float) -> float:
        """The time for which paths are followed."""
        if self.is_stalled and within == math.inf:
            return self.until
        return min(within, self.until * (PATIENCE if self.times.max() > self.until / PATIENCE else REFINEMENT))

    def work(self, until: float) -> float:
        """About what one path takes."""
        later = (until - self.until if self.is_stalled else self.until) * (until > self.until)
        time = self.times.mean() + later * np.mean(self.paths.end == RUNNING)
        return max(1.0, float(time) / self.passage.dynamics.dt) * len(self.passage.dynamics.model.variables)

    def early(self) -> tuple[np.ndarray, np.ndarray]:
        """The ends and times so far at a moment when the start is forgotten, or at t = 0 if none has ended by then."""
        moment = self.until / PATIENCE
        is_over = self.times <= moment
        return np.where(is_over, self.paths.end, RUNNING), np.where(is_over, self.times, moment * is_over.any())


def piloted(passage: Passage, starts: np.ndarray, within: float, may_change: bool, seed: int) -> Pilot:
    """The pilot at a step that divides `within`, and that is short beside the time which the paths take."""
    size, dt = starts.shape[1], passage.dynamics.dt
    count = constants.PILOT_PATHS if size <= constants.FEW_VARIABLES else constants.FEWEST_PATHS
    if within < math.inf and passage.dynamics.model.kind != "map":
        spans = constants.FEWEST_STEPS if may_change else 1
        dt = dividing(dt, within / spans)
    each, steps = (
        count // len(starts),
        2 ** int(math.log2(max(constants.PILOT_WORK // count // size, constants.PILOT_PATHS))),
    )
    while True:
        batch = Batch(passage.at(dt), starts, each, min(within, steps * dt), (seed, PILOT))
        pilot = Pilot(batch.passage, batch.ended(np.arange(each * len(starts))), batch.until)
        taken = pilot.paths.steps[pilot.paths.steps > 0]
        is_short = len(taken) and taken.mean() < constants.FEWEST_STEPS / 2 and dt > ROUNDING * passage.dynamics.dt
        if not (may_change and is_short):
            return pilot
        dt /= REFINEMENT


class Checked(NamedTuple):
    dt: float
    estimate: Estimate
    check: StepCheck


def _agree(first: Estimate, second: Estimate) -> bool:
    gaps, errors = np.abs(first.compared - second.compared), np.hypot(first.errors, second.errors)
    return not (gaps > quantile_for(len(gaps)) * errors + ROUNDING * np.abs(first.compared)).any()


def _with_bias(fine: Estimate, coarse: Estimate) -> Estimate:
    """Stretches each interval by as much as shorter steps would still move its value, if the bias is of first order."""

    def stretched(bounds: Interval, value: float | None, before: float | None, most: float) -> Interval:
        shift = 0.0 if value is None or before is None else (value - before) / (REFINEMENT - 1)
        return max(0.0, bounds[0] + min(shift, 0)), min(most, bounds[1] + max(shift, 0))

    return fine._replace(
        chances=[
            (p, stretched(bounds, p, before, 1.0)) for (p, bounds), (before, _) in zip(fine.chances, coarse.chances)
        ],
        mean_time_interval=stretched(fine.mean_time_interval, fine.mean_time, coarse.mean_time, math.inf),
    )


def checked(
    estimate_at: Callable[[float, int], Estimate], dt: float, may_change: bool, work: Callable[[float], float]
) -> Checked:
    """The estimate at the first step that agrees with a longer one. A given step is compared with a shorter one.

    `estimate_at` takes a step and the number of a run, and `work` says what it takes at a step.
    """
    if not may_change:
        found, finer = estimate_at(dt, 0), estimate_at(dt / REFINEMENT, 1)
        return Checked(dt, found, StepCheck(dt / REFINEMENT, _agree(found, finer)))
    coarse, number = estimate_at(REFINEMENT * dt, 1), 1
    while True:
        found = estimate_at(dt, 0 if number == 1 else number)
        if (agrees := _agree(coarse, found)) or work(dt / REFINEMENT) > constants.MOST_WORK:
            return Checked(dt, _with_bias(found, coarse), StepCheck(REFINEMENT * dt, agrees))
        coarse, dt, number = found, dt / REFINEMENT, number + 1

"""Rare events, by forward flux sampling (Allen, Warren and ten Wolde, 2005).

The rate of escape is the rate at which a waiting path crosses a first interface, times the chances of getting from each
interface to the next before falling back. The interfaces are levels of the targets' margin, placed by separate trials.
"""

import math
from dataclasses import dataclass
from itertools import count

import numpy as np

from jaxnsfd.integrate.labels import DIVERGED, RUNNING, rows_in
from jaxnsfd.integrate.noise.passage import FELL, ROSE, Limits, Passage, Paths
from jaxnsfd.studies.tipping import constants
from jaxnsfd.studies.tipping.constants import REACHING, REPLICAS
from jaxnsfd.studies.tipping.direct import Estimate, quantile_for


class NotWaiting(Exception):
    """The paths do not rest in one place and leave it in rare, quick moves, as the method needs."""


@dataclass(frozen=True, eq=False)
class _Sampler:
    passage: Passage
    seed: tuple[int, ...]
    generator: np.random.Generator

    def copies(self, paths: Paths, rows: np.ndarray) -> Paths:
        """Some of the paths, with random numbers of their own from here on."""
        stream = self.passage.streams((*self.seed, int(self.generator.integers(2**62))), np.arange(len(rows)))
        return (chosen := rows_in(paths, rows))._replace(stream=stream, highest=chosen.score)

    def resumed(self, paths: Paths, floor: float, ceiling: float) -> Paths:
        """Runs each path until it falls to the floor, rises to the ceiling, or arrives."""
        end = np.where(paths.score >= ceiling, ROSE, np.where(paths.score <= floor, FELL, RUNNING))
        paths = paths._replace(end=np.where(paths.end < 0, end, paths.end))
        paths = self.passage.run(paths, Limits(paths.steps + constants.TRIAL_STEPS, floor, ceiling))
        if np.isin(paths.end, (RUNNING, DIVERGED)).any():
            raise NotWaiting
        return paths

    def resampled(self, paths: Paths, chosen: np.ndarray) -> Paths:
        """Each replica fills up with copies of its own chosen paths."""
        places = np.arange(len(chosen)).reshape(REPLICAS, -1)
        pools = [own[chosen[own]] if chosen[own].any() else np.flatnonzero(chosen) for own in places]
        return self.copies(
            paths, np.concatenate([np.resize(self.generator.permutation(x), len(places[0])) for x in pools])
        )

    def flux(self, paths: Paths, floor: float, first: float) -> tuple[Paths, np.ndarray]:
        """The paths as they cross the first interface from the resting state, and how often each replica's do."""
        for crossing in range(2 * constants.CROSSINGS):
            paths = paths._replace(steps=paths.steps * (crossing != constants.CROSSINGS))
            paths = self.resumed(self.resumed(paths, floor, math.inf), -math.inf, first)
        kept, steps = (paths.end == ROSE).reshape(REPLICAS, -1), paths.steps.reshape(REPLICAS, -1)
        if not kept.any(axis=1).all():
            raise NotWaiting
        rates = constants.CROSSINGS * kept.sum(axis=1) / ((steps * kept).sum(axis=1) * self.passage.dynamics.dt)
        return self.resampled(paths, kept.ravel()), rates

    def next_interface(self, paths: Paths, floor: float) -> float:
        trials = self.copies(paths, self.generator.integers(len(paths.end), size=len(paths.end) // REPLICAS))
        trials = self.resumed(trials, floor, math.inf)
        return float(np.quantile(np.where(trials.end < 0, trials.highest, np.inf), 1 - REACHING, method="higher"))


def escape_rates(passage: Passage, waiting: Paths, trials: int, seed: tuple[int, ...]) -> np.ndarray:
    """For each replica and each target, the rate at which paths like the `waiting` ones reach it."""
    sampler, size = _Sampler(passage, seed, np.random.default_rng(seed)), len(waiting.end) // REPLICAS
    floor, level = np.quantile(waiting.score, (constants.RESTING, constants.FIRST_INTERFACE))
    if not size or not level > floor:
        raise NotWaiting
    rows = (np.arange(REPLICAS)[:, None] * size + np.arange(trials) % size).ravel()
    paths, rates = sampler.flux(sampler.copies(waiting, rows), floor, level)
    for number in count():
        level = max(sampler.next_interface(paths, floor), np.nextafter(level, math.inf))
        paths = sampler.resumed(paths, floor, level)
        if level == math.inf:
            break
        if number > constants.MOST_INTERFACES or not (onward := paths.end != FELL).any():
            raise NotWaiting
        paths, rates = sampler.resampled(paths, onward), rates * onward.reshape(REPLICAS, -1).mean(axis=1)
    found = rates[:, None] * (paths.end.reshape(REPLICAS, -1, 1) == np.arange(len(passage.targets))).mean(axis=1)
    if not found.any():
        raise NotWaiting
    return found


def rare_estimate(rates: np.ndarray, ends: np.ndarray, times: np.ndarray, within: float) -> Estimate:
    """Joins the rates to the `ends` and `times` of paths that were run for a while, in case some left early."""
    arrived, waiting = ends[:, None] == np.arange(rates.shape[1]), (ends == RUNNING)[:, None]

    def by_path(rates: np.ndarray) -> np.ndarray:
        """What each path is expected to end with: its chance of each target, and its time."""
        total = rates.sum() or math.nan
        later = -np.expm1(-total * (within - times))[:, None] * rates / total
        return np.column_stack([arrived + waiting * later, times + waiting[:, 0] / total])

    each = by_path(rates.mean(axis=0))
    values = each.mean(axis=0)
    jackknife = [by_path(np.delete(rates, i, axis=0).mean(axis=0)).mean(axis=0) for i in range(REPLICAS)]
    errors = np.sqrt((REPLICAS - 1) * np.var(jackknife, axis=0) + each.var(axis=0) / len(each))
    factors = np.exp(quantile_for(1, REPLICAS) * errors / np.where(values > 0, values, 1))
    low, high = (values / factors).tolist(), (values * factors).tolist()
    # A target that no trial has reached is at most as likely as a few of those that arrived elsewhere.
    unseen = values[:-1].sum() / REPLICAS
    chances = [(min(float(x), 1), (min(a, 1), min(b, 1) if x else unseen)) for x, a, b in zip(values[:-1], low, high)]
    totals = rates.sum(axis=1)
    doubt = (
        "the replicas of forward flux sampling differ widely, so the interval may be too narrow. Give more --paths, or "
        "a target whose formula rises steadily along the way there."
    )
    is_skewed = not totals.std() < constants.MOST_SPREAD * totals.mean()
    return Estimate(chances, float(values[-1]), (low[-1], high[-1]), 0, 0, values, errors, doubt if is_skewed else None)

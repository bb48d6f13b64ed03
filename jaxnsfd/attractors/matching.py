"""Which attractor after a change of the parameters or the solver is which before it.

Attractors that have hardly moved are matched by nearness. An isolated equilibrium that has moved farther is found by
continuation, and any other attractor by following an orbit on it while the parameters change slowly.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxnsfd.attractors.constants import (
    DISTORTION,
    FORCED_SAMPLES,
    LAG,
    LAST_SAMPLES,
    PHASE_WEIGHT,
    SAMPLING_ERROR,
    STAGE_JUMP,
    STAGE_SAMPLES,
    STAGES,
)
from jaxnsfd.attractors.distance import distances_to, separation
from jaxnsfd.attractors.known import KnownAttractor
from jaxnsfd.attractors.record import ELSEWHERE, OUTCOME, Attractor
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import OTHER_ENDS
from jaxnsfd.integrate.recording.orbits import record
from jaxnsfd.models.model import LARGEST_BOUND, Model, is_large, system_of
from jaxnsfd.models.space import Space, space_of
from jaxnsfd.stability.constants import DOUBLE_ROOT_ERROR, SMALL_MOVE
from jaxnsfd.stability.continuation import StepSizes
from jaxnsfd.stability.newton import SEARCH, Rule
from jaxnsfd.stability.roots import examine, solve
from jaxnsfd.stability.stable_branches import CAREFUL, ModelAt, continue_stable
from jaxnsfd.tolerances import SAME_STATE

Found = KnownAttractor | Attractor
Matches = dict[int, int]  # for the place of an attractor after a change, its place before


class Nearness(NamedTuple):
    """How near two attractors must be to be the same one. Distances are shares of the scale."""

    equilibria: float = SAME_STATE
    others: float = SAME_STATE  # beyond the distortion that their extent allows
    margin: float = 0  # any rival of an equilibrium must be so many times as far
    others_margin: float = 0  # and any rival of another attractor
    same_zeros: bool = False  # an equilibrium at which another species is present is another one, however near


@dataclass(frozen=True, eq=False)
class Change:
    """A change of the parameters. `model_at` takes the share of it that has been made, from 0 to 1."""

    model_at: ModelAt
    dynamics_at: Callable[[float], Dynamics] | None = None  # without it, only equilibria are followed
    sizes: StepSizes = CAREFUL
    rule: Rule = SEARCH
    most_continued: int | None = None
    _ends: dict[bytes, np.ndarray] = field(default_factory=dict)

    def continued(self, attractors: Sequence[Found]) -> dict[int, np.ndarray]:
        """By their places, the states in which the isolated equilibria among these attractors outlive the change."""
        places = [n for n, attractor in enumerate(attractors) if attractor.kind == "equilibrium"]
        if self.dynamics_at is not None:  # the others are followed by slow change
            places = [n for n in places if _is_isolated_root(self.model_at(0), attractors[n])]
        if not (places := places[: self.most_continued]) or not has_roots(self.model_at(0)):
            return {}
        states = np.array([attractors[n].state for n in places])
        if (key := states.tobytes()) not in self._ends:
            self._ends[key] = continue_stable(self.model_at, states, self.sizes, self.rule)
        ends = self._ends[key]
        # Where two branches merge, what remains is neither of them.
        alone = (space_of(self.model_at(1)).distance(ends[:, None], ends) < self.rule.accepted).sum(axis=1) == 1
        return {place: end for place, end, lives in zip(places, ends, alone) if lives}


def has_roots(model: Model) -> bool:
    """Whether the model's equilibria can be continued by Newton's method."""
    return not (system_of(model).uses_time or is_large(model))


@lru_cache
def _lies_on_isolated_root(model: Model, state: tuple[float, ...]) -> bool:
    (root,), (error,) = solve(model, np.array([state]))
    near = np.isfinite(error) and space_of(model).distance(root, np.array(state)) < DOUBLE_ROOT_ERROR
    return bool(near and examine(model, root, error).isolated)


def _is_isolated_root(model: Model, found: Found) -> bool:
    return found.kind == "equilibrium" and has_roots(model) and _lies_on_isolated_root(model, tuple(found.state))


def _extent(space: Space, attractor: Found) -> float:
    return float(space.distance(attractor.outline, attractor.outline[0]).max())


def _nearest_first(distances: np.ndarray) -> Matches:
    """Pairs rows with columns, the nearest first. None is used twice, and an infinite distance pairs nothing."""
    matches, distances = {}, distances.copy()
    while distances.size and np.isfinite(distances.min()):
        row, column = divmod(int(distances.argmin()), distances.shape[1])
        matches[row] = column
        distances[row], distances[:, column] = np.inf, np.inf
    return matches


def _separations(space: Space, before: Sequence[Found], after: Sequence[Found]) -> tuple[np.ndarray, np.ndarray]:
    """The distances between the attractors as sets, and between their states, with a row for each of those after."""
    gaps = space.distance(np.array([a.state for a in after])[:, None], np.array([b.state for b in before]))
    distances = np.full(gaps.shape, np.inf)
    for row, new in enumerate(after):
        for column, old in enumerate(before):
            if {new.kind, old.kind} & {OUTCOME, ELSEWHERE}:  # these keep their order
                distances[row, column], gaps[row, column] = 0 if row == column else np.inf, 0
            elif (new.kind == "equilibrium") == (old.kind == "equilibrium"):
                are_points = len(new.outline) == len(old.outline) == 1
                distances[row, column] = (
                    gaps[row, column] if are_points else separation(space, new.outline, old.outline)
                )
    return distances, gaps


def _by_nearness(space: Space, before: Sequence[Found], after: Sequence[Found], near: Nearness) -> Matches:
    distances, gaps = _separations(space, before, after)
    slack = np.array([near.equilibria if old.kind == "equilibrium" else near.others for old in before])
    reach = slack + DISTORTION * np.array([_extent(space, old) for old in before])

    def is_clear(row: int, column: int) -> bool:
        new, old = after[row], before[column]
        margin = near.margin if new.kind == "equilibrium" else near.others_margin
        if new.kind == "equilibrium" and near.same_zeros and ((new.state == 0) != (old.state == 0)).any():
            return False
        if not margin or distances[row, column] <= SMALL_MOVE:
            return True
        rivals = np.append(np.delete(distances[row], column), np.delete(distances[:, column], row))
        return bool((margin * distances[row, column] <= rivals).all())

    matches = _nearest_first(np.where(distances <= reach, distances + PHASE_WEIGHT * gaps, np.inf))
    return {row: column for row, column in matches.items() if is_clear(row, column)}


def _by_continuation(space: Space, before: Sequence[Found], after: Sequence[Found], change: Change) -> Matches:
    rows = [n for n, new in enumerate(after) if new.kind == "equilibrium"]
    if not rows or not (ends := change.continued(before)):
        return {}
    gaps = space.distance(np.array([after[n].state for n in rows])[:, None], np.array([*ends.values()]))
    matches = _nearest_first(np.where(gaps < change.rule.accepted, gaps, np.inf))
    return {rows[row]: list(ends)[column] for row, column in matches.items()}


def _destinations(stages: Sequence[Dynamics], attractors: Sequence[Found], among: Sequence[Found]) -> list[int]:
    """The place in `among` at which an orbit on each attractor arrives through the stages, or −1 if it jumps."""
    states, clouds = np.array([attractor.state for attractor in attractors]), []
    for dynamics in stages:
        samples = FORCED_SAMPLES if dynamics.forced else STAGE_SAMPLES
        spacing = dynamics.stride * max(2, dynamics.burst // dynamics.stride | 1)
        orbits = np.nan_to_num(record(dynamics, states, 2 * samples, spacing), nan=LARGEST_BOUND)
        states = orbits[:, -1]
        clouds.append(orbits[:, samples:].clip(-LARGEST_BOUND, LARGEST_BOUND))
    space, places = stages[-1].space, []
    for path in np.swapaxes(clouds, 0, 1):
        moves = np.array([separation(space, first, second) for first, second in pairwise(path)])
        gaps = [distances_to(space, path[-1][-LAST_SAMPLES:], other.outline).mean() for other in among]
        nearest = int(np.argmin(gaps))
        noise = SAMPLING_ERROR * _extent(space, among[nearest])
        is_smooth = moves.max() <= STAGE_JUMP * np.median(moves) + noise + SMALL_MOVE
        places.append(nearest if is_smooth and gaps[nearest] <= noise + LAG else -1)
    return places


def _by_slow_change(space: Space, before: Sequence[Found], after: Sequence[Found], change: Change) -> Matches:
    """Two attractors are the same if an orbit goes from one to the other and back, and no third leads there."""
    if change.dynamics_at is None:
        return {}
    columns = [n for n, old in enumerate(before) if not _is_isolated_root(change.model_at(0), old)]
    rows = [n for n, new in enumerate(after) if columns and not _is_isolated_root(change.model_at(1), new)]
    if not rows:
        return {}
    olds, news = [before[n] for n in columns], [after[n] for n in rows]
    stages = [change.dynamics_at(share) for share in np.linspace(0, 1, STAGES + 1).tolist()]
    forth, back = _destinations(stages, olds, news), _destinations(stages[::-1], news, olds)
    return {rows[j]: columns[i] for i, j in enumerate(forth) if j >= 0 and back[j] == i and forth.count(j) == 1}


def match_attractors(
    space: Space, before: Sequence[Found], after: Sequence[Found], near: Nearness | None, change: Change | None = None
) -> Matches:
    """For the place of each attractor `after` a change that was there `before`, its place then.

    Those that are `near` enough are matched first. The others are followed through the `change`, if it is given.
    """
    matches = _by_nearness(space, before, after, near) if near and before and after else {}
    if change is None:
        return matches
    for follow in (_by_continuation, _by_slow_change):
        rows = [n for n in range(len(after)) if n not in matches]
        columns = [n for n in range(len(before)) if n not in matches.values()]
        found = follow(space, [before[n] for n in columns], [after[n] for n in rows], change)
        matches |= {rows[row]: columns[column] for row, column in found.items()}
    return matches


def counterparts(space: Space, attractors: Sequence[Found], others: Sequence[Found]) -> np.ndarray:
    """For each attractor, the place of the same one among the others, which another solver has found, or −1."""
    matches = match_attractors(space, others, attractors, Nearness())
    return np.array([matches.get(n, -1) for n in range(len(attractors))], int)


def renumbered(labels: np.ndarray, names: Mapping[int, int], dtype: type = np.int16) -> np.ndarray:
    """A map's labels under new names. Those that name no attractor, such as that of a diverged start, stay."""
    table = [*(names.get(n, 0) for n in range(max(names, default=-1) + 1)), *range(min(OTHER_ENDS), 0)]
    return np.array(table, dtype)[np.asarray(labels)]

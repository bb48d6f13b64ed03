"""Following attractors as parameters change, so that each keeps its label for as long as it lives."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import count

from jaxnsfd.attractors.matching import Change, Found, Matches, Nearness, match_attractors
from jaxnsfd.attractors.record import Attractor
from jaxnsfd.basins.solvers.accurate import adaptive
from jaxnsfd.basins.solvers.options import Solver
from jaxnsfd.integrate.dynamics import Dynamics, fitted_step
from jaxnsfd.models.model import Model, frame_of, system_of
from jaxnsfd.models.space import Space, space_of
from jaxnsfd.schemes import DOPRI5, RODAS4, scheme_named
from jaxnsfd.schemes.method import Method
from jaxnsfd.stability.constants import LONGEST_MOVE
from jaxnsfd.studies.constants import RIVAL_MARGIN
from jaxnsfd.studies.maps.result import Basins

WITHIN_A_STEP = Nearness(LONGEST_MOVE, LONGEST_MOVE, RIVAL_MARGIN, RIVAL_MARGIN, True)  # one step of continuation
MOTIONS = {"chaotic": "irregular", "aperiodic": "irregular", "torus": "quasiperiodic"}
Units = tuple[float, float]  # of the periods before a change and after it


def period_unit(model: Model) -> float:
    """The time of which every period is a multiple: that of a forcing, or one step of a map. Otherwise it is NaN."""
    return (system_of(model).uses_time and model.forcing_period) or (1 if model.kind == "map" else math.nan)


def motion_of(kind: str, period: float | None, unit: float) -> str | int:
    """What an attractor keeps for as long as it lives, however little or far it moves.

    That is whether it is regular, a torus or chaos and, as a period can only double, the odd factor of its multiple.
    """
    multiple = max(1, round(period / unit)) if period and math.isfinite(period / unit) else 1
    return MOTIONS.get(kind, multiple // (multiple & -multiple))


def _motions(attractors: Sequence[Found], unit: float) -> list[str | int]:
    return [motion_of(attractor.kind, attractor.period, unit) for attractor in attractors]


def _followed(before: Sequence[Found], after: Sequence[Found], change: Change) -> Matches:
    matches = match_attractors(space_of(change.model_at(1)), before, after, None, change)
    olds, news = (_motions(own, period_unit(change.model_at(share))) for share, own in enumerate((before, after)))
    return {row: column for row, column in matches.items() if news[row] == olds[column]}


@dataclass
class Tracker:
    """The labels along a sweep of one parameter. For each value, ask for the `labels`, and then `advance`."""

    model_at: Callable[[float], Model]
    dynamics_at: Callable[[float], Dynamics]  # under the step of the last run
    value: float = 0.0
    living: list[Attractor] = field(default_factory=list)  # with the stable equilibria that no start reaches now
    unused: int = 0  # the first label that no attractor has had
    _changes: dict[float, Change] = field(default_factory=dict)

    def _change_to(self, end: float) -> Change:
        begin = self.value

        def value_at(share: float) -> float:
            return end if share == 1 else begin + share * (end - begin)

        change = Change(lambda share: self.model_at(value_at(share)), lambda share: self.dynamics_at(value_at(share)))
        return self._changes.setdefault(end, change)

    def labels(self, value: float, found: Sequence[Found]) -> list[int]:
        """For the attractors at the next value: the label of each that lived before, and a new one for the others."""
        model, fresh = self.model_at(value), count(self.unused)
        if frame_of(model).outcomes:  # which keep their order
            return list(range(len(found)))
        matches = _followed(self.living, found, self._change_to(value)) if self.living else {}
        return [self.living[matches[n]].label if n in matches else next(fresh) for n in range(len(found))]

    def advance(self, value: float, attractors: Sequence[Attractor]) -> None:
        """Moves on to a value whose map has these attractors."""
        ends, reached = self._change_to(value).continued(self.living), {a.label for a in attractors}
        moved = [replace(self.living[n], state=state, outline=state[None]) for n, state in ends.items()]
        self.living = [*attractors, *(a for a in moved if a.label not in reached)]
        self.value, self._changes = value, {}
        self.unused = max([self.unused, *(label + 1 for label in reached)])


def dynamics_of(basins: Basins, model: Model, solver: Solver) -> Dynamics:
    """The model under the step of a map that was given one, or else under an accurate solver."""
    if model.kind != "map" and (solver.dt is None or solver.has_tolerance):
        return adaptive(model, Method(RODAS4 if basins.scheme == RODAS4.name else DOPRI5), solver)
    method = Method(scheme_named(model, solver.scheme or basins.scheme), basins.q)
    return Dynamics(model, method, fitted_step(model, basins.dt), solver.either_sign)


def _comparable(
    before: Sequence[Attractor], after: Sequence[Attractor], units: Units
) -> list[tuple[list[Attractor], list[Attractor]]]:
    """The attractors before a change and after it, in groups within which one could have become another."""
    groups: dict[object, tuple[list[Attractor], list[Attractor]]] = {}
    for side, (own, unit) in enumerate(zip((before, after), units)):
        for attractor, motion in zip(own, _motions(own, unit)):
            groups.setdefault((attractor.kind == "equilibrium", motion), ([], []))[side].append(attractor)
    return [group for group in groups.values() if all(group)]


def unmoved(space: Space, before: Sequence[Attractor], after: Sequence[Attractor], units: Units) -> dict[int, int]:
    """For the label of each attractor `after` a change that has hardly moved, its label before.

    If others of its kind are left over on both sides, they may all have moved, one into the place of another.
    """
    labels = {}
    for olds, news in _comparable(before, after, units):
        if len(matches := match_attractors(space, olds, news, WITHIN_A_STEP)) == min(len(olds), len(news)):
            labels |= {news[row].label: olds[column].label for row, column in matches.items()}
    return labels


def continued_labels(
    model_at: Callable[[float], Model],
    own: Callable[[Model], Dynamics],
    before: Sequence[Attractor],
    after: Sequence[Attractor],
) -> dict[int, int]:
    """For the label of each attractor of `model_at(1)` that can be followed from `model_at(0)`, its label there.

    `own` gives a model its solver.
    """
    if not (groups := _comparable(before, after, (period_unit(model_at(0)), period_unit(model_at(1))))):
        return {}
    before, after = ([attractor for group in side for attractor in group] for side in zip(*groups))

    @lru_cache
    def dynamics_at(share: float) -> Dynamics:
        if share == 0 or dynamics_at(0.0).forced:
            return own(model_at(share))
        return replace(dynamics_at(0.0), model=model_at(share))

    matches = _followed(before, after, Change(model_at, dynamics_at))
    return {after[row].label: before[column].label for row, column in matches.items()}

"""Following attractors as parameters change, so that each keeps its label for as long as it lives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import count

from jaxnsfd.attractors.matching import Change, Found, Matches, Nearness, match_attractors
from jaxnsfd.attractors.record import Attractor
from jaxnsfd.basins.solvers.accurate import adaptive
from jaxnsfd.basins.solvers.options import Solver
from jaxnsfd.integrate.dynamics import Dynamics, fitted_step
from jaxnsfd.models.model import Model, frame_of
from jaxnsfd.models.space import Space, space_of
from jaxnsfd.schemes import DOPRI5, RODAS4, scheme_named
from jaxnsfd.schemes.method import Method
from jaxnsfd.stability.constants import LONGEST_MOVE
from jaxnsfd.studies.maps.result import Basins

WITHIN_A_STEP = Nearness(LONGEST_MOVE, LONGEST_MOVE, same_zeros=True)  # one step of continuation
MOTIONS = {"chaotic": "irregular", "aperiodic": "irregular", "torus": "quasiperiodic"}  # any other kind is regular


def _of_one_motion(matches: Matches, before: Sequence[Found], after: Sequence[Found]) -> Matches:
    """A cycle that turns into a torus or into chaos has become another attractor, however little it has moved."""
    return {row: old for row, old in matches.items() if MOTIONS.get(after[row].kind) == MOTIONS.get(before[old].kind)}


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
        matches = match_attractors(space_of(model), self.living, found, None, self._change_to(value))
        matches = _of_one_motion(matches, self.living, found)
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


def _as_labels(matches: Matches, before: Sequence[Attractor], after: Sequence[Attractor]) -> dict[int, int]:
    return {after[row].label: before[column].label for row, column in _of_one_motion(matches, before, after).items()}


def unmoved(space: Space, before: Sequence[Attractor], after: Sequence[Attractor]) -> dict[int, int]:
    """For the label of each attractor `after` a change that has hardly moved, its label before."""
    return _as_labels(match_attractors(space, before, after, WITHIN_A_STEP), before, after)


def continued_labels(
    model_at: Callable[[float], Model],
    own: Callable[[Model], Dynamics],
    before: Sequence[Attractor],
    after: Sequence[Attractor],
) -> dict[int, int]:
    """For the label of each attractor of `model_at(1)` that can be followed from `model_at(0)`, its label there.

    `own` gives a model its solver.
    """
    shared = {a.kind == "equilibrium" for a in before} & {a.kind == "equilibrium" for a in after}
    before, after = ([a for a in found if (a.kind == "equilibrium") in shared] for found in (before, after))
    if not shared:
        return {}

    @lru_cache
    def dynamics_at(share: float) -> Dynamics:
        if share == 0 or dynamics_at(0.0).forced:
            return own(model_at(share))
        return replace(dynamics_at(0.0), model=model_at(share))

    matches = match_attractors(space_of(model_at(1)), before, after, None, Change(model_at, dynamics_at))
    return _as_labels(matches, before, after)

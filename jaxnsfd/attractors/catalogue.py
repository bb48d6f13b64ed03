"""The attractors of one step map that are known so far, and how more are recognised."""

from collections.abc import Sequence

import numpy as np

from jaxnsfd.attractors.capture import InCells
from jaxnsfd.attractors.chaos import Chaos
from jaxnsfd.attractors.continuum import Continuum
from jaxnsfd.attractors.cycle import Cycle
from jaxnsfd.attractors.equilibrium import Rest
from jaxnsfd.attractors.matching import thinned
from jaxnsfd.attractors.periodic import PeriodicOrbit
from jaxnsfd.attractors.sighting import Sighting
from jaxnsfd.attractors.target import Target, in_order
from jaxnsfd.attractors.torus import Torus
from jaxnsfd.attractors.wandering import LongOrbit
from jaxnsfd.attractors.widening import Trial
from jaxnsfd.ensemble.dynamics import Dynamics
from jaxnsfd.ensemble.orbits import FREE_LANES, LANES, dense_orbits, with_middles
from jaxnsfd.ensemble.pool import side_by_side
from jaxnsfd.ensemble.regions import Regions
from jaxnsfd.ensemble.settle import follow
from jaxnsfd.ensemble.tables import UNDECIDED
from jaxnsfd.stability.roots import Root, examine, is_inside, is_same, roots_of, solve
from jaxnsfd.text import point

MOST_ATTRACTORS = 2000
MOST_WANDERING = 64  # each costs every start a look-up after every burst
MOST_GUESSES = 256  # states from which Newton's method is run
ATTEMPTS = 3  # long orbits that are examined in vain before the starts are run further
LONGEST_WINDOW = 2**18  # steps, or 4096 periods of a forcing if that is more
EARLY, MATURE = 2**12, 2**15  # steps in a window


class Catalogue:
    """With `faithful`, only the model's own attractors count; without it, all that the step map has."""

    def __init__(self, dynamics: Dynamics, faithful: bool) -> None:
        self.dynamics, self.space, self.faithful = dynamics, dynamics.space, faithful
        self.targets: list[Target] = []
        self.roots = list(roots_of(dynamics.model))
        self.tried: set[Root] = set()
        self.resting: dict[str, str] = {}  # places where starts have stopped, by the kind of place
        self._add_resting([root for root in self.roots if is_inside(dynamics.model, root.state)])

    def regions(self) -> tuple[Regions, Regions]:
        """The wide and the strict ones. This numbers the attractors."""
        self.targets, size = in_order(self.space, self.targets), len(self.space.scale)
        obstacles = np.concatenate([self._points(1024), *(root.state[None] for root in self.roots)])
        pairs = [target.capture.regions(self.space, obstacles) for target in self.targets]
        return Regions(size, [wide for wide, _ in pairs]), Regions(size, [strict for _, strict in pairs])

    def widen(self) -> None:
        """Gives wide cells to those that have yet to try them."""
        strict = self.regions()[1]
        captures = {n: t.capture for n, t in enumerate(self.targets) if isinstance(t.capture, InCells)}

        def widen(label: int) -> None:
            target, capture = self.targets[label], captures[label]
            assert capture.unwidened
            (dwell, window), capture.unwidened = capture.unwidened, None
            trial = Trial(self.dynamics, strict, label, window)
            capture.levels[:0] = trial.wider(target.points, self._points(256, target), dwell)

        side_by_side(widen, [label for label, capture in captures.items() if capture.unwidened])

    def _points(self, most: int, but: Target | None = None) -> np.ndarray:
        points = (thinned(target.points, most) for target in self.targets if target is not but)
        return np.concatenate([np.empty((0, len(self.space.scale))), *points])

    def _add(
        self, kind: type[Target], states: np.ndarray, roots: Sequence[Root], orbit: LongOrbit | None = None
    ) -> bool:
        """Adds the attractors of one kind that these show. Whether there were any."""
        if len(self.targets) >= MOST_ATTRACTORS:
            return False
        found = kind.recognise(Sighting(self.dynamics, self.faithful, self.targets, roots, states, orbit))
        self.targets = [other for other in self.targets if not any(target.replaces(other) for target in found)]
        for target in found[: MOST_WANDERING if kind is Continuum else MOST_ATTRACTORS - len(self.targets)]:
            for other in self.targets:
                while other.capture.crowds(target.points) and other.capture.shrink():
                    pass
            self.targets.append(target)
        return bool(found)

    def _add_resting(self, roots: Sequence[Root]) -> bool:
        fresh = [root for root in roots if root not in self.tried]
        self.tried.update(fresh)
        self.roots += [root for root in fresh if root.isolated and root not in self.roots]
        return self._add(Rest, np.array([root.state for root in fresh]), fresh)

    def _roots_near(self, states: np.ndarray) -> list[Root]:
        """The different equilibria to which Newton's method leads from these states."""
        if self.dynamics.forced:
            return []
        found, (states, errors) = [], solve(self.dynamics.model, states[:MOST_GUESSES])
        fresh = np.isfinite(errors)
        for root in self.roots:
            if (same := fresh & is_same(self.space, root, states, errors)).any():
                found.append(root)
                fresh &= ~same
        while fresh.any() and sum(not root.isolated for root in found) < 4:
            first = int(np.where(fresh, errors, np.inf).argmin())
            found.append(examine(self.dynamics.model, states[first], float(errors[first])))
            fresh &= ~is_same(self.space, found[-1], states, errors)
        return found

    def _add_moving(self, states: np.ndarray, horizon: int, last: bool) -> bool:
        dynamics, (wide, strict) = self.dynamics, self.regions()
        if dynamics.forced and self._add(PeriodicOrbit, states, self.roots):
            return True
        window = min(
            max(4 * horizon, 512 * dynamics.stride), max(LONGEST_WINDOW // dynamics.dearness, 4096 * dynamics.stride)
        )
        window = dynamics.burst * -(-window // dynamics.burst)
        if not dynamics.runs_freely:
            journey = follow(dynamics, strict, states, window)
            if len(states := journey.ends[journey.labels == UNDECIDED]) and self._add(
                PeriodicOrbit, states, self.roots
            ):
                return True
            states = journey.ends[(journey.labels == UNDECIDED) & (journey.steps >= window)]
        elif not last:  # most are on their way to a known attractor
            states = states[follow(dynamics, wide, states, horizon, rests=False).labels < 0]
        if not len(states) or sum(isinstance(target.capture, InCells) for target in self.targets) >= MOST_WANDERING:
            return False
        # Beside a known attractor, chaos may be the way there, which a first short look cannot rule out.
        early = dynamics.runs_freely and bool(self.targets) and window < EARLY and not last
        found, failures, kinds = False, 0, (Cycle,) if early else (Cycle, Chaos, Torus)
        for path in dense_orbits(dynamics, states[: FREE_LANES if dynamics.runs_freely else ATTEMPTS], window):
            late = thinned(path.states[:: dynamics.stride][len(path.states) // (2 * dynamics.stride) :], 256)
            if not len(late) or any(target.holds(dynamics, late).mean() > 0.5 for target in self.targets):
                continue
            path = with_middles(dynamics, path)
            orbit = LongOrbit(dynamics, path, self.regions()[1], window, last or window >= MATURE)
            if orbit.has_settled:
                added = any(self._add(kind, states, self.roots, orbit) for kind in kinds)
                found, failures = found or added, failures + (not added)
            # Orbits that run freely come all at once. Of the others, no more are computed than are needed.
            if failures == ATTEMPTS or (found and not dynamics.runs_freely):
                break
        return found

    def recognise(self, states: np.ndarray, resting: np.ndarray, horizon: int, last: bool) -> bool:
        """Adds attractors that these states, which have run for `horizon` steps, are on or near. Whether any were."""
        if not len(states):
            return False
        order = np.random.default_rng(0).permutation(len(states))
        states, resting = states[order], resting[order]
        roots: Sequence[Root] = self._roots_near(states)
        if self._add_resting(roots) or self._add(Continuum, states, roots):
            return True
        unexplained = np.ones(len(states), bool)
        for root in roots:
            if (there := resting & (self.space.distance(states, root.state) < 1e-4)).any():
                self.resting.setdefault(root.stability, point(root.state))
                unexplained &= ~there
        if (stopped := states[unexplained & resting]).size:
            if self._add(PeriodicOrbit, stopped[:LANES], self.roots):
                return True
            self.resting.setdefault("repelling", point(stopped[0]))
        return not resting.all() and self._add_moving(states[~resting][:LANES], horizon, last)

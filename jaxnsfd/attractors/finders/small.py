"""The finder for a model of few variables, which can afford Jacobians, Lyapunov ellipsoids and lattices of cells."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from jaxnsfd.attractors.constants import BESIDE_SADDLE, NEUTRAL_GROWTH, SLIGHT
from jaxnsfd.attractors.distance import distances_to, thinned
from jaxnsfd.attractors.end_states import EndStates
from jaxnsfd.attractors.finders.constants import (
    ARRIVED,
    ATTEMPTS,
    BRANCH_STEPS,
    CHAOS_STEPS,
    FEW,
    FEWEST_PERIODS,
    HANDFUL,
    HORIZON_GROWTH,
    LONGEST_ORBIT,
    MOST_ATTRACTORS,
    MOST_COSTLY,
    SAMPLE,
    TORUS_STEPS,
)
from jaxnsfd.attractors.finders.finder import AttractorFinder
from jaxnsfd.attractors.finders.observer import Observer, PassageObserver
from jaxnsfd.attractors.kinds.chaos import Chaos
from jaxnsfd.attractors.kinds.continuum import Continuum
from jaxnsfd.attractors.kinds.equilibrium import StableEquilibrium
from jaxnsfd.attractors.kinds.heteroclinic import HeteroclinicCycle
from jaxnsfd.attractors.kinds.limit_cycle import LimitCycle
from jaxnsfd.attractors.kinds.periodic import PeriodicOrbit
from jaxnsfd.attractors.kinds.torus import Torus
from jaxnsfd.attractors.known import KnownAttractor, in_order
from jaxnsfd.attractors.long_orbit import LongOrbit
from jaxnsfd.attractors.regions.capture import InCells
from jaxnsfd.attractors.regions.widening import Trial
from jaxnsfd.attractors.ruled_out import is_planar
from jaxnsfd.attractors.shooting import Cycle, stable_cycle_near
from jaxnsfd.integrate.labels import UNDECIDED
from jaxnsfd.integrate.loops.settle import follow
from jaxnsfd.integrate.pool import side_by_side
from jaxnsfd.integrate.recording.orbits import FREE_LANES, dense_orbits, with_middles
from jaxnsfd.integrate.regions.lookup import Regions
from jaxnsfd.stability.roots import Root, examine, is_inside, is_same, roots_of, solve
from jaxnsfd.tolerances import SAME_STATE, TINY


@dataclass(eq=False)
class SmallFinder(AttractorFinder):
    roots: list[Root] = field(default_factory=list)  # the known equilibria, stable or not
    tried: set[Root] = field(default_factory=set)
    sought: set[tuple[int, int]] = field(default_factory=set)  # the saddles and the steps of each search for loops
    limit: int = 0  # the steps that a start may take

    searches_strictly = True

    def begin(self, starts: np.ndarray, limit: int) -> np.ndarray:
        model = self.dynamics.model
        self.roots, self.limit = list(roots_of(model)), limit
        self._add_equilibria([root for root in self.roots if is_inside(model, root.state)])
        # The end states would not show a loop of saddles, once rounding has taken them across it.
        self._add(HeteroclinicCycle, starts[:0], self.roots, steps=BRANCH_STEPS)
        return starts

    def regions(self) -> tuple[Regions, Regions]:
        """This also numbers the attractors by their places in the state space."""
        space = self.dynamics.space
        self.attractors, size = in_order(space, self.attractors), len(space.scale)
        obstacles = np.concatenate([self._points(4 * SAMPLE), *(root.state[None] for root in self.roots)])
        pairs = [attractor.capture.regions(space, obstacles) for attractor in self.attractors]
        return Regions(size, [wide for wide, _ in pairs]), Regions(size, [strict for _, strict in pairs])

    def finish(self, unsettled: np.ndarray) -> None:
        strict = self.regions()[1]
        captures = {n: a.capture for n, a in enumerate(self.attractors) if isinstance(a.capture, InCells)}

        def widen(label: int) -> None:
            attractor, capture = self.attractors[label], captures[label]
            assert capture.unwidened
            (dwell, window), capture.unwidened = capture.unwidened, None
            trial = Trial(self.dynamics, strict, label, window)
            capture.levels[:0] = trial.wider(attractor.points, self._points(SAMPLE, attractor), dwell)

        side_by_side(widen, [label for label, capture in captures.items() if capture.unwidened])

    def _locate(self, states: np.ndarray) -> np.ndarray:
        space, labels = self.dynamics.space, np.full(len(states), UNDECIDED)
        for label, attractor in reversed(list(enumerate(self.attractors))):
            there = attractor.holds(self.dynamics, states)
            if isinstance(attractor, StableEquilibrium):  # a weakly damped one has a wide strict region
                gaps = space.difference(states, attractor.state) / space.scale_near(attractor.state)
                there &= np.abs(gaps).max(axis=1) < ARRIVED
            if isinstance(attractor, PeriodicOrbit):  # of a long one, only a few points have regions
                there |= space.distance(states[:, None], attractor.points).min(axis=1) < SAME_STATE
            labels[there] = label
        return labels

    def observer(self, starts: np.ndarray) -> Observer:
        times = [a.return_time(self.dynamics) for a in self.attractors if isinstance(a, StableEquilibrium)]
        slowest = max((np.inf if time is None else time for time in times), default=0.0)
        if passed := {n: partial(a.holds, self.dynamics) for n, a in enumerate(self.attractors) if a.is_passed}:
            return PassageObserver(self._locate, slowest, passed, np.full(len(starts), UNDECIDED))
        return Observer(self._locate, slowest)

    def digest(self, wide: Regions) -> bytes:
        fields = [(n, *vars(region).values()) for n, regions in enumerate(wide.by_label) for region in regions]
        return b"".join(np.asarray(value).tobytes() for own in fields for value in own)

    def _points(self, most: int, but: KnownAttractor | None = None) -> np.ndarray:
        points = (thinned(attractor.points, most) for attractor in self.attractors if attractor is not but)
        return np.concatenate([np.empty((0, len(self.dynamics.space.scale))), *points])

    def _add(
        self,
        kind: type[KnownAttractor],
        states: np.ndarray,
        roots: Sequence[Root],
        orbit: LongOrbit | None = None,
        steps: int = 0,
    ) -> bool:
        """Adds the attractors of one kind that these states show, and says whether there were any."""
        if self.is_full:
            return False
        dynamics = self.dynamics
        ends = EndStates(
            dynamics, dynamics.control is not None, self.attractors, roots, states, orbit, steps or self.limit
        )
        found = kind.recognise(ends)
        self.attractors = [other for other in self.attractors if not any(new.replaces(other) for new in found)]
        for attractor in found[: MOST_COSTLY if kind is Continuum else MOST_ATTRACTORS - len(self.attractors)]:
            for other in self.attractors:
                while other.capture.crowds(attractor.points) and other.capture.shrink():
                    pass
            self.attractors.append(attractor)
        return bool(found)

    def _add_equilibria(self, roots: Sequence[Root]) -> bool:
        fresh = [root for root in roots if root not in self.tried]
        self.tried.update(fresh)
        self.roots += [root for root in fresh if root.isolated and root not in self.roots]
        return self._add(StableEquilibrium, np.array([root.state for root in fresh]), fresh)

    def _add_loops(self, states: np.ndarray, horizon: int) -> bool:
        """Seeks loops of saddles again, and for longer, if most of these end states lie beside a saddle."""
        space, saddles = self.dynamics.space, [root.state for root in self.roots if root.stability == "saddle"]
        steps = min(HORIZON_GROWTH * horizon, LONGEST_ORBIT // FEW)
        if not saddles or (sought := (len(saddles), steps)) in self.sought:
            return False
        if (distances_to(space, states, np.array(saddles)) < BESIDE_SADDLE).mean() < 0.5:
            return False
        self.sought.add(sought)
        return self._add(HeteroclinicCycle, states, self.roots, steps=steps)

    def _roots_near(self, states: np.ndarray) -> list[Root]:
        """The different equilibria to which Newton's method leads from these states."""
        if self.dynamics.forced:
            return []
        model, space = self.dynamics.model, self.dynamics.space
        found, (states, errors) = [], solve(model, states[:SAMPLE])
        fresh = np.isfinite(errors)
        for root in self.roots:
            if (same := fresh & is_same(space, root, states, errors)).any():
                found.append(root)
                fresh &= ~same
        # A line of equilibria has a different one for each state, and a few stand for all.
        while fresh.any() and sum(not root.isolated for root in found) <= ATTEMPTS:
            first = int(np.where(fresh, errors, np.inf).argmin())
            found.append(examine(model, states[first], float(errors[first])))
            fresh &= ~is_same(space, found[-1], states, errors)
        return found

    def _orbit_length(self, horizon: int) -> int:
        """The steps of a long orbit, in whole bursts."""
        dynamics, periods = self.dynamics, FEWEST_PERIODS * self.dynamics.stride
        longest = max(LONGEST_ORBIT // dynamics.step_cost_ratio, HANDFUL * periods)
        return dynamics.burst * -(-min(max(HORIZON_GROWTH * horizon, periods), longest) // dynamics.burst)

    def _add_moving(self, states: np.ndarray, horizon: int, last: bool) -> bool:
        dynamics, (wide, strict), length = self.dynamics, self.regions(), self._orbit_length(horizon)
        if dynamics.forced and self._add(PeriodicOrbit, states, self.roots):
            return True
        if not dynamics.runs_freely:
            journey = follow(dynamics, strict, states, length)
            undecided = journey.labels == UNDECIDED
            if undecided.any() and self._add(PeriodicOrbit, journey.ends[undecided], self.roots):
                return True
            states = journey.ends[undecided & (journey.steps >= length)]
        elif not last:  # most are on their way to a known attractor
            states = states[follow(dynamics, wide, states, horizon, rests=False).labels < 0]
        if not len(states) or sum(isinstance(a.capture, InCells) for a in self.attractors) >= MOST_COSTLY:
            return False
        return self._add_from_long_orbits(states, length, last)

    def _has(self, attractor: KnownAttractor, cycle: Cycle) -> bool:
        """Whether a cycle is this attractor."""
        if not attractor.period or abs(attractor.period / cycle.period - 1) > SLIGHT:
            return False
        is_near = self.dynamics.space.distance(attractor.points, cycle.state).min() < SAME_STATE
        return bool(is_near or attractor.holds(self.dynamics, cycle.state[None])[0])

    def _on_cycle(self, orbit: LongOrbit, cycle: Cycle) -> LongOrbit:
        """An orbit on the cycle itself. Its trials get the time in which the multiplier takes a start well inward."""
        orbit = replace(orbit, path=next(dense_orbits(self.dynamics, cycle.state[None], orbit.window)), cycle=cycle)
        periods = NEUTRAL_GROWTH / -np.log(max(abs(cycle.multiplier), TINY))
        return replace(
            orbit, window=int(np.clip(periods * orbit.steps_per_period, orbit.window, max(orbit.window, self.limit)))
        )

    def _add_from_long_orbits(self, states: np.ndarray, length: int, last: bool) -> bool:
        dynamics = self.dynamics
        # Beside a known attractor, chaos may be the way there, which a first short look cannot rule out.
        early = dynamics.runs_freely and bool(self.attractors) and length < CHAOS_STEPS and not last
        kinds: list[type[KnownAttractor]] = [LimitCycle] if early or is_planar(dynamics) else [LimitCycle, Chaos, Torus]
        found, failures = False, 0
        for path in dense_orbits(dynamics, states[: FREE_LANES if dynamics.runs_freely else ATTEMPTS], length):
            late = thinned(path.states[:: dynamics.stride][len(path.states) // (2 * dynamics.stride) :], SAMPLE)
            if not len(late) or any(attractor.holds(dynamics, late).mean() > 0.5 for attractor in self.attractors):
                continue
            mature = last or length >= TORUS_STEPS
            orbit, own = LongOrbit(dynamics, with_middles(dynamics, path), self.regions()[1], length, mature), kinds
            if cycle := stable_cycle_near(dynamics, path, drifts=last and not orbit.has_settled):
                if any(self._has(attractor, cycle) for attractor in self.attractors):
                    own = [kind for kind in kinds if kind is Chaos]  # anything else is on its way there
                else:
                    orbit, own = self._on_cycle(orbit, cycle), [LimitCycle, PeriodicOrbit]
            if cycle or orbit.has_settled:
                added = orbit.has_settled and any(self._add(kind, states, self.roots, orbit) for kind in own)
                found, failures = found or added, failures + (not added)
            # Orbits of adaptive steps come all at once. Of the others, no more are computed than are needed.
            if failures == ATTEMPTS or (found and not dynamics.runs_freely):
                break
        return found

    def recognise(self, states: np.ndarray, resting: np.ndarray, horizon: int, last: bool) -> bool:
        if not len(states):
            return False
        order = np.random.default_rng(0).permutation(len(states))
        states, resting = states[order], resting[order]
        roots = self._roots_near(states)
        if self._add_equilibria(roots) or self._add(Continuum, states, roots):
            return True
        if self._add_loops(states, horizon):
            return True
        unexplained = np.ones(len(states), bool)
        for root in roots:
            unexplained &= ~(self.dynamics.space.distance(states, root.state) < SAME_STATE)
        if (stopped := states[unexplained & resting]).size and self._add(PeriodicOrbit, stopped[:FEW], self.roots):
            return True
        return not resting.all() and self._add_moving(states[~resting][:FEW], horizon, last)

"""One long orbit, and the trials that the attractors on which a state keeps moving have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxnsfd.attractors.constants import (
    BLOCKS,
    CLEAR_GROWTH,
    CLOUD_CELLS,
    CLOUD_DWELL,
    CLOUD_PATH,
    CLOUD_SAMPLES,
    COMPARED_STATES,
    DEEP_TROUGH,
    DEEPENING,
    EARLY_PART,
    EXPONENT_STEPS,
    FEW,
    FORCED_OUTLINE,
    LONGER_ORBITS,
    NEUTRAL_GROWTH,
    RECURRENCE,
    SAME_ITERATE,
    SHORTEST_ORBIT,
    SLIGHT,
    STRICT_DWELL,
    TEST_ORBITS,
    TRIALS,
    UNDELAYED,
    WIDEST_CELLS,
)
from jaxnsfd.attractors.distance import thinned
from jaxnsfd.attractors.lyapunov import Spectrum, full_spectrum, kind_of_motion, of_the_model, pooled
from jaxnsfd.attractors.periods import first_return, is_flow, period_of
from jaxnsfd.attractors.regions.capture import InCells, Unwidened
from jaxnsfd.attractors.regions.covering import cover, finest_width, own_units, relative_size, scattered, trial_starts
from jaxnsfd.attractors.regions.widening import Trial
from jaxnsfd.attractors.ruled_out import is_smooth_flow, rules_out_torus
from jaxnsfd.attractors.shooting import Cycle
from jaxnsfd.integrate.constants import LANES
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import UNDECIDED
from jaxnsfd.integrate.loops.settle import follow
from jaxnsfd.integrate.recording.orbits import FREE_LANES, Orbit, dense_orbits, flowed, record, with_middles
from jaxnsfd.integrate.regions.cells import Cells, keys_of
from jaxnsfd.integrate.regions.lookup import Regions
from jaxnsfd.models.probes import linearised_at
from jaxnsfd.models.space import Space
from jaxnsfd.stability.spectra import linked_groups
from jaxnsfd.tolerances import ACCURATE_RTOL, DIFFERENCE_STEP, ROUNDING, SAME_ROOT, SAME_STATE, STANDARD_ERRORS


def is_stationary(space: Space, orbit: np.ndarray) -> bool:
    """Whether the end of an orbit comes as close to its beginning as its middle does."""
    from scipy.spatial import KDTree

    quarters = np.array_split(orbit / own_units(space, orbit), 4)
    # Near a heteroclinic loop each round follows the same path, but comes ever closer to the axes.
    lively = np.minimum(np.ptp(quarters[1], axis=0), np.ptp(quarters[3], axis=0)) > 0.5
    least = np.abs(quarters[0]).min(axis=0), np.abs(quarters[3]).min(axis=0)
    if (lively & (orbit.min(axis=0) >= 0) & (least[1] <= least[0] ** DEEPENING) & (least[1] < DEEP_TROUGH)).any():
        return False
    if np.ptp(quarters[3], axis=0).max() < 0.5:
        return False
    early = thinned(quarters[0][: len(orbit) // EARLY_PART], 2 * FEW)
    middle, late = (np.median(KDTree(thinned(quarters[i], COMPARED_STATES)).query(early)[0]) for i in (1, 3))
    return bool(late <= 2 * middle + SAME_ROOT and late < RECURRENCE * np.sqrt(orbit.shape[1]))


def _fills_all(space: Space, points: np.ndarray) -> bool:
    """Whether the state space is a torus, and the points reach every part of it, as seen in its first three angles."""
    if not space.period.all():
        return False
    cells = ((points - space.origin) / space.period * WIDEST_CELLS)[:, :3].astype(int) % WIDEST_CELLS
    return len(np.unique(cells, axis=0)) == WIDEST_CELLS ** cells.shape[1]


@dataclass(frozen=True, eq=False)
class LongOrbit:
    """Every step of an orbit that no known attractor has captured, and what the kinds of attractor ask about it."""

    dynamics: Dynamics
    path: Orbit
    known: Regions  # the strict regions of the attractors found so far
    window: int  # steps
    mature: bool  # whether the window is long enough to tell a torus from weak chaos
    cycle: Cycle | None = None  # on which it lies, if shooting has confirmed one

    @property
    def is_flow(self) -> bool:
        return is_flow(self.dynamics)

    @property
    def states(self) -> np.ndarray:
        return self.path.states

    @cached_property
    def points(self) -> np.ndarray:
        """Its states or, under a forcing, those at the start of each period."""
        return self.dynamics.space.wrapped(self.states[:: self.dynamics.stride])

    @cached_property
    def looks(self) -> np.ndarray:
        """Its states after each burst of steps, when capture regions are looked up."""
        return self.dynamics.space.wrapped(self.states[int(self.path.arrivals is not None) :: self.dynamics.burst])

    @property
    def pace(self) -> float:
        """The mean time of a burst of adaptive steps, or 0 where steps count time."""
        return float(np.ptp(self.path.times)) / len(self.looks) if self.dynamics.runs_freely else 0.0

    @cached_property
    def period(self) -> float | None:
        if self.cycle:
            return self.cycle.period
        if self.is_flow:
            return period_of(self.dynamics.space, self.path)
        steps = first_return(self.dynamics.space, self.points, SAME_ITERATE)
        return steps and steps * self.dynamics.stride * self.dynamics.dt

    @cached_property
    def nearly_closes(self) -> bool:
        return bool(self.period or (self.is_flow and period_of(self.dynamics.space, self.path, SLIGHT)))

    @property
    def steps_per_period(self) -> float:
        return (self.period or 0) * (len(self.states) - 1) / np.ptp(self.path.times)

    @property
    def has_settled(self) -> bool:
        """Whether it keeps moving within one set, so that it is worth a closer look."""
        space = self.dynamics.space
        if (
            len(self.states) < min(SHORTEST_ORBIT, self.window // 4)
            or not np.isfinite(self.states).all()
            or relative_size(space, self.points) < DIFFERENCE_STEP
        ):
            return False
        return self.period is not None or is_stationary(space, self.points)

    @cached_property
    def _survivors(self) -> np.ndarray | None:
        """Where many starts on the orbit are much later, or None if any has got away or stopped.

        A chaotic saddle can hold one orbit for a long time, but some of many get away.
        """
        space, steps = self.dynamics.space, 2 * self.window
        starts = trial_starts(self.dynamics, self.looks, ACCURATE_RTOL * own_units(space, self.looks), TRIALS // 2)
        is_tight = 0 < self.dynamics.rtol < ACCURATE_RTOL  # for Newton's method under a forcing, which is not used here
        dynamics = self.dynamics.at(ACCURATE_RTOL) if is_tight else self.dynamics
        journey = last = follow(dynamics, self.known, starts, steps)
        if (journey.labels == UNDECIDED).all() and (stopped := journey.steps < steps).any():
            # In so many looks, chaos in one dimension comes back to the same state by chance, but not twice.
            last = follow(dynamics, self.known, journey.ends[stopped], steps := FEW * dynamics.burst)
        return None if (last.labels != UNDECIDED).any() or (last.steps < steps).any() else journey.ends

    def _is_in_doubt(self, spectrum: Spectrum) -> bool:
        """Whether this orbit's exponents show an attractor, but not whether it is a torus or chaos."""
        growths, across = spectrum.growths, spectrum.growths[int(self.is_flow) :]
        if self.period or not len(across) or across[0] < -NEUTRAL_GROWTH or growths.sum() > -NEUTRAL_GROWTH:
            return False
        if growths[0] > CLEAR_GROWTH:
            return bool(spectrum.exponents[0] < STANDARD_ERRORS * spectrum.errors[0])
        return self.mature and not self.nearly_closes

    @cached_property
    def _spectrum_of_steps(self) -> Spectrum:
        """The exponents along this orbit or, if it leaves a doubt, along several others that are ever longer."""
        dynamics = self.dynamics
        enough = int(max(EXPONENT_STEPS, 2 * BLOCKS * self.steps_per_period))  # on a limit cycle
        path = self.path.last(enough) if self.period and self.is_flow else self.path
        spectrum = full_spectrum(dynamics, path, self.period)
        for longer in LONGER_ORBITS if self._is_in_doubt(spectrum) and self._survivors is not None else ():
            orbits = dense_orbits(dynamics, self._survivors[:FREE_LANES], longer * self.window)  # type: ignore[index]
            spectrum = pooled([full_spectrum(dynamics, with_middles(dynamics, orbit), None) for orbit in orbits])
            if self._kind_from(spectrum) != "aperiodic":
                break
        return spectrum

    def _kind_from(self, spectrum: Spectrum) -> str:
        kind = kind_of_motion(self.dynamics, self.period, spectrum)
        neutral = int((np.abs(spectrum.growths) < NEUTRAL_GROWTH).sum())
        return "aperiodic" if kind == "torus" and rules_out_torus(self.dynamics, self.points, neutral) else kind

    @property
    def spectrum(self) -> Spectrum:
        """The exponents to report: the model's under adaptive steps, and otherwise those of the step map."""
        own = self._spectrum_of_steps
        return of_the_model(self.dynamics, self.path, self.period, own) if self.dynamics.runs_freely else own

    @property
    def growths(self) -> np.ndarray:
        """The growth of each direction over the whole orbit, in e-folds."""
        return self._spectrum_of_steps.growths

    @property
    def kind(self) -> str:
        return self._kind_from(self._spectrum_of_steps)

    @property
    def neutral_directions(self) -> int | None:
        """How many exponents are neutral, if all the others are clearly negative."""
        neutral, shrinking = np.abs(self.growths) < NEUTRAL_GROWTH, self.growths < -CLEAR_GROWTH
        attracts = (neutral | shrinking).all() and (shrinking.any() or _fills_all(self.dynamics.space, self.points))
        return int(neutral.sum()) if self.mature and attracts else None

    def dwell(self, width: np.ndarray, bursts: float, least: int = 2 * STRICT_DWELL) -> int:
        """The changes of cell that the orbit makes in so many bursts."""
        keys = keys_of(self.looks, self.looks.min(axis=0), width)
        return max(least, int(bursts * (keys[1:] != keys[:-1]).mean()))

    def capture(self, strict: Cells, dwell: int) -> InCells:
        """The capture region with these strict cells. Wide cells come later, and will ask for `dwell` looks."""
        return InCells([strict], Unwidened(dwell, self.window), self.pace)

    def captures(self, cells: Cells, starts: np.ndarray, share: float = 1.0) -> bool:
        """Whether this share of the starts ends in the cells."""
        regions = Regions(self.known.size, [*self.known.by_label, [cells]])
        return Trial(self.dynamics, regions, len(self.known.by_label), self.window).captures(starts, share)

    @cached_property
    def oscillators(self) -> list[np.ndarray]:
        """The variables of each moving part of a flow that is not coupled to the others."""
        space, model = self.dynamics.space, self.dynamics.model
        if not self.is_flow or not is_smooth_flow(model):
            return []
        states = np.concatenate([thinned(self.points, FEW), scattered(space, self.points, space.scale, FEW)])
        parts = linked_groups((np.nan_to_num(linearised_at(model, states)[1]) != 0).any(axis=0), "weak")
        return [part for part in parts if (np.ptp(self.points, axis=0) > SAME_STATE * space.scale)[part].any()]

    def cloud(
        self, dwell: int = CLOUD_DWELL, parts: Sequence[np.ndarray] = ()
    ) -> tuple[np.ndarray, np.ndarray, InCells] | None:
        """The points, outline and capture regions of the set that it fills, unless some orbits get away from that.

        With uncoupled `parts`, the set is the product of theirs, since each may be in any phase.
        """
        dynamics, space, looks = self.dynamics, self.dynamics.space, self.looks
        units = own_units(space, looks)
        if (survivors := self._survivors) is None:
            return None
        spacing = dynamics.burst if self.is_flow else dynamics.stride
        orbits = record(dynamics, thinned(looks, LANES) * (1 + ROUNDING), CLOUD_SAMPLES, spacing)
        if not np.isfinite(orbits).all():
            return None
        points = orbits.reshape(-1, len(units))
        if self.pace:  # adaptive steps fall into step with an oscillation, and would show only some of its phases
            delays = self.pace * np.random.default_rng(0).random(len(points)) * (np.arange(len(points)) % UNDELAYED > 0)
            points = space.wrapped(flowed(dynamics, points, delays))
        for seed, part in enumerate(parts):
            points[:, part] = np.random.default_rng(seed).permutation(points[:, part])
        orbits = points.reshape(orbits.shape)
        sample, fresh = np.concatenate(orbits[TEST_ORBITS:]), np.concatenate(orbits[:TEST_ORBITS])
        width = finest_width(space, sample, fresh, units, CLOUD_CELLS)
        stride = np.abs(space.difference(looks[1:], looks[:-1]) / units).max(axis=1).mean()
        strict = cover(space, points, width, 0, self.dwell(width, CLOUD_PATH / stride))
        if not self.captures(strict, survivors):
            return None
        points = points[np.random.default_rng(0).permutation(len(points))]
        outline = (
            np.concatenate([points, space.wrapped(thinned(self.states, FORCED_OUTLINE * len(points)))])
            if dynamics.forced
            else points
        )
        return points, outline, self.capture(strict, dwell)

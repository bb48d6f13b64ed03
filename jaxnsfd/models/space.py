"""A model's state space: the scale of each variable, its angles, and whether states stay non-negative."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from jaxnsfd.errors import quoted
from jaxnsfd.models.constants import (
    ARNOLDI_PART,
    FEWEST_FACE_ROWS,
    KEPT_MODELS,
    LEAST_AMOUNT,
    MOST_FACES,
    MOST_OF_THE_BOX,
    MOST_OPERATIONS,
    REACH_POWER,
    SCALE_ROWS,
    SLIGHT,
)
from jaxnsfd.models.constants import REACH as REACH
from jaxnsfd.models.formulas.printing import formula
from jaxnsfd.models.held import Held, pivots, rescaled
from jaxnsfd.models.model import Model, equations_of, frame_of, is_large, system_of
from jaxnsfd.models.probes import ROWS, linearised_at, outer_eigenvalues, rates_at, rows_for
from jaxnsfd.models.structure.split import vanishes
from jaxnsfd.models.switching.latches import latches_of
from jaxnsfd.models.system import SymbolicSystem
from jaxnsfd.tolerances import DIFFERENCE_STEP, ROUNDING


@dataclass(frozen=True, eq=False)
class Space:
    low: np.ndarray  # of the starts; equal to `high` for a variable outside the box
    high: np.ndarray
    scale: np.ndarray  # every tolerance is a share of this
    period: np.ndarray  # 0 for a variable that is no angle
    origin: np.ndarray  # an angle lies in [origin, origin + period)
    held: Held | None = None
    latches: Mapping[int, np.ndarray] = field(default_factory=dict)  # by their places, the values that they can have

    @property
    def non_negative(self) -> np.ndarray:
        """The variables for which going negative is worth counting."""
        signed = ((self.low < 0) & (self.period == 0)).any()  # then a mere start at 0 says nothing of its sign
        return (self.low >= 0) & (self.period == 0) & ((self.high > self.low) | ~signed)

    def wrapped(self, states: np.ndarray) -> np.ndarray:
        if not self.period.any():
            return states
        return states - self.period * np.floor((states - self.origin) / np.where(self.period, self.period, np.inf))

    def difference(self, states: np.ndarray, others: np.ndarray) -> np.ndarray:
        """states − others, the short way round for angles."""
        gap = states - others
        if not self.period.any():
            return gap
        return gap - self.period * np.round(gap / np.where(self.period, self.period, np.inf))

    def distance(self, states: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.abs(self.difference(states, others) / self.scale).max(axis=-1)

    def scale_near(self, states: np.ndarray) -> np.ndarray:
        """The scale at an attractor, which may lie far outside the box."""
        outside = np.maximum(self.low - states, states - self.high).reshape(-1, len(self.scale)).max(axis=0)
        return np.where(self.period > 0, self.scale, np.maximum(self.scale, outside))

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        top = (
            self.high
            if self.held is None
            else np.where(self.held.involved & (self.high == self.low), self.low + self.scale, self.high)
        )
        return self.admissible(np.random.default_rng(seed).uniform(self.low, top, (count, len(self.low))))

    @property
    def dimension(self) -> int:
        return len(self.scale) - len(self.latches) - (0 if self.held is None else self.held.count)

    def axes(self, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates within the totals, orthonormal in units of `scale`: the matrices to a state's move, and back."""
        free = [i for i in range(len(scale)) if i not in self.latches]
        if self.held is None:
            return np.diag(scale)[:, free], np.diag(1 / scale)[free]
        moves, own = self.held.directions(scale)
        basis = np.linalg.qr((moves * scale[own] / scale[:, None])[:, np.isin(own, free)])[0]
        return scale[:, None] * basis, basis.T / scale

    def latched(self, states: np.ndarray) -> np.ndarray:
        """The states with each latch at the nearest of its values."""
        states = states.copy() if self.latches else states
        for i, values in self.latches.items():
            states[:, i] = values[np.abs(states[:, i, None] - values).argmin(axis=1)]
        return states

    def reduced(self, jacobians: np.ndarray) -> np.ndarray:
        """Within the totals, which would each add a neutral direction."""
        if self.dimension == len(self.scale):
            return jacobians
        there, back = self.own_axes
        return back @ jacobians @ there

    @cached_property
    def own_axes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.axes(self.scale)

    def with_totals(
        self, states: np.ndarray, residuals: np.ndarray, jacobians: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Equations for Newton's method, in which each total or latch takes the place of one that is redundant.

        Further unknowns may follow the state.
        """
        if self.held is None and not self.latches:
            return residuals, jacobians
        size, residuals, jacobians = len(self.scale), residuals.copy(), jacobians.copy()
        if self.held is not None:
            places = pivots(self.held.rows * self.scale)
            residuals[:, places] = (states[:, :size] - self.held.start) @ self.held.rows.T
            jacobians[:, places] = np.pad(self.held.rows, ((0, 0), (0, states.shape[1] - size)))
        places = list(self.latches)
        residuals[:, places], jacobians[:, places] = (
            (states - self.latched(states))[:, places],
            np.eye(states.shape[1])[places],
        )
        return residuals, jacobians

    def admissible(self, states: np.ndarray) -> np.ndarray:
        """States near these that have the totals, with no negative amount in any."""
        states = self.latched(states)
        if (held := self.held) is None:
            return states
        states, moved = np.where(held.pinned, held.start, states), held.involved & (self.low >= 0)
        levels = held.levels - states[:, ~moved] @ held.weights[:, ~moved].T
        above_zero = np.maximum(np.abs(states), LEAST_AMOUNT * self.scale)
        amounts = rescaled(held.weights[:, moved], levels, above_zero[:, moved])
        states[:, moved] = amounts
        return np.where(np.isnan(amounts).any(axis=1, keepdims=True) & held.involved, held.start, states)


def sample_times(model: Model, count: int) -> np.ndarray:
    return np.random.default_rng(1).uniform(0, model.forcing_period or 1, count)


def spectral_radii(jacobians: np.ndarray) -> np.ndarray:
    """The spectral radius of each matrix that is finite."""
    return np.abs(np.linalg.eigvals(jacobians[np.isfinite(jacobians).all(axis=(1, 2))])).max(axis=1)


def eigenvalues_at(model: Model, states: np.ndarray, times: Any = 0.0, finite: bool = True) -> np.ndarray:
    """The eigenvalues of the Jacobians that are `finite`, or else of all without their infinite entries.

    A large model gets only the outer eigenvalues, at the first few states.
    """
    if is_large(model):
        rows = slice(max(2, rows_for(model) // ARNOLDI_PART))
        return outer_eigenvalues(model, states[rows], np.broadcast_to(times, len(states))[rows], space_of(model).scale)
    jacobians = linearised_at(model, states, times)[1]
    kept = np.isfinite(jacobians).all(axis=(1, 2)) | (not finite)
    return np.linalg.eigvals(np.nan_to_num(jacobians[kept], posinf=0, neginf=0))


def _excursions(model: Model, low: np.ndarray, high: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """How far each variable moves in its own relaxation time, or the model's: a scale for those that have no range."""
    size = len(low)
    count = int(np.clip(MOST_OPERATIONS // size**3, *SCALE_ROWS))
    states = np.random.default_rng(0).uniform(low, np.where(high > low, high, low + scale), (count, size))
    # Differences will do for a scale, and nothing has to be compiled.
    units = np.where(scale > 0, scale, scale[scale > 0].min(initial=1))
    if is_large(model):  # all the nodes get one scale
        times, width = sample_times(model, count), system_of(model).width
        sizes = np.abs(np.nan_to_num(rates_at(model, states, times), posinf=0, neginf=0)).reshape(count, -1, width)
        rate = 1 if model.kind == "map" else np.abs(outer_eigenvalues(model, states, times, units)).max()
        return np.repeat(sizes.max(axis=(0, 2)) / (rate or np.inf), width)
    nudges = DIFFERENCE_STEP * units
    nudged = (states[:, None] + np.vstack([np.zeros(size), np.diag(nudges)])).reshape(-1, size)
    found = rates_at(model, nudged, np.repeat(sample_times(model, count), size + 1)).reshape(count, -1, size)
    with np.errstate(all="ignore"):
        rates, jacobians = found[:, 0], np.swapaxes(found[:, 1:] - found[:, :1], 1, 2) / nudges
    sizes = np.quantile(np.abs(np.nan_to_num(rates, posinf=0, neginf=0)), MOST_OF_THE_BOX, axis=0)
    if model.kind == "map":
        return sizes
    own = np.median(np.abs(np.nan_to_num(np.diagonal(jacobians, axis1=1, axis2=2))), axis=0)
    if (own > SLIGHT * np.abs(jacobians).sum(axis=2).max()).all():  # that bounds the spectra, which are costly
        return sizes / own
    radii = spectral_radii(jacobians)
    if not len(radii) or (shared := np.median(radii)) == 0:
        return np.zeros_like(sizes)
    return sizes / np.where(own > SLIGHT * shared, own, shared)


@lru_cache(maxsize=KEPT_MODELS)
def space_of(model: Model) -> Space:
    box, start, periodic = model.box, model.start, model.periodic
    low, high = np.array([box.get(name, (start.get(name, 0.0),) * 2) for name in model.variables]).T
    period = np.array([periodic.get(name, 0.0) for name in model.variables])
    scale = np.where(high > low, np.maximum(high - low, SLIGHT * np.maximum(-low, high)), np.abs(low))
    scale = np.where(period > 0, period, scale)
    free, held = (high == low) & (period == 0), frame_of(model).held
    if held is not None:
        bounded = free & np.isfinite(held.sizes) & ~held.pinned
        scale, free = np.where(bounded, held.sizes, scale), free & ~bounded & ~held.pinned
    latches = {i: values for i, values in latches_of(model).items() if held is None or not held.pinned[i]}
    latches = latches if len(latches) < len(low) else {}
    for i, values in latches.items():
        scale[i], free[i] = np.ptp(values) or scale[i], False
    while free.any():  # each round reaches one more link of a chain of variables that start at zero
        before = scale
        scale = np.where(free, np.maximum(scale, _excursions(model, low, high, scale)), scale)
        free &= scale == 0
        if not ((before == 0) & (scale > 0)).any():
            break
    scale = np.where(scale > 0, scale, scale.max() or 1.0)
    return Space(low, high, scale, period, np.where(high > low, low, 0.0), held, latches)


def _outflow(model: Model, index: int) -> str:
    """The terms of an equation that take from its variable even when that is 0."""
    if not isinstance(system := system_of(model), SymbolicSystem):
        return ""
    signs, variable = system.signs(equations_of(model).signs), system.symbols[index]
    terms = signs.terms(system.equations[variable.name])
    faulty = [c * rate for c, rate in terms if signs.of(c) != 1 and not vanishes(rate, variable, signs)]
    return f"the term {quoted(formula(sum(faulty)))} in " if faulty else ""


@lru_cache(maxsize=KEPT_MODELS)
def why_negative(model: Model, reach: float = 0.0) -> str | None:
    """Why states can be negative, or None. The equations are probed up to `reach` scales beyond the starts."""
    space, count = space_of(model), len(model.variables)
    for name, low, period in zip(model.variables, space.low, space.period):
        if low < 0:
            return f"{quoted(name)} starts at negative values"
        if period:
            return f"{quoted(name)} is an angle, which may be negative"
    generator = np.random.default_rng(0)
    top = np.where(space.high > space.low, space.high, np.maximum(space.high, space.scale))
    rows = max(FEWEST_FACE_ROWS, rows_for(model)) if is_large(model) else ROWS * min(count, MOST_FACES)
    states = generator.uniform(0, top, (rows, count))
    states[::2] *= 1 + reach * generator.random(states[::2].shape) ** REACH_POWER
    times = sample_times(model, len(states))
    usual = np.median(np.abs(np.nan_to_num(rates_at(model, states, times))), axis=0)
    states[::3] *= generator.random(states[::3].shape) < 0.5
    states[np.arange(len(states)), np.arange(len(states)) % count] = 0
    if is_large(model):  # there are too many faces to try each alone
        states[1::3] *= generator.random(states[1::3].shape) < 0.5
    faces = (states == 0) & (is_large(model) | (np.arange(len(states))[:, None] % count == np.arange(count)))
    if len(outward := np.argwhere(faces & (rates_at(model, states, times) < -ROUNDING * usual))):
        index = int(outward[0, 1])
        name = quoted(model.variables[index])
        return f"{_outflow(model, index)}the equation of {name} takes it from 0 to negative values"
    return None

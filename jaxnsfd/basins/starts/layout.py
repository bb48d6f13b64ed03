"""Where starts lie, and how they are cut into tiles. Any start can be made from its index alone."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from jaxnsfd.attractors.distance import thinned
from jaxnsfd.basins.constants import (
    DEFAULT_SAMPLES,
    DEFAULT_STARTS,
    FOLLOWED,
    LARGEST_TILE,
    MOST_ON_AXIS,
    MOST_STARTS,
    MOST_STARTS_IN_MANY,
    PATCH,
    PILOT,
    SAMPLES_WITH_NO_BOX,
    SCREENED,
    SMALLEST_TILE,
    TILES_WANTED,
)
from jaxnsfd.basins.starts.constants import (
    FEWEST_FOLLOWED,
    FEWEST_IN_LARGE_TILE,
    FEWEST_IN_TILE,
    LARGE_CHECKED_SHARE,
    LARGE_SAMPLE_VALUES,
    LARGE_SAMPLES,
    LARGE_TILE_VALUES,
    LARGEST_LARGE_PILOT,
    LARGEST_REFINED_TILE,
    MANY_AXES,
    MOST_DEFAULT_AXES,
    MOST_IN_TILE,
    MOST_TILE_VALUES,
    MOST_TILES,
    ONE_FOLLOWED_IN,
    ONE_IN_PILOT,
    PILOT_DRAWS,
    REFINED_TILES,
    SMALLEST_LARGE_PILOT,
    STARTS_ON_A_LINE,
    TILE_SHRINKAGE,
    USUAL_IN_LARGE_TILE,
)
from jaxnsfd.basins.starts.polytope import Polytope
from jaxnsfd.basins.starts.prelude import Prelude, prelude_of
from jaxnsfd.errors import InputError, listed, whole
from jaxnsfd.models.held import Held
from jaxnsfd.models.model import Model, is_large
from jaxnsfd.models.space import space_of
from jaxnsfd.randomness import scrambled, split_mix
from jaxnsfd.tolerances import ROUNDING

DEFAULT_GRIDS = {axes: int(DEFAULT_STARTS ** (1 / axes) + ROUNDING) for axes in range(2, MOST_DEFAULT_AXES + 1)}
DEFAULT_GRIDS[1] = STARTS_ON_A_LINE
MOST_AXES = 32  # of a NumPy array, in some of its functions

Index = Sequence[np.ndarray]  # one array of positions for each axis of the labels


@dataclass(frozen=True)
class Tile:
    number: int
    origin: tuple[int, ...]
    shape: tuple[int, ...]

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(slice(low, low + size) for low, size in zip(self.origin, self.shape))

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def index(self, rows: np.ndarray) -> Index:
        """The positions among all the starts of some of its own, which are counted row by row."""
        return [place + low for place, low in zip(np.unravel_index(rows, self.shape), self.origin)]

    def generator(self) -> np.random.Generator:
        """Random numbers that are the same wherever the tile is run."""
        return np.random.default_rng(self.number)


@dataclass(frozen=True, eq=False)
class Pilot:
    """A sample of the feasible starts, on which the attractors are found and the solver is chosen."""

    starts: np.ndarray
    entering: np.ndarray  # their states after the prelude
    prelude: Prelude | None
    most_followed: int

    def followed(self, is_adaptive: bool) -> np.ndarray:
        """The starts that run all the way to find the attractors. Adaptive steps cost more, so fewer do."""
        return thinned(self.entering, self.most_followed) if is_adaptive else self.entering

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(0)


def centres(low: float, high: float, count: int, index: np.ndarray | None = None) -> np.ndarray:
    """Cell centres, exactly symmetric about the middle, so that a start meant for a boundary lies on it."""
    index = np.arange(count) if index is None else index
    return (low + high) / 2 + (2.0 * index + (1 - count)) * ((high - low) / (2 * count))


@lru_cache(maxsize=8)
def in_patches(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """All positions in a tile, patch by patch: flat, and for each axis."""
    side = 2 ** max(1, int(math.log2(PATCH) / len(shape)))
    index = np.indices(shape, np.int32).reshape(len(shape), -1)
    patches = np.ravel_multi_index(tuple(index // side), [-(-size // side) for size in shape])
    order = np.argsort(patches, kind="stable")
    return order, np.ascontiguousarray(index[:, order])


@dataclass(frozen=True, eq=False)
class Starts(ABC):
    low: np.ndarray
    high: np.ndarray
    size: int
    held: Held | None = field(default=None, kw_only=True)
    prelude: Prelude | None = field(default=None, kw_only=True)
    large: bool = field(default=False, kw_only=True)  # a large model's pilots and tiles have fewer starts

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def _values(self, variable: int, axis: int, index: Index) -> np.ndarray: ...

    def settings(self) -> dict[str, int]:
        return {"grid": self.size}

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def ranged(self) -> np.ndarray:
        return np.flatnonzero(self.high > self.low)

    @property
    def widths(self) -> np.ndarray:
        """The widths of the box, in whose units distances are given. A variable with no range has 0."""
        return self.high - self.low

    def states(self, index: Index) -> np.ndarray:
        """One row for each start, in column-major order. What would have to be negative to make up a total is NaN."""
        columns = np.empty((len(self.low), len(index[0])))
        columns[self.high == self.low] = self.low[self.high == self.low, None]
        for axis, variable in enumerate(self.ranged):
            columns[variable] = self._values(variable, axis, index)
        return (
            columns.T
            if self.held is None or not len(self.held.weights)
            else self.held.made_up(columns.T, self.high > self.low)
        )

    def entering(self, index: Index) -> np.ndarray:
        """The states from which these starts settle, which are those after any prelude."""
        return self.states(index) if self.prelude is None else self.prelude(self.states(index))

    @property
    def varying(self) -> np.ndarray:
        ranged = self.high > self.low
        return ranged if self.held is None else ranged | self.held.makers(ranged)

    def _some(self, count: int) -> np.ndarray:
        return np.sort(np.random.default_rng(0).choice(self.count, count, replace=False))

    def pilot(self) -> Pilot:
        """Some of the feasible starts, always the same ones."""
        wanted = PILOT
        if self.large:  # what a smaller one misses is less than the error of the shares
            fitting = max(FEWEST_FOLLOWED, LARGE_TILE_VALUES // len(self.low))
            wanted = min(LARGEST_LARGE_PILOT, max(SMALLEST_LARGE_PILOT, self.count // ONE_IN_PILOT), fitting)
        for multiple in PILOT_DRAWS:
            states = self.states(np.unravel_index(self._some(min(multiple * wanted, self.count)), self.shape))
            if len(states := states[~np.isnan(states).any(axis=1)]) >= wanted / 2:
                break
        if not len(states):
            raise InputError(
                "no start in the box is feasible: each needs more than a total holds, or another variable would be "
                "negative. Narrow the ranges with --box, raise the totals with --start, or leave out --hold-totals."
            )
        entering = states if self.prelude is None else self.prelude(states)
        if np.isneginf(entering).all():
            entering = states  # a ramp has tipped them all, and these show what else could have become of them
        if not len(rows := thinned(np.flatnonzero(np.isfinite(entering).all(axis=1)), wanted)):
            raise InputError(
                "no start can be followed through the first switches and events. Look at one with simulate."
            )
        followed = min(FOLLOWED, max(FEWEST_FOLLOWED, len(rows) // ONE_FOLLOWED_IN)) if self.large else FOLLOWED
        return Pilot(states[rows], entering[rows], self.prelude, followed)

    def least_checked(self, count: int) -> int:
        """The fewest of a tile's starts that run on past their early stop. A large model has small tiles."""
        return int(LARGE_CHECKED_SHARE * count) + 1 if self.large else SCREENED

    @property
    def _smallest_tile(self) -> int:
        """The fewest starts in a tile. A start in many variables costs more, so that fewer pay for the checks."""
        return max(FEWEST_IN_TILE, SMALLEST_TILE // TILE_SHRINKAGE ** max(0, len(self.low) - 2))

    def tile_shape(self, refined: bool = False) -> tuple[int, ...]:
        """The shape of a tile, which never depends on the machine. A refined tile is larger, as few starts run."""
        most = min(max(self.count // TILES_WANTED, self._smallest_tile), max(LARGEST_TILE, self.count // MOST_TILES))
        most = min(most, MOST_IN_TILE, MOST_TILE_VALUES // len(self.low))
        if self.large:
            fitting = max(FEWEST_IN_LARGE_TILE, LARGE_TILE_VALUES // len(self.low))
            most = min(max(self.count // TILES_WANTED, USUAL_IN_LARGE_TILE), fitting)
        if refined:
            most = min(max(self.count // REFINED_TILES, SMALLEST_TILE), LARGEST_REFINED_TILE)
        shape = [2 ** math.ceil(math.log2(size)) for size in self.shape]
        while math.prod(map(min, shape, self.shape)) > most:
            shape[int(np.argmax(shape))] //= 2
        return tuple(map(min, shape, self.shape))

    def tiles(self, shape: tuple[int, ...]) -> list[Tile]:
        origins = itertools.product(*(range(0, size, step) for size, step in zip(self.shape, shape)))
        return [
            Tile(number, origin, tuple(min(step, size - low) for low, step, size in zip(origin, shape, self.shape)))
            for number, origin in enumerate(origins)
        ]


@dataclass(frozen=True, eq=False)
class Grid(Starts):
    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,) * len(self.ranged)

    def _values(self, variable: int, axis: int, index: Index) -> np.ndarray:
        return centres(self.low[variable], self.high[variable], self.size, index[axis])


@dataclass(frozen=True, eq=False)
class Samples(Starts):
    seed: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def settings(self) -> dict[str, int]:
        return {"samples": self.size, "seed": self.seed}

    def _some(self, count: int) -> np.ndarray:
        return np.arange(count)

    def shares(self, variable: int, samples: np.ndarray) -> np.ndarray:
        """For each sample, a variable's place in its range, which is uniform between 0 and 1."""
        stream = scrambled(scrambled(np.array([self.seed], np.uint64)) + np.uint64(variable))
        return ((split_mix(stream, samples) >> 11) + 0.5) * 2.0**-53

    def _values(self, variable: int, axis: int, index: Index) -> np.ndarray:
        return self.low[variable] + self.shares(variable, index[0]) * (self.high[variable] - self.low[variable])

    def drawn(self, variables: tuple[str, ...], begin: int, end: int) -> dict[str, np.ndarray]:
        """A stretch of the starts, for each variable that varies."""
        states, names = self.states([np.arange(begin, min(end, self.count))]), np.array(variables)[self.varying]
        return dict(zip(names.tolist(), states.T[self.varying]))


@dataclass(frozen=True, eq=False)
class SamplesWithTotals(Samples):
    """Samples that are uniform among the states in the box that have the totals."""

    polytope: Polytope

    def states(self, index: Index) -> np.ndarray:
        return self.polytope.states(self.seed, index[0])

    @property
    def varying(self) -> np.ndarray:
        return self.high > self.low


def default_samples(variables: int) -> int:
    """The default samples of a large model: a round number, of about as much work whatever its size."""
    return int(float(f"{np.clip(LARGE_SAMPLE_VALUES // variables, *LARGE_SAMPLES):.1g}"))


def starts_for(model: Model, grid: int | None, samples: int | None = None, seed: int | None = None) -> Starts:
    return replace(_placed(model, grid, samples, seed), prelude=prelude_of(model), large=is_large(model))


def _placed(model: Model, grid: int | None, samples: int | None, seed: int | None) -> Starts:
    box = model.box
    if not box:
        raise InputError(f"the model has no box of starts. Add [box], or give --box {model.variables[0]}=LOW:HIGH.")
    if missing := [name for name in model.variables if name not in box and name not in model.start]:
        raise InputError(f"{listed(missing)}: no range and no start. Give a range in [box], or a value in [start].")
    space = space_of(model)
    if grid is not None and samples is not None:
        raise InputError("give either --grid or --samples, and not both.")
    held, chosen = space.held, space.held is not None and space.held.chosen_box
    if chosen and grid is None:
        count = SAMPLES_WITH_NO_BOX if samples is None else whole("samples", samples, 1, MOST_STARTS)
        assert held is not None
        polytope = Polytope.of(held, space.low, space.high)
        return SamplesWithTotals(space.low, space.high, count, 0 if seed is None else whole("seed", seed, 0), polytope)
    if chosen and held is not None and len(held.weights):
        raise InputError(
            "the states with this model's totals do not fill a grid. Use --samples, or choose the grid's variables "
            f"with --box {next(iter(box))}=LOW:HIGH and --hold-totals."
        )
    if samples is not None or (grid is None and len(box) not in DEFAULT_GRIDS):
        usual = default_samples(len(model.variables)) if is_large(model) else DEFAULT_SAMPLES
        count = usual if samples is None else whole("samples", samples, 1, MOST_STARTS)
        return Samples(space.low, space.high, count, 0 if seed is None else whole("seed", seed, 0), held=held)
    if seed is not None:
        raise InputError("a grid has no use for a seed. Give --samples too, or leave it out.")
    size = DEFAULT_GRIDS[len(box)] if grid is None else whole("grid", grid)
    limit = MOST_STARTS if len(box) < MANY_AXES else MOST_STARTS_IN_MANY
    if len(box) > MOST_AXES or size ** len(box) > limit or size > MOST_ON_AXIS:
        raise InputError(
            f"a grid of {size} over {len(box)} variable(s) is past the limit of {limit:.0e} starts, or "
            f"{MOST_ON_AXIS:,} on an axis. Use a smaller grid, or random starts with --samples {DEFAULT_SAMPLES}."
        )
    return Grid(space.low, space.high, size, held=held)

"""Branches of equilibria, and of the periodic orbits of a map."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxnsfd.stability.bifurcations.arclength import BIFURCATION, INFINITE, SWITCH, Curve, Point, length_of
from jaxnsfd.stability.bifurcations.constants import DECADE, FAR, NEUTRAL, OF_POINTS, SHRINKING, SMALL_QUANTILE
from jaxnsfd.stability.bifurcations.cyclic import multipliers_of
from jaxnsfd.stability.bifurcations.family import Family, Pair
from jaxnsfd.stability.constants import ROOT_ERROR
from jaxnsfd.tolerances import ROUNDING, SAME_ROOT, TINY


@dataclass(frozen=True, eq=False)
class Metric:
    """How far apart two points are. A quantity that takes values over many decades is measured against its own size."""

    family: Family
    scale: np.ndarray  # of each coordinate and each parameter
    small: np.ndarray  # the size below which each is not told apart any further
    typical: np.ndarray  # the scale of each, or less if the box is far wider than the equilibria need

    @classmethod
    def around(cls, family: Family, coordinates: np.ndarray) -> "Metric":
        """The metric for a family whose equilibria are like these."""
        sizes = np.abs(coordinates.T)
        own = [
            x[x > ROUNDING * scale] if not period else x[:0]
            for x, scale, period in zip(sizes, family.scale, family.periods)
        ]
        small = [np.quantile(x, SMALL_QUANTILE) if len(x) else scale for x, scale in zip(own, family.scale)]
        typical = np.minimum(family.scale, [DECADE * x.max() if len(x) else np.inf for x in own])
        ranges = family.high - family.low
        return cls(
            family,
            *(np.append(*x) for x in ((family.scale, ranges), (small, ranges * (family.low <= 0)), (typical, ranges))),
        )

    @cached_property
    def _reach(self) -> np.ndarray:
        """The size beyond which a coordinate has left the box. From there on, its steps grow with it."""
        space, places = self.family.space, self.family.places
        sizes = np.where(space.period > 0, np.inf, np.maximum(-space.low, space.high))[places]
        return np.append(sizes, np.full(len(self.family.names), np.inf))

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """For rows of coordinates with parameter values."""
        sizes = np.abs(rows)
        return 1 / np.maximum(np.minimum(self.scale, DECADE * (sizes + self.small)), DECADE / 2 * (sizes - self._reach))

    def is_far(self, coordinates: np.ndarray) -> bool:
        size = self.family.size
        return bool((np.abs(coordinates) > self._reach[:size] + FAR * self.family.scale).any())


def least_stable_first(spectrum: np.ndarray, of_a_map: bool) -> Pair:
    """The spectrum in that order, and the growth of each part, which is positive if that part is unstable."""
    growths = 1 - 2 / (np.abs(spectrum) + 1) if of_a_map else spectrum.real
    order = np.argsort(-growths, kind="stable")
    return spectrum[order], growths[order]


def shrinking(before: np.ndarray, after: np.ndarray) -> float:
    """The strain of a step on an oscillation. It must not pass through 0, where a cycle meets its parent."""
    return float(1 - np.vdot(before, after) / (np.vdot(before, before) + TINY)) / SHRINKING


class Dense(NamedTuple):
    residuals: np.ndarray
    matrix: np.ndarray  # their derivatives, and a free row
    jacobians: np.ndarray  # of the model at each state, by the coordinates alone


def solved_densely(linear: Any, normal: np.ndarray, gap: float, noise: np.random.Generator | None) -> Pair:
    matrix, right = linear.matrix, np.zeros((len(normal), 2))
    matrix[-1], right[-1] = normal, (-gap, 1)
    right[:-1, 0] = -linear.residuals if noise is None else noise.normal(size=len(normal) - 1) * _row_sizes(matrix)
    step, tangent = np.linalg.solve(matrix, right).T
    return step, tangent


def _row_sizes(matrix: np.ndarray) -> np.ndarray:
    sizes = np.abs(matrix[:-1]).max(axis=1)
    return sizes + ROOT_ERROR * sizes.max()


class Segments(NamedTuple):
    """The steps of some branches, as rows of coordinates with parameter values."""

    begins: np.ndarray
    chords: np.ndarray
    weights: np.ndarray
    sags: np.ndarray  # how far the branch may lie from each chord, in each unknown and in units of the weights

    @classmethod
    def of(cls, metric: Metric, rows: np.ndarray, tangents: np.ndarray) -> "Segments":
        weights = metric.weights(rows[:-1])
        chords = np.diff(rows, axis=0) * weights
        lengths, ways = np.linalg.norm(chords, axis=1, keepdims=True), (tangents[:-1] * weights, tangents[1:] * weights)
        bends = [np.abs(lengths * way / np.linalg.norm(way, axis=1, keepdims=True) - chords) for way in ways]
        return cls(rows[:-1], chords, weights, (bends[0] + bends[1]) / 2 + ROOT_ERROR)

    def pass_through(self, family: Family, rows: np.ndarray) -> np.ndarray:
        """For each row, whether it lies on one of the segments."""
        gaps = rows[:, None] - self.begins
        gaps[..., : family.size] = family.difference(gaps[..., : family.size], 0 * family.scale)
        gaps *= self.weights
        shares = ((gaps * self.chords).sum(axis=2) / ((self.chords**2).sum(axis=1) + TINY)).clip(0, 1)
        return (np.abs(gaps - shares[..., None] * self.chords) <= self.sags).all(axis=2).any(axis=1)


def passes_again(metric: Metric, rows: Sequence[np.ndarray], tangents: Sequence[np.ndarray]) -> bool:
    """Whether the step between the second and the third of three points passes through the first, the same way."""
    size, weights = metric.family.size, metric.weights(rows[1])
    gaps = np.append(metric.family.difference(rows[0][:size], rows[1][:size]), (rows[0] - rows[1])[size:]) * weights
    chord = (rows[2] - rows[1]) * weights
    if not 0 < gaps @ chord <= chord @ chord or gaps @ gaps > 2 * chord @ chord or tangents[0] * weights @ chord <= 0:
        return False
    return bool(
        Segments.of(metric, np.array(rows[1:]), np.array(tangents[1:])).pass_through(metric.family, rows[0][None])
    )


def margins_at(family: Family, coordinates: np.ndarray, values: np.ndarray) -> np.ndarray:
    kept = family.non_negative
    return family.states(coordinates[None], values)[0, kept] / family.space.scale[kept]


def end_of(metric: Metric, coordinates: np.ndarray, values: np.ndarray, is_stuck: bool) -> str | None:
    """Why a branch of states ends here, if the state says why."""
    family = metric.family
    if metric.is_far(coordinates):
        return INFINITE
    if is_stuck:
        nudges = np.random.default_rng(0).uniform(-1, 1, (2 * DECADE, family.size + len(values)))
        rows = np.append(coordinates[-1], values) + DECADE * ROOT_ERROR * metric.scale * nudges
        values = rows[:, family.size :]
        return SWITCH if family.crosses_a_switch(family.states(rows[:, : family.size], values), values) else None
    return None


@dataclass(eq=False)
class Points(Curve):
    """The unknowns are `count` states, of which each is the image of the one before, and then one parameter."""

    metric: Metric
    count: int = 1
    free: int = 0  # the place of that parameter
    fixed: np.ndarray | None = None  # the values of all the parameters, if there are more

    lengths = OF_POINTS

    def __post_init__(self) -> None:
        self.family = family = self.metric.family
        self.low, self.high = family.low[[self.free]], family.high[[self.free]]
        self.has_multipliers, self.cost = family.is_map, 0.7 + (self.count * family.size / 30) ** 2

    def all_values(self, unknowns: np.ndarray) -> np.ndarray:
        return unknowns[-1:] if self.fixed is None else np.where(np.arange(2) == self.free, unknowns[-1], self.fixed)

    def coordinates(self, unknowns: np.ndarray) -> np.ndarray:
        return unknowns[:-1].reshape(self.count, -1)

    def weights(self, unknowns: np.ndarray) -> np.ndarray:
        if self.count == 1 and self.fixed is None:
            return self.metric.weights(unknowns)
        values, size = np.tile(self.all_values(unknowns), (self.count, 1)), self.family.size
        weights = self.metric.weights(np.hstack([self.coordinates(unknowns), values]))
        return np.append(weights[:, :size] / self.count**0.5, weights[0, size + self.free])

    def linearised(self, unknowns: np.ndarray) -> Dense:
        family, size, coordinates = self.family, self.family.size, self.coordinates(unknowns)
        results, jacobians = family.linearised(coordinates, self.all_values(unknowns))
        matrix = np.zeros((len(unknowns),) * 2)
        for i, jacobian in enumerate(jacobians):
            matrix[i * size : (i + 1) * size, i * size : (i + 1) * size] = jacobian[:, :size]
        matrix[:-1, -1] = jacobians[..., size + self.free].ravel()
        if family.is_map:
            rows = np.arange(len(unknowns) - 1)
            matrix[rows, (rows + size) % len(rows)] -= 1
            results = family.difference(results, np.roll(coordinates, -1, axis=0))
        return Dense(results.ravel(), matrix, jacobians[..., :size])

    def solved(self, linear: Dense, normal: np.ndarray, gap: float, noise: np.random.Generator | None = None) -> Pair:
        return solved_densely(linear, normal, gap, noise)

    def examined(self, unknowns: np.ndarray, tangent: np.ndarray, linear: Dense) -> Point:
        jacobians, scale = linear.jacobians, self.metric.scale[: self.family.size]
        found = (
            np.linalg.eigvals(jacobians[0]) if self.count == 1 else multipliers_of(jacobians * scale / scale[:, None])
        )
        spectrum, growths = least_stable_first(found, self.family.is_map)
        noise = NEUTRAL * (self.count if self.family.is_map else np.abs(spectrum).max())
        return Point(self, unknowns, tangent, spectrum, growths, noise)

    def margins(self, point: Point) -> np.ndarray:
        """A scheme that is not positive has true cycles through negative states."""
        if self.count > 1 and self.family.method:
            return np.zeros(0)
        values = self.all_values(point.unknowns)
        return np.concatenate([margins_at(self.family, row, values) for row in self.coordinates(point.unknowns)])

    def oscillations(self, point: Point) -> list[np.ndarray]:
        """How the orbit differs from a fixed point and, if its period is even, from an orbit of half that period."""
        coordinates, weights = self.coordinates(point.unknowns), self.weights(point.unknowns)[:-1]
        shifts = sorted({1, self.count // 2 if self.count % 2 == 0 else 1}) if self.count > 1 else []
        gaps = (self.family.difference(coordinates, np.roll(coordinates, shift, axis=0)) for shift in shifts)
        return [gap.ravel() * weights / 2 for gap in gaps]

    def strain(self, before: Point, after: Point) -> float:
        return max(map(shrinking, self.oscillations(before), self.oscillations(after))) if self.count > 1 else 0

    def end(self, points: list[Point], is_stuck: bool) -> str | None:
        if self.count > 1 and len(points) > 1:
            sizes = zip(*(map(length_of, self.oscillations(point)) for point in points[-2:]))
            if any(now < min(before, self.lengths.offset / 2) for before, now in sizes):
                return BIFURCATION
        unknowns = points[-1].unknowns
        return end_of(self.metric, self.coordinates(unknowns), self.all_values(unknowns), is_stuck)

    def row(self, unknowns: np.ndarray, is_tangent: bool = False) -> np.ndarray:
        """The first state's coordinates with the values of all the parameters, or the tangent's part in those."""
        values = unknowns[-1] * np.eye(len(self.family.names))[self.free] if is_tangent else self.all_values(unknowns)
        return np.append(unknowns[: self.family.size], values)

    def returns_to(self, first: Point, before: Point, after: Point) -> bool:
        """An orbit may come back to itself with another of its states in the first place."""
        low, high = sorted((before.unknowns[-1], after.unknowns[-1]))
        reach = self.lengths.longest * self.metric.scale[self.family.size + self.free]
        if not low - reach <= first.unknowns[-1] <= high + reach:
            return False
        rows, tangents = zip(*((self.row(x.unknowns), self.row(x.tangent, True)) for x in (before, after)))
        return any(
            passes_again(self.metric, (self.row(unknowns), *rows), (self.row(tangent, True), *tangents))
            for unknowns, tangent in zip(*(self._shifted(x) for x in (first.unknowns, first.tangent)))
        )

    def _shifted(self, unknowns: np.ndarray) -> list[np.ndarray]:
        return [np.append(row, unknowns[-1]) for row in self.coordinates(unknowns)]

    def doubled(self, point: Point) -> Point:
        """The same orbit as one of twice its period."""
        unknowns, tangent = (np.append(np.tile(x[:-1], 2), x[-1]) for x in (point.unknowns, point.tangent))
        return Point(
            Points(self.metric, 2 * self.count), unknowns, tangent, point.spectrum**2, point.tests, point.noise
        )

    def profile(self, point: Point, fine: bool = False) -> tuple[np.ndarray, np.ndarray, float | None]:
        """The states of the orbit, the share of its period that each stands for, and the period."""
        values = self.all_values(point.unknowns)
        states = self.family.states(self.coordinates(point.unknowns), values)
        scale = self.family.space.scale  # where a branch ends on 0, it is interpolated
        states = np.where((states < ROUNDING * scale) & (states > -SAME_ROOT * scale), 0, states)
        period = self.count * self.family.dt_at(values) if self.count > 1 else None
        return states, np.full(self.count, 1 / self.count), period

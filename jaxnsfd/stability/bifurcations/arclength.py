"""Keller's pseudo-arclength step, as a corrector for the one continuation loop, and the zeros of test functions.

A `Curve` is any system with one unknown more than it has equations. Its solutions form branches, which are followed
through their folds. The parameters are the last of the unknowns.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxnsfd.stability.bifurcations.constants import (
    BEND,
    CORRECTION,
    ITERATIONS,
    LOCATING,
    OFFSETS,
    SAME_SPECTRUM,
    STALLED,
    STANDING,
    Lengths,
)
from jaxnsfd.stability.bifurcations.family import Family, Pair
from jaxnsfd.stability.continuation import Corrected, Paths, StepSizes, continue_paths
from jaxnsfd.tolerances import SAME_ROOT

# Why a branch ends. The first five leave nothing undone.
RANGE, CLOSED, BOUNDARY, BIFURCATION, HOMOCLINIC = "range", "closed", "boundary", "bifurcation", "homoclinic"
INFINITE, LONG_PERIOD, SWITCH, STUCK, TOO_LONG = "infinite", "long_period", "switch", "stuck", "too_long"


@dataclass(eq=False)
class Point:
    curve: "Curve"
    unknowns: np.ndarray
    tangent: np.ndarray  # of length 1
    spectrum: np.ndarray  # eigenvalues or multipliers, the least stable first
    tests: np.ndarray  # a bifurcation lies where one of them changes its sign
    noise: Any  # below this, a test function counts as 0
    linear: Any = None  # what the curve keeps of its linearisation here

    @property
    def values(self) -> np.ndarray:
        return self.unknowns[-len(self.curve.low) :]

    @property
    def signs(self) -> np.ndarray:
        """Of the test functions, and 0 where one cannot be told from 0."""
        return np.where(np.abs(self.tests) > self.noise, np.sign(self.tests), 0)

    @property
    def unstable(self) -> int:
        return int(np.count_nonzero(self.signs > 0))

    def reversed(self) -> "Point":
        return replace(self, tangent=-self.tangent)


class Curve(ABC):
    family: Family
    lengths: Lengths
    low: np.ndarray  # of the parameters that change along it
    high: np.ndarray
    cost: float  # of a step, in about milliseconds
    has_multipliers = False  # whether its spectra are those of a map

    @abstractmethod
    def weights(self, unknowns: np.ndarray) -> np.ndarray:
        """What each unknown is multiplied by, in the length of a step from here."""

    @abstractmethod
    def linearised(self, unknowns: np.ndarray) -> Any:
        """The residuals and their derivatives, in whatever form `solved` takes them."""

    @abstractmethod
    def solved(self, linear: Any, normal: np.ndarray, gap: float, noise: np.random.Generator | None = None) -> Pair:
        """Newton's step that also cancels the `gap` along the normal, and the tangent that has normal·tangent = 1.

        With `noise`, random numbers take the place of the residuals.
        """

    @abstractmethod
    def examined(self, unknowns: np.ndarray, tangent: np.ndarray, linear: Any) -> Point:
        """The point with its spectrum and its test functions."""

    @abstractmethod
    def returns_to(self, first: Point, before: Point, after: Point) -> bool:
        """Whether the step between two points passes through the first point of their branch, the same way."""

    def margins(self, point: Point) -> np.ndarray:
        """Quantities that are negative outside the model's state space."""
        return np.zeros(0)

    def strain(self, before: Point, after: Point) -> float:
        """Above 1 if the step was too long, for a reason of the curve's own."""
        return 0.0

    def adapted(self, point: Point) -> Point:
        """The point on the curve with which the next step is best taken, such as one with another mesh."""
        return point

    def end(self, points: list[Point], is_stuck: bool) -> str | None:
        """Why the branch ends at the last of these points, if it does."""
        return None


def length_of(vector: np.ndarray) -> float:
    return math.sqrt(vector @ vector)


def corrected(curve: Curve, guess: np.ndarray, normal: np.ndarray, reach: float, way: np.ndarray) -> Point | None:
    """The solution in the hyperplane through the guess, if one lies within reach. Its tangent points that `way`."""
    unknowns, weights, before, tolerance = guess, curve.weights(guess), math.inf, curve.lengths.converged
    try:
        for _ in range(ITERATIONS):
            linear = curve.linearised(unknowns)
            step, tangent = curve.solved(linear, normal, normal @ (unknowns - guess))
            unknowns, length = unknowns + step, length_of(step * weights)
            if not length_of((unknowns - guess) * weights) <= reach + STALLED * tolerance:
                return None
            if length <= tolerance or before / 4 < length <= STALLED * tolerance:
                tangent = tangent / math.copysign(length_of(tangent * weights), (tangent * weights) @ (way * weights))
                return curve.examined(unknowns, tangent, linear)
            before = length
    except np.linalg.LinAlgError:
        pass
    return None


def at_fixed_value(curve: Curve, guess: np.ndarray, place: int, reach: float, way: np.ndarray) -> Point | None:
    """The solution that has the guess's value of one unknown."""
    normal = np.zeros(len(guess))
    normal[place] = curve.weights(guess)[place]
    if (point := corrected(curve, guess, normal, reach, way)) is not None:
        point.unknowns[place] = guess[place]
    return point


class Zero(NamedTuple):
    """Where a function changes its sign along a branch."""

    point: Point
    before: Point  # the points between which it was interpolated
    after: Point
    is_located: bool  # otherwise the function jumps there, or no solution was found near enough


def located(function: Callable[[Point], float], first: Point, last: Point) -> Zero | None:
    """The zero of a function between two points of a curve, or None if no branch seems to join them.

    This is the Illinois form of regula falsi. Each trial lies a little beside the estimate, since at a branch point
    itself the corrector is singular.
    """
    curve, bracket, weights = first.curve, first.curve.lengths.bracket, first.curve.weights(first.unknowns)
    normal, ends, sizes = first.tangent * weights**2, [first, last], [function(first), function(last)]
    change, latest, failures = abs(sizes[1] - sizes[0]), -1, 0
    whole = span = normal @ (last.unknowns - first.unknowns)
    for _ in range(LOCATING):
        if span <= 3 * bracket or failures > 1:
            break
        share = 0.5 if failures else np.nan_to_num(sizes[0] / (sizes[0] - sizes[1]), nan=0.5).clip(0, 1)
        share += math.copysign(bracket / span, 0.5 - share)
        guess = between(ends[0], ends[1], share, *(span / (normal @ end.tangent) for end in ends))
        if (point := corrected(curve, guess, normal, CORRECTION * span, first.tangent)) is None:
            failures += 1
            continue
        side, failures = int((function(point) > 0) != (sizes[0] > 0)), 0
        ends[side], sizes[side] = point, function(point)
        sizes[1 - side] /= 2 if side == latest else 1
        latest, span = side, normal @ (ends[1].unknowns - ends[0].unknowns)
    if (gap := length_of((ends[1].unknowns - ends[0].unknowns) * weights)) > curve.lengths.resolved + 3 * bracket:
        return None
    low, high = map(function, ends)
    share = float(np.nan_to_num(np.float64(low) / (low - high), nan=0.5).clip(0, 1))
    unknowns = between(ends[0], ends[1], share, gap, gap)
    tangent = ends[0].tangent + share * (ends[1].tangent - ends[0].tangent)
    try:
        point = curve.examined(unknowns, tangent, curve.linearised(unknowns))
    except np.linalg.LinAlgError:
        point = ends[round(share)]
    is_continuous = abs(high - low) <= change / 2 or whole <= 10 * bracket
    return Zero(point, ends[0], ends[1], is_continuous and gap < 9 * bracket)


def between(first: Point, last: Point, share: float, first_span: float, last_span: float) -> np.ndarray:
    """Hermite's cubic between two points. The spans turn their tangents into derivatives by the share."""
    chord = last.unknowns - first.unknowns
    bends = (1 - share) * (first_span * first.tangent - chord) - share * (last_span * last.tangent - chord)
    return first.unknowns + share * chord + share * (1 - share) * bends


class Crossing(NamedTuple):
    """A zero of a test function, and the step in which it lies."""

    test: int  # −1 if eigenvalues have entered and left in one step, however short
    zero: Zero
    first: Point
    last: Point


@dataclass
class Trace:
    """A branch, followed one way from its first point. The zeros of its test functions are among its points."""

    points: list[Point]
    crossings: list[Crossing] = field(default_factory=list)
    end: str | None = None
    cost: float = 0.0
    _base: Point = field(init=False)
    _signs: np.ndarray = field(init=False)  # the last that each test function clearly had
    _slopes: np.ndarray | None = None  # of the test functions in the last step

    def __post_init__(self) -> None:
        self._base, self._signs = self.points[0].curve.adapted(self.points[0]), self.points[0].signs

    def _ahead(self, length: float, weights: np.ndarray) -> tuple[Point | None, str | None]:
        """The next point. A step that would leave a parameter's range ends on its bound."""
        base, curve, count = self._base, self._base.curve, len(self._base.curve.low)
        target, point = base.unknowns + length * base.tangent, None
        if ((curve.low <= target[-count:]) & (target[-count:] <= curve.high)).all():
            point = corrected(curve, target, base.tangent * weights**2, CORRECTION * length, base.tangent)
            if point is None or ((curve.low <= point.values) & (point.values <= curve.high)).all():
                return point, None
            target = point.unknowns
        bounds = target[-count:].clip(curve.low, curve.high)
        shares = np.where(bounds == target[-count:], 1, (bounds - base.values) / (target[-count:] - base.values))
        place = int(shares.argmin())
        if shares[place] * length < curve.lengths.bracket:
            return base, RANGE
        guess = base.unknowns + shares[place] * (target - base.unknowns)
        guess[place - count] = bounds[place]
        return at_fixed_value(curve, guess, place - count, CORRECTION * length, base.tangent), RANGE

    def _strain(self, point: Point, span: float, weights: np.ndarray) -> float:
        """The step's length as a share of the longest that would do."""
        base, lengths = self._base, self._base.curve.lengths
        before, after = (x.tangent * weights / length_of(x.tangent * weights) for x in (base, point))
        strains = [span / lengths.longest, length_of(after - before) / lengths.turn, base.curve.strain(base, point)]
        if self._slopes is not None and len(point.tests):
            sizes = BEND * np.maximum(np.abs(base.tests), np.abs(point.tests)) + STALLED * np.abs(point.noise)
            bend = math.sqrt(np.fmax.reduce(np.abs(point.tests - base.tests - span * self._slopes) / sizes, initial=0))
            strains.append(min(bend, span / lengths.resolved))
        if _has_hidden_crossings(base, point):
            strains.append(min(2, span / lengths.bracket / 3))
        return max(strains)

    def _crossings(self, point: Point, span: float) -> list[Crossing] | None:
        """None if the step must be shorter, as it may have jumped to another branch."""
        base, found = self._base, list[Crossing]()
        is_short = span <= base.curve.lengths.resolved
        for test in np.flatnonzero(self._signs * point.signs < 0).tolist():
            if any(known.zero.before.tests[test] * known.zero.after.tests[test] < 0 for known in found):
                continue  # its conjugate, or a repeated eigenvalue, has been located
            if base.tests[test] * point.tests[test] >= 0:
                zero = Zero(base, base, point, True)
            elif (zero := located(partial(_test, test), base, point)) is None:  # type: ignore[assignment]
                if not is_short:
                    return None
                zero = Zero(point, base, point, False)
            found.append(Crossing(test, zero, base, point))
        if _has_hidden_crossings(base, point):
            found.append(Crossing(-1, Zero(point, base, point, False), base, point))
        return found

    def attempt(self, length: float) -> float:
        """Tries a step, and gives its strain. It has been taken unless that is above 1."""
        base, curve = self._base, self._base.curve
        weights, self.cost = curve.weights(base.unknowns), self.cost + curve.cost
        point, end = self._ahead(length, weights)
        if point is None or point is base:
            self.end = end if point else None
            return 0 if point else math.inf
        span = length_of((point.unknowns - base.unknowns) * weights)
        if not (strain := self._strain(point, span, weights)) <= 1:
            return strain
        if (crossings := self._crossings(point, span)) is None:
            return 2
        last, limit, normal = point, math.inf, base.tangent * weights**2
        if (margins := curve.margins(point)).min(initial=0) < -SAME_ROOT:
            before = curve.margins(base).clip(0)
            place = int(np.where(margins < -SAME_ROOT, before / (before - margins), np.inf).argmin())
            zero = located(lambda x: curve.margins(x)[place], base, point) if before[place] > SAME_ROOT else None
            if zero is None and before[place] > SAME_ROOT:
                return 2
            last, end = zero.point if zero else base, BOUNDARY
            limit = normal @ last.unknowns + 3 * curve.lengths.bracket
        crossings = [crossing for crossing in crossings if normal @ crossing.zero.point.unknowns <= limit]
        crossings.sort(key=lambda crossing: normal @ crossing.zero.point.unknowns)
        self.crossings += crossings
        self.points += [crossing.zero.point for crossing in crossings if crossing.zero.point not in (base, point)]
        if len(self.points) > 3 and end is None and curve.returns_to(self.points[0], base, point):
            last, end = self.points[0], CLOSED
        if last is not base and (
            end != BOUNDARY or normal @ self.points[-1].unknowns < limit - 6 * curve.lengths.bracket
        ):
            self.points.append(last)
        self.end, self._slopes = end or curve.end(self.points, False), (point.tests - base.tests) / span
        self._base = point if self.end else curve.adapted(point)
        self._signs = np.where(point.signs, point.signs, self._signs)
        return strain


def _test(place: int, point: Point) -> float:
    return float(point.tests[place])


def _has_hidden_crossings(before: Point, after: Point) -> bool:
    """Whether as many multipliers lie outside the unit circle as did, but one has changed sides through it.

    Along a canard, where the parameter stands still, the sign of a huge multiplier is too unsure to tell.
    """
    if not (before.curve.has_multipliers and before.unstable and np.array_equal(before.signs, after.signs)):
        return False
    if max(abs(before.tangent[-1]), abs(after.tangent[-1])) * before.curve.weights(before.unknowns)[-1] < STANDING:
        return False
    counts = [np.count_nonzero((x.signs > 0) & (x.spectrum.real > 0) & (x.spectrum.imag == 0)) for x in (before, after)]
    return bool((counts[0] - counts[1]) % 2)


@np.errstate(all="ignore")
def traced(first: Point, budget: float) -> Trace:
    """The branch from a point, the way of its tangent, for as long as it goes or the budget of cost lasts."""
    trace, lengths = Trace([first]), first.curve.lengths

    def corrector(states: np.ndarray, begin: np.ndarray, end: np.ndarray) -> Corrected:
        strain = trace.attempt(float(end[0, 0] - begin[0, 0]))
        trace.end = trace.end or (TOO_LONG if trace.cost > budget else None)
        return Corrected(states, np.array([strain]), np.array([strain <= 1], float), trace.end is not None)

    # The parameter of this path is the length of the branch, which no number of steps within the budget can exceed.
    whole, one = lengths.longest * (budget / first.curve.cost + 2), np.ones((1, 1))
    path = Paths.starting(one[0], 0 * one, whole * one, one, one[0], CORRECTION * lengths.offset / whole)
    continue_paths(corrector, path, StepSizes(1, lengths.shortest / whole))
    trace.end = trace.end or trace.points[-1].curve.end(trace.points, True) or STUCK
    return trace


@np.errstate(all="ignore")
def switched(point: Point, near: Point, generator: np.random.Generator, offsets: float = 1) -> Point | None:
    """A point of another branch that passes through a branch point. `near` lies just beside that, on its own branch.

    The system is nearly singular there, so a random right-hand side gives a direction that leads off the branch. The
    point lies so many `offsets` that way.
    """
    curve, weights = point.curve, point.curve.weights(point.unknowns)
    try:
        way = curve.solved(curve.linearised(near.unknowns), near.tangent * weights**2, 0, generator)[0]
    except np.linalg.LinAlgError:
        return None
    return beside(
        curve, point.unknowns, offsets * way / length_of(way * weights), point if curve.has_multipliers else None
    )


def _bounded_trace(point: Point) -> float:
    return float((point.spectrum.real / (1 + np.abs(point.spectrum))).sum())


@np.errstate(all="ignore")
def beside(curve: Curve, unknowns: np.ndarray, way: np.ndarray, parent: Point | None = None) -> Point | None:
    """The first point of a branch that leaves these unknowns, more or less that way.

    It must have nearly the multipliers of any `parent`. Deep in a cascade, the usual offset would lie past the next
    period doubling.
    """
    normal = way * curve.weights(unknowns) ** 2
    for offset in curve.lengths.offset * np.array(OFFSETS):
        point = corrected(
            curve, unknowns + offset * way, normal, max(STALLED * offset / 2, 2 * curve.lengths.longest), way
        )
        if point and (parent is None or abs(_bounded_trace(point) - _bounded_trace(parent)) < SAME_SPECTRUM):
            return point
    return None

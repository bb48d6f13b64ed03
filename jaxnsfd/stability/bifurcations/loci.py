"""Curves of bifurcation points in two parameters, by minimally augmented systems.

One equation joins those of the equilibrium. For a fold, or a map's period doubling, it is the signed smallest singular
value of the shifted Jacobian. For a Hopf point it is the sum of the critical pair of eigenvalues, and for a map's
Neimark–Sacker point their product less 1. These stay smooth where the pair meets on the real axis.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxnsfd.stability.bifurcations.arclength import Curve, Point
from jaxnsfd.stability.bifurcations.constants import CLEAR_SIGN, OF_CURVES, SLOPE_STEP
from jaxnsfd.stability.bifurcations.family import Pair
from jaxnsfd.stability.bifurcations.normal_forms import first_lyapunov
from jaxnsfd.stability.bifurcations.points import Metric, end_of, margins_at, passes_again, solved_densely
from jaxnsfd.tolerances import SAME_ROOT

FOLD, HOPF, DOUBLING, TORUS = "fold", "hopf", "period_doubling", "torus"
CUSP, TAKENS, BAUTIN = "cusp", "bogdanov_takens", "bautin"


class Augmented(NamedTuple):
    residuals: np.ndarray
    matrix: np.ndarray
    jacobian: np.ndarray  # in the units of the metric
    slopes: np.ndarray  # its derivatives by the unknowns, in those units too
    critical: Any  # the left and the right singular vector, or the pair of eigenvalues


@dataclass(eq=False)
class Locus(Curve):
    """The unknowns are an equilibrium's coordinates and the two parameters."""

    metric: Metric
    kind: str
    reference: Any  # what was critical at the last point, by which it is recognised and oriented at the next
    beyond: float = 0.0  # the test function past the end of a curve of Hopf points, which is its last value

    lengths = OF_CURVES

    def __post_init__(self) -> None:
        self.family = family = self.metric.family
        self.low, self.high, self.cost = family.low, family.high, 1 + (family.size / 12) ** 3
        self.is_real = self.kind in (FOLD, DOUBLING)

    def weights(self, unknowns: np.ndarray) -> np.ndarray:
        return self.metric.weights(unknowns)

    def _condition(self, jacobian: np.ndarray) -> tuple[float, np.ndarray, Any]:
        """The further equation's residual, its derivatives by the Jacobian's entries, and what is critical."""
        if self.is_real:
            shift = self.family.is_map * (1 if self.kind == FOLD else -1)
            lefts, sizes, rights = np.linalg.svd(jacobian - shift * np.eye(len(jacobian)))
            found = np.array([lefts[:, -1], rights[-1]])
            signs = np.ones(2) if self.reference is None else np.where((found * self.reference).sum(axis=1) < 0, -1, 1)
            return signs.prod() * sizes[-1], signs.prod() * np.outer(*found), signs[:, None] * found
        values, vectors = np.linalg.eig(jacobian)
        sums, products = values[:, None] + values, values[:, None] * values
        misses = np.abs(sums - self.reference.sum()) * np.abs(self.reference).max() + np.abs(
            products - self.reference.prod()
        )
        pair = list(divmod(int(np.where(np.eye(len(values)), np.inf, misses).argmin()), len(values)))
        factors = values[pair][::-1] if self.family.is_map else np.ones(2)
        residual = values[pair].prod() - 1 if self.family.is_map else values[pair].sum()
        return residual.real, ((vectors[:, pair] * factors) @ np.linalg.inv(vectors)[pair]).real.T, values[pair]

    def linearised(self, unknowns: np.ndarray) -> Augmented:
        family, size, weights = self.family, self.family.size, self.weights(unknowns)
        moves = SLOPE_STEP * np.diag(1 / weights)
        rows = unknowns + np.concatenate([0 * moves[:1], moves, -moves])
        results, jacobians = family.linearised(rows[:, :size], rows[:, size:])
        scaled = jacobians[..., :size] * weights[:size, None] / weights[:size]
        slopes = np.subtract(*np.split(scaled[1:], 2)) / (2 * SLOPE_STEP)
        residual, gradient, critical = self._condition(scaled[0])
        matrix = np.zeros((size + 2,) * 2)
        matrix[:size] = jacobians[0, :, :-1] - family.is_map * np.eye(size, size + 2)
        matrix[size] = (slopes * gradient).sum(axis=(1, 2)) * weights
        gaps = family.difference(results[0], unknowns[:size]) if family.is_map else results[0]
        return Augmented(np.append(gaps, residual), matrix, scaled[0], slopes, critical)

    def solved(
        self, linear: Augmented, normal: np.ndarray, gap: float, noise: np.random.Generator | None = None
    ) -> Pair:
        return solved_densely(linear, normal, gap, noise)

    @property
    def test_names(self) -> tuple[str, ...]:
        """The point at which each test function vanishes. Of a map's points, only cusps are sought."""
        names = {FOLD: (CUSP, TAKENS), HOPF: (BAUTIN,)}.get(self.kind, ())
        return names[:1] if self.family.is_map else names

    def examined(self, unknowns: np.ndarray, tangent: np.ndarray, linear: Augmented) -> Point:
        tests, noise = [], []
        if self.kind == FOLD:
            left, right = linear.critical
            tests = [left @ np.tensordot(right, linear.slopes[: len(right)], 1) @ right, left @ right]
            noise = [SAME_ROOT * np.abs(left) @ np.abs(linear.slopes).max(axis=0) @ np.abs(right), SAME_ROOT]
        elif self.kind == HOPF and not linear.critical.imag.any():
            tests, noise = [self.beyond], [np.inf]
        elif self.kind == HOPF:
            frequency = np.abs(linear.critical.imag).max()
            value, error = first_lyapunov(self.metric, unknowns, 1j * frequency)
            tests, noise = [value * frequency**2], [CLEAR_SIGN * error * frequency**2]  # which stays finite at its end
        count = len(self.test_names)
        spectrum = np.linalg.eigvals(linear.jacobian)
        return Point(
            self, unknowns, tangent, spectrum, np.array(tests[:count]), np.array(noise[:count]), linear.critical
        )

    def margins(self, point: Point) -> np.ndarray:
        """The last one, for a pair, is negative once the pair is real. That is a neutral saddle, and no bifurcation."""
        found = margins_at(self.family, point.unknowns[:-2], point.values)
        if self.is_real:
            return found
        return np.append(found, -((point.linear[0] - point.linear[1]) ** 2).real / (4 * self.rate**2))

    @property
    def rate(self) -> float:
        return float(np.abs(self.reference).max())

    def adapted(self, point: Point) -> Point:
        return replace(point, curve=replace(self, reference=point.linear, beyond=float(point.tests.sum())))

    def end(self, points: list[Point], is_stuck: bool) -> str | None:
        return end_of(self.metric, points[-1].unknowns[None, :-2], points[-1].values, is_stuck)

    def returns_to(self, first: Point, before: Point, after: Point) -> bool:
        points = first, before, after
        return passes_again(self.metric, [x.unknowns for x in points], [x.tangent for x in points])

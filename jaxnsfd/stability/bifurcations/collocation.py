"""Branches of cycles of a flow, by orthogonal collocation on an adapted mesh, as in AUTO.

Time is scaled so that a period is 1. In each interval of the mesh the cycle is a polynomial, which meets the equations
at the Gauss points. An integral condition fixes its phase. Unlike shooting, this serves relaxation cycles and strongly
unstable ones. A population that cannot reach 0 is replaced by its logarithm, so that a deep trough is resolved too.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial

from jaxnsfd.stability.bifurcations import constants, cyclic
from jaxnsfd.stability.bifurcations.arclength import (
    BIFURCATION,
    HOMOCLINIC,
    INFINITE,
    LONG_PERIOD,
    SWITCH,
    Curve,
    Point,
    length_of,
)
from jaxnsfd.stability.bifurcations.constants import DEGREE, DENSITY, OF_CYCLES, PERIOD_WEIGHT, UNEVEN
from jaxnsfd.stability.bifurcations.family import Pair
from jaxnsfd.stability.bifurcations.points import Metric, least_stable_first, shrinking
from jaxnsfd.tolerances import TINY

NODES = np.linspace(0, 1, DEGREE + 1)  # of an interval, at which its polynomial is stored
GAUSS, GAUSS_WEIGHTS = (legendre.leggauss(DEGREE)[0] + 1) / 2, legendre.leggauss(DEGREE)[1] / 2
TO_POWERS = np.linalg.inv(polynomial.polyvander(NODES, DEGREE))  # from the values at the nodes to the coefficients
VALUES = polynomial.polyvander(GAUSS, DEGREE) @ TO_POWERS
SLOPES = polynomial.polyvander(GAUSS, DEGREE - 1) @ polynomial.polyder(TO_POWERS)
END_SLOPES = polynomial.polyvander([0, 1], DEGREE - 1) @ polynomial.polyder(TO_POWERS)
# Gauss collocation takes x' = λx from 1 to P(z)/P(−z), where z is λ times the interval.
PADE = [math.comb(DEGREE, k) * math.factorial(2 * DEGREE - k) / math.factorial(2 * DEGREE) for k in range(DEGREE + 1)]
FINE = 8  # so many times as many states as nodes give a cycle's extremes


class Condensed(NamedTuple):
    """The linearised equations, solved within each interval for all its nodes but the first."""

    rules: np.ndarray  # each multiplies the change of that node, of the period and the parameter, and 1
    blocks: np.ndarray  # the derivatives by those other nodes
    traces: np.ndarray  # of the Jacobian at the Gauss points
    phase: float


@dataclass(eq=False)
class Cycles(Curve):
    """The unknowns are the nodes in units of `units`, the period's logarithm unless it is forced, and the parameter."""

    metric: Metric
    mesh: np.ndarray  # from 0 to 1
    logarithmic: np.ndarray  # for each coordinate
    reference: np.ndarray  # the nodes of a cycle whose phase is kept
    winding: np.ndarray  # what a period adds to each node, if an angle goes round
    forcings: int = 0  # the periods of the forcing in one of the cycle

    lengths, has_multipliers = OF_CYCLES, True

    def __post_init__(self) -> None:
        self.family = family = self.metric.family
        self.low, self.high, self.steps = family.low, family.high, np.diff(self.mesh)
        self.extras, self.units = 1 if self.forcings else 2, np.where(self.logarithmic, 1, self.metric.typical[:-1])
        self.cost = 3 + len(self.steps) * (0.01 + 0.005 * family.size**2 + 1e-4 * family.size**3)

    @cached_property
    def times(self) -> np.ndarray:
        return (self.mesh[:-1, None] + self.steps[:, None] * NODES[:-1]).ravel()

    @cached_property
    def shares(self) -> np.ndarray:
        """The share of the period that each node stands for."""
        gaps = np.repeat(self.steps / DEGREE, DEGREE)
        return (gaps + np.roll(gaps, 1)) / 2

    def nodes(self, unknowns: np.ndarray) -> np.ndarray:
        return unknowns[: -self.extras].reshape(-1, self.family.size)

    def _by_interval(self, nodes: np.ndarray, winds: bool = True) -> np.ndarray:
        own = nodes.reshape(len(self.steps), DEGREE, -1)
        return np.concatenate([own, np.append(own[1:, :1], own[:1, :1] + self.winding * winds, axis=0)], axis=1)

    def sampled(self, nodes: np.ndarray, times: np.ndarray, winds: bool = True) -> np.ndarray:
        turns, times = np.divmod(times, 1)
        places = (np.searchsorted(self.mesh, times, side="right") - 1).clip(max=len(self.steps) - 1)
        bases = polynomial.polyvander((times - self.mesh[places]) / self.steps[places], DEGREE) @ TO_POWERS
        values = np.einsum("tk,tkn->tn", bases, self._by_interval(nodes, winds)[places])
        return values + winds * turns[:, None] * self.winding

    def to_coordinates(self, nodes: np.ndarray) -> np.ndarray:
        return np.where(self.logarithmic, np.exp(nodes * self.logarithmic), nodes * self.units)

    def to_nodes(self, coordinates: np.ndarray) -> np.ndarray:
        return np.where(self.logarithmic, np.log(np.where(self.logarithmic, coordinates, 1)), coordinates / self.units)

    def period(self, unknowns: np.ndarray) -> float:
        if self.forcings:
            return self.forcings * self.family.forcing_period(unknowns[-1])[0]
        return math.exp(min(unknowns[-2], -math.log(TINY)))

    @cached_property
    def _node_weights(self) -> np.ndarray:
        """A coordinate that has left the box, or a logarithm, is measured against its own range along the cycle."""
        ranges = np.ptp(self.reference, axis=0) * ~self.winding.astype(bool)
        return np.sqrt(self.shares)[:, None] / np.maximum(np.where(self.logarithmic, 4, 1), ranges)

    def weights(self, unknowns: np.ndarray) -> np.ndarray:
        own = self.metric.weights(np.append(0 * self.units, unknowns[-1]))[-1]
        return np.concatenate([self._node_weights.ravel(), [PERIOD_WEIGHT, own][-self.extras :]])

    @cached_property
    def _phase(self) -> np.ndarray:
        """The row that gives ∫ x·(reference)' dt from the nodes."""
        slopes = GAUSS_WEIGHTS[:, None] * (SLOPES @ self._by_interval(self.reference))
        row = VALUES.T @ slopes
        row[:, 0] += np.roll(row[:, -1], 1, axis=0)
        return row[:, :-1].ravel() / (np.abs(row).sum() + TINY)

    def field(self, nodes: np.ndarray, value: np.ndarray, times: np.ndarray | float) -> Pair:
        """The rates of the nodes' own coordinates, with their derivatives by those, the parameter and the time."""
        coordinates, size = self.to_coordinates(nodes), self.family.size
        rates, jacobians = self.family.linearised(coordinates, value, times)
        stretches = np.where(self.logarithmic, coordinates, self.units)
        rates, jacobians = rates / stretches, jacobians / stretches[..., None]
        jacobians[..., :size] *= stretches[:, None]
        jacobians[:, range(size), range(size)] -= rates * self.logarithmic
        return rates, jacobians

    def linearised(self, unknowns: np.ndarray) -> Condensed:
        size, count, period = self.family.size, len(self.steps), self.period(unknowns)
        own, spans = self._by_interval(self.nodes(unknowns)), (period * self.steps)[:, None, None]
        moments = (self.mesh[:-1, None] + self.steps[:, None] * GAUSS).ravel()
        rates, jacobians = self.field((VALUES @ own).reshape(-1, size), unknowns[-1:], period * moments)
        moves, slopes = (
            spans * rates.reshape(count, DEGREE, size),
            spans[..., None] * jacobians.reshape(count, DEGREE, size, -1),
        )
        matrices = (
            SLOPES[:, None, :, None] * np.eye(size)[:, None] - VALUES[:, None, :, None] * slopes[..., None, :size]
        )
        matrices = matrices.reshape(count, DEGREE * size, -1)
        if self.forcings:
            growth = self.forcings * self.family.forcing_period(unknowns[-1])[1]
            columns = [slopes[..., size] + growth * (moves / period + slopes[..., -1] * moments.reshape(count, -1, 1))]
        else:
            columns = [moves, slopes[..., size]]
        further = np.stack([*columns, moves - SLOPES @ own], axis=-1).reshape(count, DEGREE * size, -1)
        rules = np.linalg.solve(matrices[..., size:], np.concatenate([-matrices[..., :size], further], axis=2))
        phase = self._phase @ (unknowns[: -self.extras] - self.reference.ravel())
        return Condensed(rules, matrices[..., size:], np.einsum("jcii->jc", slopes[..., :size]), phase)

    def solved(
        self, linear: Condensed, normal: np.ndarray, gap: float, noise: np.random.Generator | None = None
    ) -> Pair:
        size, count, extras, rules = self.family.size, len(self.steps), self.extras, linear.rules
        if noise is not None:
            rules = np.concatenate(
                [rules[..., :-1], np.linalg.solve(linear.blocks, noise.normal(size=rules[..., :1].shape))], 2
            )
        links = np.empty((count, size, 2 * size + extras + 1))
        links[..., :size], links[..., 2 * size :] = rules[:, -size:, :size], rules[:, -size:, size:]
        links[..., size : 2 * size] = -np.eye(size)
        ends, levels = cyclic.reduced(links)
        # Every unknown is now a matrix times the change of the first node, of the extra unknowns, and 1.
        firsts = cyclic.states_of(levels, count, size, extras + 1)[:-1]
        others = rules[:, :-size, :size] @ firsts
        others[..., size:] += rules[:, :-size, size:]
        every = np.concatenate([firsts, others], axis=1).reshape(-1, size + extras + 1)
        every = np.concatenate([every, np.eye(extras, size + extras + 1, size)])
        system = [np.hstack([ends[:, :size] + ends[:, size : 2 * size], ends[:, 2 * size :]])]
        system += [] if self.forcings else [self._phase @ every[:-extras]]
        matrix, right = np.vstack([*system, normal @ every]), np.zeros((size + extras, 2))
        right[:, 0], right[-1, 1] = -matrix[:, -1], 1
        right[-extras:, 0] -= [linear.phase, gap][-extras:]
        step, tangent = (every[:, :-1] @ np.linalg.solve(matrix[:, :-1], right)).T
        return step + every[:, -1], tangent

    def _multipliers(self, unknowns: np.ndarray, linear: Condensed) -> np.ndarray:
        """Floquet's multipliers, without the 1 that a free cycle has along itself.

        That one is projected out in each interval, which keeps the others right beside a homoclinic orbit.
        """
        size, period = self.family.size, self.period(unknowns)
        if size == self.extras:  # one is left, and Liouville's formula gives it
            return np.exp((linear.traces @ GAUSS_WEIGHTS).sum(keepdims=True).clip(math.log(TINY), -math.log(TINY)))
        if size < self.extras:
            return np.zeros(0)
        nodes, spans = self.nodes(unknowns), period * self.steps[:, None, None]
        ways, jacobians = self.field(nodes[::DEGREE], unknowns[-1:], period * self.mesh[:-1])
        maps, exponents = linear.rules[:, -size:, :size].copy(), jacobians[..., :size] * spans
        if len(stiff := np.flatnonzero(np.abs(exponents).sum(axis=2).max(axis=1) > constants.STIFF)):
            rates, vectors = np.linalg.eig(exponents[stiff])
            maps[stiff] = maps[stiff] @ _stiff_corrections(rates, vectors)
            # There the rates at a node would be mostly its error. The polynomials' own slopes are not.
            slopes = END_SLOPES @ self._by_interval(nodes) / spans
            stiff = stiff[np.abs(rates).max(axis=1) > constants.STIFF**2]
            ways[stiff] = slopes[stiff, 0] + slopes[stiff - 1, 1]
        if self.forcings:
            return cyclic.multipliers_of(maps)
        across = np.linalg.qr(ways[..., None], mode="complete")[0][..., 1:]
        return cyclic.multipliers_of(np.roll(across, -1, axis=0).mT @ maps @ across)

    def examined(self, unknowns: np.ndarray, tangent: np.ndarray, linear: Condensed) -> Point:
        spectrum, growths = least_stable_first(self._multipliers(unknowns, linear), True)
        return Point(self, unknowns, tangent, spectrum, growths, constants.NEUTRAL_MULTIPLIER)

    def density(self, unknowns: np.ndarray) -> np.ndarray:
        """Each interval's share of the error, from the jumps of the polynomials' highest derivative."""
        own = self._by_interval(self.nodes(unknowns))
        extents = np.ptp(own, axis=(0, 1))
        extents = np.minimum(
            np.maximum(extents, constants.BESIDE * extents.max()) + TINY,
            1 / self._node_weights[0] * self.shares[0] ** 0.5,
        )
        highest = math.factorial(DEGREE) * (TO_POWERS[-1] @ own) / extents / self.steps[:, None] ** DEGREE
        jumps = np.abs(highest - np.roll(highest, 1, axis=0)).max(axis=1) * 2 / (self.steps + np.roll(self.steps, 1))
        roots = jumps ** (1 / (DEGREE + 1)) * (np.ptp(own) > OF_CYCLES.converged)
        shares = (roots + np.roll(roots, -1)) / 2 * self.steps
        return shares + constants.EVEN_PART * (shares.sum() + DENSITY) * self.steps

    def on_mesh(self, point: Point, mesh: np.ndarray, times: int = 1) -> Point:
        """The same cycle on another mesh, and run through so many `times`."""
        curve = replace(self, mesh=mesh, winding=times * self.winding, forcings=times * self.forcings)
        curve.reference = self.sampled(self.nodes(point.unknowns), times * curve.times)
        unknowns = np.append(curve.reference, point.unknowns[-self.extras :])
        unknowns[-2] += 0 if self.forcings else math.log(times)
        tangent = np.append(
            self.sampled(self.nodes(point.tangent), times * curve.times, False), point.tangent[-self.extras :]
        )
        return replace(
            point, curve=curve, unknowns=unknowns, tangent=tangent / length_of(tangent * curve.weights(unknowns))
        )

    def adapted(self, point: Point) -> Point:
        density = self.density(point.unknowns)
        count = int(np.clip(math.ceil(density.sum() / DENSITY), constants.FEWEST_INTERVALS, constants.MOST_INTERVALS))
        if density.max() < UNEVEN * max(DENSITY, density.mean() / 2) and len(density) < UNEVEN * count:
            return replace(point, curve=replace(self, reference=self.nodes(point.unknowns)))
        totals = np.append(0, np.cumsum(density))
        return self.on_mesh(point, np.interp(np.linspace(0, totals[-1], count + 1), totals, self.mesh))

    def doubled(self, point: Point) -> Point:
        """The same cycle as one of twice its period."""
        return replace(self.on_mesh(point, np.append(self.mesh[:-1], 1 + self.mesh) / 2, 2), spectrum=point.spectrum**2)

    def oscillations(self, point: Point) -> list[np.ndarray]:
        """How the cycle differs from an equilibrium, and from a cycle of half its period."""
        nodes, found = self.nodes(point.unknowns), []
        if not self.forcings and not self.winding.any():
            found.append(nodes - self.shares @ nodes)
        if self.forcings % 2 == 0:
            found.append((nodes + self.winding / 2 - self.sampled(nodes, self.times + 0.5)) / 2)
        return [(gaps * self._node_weights).ravel() for gaps in found]

    def strain(self, before: Point, after: Point) -> float:
        now, then = (self.density(x.unknowns).max() for x in (after, before))
        coarse = (now - then) / (2 * UNEVEN * max(DENSITY, then) - then)
        return max(coarse, *map(shrinking, self.oscillations(before), self.oscillations(after)), 0)

    def profile(self, point: Point, fine: bool = False) -> tuple[np.ndarray, np.ndarray, float | None]:
        """States along the cycle, the share of its period that each stands for, and the period."""
        nodes, shares = self.nodes(point.unknowns), self.shares
        if fine:
            bases = polynomial.polyvander(np.arange(FINE * DEGREE) / (FINE * DEGREE), DEGREE) @ TO_POWERS
            nodes, shares = (
                (bases @ self._by_interval(nodes)).reshape(-1, nodes.shape[1]),
                np.repeat(shares, FINE) / FINE,
            )
        return self.family.states(self.to_coordinates(nodes), point.values), shares, self.period(point.unknowns)

    def slowest(self, point: Point) -> tuple[np.ndarray, float]:
        """The coordinates at which the cycle moves most slowly, and the share of its period that it spends there."""
        coordinates, scale = self.to_coordinates(self.nodes(point.unknowns)), self.metric.typical[:-1]
        extent = (np.ptp(coordinates, axis=0) / scale).max()
        found = coordinates[np.abs(self.family.linearised(coordinates, point.values)[0] / scale).max(axis=1).argmin()]
        gaps = np.abs(self.family.difference(coordinates, found) / scale).max(axis=1)
        return found, float(self.shares @ (gaps < constants.BESIDE * extent))

    def _is_homoclinic(self, points: list[Point], settled: float) -> bool:
        last, weight = points[-1].unknowns, self.weights(points[-1].unknowns)[-1]
        for point in reversed(points):
            if abs(point.unknowns[-1] - last[-1]) * weight > settled:
                return False
            if last[-2] - point.unknowns[-2] > math.log(constants.PERIOD_GROWTH):
                return self.slowest(points[-1])[1] > constants.LINGERING
        return False

    def end(self, points: list[Point], is_stuck: bool) -> str | None:
        last, before = points[-1], points[max(-2, -len(points))]
        assert isinstance(before.curve, Cycles)
        sizes = zip(map(length_of, before.curve.oscillations(before)), map(length_of, self.oscillations(last)))
        if any(now < min(then, self.lengths.offset / 2) for then, now in sizes):
            return BIFURCATION
        coordinates, period = self.to_coordinates(self.nodes(last.unknowns)), self.period(last.unknowns)
        if self.family.crosses_a_switch(self.family.states(coordinates, last.values), last.values, period * self.times):
            return SWITCH
        if self.metric.is_far(coordinates):
            return INFINITE
        if self.forcings:
            return None
        is_long = last.unknowns[-2] - min(x.unknowns[-2] for x in points) > math.log(constants.LONGEST_PERIOD)
        if self._is_homoclinic(points, constants.NEARLY_SETTLED if is_stuck or is_long else constants.SETTLED):
            return HOMOCLINIC
        return LONG_PERIOD if is_long else None

    def returns_to(self, first: Point, before: Point, after: Point) -> bool:
        """Cycles on different meshes and in any phase are compared by their features."""
        if abs(first.values - after.values)[0] * self.weights(after.unknowns)[-1] > 2 * self.lengths.longest:
            return False
        target, begin, end = map(features_of, (first, before, after))
        gap, chord = target - begin, end - begin
        share = gap @ chord / (chord @ chord + TINY)
        is_near = 0 < share <= 1 and length_of(gap - share * chord) < self.lengths.turn / 3 * length_of(chord)
        ahead = features_of(replace(first, unknowns=first.unknowns + self.lengths.bracket * first.tangent))
        return bool(is_near and (ahead - target) @ chord > 0)


def _stiff_corrections(rates: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Gauss collocation hardly damps a very fast direction. These matrices give each its true growth or decay."""
    true = np.exp(rates.real.clip(max=-math.log(TINY) / DEGREE) + 1j * rates.imag)
    excess = true * polynomial.polyval(-rates, PADE) / polynomial.polyval(rates, PADE) - 1
    return np.eye(rates.shape[1]) + ((vectors * excess[:, None]) @ np.linalg.pinv(vectors)).real


def features(metric: Metric, value: float, states: np.ndarray, shares: np.ndarray, period: float | None) -> np.ndarray:
    """Numbers that tell orbits apart whatever their phase: the parameter, the period, the means and the spreads."""
    family, coordinates = metric.family, metric.family.coordinates(states)
    turns = coordinates[:, family.periods > 0] / family.periods[family.periods > 0] * 2 * np.pi
    parts = np.hstack(
        [(coordinates / metric.typical[: family.size])[:, family.periods == 0], np.cos(turns), np.sin(turns)]
    )
    means = shares @ parts
    ends = [value / metric.scale[-1], PERIOD_WEIGHT * math.log(period or 1)]
    return np.concatenate([ends, means, np.sqrt(shares @ (parts - means) ** 2)])


def features_of(point: Point) -> np.ndarray:
    return features(point.curve.metric, point.unknowns[-1], *point.curve.profile(point))  # type: ignore[attr-defined]

"""Following every branch that a seed or a bifurcation leads to, once."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import takewhile

import numpy as np

from jaxnsfd.stability.bifurcations import arclength
from jaxnsfd.stability.bifurcations.arclength import Crossing, Point, Trace, length_of, located, switched, traced
from jaxnsfd.stability.bifurcations.collocation import Cycles, features, features_of
from jaxnsfd.stability.bifurcations.loci import DOUBLING, FOLD, HOPF, TORUS
from jaxnsfd.stability.bifurcations.normal_forms import SUBCRITICAL, SUPERCRITICAL, criticality_at
from jaxnsfd.stability.bifurcations.points import Metric, Points, Segments
from jaxnsfd.stability.bifurcations.seeds import born_at_hopf, closed, cycle_along
from jaxnsfd.stability.constants import DOUBLE_ROOT_ERROR, ROOT_ERROR
from jaxnsfd.studies.bifurcations import constants
from jaxnsfd.studies.bifurcations.constants import ON_A_BRANCH, SAME_POINT
from jaxnsfd.studies.bifurcations.orbits import Loop
from jaxnsfd.tolerances import ROUNDING, TINY

BRANCH_POINT, CYCLE_FOLD, HOMOCLINIC = "branch_point", "cycle_fold", "homoclinic"
UNFINISHED = {
    arclength.INFINITE: "the branch runs off to infinity, and was not followed any further.",
    arclength.LONG_PERIOD: "the period grows without bound, and the branch was not followed any further.",
    arclength.SWITCH: "the branch meets a switch or an event. Only smooth stretches are followed.",
    arclength.STUCK: "no step was short enough to go on. The equations may have a corner or be undefined beyond.",
    arclength.TOO_LONG: "the branch goes on, but has had all the work that one is allowed. Try a shorter range.",
}
UNLOCATED = "the stability changes, but no bifurcation could be located. The equations may have a corner there."
AT_THE_END = "A bifurcation may lie exactly at {:g}, where the range ends. Widen the range to see it."
SEVERAL_PAIRS = "Several pairs of eigenvalues cross together at {:g}. More cycles may be born there than are shown."


@dataclass(eq=False)
class Special:
    """A bifurcation, with what is needed to start the branches that are born in it."""

    kind: str
    point: Point
    branch: int
    crossing: Crossing | None = None
    criticality: str | None = None
    is_used: bool = False  # whether the cycles that are born here have been followed
    state: np.ndarray | None = None  # if that is not the point's own

    @cached_property
    def features(self) -> np.ndarray:
        return features_of(self.point)

    @property
    def eigenvalue(self) -> complex:
        assert self.crossing is not None
        value = complex(self.point.spectrum[self.crossing.test])
        return complex(value.real, abs(value.imag))

    @property
    def multiplicity(self) -> int:
        """The number of eigenvalues that cross here."""
        return abs(self.crossing.zero.before.unstable - self.crossing.zero.after.unstable) if self.crossing else 1

    def newborn(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The profile of the cycle that is born here."""
        states, shares, period = self.point.curve.profile(self.point)  # type: ignore[attr-defined]
        if self.kind == HOPF:
            return states, shares, 2 * np.pi / self.eigenvalue.imag
        return states, shares, 2 * (period or self.point.curve.family.dt_at(self.point.values))


@dataclass(eq=False)
class Followed:
    points: list[Point]
    ends: list[str]
    doublings: int = 0  # that have led to it
    parents: list[Special | None] = field(default_factory=lambda: [None, None])  # from which it is born, at each end

    @property
    def is_cycle(self) -> bool:
        curve = self.points[0].curve
        return isinstance(curve, Cycles) or (isinstance(curve, Points) and curve.count > 1)


def _is_fold(crossing: Crossing) -> Point | None:
    """The fold that a real crossing is, or None for a branch point. At a fold, the parameter turns back."""
    point, before, after, _ = crossing.zero
    weight = point.curve.weights(point.unknowns)[-1]
    slope, change = abs(point.tangent[-1]) * weight, abs(before.tangent[-1] - after.tangent[-1]) * weight
    if slope <= change + 10 * point.curve.lengths.converged:
        return point
    return _turn(crossing) if isinstance(point.curve, Cycles) else None  # that is surer than a cycle's multiplier


def _turn(crossing: Crossing) -> Point | None:
    """Where the parameter turns back in the step of a crossing, if it does."""
    if crossing.first.tangent[-1] * crossing.last.tangent[-1] >= 0:
        return None
    with np.errstate(all="ignore"):
        zero = located(lambda point: point.tangent[-1], crossing.first, crossing.last)
    return zero.point if zero and zero.is_located else None


def _is_critical_at_end(points: list[Point]) -> bool:
    """Whether a test function comes to 0 at the last of these points, or would within a few brackets."""
    last, curve = points[-1], points[-1].curve
    for before in points[-2::-1] if isinstance(curve, Points) else ():
        if (span := length_of((last.unknowns - before.unknowns) * curve.weights(last.unknowns))) > curve.lengths.offset:
            share = SAME_POINT * curve.lengths.bracket / span
            return bool((np.abs(last.tests) < share * np.abs(before.tests))[before.signs != 0].any())
    return False


@dataclass(eq=False)
class Search:
    """One diagram over one parameter, as it grows. `equilibria` says which parameter that is."""

    equilibria: Points
    budget: float = constants.WHOLE_BUDGET
    with_cycles: bool = True
    branches: list[Followed] = field(default_factory=list)
    specials: list[Special] = field(default_factory=list)
    unresolved: list[tuple[Point, str, int | None]] = field(default_factory=list)
    notes: dict[str, None] = field(default_factory=dict)
    _secondary_budget: float = constants.SECONDARY_BUDGET
    _waiting: list[Special] = field(default_factory=list)
    _segments: list[Segments] = field(default_factory=list)
    _chains: list[np.ndarray] = field(default_factory=list)  # the features along each branch of cycles

    @property
    def metric(self) -> Metric:
        return self.equilibria.metric

    def _has_room(self, of_cycles: bool) -> bool:
        count = sum(branch.is_cycle == of_cycles for branch in self.branches)
        if self.budget <= 0 or count >= constants.MOST_BRANCHES:
            kind = "cycles" if of_cycles else "equilibria"
            self.notes[f"There may be more branches of {kind} than the {count} that were followed."] = None
            return False
        return True

    def _traced(self, point: Point, is_secondary: bool) -> Trace:
        allowed = constants.SECONDARY_BUDGET / 3 if is_secondary else constants.BRANCH_BUDGET
        trace = traced(point, min(max(self.budget, 0), allowed, constants.MOST_STEPS * point.curve.cost))
        self.budget -= trace.cost
        self._secondary_budget -= trace.cost * is_secondary
        return trace

    def follow(self, first: Point, parent: Special | None = None, is_secondary: bool = False) -> Followed:
        """Follows a branch both ways, or only away from the `parent` in which it is born.

        Where there is chaos, cycles are endless. So the secondary ones, such as doubled cycles, share a small budget.
        """
        ahead = self._traced(first, is_secondary)
        back = Trace([first], end=ahead.end if parent is None else arclength.BIFURCATION)
        if parent is None and ahead.end != arclength.CLOSED:
            back = self._traced(first.reversed(), is_secondary)
        doublings = self.branches[parent.branch].doublings + (parent.kind == DOUBLING) if parent else 0
        branch = Followed(
            [*back.points[:0:-1], *ahead.points], [str(back.end), str(ahead.end)], doublings, [parent, None]
        )
        self.branches.append(branch)
        for crossing in (*back.crossings[::-1], *ahead.crossings):
            self._classify(crossing, branch)
        if branch.is_cycle:
            self._chains.append(np.array(list(map(features_of, branch.points))))
        elif len(branch.points) > 1:
            tangents = [*(-x.tangent for x in back.points[:0:-1]), *(x.tangent for x in ahead.points)]
            rows = np.array([self.equilibria.row(x.unknowns) for x in branch.points])
            self._segments.append(
                Segments.of(self.metric, rows, np.array([self.equilibria.row(x, True) for x in tangents]))
            )
        number = len(self.branches) - 1
        for side in (0, 1) if parent is None else (1,):
            self._close(number, side)
        return branch

    def _add(self, special: Special) -> None:
        """Two branches meet in a branch point, and each finds it. One of them may turn back there, as at a fold."""
        reach = SAME_POINT * special.point.curve.lengths.bracket
        for other in self.specials:
            kinds = {special.kind, other.kind}
            is_alike = len(kinds) == 1 or (BRANCH_POINT in kinds and bool(kinds & {FOLD, CYCLE_FOLD}))
            if is_alike and np.abs(other.features - special.features).max() < reach:
                if special.kind != BRANCH_POINT or other.kind == BRANCH_POINT:
                    return
                self.specials.remove(other)
                break
        self.specials.append(special)
        if special.kind == BRANCH_POINT or (self.with_cycles and special.kind in (HOPF, DOUBLING)):
            self._waiting.append(special)

    def _multiple_point_near(self, point: Point, reach: float, number: int) -> Special | None:
        """A branch point of another branch at which several eigenvalues vanish, if there is one within reach."""
        known = (x for x in self.specials if x.kind == BRANCH_POINT and x.multiplicity > 1 and x.branch != number)
        return next((x for x in known if np.abs(x.features - features_of(point)).max() < reach), None)

    def _classify(self, crossing: Crossing, branch: Followed) -> None:
        point, number = crossing.zero.point, len(self.branches) - 1
        if self._multiple_point_near(point, constants.BLURRED, number):
            return
        if not crossing.zero.is_located:
            others = (x.values[0] for x, *cause in self.unresolved if cause == [UNLOCATED, number])
            reach = SAME_POINT * self.equilibria.lengths.bracket / point.curve.weights(point.unknowns)[-1]
            if all(abs(x - point.values[0]) > reach for x in others):  # a pair jumps together, and a canard is vertical
                self.unresolved.append((point, UNLOCATED, number))
            if crossing.test < 0 and (turn := _turn(crossing)):  # of the crossings in that step, the fold is sure
                self._add(Special(CYCLE_FOLD if branch.is_cycle else FOLD, turn, number))
            return
        special = Special(BRANCH_POINT, point, number, crossing)
        value, is_map = special.eigenvalue, point.curve.has_multipliers
        # Rounding can split a repeated real eigenvalue into a pair, whose parts are then of one size.
        least = DOUBLE_ROOT_ERROR if is_map else abs(value.real) + ROUNDING * np.abs(point.spectrum).max()
        if value.imag > least:
            special.kind = TORUS if is_map else HOPF
            if not branch.is_cycle and special.multiplicity <= 2:
                critical = value if is_map else 1j * value.imag
                special.criticality = criticality_at(self.metric, self.equilibria.row(point.unknowns), critical)
            elif not branch.is_cycle and not is_map:
                self.notes[SEVERAL_PAIRS.format(point.values[0])] = None
            if not branch.is_cycle and (turn := _turn(crossing)):  # a real eigenvalue may cross along with the pair
                self._add(Special(FOLD, turn, number))
        elif is_map and value.real < 0:
            special.kind = DOUBLING
        elif fold := _is_fold(crossing):
            special.kind, special.point = CYCLE_FOLD if branch.is_cycle else FOLD, fold
        self._add(special)

    def _close(self, number: int, side: int) -> None:
        """Looks at an end of a branch."""
        branch = self.branches[number]
        last, end = branch.points[-side], branch.ends[side]
        if end == arclength.STUCK and (special := self._multiple_point_near(last, constants.ARRIVED, number)):
            branch.ends[side] = BRANCH_POINT
            if special.point.curve is last.curve:
                branch.points.insert(len(branch.points) * side, special.point)
        elif end in UNFINISHED:
            self.unresolved.append((last, UNFINISHED[end], number))
        elif end == arclength.RANGE and _is_critical_at_end(branch.points[:: 2 * side - 1]):
            bound = min((*last.curve.low, *last.curve.high), key=lambda x: abs(x - last.values[0]))
            self.notes[AT_THE_END.format(bound)] = None
        elif end == arclength.HOMOCLINIC:
            self._add(self._homoclinic(last, number))
        elif end == arclength.BIFURCATION:
            if (parent := self._parent_of(last)) is None and (halved := _halved(last)) and self._is_new(halved):
                self.follow(halved, is_secondary=True)
                parent = self._parent_of(last)
            if parent is None:
                self.unresolved.append((last, "the cycles shrink onto an orbit that is on no branch found.", number))
            else:
                parent.is_used, branch.parents[side] = True, parent
                self._judge(parent, branch.points[:: 1 - 2 * side])

    def _parent_of(self, last: Point) -> Special | None:
        own = features_of(last)
        gaps = {
            x: np.abs(features(self.metric, x.point.unknowns[-1], *x.newborn()) - own).max()
            for x in self.specials
            if x.kind in (HOPF, DOUBLING)
        }
        return min((x for x in gaps if gaps[x] < ON_A_BRANCH), key=gaps.__getitem__, default=None)

    def _judge(self, parent: Special, points: list[Point]) -> None:
        """A period doubling is supercritical if the doubled cycle is as stable as its parent was before."""
        clear = next((point for point in points if point.signs.all()), None)
        if parent.kind == DOUBLING and parent.crossing and clear:
            before = min(parent.crossing.first.unstable, parent.crossing.last.unstable)
            parent.criticality = SUPERCRITICAL if clear.unstable == before else SUBCRITICAL

    def _homoclinic(self, last: Point, number: int) -> Special:
        """The orbit is that of a saddle, or of the saddle-node at a fold, whose value is then the exact one."""
        assert isinstance(last.curve, Cycles)
        slowest = np.append(last.curve.slowest(last)[0], last.values)
        weights, family = self.metric.weights(slowest), self.metric.family
        for fold in (x for x in self.specials if x.kind == FOLD):
            gap = np.append(family.difference(fold.point.unknowns[:-1], slowest[:-1]), fold.point.values - last.values)
            if (
                length_of(gap * weights) < ON_A_BRANCH / 3
                and abs(gap[-1]) * weights[-1] < last.curve.lengths.resolved / 10
            ):
                end = replace(last, unknowns=np.append(last.unknowns[:-1], fold.point.values))
                return Special(HOMOCLINIC, end, number, state=self.equilibria.profile(fold.point)[0][0])
        saddle = closed(replace(last, curve=self.equilibria, unknowns=slowest)) or replace(last, unknowns=slowest)
        return Special(HOMOCLINIC, last, number, state=self.equilibria.profile(saddle)[0][0])

    def _is_on_a_chain(self, own: np.ndarray, reach: float = ON_A_BRANCH) -> bool:
        for chain in self._chains:
            gaps, chords = own - chain[:-1], np.diff(chain, axis=0)
            shares = ((gaps * chords).sum(axis=1) / ((chords**2).sum(axis=1) + TINY)).clip(0, 1)
            if (np.abs(gaps - shares[:, None] * chords) <= reach * np.maximum(1, np.abs(own))).all(axis=1).any():
                return True
        return False

    def _are_known(self, rows: np.ndarray) -> np.ndarray:
        known = np.zeros(len(rows), bool)
        for segments in self._segments:
            known[~known] = segments.pass_through(self.metric.family, rows[~known])
        return known

    def _is_new(self, point: Point, reach: float = ON_A_BRANCH) -> bool:
        """Whether the point is a state of the model, is on no known branch, and is not a shorter orbit run twice."""
        curve = point.curve
        assert isinstance(curve, Points | Cycles)
        if curve.margins(point).min(initial=0) < -ROOT_ERROR or not curve.low[0] <= point.values[0] <= curve.high[0]:
            return False
        if isinstance(curve, Points) and curve.count == 1:
            return not self._are_known(curve.row(point.unknowns)[None])[0] and self._has_room(False)
        if min(map(length_of, curve.oscillations(point)), default=1) < curve.lengths.offset / 2:
            return False
        return not self._is_on_a_chain(features_of(point), reach) and self._has_room(True)

    def _switch(self, special: Special) -> None:
        """Follows the other branches through a branch point."""
        assert special.crossing is not None
        (point, before, *_), generator, found = special.crossing.zero, np.random.default_rng(0), False
        more = constants.DIRECTIONS * (special.multiplicity - 1)
        for offsets in (constants.MULTIPLE_OFFSETS,) * more if more > 0 else (1, -1):
            first = switched(point, before, generator if more > 0 else np.random.default_rng(0), offsets)
            found |= first is not None
            if first and self._is_new(first, point.curve.lengths.offset / 20):
                self.follow(first)
        if not found and more <= 0:
            self.unresolved.append((point, "the other branch through this branch point was not found.", special.branch))

    def _bear(self, special: Special) -> None:
        """Follows the cycles that are born at a Hopf point or a period doubling."""
        point, curve, special.is_used = special.point, special.point.curve, True
        assert isinstance(curve, Points | Cycles) and special.crossing is not None
        most = constants.FLOW_DOUBLINGS if isinstance(curve, Cycles) else constants.MAP_DOUBLINGS
        if special.kind == HOPF:
            first = born_at_hopf(self.metric, point, 1j * special.eigenvalue.imag)
        elif self.branches[special.branch].doublings >= most or self._secondary_budget <= 0:
            reason = "the doubled cycle was not followed. Doublings may go on into chaos; a shorter range shows more."
            self.unresolved.append((point, reason, special.branch))
            return
        else:
            first = switched(
                curve.doubled(point), curve.doubled(special.crossing.zero.before), np.random.default_rng(0)
            )
        if first is None:
            self.unresolved.append((point, "the cycles that are born here could not be followed.", special.branch))
        elif curve.low[0] <= first.values[0] <= curve.high[0] and self._has_room(True):
            self._judge(special, self.follow(first, special, special.kind == DOUBLING).points)

    def _urgency(self, special: Special) -> float:
        """Doublings come last, and first among them those that end the widest stable stretch."""
        points = self.branches[special.branch].points
        if special.kind != DOUBLING or special.point not in points:
            return np.inf
        place = points.index(special.point)
        sides = (takewhile(lambda x: not x.unstable, side) for side in (points[place:], points[place::-1]))
        return float(np.ptp([special.point.values[0], *(x.values[0] for side in sides for x in side)]))

    def spread(self, kinds: tuple[str, ...] = (BRANCH_POINT, HOPF, DOUBLING)) -> None:
        """Follows what is born at the bifurcations of these kinds, and at any that this turns up."""
        while special := max((x for x in self._waiting if x.kind in kinds), key=self._urgency, default=None):
            self._waiting.remove(special)
            if special.kind == BRANCH_POINT:
                self._switch(special)
            elif not special.is_used:
                self._bear(special)

    def add_equilibria(self, rows: np.ndarray) -> None:
        """Follows the branches through these equilibria, which are rows of coordinates and parameter values."""
        place = self.metric.family.size + self.equilibria.free
        while len(rows := rows[~self._are_known(rows)]) and self._has_room(False):
            unknowns, rows = np.append(rows[0, : self.metric.family.size], rows[0, place]), rows[1:]
            if first := closed(Point(self.equilibria, unknowns, 0 * unknowns, unknowns[:0], unknowns[:0], 0)):
                self.follow(first)
                self.spread((BRANCH_POINT,))

    def add_loops(self, loops: Iterable[Loop]) -> None:
        """Follows the branches of the stable cycles that these orbits are near."""
        family = self.metric.family
        for value, times, states, forcings in loops:
            coordinates = family.coordinates(states)
            if family.is_map:
                period, shares = len(times) * family.dt_at(np.array([value])), np.full(len(times), 1 / len(times))
            else:
                period, shares = times[-1] - times[0], np.convolve(np.diff(times), [0.5, 0.5]) / np.ptp(times)
            if self._is_on_a_chain(features(self.metric, value, states, shares, period)):
                continue
            if family.is_map:
                unknowns = np.append(coordinates, value)
                first = closed(Point(Points(self.metric, len(states)), unknowns, unknowns, times[:0], times[:0], 0))
            elif family.crosses_a_switch(states, np.array([value]), times - times[0]):
                self.notes["A cycle that crosses a switch or fires an event is left out. sweep follows it."] = None
                continue
            else:
                first = cycle_along(self.metric, value, times, coordinates, forcings)
            if first and not first.unstable and not first.signs.all():
                self.notes["Cycles that neither attract nor repel, as around a centre, are left out."] = None
            elif first and not first.unstable and self._is_new(first):
                is_secondary = sum(x.is_cycle and not x.parents[0] for x in self.branches) >= constants.PRIMARY_CYCLES
                if is_secondary and self._secondary_budget <= 0:
                    self.notes["More stable cycles were seen than were followed. A shorter range shows more."] = None
                    continue
                self.follow(first, is_secondary=is_secondary)
                self.spread()


def _halved(point: Point) -> Point | None:
    """The cycle of half the period, onto which this one has nearly shrunk."""
    curve, value = point.curve, float(point.values[0])
    if isinstance(curve, Points):
        unknowns = np.append(curve.coordinates(point.unknowns)[: curve.count // 2], value)
        return (
            None
            if curve.count % 2
            else closed(replace(point, curve=Points(curve.metric, curve.count // 2), unknowns=unknowns))
        )
    assert isinstance(curve, Cycles)
    times = np.append(curve.times[curve.times < 0.5], 0.5)
    coordinates = curve.to_coordinates(curve.sampled(curve.nodes(point.unknowns), times))
    return cycle_along(curve.metric, value, times * curve.period(point.unknowns), coordinates, curve.forcings // 2)

"""The diagram over two parameters: curves of bifurcations, from the points that lines across the plane meet."""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxnsfd.stability.bifurcations import arclength
from jaxnsfd.stability.bifurcations.arclength import Point, Trace, at_fixed_value, length_of, traced
from jaxnsfd.stability.bifurcations.family import Family
from jaxnsfd.stability.bifurcations.loci import DOUBLING, FOLD, HOPF, TAKENS, TORUS, Locus
from jaxnsfd.stability.bifurcations.points import Metric, Points, Segments
from jaxnsfd.stability.bifurcations.seeds import equilibria_from, random_rows, values_over
from jaxnsfd.studies.bifurcations import constants
from jaxnsfd.studies.bifurcations.constants import LINES, SAME_POINT, WHOLE_BUDGET
from jaxnsfd.studies.bifurcations.diagram import guess_count, regular
from jaxnsfd.studies.bifurcations.record import Bifurcation, BifurcationCurve, Diagram, Unresolved
from jaxnsfd.studies.bifurcations.search import BRANCH_POINT, UNFINISHED, Search, Special


def _specials_on_lines(family: Family, notes: dict[str, None]) -> tuple[Metric, list[Special]]:
    """The bifurcations of equilibria along lines in both directions, of which the outer ones run beside the edges."""
    shares, generator = (np.arange(LINES) + 0.01 * 0.5**0.5) / (LINES - 1 + 0.02), np.random.default_rng(0)
    lines = [
        (1 - place, value) for place in (0, 1) for value in values_over(family.low[place], family.high[place], shares)
    ]
    each = max(guess_count(family) // 4, LINES)
    rows, numbers = random_rows(family, each * len(lines), generator), np.repeat(np.arange(len(lines)), each)
    frees, fixed = (np.array(column)[numbers] for column in zip(*lines))
    rows[np.arange(len(rows)), -1 - frees] = fixed
    rows, kept = equilibria_from(family, rows, np.eye(2)[frees] * generator.integers(2, size=(len(rows), 1)))
    is_regular = regular(family, rows, notes)
    rows, numbers = rows[is_regular], numbers[kept][is_regular]
    metric, found = Metric.around(family, rows[:, :-2]), []
    for number, (free, value) in enumerate(lines):
        search = Search(Points(metric, 1, free, np.full(2, value)), WHOLE_BUDGET / len(lines), with_cycles=False)
        search.add_equilibria(rows[numbers == number])
        found += search.specials
        if search.notes:
            notes["There may be more curves than were followed."] = None
    return metric, found


@dataclass
class _Plane:
    metric: Metric
    budget: float = WHOLE_BUDGET
    curves: list[BifurcationCurve] = field(default_factory=list)
    segments: list[Segments] = field(default_factory=list)
    points: list[tuple[str, Point, int]] = field(default_factory=list)
    unresolved: list[Unresolved] = field(default_factory=list)

    def state(self, point: Point) -> np.ndarray:
        family = self.metric.family
        return family.space.wrapped(family.states(point.unknowns[None, :-2], point.values)[0])

    def _mark(self, kind: str, point: Point) -> None:
        """A Bogdanov–Takens point is met on its curve of folds, and again at the end of its curve of Hopf points."""
        weights, reach = self.metric.weights(point.unknowns), SAME_POINT * point.curve.lengths.bracket
        for known, other, _ in self.points:
            gap = np.append(
                self.metric.family.difference(other.unknowns[:-2], point.unknowns[:-2]), other.values - point.values
            )
            if known == kind and length_of(gap * weights) < reach:
                return
        self.points.append((kind, point, len(self.curves)))

    def _end(self, locus: Locus, trace: Trace) -> str:
        last, end = trace.points[-1], str(trace.end)
        for crossing in trace.crossings:
            if crossing.zero.is_located:  # otherwise it is a pole, as of Bautin's test where a fold is met
                self._mark(locus.test_names[crossing.test], crossing.zero.point)
        if end in UNFINISHED:
            self.unresolved.append(Unresolved(tuple(last.values), self.state(last), UNFINISHED[end], len(self.curves)))
        if end == arclength.BOUNDARY and not locus.is_real and last.curve.margins(last)[-1] < locus.lengths.resolved:
            if locus.kind == HOPF:
                self._mark(TAKENS, last)
            return TAKENS if locus.kind == HOPF else "resonance"
        return end

    def follow(self, special: Special) -> None:
        line, family = special.point.curve, self.metric.family
        assert isinstance(line, Points)
        row = line.row(special.point.unknowns)
        pair = (
            None if special.kind in (FOLD, DOUBLING) else np.array([special.eigenvalue, special.eigenvalue.conjugate()])
        )
        locus, place = Locus(self.metric, special.kind, pair), -1 - line.free
        with np.errstate(all="ignore"):
            first = at_fixed_value(locus, row, place, locus.lengths.longest, np.eye(len(row))[place])
        if first is None:
            reason = f"the curve through this {special.kind} point could not be followed."
            self.unresolved.append(Unresolved(tuple(row[-2:]), line.profile(special.point)[0][0], reason))
            return
        known = (own for own, curve in zip(self.segments, self.curves) if curve.kind == special.kind)
        if any(own.pass_through(family, first.unknowns[None])[0] for own in known):
            return
        first = locus.adapted(first)  # which orients the test functions alike on both sides
        allowed = min(self.budget, constants.BRANCH_BUDGET, constants.MOST_STEPS * locus.cost)
        ahead = traced(first, allowed)
        back = Trace([first], end=ahead.end) if ahead.end == arclength.CLOSED else traced(first.reversed(), allowed)
        self.budget -= ahead.cost + back.cost
        points, ends = [*back.points[:0:-1], *ahead.points], (self._end(locus, back), self._end(locus, ahead))
        rows = np.array([x.unknowns for x in points])
        tangents = np.array([*(-x.tangent for x in back.points[:0:-1]), *(x.tangent for x in ahead.points)])
        self.segments.append(Segments.of(self.metric, rows, tangents))
        self.curves.append(BifurcationCurve(special.kind, rows[:, -2:], np.array(list(map(self.state, points))), ends))


def plane_of(family: Family, blank: Diagram) -> Diagram:
    notes = dict.fromkeys(blank.notes)
    metric, specials = _specials_on_lines(family, notes)
    plane = _Plane(metric)
    for kind in (FOLD, HOPF, DOUBLING, TORUS):
        for special in (x for x in specials if x.kind == kind):
            if plane.budget <= 0 or len(plane.curves) >= constants.MOST_BRANCHES:
                notes["There may be more curves than were followed."] = None
                break
            plane.follow(special)
    if any(special.kind == BRANCH_POINT for special in specials):
        notes["The model also has branch points, which get no curves. A diagram over one parameter shows them."] = None
    points = [
        Bifurcation(kind, None, tuple(x.values.tolist()), plane.state(x), branch=i) for kind, x, i in plane.points
    ]
    return replace(
        blank,
        curves=tuple(plane.curves),
        bifurcations=tuple(sorted(points, key=lambda found: found.values)),
        unresolved=tuple(plane.unresolved),
        notes=tuple(notes),
    )

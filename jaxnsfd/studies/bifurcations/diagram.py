"""The diagram over one parameter: its seeds, its search and its record."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jaxnsfd.stability.bifurcations.arclength import Point
from jaxnsfd.stability.bifurcations.collocation import Cycles
from jaxnsfd.stability.bifurcations.family import DT, Family
from jaxnsfd.stability.bifurcations.loci import HOPF
from jaxnsfd.stability.bifurcations.points import Metric, Points, least_stable_first
from jaxnsfd.stability.bifurcations.seeds import equilibria_from, random_rows
from jaxnsfd.stability.constants import FEWEST_TRIALS, SMALL_MOVE
from jaxnsfd.studies.bifurcations.constants import FEW_VARIABLES, GUESSED_ENTRIES, GUESSES, SINGULAR
from jaxnsfd.studies.bifurcations.orbits import Ends, Runner
from jaxnsfd.studies.bifurcations.record import CYCLE, EQUILIBRIUM, Bifurcation, Branch, Diagram, Unresolved
from jaxnsfd.studies.bifurcations.search import HOMOCLINIC, Followed, Search, Special
from jaxnsfd.text import number
from jaxnsfd.tolerances import TINY


def guess_count(family: Family) -> int:
    return int(np.clip(GUESSED_ENTRIES // family.size**2, FEWEST_TRIALS, GUESSES))


def regular(family: Family, rows: np.ndarray, notes: dict[str, None]) -> np.ndarray:
    """Which of these equilibria are isolated. If several of the others lie apart, they are part of a continuum."""
    if not len(rows):
        return np.zeros(0, bool)
    size, scale = family.size, np.append(family.scale, family.high - family.low)
    slopes = family.linearised(rows[:, :size], rows[:, size:])[1][..., :-1] - family.is_map * np.eye(size, len(scale))
    slopes = np.nan_to_num(slopes * scale, posinf=0, neginf=0)
    least = np.linalg.svd(slopes[..., :size] / (np.abs(slopes).max(axis=2, keepdims=True) + TINY), compute_uv=False)[
        :, -1
    ]
    flat = rows[least < SINGULAR] / scale
    if (
        len(flat) > 2
        and np.ptp(flat[:, :size], axis=0).max() > SMALL_MOVE
        and len(np.unique(flat[:, :size].round(2), axis=0)) > 2
    ):
        low, high = (number(round(x, 9) * scale[size]) for x in (flat[:, size].min(), flat[:, size].max()))
        name = "dt" if family.names[0] == DT else family.names[0]
        notes[
            f"Equilibria form a continuum at {name} = {low}{f' to {high}' * (low != high)}, and those are left out. "
            "If the model conserves a total, give it a start, so that the total is held."
        ] = None
    return least >= SINGULAR


def _rows_of(family: Family, ends: Iterable[Ends]) -> np.ndarray:
    """The different states among these, as coordinates with their parameter's value."""
    rows = [np.column_stack([family.coordinates(states), np.full(len(states), value)]) for value, states in ends]
    found = np.concatenate([np.empty((0, family.size + 1)), *rows])
    cells = np.round(found / np.append(family.scale, family.high - family.low) / SMALL_MOVE)
    return found[np.sort(np.unique(cells, axis=0, return_index=True)[1])]


def searched(family: Family, cycles: bool = True, known: tuple[list[Ends], list[Ends]] | None = None) -> Search:
    """All the branches of a family. `known` attractors, as from a sweep, take the place of a search for them."""
    may_cycle = family.is_map or family.is_forced or family.size > 1 or bool(family.periods.any())
    runner, notes = Runner(family) if cycles and may_cycle else None, dict[str, None]()
    if known is None and (runner or family.size > FEW_VARIABLES):
        known = (runner or Runner(family)).ends()
    resting, moving = known or ([], [])
    rows = np.empty((0, family.size + 1))
    if not family.is_forced:
        # The stable ones go first, in case there are more branches than can be followed.
        ends, guesses = (
            _rows_of(family, [*resting, *moving]),
            random_rows(family, guess_count(family), np.random.default_rng(0)),
        )
        is_free = np.append(np.zeros(len(ends)), np.arange(len(guesses)) % 2)[:, None]
        rows, kept = equilibria_from(family, np.concatenate([ends, guesses]), is_free)
        # Then come the most symmetric ones, since the branch points on them explain the ends of the others.
        variety = (np.diff(np.sort(rows[:, :-1] / family.scale), axis=1) > SMALL_MOVE).sum(axis=1)
        rows = rows[np.lexsort((variety, (kept >= len(ends)) & (variety > 0)))]
        rows = rows[regular(family, rows, notes)]
    search = Search(Points(Metric.around(family, rows[:, :-1])), with_cycles=cycles, notes=notes)
    search.add_equilibria(rows)
    search.spread()
    for value, states in moving if runner else ():
        search.add_loops(runner.loops(value, states))  # type: ignore[union-attr]
    return search


def _state(point: Point) -> np.ndarray:
    return point.curve.family.space.wrapped(point.curve.profile(point)[0][0])  # type: ignore[attr-defined]


def _sample(point: Point, newborn: Special | None = None) -> tuple:
    """A point's row in each array of its branch."""
    states, _, period = point.curve.profile(point, True)  # type: ignore[attr-defined]
    states = states + (point.curve.family.space.wrapped(states.mean(axis=0)) - states.mean(axis=0))
    # Beside the point of its birth, a cycle's growth is below the noise, but still has its true sign.
    stable, spectrum = bool((point.tests < -point.noise / 100).all()), point.spectrum
    if newborn:
        period, stable = newborn.newborn()[2], False
        if newborn.kind == HOPF and newborn.crossing:
            spectrum = least_stable_first(np.exp(period * np.delete(spectrum, newborn.crossing.test)), True)[0]
        else:
            spectrum = spectrum**2
    bounds, space = np.column_stack([states.min(axis=0), states.max(axis=0)]), point.curve.family.space
    if isinstance(point.curve, Cycles):  # an angle that goes round takes all its values
        rotating = point.curve.family.places[point.curve.winding != 0]
        bounds[rotating] = np.column_stack([space.origin, space.origin + space.period])[rotating]
    return point.unknowns[-1], _state(point), stable, period, bounds, spectrum.astype(complex)


def _branch(followed: Followed, specials: set[Point]) -> Branch:
    first, last = ([_sample(parent.point, parent)] if parent else [] for parent in followed.parents)
    values, states, stable, periods, bounds, spectra = map(np.array, zip(*first, *map(_sample, followed.points), *last))
    stable[len(first) : len(stable) - len(last)] &= [point not in specials for point in followed.points]
    kind, ends = (
        CYCLE if followed.is_cycle else EQUILIBRIUM,
        tuple(x.kind if x else end for x, end in zip(followed.parents, followed.ends)),
    )
    return Branch(kind, values, states, stable, periods if followed.is_cycle else None, bounds, spectra, ends)  # type: ignore[arg-type]


def _bifurcation(special: Special) -> Bifurcation:
    point, value = special.point, float(special.point.unknowns[-1])
    period = special.newborn()[2] if special.kind == HOPF else point.curve.profile(point)[2]  # type: ignore[attr-defined]
    state = _state(point) if special.state is None else point.curve.family.space.wrapped(special.state)
    period = None if special.kind == HOMOCLINIC else period
    return Bifurcation(special.kind, value, (value,), state, period, special.criticality, special.branch)


def diagram_of(search: Search, blank: Diagram) -> Diagram:
    marked = {x.crossing.zero.point for x in search.specials if x.crossing}
    doubts = [
        Unresolved((float(x.unknowns[-1]),), _state(x), reason, branch) for x, reason, branch in search.unresolved
    ]
    return replace(
        blank,
        branches=tuple(_branch(followed, marked) for followed in search.branches),
        bifurcations=tuple(sorted(map(_bifurcation, search.specials), key=lambda found: found.values)),
        unresolved=tuple(doubts),
        notes=(*blank.notes, *search.notes),
    )

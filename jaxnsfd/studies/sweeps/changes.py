"""The bifurcations at which a sweep's attractors are born and lost."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jaxnsfd.attractors.distance import thinned
from jaxnsfd.attractors.record import Attractor
from jaxnsfd.basins.solvers.options import Solver
from jaxnsfd.errors import InputError
from jaxnsfd.integrate.devices import in_rounds
from jaxnsfd.models.model import Model, frame_of
from jaxnsfd.studies.bifurcations.constants import ON_A_BRANCH, SEARCHED_VALUES
from jaxnsfd.studies.bifurcations.diagram import diagram_of, searched
from jaxnsfd.studies.bifurcations.find import blank_diagram, checked_ranges, family_of
from jaxnsfd.studies.bifurcations.plane import plane_of
from jaxnsfd.studies.bifurcations.record import CYCLE, EQUILIBRIUM, Bifurcation, Branch, Diagram
from jaxnsfd.studies.constants import MOST_IN_DIAGRAM
from jaxnsfd.studies.maps.result import Basins
from jaxnsfd.tolerances import SAME_STATE

BORN, LOST = "born", "lost"


@dataclass(frozen=True)
class Change:
    label: int
    event: str  # born or lost, in the order of the sweep's values
    between: tuple[float, float]
    kind: str | None  # of the bifurcation; None if none was found, as for chaos, or a basin that only gets too small
    value: float | None
    criticality: str | None


def sweep_diagram(
    model: Model, axes: dict[str, tuple[float, ...]], solver: Solver, runs: Sequence[Basins]
) -> Diagram | None:
    """The diagram over a sweep's ranges, under its step if it has one. None if the model has none, or is too large."""
    if len(model.variables) > MOST_IN_DIAGRAM or frame_of(model).outcomes:
        return None
    is_stepped = model.kind != "map" and not solver.is_adaptive(model)
    step = (solver.scheme or runs[0].scheme, runs[0].dt, runs[0].q) if is_stepped else (None, None, None)
    try:
        ranges = checked_ranges(model, {name: (min(own), max(own)) for name, own in axes.items()}, is_stepped)
        family = family_of(model, ranges, *step)
    except InputError:
        return None
    with in_rounds(True):
        if len(axes) > 1:
            return plane_of(family, blank_diagram(family))
        (values,), sightings = axes.values(), dict[tuple[bool, int], list[np.ndarray]]()
        for value, run in zip(values, runs):
            for attractor in (a for a in run.attractors if a.kind in (EQUILIBRIUM, CYCLE)):
                key = attractor.kind == CYCLE, attractor.label
                sightings.setdefault(key, []).append(np.append(value, attractor.state))
        resting, moving = (
            [
                (float(row[0]), row[None, 1:])
                for (is_cycle, _), rows in sightings.items()
                for row in thinned(np.array(rows), SEARCHED_VALUES // 2)
                if is_cycle == moves
            ]
            for moves in (False, True)
        )
        return diagram_of(searched(family, True, (resting, moving)), blank_diagram(family))


def _place_on(diagram: Diagram, value: float, attractor: Attractor) -> tuple[int, int] | None:
    """The branch on which an attractor lies, and the first point of its step there."""
    periods = np.array([diagram.periodic.get(name, np.inf) for name in diagram.variables])[:, None]
    widths = np.array([np.ptp(diagram.box.get(name, (0, 0))) for name in diagram.variables])[:, None]
    sizes, found = np.maximum(widths, np.abs(attractor.bounds).max(axis=1, keepdims=True)), {}
    for number, branch in enumerate(diagram.branches):
        values, is_stable = branch.values, branch.stable[:-1] | branch.stable[1:]
        for i in np.flatnonzero(is_stable & ((values[:-1] - value) * (values[1:] - value) <= 0)).tolist():
            share = (value - values[i]) / (values[i + 1] - values[i] or 1)
            gaps = branch.bounds[i] + share * (branch.bounds[i + 1] - branch.bounds[i]) - attractor.bounds
            turns = np.where(np.isinf(periods), 0, periods * np.nan_to_num(np.round(gaps / periods)))
            gaps = (gaps - turns) * (np.isinf(periods) | (attractor.kind != CYCLE))
            slip = (
                0.0
                if branch.periods is None
                else np.abs(np.log(branch.periods[i : i + 2] / (attractor.period or 1))).min()
            )
            if branch.kind == attractor.kind and slip < np.log(2) / 2:
                found[number, i] = np.abs(gaps / np.where(sizes, sizes, 1)).max()
    return min((place for place, gap in found.items() if gap < 3 * ON_A_BRANCH), key=found.__getitem__, default=None)


def _end_of_stability(branch: Branch, place: int, value: float, towards: float) -> float:
    """The value at which a stable stretch ends, in the direction of another value."""
    way = 1 if (branch.values[place + 1] - branch.values[place]) * (towards - value) > 0 else -1
    place += way > 0
    while branch.stable[place] and 0 <= place + way < len(branch.values):
        if branch.kind != CYCLE and (branch.values[place + way] - branch.values[place]) * (towards - value) < 0:
            break  # as at a pitchfork, whose other arm is stable too
        place += way
    return float(branch.values[place])


def _bifurcation_of(diagram: Diagram, attractor: Attractor, value: float, towards: float) -> Bifurcation | None:
    with np.errstate(invalid="ignore"):
        if (found := _place_on(diagram, value, attractor)) is None:
            return None
    (bounds,), branch = diagram.ranges.values(), diagram.branches[found[0]]
    end, slack = _end_of_stability(branch, found[1], value, towards), SAME_STATE * np.ptp(bounds)
    low, high = sorted((value, towards))
    near = [
        x for x in diagram.bifurcations if abs(x.values[0] - end) < slack and low - slack < x.values[0] < high + slack
    ]
    return min(
        near, key=lambda x: (x.branch != found[0], x.kind not in branch.ends, abs(x.values[0] - end)), default=None
    )


def comings_and_goings(
    values: Sequence[float], runs: Sequence[Basins]
) -> Iterator[tuple[str, Attractor, float, float]]:
    """Each attractor that is born or lost, with the value at which it was seen and the next at which it was not."""
    for (first, before), (second, after) in pairwise(zip(values, runs)):
        for event, here, there, run, other in (
            (LOST, first, second, before, after),
            (BORN, second, first, after, before),
        ):
            others = {attractor.label for attractor in other.attractors}
            yield from (
                (event, attractor, here, there) for attractor in run.attractors if attractor.label not in others
            )


def change_of(diagram: Diagram | None, event: str, attractor: Attractor, value: float, towards: float) -> Change:
    found = diagram and _bifurcation_of(diagram, attractor, value, towards)
    named = (found.kind, found.value, found.criticality) if found else (None, None, None)
    return Change(attractor.label, event, (value, towards) if event == LOST else (towards, value), *named)

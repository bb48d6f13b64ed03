"""The values of a parameter, such as the rate of a ramp, at which the default start ends elsewhere."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from jaxnsfd.attractors.record import Attractor
from jaxnsfd.basins.solvers.time_scales import fastest_rate
from jaxnsfd.basins.starts.prelude import prelude_of
from jaxnsfd.errors import InputError
from jaxnsfd.integrate.labels import DIVERGED, LOST, OTHER_ENDS
from jaxnsfd.jobs.progress import activity
from jaxnsfd.models.model import Model, check_deterministic, without_noise
from jaxnsfd.models.space import space_of
from jaxnsfd.models.switching.lasting import lasting
from jaxnsfd.quiet import quietly
from jaxnsfd.stability.bifurcations.seeds import values_over
from jaxnsfd.studies.bifurcations.find import checked_ranges
from jaxnsfd.studies.maps.mapping import map_basins
from jaxnsfd.studies.simulate import simulate, start_of
from jaxnsfd.studies.tipping import constants
from jaxnsfd.studies.tipping.record import CriticalValue, CriticalValues, Fate

End = Attractor | int  # an attractor, or one of the labels that name none


def _fate(end: End) -> Fate:
    return Fate(OTHER_ENDS[end], None) if isinstance(end, int) else Fate(end.name or end.kind, end.state)


@dataclass(eq=False)
class _Search:
    model: Model
    name: str
    ends: dict[float, End] = field(default_factory=dict)
    unsure: list[float] = field(default_factory=list)

    def at(self, value: float) -> Model:
        return self.model.replace(parameters={self.name: value})

    def is_known(self, value: float) -> bool:
        """Finds the fate at a value, as a map of that one start would. False if that is undecided or unconfirmed."""
        if value not in self.ends:
            with quietly():
                basins = map_basins(model := self.at(value), starts=start_of(model)[None], progress=False)
            label, witness = int(basins.labels[0]), basins.witness
            others = DIVERGED if label in LOST else label
            self.ends[value] = next((x for x in basins.attractors if x.label == label), others)
            if (label < 0 and label not in LOST) or (witness and witness.agreed < witness.checked):
                self.unsure.append(value)
        return value not in self.unsure

    def gap(self, low: float, high: float) -> float:
        """How far apart the fates at two values are, as a share of the scale."""
        first, second, space = self.ends[low], self.ends[high], space_of(self.model)
        if isinstance(first, int) or isinstance(second, int):
            return 0.0 if first == second else np.inf
        if first.name or second.name:
            return 0.0 if first.name == second.name else np.inf
        scale = space.scale_near(np.array([first.state, second.state]))
        return float(np.abs(space.difference(first.bounds.T, second.bounds.T) / scale).max())

    def changes(self, low: float, high: float, least: float) -> Iterator[CriticalValue]:
        """Halves an interval for as long as its fates differ. An attractor that only moves soon differs no more."""
        if self.gap(low, high) < constants.APART:
            return
        if high - low > max(constants.BRACKET * max(-low, high), least) and len(self.ends) < constants.MOST_FATES:
            for share in (1 / 2, 1 / 4, 3 / 4):  # beside a critical value, a path may linger until it is undecided
                if self.is_known(middle := low + share * (high - low)):
                    yield from self.changes(low, middle, least)
                    yield from self.changes(middle, high, least)
                    return
        yield CriticalValue((low + high) / 2, (low, high), _fate(self.ends[low]), _fate(self.ends[high]))


def _example(model: Model) -> np.ndarray:
    """The path from the default start, until any ramp is over and the state has had time to settle."""
    prelude = prelude_of(model)
    until = (prelude.until if prelude else 0) + constants.SETTLING / fastest_rate(lasting(model)[0])
    with quietly():
        run = (
            simulate(model, until=np.ceil(until))
            if model.kind == "map"
            else simulate(model, until=until, points=constants.SHOWN_POINTS)
        )
    return np.column_stack([run.times, run.states])


def find_critical_values(
    model: Model, vary: Mapping[str, tuple[float, float]], *, progress: bool = True
) -> CriticalValues:
    """Each value in a parameter's range at which the fate of the default start changes, with a path on either side.

    The parameter may be the rate or the size of a ramp, the size of a pulse, or any other.
    """
    check_deterministic(model)
    if isinstance(vary, Mapping) and len(vary) > 1:
        raise InputError("critical values are sought for one parameter. Fix the others with --set.")
    ((name, (low, high)),) = checked_ranges(model, vary, False).items()
    search, shares = _Search(without_noise(model), name), np.linspace(0, 1, constants.SCANNED)
    with activity(progress, "finding critical values"):
        values = list(filter(search.is_known, np.unique([*values_over(low, high, shares).tolist()]).tolist()))
        found = [x for pair in pairwise(values) for x in search.changes(*pair, constants.BRACKET**2 * (high - low))]
        marks, examples = [low, *(x.value for x in found), high], {}
        for before, value, after in list(zip(marks, marks[1:], marks[2:]))[: constants.SHOWN_PATHS]:
            for side in (before, after):
                near = float(f"{value + constants.BESIDE * (side - value):.4g}")
                near = near if min(side, value) < near < max(side, value) else (side + value) / 2
                with suppress(InputError):
                    examples[near] = _example(search.at(near))
        examples = examples or {value: _example(search.at(value)) for value in (low, high)}
    notes = [f"The fate was not seen to change at {len(values)} values from {low:g} to {high:g}."] * (not found)
    if lost := [x for x in search.unsure if not any(c.interval[0] < x < c.interval[1] for c in found)]:
        notes.append(f"The fate is undecided at {len(lost)} value(s) from {min(lost):.7g} to {max(lost):.7g}.")
    if rough := [
        x
        for x in found
        if np.ptp(x.interval) > constants.BRACKET**0.5 * abs(x.value) + constants.BRACKET * (high - low)
    ]:
        notes.append(
            f"{len(rough)} change(s) could be bracketed only roughly, as `interval` shows. Try a shorter range."
        )
    return CriticalValues(model.name, model.variables, name, (low, high), tuple(found), tuple(notes), examples)

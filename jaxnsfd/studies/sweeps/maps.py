"""The maps of all the members of a sweep, wherever each was made, and tables of what they hold."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxnsfd.analysis.amplification import FIELDS
from jaxnsfd.attractors.record import ELSEWHERE, OUTCOME, Attractor
from jaxnsfd.basins.mapper import OTHERS, label_type
from jaxnsfd.basins.verification.verdict import verdict_on
from jaxnsfd.basins.verification.witness import WitnessCount
from jaxnsfd.integrate.labels import NON_FINITE
from jaxnsfd.studies.maps.result import Basins
from jaxnsfd.studies.renumbering import with_labels
from jaxnsfd.studies.sweeps.shared import SharedMaps
from jaxnsfd.tolerances import SAME_STATE

MEASURES = ("period", "return_time", *FIELDS, "mean_settle_time", "returned")


def misses_an_equilibrium(run: Basins) -> bool:
    """Whether a map's box holds a stable equilibrium at which no start ends."""
    stable = [e.state for e in run.equilibria if e.stability == "stable" and e.isolated]
    ends = [a.state for a in run.attractors if a.count and a.kind == "equilibrium"]
    if not stable or any(a.kind in (OUTCOME, ELSEWHERE) for a in run.attractors):
        return False
    bounds = np.array([run.box.get(name, (-np.inf, np.inf)) for name in run.variables]).T
    blur = SAME_STATE * (bounds[1] - bounds[0])
    return len(stable) > sum(((bounds[0] - blur <= x) & (x <= bounds[1] + blur)).all() for x in ends)


class Part(NamedTuple):
    """The maps of one batch."""

    members: np.ndarray
    maps: SharedMaps
    is_first: bool  # whether no earlier batch has had these members

    @property
    def served(self) -> np.ndarray:
        return self.members[list(self.maps.tallies)]


class Ends(NamedTuple):
    """The attractors of all the maps, with a row for each, in the order of their members and labels."""

    members: np.ndarray
    labels: np.ndarray  # within the member's own map
    counts: np.ndarray
    kinds: np.ndarray
    states: np.ndarray
    marginal: np.ndarray  # whether it is an equilibrium with no return time
    measures: np.ndarray  # with a column for each of `MEASURES`, and NaN where one is not known


def _ends_in(part: Part) -> Ends:
    maps, found = part.maps, part.maps.attractors
    listed = np.isin(np.arange(len(maps.counts)), list(maps.tallies))[:, None] & bool(found.names)
    places, marginal = np.nonzero(listed | (maps.counts > 0)), np.zeros(maps.counts.shape, bool)
    measures = np.stack([found.fields.get(name, np.full(marginal.shape, np.nan)) for name in MEASURES], axis=-1)
    for place, record in found.records.items():
        marginal[place] = record.kind == "equilibrium" and record.return_time is None
        measures[place] = np.fmax(measures[place], np.array([getattr(record, name) for name in MEASURES], float))
    columns = maps.counts, found.kinds, found.states, marginal, measures
    return Ends(part.members[places[0]], places[1], *(column[places] for column in columns))


def _ends_of(member: int, run: Basins) -> Ends:
    def column(name: str, dtype: type) -> np.ndarray:
        return np.array([getattr(attractor, name) for attractor in run.attractors], dtype)

    kinds, states = column("kind", object), column("state", float).reshape(-1, len(run.variables))
    marginal = (kinds == "equilibrium") & np.isnan(column("return_time", float))
    measures, members = np.column_stack([column(name, float) for name in MEASURES]), np.full(len(kinds), member)
    return Ends(members, column("label", int), column("count", int), kinds, states, marginal, measures)


@dataclass(frozen=True, eq=False)
class Maps(Sequence[Basins]):
    """A sequence of maps, of which each is built only when it is asked for, since there may be a million."""

    names: tuple[str, ...]  # of the parameters
    values: np.ndarray
    parts: Sequence[Part]
    own: Mapping[int, Basins]  # by member, those that were made alone
    undefined: Mapping[int, str]  # by member, why it has no map
    labels: np.ndarray | None = None  # for each row of `ends`, its label in the sweep; by default that in its own map

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"<{len(self):,} maps>"

    @cached_property
    def _places(self) -> np.ndarray:
        """For each member the number of the batch that has served it, or −1, and its place in that."""
        places = np.full((len(self), 2), -1)
        for number, part in enumerate(self.parts):
            places[part.served, 0], places[part.served, 1] = number, list(part.maps.tallies)
        return places

    @cached_property
    def ends(self) -> Ends:
        ends = Ends(*map(np.concatenate, zip(*map(_ends_in, self.parts), *(_ends_of(*x) for x in self.own.items()))))
        order = np.lexsort((ends.labels, ends.members))
        return Ends(*(column[order] for column in ends))

    @cached_property
    def _firsts(self) -> list[int]:
        return np.searchsorted(self.ends.members, np.arange(len(self) + 1)).tolist()

    def rows_of(self, member: int) -> slice:
        """A member's rows among the `ends`."""
        return slice(self._firsts[member], self._firsts[member + 1])

    def renumbered(self, labels: np.ndarray) -> "Maps":
        copy = replace(self, labels=labels.astype(label_type(labels.max(initial=0))))
        vars(copy)["ends"] = self.ends
        return copy

    def names_at(self, member: int) -> dict[int, int]:
        """For each label in a member's own map, its label in the sweep."""
        rows, labels = self.rows_of(member), self.ends.labels if self.labels is None else self.labels
        return dict(zip(self.ends.labels[rows].tolist(), labels[rows].tolist()))

    def attractors_at(self, member: int) -> Sequence[Attractor]:
        """A member's attractors, under the labels of its own map."""
        number, place = self._places[member].tolist()
        return self.own[member].attractors if number < 0 else self.parts[number].maps.attractors_at(place)

    @cached_property
    def first(self) -> Basins:
        """The map of the first member that has one."""
        return self[next(member for member in range(len(self)) if member not in self.undefined)]

    def _blank(self, member: int) -> Basins:
        """The record of a member that has no map. All its starts count as non-finite."""
        first, counts = (
            self.first,
            dict.fromkeys(("diverged", "undecided", "infeasible", "went_negative", "checked"), 0),
        )
        more: dict[str, Any] = counts | dict.fromkeys(("attractors", "equilibria", "warnings", "verdict_reasons"), ())
        more |= {"parameters": first.parameters | dict(zip(self.names, self.values[member].tolist()))}
        more |= {"hints": (f"The model is undefined here: {self.undefined[member]}",), "witness": None, "verdict": None}
        return replace(first, non_finite=first.starts, labels=np.full_like(first.labels, NON_FINITE), **more)

    def labels_at(self, member: int) -> np.ndarray:
        """A member's labels, under those of its own map."""
        number, place = self._places[member].tolist()
        if number >= 0:
            return self.parts[number].maps.labels_at(place)
        return (self.own.get(member) or self._blank(member)).labels

    def __getitem__(self, member: Any) -> Any:
        if isinstance(member := range(len(self))[member], range):
            return tuple(map(self.__getitem__, member))
        if member in self.undefined:
            return self._blank(member)
        number, place = self._places[member].tolist()
        run = self.own[member] if number < 0 else self.parts[number].maps.map_at(place)
        return run if self.labels is None else with_labels(run, self.names_at(member), self.labels.dtype.type)

    @cached_property
    def other_counts(self) -> np.ndarray:
        """For each member, its starts that have reached no attractor, in the order of `OTHERS`."""
        counts = np.zeros((len(self), len(OTHERS)), int)
        counts[list(self.undefined), OTHERS.index(NON_FINITE)] = self.first.starts
        for part in self.parts:
            counts[part.served] = part.maps.other_counts()
        for member, run in self.own.items():
            counts[member] = run.infeasible, run.non_finite, run.diverged, run.undecided
        return counts

    def have_same_starts(self) -> bool:
        runs = [*self.own.values(), *(part.maps.reporter.heading for part in self.parts)]
        same = all((run.box, run.totals) == (self.first.box, self.first.totals) for run in runs)
        return same and all(part.maps.starts.boxes is None for part in self.parts)

    def verdicts(self) -> list[str | None]:
        verdicts = np.full(len(self), None)
        for part in self.parts:
            verdicts[part.served] = [
                verdict_on(x, part.maps.reporter.findings).word for x in part.maps.tallies.values()
            ]
        verdicts[list(self.own)] = [run.verdict for run in self.own.values()]
        return list(verdicts)

    def witness_counts(self) -> list[WitnessCount]:
        shared = (part.maps.reporter.testimony for part in self.parts if part.maps.tallies)
        return [*(x.counted() for x in shared if x), *(run.witness for run in self.own.values() if run.witness)]

    def warnings(self) -> Iterator[tuple[str, Sequence[int]]]:
        """Each warning, with some members that have it."""
        for part in (part for part in self.parts if part.maps.tallies):
            yield from ((text, part.served.tolist()) for text in part.maps.reporter.heading.warnings)
        yield from ((text, [member]) for member, run in self.own.items() for text in run.warnings)

    def missing_an_equilibrium(self) -> list[int]:
        """The members whose box holds a stable equilibrium at which no start ends."""
        shared = (member for part in self.parts for member in part.members[part.maps.missing_an_equilibrium()].tolist())
        return sorted([*shared, *(member for member, run in self.own.items() if misses_an_equilibrium(run))])

"""The maps of one batch of parameter values. They are kept as arrays, from which records are built on demand."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jaxnsfd.analysis.amplification import FIELDS, growth_fields, transient_growth
from jaxnsfd.analysis.undecided import stopped_at
from jaxnsfd.attractors.batched.equilibria import BatchedEquilibria
from jaxnsfd.attractors.distance import thinned
from jaxnsfd.attractors.finders.batched import BatchedFinder
from jaxnsfd.attractors.invasion import invaders_of
from jaxnsfd.attractors.record import Attractor, described
from jaxnsfd.basins.batched_discovery import AnyBatchedFinder
from jaxnsfd.basins.mapper import OTHERS, BasinMapper
from jaxnsfd.basins.starts.batch import BatchStarts
from jaxnsfd.basins.starts.layout import Samples
from jaxnsfd.basins.verification.evidence import Tally
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.models.structure.rotation import unturned
from jaxnsfd.stability.equilibria import Equilibrium, equilibria_in_box
from jaxnsfd.stability.roots import is_inside, order_key
from jaxnsfd.studies.constants import BATCH_OUTLINE
from jaxnsfd.studies.maps.report import Reporter, attractor_record
from jaxnsfd.studies.maps.result import Basins


class Attractors(NamedTuple):
    """The attractors of a batch. The first two axes of each array are the member and the label."""

    kinds: np.ndarray  # None where a member has no such label
    states: np.ndarray
    fields: dict[str, np.ndarray]  # further fields of their records, with NaN for one that is not known
    records: dict[tuple[int, int], Attractor]  # of those that are more than a state with such fields
    names: tuple[str | None, ...] = ()  # by label, of outcomes

    @classmethod
    def none(cls, members: int, labels: int, size: int) -> "Attractors":
        return cls(np.full((members, labels), None), np.full((members, labels, size), np.nan), {}, {})

    def at(self, member: int, label: int) -> Attractor:
        fields = {name: values[member, label] for name, values in self.fields.items()}
        known = {name: x if x.ndim else x.item() for name, x in fields.items() if x.flat[0] == x.flat[0]}
        if record := self.records.get((member, label)):
            return replace(record, **{name: x for name, x in known.items() if name != "spurious"})
        name = self.names[label] if self.names else None
        return described(label, self.kinds[member, label], self.states[member, label][None], name=name, **known)


def _of_equilibria(finder: BatchedFinder) -> Attractors:
    dynamics, equilibria, branches = finder.dynamics, finder.equilibria, finder.equilibria.branches
    found = Attractors.none(len(finder.shared), finder.listed, len(dynamics.space.scale))
    roots = finder.captors[places := np.nonzero(finder.captors >= 0)]
    found.kinds[places], found.states[places] = "equilibrium", branches.states[roots]
    jacobians, metrics = (
        branches.linearised(branches.values[places[0]], branches.states[roots])[1],
        equilibria.metrics[roots],
    )
    fields = dict(zip(FIELDS, transient_growth(dynamics.space, jacobians, dynamics.model.kind == "map")))
    fields |= {"return_time": equilibria.return_times(dynamics)[roots], "capture": metrics.mT @ metrics}
    for name, values in fields.items():
        found.fields[name] = np.full((*found.kinds.shape, *values.shape[1:]), np.nan)
        found.fields[name][places] = np.where(np.isfinite(values), values, np.nan)
    found.fields["spurious"] = np.zeros(found.kinds.shape, bool)
    found.fields["spurious"][places] = (equilibria.growths[roots] > 0).any(axis=1)
    return found


def _records(finder: BatchedFinder, counts: np.ndarray) -> Iterator[tuple[int, Attractor]]:
    """The records of the attractors that some start has reached, other than the equilibria of the batch."""
    firsts = (finder.captors >= 0).sum(axis=1).tolist()
    for member, others in finder.others.items():
        for label, known in (pair for pair in enumerate(others, firsts[member]) if counts[member, pair[0]]):
            more: dict[str, Any] = {"return_time": finder.return_times.get(known)}
            if member in finder.own:
                dynamics = finder.own[member].dynamics
                more |= growth_fields(dynamics, known)
                more |= {} if known in finder.return_times else {"return_time": known.return_time(dynamics)}
                more["spurious"] = dynamics.control is None and known.is_spurious(dynamics)
            record = attractor_record(label, known, **more)
            yield member, replace(record, outline=thinned(record.outline, BATCH_OUTLINE))


def attractors_of(
    finder: AnyBatchedFinder, mapper: BasinMapper, starts: BatchStarts, labels: np.ndarray, counts: np.ndarray
) -> Attractors:
    """`counts` has the starts of each member and label. An outcome has the state in which one of its starts stopped."""
    if isinstance(finder, BatchedFinder):
        found = _of_equilibria(finder)
        for member, record in _records(finder, counts):
            place = member, record.label
            found.records[place], found.kinds[place], found.states[place] = record, record.kind, record.state
        return found
    found, (members, reached) = Attractors.none(len(counts), counts.shape[1], len(starts.low)), np.nonzero(counts)
    found.kinds[:] = [outcome.kind for outcome in finder.attractors]
    rows = [np.argmax(labels[member] == label) for member, label in zip(members, reached)]
    ends = mapper.follow(starts.states([members, *np.unravel_index(np.array(rows, int), starts.own.shape)]))[1].ends
    found.states[members, reached] = unturned(finder.dynamics.model, ends[:, :-1])
    return found._replace(names=tuple(getattr(outcome, "name", None) for outcome in finder.attractors))


class PackedLabels(NamedTuple):
    """The labels of each member, compressed, since a sweep holds those of all its maps in memory."""

    by_member: list[bytes]
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, labels: np.ndarray) -> "PackedLabels":
        return cls([zlib.compress(own.tobytes(), zlib.Z_BEST_SPEED) for own in labels], labels.shape[1:], labels.dtype)

    def at(self, member: int) -> np.ndarray:
        return np.frombuffer(zlib.decompress(self.by_member[member]), self.dtype).reshape(self.shape).copy()


@dataclass(frozen=True, eq=False)
class SharedMaps:
    """Members are given by their places in the batch."""

    reporter: Reporter
    dynamics: Dynamics
    starts: BatchStarts
    tallies: dict[int, Tally]  # of the members that it has served
    counts: np.ndarray  # of the starts by member and label, with none at another member
    labels: np.ndarray | PackedLabels
    attractors: Attractors
    equilibria: BatchedEquilibria
    explored: frozenset[int]  # the members whose equilibria were sought by the finder of a single map

    @cached_property
    def inside(self) -> np.ndarray:
        """For each root, whether it lies in its member's box."""
        branches, boxes = self.equilibria.branches, self.starts.boxes
        inside = np.array(is_inside(branches.model, branches.states), bool)
        if boxes is None:
            return inside
        low, high = boxes[branches.members].swapaxes(0, 1)
        return inside & (((low <= branches.states) & (branches.states <= high)) | (low == high)).all(axis=1)

    @cached_property
    def _stabilities(self) -> list[str]:
        return self.equilibria.stabilities()

    def _equilibria_at(self, member: int) -> tuple[Equilibrium, ...]:
        if member in self.explored:
            return equilibria_in_box(self.dynamics.at_member(member).model)
        branches, spectra = self.equilibria.branches, self.equilibria.spectra
        roots = [root for root in branches.at[member].tolist() if root >= 0 and self.inside[root]]
        roots.sort(key=lambda root: order_key(branches.space, branches.states[root]))
        return tuple(Equilibrium(branches.states[root], spectra[root], self._stabilities[root], True) for root in roots)

    def labels_at(self, member: int) -> np.ndarray:
        return self.labels.at(member) if isinstance(self.labels, PackedLabels) else self.labels[member]

    def packed(self) -> "SharedMaps":
        return replace(self, labels=PackedLabels.of(np.asarray(self.labels)))

    def attractors_at(self, member: int) -> list[Attractor]:
        """Those that some start has reached, or else all the outcomes."""
        labels = range(self.counts.shape[1]) if self.attractors.names else np.flatnonzero(self.counts[member]).tolist()
        return [self.attractors.at(member, label) for label in labels]

    def _frame_at(self, member: int) -> dict[str, Any]:
        """The fields of a map whose box or start follows the parameters."""
        if self.starts.boxes is None:
            return {}
        head, (low, high) = self.reporter.heading, self.starts.boxes[member]
        bounds = dict(zip(head.variables, zip(low.tolist(), high.tolist())))
        frame: dict[str, Any] = {
            "box": {name: bounds[name] for name in head.box},
            "fixed": {name: bounds[name][0] for name in head.fixed},
        }
        if isinstance(own := self.starts.own, Samples):
            frame["_samples"] = partial(replace(own, low=low, high=high).drawn, head.variables)
        return frame

    def map_at(self, member: int) -> Basins:
        tally, head, dynamics, hints = self.tallies[member], self.reporter.heading, self.dynamics, []
        attractors, unit = self.attractors_at(member), 1.0 if dynamics.units is None else float(dynamics.units[member])
        if (held := dynamics.space.held) and held.absent:
            own = dynamics.at_member(member)
            attractors = [replace(a, invaders=invaders_of(own, a.kind, a.state[None], a.period)) for a in attractors]
        if tally.dead_end is not None:
            root = self.equilibria.branches.at[member, tally.dead_end]
            hints.append(stopped_at(self._stabilities[root], self.equilibria.branches.states[root]))
        return self.reporter.basins(
            tally,
            self.labels_at(member),
            [(attractor.label, attractor) for attractor in attractors],
            hints,
            member,
            parameters=head.parameters | {name: float(values[member]) for name, values in dynamics.members.items()},
            equilibria=self._equilibria_at(member),
            dt=head.dt * unit,
            q=head.q and head.q / unit,
            **self._frame_at(member),
        )

    def other_counts(self) -> np.ndarray:
        """For each member that it has served, the starts that have reached no attractor, in the order of `OTHERS`."""
        return np.array([tally.counts[: len(OTHERS)] for tally in self.tallies.values()], int).reshape(-1, len(OTHERS))

    def missing_an_equilibrium(self) -> np.ndarray:
        """The members whose box holds a stable equilibrium at which no start ends."""
        if self.attractors.names:
            return np.empty(0, int)
        captors = self.equilibria.captors[:, : self.counts.shape[1]]
        missed = np.append(self.inside & self.equilibria.stable, False)[captors] & (
            self.counts[:, : captors.shape[1]] == 0
        )
        members = set(np.flatnonzero(missed.any(axis=1)).tolist()) & self.tallies.keys() - self.explored
        return np.array(sorted(members), int)

"""One label for each attractor across a plane of parameter values, or a cloud of draws.

Attractors that match between neighbouring members are joined into a family, those that move least first. Around a cusp
that would join two coexisting attractors, so two families that occur in the same member are never joined. In a plane
they meet along a seam. Among draws no picture shows such a seam, so both families count as unmatched. Nor are two
joined through a marginal equilibrium, as where they exchange their stability.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial

import numpy as np

from jaxnsfd.attractors.distance import thinned
from jaxnsfd.attractors.finders.constants import FEW, SAMPLE
from jaxnsfd.attractors.record import Attractor
from jaxnsfd.basins.starts.region import settling
from jaxnsfd.errors import InputError
from jaxnsfd.models.model import Model
from jaxnsfd.models.space import space_of
from jaxnsfd.stability.neighbours import FAR_IN_A_CLOUD, places_in
from jaxnsfd.studies.constants import JOINS_IN_A_BATCH, JOINS_OF_A_GROUP, MEMBERS_IN_A_BATCH
from jaxnsfd.studies.sweeps.maps import MEASURES, Maps
from jaxnsfd.studies.sweeps.members import Members
from jaxnsfd.studies.sweeps.tracking import continued_labels, dynamics_of, motion_of, period_unit, unmoved

# Given two members and some attractors of each, it maps an attractor's label in the second to its label in the first.
Matcher = Callable[[int, int, list[Attractor], list[Attractor]], dict[int, int]]


@dataclass(eq=False)
class _Families:
    """A union-find structure. An entry is one attractor of one member, and a family is known by its head."""

    heads: list[int]  # for each entry, one that is nearer to its family's head
    members: list[set[int]]  # for each head, the members in which its family occurs
    marginal: set[int]  # the entries that are marginal equilibria
    loose: set[int]  # the heads of families that have only marginal entries
    seams: list[int] = field(
        default_factory=list
    )  # entries that have matched one of a family that coexists with theirs

    def head(self, entry: int) -> int:
        while self.heads[entry] != entry:
            self.heads[entry] = entry = self.heads[self.heads[entry]]
        return entry

    def join(self, first: int, second: int) -> None:
        marginal, (first, second) = self.marginal & {first, second}, map(self.head, (first, second))
        if first == second or not ((loose := self.loose & {first, second}) or not marginal):
            return
        if not self.members[first].isdisjoint(self.members[second]):
            self.seams += () if marginal else (first, second)
            return
        small, large = sorted((first, second), key=lambda head: len(self.members[head]))
        self.heads[small] = large
        self.members[large] |= self.members[small]
        self.members[small].clear()
        self.loose -= loose if len(loose) < 2 else set()


def _groups(heads: np.ndarray) -> list[np.ndarray]:
    """Given the head of each end: the rows of each family's ends, the largest family first."""
    order = heads.argsort(kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(heads[order])) + 1) if len(order) else []
    return sorted(groups, key=len, reverse=True)


@dataclass(eq=False)
class Matching:
    members: Members
    maps: Maps

    def __post_init__(self) -> None:
        self._attractors_at = lru_cache(maxsize=2 * SAMPLE)(self.maps.attractors_at)

    @cached_property
    def _roots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The member of each root that a batch has continued, their links, and the root of each end or −1."""
        ends, owners, links = self.maps.ends, np.empty(0, int), [np.empty((0, 2), int)]
        roots, resting = np.full(len(ends.members), -1), ends.kinds == "equilibrium"
        for members, maps, _ in (part for part in self.maps.parts if part.is_first):
            branches, rows = maps.equilibria.branches, np.flatnonzero(resting & np.isin(ends.members, members))
            found = branches.root_at(np.searchsorted(members, ends.members[rows]), ends.states[rows])
            roots[rows] = np.where(found >= 0, len(owners) + found, -1)
            links.append(len(owners) + maps.equilibria.links())
            owners = np.append(owners, members[branches.members])
        return owners, np.concatenate(links), roots

    @cached_property
    def _entries(self) -> np.ndarray:
        """The entry of each end. The roots have the first."""
        owners, _, roots = self._roots
        return np.where(roots >= 0, roots, len(owners) + np.cumsum(roots < 0) - 1)

    @cached_property
    def _families(self) -> _Families:
        """The families, in which the roots that were continued have been joined."""
        (owners, links, roots), ends = self._roots, self.maps.ends
        owners, marginal = (
            np.append(owners, ends.members[roots < 0]),
            self._entries[ends.marginal & (roots < 0)].tolist(),
        )
        families = _Families(list(range(len(owners))), [{x} for x in owners.tolist()], set(marginal), set(marginal))
        for pair in links.tolist():
            families.join(*pair)
        return families

    def _heads(self) -> np.ndarray:
        return np.array(list(map(self._families.head, self._entries.tolist())), int)

    @cached_property
    def _units(self) -> list[float]:
        """For each member, the time of which its periods are multiples."""
        periods = self.members.periods
        return [period_unit(self.members.job.model)] * len(self.maps) if periods is None else periods.tolist()

    def _motion_at(self, row: int) -> tuple[bool, str | int]:
        """What an end has in common with all those that it could match."""
        ends = self.maps.ends
        kind, period = ends.kinds[row], ends.measures[row, MEASURES.index("period")]
        return kind == "equilibrium", motion_of(kind, period, self._units[ends.members[row]])

    def _near(self, first: int, second: int, before: list[Attractor], after: list[Attractor]) -> dict[int, int]:
        space = space_of(settling(self.members.job.model, self.members.names))
        return unmoved(space, before, after, (self._units[first], self._units[second]))

    def _followed(self, first: int, second: int, before: list[Attractor], after: list[Attractor]) -> dict[int, int]:
        members, (begin, end) = self.members, self.members.values[[first, second]]

        def model_at(share: float) -> Model:
            values = end if share == 1 else begin + share * (end - begin)
            return settling(members.model_at(tuple(values.tolist())), members.names)

        try:
            return continued_labels(
                model_at, partial(dynamics_of, self.maps[first], solver=members.job.solver), before, after
            )
        except InputError:  # the model is undefined on the way
            return {}

    def _match(self, matcher: Matcher, first: int, second: int, marked: np.ndarray | None = None) -> None:
        """Joins the attractors of two members that match: all, or else the `marked` ends with no counterpart yet."""
        entries, families = [], self._families
        for member, other in (first, second), (second, first):
            rows = range(len(self._entries))[self.maps.rows_of(member)]
            wanted = (
                row
                for row in rows
                if marked is None or (marked[row] and other not in families.members[families.head(self._entries[row])])
            )
            entries.append({int(self.maps.ends.labels[row]): int(self._entries[row]) for row in wanted})
            if not entries[-1]:
                return
        attractors = [[a for a in self._attractors_at(x) if a.label in own] for x, own in zip((first, second), entries)]
        for later, earlier in matcher(first, second, *attractors).items():
            families.join(entries[0][earlier], entries[1][later])

    def _open_pairs(self, pairs: np.ndarray, wanted: np.ndarray | bool) -> Iterator[tuple[int, int, np.ndarray]]:
        """The pairs that continuation has not settled, each with a mark for the `wanted` ends that are still open."""
        ends, unrooted, batches = self.maps.ends, self._roots[2] < 0, -1 - np.arange(len(self.maps))
        for number, part in enumerate(self.maps.parts):
            batches[part.members] = number if part.is_first else batches[part.members]
        odd = ends.members[unrooted & (ends.kinds == "equilibrium")]
        continued = (batches[pairs[:, 0]] == batches[pairs[:, 1]]) & ~np.isin(pairs, odd).any(axis=1)
        is_open = ~continued | np.isin(pairs, ends.members[unrooted]).all(axis=1)
        marks = np.broadcast_to(wanted, unrooted.shape), unrooted & wanted
        for (first, second), was_continued in zip(pairs[is_open].tolist(), continued[is_open].tolist()):
            yield first, second, marks[was_continued]

    def _numbered(self, heads: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """For these rows of the ends, the numbers of their families, in the order in which those are first met."""
        _, firsts, numbers = np.unique(heads[rows], return_index=True, return_inverse=True)
        return firsts.argsort().argsort()[numbers]

    def _in_order(self) -> np.ndarray:
        """The rows of the ends by member and, within a map that was not made alone, by state."""
        ends = self.maps.ends
        return np.lexsort(
            (*ends.states.T[::-1], ends.labels * np.isin(ends.members, list(self.maps.own)), ends.members)
        )

    def _match_neighbours(self, pairs: np.ndarray, followed: np.ndarray | bool) -> None:
        """Matches what has hardly moved, and then follows those of the other ends that are to be `followed`."""
        for first, second, marked in self._open_pairs(pairs, True):
            self._match(self._near, first, second, marked)
        for first, second, marked in self._open_pairs(pairs, followed):
            self._match(self._followed, first, second, marked)

    def over_a_plane(self) -> np.ndarray:
        """The label of each end."""
        assert self.members.grid is not None
        self._match_neighbours(np.concatenate(self.members.grid), True)
        labels, rows = np.empty(len(self._entries), int), self._in_order()
        labels[rows] = self._numbered(self._heads(), rows)
        return labels

    def _pairs_in_cloud(self) -> np.ndarray:
        """The neighbours within each batch, and among the members that have been in none."""
        firsts = [part for part in self.maps.parts if part.is_first]
        pairs = [part.members[part.maps.equilibria.branches.neighbours.near] for part in firsts]
        rest = np.setdiff1d(list(self.maps.own), [x for part in firsts for x in part.members.tolist()]).astype(int)
        for some in np.array_split(rest, -(-len(rest) // MEMBERS_IN_A_BATCH)) if len(rest) else ():
            pairs.append(some[self.members.neighbours(some).near])
        return np.concatenate(pairs)

    def _join_groups(self) -> set[int]:
        """Tries to join each family to larger ones of its motion, where they come nearest. Gives those left untried."""
        families, ends, places, untried = self._families, self.maps.ends, places_in(self.members.values), set[int]()
        attempts, larger = JOINS_IN_A_BATCH * -(-len(self.maps) // MEMBERS_IN_A_BATCH), dict[object, list[np.ndarray]]()
        for rows in _groups(self._heads()):
            entry, rivals = int(self._entries[rows[0]]), larger.setdefault(self._motion_at(rows[0]), [])
            own, head = ends.members[thinned(rows, FEW)], families.head(entry)
            others = (
                x
                for x in rivals
                if families.members[head].isdisjoint(families.members[families.head(self._entries[x[0]])])
            )
            for other in [x for x, _ in zip(others, range(JOINS_OF_A_GROUP))]:
                if (attempts := attempts - 1) < 0:
                    untried.add(entry)
                    break
                theirs = ends.members[thinned(other, MEMBERS_IN_A_BATCH)]
                gaps = [np.linalg.norm(places[theirs] - places[member], axis=1) for member in own]
                row, column = np.unravel_index(np.argmin(gaps), (len(own), len(theirs)))
                self._match(self._followed, own[row], theirs[column])
                if families.head(entry) == families.head(self._entries[other[0]]):
                    break
            else:
                rivals.append(rows)
        return untried

    def _unsound(self, heads: np.ndarray, doubted: set[int]) -> list[int]:
        """The doubted heads, and those of families so small that they may be stray pieces of theirs."""
        groups = _groups(heads)
        motions = {self._motion_at(rows[0]) for rows in groups if heads[rows[0]] in doubted}
        small = (rows[0] for rows in groups if len(rows) < FAR_IN_A_CLOUD)
        return [*doubted, *(heads[row] for row in small if self._motion_at(row) in motions)]

    def among_draws(self) -> tuple[np.ndarray, int]:
        """The label of each end, and the number of labels that name the same attractor in every draw.

        The other attractors of each draw get the labels after those, in the order of their states.
        """
        ends = self.maps.ends
        self._match_neighbours(self._pairs_in_cloud(), ends.kinds == "equilibrium")
        doubted = set(map(self._families.head, {*self._join_groups(), *self._families.seams}))
        heads, order, labels = self._heads(), self._in_order(), np.empty(len(ends.members), int)
        is_sound = ~np.isin(heads, self._unsound(heads, doubted))
        sound, others = order[is_sound[order]], order[~is_sound[order]]
        # Labels follow the median states, so that they do not depend on which draw comes first.
        numbers = self._numbered(heads, sound)
        medians = [
            np.median(ends.states[sound[numbers == n]], axis=0).tolist() for n in range(numbers.max(initial=-1) + 1)
        ]
        labels[sound] = np.argsort(sorted(range(len(medians)), key=medians.__getitem__))[numbers]
        labels[others] = (
            len(medians) + np.arange(len(others)) - np.searchsorted(ends.members[others], ends.members[others])
        )
        return labels, len(medians)

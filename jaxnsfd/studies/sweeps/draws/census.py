"""What the maps of many draws show together: a census of the attractors, and the shares with what they depend on."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxnsfd.analysis.measures import interval
from jaxnsfd.attractors.record import ELSEWHERE, OUTCOME
from jaxnsfd.basins.mapper import OTHERS
from jaxnsfd.integrate.labels import INFEASIBLE, NON_FINITE, OTHER_ENDS
from jaxnsfd.stability.neighbours import places_in
from jaxnsfd.studies.constants import CENTRAL
from jaxnsfd.studies.sweeps.draws.design import Design
from jaxnsfd.studies.sweeps.draws.record import CensusRow, DrawSweep, Kinds, Share, Spread, Undefined
from jaxnsfd.studies.sweeps.draws.undefined import NO_RATES
from jaxnsfd.studies.sweeps.maps import MEASURES, Maps

UNMATCHED = "unmatched attractors"


def _central(values: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(values, CENTRAL).tolist()
    return low, high


def _standardised(values: np.ndarray) -> np.ndarray:
    """The ranks in each column, with a mean of 0 and a length of 1, so that a product of two is their correlation."""
    ranks = places_in(values) - 0.5
    with np.errstate(invalid="ignore"):
        return ranks / np.linalg.norm(ranks, axis=0)


@dataclass(frozen=True, eq=False)
class _Tables:
    maps: Maps
    labels: np.ndarray  # of each of the maps' ends

    @cached_property
    def feasible(self) -> np.ndarray:
        return self.maps.first.starts - self.maps.other_counts[:, OTHERS.index(INFEASIBLE)]

    @cached_property
    def defined(self) -> np.ndarray:
        """For each draw, whether any of its starts could be followed."""
        return np.asarray(self.maps.other_counts[:, OTHERS.index(NON_FINITE)] < self.feasible)

    @cached_property
    def _ranks(self) -> np.ndarray:
        return _standardised(self.maps.values[self.defined])

    def share(self, name: str, label: int | None, counts: np.ndarray, **more: Any) -> Share:
        """From the number of starts in each draw that have this end."""
        by_draw = np.where(self.defined, counts / self.feasible, np.nan)
        shares = by_draw[self.defined]
        correlations = (_standardised(shares[:, None])[:, 0] @ self._ranks).clip(-1, 1).tolist()
        sensitivity = {name: x if np.isfinite(x) else None for name, x in zip(self.maps.names, correlations)}
        found = float(shares.mean()), _central(shares), sensitivity, int(np.count_nonzero(shares))
        return Share(name, label, *found, **more, _by_draw=by_draw)

    def starts_at(self, rows: np.ndarray) -> np.ndarray:
        """For each draw, the starts that have reached some of the ends."""
        return np.bincount(self.maps.ends.members[rows], self.maps.ends.counts[rows], len(self.maps))

    def of_label(self, label: int, name: str | None) -> Share:
        ends, rows = self.maps.ends, np.flatnonzero(self.labels == label)
        kind = Counter(ends.kinds[rows].tolist()).most_common(1)[0][0]
        if kind in (OUTCOME, ELSEWHERE):
            return self.share(name or kind, label, self.starts_at(rows), kind=kind)
        known = {name: own[np.isfinite(own)] for name, own in zip(MEASURES, ends.measures[rows].T)}
        # A measure that only a few of the draws have would not speak for the others.
        common = {name: own for name, own in known.items() if len(own) >= (CENTRAL[1] - CENTRAL[0]) * len(rows)}
        measures = {name: Spread(float(np.median(own)), _central(own)) for name, own in common.items()}
        more = {"kind": kind, "state": np.median(ends.states[rows], axis=0), "measures": measures}
        return self.share(f"{label}: {kind}", label, self.starts_at(rows), **more)

    def others(self, matched: int) -> Iterator[Share]:
        if (unmatched := self.labels >= matched).any():
            yield self.share(UNMATCHED, None, self.starts_at(unmatched))
        for label, counts in reversed(list(zip(OTHERS, self.maps.other_counts.T))):
            if label != INFEASIBLE and counts[self.defined].any():
                yield self.share(OTHER_ENDS[label], label, counts)

    def census(self, names: dict[int, str]) -> Iterator[CensusRow]:
        ends, total = self.maps.ends, int(self.defined.sum())
        kinds: list[list[str]] = [[] for _ in range(len(self.maps))]
        for member, label, kind in zip(*(x[ends.counts > 0].tolist() for x in (ends.members, self.labels, ends.kinds))):
            kinds[member].append(names.get(label, kind))
        found = Counter(tuple(sorted(own)) for own, is_defined in zip(kinds, self.defined) if is_defined).most_common()
        for size in sorted({len(own) for own, _ in found}):
            own = tuple(Kinds(*pair) for pair in found if len(pair[0]) == size)
            count = sum(x.count for x in own)
            yield CensusRow(size, count, count / total, interval(count, total), own)


def _unmatched_note(model_variable: str) -> str:
    return (
        "Some attractors could not be matched from draw to draw. Either the draws lie too far apart, or an attractor "
        "turns smoothly into its rival, as round a cusp, so that no label can mean the same in all draws. To get their "
        f'shares, name the ends in the model\'s [outcomes], as in high = "{model_variable} > 1".'
    )


def draw_sweep(design: Design, maps: Maps, matched: int, resumed: int | None) -> DrawSweep:
    """The labels below `matched` mean the same in every draw."""
    assert maps.labels is not None
    tables, first = _Tables(maps, maps.labels), maps.first
    names = {attractor.label: attractor.name for attractor in first.attractors if attractor.name}
    shares = [tables.of_label(label, names.get(label)) for label in range(matched)]
    others = (*(share for share in shares if share.kind == ELSEWHERE and share.draws), *tables.others(matched))
    notes = [_unmatched_note(first.variables[0])] * any(share.name == UNMATCHED for share in others)
    counts = np.bincount(maps.ends.members[maps.ends.counts > 0], minlength=len(maps))
    undefined = (
        Undefined(draw, tuple(design.values[draw].tolist()), maps.undefined.get(draw, NO_RATES))
        for draw in np.flatnonzero(~tables.defined).tolist()
    )
    return DrawSweep(
        model=first.model,
        parameters=design.names,
        sources=design.sources,
        values=design.values,
        runs=maps,
        counts=np.where(tables.defined, counts, -1),
        census=tuple(tables.census(names)),
        shares=tuple(share for share in shares if share.kind != ELSEWHERE),
        others=others,
        undefined=tuple(undefined),
        notes=(*design.notes, *notes, *(f"In the first map: {note}" for note in first.notes)),
        resumed=resumed,
    )

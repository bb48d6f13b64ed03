"""What may be asked of a map beyond its labels: settling times, the share back in time, edges and the Wada test."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from jaxnsfd.analysis.constants import SETTLE_WITHIN
from jaxnsfd.basins.loop import MapState
from jaxnsfd.basins.starts.layout import Starts, Tile
from jaxnsfd.errors import InputError, positive
from jaxnsfd.jobs.ledger import Ledger
from jaxnsfd.jobs.progress import activity, bar, ticking
from jaxnsfd.jobs.runner import Runner
from jaxnsfd.studies.constants import CLOSEST, HELD_LABELS
from jaxnsfd.studies.maps.record import feasible
from jaxnsfd.studies.maps.result import Basins
from jaxnsfd.studies.maps.store import TIMES


@dataclass(frozen=True)
class Extras:
    """The extras that are asked for. They have no bearing on the labels, so they can be added to a stored map."""

    settle_within: float | None = None
    edges: bool = False
    wada: bool = False
    within: float | None = None  # the time by which a start must have settled to count as returned

    @property
    def distance(self) -> float | None:
        """The distance at which settling is timed, or None if no times are needed."""
        return self.settle_within or (SETTLE_WITHIN if self.within else None)

    def checked(self) -> Self:
        distance = None if self.settle_within is None else positive("settle_within", self.settle_within)
        if distance is not None and not CLOSEST <= distance < 1:
            raise InputError(
                f"--settle-within is a share of the box, from {CLOSEST:g} to below 1, and not {distance:g}. "
                "Give 0.01 for a hundredth of each range."
            )
        within = None if self.within is None else positive("within", self.within)
        return replace(self, settle_within=distance, edges=bool(self.edges), wada=bool(self.wada), within=within)

    def besides(self, summary: Mapping[str, Any]) -> "Extras":
        """These extras together with those that a stored map has."""
        distance, within = self.settle_within or summary.get("settle_within"), self.within or summary.get("within")
        return Extras(distance, self.edges or "edges" in summary, self.wada or "wada" in summary, within)


def _labelled(tiles: Sequence[Tile], labels: Any, names: Sequence[int]) -> Iterator[list[Any]]:
    """Some tiles at a time, with their labels as the mapper numbers them."""
    from jaxnsfd.analysis.settling import LabelledTile

    own, size = np.full(max(names, default=0) + 2, -1, np.int16), max(1, HELD_LABELS // tiles[0].count) if tiles else 1
    own[list(names)] = np.arange(len(names))
    for begin in range(0, len(tiles), size):
        yield [
            LabelledTile(tile.number, tile.origin, tile.shape, own[np.maximum(labels[tile.slices], -1)])
            for tile in tiles[begin : begin + size]
        ]


def _with_times(
    basins: Basins,
    distance: float,
    within: float | None,
    state: MapState,
    names: Sequence[int],
    starts: Starts,
    ledger: Ledger,
    runner: Runner,
) -> Basins:
    from jaxnsfd.analysis.settling import MapSettler, reasons_text, time_tiles

    done = ledger.begin(TIMES, f"{state.fingerprint} {distance!r}", np.float32)
    tiles = [tile for tile in ledger.tiles if tile.number not in done]
    resumed = starts.count - sum(tile.count for tile in tiles)
    with ticking(bar(runner.progress, "settling times", "starts", starts.count, resumed)) as shown:
        settler, left = MapSettler.of(state, starts, distance)
        work: Any = partial(time_tiles, settler, starts)
        for some in _labelled(tiles, basins.labels, names):
            with closing(runner.results(work, some, len(basins.variables), lambda: None)) as results:
                for tile, times in zip(some, results):
                    ledger.put(TIMES, tile, np.asarray(times))
                    shown.update(tile.count)
    array, size = ledger.values(TIMES), max(names, default=0) + 1
    counts, sums, in_time = np.zeros(size, int), np.zeros(size), np.zeros(size, int)
    for tile in ledger.tiles:
        own = array[tile.slices]
        labels = basins.labels[tile.slices][known := np.isfinite(own)]
        counts, sums = counts + np.bincount(labels, minlength=size), sums + np.bincount(labels, own[known], size)
        in_time += np.bincount(labels[own[known] <= (within or 0)], minlength=size)
    hints, untimed = reasons_text(left, names), {names[label] for label, _ in left}
    attractors = tuple(
        replace(
            a,
            mean_settle_time=float(sums[a.label] / counts[a.label]) if counts[a.label] else None,
            returned=float(in_time[a.label] / feasible(basins))
            if within and (counts[a.label] or not a.count)
            else None,
        )
        for a in basins.attractors
    )
    if missed := sum(a.count - counts[a.label] for a in attractors if a.label not in untimed):
        hints.append(
            f"{missed:,} starts have a label but no settling time. The accurate solver takes them elsewhere, as it "
            "may beside a boundary, or they had not settled when their steps ran out."
        )
    notes = [f"A start has settled once it stays within {distance:g} of its attractor, in units of the model's box."]
    notes += [f"Settling times count from t = {starts.prelude.until:.6g}."] if starts.prelude else []
    more = {"hints": (*basins.hints, *hints), "notes": (*basins.notes, *notes), "attractors": attractors}
    return replace(basins, settle_within=distance, within=within, settle_time=array, **more)  # type: ignore[arg-type]


def with_extras(
    basins: Basins,
    extras: Extras,
    state: MapState,
    names: Sequence[int],
    starts: Starts,
    ledger: Ledger,
    runner: Runner,
) -> Basins:
    if extras.distance is not None:
        basins = _with_times(basins, extras.distance, extras.within, state, names, starts, ledger, runner)
    if extras.edges:
        from jaxnsfd.analysis.edges.findings import find_edges

        with activity(runner.progress, "tracking the edges"):
            edges, hints = find_edges(state.discovery, starts, basins.labels, names)
        basins = replace(basins, edges=edges, hints=(*basins.hints, *hints), asked=(*basins.asked, "edges"))
    if extras.wada:
        from jaxnsfd.analysis.wada import is_wada

        with activity(runner.progress, "testing for the Wada property"):
            wada, hints = is_wada(state.discovery, starts, basins.labels, names)
        basins = replace(basins, wada=wada, hints=(*basins.hints, *hints), asked=(*basins.asked, "wada"))
    return basins

"""The record of a sweep over uncertain parameters."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxnsfd.basins.verification.verdict import CONFIRMED
from jaxnsfd.errors import printable
from jaxnsfd.records import plain
from jaxnsfd.studies.constants import MOST_REGIMES
from jaxnsfd.studies.maps.printing import witness_text
from jaxnsfd.studies.maps.result import Basins, attractor_summaries
from jaxnsfd.studies.sweeps.maps import Maps
from jaxnsfd.studies.sweeps.records import missed_hint, more_text, verdict_lines
from jaxnsfd.telling import columns_text, spread, telling
from jaxnsfd.text import Printed, percent, point, table

MOST_SHOWN = 4  # parameters in a row of the table of shares, and undefined draws in the text
OF_A_RUN = ("starts", "diverged", "non_finite", "undecided", "infeasible", "went_negative", "verdict")


@dataclass(frozen=True)
class Kinds:
    kinds: tuple[str, ...]  # of the attractors that coexist, or the names of the outcomes that occur
    count: int  # of the draws


@dataclass(frozen=True)
class CensusRow:
    """The draws in which so many attractors coexist."""

    attractors: int
    count: int
    share: float  # of the draws at which the model is defined
    interval: tuple[float, float]  # 95%, of that share
    kinds: tuple[Kinds, ...]


@dataclass(frozen=True)
class Spread:
    median: float
    range: tuple[float, float]  # the central 95%


@dataclass(frozen=True, eq=False)
class Share:
    """The share of the starts that has one end, over all the draws. It is 0 in a draw that lacks that end."""

    name: str
    label: int | None
    mean: float
    range: tuple[float, float]  # the central 95%
    sensitivity: dict[str, float | None]  # Spearman's rank correlation with each parameter; None if either is constant
    draws: int  # in which some start has this end
    kind: str | None = None
    state: np.ndarray | None = None  # of an attractor, the median over those draws
    measures: dict[str, Spread] = field(default_factory=dict)  # such as its period or its return time, over those draws
    _by_draw: Any = field(default=None, repr=False)

    @property
    def by_draw(self) -> np.ndarray:
        """The share in each draw, which is NaN where the model is undefined."""
        return np.asarray(self._by_draw)


@dataclass(frozen=True)
class Undefined:
    draw: int
    values: tuple[float, ...]
    reason: str


def _between(bounds: tuple[float, float]) -> str:
    return " to ".join(map(percent, bounds))


def _strongest(share: Share) -> str:
    found = sorted(((name, x) for name, x in share.sensitivity.items() if x is not None), key=lambda x: -abs(x[1]))
    return ", ".join(f"{name} {x:+z.2f}" for name, x in found[:MOST_SHOWN])


def kinds_text(kinds: tuple[str, ...]) -> str:
    return (
        " + ".join(f"{kinds.count(kind)} × " * (kinds.count(kind) > 1) + kind for kind in dict.fromkeys(kinds))
        or "none"
    )


@dataclass(frozen=True, eq=False)
class DrawSweep(Printed):
    """One map for each draw, and what they show together. A label in `shares` is the same attractor in every draw."""

    model: str
    parameters: tuple[str, ...]
    sources: dict[str, str]  # of each parameter's values
    values: np.ndarray  # with a row for each draw
    runs: Maps
    counts: np.ndarray  # of the attractors in each draw, with −1 where the model is undefined
    census: tuple[CensusRow, ...]
    shares: tuple[Share, ...]  # of each outcome, or of each attractor that has been matched across the draws
    others: tuple[Share, ...]  # of the starts that end elsewhere, at an unmatched attractor, or at none
    undefined: tuple[Undefined, ...]
    notes: tuple[str, ...]
    resumed: int | None = None

    @property
    def counted(self) -> str:
        """What the census counts. With named outcomes, these and "elsewhere" take the place of the attractors."""
        return "ends" if any(a.name for a in self.runs.first.attractors) else "attractors"

    def summary(self) -> dict[str, Any]:
        summary = streamed_summary(self)
        return summary | {"runs": plain(list(summary["runs"]))}

    def _place(self, draw: int) -> str:
        return f"({', '.join(self.parameters)}) = {point(self.values[draw])}"

    def _census_text(self) -> str:
        rows = [
            [
                row.attractors,
                f"{row.count:,}",
                percent(row.share),
                _between(row.interval),
                "; ".join(
                    kinds_text(x.kinds) + f" ({x.count:,})" * (len(row.kinds) > 1) for x in row.kinds[:MOST_SHOWN]
                )
                + "; …" * (len(row.kinds) > MOST_SHOWN),
            ]
            for row in self.census
        ]
        return table(
            [self.counted, "draws", "share", "95% interval", "which"], rows[:MOST_REGIMES], (0, 1, 2)
        ) + more_text(len(rows) - MOST_REGIMES)

    def _shares_text(self) -> str:
        first, states = self.runs.first, [share.state for share in self.shares if share.state is not None]
        columns = telling(first.variables, spread(states), first.box)
        shown = sorted(sorted(self.shares, key=lambda share: -share.mean)[:MOST_REGIMES], key=lambda x: x.label or 0)
        rows = [
            [
                share.name + (f", period {period.median:.3g}" if (period := share.measures.get("period")) else ""),
                f"{share.draws:,}",
                percent(share.mean),
                _between(share.range),
                _strongest(share),
                *["" if share.state is None else point(share.state[columns], 3)] * bool(states),
            ]
            for share in (*shown, *self.others)
        ]
        header = ["end", "draws", "mean share", "central 95%", "rank correlations"]
        header += [f"median {columns_text(first.variables, columns)}"] * bool(states)
        return table(header, rows, (1, 2)) + more_text(len(self.shares) - MOST_REGIMES)

    def _resilience_text(self) -> list[str]:
        if not (within := self.runs.first.within) and not self.runs.first.settle_within:
            return []
        titles = {"return_time": "return time", "reactivity": "reactivity", "max_amplification": "max. amplification"}
        titles |= {"returned": f"back by {within:g}"} if within else {"mean_settle_time": "mean settling time"}

        def cell(share: Share, name: str) -> str:
            if (found := share.measures.get(name)) is None:
                return ""
            median, low, high = (percent(x) if name == "returned" else f"{x:.3g}" for x in (found.median, *found.range))
            return f"{median} ({low} to {high})"

        rows = [[x.name, *(cell(x, name) for name in titles)] for x in self.shares[:MOST_REGIMES] if x.measures]
        return [table(["median (central 95%)", *titles.values()], rows)] if rows else []

    def _remarks(self) -> Iterator[str]:
        runs = self.runs
        yield from self.notes
        if self.undefined:
            yield f"The model is undefined at {len(self.undefined):,} of the draws, which are left out:"
            yield from (f"  at {self._place(x.draw)}, {x.reason}" for x in self.undefined[:MOST_SHOWN])
            yield from more_text(len(self.undefined) - MOST_SHOWN).split("\n")[1:]
        if self.resumed:
            yield f"{self.resumed:,} labels were taken from an earlier run."
        if counts := runs.witness_counts():
            yield witness_text(counts, runs.first.scheme)
        yield from verdict_lines(
            [x if n >= 0 else None for x, n in zip(runs.verdicts(), self.counts)], runs, self._place
        )
        hinted = np.flatnonzero(runs.other_counts[:, 1::2].any(axis=1) & (self.counts >= 0))[:1].tolist()
        yield from (f"Hint, at {self._place(draw)}: {hint}" for draw in hinted for hint in runs[draw].hints)
        yield from missed_hint(runs.missing_an_equilibrium(), self._place)

    def __str__(self) -> str:
        head = [
            printable(self.model),
            f"{len(self.values):,} draws, each with a map of {self.runs.first.starts:,} starts",
        ]
        by_source: dict[str, list[str]] = {}
        for name, source in self.sources.items():
            by_source.setdefault(source, []).append(name)
        head += [printable(f"{', '.join(names)}: {source}") for source, names in by_source.items()]
        parts = [self._census_text(), self._shares_text(), *self._resilience_text(), "\n".join(self._remarks())]
        return "\n\n".join(["\n".join(head), *parts])


def _run_summary(values: np.ndarray, run: Basins) -> dict[str, Any]:
    """What differs from one draw to the next."""
    attractors = [{k: v for k, v in own.items() if k != "capture"} for own in attractor_summaries(run)]
    reasons = {"verdict_reasons": run.verdict_reasons} if run.verdict != CONFIRMED else {}
    said = {name: getattr(run, name) for name in ("hints", "warnings") if getattr(run, name)}
    return (
        {"values": values, "attractors": attractors} | {name: getattr(run, name) for name in OF_A_RUN} | reasons | said
    )


def streamed_summary(sweep: DrawSweep) -> dict[str, Any]:
    """The summary with an iterator for its runs, which may be too many to hold."""
    first, counts = sweep.runs.first, sweep.runs.witness_counts()
    summary = {name: getattr(sweep, name) for name in ("model", "parameters", "sources")}
    summary |= {"draws": len(sweep.values), "variables": first.variables, "starts": first.starts}
    summary |= {name: getattr(first, name) for name in ("settle_within", "within") if getattr(first, name)}
    summary |= {name: getattr(sweep, name) for name in ("census", "shares", "others", "undefined")}
    summary |= {"notes": sweep.notes} | ({} if sweep.resumed is None else {"resumed": sweep.resumed})
    summary["witness"] = (
        {name: sum(getattr(x, name) for x in counts) for name in ("checked", "agreed", "inconclusive")}
        if counts
        else None
    )
    return dict(plain(summary)) | {"runs": map(_run_summary, sweep.values, sweep.runs)}

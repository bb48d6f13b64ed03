"""The records that a sweep comes back as."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from jaxnsfd.attractors.record import ELSEWHERE, OUTCOME
from jaxnsfd.basins.mapper import OTHERS
from jaxnsfd.basins.verification.verdict import CONFIRMED
from jaxnsfd.errors import InputError, printable, whole
from jaxnsfd.integrate.labels import DIVERGED, INFEASIBLE, NON_FINITE, OTHER_ENDS, UNDECIDED
from jaxnsfd.records import plain
from jaxnsfd.studies.bifurcations.record import Diagram
from jaxnsfd.studies.constants import LABELS_AT_ONCE, MOST_REGIMES
from jaxnsfd.studies.maps.printing import witness_text
from jaxnsfd.studies.maps.record import feasible, solver_text
from jaxnsfd.studies.maps.result import Basins
from jaxnsfd.studies.sweeps.changes import Change, change_of, comings_and_goings
from jaxnsfd.studies.sweeps.maps import misses_an_equilibrium
from jaxnsfd.telling import columns_text, spread, telling
from jaxnsfd.text import Printed, percent, point, table

Regime = tuple[tuple[int, str], ...]  # the labels that occur, each with its kind


def has_same_starts(first: Basins, second: Basins) -> bool:
    """Whether two maps have the same starts. They differ where a box, a start or a total follows the parameter."""
    return all(getattr(first, name) == getattr(second, name) for name in ("box", "fixed", "totals"))


def regime_text(regime: Regime) -> str:
    return " + ".join(kind if label < 0 else f"{label}: {kind}" for label, kind in regime)


def verdict_lines(verdicts: Sequence[str | None], runs: Sequence[Basins], place: Callable[[int], str]) -> Iterator[str]:
    """How many maps have each verdict, with the reasons for the first that is not confirmed."""
    total = len(verdicts) - verdicts.count(None)
    for verdict in sorted(filter(None, set(verdicts))):
        first = verdicts.index(verdict)
        why = f" At {place(first)}: {' '.join(runs[first].verdict_reasons)}" * (verdict != CONFIRMED)
        yield f"Verdict: {verdict} for {verdicts.count(verdict):,} of the {total:,} maps.{why}"


def missed_hint(missed: Sequence[int], place: Callable[[int], str]) -> list[str]:
    """The hint on the maps whose box holds a stable equilibrium at which no start ends."""
    if not missed:
        return []
    return [
        f"Hint: In {len(missed):,} of the maps, first at {place(missed[0])}, the box holds a stable "
        "equilibrium that no start reaches, so it is not listed there. Use more starts, or a smaller box."
    ]


class _Runs(Printed):
    model: str
    runs: tuple[Basins, ...]
    _diagram_of: Callable[[Sequence[Basins]], Diagram | None] | None

    @cached_property
    def diagram(self) -> Diagram | None:
        """The bifurcation diagram over the same ranges, if the model has one. It is computed when first asked for."""
        return self._diagram_of(self.runs) if self._diagram_of else None

    def shares(self) -> dict[int, list[float]]:
        """For each label that occurs, its share of the starts in each run."""
        counts = [
            {a.label: a.count for a in run.attractors}
            | {UNDECIDED: run.undecided, DIVERGED: run.diverged, NON_FINITE: run.non_finite}
            for run in self.runs
        ]
        labels = sorted({n for run in counts for n, count in run.items() if count}, key=lambda n: (n < 0, abs(n)))
        return {n: [count.get(n, 0) / feasible(run) for count, run in zip(counts, self.runs)] for n in labels}

    def tipping(self, run: int, before: int | None = None) -> dict[tuple[int, int], float]:
        """For each (from, to): of the starts labelled `from` in an earlier run, the share labelled `to` in this one.

        Runs are given by their places in `runs`. `before` is by default the one just before.
        """
        run = whole("run", run, int(before is None), len(self.runs) - 1)
        first, second = (
            self.runs[run - 1 if before is None else whole("before", before, 0, len(self.runs) - 1)],
            self.runs[run],
        )
        if not has_same_starts(first, second):
            raise InputError("the starts of these runs differ, as they follow the parameter. Give a box of numbers.")
        size = len(OTHERS) + 1 + max((a.label for a in (*first.attractors, *second.attractors)), default=0)
        counts, rows = dict[tuple[int, int], int](), max(1, LABELS_AT_ONCE // math.prod(first.labels.shape[1:]))
        for begin in range(0, len(first.labels), rows):
            old, new = (np.ravel(x.labels[begin : begin + rows]).astype(int) - OTHERS[0] for x in (first, second))
            for code, count in zip(*np.unique(old * size + new, return_counts=True)):
                pair = int(code // size) + OTHERS[0], int(code % size) + OTHERS[0]
                counts[pair] = counts.get(pair, 0) + int(count)
        totals = {label: sum(n for (old, _), n in counts.items() if old == label) for label, _ in counts}
        return {pair: counts[pair] / totals[pair[0]] for pair in sorted(counts) if pair[0] != INFEASIBLE}

    def _key(self, names: str, places: list[str]) -> str:
        """A table of where each label is first met."""
        first: dict[int, list[object]] = {}
        variables, states = self.runs[0].variables, [a.state for run in self.runs for a in run.attractors]
        columns = telling(variables, spread(states), self.runs[0].box)
        for place, run in zip(places, self.runs):
            for a in (a for a in run.attractors if a.label not in first):
                state = point(a.state[columns]) * (a.kind not in (OUTCOME, ELSEWHERE))
                first[a.label] = [a.label, place, a.name or a.kind, state]
        header, rows = (
            ["label", f"from {names}", "as", f"at {columns_text(variables, columns)}"],
            sorted(first.values()),
        )
        return table(header, rows[: 2 * MOST_REGIMES], (0, 1)) + more_text(len(rows) - 2 * MOST_REGIMES)

    def _remarks(self, names: str, places: list[str]) -> list[str]:
        notes = [f"At {names} = {places[0]}: {note}" for note in self.runs[0].notes]
        if counts := [run.witness for run in self.runs if run.witness]:
            notes.append(witness_text(counts, self.runs[0].scheme))
        notes += verdict_lines([run.verdict for run in self.runs], self.runs, lambda n: f"{names} = {places[n]}")
        place, hints = next(((place, run.hints) for place, run in zip(places, self.runs) if run.hints), ("", ()))
        remarks = [*["\n".join(notes)] * bool(notes), *(f"Hint, at {names} = {place}: {hint}" for hint in hints)]
        missed = [n for n, run in enumerate(self.runs) if misses_an_equilibrium(run)]
        return remarks + missed_hint(missed, lambda n: f"{names} = {places[n]}")


def more_text(count: int) -> str:
    return f"\n… and {count:,} more; --json gives all." * (count > 0)


@dataclass(frozen=True, eq=False)
class Sweep(_Runs):
    """One map for each value. An attractor has the same label in all of them, and no other attractor has it."""

    model: str
    parameter: str
    values: tuple[float, ...]
    runs: tuple[Basins, ...]
    resumed: int | None = None
    _diagram_of: Callable[[Sequence[Basins]], Diagram | None] | None = field(default=None, repr=False)

    @cached_property
    def _tippings(self) -> list[dict[tuple[int, int], float] | None]:
        comparable = (n and has_same_starts(*self.runs[n - 1 : n + 1]) for n in range(len(self.runs)))
        return [self.tipping(n) if known else None for n, known in enumerate(comparable)]

    @cached_property
    def changes(self) -> tuple[Change, ...]:
        """Where each attractor is born and lost, with the bifurcation at which that happens."""
        return tuple(change_of(self.diagram, *found) for found in comings_and_goings(self.values, self.runs))

    def _changes_text(self) -> str:
        rows = [
            [
                x.label,
                x.event,
                f"{x.between[0]:.8g} and {x.between[1]:.8g}",
                " ".join(filter(None, (x.criticality, x.kind))) or "none found",
                "" if x.value is None else f"{x.value:.8g}",
            ]
            for x in self.changes
        ]
        header = ["label", "is", "between", "bifurcation", f"at {self.parameter}"]
        return table(header, rows[: 2 * MOST_REGIMES], (0,)) + more_text(len(rows) - 2 * MOST_REGIMES)

    def _resilience_text(self, places: list[str]) -> str:
        within = self.runs[0].within
        header = [self.parameter, "label", "return time", "reactivity", "max. amplification", "mean settling time"]
        rows = [
            [
                place,
                a.label,
                *(
                    "" if x is None else f"{x:.3g}"
                    for x in (a.return_time, a.reactivity, a.max_amplification, a.mean_settle_time)
                ),
                *["" if a.returned is None else percent(a.returned)] * bool(within),
            ]
            for place, run in zip(places, self.runs)
            for a in run.attractors
        ]
        return table(header + [f"back by {within or 0:g}"] * bool(within), rows, range(len(header) + 1))

    def summary(self) -> dict[str, Any]:
        runs = [{"value": value} | run.summary() for value, run in zip(self.values, self.runs)]
        for run, shares in zip(runs[1:], self._tippings[1:]):
            run["tipping"] = shares and [{"from": a, "to": b, "share": share} for (a, b), share in shares.items()]
        resumed = {} if self.resumed is None else {"resumed": self.resumed}
        return {
            "model": self.model,
            "parameter": self.parameter,
            **resumed,
            "runs": runs,
            "changes": plain(self.changes),
        }

    def __str__(self) -> str:
        shares, places = self.shares(), [f"{value:.8g}" for value in self.values]
        header = [self.parameter, *(OTHER_ENDS.get(n, f"label {n}") for n in shares), "tipped", "step", "verdict"]
        rows = []
        for i, (run, tipping) in enumerate(zip(self.runs, self._tippings)):
            tipped = sum(shares[a][i - 1] * share for (a, b), share in (tipping or {}).items() if a != b)
            cells = [*(column[i] for column in shares.values()), round(tipped, 12)]
            rows.append(
                [places[i], *(percent(share) if share else "" for share in cells), solver_text(run), run.verdict or ""]
            )
        parts = [table(header, rows, range(len(header) - 2)), self._key(self.parameter, places)]
        parts += [self._changes_text()] if self.changes else []
        parts += [self._resilience_text(places)] if self.runs[0].settle_within else []
        return "\n\n".join([printable(self.model), *parts, *self._remarks(self.parameter, places)])


@dataclass(frozen=True, eq=False)
class PlaneSweep(_Runs):
    """One map for each pair of values, of which the second changes fastest. No attractor has another's label."""

    model: str
    parameters: tuple[str, ...]
    values: tuple[tuple[float, ...], ...]
    runs: tuple[Basins, ...]
    resumed: int | None = None
    _diagram_of: Callable[[Sequence[Basins]], Diagram | None] | None = field(default=None, repr=False)

    def regimes(self) -> dict[Regime, list[int]]:
        """For each set of ends that occur together, the places of its runs. Undecided starts count if most are."""
        found: dict[Regime, list[int]] = {}
        for place, run in enumerate(self.runs):
            others = {UNDECIDED: 2 * run.undecided > feasible(run), DIVERGED: run.diverged, NON_FINITE: run.non_finite}
            ends = [(a.label, a.name or a.kind) for a in run.attractors if a.count]
            found.setdefault((*ends, *((n, OTHER_ENDS[n]) for n in others if others[n])), []).append(place)
        return dict(sorted(found.items(), key=lambda item: -len(item[1])))

    def summary(self) -> dict[str, Any]:
        runs = [{"values": list(values)} | run.summary() for values, run in zip(self.values, self.runs)]
        regimes = [
            {"labels": [label for label, _ in regime], "kinds": [kind for _, kind in regime], "runs": places}
            for regime, places in self.regimes().items()
        ]
        resumed = {} if self.resumed is None else {"resumed": self.resumed}
        return {"model": self.model, "parameters": list(self.parameters), **resumed, "regimes": regimes, "runs": runs}

    def __str__(self) -> str:
        values, regimes, starts = np.array(self.values), self.regimes(), self.runs[0].starts
        rows = [
            [regime_text(regime)[:100], f"{len(runs):,}", *(f"{x.min():.6g} to {x.max():.6g}" for x in values[runs].T)]
            for regime, runs in list(regimes.items())[:MOST_REGIMES]
        ]
        names, places = f"({', '.join(self.parameters)})", [point(pair) for pair in self.values]
        shape = " × ".join(str(len(set(axis))) for axis in zip(*self.values))
        parts = [
            f"{printable(self.model)}\n{shape} maps of {starts:,} starts",
            table(["ends", "maps", *self.parameters], rows, (1,)) + more_text(len(regimes) - MOST_REGIMES),
            self._key(names, places),
        ]
        if undecided := [run.undecided for run in self.runs if run.undecided]:
            parts.append(f"{sum(undecided):,} starts are undecided, in {len(undecided):,} of the maps.")
        return "\n\n".join([*parts, *self._remarks(names, places)])

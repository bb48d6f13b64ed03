"""A map of basins as text for people."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxnsfd.analysis.measures import missed_below
from jaxnsfd.attractors.record import ELSEWHERE, OUTCOME, Attractor
from jaxnsfd.basins.verification.independent import Iteration, Lsoda
from jaxnsfd.basins.verification.witness import WitnessCount
from jaxnsfd.errors import listed, printable
from jaxnsfd.integrate.labels import DIVERGED, INFEASIBLE, NON_FINITE, OTHER_ENDS, UNDECIDED
from jaxnsfd.studies.constants import MOST_ROWS, SHORT_TABLE
from jaxnsfd.studies.maps.record import MapRecord, feasible, kind_text, largest, sampled, solver_text
from jaxnsfd.telling import columns_text, telling
from jaxnsfd.text import percent, point, table

WADA_ANSWERS = {
    True: "yes, every boundary point that was tried borders on all the basins",
    False: "no",
    None: "no answer; see the hint",
}


def _measures(basins: MapRecord, shown: list[Attractor]) -> dict[str, list[str]]:
    """The further columns that have something in them. The return time comes with any question of resilience."""
    intervals = [" to ".join(map(percent, a.interval or ())) for a in shown]
    numbers = {
        "min. shock": [a.min_shock for a in shown],
        "return time": [a.return_time for a in shown if basins.asked or basins.settle_within],
        "mean settling": [a.mean_settle_time for a in shown],
    }
    columns = {title: ["" if x is None else f"{x:.3g}" for x in own] for title, own in numbers.items()}
    if basins.within:
        columns[f"back by {basins.within:g}"] = ["" if a.returned is None else percent(a.returned) for a in shown]
    columns["invaders"] = ["" if a.invaders is None else listed(a.invaders) or "none" for a in shown]
    return {title: cells for title, cells in ({"95% interval": intervals} | columns).items() if any(cells)}


def _shown(basins: MapRecord) -> list[Attractor]:
    return largest(basins, MOST_ROWS if len(basins.attractors) <= MOST_ROWS else SHORT_TABLE)


def _growth_table(basins: MapRecord) -> list[str]:
    """The lines on transient growth. They come if a small shock can grow, and with any question of resilience."""
    shown = [a for a in _shown(basins) if a.max_amplification is not None]
    if not any(basins.asked or basins.settle_within or a.amplification_time for a in shown):
        return []
    numbers = [(a.reactivity, a.max_amplification, a.amplification_time) for a in shown]
    rows = [[a.label, *("" if x is None else f"{x:.3g}" for x in own)] for a, own in zip(shown, numbers)]
    return ["", table(["label", "reactivity", "max. amplification", "at time"], rows, (0, 1, 2, 3))]


def _edge_table(basins: MapRecord) -> str:
    shown = basins.edges[: SHORT_TABLE if len(basins.edges) > MOST_ROWS else None]
    columns = telling(basins.variables, [edge.state for edge in shown], basins.box)
    rows = [
        [
            " and ".join(OTHER_ENDS.get(label, str(label)) for label in edge.between),
            edge.kind + (f", period {edge.period:.6g}" if edge.period else ""),
            point(edge.state[columns]),
        ]
        for edge in shown
    ]
    more = f"\nThese are the first of {len(basins.edges):,}; --json gives all." * (len(shown) < len(basins.edges))
    return table(["between", "edge state", f"at {columns_text(basins.variables, columns)}"], rows) + more


def _start_table(basins: MapRecord) -> str:
    """Where each of the user's own starts ends."""
    count = SHORT_TABLE if basins.starts > MOST_ROWS else basins.starts
    values, ends = sampled(basins, 0, count), OTHER_ENDS | {a.label: kind_text(a) for a in basins.attractors}
    states = np.column_stack(list(values.values()))
    columns = telling(list(values), list(np.nan_to_num(states)), basins.box)
    rows = [
        [basins.names[row] if basins.names else row + 1, point(states[row, columns]), label, ends[label]]
        for row, label in enumerate(np.asarray(basins.labels[:count]).tolist())
    ]
    more = f"\nThese are the first of {basins.starts:,} starts; --json and --out give all." * (count < basins.starts)
    return table(["start", f"from {columns_text(list(values), columns)}", "label", "ends"], rows, (2,)) + more


def _table(basins: MapRecord) -> str:
    shown = _shown(basins)
    columns = telling(basins.variables, [a.bounds.mean(axis=1) for a in shown], basins.box)
    measures = _measures(basins, shown)
    rows: list[list[object]] = [
        [
            a.label,
            kind_text(a),
            point(a.state[columns]) * (a.kind not in (OUTCOME, ELSEWHERE)),
            f"{a.count:,}",
            percent(a.fraction),
            *(cells[row] for cells in measures.values()),
        ]
        for row, a in enumerate(shown)
    ]
    if len(shown) < len(basins.attractors):
        rest = sum(a.count for a in basins.attractors) - sum(a.count for a in shown)
        rows.append(
            ["", f"{len(basins.attractors) - len(shown)} more", "", f"{rest:,}", percent(rest / feasible(basins))]
        )
    others = {UNDECIDED: basins.undecided, DIVERGED: basins.diverged, NON_FINITE: basins.non_finite}
    rows += [
        [label, OTHER_ENDS[label], "", f"{n:,}", percent(n / feasible(basins))] for label, n in others.items() if n
    ]
    rows += [[INFEASIBLE, OTHER_ENDS[INFEASIBLE], "", f"{basins.infeasible:,}"]] if basins.infeasible else []
    header = ["label", "ends", f"at {columns_text(basins.variables, columns)}", "starts", "share"]
    header += list(measures)
    return table(header, [[*row, *[""] * (len(header) - len(row))] for row in rows], (0, *range(3, len(header))))


def _node_table(basins: MapRecord) -> str:
    weakest = sorted(basins.nodes, key=lambda node: node.returned)[
        : SHORT_TABLE if len(basins.nodes) > MOST_ROWS else None
    ]
    rows = [
        [
            f"{n.node} {n.name or ''}".rstrip(),
            percent(n.returned),
            " to ".join(map(percent, n.interval)),
            n.undecided,
        ]
        for n in (weakest if len(weakest) < len(basins.nodes) else basins.nodes)
    ]
    header = ["node", "returned", "95% interval", "undecided"][: 3 + bool(basins.undecided)]
    more = f"\nThese are the weakest of {len(basins.nodes):,} nodes; --json gives all." * (
        len(rows) < len(basins.nodes)
    )
    return table(header, [row[: len(header)] for row in rows], (1, 2, 3)) + more


def witness_text(counts: Sequence[WitnessCount], scheme: str) -> str:
    """What the witness found in some maps of one model."""
    checked, agreed = sum(count.checked for count in counts), sum(count.agreed for count in counts)
    unsure, name = sum(count.inconclusive or 0 for count in counts), (Iteration if scheme == "map" else Lsoda).name
    rest = f" {unsure:,} of its runs {'was' if unsure == 1 else 'were'} inconclusive." * bool(unsure)
    return f"Witness: {name} ran {checked:,} starts again, and agreed on {agreed:,}.{rest}"


def _remarks(basins: MapRecord) -> Iterator[str]:
    if "wada" in basins.asked:
        yield f"Wada property: {WADA_ANSWERS[basins.wada]}."
    yield from basins.notes
    if basins.keeps_signs and (basins.went_negative or any(low >= 0 for low, _ in basins.box.values())):
        yield f"{basins.went_negative:,} starts went negative."
    yield f"{basins.checked:,} early stops were run on to their attractor, and confirmed."
    if basins.witness:
        yield witness_text([basins.witness], basins.scheme)
    if basins.inferred is not None:
        yield f"{basins.inferred:,} labels ({percent(basins.inferred / basins.starts)}) were inferred, not run."
    if basins.resumed:
        yield f"{basins.resumed:,} labels were taken from an earlier run."
    if basins.seed is not None and not any(a.kind == ELSEWHERE for a in basins.attractors):
        share = percent(missed_below(feasible(basins)))
        yield f"A basin of less than {share} of the box could have been missed (95%)."
    found = {name: value for name, value in (vars(basins.measures) if basins.measures else {}).items() if value}
    if found:
        yield ", ".join(f"{name.replace('_', ' ')} {value:.3g}" for name, value in found.items()).capitalize() + "."


def basins_text(basins: MapRecord) -> str:
    shape = " × ".join(map(str, basins.labels.shape)) if basins.seed is None else f"random, seed {basins.seed}"
    shape = "given" if basins.given else shape
    fixed = "".join(f", {name} = {value:g}" for name, value in list(basins.fixed.items())[:8])
    lines = [
        printable(basins.model),
        f"{basins.starts:,} starts ({shape}{fixed}); {solver_text(basins)}"
        + ("" if basins.scheme == "map" else f" ({basins.choice})"),
        "",
        _table(basins),
        *_growth_table(basins),
        *(["", _node_table(basins)] if basins.nodes else []),
        *(["", _start_table(basins)] if basins.given else []),
        *(["", _edge_table(basins)] if basins.edges else []),
        "",
        *_remarks(basins),
        *([" ".join([f"Verdict: {basins.verdict}.", *basins.verdict_reasons])] if basins.verdict else []),
    ]
    return "\n".join([*lines, *(f"Hint: {hint}" for hint in basins.hints), *(f"Warning: {w}" for w in basins.warnings)])

"""The result of a map of basins, its summary as JSON, and the way back from that."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxnsfd.analysis.edges.record import Edge
from jaxnsfd.analysis.measures import Measures, missed_below
from jaxnsfd.analysis.nodes import NodeStability
from jaxnsfd.attractors.record import Attractor
from jaxnsfd.basins.verification.witness import WitnessCount
from jaxnsfd.records import plain
from jaxnsfd.stability.equilibria import Equilibrium
from jaxnsfd.studies.constants import MOST_LISTED
from jaxnsfd.studies.maps.printing import basins_text
from jaxnsfd.studies.maps.record import MapRecord, feasible
from jaxnsfd.text import Printed


@dataclass(frozen=True, eq=False)
class Basins(MapRecord, Printed):
    """Which start ends where. `labels` has one axis for each variable of the box, in the order of the state."""

    def summary(self) -> dict[str, Any]:
        """Everything but the arrays, as strict JSON would hold it. The labels of given starts are there too."""
        left_out = {"labels", "_samples", "settle_time", "asked", *({"edges", "wada"} - set(self.asked))}
        summary = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.name not in left_out}
        summary["attractors"] = attractor_summaries(self)
        if "edges" in summary:
            summary["edges"] = [{k: v for k, v in vars(edge).items() if k != "outline"} for edge in self.edges]
        optional = ("large", "nodes", "graph", "given", "names", "settle_within", "within")
        summary = {key: value for key, value in summary.items() if value or key not in optional}
        if self.verdict is None:
            del summary["verdict"], summary["verdict_reasons"]
        if self.witness and self.witness.inconclusive is None:
            summary["witness"] = {"checked": self.witness.checked, "agreed": self.witness.agreed}
        summary |= {"labels": np.asarray(self.labels)} if self.given and self.starts <= MOST_LISTED else {}
        summary |= vars(self.measures) if self.measures else {}
        summary |= {} if self.seed is None else {"missed_below": missed_below(feasible(self))}
        return dict(
            plain(
                {
                    key: value
                    for key, value in summary.items()
                    if key not in ("inferred", "resumed") or value is not None
                }
            )
        )

    def __str__(self) -> str:
        return basins_text(self)


def attractor_summaries(basins: MapRecord) -> list[dict[str, Any]]:
    """The fields of each attractor that a summary has."""
    unsaid = ["outline"] + ["mean_settle_time"] * (not basins.settle_within) + ["returned"] * (not basins.within)
    if_known = ("name", "exponent_errors", "saddles", "invaders")
    return [
        {k: v for k, v in vars(a).items() if k not in unsaid and (k not in if_known or v is not None)}
        for a in basins.attractors
    ]


def with_resumed(basins: Basins, count: int | None) -> Basins:
    copy = dataclasses.replace(basins, resumed=count)
    vars(copy)["measures"] = basins.measures
    return copy


def read_from(basins: Basins, moved: Basins) -> None:
    """Points what a record reads on demand to the place to which its store has moved."""
    vars(basins).update(labels=moved.labels, _samples=moved._samples, settle_time=moved.settle_time)


def _eigenvalues(pairs: list[list[float | None]], stability: str) -> np.ndarray:
    """Strict JSON has null for the infinite eigenvalues of an equilibrium on a switch.

    They are sorted, so those before the finite ones are −∞ and those after them +∞. With no finite one, the stability
    tells as much as it can, and the rest are NaN.
    """
    values = np.array([complex(*np.array(pair, float)) for pair in pairs])
    if len(finite := np.flatnonzero(~np.isnan(values.real))):
        values.real[: finite[0]], values.real[finite[-1] + 1 :] = -np.inf, np.inf
    elif stability == "saddle":
        values.real[[0, -1]] = -np.inf, np.inf
    else:
        values.real = {"stable": -np.inf, "unstable": np.inf}.get(stability, np.nan)
    return values


def restored(
    summary: dict[str, Any], labels: Any, outlines: list[np.ndarray], samples: Any = None, times: Any = None
) -> Basins:
    """The record that gave this summary. The outlines of the edges follow those of the attractors."""
    arrays = "state", "bounds", "capture", "exponents", "exponent_errors", "saddles", "shock", "shock_at"
    count = len(summary["attractors"])
    attractors = tuple(
        Attractor(
            **entry
            | {k: np.array(entry[k], float) for k in arrays if entry.get(k)}
            | {k: tuple(entry[k]) for k in ("interval", "invaders") if entry.get(k) is not None},
            outline=outline,
        )
        for entry, outline in zip(summary["attractors"], outlines[:count], strict=True)
    )
    edges = tuple(
        Edge(tuple(e["between"]), e["kind"], np.array(e["state"], float), e["period"], outline)
        for e, outline in zip(summary.get("edges", ()), outlines[count:], strict=True)
    )
    equilibria = tuple(
        Equilibrium(np.array(e["state"]), _eigenvalues(e["eigenvalues"], e["stability"]), e["stability"], e["isolated"])
        for e in summary["equilibria"]
    )
    entries = {f.name: summary[f.name] for f in dataclasses.fields(Basins) if f.name in summary}
    entries |= {
        key: tuple(summary[key])
        for key in ("variables", "hints", "warnings", "notes", "names", "verdict_reasons")
        if key in summary
    }
    entries["witness"] = summary.get("witness") and WitnessCount(**summary["witness"])
    entries["nodes"] = tuple(NodeStability(**n | {"interval": tuple(n["interval"])}) for n in summary.get("nodes", ()))
    entries["graph"] = tuple(map(tuple, summary.get("graph", ())))
    entries["parameters"] = {n: np.array(x) if isinstance(x, list) else x for n, x in summary["parameters"].items()}
    entries["box"] = {name: tuple(summary["box"][name]) for name in summary["variables"] if name in summary["box"]}
    entries |= {"attractors": attractors, "equilibria": equilibria, "edges": edges}
    entries["asked"] = tuple(key for key in ("edges", "wada") if key in summary)
    basins = Basins(**entries | {"labels": labels, "settle_time": times, "_samples": samples})
    if "basin_entropy" in summary:  # spares a pass over all the labels
        vars(basins)["measures"] = Measures(**{f.name: summary[f.name] for f in dataclasses.fields(Measures)})
    return basins

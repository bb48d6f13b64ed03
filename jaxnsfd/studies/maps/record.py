"""The fields of a map of basins, and what tables and pictures read from them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from jaxnsfd.analysis.edges.record import Edge
from jaxnsfd.analysis.measures import Measures, measure
from jaxnsfd.analysis.nodes import NodeStability
from jaxnsfd.attractors.record import Attractor
from jaxnsfd.basins.starts.layout import Samples, centres
from jaxnsfd.basins.verification.witness import WitnessCount
from jaxnsfd.schemes.method import method_text
from jaxnsfd.stability.equilibria import Equilibrium


def kind_text(attractor: Attractor) -> str:
    period = f", period {attractor.period:.6g}" if attractor.period else ""
    if attractor.saddles is not None:
        return (
            "homoclinic cycle"
            if len(attractor.saddles) == 1
            else f"heteroclinic cycle of {len(attractor.saddles)} saddles"
        )
    return attractor.name or "spurious " * attractor.spurious + attractor.kind + period


@dataclass(frozen=True, eq=False)
class MapRecord:
    """What a map of basins holds. `labels` has one axis for each variable of the box, in the order of the state."""

    model: str
    variables: tuple[str, ...]
    parameters: dict[str, float]
    box: dict[str, tuple[float, float]]
    fixed: dict[str, float]  # the starting values of the other variables
    scheme: str
    dt: float  # of adaptive steps, a typical one
    q: float | None
    choice: str  # how the step was arrived at
    starts: int
    seed: int | None  # of sampled starts; None for a grid, and for given starts
    attractors: tuple[Attractor, ...] = ()
    diverged: int = 0
    non_finite: int = 0
    undecided: int = 0
    went_negative: int = 0
    checked: int = 0  # captured starts that were run on to their attractor, and confirmed
    equilibria: tuple[Equilibrium, ...] = ()
    hints: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    labels: Any = field(default=None, repr=False)  # a NumPy array; that of a large map reads slices on demand
    inferred: int | None = None  # starts that refinement did not run
    resumed: int | None = None  # starts taken from an earlier run
    rtol: float | None = None  # of adaptive steps
    atol: float | None = None  # if it was given
    witness: WitnessCount | None = None  # starts that an independent solver ran again; None for a given step
    infeasible: int = 0  # starts that would need a negative amount to have the totals; shares leave them out
    totals: dict[str, float] = field(default_factory=dict)  # those that were held, with their levels
    notes: tuple[str, ...] = ()  # on the totals and ranges that were chosen
    keeps_signs: bool = True  # whether the equations keep non-negative all that `went_negative` watches
    large: bool = False  # whether it is of a network or a very large function, which have no equilibria listed
    nodes: tuple[NodeStability, ...] = ()  # of a map of shocks at each node
    graph: tuple[tuple[int, int], ...] = field(default=(), repr=False)  # the edges of that map's network
    _samples: Callable[[int, int], dict[str, np.ndarray]] | None = field(default=None, repr=False)
    given: bool = False  # whether the starts are the user's own; then `labels` is in their order
    names: tuple[str, ...] = field(default=(), repr=False)  # of given starts, if their table has any
    settle_within: float | None = None
    settle_time: Any = field(default=None, repr=False)  # like `labels`, with NaN where there is none
    edges: tuple[Edge, ...] = ()
    wada: bool | None = None
    asked: tuple[str, ...] = field(default=(), repr=False)  # which of "edges" and "wada" were sought
    verdict: str | None = None  # confirmed, refuted or inconclusive; None for a preview, or a store that has none
    verdict_reasons: tuple[str, ...] = ()  # why; for a confirmed map, what the verdict does not cover
    within: float | None = None  # the time by which the starts in each attractor's `returned` have settled

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """The starts' values along each axis of `labels` or, if they were sampled, at each sample."""
        if not is_grid(self):
            return sampled(self, 0, self.starts)
        return {name: centres(*bounds, size) for (name, bounds), size in zip(self.box.items(), self.labels.shape)}

    @cached_property
    def measures(self) -> Measures | None:
        """The entropies and the uncertainty exponent of a grid over two variables."""
        return measure(self.labels) if self.labels.ndim == 2 else None


def is_grid(basins: MapRecord) -> bool:
    return basins.seed is None and not basins.given


def sampled(basins: MapRecord, begin: int, end: int) -> dict[str, np.ndarray]:
    """Some of the random or given starts."""
    if basins._samples is not None:
        return basins._samples(begin, end)
    low, high = np.array([basins.box.get(name, (0, 0)) for name in basins.variables], float).T
    states = Samples(low, high, basins.starts, basins.seed or 0).states([np.arange(begin, min(end, basins.starts))])
    return {name: states[:, basins.variables.index(name)] for name in basins.box}


def feasible(basins: MapRecord) -> int:
    """The starts of which shares are taken."""
    return basins.starts - basins.infeasible


def largest(basins: MapRecord, most: int) -> list[Attractor]:
    """The attractors with the largest basins, in the order of their labels."""
    return sorted(sorted(basins.attractors, key=lambda a: -a.count)[:most], key=lambda a: a.label)


def solver_text(basins: MapRecord) -> str:
    return method_text(basins.scheme, basins.dt, basins.q, basins.rtol)

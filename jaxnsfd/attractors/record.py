"""An attractor as a map of basins reports it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

OUTCOME, ELSEWHERE = "outcome", "elsewhere"  # kinds that stand for a named outcome, and for all else


@dataclass(frozen=True, eq=False)
class Attractor:
    label: int
    kind: str
    state: np.ndarray  # a point on it
    count: int
    fraction: float
    bounds: np.ndarray  # [low, high] for each variable
    period: float | None
    exponents: np.ndarray | None  # Lyapunov's, of an attractor that is no finite set of points
    interval: tuple[float, float] | None  # 95%, for the share of sampled starts
    min_shock: float | None
    spurious: bool  # the step map has it, and the model is known not to
    capture: np.ndarray | None = field(repr=False)  # P: at an equilibrium, starts stop once gapᵀ·P·gap ≤ 1
    outline: np.ndarray = field(repr=False)  # states along it
    name: str | None = None  # of an outcome
    shock: np.ndarray | None = None  # the vector whose length is `min_shock`
    shock_at: np.ndarray | None = None  # the point of the attractor to which it is added
    return_time: float | None = None  # −1 over the slowest rate at which small shocks die away
    mean_settle_time: float | None = None  # over its starts, if settling times were asked for
    exponent_errors: np.ndarray | None = None  # the standard error of each exponent
    saddles: np.ndarray | None = None  # of a heteroclinic cycle, in the order in which they are visited
    invaders: tuple[str, ...] | None = None  # on an invariant face, the absent variables that would grow here
    reactivity: float | None = None  # of an equilibrium, the fastest rate at which a small shock can grow at first
    max_amplification: float | None = None  # the largest factor by which a small shock can grow
    amplification_time: float | None = None  # when it has grown by that factor
    returned: float | None = None  # the share of all feasible starts that settle on it within the map's time `within`


def described(label: int, kind: str, outline: np.ndarray, **known: Any) -> Attractor:
    """An attractor whose starts are yet to be counted. Its state and bounds follow from the outline unless given."""
    unknown: dict[str, Any] = dict.fromkeys(("period", "exponents", "interval", "min_shock", "capture"))
    unknown |= {"state": outline[outline[:, 0].argmin()], "spurious": False, "count": 0, "fraction": 0.0}
    unknown |= {"bounds": np.column_stack([outline.min(axis=0), outline.max(axis=0)])}
    return Attractor(label=label, kind=kind, outline=outline, **unknown | known)

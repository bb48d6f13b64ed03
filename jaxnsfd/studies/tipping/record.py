"""The results of tipping."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxnsfd.errors import printable
from jaxnsfd.records import plain
from jaxnsfd.schemes.method import method_text
from jaxnsfd.text import Printed, point, table

DIRECT, FORWARD_FLUX = "direct", "forward_flux"
Interval = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Target:
    condition: str | None
    kind: str | None = None  # of an attractor
    state: np.ndarray | None = None  # a point on it
    radius: float | None = None  # within which it counts as reached, in units of the box
    probability: float = 0.0
    interval: Interval = (0.0, 1.0)

    @property
    def name(self) -> str:
        return printable(self.condition) if self.kind is None else str(Fate(self.kind, self.state))


@dataclass(frozen=True)
class StepCheck:
    dt: float  # of the run with which the result was compared
    agrees: bool


@dataclass(frozen=True, eq=False)
class Tipping(Printed):
    """Which target the paths reach first, and when. The intervals are of 95%. Over a grid, these are its means."""

    model: str
    variables: tuple[str, ...]
    method: str
    scheme: str
    dt: float
    q: float | None
    step_check: StepCheck | None
    seed: int
    paths: int  # from each start
    within: float | None  # the time for which the chances hold; None if that is all time
    targets: tuple[Target, ...]
    mean_time: float | None  # None if some paths have not arrived; the interval then gives a lower bound
    mean_time_interval: Interval
    not_arrived: int
    diverged: int
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    survival: np.ndarray | None = field(default=None, repr=False)  # rows of a time, and the share still under way
    examples: tuple[np.ndarray, ...] = field(default=(), repr=False)  # paths, as rows of a time and a state
    coordinates: dict[str, np.ndarray] = field(default_factory=dict, repr=False)  # of a grid
    probability: np.ndarray | None = field(default=None, repr=False)  # by the axes of the grid, then by target
    basins: Any = field(default=None, repr=False)  # the map without noise, for a grid

    def summary(self) -> dict[str, Any]:
        left_out = ("examples", "coordinates", "probability", "basins")
        return dict(plain({name: value for name, value in vars(self).items() if name not in left_out}))

    def __str__(self) -> str:
        rows = [(x.name, f"{x.probability:.4g}", "{:.4g} to {:.4g}".format(*x.interval)) for x in self.targets]
        chance = "chance" if self.within is None else f"chance by t = {self.within:.6g}"
        low, high = self.mean_time_interval
        lines = [
            f"The mean time is over {low:.4g}, as {self.not_arrived:,} paths have not arrived."
            if self.not_arrived
            else "No path has a time, so there is no mean."
            if self.mean_time is None
            else f"The mean time is {self.mean_time:.5g} (95%: {low:.5g} to {high:.5g})."
        ]
        if self.step_check and self.step_check.agrees:
            lines.append(f"A run at dt = {self.step_check.dt:.4g} agrees within the sampling error.")
        starts = "" if self.probability is None else f" from each of {self.probability[..., 0].size:,} starts"
        head = f"{printable(self.model)}; {method_text(self.scheme, self.dt, self.q)}; {self.paths:,} paths{starts}"
        return "\n\n".join([head, table(("target", chance, "95% interval"), rows), "\n".join([*lines, *self.notes])])


@dataclass(frozen=True, eq=False)
class Fate:
    kind: str  # of the attractor, or diverged
    state: np.ndarray | None

    def __str__(self) -> str:
        return self.kind if self.state is None else f"{self.kind} at {point(self.state.round(9) + 0, 4)}"


@dataclass(frozen=True, eq=False)
class CriticalValue:
    value: float
    interval: Interval  # whose ends have the two fates
    below: Fate
    above: Fate


@dataclass(frozen=True, eq=False)
class CriticalValues(Printed):
    """The values of a parameter at which the default start ends elsewhere."""

    model: str
    variables: tuple[str, ...]
    parameter: str
    range: Interval
    critical: tuple[CriticalValue, ...]
    notes: tuple[str, ...]
    examples: dict[float, np.ndarray] = field(repr=False)  # by the parameter's value, rows of a time and a state

    def summary(self) -> dict[str, Any]:
        return dict(plain({name: value for name, value in vars(self).items() if name != "examples"}))

    def __str__(self) -> str:
        rows = [(f"{x.value:.7g}", x.below, x.above) for x in self.critical]
        found = [table((f"critical {self.parameter}", "fate below", "fate above"), rows)] * bool(rows)
        return "\n\n".join([printable(self.model), *found, *self.notes])

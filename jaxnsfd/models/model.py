"""The Model record."""

import math
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self, TypeAlias

import numpy as np
import sympy

from jaxnsfd.errors import InputError, finite, listed, positive, printable, quoted, unknown
from jaxnsfd.models.constants import (
    FEW_ROUNDINGS,
    LARGEST_BOUND,
    MOST_PERIODS,
    STEPS_FOR_A_HIDDEN_PULSE,
    STEPS_IN_A_WAVE,
)
from jaxnsfd.models.formulas.evaluate import array_of
from jaxnsfd.models.formulas.parser import TIME, plain_name
from jaxnsfd.models.formulas.printing import formula
from jaxnsfd.models.held import Held
from jaxnsfd.models.network.system import NetworkSystem
from jaxnsfd.models.network.written_out import WrittenOut
from jaxnsfd.models.noise import FormulaNoise, Noise
from jaxnsfd.models.system import Equations, SymbolicSystem, System
from jaxnsfd.models.values import Value, at_nodes, changed, sign_of, value_text
from jaxnsfd.text import Printed, table

Quantity: TypeAlias = float | sympy.Expr  # a formula follows the parameters when they change
KINDS = ("ode", "map")


@dataclass(frozen=True)
class Frame:
    """Where a model's starts lie, and what repeats in it."""

    box: Mapping[str, tuple[Quantity, Quantity]] = field(default_factory=dict)
    start: Mapping[str, Quantity] = field(default_factory=dict)
    periodic: Mapping[str, Quantity] = field(default_factory=dict)
    forcing_period: Quantity | None = None
    held: Held | None = None  # only on a model that a study has made for itself
    outcomes: Mapping[str, sympy.Expr] = field(default_factory=dict)  # conditions, by their names
    noise: Noise | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Model(Printed):
    """Equations with their parameters, box and start. Make one with `load_model` or `function_model`."""

    name: str
    kind: str
    text: str
    _system: System
    _values: Mapping[str, Value]
    _frame: Frame

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise unknown("kind", self.kind, KINDS)
        known = set(self.variables)
        for name in (*self._frame.box, *self._frame.start, *self._frame.periodic):
            if name not in known:
                raise unknown("variable", name, node_variables(self) or self.variables)
        for name, (low, high) in self.box.items():
            if low >= high:
                raise InputError(f"the box of {quoted(name)} runs from {low:g} to {high:g}. Put the lower bound first.")
            if max(-low, high) > LARGEST_BOUND:
                raise InputError(f"the box of {quoted(name)} is over the limit of {LARGEST_BOUND:g}. Rescale it.")
        _ = self.start, self.periodic, self.forcing_period

    @cached_property
    def _computed(self) -> dict[sympy.Expr, Any]:
        return {}

    def _number(self, what: str, quantity: Quantity, variable: str = "") -> float:
        """A formula with a value for each node gives that of the variable's node."""
        if isinstance(quantity, sympy.Expr):
            if quantity not in self._computed:
                self._computed[quantity] = array_of(quantity, self._values)
            value = self._computed[quantity]
            quantity = value[int(variable.rpartition("_")[2])] if value.ndim else value
        is_sound = isinstance(quantity, float | np.ndarray) and np.ndim(quantity) == 0 and math.isfinite(quantity)
        return float(quantity) if is_sound else finite(f"{what} {quoted(variable)}" if variable else what, quantity)

    def _in_order(self, entries: Mapping[str, Any]) -> list[tuple[str, Any]]:
        return [(name, entries[name]) for name in self.variables if name in entries]

    @property
    def variables(self) -> tuple[str, ...]:
        return self._system.variables

    @property
    def parameters(self) -> Mapping[str, Value]:
        return MappingProxyType(dict(self._values))

    @cached_property
    def _box(self) -> dict[str, tuple[float, float]]:
        return {
            name: (self._number("the box of", low, name), self._number("the box of", high, name))
            for name, (low, high) in self._in_order(self._frame.box)
        }

    @cached_property
    def _start(self) -> dict[str, float]:
        return {n: self._number("the start of", x, n) for n, x in self._in_order(self._frame.start)}

    @cached_property
    def _periodic(self) -> dict[str, float]:
        periods = {n: self._number("the period of", x, n) for n, x in self._in_order(self._frame.periodic)}
        return {n: x if x > 0 else positive(f"the period of {quoted(n)}", x) for n, x in periods.items()}

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        return dict(self._box)

    @property
    def start(self) -> dict[str, float]:
        return dict(self._start)

    @property
    def periodic(self) -> dict[str, float]:
        return dict(self._periodic)

    @property
    def forcing_period(self) -> float | None:
        """The period that was given, or its least multiple in which all periodic events come round."""
        given = [("forcing_period", self._frame.forcing_period)]
        given += [(f"every of event {event.number}", event.period) for event in self._system.events]
        periods = [self._period(what, period) for what, period in given if period is not None]
        ratios = [Fraction(period / periods[0]).limit_denominator(MOST_PERIODS) for period in periods]
        if not periods or any(abs(r * periods[0] / p - 1) > FEW_ROUNDINGS for r, p in zip(ratios, periods)):
            return None
        return periods[0] * math.lcm(*(ratio.numerator for ratio in ratios))

    def _period(self, what: str, quantity: Quantity) -> float:
        return positive(what, self._number(what, quantity))

    def replace(
        self,
        *,
        parameters: Mapping[str, Any] | None = None,
        box: Mapping[str, tuple[float, float]] | None = None,
        start: Mapping[str, Any] | None = None,
    ) -> Self:
        """A copy with some parameters, ranges or starting values changed. It shares the compiled code.

        In a network, a name such as theta stands for every node, and theta_3 for one.
        """
        values, groups = dict(self._values), node_variables(self)
        for written, value in (parameters or {}).items():
            if (name := plain_name(written)) in self.variables or name in groups:
                raise InputError(f"{quoted(name)} is a variable, not a parameter. Give it a start or a box.")
            values |= changed(values, name, value)
        ranges = {n: bounds_of(n, x) for n, x in at_nodes(box or {}, groups, self._system.nodes, 1).items()}
        starts = at_nodes(start or {}, groups, self._system.nodes)
        frame = replace(self._frame, box={**self._frame.box, **ranges}, start={**self._frame.start, **starts})
        return replace(self, _values=values, _frame=frame)

    @cached_property
    def _array(self) -> np.ndarray:
        return np.concatenate([[], *(np.ravel(self._values[name]) for name in self._system.parameters)])

    def __repr__(self) -> str:
        return f"<Model {quoted(self.name)} of {listed(self.variables)}>"

    def __str__(self) -> str:
        box, start, system = self.box, self.start, network_of(self) or self._system
        equations = system.equations if isinstance(system, SymbolicSystem | NetworkSystem) else {}

        def common(name: str, entries: Mapping[str, Any], form: str) -> str:
            found: set[Any] = {
                entries.get(n) for n in ([f"{name}_{i}" for i in range(system.nodes)] if system.graph else [name])
            }
            return "by node" if len(found) > 1 else "" if None in found else form.format(*np.ravel(found.pop()))

        rows = [
            (
                name,
                common(name, box, "{:g} to {:g}"),
                common(name, start, "{:g}"),
                formula(equations[name]) if equations else "(a function)",
            )
            for name in node_variables(self) or self.variables
        ]
        header = ("variable", "box", "start", "next value" if self.kind == "map" else "rate of change")
        values = ", ".join(f"{name} = {value_text(value)}" for name, value in self._values.items())
        outcomes = [(name, formula(condition)) for name, condition in outcomes_as_written(self).items()]
        parts = [printable(self.name), *([str(system.graph)] if system.graph else []), table(header, rows)]
        for titles, found in (
            (("noise", "multiplies its dW in"), _noise_texts(self)),
            (("event", "sets"), event_texts(self)),
            (("outcome", "once this holds for good"), outcomes),
        ):
            parts += [table(titles, found)] if found else []
        return "\n\n".join([*parts, f"parameters: {values or 'none'}"])


def network_of(model: Model) -> NetworkSystem | None:
    """The equations of one node with their graph, whether or not the network has been written out."""
    system = model._system.network if isinstance(model._system, WrittenOut) else model._system
    return system if isinstance(system, NetworkSystem) else None


def outcomes_as_written(model: Model) -> dict[str, sympy.Expr]:
    """The conditions of the named outcomes. Those of a network are formulas for one node."""
    written = model._system.outcomes if isinstance(model._system, WrittenOut) else model._frame.outcomes
    return {name: written[name] for name in model._frame.outcomes}


def node_variables(model: Model) -> tuple[str, ...]:
    """The variables of one node of a network, without the node's number."""
    return tuple(network.equations) if (network := network_of(model)) else ()


def is_large(model: Model) -> bool:
    """Whether its states stay arrays in the kernels, and nothing may grow with the square of their size."""
    return model._system.width > 0


def event_texts(model: Model) -> list[tuple[str, str]]:
    """When each event fires, and what it sets."""
    names = node_variables(model) or model.variables
    return [
        (
            (f"when {formula(event.trigger)}" if event.period is None else f"every {formula(event.period)}")
            + f", priority {formula(event.priority)}" * (event.priority != 0)
            + ", also at the start" * event.at_start,
            ", ".join(f"{names[i]} = {formula(value)}" for i, value in event.changes.items()),
        )
        for event in (network_of(model) or model._system).events
    ]


def _noise_texts(model: Model) -> list[tuple[str, str]]:
    """The name of each Wiener process with its calculus, and its terms."""
    if (noise := model._frame.noise) is None:
        return []
    calculus, names = "Stratonovich" if noise.is_stratonovich else "Itô", node_variables(model) or model.variables
    if not isinstance(noise, FormulaNoise):
        return [(calculus, "(a function)")]
    return [
        (f"{name}, {calculus}".removeprefix(", "), "; ".join(f"{names[i]}: {formula(x)}" for i, x in terms.items()))
        for terms, _, name in noise.processes
    ]


def bounds_of(name: str, bounds: Any) -> tuple[Any, Any]:
    if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
        raise InputError(f"the box of {quoted(name)} must be [low, high], not {quoted(bounds)}.")
    return bounds[0], bounds[1]


def system_of(model: Model) -> System:
    """This and the functions below open a model to the package, without adding to its public attributes."""
    return model._system


def is_switched(model: Model) -> bool:
    """Whether it is a flow with switches or events, which adaptive steps locate."""
    return model.kind != "map" and bool(model._system.switching.switches or model._system.events)


def longest_step(model: Model) -> float:
    """A longer one could jump over a change in the forcing. A function that branches may hide a short pulse."""
    system = model._system
    waves = system.takes_time or any(
        TIME in system.switching.held(term).free_symbols for terms in system.terms for term in terms
    )
    steps = STEPS_FOR_A_HIDDEN_PULSE if system.hides_switches else STEPS_IN_A_WAVE if waves else 1
    return (model.forcing_period or math.inf) / steps


def with_system(model: Model, system: System, frame: Frame | None = None) -> Model:
    return replace(model, _system=system, _frame=frame or model._frame)


def frame_of(model: Model) -> Frame:
    return model._frame


def holding(model: Model, held: Held) -> Model:
    return replace(model, _frame=replace(model._frame, held=held))


def without_outcomes(model: Model) -> Model:
    return replace(model, _frame=replace(model._frame, outcomes={}))


def without_noise(model: Model) -> Model:
    return model if model._frame.noise is None else replace(model, _frame=replace(model._frame, noise=None))


def unposed(model: Model) -> Model:
    """The model as the user gave it, with no totals held and no box chosen."""
    frame = model._frame
    return replace(
        model, _frame=replace(frame, held=None, box={} if frame.held and frame.held.chosen_box else frame.box)
    )


def values_of(model: Model) -> np.ndarray:
    """The parameters, as kernels take them."""
    return model._array


def places_of(model: Model, names: Collection[str]) -> tuple[int, ...]:
    """The places of some parameters among the model's values, so that each lane can have its own."""
    for name in names:
        if name in model._system.arrays or name not in model._values:
            raise InputError(f"{quoted(name)} belongs to an array. Multiply that by a single parameter, and vary this.")
    return tuple(model._system.places[name] for name in names)


def equations_of(model: Model, either_sign: Collection[str] = ()) -> Equations:
    """The equations, for the signs that the parameters now have. Those in `either_sign` may change theirs."""
    names, signed = (
        model._system.parameters,
        {name.rpartition("_")[0] for name in either_sign} & {*model._system.arrays},
    )
    signs = (0 if name in either_sign or name in signed else sign_of(model._values[name]) for name in names)
    return Equations(model._system, tuple(signs))


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, not {quoted(model)}. Make one with load_model or function_model.")


def check_deterministic(model: Model) -> None:
    """Checks the model of a study that leaves any noise out, and says that it does."""
    check_model(model)
    if model._frame.noise is not None:
        warnings.warn(
            "the model's noise is left out here. For paths with it, use tipping, or simulate --seed.", stacklevel=3
        )

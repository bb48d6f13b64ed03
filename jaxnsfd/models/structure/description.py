"""What has been derived from a model's equations, for the user to read."""

from dataclasses import dataclass
from typing import Any

from jaxnsfd.models.formulas.functions import OTHER
from jaxnsfd.models.formulas.printing import formula
from jaxnsfd.models.model import Model, check_model, equations_of, event_texts, network_of, system_of, with_system
from jaxnsfd.models.network.system import NetworkSystem
from jaxnsfd.models.space import why_negative
from jaxnsfd.models.structure.choices import Choices
from jaxnsfd.models.structure.totals import balance_of, total_text, totals_of
from jaxnsfd.models.system import SymbolicSystem
from jaxnsfd.records import plain
from jaxnsfd.text import Printed, table


@dataclass(frozen=True)
class Flow:
    origin: str | None  # None for a source
    destination: str | None  # None for a sink
    rate: str  # in the units of the origin, if there is one


@dataclass(frozen=True, eq=False)
class Description(Printed):
    """Formulas are text in the syntax of model files. A map or a JAX function has no derived ones."""

    model: Model
    gain: dict[str, str]
    loss: dict[str, str]
    flows: tuple[Flow, ...]
    totals: tuple[str, ...]  # a basis of the conserved ones
    negative: str | None  # why states can be negative, which the split and the flows assume they are not

    def summary(self) -> dict[str, Any]:
        model = self.model
        given = {name: getattr(model, name) for name in ("variables", "parameters", "box", "start", "periodic", "kind")}
        given |= {"events": event_texts(model)} if system_of(model).events else {}
        return dict(plain(vars(self) | given | {"model": model.name, "forcing_period": model.forcing_period}))

    def __str__(self) -> str:
        parts = [str(self.model)]
        if self.gain and self.negative:
            parts.append(f"The positive schemes do not apply: {self.negative}.")
        elif self.gain:
            rows = [(name, self.gain[name], self.loss[name]) for name in self.gain]
            parts.append("x' = gain − x·loss, with:\n" + table(("x", "gain", "loss"), rows))
            flows = [(flow.origin or "(source)", flow.destination or "(sink)", flow.rate) for flow in self.flows]
            parts.append(table(("from", "to", "flow"), flows))
        if self.totals:
            parts.append("Conserved: " + "; ".join(self.totals))
        return "\n\n".join(parts)


def describe(model: Model) -> Description:
    """The split of each equation into x' = gain − x·loss, the flows between variables, and the conserved totals.

    >>> from jaxnsfd import load_model
    >>> describe(load_model("logistic")).loss
    {'x': 'r*x/E'}
    """
    check_model(model)
    system, gain, loss, flows = network_of(model) or system_of(model), {}, {}, []
    if model.kind != "map" and isinstance(system, SymbolicSystem | NetworkSystem) and system.has_split:
        signs, names = equations_of(model).signs, list(system.equations)
        decided = Choices({name: x for name, x in model.parameters.items() if name not in system.arrays})
        for name, parts in zip(names, system.split_formulas(signs)):
            gain[name], loss[name] = (formula(decided(part)) for part in parts)
        for (i, j), flow in system.flow_formulas(
            signs, balance_of(model if system is system_of(model) else with_system(model, system))
        ).items():
            if (rate := decided(flow)) != 0:
                destination, origin = (None if k is None else names[k] for k in (i, j))
                flows.append(Flow(f"{OTHER}({origin})" if i == j else origin, destination, formula(rate)))
    totals = tuple(total_text(model, weights) for weights in totals_of(model))
    return Description(model, gain, loss, tuple(flows), totals, why_negative(model))

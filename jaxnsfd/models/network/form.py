"""Whether the state of a network is held as scalars, like that of any small model, or as arrays over the nodes."""

from dataclasses import replace

import numpy as np
import sympy

from jaxnsfd.errors import InputError, quoted
from jaxnsfd.models.constants import MOST_WRITTEN_OUT, MOST_WRITTEN_OUT_TO_SWITCH
from jaxnsfd.models.formulas.functions import ENTRY, name_of
from jaxnsfd.models.formulas.printing import formula
from jaxnsfd.models.model import Frame, Model, frame_of, network_of, outcomes_as_written, system_of, with_system
from jaxnsfd.models.network.written_out import written_out
from jaxnsfd.models.structure.rotation import rotation_references
from jaxnsfd.models.system import SymbolicSystem


def why_not_in_arrays(model: Model) -> str | None:
    """Why a network has no array form, or None if it has one. A map locates no switches, and always has one."""
    network = network_of(model)
    if network is None or model.kind == "map" or (called := network.switching.obstacle) is None:
        return None
    return (
        f"the equations jump at {quoted(formula(called))}, which ties several nodes together, so that the jump cannot "
        "be located node by node. Smooth it, as tanh(x/0.01) does sign(x)"
    )


def in_array_form(model: Model) -> Model:
    """The model with its state in arrays over the nodes, if it is a network."""
    if (network := network_of(model)) is None or network is system_of(model):
        return model
    if reason := why_not_in_arrays(model):
        raise InputError(f"{reason}.")
    return with_system(model, network, replace(frame_of(model), outcomes=outcomes_as_written(model)))


def in_form_for_its_size(model: Model) -> Model:
    """A network of few variables is written out, unless its angles can all be rotated together.

    Only the array form takes states that differ by such a rotation for one attractor.
    """
    if (network := network_of(model)) is None:
        return model
    reason, size = why_not_in_arrays(model), len(model.variables)
    if reason and size > MOST_WRITTEN_OUT_TO_SWITCH:
        raise InputError(f"{reason}, or keep the network to {MOST_WRITTEN_OUT_TO_SWITCH} variables. It has {size:,}.")
    if not reason and size > MOST_WRITTEN_OUT:
        return model
    system, outcomes = written_out(network, tuple(outcomes_as_written(model).items()))
    scalars = with_system(model, system, replace(frame_of(model), outcomes=outcomes))
    rotates = not reason and model.periodic and (rotation_references(scalars) >= 0).any()
    return in_array_form(model) if rotates else scalars


def as_plain_model(model: Model) -> Model:
    """A network as a model with no graph, in which a parameter such as k has become k_0, k_1 and so on."""
    if (network := network_of(model)) is None:
        return model
    system, outcomes = written_out(network, tuple(outcomes_as_written(model).items()))
    values = {name: x for name, x in model.parameters.items() if name not in network.arrays}
    values |= {
        f"{name}_{i}": float(x) for name in network.arrays for i, x in enumerate(np.ravel(model.parameters[name]))
    }

    def plain(expression: sympy.Expr) -> sympy.Expr:
        return expression.replace(lambda part: name_of(part) == ENTRY, lambda part: sympy.Symbol(formula(part)))

    events = tuple(
        replace(
            x, trigger=plain(x.trigger), priority=plain(x.priority), changes={i: plain(y) for i, y in x.changes.items()}
        )
        for x in system.events
    )
    scalars = SymbolicSystem({name: plain(x) for name, x in system.equations.items()}, tuple(values), {}, events)
    conditions = {name: plain(condition) for name, condition in outcomes.items()}
    frame = Frame(model.box, model.start, model.periodic, frame_of(model).forcing_period, outcomes=conditions)
    return Model(model.name, model.kind, model.text, scalars, values, frame)

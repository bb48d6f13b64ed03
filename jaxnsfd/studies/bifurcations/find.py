"""A bifurcation diagram from a model and the ranges of one parameter or two."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxnsfd.basins.solvers.options import Solver
from jaxnsfd.basins.starts.region import notes_on, posed, posed_within, searchable
from jaxnsfd.errors import InputError, finite, listed, positive, quoted, unknown
from jaxnsfd.integrate.devices import in_rounds
from jaxnsfd.integrate.dynamics import fitted_step
from jaxnsfd.jobs.progress import activity
from jaxnsfd.models.constants import FEWEST_ROWS, MAGNIFIED_ROUNDING
from jaxnsfd.models.formulas.parser import plain_name
from jaxnsfd.models.model import Model, check_deterministic, frame_of, is_large, places_of, system_of, without_outcomes
from jaxnsfd.models.probes import rates_at
from jaxnsfd.models.structure.simpler import unforced
from jaxnsfd.models.structure.totals import total_text, totals_of
from jaxnsfd.models.switching.lasting import lasting
from jaxnsfd.schemes import SchemeChoice
from jaxnsfd.stability.bifurcations.family import DT, Family
from jaxnsfd.studies.bifurcations.constants import MOST_VARIABLES
from jaxnsfd.studies.bifurcations.diagram import diagram_of, searched
from jaxnsfd.studies.bifurcations.plane import plane_of
from jaxnsfd.studies.bifurcations.record import Diagram

Ranges = dict[str, tuple[float, float]]


def checked_ranges(model: Model, vary: Any, has_scheme: bool) -> Ranges:
    if not isinstance(vary, Mapping) or not vary:
        raise InputError('vary must give the range of a parameter, as in {"r": (0, 2)}.')
    if len(vary) > 2:
        raise InputError(
            f"a diagram varies one parameter or two, not {listed(map(str, vary))}. Leave out a --vary, and fix that "
            "parameter with --set."
        )
    ranges: Ranges = {}
    for written, bounds in vary.items():
        if (name := plain_name(str(written))) == "dt" and name not in model.parameters:
            if not has_scheme:
                raise InputError("dt is the step of a scheme. Name one, as with --scheme euler, or vary a parameter.")
            name = DT
        elif name in model.variables:
            raise InputError(f"{quoted(name)} is a variable, not a parameter. Choose from: {listed(model.parameters)}.")
        elif name not in model.parameters:
            raise unknown("parameter", name, model.parameters)
        if np.shape(bounds) != (2,):
            raise InputError(f"the range of {quoted(written)} must be (low, high), as in --vary {written}=0:1.")
        low, high = (finite(f"the range of {quoted(written)}", bound) for bound in bounds)
        if not high - low > MAGNIFIED_ROUNDING * max(abs(low), abs(high)):
            raise InputError(
                f"the range {low:g}:{high:g} is empty. Give --vary {written}=LOW:HIGH, the lower value first."
            )
        ranges[name] = (positive("the lower end of dt", low) if name == DT else low), high
    places_of(model, ranges.keys() - {DT})
    return ranges


def _posed(model: Model, ranges: Ranges) -> Model:
    """The model with a box, and with its totals held. A total that only its own parameter values give is none."""
    own = {name: bounds for name, bounds in ranges.items() if name != DT}
    middle, *ends = (
        model.replace(parameters={name: low + share * (high - low) for name, (low, high) in own.items()})
        for share in (0.5**0.5, 0.02, 0.98)
    )
    if not is_large(model) and len(totals_of(model)) != len(totals_of(middle)):
        model = middle
    model = searchable(unforced(lasting(without_outcomes(model))[0], tuple(own)))
    if model.box:
        return model
    others = (model.replace(parameters={name: other.parameters[name] for name in own}) for other in (middle, *ends))
    found = posed_within(model, False, [posed(other, may_grow=True) for other in others])
    held = frame_of(found).held
    assert held is not None
    rates = rates_at(
        ends[0], held.start + held.sizes.clip(max=1) * np.random.default_rng(0).random((FEWEST_ROWS, 1)) * ~held.pinned
    )
    for weights in held.weights:
        if (np.abs(rates @ weights) > MAGNIFIED_ROUNDING * np.abs(rates) @ np.abs(weights)).any():
            raise InputError(
                f"the weights of the total {total_text(model, weights)} change with {listed(own)}. Write the model in "
                "amounts, or use the total to take a variable out."
            )
    return found


def family_of(model: Model, ranges: Ranges, scheme: SchemeChoice, dt: float | None, q: float | None) -> Family:
    """Refuses what has no smooth branches, with the reason."""
    if len(model.variables) > MOST_VARIABLES:
        raise InputError(f"a diagram serves up to {MOST_VARIABLES} variables, not {len(model.variables):,}. Use sweep.")
    model, is_stepped = _posed(model, ranges), scheme is not None
    if system_of(model).uses_time:
        if any(event.period is not None for event in system_of(model).events):
            raise InputError(
                "periodic events make every orbit jump, so there is no smooth branch to follow. Use sweep."
            )
        if is_stepped or model.kind == "map" or len(ranges) > 1:
            raise InputError(
                "the equations use t. Their diagram is over one parameter of a differential equation, with no scheme. "
                "Use sweep for anything else."
            )
        fitted_step(model, np.inf)  # which asks for the period of the forcing
    method = Solver(scheme, dt, q).method(model) if is_stepped else None
    low, high = np.transpose(list(ranges.values()))
    family = Family(model, tuple(ranges), low, high, method, dt or 1.0)
    if not family.size:
        raise InputError("nothing in the model can change, so it has no diagram. Check its equations and its start.")
    return family


def blank_diagram(family: Family) -> Diagram:
    model, method = family.model, family.method
    notes = list(notes_on(model))
    if (family.references >= 0).any():
        first = listed(model.variables[i] for i in np.unique(family.references[family.references >= 0]))
        notes.append(f"Angles are measured from {first}, so a state that only rotates as a whole is an equilibrium.")
    if system_of(model).switching.switches:
        notes.append("The model has switches or events. States that slide on one, or that cross one, are left out.")
    ranges = {
        "dt" if name == DT else name: (float(a), float(b)) for name, a, b in zip(family.names, family.low, family.high)
    }
    solver = (method.scheme.name, None if DT in family.names else family.dt, method.q) if method else (None,) * 3
    blank = Diagram(model.name, model.variables, ranges, model.box, model.periodic, family.is_map, *solver)
    return replace(blank, notes=tuple(notes))


def find_bifurcations(
    model: Model,
    vary: Mapping[str, tuple[float, float]],
    *,
    scheme: SchemeChoice = None,
    dt: float | None = None,
    q: float | None = None,
    cycles: bool = True,
    progress: bool = True,
) -> Diagram:
    """The branches of equilibria and cycles over the range of a parameter, with their bifurcations.

    With two ranges, it gives the curves of folds and Hopf points. With a `scheme`, the diagram is that of its step,
    and "dt" may be varied like a parameter. Nothing has to be guessed: the seeds come from a search of the box.
    Without `cycles`, only equilibria are followed, which is far quicker.

    >>> from jaxnsfd import load_model
    >>> diagram = find_bifurcations(load_model("logistic", {"r": 1}), {"dt": (0.5, 2.2)}, scheme="euler")
    >>> [(point.kind, round(point.value, 6)) for point in diagram.bifurcations]
    [('period_doubling', 2.0)]
    """
    check_deterministic(model)
    if model.kind == "map" and (scheme, dt, q) != (None,) * 3:
        raise InputError("this model is a map, which is iterated as it stands. Leave out the scheme, dt and q.")
    if scheme is None and (dt, q) != (None, None):
        raise InputError("dt and q belong to a scheme. Name one, as with --scheme nsfd, or leave them out.")
    ranges = checked_ranges(model, vary, scheme is not None)
    if scheme is not None and (dt is None) != (DT in ranges):
        raise InputError("a scheme needs its step either fixed or varied. Give one of --dt and --vary dt=LOW:HIGH.")
    with activity(progress, "following branches"), in_rounds(True):
        family = family_of(model, ranges, scheme, None if dt is None else positive("dt", dt), q)
        if len(ranges) > 1:
            return plane_of(family, blank_diagram(family))
        return diagram_of(searched(family, bool(cycles) or family.is_forced), blank_diagram(family))

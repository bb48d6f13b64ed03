"""What is left of a model once its ramps, and its switches and events at single times, have passed."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy

from jaxnsfd.models.constants import KEPT_MODELS
from jaxnsfd.models.formulas.evaluate import array_of
from jaxnsfd.models.formulas.functions import call, name_of
from jaxnsfd.models.formulas.parser import NAN, TIME
from jaxnsfd.models.model import Model, is_switched, system_of, with_system
from jaxnsfd.models.switching.ramps import ramp_of
from jaxnsfd.models.system import System


def _common_sign(values: np.ndarray) -> int:
    return 1 if (values > 0).all() else -1 if (values < 0).all() else 0


def _single_times(model: Model) -> dict[sympy.Symbol, tuple[float, int]]:
    """The time of each switch that time passes once, and its side from then on, by the symbol of that side."""
    allowed, found = {TIME, *map(sympy.Symbol, model.parameters)}, {}
    for switch in system_of(model).switching.switches:
        if switch.level is None and switch.gap.free_symbols <= allowed and switch.gap.is_polynomial(TIME):
            slope = switch.gap.diff(TIME)
            if TIME not in slope.free_symbols and (side := _common_sign(rate := array_of(slope, model.parameters))):
                times = -array_of(switch.gap.xreplace({TIME: sympy.S.Zero}), model.parameters) / rate
                found[switch.side] = float(times.max()), side
    return found


@lru_cache(maxsize=KEPT_MODELS)
def _lasting(system: System, sides: tuple[tuple[sympy.Symbol, int], ...]) -> System:
    switching, final = system.switching, dict(sides)

    def change(part: sympy.Expr) -> sympy.Expr:
        own = switching.stand_ins.get(part, part).free_symbols
        if part in switching.stand_ins and all(s in final or not switching.within(s) for s in own):
            part = switching.stand_ins[part].xreplace({s: sympy.Integer(side) for s, side in sides})
        if not part.args:
            return part
        parts, name = list(map(change, part.args)), name_of(part)
        while name == "piecewise" and len(parts) > 1 and parts[1].is_Number:  # a branch that is over may read the time
            parts = parts[:1] if parts[1] != 0 else parts[2:] or [NAN]
        return (
            parts[0] if name == "piecewise" and len(parts) == 1 else call(name, *parts) if name else part.func(*parts)
        )

    events = [
        replace(e, trigger=change(e.trigger), changes={i: change(x) for i, x in e.changes.items()}, at_start=False)
        for e in system.events
    ]
    moving = switching.varying.union(switching.reads)
    return system.rewritten(change, tuple(e for e in events if not moving.isdisjoint(e.trigger.free_symbols)))


def _past_switches(model: Model) -> tuple[Model, float | None]:
    if not is_switched(model):
        return model, None
    system, times = system_of(model), _single_times(model)
    if not times and not any(event.at_start for event in system.events):
        return model, None
    after = _lasting(system, tuple((side, final) for side, (_, final) in times.items()))
    return with_system(model, after), max([0.0, *(time for time, _ in times.values())])


@lru_cache(maxsize=KEPT_MODELS)
def lasting(model: Model) -> tuple[Model, float | None]:
    """The model from then on, and the time of the last of them; None if it has none."""
    after, last = _past_switches(model)
    return (ramp.after, max(ramp.until, last or 0)) if (ramp := ramp_of(after)) else (after, last)

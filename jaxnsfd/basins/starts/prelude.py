"""The prelude: ramps, and switches and events at single times, through which starts are run before they settle."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from jaxnsfd.basins.solvers.time_scales import fastest_rate
from jaxnsfd.basins.starts.constants import DIVERGING_STEPS, LONGEST_RAMP, PRELUDE_RTOL, STIFF_STEPS
from jaxnsfd.compiling.kernels import current_device
from jaxnsfd.errors import InputError
from jaxnsfd.integrate.constants import FIRST_STEP, SAME_TIME
from jaxnsfd.integrate.control import control_for
from jaxnsfd.integrate.devices import block_layout, within_memory
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import DIVERGED
from jaxnsfd.integrate.loops.settle import follow
from jaxnsfd.integrate.recording.trajectory import Batch, EverySpan, after_start_events, runs_from, states_after
from jaxnsfd.integrate.regions.lookup import no_regions
from jaxnsfd.models.model import Model, is_switched, system_of
from jaxnsfd.models.space import space_of
from jaxnsfd.models.switching.lasting import lasting
from jaxnsfd.models.switching.ramps import centres_of, ramp_of
from jaxnsfd.stability.method import method_for


@dataclass(frozen=True, eq=False)
class Prelude:
    model: Model
    until: float
    scheme: str
    stops: tuple[float, ...]  # the times on which a step must land, so as not to jump over a smooth pulse

    def __call__(self, starts: np.ndarray) -> np.ndarray:
        """The states after the prelude. NaN stays so. One that diverges is −∞, and one that cannot be followed +∞."""
        states, rows = starts.copy(order="K"), ~np.isnan(starts).any(axis=1)
        if rows.any():
            states[rows] = self._ends(starts[rows])
        return states

    @within_memory
    def _ends(self, starts: np.ndarray) -> np.ndarray:
        model, until, method = self.model, self.until, method_for(self.model, self.scheme, None)
        control = control_for(model, method.scheme, PRELUDE_RTOL, None, FIRST_STEP * until, until, starts.min(axis=0))
        dynamics = Dynamics(model, method, 1.0, control=control, absolute_time=True)
        layout = block_layout(current_device().platform, starts.shape[1], bool(system_of(model).width), True)
        states = begun = after_start_events(dynamics, starts, layout.room)
        for begin, end in pairwise((0.0, *self.stops, until)):
            runs = runs_from(dynamics, states, begin)
            states = states_after(dynamics, runs, EverySpan(end - begin, begin), Batch(layout, 1))
        states[lost := ~np.isfinite(states).all(axis=1)] = np.inf
        if len(rows := np.flatnonzero(lost & np.isfinite(begun).all(axis=1))):  # the engine's loop can tell why
            labels = follow(dynamics, no_regions(starts.shape[1]), begun[rows], DIVERGING_STEPS, False, until).labels
            states[rows[labels == DIVERGED]] = -np.inf
        return states


@lru_cache(maxsize=64)
def prelude_of(model: Model) -> Prelude | None:
    after, last = lasting(model)
    if last is None:
        return None
    rate, period = fastest_rate(after), after.forcing_period if system_of(after).uses_time else None
    # It ends just after the last time, since an event on t > 5 has not fired at t = 5 itself.
    until = (
        period * (np.floor(last * (1 + SAME_TIME) / period) + 1)
        if period
        else last * (1 + SAME_TIME) + SAME_TIME / rate
    )
    stops = () if is_switched(model) and not ramp_of(model) else tuple(x for x in centres_of(model) if x < until)
    if not is_switched(model) and rate * until > LONGEST_RAMP:
        raise InputError(
            f"the equations level off only at t = {until:.3g}, which is too long to follow. Let the change end sooner, "
            "as by writing min(t, 1000) for t."
        )
    return Prelude(model, float(until), "rodas4" if rate * until > STIFF_STEPS else "dopri5", stops)


def after_prelude(model: Model) -> Model:
    """The lasting model, whose default start is where the prelude has taken it."""
    if (prelude := prelude_of(model)) is None:
        return model
    space = space_of(model)
    start = np.array(
        [model.start.get(name, middle) for name, middle in zip(model.variables, (space.low + space.high) / 2)]
    )
    if np.isneginf(end := prelude(start[None])[0]).all() and model.box:  # it has tipped; the box says where to look
        return lasting(model)[0]
    if not np.isfinite(end).all():
        raise InputError(f"the default start cannot be followed to t = {prelude.until:g}. Look at it with simulate.")
    return lasting(model)[0].replace(start=dict(zip(model.variables, end.tolist())))

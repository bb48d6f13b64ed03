"""Ranges for the variables of a model that has no box, from the run of its own start and from its equilibria."""

from collections.abc import Callable
from functools import cache
from itertools import islice

import numpy as np
import sympy

from jaxnsfd.basins.starts.constants import (
    AT_THE_EDGE,
    CROWDED_PROBES,
    EARLY_PEAK_SHARE,
    EARLY_SHARE,
    NOISE,
    PROBES,
    ROOM,
    RUN_PARTS,
    RUN_RTOL,
    RUN_STEPS,
    RUN_TIME,
    START_SHARE,
    STEADY_RISE,
)
from jaxnsfd.errors import InputError, listed
from jaxnsfd.integrate.constants import BOUND, DEEP
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.recording.single import every_step
from jaxnsfd.integrate.reference.lsoda import reference_steps
from jaxnsfd.models.formulas.parser import TIME
from jaxnsfd.models.held import Held
from jaxnsfd.models.model import Model, system_of
from jaxnsfd.models.probes import ROWS, linearised_at, rates_at, value_at
from jaxnsfd.models.space import space_of
from jaxnsfd.models.structure.zeros import kept_non_negative
from jaxnsfd.models.switching.latches import latches_of
from jaxnsfd.models.system import SymbolicSystem
from jaxnsfd.stability.method import method_for
from jaxnsfd.stability.roots import Root, roots_beyond
from jaxnsfd.tolerances import ROUNDING, SAME_STATE


def _own_run(model: Model, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states that the start goes through, and for each variable whether it grows without bound."""
    unit, times, states = np.abs(start).max() or 1.0, [0.0], [start]
    kept = cache(lambda: kept_non_negative(model, start))
    if model.kind == "map":
        dynamics = Dynamics(model, method_for(model, None, None), 1.0, absolute_time=True)
        piece = next(every_step(dynamics, start, RUN_STEPS))
        steps = zip(piece.times[1:], piece.states[1:])
    else:
        atol = ROUNDING * np.where(start != 0, np.abs(start), np.abs(start[start != 0]).min(initial=unit))
        run = islice(reference_steps(model, start, RUN_TIME, RUN_RTOL, atol), RUN_STEPS)
        steps = ((solver.t, solver.y.copy()) for solver in run)  # type: ignore[assignment]
    peaks = np.abs(start)
    for time, state in steps:
        # A population that falls below the tolerance may come back with the wrong sign. From there the run is false.
        is_negative = state < -NOISE * (peaks := np.maximum(peaks, state)) - ROUNDING * unit
        if is_negative.any() and kept()[is_negative].any():
            break
        if not np.abs(state).max() < unit / DEEP:
            return np.array(states), ~(np.abs(state) < BOUND * unit)
        times.append(time)
        states.append(state)
    sizes = np.abs(states)
    # A variable grows if it ends far above where it was in the early part of the run.
    ended = times[-1] >= RUN_TIME
    last_early = np.searchsorted(times, EARLY_SHARE * RUN_TIME) if ended else len(times) // RUN_PARTS
    earlier = sizes[: last_early + 1].max(axis=0)
    growing = (sizes[-1] > earlier / EARLY_PEAK_SHARE) & (ended | (sizes[-1] > unit / START_SHARE))
    if not ended and len(times) > RUN_STEPS:  # beside an oscillation, a count of what has flowed out rises steadily
        rises = np.diff([np.interp(np.linspace(0, times[-1], RUN_PARTS + 1), times, column) for column in sizes.T])
        unread = ~linearised_at(model, np.array(states[:: RUN_STEPS // (2 * PROBES)]))[1].any(axis=(0, 1))
        growing |= unread & (rises[:, 1:].min(axis=1) > STEADY_RISE * rises[:, 1:].max(axis=1)) & (rises[:, -1] > 0)
    return np.array(states), growing


def _edges(model: Model, variable: sympy.Symbol) -> tuple[list[sympy.Expr], list[sympy.Expr]]:
    """The denominators that hold a variable, and factors such as 1 − x, which stand for what is left of a whole."""
    if not isinstance(system := system_of(model), SymbolicSystem):
        return [], []
    parts = {
        part for e in system.equations.values() if variable in e.free_symbols for part in e.atoms(sympy.Pow, sympy.Mul)
    }
    below = [part.base for part in parts if part.is_Pow and part.exp.is_negative and variable in part.base.free_symbols]
    sums = {factor for part in parts for factor in part.args if factor.is_Add}
    return below, [s for s in sums if s.free_symbols & {*system.symbols, TIME} == {variable}]


def _signs(model: Model, parts: list[sympy.Expr], states: np.ndarray) -> list[np.ndarray]:
    value = value_at(model, states)
    with np.errstate(all="ignore"):
        return [value(part) < 0 for part in parts]


def _last_alike(signs: np.ndarray) -> int:
    """The last row before any column changes, or −1 if none does."""
    return int((signs != signs[:1]).any(axis=1).argmax()) - 1


def _drawn_in(
    model: Model, visited: np.ndarray, needed: np.ndarray, wanted: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """The bounds `wanted`, or less where the equations stop making sense, as (1 − x)/(K + 1 − x) does past 1."""
    bounds, shares = wanted.copy(), np.union1d(np.geomspace(SAME_STATE, 1, CROWDED_PROBES), np.linspace(0, 1, ROWS))
    for i in np.flatnonzero(free & (wanted != needed)):
        places = needed[i] + shares * (wanted[i] - needed[i])
        states = np.repeat(visited[np.linspace(0, len(visited) - 1, PROBES).astype(int), None], len(shares), axis=1)
        states[..., i] = places
        poles, remainders = (_signs(model, parts, states) for parts in _edges(model, sympy.Symbol(model.variables[i])))
        defined = np.isfinite(rates_at(model, states[-1])).all(axis=1)[:, None]
        edges = [(_last_alike(signs), 0.5) for signs in (defined, *poles)]
        # Such a factor that vanishes at an equilibrium, as the logistic one does, is no edge.
        edges += [(last, 1.0) for last in map(_last_alike, remainders) if shares[last] > AT_THE_EDGE]
        if edges := [edge for edge in edges if edge[0] >= 0]:
            last, share = min(edges)
            bounds[i] = needed[i] + share * (places[last] - needed[i])
    return np.array([float(f"{bound:.6g}") for bound in bounds])


def _rounded_up(values: np.ndarray) -> np.ndarray:
    """The values rounded up to two digits."""
    units = 10 ** (np.floor(np.log10(np.where(values > 0, values, 1))) - 1)
    return np.array([float(f"{value:.2g}") for value in np.ceil(values / units - NOISE) * units])


def chosen_ranges(
    model: Model, held: Held, boxed: Callable[[np.ndarray, np.ndarray], Model], may_grow: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bounds of each variable, and the equilibria that they hold. `boxed` makes the model with given bounds."""
    start, period = held.start, np.array([model.periodic.get(name, 0.0) for name in model.variables])
    free = (
        np.isinf(held.sizes) & ~held.pinned & (period == 0) & ~np.isin(np.arange(len(start)), list(latches_of(model)))
    )
    visited, growing = _own_run(model, start) if free.any() else (start[None], free)
    growing &= free
    visited = start[None] if growing.any() else visited
    signed = free & (visited.min(axis=0) < -NOISE * np.abs(visited).max(axis=0) - ROUNDING * np.abs(start).max())
    signed |= free & (start < 0)

    def bounds(roots: list[Root]) -> tuple[np.ndarray, np.ndarray]:
        states = np.vstack([visited, *(root.state for root in roots)])
        least, most = np.where(signed, states.min(axis=0), 0), states.max(axis=0).clip(0)
        # A variable that is always 0 is given the size of the others.
        sizes, empty = np.where(free, most - least, held.sizes), free & (most - least <= DEEP * np.abs(states).max())
        known = sizes[np.isfinite(sizes) & ~empty & ~held.pinned]
        most = np.where(empty, np.median(known) / ROOM if len(known) else space_of(model).scale, most)
        room = (ROOM - 1) * (most - least) / (1 + signed)
        low = _drawn_in(model, visited, least, -_rounded_up(room * signed - least), signed)
        high = _drawn_in(model, visited, most * ~empty, _rounded_up(most + room), free)
        return low + 0.0, np.where(period > 0, period, np.where(free, high, held.sizes))

    roots = roots_beyond(boxed(*bounds([]))) if free.any() else []
    poles = list({part for name in model.variables for part in _edges(model, sympy.Symbol(name))[0]})
    roots = [
        root
        for root in roots
        if root.isolated
        and (root.state >= 0)[~signed].all()
        and all(here == there for here, there in _signs(model, poles, np.array([start, root.state])))
    ]
    if growing.any() and not may_grow and not any(root.stability == "stable" for root in roots):
        names = np.array(model.variables)[growing].tolist()
        raise InputError(
            f"from the model's own start, {listed(names)} grow{'s' * (len(names) == 1)} without bound, so no range "
            f"can be chosen. Check the parameters, or give ranges as in --box {names[0]}=LOW:HIGH. A variable that "
            "only counts what has flowed out can be deleted: `jaxnsfd show MODEL --out model.toml` writes a file to "
            "edit."
        )
    return *bounds(roots), np.reshape([root.state for root in roots], (-1, len(start)))

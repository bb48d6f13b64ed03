"""Where a study looks: a model's box as it is, that box within the totals, or all the states that have the totals."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from jaxnsfd.basins.starts.constants import KEPT_TOTAL
from jaxnsfd.basins.starts.polytope import upper_bounds
from jaxnsfd.basins.starts.prelude import after_prelude, prelude_of
from jaxnsfd.basins.starts.ranges import chosen_ranges
from jaxnsfd.errors import LONGEST_DETAIL, InputError, listed, quoted
from jaxnsfd.models.held import Held, pivots
from jaxnsfd.models.model import Model, frame_of, holding, is_large, node_variables, system_of, unposed, with_system
from jaxnsfd.models.probes import ROWS, rates_at
from jaxnsfd.models.space import space_of
from jaxnsfd.models.structure.simpler import absent_variables, on_face, unforced
from jaxnsfd.models.structure.totals import probed_rates, total_text, totals_of
from jaxnsfd.models.switching.latches import latches_of
from jaxnsfd.text import point


def _check_amounts(model: Model, weights: np.ndarray, start: np.ndarray) -> None:
    for total in weights:
        if len(negative := np.flatnonzero((total != 0) & (start < 0))):
            name, text = model.variables[negative[0]], total_text(model, total)[:LONGEST_DETAIL]
            raise InputError(
                f"the start of {quoted(name)} is negative, and makes the total {text} = "
                f"{total @ start:g}. Totals are held among non-negative states: give --start {name}=VALUE with a value "
                "of at least 0, or a --box without --hold-totals."
            )


def _check_small(model: Model) -> None:
    if is_large(model):
        name = (node_variables(model) or model.variables)[0]
        raise InputError(
            "a network, or a large function with arrays, needs a box, and no totals are held in it. "
            + ("Leave out --hold-totals." if model.box else f"Add [box], or give --box {name}=LOW:HIGH.")
        )


def _held(model: Model) -> Held:
    """The totals that are held. One of 0 pins its variables, which may stop others too, and so give more totals."""
    known, names = model.start, np.array(model.variables)
    ranged, pinned = np.isin(names, list(model.box)), np.zeros(len(names), bool)
    start = np.array([known.get(name, 0.0) for name in names])
    jumping = np.isin(np.arange(len(names)), [i for event in system_of(model).events for i in event.changes])
    while True:
        places = tuple(np.flatnonzero(pinned).tolist())
        weights = totals_of(model, places)
        weights = weights[~weights[:, np.isin(names, list(model.periodic))].any(axis=1)]  # angles have no amounts
        needed = weights.any(axis=0) if model.box else np.ones(len(names), bool)
        if missing := [name for name in names[needed] if name not in known]:
            raise InputError(
                f"the model has no {'start' if model.box else 'box, and no start'} for {listed(missing)}. "
                f"Add [start], or give --start {missing[0]}=1"
                + ("." if model.box else f"; or add [box], or give --box {missing[0]}=LOW:HIGH.")
            )
        _check_amounts(model, weights, start)
        sizes, rates = upper_bounds(weights, start), probed_rates(model, places)
        still = ~rates.any(axis=0) & (len(rates) > 0) & (model.kind != "map") & ~jumping
        if not (more := (still | (sizes == 0)) & ~pinned & ~ranged).any():
            return Held(start, weights, pinned, sizes, not model.box, np.empty((0, len(names))))
        pinned |= more


def _boxed(model: Model, held: Held, low: np.ndarray, high: np.ndarray) -> Model:
    fixed = held.pinned | np.isin(np.arange(len(low)), list(latches_of(model)))
    box = {name: bounds for name, stays, *bounds in zip(model.variables, fixed, low, high) if not stays}
    return holding(model.replace(box=box), held)  # type: ignore[arg-type]


def _check_room(model: Model, held: Held) -> None:
    if len(held.rows) == len(held.start):
        raise InputError(
            f"the start {point(held.start)} is the only state with its totals, so there is nothing to search. "
            "Give other amounts with --start, or ranges with --box."
        )
    unranged = ~np.isin(model.variables, list(model.box))
    if len(pivots(held.weights * unranged)) < len(held.weights):
        names = np.array(model.variables)[held.involved & ~unranged]
        raise InputError(
            f"--hold-totals needs, for each total, a variable with no range to make it up, and {listed(names)} "
            "all have ranges. Take one out of the box, or leave out --hold-totals."
        )


def _before_prelude(model: Model, after: Model) -> Model:
    """The starts have the totals and ranges of the lasting model, at the levels that they have beforehand."""
    later, start = frame_of(after).held, np.array(list(model.start.values()))
    assert later is not None
    _check_amounts(model, later.weights, start)
    sizes = upper_bounds(later.weights, start)
    weights = later.weights * ~(pinned := later.pinned | (sizes == 0))
    held = replace(later, start=start, weights=weights[pivots(weights.T)], pinned=pinned, sizes=sizes)
    _check_room(model, held)
    if model.box:
        return holding(model, held)
    low, high = np.array([after.box.get(name, (0, 0)) for name in model.variables], float).T
    return _boxed(model, held, np.minimum(low, start), np.where(np.isfinite(sizes), sizes, np.maximum(high, start)))


@lru_cache(maxsize=64)
def settling(model: Model, varied: tuple[str, ...] = ()) -> Model:
    """The model under which the starts of a posed one settle, once they are through its prelude.

    It has no forcing that is switched off, and lies on the starts' invariant face. If it is to be followed while some
    parameters are `varied`, it makes no use of their values.
    """
    after = unforced(_past_prelude(model), varied)
    return on_face(after, absent_variables(model, varied) & absent_variables(after, varied))


@lru_cache(maxsize=64)
def _past_prelude(model: Model) -> Model:
    if (prelude := prelude_of(model)) is None:
        return model
    states = prelude(space_of(model).sample(ROWS))
    states, held = states[np.isfinite(states).all(axis=1)], frame_of(model).held
    after = after_prelude(unposed(model))
    if held is not None:
        within = posed(after, True, True)
        later = frame_of(within).held
        assert later is not None
        if (
            np.abs((states - later.start) @ later.rows.T) <= KEPT_TOTAL * (np.abs(states) @ np.abs(later.rows.T))
        ).all():
            return within
    low, high = states.min(axis=0, initial=np.inf), states.max(axis=0, initial=-np.inf)
    latches = [i for i in latches_of(after) if high[i] > low[i]]  # which the prelude has set from the state
    return after.replace(box=model.box | {model.variables[i]: (low[i], high[i]) for i in latches})


@lru_cache(maxsize=64)
def posed(model: Model, hold_totals: bool = False, may_grow: bool = False) -> Model:
    """The model that a study works on. It has a box, and knows the totals that are held."""
    if model.box and not hold_totals:
        return model
    _check_small(model)
    if prelude_of(model) and all(name in model.start for name in model.variables):
        return _before_prelude(model, posed(after_prelude(model), hold_totals, may_grow))
    held = _held(model)
    _check_room(model, held)
    if model.box:
        return holding(model, held)
    if not np.isfinite(rates_at(model, held.start[None])).all():
        raise InputError(f"the equations are undefined at the start {point(held.start)}. Check it, or give --box.")
    low, high, equilibria = chosen_ranges(model, held, lambda *bounds: _boxed(model, held, *bounds), may_grow)
    return _boxed(model, replace(held, equilibria=equilibria), low, high)


def searchable(model: Model) -> Model:
    """The model with a box or a whole start, in which equilibria are isolated if that can be had.

    With a box, each start has its own totals, and equilibria come in lines. So a model with totals and a default start
    loses its box, and is held at that start's. With neither box nor start, the search begins around 1.
    """
    totals = [] if is_large(model) else totals_of(model)
    if model.box and not (model.start and len(totals)):
        return model
    if len(totals) and not model.start:
        raise InputError(
            f"the model conserves {total_text(model, totals[0])[:LONGEST_DETAIL]}, and its equilibria depend on that "
            f"total. Add [start], or give --start {model.variables[0]}=1."
        )
    filled = model.replace(start={name: int(not model.start) for name in model.variables if name not in model.start})
    unboxed = with_system(filled, system_of(model), replace(frame_of(filled), box={}))
    with suppress(InputError):  # totals cannot be held among negative states
        if not model.box or len(_held(unboxed).weights):
            return unboxed
    return model


def posed_within(model: Model, hold_totals: bool, others: list[Model]) -> Model:
    """The posed model, with ranges that span those chosen for the `others`, so that a sweep's maps compare."""
    if model.box:
        return posed(model, hold_totals)
    if prelude_of(model):
        return posed(model, may_grow=True)
    held = _held(model)
    _check_room(model, held)
    bounds = np.array([[other.box.get(name, (0, 0)) for name in model.variables] for other in others], float)
    low, high = np.minimum(bounds[..., 0].min(axis=0), held.start), np.maximum(bounds[..., 1].max(axis=0), held.start)
    high = np.where(np.isfinite(held.sizes), held.sizes, np.where(high > low, high, high.max()))
    guesses = np.concatenate([frame.held.equilibria for frame in map(frame_of, others) if frame.held])
    return _boxed(model, replace(held, equilibria=guesses), low, high)


def totals_text(model: Model) -> dict[str, float]:
    held = frame_of(model).held
    return {} if held is None else {total_text(model, w): float(c) for w, c in zip(held.weights, held.levels)}


def notes_on(model: Model, on_starts: tuple[str, ...] | None = None) -> tuple[str, ...]:
    """What was chosen for the user. Given starts have notes of their own, which say how their totals were made up."""
    prelude = prelude_of(model)
    first = (
        (f"Each start is first run to t = {prelude.until:.6g}, past the ramps, switches and events at single times.",)
        if prelude
        else ()
    )
    if (held := frame_of(model).held) is None:
        return (*first, *(on_starts or ()))
    names, box = np.array(model.variables), model.box
    totals = [
        f"{text if len(text) < LONGEST_DETAIL else text[:160] + ' …'} = {level:.6g}"
        for text, level in totals_text(model).items()
    ]
    notes = (
        [f"Totals held: {'; '.join(totals)}."]
        if totals
        else []
        if held.chosen_box
        else ["The model conserves no total."]
    )
    if held.chosen_box:
        ranges = [
            f"{name} = {box[name][0]:.6g}:{box[name][1]:.6g}"
            for name in names[np.isinf(held.sizes) & np.isin(names, list(box))]
        ]
        notes += [f"Ranges chosen: {', '.join(ranges)}."] if ranges else []
        if held.pinned.any():
            notes.append(f"Kept at the start, as nothing can change them: {listed(names[held.pinned])}.")
    elif totals and on_starts is None:
        makers = held.makers(np.isin(names, list(box)))
        others = names[held.involved & ~makers & ~np.isin(names, list(box))]
        notes.append(
            f"Made up by {listed(names[makers])}"
            + ", scaled from the default start by one factor for each total" * int(makers.sum() > len(totals))
            + (f"; {listed(others)} start at 0." if len(others) else ".")
        )
    return (*first, *notes, *(on_starts or ()))

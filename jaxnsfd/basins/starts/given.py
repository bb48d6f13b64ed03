"""The user's own starts, and the box and totals under which they are run."""

import hashlib
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxnsfd.basins.starts.constants import SAME_TOTAL
from jaxnsfd.basins.starts.layout import Index, Samples, Starts
from jaxnsfd.basins.starts.prelude import prelude_of
from jaxnsfd.basins.starts.region import posed
from jaxnsfd.errors import LONGEST_DETAIL, InputError, listed, quoted
from jaxnsfd.models.model import Model, frame_of, is_large, system_of, with_system
from jaxnsfd.models.readers.entries import within
from jaxnsfd.models.readers.tables.sheets import read_sheets
from jaxnsfd.models.readers.tables.states import StateTable, sheet_of_columns, state_table
from jaxnsfd.models.space import space_of
from jaxnsfd.models.structure.simpler import absent_variables
from jaxnsfd.models.structure.totals import total_text


@dataclass(frozen=True, eq=False)
class Given(Samples):
    rows: np.ndarray
    names: tuple[str, ...]
    notes: tuple[str, ...]  # on what was filled in or changed to run these starts
    stated: np.ndarray  # the widths of the model's own ranges, or 0

    @property
    def widths(self) -> np.ndarray:
        """The widths before the box was widened, so that no start's settling time depends on the others."""
        return np.where(self.stated > 0, self.stated, self.high - self.low)

    def settings(self) -> dict[str, Any]:
        return {
            "starts": self.size,
            "digest": hashlib.sha256(self.rows.tobytes() + repr(self.names).encode()).hexdigest(),
        }

    def _some(self, count: int) -> np.ndarray:
        """Rows that are drawn at random, since the user's may be sorted."""
        return Starts._some(self, count)

    def states(self, index: Index) -> np.ndarray:
        return np.asfortranarray(self.rows[index[0]])

    @property
    def varying(self) -> np.ndarray:
        return (self.high > self.low) | (self.rows != self.rows[0]).any(axis=0)


def _array(starts: Any, variables: tuple[str, ...]) -> StateTable:
    form = f"starts must be a path, columns by name, or an array with a column for each of {listed(variables)}"
    try:
        array = np.ma.filled(np.ma.asarray(starts).astype(float, casting="same_kind"), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{form}. These are not all real numbers, in rows of one length.") from None
    array = array.reshape(-1, len(variables)) if array.ndim == 1 and len(variables) in (1, array.size) else array
    if array.ndim != 2 or array.shape[1] != len(variables) or not len(array):
        raise InputError(f"{form}, and at least one row. These have the shape {array.shape}.")
    if len(bad := np.argwhere(~np.isfinite(array))):
        row, column = bad[0]
        raise InputError(
            f"starts[{row}] has no finite value of {quoted(variables[column])}. Fill it in, or drop the row."
        )
    return StateTable(dict(zip(variables, np.array(array).T)), ())


def _table(starts: Any, variables: tuple[str, ...]) -> StateTable:
    if isinstance(starts, str | os.PathLike):
        with within(str(starts)):
            return state_table(read_sheets(Path(str(starts)), None), variables)
    fault = 'the columns of starts must have one length, as in {"site": ["a", "b"], "x": [1, 2]}.'
    if (sheet := sheet_of_columns(starts, fault)) is None:
        return _array(starts, variables)
    with within("starts"):
        return state_table([sheet], variables)


def _starting_at(model: Model, state: np.ndarray) -> Model:
    return model.replace(start=dict(zip(model.variables, state.tolist())))


def _off_totals(model: Model, rows: np.ndarray) -> np.ndarray:
    """For each row and each total or pinned variable of a posed model, whether it has another level."""
    held = frame_of(model).held
    assert held is not None
    return ~(np.abs((rows - held.start) @ held.rows.T) <= SAME_TOTAL * np.abs(rows) @ np.abs(held.rows.T))


def _holding(model: Model, rows: np.ndarray, given: np.ndarray) -> tuple[Model, np.ndarray, list[str]]:
    """The model and the rows at the default start's totals, and the variables with no column that make those up."""
    model = posed(model, True)
    held = frame_of(model).held
    assert held is not None
    makers = np.zeros(len(given), bool)
    if len(held.weights) and np.linalg.matrix_rank(held.weights * ~given) == len(held.weights):
        rows, makers = held.made_up(rows, given), held.makers(given)
    if len(off := np.argwhere(_off_totals(model, rows) & ~np.isnan(rows).any(axis=1, keepdims=True))):
        row, weights = off[0, 0], held.rows[off[0, 1]]
        total = total_text(model, weights)[:LONGEST_DETAIL]
        raise InputError(
            f"start {row + 1} has {total} = {rows[row] @ weights:.12g}, where the default "
            f"start has {held.start @ weights:.12g}. Leave out --hold-totals, or a column that is to make up the total."
        )
    if np.isnan(rows).any(axis=1).all():
        raise InputError("each start needs more than a total holds. Raise the totals with --start.")
    return model, rows, np.array(model.variables)[makers].tolist()


def _framed(model: Model, rows: np.ndarray) -> Model:
    """A model with no box gets the ranges of a plain map, and holds its totals if all the starts share them."""
    if model.box or is_large(model) or (rows < 0).any():
        return model
    chosen = posed(_starting_at(model, rows[rows.sum(axis=1).argmax()] + (not rows.any())), may_grow=True)
    return model.replace(box=chosen.box) if _off_totals(chosen, rows).any() else chosen


def _around(model: Model, rows: np.ndarray) -> Model:
    """The model with a box that holds the starts, since signs, scales and steps are all judged from the box."""
    box, start, held = model.box, {}, frame_of(model).held
    for i, (name, low, high) in enumerate(zip(model.variables, np.nanmin(rows, axis=0), np.nanmax(rows, axis=0))):
        if name in box:
            box[name] = box[name] if name in model.periodic else (min(low, box[name][0]), max(high, box[name][1]))
        elif held is not None and (held.involved[i] or held.pinned[i]):
            continue
        elif low == high and model.box:
            start[name] = low
        else:
            box[name] = min(low, 0), max(high, 0) if low or high else 1
    same = box == model.box and all(model.start.get(name) == value for name, value in start.items())
    return model if same else model.replace(box=box, start=start)


def on_their_face(model: Model, starts: Starts) -> Model:
    """The model with no range for a variable that all the given starts lack, if the equations keep it at 0."""
    if not isinstance(starts, Given):
        return model

    def without(places: np.ndarray) -> Model:
        frame, names = frame_of(model), np.array(model.variables)[places].tolist()
        box = {name: bounds for name, bounds in frame.box.items() if name not in names}
        return with_system(
            model, system_of(model), replace(frame, box=box, start={**frame.start, **dict.fromkeys(names, 0.0)})
        )

    lacking = ~np.nan_to_num(starts.rows).any(axis=0) & np.isin(model.variables, list(model.box))
    if not 0 < lacking.sum() < len(model.box) or not (absent := lacking & absent_variables(without(lacking))).any():
        return model
    return without(absent)


def given_starts(model: Model, starts: Any, hold_totals: bool) -> tuple[Model, Given]:
    """The model that a study works on, and its starts from an array, columns by name, or the path of a table."""
    (columns, names, _), defaults, made = _table(starts, model.variables), model.start, list[str]()
    missing = [name for name in model.variables if name not in columns]
    if lacking := [name for name in missing if name not in defaults]:
        raise InputError(
            f"the starts have no column for {listed(lacking)}, and the model no default start. "
            f"Add the column, or give --start {lacking[0]}=VALUE."
        )
    rows = np.column_stack(np.broadcast_arrays(*(columns.get(n, defaults.get(n, 0.0)) for n in model.variables)))
    if hold_totals:
        framed, rows, made = _holding(model, rows, ~np.isin(model.variables, missing))
    else:
        framed = _framed(model, rows)
    framed, notes = _around(framed, rows), []
    if filled := [f"{name} = {defaults[name]:g}" for name in missing if name not in made]:
        notes.append(f"Taken from the default start, as the starts have no such column: {listed(filled)}.")
    if made:
        notes.append(f"Made up to the totals: {listed(made)}.")
    held = frame_of(framed).held
    changed = [f"{n} = {own[0]:.6g}:{own[1]:.6g}" for n, own in framed.box.items() if own != model.box.get(n)]
    if changed and (held is None or not held.chosen_box):
        notes.append(f"Ranges that were set to hold the starts: {listed(changed)}.")
    stated = np.array([np.ptp(model.box.get(name, 0)) for name in model.variables], float)
    space, options = space_of(framed), {"prelude": prelude_of(framed), "large": is_large(framed)}
    return framed, Given(space.low, space.high, len(rows), 0, rows, names, tuple(notes), stated, **options)  # type: ignore[arg-type]

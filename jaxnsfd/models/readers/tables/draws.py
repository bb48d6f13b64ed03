"""A table with a draw of parameters in each row, such as a sample from a posterior."""

import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxnsfd.errors import InputError, listed, quoted
from jaxnsfd.models.readers.entries import within
from jaxnsfd.models.readers.tables.sheets import Sheet, read_sheets
from jaxnsfd.models.readers.tables.states import UNIT, StateTable, Subject, sheet_of_columns, state_table

# The titles that importance samplers, nested samplers and ABC give to the weights of rows. A bare "w" is left out,
# since it is as likely to be a parameter of another model.
WEIGHTS = ("weight", "weights", "wt", ".weight", "importance_weight", "posterior_weight", "sample_weight")
LOG_WEIGHTS = ("log_weight", "log_weights", "logweight", "logwt", ".log_weight")
# A unit such as (log10), which says that the column does not hold the parameter itself.
LOGARITHMIC = re.compile(r"[(\[]\s*(log|ln|logit)[\d_]*\b.*[)\]]$", re.IGNORECASE)
# Stan's first column, and the comment that it writes after the warm-up.
STAN_HEADER, STAN_ADAPTED = "lp__", "# Adaptation terminated"


class DrawTable(NamedTuple):
    columns: dict[str, np.ndarray]  # by parameter
    weights: np.ndarray | None  # of the rows, with the sum 1, if they differ
    notes: tuple[str, ...]


def _without_warm_up(sheet: Sheet) -> Sheet:
    """Stan can save its warm-up, between each chain's header and a comment. Those rows are not from the posterior."""
    rows: list[tuple[int, list[Any]]] = []
    header = None
    for entry in sheet.rows:
        first = entry[1][0] if entry[1] else None
        if first == STAN_ADAPTED and header is not None:
            rows[header:] = [own for own in rows[header:] if not own[1] or str(own[1][0]).startswith("#")]
        rows.append(entry)
        header = len(rows) if first == STAN_HEADER else None if first == STAN_ADAPTED else header
    return sheet._replace(rows=rows)


def _weights(title: str, column: np.ndarray, is_logarithm: bool) -> np.ndarray | None:
    weights = np.exp(column - column.max()) if is_logarithm else column
    if weights.min() < 0 or not weights.any():
        raise InputError(
            f"the column {quoted(title)} seems to hold the weights of the draws, but they are negative or all 0. "
            "Name it log_weight if they are logarithms, or else delete it."
        )
    weights = weights / weights.max()
    return None if weights.min() == 1 else weights / weights.sum()


def _draws(table: StateTable, optional: Collection[str]) -> DrawTable:
    titles, weights, notes = dict(zip(table.columns, table.titles)), None, []
    columns = {name: column for name, column in table.columns.items() if name not in optional}
    for name in columns:
        if LOGARITHMIC.search(titles[name]):
            raise InputError(
                f"the column {quoted(titles[name])} seems to hold logarithms. Give the values of {quoted(name)} itself."
            )
        if UNIT.sub("", titles[name]) != name:
            notes.append(f"The column {quoted(titles[name])} is taken as the parameter {quoted(name)}.")
    if len(weighing := [name for name in titles if name in optional]) > 1:
        raise InputError(f"several columns hold weights: {listed(titles[name] for name in weighing)}. Keep one.")
    for name in weighing:
        weights = _weights(titles[name], table.columns[name], name in LOG_WEIGHTS)
        notes.append(
            f"The column {quoted(titles[name])} is taken as the weights of the rows"
            + (", which are all equal." if weights is None else ". Delete it if it holds something else.")
        )
    return DrawTable(columns, weights, tuple(notes))


def draw_table(source: Any, parameters: Sequence[str], variables: Collection[str]) -> DrawTable:
    """The draws in a file or in columns by name. A column that names one of the `variables` is no parameter."""
    optional = tuple(name for name in (*WEIGHTS, *LOG_WEIGHTS) if name not in parameters and name not in variables)
    subject = Subject("draw", "parameter", has_names=False, optional=optional, other_names=frozenset(variables))
    if isinstance(source, str | os.PathLike):
        with within(str(source)):
            sheets = read_sheets(Path(source), None)
            kept = list(map(_without_warm_up, sheets))
            table = _draws(state_table(kept, parameters, subject), optional)
        if dropped := max(len(before.rows) - len(after.rows) for before, after in zip(sheets, kept)):
            return table._replace(notes=(f"The {dropped:,} rows of Stan's warm-up are left out.", *table.notes))
        return table
    form = 'columns of one length, as in {"a": [1, 2], "b": [3, 4]}'
    if (sheet := sheet_of_columns(source, f"parameters must have {form}.")) is None:
        raise InputError(f"parameters must be a path, a fit, or {form}, not {quoted(source)}.")
    with within("parameters"):
        return _draws(state_table([sheet], parameters, subject), optional)

"""A table with a start or a draw in each row: a column for each variable or parameter, and perhaps one of names."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxnsfd.errors import InputError, listed
from jaxnsfd.models.constants import MOST_ABOVE
from jaxnsfd.models.formulas.parser import plain_name
from jaxnsfd.models.readers.tables.cells import NOTE, Cell, as_number, decimal_mark, looks_like_number, plain_numbers
from jaxnsfd.models.readers.tables.sheets import Sheet

UNIT = re.compile(r"(?<=\S)\s*[(\[].*[)\]]$")
NAMING = re.compile(r"(name|id|site|plot|station|sample|subject|patient|case|start)(_(name|id|no\.?|number))?")
SUMMING = re.compile(r"(grand |sub)?(total|sum|mean|average|median)s?:?", re.IGNORECASE)

Rows = list[tuple[int, list[Any]]]


class Subject(NamedTuple):
    """What a table holds, for its messages and for the columns that are looked for."""

    row: str
    column: str
    has_names: bool = True  # whether a column may name the rows
    optional: tuple[str, ...] = ()  # columns that are read too, though they do not make a header
    # If given, case tells names apart: these titles, and a title beside the exact one, stand for nothing.
    other_names: frozenset[str] | None = None


STARTS = Subject("start", "variable")


class StateTable(NamedTuple):
    columns: dict[str, np.ndarray]  # by variable or parameter
    names: tuple[str, ...]  # of the rows, if they have any
    titles: tuple[str, ...] = ()  # of the columns, as written


class _Header(NamedTuple):
    sheet: Sheet
    titles: list[str]
    variables: dict[int, str]  # by column
    below: Rows
    commented: bool


def _text(value: Any) -> str:
    return Cell(0, "", value).text


def _title(value: Any) -> str:
    title = plain_name("" if value is None else str(value)).lstrip("#\ufeff ").strip("'\" ")
    return re.sub(r"^\[(\w+)\]", r"\1", title) if title.startswith("[") else title


def _key(title: str) -> str:
    return re.sub(r"[\s_-]+", "_", UNIT.sub("", title).casefold())


def _is_remark(row: list[Any]) -> bool:
    """Empty, or a comment. A name such as #3, or a spreadsheet's #N/A, begins a row of data."""
    first = next(filter(None, map(_text, row)), "//")
    return first.startswith(("//", "```")) or (first[0] == "#" and not re.fullmatch(r"#(\d+|N/A|[A-Z/0]+[!?])", first))


def _has_number(row: list[Any]) -> bool:
    return any(looks_like_number(Cell(0, "", value)) for value in row)


def _headers(sheet: Sheet, variables: Sequence[str], subject: Subject) -> Iterator[_Header]:
    """A title may differ from its variable in case, unless that leaves it open which one it names."""
    exact, keys = {*variables, *subject.optional}, dict[str, str | None]()
    for name in (*variables, *subject.optional):
        keys[_key(name)] = None if _key(name) in keys else name
    for place, (_, row) in enumerate(sheet.rows[:MOST_ABOVE]):
        titles = list(map(_title, row[1:] if sheet.separator == " " and row[:1] == ["#"] else row))
        bare = [UNIT.sub("", title) for title in titles]
        found = {i: own for i, title in enumerate(bare) if (own := title if title in exact else keys.get(_key(title)))}
        if subject.other_names is not None:
            found = {
                i: own
                for i, own in found.items()
                if bare[i] == own or (own not in bare and bare[i] not in subject.other_names)
            }
        if set(found.values()).difference(subject.optional):
            yield _Header(sheet, titles, found, sheet.rows[place + 1 :], _is_remark(row))


def _header(sheets: list[Sheet], variables: Sequence[str], subject: Subject) -> _Header:
    def rank(header: _Header) -> tuple[Any, ...]:
        first = next((row for _, row in header.below if not _is_remark(row)), [])
        fits = not any(map(_text, first[len(header.titles) :]))
        numbers = _has_number([first[i] for i in header.variables if i < len(first)])
        return numbers, len(header.variables), fits, header.sheet.separator != " ", not header.commented

    if not (headers := [header for sheet in sheets for header in _headers(sheet, variables, subject)]):
        raise InputError(
            f"no header names one of the model's {subject.column}s: {listed(variables)}. Name the columns so."
        )
    if len(rivals := dict.fromkeys(str(header.sheet.name) for header in headers if rank(header)[0])) > 1:
        raise InputError(f"several sheets hold {subject.row}s: {listed(rivals)}. Save the one that you mean as CSV.")
    return max(headers, key=rank)


def _body(header: _Header, subject: Subject) -> Rows:
    """The rows without comments, empty rows, a repeated header, and notes below the table."""
    width, separator = max(i for i, title in enumerate(header.titles) if title) + 1, header.sheet.separator
    first = min(header.variables)

    def repeats(row: list[Any]) -> bool:
        return len(row) > first and _title(row[first]) == header.titles[first]

    def is_note(row: list[Any]) -> bool:
        """Words, where a start whose values are missing would have a short name or cells to show it."""
        words = " ".join(map(_text, row)).split()
        return not _has_number(row) and len(words) > 1 and (separator == " " or not any(map(_text, row[1:])))

    rows = [(number, row) for number, row in header.below if not _is_remark(row) and not repeats(row)]
    while rows and is_note(rows[-1][1]):
        rows.pop()
    for number, row in rows:
        if separator and any(map(_text, row[width:])):
            raise InputError(
                f"row {number} has more cells than the header's {width}. Give each column a title, or, if the "
                "numbers have commas in them, save the file with semicolons between the cells."
            )
        if separator == " " and len(row) < width:
            raise InputError(f"row {number} lacks a cell, and spaces do not show which. Fill it in.")
    gaps = [number for number, row in header.below if not any(map(_text, row))] if width == 1 and rows else []
    if gaps := [number for number in gaps if rows[0][0] < number < rows[-1][0]]:
        warnings.warn(f"row {gaps[0]} is empty and is left out, so the {subject.row}s below it move up.", stacklevel=1)
    if not rows:
        raise InputError(f"there are no {subject.row}s below the header. Check that it is the right file.")
    return [(number, row if len(row) >= width else [*row, *[None] * (width - len(row))]) for number, row in rows]


def _names(header: _Header, rows: Rows, subject: Subject) -> tuple[str, ...]:
    """The rows' names, from the column whose title says so, or else from the most varied column of words."""
    titles, others = header.titles, [i for i in range(len(header.titles)) if i not in header.variables]
    looked_at = rows if subject.has_names else rows[-2:]
    texts = {
        i: [" ".join(str("" if row[i] is None else row[i]).split()) for _, row in looked_at]
        for i in others
        if i < len(rows[0][1]) and (titles[i] or i < min(header.variables))
    }
    naming = [i for i in texts if NAMING.fullmatch(_key(titles[i]))]
    worded = [i for i, own in texts.items() if len(set(own)) > (len(own) > 1) and not _has_number(own[:MOST_ABOVE])]
    naming = [
        i for i in (*naming, *sorted(worded, key=lambda i: -len(set(texts[i])))) if subject.has_names and any(texts[i])
    ]
    if unused := [titles[i] for i in texts if titles[i] and i not in naming[:1]]:
        nothing = "nothing in" if subject.has_names else f"no {subject.column} of"
        warnings.warn(f"these columns name {nothing} the model, and are not used: {listed(unused)}.", stacklevel=1)
    for i, own in texts.items():
        if SUMMING.fullmatch(own[-1]) and len(own) > 1:
            raise Cell(rows[-1][0], titles[i], own[-1]).fault(f"seems to sum up the other rows. {NOTE}")
    return tuple(texts[naming[0]]) if naming else ()


def _value(cell: Cell, mark: str, subject: Subject) -> float:
    try:
        value = as_number(cell, mark)
    except InputError:
        if looks_like_number(cell):
            raise
        raise cell.fault(f"is not a number. Correct it. {NOTE}") from None
    if math.isnan(value):
        raise cell._replace(value=cell.text).fault(
            f"is no value, and a {subject.row} needs one. Fill it in, or delete the row."
        )
    return value


def _numbers(header: _Header, rows: Rows, subject: Subject) -> list[np.ndarray]:
    separator = header.sheet.separator
    if (plain := plain_numbers([[row[i] for _, row in rows] for i in header.variables], separator)) is not None:
        return plain
    cells = [[Cell(n, header.titles[i], row[i]) for n, row in rows] for i in header.variables]
    try:
        mark = decimal_mark([cell for column in cells for cell in column], separator)
    except InputError as error:
        cause = str(error).rpartition(" Give ")[0]
        raise InputError(f"{cause} Write one more decimal, or leave out the thousands separators.") from None
    return [np.array([_value(cell, mark, subject) for cell in column]) for column in cells]


def sheet_of_columns(source: Any, fault: str) -> Sheet | None:
    """A mapping, a DataFrame or a structured array as a sheet. `fault` is the message for unequal columns."""
    titles = list(source.keys()) if hasattr(source, "keys") else getattr(getattr(source, "dtype", None), "names", None)
    if titles is None:
        return None
    try:
        columns = [np.ma.atleast_1d(source[title]) for title in titles]
    except ValueError:
        raise InputError(fault) from None
    if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
        raise InputError(fault)
    return Sheet(None, None, list(enumerate([list(titles), *map(list, zip(*(own.tolist() for own in columns)))])))


def state_table(sheets: list[Sheet], variables: Sequence[str], subject: Subject = STARTS) -> StateTable:
    header = _header(sheets, variables, subject)
    if len(set(header.variables.values())) < len(header.variables):
        raise InputError(
            f"the columns {listed(filter(None, header.titles))} name a {subject.column} twice. Rename one."
        )
    rows = _body(header, subject)
    columns = dict(zip(header.variables.values(), _numbers(header, rows, subject)))
    return StateTable(columns, _names(header, rows, subject), tuple(header.titles[i] for i in header.variables))

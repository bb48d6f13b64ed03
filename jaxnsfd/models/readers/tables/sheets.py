"""A table file as grids of cells: one for each sheet, or for each separator that it might use."""

import csv
import io
import re
import shlex
import zipfile
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from jaxnsfd.errors import InputError, unknown
from jaxnsfd.models.constants import MOST_ABOVE, MOST_TABLE_BYTES, MOST_TABLE_ROWS, MOST_UNPACKED_BYTES, MOST_VARIABLES
from jaxnsfd.quiet import quietly
from jaxnsfd.text import decode, read_bytes

SEPARATORS = (",", ";", "\t", "|")
# The lines of a file. A header and comments must not take a table of the most rows over the limit.
MOST_LINES = MOST_TABLE_ROWS + MOST_ABOVE
LINE = re.compile(r".*\n|.+")
UNCOMPUTED = "=(a formula that was saved without its value)"


class Sheet(NamedTuple):
    name: str | None  # of a workbook's sheet
    separator: str | None  # of a text file
    rows: list[tuple[int, list[Any]]]  # each with its number in the file


def _separated(text: str, separator: str) -> list[tuple[int, list[Any]]]:
    # A stray quote in a comment must not swallow the lines below it.
    whole = (found[0] for found in LINE.finditer(text))
    lines = (line.replace('"', "") if line.startswith("#") else line for line in whole)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, row) for row in reader]
    except csv.Error:
        return []


def _spaced(line: str) -> list[str]:
    try:
        return shlex.split(line) if '"' in line else line.split()
    except ValueError:
        return line.split()


def _value(cell: Any) -> Any:
    """A formula that gives "" is saved as text with no value."""
    return "" if cell.value is None and cell.data_type in ("s", "str") else cell.value


def _workbook(data: bytes, sheet: str | None) -> list[Sheet]:
    import openpyxl

    def grids(computed: bool) -> dict[str, list[tuple[Any, ...]]]:
        book, found = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed, keep_links=False), {}
        for page in book.worksheets:
            page.reset_dimensions()  # some programs state them wrongly
            found[page.title] = [
                tuple(map(_value, row[:MOST_VARIABLES])) for row in islice(page.iter_rows(), MOST_LINES + 1)
            ]
        return found

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, quietly():
            small = sum(entry.file_size for entry in archive.infolist()) <= MOST_UNPACKED_BYTES
            values, written = (grids(True), grids(False)) if small else ({}, {})
    except Exception as error:  # openpyxl and its XML parsers raise many kinds
        raise InputError("it is no readable xlsx workbook. Save it again as xlsx or CSV.") from error
    if not small:
        raise InputError(
            f"unpacked, it is over the size limit of {MOST_UNPACKED_BYTES // 2**20} MB. Save the data as CSV."
        )
    if sheet is not None and sheet not in values:
        raise unknown("sheet", sheet, values)

    def cells(name: str) -> list[tuple[int, list[Any]]]:
        rows = enumerate(zip(values[name], written[name]), start=1)
        return [(n, [UNCOMPUTED if v is None and w is not None else v for v, w in zip(*pair)]) for n, pair in rows]

    return [Sheet(name, None, cells(name)) for name in values if sheet in (None, name)]


def read_sheets(path: Path, sheet: str | None) -> list[Sheet]:
    data = read_bytes(path, MOST_TABLE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old or an encrypted Excel file. Save it as xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        sheets = _workbook(data, sheet)
    elif sheet is not None:
        raise InputError("it is plain text, and has no sheets. Leave out --sheet.")
    else:
        text = decode(data, path)
        if text.count("\n") > MOST_LINES:
            raise InputError(f"it is over the limit of {MOST_TABLE_ROWS:,} rows. Thin the data.")
        # The separators that do not occur all give the same rows, which are held once.
        absent = [separator for separator in SEPARATORS if separator not in text]
        whole = _separated(text, absent[0]) if absent else []
        sheets = [Sheet(None, own, whole if own in absent else _separated(text, own)) for own in SEPARATORS]
        sheets.append(Sheet(None, " ", [(n, _spaced(line)) for n, line in enumerate(text.split("\n"), start=1)]))
    if any(any(cell is not None for cell in found.rows[-1][1]) for found in sheets if len(found.rows) > MOST_LINES):
        raise InputError(f"it is over the limit of {MOST_TABLE_ROWS:,} rows. Thin the data.")
    return sheets

"""Cells as numbers and times. Where a table could be read in two ways, it is refused."""

import calendar
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxnsfd.errors import InputError, quoted, unknown
from jaxnsfd.models.constants import DAYS_APART_FOR_YEARS
from jaxnsfd.models.formulas.parser import plain_formula

MISSING = {"", "na", "n/a", "#n/a", "n.a.", "nan", "nat", "<na>", "null", "none", "-", "--", ".", "?"}
TIME_UNITS = ("seconds", "minutes", "hours", "days", "weeks", "months", "years")
DAYS_IN = {"seconds": 1 / 86400, "minutes": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7}
GROUPING = re.compile(r"(?<=\d)[ '’](?=\d{3}\b)")
EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
COMPACT_DATE = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?: ?([AP])M)?", re.IGNORECASE)
DAY_ZERO = datetime(1899, 12, 31)  # a spreadsheet shows 25:00 as one o'clock on the day after
NOTE = "If the row is a note or a total, delete it or begin it with #."
NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
PLAIN = {
    mark: re.compile(rf" *[-+]?(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)? *") for mark in ".,"
}
UNAMBIGUOUS = (
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%Y-%m-%d",
    "%Y-%m",
    "%d %b %Y",
    "%d %B %Y",
    "%d-%b-%Y",
    "%b %d, %Y",
    "%B %d, %Y",
    "%b %Y",
    "%B %Y",
)
DAY_FIRST, MONTH_FIRST = ("%d/%m/%Y", "%d-%m-%Y", "%d.%m.%Y"), ("%m/%d/%Y", "%m-%d-%Y")


class Cell(NamedTuple):
    row: int
    column: str
    value: Any

    @property
    def text(self) -> str:
        text = "" if self.value is None else str(self.value)
        return (text.strip() if text.isascii() else plain_formula(text)).removeprefix("'")

    @property
    def is_missing(self) -> bool:
        return self.text.casefold() in MISSING

    def fault(self, problem: str) -> InputError:
        return InputError(f"row {self.row}, column {quoted(self.column)}: {quoted(self.value)} {problem}")


def decimal_mark(cells: Sequence[Cell], separator: str | None) -> str:
    """A cell such as 1,234 fits either mark, so the other cells must decide."""
    texts = [(cell, GROUPING.sub("", cell.text)) for cell in cells if isinstance(cell.value, str)]
    only = {
        m: [c for c, t in texts if NUMBERS[m].fullmatch(t) and not NUMBERS[o].fullmatch(t)] for m, o in (".,", ",.")
    }
    if only["."] or only[","]:
        return max(only, key=lambda mark: len(only[mark]))
    for cell, text in texts:
        if EITHER_WAY.fullmatch(text) and ("," in text or separator == ";"):
            raise cell.fault("is ambiguous: its mark may be a decimal or a thousands separator. Give --decimal . or ,")
    return "."


def as_number(cell: Cell, mark: str) -> float:
    if cell.is_missing:
        return math.nan
    text = GROUPING.sub("", cell.text)
    if not isinstance(cell.value, str):
        mark = "."
    if not NUMBERS[mark].fullmatch(text):
        hint = f"The other cells use {quoted(mark)} for decimals. " * any(p.fullmatch(text) for p in NUMBERS.values())
        raise cell.fault(f"is not a number. {hint}Correct it, or leave it empty if it is missing.")
    if not math.isfinite(value := float(text.replace("," if mark == "." else ".", "").replace(",", "."))):
        raise cell.fault("is too large. Correct it.")
    return value


def plain_numbers(columns: Sequence[Sequence[Any]], separator: str | None) -> list[np.ndarray] | None:
    """What `as_number` gives, but much faster, if every cell is a bare number and the mark is not in doubt."""
    if all(set(map(type, column)) <= {float} for column in columns):
        numbers = [np.array(column, float) for column in columns]
    else:
        texts = [list(map(str, column)) for column in columns]
        if not (mark := next((m for m in PLAIN if all(map(PLAIN[m].fullmatch, chain(*texts)))), None)):
            return None
        other = NUMBERS["," if mark == "." else "."]
        if mark == "," or separator == ";":
            marked = (text.strip() for text in chain(*texts) if mark in text)
            if (first := next(marked, None)) and all(map(other.fullmatch, chain([first], marked))):
                return None
        numbers = [np.array([float(text.replace(",", ".")) for text in column]) for column in texts]
    return numbers if all(np.isfinite(column).all() for column in numbers) else None


def looks_like_number(cell: Cell) -> bool:
    return any(pattern.fullmatch(GROUPING.sub("", cell.text)) for pattern in NUMBERS.values())


def _as_date(cell: Cell, formats: Sequence[str]) -> datetime | None:
    if isinstance(cell.value, date) or "-" in cell.text or COMPACT_DATE.fullmatch(cell.text):
        with suppress(ValueError):
            moment = datetime.fromisoformat(cell.text)
            return moment.replace(tzinfo=None) - moment.utcoffset() if moment.tzinfo else moment  # type: ignore[operator]
    for form in (form + clock for form in (*UNAMBIGUOUS, *formats) for clock in ("", " %H:%M", " %H:%M:%S")):
        with suppress(ValueError):
            return datetime.strptime(cell.text, form)
    return None


def _as_duration(cell: Cell) -> timedelta | None:
    """A time of day is the time since midnight. 1:30 is an hour and a half, as in a spreadsheet."""
    if isinstance(cell.value, timedelta):
        return cell.value
    if isinstance(cell.value, datetime) and (cell.value.year, cell.value.month) == (1900, 1) and not cell.value.tzinfo:
        return cell.value - DAY_ZERO
    if not (found := CLOCK.fullmatch(cell.text)) or len(found[1]) > 8:
        return None
    hours = int(found[1]) % 12 + 12 * (found[4] in "Pp") if found[4] else int(found[1])
    return timedelta(hours=hours, minutes=int(found[2]), seconds=float((found[3] or "0").replace(",", ".")))


def _durations(cells: Sequence[Cell], unit: str) -> list[float]:
    if unit not in DAYS_IN:
        raise InputError(
            f"these times are durations, and {unit} differ in length. Give a --time-unit of weeks or less."
        )
    days = []
    for cell in cells:
        if (duration := _as_duration(cell)) is None:
            raise cell.fault(f"is no duration or time of day like the others. Write them as 26:30:00. {NOTE}")
        days.append(duration / timedelta(days=1))
    for cell, (before, now) in zip(cells[1:], pairwise(days)):
        if max(days) < 1 and now < min(before - 0.5, days[0]):
            raise cell.fault("may be on the next day. Add the dates, or write hours past 24, as in 25:30.")
    return [day / DAYS_IN[unit] for day in days]


def looks_like_time(cell: Cell) -> bool:
    return (
        looks_like_number(cell)
        or _as_duration(cell) is not None
        or bool(re.search(r"\d", cell.text) and _as_date(cell, DAY_FIRST + MONTH_FIRST))
    )


def _dates(cells: Sequence[Cell]) -> list[datetime]:
    readings = [[_as_date(cell, formats) for cell in cells] for formats in (DAY_FIRST, MONTH_FIRST)]
    whole = [[moment for moment in reading if moment] for reading in readings if all(reading)]
    if not whole:
        cell = cells[max(reading.index(None) for reading in readings)]
        raise cell.fault(f"is neither a number nor a date like the others. Write dates as 2024-12-31. {NOTE}")
    for cell, *both in zip(cells, *whole):
        if both[0] != both[-1]:
            raise cell.fault("is ambiguous: the day or the month may come first. Write dates as 2024-12-31.")
    return whole[0]


def _months(moment: datetime) -> float:
    days = (moment - datetime(moment.year, moment.month, 1)).total_seconds() / 86400
    return 12 * moment.year + moment.month + days / calendar.monthrange(moment.year, moment.month)[1]


def as_times(cells: Sequence[Cell], mark: str, unit: str | None) -> tuple[list[float], str | None]:
    """Numbers stand as they are, and durations are in hours.

    Dates count from the first, in years if they are a year or more apart, else days. Their unit is given too.
    """
    if unit is not None and unit not in TIME_UNITS:
        raise unknown("time unit", unit, TIME_UNITS)
    for cell in cells:
        if cell.is_missing:
            raise cell.fault("is no time, and every row of data needs one. Fill it in.")
    compact = all(COMPACT_DATE.fullmatch(cell.text) for cell in cells if looks_like_number(cell))
    if 2 * sum(map(looks_like_number, cells)) >= len(cells) and not compact:
        for cell in cells:
            if not looks_like_number(cell):
                raise cell.fault(f"is not a number. Correct it. {NOTE}")
        if unit is not None:
            raise InputError("--time-unit is for dates and durations, and these times are numbers. Leave it out.")
        return [as_number(cell, mark) for cell in cells], None
    if any(_as_duration(cell) is not None and not isinstance(cell.value, datetime) for cell in cells):
        return _durations(cells, unit or "hours"), None
    moments = _dates(cells)
    ordered = sorted(set(moments))
    unit = unit or ("years" if all((b - a).days >= DAYS_APART_FOR_YEARS for a, b in pairwise(ordered)) else "days")
    if unit in DAYS_IN:
        return [(moment - ordered[0]).total_seconds() / 86400 / DAYS_IN[unit] for moment in moments], unit
    return [(_months(moment) - _months(ordered[0])) / (12 if unit == "years" else 1) for moment in moments], unit

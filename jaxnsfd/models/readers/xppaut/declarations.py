"""What the statements of an .ode file declare. Formulas stay text here, since they may use names from further down."""

import math
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from jaxnsfd.errors import InputError, quoted
from jaxnsfd.models.constants import MOST_STATEMENTS, MOST_VARIABLES
from jaxnsfd.models.readers.entries import within
from jaxnsfd.models.readers.xppaut.lines import Line, unsupported
from jaxnsfd.models.readers.xppaut.syntax import BUILT_IN, NAME, NUMBER

Kind = Enum("Kind", "VARIABLE PARAMETER DERIVED FIXED FUNCTION AUX WIENER")
# The left sides of "=" that declare a name.
LEFT_SIDES = {
    rf"({NAME}) ?'": Kind.VARIABLE,
    rf"d({NAME}) ?/ ?d\w+": Kind.VARIABLE,
    rf"({NAME}) ?\( ?t ?\+ ?1 ?\)": Kind.VARIABLE,
    rf"({NAME}) ?\( ?({NAME}(?: ?, ?{NAME})*) ?\)": Kind.FUNCTION,
    rf"! ?({NAME})": Kind.DERIVED,
    rf"({NAME})": Kind.FIXED,
    r"au\w* (.+)": Kind.AUX,
}
START = re.compile(rf"({NAME}) ?\( ?0 ?\) ?=(.*)")
FLAG = re.compile(r"([-+]?[01])(?: ?\{([^{}]+)\} ?| ([^{}]+))\{([^{}]+)\}")
# XPPAUT knows a keyword by its first one or two letters.
UNSUPPORTED = {
    "ta": "a table",
    "ma": "a Markov variable (markov)",
    "v": "a Volterra equation (volt)",
    "so": "an algebraic equation (solv)",
    "sp": "a special sum (special)",
    "ex": "a compiled library (export)",
    "op": "a file of options",
    "gr": "a group",
}
# Boundary conditions, named sets of values and lists of columns have no effect on a run from the start.
INERT = re.compile(r"(?i)(b|b[dno]\w*|only) .+|se\w* \S+? ?\{.*|end")


class Entry(NamedTuple):
    kind: Kind
    name: str  # as it is spelled where it is declared
    place: str
    formula: str
    arguments: tuple[str, ...] = ()


class Start(NamedTuple):
    line: Line
    name: str
    formula: str


class Flag(NamedTuple):
    place: str
    sign: int
    condition: str
    changes: list[tuple[str, str]]  # each name with its formula, in order


class Option(NamedTuple):
    place: str
    name: str  # in lower case
    value: str
    is_seen: bool  # XPPAUT passes over an option with spaces around its =, or with none after the @


@dataclass
class Declarations:
    entries: dict[str, Entry] = field(default_factory=dict)  # by their names in lower case, in the order of the file
    aux: list[Entry] = field(default_factory=list)  # formulas cannot read these, so their names may repeat others
    starts: list[Start] = field(default_factory=list)
    flags: list[Flag] = field(default_factory=list)
    options: list[Option] = field(default_factory=list)
    has_differences: bool = False  # one equation x(t+1)= makes a map of them all

    def of(self, *kinds: Kind) -> dict[str, Entry]:
        return {key: entry for key, entry in self.entries.items() if entry.kind in kinds}

    def add(self, entry: Entry) -> None:
        if entry.kind is Kind.AUX:
            self.aux.append(entry)
        elif (key := entry.name.lower()) == "t":
            raise InputError(f"{quoted(entry.name)} is the time, in either case. Rename it.")
        elif entry.kind is Kind.FUNCTION and key in BUILT_IN.keys() - {"ceil"} | {"not"}:  # 6.11 lacks ceil
            raise InputError(f"XPPAUT has a function {quoted(entry.name)} of its own. Rename this one.")
        elif (first := self.entries.setdefault(key, entry)) is not entry:
            raise InputError(f"{quoted(entry.name)} is declared on {first.place} too, and case is ignored. Rename one.")
        elif len(self.entries) > MOST_STATEMENTS:
            raise InputError(f"the file is over the limit of {MOST_STATEMENTS:,} names. Shorten it.")


def number_in(text: str, what: str) -> float:
    if not re.fullmatch(rf"[-+]?{NUMBER}", text) or not math.isfinite(float(text)):
        raise InputError(
            f"{what} must be a number, not {quoted(text)}. XPPAUT computes no formula here, and reads 1/3 as 1. "
            "Write the number. A derived parameter, such as !a=1/3, may be a formula."
        )
    return float(text)


def _values(text: str) -> Iterator[tuple[str, str]]:
    """The names and numbers of a list such as a=1, b=2 c. A name that stands alone is 0."""
    for item in re.findall(r"[^ ,]+", re.sub(" ?= ?", "=", text.partition(" %")[0])):
        name, equals, value = item.removesuffix(";").partition("=")
        if not re.fullmatch(NAME, name):
            raise InputError(f"expected name=number at {quoted(item)}. Write decimals with a point, as in a=0.5, b=2.")
        yield name, repr(number_in(value, quoted(name)) if equals else 0.0)


def _start(line: Line, name: str, formula: str) -> Start:
    """XPPAUT computes x(0)= only for an array. Otherwise it takes the number with which the text begins, or 0."""
    if line.has_range:
        return Start(line, name, formula)
    compact = formula.replace(" ", "")
    found = re.match(rf"-{NUMBER}", formula) or re.match(NUMBER, compact)
    value = number_in(found[0], "a start") if found else 0.0
    if not re.fullmatch(rf"[-+]?{NUMBER}", compact) or float(compact) != value:
        if not re.fullmatch(r"[-+*/^(),.\w]+", compact) or re.fullmatch(r"[-+]?[\d.,]+", compact):
            number_in(compact, "a start")
        warnings.warn(
            f"{line.place}: {quoted(name)} starts at {value:g}, as in XPPAUT, which does not read {quoted(formula)} "
            f"after {name}(0)= as a number. For another start, write init {name}=NUMBER.",
            stacklevel=1,
        )
    return Start(line, name, repr(value))


def _flag(place: str, text: str) -> Flag:
    found = FLAG.fullmatch(text)
    changes = [part.partition("=") for part in found[4].split(";") if part.strip()] if found else []
    if (
        not found
        or not changes
        or not all(re.fullmatch(NAME, name.strip()) and formula for name, _, formula in changes)
    ):
        raise InputError("a flag needs a sign, a condition and new values. Write it as global 1 v-1 {v=0;n=n+1}.")
    return Flag(place, int(found[1]), (found[2] or found[3]).strip(), [(n.strip(), x) for n, _, x in changes])


def _options(line: Line) -> Iterator[Option]:
    seen = re.split("[ ,]", line.text)[1:]
    for name, value in re.findall(r"(?<!\w)(\w+) ?= ?([^ ,]+)", line.text):
        yield Option(line.place, name.lower(), value, f"{name}={value}" in seen)


def _declare(found: Declarations, line: Line) -> None:
    left, equals, formula = line.text.partition("=")
    for pattern, kind in LEFT_SIDES.items() if equals else ():
        if match := re.fullmatch(pattern, left.strip(), re.IGNORECASE):
            arguments = tuple(re.findall(NAME, match[2].lower())) if kind is Kind.FUNCTION else ()
            if len(set(arguments)) < len(arguments):
                raise InputError("two arguments of the function have the same name. Rename one.")
            found.has_differences |= kind is Kind.VARIABLE and "+" in left
            return found.add(Entry(kind, match[1], line.place, formula, arguments))
    word, _, rest = line.text.partition(" ")
    keyword = word.lower() if word.isalpha() and rest else ""
    is_list = bool(equals) or any(full.startswith(keyword) for full in ("parameters", "params", "numbers", "initial"))
    if line.text.startswith("@"):
        found.options += _options(line)
    elif start := START.fullmatch(line.text):
        found.starts.append(_start(line, start[1], start[2]))
    elif re.match("0 ?=", line.text):
        raise unsupported("an algebraic equation (0=)")
    elif what := next((what for letters, what in UNSUPPORTED.items() if keyword.startswith(letters)), None):
        raise unsupported(what, f"Restate the model without {quoted(word)}, or put # before a line of comment.")
    elif keyword.startswith(("p", "n")) and is_list:
        for name, value in _values(rest):
            found.add(Entry(Kind.PARAMETER, name, line.place, value))
    elif keyword and "wiener".startswith(keyword):
        for name, _ in _values(rest):
            found.add(Entry(Kind.WIENER, name, line.place, "0"))
    elif keyword.startswith("i") and is_list:
        found.starts += [Start(line._replace(has_range=False), name, value) for name, value in _values(rest)]
    elif keyword.startswith("g"):
        found.flags.append(_flag(line.place, rest))
    elif line.text.isdecimal() and not found.entries:
        raise unsupported("XPPAUT's old format, which begins with a count", "Convert it with xppaut -convert.")
    elif not INERT.fullmatch(line.text):
        raise InputError(
            f"{quoted(line.text)} is no statement of XPPAUT. An equation looks like x'=-a*x, and parameters like "
            "par a=1,b=2. Put # before a comment."
        )


def declarations_in(lines: Iterable[Line]) -> Declarations:
    found = Declarations()
    for line in lines:
        with within(line.place):
            _declare(found, line)
    if not (variables := list(found.of(Kind.VARIABLE).values())):
        raise InputError("it has no equation before its end, or before done. Add one, such as x'=-x.")
    if len(variables) > MOST_VARIABLES:
        raise InputError(
            f"{variables[MOST_VARIABLES].place}: {len(variables):,} variables are over the limit of {MOST_VARIABLES}. "
            "Shorten the arrays, or write the model as a TOML file with a [network]."
        )
    return found

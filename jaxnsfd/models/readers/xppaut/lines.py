"""The statements of an .ode file: lines are joined, comments dropped, files included and arrays written out."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxnsfd.errors import InputError, quoted
from jaxnsfd.models.constants import LONGEST_FORMULA, MOST_IMPORTS, MOST_MODEL_BYTES, MOST_STATEMENTS
from jaxnsfd.models.formulas.parser import plain_formula
from jaxnsfd.models.readers.entries import within
from jaxnsfd.models.readers.translated import file_within
from jaxnsfd.text import decode, read_bytes

PRIMES = str.maketrans(dict.fromkeys("’‘′´", "'") | dict.fromkeys("“”„", '"'))
RANGE = re.compile(r"\[ *(-?[0-9]+) *\.\. *(-?[0-9]+) *\]")
INDEX = re.compile(r"\[(?:(?P<fixed> *-?[0-9]{1,9})|j *(?:(?P<sign>[-+*]) *(?P<by>[0-9]{1,9}))?) *\]")
INCLUDE = re.compile(r"#include\s++(\S+|.*\.\w+)")  # other words after it are a comment
DONE = re.compile(r"(?i)(d|do|don)|done(\s+[^=\s].*|[.;])?")
VOLTERRA = re.compile(r"(?i)\bint\s*(\[[^\[\]]*\]\s*)?\{")
COMMENT_SIGNS = ("#", '"', "%", "```")  # XPPAUT has no % comments, but passes over them. The last is a copied fence.


class Line(NamedTuple):
    place: str  # such as "line 3"
    text: str
    has_range: bool = False  # whether it was written out from a range of its own


def unsupported(what: str, advice: str = "Restate the model without that.") -> InputError:
    return InputError(f"it uses {what}, which jaxnsfd does not support. {advice}")


def _joined(text: str, file: str) -> Iterator[Line]:
    """A backslash joins the next line to its own. It does so in a comment too, except on the first line."""
    place, parts, in_comment = "", list[str](), False
    for count, row in enumerate([*text.split("\n"), ""], start=1):
        if not (parts or row):
            continue
        if not parts:
            place = f"line {count}{file}"
        elif in_comment and row.strip() and not row.lstrip().startswith(COMMENT_SIGNS):
            warnings.warn(
                f"line {count}{file} is part of a comment, as in XPPAUT, since the line above has a backslash. "
                "Remove that if this line should count.",
                stacklevel=1,
            )
        kept, backslash, rest = row.partition("\\")
        in_comment = "#" in kept or (in_comment if parts else kept.lstrip().startswith(COMMENT_SIGNS))
        if not backslash or (in_comment and count == 1) or INCLUDE.match(row):
            yield Line(place, "".join([*parts, row]).strip())
            parts = []
        elif in_comment or not rest.partition("#")[0].replace("\\", "").strip():
            parts.append(kept)
        else:
            raise InputError(f"line {count}{file}: {quoted(rest)} follows a backslash, which ends a line. Correct it.")


def _code(line: Line) -> str:
    """The line without its comment. Of those that begin with %, only the ends of a block are kept."""
    if len(line.text) > LONGEST_FORMULA:
        raise InputError(f"it is over the limit of {LONGEST_FORMULA:,} characters. Move parts into fixed quantities.")
    text = " ".join(plain_formula(line.text.translate(PRIMES)).split())
    if text.startswith("%"):
        return text.partition("#")[0].strip() if RANGE.search(text) else "%"
    if text.startswith(COMMENT_SIGNS):
        return ""
    if VOLTERRA.search(text.partition("#")[0]):
        raise unsupported("a Volterra integral (int)")
    return text if text.startswith("@") else text.partition("#")[0].strip()


def _included(text: str, path: Path, folder: Path, opened: list[Path], file: str = "") -> Iterator[Line]:
    """The lines up to done, with those of each included file in its place."""
    for line in _joined(text, file):
        with within(line.place):
            if include := INCLUDE.fullmatch(line.text[:LONGEST_FORMULA]):
                with within("#include"):
                    other = file_within(folder, include[1].strip('"'), path)
                    if other in opened or len(opened) >= MOST_IMPORTS:
                        raise InputError(f"a file comes twice, or there are over {MOST_IMPORTS}. Remove this line.")
                    opened.append(other)
                    contents = decode(read_bytes(other, MOST_MODEL_BYTES), other)
            code = _code(line)
        if include:
            yield from _included(contents, other, folder, opened, f" of {quoted(other.name)}")
        elif DONE.fullmatch(code) or (file and line.text.startswith("#done")):
            return
        elif code:
            yield Line(line.place, code)


def _indexed(text: str, j: int | None) -> str:
    """The text with each index as a number. XPPAUT knows only these few forms, and misreads all others."""

    def value(index: re.Match[str]) -> str:
        if index["fixed"]:
            return str(int(index["fixed"]))
        if j is None:
            raise InputError("[j] stands outside an array. Give the line a range, as in x[1..5]'=-x[j].")
        return str(
            j * int(index["by"]) if index["sign"] == "*" else j + int(f"{index['sign'] or ''}{index['by'] or 0}")
        )

    if other := re.search(r"\[[^\]]*\]?", text := INDEX.sub(value, text)):
        raise InputError(
            f"XPPAUT cannot read {quoted(other[0])}. A line may have one range of whole numbers, such as [1..5], "
            "and an index looks like [j], [j+1], [j-1], [j*2] or [3]."
        )
    return text


def _indices(found: re.Match[str]) -> range:
    first, last = float(found[1]), float(found[2])
    if not abs(last - first) < MOST_STATEMENTS:
        raise InputError(f"the array {quoted(found[0])} is over the limit of {MOST_STATEMENTS:,} lines. Shorten it.")
    step = 1 if first <= last else -1
    return range(int(first), int(last) + step, step)


def _written_out(lines: Iterator[Line]) -> Iterator[Line]:
    """Each array, and each block from %[1..5] to %, once for every index."""
    for line in lines:
        found, body = RANGE.search(line.text), [line]
        with within(line.place):
            indices = _indices(found) if found else [None]
            if found and line.text.startswith("%") and line.text[1:].strip() != found[0]:
                raise InputError("a line with % and a range begins a block. Write %[1..5] alone, or # for a comment.")
        if line.text.startswith("%"):
            body = list(_block(line, lines)) if found else []
        elif found:
            body = [Line(line.place, RANGE.sub("[j]", line.text, count=1), has_range=True)]
        for j in indices if body else ():
            for part in body:
                with within(part.place):
                    text = part.text if part.text.startswith("@") else _indexed(part.text, j)
                yield part._replace(text=text)


def _block(opening: Line, lines: Iterator[Line]) -> Iterator[Line]:
    for line in lines:
        if line.text == "%":
            return
        if line.text.startswith("%"):
            break
        yield line
    raise InputError(f"{opening.place}: the block that begins here has no end. End it with a line that holds only %.")


def lines_of(text: str, path: Path) -> Iterator[Line]:
    size = 0
    for count, line in enumerate(_written_out(_included(text, path, path.parent, [path.resolve()]))):
        size += len(line.text)
        if count >= MOST_STATEMENTS or size > MOST_MODEL_BYTES:
            raise InputError(
                f"{line.place}: with its arrays written out, the file is over the limit of {MOST_STATEMENTS:,} lines "
                f"or {MOST_MODEL_BYTES // 2**20} MB. Shorten them."
            )
        yield line

"""What the readers of other formats share: the model file that they write, and the way back to the user's lines."""

import json
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from jaxnsfd.errors import InputError, quoted

SUM, PRODUCT, ATOM = range(3)  # how tightly a formula binds
Formula = tuple[str, int]  # its text in the syntax of model files, and how tightly it binds


class Translated(NamedTuple):
    """A user's file in a format that we read directly, which is TOML or SBML."""

    text: str
    reworded: Callable[[str], str] = str  # turns an error about the text into one about the user's file

    @contextmanager
    def located(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(self.reworded(str(error))) from None


def bound(formula: Formula, tightness: int) -> str:
    """The formula's text, in brackets unless it binds at least so tightly."""
    return formula[0] if formula[1] >= tightness else f"({formula[0]})"


def number(value: float) -> str:
    """A number as a formula that needs no further brackets."""
    if not math.isfinite(value):
        return "nan()" if math.isnan(value) else "inf()" if value > 0 else "(-inf())"
    text = repr(float(value)).removesuffix(".0")
    return f"({text})" if text.startswith("-") else text


def entry_line(name: str, value: Any) -> str:
    """One entry of a model file. A mapping becomes an inline table."""
    key = name if name.isascii() else f'"{name}"'
    if isinstance(value, Mapping):
        return f"{key} = {{ {', '.join(entry_line(*entry) for entry in value.items())} }}"
    return f"{key} = {json.dumps(value, ensure_ascii=False)}"


def model_text(head: Sequence[str], tables: Mapping[str, Mapping[str, Any]], events: Sequence[str]) -> str:
    """A model file from its first lines, its tables and the lines of its events."""
    lines = list(head)
    for table, entries in tables.items():
        lines += ["", f"[{table}]", *(entry_line(*entry) for entry in entries.items())]
    return "\n".join([*lines, *events]) + "\n"


def file_within(folder: Path, written: str, beside: Path) -> Path:
    """The file that is named as `written` in the file `beside`. With its links resolved, it must lie in `folder`."""
    path = Path(os.path.realpath(beside.parent / written.replace("\\", "/").replace("\0", "")))
    if not path.is_relative_to(os.path.realpath(folder)):
        raise InputError(f"{quoted(written)} leads out of the model's folder. Put it beside the model, or below it.")
    if not os.path.isfile(path):
        raise InputError(f"there is no file {quoted(written)} beside the model. Check the name.")
    return path

"""Records as strict JSON."""

import dataclasses
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """Lists, dicts, numbers and text. What is not finite becomes None, and a complex number [re, im]."""
    if value is None or type(value) in (int, bool, str):  # which most values are
        return value
    if type(value) is float:
        return value if math.isfinite(value) else None
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
        return {name: plain(getattr(value, name)) for name in names}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return plain([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any, indent: int | None = None) -> str:
    return json.dumps(plain(value), allow_nan=False, indent=indent)


def json_parts(summary: Mapping[str, Any], indent: int | None = None) -> Iterator[str]:
    """A summary as JSON, in parts. An entry that is an iterator comes last, item by item, and is never held whole."""
    text = to_json({key: value for key, value in summary.items() if not isinstance(value, Iterator)}, indent)
    gap = "" if indent is None else "\n" + " " * indent
    yield text[:-1].rstrip()
    for key, items in ((key, value) for key, value in summary.items() if isinstance(value, Iterator)):
        yield f",{gap or ' '}{to_json(key)}: ["
        yield from (f"{',' * bool(place)}{gap}{to_json(item)}" for place, item in enumerate(items))
        yield "]"
    yield f"{gap[:1]}}}\n"

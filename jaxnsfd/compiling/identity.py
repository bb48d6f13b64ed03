"""A digest of all that a kernel's code depends on, found without tracing it."""

import dataclasses
import hashlib
import os
import platform
import sys
from collections.abc import Mapping
from functools import lru_cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
import sympy

PACKAGE = Path(__file__).parents[1]


class Opaque(Exception):
    """A value holds a user's function, which may do something else in another process."""


def _digest(*parts: str) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@lru_cache(maxsize=2**14)
def _of_formula(formula: sympy.Basic) -> str:
    """A formula's digest. It is made by parts, since the formula's text repeats all that these share."""
    return _digest(str(formula.func), *map(_of_formula, formula.args)) if formula.args else sympy.srepr(formula)


def identity(value: Any) -> str:
    if value is None or isinstance(value, bool | int | float | str | np.generic):
        return repr(value)
    if isinstance(value, np.ndarray):
        return _digest(str(value.dtype), str(value.shape), hashlib.sha256(value.tobytes()).hexdigest())
    if isinstance(value, sympy.Basic):
        return _of_formula(value)
    if isinstance(value, FunctionType) and not value.__closure__ and value.__module__.startswith(f"{PACKAGE.name}."):
        return f"{value.__module__}:{value.__code__.co_firstlineno}"
    if isinstance(value, frozenset):
        return _digest(*sorted(map(identity, value)))
    if isinstance(value, partial):
        parts: Any = value.func, value.args, value.keywords
    elif dataclasses.is_dataclass(value) and type(value).__module__.startswith(f"{PACKAGE.name}."):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, Mapping | tuple | list):
        parts = value.items() if isinstance(value, Mapping) else value
    else:
        raise Opaque
    return _digest(type(value).__name__, *map(identity, parts))


def _processor() -> str:
    """The processor's kind and features. Machines that share a home folder may have different instructions."""
    try:
        lines = Path("/proc/cpuinfo").read_text(errors="replace").splitlines()
    except OSError:
        lines = []
    kinds = {line for line in lines if line.startswith(("flags", "Features", "model name", "CPU part"))}
    return "".join(sorted(kinds)) or platform.node()


@lru_cache
def installation() -> str:
    """A digest of this package's source, the libraries that turn it into code, and the machine."""
    source = hashlib.sha256()
    for path in sorted(PACKAGE.rglob("*.py")):
        source.update(path.read_bytes())
    versions = (library.__version__ for library in (jax, jaxlib, np, sympy))
    return _digest(source.hexdigest(), *versions, sys.version, platform.machine(), _processor())


def settings() -> str:
    """A digest of the settings of JAX and XLA, but for the device."""
    values = {name: value for name, value in jax.config.values.items() if name != "jax_default_device"}
    return _digest(repr(sorted(values.items())), os.environ.get("XLA_FLAGS", ""))


def key_of(*parts: Any) -> str | None:
    """The name of some code in the cache, or None if it cannot be kept there."""
    try:
        return identity((installation(), settings(), *parts))
    except Opaque:
        return None

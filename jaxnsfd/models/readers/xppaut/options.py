"""The options of an .ode file that say something about the model. The others are for XPPAUT's solvers and windows."""

import math
from collections.abc import Iterator

from jaxnsfd.errors import InputError, quoted, unknown
from jaxnsfd.models.constants import ROUNDED_TURN
from jaxnsfd.models.readers.entries import within
from jaxnsfd.models.readers.xppaut.declarations import Declarations, Kind, Option, number_in

METHODS = "demragvbqsc582y"  # XPPAUT reads only the first character of a method's name
DISCRETE = "d"


def _all(declared: Declarations, name: str) -> Iterator[Option]:
    """An option is known by its first letters, so xplot is xp. But xp2 belongs to a second curve."""
    for option in declared.options:
        if option.name.startswith(name) and not option.name.removeprefix(name)[:1].isdigit():
            yield option


def _last(declared: Declarations, name: str) -> Option | None:
    return next(reversed(list(_all(declared, name))), None)


def _number(declared: Declarations, name: str) -> float | None:
    if (option := _last(declared, name)) is None:
        return None
    with within(option.place):
        return number_in(option.value.removesuffix(";"), option.name)


def _check_seen(option: Option) -> None:
    if not option.is_seen:
        raise InputError(
            f"{option.place}: XPPAUT passes over the option {option.name} as it is spaced here, and so runs another "
            f"model. Write @ {option.name}={option.value}, or remove it."
        )


def is_map(declared: Declarations) -> bool:
    if declared.has_differences or not (methods := list(_all(declared, "meth"))):
        return declared.has_differences
    letters = [option.value[0].lower() for option in methods]
    if letters[-1] not in METHODS:
        raise InputError(
            f"{methods[-1].place}: XPPAUT knows no method {quoted(methods[-1].value)}, and would iterate the equations "
            "as a map. Write meth=rungekutta for differential equations, or meth=discrete for a map."
        )
    if DISCRETE in letters:
        _check_seen(methods[-1])
    return letters[-1] == DISCRETE


def first_time(declared: Declarations) -> float:
    if (t0 := _number(declared, "t0")) and (option := _last(declared, "t0")):
        _check_seen(option)
    return t0 or 0.0


def box_of(declared: Declarations) -> dict[str, list[float]]:
    """The ranges of a plot whose axes are all different variables, by the keys of those."""
    variables = declared.of(Kind.VARIABLE)
    axes = _last(declared, "axes")
    is_solid = axes is not None and axes.value.startswith("3")  # xlo and its like are then the window of a projection
    box = {}
    for axis in "xyz" if is_solid else "xy":
        option = _last(declared, f"{axis}p")
        key = option.value.lower() if option else "t" if axis == "x" else next(iter(variables))
        try:
            low, high = (_number(declared, axis + end) for end in (("min", "max") if is_solid else ("lo", "hi")))
        except InputError:  # a faulty plot is no reason to refuse the equations
            return {}
        low = 0.0 if low is None and axis == "x" and not is_solid else low
        if key not in variables or key in box or low is None or high is None or low == high:
            return {}
        box[key] = sorted([low, high])
    return box


def angles_of(declared: Declarations) -> dict[str, float | str]:
    """The period of each variable that is folded, by its key."""
    period, variables, angles = _number(declared, "tor_per"), declared.of(Kind.VARIABLE), dict[str, float | str]()
    for option in _all(declared, "fold"):
        if option.value.lower() not in variables:
            raise InputError(f"{option.place}: fold: {unknown('variable', option.value, variables)}")
        if period is not None and period <= 0:
            raise InputError(f"{option.place}: the period of a fold is {period:g}. Make tor_per positive.")
        is_turn = period is None or (math.isclose(period, math.tau, rel_tol=ROUNDED_TURN) and not is_map(declared))
        angles[option.value.lower()] = "2*pi" if is_turn or period is None else period
    return angles

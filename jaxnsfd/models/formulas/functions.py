"""The functions that an equation may call.

SymPy sees them as opaque: it neither rewrites them nor strays into complex numbers, and a formula is
computed as it was written. Truth values are 1 and 0.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import sympy
from jax.scipy.special import gammaln

from jaxnsfd.compiling.elementary import trig
from jaxnsfd.errors import InputError
from jaxnsfd.models.constants import MOST_EXPONENT, MOST_VARIABLES

LARGEST_EXACT = 2**53


class Undefined(InputError):
    """A constant that is infinite, or no number."""


class Function(NamedTuple):
    compute: Callable[..., Any]  # takes the array library, then the arguments
    least: int = 1
    most: int = 1


def _same(name: str, count: int = 1) -> Function:
    return Function(lambda xp, *arguments: getattr(xp, name)(*arguments), count, count)


def _folded(name: str) -> Function:
    return Function(lambda xp, *arguments: reduce(getattr(xp, name), arguments), 1, MOST_VARIABLES)


def _rounding(name: str) -> Function:
    """Dividing by a constant is done as a product, so 49/49 may be a rounding error short of 1. It counts as 1."""

    def compute(xp: Any, x: Any) -> Any:
        nearest = xp.round(x)
        return getattr(xp, name)(xp.where(xp.abs(x - nearest) <= xp.finfo(x.dtype).eps * xp.abs(x), nearest, x))

    return Function(compute)


def _test(holds: Callable[[Any, Any], Any]) -> Function:
    return Function(lambda xp, a, b: xp.where(holds(a, b), xp.ones_like(a), 0), 2, 2)


def _piecewise(xp: Any, *arguments: Any) -> Any:
    result = arguments[-1] if len(arguments) % 2 else math.nan
    for value, condition in reversed(list(zip(arguments[::2], arguments[1::2]))):
        result = xp.where(condition != 0, value, result)
    return result


def _factorial(xp: Any, x: Any) -> Any:
    if xp is np:
        from scipy.special import gamma

        return gamma(x + 1)
    value = jnp.exp(gammaln(x + 1))
    return jnp.where(x == jnp.floor(x), jnp.round(value), value)


COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
FUNCTIONS: dict[str, Function] = {
    **{name: _same(name) for name in ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "sign")},
    **{name: _same(name) for name in ("tan", "asin", "acos", "atan")},
    **{name: _rounding(name) for name in ("floor", "ceil")},
    **{name: _same(name) for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")},
    **{name: _test(getattr(operator, name)) for name in COMPARISONS.values()},
    "sin": Function(lambda xp, x: np.sin(x) if xp is np else trig.sin(x)),
    "cos": Function(lambda xp, x: np.cos(x) if xp is np else trig.cos(x)),
    "atan2": _same("atan2", 2),
    "mod": _same("mod", 2),
    "min": _folded("minimum"),
    "max": _folded("maximum"),
    "inf": Function(lambda xp: xp.asarray(math.inf), 0, 0),
    "nan": Function(lambda xp: xp.asarray(math.nan), 0, 0),
    "factorial": Function(_factorial),
    "piecewise": Function(_piecewise, 2, MOST_VARIABLES),
}
SUM, OTHER = "sum_neighbours", "other"
OVER_NODES = {"mean_nodes": "mean", "min_nodes": "min", "max_nodes": "max"}
OF_NETWORKS = (SUM, OTHER, *OVER_NODES)  # these take one argument, and only a network can compute them
ENTRY = "entry"  # entry(k, i) is the value of the parameter k at node i, in a network that is written out
ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
ALIASES |= {"sum_neighbors": SUM}


def constant(value: float) -> sympy.Expr:
    """A number for SymPy. Small whole ones stay exact, so that x^2 is a product."""
    if not math.isfinite(value):
        raise Undefined("a constant in it is undefined, or over the limit of 1e308. Check its powers and divisions.")
    return sympy.Integer(int(value)) if value == int(value) and abs(value) < LARGEST_EXACT else sympy.Float(value)


def call(name: str, *arguments: sympy.Expr) -> sympy.Expr:
    if name in FUNCTIONS and arguments and all(argument.is_Number for argument in arguments):
        with np.errstate(all="ignore"):
            return constant(float(FUNCTIONS[name].compute(np, *map(np.float64, arguments))))
    return sympy.Function(name)(*arguments)


def name_of(expression: sympy.Expr) -> str | None:
    """The function that `expression` calls, if it is a call."""
    return expression.func.__name__ if expression.is_Function else None


def power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    """base^exponent, in bounded time and memory."""
    if exponent.is_Number:
        if base.is_Number:
            with np.errstate(all="ignore"):
                return constant(float(np.float64(base) ** np.float64(exponent)))
        _check_exponent(exponent)
        exponent = constant(float(exponent))
    result = base**exponent
    for factor in sympy.Mul.make_args(result):
        if factor.is_Number:
            constant(float(factor))
        elif factor.is_Pow and factor.exp.is_Number:
            _check_exponent(factor.exp)
    return result


def _check_exponent(exponent: sympy.Expr) -> None:
    if abs(float(exponent)) > MOST_EXPONENT:
        raise InputError(f"the exponent {float(exponent):g} is over the limit of {MOST_EXPONENT}. Use a smaller one.")

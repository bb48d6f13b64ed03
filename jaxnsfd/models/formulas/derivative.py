"""The derivatives of a formula, as formulas. SymPy cannot take them, since it sees the functions as opaque."""

from collections.abc import Callable

import sympy

from jaxnsfd.errors import InputError
from jaxnsfd.models.formulas.functions import COMPARISONS, call, name_of
from jaxnsfd.models.formulas.parser import TIME, parse

SLOPES = {
    "exp": "exp(u)",
    "expm1": "exp(u)",
    "log": "1/u",
    "log1p": "1/(1 + u)",
    "log2": "1/(u*log(2))",
    "log10": "1/(u*log(10))",
    "sqrt": "0.5/sqrt(u)",
    "abs": "sign(u)",
    "sin": "cos(u)",
    "cos": "-sin(u)",
    "tan": "1/cos(u)^2",
    "sinh": "cosh(u)",
    "cosh": "sinh(u)",
    "tanh": "1/cosh(u)^2",
    "asin": "1/sqrt(1 - u^2)",
    "acos": "-1/sqrt(1 - u^2)",
    "atan": "1/(1 + u^2)",
    "asinh": "1/sqrt(u^2 + 1)",
    "acosh": "1/sqrt(u^2 - 1)",
    "atanh": "1/(1 - u^2)",
}
STEPWISE = {"floor", "ceil", "sign", "factorial", "mod", *COMPARISONS.values()}


def derivative(
    expression: sympy.Expr, rate_of: Callable[[sympy.Symbol], sympy.Expr], between_jumps: bool = False
) -> sympy.Expr:
    """The rate of change along a solution. A formula that jumps has one only `between_jumps`."""
    return _chain_rule(expression, lambda symbol: sympy.S.One if symbol == TIME else rate_of(symbol), between_jumps)


def partial_derivative(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """The slope in one symbol, between any jumps."""
    return _chain_rule(expression, lambda other: sympy.Integer(other == symbol), True)


def _chain_rule(
    expression: sympy.Expr, rate_of: Callable[[sympy.Symbol], sympy.Expr], between_jumps: bool
) -> sympy.Expr:
    if expression.is_Symbol:
        return rate_of(expression)
    parts, name = expression.args, name_of(expression)
    is_condition = [name == "piecewise" and i % 2 for i in range(len(parts))]
    rates = [0 if skip else _chain_rule(part, rate_of, between_jumps) for part, skip in zip(parts, is_condition)]
    if all(rate == 0 for rate in rates):
        return sympy.S.Zero
    if name == "piecewise":
        return call(name, *(part if skip else rate for part, rate, skip in zip(parts, rates, is_condition)))
    if expression.is_Add:
        return sympy.Add(*rates)
    if expression.is_Mul:
        return sympy.Add(*(sympy.Mul(*parts[:i], rate, *parts[i + 1 :]) for i, rate in enumerate(rates)))
    if expression.is_Pow:
        base, exponent = parts
        through_exponent = expression * call("log", base) * rates[1] if rates[1] != 0 else 0
        return exponent * base ** (exponent - 1) * rates[0] + through_exponent
    if name in ("min", "max") and len(parts) == 2:
        return call("piecewise", rates[0], call("le" if name == "min" else "ge", *parts), rates[1])
    if name in ("min", "max"):
        return call("piecewise", *(x for part, rate in zip(parts, rates) for x in (rate, call("eq", part, expression))))
    if name == "atan2":
        return (parts[1] * rates[0] - parts[0] * rates[1]) / (parts[0] ** 2 + parts[1] ** 2)
    if name in STEPWISE and between_jumps and name != "factorial":
        return rates[0] - call("floor", parts[0] / parts[1]) * rates[1] if name == "mod" else sympy.S.Zero
    if name in STEPWISE:
        raise InputError(f"the rate of change of a quantity that jumps, through {name}, is needed. Use a rate rule.")
    return parse(SLOPES[str(name)], {"u": parts[0]}) * rates[0]

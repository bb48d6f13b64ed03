"""SymPy expressions to numbers, by walking the tree."""

from collections.abc import Callable, Mapping
from copy import copy
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy

from jaxnsfd.compiling.elementary.powers import raised, root_raised
from jaxnsfd.models.constants import MOST_HALVES
from jaxnsfd.models.formulas.functions import ENTRY, name_of
from jaxnsfd.models.formulas.limits import COMPUTED, with_limits
from jaxnsfd.models.vector import Scalar, divided, plus, times
from jaxnsfd.tolerances import ROUNDING

WHOLE = "whole"  # whole(u) is u, which SymPy must not take apart
PER_CAPITA = "per_capita"  # per_capita(u, x) is u/x, continued to x = 0 by its slope
SHARE = "share"  # share(a, b) is a/b, or 0 where b is 0
SURPLUS = "surplus"  # surplus(a, b) is max(a − b, 0), or 0 where the two differ only by rounding


class Evaluator:
    """Computes expressions at one set of values, each shared part once."""

    def __init__(
        self,
        values: Mapping[sympy.Expr, Scalar],
        varying: frozenset[sympy.Expr],
        dtype: Any,
        xp: Any = jnp,
        stand_ins: Mapping[sympy.Expr, sympy.Expr] | None = None,
    ) -> None:
        self.varying, self.dtype, self.xp, self.stand_ins = varying, dtype, xp, stand_ins or {}
        self.known = {symbol: xp.asarray(value, dtype) for symbol, value in values.items()}

    def __call__(self, expression: sympy.Expr) -> Scalar:
        if expression not in self.known:
            form = self.form_of(expression)
            self.known[expression] = self._compute(form) if form == expression else self(form)
        return self.known[expression]

    def form_of(self, expression: sympy.Expr) -> sympy.Expr:
        """What is computed in its place."""
        return with_limits(expression) if expression.is_Mul else self.stand_ins.get(expression, expression)

    def changed(self, values: Mapping[sympy.Expr, Scalar], stays: Callable[[sympy.Expr], bool]) -> "Evaluator":
        """An evaluator with other values for some symbols. It shares the results for which `stays` holds."""
        other = copy(self)
        other.known = {part: x for part, x in self.known.items() if self._is_given(part) or stays(part)}
        other.known |= {symbol: self.xp.asarray(value, self.dtype) for symbol, value in values.items()}
        return other

    def _is_given(self, expression: sympy.Expr) -> bool:
        return bool(expression.is_Symbol)

    def _compute(self, expression: sympy.Expr) -> Scalar:
        if expression.is_Number:
            return self.xp.asarray(float(expression), self.dtype)
        if expression.is_Add:
            return reduce(plus, map(self, self._constants_first(expression.args)))
        if expression.is_Mul or _is_reciprocal(expression):
            factors = self._constants_first(sympy.Mul.make_args(expression))
            above = [self(factor) for factor in factors if not _is_reciprocal(factor)]
            below = [self(1 / factor) for factor in factors if _is_reciprocal(factor)]
            product = reduce(times, above) if above else 1
            return divided(product, reduce(times, below)) if below else product
        if expression.is_Pow:
            base, exponent = expression.args
            if exponent.is_Integer:
                return self(base) ** int(exponent)
            # What is free of the state is computed once for all starts, and may as well be exact.
            if self.xp is np or self.varying.isdisjoint(base.free_symbols):
                return self(base) ** self(exponent)
            if exponent.is_Number and abs(halves := 2 * float(exponent)) < MOST_HALVES and halves % 2 == 1:
                return root_raised(self(base), int(halves))
            return raised(self(base), self(exponent))
        name = str(name_of(expression))
        if name == WHOLE:
            return self(expression.args[0])
        if name == ENTRY:
            values = self(expression.args[0])
            return values[int(expression.args[1])] if values.ndim else values
        if name in (SHARE, SURPLUS):
            (a, b), xp = map(self, expression.args), self.xp
            if name == SHARE:
                return xp.where(b > 0, a / xp.where(b > 0, b, 1), 0)
            return xp.where(a - b > max(ROUNDING, 8 * xp.finfo(self.dtype).eps) * a, a - b, 0)
        if name == PER_CAPITA:
            return self._per_capita(*expression.args)
        return COMPUTED[name](self.xp, *map(self, expression.args))

    def _constants_first(self, parts: tuple[sympy.Expr, ...]) -> list[sympy.Expr]:
        """What does not depend on the state is then combined once, not once for each start."""
        return sorted(parts, key=lambda part: not self.varying.isdisjoint(part.free_symbols))

    def _per_capita(self, amount: sympy.Expr, variable: sympy.Expr) -> Scalar:
        def at(value: Scalar) -> Scalar:
            return Evaluator({**fixed, variable: value}, self.varying, self.dtype, jnp, self.stand_ins)(amount)

        held = set().union(*(stand_in.free_symbols for stand_in in self.stand_ins.values()))
        fixed = {symbol: jax.lax.stop_gradient(self(symbol)) for symbol in amount.free_symbols | held}
        x = self(variable)
        slope = jax.jvp(at, (jnp.zeros_like(x),), (jnp.ones_like(x),))[1]
        slope = jnp.where(jnp.isfinite(slope), slope, 0)
        return jnp.where(x > 0, self(amount) / jnp.where(x > 0, x, 1), slope)


def _is_reciprocal(expression: sympy.Expr) -> bool:
    return bool(expression.is_Pow and expression.exp.is_Integer and expression.exp.is_negative)


def array_of(expression: sympy.Expr, values: Mapping[str, Any]) -> np.ndarray:
    """An expression of parameters alone, in float64 on the host."""
    with np.errstate(all="ignore"):
        known = {symbol: values[symbol.name] for symbol in expression.free_symbols}
        return np.asarray(Evaluator(known, frozenset(), np.float64, np)(expression))


def value_of(expression: sympy.Expr, values: Mapping[str, Any]) -> float:
    return float(array_of(expression, values))

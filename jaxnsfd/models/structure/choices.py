"""The choices in a split or a flow that depend on the parameters alone, made for their present values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import sympy

from jaxnsfd.models.formulas.evaluate import SHARE, SURPLUS, value_of
from jaxnsfd.models.formulas.functions import call, name_of


def _difference(first: sympy.Expr, second: sympy.Expr) -> sympy.Expr:
    """Products are multiplied out if terms then cancel, as in σ + μ − pσ − (1 − p)σ."""
    return min(first - second, sympy.expand_mul(first - second, deep=False), key=sympy.count_ops)


@dataclass(frozen=True)
class Choices:
    """Turns max(1 − p, 0) into 1 − p where p is below 1, and remembers that it has assumed so."""

    values: Mapping[str, Any]
    assumed: set[sympy.Expr] = field(default_factory=set)  # formulas that were taken not to be negative

    def __call__(self, expression: sympy.Expr) -> sympy.Expr:
        return expression.replace(lambda part: name_of(part) in ("max", SHARE, SURPLUS), self._decided)

    def _decided(self, part: sympy.Expr) -> sympy.Expr:
        name, options = name_of(part), part.args
        if name == SHARE:
            return options[0] / options[1] if options[1] != 0 else sympy.S.Zero
        if name == SURPLUS:
            options = (_difference(*options), sympy.S.Zero)
        if not {symbol.name for symbol in part.free_symbols} <= self.values.keys():
            return call("max", *options)
        if name == SURPLUS:
            chosen = options[0] if value_of(part, self.values) else options[1]
        else:
            chosen = max(options, key=lambda option: value_of(option, self.values))
        self.assumed.update(gap for option in options if (gap := _difference(chosen, option)).free_symbols)
        return chosen

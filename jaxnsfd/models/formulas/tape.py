"""Formulas as a list of NumPy calls on fixed arrays. They share no compiler with our kernels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy

from jaxnsfd.models.formulas.evaluate import Evaluator

Call = tuple[Callable[..., Any], tuple[Any, ...]]


class _Recorded(np.lib.mixins.NDArrayOperatorsMixin):
    """An array that notes down what is computed from it."""

    def __init__(self, calls: list[Call], array: np.ndarray) -> None:
        self.calls, self.array, self.dtype = calls, array, array.dtype

    def __array_ufunc__(self, function: Any, _: str, *arguments: Any) -> "_Recorded":  # type: ignore[override]
        result = function(*(arrays := _bare(arguments)))
        self.calls.append((partial(function, out=result), tuple(arrays)))
        return _Recorded(self.calls, result)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> "_Recorded":
        result = function(*(arrays := _bare(arguments)), **options)
        self.calls.append((lambda: np.copyto(result, function(*arrays, **options)), ()))
        return _Recorded(self.calls, result)


def _bare(values: Sequence[Any]) -> list[Any]:
    return [value.array if isinstance(value, _Recorded) else np.asarray(value) for value in values]


@dataclass(eq=False)
class Tape:
    """Each run computes the formulas from what the `inputs` then hold, into the `outputs`."""

    formulas: Sequence[sympy.Expr]
    constants: Mapping[sympy.Expr, float]
    inputs: Mapping[sympy.Expr, np.ndarray]
    outputs: Sequence[np.ndarray]

    @cached_property
    def calls(self) -> list[Call]:
        calls, value = list[Call](), Evaluator(self.constants, frozenset(self.inputs), float, np)
        value.known |= {symbol: _Recorded(calls, array) for symbol, array in self.inputs.items()}
        with np.errstate(all="ignore"):
            results = _bare(list(map(value, self.formulas)))
        return calls + [(np.positive, pair) for pair in zip(results, self.outputs)]

    @np.errstate(all="ignore")
    def run(self) -> None:
        for function, arrays in self.calls:
            function(*arrays)

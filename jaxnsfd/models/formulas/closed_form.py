"""A closed form for a root that is known as numbers, by elimination.

The numbers say which factor of each equation vanishes, and which root of a quadratic is meant, so no other solution is
ever followed. The work is bounded by a `Budget`. What comes out is a candidate, which the caller must check.
"""

import inspect
import math
import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache
from itertools import permutations
from types import FrameType
from typing import Any, TypeVar

import numpy as np
import sympy

from jaxnsfd.models.formulas.evaluate import value_of
from jaxnsfd.models.formulas.functions import COMPARISONS, call, name_of
from jaxnsfd.tolerances import ROUNDING

T = TypeVar("T")
Formulas = dict[sympy.Symbol, sympy.Expr]

# The share of its terms up to which a factor counts as 0. A double root is known only to the root of the rounding.
VANISHES = 10 * ROUNDING**0.5
# A constant such as 8/3 has been rounded when it was read. It is taken for a fraction with a denominator up to this.
LARGEST_DENOMINATOR = 1000
# The terms of a polynomial, and the operations of a formula, beyond which a closed form would tell a reader nothing.
MOST_TERMS, LONGEST = 200, 600
INVERSES = {"exp": "log", "expm1": "log1p", "tanh": "atanh", "sinh": "asinh", "tan": "atan", "sin": "asin"}
INVERSES |= {inverse: name for name, inverse in INVERSES.items()} | {"cos": "acos"}


class _Spent(BaseException):
    """It must pass through SymPy's own handlers."""


@dataclass
class Budget:
    """Bounds SymPy's work, some of which can run for ever.

    It counts function calls and not seconds, so that a busy machine finds the same formulas as an idle one.
    """

    calls: int

    def attempt(self, work: Callable[[], T], share: float = 1.0) -> T | None:
        """The result of the work, or None if SymPy gives up, or needs more than this share of the calls left."""
        allowed, used = int(self.calls * share), 0

        def count(frame: FrameType, *_: Any) -> None:
            nonlocal used
            used += 1
            # Python would swallow an exception from a generator that is being closed, and an import must finish.
            if used > allowed and not frame.f_code.co_flags & inspect.CO_GENERATOR:
                caller = frame.f_back
                while caller and caller.f_code.co_name not in ("<module>", "attempt"):
                    caller = caller.f_back
                if frame.f_globals.get("__name__", "").startswith("sympy.") and caller is here:
                    raise _Spent

        here, before = inspect.currentframe(), sys.gettrace()
        sys.settrace(count)
        try:
            return work()
        except (_Spent, ArithmeticError, ValueError, RuntimeError, sympy.polys.polyerrors.BasePolynomialError):
            return None
        finally:
            sys.settrace(before)
            self.calls -= used


def exact(expression: sympy.Expr) -> sympy.Expr:
    """The formula with fractions in place of decimals, so that terms cancel exactly."""

    def fraction(value: float) -> sympy.Expr:
        simple = Fraction(value).limit_denominator(LARGEST_DENOMINATOR)
        return sympy.Rational(simple if math.isclose(simple, value, rel_tol=1e-15) else Fraction(repr(value)))

    return expression.xreplace({number: fraction(float(number)) for number in expression.atoms(sympy.Float)})


def size_of(expression: sympy.Expr) -> int:
    """The number of its operations and operands, with a shared part counted each time that it occurs."""
    sizes: dict[int, int] = {}

    def measure(part: sympy.Expr) -> int:
        if id(part) not in sizes:
            sizes[id(part)] = 1 + sum(map(measure, part.args))
        return sizes[id(part)]

    return measure(expression)


def substituted(expression: sympy.Expr, formulas: Mapping[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
    """The formula with others in place of some symbols. A function that is then given 0 is computed, as is 0ⁿ."""
    if not expression.args or expression.free_symbols.isdisjoint(formulas):
        return formulas.get(expression, expression)
    arguments, name = [substituted(part, formulas) for part in expression.args], name_of(expression)
    if expression.is_Pow and arguments[0] == 0 and not arguments[1].is_Number:
        return sympy.S.Zero
    if name in ("exp", "log") and name_of(arguments[0]) == INVERSES[name]:
        return arguments[0].args[0]
    return call(name, *arguments) if name and 0 in arguments else expression.func(*arguments)


@lru_cache(maxsize=1024)
def _factors(expression: sympy.Expr, unknowns: frozenset[sympy.Symbol]) -> list[sympy.Expr]:
    """The factors of its numerator that hold an unknown. One that is identically 0 has none."""
    found = []
    for part in sympy.Mul.make_args(sympy.together(expression).as_numer_denom()[0]):
        if (base := sympy.expand(part.base if part.is_Pow else part, power_exp=False)) == 0:
            return []
        if len(sympy.Add.make_args(base)) > MOST_TERMS:
            raise _Spent
        for piece in sympy.Mul.make_args(sympy.factor_terms(base)):
            is_simple = not piece.is_Add or _is_linear(piece, unknowns)
            found += [piece] if is_simple else [factor for factor, _ in sympy.factor_list(piece)[1]]
    return [factor for factor in found if not factor.free_symbols.isdisjoint(unknowns)]


def _coefficients(expression: sympy.Expr, unknowns: Collection[sympy.Symbol]) -> dict[sympy.Expr, sympy.Expr]:
    """What multiplies each function of the unknowns among its terms."""
    found: dict[sympy.Expr, sympy.Expr] = {}
    for term in sympy.Add.make_args(expression):
        coefficient, part = term.as_independent(*unknowns, as_Add=False)
        found[part] = found.get(part, 0) + coefficient
    return found


def _is_linear(expression: sympy.Expr, unknowns: Collection[sympy.Symbol]) -> bool:
    return all(part.is_Atom for part in _coefficients(expression, unknowns))


def _combined(equations: list[sympy.Expr], unknowns: Collection[sympy.Symbol]) -> list[sympy.Expr]:
    """Where adding another equation cancels every nonlinear term of one, as that of E does for S, the sum."""
    for i, j in permutations(sorted(range(len(equations)), key=lambda k: -len(equations[k].args)), 2):
        own, other = _coefficients(equations[i], unknowns), _coefficients(equations[j], unknowns)
        nonlinear = [{part for part in terms if not part.is_Atom} for terms in (own, other)]
        if nonlinear[0] == nonlinear[1] and len(ratios := {own[x] / other[x] for x in nonlinear[0]}) == 1:
            ratio = ratios.pop()
            equations[i] = sympy.Add(*((own.get(x, 0) - ratio * other.get(x, 0)) * x for x in {**own, **other}))
    return equations


@dataclass
class Sums:
    """Gives a symbol to each sum of constants, such as γ + μ or 1 − p.

    The polynomials are then shorter, and the sums stay together in the result as they do in papers.
    """

    unknowns: Collection[sympy.Symbol]
    symbols: dict[sympy.Expr, sympy.Symbol] = field(default_factory=dict)

    def named(self, expression: sympy.Expr) -> sympy.Expr:
        """A term's whole coefficient counts as one sum."""
        terms = _coefficients(expression, self.unknowns).items() if self.unknowns else [(1, expression)]
        return sympy.Add(*(self._within(coefficient) * part for part, coefficient in terms))

    def _within(self, constant: sympy.Expr) -> sympy.Expr:
        if not constant.is_Add:
            return constant.func(*map(self._within, constant.args)) if constant.is_Mul or constant.is_Pow else constant
        sign = -1 if constant.could_extract_minus_sign() else 1
        return sign * self.symbols.setdefault(sign * constant, sympy.Symbol(f"(sum {len(self.symbols)})"))

    def values(self, values: Mapping[str, float]) -> dict[str, float]:
        return {**values, **{symbol.name: value_of(total, values) for total, symbol in self.symbols.items()}}

    def put_back(self, expression: sympy.Expr) -> sympy.Expr:
        return expression.xreplace({symbol: total for total, symbol in self.symbols.items()})


def tidied(expression: sympy.Expr) -> sympy.Expr:
    """A formula in factors, unless that is clearly longer. Its innermost sums stay whole, unless they cancel."""
    inner = [x for x in expression.atoms(sympy.Add) if x != expression and len(x.atoms(sympy.Add)) == 1]
    names = {total: sympy.Symbol(f"(inner {i})") for i, total in enumerate(sorted(inner, key=str))}
    options = [sympy.factor(expression.xreplace(names)).xreplace({symbol: x for x, symbol in names.items()})]
    options += [sympy.factor(expression)] * bool(names)
    return best if size_of(best := min(options, key=size_of)) <= 1.25 * size_of(expression) else expression


def oriented(expression: sympy.Expr, values: Mapping[str, float]) -> sympy.Expr:
    """The formula with each bracket in a product turned to be positive at these values: (1 − a)/(1 − b)."""
    if not expression.is_Mul:
        return expression.func(*(oriented(part, values) for part in expression.args)) if expression.args else expression
    factors = []
    for base, exponent in (oriented(factor, values).as_base_exp() for factor in expression.args):
        turns = base.is_Add and exponent.is_Integer and value_of(base, values) < 0
        factors += [(-1) ** int(exponent % 2), (-base) ** exponent] if turns else [base**exponent]
    return sympy.Mul(*factors)


@dataclass(frozen=True)
class Root:
    """The numbers that guide an elimination."""

    unknowns: frozenset[sympy.Symbol]
    values: Mapping[str, float]  # of the unknowns and of every other symbol

    def value(self, expression: sympy.Expr) -> float:
        return math.nan if expression.has(sympy.zoo, sympy.nan, sympy.I) else value_of(expression, self.values)

    def residual(self, expression: sympy.Expr) -> float:
        """Its size as a share of its terms."""
        terms = [self.value(term) for term in sympy.Add.make_args(expression)]
        return np.nan_to_num(abs(sum(terms)) / (sum(map(abs, terms)) or 1), nan=np.inf)

    def on_its_branch(self, expression: sympy.Expr) -> sympy.Expr:
        """The formula with each switch and corner that depends on an unknown set as it is at the root."""
        if not expression.args or expression.free_symbols.isdisjoint(self.unknowns):
            return expression
        name, parts = name_of(expression), expression.args
        if name in ("sign", "floor", "ceil", *COMPARISONS.values()) and math.isfinite(self.value(expression)):
            return sympy.Integer(int(self.value(expression)))
        if name in ("min", "max"):
            return self.on_its_branch((min if name == "min" else max)(parts, key=self.value))
        if name == "abs":
            return self.on_its_branch(-parts[0] if self.value(parts[0]) < 0 else parts[0])
        if name == "piecewise":
            held = (value for value, condition in zip(parts[::2], parts[1::2]) if self.value(condition))
            return self.on_its_branch(next(held, parts[-1]))
        return expression.func(*map(self.on_its_branch, parts))

    def vanishing_factor(self, equation: sympy.Expr) -> sympy.Expr:
        return min(_factors(equation, self.unknowns), key=self.residual, default=sympy.S.Zero)

    def nearest(self, options: Sequence[sympy.Expr], target: sympy.Expr) -> sympy.Expr:
        return min(options, key=lambda x: np.nan_to_num(abs(self.value(x) - self.value(target)), nan=np.inf))

    def isolated(self, part: sympy.Expr, value: sympy.Expr, unknown: sympy.Symbol) -> sympy.Expr | None:
        """The unknown, from part = value, if it occurs there once and under functions that can be undone."""
        if part == unknown:
            return value
        inner, *more = (argument for argument in part.args if unknown in argument.free_symbols)
        name, rest = name_of(part), [argument for argument in part.args if argument != inner]
        if more or not (part.is_Add or part.is_Mul or part.is_Pow or name in (*INVERSES, "sqrt")):
            return None
        if part.is_Add or part.is_Mul:
            options = [value - sympy.Add(*rest) if part.is_Add else value / sympy.Mul(*rest)]
        elif part.is_Pow and inner == part.base:
            options = [sign * value ** (1 / part.exp) for sign in (1, -1)] if value != 0 else [value]
        elif part.is_Pow:
            options = [call("log", value) / call("log", part.base)]
        else:
            options = [value**2 if name == "sqrt" else call(INVERSES[str(name)], value)]
        if name in ("sin", "cos", "tan"):  # the mirror image is a root as well, and so is each half turn from either
            options.append(-options[0])
            turns = [np.nan_to_num(np.round((self.value(inner) - self.value(x)) / math.pi)) for x in options]
            options = [x + math.pi * float(turn) if turn else x for x, turn in zip(options, turns)]
        return self.isolated(inner, self.nearest(options, inner), unknown)

    def solutions(self, equation: sympy.Expr) -> Iterator[tuple[tuple[int, ...], sympy.Symbol, sympy.Expr]]:
        """Each way to solve an equation for one unknown, with a cost by which the simplest is chosen."""
        present = sorted(equation.free_symbols & self.unknowns, key=str)
        for unknown in present:
            coefficients = _coefficients(equation, [unknown])
            free = coefficients.pop(sympy.S.One, sympy.S.Zero)
            part, *higher = sorted(coefficients, key=lambda x: (x**2 not in coefficients, str(x)))
            if not higher and self.residual(slope := coefficients[part]) > VANISHES:
                value = -free / slope
            elif higher == [part**2] and len(present) == 1:
                slope, curvature = coefficients[part], coefficients[part**2]
                radical = sympy.sqrt(sympy.factor_terms(slope**2 - 4 * curvature * free))
                value = self.nearest([(sign * radical - slope) / (2 * curvature) for sign in (1, -1)], part)
            else:
                continue
            if (solution := self.isolated(part, value, unknown)) is not None:
                is_plain = part == unknown and not higher
                yield (not is_plain, len(slope.free_symbols & self.unknowns), size_of(solution)), unknown, solution

    def eliminated(self, equations: Sequence[sympy.Expr]) -> Formulas | None:
        """A formula for each unknown. On a line or surface of roots, some unknowns stand for themselves."""
        found: Formulas = {}
        while equations := [factor for factor in map(self.vanishing_factor, equations) if factor != 0]:
            ways = [(*way, equation) for equation in equations for way in self.solutions(equation)]
            if not ways:
                return None
            _, unknown, solution, used = min(ways, key=lambda way: way[0])
            found[unknown] = solution
            equations = [substituted(other, {unknown: solution}) for other in equations if other != used]
        formulas = {unknown: unknown for unknown in self.unknowns}
        for unknown, solution in reversed(found.items()):
            formulas[unknown] = substituted(solution, formulas)
            if all(power.exp.is_Integer for power in formulas[unknown].atoms(sympy.Pow)):
                formulas[unknown] = sympy.factor(formulas[unknown])
        return formulas if all(size_of(formula) <= LONGEST for formula in formulas.values()) else None


def _invariant_zeros(equations: Formulas, zeros: set[sympy.Symbol]) -> Formulas:
    """Those of the unknowns at 0 that are there for every value of the parameters."""
    formulas = dict.fromkeys(zeros, sympy.S.Zero)
    staying = {unknown for unknown in zeros if substituted(equations[unknown], formulas) == 0}
    return formulas if staying == zeros else _invariant_zeros(equations, staying)


def closed_form(
    equations: Formulas, further: Sequence[sympy.Expr], values: Mapping[str, float], named_sums: bool
) -> Formulas | None:
    """Formulas for the root at `values`, at which each unknown's equation and the `further` ones vanish."""
    root = Root(frozenset(equations), values)
    equations = {unknown: exact(root.on_its_branch(equation)) for unknown, equation in equations.items()}
    zeros = _invariant_zeros(equations, {unknown for unknown in equations if values[unknown.name] == 0})
    left, sums = (
        [substituted(equation, zeros) for equation in (*equations.values(), *map(exact, further))],
        Sums(root.unknowns),
    )
    if named_sums:
        left = list(map(sums.named, _combined([equation for equation in left if equation != 0], root.unknowns)))
    found = Root(root.unknowns.difference(zeros), sums.values(values)).eliminated(left)
    return None if found is None else {x: oriented(sums.put_back((zeros | found)[x]), values) for x in equations}

"""Expressions as LaTeX, set as a paper sets them: parameters before variables, and gains before losses.

A formula that is too wide for a line has no fraction or large bracket at its top, so that TeX can break it.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import sympy

from jaxnsfd.models.formulas.functions import name_of

LINE = 72  # the width of a line of mathematics, in letters
SMALL = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi"
CAPITAL = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
GREEK = {*SMALL.split(), "omega", *CAPITAL.split()}
SHORT_FOR = {"eps": "varepsilon", "lam": "lambda", "lamda": "lambda", "Lamda": "Lambda"}
SHORT_FOR |= {name: name for name in (*GREEK, "varepsilon", "vartheta", "varphi")}
RELATIONS = {"lt": "<", "le": r"\le", "gt": ">", "ge": r"\ge", "eq": "=", "ne": r"\ne"}
OPERATORS = {name: f"\\{name}" for name in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "min", "max")}
OPERATORS |= {"log": r"\ln", "log2": r"\log_2", "log10": r"\log_{10}", "sign": r"\operatorname{sgn}"}
OPERATORS |= {f"a{name}": rf"\arc{name}" for name in ("sin", "cos", "tan")}
FENCES = {"abs": ("|", "|"), "floor": (r"\lfloor ", r"\rfloor "), "ceil": (r"\lceil ", r"\rceil ")}


class Math(NamedTuple):
    tex: str
    width: float  # roughly, in letters


class Name(NamedTuple):
    """A symbol: its letter or word, and its subscripts."""

    base: str
    subscripts: tuple[str, ...] = ()

    def tex(self, subscript: str = "", superscript: str = "") -> str:
        below = ",".join(filter(None, (*self.subscripts, subscript)))
        return self.base + f"_{{{below}}}" * bool(below) + f"^{{{superscript}}}" * bool(superscript)


def greek_letter(letter: str) -> str | None:
    """The command for a Greek letter, if TeX has one."""
    words = unicodedata.name(letter, "").split()
    if words[:1] != ["GREEK"] or len(words) != 4:
        return None
    name = SHORT_FOR.get(words[-1].lower() if words[1] == "SMALL" else words[-1].title())
    return name and f"\\{name}"


def _word(word: str, font: str) -> str:
    if word in SHORT_FOR:
        return f"\\{SHORT_FOR[word]}"
    if word.isascii() and word.isalnum():
        return word if len(word) == 1 or word.isdigit() else f"\\{font}{{{word}}}"
    return (len(word) == 1 and greek_letter(word)) or _verbatim(word)


def _verbatim(name: str) -> str:
    return (r"\mathit{" if name.isascii() else r"\textit{") + name.replace("_", r"\_") + "}"


def name_as_math(name: str) -> Name:
    """Sets alpha12 as α₁₂, and beta_h, betaH and βh as β with a subscript, and so gNa and Vmax. A word stays a word."""
    head, *parts = name.split("_")
    if not head or not all(parts):
        return Name(_verbatim(name))
    letters = "|".join(sorted(SHORT_FOR, key=len, reverse=True))
    longer = "|".join(name for name in GREEK if len(name) > 3)
    greek = rf"({letters})([0-9A-Z].*)?", rf"({longer})([a-z][0-9]*)", r"([Α-ω])(.+)"
    for pattern in (*greek, r"([a-z])([A-Z].*)", r"([A-Za-z])(max|min|tot|inf)", r"(.*[^0-9])([0-9]+)"):
        if match := re.fullmatch(pattern, head):
            head, parts = match[1], [*filter(None, [match[2]]), *parts]
            break
    return Name(_word(head, "mathit"), tuple(_word(part, "mathrm") for part in parts))


def names_as_math(names: Iterable[str]) -> dict[str, Name]:
    """Names that would look alike, such as x1 and x_1, are set as they were typed."""
    found = {name: name_as_math(name) for name in names}
    alike = list(found.values())
    return {name: math if alike.count(math) == 1 else Name(_verbatim(name)) for name, math in found.items()}


def number(value: complex, digits: int = 6) -> str:
    value = complex(value)
    if value.imag:
        return f"{number(value.real, digits)} {'+-'[value.imag < 0]} {number(abs(value.imag), digits)}\\,\\mathrm{{i}}"
    if not math.isfinite(value.real):
        return r"\text{undefined}" if math.isnan(value.real) else "-" * (value.real < 0) + r"\infty"
    mantissa, _, exponent = f"{value.real + 0:.{digits}g}".partition("e")
    return f"{mantissa} \\times 10^{{{int(exponent)}}}".removeprefix(r"1 \times ") if exponent else mantissa


def width_of(tex: str) -> float:
    return len(re.sub(r"\\(mathit|mathrm|textit|operatorname)|[{}_^ ]", "", re.sub(r"\\(?!math|text)\w+", "g", tex)))


def _joined(parts: Sequence[Math], between: str, gap: float) -> Math:
    return Math(between.join(part.tex for part in parts), sum(part.width + gap for part in parts) - gap)


def _fenced(inside: Math, left: str = "(", right: str = ")") -> Math:
    opening, closing = (r"\bigl", r"\bigr") if inside.width > LINE / 2 else (r"\left", r"\right")
    if inside.width <= LINE and r"\frac" in inside.tex:
        opening, closing = r"\left", r"\right"
    return Math(f"{opening}{left}{inside.tex}{closing}{right}", inside.width + 2)


def is_negative(term: sympy.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0].is_negative)


def _leaning_positive(total: sympy.Expr) -> bool:
    return not total.is_Add or not all(map(is_negative, total.args))


class Typesetter:
    """`names` gives each symbol's LaTeX, in the order in which the factors of a product are set.

    A bracket that holds only `constants` goes before the variables, as in (γ + μ)I.
    """

    def __init__(self, names: Mapping[sympy.Symbol, str], constants: Iterable[sympy.Symbol] = ()) -> None:
        self.constants = set(constants)
        self.names, self.ranks = dict(names), {symbol: rank for rank, symbol in enumerate(names)}

    def __call__(self, expression: sympy.Expr) -> Math:
        if expression.is_Symbol:
            return Math(self.names[expression], width_of(self.names[expression]))
        if expression.is_Add:
            return self._sum(expression.args)
        if expression.is_Function:
            return self._call(str(name_of(expression)), expression.args)
        return self._product(expression)

    def _rank(self, expression: sympy.Expr) -> list[int]:
        return sorted(self.ranks[symbol] for symbol in expression.free_symbols)

    def _place(self, factor: sympy.Expr) -> tuple:
        varies = not factor.free_symbols <= self.constants
        return not factor.is_Number, varies, not factor.is_Symbol, self._rank(factor)

    def _sum(self, terms: Sequence[sympy.Expr]) -> Math:
        signed = [self._signed(term) for term in sorted(terms, key=lambda x: (len(x.args), self._rank(x)))]
        signed.sort(key=lambda pair: pair[0])
        tex = " ".join(f"{'+-'[negative]} {part.tex}" for negative, part in signed).removeprefix("+ ")
        return Math(tex, sum(part.width + 2.5 for _, part in signed) - 2.5)

    def _product(self, expression: sympy.Expr) -> Math:
        negative, (tex, width) = self._signed(expression)
        return Math("-" * negative + tex, width + negative)

    def _signed(self, term: sympy.Expr) -> tuple[bool, Math]:
        """Whether a term has a minus sign, and the term without it."""
        coefficient, rest = term.as_coeff_Mul()
        negative, (above, below) = bool(coefficient.is_negative), self._coefficient(abs(coefficient))
        powers = []
        for base, exponent in (factor.as_base_exp() for factor in sympy.Mul.make_args(rest) if factor != 1):
            if exponent.is_Integer and not _leaning_positive(base):
                base, negative = -base, negative != bool(exponent % 2)
            powers.append((base, exponent))
        powers.sort(key=lambda pair: self._place(pair[0]))
        sides = [(b, e) for b, e in powers if not is_negative(e)], [(b, -e) for b, e in powers if is_negative(e)]
        top, bottom = (
            self._factors(first, side, bool(below or sides[1])) for first, side in zip((above, below), sides)
        )
        if not below and not sides[1]:
            return negative, top
        if max(top.width, bottom.width) <= LINE:
            return negative, Math(rf"\frac{{{top.tex}}}{{{bottom.tex}}}", max(top.width, bottom.width) + 1)
        return negative, _joined([_fenced(top, "[", "]"), _fenced(bottom, "[", "]")], r"\mathbin{\big/}", 2)

    def _coefficient(self, value: sympy.Expr) -> tuple[str, str]:
        """The numerator and the denominator of a positive number. A 1 is left out."""
        unit, fraction = "", Fraction(value.p, value.q) if value.is_Rational else None
        if fraction is None:
            for symbol, size in ((r"\pi", math.pi), ("", 1)):  # 2*pi and 8/3 were computed when they were read
                simple = Fraction(float(value) / size).limit_denominator(12)
                if math.isclose(simple * size, value, rel_tol=1e-15) and len(repr(float(value))) > 12:
                    unit, fraction = symbol, simple
        if fraction is None or max(fraction.numerator, fraction.denominator) > 10**6:
            return number(float(value), 15), ""
        above, below = (str(part) * (part != 1) for part in (fraction.numerator, fraction.denominator))
        return above + unit, below

    def _factors(self, first: str, powers: Sequence[tuple[sympy.Expr, sympy.Expr]], in_fraction: bool) -> Math:
        if in_fraction and not first and len(powers) == 1 and powers[0][1] == 1:
            return self(powers[0][0])
        parts = [Math(first, width_of(first))] * bool(first) + [self._power(*pair) for pair in powers]
        tex = parts[0].tex if parts else "1"
        for before, part in pairwise(parts):
            is_word = any(word in before.tex + part.tex for word in (r"\mathit", r"\textit", r"\Delta t"))
            gap = r" \cdot " if part.tex[0].isdigit() else r"\," if is_word else " "
            tex += r"\allowbreak " * (before.width + part.width > LINE / 2) + gap + part.tex
        return Math(tex, sum(part.width for part in parts) or 1)

    def _power(self, base: sympy.Expr, exponent: sympy.Expr) -> Math:
        inside = self(base)
        if exponent == sympy.S.Half and inside.width <= LINE - 20:
            return Math(rf"\sqrt{{{inside.tex}}}", inside.width + 2)
        if exponent == 1 and not base.is_Add and name_of(base) not in ("expm1", *RELATIONS):
            return inside
        if name_of(base) in RELATIONS:  # it counts as 1 or 0
            inside = _fenced(inside, "[", "]")
        elif not (base.is_Symbol or (base.is_Integer and base > 0)) or "^" in inside.tex:
            inside = _fenced(inside)
        if exponent == 1:
            return inside
        raised = Math(f"{exponent.p}/{exponent.q}", 3) if exponent.is_Rational and exponent.q > 1 else self(exponent)
        return Math(f"{inside.tex}^{{{raised.tex}}}", inside.width + 0.7 * raised.width)

    def _call(self, name: str, arguments: Sequence[sympy.Expr]) -> Math:
        parts = list(map(self, arguments))
        if name in ("inf", "nan"):
            return Math(number(float(name)), 2)
        if name == "sqrt":
            return self._power(arguments[0], sympy.S.Half)
        if name in RELATIONS:
            return _joined(parts, f" {RELATIONS[name]} ", 2.5)
        if name in FENCES:
            return _fenced(parts[0], *FENCES[name])
        if name == "expm1":
            return _joined([self._call("exp", arguments), Math("1", 1)], " - ", 2.5)
        if name == "log1p":
            return self._call("log", [1 + arguments[0]])
        if name == "exp" and parts[0].width < LINE / 6 and r"\frac" not in parts[0].tex:
            return Math(rf"\mathrm{{e}}^{{{parts[0].tex}}}", 1 + 0.7 * parts[0].width)
        if name == "piecewise":
            width = max(part.width for part in parts[::2]) + max(part.width for part in parts[1::2]) + 8
            if width <= LINE:
                rows = [rf"{value.tex} & \text{{if }} {test.tex}" for value, test in zip(parts[::2], parts[1::2])]
                rows += [rf"{parts[-1].tex} & \text{{otherwise}}"] * (len(parts) % 2)
                cases = r" \\[1ex] ".join(rf"\displaystyle {row}" for row in rows)
                return Math(rf"\left\{{\begin{{array}}{{ll}} {cases} \end{{array}}\right.", width)
        inside = _fenced(_joined(parts, r",\allowbreak " if sum(x.width for x in parts) > LINE / 2 else ", ", 1))
        return Math(OPERATORS.get(name, rf"\operatorname{{{name}}}") + inside.tex, len(name) + inside.width)

"""The formulas of XPPAUT as trees.

Its operators have three levels, and each level groups from the left. Loosest are + - |, then * / & with a leading
minus and not, and tightest are ^ and the comparisons. So 2^3^2 is 64, and a+b<c is a+(b<c).
"""

import math
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from jaxnsfd.errors import InputError, quoted, unknown
from jaxnsfd.models.constants import MOST_DEPTH
from jaxnsfd.models.formulas.functions import COMPARISONS
from jaxnsfd.models.readers.xppaut.lines import unsupported

NAME = r"[^\W\d][\w.]*"
NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
SUM_INDEX = "i'"
TOKEN = re.compile(rf"{SUM_INDEX}|{NUMBER}|{NAME}|[<>=!]=|.")
LEVELS = (("+", "-", "|"), ("*", "/", "&"), ("^", *COMPARISONS))
POWERS = 2  # the tightest of the levels
SAME = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "log10", "sqrt", "abs")
# The functions of XPPAUT, with the number of their arguments.
BUILT_IN = dict.fromkeys((*SAME, "ln", "sign", "heav", "flr", "ceil", "if"), 1)
BUILT_IN |= dict.fromkeys(("atan2", "max", "min", "mod", "shift", "sum"), 2)
FURTHER_PARTS = {"if": ("then", "else"), "sum": ("of",)}
UNSUPPORTED = {
    **dict.fromkeys(("delay", "del_shft"), "a delay"),
    **dict.fromkeys(("ran", "normal", "poisson"), "random numbers"),
    **dict.fromkeys(("erf", "erfc", "lgamma", "besselj", "bessely", "besseli"), "a special function"),
    **dict.fromkeys(("ishift", "set", "hom_bcs"), "an internal function of XPPAUT"),
}


class Node(NamedTuple):
    """A number, a name, a call, brackets, or a chain of operands with the operators of one level between them."""

    kind: str
    text: str = ""
    parts: tuple["Node", ...] = ()
    signs: tuple[str, ...] = ()

    @property
    def is_comparison(self) -> bool:
        return any(sign in COMPARISONS for sign in self.signs)


class Parser:
    """Reads one formula. `functions` holds the number of arguments of each of the user's."""

    def __init__(self, text: str, names: Collection[str], functions: Mapping[str, int]) -> None:
        self.names, self.functions = names, functions
        pieces = re.split(r"\b(not) ", text.lower().replace("**", "^"))  # all other spaces mean nothing
        self.tokens = [*(token for piece in pieces for token in TOKEN.findall(piece.replace(" ", ""))), ""][::-1]
        self.depth = 0
        self.is_surprising = False  # whether it computes with a comparison that is not in brackets

    def formula(self) -> Node:
        tree = self.chain(0)
        if self.tokens[-1]:
            raise self.fault("an operator")
        return tree

    def take(self, *texts: str) -> str:
        return self.tokens.pop() if self.tokens[-1] in texts else ""

    def expect(self, text: str) -> None:
        if not self.take(text):
            raise self.fault(quoted(text))

    def fault(self, expected: str) -> InputError:
        if not (rest := "".join(reversed(self.tokens))):
            return InputError(f"the formula ends where {expected} should follow. Complete it.")
        return InputError(f"expected {expected} at {quoted(rest)}. Correct the formula.")

    def nested(self, level: int, after: str = "") -> Node:
        self.depth += 1
        if self.depth > MOST_DEPTH:
            raise InputError(f"it nests deeper than the limit of {MOST_DEPTH} levels. Remove some brackets.")
        tree = self.chain(level, after)
        self.depth -= 1
        return tree

    def chain(self, level: int, after: str = "") -> Node:
        """The operators of one level and all tighter ones. `after` is the operator before them."""
        if level >= POWERS and (tree := self.prefixed(level, after)):
            return tree
        if level == len(LEVELS):
            return self.atom()
        parts, signs = [self.chain(level + 1, after)], []
        while sign := self.take(*LEVELS[level]):
            signs.append(sign)
            parts.append(self.chain(level + 1, sign))
        if any(sign not in "&|" for sign in signs):
            self.is_surprising |= any(part.is_comparison for part in parts)
            self.is_surprising |= any(sign in COMPARISONS for sign in signs[:-1])
        return Node("chain", "", tuple(parts), tuple(signs)) if signs else parts[0]

    def prefixed(self, level: int, after: str) -> Node | None:
        """An operand that begins with a sign or with not."""
        if not (sign := self.take("+", "-", "not")):
            return None
        if sign == "not" and after not in ("", *LEVELS[0]):
            raise InputError("XPPAUT miscomputes not after this operator. Put it in brackets, as in a&(not(b)).")
        operand = self.nested(level, "*")
        self.is_surprising |= sign == "-" and operand.is_comparison
        return operand if sign == "+" else Node("call", sign, (operand,))

    def bracketed(self) -> list[Node]:
        self.expect("(")
        parts = [self.nested(0)]
        while self.take(","):
            parts.append(self.nested(0))
        self.expect(")")
        return parts

    def single(self) -> Node:
        self.expect("(")
        inside = self.nested(0)
        self.expect(")")
        return inside

    def atom(self) -> Node:
        if (word := self.tokens[-1]) == "(":
            return Node("brackets", "", (self.single(),))
        if re.fullmatch(NUMBER, word):
            if not math.isfinite(float(word)):
                raise InputError(f"the number {quoted(word)} is over the limit of 1e308. Correct it.")
            return Node("number", self.tokens.pop())
        if word != SUM_INDEX and not re.fullmatch(NAME, word):
            raise self.fault("a number, a name or a bracket")
        self.tokens.pop()
        if self.tokens[-1] == "(":
            return self.call(word)
        if word in self.names or word in ("t", "pi", SUM_INDEX):
            return Node("name", word)
        if word in self.functions or word in BUILT_IN:
            raise InputError(f"{quoted(word)} is a function. Give its arguments in brackets.")
        raise unknown("name", word, self.names)

    def call(self, name: str) -> Node:
        if (count := self.functions.get(name, BUILT_IN.get(name))) is None:
            if name in UNSUPPORTED:
                raise unsupported(f"{UNSUPPORTED[name]} ({name})")
            if name in self.names:
                raise InputError(f"{quoted(name)} is not a function. For a product, write a * before the bracket.")
            raise unknown("function", name, [*self.functions, *BUILT_IN])
        if len(parts := self.bracketed()) != count:
            raise InputError(f"{name} takes {count} argument(s), not {len(parts)}. Correct the call.")
        for word in FURTHER_PARTS.get(name, ()):
            self.expect(word)
            parts.append(self.single())
        return Node("call", name, tuple(parts))

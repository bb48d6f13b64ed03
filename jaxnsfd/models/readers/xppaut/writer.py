"""XPPAUT's formulas in the syntax of model files, with functions, sums and shifts written out."""

import math
import re
import warnings
from collections import ChainMap
from collections.abc import Mapping
from typing import NamedTuple

import sympy

from jaxnsfd.errors import InputError, quoted
from jaxnsfd.models.constants import LONGEST_FORMULA, MOST_MODEL_BYTES, MOST_WRITTEN_TERMS
from jaxnsfd.models.formulas.functions import COMPARISONS, constant
from jaxnsfd.models.formulas.parser import names_in, parse
from jaxnsfd.models.readers.entries import within
from jaxnsfd.models.readers.translated import ATOM, PRODUCT, SUM, Formula, bound, number
from jaxnsfd.models.readers.xppaut.declarations import Declarations, Kind
from jaxnsfd.models.readers.xppaut.syntax import SUM_INDEX, Node, Parser

Scope = Mapping[str, Formula]  # names that stand for something else: arguments, or values that a flag has just set
FORCING_PERIOD = "forcing_period"  # a file may declare it, but in a model file it is a key and no name
TEMPLATES = {"heav": "({} >= 0)", "not": "({} == 0)"}
RENAMED = {"flr": "floor", "ln": "log"}
LOGIC = {"&": "min", "|": "max"}


class Constant(NamedTuple):
    value: float
    parameters: frozenset[str]  # those from which it was computed


def _truth(formula: Formula, is_condition: bool) -> str:
    return formula[0] if is_condition else f"({formula[0]} != 0)"


def is_condition(node: Node) -> bool:
    """Whether its value is 1 or 0, whatever its names stand for."""
    if node.kind == "brackets":
        return is_condition(node.parts[0])
    return node.signs[-1] in (*COMPARISONS, *LOGIC) if node.signs else node.kind == "call" and node.text in TEMPLATES


class Writer:
    """Writes the formulas of one file. `jumping` are the parameters that flags set, and `t0` is XPPAUT's first time."""

    def __init__(self, declared: Declarations, jumping: set[str], t0: float) -> None:
        self.declared, self.jumping, self.t0 = declared, jumping, t0
        self.taken = {FORCING_PERIOD, *declared.entries, "t", "pi"}
        self.names = {
            key: self.fresh(entry.name) if "." in key or key == FORCING_PERIOD else entry.name
            for key, entry in declared.entries.items()
            if entry.kind is not Kind.FUNCTION
        }
        self.keys = {name: key for key, name in self.names.items()}
        self.counts = {key: len(entry.arguments) for key, entry in declared.of(Kind.FUNCTION).items()}
        # The two lists along which shift counts, in the order in which XPPAUT stores them.
        moving = ["t", *declared.of(Kind.VARIABLE), *declared.of(Kind.FIXED)]
        rows = moving, list(declared.of(Kind.PARAMETER, Kind.DERIVED))
        self.addresses = {key: (row, place) for row in rows for place, key in enumerate(row)}
        self.built_in: set[str] = set()  # the parameters that a sum or a shift was written out with
        self.trees: dict[str, Node] = {}
        self.texts: dict[str, str] = {}
        self.constants: dict[str, Constant | None] = {}
        self.calling: list[str] = []
        self.terms = self.size = 0
        for key, entry in declared.entries.items():
            with within(entry.place):
                self.trees[key] = self.tree(entry.formula, entry.place, entry.arguments)

    def fresh(self, wanted: str) -> str:
        """A name for a model file that is like `wanted`, and differs from all others."""
        name = re.sub(r"\W+", "_", wanted).strip("_")
        name = name if name[:1].isalpha() else f"_{name}"
        while name.lower() in self.taken:
            name += "_"
        self.taken.add(name.lower())
        return name

    def tree(self, text: str, place: str, arguments: tuple[str, ...] = ()) -> Node:
        parser = Parser(text, ChainMap(dict.fromkeys(arguments, ""), self.names), self.counts)
        tree = parser.formula()
        if parser.is_surprising:
            warnings.warn(
                f"{place}: a comparison binds tighter than arithmetic, as in XPPAUT, so that a>b+c means (a>b)+c. "
                "Add brackets to say which is meant.",
                stacklevel=1,
            )
        return tree

    def write(self, tree: Node, scope: Scope | None = None) -> Formula:
        try:
            formula = self._write(tree, scope or {}, {})
        except RecursionError:
            raise InputError("its functions or definitions nest past the limit. Simplify them.") from None
        self.size += len(formula[0])
        return formula

    def text_of(self, key: str) -> str:
        """The right side of a declaration."""
        if key not in self.texts:
            self.texts[key] = self.write(self.trees[key])[0]
        return self.texts[key]

    def read_by(self, text: str) -> list[str]:
        """The keys of the declarations that a written formula reads, and t for the time."""
        return [
            self.keys.get(name, name) for name in dict.fromkeys(names_in(text)) if name != "pi" or name in self.keys
        ]

    def constant(self, text: str) -> Constant | None:
        """The value of a written formula at the file's parameters, unless it can change during a run."""
        if text not in self.constants:
            self.constants[text] = None  # a circle finds this
            self._checked((text, ATOM), len(text))  # parsing a character takes about as long as writing a term
            values, parameters = dict[str, sympy.Expr](), frozenset[str]()
            for key in self.read_by(text):
                kind = self.declared.entries[key].kind if key != "t" else Kind.VARIABLE
                if (
                    kind in (Kind.VARIABLE, Kind.WIENER)
                    or key in self.jumping
                    or not (part := self.constant(self.text_of(key)))
                ):
                    return None
                values[self.names[key]] = constant(part.value)
                parameters |= {key} if kind is Kind.PARAMETER else part.parameters
            if (value := parse(text, values, strict=False)).is_Number:
                self.constants[text] = Constant(float(value), parameters)
        return self.constants[text]

    def _whole(self, what: str, formula: Formula) -> int:
        if not (known := self.constant(formula[0])):
            raise InputError(f"{what} must not change during a run. Compute it from numbers and parameters alone.")
        self.built_in |= known.parameters
        return math.trunc(known.value)

    def _checked(self, formula: Formula, terms: int = 1) -> Formula:
        self.terms += terms
        if len(formula[0]) > LONGEST_FORMULA or self.terms > MOST_WRITTEN_TERMS or self.size > MOST_MODEL_BYTES:
            raise InputError(
                "with its functions, sums and arrays written out, it is over the size limit. Shorten them."
            )
        return formula

    def _write(self, node: Node, scope: Scope, arguments: Scope) -> Formula:
        """A function's body sees its own `arguments` and the `scope`, but not the arguments of its caller."""
        if node.kind == "number":
            return self._checked((number(float(node.text)), ATOM))
        if node.kind == "name":
            return self._checked(arguments.get(node.text) or self._value(node.text, scope))
        if node.text in ("sum", "shift"):
            return (self._sum if node.text == "sum" else self._shift)(node, scope, arguments)
        parts = [self._write(part, scope, arguments) for part in node.parts]
        if node.kind == "brackets":
            return parts[0]
        return self._chain(node, parts) if node.kind == "chain" else self._checked(self._call(node, parts, scope))

    def _value(self, key: str, scope: Scope) -> Formula:
        if key in scope:
            return scope[key]
        if key == SUM_INDEX:
            raise InputError("i' is the index of a sum, and stands outside one. Write sum(0,9)of(i').")
        return (f"t + {number(self.t0)}", SUM) if key == "t" and self.t0 else (self.names.get(key, key), ATOM)

    def _chain(self, node: Node, parts: list[Formula]) -> Formula:
        left, was_condition = parts[0], is_condition(node.parts[0])
        for sign, right, part in zip(node.signs, parts[1:], node.parts[1:]):
            if sign in LOGIC:
                left = f"{LOGIC[sign]}({_truth(left, was_condition)}, {_truth(right, is_condition(part))})", ATOM
            elif sign in COMPARISONS:
                left = f"({left[0]} {sign} {right[0]})", ATOM
            elif sign == "^":
                left = f"{bound(left, ATOM)}^{bound(right, ATOM)}", PRODUCT
            elif sign in "*/":
                left = f"{bound(left, PRODUCT)}{sign}{bound(right, PRODUCT if sign == '*' else ATOM)}", PRODUCT
            else:
                left = f"{left[0]} {sign} {bound(right, PRODUCT)}", SUM
            left, was_condition = self._checked(left), sign in (*LOGIC, *COMPARISONS)
        return left

    def _call(self, node: Node, parts: list[Formula], scope: Scope) -> Formula:
        name, texts = node.text, [part[0] for part in parts]
        if name in self.counts:
            return self._inlined(name, parts, scope)
        if name == "-":
            return f"-{bound(parts[0], PRODUCT)}", PRODUCT
        if name == "if":
            return f"piecewise({texts[1]}, {_truth(parts[0], is_condition(node.parts[0]))}, {texts[2]})", ATOM
        if name == "mod" and not ((divisor := self.constant(texts[1])) and divisor.value > 0):
            # XPPAUT adds the divisor to a negative remainder, even if the divisor is negative too.
            value, by = texts
            remainder = f"mod({value}, abs({by}))"
            return f"{remainder} + piecewise(2*min({by}, 0)*({remainder} != 0), {value} < 0, 0)", SUM
        return TEMPLATES.get(name, RENAMED.get(name, name) + "({})").format(", ".join(texts)), ATOM

    def _inlined(self, key: str, values: list[Formula], scope: Scope) -> Formula:
        function = self.declared.entries[key]
        if key in self.calling:
            raise InputError(f"the function {quoted(function.name)} of {function.place} calls itself. Restate it.")
        self.calling.append(key)
        formula = self._write(self.trees[key], scope, dict(zip(function.arguments, values)))
        self.calling.pop()
        return formula

    def _sum(self, node: Node, scope: Scope, arguments: Scope) -> Formula:
        if SUM_INDEX in scope:
            raise InputError("a sum stands inside another, but XPPAUT has only one index. Use fixed quantities.")
        first, last = (self._whole("the range of a sum", self._write(end, scope, arguments)) for end in node.parts[:2])
        self._checked(("", ATOM), max(0, last - first))
        text = ""
        for index in range(first, last + 1):
            term = self._write(node.parts[2], {**scope, SUM_INDEX: (number(index), ATOM)}, arguments)
            text = self._checked((f"{text} + {term[0]}", SUM))[0]
        return text.removeprefix(" + ") or "0", SUM

    def _shift(self, node: Node, scope: Scope, arguments: Scope) -> Formula:
        origin, offset = node.parts
        if origin.kind != "name" or origin.text in arguments or origin.text not in self.addresses:
            raise InputError("shift counts from a variable or a parameter. Give its name first, as in shift(u0,3).")
        row, place = self.addresses[origin.text]
        count = self._whole("the offset of a shift", self._write(offset, scope, arguments))
        if not 0 <= place + count < len(row):
            raise InputError(f"shift({origin.text},{count}) reaches past the declared names. Check its range.")
        return self._value(row[place + count], scope)

"""libSBML's trees as formulas in the syntax of model files."""

import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from itertools import pairwise
from typing import Any, Protocol

import libsbml

from jaxnsfd.errors import InputError, quoted
from jaxnsfd.models.constants import LONGEST_FORMULA, MOST_MATHML_ELEMENTS
from jaxnsfd.models.readers.sbml.document import unsupported
from jaxnsfd.models.readers.translated import ATOM, PRODUCT, SUM, Formula, bound, number

AVOGADRO = 6.02214179e23  # as the specification fixes it
Local = Mapping[str, tuple[str, str | None]]  # for each name, its formula and the identifier that it stands for, if any


def _kinds(prefix: str, values: Mapping[str, Any]) -> dict[int, Any]:
    return {getattr(libsbml, f"AST_{prefix}{name.upper()}"): value for name, value in values.items()}


SAME = ("abs", "exp", "floor", "factorial", "sin", "cos", "tan", "sinh", "cosh", "tanh", "min", "max", "piecewise")
CALLS = _kinds("FUNCTION_", {name: name for name in SAME} | {"ceiling": "ceil", "ln": "log"})
CALLS |= _kinds("FUNCTION_", {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")})
RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
TEMPLATES = {
    **_kinds("FUNCTION_", {name: f"(1/{inverse}({{0}}))" for name, inverse in RECIPROCALS.items()}),
    **_kinds("FUNCTION_", {f"arc{name}": f"a{inverse}(1/{{0}})" for name, inverse in RECIPROCALS.items()}),
    **_kinds("FUNCTION_", {"power": "({0}^{1})", "log": "(log({1})/log({0}))"}),
    **_kinds(
        "FUNCTION_", {"quotient": "(sign({0}/{1})*floor(abs({0}/{1})))", "rem": "(sign({0})*mod(abs({0}), abs({1})))"}
    ),
    **_kinds("LOGICAL_", {"not": "({0} == 0)", "implies": "max({0} == 0, {1} != 0)"}),
    **_kinds("CONSTANT_", {"e": repr(math.e), "pi": repr(math.pi), "true": "1", "false": "0"}),
    **_kinds("", {"power": "({0}^{1})", "name_avogadro": repr(AVOGADRO)}),
}
RELATIONS = _kinds("RELATIONAL_", {"eq": "==", "neq": "!=", "gt": ">", "geq": ">=", "lt": "<", "leq": "<="})
LOGIC = _kinds("LOGICAL_", {"and": "min(1, {})", "or": "max(0, {})"})


class Scope(Protocol):
    def value(self, name: str) -> str: ...
    def rate(self, name: str) -> str: ...
    def time(self) -> str: ...


def _operands(node: Any) -> list[Any]:
    """libSBML nests a long sum or product in pairs, which would use up Python's stack."""
    flat, pending = [], [node]
    while pending:
        part = pending.pop()
        if part is node or (
            part.getType() == node.getType() and node.getType() in (libsbml.AST_PLUS, libsbml.AST_TIMES)
        ):
            pending += [part.getChild(i) for i in reversed(range(part.getNumChildren()))]
        else:
            flat.append(part)
    return flat


def names_of(node: Any) -> set[str | None]:
    """The identifiers in a tree, and None for time and for a function call, which may read the time."""
    names, pending = set[str | None](), [node]
    while pending:
        part = pending.pop()
        if part.getType() in (libsbml.AST_NAME, libsbml.AST_NAME_TIME, libsbml.AST_FUNCTION):
            names.add(part.getName() if part.getType() == libsbml.AST_NAME else None)
        pending += map(part.getChild, range(part.getNumChildren()))
    return names


def _identifier(node: Any, local: Local) -> str | None:
    if node.getType() != libsbml.AST_NAME:
        return None
    return local[node.getName()][1] if node.getName() in local else str(node.getName())


def _root(degree: str, value: str) -> str:
    if degree == "2":
        return f"sqrt({value})"
    odd = degree.isdigit() and int(degree) % 2
    return f"(sign({value})*abs({value})^(1/{degree}))" if odd else f"({value}^(1/{degree}))"


class Writer:
    def __init__(self, functions: Mapping[str, Any]) -> None:
        self.functions, self.nodes = functions, 0
        self.calling: list[str] = []

    def write(self, node: Any, scope: Scope, local: Mapping[str, str] | None = None) -> str:
        """`local` holds the names that hide the model's own: a reaction's parameters."""
        try:
            return self._write(node, scope, {name: (own, own) for name, own in (local or {}).items()})[0]
        except RecursionError:
            raise InputError("its formulas nest past the limit. Simplify them.") from None
        except IndexError:
            raise InputError("an operator in its MathML has too few arguments. Correct it in an SBML editor.") from None

    def _write(self, node: Any, scope: Scope, local: Local) -> Formula:
        self.nodes += 1
        formula = self._formula(node, scope, local, lambda part: self._write(part, scope, local))
        if len(formula[0]) > LONGEST_FORMULA or self.nodes > MOST_MATHML_ELEMENTS:
            raise InputError("with its function definitions written out, it is over the size limit. Simplify them.")
        return formula

    def _formula(self, node: Any, scope: Scope, local: Local, write: Callable[[Any], Formula]) -> Formula:
        kind = node.getType()
        if kind == libsbml.AST_REAL_E:  # libSBML would multiply by a rounded power of ten
            return number(float(f"{Decimal(repr(node.getMantissa())):f}e{node.getExponent()}")), ATOM
        if node.isNumber():
            return number(node.getValue()), ATOM
        if kind == libsbml.AST_NAME:
            return local[node.getName()][0] if node.getName() in local else scope.value(node.getName()), ATOM
        if kind == libsbml.AST_NAME_TIME:
            return scope.time(), ATOM
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise unsupported("a delay")
        if kind == libsbml.AST_FUNCTION_RATE_OF:
            if (name := _identifier(_operands(node)[0], local)) is None:
                raise InputError("rateOf is applied to a formula. Apply it to one identifier.")
            return f"({scope.rate(name)})", ATOM
        parts = [write(operand) for operand in _operands(node)]
        atoms = [bound(part, ATOM) for part in parts]
        if kind == libsbml.AST_PLUS:
            return " + ".join(part[0] for part in parts) or "0", SUM
        if kind == libsbml.AST_MINUS:
            return f"{parts[0][0]} - " * (len(parts) > 1) + "-" * (len(parts) == 1) + bound(parts[-1], PRODUCT), SUM
        if kind == libsbml.AST_TIMES:
            return "*".join(bound(part, PRODUCT) for part in parts) or "1", PRODUCT
        if kind == libsbml.AST_DIVIDE:
            return f"{bound(parts[0], PRODUCT)}/{atoms[1]}", PRODUCT
        if kind == libsbml.AST_FUNCTION:
            return self._call(node.getName(), list(zip(atoms, (_identifier(x, local) for x in _operands(node)))), scope)
        return self._operator(node, atoms, [part[0] for part in parts]), ATOM

    @staticmethod
    def _operator(node: Any, atoms: list[str], texts: list[str]) -> str:
        kind, truths = node.getType(), [f"({atom} != 0)" for atom in atoms]
        if kind == libsbml.AST_FUNCTION_PIECEWISE and len(texts) < 2:
            return atoms[0] if atoms else "nan()"
        if kind in CALLS:
            return f"{CALLS[kind]}({', '.join(texts)})"
        if kind == libsbml.AST_FUNCTION_LOG and atoms[:-1] in ([], ["10"]):
            return f"log10({texts[-1]})"
        if kind == libsbml.AST_FUNCTION_ROOT:
            return _root(atoms[0] if len(atoms) > 1 else "2", atoms[-1])
        if kind in TEMPLATES:
            return str(TEMPLATES[kind].format(*atoms))
        if kind in RELATIONS:
            tests = [f"({a} {RELATIONS[kind]} {b})" for a, b in pairwise(atoms)]
            return tests[0] if len(tests) == 1 else f"min({', '.join(['1', *tests])})"
        if kind in LOGIC:
            return str(LOGIC[kind].format(", ".join(truths)).replace(", )", ")"))
        if kind == libsbml.AST_LOGICAL_XOR:
            return f"mod({' + '.join(truths) or 0}, 2)"
        raise unsupported("a MathML element", node.getName() or "unknown")

    def _call(self, name: str, arguments: list[tuple[str, str | None]], scope: Scope) -> Formula:
        definition = self.functions.get(name)
        if definition is None or definition.getBody() is None:
            raise InputError(f"it calls {quoted(name)}, which it does not define. Add the function definition.")
        if name in self.calling:
            raise InputError(f"the function definition {quoted(name)} is circular: it calls itself. Break the circle.")
        names = [definition.getArgument(i).getName() for i in range(definition.getNumArguments())]
        if len(names) != len(arguments):
            raise InputError(f"{quoted(name)} takes {len(names)} argument(s), not {len(arguments)}. Correct the call.")
        self.calling.append(name)
        formula = self._write(definition.getBody(), scope, dict(zip(names, arguments)))
        self.calling.pop()
        return formula

"""The noise of a model file: the table [noise], and white noises that the equations name."""

from collections.abc import Collection, Mapping
from typing import Any

import sympy

from jaxnsfd.errors import InputError, quoted, unknown
from jaxnsfd.models.formulas.derivative import partial_derivative
from jaxnsfd.models.formulas.parser import plain_name
from jaxnsfd.models.network.sums import Naming
from jaxnsfd.models.noise import FormulaNoise, Process, check_calculus, is_stratonovich
from jaxnsfd.models.readers.entries import formula_of, within

EACH_NODE = "each_node"


def white_noises(document: Mapping[str, Any]) -> list[str]:
    """The names in `wiener`, each of which stands for dW/dt in the equations."""
    names = document.get("wiener", [])
    if not isinstance(names, list) or not all(isinstance(name, str) and name.isidentifier() for name in names):
        raise InputError('wiener must be a list of names, such as ["w"].')
    if names and "network" in document:
        raise InputError("wiener cannot say which nodes share a process. Write the noise of a network in [noise].")
    return list(dict.fromkeys(map(plain_name, names)))


def taken_apart(
    equations: dict[str, sympy.Expr], white: Collection[str]
) -> tuple[dict[str, sympy.Expr], list[Process]]:
    """The equations without their white noises, and the process of each."""
    silent, processes = dict.fromkeys(map(sympy.Symbol, white), sympy.S.Zero), []
    for noise in silent:
        terms = {i: partial_derivative(x, noise) for i, x in enumerate(equations.values()) if x.has(noise)}
        for i, term in terms.items():
            equation = list(equations.values())[i]
            if term.has(*silent) or any(part.has(noise) for part in equation.atoms(sympy.Function)):
                raise InputError(
                    f"equation {quoted(list(equations)[i])}: the white noise {quoted(noise)} has a meaning only as a "
                    f"factor of a term, as in sigma*x*{noise}. Take it out of any function, power or divisor."
                )
        processes += [Process(terms, False, noise.name)] * bool(terms)
    return {name: x.xreplace(silent) for name, x in equations.items()}, processes


def read_noise(
    document: Mapping[str, Any],
    table: Mapping[str, Any],
    names: dict[str, sympy.Expr],
    variables: list[str],
    naming: Naming,
    found: list[Process],
) -> FormulaNoise | None:
    """`found` are the processes that the equations themselves hold."""
    stratonovich, processes = is_stratonovich(document.get("calculus", "ito")), list(found)
    for key, entry in table.items():
        is_named = isinstance(entry, Mapping)
        given, terms = dict(entry) if is_named else {key: entry}, {}
        each = given.pop(EACH_NODE) if isinstance(given.get(EACH_NODE), bool) else not is_named
        for name, text in given.items():
            with within(f"[noise.{key}]" if is_named else "[noise]"):
                if plain_name(name) not in variables:
                    raise unknown("variable", name, variables)
                with within(quoted(name)):
                    terms[variables.index(plain_name(name))] = formula_of(text, names, naming)
        processes += [Process(terms, each, key * is_named)] * bool(terms)
    check_calculus(stratonovich, document.get("kind"))
    return FormulaNoise(stratonovich, tuple(processes), naming.sums) if processes else None

"""Model files in TOML."""

import graphlib
import math
import re
import tomllib
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from jaxnsfd.errors import InputError, listed, quoted, unknown
from jaxnsfd.models.constants import LONGEST_QUOTE, MOST_VARIABLES
from jaxnsfd.models.formulas.evaluate import value_of
from jaxnsfd.models.formulas.functions import OF_NETWORKS, name_of
from jaxnsfd.models.formulas.parser import NAME, NETWORK, TIME, names_in, plain_formula, plain_name
from jaxnsfd.models.model import KINDS, Frame, Model, bounds_of
from jaxnsfd.models.network.form import in_form_for_its_size
from jaxnsfd.models.network.graph import Graph
from jaxnsfd.models.network.sums import Naming
from jaxnsfd.models.network.system import NetworkSystem
from jaxnsfd.models.noise import CALCULI
from jaxnsfd.models.readers.entries import expression_of, formula_of, read_events, within
from jaxnsfd.models.readers.network import by_node, check_names, read_graph, warn_of_lone_nodes
from jaxnsfd.models.readers.noise import read_noise, taken_apart, white_noises
from jaxnsfd.models.switching.finding import Switching
from jaxnsfd.models.system import SymbolicSystem, System
from jaxnsfd.models.values import Value, at_nodes, frozen

TABLES = ("parameters", "definitions", "equations", "box", "start", "periodic", "outcomes", "noise")
KEYS = ("name", "kind", "forcing_period", "calculus", "wiener", "events", "network", *TABLES)
STRING_OR_REST = re.compile(r""""[^"\n]*"|'[^'\n]*'|[“”„]([^“”"\n]*)[“”"]|[‘’]([^‘’\n]*)[‘’]|(#.*)|([^"'“”„‘’#]+)""")

Tables = dict[str, dict[str, Any]]


class Circular(InputError):
    """Definitions or rules that depend on themselves."""


def _repaired(text: str) -> str:
    """Undoes a word processor's quotes, dashes and spaces, and quotes the Greek keys that TOML refuses bare."""

    def mend(match: re.Match[str]) -> str:
        if match[4] is not None:
            return plain_formula(f"#{match[4]}#")[1:-1]
        return f'"{match[1] or match[2]}"' if match[1] or match[2] else match[0]

    text = re.sub(r"(?m)^```\w*[ \t]*$", "", text)  # a fence, copied along from a page
    return re.sub(r"(?m)^[ \t]*(\w+)(?=[ \t]*=)", r'"\1"', STRING_OR_REST.sub(mend, text))


def valid_toml(text: str) -> tuple[str, dict[str, Any]]:
    """The text, mended if need be, and its contents."""
    for repair in (str, _repaired):
        try:
            return repair(text), tomllib.loads(repair(text))
        except RecursionError:
            raise InputError("its brackets nest past the limit. Remove some.") from None
        except ValueError as error:
            fault = str(error)[:LONGEST_QUOTE]
    place, lines = re.search(r"line (\d+)", fault), text.split("\n")
    line = f" in {quoted(lines[int(place[1]) - 1].strip())}" if place else ""
    raise InputError(
        f'not valid TOML: {fault}{line}. Formulas go in quotes, as in x = "r*x"; '
        "numbers look like 0.5 or 1e-3; each name stands once."
    )


def _table(document: dict[str, Any], key: str) -> dict[str, Any]:
    entries = document.get(key, {})
    if not isinstance(entries, dict):
        raise InputError(f"{key} must be a table. Write [{key}] on a line of its own, and its entries below.")
    for name in entries:
        if not re.fullmatch(NAME, plain_name(name)):
            raise InputError(f"{quoted(name)} in [{key}] is not a name. Use letters, digits and _, a letter first.")
    if len(plain := {plain_name(name): value for name, value in entries.items()}) < len(entries):
        raise InputError(f"two names in [{key}] are spellings of the same name. Rename one.")
    return plain


def _parameter(value: Any) -> float:
    expression = expression_of(value, {})
    if expression.free_symbols:
        raise InputError("it must be a number. Move a formula of time into [definitions].")
    return value_of(expression, {})


def _names(tables: Tables, networked: bool, white: list[str]) -> dict[str, sympy.Expr]:
    """What each name stands for, with the definitions written out."""
    homes = dict.fromkeys(white, "wiener")
    for key in ("parameters", "definitions", "equations"):
        for name in tables[key]:
            if homes.setdefault(name, key) != key:
                raise InputError(f"{quoted(name)} is in both [{homes[name]}] and [{key}]. Rename one.")
    definitions = tables["definitions"]
    names = {name: sympy.Symbol(name) for name in homes} | ({NETWORK: sympy.S.Zero} if networked else {})
    needs = {name: [n for n in names_in(str(text)) if n in definitions] for name, text in definitions.items()}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        raise Circular(f"the definitions or rules of {listed(error.args[1])} are circular. Break the circle.") from None
    for name in order:
        with within(f"definition {quoted(name)}"):
            names[name] = expression_of(definitions[name], names)
    return names


def _frame(
    document: dict[str, Any],
    tables: Tables,
    names: dict[str, sympy.Expr],
    values: dict[str, Value],
    graph: Graph | None,
) -> Frame:
    allowed, groups = set(map(sympy.Symbol, values)), tuple(tables["equations"]) if graph else ()
    names, known = {name: x for name, x in names.items() if name != NETWORK}, dict[tuple[type, Any], sympy.Expr]()

    def quantity(place: str, value: Any) -> sympy.Expr:
        if (key := (type(value), str(value))) not in known:
            with within(place):
                known[key] = expression = expression_of(value, names)
                if not expression.free_symbols <= allowed or any(
                    name_of(x) in OF_NETWORKS for x in expression.atoms(sympy.Function)
                ):
                    raise InputError("it depends on a variable or on time. Use numbers and parameters only.")
        return known[key]

    def entries(key: str, depth: int = 0) -> dict[str, Any]:
        with within(f"[{key}]") if graph else nullcontext():
            given = {n: by_node(x, graph) if graph and isinstance(x, dict) else x for n, x in tables[key].items()}
            return at_nodes(given, groups, graph.size if graph else 0, depth)

    def shared(place: str, value: Any) -> sympy.Expr:
        if any(np.ndim(values[x.name]) for x in quantity(place, value).free_symbols):
            raise InputError(f"{place} differs from node to node. Give one for the whole network.")
        return quantity(place, value)

    for name, period in tables["periodic"].items() if graph else ():
        if name not in groups or isinstance(period, list | dict):
            raise InputError(
                f"[periodic] {name}: an angle is one at every node. Give one period to one of {listed(groups)}."
            )
    box = {}
    for name, bounds in entries("box", 1).items():
        low, high = (quantity(f"[box] {name}", bound) for bound in bounds_of(name, bounds))
        box[name] = low, high
    start = {name: quantity(f"[start] {name}", value) for name, value in entries("start").items()}
    periodic = {name: shared(f"[periodic] {name}", value) for name, value in entries("periodic").items()}
    period = shared("forcing_period", document["forcing_period"]) if "forcing_period" in document else None
    return Frame(box, start, periodic, period)


def _values(table: dict[str, Any], graph: Graph | None) -> dict[str, Value]:
    values: dict[str, Value] = {}
    for name, value in table.items():
        with within(f"parameter {quoted(name)}"):
            if not isinstance(value, list | dict):
                values[name] = _parameter(value)
            elif graph is None:
                raise InputError(f"it must be a finite number, not {quoted(value)}. Only a [network] takes lists.")
            else:
                values[name] = frozen(
                    [x if isinstance(x, float) and math.isfinite(x) else _parameter(x) for x in by_node(value, graph)]
                )
    return values


def _formulas(what: str, table: dict[str, Any], names: dict[str, sympy.Expr], naming: Naming) -> dict[str, sympy.Expr]:
    formulas = {}
    for name, value in table.items():
        with within(f"{what} {quoted(name)}"):
            formulas[name] = formula_of(value, names, naming)
    return formulas


def _check_conditions(outcomes: dict[str, sympy.Expr], moving: list[sympy.Symbol]) -> None:
    for name, condition in outcomes.items():
        switching = Switching(moving, [[condition]]).searched([])
        if (
            TIME in condition.free_symbols
            or not switching.switches
            or not switching.varying.isdisjoint(switching.held(condition).free_symbols)
        ):
            raise InputError(
                f'outcome {quoted(name)} must be a condition on the state, such as "x < 1e-6". '
                "Join two with * for and, or with max for or."
            )


def graph_in(document: dict[str, Any], folder: Path | None = None) -> Graph | None:
    if "network" not in document:
        return None
    lists = (entry for key in ("parameters", "start") for entry in _table(document, key).items())
    return read_graph(document["network"], folder, {name: len(x) for name, x in lists if isinstance(x, list)})


def read_toml(text: str, default_name: str) -> Model:
    document = valid_toml(text)[1]
    for key in document:
        if key not in KEYS:
            raise unknown("key", key, KEYS)
    tables = {key: _table(document, key) for key in TABLES}
    for key, entries in tables.items():
        for name, words in (("kind", KINDS), ("forcing_period", None), ("calculus", CALCULI)):
            if name in entries and (words is None or entries[name] in words):
                raise InputError(f"{name} stands inside [{key}]. Move it to the top of the file, above every table.")
    if not 0 < len(tables["equations"]) <= MOST_VARIABLES:
        raise InputError(f'it needs [equations] for 1 to {MOST_VARIABLES} variables, such as x = "x*(1 - x)".')
    graph, kind = graph_in(document), str(document.get("kind", "ode"))
    white = white_noises(document)
    names, values = _names(tables, graph is not None, white), _values(tables["parameters"], graph)
    arrays = {name: (np.shape(value), False) for name, value in values.items() if np.ndim(value)}
    naming = Naming(list(map(sympy.Symbol, [*tables["equations"], *arrays])))
    equations = _formulas("equation", tables["equations"], names, naming)
    equations, processes = taken_apart(equations, white) if white else (equations, [])
    for name in [name for name, x in names.items() if white and x.has(*map(sympy.Symbol, white))]:
        del names[name]  # white noise has no value at an instant, so only the equations may read it
    apart = Naming(list(map(sympy.Symbol, [*equations, *arrays])))
    noise = read_noise(document, tables["noise"], names, list(equations), apart, processes)
    events = read_events(document.get("events", []), names, tuple(equations), values, naming)
    outcomes = _formulas("outcome", tables["outcomes"], names, naming)
    _check_conditions(outcomes, [*map(sympy.Symbol, equations), *naming.sums])
    if graph is None:
        definitions = {name: names[name] for name in tables["definitions"] if name in names}
        system: System = SymbolicSystem(equations, tuple(values), definitions, events)
    else:
        check_names(equations, values)
        warn_of_lone_nodes(graph)
        system = NetworkSystem(equations, tuple(values), naming.sums, graph, arrays, events)
    frame = replace(_frame(document, tables, names, values, graph), outcomes=outcomes, noise=noise)
    return in_form_for_its_size(Model(str(document.get("name", default_name)), kind, text, system, values, frame))

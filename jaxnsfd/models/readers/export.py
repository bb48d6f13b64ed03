"""A model as the text of a model file, with the numbers that it has now."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from jaxnsfd.errors import InputError
from jaxnsfd.models.formulas.parser import plain_name
from jaxnsfd.models.model import Model, check_model, frame_of, node_variables, system_of
from jaxnsfd.models.network.graph import Graph
from jaxnsfd.models.readers.edges import table_of_network
from jaxnsfd.models.readers.function import FunctionSystem
from jaxnsfd.models.readers.toml_file import graph_in, read_toml, valid_toml
from jaxnsfd.quiet import quietly
from jaxnsfd.records import plain

Changes = Mapping[str, Mapping[str, Any]]  # entries, by their tables
HELD_BACK = "(the edges)"  # tomlkit takes minutes over a long list


def _edited(text: str, changes: Changes, graph: Graph | None = None) -> str:
    import tomlkit

    document = tomlkit.parse(text)
    for key, entries in changes.items():
        for name, value in entries.items():
            table = document.setdefault(key, tomlkit.table())
            table[next((written for written in table if plain_name(written) == name), name)] = plain(value)
    if graph is None:
        return tomlkit.dumps(document)
    table = document.setdefault("network", tomlkit.table())
    for key in table.keys() & {"ring", "reach", "directed"}:
        del table[key]
    table.update({"edges": HELD_BACK, "nodes": list(graph.names) or graph.size})
    table.update({"directed": True} if graph.directed else {})
    rows = zip(graph.sources.tolist(), graph.targets.tolist(), graph.weights.tolist())
    edges = "".join(f"    {list(row if row[2] != 1 else row[:2])},\n" for row in rows)
    return tomlkit.dumps(document).replace(f'edges = "{HELD_BACK}"', f"edges = [\n{edges}]")


def self_contained(text: str, folder: Path, network: Any, given: Changes) -> str:
    """The text of a network with its edges in it: those of its table, or of `network`.

    Lists among the `given` values are written in too, as they may differ from the file's in their length.
    """
    if network is not None and text.lstrip().startswith("<"):
        raise InputError("an SBML or Antimony model cannot be put on a network. Write it as TOML first, with to_toml.")
    mended, document = valid_toml(text)
    if network is not None:
        document["network"] = table_of_network(network)
    if not isinstance(table := document.get("network"), dict):
        return text
    changes: dict[str, dict[str, Any]] = {}
    for key, entries in given.items():
        known = document.get("parameters" if key == "parameters" else "equations", {})
        for name, value in entries.items() if isinstance(document.get(key, {}), dict) else ():
            if name in known and (network is not None or isinstance(value, list | tuple) or np.ndim(value)):
                value = plain(value if isinstance(value, list | tuple | dict) else np.asarray(value))
                changes.setdefault(key, {})[name] = document.setdefault(key, {})[name] = value
    if network is None and not isinstance(table.get("edges"), str):
        return _edited(mended, changes) if changes else text
    return _edited(mended, changes, graph_in(document, folder))


def _by_variable(model: Model, entries: dict[str, Any]) -> dict[str, Any]:
    """What all the nodes of a network have is written once."""
    for name in node_variables(model):
        members = [f"{name}_{node}" for node in range(system_of(model).nodes)]
        if all(member in entries for member in members):
            values = [entries.pop(member) for member in members]
            entries[name] = values[0] if values.count(values[0]) == len(values) else values
    return entries


def to_toml(model: Model) -> str:
    """The file's own text, comments included, with the values that were changed since it was read.

    >>> from jaxnsfd import load_model
    >>> "r = 2.0" in to_toml(load_model("logistic", {"r": 2}))
    True
    """
    check_model(model)
    if isinstance(system_of(model), FunctionSystem):
        raise InputError("a model that is a JAX function cannot be written as a model file.")
    (text, document), frame, box, start = valid_toml(model.text), frame_of(model), model.box, model.start
    with quietly():  # of what was said when it was read
        original = read_toml(model.text, model.name).parameters
    # What was read from the file is a formula; what has been set since is a plain number.
    entries: dict[str, dict[str, Any]] = {
        "box": {n: list(box[n]) for n, bounds in frame.box.items() if not isinstance(bounds[0], sympy.Expr)},
        "start": {n: start[n] for n, value in frame.start.items() if not isinstance(value, sympy.Expr)},
    }
    changes = {"parameters": {n: x for n, x in model.parameters.items() if not np.array_equal(x, original[n])}}
    for key, changed in entries.items():
        own = {n: changed[n] for n in map(plain_name, document.get(key, {})) if n in changed}
        changes[key] = _by_variable(model, changed) | own
    return _edited(text, changes) if any(changes.values()) else text

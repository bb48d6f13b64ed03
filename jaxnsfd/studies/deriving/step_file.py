"""A step of fixed size as the text of a model file of the kind "map"."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from jaxnsfd.errors import printable
from jaxnsfd.models.constants import FEW_ROUNDINGS, LONGEST_FORMULA
from jaxnsfd.models.formulas.parser import TIME, parse
from jaxnsfd.models.model import Model, frame_of
from jaxnsfd.models.probes import rates_at
from jaxnsfd.models.readers.entries import FLAGS
from jaxnsfd.models.readers.toml_file import read_toml
from jaxnsfd.models.space import space_of
from jaxnsfd.schemes.method import Method, method_text
from jaxnsfd.studies.deriving.checks import Points
from jaxnsfd.studies.deriving.steps import WrittenStep, guarded


def step_file(model: Model, method: Method, dt: float, step: WrittenStep, phi: str, assumed: Iterable[str]) -> str:
    """The map's time counts steps, so the model's time is that count times dt."""
    import tomlkit

    notation, variables = step.notation, model.variables

    def text(formula: sympy.Expr) -> str:
        return notation.text(guarded(formula).xreplace({TIME: TIME * notation.dt}))

    document: dict[str, Any] = {"name": f"{printable(model.name)}; {method_text(method.scheme.name, dt, method.q)}"}
    document["kind"] = "map"
    if (period := frame_of(model).forcing_period) is not None:
        steps = float(model.forcing_period or period) / dt
        document |= {"forcing_period": round(steps)} if abs(steps - round(steps)) < FEW_ROUNDINGS * steps else {}
    own = {notation.dt.name: dt} | ({} if method.q is None else {notation.q.name: method.q})
    document["parameters"] = {name: float(value) for name, value in {**model.parameters, **own}.items()}
    stages = {notation.phi: parse(phi, {"dt": notation.dt, "q": notation.q}), **step.stages}
    used = set().union(*(formula.free_symbols for formula in stages.values()))
    inline = {new: stages.pop(new) for new in notation.new.values() if new not in used}
    document["definitions"] = {symbol.name: text(formula) for symbol, formula in stages.items()}
    document["equations"] = {x.name: text(inline.get(new, new)) for x, new in notation.new.items()}
    tables = {"box": {name: list(bounds) for name, bounds in model.box.items()}, "start": model.start}
    tables |= {"periodic": model.periodic, "outcomes": {n: text(x) for n, x in frame_of(model).outcomes.items()}}
    document |= {key: entries for key, entries in tables.items() if entries}
    for event in step.system.events:
        entry: dict[str, Any] = {"when": text(event.trigger)}
        entry = entry if event.period is None else {"every": text(event.period / notation.dt)}
        entry |= {flag: getattr(event, flag) for flag in FLAGS} | {"priority": text(event.priority)}
        entry["set"] = {variables[i]: text(value) for i, value in event.changes.items()}
        document.setdefault("events", []).append(entry)
    remarks = [f"One step of {method.scheme.name}, as a map. It assumes {condition}." for condition in assumed]
    return "".join(f"# {remark}\n" for remark in remarks) + tomlkit.dumps(document)


def is_too_long(step: WrittenStep) -> bool:
    """Whether a stage, with those before it written out, is sure to be over the limit of a model file."""
    sizes: dict[sympy.Expr, int] = {}
    for symbol, formula in step.stages.items():
        sizes[symbol] = sum(sizes.get(part, 1) for part in sympy.preorder_traversal(guarded(formula)))
    return max(sizes.values()) > LONGEST_FORMULA


def error_of_file(text: str, points: Points, dt: float) -> float:
    """How far the file, read as any model file is, differs from the running step. Some variables are 0 here."""
    model, generator = points.models[0], np.random.default_rng(0)
    absent = (generator.random(points.states.shape) < 0.25) & (space_of(model).low == 0)
    counts = np.arange(len(absent), dtype=float)
    here = replace(points, models=[model], states=points.states * ~absent, dts=counts * 0 + dt, times=counts * dt)
    return here.error_of_update(rates_at(read_toml(text, model.name), here.states, counts))

"""The declarations of an .ode file as the text of a model file. Each name keeps the spelling of its declaration."""

import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from jaxnsfd.errors import InputError, quoted, unknown
from jaxnsfd.models.readers.entries import within
from jaxnsfd.models.readers.translated import ATOM, Formula, Translated, entry_line, model_text, number
from jaxnsfd.models.readers.xppaut.declarations import Declarations, Kind
from jaxnsfd.models.readers.xppaut.flags import events_of, started
from jaxnsfd.models.readers.xppaut.lines import unsupported
from jaxnsfd.models.readers.xppaut.options import angles_of, box_of, first_time, is_map
from jaxnsfd.models.readers.xppaut.writer import FORCING_PERIOD, Writer

# How the reader of model files says where an error lies.
SUBJECT = re.compile(
    r'(?:equation|definition|parameter|the \w+ of) "(\w+)"|\[start\] (\w+)|.*? rules of (\w+)|(event \d+)'
)


def _starts(declared: Declarations, writer: Writer) -> dict[str, Formula]:
    """A variable starts at 0, or as the last line says. XPPAUT computes the starts of arrays after all others."""
    variables = declared.of(Kind.VARIABLE)
    jumping = {
        key: (number(float(declared.entries[key].formula)), ATOM) for key in writer.names if key in writer.jumping
    }
    starts = dict.fromkeys(variables, ("0", ATOM)) | jumping
    for line, name, text in sorted(declared.starts, key=lambda start: start.line.has_range):
        with within(line.place):
            if (key := name.lower()) not in variables:
                raise unknown("variable", name, (entry.name for entry in variables.values()))
            starts[key] = writer.write(writer.tree(text, line.place), jumping)
            if not writer.constant(starts[key][0]):
                raise InputError("a start must be finite, and not depend on a variable or on time. Correct it.")
    return started(declared.flags, writer, starts)


def _aux(declared: Declarations, writer: Writer) -> dict[str, tuple[str, str]]:
    """The place and the formula of each aux quantity, unless it only repeats the quantity that has its name."""
    found = {}
    for entry in declared.aux:
        with within(entry.place):
            text = writer.write(writer.tree(entry.formula, entry.place))[0]
        if text != writer.names.get(key := entry.name.lower()):
            found[writer.fresh(f"{entry.name}_aux" if key in writer.taken else entry.name)] = entry.place, text
    return found


def _reads(writer: Writer, used: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Each fixed quantity and derived parameter on which the `used` formulas depend, with each key that it reads."""
    pending, unseen = (
        [key for text in used for key in writer.read_by(text)],
        writer.declared.of(Kind.FIXED, Kind.DERIVED),
    )
    for key in pending:
        for other in writer.read_by(writer.text_of(key)) if unseen.pop(key, None) else ():
            pending.append(other)
            yield key, other


def _check_order(declared: Declarations, writer: Writer, used: Iterable[str]) -> None:
    """XPPAUT computes derived parameters once, and fixed quantities in the order of the file at each evaluation.

    So a fixed quantity from further down has the value of the evaluation before. In a map that is another model. In
    differential equations it is an error of the size of the step, and ours is the trajectory to which XPPAUT's tends.
    """
    order = {key: place for place, key in enumerate(declared.of(Kind.FIXED))}
    moving, stale = {"t", *declared.of(Kind.VARIABLE, Kind.FIXED, Kind.WIENER)}, []
    for key, other in _reads(writer, used):
        entry, name = declared.entries[key], quoted(writer.names.get(other, other))
        if entry.kind is Kind.DERIVED and other in moving:
            raise InputError(
                f"{entry.place}: the derived parameter {quoted(entry.name)} reads {name}, which is no parameter, "
                "and XPPAUT would not keep it up to date. Remove the !, which makes it a fixed quantity."
            )
        if entry.kind is Kind.FIXED and order.get(other, -1) >= order[key]:
            stale.append(
                f"{entry.place}: {quoted(entry.name)} reads {name} before {declared.entries[other].place} computes it"
            )
    advice = "Define each fixed quantity above those that use it."
    if stale and is_map(declared):
        raise InputError(f"{stale[0]}, so XPPAUT would take the stale value of the step before. {advice}")
    if stale:
        warnings.warn(
            f"{stale[0]}{f', and there are {len(stale) - 1} more such uses' * (len(stale) > 1)}. XPPAUT takes a stale "
            f"value there, and jaxnsfd the present one, so the two agree only if XPPAUT's steps are small. {advice}",
            stacklevel=1,
        )


def _tables(writer: Writer, starts: dict[str, Formula]) -> dict[str, dict[str, Any]]:
    """A parameter that a flag sets is a variable. One that a sum was written out with is a definition, and stays."""
    tables = {table: dict[str, Any]() for table in ("parameters", "definitions", "equations")}
    for key, name in writer.names.items():
        if (entry := writer.declared.entries[key]).kind is Kind.WIENER:
            continue
        if entry.kind is not Kind.PARAMETER:
            tables["equations" if entry.kind is Kind.VARIABLE else "definitions"][name] = writer.text_of(key)
        elif key not in writer.jumping:
            tables["definitions" if key in writer.built_in else "parameters"][name] = float(entry.formula)
    tables["equations"] |= {name: "0" for key, name in writer.names.items() if key in writer.jumping}
    frame: dict[str, dict[str, Any]] = {
        "box": box_of(writer.declared),
        "start": {key: float(x) if re.fullmatch(r"-?[\d.]+", x) else x for key, (x, _) in starts.items()},
        "periodic": angles_of(writer.declared),
    }
    return tables | {table: {writer.names[key]: x for key, x in entries.items()} for table, entries in frame.items()}


def _head(writer: Writer, used: list[str]) -> list[str]:
    head = ["# From XPPAUT."]
    if writer.t0 and any("t" in writer.read_by(text) for text in [*used, *writer.texts.values()]):
        head.append(f"# Time counts from t0 = {writer.t0:g}.")
        warnings.warn(f"time counts from the file's t0, so that t = 0 is XPPAUT's t = {writer.t0:g}.", stacklevel=1)
    if is_map(writer.declared):
        head.append(entry_line("kind", "map"))
    if white := [writer.names[key] for key in writer.declared.of(Kind.WIENER)]:
        head.append(entry_line("wiener", white))
    if FORCING_PERIOD in writer.names:
        head.append(entry_line(FORCING_PERIOD, writer.names[FORCING_PERIOD]))
    return head


def translation_of(declared: Declarations) -> Translated:
    if period := declared.entries.get(FORCING_PERIOD):  # it may be in quotes, as in a model file
        declared.entries[FORCING_PERIOD] = period._replace(formula=period.formula.strip(' "'))
    targets = {name.lower() for flag in declared.flags for name, _ in flag.changes}
    writer = Writer(declared, targets & declared.of(Kind.PARAMETER).keys(), first_time(declared))
    if declared.flags and is_map(declared):
        with within(declared.flags[0].place):
            raise unsupported("a global flag in a map", "Put the jump into the equations, with if()then()else().")
    for key in writer.names:
        with within(declared.entries[key].place):
            writer.text_of(key)
    starts, aux, events = _starts(declared, writer), _aux(declared, writer), events_of(declared.flags, writer)
    used = [*map(writer.text_of, declared.of(Kind.VARIABLE)), *(text for _, text in aux.values())]
    used += [text for _, event in events for text in (event["when"], *event["set"].values())]
    _check_order(declared, writer, [*used, *(text for text, _ in starts.values())])
    tables = _tables(writer, starts)
    tables["definitions"] |= {name: text for name, (_, text) in aux.items()}
    lines = [line for _, event in events for line in ("", "[[events]]", *(entry_line(*x) for x in event.items()))]
    places = {name: declared.entries[key].place for key, name in writer.names.items()}
    places |= {name: place for name, (place, _) in aux.items()}
    places |= {f"event {count}": place for count, (place, _) in enumerate(events, start=1)}

    def reworded(message: str) -> str:
        place = places.get(found[found.lastindex or 0]) if (found := SUBJECT.match(message)) else None
        return f"{place}: {message}" if place else message

    return Translated(model_text(_head(writer, used), {key: x for key, x in tables.items() if x}, lines), reworded)

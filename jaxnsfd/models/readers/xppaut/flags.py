"""XPPAUT's global flags as events.

A flag makes its assignments one after another, and each sees the variables that the earlier ones have set. Parameters
change only at the end, and fixed quantities keep their values from before. An event takes all its new values from the
state before it, so the earlier assignments are written into the later ones.
"""

from typing import Any

from jaxnsfd.errors import InputError, unknown
from jaxnsfd.models.readers.entries import within
from jaxnsfd.models.readers.translated import ATOM, Formula, number
from jaxnsfd.models.readers.xppaut.declarations import Flag, Kind
from jaxnsfd.models.readers.xppaut.lines import unsupported
from jaxnsfd.models.readers.xppaut.writer import Scope, Writer, is_condition

PRINTS = "out_put"  # an assignment to it only writes a row
UNSUPPORTED = {"arret": "a flag that ends the run (arret)", "no_interp": "a flag at the end of a step (no_interp)"}


def _assigned(flag: Flag, writer: Writer, before: Scope) -> dict[str, Formula]:
    """The new values that a flag gives, by the keys of what it sets."""
    scope, changes, entries = dict(before), {}, writer.declared.entries
    for name, text in flag.changes:
        kind = entries[key].kind if (key := name.lower()) in entries else None
        if kind in (Kind.VARIABLE, Kind.PARAMETER):
            changes[key] = writer.write(writer.tree(text, flag.place), scope)
            scope |= {key: changes[key]} if kind is Kind.VARIABLE else {}
        elif key in UNSUPPORTED:
            raise unsupported(UNSUPPORTED[key])
        elif key != PRINTS:
            settable = writer.declared.of(Kind.VARIABLE, Kind.PARAMETER).values()
            raise unknown("variable or parameter", name, (entry.name for entry in settable))
    return changes


def events_of(flags: list[Flag], writer: Writer) -> list[tuple[str, dict[str, Any]]]:
    """The place and the entries of each event. Flags with the same sign and condition act as one."""
    together, events = dict[tuple[int, str], list[Flag]](), []
    for flag in flags:
        if flag.sign:
            together.setdefault((flag.sign, flag.condition.lower()), []).append(flag)
    for (sign, condition), group in together.items():
        changes = dict[str, Formula]()
        for flag in group:
            with within(flag.place):
                variables = {key: value for key, value in changes.items() if key not in writer.jumping}
                changes |= _assigned(flag, writer, variables)
        with within(place := group[0].place):
            if is_condition(tree := writer.tree(condition, place)):
                raise InputError(
                    "a flag fires where its condition changes sign, which a comparison never does. "
                    "Write a difference, such as v-1 for v>1."
                )
            when = f"{writer.write(tree)[0]} {'>=' if sign > 0 else '<='} 0"
        if changes:
            events.append((place, {"when": when, "set": {writer.names[key]: x[0] for key, x in changes.items()}}))
    return events


def started(flags: list[Flag], writer: Writer, starts: dict[str, Formula]) -> dict[str, Formula]:
    """The starts after the flags of the form global 0 t {…}, with which XPPAUT's users compute them.

    XPPAUT fires such a flag more than once, so it has a meaning only if firing it again changes nothing.
    """
    time = {"t": (number(writer.t0), ATOM)}
    for flag in (flag for flag in flags if flag.sign == 0):
        with within(flag.place):
            if flag.condition.lower() != "t" or writer.t0:
                raise unsupported(
                    "a global flag with the sign 0",
                    "XPPAUT fires it only if a step ends exactly at 0. Give the sign 1 for a rising condition, or -1.",
                )
            changes = _assigned(flag, writer, starts | time)
            starts = starts | changes
            if changes != _assigned(flag, writer, starts | time) or not all(
                writer.constant(text) for text, _ in changes.values()
            ):
                raise InputError(
                    "XPPAUT fires this flag several times at the start, so its values depend on the solver. "
                    "Compute them without fixed quantities, and without the old values of what it sets."
                )
    return starts

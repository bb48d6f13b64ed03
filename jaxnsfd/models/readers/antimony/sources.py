"""An Antimony file and those that it imports, checked and rewritten before libAntimony sees them.

Each import is found here, held to the model's folder, and replaced by the name of a checked copy. Comments and notes
are taken out, so that libAntimony cannot find an import where we saw a comment. It also miscounts their lines.
"""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from jaxnsfd.errors import InputError, quoted
from jaxnsfd.models.constants import MOST_IMPORTS, MOST_MODEL_BYTES
from jaxnsfd.models.formulas.parser import plain_formula
from jaxnsfd.models.readers.entries import within
from jaxnsfd.models.readers.sbml.document import DECLARATION, read_document, unsupported
from jaxnsfd.models.readers.translated import file_within
from jaxnsfd.text import decode, read_bytes

QUOTES = str.maketrans(dict.fromkeys("“”„", '"') | dict.fromkeys("’′", "'"))
FENCED = re.compile(r"\A(\s*)```\w*([ \t]*\n.*\n)```(\s*)\Z", re.DOTALL)  # as it is copied from a page
STRING = r'"(?:[^"\\\n]|\\[^\n])*"'
PIECE = re.compile(
    rf"(?P<blank>(?://|#)[^\n]*|/\*.*?\*/|\\[ \t]*\n)|(?P<note>```.*?```)|(?P<string>{STRING})"
    r'|(?P<unclosed>/\*|```|")|(?P<end>\n)|(?P<code>[^"#/`\\\n]+|.)',
    re.DOTALL,
)
IMPORT_OR_STRING = re.compile(rf'(?<![A-Za-z_])import\b(?:[ \t]*"([^"]*)")?|{STRING}')


class Source(NamedTuple):
    """The checked copy of a file."""

    name: str
    lines: list[str]
    places: list[str]  # of each line in the user's file, such as "line 3". An SBML file has none.


def _statements(text: str, file: str) -> Iterator[tuple[str, str]]:
    """The place and the text of each line that holds more than a comment, with continued lines joined."""
    pieces, line, place = list[str](), 1, ""
    for piece in PIECE.finditer(FENCED.sub(r"\1\2\3", text.translate(QUOTES)) + "\n\n"):
        kind, kept = piece.lastgroup, piece[0]
        if kind == "unclosed":
            raise InputError(f"line {line}{file}: the {kept} that opens here is never closed. Close it.")
        if kind == "code":
            kept = plain_formula(f"#{kept}#")[1:-1]
            if other := re.search(r"[^ -~\t]", kept):
                raise InputError(f"line {line}{file}: Antimony does not take {other[0]!r}. Spell names in ASCII.")
        elif kind != "string":
            kept = '""' if kind == "note" else " "
        pieces.append(kept)
        place = place or f"line {line}{file}" * (not kept.isspace())
        line += piece[0].count("\n")
        if kind == "end":
            yield from [(place, "".join(pieces))] if place else []
            pieces, place = [], ""


def _defused(text: str) -> str:
    """A string or an SBML document in which libAntimony cannot find the keyword, however it reads the rest."""
    return re.sub(r"import\b", "Import", text)


def _redirected(sources: dict[Path, Source], importers: list[Path], found: re.Match[str]) -> str:
    """An import that names the copy of its file. `importers` lead from the model to the file that holds it."""
    if found[0].startswith('"'):
        return _defused(found[0])
    with within("import"):
        if found[1] is None:
            raise InputError('it needs the name of a file in quotes, as in import "parts.ant".')
        path = file_within(importers[0].parent, found[1], importers[-1])
        if path in map(Path.resolve, importers):
            raise InputError(f"{quoted(found[1])} would import itself. Break the circle.")
        if len(sources) > MOST_IMPORTS:
            raise InputError(f"there are over {MOST_IMPORTS} files. Join some of them.")
        if path not in sources:
            _add(sources, [*importers, path], decode(read_bytes(path, MOST_MODEL_BYTES), path))
    return f'import "{sources[path].name}"'


def _add(sources: dict[Path, Source], importers: list[Path], text: str) -> None:
    path, is_imported = importers[-1], len(importers) > 1
    if is_imported and text.lstrip().startswith("<"):
        read_document(text)
        if "externalModelDefinition" in text:
            raise unsupported("a model from another file")
        declared = '<?xml version="1.0" encoding="UTF-8"?>' + _defused(DECLARATION.sub("", text))
        sources[path] = Source(f"source{len(sources)}.xml", [declared], [])
        return
    sources[path] = source = Source(f"source{len(sources)}.ant", [], [])
    for place, line in _statements(text, f" of {quoted(path.name)}" * is_imported):
        with within(place):
            source.lines.append(IMPORT_OR_STRING.sub(partial(_redirected, sources, importers), line))
        source.places.append(place)


def sources_of(text: str, path: Path) -> list[Source]:
    """The model's own file first, then each that it imports, directly or not."""
    sources = dict[Path, Source]()
    _add(sources, [path], text)
    return list(sources.values())

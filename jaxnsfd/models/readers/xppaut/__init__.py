"""XPPAUT's .ode files. A file is translated into the text of a model file, which is then read like any other.

The meaning of a file is the one that XPPAUT 6.11 gives it. A spelling that XPPAUT rejects is read if it can have only
one meaning, such as 2*-x or a comment after a formula.
"""

from pathlib import Path

from jaxnsfd.models.readers.translated import Translated
from jaxnsfd.models.readers.xppaut.declarations import declarations_in
from jaxnsfd.models.readers.xppaut.lines import lines_of
from jaxnsfd.models.readers.xppaut.translation import translation_of


def translate(text: str, path: Path) -> Translated:
    return translation_of(declarations_in(lines_of(text, path)))

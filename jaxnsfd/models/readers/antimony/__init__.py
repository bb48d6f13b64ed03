"""Antimony's .ant files. libAntimony turns a file into SBML, which the SBML reader takes from there."""

import json
import re
import subprocess
import sys
import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path

from jaxnsfd.errors import InputError, printable, quoted
from jaxnsfd.models.constants import ANTIMONY_BYTES, ANTIMONY_SECONDS, LONGEST_QUOTE, MOST_MODEL_BYTES
from jaxnsfd.models.readers.antimony.sources import Source, sources_of
from jaxnsfd.models.readers.translated import Translated

WORKER = Path(__file__).with_name("worker.py")
LIBRARY_PLACE = re.compile(r"Error in (?:model string|file '([^']*)'), line (\d+):\s*")
LINE_END = r"'\n'"  # in libAntimony's messages
# How Antimony spells what the SBML reader refuses without a name from the file.
SPELLINGS = {
    "an event with a delay": r"\bafter\b",
    "a delay": r"\bdelay\s*\(",
    "an algebraic rule": r"(?:^|[;:])\s*0\s*=(?![>=])",
    "a reaction with no kinetic law": r"[-=]>[^;]*;\s*(?:;|$)",
    "distrib": r"\b(?:normal|uniform|bernoulli|binomial|cauchy|chisquare|exponential|gamma|laplace|lognormal"
    r"|poisson|rayleigh)\s*\(",
}


def _run_library(sources: list[Source]) -> dict[str, str]:
    """libAntimony keeps global state, searches the working directory, and can crash or hang.

    So it runs in a process of its own, in a folder that holds nothing but the checked sources.
    """
    with tempfile.TemporaryDirectory() as folder:
        for source in sources:
            Path(folder, source.name).write_text("\n".join([*source.lines, ""]), encoding="utf-8", newline="\n")
        command = [sys.executable, "-P", str(WORKER), sources[0].name, "answer.json", str(ANTIMONY_BYTES)]
        try:
            run = subprocess.run(command, cwd=folder, input=b"", capture_output=True, timeout=ANTIMONY_SECONDS)
        except subprocess.TimeoutExpired:
            raise InputError(f"libAntimony did not finish it in {ANTIMONY_SECONDS} seconds. Simplify it.") from None
        if run.returncode:
            last = printable(run.stderr.decode(errors="replace").strip().rpartition("\n")[2])[:LONGEST_QUOTE]
            raise InputError(
                f"libAntimony crashed on it{f' ({last})' if last else ''}. "
                "Look for formulas or submodels that nest very deeply, and simplify them."
            )
        return dict(json.loads(Path(folder, "answer.json").read_text(encoding="utf-8")))


def _plain(message: str) -> str:
    return " ".join(printable(message).split())[:LONGEST_QUOTE]


def _with_line(message: str, sources: list[Source]) -> str:
    """The message, after the first line that has the construct or the name of which it speaks."""
    patterns = [spelling for words, spelling in SPELLINGS.items() if words in message]
    names = re.findall(r"""["'](\w+)["']""", message) + re.findall(r"rules of (\w+)", message)
    for pattern in [*patterns[:1], *(rf"\b{name}\b" for name in names)]:
        for source in sources:
            for place, line in zip(source.places, source.lines):
                if re.search(pattern, line):
                    return f"{place}: {message}"
    return message


def _library_error(message: str, sources: list[Source]) -> InputError:
    """libAntimony checks the SBML at the end of a model, so that its own line says nothing about such a fault."""
    found, (_, from_sbml, fault) = LIBRARY_PLACE.search(message), message.partition("from libSBML:")
    source = next((source for source in sources if found and source.name == found[1]), sources[0])
    if from_sbml or not found or not source.places:
        reason = _with_line(f"libAntimony cannot convert it: {' '.join((fault or message).split())}", sources)
        return InputError(f"{_plain(reason)} Correct the Antimony.")
    reason = _plain(message[found.end() :]).replace(f"end of line or {LINE_END}", LINE_END)
    place = source.places[min(int(found[2]), len(source.places)) - 1]
    return InputError(f"{place}: {reason.replace(LINE_END, 'end of line').removesuffix('.')}. Correct the Antimony.")


def translate(text: str, path: Path) -> Translated:
    if find_spec("antimony") is None:
        raise InputError('Antimony files need the package antimony. Install it with pip install "jaxnsfd[antimony]".')
    sources = sources_of(text, path)
    answer = _run_library(sources)
    if answer["error"]:
        raise _library_error(answer["error"], sources)
    if len(answer["sbml"]) > MOST_MODEL_BYTES:
        raise InputError(f"as SBML it is over the size limit of {MOST_MODEL_BYTES // 2**20} MB. Simplify it.")
    if not re.search("<listOf(Reactions|Rules|Events)", answer["sbml"]):
        main = "the part outside every model" if answer["main"] == "__main" else f"the model {quoted(answer['main'])}"
        raise InputError(
            f"{main} is the main one, and has no reaction, rule or event. Add one, such as S -> P; k*S, "
            "or move all statements into the model that is meant."
        )
    if answer["warnings"]:
        warnings.warn(f"libAntimony: {_plain(answer['warnings'])}", stacklevel=1)

    def reworded(message: str) -> str:
        message = re.sub(r"not valid SBML, at line \d+", "as SBML it is not valid", message)
        return _with_line(message.replace(" in an SBML editor", ""), sources)

    return Translated(answer["sbml"].replace(' id="__main"', "", 1), reworded)

"""Finding a model by its name or path."""

import os
from collections.abc import Mapping
from functools import lru_cache
from importlib import import_module, resources
from pathlib import Path
from typing import Any

from jaxnsfd.errors import InputError, quoted, unknown
from jaxnsfd.models.constants import MOST_MODEL_BYTES
from jaxnsfd.models.model import Model
from jaxnsfd.models.network.form import in_form_for_its_size
from jaxnsfd.models.readers.entries import within
from jaxnsfd.models.readers.export import self_contained
from jaxnsfd.models.readers.toml_file import read_toml
from jaxnsfd.models.readers.translated import Translated
from jaxnsfd.text import decode, read_bytes

BUILT_IN = resources.files("jaxnsfd.models") / "builtin"
# The readers of the formats that are known by their suffix. Each is imported only for a file of its own.
TRANSLATORS = {".ode": "jaxnsfd.models.readers.xppaut", ".ant": "jaxnsfd.models.readers.antimony"}


# Reading the same text again gives the same system, and so reuses its compiled kernels.
@lru_cache(maxsize=32)
def _read(text: str, name: str, amounts: bool) -> Model:
    try:
        if text.lstrip().startswith("<"):
            from jaxnsfd.models.readers.sbml import read_sbml

            return read_sbml(text, name, amounts)
        if amounts:
            raise InputError("--amounts is for the species of SBML and Antimony files, and this is none. Leave it out.")
        return read_toml(text, name)
    except RecursionError:
        raise InputError("its definitions or rules nest past the limit. Simplify them.") from None


def _translated(text: str, path: Path) -> Translated:
    reader = TRANSLATORS.get(path.suffix.lower())
    return import_module(reader).translate(text, path) if reader else Translated(text)


def _in_any_case(given: Mapping[str, Any] | None, model: Model) -> dict[str, Any]:
    """The entries under the model's own spellings, since XPPAUT's names ignore case."""
    spellings = {name.lower(): name for name in (*model.parameters, *model.variables)}
    return {spellings.get(name.lower(), name): value for name, value in (given or {}).items()}


def built_in_names() -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in BUILT_IN.iterdir() if file.name.endswith(".toml"))


def load_model(
    source: str | os.PathLike[str],
    parameters: Mapping[str, Any] | None = None,
    *,
    box: Mapping[str, tuple[float, float]] | None = None,
    start: Mapping[str, Any] | None = None,
    amounts: bool = False,
    network: Any = None,
) -> Model:
    """A built-in model by name, or the model in a file, with any of its numbers replaced.

    The file is TOML, SBML, XPPAUT (.ode) or Antimony (.ant). The species of SBML and Antimony are concentrations,
    unless `amounts` is set. `network` takes the place of the file's [network]: a NetworkX graph, or a matrix A, dense
    or sparse, with which sum_neighbours(other(x)) is A @ x.

    >>> load_model("mutualism", parameters={"r1": 0.4}).variables
    ('x', 'y')
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{quoted(source)} is no model name or path. For a JAX function, use function_model.")
    path = Path(source)
    if source in built_in_names():
        text = (BUILT_IN / f"{source}.toml").read_text(encoding="utf-8")
    elif os.path.exists(path) or path.suffix or len(path.parts) > 1:
        text = decode(read_bytes(path, MOST_MODEL_BYTES), path)
    else:
        raise InputError(f"no such file, and {unknown('built-in model', source, built_in_names())}")
    with within(str(path)):
        translated = _translated(text, path)
    with within(str(path)), translated.located():
        text = translated.text
        if network is not None or ("network" in text and not text.lstrip().startswith("<")):
            text = self_contained(text, path.parent, network, {"parameters": parameters or {}, "start": start or {}})
        model = _read(text, path.stem, bool(amounts))
    if path.suffix.lower() == ".ode":
        parameters, box, start = (_in_any_case(given, model) for given in (parameters, box, start))
    return in_form_for_its_size(model.replace(parameters=parameters, box=box, start=start))

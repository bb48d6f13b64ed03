"""The distribution of the parameters that a fit has estimated, from its record or from its stored summary."""

import json
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxnsfd.errors import InputError, finite, listed
from jaxnsfd.models.constants import MOST_TABLE_BYTES
from jaxnsfd.models.model import Model
from jaxnsfd.models.readers.entries import within
from jaxnsfd.studies.fitting.result import Fit
from jaxnsfd.studies.sweeps.draws.distributions import normal_quantiles
from jaxnsfd.text import decode, read_bytes

# Correlations that were rounded to three digits may give their matrix an eigenvalue this far below 0.
ROUNDED = 1e-2
NO_FIT = "it is no summary of a fit. Give the folder that fit --out wrote, its summary.json, or a table."


class Estimates(NamedTuple):
    """A multivariate normal distribution of the parameters, with logarithms in place of the positive ones."""

    names: tuple[str, ...]
    values: np.ndarray
    errors: np.ndarray
    positive: np.ndarray
    root: np.ndarray  # of the matrix of correlations
    notes: tuple[str, ...]

    def quantiles(self, points: np.ndarray) -> np.ndarray:
        """To first order, a logarithm has the relative error of its number, and the same correlations."""
        values = self.values + (shifts := normal_quantiles(points) @ self.root * self.errors)
        medians = self.values[self.positive]
        values[:, self.positive] = medians * np.exp(shifts[:, self.positive] / medians)
        return np.asarray(values)


def _root(correlations: np.ndarray) -> np.ndarray:
    """The symmetric square root, which unlike Cholesky's exists for correlations of ±1 too."""
    eigenvalues, vectors = np.linalg.eigh(correlations)
    is_sound = np.allclose(correlations, correlations.T) and np.allclose(correlations.diagonal(), 1)
    if not is_sound or eigenvalues[0] < -ROUNDED:
        raise InputError("its correlations contradict each other. Run the fit again.")
    return np.asarray(vectors * np.sqrt(eigenvalues.clip(0)) @ vectors.T)


def _estimates(model: Model, summary: Any) -> Estimates:
    found, notes = summary["parameters"], []
    if vague := [n for n, own in found.items() if own["standard_error"] is None or n in summary["undetermined"]]:
        raise InputError(
            f"the data do not determine {listed(vague)}, so there is no distribution to draw from. Fit again with "
            f"more data, or without {listed(vague[:1])} in --free and give it a range with --draw."
        )
    names = tuple(found)
    values, errors = (
        np.array([finite(f"the {key} of {name}", found[name][key]) for name in names])
        for key in ("value", "standard_error")
    )
    # A summary that does not say which parameters were kept positive is taken to be of this model.
    kept = summary.get("positive", [name for name in names if np.all(model.parameters.get(name, 0) > 0)])
    positive, pairs = np.isin(names, kept) & (values > 0) & (errors <= values), summary.get("correlations")
    root = _root(
        np.array([[finite("a correlation", pairs[a][b]) if pairs else a == b for b in names] for a in names], float)
    )
    if not names or errors.min() < 0:
        raise InputError(NO_FIT)
    if positive.any():
        notes.append(
            f"The fit kept {listed(np.array(names)[positive])} above 0, so these draws are lognormal, "
            "with the estimate as their median."
        )
    if not pairs and len(names) > 1:
        warnings.warn(
            "the fit has no correlations, so its parameters are drawn independently. Run the fit again to get them.",
            stacklevel=1,
        )
    if not summary["converged"]:
        warnings.warn("the fit has not converged, so its errors may mislead. See its warnings.", stacklevel=1)
    return Estimates(names, values, errors, positive, root, tuple(notes))


def _stored(model: Model, path: Path) -> Estimates:
    text = decode(read_bytes(path, MOST_TABLE_BYTES), path)
    with within(str(path)):
        try:
            return _estimates(model, json.loads(text))
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise InputError(NO_FIT) from None


def estimates_of(model: Model, source: Any) -> Estimates | None:
    """From a `Fit`, the file of its summary, or its folder. Anything else gives None."""
    if isinstance(source, Fit):
        fixed = [n for n in source.model.parameters if n in model.parameters and n not in source.parameters]
        estimates = _estimates(model, source.summary())
        if moved := [n for n in fixed if not np.array_equal(model.parameters[n], source.model.parameters[n])]:
            note = f"The fit was made with other values of {listed(moved)} than the model has here."
            return estimates._replace(notes=(*estimates.notes, note))
        return estimates
    if not isinstance(source, str | os.PathLike):
        return None
    if os.path.isdir(path := Path(source)):
        if not os.path.isfile(path / "summary.json"):
            raise InputError(f"{path} has no summary.json. Give the folder that fit --out wrote, or a table's file.")
        return _stored(model, path / "summary.json")
    if path.suffix.lower() == ".toml":
        raise InputError(f"{path}: a model has no standard errors. Give the folder that fit --out wrote, or a table.")
    return _stored(model, path) if path.suffix.lower() == ".json" else None

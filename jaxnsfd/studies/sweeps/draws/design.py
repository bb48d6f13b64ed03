"""The parameter values of a sweep over uncertain parameters: from distributions, from a table, or from a fit."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxnsfd.errors import InputError, listed, quoted, whole
from jaxnsfd.models.formulas.parser import plain_name
from jaxnsfd.models.model import Model, check_model, node_variables
from jaxnsfd.models.readers.entries import within
from jaxnsfd.models.readers.tables.draws import DrawTable, draw_table
from jaxnsfd.studies.sweeps.draws.distributions import Distribution, distribution_of, sobol_points
from jaxnsfd.studies.sweeps.draws.fits import estimates_of

# A power of 2, at which Sobol' points are most even. A share of so many draws is good to about three points in 100.
DEFAULT_DRAWS = 1024
# Each draw is a map of its own, and a share of so many is already good to one part in a thousand.
MOST_DRAWS = 1_000_000
# The values of all parameters in all draws, which take 400 MB.
MOST_VALUES = 5 * 10**7


@dataclass(frozen=True, eq=False)
class Design:
    """The values of some parameters in each draw."""

    names: tuple[str, ...]  # those with a distribution first, then those of the table or the fit, in their order
    values: np.ndarray  # a row for each draw and a column for each name, all finite
    sources: dict[str, str]  # for each name, a short text such as "uniform from 0.1 to 0.5", "a table" or "a fit"
    notes: tuple[str, ...] = ()  # whole sentences for the user


def _value_in(model: Model, name: str) -> float:
    """The model's own value of a parameter that can be drawn: a single one, or an entry of an array."""
    parameters = model.parameters
    if name not in parameters:
        model.replace(parameters={name: 0.5})  # for its messages, which a fraction also gets for an array of integers
        stem, _, index = name.rpartition("_")
        return float(parameters[stem][int(index)])
    if np.ndim(parameters[name]):
        raise InputError(
            f"{quoted(name)} is an array, and a draw is one number. Multiply it by a single parameter, and draw that."
        )
    return float(parameters[name])


def _distributions(model: Model, draw: Any) -> dict[str, Distribution]:
    if draw is not None and not (isinstance(draw, Mapping) and all(isinstance(name, str) for name in draw)):
        raise InputError(f'draw must map names to distributions, as in {{"a": "uniform:0:1"}}, not {quoted(draw)}.')
    found = {}
    for written, given in (draw or {}).items():
        _value_in(model, name := plain_name(written))
        if name in found:
            raise InputError(f"{quoted(name)} is drawn twice. Give it one distribution.")
        with within(f"the distribution of {quoted(name)}"):
            found[name] = distribution_of(given)
    return found


def _table(model: Model, source: Any) -> DrawTable:
    parameters = model.parameters
    if not parameters:
        raise InputError("the model has no parameters to draw. Name its uncertain numbers under [parameters].")
    entries = [f"{name}_{i}" for name, value in parameters.items() if np.ndim(value) == 1 for i in range(len(value))]
    names = list(dict.fromkeys([*parameters, *entries]))
    return draw_table(source, names, {*model.variables, *node_variables(model)})


def _rows(table: DrawTable, draws: int | None, generator: np.random.Generator) -> tuple[np.ndarray, list[str]]:
    """The rows that serve as draws, in the table's order, and a note if they are not simply all of them."""
    size = len(next(iter(table.columns.values())))
    if (count := draws or size) > size:
        raise InputError(f"the table has {size:,} rows, too few for {count:,} draws. Leave out --draws, or lower it.")
    if count > MOST_DRAWS:
        raise InputError(f"the table has {size:,} rows, over the limit of {MOST_DRAWS:,}. Thin it with --draws.")
    if table.weights is not None:
        # Systematic resampling, after a shuffle so that it cannot fall into step with interleaved chains.
        order = generator.permutation(np.flatnonzero(table.weights))
        marks = (np.arange(count) + generator.random()) / count
        rows = np.sort(order[np.searchsorted(np.cumsum(table.weights[order])[:-1], marks, "right")])
        return rows, [
            f"The {count:,} draws are taken from the table's {size:,} rows in proportion to their weights, so some "
            f"may repeat. The effective sample size of those rows is {1 / (table.weights**2).sum():,.0f}."
        ]
    if count == size:
        return np.arange(size), []
    note = f"The {count:,} draws are taken at random from the table's {size:,} rows. --seed changes which."
    return np.sort(generator.permutation(size)[:count]), [note]


def _drawn(model: Model, name: str, distribution: Distribution, points: np.ndarray) -> np.ndarray:
    with within(f"the distribution of {quoted(name)}"):
        values = distribution.quantiles(points)
    if distribution.is_normal and _value_in(model, name) > 0 and (negative := np.count_nonzero(values < 0)):
        warnings.warn(
            f"{quoted(name)} is positive in the model, but negative in {negative:,} of the {len(values):,} draws from "
            "its normal distribution. If it cannot be negative, use lognormal:MU:SIGMA.",
            stacklevel=1,
        )
    return values


def design_for(model: Model, draw: Any, draws: int | None, parameters: Any, seed: int | None) -> Design:
    """The draws from the distributions in `draw`, and from the table or the fit in `parameters`.

    Distributions and fits are sampled by a scrambled Sobol' sequence, so more draws begin with those of fewer.
    A table gives all its rows, or as many as `draws` asks for.

    >>> from jaxnsfd import load_model
    >>> design = design_for(load_model("logistic"), {"r": "uniform:1:2"}, 4, None, None)
    >>> sorted(int(4 * r) for r in design.values[:, 0])
    [4, 5, 6, 7]
    """
    check_model(model)
    draws = None if draws is None else whole("--draws", draws, 1, MOST_DRAWS)
    seed = 0 if seed is None else whole("seed", seed, 0)
    distributions = _distributions(model, draw)
    if not distributions and parameters is None:
        raise InputError("there is nothing to draw. Give --draw NAME=uniform:LOW:HIGH, or --parameters TABLE.")
    fit = estimates_of(model, parameters)
    table = None if fit or parameters is None else _table(model, parameters)
    others, source = (fit.names, "a fit") if fit else (tuple(table.columns if table else ()), "a table")
    for name in others:
        _value_in(model, name)
    if twice := [name for name in others if name in distributions]:
        raise InputError(f"{listed(twice)}: given both by --draw and by {source}. Leave out one of the two.")
    names, generator = (*distributions, *others), np.random.default_rng(seed)
    rows, thinning = _rows(table, draws, generator) if table else (np.arange(draws or DEFAULT_DRAWS), [])
    if len(rows) * len(names) > MOST_VALUES:
        raise InputError(
            f"{len(rows):,} draws of {len(names):,} parameters are over the limit of {MOST_VALUES:,} values. "
            "Use fewer --draws."
        )
    dimensions = len(distributions if table else names)
    points = sobol_points(len(rows), dimensions, seed) if dimensions else np.empty((len(rows), 0))
    if table:  # Sobol' points repeat their pattern every 2, 4, 8… rows, and so may a table
        points = points[generator.permutation(len(rows))]
    columns = [_drawn(model, name, own, column) for (name, own), column in zip(distributions.items(), points.T)]
    columns += [fit.quantiles(points[:, len(distributions) :])] if fit else []
    columns += [column[rows] for column in table.columns.values()] if table else []
    sources = {name: own.text for name, own in distributions.items()} | dict.fromkeys(others, source)
    notes = fit.notes if fit else table.notes if table else ()
    return Design(names, np.column_stack(columns), sources, (*notes, *thinning))

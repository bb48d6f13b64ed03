"""Fitting parameters and starting values to observations."""

import os
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxnsfd.errors import InputError, SolverWarning, listed, quoted, unknown, whole
from jaxnsfd.integrate.control import check_tolerances
from jaxnsfd.models.formulas.parser import plain_name
from jaxnsfd.models.model import Model, check_deterministic, is_switched, places_of, system_of
from jaxnsfd.models.probes import linearised_at
from jaxnsfd.models.space import spectral_radii, why_negative
from jaxnsfd.models.system import SymbolicSystem
from jaxnsfd.schemes import SchemeChoice
from jaxnsfd.stability.method import method_for
from jaxnsfd.studies.fitting.constants import (
    ATTEMPTS_A_ROW,
    CURVE_POINTS,
    DEFAULT_GUESSES,
    DIP,
    DISTINCT,
    FAR_BEHIND,
    FIRST_RTOL,
    LEAST_STEPS,
    MOST_ENTRIES,
    MOST_GUESSES,
    MOST_HALVINGS,
    MOST_STEPS,
    MOST_TO_START,
    RATE_PROBES,
    STEADY,
    STEPS_A_PERIOD,
    STEPS_A_RADIAN,
    STIFF_STEPS,
    TIE,
    WHOLE_STEP,
)
from jaxnsfd.studies.fitting.problem import LOG, Problem
from jaxnsfd.studies.fitting.result import Estimate, Fit, Series, start_name
from jaxnsfd.studies.fitting.search import any_sound, descend, explore, first_guesses
from jaxnsfd.studies.fitting.table import Observations, Reading, read_observations
from jaxnsfd.studies.fitting.uncertainty import errors_and_correlations
from jaxnsfd.tolerances import DIFFERENCE_STEP, ROUNDING, SAME_STATE, STANDARD_ERRORS

LOSSES = ("squares", "log")
BLOWS_UP = "the model blows up from every first guess. Set values closer to the data's with --set."


def _check(model: Model, data: Observations, free: tuple[str, ...], loss: str) -> None:
    if missing := [name for name in model.variables if name not in data.columns and name not in model.start]:
        raise InputError(f"{listed(missing)}: not in the data, and no start. Give one with --start {missing[0]}=VALUE.")
    count, unknowns = (
        np.count_nonzero(~np.isnan(data.values)),
        len(free) + len(data.groups) * len(set(data.columns) & set(model.variables)),
    )
    if count <= unknowns or data.span == 0:
        raise InputError(
            f"too few data: {count} observation(s) at {len(set(data.times))} time(s) for {unknowns} unknowns, the "
            "starts included. Free fewer parameters, or add data."
        )
    if loss == "log" and (data.values <= 0).any():
        row, column = np.argwhere(data.values <= 0)[0]
        raise InputError(
            f"row {data.rows[row]}, column {quoted(data.columns[column])}: {data.values[row, column]:g} has no "
            "logarithm. Use --loss squares, or leave cells that are zero or negative empty."
        )
    if model.kind == "map" and not np.allclose(data.gaps, data.gaps.round(), rtol=0, atol=WHOLE_STEP):
        raise InputError("this model is a map, so the times must be whole steps apart. Rescale them.")


def _begun(model: Model, seen: Mapping[str, np.ndarray]) -> Model:
    """The model from the first observations. If noise took a population's below 0, it begins as far above."""
    firsts = {name: float(values[0]) for name, values in seen.items()}
    mirrored = model.replace(
        start={n: abs(x) if -seen[n].min() < DIP * seen[n].max() else x for n, x in firsts.items()}
    )
    return model.replace(start=firsts) if min(firsts.values(), default=0) < 0 and why_negative(mirrored) else mirrored


def _first_starts(begun: Model, data: Observations) -> np.ndarray:
    """For each group, the first observation of each observed variable."""
    names, starts = [name for name in begun.variables if name in data.columns], []
    for rows in data.groups.values():
        columns = {name: data.values[rows, data.columns.index(name)] for name in names}
        start = _begun(begun, {name: x[~np.isnan(x)] for name, x in columns.items() if not np.isnan(x).all()}).start
        starts.append([start[name] for name in names])
    return np.array(starts)


def _problem(
    model: Model,
    data: Observations,
    free: tuple[str, ...],
    loss: str,
    scheme: SchemeChoice,
    rtol: float | None,
    atol: float | None,
) -> Problem:
    seen = {n: column[~np.isnan(column)] for n, column in zip(data.columns, data.values.T) if n in model.variables}
    begun, gaps = _begun(model, seen), data.gaps
    posed = partial(Problem, begun, data, free, loss)
    starts = _first_starts(begun, data)
    if model.kind == "map":
        return posed(method_for(begun, scheme, None), starts, gaps.round().astype(np.int64))
    states = np.tile(list(begun.start.values()), (RATE_PROBES, 1))
    for name, values in seen.items():
        states[:, model.variables.index(name)] = values[np.linspace(0, len(values) - 1, len(states)).astype(int)]
    span, rate = data.span, spectral_radii(linearised_at(begun, states, data.times[0])[1]).max(initial=0)
    steps = max(LEAST_STEPS, span * rate * STEPS_A_RADIAN, STEPS_A_PERIOD * span / (model.forcing_period or np.inf))
    tolerant = rtol is not None or atol is not None or is_switched(model)
    method = method_for(begun, scheme or ("rodas4" if steps > STIFF_STEPS else "dopri5" if tolerant else "rk4"), None)
    if tolerant or method.scheme.pair:
        counts = np.full(len(gaps), ATTEMPTS_A_ROW + (0 if method.scheme.stiff else int(min(steps, MOST_STEPS))))
        return posed(method, starts, counts, rtol or FIRST_RTOL, atol)
    # Where rows crowd, as on a logarithmic axis, much happens between them: each gap gets its share of steps.
    shares = np.maximum(gaps / span, (gaps > 0) * len(data.groups) / np.count_nonzero(gaps) / 2)
    counts = np.ceil(shares * min(steps, MOST_STEPS) * (1 - ROUNDING))
    return posed(method, starts, counts.astype(np.int64))


def _tied(problem: Problem, coordinates: np.ndarray, losses: np.ndarray, ended: np.ndarray) -> np.ndarray:
    """The rows at minima as good as the lowest, those nearest to the model's own values first.

    Evenly spaced data fit a cycle exactly as well if it runs a whole turn more between any two rows.
    """
    slack = TIE * losses.min() / (len(problem.progress) - len(problem.first))
    rows = np.flatnonzero((losses == losses.min()) | (ended & (losses <= losses.min() + slack)))
    distances = np.linalg.norm(coordinates[rows] - problem.coordinates(problem.first), axis=1)
    return rows[np.argsort(distances)]


def _minimise(problem: Problem, guesses: np.ndarray) -> tuple[Problem, np.ndarray, np.ndarray, np.ndarray, float]:
    """Halves the step until the estimates stand still. Every guess goes along, since the best may change."""
    coordinates = problem.coordinates(guesses)
    while not any_sound(problem, coordinates):
        if (
            problem.model.kind == "map"
            or (problem.counts.max() if problem.rtol else problem.counts.sum()) > MOST_TO_START
        ):
            raise InputError(BLOWS_UP)
        problem = problem.halved()
    found, losses, ended = descend(problem, explore(problem, coordinates))
    if not np.isfinite(losses).any():  # a guess may have moved to where only the first stretch of the data is sound
        found, losses, ended = descend(problem, coordinates)
    change = 0.0
    for _ in range(0 if problem.model.kind == "map" else MOST_HALVINGS):
        leader, problem = found[_tied(problem, found, losses, ended)[0]], problem.halved()
        # Those far behind are replaced by the leader, so that the descent does not wait for them.
        close = losses <= FAR_BEHIND * losses.min()
        found, losses, ended = descend(problem, np.where(close[:, None], found, leader))
        losses = np.where(close, losses, np.inf)
        before, best = problem.values(np.array([leader, found[_tied(problem, found, losses, ended)[0]]]))[0]
        errors, _ = _uncertainty(problem, best)
        reach = problem.scales(best) + np.where(errors > np.abs(best), errors, 0)
        if (change := float((np.abs(best - before) / reach).max())) <= STEADY:
            break
    if not np.isfinite(losses).any():
        raise InputError(BLOWS_UP)
    return problem, found, losses, ended, change


def _uncertainty(problem: Problem, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (residuals,), (jacobian,) = problem.residuals(values[None])
    if not np.isfinite(jacobian).all():
        return np.full(len(values), np.inf), np.eye(len(values))
    # A parameter that has sunk towards 0 still widens the errors of those that it could stand in for.
    sizes = np.maximum(problem.scales(values), problem.sizes)
    return errors_and_correlations(residuals, jacobian, sizes, problem.magnitude)


def _fitted_model(problem: Problem, values: np.ndarray) -> Model:
    model, data, count = problem.model, problem.data, len(problem.free)
    box = {}
    for name, column in zip(data.columns, data.values.T):
        low, high = np.nanmin(column), np.nanmax(column)
        if name in model.variables and not model.box and (high > 0 or (low < 0 and why_negative(model))):
            margin = (high - low or abs(high)) / 2
            ends = low - margin if low < 0 and why_negative(model) else 0, max(high + margin, 0)
            box[name] = float(f"{ends[0]:.2g}"), float(f"{ends[1]:.2g}")
    estimates = values.tolist()
    return model.replace(
        parameters=dict(zip(problem.free, estimates)), start=dict(zip(problem.started, estimates[count:])), box=box
    )


def _curve(problem: Problem, values: np.ndarray, group: int, rows: slice) -> tuple[np.ndarray, np.ndarray]:
    observed, steps = problem.data.times[rows], problem.steps[rows]
    times = np.linspace(observed[0], observed[-1], CURVE_POINTS)
    times = (
        observed[0] + np.unique((times - observed[0]).round())
        if problem.model.kind == "map"
        else np.union1d(times, observed)
    )
    counts = np.append(
        0,
        np.ceil(np.diff(times) / steps[np.searchsorted(observed, times[1:]).clip(max=len(steps) - 1)] - WHOLE_STEP),
    )
    counts = np.full(len(times), problem.counts.max()) if problem.rtol else counts.astype(np.int64)
    spare = 0, CURVE_POINTS + max(own.stop - own.start for own in problem.data.groups.values()) - len(times)
    found = problem.predictions(values[None, problem.own(group)], np.pad(times, spare, "edge"), np.pad(counts, spare))
    return times, found[0][0, : len(times)]


def _rival(names: Sequence[str], minima: np.ndarray, errors: np.ndarray) -> str:
    """Where another of the tied minima lies well outside the first one's errors, if one does."""
    apart = np.abs(minima - minima[0]) > STANDARD_ERRORS * errors + DISTINCT * np.abs(minima[0])
    row = apart.any(axis=1).argmax()
    return ", ".join(f"{names[i]} = {minima[row, i]:.4g}" for i in np.flatnonzero(apart[row]).tolist())


def _remarks(
    ended: bool, change: float, reached_by: int, guesses: int, undetermined: Sequence[str], rival: str
) -> list[str]:
    alone = reached_by == 1 < guesses
    remarks = {
        "The descent had not ended. Set better first values with --set, or free fewer parameters.": not ended,
        f"Halving the step still moves the estimates by {change:.1%}, so they may be the scheme's.": change > STEADY,
        "Only one first guess reached this minimum, so a better one may exist. Try more --guesses.": alone,
        f"The data cannot determine {listed(undetermined)}. Fix one of them, or observe more.": bool(undetermined),
        f"The data fit as well with {rival}. The estimates are those nearest to the model's values.": bool(rival),
    }
    return [remark for remark, applies in remarks.items() if applies]


def fit(
    model: Model,
    data: str | os.PathLike[str] | Mapping[str, Any],
    free: Sequence[str],
    *,
    loss: str = "squares",
    guesses: int = DEFAULT_GUESSES,
    seed: int = 0,
    time: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    group: str | None = None,
    scheme: SchemeChoice = None,
    rtol: float | None = None,
    atol: float | None = None,
) -> Fit:
    """Fits the `free` parameters, and the starts of the observed variables, by least squares.

    `data` is a CSV, TSV or xlsx file, or columns by name. `loss="log"` compares logarithms, for errors that grow
    with the counts. `time`, `time_unit`, `decimal` and `sheet` settle what a table may leave open. `group` is a column
    that parts the rows into experiments, each with a start of its own. `rtol` and `atol`
    ask for adaptive steps, and are tightened until the estimates stand still.

    >>> from jaxnsfd import load_model
    >>> data = {"t": [0, 1, 2, 3], "x": [10, 50, 90, 98.78]}
    >>> round(fit(load_model("logistic"), data, ["r"]).parameters["r"].value, 2)
    2.2
    """
    check_deterministic(model)
    names = tuple(dict.fromkeys(map(plain_name, [free] if isinstance(free, str) else free)))
    model.replace(parameters={name: model.parameters.get(name, 0) for name in names})  # for its messages
    places_of(model, names)
    if not names:
        raise InputError(f"no parameter is free. Name some of {listed(model.parameters)}.")
    if loss not in LOSSES:
        raise unknown("loss", loss, LOSSES)
    count, seed = whole("guesses", guesses, 1, MOST_GUESSES), whole("seed", seed, 0)
    derived = system.definitions if isinstance(system := system_of(model), SymbolicSystem) else {}
    observations = read_observations(
        data, [*model.variables, *derived], Reading(time, time_unit, decimal, sheet, group)
    )
    _check(model, observations, names, loss)
    problem = _problem(model, observations, names, loss, scheme, *check_tolerances(model, rtol, atol))
    if count * observations.values.size * len(problem.first) > MOST_ENTRIES:
        raise InputError(
            "so many data, unknowns and guesses are over the memory limit. Use fewer --guesses, or thin the data."
        )
    starts = first_guesses(problem, count, seed)
    problem, found, losses, endings, change = _minimise(problem, starts)
    tied = _tied(problem, found, losses, endings)
    minima, least, ended = problem.values(found[tied])[0], losses[tied[0]], bool(endings[tied[0]])
    best = minima[0]
    errors, correlations = _uncertainty(problem, best)
    determined = {name: i for i, name in enumerate(names) if np.isfinite(errors[i])}
    unknowns = (*names, *(start_name(name, own) for own in observations.groups for name in problem.started))
    estimates = [
        Estimate(value, error if np.isfinite(error) else None) for value, error in zip(best.tolist(), errors.tolist())
    ]
    vague = errors > problem.scales(best)
    undetermined = tuple(name for name, is_vague in zip(unknowns, vague) if is_vague)
    reached_by = int((np.abs(losses - least) <= SAME_STATE * least + DIFFERENCE_STEP**2 * problem.magnitude).sum())
    remarks = _remarks(ended, change, reached_by, count, undetermined, _rival(unknowns, minima, errors))
    for remark in remarks:
        warnings.warn(remark, SolverWarning, stacklevel=2)
    series = {}
    for number, (own, rows) in enumerate(observations.groups.items()):
        start = {name: estimates[place] for name, place in zip(problem.started, problem.own(number)[len(names) :])}
        series[own] = Series(
            start, observations.times[rows], observations.values[rows], *_curve(problem, best, number, rows)
        )
    first = next(iter(series.values()))
    return Fit(
        model=_fitted_model(problem, best),
        parameters=dict(zip(names, estimates)),
        start=first.start,
        converged=ended and change <= STEADY,
        undetermined=undetermined,
        loss=loss,
        sum_of_squares=float(least),
        observations=len(problem.progress),
        reached_by=reached_by,
        scheme=problem.method.scheme.name,
        dt=float(observations.gaps.max() if problem.rtol else problem.steps.max()),
        rtol=problem.rtol,
        halving_change=change,
        time_unit=observations.time_unit,
        warnings=tuple(remarks),
        columns=observations.columns,
        guesses=starts,
        times=first.times,
        observed=first.observed,
        curve_times=first.curve_times,
        curve=first.curve,
        groups={} if group is None else series,
        positive=tuple(name for name, kind in zip(names, problem.kinds) if kind == LOG),
        correlations={a: {b: float(correlations[i, j]) for b, j in determined.items()} for a, i in determined.items()},
    )

"""Every step of one long trajectory, in pieces of bounded size."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxnsfd.compiling.options import LOOP, PROBE, SHARING
from jaxnsfd.integrate.constants import LONE_ROWS, MOST_ATTEMPTS, MOST_VALUES, SAME_TIME, SMALLEST_RTOL
from jaxnsfd.integrate.devices import Layout
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import rows_in
from jaxnsfd.integrate.propagator import propagator_of, whole_steps
from jaxnsfd.integrate.recording.trajectory import (
    Batch,
    EachStep,
    EverySpan,
    pieces,
    runs_from,
    states_after,
)
from jaxnsfd.models.model import system_of
from jaxnsfd.models.probes import rows_for


class Piece(NamedTuple):
    """Consecutive steps. The first row repeats the last of the piece before."""

    times: np.ndarray
    states: np.ndarray
    between: Callable[["Piece", np.ndarray], np.ndarray]  # gives the states at times within the piece


def single_batch(dynamics: Dynamics) -> Batch:
    """The shape of a call that records one run. XLA makes one function of its fixed steps, if it is left free to."""
    rows = max(1, min(LONE_ROWS, MOST_VALUES // len(dynamics.model.variables)))
    return Batch(Layout(1, 1), rows, SHARING if dynamics.runs_freely else LOOP)


def _between(dynamics: Dynamics, piece: Piece, times: np.ndarray) -> np.ndarray:
    """Takes a shorter step from the row before each time."""
    slack = SAME_TIME * np.diff(piece.times).min(initial=dynamics.dt) + SMALLEST_RTOL * times
    rows = np.searchsorted(piece.times, times + slack, side="right") - 1
    states, spans = piece.states[rows], times - piece.times[rows]
    if (off := spans > slack).any():
        span = EverySpan(spans[off], piece.times[rows][off])
        runs = runs_from(dynamics, states[off], span.begin)
        runs = runs._replace(now=runs.now._replace(dt=2 * span.span))
        batch = Batch(Layout(rows_for(dynamics.model), 1), 1, SHARING if dynamics.runs_freely else PROBE)
        states[off] = states_after(dynamics, runs, span, batch)
    return states


def every_step(dynamics: Dynamics, start: np.ndarray, until: float, memory: Any = None) -> Iterator[Piece]:
    """The last step is shortened to end exactly at `until`. The pieces end early if the tolerance cannot be met.

    A path with noise has a `memory` to begin with, and no states between its steps.
    """
    steps, left = (MOST_ATTEMPTS, 0) if dynamics.runs_freely else whole_steps(0, np.float64(until), dynamics.dt)
    system, propagator, between = system_of(dynamics.model), propagator_of(dynamics), partial(_between, dynamics)
    piece, runs = Piece(np.zeros(1), start[None], between), runs_from(dynamics, start[None])
    runs = runs if memory is None else runs._replace(now=runs.now._replace(memory=memory))
    for rows in pieces(dynamics, runs, EachStep(until), int(steps), single_batch(dynamics)):
        times = np.append(piece.times[-1], rows.time)
        states = np.concatenate([piece.states[-1:], system.joined(rows.state)[:, 0]])
        running = propagator.running(dynamics.numbers, rows_in(rows, -1), until).all()
        if not (running or left or dynamics.runs_freely):
            times[-1] = until  # from which the product of the steps differs by rounding
        taken = slice(None) if (later := np.diff(times, prepend=-1) > 0).all() else later
        yield (piece := Piece(times[taken], states[taken], between))
        if not running:
            break
    if left:
        times = np.array([piece.times[-1], until])
        yield Piece(times, np.concatenate([piece.states[-1:], between(piece, times[1:])]), between)

"""One trajectory, under any scheme or SciPy's reference solver."""

import csv
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, TextIO

import jax
import jax.numpy as jnp
import numpy as np
import sympy

from jaxnsfd.errors import InputError, SolverWarning, listed, positive, printable, unknown, whole
from jaxnsfd.integrate.constants import (
    FEWEST_FORCED_STEPS,
    FINE_RTOL,
    FIRST_STEP,
    LONE_ROWS,
    MOST_ATTEMPTS,
    SLIGHT,
    TIGHTEST_RTOL,
)
from jaxnsfd.integrate.control import control_for
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.noise.dynamics import check_noisy, dividing, noisy_dynamics, usual_step
from jaxnsfd.integrate.noise.streams import streams
from jaxnsfd.integrate.recording.single import Piece, every_step
from jaxnsfd.integrate.recording.trajectory import after_start_events
from jaxnsfd.integrate.reference.lsoda import reference_atol, reference_steps, start_rates
from jaxnsfd.models.formulas.parser import plain_name
from jaxnsfd.models.model import Model, check_deterministic, check_model, is_large, is_switched, system_of
from jaxnsfd.models.probes import value_at
from jaxnsfd.models.structure.zeros import kept_non_negative
from jaxnsfd.models.system import SymbolicSystem
from jaxnsfd.models.vector import Vector
from jaxnsfd.records import plain
from jaxnsfd.schemes import SchemeChoice
from jaxnsfd.schemes.method import Method, method_text
from jaxnsfd.stability.conservation import warn_of_lost_totals
from jaxnsfd.stability.method import adaptive_scheme, method_for, noisy_method
from jaxnsfd.studies.constants import MOST_IN_TRAJECTORY, MOST_STEPS, SLOW_CLOCK
from jaxnsfd.text import Printed, point

REFERENCE = "reference"


@dataclass(frozen=True, eq=False)
class Trajectory(Printed):
    model: str
    columns: tuple[str, ...]
    scheme: str
    dt: float | None
    q: float | None
    stopped: str | None  # when and why it ended early, if it did
    times: np.ndarray = field(repr=False)
    states: np.ndarray = field(repr=False)  # one row for each time, one column for each name in `columns`

    def summary(self) -> dict[str, Any]:
        return dict(plain(self))

    def write_csv(self, file: TextIO) -> None:
        """Writes the rows at full precision.

        Names hold only letters, digits and _, so a spreadsheet finds no formula in them.
        """
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([next(name for name in ("t", "time", "t_") if name not in self.columns), *self.columns])
        for begin in range(0, len(self.times), LONE_ROWS):
            rows = slice(begin, begin + LONE_ROWS)
            writer.writerows(np.column_stack([self.times[rows], self.states[rows]]).tolist())

    def __str__(self) -> str:
        return (
            f"{printable(self.model)}; {method_text(self.scheme, self.dt, self.q)}\n{len(self.times):,} rows, ending "
            f"at t = {self.times[-1]:g} with ({listed(self.columns)}) = {point(self.states[-1])}. {self.stopped or ''}"
        ).rstrip()


def start_of(model: Model) -> np.ndarray:
    start = model.start
    if missing := [name for name in model.variables if name not in start]:
        raise InputError(
            f"the start lacks {listed(missing)}. Add [start] to the model, or give --start {missing[0]}=1."
        )
    return np.array(list(start.values()))


def fired_start(model: Model, start: np.ndarray) -> np.ndarray:
    """The start after the events that fire at time 0, which no scheme has a part in."""
    if not any(event.at_start for event in system_of(model).events):
        return start
    dynamics = Dynamics(model, method_for(model, None if model.kind == "map" else "rk4", None), 1.0)
    return after_start_events(dynamics, start[None])[0]


def check_domain(model: Model, method: Method, starts: np.ndarray) -> None:
    if method.scheme.positive and (starts < 0).any():
        name = model.variables[(starts < 0).any(axis=0).argmax()]
        raise InputError(f"{method.scheme.name} cannot start from a negative {name}. Start at 0 or above, or use rk4.")


def warn_of_slow_clock(method: Method, dt: float) -> None:
    if (pace := method.size(dt) / dt) < SLOW_CLOCK:
        warnings.warn(
            f"at dt = {dt:g}, φ/Δt is {pace:.3g}: the model's time runs {1 / pace:.3g} times too slowly. The end state "
            "is right and the timing is not. Use a smaller dt or q.",
            SolverWarning,
            stacklevel=3,
        )


def _reference_pieces(model: Model, start: np.ndarray, until: float, rtol: float, atol: Any) -> Iterator[Piece]:
    time, state = 0.0, start
    longest = until / FEWEST_FORCED_STEPS if system_of(model).uses_time else np.inf  # so as not to jump over a pulse
    kept, slack = kept_non_negative(model, start), atol / SLIGHT

    def signed(states: np.ndarray) -> np.ndarray:
        """A value that must not be negative, and is so only within the tolerance, is 0."""
        return np.where(kept & (states < 0) & (states > -slack), 0, states)

    for solver in islice(reference_steps(model, start, until, rtol, atol, longest), MOST_ATTEMPTS):
        ends = np.array([time, solver.t]), np.array([state, signed(solver.y)])
        if solver.t <= time:
            continue
        yield Piece(*ends, lambda _, times, solver=solver: signed(solver.dense_output()(times).T))  # type: ignore[misc]
        time, state = solver.t, ends[1][1]


def _collect(
    model: Model, pieces: Iterator[Piece], start: np.ndarray, until: float, points: int | None
) -> tuple[Any, Any, Any]:
    """The rows up to the last finite one, and what stopped them early."""
    wanted = None if points is None else np.linspace(0, until, points)
    times, states, reached, done, stopped = [np.zeros(1)], [start[None]], 0.0, 1, None
    for piece in pieces:
        if (broken := ~np.isfinite(piece.states).all(axis=1)).any():
            stopped = f"The state blew up, or became undefined, in the step to t = {piece.times[broken.argmax()]:.9g}."
            piece = piece._replace(times=piece.times[: broken.argmax()], states=piece.states[: broken.argmax()])
        reached = piece.times[-1]
        if wanted is None:
            times.append(piece.times[1:])
            states.append(piece.states[1:])
        elif len(due := wanted[done : np.searchsorted(wanted, reached, side="right")]):
            times.append(due)
            states.append(piece.between(piece, due))
            done += len(due)
        if stopped:
            break
    if reached < until and not stopped and is_switched(model):
        stopped = (
            f"The solver stopped at t = {reached:.9g}. Switches or events come ever faster there, or set each other "
            "off for ever; or else the state blows up, or the tolerance cannot be met."
        )
    elif reached < until and not stopped:
        stopped = (
            f"The solver stopped at t = {reached:.9g}: the state blows up or is undefined there, or the tolerance "
            "cannot be met, or not within a million steps. Try a larger --rtol and --atol."
        )
    return np.concatenate(times), np.concatenate(states), stopped


def column_formulas(model: Model, columns: Sequence[str]) -> list[sympy.Expr]:
    known = {
        name: sympy.Symbol(name)
        for name in (*model.variables, *model.parameters)
        if name not in system_of(model).arrays
    }
    known |= system.definitions if isinstance(system := system_of(model), SymbolicSystem) else {}
    if isinstance(columns, str) or not len(columns):
        raise InputError('columns must be a list of names, such as ["x", "y"].')
    for name in columns:
        if plain_name(name) not in known:
            raise unknown("column", name, known)
    return [known[plain_name(name)] for name in columns]


def _observed(model: Model, formulas: list[sympy.Expr], times: np.ndarray, states: np.ndarray) -> np.ndarray:
    if is_large(model):  # which has no definitions
        value = value_at(model, states, times)
        return np.column_stack([np.broadcast_to(value(formula), len(times)) for formula in formulas])
    system = SymbolicSystem(dict.fromkeys(model.variables, sympy.S.Zero), tuple(model.parameters), {})

    def row(time: jax.Array, state: jax.Array) -> jax.Array:
        return jnp.stack(list(map(system.evaluator(Vector(state), model.parameters, time), formulas)))

    with jax.enable_x64(True):
        return np.asarray(jax.jit(jax.vmap(row))(times, states))


def _end(model: Model, dt: float | None, steps: int | None, until: float | None, points: int | None) -> float:
    if (steps is None) == (until is None):
        raise InputError("say how long to run with either --steps N or --until T, and not both.")
    if steps is not None and dt is None:
        raise InputError("--steps needs a fixed step. Give --dt too, or use --until.")
    end = positive("until", until) if steps is None or dt is None else whole("steps", steps, 1, MOST_STEPS) * dt
    if dt is not None and not end / dt <= MOST_STEPS:
        raise InputError(f"that is {end / dt:.3g} steps, over the limit of {MOST_STEPS:.0e}. Use a larger dt.")
    if model.kind == "map" and end % (1 if points is None else points - 1):
        raise InputError("a map has states only at whole times. Choose --until and --points so that rows fall on them.")
    return end


def simulate(
    model: Model,
    scheme: SchemeChoice = None,
    *,
    dt: float | None = None,
    q: float | None = None,
    start: Mapping[str, float] | None = None,
    steps: int | None = None,
    until: float | None = None,
    points: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    columns: Sequence[str] | None = None,
    seed: int | None = None,
) -> Trajectory:
    """A trajectory of `steps` steps, or to exactly the time `until`: each step, or `points` evenly spaced rows.

    With neither scheme nor `dt`, the scheme is "reference", SciPy's LSODA at tight tolerances. With `rtol` or
    `atol`, any scheme adapts its steps, as dopri5 and rodas4 do without `dt`.
    With a `seed`, it is a path with the model's noise. Its step is then shortened so that each row falls on one.
    `columns` may name variables, definitions and parameters.
    A run that blows up keeps its rows, and says so in `stopped`.

    >>> from jaxnsfd import load_model
    >>> simulate(load_model("logistic", {"E": 2}), "euler", dt=0.5, steps=1).states.tolist()
    [[1.0], [1.25]]
    """
    (check_deterministic if seed is None else check_model)(model)
    if start is not None and not isinstance(start, Mapping):
        raise InputError(f'start must name its values, as in {{"{model.variables[0]}": 1}}.')
    model = model.replace(start=start) if start else model
    state, formulas = start_of(model), None if columns is None else column_formulas(model, columns)
    points = None if points is None else whole("points", points, 2)
    dt = 1.0 if model.kind == "map" and dt is None else None if dt is None else positive("dt", dt)
    if model.kind == "map" and (dt != 1 or scheme == REFERENCE):
        raise InputError("this model is a map, which is iterated as it stands. Leave out the scheme and dt.")
    adaptive = rtol is not None or atol is not None
    if adaptive and steps is not None:
        raise InputError("adaptive steps cannot be counted out beforehand. Give --until in place of --steps.")
    end = _end(model, None if adaptive else dt, steps, until, points)
    if seed is not None:
        check_noisy(model, adaptive or scheme == REFERENCE)
        dt = dividing(dt or usual_step(model, state[None]), end / ((points or 2) - 1))
        _end(model, dt, None, end, points)
    rows = points or (end / dt if dt and not adaptive else 0)
    if rows * (1 + max(len(state), len(formulas or ()))) > MOST_IN_TRAJECTORY:
        raise InputError(f"{rows:,.0f} rows are too many to hold. Keep fewer with --points, such as --points 10000.")
    if np.isnan(state := fired_start(model, state)).any():
        raise InputError("the events set each other off for ever at t = 0, or give NaN. Check their conditions.")
    if not np.isfinite(start_rates(model, state)).all():
        raise InputError(f"the equations are undefined at the start {point(state)}. Check it, and the parameters.")
    if seed is not None and dt is not None:
        check_domain(model, method := noisy_method(model, scheme, q), state[None])
        name, q, dynamics = method.scheme.name, method.q, noisy_dynamics(model, method, dt, state[None])
        stream = streams(whole("seed", seed, 0), np.arange(1), system_of(dynamics.model).width)
        pieces = every_step(dynamics, state, end, stream)
    elif scheme == REFERENCE or (scheme is None and dt is None and q is None):
        if dt is not None or q is not None:
            raise InputError("the reference solver chooses its own steps. Leave out dt and q, or name another scheme.")
        name = REFERENCE
        relative = FINE_RTOL if rtol is None else max(positive("rtol", rtol), TIGHTEST_RTOL)
        absolute = reference_atol(model, state, SLIGHT * FINE_RTOL) if atol is None else positive("atol", atol)
        pieces = _reference_pieces(model, state, end, relative, absolute)
    else:
        method = method_for(model, adaptive_scheme(model, scheme, q) if adaptive else scheme, q)
        check_domain(model, method, state[None])
        name, q = method.scheme.name, method.q
        warn_of_lost_totals(model, method)
        if adaptive or (dt is None and method.scheme.pair):
            control = control_for(model, method.scheme, rtol, atol, dt or FIRST_STEP * end, end, state)
            pieces, dt = every_step(Dynamics(model, method, 1.0, control=control, absolute_time=True), state, end), None
        elif dt is None:
            raise InputError(f"{name} needs a step. Give --dt, or --rtol for adaptive steps.")
        else:
            warn_of_slow_clock(method, min(dt, end))
            pieces = every_step(Dynamics(model, method, dt, absolute_time=True), state, end)
    times, states, stopped = _collect(model, pieces, state, end, points)
    if stopped:
        warnings.warn(f"{stopped} The rows until then are kept.", SolverWarning, stacklevel=2)
    states = states if formulas is None else _observed(model, formulas, times, states)
    return Trajectory(
        model.name, tuple(map(plain_name, columns or model.variables)), name, dt, q, stopped, times, states
    )

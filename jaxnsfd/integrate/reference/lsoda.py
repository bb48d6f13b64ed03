"""The differential equation's own solution, from SciPy's LSODA, which copes with stiffness."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy

from jaxnsfd.integrate.constants import (
    HOP,
    HUGE,
    LANES,
    MOST_PROBED,
    MOST_REPEATS,
    MOST_VALUES,
    PROBED_STATES,
    SLIGHT,
    STEPS_FOR_STAGES,
)
from jaxnsfd.integrate.reference.piecewise import Rates, piece_by_piece
from jaxnsfd.models.formulas.parser import TIME
from jaxnsfd.models.formulas.tape import Tape
from jaxnsfd.models.model import Model, is_large, is_switched, longest_step, system_of
from jaxnsfd.models.probes import bound_rates, linearised_at
from jaxnsfd.models.space import space_of
from jaxnsfd.models.structure.zeros import dying_out, kept_non_negative
from jaxnsfd.models.system import SymbolicSystem
from jaxnsfd.quiet import quietly
from jaxnsfd.tolerances import ROUNDING, TINY

TOGETHER = LANES  # starts that are solved as one system
DEEPEST = math.sqrt(TINY)  # the share of a population's size below which LSODA's norms overflow


def taped_rates(model: Model, start: np.ndarray) -> Rates | None:
    """The rates of flat states as calls of NumPy, or None unless they are formulas."""
    if not isinstance(system := system_of(model), SymbolicSystem):
        return None
    states, slopes = np.ones((2, start.size))
    times, size = np.zeros(start.size // start.shape[-1]), start.shape[-1]
    inputs = dict(zip(system.symbols, states.reshape(-1, size).T)) | {TIME: times}
    constants = {sympy.Symbol(name): value for name, value in model.parameters.items()}
    tape = Tape(list(system.equations.values()), constants, inputs, list(slopes.reshape(-1, size).T))

    def rates(time: float, state: np.ndarray) -> np.ndarray:
        times[:], states[:] = time, state
        tape.run()
        return slopes.copy()

    return rates


def _rates(model: Model, start: np.ndarray) -> Rates:
    """The rates as a function of flat states, each of as many rows as `start`."""
    states = np.array(start, float, order="C", ndmin=2)
    times, flat = np.zeros(len(states)), states.reshape(-1)
    kernel = bound_rates(model, states, times)

    def rates(time: float, state: np.ndarray) -> np.ndarray:
        times[:], flat[:] = time, state
        return kernel().flatten()

    return rates


def start_rates(model: Model, start: np.ndarray) -> np.ndarray:
    return _rates(model, start)(0, start)


def _scale(model: Model, start: np.ndarray) -> np.ndarray:
    """Each variable's size. In a large model, one that starts at 0 takes the least size of the others."""
    sizes = np.abs(start)
    if len(start) <= MOST_PROBED:
        # A steep rate, probed where the solution never goes, suggests a scale beside which the start is slight.
        return np.minimum(space_of(model).scale, np.where(sizes > 0, sizes, sizes.max() or np.inf) / SLIGHT)
    return np.where(sizes > 0, sizes, sizes[sizes > 0].min() if sizes.any() else 1.0)


def reference_atol(model: Model, start: np.ndarray, share: float) -> np.ndarray:
    """This share of each variable's size, or next to nothing for a population that can fall to any depth."""
    scale = _scale(model, start)
    states = np.where(start == 0, scale, start) * np.random.default_rng(0).uniform(0.5, 1, (PROBED_STATES, len(start)))
    absent = np.broadcast_to(kept_non_negative(model, start), states.shape)
    rates = _rates(model, start)
    dying = dying_out(lambda rows: np.array([rates(0, row) for row in rows]), states, absent).all(axis=0)
    return scale * np.where(dying & (start > 0), DEEPEST, share)


def reference_steps(
    model: Model,
    start: np.ndarray,
    until: float,
    rtol: float,
    atol: Any,
    longest: float = np.inf,
    stops: Sequence[float] = (),
) -> Iterator[Any]:
    """SciPy's solver after each of its steps. It stops early if it fails or the state is no longer finite.

    Up to `TOGETHER` starts, one in each row, can be solved as one system. They share each call of the rates.
    A model with switches takes only one. A step lands on each of the times in `stops`.
    """
    kept = kept_non_negative(model, np.atleast_2d(start).min(axis=0))
    floor, atol = (np.broadcast_to(values, start.shape).ravel() for values in (np.where(kept, 0, -np.inf), atol))
    longest = min(longest, longest_step(model) / (STEPS_FOR_STAGES if system_of(model).hides_switches else 1))

    def smooth(rates: Rates, begin: float, state: np.ndarray) -> Iterator[Any]:
        for end in (*(time for time in stops if time > begin), until):
            solver = None
            for solver in _steps(model, rates, state.reshape(start.shape), (begin, end, longest), (rtol, atol, floor)):
                yield solver
            if solver is None or solver.t < end:
                return
            begin, state = end, solver.y.copy()

    if is_switched(model):
        return piece_by_piece(model, start.ravel(), until, atol, smooth)
    return smooth(_rates(model, start), 0.0, start)


def _steps(
    model: Model, rates: Rates, start: np.ndarray, times: tuple[float, float, float], accuracy: tuple[Any, Any, Any]
) -> Iterator[Any]:
    from scipy.integrate import LSODA

    (begin, until, longest), (rtol, atol, floor) = times, accuracy
    band = start.shape[-1] - 1 if start.size > start.shape[-1] else None
    # A large Jacobian is taken as its diagonal. That may shorten the steps, and leaves their accuracy as it is.
    band = (
        0
        if is_large(model) and start.size * start.shape[-1] > MOST_VALUES // (1 if band is None else 2 * TOGETHER)
        else band
    )
    troubled, previous, stalled = False, start.ravel(), 0

    def plain(time: float, state: np.ndarray) -> np.ndarray:
        """A population that is below 0 only by the solver's error has no root or power, and counts as 0."""
        values = rates(time, state)
        return values if np.isfinite(values).all() else rates(time, np.maximum(state, floor))

    def function(time: float, state: np.ndarray) -> np.ndarray:
        nonlocal troubled
        if math.isfinite((values := rates(time, state)).dot(values)) or np.isfinite(values := plain(time, state)).all():
            return values
        troubled = True  # LSODA would accept a NaN, but a huge value makes it try a shorter step
        return np.nan_to_num(values, nan=HUGE, posinf=HUGE, neginf=-HUGE)

    def past_jump(time: float, state: np.ndarray) -> np.ndarray | None:
        """A jump in the rates may call for a step below the rounding of the time. Euler's step crosses it."""
        step = HOP * time
        with np.errstate(all="ignore"):
            first = plain(time + step, state + step * plain(time, state))
            second = plain(time + 2 * step, after := state + step * first)
            return after if (step * np.abs(second - first) <= atol + rtol * np.abs(state)).all() else None

    def bands(time: float, state: np.ndarray) -> np.ndarray:
        """The Jacobian of several starts, packed by diagonals."""
        rows, columns = np.indices((size := start.shape[-1], size))
        packed = np.zeros((2 * size - 1, len(start), size))
        jacobians = np.nan_to_num(linearised_at(model, state.reshape(start.shape), time)[1], posinf=0, neginf=0)
        packed[size - 1 + rows - columns, :, columns] = jacobians.transpose(1, 2, 0)
        return packed.reshape(2 * size - 1, -1)

    def solver_from(time: float, state: np.ndarray) -> Any:
        return LSODA(
            function,
            time,
            state,
            until,
            rtol=rtol,
            atol=atol,
            max_step=longest,
            lband=band,
            uband=band,
            jac=bands if band else None,
        )

    solver, hopped, even, stride = solver_from(begin, previous), 0.0, 0, 0.0
    while solver.status == "running":
        before, troubled = solver.t, False
        with quietly():
            solver.step()
        stalled = stalled + 1 if solver.t == before else 0  # a jump in the equations takes a few such steps
        if solver.status == "failed" or stalled > MOST_REPEATS:
            if before <= hopped * (1 + ROUNDING) or (after := past_jump(before, previous)) is None:
                return
            hopped, previous, stalled = before * (1 + HOP), after, 0
            solver = solver_from(until if hopped * (1 + HOP) >= until else hopped, previous)
            continue
        if not math.isfinite(solver.y.sum()):
            return
        if troubled and not np.isfinite(plain(solver.t, solver.y) + plain(before, previous)).all():
            return
        if not stalled:
            previous = solver.y.copy()
            yield solver
            stride, last = solver.t - before, stride
            even = even + 1 if stride < longest / 2 and abs(stride - last) <= SLIGHT * stride else 0
            if even >= MOST_REPEATS and until - solver.t > MOST_REPEATS * stride:
                solver, even = solver_from(solver.t, previous), 0

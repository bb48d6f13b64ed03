"""The reference solution of a model with switches: a smooth solver, stopped on each switch and begun again.

It shares with the engine what the equations mean on a switch. Its steps, and its search for the switches, are its own.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsfd.compiling.rowwise import probe
from jaxnsfd.integrate.constants import SMALLEST_RTOL
from jaxnsfd.integrate.steps.constants import (
    AHEAD,
    CLEARLY,
    CROWDED,
    CROWDING,
    FAITHFUL,
    INSIDE,
    MOST_FUTILE,
    NOISE_IN_TOLERANCES,
    OVERSHOOT,
    RISING_PARTS,
)
from jaxnsfd.integrate.steps.crossing import glance
from jaxnsfd.models.constants import ON_SWITCH, SLIGHT
from jaxnsfd.models.model import Model, equations_of, values_of
from jaxnsfd.models.switching.firing import fire, levels_at, levels_in
from jaxnsfd.models.switching.sides import MODE, Mode, gaps_at
from jaxnsfd.models.switching.sliding import heading
from jaxnsfd.models.system import Equations, Q
from jaxnsfd.models.vector import Vector
from jaxnsfd.tolerances import ACCURATE_RTOL, ROUNDING, TINY

POINTS = 2 * AHEAD + 1  # each step is searched in two parts

Rates = Callable[[float, np.ndarray], np.ndarray]
Smooth = Callable[[Rates, float, np.ndarray], Iterator[Any]]  # SciPy's solver after each step from a time and state


class Step(NamedTuple):
    """One step of the reference solver. Its fields have the names that SciPy's solvers use."""

    t: float
    y: np.ndarray
    inside: Any  # the states before any event at its end

    def dense_output(self) -> Callable[[np.ndarray], np.ndarray]:
        return lambda times: np.where(times >= self.t, self.y[:, None], self.inside(times))


@probe(shared=1)
def _kernel(equations: Equations, name: str) -> Callable[..., Any]:
    """The kernel of this name. It takes the parameters and the mode in one array, and a time and state in another.

    After the mode come the triggers or, for `watched`, the noise in each variable. In a network in array form, each
    entry of these and of the result stands for a run of entries, one for each node.
    """
    system, switching = equations.system, equations.system.switching
    count, sliders, nodes = len(switching.switches), switching.sliders, system.width or 1
    cuts = system.places[Q] + nodes * np.cumsum([0, count, count, len(sliders), len(sliders)])

    def flat(items: Iterable[Any]) -> jax.Array:
        if not system.width or not (items := list(items)):
            return jnp.array(list(items), float)
        return jnp.array(jax.tree.map(lambda x: jnp.full(nodes, x, float), items)).swapaxes(1, -1).ravel()

    def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
        def run(packed: jax.Array, place: jax.Array) -> jax.Array:
            values, *parts = jnp.split(packed, cuts)
            sides, levels, sliding, shares, seen = (list(system.vector(part)) for part in parts)
            mode = Mode(sides, levels, {k: x > 0 for k, x in zip(sliders, sliding)}, dict(zip(sliders, shares)))
            return flat(function(system.named(values), mode, tuple(seen), place[0], system.vector(place[1:])))

        return run

    def watched(plain: Any, mode: Mode, noise: Any, time: Any, state: Vector) -> Iterator[Any]:
        """The margins, each with its slope and blur. A slope of NaN is not known."""
        seen = glance(equations, state, {**plain, MODE: mode}, time)
        yield from ((m.value, m.slope, m.blur + seen.gaps[m.number].noise(noise)) for m in seen.margins)
        for k, (side, gap) in enumerate(zip(mode.sides, seen.gaps)):  # one that sits on a switch, and has no side yet
            sits = (side == 0) & ~mode.sliding.get(k, jnp.bool_(False))
            yield jnp.where(sits, -jnp.abs(gap.value), 1), 0.0, gap.blur + gap.noise(noise)
        for k, sliding in mode.sliding.items():
            for share, first in ((seen.shares[k], mode.shares[k]), (1 - seen.shares[k], 1 - mode.shares[k])):
                yield jnp.where(sliding, share - jnp.minimum(first, 0) + OVERSHOOT, 1), jnp.nan, FAITHFUL * OVERSHOOT

    def setting_out(plain: Any, _: Mode, seen: Any, time: Any, state: Vector) -> Iterator[Any]:
        """The mode, the triggers under it, and the triggers before."""
        mode = heading(system, state, plain, time)
        yield from (*mode.sides, *mode.levels, *mode.sliding.values(), *mode.shares.values())
        yield from levels_in(system, mode, state, plain, time)
        yield from (jnp.where(jnp.isnan(a), b, a) for a, b in zip(seen, levels_at(system, state, plain, time)))

    def fired(plain: Any, mode: Mode, seen: Any, time: Any, state: Vector) -> Iterator[Any]:
        """A switch that the state lies on has the mode's side, if the state has only stayed there."""
        result = fire(system, state, plain, time, seen, lambda k, _: mode.sides[k])
        yield from (*result.seen, *(jnp.where(result.endless, jnp.nan, x) for x in result.state))

    def closed(plain: Any, mode: Mode, _: Any, time: Any, state: Vector) -> Iterator[Any]:
        return (gap.closed for gap in gaps_at(switching, state, {**plain, MODE: mode}, time))

    return {
        "rates": kernel(lambda plain, mode, _, time, state: equations.rates(state, {**plain, MODE: mode}, time)),
        "watched": kernel(watched),
        "setting_out": kernel(setting_out),
        "fired": kernel(fired),
        "closed": kernel(closed),
    }[name]


@dataclass(eq=False)
class _Run:
    """One run of the reference solver, with what it remembers of the switches and the events."""

    equations: Equations
    values: np.ndarray  # of the parameters
    noise: np.ndarray  # the solver's, in each variable
    nodes: int
    count: int  # of the switches, at all the nodes
    events: int
    owners: np.ndarray  # the switch of each margin
    mode: np.ndarray  # the sides, levels, sliding flags and shares of the switches
    seen: np.ndarray  # the last level of each event's trigger
    least: float = 0.0  # the shortest time that can be told from none
    highest: np.ndarray = field(default_factory=lambda: np.zeros(0))  # each margin since the last switch, in blurs
    kernels: dict[tuple[str, int], Any] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Model, noise: np.ndarray) -> Self:
        equations = equations_of(model)
        switching, nodes = equations.system.switching, equations.system.width or 1
        count, events = len(switching.switches) * nodes, len(equations.system.events) * nodes
        margins = [1 + (switch.level is not None) for switch in switching.switches]
        owners = np.arange(count).reshape(-1, nodes).repeat(margins, axis=0).ravel()
        mode = np.zeros(2 * (count + len(switching.sliders) * nodes))
        return cls(equations, values_of(model), noise, nodes, count, events, owners, mode, np.full(events, np.nan))

    def _bound(self, name: str, rows: int) -> tuple[Callable[[], np.ndarray], np.ndarray, np.ndarray]:
        """A kernel with its two arguments, of which the first is brought up to date."""
        packed = np.concatenate([self.values, self.mode, self.noise if name == "watched" else self.seen])
        if (found := self.kernels.get((name, rows))) is None:
            places = np.zeros((rows, 1 + len(self.noise)))
            found = self.kernels[name, rows] = (
                _kernel(self.equations, name).bound(packed, places, batch=POINTS),
                packed,
                places,
            )
        found[1][:] = packed
        return found

    def call(self, name: str, time: Any, state: np.ndarray) -> np.ndarray:
        """A kernel's result at one time and state, or a row for each of several."""
        kernel, _, places = self._bound(name, len(state) if state.ndim > 1 else 1)
        places[:, 0], places[:, 1:] = time, state
        return np.array(kernel() if state.ndim > 1 else kernel()[0])

    def margins_at(self, time: float, state: np.ndarray) -> np.ndarray:
        """A row for each margin, with its value, slope and blur."""
        return self.call("watched", time, state).reshape(-1, 3)

    def rates(self) -> Rates:
        """The rates under the present mode. They serve until this is called again."""
        kernel, _, (place,) = self._bound("rates", 1)
        held = place[1:]

        def rates(time: float, state: np.ndarray) -> np.ndarray:
            place[0], held[:] = time, state
            return kernel().flatten()

        return rates

    def fire(self, time: float, state: np.ndarray, stays: np.ndarray) -> np.ndarray | None:
        """The state after the events that are due, or None if they never end."""
        if not self.events:
            return state
        self.mode[: self.count] *= stays
        self.seen, state = np.split(self.call("fired", time, state), [self.events])
        return state if np.isfinite(state).all() else None

    def set_out(self, time: float, state: np.ndarray | None) -> np.ndarray | None:
        """Chooses the mode, after the events that leaving a switch sets off."""
        for _ in range(MOST_FUTILE):
            if state is None:
                break
            self.mode, levels, self.seen = np.split(
                self.call("setting_out", time, state), np.cumsum([len(self.mode), self.events])
            )
            if not (levels > self.seen).any():
                self.seen, self.highest = levels, np.zeros(1)
                return state
            state = self.fire(time, state, self.call("closed", time, state))
        return None

    def first_crossing(self, path: Any, times: np.ndarray, least: float) -> tuple[float, int] | None:
        """The time of the first crossing and the number of its margin. Doubtful intervals are searched further."""
        from scipy.optimize import brentq

        watched, spans = self.call("watched", times, path(times).T).reshape(POINTS, -1, 3), np.diff(times)[:, None]
        values, slopes, blur = watched[..., 0], watched[..., 1], watched[..., 2].max(axis=0)
        blur = blur + np.abs(np.nan_to_num(slopes[0])) * 2 * np.spacing(times[-1])  # the times are rounded too
        self.highest = np.maximum(self.highest, values.max(axis=0) / (blur + TINY))
        a, b, rise = values[:-1], values[1:], np.diff(values, axis=0)
        chords = rise / np.maximum(spans, TINY)
        slopes = np.where(
            np.isnan(slopes), (np.vstack([chords[:1], chords]) + np.vstack([chords, chords[-1:]])) / 2, slopes
        )
        early, late, crossed = slopes[:-1] * spans, slopes[1:] * spans, b < -blur
        unsure = np.abs(rise - (early + late) / 2) > FAITHFUL * np.maximum(np.abs(a), np.abs(b)) + blur
        unsure |= crossed | (np.minimum(a + early / 3, b - late / 3) < -blur)
        for part in np.flatnonzero(unsure.any(axis=1)).tolist():
            number, low, high = int(crossed[part].argmax()), times[part], times[part + 1]
            plain = crossed[part] & (a[part] > 0) & (slopes[part] < 0) & (slopes[part + 1] < 0)
            if unsure[part].sum() == 1 and plain[number]:

                def margin(time: float, number: int = number) -> float:
                    return float(self.margins_at(time, path(time))[number, 0])

                if margin(low) > 0 > margin(high):
                    return brentq(margin, low, high, xtol=least / CLEARLY, rtol=SMALLEST_RTOL), number
            if high - low <= max(least, ON_SWITCH * high):
                if crossed[part, number]:
                    return high, number
            elif found := self.first_crossing(path, np.linspace(low, high, POINTS), least):
                return found
        return None

    def steps(self, solvers: Iterator[Any], time: float) -> Iterator[tuple[Step, int | None]]:
        """The steps up to the first switch. The step that ends there comes with the number of its margin."""
        from scipy.integrate import OdeSolution

        while steps := [Step(s.t, s.y.copy(), s.dense_output()) for s in islice(solvers, AHEAD)]:
            ends, found = np.array([time, *(step.t for step in steps)]), None
            if self.count:
                times = np.sort(np.append(ends, ends[:-1] + INSIDE * np.diff(ends)))
                path, self.least = (
                    OdeSolution(ends, [step.inside for step in steps]),
                    ON_SWITCH * max(time, ACCURATE_RTOL * ends[-1]),
                )
                found = self.first_crossing(path, np.append(times, [ends[-1]] * (POINTS - len(times))), self.least)
            for step in steps:
                if found and found[0] <= step.t:
                    yield Step(found[0], step.inside(found[0]), step.inside), found[1]
                    return
                yield step, None
            time = steps[-1].t

    def onto_switch(self, time: float, state: np.ndarray, number: int) -> tuple[float, np.ndarray]:
        """Moves a state along its rates exactly onto a switch, as the search in time is too coarse for that."""
        value, slope, _ = self.margins_at(time, state)[number]
        if not slope < 0 or abs(value) > -slope * CLEARLY * self.least:
            return time, state
        move = self.rates()(time, state) * (-value / slope)
        return time - value / slope, np.where(np.abs(state + move) <= ON_SWITCH * np.abs(move), 0, state + move)


def piece_by_piece(model: Model, start: np.ndarray, until: float, atol: np.ndarray, smooth: Smooth) -> Iterator[Step]:
    """The steps from a start to the time `until`. They stop early where switches or events accumulate."""
    run = _Run.of(model, np.minimum(NOISE_IN_TOLERANCES * atol, ROUNDING * (np.abs(start).max() or 1)))
    time, futile, last, spans = 0.0, 0, -1, list[float]()
    state: np.ndarray | None = start
    while (state := run.set_out(time, state)) is not None:
        begin, was_on = time, run.call("closed", time, state) > 0
        for step, margin in run.steps(smooth(run.rates(), time, state), time):
            if margin is not None or step.t == until:
                break
            yield step
        else:
            return
        time, state = (step.t, step.y) if margin is None else run.onto_switch(step.t, step.y, margin)
        switch = run.owners[margin] if margin is not None and margin < len(run.owners) else -1
        stays = was_on & (run.call("closed", time, state) > 0) & (np.arange(run.count) != switch)
        nowhere = margin is not None and (time - begin <= CLEARLY * run.least or run.highest[margin] <= CLEARLY)
        futile, spans = futile + 1 if nowhere else 0, [*spans[1 - 2 * CROWDING :], time - begin]
        if (state := run.fire(time, state, stays)) is None:
            return
        time = until if until - time <= ROUNDING * until else time
        yield Step(time, state, step.inside)
        crowded = len(spans) == 2 * CROWDING and CROWDED * np.mean(spans[CROWDING:]) < until - time
        quickening = (
            crowded and (np.diff(np.reshape(spans, (RISING_PARTS, -1)).max(axis=1)) < -SLIGHT * np.mean(spans)).all()
        )
        if (
            time == until
            or quickening
            or futile > MOST_FUTILE * run.nodes
            or (futile and switch == last and switch // run.nodes in run.equations.system.switching.triggering)
        ):
            return
        last = switch

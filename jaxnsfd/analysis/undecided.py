"""Why starts are undecided. Some of them are run again, and each sentence names a cause that their runs have shown."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxnsfd.analysis.constants import DIAGNOSED, DRIFT_LEGS
from jaxnsfd.attractors.constants import BESIDE_SADDLE, EXPONENT_STEPS, MANY, NEUTRAL_GROWTH, SHORTEST_ORBIT, SLIGHT
from jaxnsfd.attractors.distance import distances_to, thinned
from jaxnsfd.attractors.heteroclinic.saddles import invariant_planes
from jaxnsfd.attractors.known import KnownAttractor
from jaxnsfd.attractors.lyapunov import full_spectrum
from jaxnsfd.attractors.periods import is_flow, period_of
from jaxnsfd.basins.mapper import BasinMapper
from jaxnsfd.errors import listed
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.labels import UNDECIDED
from jaxnsfd.integrate.loops.settle import Journey, follow
from jaxnsfd.integrate.recording.orbits import dense_orbits, with_middles
from jaxnsfd.models.model import Model, system_of
from jaxnsfd.models.probes import rates_at
from jaxnsfd.models.space import sample_times, space_of
from jaxnsfd.stability.roots import Root, examine, roots_at_hand, solve
from jaxnsfd.text import point
from jaxnsfd.tolerances import ACCURATE_RTOL, SAME_STATE

EQUILIBRIA = {
    "saddle": "the saddle {}",
    "unstable": "the unstable equilibrium {}",
    "marginal": "the equilibrium {}, which does not attract all its neighbours",
    "stable": "the equilibrium {}, which is stable in the model but could not be shown to attract under this solver",
}


def stopped_at(stability: str, state: np.ndarray) -> str:
    return f"Some starts stop at {EQUILIBRIA[stability].format(point(state))}."


def _at_root(dynamics: Dynamics, root: Root, start: np.ndarray) -> str:
    model = dynamics.model
    hint, names = stopped_at(root.stability, root.state), np.array(model.variables)
    if root.stability not in ("saddle", "unstable"):
        return hint
    if space_of(model).distance(start, root.state) < SAME_STATE:
        return f"{hint} They begin there."
    slopes = np.diagonal(root.jacobian)
    on_face = (root.state == 0) & invariant_planes(dynamics, root.state)
    lacking = on_face & ((np.abs(slopes) > 1) if model.kind == "map" else slopes > 0)
    if (lost := lacking & (start != 0)).any() and model.kind != "map":
        return f"{hint} On their way {listed(names[lost])} fell too low to follow, but would grow there."
    if (absent := lacking & (start == 0)).any():
        return f"{hint} They lie on the invariant face where {listed(names[absent])} is 0, which would grow there."
    return (
        f"{hint} They lie on its stable manifold, as far as rounding can tell." if root.stability == "saddle" else hint
    )


def _stopped(dynamics: Dynamics, starts: np.ndarray, ends: np.ndarray) -> Iterator[str]:
    model, space = dynamics.model, dynamics.space
    if dynamics.in_windows:
        yield (
            f"Some starts stop at {point(ends[0])}, which small pushes do not come back to: it is unstable, or one of "
            "a line of equilibria, as at the end of an epidemic. Name such an end in [outcomes]."
        )
        return
    states, errors = (ends, np.full(len(ends), np.inf)) if dynamics.forced else solve(model, ends)
    hints = {}
    for start, end, state, error in zip(starts, ends, states, errors):
        if np.isfinite(error) and space.distance(state, end) < SAME_STATE:
            hint = _at_root(dynamics, root := examine(model, state, error), start)
            hints.setdefault(root.stability + hint.partition("). ")[2][:20], hint)
        else:
            hints.setdefault("", f"Some starts stop at {point(end)}, on an orbit that does not attract its neighbours.")
    yield from hints.values()


def _drifting(dynamics: Dynamics, legs: np.ndarray) -> np.ndarray:
    """For each variable, whether some start has left the box in it, and goes on at a pace that does not die down."""
    space, quarters = dynamics.space, (legs[1:] * np.sign(legs[-1] - legs[0])).reshape(4, -1, *legs.shape[1:])
    moves = np.diff(quarters.mean(axis=1), axis=0)
    steady = (quarters[1:].min(axis=1) > quarters[:-1].max(axis=1)).all(axis=0) & (moves[-1] > moves[0] / 2)
    beyond = np.maximum(space.low - legs[-1], legs[-1] - space.high) > space.scale
    return (steady & beyond & (space.period == 0)).any(axis=0)


def _neutral(dynamics: Dynamics, state: np.ndarray) -> str | None:
    """What the Lyapunov exponents say of an orbit, if they show that it attracts nothing."""
    steps = dynamics.stride * max(SHORTEST_ORBIT, EXPONENT_STEPS // dynamics.stride)
    orbit = with_middles(dynamics, next(dense_orbits(dynamics, state[None], steps)))
    if len(orbit.times) < SHORTEST_ORBIT or not np.isfinite(orbit.states).all():
        return None
    spectrum = full_spectrum(dynamics, orbit, None)
    growths, within = spectrum.growths, f"within {NEUTRAL_GROWTH / spectrum.time:.1g}"
    keeps_volumes = abs(growths.sum()) < 1
    if spectrum.is_positive and keeps_volumes:
        return (
            f"Some starts lie in conservative chaos, which has no attractor: their largest Lyapunov exponent is "
            f"{spectrum.exponents[0]:.2g}, and volumes do not shrink."
        )
    closes = is_flow(dynamics) and period_of(dynamics.space, orbit) is not None
    if (np.abs(growths) < NEUTRAL_GROWTH).sum() > is_flow(dynamics) and (keeps_volumes or closes):
        return (
            f"Some starts lie on neutral {'closed ' * closes}orbits, as around a centre or in a conservative model. "
            f"These attract nothing: the Lyapunov exponent across them is 0 {within}."
        )
    return None


def _moving(
    dynamics: Dynamics, attractors: Sequence[KnownAttractor], legs: np.ndarray, whole: Journey
) -> Iterator[str]:
    model, space, ends = dynamics.model, dynamics.space, legs[-1]
    saddles = [root.state for root in roots_at_hand(model) if root.stability == "saddle"]
    if (drifts := _drifting(dynamics, legs)).any():
        yield f"Some starts drift without end in {listed(np.array(model.variables)[drifts])}, and reach no attractor."
        yield from unwrapped_angles(model, {i: [2 * np.pi, 1] for i in np.flatnonzero(drifts)[:DIAGNOSED].tolist()})
    elif saddles and np.median(distances_to(space, ends, np.array(saddles))) < BESIDE_SADDLE * SLIGHT:
        nearest = saddles[int(space.distance(np.array(saddles)[:, None], ends).min(axis=1).argmin())]
        yield f"Some starts linger at the saddle {point(nearest)}, through which no attracting loop was found."
    elif not dynamics.in_windows:
        yield from {hint[:20]: hint for end in ends[:DIAGNOSED] if (hint := _neutral(dynamics, end))}.values()
    hint = f"Some starts were still moving at t = {np.median(whole.times):.3g}, after {whole.steps.max():,} steps."
    if points := [thinned(a.points, MANY) for a in attractors if np.isfinite(a.points).all() and len(a.points)]:
        half, now = (np.median(distances_to(space, legs[n], np.concatenate(points))) for n in (len(legs) // 2, -1))
        hint += f" They were then {now:.2g} box widths from the nearest attractor, and {half:.2g} at half the steps."
    yield f"{hint} A larger --max-steps gives them longer."


def why_undecided(mapper: BasinMapper, attractors: Sequence[KnownAttractor], starts: np.ndarray) -> Iterator[str]:
    """The causes for some starts that the mapper leaves undecided, as they are after any prelude."""
    accurate, sound = mapper.accurately(), np.isfinite(starts).all(axis=1)
    if not sound.all():
        yield "Some starts could not be followed through the ramps, switches and events at single times."
    dynamics, starts = accurate.dynamics, starts[sound]
    steps = dynamics.burst * -(-accurate.budget // (DRIFT_LEGS * dynamics.burst))
    whole, legs, moving = Journey.at(starts), [starts], np.ones(len(starts), bool)
    for _ in range(DRIFT_LEGS):
        if moving.any():
            leg = follow(dynamics, accurate.wide, whole.ends[moving], steps)
            whole.put(moving, whole.part(moving).followed_by(leg))
            moving[moving] = (leg.labels == UNDECIDED) & (leg.steps >= steps) & ~leg.gave_up
        legs.append(whole.ends.copy())
    if (stopped := (whole.labels == UNDECIDED) & ~moving & ~whole.gave_up).any():
        yield from _stopped(dynamics, starts[stopped], whole.ends[stopped])
        if dynamics.model.kind == "map" and stopped.mean() > 0.5 and _collapses(accurate, starts[stopped]):
            yield (
                "Starts beside them stop too, so rounding has collapsed a chaotic map: a slope of 2, as in the tent "
                "map, shifts out one binary digit in each step. A slope such as 1.9999 does not."
            )
    if whole.gave_up.any():
        events = " Events may come ever faster there, as when a ball stops bouncing." * bool(
            system_of(dynamics.model).events
        )
        place = point(whole.ends[whole.gave_up][0])
        yield f"The solver gave up on some starts, as at {place}: no step met the tolerance.{events}"
    if moving.any():
        yield from _moving(dynamics, attractors, np.array(legs)[:, moving], whole.part(moving))
    elif len(starts) and (whole.labels != UNDECIDED).all():
        yield f"Some starts needed just over the {accurate.budget:,} steps that they had. Give a larger --max-steps."


def _collapses(mapper: BasinMapper, starts: np.ndarray) -> bool:
    """Whether the neighbours of starts that stop on a repelling point stop too, which no exact orbit would."""
    nudged = starts + SAME_STATE * mapper.dynamics.space.scale * np.random.default_rng(0).random(starts.shape)
    journey = follow(mapper.dynamics, mapper.wide, nudged, mapper.budget)
    return bool(((journey.labels == UNDECIDED) & (journey.steps < mapper.budget)).mean() > 0.5)


def unwrapped_angles(model: Model, shifts: dict[int, Sequence[float]]) -> Iterator[str]:
    """A hint for each variable, by its place, in which the equations repeat after one of the given shifts."""
    space = space_of(model)
    states = space.sample(DIAGNOSED) + space.scale * np.random.default_rng(0).random((DIAGNOSED, len(space.scale)))
    times = sample_times(model, DIAGNOSED)
    rates = rates_at(model, states, times)

    def repeats(place: int, shift: float) -> bool:
        move = shift * (np.arange(len(space.scale)) == place)
        moved = rates_at(model, states + move, times) - move * (model.kind == "map")
        return bool((np.abs(moved - rates) <= ACCURATE_RTOL * np.abs(rates).max(axis=0)).all())

    for place, candidates in shifts.items():
        # A variable that the equations do not read repeats after any shift, and is no angle.
        if shift := next((x for x in candidates if repeats(place, x) and not repeats(place, x / math.e)), None):
            name, period = model.variables[place], '"2*pi"' if np.isclose(shift, 2 * np.pi) else f"{shift:.10g}"
            yield (
                f"The equations repeat when {name} changes by {shift:.6g}. If it is an angle, add {name} = {period} "
                "under [periodic], so that states which differ by whole turns count as one."
            )


def repeated_attractors(model: Model, attractors: Sequence[KnownAttractor]) -> Iterator[str]:
    """A hint for each variable in which some attractors are shifted copies of another, as an unwrapped angle makes."""
    space, shifts = space_of(model), dict[int, Sequence[float]]()
    states = np.array([attractor.state for attractor in attractors[:MANY]]).reshape(-1, len(space.scale))
    for state in states[:DIAGNOSED]:
        apart = (gaps := np.abs(states - state)) > SAME_STATE * space.scale
        for row in np.flatnonzero(apart.sum(axis=1) == 1):
            if not space.period[place := int(apart[row].argmax())]:
                shifts[place] = sorted({*shifts.get(place, ()), float(gaps[row, place])})[:DIAGNOSED]
    return unwrapped_angles(model, dict(list(shifts.items())[:DIAGNOSED])) if shifts else iter(())

"""The search for a model's equilibria, or a map's fixed points."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from jaxnsfd.models.constants import KEPT_MODELS
from jaxnsfd.models.model import Model, is_large, system_of
from jaxnsfd.models.probes import ROWS, linearised_at
from jaxnsfd.models.space import Space, space_of, why_negative
from jaxnsfd.stability.constants import (
    EIGENVALUE_ERROR,
    ERROR_MARGIN,
    FACE_SHARES,
    FEWEST_TRIALS,
    GUESSES,
    GUESSING_RANGE,
    MOST_ENTRIES,
    MOST_HELD,
    MOST_ON_LINES,
    MOST_ROOTS,
    MOST_ROUNDS,
    NEAR_SWITCH,
    RELAXED_PART,
    RESOLUTION,
    ROOT_ERROR,
    SEARCH_CONVERGED,
    SMALL_MOVE,
    SPECIAL_SHARES,
    TRIPLE_ROOT_SCATTER,
)
from jaxnsfd.stability.newton import SEARCH, Rule, equilibrium_equations, newton
from jaxnsfd.stability.on_switches import distances, sliding_at, solve_on, switch_count
from jaxnsfd.stability.relaxation import relaxed
from jaxnsfd.stability.spectra import bound_on_q, growth, spectrum, stability_of
from jaxnsfd.tolerances import ROUNDING, SAME_ROOT, TINY


@dataclass(frozen=True, eq=False)
class Root:
    """An equilibrium of a flow or a fixed point of a map, with its linearisation."""

    state: np.ndarray
    error: float  # as a share of the scale
    jacobian: np.ndarray
    eigenvalues: np.ndarray
    neutral: np.ndarray  # for each eigenvalue, whether its direction cannot be said to grow or decay
    stability: str
    isolated: bool
    smooth: bool = True  # if not, a slope is infinite there, and the sizes of the eigenvalues mean nothing
    on_switch: np.ndarray | None = None  # then the true eigenvalues: those above have a finite pull towards it


def cleared(space: Space, states: np.ndarray) -> np.ndarray:
    """The states, with each coordinate that is below the resolution set to 0."""
    return np.where(np.abs(states) < RESOLUTION * space.scale, 0, states)


def wrapped_roots(space: Space, states: np.ndarray) -> np.ndarray:
    """The states with their angles in range. An angle that is a rounding error below its origin stays there."""
    with np.errstate(invalid="ignore"):
        turns = np.round((space.wrapped(states + SAME_ROOT * space.period) - states) / space.scale)
        return states + turns * space.period


def scale_at(space: Space, states: np.ndarray) -> np.ndarray:
    """The scale at each state, which grows with its distance outside the box."""
    return np.maximum(space.scale, np.maximum(space.low - states, states - space.high) * (space.period == 0))


def solve(
    model: Model, guesses: np.ndarray, positive: np.ndarray | None = None, rule: Rule = SEARCH
) -> tuple[np.ndarray, np.ndarray]:
    """The equilibria that Newton's method reaches, and their errors. A coordinate that is 0 but for rounding is 0."""
    space = space_of(model)

    def linearised(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return equilibrium_equations(space, model.kind == "map", states, *linearised_at(model, states))

    states, errors = newton(linearised, guesses, space.scale, positive, rule=rule)
    tiny = (np.abs(states) < np.maximum(SAME_ROOT, ERROR_MARGIN * errors[:, None]) * space.scale) & (states != 0)
    if len(rows := np.flatnonzero(tiny.any(axis=1) & np.isfinite(errors))):
        zeroed = np.where(tiny, 0, states)[rows]
        exact = tiny[rows] & (np.abs(linearised(zeroed)[0]) <= np.abs(linearised(states[rows])[0]))
        states[rows] = np.where(exact, 0, cleared(space, states[rows]))
    if switch_count(model):  # beside a switch, an equilibrium on it may be the nearer
        away = distances(model, guesses)
        for held in (away < NEAR_SWITCH, (away < NEAR_SWITCH) & (away == away.min(axis=1, keepdims=True))):
            others, doubts = solve_on(model, guesses, held)
            stays = np.isfinite(errors) & (space.distance(states, guesses) <= space.distance(others, guesses))
            nearer = np.isfinite(doubts) & ~stays
            states[nearer], errors[nearer] = cleared(space, others[nearer]), doubts[nearer]
    return wrapped_roots(space, states), errors


def equilibrium_jacobians(model: Model, states: np.ndarray) -> np.ndarray:
    """The Jacobians at equilibria. An infinite slope, as of sqrt(x) at 0, is taken just beside the state."""
    jacobians = linearised_at(model, states)[1]
    for row, sliding in enumerate(sliding_at(model, states)):
        if sliding is not None:
            jacobians[row] = sliding.jacobian
    if not np.isfinite(jacobians).all():
        jacobians = np.where(
            np.isfinite(jacobians), jacobians, linearised_at(model, states + ROUNDING * space_of(model).scale)[1]
        )
    return jacobians


def _on_a_line(model: Model, state: np.ndarray, jacobian: np.ndarray) -> bool:
    """Whether Newton's method finds another equilibrium a small move away, along the Jacobian's null direction."""
    space = space_of(model)
    there, back = space.own_axes
    matrix = back @ (jacobian - np.eye(len(state)) * (model.kind == "map")) @ there
    if not np.isfinite(matrix).all():
        return False
    along = SMALL_MOVE * there @ np.linalg.svd(matrix)[2][-1]
    states, errors = solve(model, np.array([state + along, state - along]))
    moved = np.linalg.norm(space.difference(states, state) / space.scale, axis=1)
    return bool((np.isfinite(errors) & (np.abs(moved / SMALL_MOVE - 1) < 0.5)).any())


def examine(model: Model, state: np.ndarray, error: float) -> Root:
    """A root's spectrum. A growth counts as zero if moving the root within its error could change its sign."""
    space, discrete = space_of(model), model.kind == "map"
    blur = SAME_ROOT * np.abs(state) + (SEARCH_CONVERGED + ERROR_MARGIN * error) * space.scale
    (sliding,) = sliding_at(model, state[None])
    if sliding:  # the rates beside the switch say nothing of the motion on it
        blur = np.minimum(blur, ROOT_ERROR / 2 * space.scale)
    jacobian, *nearby = equilibrium_jacobians(model, np.array([state, state + blur, state - blur * (state != 0)]))
    eigenvalues = spectrum(space.reduced(jacobian))
    growths = growth(eigenvalues, discrete)
    doubt = np.max([np.abs(growth(spectrum(space.reduced(matrix)), discrete) - growths) for matrix in nearby], axis=0)
    smooth = np.isfinite(linearised_at(model, state[None])[1]).all()  # an infinite slope leaves no doubt
    doubt = np.nan_to_num(doubt) * smooth + EIGENVALUE_ERROR * np.abs(eigenvalues).max()
    neutral = np.empty(len(eigenvalues), bool)
    neutral[np.argsort(np.abs(eigenvalues) if discrete else eigenvalues.real)] = ~(np.abs(growths) > doubt)
    isolated = sliding.isolated if sliding else not (neutral.any() and _on_a_line(model, state, jacobian))
    stability = stability_of(growths, doubt)
    return Root(
        state, error, jacobian, eigenvalues, neutral, stability, isolated, bool(smooth), sliding and sliding.eigenvalues
    )


def guesses_in(space: Space, count: int, generator: np.random.Generator, non_negative: bool) -> np.ndarray:
    """Guesses that are spread over the box, over its faces and edges, and over the decades near its lower faces."""
    ranged = space.high > space.low
    low = np.where(ranged, space.low, 0 if non_negative else space.low - GUESSING_RANGE * space.scale)
    high = np.where(ranged, space.high, space.high + GUESSING_RANGE * space.scale)
    shares = generator.random((count, len(low)))
    kinds = generator.random(shares.shape) / np.maximum(generator.uniform(*SPECIAL_SHARES, (count, 1)), TINY)
    shares = np.select([kinds < share for share in FACE_SHARES], [0, 1, SAME_ROOT**shares], shares)
    guesses = low + shares * (high - low)
    return space.admissible(np.where((kinds >= FACE_SHARES[-1]) & (kinds < 1), np.clip(0, low, high), guesses))


def _gather(model: Model, roots: list[Root], states: np.ndarray, errors: np.ndarray) -> None:
    """Adds to `roots` those of the states that are new roots."""
    space, order = space_of(model), np.argsort(errors, kind="stable")[: np.isfinite(errors).sum()]
    states, errors = states[order], errors[order]
    fresh, on_lines = np.ones(len(states), bool), 0
    for root in roots:
        fresh &= ~is_same(space, root, states, errors)
    while fresh.any() and on_lines < MOST_ROOTS:
        first = int(fresh.argmax())
        root = examine(model, states[first], float(errors[first]))
        fresh &= ~is_same(space, root, states, errors)
        on_lines += not root.isolated
        kept = sum(not other.isolated and is_inside(model, other.state) for other in roots)
        if root.isolated or (is_inside(model, root.state) and kept < MOST_ON_LINES):
            roots.append(root)


def _gather_from_flow(model: Model, roots: list[Root], guesses: np.ndarray) -> None:
    """Adds roots in many variables, where Newton's reach is short.

    The flow leads to stable roots, and saddles lie between those.
    """
    space, generator = space_of(model), np.random.default_rng(0)
    positive = (space.low >= 0) & (space.period == 0)

    def gather(states: np.ndarray) -> None:
        states, errors = solve(model, states, positive)  # a guess held back from a negative root stalls beside 0
        _gather(model, roots, states, np.where(errors < SAME_ROOT, errors, np.inf))

    gather(guesses)
    if model.kind != "map":
        gather(relaxed(model, guesses[: max(FEWEST_TRIALS, len(guesses) // RELAXED_PART)], positive))
    known = np.array([r.state for r in roots if r.stability == "stable" and (r.state >= 0)[positive].all()])
    if len(known) > 1:
        first, second = known[generator.integers(len(known), size=(2, min(len(guesses), ROWS)))]
        gather(first + generator.random((len(first), 1)) * (second - first))


def guess_count(model: Model) -> int:
    """The number of states whose Jacobians are taken in one call."""
    return int(np.clip(MOST_ENTRIES // len(model.variables) ** 2, FEWEST_TRIALS, GUESSES))


@lru_cache(maxsize=KEPT_MODELS)
def roots_of(model: Model) -> tuple[Root, ...]:
    """Every root that the search meets, in the box or outside it. A model that uses time has none."""
    if system_of(model).uses_time:
        return ()
    space, generator, roots = space_of(model), np.random.default_rng(0), list[Root]()
    count, non_negative = guess_count(model), why_negative(model) is None
    if space.held is not None and len(space.held.equilibria):
        _gather(model, roots, *solve(model, space.held.equilibria))
    if len(model.variables) > 2:  # plain guesses cover a line or a plane
        guesses = guesses_in(space, min(count, ROWS), np.random.default_rng(1), non_negative)
        _gather_from_flow(model, roots, guesses * (1 - SMALL_MOVE) + SMALL_MOVE * space.sample(len(guesses)))
    if switches := switch_count(model):  # each switch alone, and some together
        together = generator.random((FEWEST_TRIALS, switches)) < min(MOST_HELD, 2 / switches)
        choices = np.vstack([np.eye(switches) > 0, together])
        states, errors = solve_on(model, space.sample(count), np.resize(choices, (count, switches)))
        if np.isfinite(errors).any():
            _gather(model, roots, *solve(model, states[np.isfinite(errors)]))
    for _ in range(MOST_ROUNDS):
        inside = sum(root.isolated and is_inside(model, root.state) for root in roots)
        _gather(model, roots, *solve(model, guesses_in(space, count, generator, non_negative)))
        if inside == sum(root.isolated and is_inside(model, root.state) for root in roots):
            break
    return tuple(sorted(roots, key=lambda root: order_key(space, root.state)))


def roots_at_hand(model: Model) -> tuple[Root, ...]:
    """The roots of a small model. A large one has too many for a search to say much, and its maps do without."""
    return () if is_large(model) else roots_of(model)


def roots_beyond(model: Model) -> list[Root]:
    """Roots within some decades of the box, which is only a first guess at their size."""
    if system_of(model).uses_time:
        return []
    space, generator, count, roots = space_of(model), np.random.default_rng(0), guess_count(model), list[Root]()
    common = generator.uniform(-1, GUESSING_RANGE, (count, 1))
    own = generator.uniform(-1, 1, (count, len(space.scale))) * generator.uniform(0, GUESSING_RANGE, (count, 1))
    factors = 10 ** np.where(space.period > 0, 0, common + own)
    _gather_from_flow(model, roots, space.admissible(space.sample(count) * factors))
    return roots


def is_same(space: Space, root: Root, states: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Which of these states, with their errors, are that root."""
    size = np.maximum(1, np.abs(root.state / space.scale).max())
    reach = TRIPLE_ROOT_SCATTER if root.neutral.any() else SAME_ROOT * size
    return space.distance(states, root.state) <= reach + ERROR_MARGIN * (root.error + errors)


def order_key(space: Space, state: np.ndarray) -> tuple[float, ...]:
    """Sorts states by their coordinates, unmoved by rounding errors."""
    return (*np.round(state / space.scale / ROOT_ERROR), *state)


def is_inside(model: Model, state: np.ndarray) -> Any:
    """Whether a state, or each of several, lies in the box or on its edges.

    A variable with no range may have any value that the model can reach.
    """
    space = space_of(model)
    slack, ranged = SAME_ROOT * space.scale, space.high > space.low
    within = (state >= space.low - slack) & (state <= space.high + slack)
    signed = (why_negative(model) is not None) & (True if space.held is None else ~space.held.involved)
    return np.where(ranged, within, (state >= -slack) | signed).all(axis=-1).tolist()


def regular_roots(model: Model) -> list[Root]:
    """The roots in the box whose eigenvalues give time scales."""
    return [root for root in roots_of(model) if root.smooth and is_inside(model, root.state)]


def q_min(model: Model) -> float:
    """The paper's bound on q, over the equilibria in the box."""
    return bound_on_q(np.concatenate([[], *(root.eigenvalues[~root.neutral] for root in regular_roots(model))]))

"""Transient growth: how far a small shock to a stable equilibrium can grow before it dies away.

With the Jacobian J, the amplification envelope is ρ(t) = ‖exp(J·t)‖₂ for a flow (Neubert and Caswell 1997) and ‖Jᵗ‖₂
for a map (Caswell and Neubert 2005). The reactivity is the rate at which ln ρ sets out.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxnsfd.analysis.constants import (
    ENVELOPE_ERROR,
    ENVELOPE_VALUES,
    FINEST_HALVINGS,
    MOST_AMPLIFIED,
    MOST_DOUBLINGS,
    PEAK_WIDTH,
    REMAINDER_SHARE,
    SPLIT_HALVINGS,
)
from jaxnsfd.attractors.constants import RATE_ERROR
from jaxnsfd.attractors.kinds.equilibrium import StableEquilibrium
from jaxnsfd.attractors.known import KnownAttractor
from jaxnsfd.attractors.large.equilibrium import LargeEquilibrium
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.models.constants import FEW_ROUNDINGS
from jaxnsfd.models.probes import rates_at
from jaxnsfd.models.space import Space
from jaxnsfd.models.structure.rotation import references_of
from jaxnsfd.stability.spectra import doublings, short_move
from jaxnsfd.tolerances import DIFFERENCE_STEP

Growth = tuple[np.ndarray, np.ndarray, np.ndarray]
FIELDS = ("reactivity", "max_amplification", "amplification_time")  # of an `Attractor`, in the order of `Growth`


def _norms(matrices: np.ndarray) -> np.ndarray:
    """The largest singular value of each matrix."""
    if matrices.shape[-1] == 2:
        a, b, c, d = (matrices[..., i, j] for i, j in np.ndindex(2, 2))
        return (np.hypot(a + d, b - c) + np.hypot(a - d, b + c)) / 2
    return np.sqrt(np.linalg.eigvalsh(matrices.swapaxes(-1, -2) @ matrices)[..., -1])


def _squares(matrices: np.ndarray) -> np.ndarray:
    """The squared Frobenius norm of each matrix."""
    return np.einsum("...ij,...ij->...", matrices, matrices)


def _of_planar_flows(jacobians: np.ndarray) -> Growth:
    """The closed form in two variables.

    With the eigenvalues m ± √δ and the reactivity m + h, ln ρ = m·t + asinh(h·|s|), where s = sinh(√δ·t)/√δ. Its first
    peak is the highest, and lies at s² = (h² − m²)/(h²·det J).
    """
    a, b, c, d = jacobians.reshape(-1, 4).T
    mean, shear, determinant = (a + d) / 2, np.hypot(a - d, b + c) / 2, a * d - b * c
    excess = (b + c) ** 2 / 4 - a * d  # h² − m², without the cancellation that stiffness would bring
    reactivity, discriminant = excess / (shear - mean), (a - d) ** 2 / 4 + b * c
    sine = np.where(excess > 0, np.sqrt(excess / determinant) / shear, 0)
    angle = np.sqrt(np.abs(discriminant)) * sine
    cosine = -mean / shear * np.sqrt((shear**2 - discriminant) / determinant)  # arcsin is inexact near a right angle
    turned = np.where(discriminant > 0, np.arcsinh(angle), np.arctan2(angle, cosine))
    time = sine * np.where(angle > 0, turned / angle, 1)
    found = np.array([reactivity, np.exp(mean * time + np.arcsinh(shear * sine)), time])
    found[:, ~((mean < 0) & (determinant > 0))] = np.nan
    return found[0], found[1], found[2]


class _Spans(NamedTuple):
    """Intervals of time in which the highest peak of an envelope may lie. Times are counted in the finest steps."""

    owner: np.ndarray  # the number of the matrix, in ascending order
    begin: np.ndarray
    level: np.ndarray  # the interval is 2 to this power long
    ends: np.ndarray  # the propagator exp(J·t) or Jᵗ at both ends
    heights: np.ndarray  # the envelope at both ends

    def only(self, rows: np.ndarray) -> "_Spans":
        return _Spans(*(part[rows] for part in self))


def _ladder(moves: np.ndarray, fewest: int) -> np.ndarray:
    """The propagators over 1, 2, 4, … steps, until each has shrunk every shock. `moves` is the first, less I."""
    rungs, unit = [], np.eye(moves.shape[-1])
    for move in islice(doublings(moves), MOST_DOUBLINGS):
        rungs.append(move)
        if len(rungs) > fewest and not (_squares(move + unit) > 1).any():
            break
    return np.stack(rungs, axis=1) + unit


def _octaves(ladder: np.ndarray, first: int) -> _Spans:
    """The intervals from 0 to the rung `first`, and from each rung to the next until the envelope is back at 1.

    No later peak is higher, since ρ(T + t) ≤ ρ(T)·ρ(t). A matrix whose envelope never comes back gets no interval.
    """
    unit = np.broadcast_to(np.eye(ladder.shape[-1]), ladder[:, :1].shape)
    points = np.concatenate([unit, ladder[:, first:]], axis=1)
    finite = np.isfinite(_squares(points))
    heights = np.where(finite, _norms(np.where(finite[..., None, None], points, 0)), np.inf)
    back = heights[:, 1:] <= 1
    owner, place = np.nonzero(
        (np.arange(back.shape[1]) <= back.argmax(axis=1)[:, None]) & back.any(axis=1, keepdims=True)
    )
    level, pairs = first + np.maximum(place - 1, 0), (owner[:, None], np.column_stack([place, place + 1]))
    return _Spans(owner, np.where(place > 0, 2.0**level, 0), level, points[pairs], heights[pairs])


def _split(spans: _Spans, ladder: np.ndarray) -> _Spans:
    """The intervals in equal parts. One of only a few steps gets as many parts, and so reaches further."""
    parts, level = 2**SPLIT_HALVINGS, np.maximum(spans.level - SPLIT_HALVINGS, 0)
    points = spans.ends[:, :1]
    for halving in range(SPLIT_HALVINGS):
        points = np.concatenate([points, ladder[spans.owner, level + halving][:, None] @ points], axis=1)
    heights = np.concatenate([spans.heights[:, :1], _norms(points[:, 1:]), spans.heights[:, 1:]], axis=1)
    points = np.concatenate([points, spans.ends[:, 1:]], axis=1)
    if (short := spans.level < SPLIT_HALVINGS).any():
        points[short, -1] = ladder[spans.owner[short], 0] @ points[short, -2]
        heights[short, -1] = _norms(points[short, -1])
    begin, pairs = spans.begin[:, None] + np.arange(parts) * 2.0 ** level[:, None], np.arange(parts)[:, None] + [0, 1]
    ends = points[:, pairs].reshape(-1, *spans.ends.shape[1:])
    return _Spans(spans.owner.repeat(parts), begin.ravel(), level.repeat(parts), ends, heights[:, pairs].reshape(-1, 2))


def _slack(spans: _Spans, rates: np.ndarray) -> np.ndarray:
    """How far the envelope can rise above both ends of each interval.

    A norm is convex, so that is at most the distance of the propagator from its chord. The gap between the chord and
    the tangents at its ends bounds this distance, and takes no notice of fast modes once they have died away.
    """
    tangents = (rates[spans.owner] * 2.0 ** spans.level[:, None, None])[:, None] @ spans.ends
    return REMAINDER_SHARE * np.sqrt(_squares(tangents - (spans.ends[:, 1:] - spans.ends[:, :1])).max(axis=1))


def _peak_times(spans: _Spans, rates: np.ndarray, discrete: bool) -> np.ndarray:
    """For each matrix, the time of the peak in its intervals, which are short and end at its highest point."""
    times, widths = np.full(len(rates), np.nan), 2.0**spans.level
    times[spans.owner[::-1]] = (spans.begin + widths * spans.heights.argmax(axis=1))[::-1]
    if not discrete:  # The slope of ln ρ is uᵀ·J·u, where u is the direction of the shock that has grown most.
        grown, own = spans.ends @ spans.ends.swapaxes(-1, -2), rates[spans.owner]
        grown[spans.begin == 0, 0] = (own + own.swapaxes(-1, -2))[spans.begin == 0]
        directions = np.linalg.eigh(grown)[1][..., -1]
        before, after = ((directions @ own) * directions).sum(axis=-1).T
        peaks = (before >= 0) & (after < 0)
        times[spans.owner[peaks]] = (spans.begin + widths * before / (before - after))[peaks]
    return times


def _highest_peaks(rates: np.ndarray, discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """The height and the time of each envelope's highest peak, by branch and bound.

    `rates` is J − I for a map. For a flow it is J times the finest step, which is then the unit of time.
    """
    first, most = 0 if discrete else FINEST_HALVINGS, max(2**SPLIT_HALVINGS, ENVELOPE_VALUES // rates[0].size)
    ladder = _ladder(rates if discrete else short_move(rates), first + SPLIT_HALVINGS)
    waiting, best = [_octaves(ladder, first)], np.full(len(rates), np.nan)
    finished = [waiting[0].only(np.arange(0))]
    while waiting:
        spans = waiting.pop()
        tops, slack = spans.heights.max(axis=1), _slack(spans, rates)
        np.fmax.at(best, spans.owner, tops)
        known = best[spans.owner]
        narrow = (slack <= ENVELOPE_ERROR * known) & (2.0**spans.level <= PEAK_WIDTH * spans.begin) & (not discrete)
        narrow |= spans.level == 0
        if narrow.any():
            finished.append(spans.only(narrow & (tops == known)))
        rows = np.flatnonzero(~narrow & (tops + slack >= known))
        if len(rows) > most and spans.owner[rows[0]] < spans.owner[rows[-1]]:  # too many to hold at once
            early = spans.owner[rows] <= (spans.owner[rows[0]] + spans.owner[rows[-1]]) // 2
            waiting += [spans.only(rows[early]), spans.only(rows[~early])]
        elif len(rows):  # Of the countless peaks of a very weakly damped oscillation, the highest so far are followed.
            rows = rows if len(rows) <= most else np.sort(rows[np.argsort(-tops[rows])[:most]])
            waiting.append(_split(spans.only(rows), ladder))
    spans = _Spans(*map(np.concatenate, zip(*finished)))
    return best, _peak_times(spans.only(spans.heights.max(axis=1) >= best[spans.owner]), rates, discrete)


def _of_any_size(jacobians: np.ndarray, discrete: bool) -> Growth:
    size, sizes = jacobians.shape[-1], np.sqrt(_squares(jacobians))
    if discrete:
        reactivity = np.log(_norms(jacobians))
    else:
        reactivity = np.linalg.eigvalsh(jacobians + jacobians.swapaxes(1, 2))[:, -1] / 2
    found, noise = np.array([reactivity, np.ones(len(sizes)), np.zeros(len(sizes))]), FEW_ROUNDINGS * sizes
    if len(rows := np.flatnonzero(reactivity >= -noise)):  # the others shrink every shock, and so are stable
        eigenvalues = np.linalg.eigvals(jacobians[rows])
        stable = (np.abs(eigenvalues) - 1 if discrete else eigenvalues.real).max(axis=1) < 0
        found[:, rows[~stable]] = np.nan
        rows, block = (
            rows[stable & (reactivity > noise)[rows]],
            max(1, ENVELOPE_VALUES // (2**SPLIT_HALVINGS * size**2)),
        )
        for own in (rows[begin : begin + block] for begin in range(0, len(rows), block)):
            steps = np.ones(len(own)) if discrete else 2.0**-FINEST_HALVINGS / sizes[own]
            rates = jacobians[own] - np.eye(size) if discrete else jacobians[own] * steps[:, None, None]
            heights, times = _highest_peaks(rates, discrete)
            found[1:, own] = heights, times * steps
    return found[0], found[1], found[2]


def transient_growth(space: Space, jacobians: np.ndarray, discrete: bool) -> Growth:
    """The reactivity, the largest amplification and its time, for each of a stack of Jacobians at equilibria.

    Shocks are measured by their Euclidean length in the model's units, and keep the totals that `space` holds. Where no
    shock grows, the amplification is 1 at the time 0. All three are NaN unless the Jacobian is finite and stable.
    A map whose Jacobian is 0 has the reactivity −∞.
    """
    jacobians, size = np.asarray(jacobians, float), len(space.scale)
    found = np.full((len(FIELDS), len(jacobians)), np.nan)
    with np.errstate(all="ignore"):
        if space.dimension < size:
            there, back = space.axes(np.ones(size))
            moved = there.any(axis=1)  # the slopes of an absent variable have no bearing, and may be infinite
            jacobians = back @ np.where(np.outer(moved, moved), jacobians, 0) @ there
        if space.dimension and len(rows := np.flatnonzero(np.isfinite(_squares(jacobians)))):
            planar = space.dimension == 2 and not discrete
            found[:, rows] = _of_planar_flows(jacobians[rows]) if planar else _of_any_size(jacobians[rows], discrete)
    return found[0], found[1], found[2]


def _jacobians_around(dynamics: Dynamics, attractor: KnownAttractor) -> np.ndarray | None:
    """Estimates of the model's Jacobian from either side of a stable isolated equilibrium, the best one first."""
    model, scale, state = dynamics.model, dynamics.space.scale, attractor.state
    if isinstance(attractor, StableEquilibrium):
        root = attractor.root
        is_plain = root.stability == "stable" and root.smooth and root.on_switch is None
        return attractor.jacobians_around(dynamics) if is_plain else None
    if not isinstance(attractor, LargeEquilibrium) or len(state) > MOST_AMPLIFIED or (references_of(model) >= 0).any():
        return None
    if attractor.return_time(dynamics) is None:
        return None
    nudges = DIFFERENCE_STEP * scale
    found = rates_at(model, state + np.vstack([0 * scale, np.diag(nudges), -np.diag(nudges)]))
    here, above, below = np.split(found, [1, 1 + len(state)])
    return np.array([(above - below).T / 2, (above - here).T, (here - below).T]) / nudges


def growth_fields(dynamics: Dynamics, attractor: KnownAttractor) -> dict[str, float]:
    """The fields of an attractor's record on transient growth. Only a smooth equilibrium has any."""
    if dynamics.forced or (around := _jacobians_around(dynamics, attractor)) is None:
        return {}
    with np.errstate(invalid="ignore"):
        space, discrete = dynamics.space, dynamics.model.kind == "map"
        there, back = space.own_axes
        scaled = back @ around @ there
        # At a kink each side has its own Jacobian. A map's is compared with the identity too, as it may well be 0.
        if not np.abs(scaled - scaled[0]).max(initial=0) <= RATE_ERROR * np.abs(scaled[0]).max(initial=discrete):
            return {}
    found = transient_growth(space, around[:1], discrete)
    return {name: float(value) for name, (value,) in zip(FIELDS, found) if np.isfinite(value)}

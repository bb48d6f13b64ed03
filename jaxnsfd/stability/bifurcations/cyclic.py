"""Chains of linear maps, x_{j+1} = G_j·x_j + …, reduced by orthogonal transformations.

Multiplying the maps out would lose every slow direction behind a fast one. Eliminating each second state by a QR
decomposition, again and again, loses nothing, and takes a few array operations for each halving.
"""

from typing import NamedTuple

import numpy as np


class Level(NamedTuple):
    """How the states that were eliminated in one halving follow from their neighbours."""

    inner: np.ndarray  # their places along the chain
    left: np.ndarray
    right: np.ndarray
    rules: np.ndarray  # each multiplies the left state, the right state and the further unknowns


def reduced(rows: np.ndarray, keeps_rules: bool = True) -> tuple[np.ndarray, list[Level]]:
    """One relation between the first state, the last and the further unknowns, from such a relation for each link.

    `rows[j]` times (x_j, x_{j+1}, further unknowns) is 0.
    """
    size, places, levels = rows.shape[1], np.arange(len(rows) + 1), []
    while (pairs := len(rows) // 2 * 2) > 0:
        first, second = rows[:pairs:2], rows[1:pairs:2]
        joined = np.zeros((pairs // 2, 2 * size, size + rows.shape[2]))
        joined[:, :size, :size], joined[:, size:, :size] = first[..., size : 2 * size], second[..., :size]
        joined[:, :size, size : 2 * size] = first[..., :size]
        joined[:, size:, 2 * size : 3 * size] = second[..., size : 2 * size]
        joined[:, :size, 3 * size :], joined[:, size:, 3 * size :] = first[..., 2 * size :], second[..., 2 * size :]
        triangle = np.asarray(np.linalg.qr(joined, mode="r"))
        if keeps_rules:
            rules = -np.linalg.solve(triangle[:, :size, :size], triangle[:, :size, size:])
            levels.append(Level(places[1:pairs:2], places[:pairs:2], places[2 : pairs + 1 : 2], rules))
        rows = np.concatenate([triangle[:, size:, size:], rows[pairs:]])
        places = np.concatenate([places[: pairs + 1 : 2], places[pairs + 1 :]])
    return rows[0], levels


def states_of(levels: list[Level], links: int, size: int, further: int) -> np.ndarray:
    """Each state of a closed chain as a matrix that multiplies the first state and the further unknowns."""
    states = np.empty((links + 1, size, size + further))
    states[0] = states[-1] = np.eye(size, size + further)
    for inner, left, right, rules in reversed(levels):
        found = rules[..., :size] @ states[left] + rules[..., size : 2 * size] @ states[right]
        found[..., size:] += rules[..., 2 * size :]
        states[inner] = found
    return states


def multipliers_of(maps: np.ndarray) -> np.ndarray:
    """The eigenvalues of the product of some matrices, of which the first acts first."""
    if maps.shape[1] == 1:
        return np.array([np.sign(maps).prod() * np.exp(np.log(np.abs(maps)).sum().clip(-700, 700))])
    from scipy.linalg.lapack import dggev

    if not np.isfinite(maps).all():
        raise np.linalg.LinAlgError
    ends, size = (
        reduced(np.concatenate([maps, -np.broadcast_to(np.eye(maps.shape[1]), maps.shape)], 2), False)[0],
        maps.shape[1],
    )
    real, imaginary, below = dggev(ends[:, :size], -ends[:, size:], False, False)[:3]
    return (real + 1j * imaginary) / np.maximum(below, np.finfo(float).eps ** 2 * np.hypot(real, imaginary))

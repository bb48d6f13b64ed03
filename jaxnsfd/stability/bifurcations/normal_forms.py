"""The coefficients that say whether a bifurcation is supercritical, after Kuznetsov's Elements, chapter 5.

The second and third derivatives are differences of the exact Jacobian, so that nothing more has to be compiled.
"""

import numpy as np

from jaxnsfd.stability.bifurcations.constants import CLEAR_SIGN, CURVATURE_STEP
from jaxnsfd.stability.bifurcations.points import Metric
from jaxnsfd.tolerances import ROUNDING, SAME_ROOT

SUPERCRITICAL, SUBCRITICAL = "supercritical", "subcritical"
OFFSETS = np.array([-4, -2, -1, 1, 2, 4])
# Differences of fourth order, from the inner four of those offsets and from the outer four.
FIRST = np.array([[0, 1, -8, 8, -1, 0], [1 / 2, -4, 0, 0, 4, -1 / 2]]) / 12
SECOND = np.array([[0, -1, 16, 16, -1, 0], [-1 / 4, 4, 0, 0, 4, -1 / 4]]) / 12


def scaled_jacobians(metric: Metric, row: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The Jacobians at some moves from a row of coordinates and parameter values, all in the units of the metric."""
    size, weights = metric.family.size, metric.weights(row)
    rows = row + moves / weights
    return (
        metric.family.linearised(rows[:, :size], rows[:, size:])[1][..., :size] * weights[:size, None] / weights[:size]
    )


def eigenvectors(matrix: np.ndarray, eigenvalue: complex) -> tuple[np.ndarray, np.ndarray]:
    """The right one, of length 1, and the left one as a row whose product with it is 1."""
    lefts, _, rights = np.linalg.svd(matrix - eigenvalue * np.eye(len(matrix)))
    right, left = rights[-1].conj(), lefts[:, -1].conj()
    return right, left / (left @ right)


def first_lyapunov(metric: Metric, row: np.ndarray, eigenvalue: complex) -> tuple[float, float]:
    """The cubic coefficient at a Hopf point, or at a map's Neimark–Sacker point, and an estimate of its error.

    It is negative if the cycle, or the invariant circle, that is born there is stable.
    """
    size, is_map = metric.family.size, metric.family.is_map
    (matrix,), unit = scaled_jacobians(metric, row, np.zeros((1, len(row)))), np.eye(size)
    q, p = eigenvectors(matrix, eigenvalue)
    ways = np.pad([q.real, q.imag], ((0, 0), (0, len(row) - size)))
    moves = CURVATURE_STEP * (ways[:, None] * OFFSETS[:, None]).reshape(-1, len(row))
    changes = scaled_jacobians(metric, row, moves).reshape(2, len(OFFSETS), size, size) - matrix
    found, sizes = [], 0.0
    for first, second in zip(FIRST, SECOND):
        along = np.tensordot([1, 1j], np.tensordot(first, changes, (0, 1)), 1) / CURVATURE_STEP  # B(q, ·)
        bends = np.tensordot(second, changes, (0, 1)).sum(axis=0) / CURVATURE_STEP**2  # C(q, q̄, ·)
        mean = np.linalg.solve(unit * is_map - matrix, along @ q.conj())
        overtone = np.linalg.solve((eigenvalue**2 if is_map else 2 * eigenvalue) * unit - matrix, along @ q)
        terms = np.array([p @ bends @ q, 2 * p @ along @ mean, p @ along.conj() @ overtone])
        found.append((terms.sum() / (eigenvalue if is_map else 1)).real / 2)
        sizes = np.abs(terms).sum()
    rounding = ROUNDING / 1000 / CURVATURE_STEP**2 * np.abs(p) @ np.abs(matrix) @ np.abs(q)
    return found[0], abs(found[1] - found[0]) + SAME_ROOT * sizes + rounding


def criticality_at(metric: Metric, row: np.ndarray, eigenvalue: complex) -> str | None:
    """None where the cubic coefficient vanishes, as it does for a centre, or cannot be computed."""
    try:
        value, error = first_lyapunov(metric, row, eigenvalue)
    except np.linalg.LinAlgError:
        return None
    return (SUPERCRITICAL if value < 0 else SUBCRITICAL) if abs(value) > CLEAR_SIGN * error else None

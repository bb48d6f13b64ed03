"""What eigenvalues and multipliers say about a fixed point, and the matrix exponential."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

# A matrix of norm 1 is halved so many times for `short_move`, whose first neglected term is then below rounding.
SERIES_HALVINGS = 16


def short_move(matrices: np.ndarray) -> np.ndarray:
    """exp(A) − I for matrices of a tiny norm, by three terms of its series."""
    return matrices + matrices @ (matrices / 2 + matrices @ matrices / 6)


def doublings(moves: np.ndarray) -> Iterator[np.ndarray]:
    """M − I, M² − I, M⁴ − I and so on, from M − I. Leaving out the identity keeps the slow modes of a stiff matrix."""
    twice = 2 * np.eye(moves.shape[-1])
    while True:
        yield moves
        moves = moves @ (moves + twice)


def exponential(matrix: np.ndarray) -> np.ndarray:
    """The matrix exponential, by scaling and squaring. SciPy's leaves threads spinning on every core."""
    halvings = SERIES_HALVINGS + math.ceil(math.log2(1 + np.abs(matrix).sum(axis=1).max()))
    return np.eye(len(matrix)) + next(islice(doublings(short_move(matrix / 2.0**halvings)), halvings, None))


def spectrum(matrix: np.ndarray) -> np.ndarray:
    """Eigenvalues, by ascending real part. NaN if the matrix is not finite."""
    if not np.isfinite(matrix).all():
        return np.full(len(matrix), np.nan, complex)
    return np.sort_complex(np.linalg.eigvals(matrix))


def spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max()) if np.isfinite(matrix).all() else np.inf


def growth(eigenvalues: np.ndarray, discrete: bool) -> np.ndarray:
    """The growth of each direction in ascending order: positive if it grows, and negative if it decays."""
    return np.sort(np.abs(eigenvalues) - 1 if discrete else eigenvalues.real)


def stability_of(growths: np.ndarray, doubt: np.ndarray | float) -> str:
    """The stability that these growths show. `doubt` is the error of each, within which its sign is not known."""
    grows, decays = growths > doubt, growths < -doubt
    if grows.any():
        return "saddle" if decays.any() else "unstable"
    return "stable" if decays.all() else "marginal"


def bound_on_q(eigenvalues: np.ndarray) -> float:
    """The paper's max |λ|²/(2|Re λ|), over eigenvalues off the imaginary axis."""
    return float(np.max(np.abs(eigenvalues) ** 2 / (2 * np.abs(eigenvalues.real)), initial=0))


def jury(jacobian: np.ndarray) -> tuple[float, float]:
    """det − 1 and det + 1 − |tr| of a 2×2 matrix, which is stable if the first is negative and the second positive."""
    determinant = jacobian[0, 0] * jacobian[1, 1] - jacobian[0, 1] * jacobian[1, 0]
    return float(determinant - 1), float(determinant + 1 - abs(np.trace(jacobian)))


def linked_groups(links: np.ndarray, connection: str) -> list[np.ndarray]:
    """The groups of variables that a Jacobian's entries link: "weak" in either direction, or "strong" in both."""
    from scipy.sparse.csgraph import connected_components

    count, groups = connected_components(links, connection=connection)
    return [np.flatnonzero(groups == group) for group in range(count)]

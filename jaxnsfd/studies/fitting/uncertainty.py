"""Standard errors and correlations from the linearised model, and the unknowns that the data cannot determine."""

import numpy as np

from jaxnsfd.studies.fitting.constants import FLAT, INVOLVED, SILENT


def errors_and_correlations(
    residuals: np.ndarray, jacobian: np.ndarray, sizes: np.ndarray, magnitude: float
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance s²(JᵀJ)⁻¹, as the roots of its diagonal and a matrix of correlations.

    An unknown along which the loss is flat has an infinite error, and its correlations mean nothing.
    """
    lengths = np.linalg.norm(jacobian, axis=0)
    heard = lengths * sizes > SILENT * np.sqrt(magnitude)
    errors, correlations = np.full(len(sizes), np.inf), np.eye(len(sizes))
    if heard.any():
        _, values, directions = np.linalg.svd(jacobian[:, heard] / lengths[heard], full_matrices=False)
        flat = values < FLAT * values[0]
        variance = (residuals**2).sum() / (len(residuals) - (~flat).sum())
        root = directions[~flat] / values[~flat, None]
        spreads = np.linalg.norm(root, axis=0)
        found = np.sqrt(variance) * spreads / lengths[heard]
        errors[heard] = np.where(np.linalg.norm(directions[flat], axis=0) > INVOLVED, np.inf, found)
        correlations[np.ix_(heard, heard)] = ((root / spreads).T @ (root / spreads)).clip(-1, 1)
        np.fill_diagonal(correlations, 1)
    return errors, correlations

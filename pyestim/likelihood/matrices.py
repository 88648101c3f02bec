"""Checks on the covariance matrices that users give."""

from typing import Any

import numpy as np

from pyestim.support.arrays import Floats
from pyestim.support.errors import ArgumentError

_SYMMETRIC = 1e-8  # the difference of correlations that printing and reading a matrix can make
_SMALLEST_PIVOT = 5e-8  # Its square is round-off, so a smaller one means a correlation of ±1.


def square_matrix(given: Any, where: str) -> Floats:
    """A read-only copy of a square matrix of numbers."""
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise ArgumentError(f"{where}: the covariance is not a matrix of numbers.") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ArgumentError(
            f"{where}: the covariance has shape {matrix.shape}, the wrong size for a square "
            "matrix. For independent errors, give np.diag(sigma**2)."
        )
    matrix.flags.writeable = False
    return matrix


def correlation_factor(matrix: Floats, where: str) -> tuple[Floats, Floats]:
    """The standard deviations, and the Cholesky factor of the correlations."""
    if not np.isfinite(matrix).all():
        raise ArgumentError(f"{where}: the covariance has NaN or infinite entries. Correct them.")
    variances = np.diag(matrix)
    if (variances <= 0).any():
        i = int(np.argmin(variances))
        raise ArgumentError(
            f"{where}: the covariance is not positive definite: the variance in row {i} is "
            f"{variances[i]:g}. Every variance must be above zero."
        )
    sigma = np.sqrt(variances)
    correlation = matrix / np.outer(sigma, sigma)
    skew = np.abs(correlation - correlation.T)
    if skew.max(initial=0.0) > _SYMMETRIC:
        row, column = np.unravel_index(np.argmax(skew), skew.shape)
        raise ArgumentError(
            f"{where}: the covariance is not symmetric: entry ({row}, {column}) is "
            f"{matrix[row, column]:g} but its mirror image is {matrix[column, row]:g}. Correct one."
        )
    try:
        factor = np.linalg.cholesky(correlation)
        if np.diag(factor).min(initial=1.0) > _SMALLEST_PIVOT:
            return sigma, factor
    except np.linalg.LinAlgError:
        pass
    raise ArgumentError(
        f"{where}: the covariance is not positive definite: its correlations have the eigenvalue "
        f"{np.linalg.eigvalsh(correlation)[0]:.3g}. Look for a correlation of ±1 or beyond, or "
        "for a quantity that is computed from the others and should be left out."
    )

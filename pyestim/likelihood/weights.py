"""Whitening, which makes errors independent and of one size; and checks on given covariances."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyestim.support.arrays import Floats, Indices
from pyestim.support.errors import ArgumentError

_SYMMETRIC = 1e-8  # the difference of correlations that printing and reading a matrix can make
_SMALLEST_PIVOT = 5e-8  # Its square is round-off, so a smaller one means a correlation of ±1.


class Correlation(NamedTuple):
    """One correlation matrix, and the measurements of each experiment that has it."""

    rows: Indices
    factor: Floats  # Cholesky's
    inverse: Floats  # of the factor


@dataclass(frozen=True, eq=False)
class Weights:
    """The errors of an experiment are `sigma * (factor @ white)`. An infinite σ leaves one out.

    The methods take `rows`, the positions of measurements, either for all of them in order or
    with a row for each of some experiments. `values` has that shape, and may add a last axis.
    """

    sigma: Floats
    correlations: tuple[Correlation, ...] = ()

    @property
    def is_correlated(self) -> bool:
        return bool(self.correlations)

    @property
    def mixing_matrix(self) -> sparse.csr_array | None:
        """What `whiten` does after undoing `colouring_matrix`, if anything."""
        return None

    @cached_property
    def _correlation_of(self) -> Indices:
        which = np.zeros(len(self.sigma), dtype=np.intp)
        for k, correlation in enumerate(self.correlations):
            which[correlation.rows] = k
        return which

    def whiten(self, rows: Indices, values: Floats) -> Floats:
        return self._mix(rows, values / self._sigma(rows, values), lambda c: c.inverse)

    def whiten_transposed(self, rows: Indices, white: Floats) -> Floats:
        return self._mix(rows, white, lambda c: c.inverse.T) / self._sigma(rows, white)

    def whiten_expressions(self, rows: Indices, residuals: list[Any]) -> list[Any]:
        """`whiten` for the residuals of one experiment, given as symbolic expressions."""
        pairs = zip(residuals, self.sigma[rows].tolist(), strict=True)
        scaled = [0.0 if math.isinf(sigma) else residual / sigma for residual, sigma in pairs]
        if not (self.correlations and scaled):
            return scaled
        inverse = self.correlations[self._correlation_of[rows[0]]].inverse.tolist()
        return [sum(w * r for w, r in zip(row, scaled, strict=True) if w) for row in inverse]

    def colour(self, rows: Indices, white: Floats) -> Floats:
        """The inverse of `whiten`."""
        return self._mix(rows, white, lambda c: c.factor) * self._sigma(rows, white)

    def colouring_matrix(self) -> sparse.csr_array:
        """`colour` as a matrix over all measurements."""
        matrix = sparse.diags_array(self.sigma)
        matrix = matrix @ self._matrix(lambda c: c.factor) if self.correlations else matrix
        return sparse.csr_array(matrix)

    def decorrelating_matrix(self) -> sparse.coo_array:
        """What `whiten` does once it has divided by σ."""
        return self._matrix(lambda c: np.tril(c.inverse))

    def _matrix(self, matrix: Callable[[Correlation], Floats]) -> sparse.coo_array:
        parts = []
        for correlation in self.correlations:
            rows, block = correlation.rows, matrix(correlation)
            i, j = np.nonzero(block)
            parts.append((np.tile(block[i, j], len(rows)), rows[:, i], rows[:, j]))
        entries, *where = (np.concatenate(part, axis=None) for part in zip(*parts, strict=True))
        return sparse.coo_array((entries, where), (len(self.sigma),) * 2)

    @property
    def log_determinant(self) -> float:
        """Of the covariance matrix of the errors."""
        correlated = sum(len(c.rows) * np.log(np.diag(c.factor)).sum() for c in self.correlations)
        return 2 * float(np.log(self.sigma).sum() + correlated)

    def _sigma(self, rows: Indices, values: Floats) -> Floats:
        return self.sigma[rows, None] if values.ndim > rows.ndim else self.sigma[rows]

    def _mix(
        self, rows: Indices, values: Floats, matrix: Callable[[Correlation], Floats]
    ) -> Floats:
        if not (self.correlations and values.size):
            return values
        columns = values.reshape(*rows.shape, -1)
        if rows.ndim == 1:
            mixed = np.empty(columns.shape)
            for correlation in self.correlations:
                mixed[correlation.rows] = matrix(correlation) @ columns[correlation.rows]
        else:
            used, which = np.unique(self._correlation_of[rows[:, 0]], return_inverse=True)
            matrices = np.stack([matrix(self.correlations[k]) for k in used])
            mixed = (matrices if len(used) == 1 else matrices[which]) @ columns
        return mixed.reshape(values.shape)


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

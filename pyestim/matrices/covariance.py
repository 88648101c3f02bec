"""The covariance of estimates, kept as factors where the whole matrix would be too large."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyestim.matrices.arrowhead import Arrowhead
from pyestim.matrices.bordered import Bordered
from pyestim.support.arrays import Floats, Mask


@dataclass(frozen=True, eq=False)
class Covariance:
    """basis·middle·basisᵀ, with `variances` on its diagonal; or without a basis, `middle` itself.

    An estimate without a finite variance has no covariances, and a fixed one has zeros.
    """

    variances: Floats
    middle: Arrowhead
    basis: Bordered | None = None
    fixed: Mask | None = None

    @classmethod
    def whole(cls, matrix: Floats) -> Covariance:
        return cls(np.diag(matrix), Arrowhead.whole(matrix))

    @property
    def stderr(self) -> Floats:
        return np.sqrt(self.variances)

    @cached_property
    def matrix(self) -> Floats:
        return self.middle.values if self.basis is None else self.among(slice(None))

    def among(self, chosen: Any) -> Floats:
        """The matrix of some of the estimates."""
        matrix = self._part(chosen, chosen)
        return (matrix + matrix.T) / 2

    def rows(self, chosen: Any) -> Floats:
        """The covariances of some estimates with all."""
        return self._part(chosen, slice(None))

    def _part(self, rows: Any, columns: Any) -> Floats:
        if self.basis is None or self.fixed is None:
            return self.middle.values[rows][:, columns]
        matrix = self.middle.across(self.basis.rows(rows), self.basis.rows(columns))
        absent, every = ~np.isfinite(self.variances), np.arange(len(self.variances))
        matrix[absent[rows]], matrix[:, absent[columns]] = np.nan, np.nan
        matrix[self.fixed[rows]], matrix[:, self.fixed[columns]] = 0.0, 0.0
        first, second = np.nonzero(every[rows, None] == every[columns])
        matrix[first, second] = self.variances[rows][first]
        return matrix

    def widened(self, factors: Floats) -> Covariance:
        """With each standard error times a factor."""
        if self.basis is None:
            return Covariance.whole(self.matrix * np.outer(factors, factors))
        basis = self.basis.scaled_rows(factors)
        return replace(self, variances=self.variances * factors**2, basis=basis)

    def of_rows(self, gradients: Bordered) -> Floats:
        """The variance of each quantity with these gradients. Estimates without one are held."""
        gradients = gradients.scaled(np.isfinite(self.variances))
        if self.basis is None:
            return Arrowhead.whole(np.nan_to_num(self.matrix, posinf=0.0)).between(gradients)
        return self.middle.between(gradients @ self.basis)

"""Allows for estimated noise, by restricted variances and Satterthwaite's degrees of freedom.

A variance that comes from few residuals is too small by the share that the parameters have fitted
away, and is uncertain itself. Each estimate leans on such variances, and on any prior, in its own
proportions. With one unknown σ and no prior, this gives s² and N - p.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyestim.matrices import Arrowhead, Bordered
from pyestim.support.arrays import Floats, ratio

_MOST_ITERATIONS, _SETTLED, _LONGEST_STEP = 50, 1e-9, 1.0  # of scoring, in log-variances
_FARTHEST = 100.0  # a factor on a variance that only an exact match would ask for


class Allowance(NamedTuple):
    """For estimated quantities: the factor on each one's variance, and its degrees of freedom."""

    inflation: Floats
    dof: Floats


def fitted_variances(design: Floats, squares: Floats, spare: Floats) -> Floats:
    """Variances whose logarithms are linear in `design`, if `squares` are about `spare` times them.

    This is Fisher's scoring on the restricted likelihood, where `spare` is one less the leverage.
    """
    root, logs = np.sqrt(spare), np.zeros(len(spare))
    inverse = np.linalg.pinv(design * root[:, None])
    for _ in range(_MOST_ITERATIONS):
        step = design @ (inverse @ ratio(squares * np.exp(-logs) - spare, root))
        longest = np.abs(step).max(initial=0.0)
        logs += step / max(longest / _LONGEST_STEP, 1.0)
        if longest < _SETTLED:
            break
    return np.exp(logs)


@dataclass(frozen=True, eq=False)
class NoiseAllowance:
    """Matrices have a column for each direction of the information's `basis`."""

    data: Bordered  # how each whitened measurement moves the estimates
    prior: Bordered  # the same for the rows of the priors
    standardized: Floats  # the whitened residuals over s
    design: Floats  # log σ² is linear in its columns, whose coefficients were estimated
    dof: float

    @cached_property
    def _spare(self) -> Floats:
        spare = np.clip(1 - self.data.row_squares, 0.0, 1.0)
        return spare * (self.dof / spare.sum())  # Free variables and priors take a share too.

    @cached_property
    def factors(self) -> Floats:
        """Each measurement's restricted variance, as a multiple of the fitted one."""
        found = fitted_variances(self.design, self.standardized**2, self._spare)
        return np.clip(found, 1 / _FARTHEST, _FARTHEST)

    @cached_property
    def middle(self) -> Arrowhead:
        """The covariance is s² · basis · middle · basisᵀ."""
        return self._weighted(self.factors) + Arrowhead.product(self.prior)

    @cached_property
    def _by_coefficient(self) -> list[Arrowhead]:
        """The slope of `middle` in each coefficient of the design."""
        return [self._weighted(self.factors * column) for column in self.design.T]

    def _weighted(self, weights: Floats) -> Arrowhead:
        return Arrowhead.product(self.data, self.data.scaled_rows(weights))

    def of(self, gradients: Bordered) -> Allowance:
        """For quantities with these gradients along the basis, a row for each."""
        variances = self.middle.between(gradients)
        parts = [term.between(gradients) for term in self._by_coefficient]
        leaning = ratio(np.transpose(parts), variances[:, None])
        inverse = np.linalg.pinv(self.design.T @ (self.design * self._spare[:, None]))
        dof = ratio(1.0, ((leaning @ inverse) * leaning).sum(axis=1), np.inf)
        inflation = ratio(variances, gradients.row_squares, 1.0)
        return Allowance(inflation, np.where(variances > 0, np.maximum(dof, 1.0), self.dof))

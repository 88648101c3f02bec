"""What another mesh changes in a fit, measured against its noise."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.meshing.adaptation import Solved
from pyestim.optimize.linearization import Linearization
from pyestim.support.arrays import Floats, ratio
from pyestim.support.tolerances import NOISELESS, SOLVER_ERROR

# A mesh is fine enough if halving it moves the estimates by less than the first, in standard
# errors, and the predictions by less than the second, in σ.
FINE_SHIFT, FINE_PREDICTION = 0.03, 0.07
# It is too coarse from these on. Such a shift takes the coverage of a 95% interval to 94%.
COARSE_SHIFT, COARSE_PREDICTION = 0.3, 1.0


@dataclass(frozen=True, eq=False)
class Yardstick:
    """The σ of each measurement and the error of each estimate, raised to a floor above zero."""

    estimate: Estimate

    @cached_property
    def _floor(self) -> float:
        return SOLVER_ERROR if self.estimate.scale.known else NOISELESS

    def _scale(self, floor: float) -> float:
        estimate = self.estimate
        typical = estimate.objective.data_size / math.sqrt(max(len(estimate.data), 1))
        return float(np.fmax(math.sqrt(estimate.scale.variance), floor * typical)) or floor

    @property
    def variance(self) -> float:
        """s²."""
        return self._scale(self._floor / FINE_PREDICTION) ** 2

    @cached_property
    def sigma(self) -> Floats:
        relative = self.estimate.objective.likelihood.errors.weights.sigma
        return math.sqrt(self.variance) * relative

    @cached_property
    def stderr(self) -> Floats:
        """Infinite for a parameter that is held, at a bound or undetermined."""
        information = self.estimate.information
        errors = self._scale(self._floor) * information.basis.row_lengths
        least = self._floor / FINE_SHIFT * np.abs(self.estimate.theta)
        return np.where((errors > 0) & ~information.undetermined, np.fmax(errors, least), np.inf)


class Difference:
    """Between a fit and the same parameters on another mesh."""

    def __init__(self, yardstick: Yardstick, other: Solved) -> None:
        estimate, count = yardstick.estimate, len(yardstick.estimate.theta)
        here, information = estimate.local, estimate.information
        there = Linearization(replace(estimate.objective, model=other.campaign.model), other.point)
        self.outputs = there.predicted - here.predicted
        self.in_sigma = ratio(self.outputs, yardstick.sigma)
        # The change of the gradient, through the residuals and through the Jacobian.
        moved = (there.residuals - here.residuals)[: len(self.outputs)]
        gradient = information.white_jacobian.transposed_times(moved)
        change = here.jacobian.with_values(there.jacobian.values - here.jacobian.values)
        gradient += change.transposed_times(there.residuals)[:count]
        basis = information.basis
        self.theta = np.nan_to_num(basis.times(basis.transposed_times(gradient)))
        self.shift = float(np.abs(self.theta / yardstick.stderr).max(initial=0.0))

    @property
    def is_small(self) -> bool:
        return self.shift <= FINE_SHIFT and bool((np.abs(self.in_sigma) <= FINE_PREDICTION).all())

"""The residuals as the checks see them, and the limits that all checks share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.likelihood.independent import default_noise
from pyestim.likelihood.noise_model import can_be_wrapped
from pyestim.matrices import Arrowhead, Bordered
from pyestim.support.arrays import Floats, Indices, Mask, distinct, ratio, sum_by

# The p-value of each check. There are six, and the χ² test has 1%, so together they stay under 5%.
SIGNIFICANT = 0.005
MATTERS = 1.2  # a factor on an error that takes the coverage of a 95% interval to 90%
_ABSORBED = 1e-6  # one less the leverage of a measurement that the fit matches by construction


@dataclass(frozen=True, eq=False)
class Evidence:
    """Whitened residuals, perhaps with outliers left out as if the fit had been without them."""

    estimate: Estimate
    residuals: Floats  # zero for those left out
    spare: Floats  # the share of the noise's variance that each residual has; zero if left out
    variances: Floats  # of the noise, relative to each other, as far as checks have found

    @classmethod
    def of(cls, estimate: Estimate) -> Evidence:
        white, spare = estimate.white, 1 - estimate.leverage
        given = (white == 0) & ~estimate.information.jacobian.nonzero_rows
        kept = (spare > _ABSORBED) & ~given & ~np.asarray(estimate.data.is_penalty)
        kept &= estimate.data.side == 0
        return cls(estimate, white * kept, spare * kept, np.ones(len(white)))

    @property
    def kept(self) -> Mask:
        return self.spare > _ABSORBED

    @property
    def mean_square(self) -> float:
        return float(self.residuals @ self.residuals / self.spare.sum())

    @property
    def studentised(self) -> Floats:
        """Of one variance, though not of variance one."""
        return ratio(self.residuals, np.sqrt(self.spare * self.variances * self.kept))

    @cached_property
    def outputs(self) -> tuple[list[str], Indices]:
        return distinct(self.estimate.data.output)

    def by_output(self, values: Floats) -> Floats:
        names, output = self.outputs
        return sum_by(output, values, len(names))

    @cached_property
    def basis(self) -> Bordered:
        """That of the information, for the parameters that have a standard error."""
        variances = self.estimate.covariance.variances
        return self.estimate.information.basis.scaled_rows(np.isfinite(variances) & (variances > 0))

    @cached_property
    def from_data(self) -> Floats:
        """The part of each parameter's variance that comes from the measurements, over s²."""
        return self.variances_from(np.ones(len(self.spare)))

    @property
    def moved(self) -> Mask:
        """The parameters with a standard error that some measurement moves."""
        return self.from_data != 0

    def variances_from(self, variances: Floats | Mask) -> Floats:
        """What each parameter gets from whitened measurements that have these variances."""
        influence = self.estimate.influence
        return Arrowhead.product(influence, influence.scaled_rows(variances)).between(self.basis)

    def error_factors(self, variances: Floats) -> Floats:
        """Each error over the reported one, if the data gave the parameters these variances.

        They are in units of `mean_square`. A prior's part of the variance stays as it is.
        """
        estimate = self.estimate
        reported = np.nan_to_num(estimate.covariance.variances, posinf=0.0)
        of_prior = estimate.information.basis.row_squares - self.from_data
        total = self.mean_square * variances + estimate.scale.variance * of_prior.clip(0)
        return np.sqrt(ratio(total, reported, 1.0))

    def with_variances(self, variances: Floats) -> Evidence:
        """With other relative variances, scaled so that they explain the same S."""
        return replace(self, variances=variances * (self.spare.sum() / (self.spare @ variances)))


def how_far_off(evidence: Evidence, factors: Floats) -> str:
    """The worst of some factors on the errors, in words."""
    j = int(np.abs(np.log(factors.clip(1e-300))).argmax())
    name, factor = evidence.estimate.variables.names[j], factors[j]
    size = f"{factor:.2g} times too small" if factor > 1 else f"{1 / factor:.2g} times too large"
    return f"the error of {name} is about {size}".replace("e+0", "e")


def wrapped_in(wrapper: str, estimate: Estimate) -> str:
    """The advice to wrap the fit's noise model in another; or what to do if it cannot be."""
    noise = estimate.objective.likelihood.noise
    if not can_be_wrapped(noise):
        return "take the errors from covariance('sandwich')"
    base = "..." if "[" in repr(noise) or "=(" in repr(noise) else f"pyestim.noise.{noise!r}"
    is_default = noise == default_noise(estimate.data, np.arange(len(estimate.data)))
    return f"fit with noise=pyestim.noise.{wrapper}({'' if is_default else base})"

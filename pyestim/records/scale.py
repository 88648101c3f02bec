"""The scale of the noise, and the distributions that follow from whether it is known."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from pyestim.support.arrays import Floats
from pyestim.support.errors import ArgumentError, unknown_name

_OVERFLOWING = 600.0  # an exponent


@dataclass(frozen=True)
class Scale:
    """s² with its degrees of freedom. It is NaN where it cannot be estimated."""

    variance: float
    dof: float  # a whole number, except by Satterthwaite
    known: bool

    def under(self, distribution: str | None) -> Scale:
        """The scale as if it were known, if the large-sample forms are asked for."""
        if distribution not in (None, "normal"):
            raise unknown_name("distribution", distribution, ["normal"], "distribution")
        return Scale(self.variance, self.dof, self.known or distribution == "normal")

    def quantile(self, level: float) -> float:
        """The two-sided t or normal quantile."""
        return math.sqrt(self.threshold(level, 1))

    def quantiles(self, level: float, dof: Floats) -> Floats:
        """The same for quantities with degrees of freedom of their own."""
        check_level(level)
        degrees = np.full(len(dof), np.inf) if self.known else np.where(dof > 0, dof, np.nan)
        normal, t = special.ndtri((1 + level) / 2), special.stdtrit(degrees, (1 + level) / 2)
        return np.where(np.isinf(degrees), normal, t)

    def threshold(self, level: float, held: int) -> float:
        """The rise of S/s² that the likelihood-ratio test of `held` parameters allows."""
        check_level(level)
        if self.known:
            return float(special.chdtri(held, 1 - level))
        return held * float(special.fdtri(held, self.dof, level)) if self.dof > 0 else math.nan

    def test(self, rise: float, held: int) -> tuple[float, float]:
        """The statistic and p-value of a rise of S/s²."""
        if self.known:
            return rise, float(special.chdtrc(held, max(rise, 0.0)))
        return rise / held, float(special.fdtrc(held, self.dof, max(rise, 0.0) / held))


def check_level(level: float) -> None:
    """Refuse a confidence level that is not a probability."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ArgumentError(f"level is {level!r}. Give a number between 0 and 1, such as 0.95.")


@dataclass(frozen=True)
class DevianceScale(Scale):
    """For rises of -2 log-likelihood, where `variance` is the factor by which that is too steep.

    With one unknown σ, a rise is N·log(1 + k·F/dof). The same form serves for any noise.
    """

    def under(self, distribution: str | None) -> Scale:
        return Scale(1.0, self.dof, True) if super().under(distribution).known else self

    def threshold(self, level: float, held: int) -> float:
        return self.dof * math.log1p(super().threshold(level, held) / self.dof)

    def test(self, rise: float, held: int) -> tuple[float, float]:
        return super().test(self.dof * math.expm1(min(rise / self.dof, _OVERFLOWING)), held)


def symmetric_band(mean: Floats, variances: Floats, q: Any) -> Floats:
    """The lower and the upper ends, from a variance for each. A negative one crosses the mean."""
    return mean + q * np.sign(variances) * np.sqrt(np.abs(variances)) * [[-1], [1]]

"""Noise for counts and for positive amounts, whose distribution follows from its mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pyestim.likelihood.family import Family
from pyestim.support.arrays import Floats

_SERIES_FROM = 15.0  # Stirling's series is then right to round-off.


class _Count(Family):
    _is_count = True

    def _distribution(self, mean: Floats, variance: Floats) -> Any:
        from scipy import stats

        share = np.minimum(mean / variance, 1 - 1e-9)  # Poisson's is the limit at one.
        return stats.nbinom(mean * share / (1 - share), share)


@dataclass(frozen=True)
class Poisson(_Count):
    """Counts of independent events: the variance is the predicted mean."""

    _if_poor = (
        "Counts often scatter more than Poisson's law allows (overdispersion). Check the model, "
        "and fit with pyestim.noise.NegativeBinomial() in place of Poisson()."
    )

    def _variance(self, mean: Floats, dispersion: Any) -> Floats:
        return mean

    def _deviance(self, y: Floats, mean: Floats, dispersion: Any) -> Floats:
        return 2 * (_times_log_ratio(y, mean) - (y - mean)) + _of_factorial(y)

    def _tails(self, y: Floats, mean: Floats, dispersion: Any) -> tuple[Floats, Floats]:
        return special.gammaincc(y + 1, mean), special.gammainc(y + 1, mean)


@dataclass(frozen=True)
class NegativeBinomial(_Count):
    """Counts that scatter more than Poisson's: the variance is μ + μ²/θ, with θ for each output."""

    _shape_name = "theta"

    def _variance(self, mean: Floats, dispersion: Any) -> Floats:
        return mean + dispersion * mean**2

    def _deviance(self, y: Floats, mean: Floats, dispersion: Any) -> Floats:
        theta, miss = 1 / dispersion, y - mean
        deviance = _times_log_ratio(y, mean) - (y + theta) * _log_ratio(
            y + theta, mean + theta, miss
        )
        of_theta = np.log1p(y / theta) + 2 * (_stirling(theta) - _stirling(y + theta))
        return 2 * deviance + _of_factorial(y) + of_theta

    def _tails(self, y: Floats, mean: Floats, dispersion: Any) -> tuple[Floats, Floats]:
        theta, count = 1 / dispersion, np.maximum(y, 0) + 1
        share = mean / (mean + theta)  # SciPy's distribution takes one less this, and loses it.
        below, above = special.betaincc(count, theta, share), special.betainc(count, theta, share)
        return np.where(y < 0, 0.0, below), np.where(y < 0, 1.0, above)


@dataclass(frozen=True)
class Gamma(Family):
    """Positive amounts with one relative error: the variance is μ²/shape, for each output."""

    _shape_name = "shape"

    def _variance(self, mean: Floats, dispersion: Any) -> Floats:
        return dispersion * mean**2

    def _deviance(self, y: Floats, mean: Floats, dispersion: Any) -> Floats:
        miss = y - mean
        of_shape = np.log(2 * np.pi * dispersion * y**2) + 2 * _stirling(1 / dispersion)
        return 2 * (miss / mean - _log_ratio(y, mean, miss)) / dispersion + of_shape

    def _distribution(self, mean: Floats, variance: Floats) -> Any:
        from scipy import stats

        return stats.gamma(mean**2 / variance, scale=variance / mean)


def _log_ratio(a: Floats, b: Floats, difference: Floats) -> Floats:
    """log(a/b) to all its digits, however near or far apart the two are."""
    is_near = np.abs(difference) < b / 2
    return np.where(
        is_near, np.log1p(np.where(is_near, difference, 0.0) / b), np.log(a) - np.log(b)
    )


def _times_log_ratio(y: Floats, mean: Floats) -> Floats:
    """y log(y/mean), which is zero for no count."""
    return y * _log_ratio(np.maximum(y, 1.0), mean, y - mean)


def _stirling(x: Floats) -> Floats:
    """What Stirling's formula lacks of log Γ(x). Large counts would otherwise lose all digits."""
    small, inverse = np.minimum(x, _SERIES_FROM), 1 / np.maximum(x, _SERIES_FROM)
    exact = special.gammaln(small) - (small - 0.5) * np.log(small) + small - np.log(2 * np.pi) / 2
    series = inverse * np.polyval([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12], inverse**2)
    return np.where(x < _SERIES_FROM, exact, series)


def _of_factorial(y: Floats) -> Floats:
    """2 (log y! - y log y + y)."""
    positive = np.maximum(y, 1.0)
    return np.where(y > 0, np.log(2 * np.pi * positive) + 2 * _stirling(positive), 0.0)

"""What lets a distribution that is not a σ about a mean serve as the noise of some outputs.

Such a family has a variance that is a function of the mean, and of at most one *dispersion* for
each output. Its score in the mean is (y - mean)/variance, as in generalised linear models.
"""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from pyestim.likelihood.joint import JointNoise
from pyestim.likelihood.losses import LEAST_WEIGHT
from pyestim.likelihood.noise_model import NoiseModel
from pyestim.likelihood.scales import SQUARED, LogSigma, NoiseParameter, one_hot, outputs_of
from pyestim.records import Data
from pyestim.support.arrays import Floats, Indices, ratio
from pyestim.support.errors import DataError

# Below this share of its measurement, or of one count, a mean is scored by a parabola, so that a
# search can come back from a negative one.
_LEAST_MEAN = 1e-6
_LEAST_EXCESS, _LEAST_DISPERSION = 1e-4, 1e-14  # of a count's variance over Poisson's; otherwise
_FIRST_DISPERSION = 1e-2
_STEP, _LIMIT_STEP = 1e-4, 1e-3  # of differences: a share of the dispersion, and of σ
_SMALL_COUNT = 0.1  # A mean of less tells no more about the error of a mesh than this one does.
_FARTHEST = 37.0  # standard deviations, beyond which a normal probability underflows
_ALL = slice(None)


class Family(NoiseModel):
    """A subclass gives `_variance`, `_deviance` and `_distribution`."""

    _is_joint, _can_be_wrapped = True, False
    _is_count: ClassVar[bool] = False
    _shape_name: ClassVar[str] = ""  # of the reciprocal of its dispersion, if it has one

    def _variance(self, mean: Floats, dispersion: Any) -> Floats:
        raise NotImplementedError

    def _deviance(self, y: Floats, mean: Floats, dispersion: Any) -> Floats:
        """-2 log-density."""
        raise NotImplementedError

    def _distribution(self, mean: Floats, variance: Floats) -> Any:
        """SciPy's with these moments. The variance may include that of an uncertain mean."""
        raise NotImplementedError

    def _contribute(self, noise: JointNoise, rows: Indices) -> None:
        data, y = noise.data, noise.data.value[rows]
        is_wrong = (y < 0) | (y != np.round(y)) if self._is_count else y <= 0
        for i in rows[is_wrong | ((y == 0) & (data.side[rows] < 0))][:1]:
            need, remedy = (
                (
                    "counts, which are whole and not negative",
                    "Give the counts themselves, and put any dilution or volume into the model",
                )
                if self._is_count
                else ("positive values", "Give Below(limit) for one that was too small to detect")
            )
            raise DataError(
                f"{data.locate(i)} is {'below ' * bool(data.side[i] < 0)}{data.value[i]:.10g}, but "
                f"{self._title()} takes {need}. {remedy}; or use noise=pyestim.noise.Combined()."
            )
        noise.add_family(FamilyTerm(self, data, rows))

    def _band(self, mean: Floats, variances: Floats, q: Floats) -> Floats:
        positive = np.maximum(mean, np.finfo(float).tiny ** 0.25)
        found = _quantiles(self._distribution(positive, np.abs(variances)), q * [[-1], [1]])
        return np.where(np.isposinf(variances), [[0.0], [np.inf]], found)

    def _rounded(self, ends: Floats) -> Floats:
        return np.array([np.floor(ends[0]), np.ceil(ends[1])]) if self._is_count else ends


def _quantiles(distribution: Any, white: Floats) -> Floats:
    """The values that are as far out as these are in a standard normal distribution."""
    tail = special.ndtr(-np.minimum(np.abs(white), _FARTHEST))
    below, above = np.where(white < 0, tail, np.nan), np.where(white < 0, np.nan, tail)
    return np.where(white < 0, distribution.ppf(below), distribution.isf(above))


class FamilyTerm:
    """A family for some rows. It is a `ScaleTerm` too, whose σ is the standard deviation."""

    def __init__(self, family: Family, data: Data, rows: Indices) -> None:
        self.family, self.rows, (outputs, self._which) = family, rows, outputs_of(data, rows)
        y, self._step = data.value[rows], 1.0 * family._is_count
        self.least_means = _LEAST_MEAN * np.maximum(y, self._step)
        self.first_sigma = np.sqrt(family._variance(y + self._step, _FIRST_DISPERSION))
        self.parameters: list[NoiseParameter] = []
        for k, output in enumerate(outputs if family._shape_name else ()):
            largest = max(y[self._which == k].max(), 1.0)
            least = _LEAST_EXCESS / largest if self._step else _LEAST_DISPERSION
            name = f"{family._shape_name}[{output}]"
            kind: dict[str, Any] = {"must_be_positive": not self._step, "is_reciprocal": True}
            self.parameters.append(NoiseParameter(name, SQUARED, least, **kind))

    def _dispersions(self, values: Floats, chosen: Any = _ALL) -> Any:
        return values[:, self._which[chosen]] if self.parameters else 0.0

    def _by_output(self, slopes: Floats, chosen: Any = _ALL) -> Floats:
        return one_hot(self._which[chosen], len(self.parameters)) * slopes[:, :, None]

    def __call__(self, values: Floats, predicted: Floats, chosen: Any = _ALL) -> LogSigma:
        # A further reading has no measurement of its own to take its least mean from.
        least = self.least_means if chosen is _ALL else _LEAST_MEAN * self.least_means.min()
        mean, dispersion = np.maximum(predicted, least), self._dispersions(values, chosen)
        of = self.family._variance
        variance, up, down = of(mean, dispersion), 1 + _STEP, 1 - _STEP
        by_mean = (of(up * mean, dispersion) - of(down * mean, dispersion)) / (2 * _STEP * mean)
        by_dispersion = of(mean, 1.0) - of(mean, 0.0)
        return LogSigma(
            np.log(variance) / 2,
            by_mean * (predicted > least) / (2 * variance),
            lambda: self._by_output(by_dispersion / (2 * variance), chosen),
        )

    def first_guess(self, errors: Floats, predicted: Floats) -> Floats:
        mean, of = np.maximum(predicted, self.first_sigma), self.family._variance
        excess = (errors**2 - of(mean, 0.0)) / mean**2
        return (np.bincount(self._which, excess) / np.bincount(self._which))[: len(self.parameters)]

    def customary(self, values: Floats, pearson: Floats, spare: Floats) -> Floats:
        """The dispersions that errors are customarily taken at: Pearson's, except for counts."""
        squares, dof = (np.bincount(self._which, each[self.rows]) for each in (pearson**2, spare))
        return values if self._step else values * ratio(squares, dof, 1.0)

    def resolved_sigma(self, measured: Floats) -> Floats:
        """The least σ that a mesh should be held to."""
        return np.sqrt(_SMALL_COUNT) * self._step * (measured[self.rows] == 0)

    def _at(self, mean: Floats, dispersion: Any) -> Any:
        return self.family._distribution(mean, self.family._variance(mean, dispersion))

    def _values(self, y: Floats, side: Floats, predicted: Floats, dispersion: Any) -> Floats:
        """-2 log-likelihood. A limit itself is not among the values that lie beyond it."""
        mean = np.maximum(predicted, self.least_means)
        values = self.family._deviance(y, mean, dispersion)
        if side.any():
            distribution = self._at(mean, dispersion)
            beyond = np.where(side < 0, distribution.logcdf(y - self._step), distribution.logsf(y))
            values = np.where(side != 0, -2 * beyond, values)
        short = predicted - mean
        variance = self.family._variance(mean, dispersion)
        return values + short * (short - 2 * (y - mean) * (side >= 0)) / variance

    def scored(
        self, values: Floats, y: Floats, side: Floats, predicted: Floats, sigma: Floats
    ) -> FamilyScores:
        dispersion = self._dispersions(values)
        at = partial(self._values, y, side)
        value, derivative = at(predicted, dispersion), (y - predicted) / sigma
        weight = 1 + 0 * sigma
        if side.any():
            step = _LIMIT_STEP * np.minimum(sigma, np.maximum(predicted, self.least_means))
            up, down = (at(predicted + sign * step, dispersion) for sign in (1, -1))
            derivative = np.where(side != 0, sigma * (down - up) / (4 * step), derivative)
            bend = sigma**2 * (up + down - 2 * value) / (2 * step**2)
            weight = np.where(side != 0, bend.clip(LEAST_WEIGHT, 1.0), 1.0)
        slopes = 0 * value
        if self.parameters:
            up, down = (at(predicted, dispersion * (1 + sign * _STEP)) for sign in (1, -1))
            slopes = (up - down) / (4 * _STEP * dispersion)
        return FamilyScores(value, derivative, weight, self._by_output(slopes))

    def residuals(self, values: Floats, y: Floats, side: Floats, predicted: Floats) -> Floats:
        """Quantile residuals, which are standard normal (Dunn and Smyth 1996).

        A count stands for a range of them. Its place in that is random, but the same every time.
        """
        distribution = self._at(np.maximum(predicted, self.least_means), self._dispersions(values))
        share = np.where(side == 0, np.random.default_rng(0).random(len(y)), side > 0)
        tails = (distribution.cdf, distribution.sf)
        below, above = (share * tail(y) + (1 - share) * tail(y - self._step) for tail in tails)
        white = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        return np.asarray(white.clip(-_FARTHEST, _FARTHEST))

    def from_white(
        self, values: Floats, predicted: Floats, white: Floats, chosen: Any = _ALL
    ) -> Floats:
        """The readings that have these quantile residuals."""
        mean = np.maximum(predicted, _LEAST_MEAN * self.least_means.min())
        found = _quantiles(self._at(mean, self._dispersions(values, chosen)), white)
        return found if self._step else np.maximum(found, np.finfo(float).eps * mean)


class FamilyScores(NamedTuple):
    """For each of its rows, what `RowLosses` has; and half the slopes in its parameters."""

    value: Floats
    derivative: Floats
    weight: Floats
    by_parameters: Floats

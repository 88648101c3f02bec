"""What lets a distribution that is not a σ about a mean serve as the noise of some outputs.

Such a family has a variance that is a function of the mean, and of at most one *dispersion* for
each output. Its score in the mean is (y - mean)/variance, as in generalised linear models.

No mean can be negative. So that a search can come back from one, it costs what the smallest
positive mean does, and the *wall* besides: a steep parabola that starts at zero.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from pyestim.likelihood.joint import JointNoise
from pyestim.likelihood.losses import LEAST_WEIGHT
from pyestim.likelihood.noise_model import NoiseModel
from pyestim.likelihood.scales import SQUARED, LogSigma, NoiseParameter, one_hot, outputs_of
from pyestim.records import Data
from pyestim.records.findings import MEAN_AT_ZERO, Diagnostic
from pyestim.support.arrays import Floats, Indices, Mask, ratio
from pyestim.support.errors import DataError, listing
from pyestim.support.tolerances import ROUND_OFF

# A mean under this share of its measurement, or of one count, has the σ of one that large. That
# weighs the steps of a search, and sets the steepness of the wall at zero. The likelihood of a
# positive mean and its gradient do not depend on it.
_LEAST_MEAN = 1e-6
# A mean under these is taken for zero, since its score would overflow: of a count, and otherwise as
# a share of the measurement.
_NO_COUNT, _NO_AMOUNT = 1e-280, 1e-100
_UNDERFLOWING = 1e-280  # a probability
_RESTING = 1e4  # times the least mean: how near to zero a search is sure to have come
_IN_THE_WALL = 0.01  # of -2 log-likelihood. A mean that only rests on zero adds far less.
_HOLDING = 0.3  # a leverage, which is one for a mean that nothing else determines as closely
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

    def _tails(self, y: Floats, mean: Floats, dispersion: Any) -> tuple[Floats, Floats]:
        """The probabilities of at most `y`, and of more."""
        distribution = self._distribution(mean, self._variance(mean, dispersion))
        return distribution.cdf(y), distribution.sf(y)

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


def _needs_signal(y: Floats, side: Floats) -> Mask:
    """The readings that a mean of zero cannot give."""
    return np.where(side == 0, y > 0, side > 0)


class FamilyTerm:
    """A family for some rows. It is a `ScaleTerm` too, whose σ is the standard deviation."""

    def __init__(self, family: Family, data: Data, rows: Indices) -> None:
        self.family, self.rows, (outputs, self._which) = family, rows, outputs_of(data, rows)
        y, self._step = data.value[rows], 1.0 * family._is_count
        self.least_means = _LEAST_MEAN * np.maximum(y, self._step)
        self._vanished = np.full(len(y), _NO_COUNT) if self._step else _NO_AMOUNT * y
        self._needs_signal = _needs_signal(y, data.side[rows])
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

    def unexplained(self, measured: Floats, predicted: Floats, is_optimum: bool) -> Mask:
        """The readings whose mean is zero, or could be its round-off, and cannot be.

        A stray count costs so little that its best mean may truly be that small.
        """
        least = ROUND_OFF * np.maximum(measured[self.rows], self._step)
        least = self._vanished if self._step and is_optimum else least
        return self._needs_signal & (predicted[self.rows] <= least)

    def doubts(self, data: Data, predicted: Floats, leverage: Floats) -> Iterator[Diagnostic]:
        """Means that are all but zero, if the errors rest on the weight that this gives them.

        The far end of a decay is as small, but has no such hold on the parameters.
        """
        is_small = ~self._needs_signal & (predicted[self.rows] < _RESTING * self.least_means)
        shares = np.where(is_small, leverage[self.rows], 0.0)
        if shares.sum() > _HOLDING:
            names = dict.fromkeys(map(data.name, self.rows[shares >= _HOLDING * shares.max()]))
            yield Diagnostic(
                MEAN_AT_ZERO,
                f"The mean of {listing(names, 4)} rests on zero, where its variance vanishes. The "
                "errors take it as exact, and may be far too small.",
                "Use intervals('profile') and predict(method='profile').",
            )

    def wall(self, predicted: Floats) -> float:
        """About what negative means add to -2 log-likelihood, if that is enough to matter.

        It is endless if a mean has vanished that its reading needs.
        """
        mean = predicted[self.rows]
        if (self._needs_signal & (mean <= self._vanished)).any():
            return np.inf
        variance = self.family._variance(self.least_means, 1.0)
        cost = float((np.minimum(mean, 0.0) ** 2 / variance).sum())
        return cost if cost > _IN_THE_WALL else 0.0

    def _at(self, mean: Floats, dispersion: Any) -> Any:
        return self.family._distribution(mean, self.family._variance(mean, dispersion))

    def _beyond(self, y: Floats, side: Floats, mean: Floats, dispersion: Any) -> Floats:
        """-2 log-probability. A limit itself is not among the values that lie beyond it."""
        last = y - self._step * (side < 0)
        below, above = self.family._tails(last, mean, dispersion)
        tail, rest = np.where(side < 0, below, above), np.where(side < 0, above, below)
        values = -2 * np.where(rest < 0.5, np.log1p(-rest), np.log(tail))
        if (is_remote := (side != 0) & (tail < _UNDERFLOWING)).any():
            # So far out, the density falls by nearly the same factor with each step.
            first, step = y + side * self._step, self._step or _STEP * y
            there = self.family._deviance(first, mean, dispersion)
            rate = (self.family._deviance(first + side * step, mean, dispersion) - there) / 2
            share = np.where(first > 0, -np.expm1(-rate), 1.0) if self._step else rate / step
            values = np.where(is_remote, there + 2 * np.log(share), values)
        return np.asarray(values)

    def _wall(self, y: Floats, side: Floats, dispersion: Any) -> tuple[Floats, Floats]:
        """The score just under zero, and the variance that makes it grow from there."""
        variance, nearest = (
            self.family._variance(self.least_means, dispersion),
            y + side * self._step,
        )
        is_nothing = (nearest == 0) & (side <= 0)  # Its score is -1 all the way down to zero.
        return _needs_signal(y, side) * nearest / variance - is_nothing, variance

    def _values(self, y: Floats, side: Floats, predicted: Floats, dispersion: Any) -> Floats:
        """-2 log-likelihood."""
        # No dispersion may make an impossible reading cheaper.
        is_impossible = _needs_signal(y, side) & (predicted <= self._vanished)
        dispersion = np.where(is_impossible, _LEAST_DISPERSION, dispersion)
        mean, short = np.maximum(predicted, self._vanished), np.minimum(predicted, 0.0)
        values = self.family._deviance(y, mean, dispersion)
        if side.any():
            values = np.where(side != 0, self._beyond(y, side, mean, dispersion), values)
        score, variance = self._wall(y, side, dispersion)
        return values + short * (short / variance - 2 * score)

    @np.errstate(all="ignore")
    def scored(
        self, values: Floats, y: Floats, side: Floats, predicted: Floats, sigma: Floats
    ) -> FamilyScores:
        dispersion, at = self._dispersions(values), partial(self._values, y, side)
        value, weight = at(predicted, dispersion), 1 + 0 * sigma
        score = (y - predicted) / self.family._variance(predicted, dispersion)
        has_vanished = predicted <= self._vanished
        if side.any():
            size = np.where(side > 0, predicted, np.maximum(predicted, self.least_means))
            step = _LIMIT_STEP * np.minimum(sigma, size)
            up, down = (at(predicted + sign * step, dispersion) for sign in (1, -1))
            score = np.where(side != 0, (down - up) / (4 * step), score)
            bend = (sigma / step) ** 2 * (up + down - 2 * value) / 2
            is_walled = (predicted < 0) | (has_vanished & (side > 0))
            weight = np.where((side != 0) & ~is_walled, bend.clip(LEAST_WEIGHT, 1.0), 1.0)
        at_zero, variance = self._wall(y, side, dispersion)
        derivative = sigma * np.where(has_vanished, at_zero - predicted / variance, score)
        slopes = 0 * value
        if self.parameters:
            up, down = (at(predicted, dispersion * (1 + sign * _STEP)) for sign in (1, -1))
            slopes = (up - down) / (4 * _STEP * dispersion)
        return FamilyScores(value, derivative, weight, self._by_output(slopes))

    def residuals(self, values: Floats, y: Floats, side: Floats, predicted: Floats) -> Floats:
        """Quantile residuals, which are standard normal (Dunn and Smyth 1996).

        A count stands for a range of them. Its place in that is random, but the same every time.
        """
        mean, dispersion = np.maximum(predicted, self._vanished), self._dispersions(values)
        share = np.where(side == 0, np.random.default_rng(0).random(len(y)), side > 0)
        upper, lower = (self.family._tails(end, mean, dispersion) for end in (y, y - self._step))
        below, above = share * np.array(upper) + (1 - share) * np.array(lower)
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

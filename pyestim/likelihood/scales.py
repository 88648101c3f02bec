"""The parameters of the noise, and the factors of σ that have some.

The arrays of a factor have a first axis for the members of a batch.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyestim.records import Data
from pyestim.support.arrays import Floats, Indices, distinct, ratio
from pyestim.support.errors import listing

# How a parameter is searched for. Fisher's scoring is nearly exact in a variance.
PLAIN, SQUARED, LOGARITHM = "plain", "squared", "logarithm"
_ALL = slice(None)
_LEAST_SIGMA = 1e-7  # of the data's size, so that an exact match has a finite likelihood
_LEAST_FLOOR = 1e-4  # of the smallest reading, for the σ at a prediction of zero
STEEPEST_POWER = 3.0  # No instrument is beyond this, but a few residuals can suggest it.
POWER_FLOOR = 1e-3  # of an output's median: smaller predictions count as this, lest σ vanish
_BLANK = 0.02  # of that median. Such readings show the scatter at zero, which is then estimated.


class NoiseParameter(NamedTuple):
    """A number that is estimated with the parameters. Bounds and step are of the searched form."""

    name: str
    form: str
    lower: float
    upper: float = math.inf
    longest_step: float = math.inf
    sigma_name: str = ""  # its name in `Fit.sigma`, if it has to do with the size of the errors
    must_be_positive: bool = False  # Its lower bound is only there to keep the likelihood finite.
    is_reciprocal: bool = False  # Users know it as one over the variance that is searched for.

    def as_searched(self, value: float) -> float:
        if self.is_reciprocal:
            return 1 / value
        if self.form == LOGARITHM:
            return math.log(value)
        return value**2 if self.form == SQUARED else value

    def as_reported(self, value: float, stderr: float) -> tuple[float, float]:
        if self.is_reciprocal:
            return 1 / value, stderr / value**2
        if self.form == SQUARED:
            return math.sqrt(value), stderr / (2 * math.sqrt(value)) if value else math.nan
        if self.form == LOGARITHM:
            return math.exp(value), stderr * math.exp(value)
        return value, stderr


def one_hot(which: Indices, count: int) -> Floats:
    """A row for each entry, with a one in the column that it names."""
    return 1.0 * (which[:, None] == np.arange(count))


class LogSigma(NamedTuple):
    """The logarithm of a factor of σ, and its derivatives."""

    value: Floats
    by_prediction: Any
    by_parameters: Callable[[], Floats]  # seldom needed, and the largest


class ScaleTerm(Protocol):
    rows: Indices
    parameters: list[NoiseParameter]

    def __call__(self, values: Floats, predicted: Floats, chosen: Any = _ALL) -> LogSigma:
        """For predictions of its rows, or of the `chosen` among them."""

    def first_guess(self, errors: Floats, predicted: Floats) -> Floats:
        """From one set of errors, over any labelled σ."""


def outputs_of(data: Data, rows: Indices) -> tuple[list[str], Indices]:
    return distinct(data.output[i] for i in rows)


def _qualified(name: str, data: Data, rows: Indices) -> str:
    """The name of a parameter that all of these rows share."""
    return name if len(rows) == len(data) else f"{name}[{listing(outputs_of(data, rows)[0], 99)}]"


def means_by(which: Indices, values: Floats) -> Floats:
    return np.bincount(which, values) / np.bincount(which)


class Factor:
    """An unknown factor, for each output or for all. `sizes` are the data over the rest of σ."""

    def __init__(self, data: Data, rows: Indices, sizes: Floats, by_output: bool) -> None:
        self.rows, (outputs, self._which) = rows, outputs_of(data, rows)
        names = [(f"sigma[{output}]", output) for output in outputs]
        self.is_pooled = not by_output
        if self.is_pooled:
            name, self._which = _qualified("sigma", data, rows), 0 * self._which
            names = [(name, name.removeprefix("sigma[").removesuffix("]"))]
        squares = means_by(self._which, sizes**2)
        least = _LEAST_SIGMA**2 * np.where(squares > 0, squares, 1.0)
        self.parameters = [
            NoiseParameter(name, SQUARED, floor, sigma_name=short, must_be_positive=True)
            for (name, short), floor in zip(names, least, strict=True)
        ]

    def __call__(self, values: Floats, predicted: Floats, chosen: Any = _ALL) -> LogSigma:
        which = self._which[chosen]
        logs, count = np.log(values)[:, which] / 2, values.shape[1]
        return LogSigma(logs, 0.0, lambda: one_hot(which, count) / (2 * values[:, None, :]))

    def first_guess(self, errors: Floats, predicted: Floats) -> Floats:
        return means_by(self._which, errors**2)


class SumOfVariances:
    """σ² = a² + (b·ŷ)², with a and b for each output."""

    def __init__(self, data: Data, rows: Indices) -> None:
        self.rows, (outputs, self._which) = rows, outputs_of(data, rows)
        smallest, sizes = np.full(len(outputs), np.inf), np.abs(data.value[rows])
        np.minimum.at(smallest, self._which, np.where(sizes > 0, sizes, np.inf))
        floors = (_LEAST_FLOOR * np.where(np.isinf(smallest), 1.0, smallest)) ** 2
        self.parameters = [
            NoiseParameter(f"{letter}[{output}]", SQUARED, lower, sigma_name=f"{letter}[{output}]")
            for output, floor in zip(outputs, floors, strict=True)
            for letter, lower in (("a", floor), ("b", 0.0))
        ]

    def __call__(self, values: Floats, predicted: Floats, chosen: Any = _ALL) -> LogSigma:
        first = 2 * self._which[chosen]
        variance = values[:, first] + values[:, first + 1] * predicted**2

        def slopes() -> Floats:
            of_a, of_b = (one_hot(first + k, values.shape[1]) for k in (0, 1))
            return (of_a + of_b * predicted[:, :, None] ** 2) / (2 * variance[:, :, None])

        return LogSigma(np.log(variance) / 2, values[:, first + 1] * predicted / variance, slopes)

    def first_guess(self, errors: Floats, predicted: Floats) -> Floats:
        half = means_by(self._which, errors**2) / 2
        return np.column_stack([half, ratio(half, means_by(self._which, predicted**2))]).ravel()


class PowerLaw:
    """σ ∝ (ŷ² + floor²)^(γ/2). A `Factor` supplies the scale."""

    def __init__(self, data: Data, rows: Indices, exponent: float | None) -> None:
        self.rows, self._exponent = rows, exponent
        (outputs, self._which), sizes = outputs_of(data, rows), np.abs(data.value[rows])
        medians = [np.median(part[part > 0]) if part.any() else 1.0 for part in self._split(sizes)]
        self._floors = (POWER_FLOOR * np.array(medians)) ** 2
        lowest = np.array([part.min() for part in self._split(data.value[rows])])
        self._with_blanks = np.flatnonzero(lowest <= _BLANK * np.array(medians))
        self.parameters = [
            NoiseParameter(f"floor[{outputs[k]}]", SQUARED, self._floors[k], medians[k] ** 2)
            for k in self._with_blanks
        ]
        if exponent is None:
            name, bounds = _qualified("exponent", data, rows), (-STEEPEST_POWER, STEEPEST_POWER)
            self.parameters.append(NoiseParameter(name, PLAIN, *bounds, 0.3, name))
        self._columns = one_hot(self._which, len(outputs))[:, self._with_blanks]
        # The data over this factor, at whichever exponent makes that least.
        powers = [-STEEPEST_POWER, STEEPEST_POWER] if exponent is None else [exponent]
        self.least_sizes = np.full(len(rows), np.min(np.median(medians) ** (1 - np.array(powers))))

    def _split(self, values: Floats) -> list[Floats]:
        return [values[self._which == k] for k in range(self._which.max() + 1)]

    def __call__(self, values: Floats, predicted: Floats, chosen: Any = _ALL) -> LogSigma:
        floors = np.tile(self._floors, (len(values), 1))
        floors[:, self._with_blanks] = values[:, : len(self._with_blanks)]
        square = predicted**2 + floors[:, self._which[chosen]]
        power, logs = values[:, -1:] if self._exponent is None else self._exponent, np.log(square)
        slopes = [self._columns[chosen] * (power / square / 2)[:, :, None]]
        slopes += [logs[:, :, None] / 2] if self._exponent is None else []
        return LogSigma(power * logs / 2, power * predicted / square, lambda: np.dstack(slopes))

    def first_guess(self, errors: Floats, predicted: Floats) -> Floats:
        floors = self._floors[self._with_blanks] * (0.1 / POWER_FLOOR) ** 2
        return np.append(floors, [0.5] if self._exponent is None else [])

"""A number that the noise model estimates along with the parameters."""

import math
from typing import NamedTuple

import numpy as np

from pyestim.support.arrays import Floats, Indices

# How a parameter is searched for. Fisher's scoring is nearly exact in a variance.
PLAIN, SQUARED, LOGARITHM = "plain", "squared", "logarithm"


class NoiseParameter(NamedTuple):
    """The bounds and the step are those of the form that is searched for."""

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

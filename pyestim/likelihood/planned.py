"""The noise that the measurements of a planned run will have, under the fitted noise model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from pyestim.likelihood.fitted import FittedNoise
from pyestim.likelihood.independent import Constant
from pyestim.records import Data
from pyestim.support.arrays import Floats, Indices, Mask, distinct, ratio
from pyestim.support.errors import DataError, listing

_STEP = 1e-6  # of a central difference, as a share of the value
_FAR = 8.0  # σ beyond a detection limit, where a measurement says nothing


@dataclass(frozen=True, eq=False)
class PlannedNoise:
    """σ is `labels`, times any formula of the model, times any law of the prediction."""

    labels: Floats
    has_formula: Mask
    laws: tuple[tuple[Indices, Callable[[Floats], Floats]], ...] = ()
    limits: tuple[tuple[Indices, float, float, bool], ...] = ()  # rows, and `FittedNoise.limits`
    correlation: Floats | None = None
    is_guessed: bool = False  # Nothing gave the size of the noise, so it is taken as one.

    def sigma(self, predicted: Floats, formulas: Floats) -> Floats:
        """That of a Gaussian error which would be as informative. Each row is a run."""
        sigma = self.labels * np.where(self.has_formula, np.abs(formulas), 1.0)
        for rows, law in self.laws:
            sigma[:, rows] *= law(predicted[:, rows].ravel()).reshape(len(sigma), -1)
        for rows, side, value, in_logs in self.limits:
            signal = predicted[:, rows]
            gap = signal * np.log(value / np.abs(signal)) if in_logs else value - signal
            sigma[:, rows] /= np.sqrt(_share_of_information(-side * gap / sigma[:, rows]))
        return sigma

    def slopes(self, predicted: Floats, formulas: Floats) -> tuple[Floats, Floats]:
        """Of log σ, in the predictions and in the formulas."""
        if not (self.laws or self.limits or self.has_formula.any()):
            return 0 * predicted, 0 * predicted
        up, down = 1 + _STEP, 1 - _STEP
        above, below = (self.sigma(factor * predicted, formulas) for factor in (up, down))
        by_prediction = above / below
        by_formula = self.sigma(predicted, up * formulas) / self.sigma(predicted, down * formulas)
        in_prediction = ratio(np.log(by_prediction), 2 * _STEP * predicted)
        return in_prediction, ratio(np.log(by_formula), 2 * _STEP * formulas)


def _share_of_information(beyond: Floats) -> Floats:
    """Fisher's, on the mean of a normal value that is censored if it is `beyond` σ away or more."""
    z = np.nan_to_num(beyond, nan=_FAR).clip(-_FAR, _FAR)
    density = np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return np.asarray(special.ndtr(-z) + z * density + density**2 / special.ndtr(z))


def planned_noise(noise: FittedNoise | None, data: Data) -> PlannedNoise:
    """`data` are the planned measurements, with whatever σ they are labelled with."""
    labels = np.nan_to_num(data.sigma, nan=1.0)
    is_labelled = np.isfinite(data.sigma) | data.has_formula
    if noise is None:
        if is_labelled.any() and not is_labelled.all():
            raise _no_sigma(data, np.flatnonzero(~is_labelled), "others have one")
        return PlannedNoise(labels, data.has_formula, is_guessed=not is_labelled.any())

    model, fitted = noise.likelihood.noise, noise.data
    scale = math.sqrt(noise.scale.variance) or math.nan
    s, has_formula = np.nan_to_num(scale, nan=1.0), data.has_formula.copy()
    correlation, given = noise.correlation(data)
    laws, limits, (outputs, which) = [], [], distinct(data.output)
    for k, output in enumerate(outputs):
        rows, theirs = np.flatnonzero(which == k), np.flatnonzero(np.array(fitted.output) == output)
        if not len(theirs):
            if is_labelled[rows].all():
                labels[rows] *= s if model._uses_labels else 1.0
                continue
            if not isinstance(model, Constant):
                raise _no_sigma(data, rows, f"the fit measured only {listing(set(fitted.output))}")
            theirs = np.zeros(1, dtype=np.intp)
        row = int(theirs[0])
        if np.isfinite(given[rows]).all():
            labels[rows], has_formula[rows] = given[rows], False
        elif not noise.is_labelled(row):
            labels[rows], has_formula[rows] = 1.0, False
        elif len(missing := rows[~is_labelled[rows]]):
            if len(set(fitted.sigma[theirs])) > 1 or np.isnan(fitted.sigma[row]):
                raise _no_sigma(data, missing, "those of the fit vary")
            labels[missing] = fitted.sigma[row]
        dof = noise.student_dof(row)
        labels[rows] *= s * math.sqrt((1 + 3 / dof) / (1 + 1 / dof))
        if noise.is_refitted or not noise.is_labelled(row):
            laws.append((rows, partial(noise.factor, row)))
        limits += [(rows, *limit) for limit in noise.limits(output)]
    is_unknown = math.isnan(scale)
    return PlannedNoise(labels, has_formula, tuple(laws), tuple(limits), correlation, is_unknown)


def _no_sigma(data: Data, rows: Indices, why: str) -> DataError:
    return DataError(
        f"{listing(map(data.name, rows), 4)} has no σ, and {why}. Give it sigma= in label_outputs."
    )

"""The loss of each whitened residual: Gaussian or Student's, observed or censored."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pyestim.support.arrays import Floats

_LOG_TWO_PI = math.log(2 * math.pi)
LEAST_WEIGHT = 1e-12  # of a value far beyond its limit, which says nothing
_OUTLIERS_SHARE = 0.25  # of its weight: a step's curvature where the true one is negative


class RowLosses(NamedTuple):
    """-2 log-likelihood, with half its derivatives in the residual. A number stands for all."""

    value: Floats
    derivative: Floats
    curvature: Any = 1.0  # exact, and so of either sign
    step_weight: Any = 1.0  # a positive stand-in for that
    information: Any = 1.0  # Fisher's, on the prediction
    information_slope: Any = 0.0  # of its logarithm
    scale_information: Any = 2.0  # Fisher's, on log σ
    is_density: Any = True  # It is no probability, and so has a factor 1/σ.


def row_losses(white: Floats, dof: Floats | None, side: Floats) -> RowLosses:
    """`dof` is Student's, and infinite for a Gaussian error. `side` is that of a limit."""
    losses = _densities(white, dof)
    if not side.any():
        return losses
    is_limit = np.broadcast_to(side != 0, white.shape)
    row_dof = None if dof is None else np.broadcast_to(dof, white.shape)[is_limit]
    tails = _tails(white[is_limit], row_dof, np.broadcast_to(side, white.shape)[is_limit])
    merged = [np.array(np.broadcast_to(whole, white.shape)) for whole in losses]
    for whole, part in zip(merged, tails, strict=True):
        whole[is_limit] = part
    return RowLosses(*merged)


def robust_weights(white: Floats, dof: Floats) -> Floats:
    """The weight with which least squares would treat each residual as Student's t does."""
    return (1 + 1 / dof) / (1 + white**2 / dof)


def _densities(white: Floats, dof: Floats | None) -> RowLosses:
    gaussian = white**2 + _LOG_TWO_PI
    if dof is None:
        return RowLosses(gaussian, white)
    finite, weight = np.where(np.isinf(dof), 1.0, dof), robust_weights(white, dof)
    constant = np.log(finite) + 2 * special.betaln(0.5, finite / 2)
    student = constant + (finite + 1) * np.log1p(white**2 / finite)
    curvature = weight * (1 - white**2 / dof) / (1 + white**2 / dof)
    return RowLosses(
        np.where(np.isinf(dof), gaussian, student),
        weight * white,
        curvature,
        np.maximum(curvature, _OUTLIERS_SHARE * weight),
        information=(1 + 1 / dof) / (1 + 3 / dof),
        scale_information=2 / (1 + 3 / dof),
    )


def _tails(white: Floats, dof: Floats | None, side: Floats) -> RowLosses:
    """For residuals of limits: -2 log of the probability of lying beyond."""
    margin = -side * white  # how far the prediction is on the right side of its limit
    density, log_probability = _densities(margin, dof), special.log_ndtr(margin)
    pull, pull_slope = density.derivative, density.curvature
    if dof is not None:
        is_student = np.isfinite(dof)
        log_probability[is_student] = np.log(special.stdtr(dof, margin)[is_student])
        # On the wrong side of the limit, Student's loss is concave.
        counts = ~is_student | (margin > 0)
        pull, pull_slope = pull * counts, pull_slope * counts
    hazard = np.exp(-density.value / 2 - log_probability)
    curvature = hazard * (hazard + density.derivative)
    weight = np.clip(hazard * (hazard + pull), LEAST_WEIGHT, 1.0)
    slope = (pull_slope - curvature) / (hazard + pull) - (hazard + density.derivative)
    slope = np.where((weight > LEAST_WEIGHT) & (weight < 1), -side * slope, 0.0)
    value = -2 * log_probability
    return RowLosses(value, side * hazard, curvature, weight, weight, slope, 0.0, False)


def draw_white(random: np.random.Generator, dof: Floats | None, shape: tuple[int, int]) -> Floats:
    """Whitened errors, with a column for each measurement."""
    white = random.standard_normal(shape)
    if dof is not None:
        is_t = np.isfinite(dof)
        white[:, is_t] = random.standard_t(dof[is_t], (shape[0], is_t.sum()))
    return white


def draw_beyond(
    random: np.random.Generator, white: Floats, dof: Floats | None, side: Floats
) -> Floats:
    """Whitened errors that lie beyond limits with these residuals."""
    shares, dof = random.random(white.shape), np.inf + side * 0 if dof is None else dof
    margin, finite = -side * white, np.where(np.isinf(dof), 1.0, dof)
    gaussian = special.ndtri_exp(np.log(shares) + special.log_ndtr(margin))
    student = special.stdtrit(finite, shares * special.stdtr(finite, margin))
    return -side * np.where(np.isinf(dof), gaussian, student)

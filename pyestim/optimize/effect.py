"""The one test of whether a variable has an effect on the fit."""

from typing import Any

import numpy as np

from pyestim.arrays import Floats, Mask, diagonals, ratio
from pyestim.records import Variables

# Shares of the residuals' length. With less effect than the first, even a thousandfold change
# would go unnoticed: the variable is on a plateau. The second is the solvers' own tolerance.
PLATEAU, NEGLIGIBLE = 1e-5, 1e-8
ROUND_OFF = 1e-14  # a share of the predictions' length, below which a derivative is noise
NOTHING = 1e-3  # a fall of S, as a share of s², that is statistically nothing
_SINGULAR = 1e-14  # an eigenvalue of JᵀJ, scaled to a unit diagonal, that round-off explains
_WEAK, _BOUNDLESS = 3.0, 100.0  # relative errors: one that is too large, and a cap on all


def has_no_effect(variables: Variables, decisions: Floats, sensitivity: Floats, least: Any) -> Mask:
    """Whether changing each variable by its own size moves the residuals by `least` or less.

    A variable's `sensitivity` is the length of its column in the whitened Jacobian.
    """
    return sensitivity * variables.sizes(decisions) <= least


def is_singular(hessian: Floats, ignored: Mask) -> Mask:
    """For each JᵀJ, whether some variables that are not ignored make up for each other."""
    return smallest_eigenvalue(hessian, ignored | (diagonals(hessian) == 0)) <= _SINGULAR


def smallest_eigenvalue(hessian: Floats, ignored: Mask) -> Floats:
    """Of each matrix scaled to a unit diagonal, without the ignored rows and columns."""
    unit = np.where(ignored, 0.0, ratio(1.0, np.sqrt(np.abs(diagonals(hessian)))))
    scaled = hessian * unit[:, :, None] * unit[:, None, :]
    diagonals(scaled)[:] += ignored
    scaled[~np.isfinite(scaled)] = -1.0
    return np.linalg.eigvalsh(scaled).min(axis=1, initial=1.0)


def weak_variables(variables: Variables, decisions: Floats, jacobian: Floats, s: float) -> Mask:
    """Those that the data do not determine to within a few times their size.

    One on a bound has a reason to be there, unless it has run there in logarithms.
    """
    counted = variables.movable & (variables.logs | ~variables.at_bounds(decisions))
    size = np.where(variables.logs, decisions, variables.sizes(decisions)) * counted
    padded = np.vstack([jacobian * size, s / _BOUNDLESS * np.eye(len(size))])
    _, values, directions = np.linalg.svd(np.linalg.qr(padded, mode="r"))
    errors = s * np.linalg.norm(directions * ratio(1.0, values, np.inf)[:, None], axis=0)
    return counted & ~(errors <= _WEAK)


def on_plateau(variables: Variables, decisions: Floats, jacobian: Floats, norm: Any) -> Mask:
    """The variables without effect on residuals of that length; also for a batch."""
    least = PLATEAU * np.asarray(norm)[..., None]
    return has_no_effect(variables, decisions, np.linalg.norm(jacobian, axis=-2), least)


def count_determined(variables: Variables, decisions: Floats, jacobian: Floats, norm: Any) -> Any:
    """How many directions have an effect on residuals of that length; also for a batch."""
    idle = on_plateau(variables, decisions, jacobian, norm) | ~variables.movable
    unit = np.where(idle, 0.0, ratio(1.0, np.linalg.norm(jacobian, axis=-2)))
    scaled = np.nan_to_num(jacobian * unit[..., None, :])
    return (np.linalg.svd(scaled, compute_uv=False) ** 2 > _SINGULAR).sum(axis=-1)


def runaways(variables: Variables, decisions: Floats, flat: Mask | bool) -> Mask:
    """The variables that have left their start for a plateau, where any value would do."""
    return flat & (decisions != variables.start) & ~variables.at_bounds(decisions)

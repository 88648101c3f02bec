"""The one test of whether a variable has an effect on the fit."""

from typing import Any

import numpy as np

from pyestim.matrices import Arrowhead, Bordered
from pyestim.records import Variables
from pyestim.support.arrays import Floats, Mask, ratio
from pyestim.support.tolerances import LAST_DIGITS

# Shares of the residuals' length. With less effect than the first, even a thousandfold change
# would go unnoticed: the variable is on a plateau. The second is the solvers' own tolerance.
PLATEAU, NEGLIGIBLE = 1e-5, 1e-8
NOTHING = 1e-3  # a fall of S, as a share of s², that is statistically nothing
_WEAK, _BOUNDLESS = 3.0, 100.0  # relative errors: one that is too large, and a cap on all


def has_no_effect(variables: Variables, decisions: Floats, sensitivity: Floats, least: Any) -> Mask:
    """Whether changing each variable by its own size moves the residuals by `least` or less.

    A variable's `sensitivity` is the length of its column in the whitened Jacobian.
    """
    return sensitivity * variables.sizes(decisions) <= least


def is_singular(hessian: Arrowhead, ignored: Mask) -> Mask:
    """For each JᵀJ, whether some variables that are not ignored make up for each other."""
    return smallest_eigenvalue(hessian, ignored | (hessian.diagonal == 0)) <= LAST_DIGITS


def smallest_eigenvalue(hessian: Arrowhead, ignored: Mask) -> Floats:
    """Of each matrix scaled to a unit diagonal, without the ignored rows and columns."""
    unit = np.where(ignored, 0.0, ratio(1.0, np.sqrt(np.abs(hessian.diagonal))))
    scaled = hessian.scaled(unit).plus_diagonal(ignored)
    scaled.values[~np.isfinite(scaled.values)] = -1.0
    return np.asarray(scaled.eigenvalues.min(axis=1, initial=1.0))


def weak_variables(variables: Variables, decisions: Floats, jacobian: Bordered, s: float) -> Mask:
    """Those that the data do not determine to within a few times their size.

    One on a bound has a reason to be there, unless it has run there in logarithms.
    """
    counted = variables.movable & (variables.logs | ~variables.at_bounds(decisions))
    size = np.where(variables.logs, decisions, variables.sizes(decisions)) * counted
    relative, least = jacobian.scaled(size), s / _BOUNDLESS
    if jacobian.blocks.is_whole:
        padded = np.vstack([relative.values, least * np.eye(len(size))])
        _, values, directions = np.linalg.svd(np.linalg.qr(padded, mode="r"))
        vectors = Bordered.whole(directions.T)
    else:
        squares, vectors = Arrowhead.product(relative).plus_diagonal(least**2).diagonalised()
        values = np.sqrt(np.maximum(squares, least**2))
    errors = s * vectors.scaled(ratio(1.0, values, np.inf)).row_lengths
    return counted & ~(errors <= _WEAK)


def on_plateau(variables: Variables, decisions: Floats, jacobian: Bordered, norm: Any) -> Mask:
    """The variables without effect on residuals of that length; also for a batch."""
    least = PLATEAU * np.asarray(norm)[..., None]
    return has_no_effect(variables, decisions, jacobian.column_lengths, least)


def count_determined(variables: Variables, decisions: Floats, jacobian: Bordered, norm: Any) -> Any:
    """How many directions have an effect on residuals of that length; also for a batch."""
    idle = on_plateau(variables, decisions, jacobian, norm) | ~variables.movable
    unit = np.where(idle, 0.0, ratio(1.0, jacobian.column_lengths))
    scaled = np.nan_to_num(jacobian.scaled(unit).values)
    if jacobian.blocks.is_whole:
        squares = np.linalg.svd(scaled, compute_uv=False) ** 2
    else:
        squares = Arrowhead.product(jacobian.with_values(scaled)).eigenvalues
    return (squares > LAST_DIGITS).sum(axis=-1)


def runaways(variables: Variables, decisions: Floats, flat: Mask | bool) -> Mask:
    """The variables that have left their start for a plateau, where any value would do."""
    return flat & (decisions != variables.start) & ~variables.at_bounds(decisions)

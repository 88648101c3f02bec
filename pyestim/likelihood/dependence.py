"""Finds outputs that were computed from each other (Box, Hunter, MacGregor and Erjavec 1973).

Some combination of such outputs is constant, but for the rounding of the data.
"""

import numpy as np

from pyestim.support.arrays import Floats
from pyestim.support.errors import DataError, listing
from pyestim.support.tolerances import ROUND_OFF

_MOST_DIGITS = 10
_AS_ROUNDING = 2.0  # times the variance that rounding alone would give a combination
_FAR_LESS = 0.02  # a share of the variance that the combination would have if errors were apart
_SPARE_SAMPLES = 3  # With fewer, some combination is constant by chance.
_TAKES_PART = 0.05


def refuse_dependent_outputs(names: list[str], measured: Floats, residuals: Floats | None) -> None:
    """The arrays have a row for each sample. Without residuals, only exact relations are found."""
    dof = len(measured) - len(names)
    if len(names) < 2 or dof < _SPARE_SAMPLES:
        return
    sizes, centred = np.abs(measured).max(axis=0), measured - measured.mean(axis=0)
    rounding = ROUND_OFF * np.where(sizes > 0, sizes, 1.0)
    if residuals is not None:
        rounding = np.maximum(_steps(measured) / np.sqrt(12), rounding)
    scatter = np.linalg.norm(centred if residuals is None else residuals, axis=0) / rounding
    # A total that differs between runs shows only in the residuals.
    for values in (centred,) if residuals is None else (centred, residuals):
        _, singular, directions = np.linalg.svd(values / rounding, full_matrices=False)
        least = np.minimum(_AS_ROUNDING * dof, _FAR_LESS * directions**2 @ scatter**2)
        if not (is_constant := singular**2 < least).any():
            continue
        shares = np.abs(directions[is_constant]).max(axis=0)
        involved = np.array(names)[shares > _TAKES_PART * shares.max()]
        count = int(is_constant.sum())
        raise DataError(
            f"Multiresponse: {listing(involved)} depend on each other to within the rounding of "
            "the data, as they do if one was computed by a mass balance. Their covariance is "
            f"singular, and would be fitted to the rounding. Leave out the {count} of them that "
            f"{'was' if count == 1 else 'were'} not measured independently."
        )


def _steps(measured: Floats) -> Floats:
    """The place of the last digit that most of each output's values were written with."""
    sizes = np.abs(measured).max(axis=0)
    leading = np.ceil(np.log10(np.where(sizes > 0, sizes, 1.0)))
    steps = np.zeros(measured.shape[1])
    for digits in range(_MOST_DIGITS, 0, -1):
        step = 10.0 ** (leading - digits)
        is_whole = np.abs(measured / step - np.round(measured / step)) < 1e-4
        steps = np.where(is_whole.mean(axis=0) > 0.6, step, steps)
    return steps

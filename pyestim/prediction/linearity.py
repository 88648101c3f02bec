"""Checks the linear band of a prediction against its profile, with one pull at each end."""

import math

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.estimation.refits import batch_size
from pyestim.intervals.nonlinearity import LINEAR_ENOUGH, can_be_checked
from pyestim.optimize.progress import STEPS_ONLY
from pyestim.prediction.delta_method import Prediction
from pyestim.prediction.pull import SOFTNESS, Request, pulled, rows_of
from pyestim.support.arrays import Mask, distinct, ratio
from pyestim.support.runner import chunks

_FEWEST_CHECKED, _MOST_CHECKED = 6, 30  # rows of a linear band


def nonlinear_rows(estimate: Estimate, prediction: Prediction) -> Mask:
    """Those whose linear 95% band fails. Of many, a few are checked for their neighbours too."""
    nonlinear = np.zeros(len(prediction.values), dtype=bool)
    if not can_be_checked(estimate):
        return nonlinear
    every = rows_of(estimate, prediction, 0.95, None)
    has_error = np.isfinite(every.stderr) & (every.stderr > 0)
    usable = np.flatnonzero(~prediction.is_negligible & has_error)
    output = distinct(prediction.targets[i].output for i in usable)[1]
    most = np.clip(batch_size(estimate) // 2, _FEWEST_CHECKED, _MOST_CHECKED)
    speaker = np.empty(len(usable), dtype=np.intp)
    for k in np.unique(output):
        rows_of_output = usable[output == k]
        spacing = max((len(rows_of_output) - 1) / max(most // (output.max() + 1) - 1, 2), 1.0)
        nearest = np.round(np.arange(len(rows_of_output)) / spacing) * spacing
        speaker[output == k] = rows_of_output[nearest.round().astype(int)]
    sides, start = every.sides(np.unique(speaker).tolist()), estimate.solution.point
    for part in chunks(len(sides), batch_size(estimate)):
        asked = []
        for side in sides[part.start : part.stop]:
            beyond = (1 + SOFTNESS**2) * side.target * side.stderr
            asked.append((side, Request(beyond, SOFTNESS * side.stderr, start)))
        answers = pulled(estimate, every.quantity, asked, STEPS_ONLY)
        for (side, _), found in zip(asked, answers, strict=True):
            # The pull is soft, so τ is carried along its slope to where the band ends.
            end = side.target * side.stderr
            tau = found.tau + found.rate * (end - found.distance) if found else math.nan
            nonlinear[side.row] |= not abs(tau / side.target - 1) <= LINEAR_ENOUGH
    nonlinear[usable] = nonlinear[speaker]
    total, _, between, _ = prediction.variances
    sizes = prediction.with_spread(np.tile(total - between, (2, 1)), every.targets)[:, usable]
    changes = np.abs(np.sqrt(ratio(sizes, total[usable], 1.0)) - 1)
    nonlinear[usable] |= (changes > LINEAR_ENOUGH).any(axis=0)
    return nonlinear

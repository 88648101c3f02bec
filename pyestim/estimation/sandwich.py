"""The sandwich covariance, which takes the noise from the residuals and not from a noise model."""

import math

import numpy as np
from scipy import linalg, ndimage

from pyestim.estimation.estimate import Estimate
from pyestim.estimation.series import times_of
from pyestim.matrices import BORDER, Arrowhead, Bordered, Covariance
from pyestim.support.arrays import Floats, ratio

FEWEST_RUNS = 6  # With fewer, the scatter between runs says too little.
_ABSORBED = 1e-8  # one less the leverage of a direction that a run alone determines
_ANDREWS = 1.1447  # of his rule for the width of Bartlett's window
_MOST_CORRELATED, _WIDEST = 0.97, 0.5  # caps on the correlation, and the window's share of a series
_MOST_CORRECTED = 60  # parameters; the exact correction costs the square of their number


def sandwich(estimate: Estimate) -> tuple[Covariance, str]:
    """The matrix, and a complaint if there is none.

    The scores are those of whole runs if there are enough, and else Newey and West's along each.
    """
    information, basis = estimate.information, estimate.information.basis
    if (has_cost := estimate.model.has_cost) or estimate.scale.dof <= 0:
        lack = "is not a sum of squares" if has_cost else "leaves no degrees of freedom"
        complaint = f"There is no sandwich covariance, because the objective {lack}."
        return information.plain_covariance(math.nan), complaint
    of_prior = Arrowhead.product(estimate.prior_influence) * estimate.scale.variance
    if len(np.unique(estimate.data.experiment)) < FEWEST_RUNS:
        middle, widening = along_series(estimate)
        if len(estimate.local.priors.values):  # Its part is not widened, so it needs own columns.
            basis = Bordered.whole(np.hstack([basis.dense * widening[:, None], basis.dense]))
            middle = Arrowhead.whole(linalg.block_diag(middle.dense, of_prior.dense))
            return information.covariance(middle, basis), ""
        return information.covariance(middle, basis.scaled_rows(widening)), ""
    middle, shared = between_runs(estimate), estimate.variables.shared[: len(basis)]
    added = np.zeros(len(basis))
    if not shared.all():
        # A run's score has nothing of its own parameters, so their variance comes from within it.
        within, widening = along_series(estimate)
        lacking = within.between(basis) * widening**2 - middle.between(basis)
        added = np.where(shared, 0.0, np.maximum(lacking, 0.0))
    return information.covariance(middle + of_prior, added=added), ""


def between_runs(estimate: Estimate) -> Arrowhead:
    """From each run's score, corrected for its leverage as Bell and McCaffrey do.

    Like the next, this is the covariance along the information's basis.
    """
    influence, runs = estimate.influence, len(estimate.data.experiments)
    scores = np.zeros((runs, influence.blocks.width))
    for group in (group for group in estimate.model.groups if group.outputs.size):
        left, values, right = np.linalg.svd(influence.values[group.outputs], full_matrices=False)
        spare = 1 - values**2
        weights = np.where(spare > _ABSORBED, values / np.sqrt(spare.clip(_ABSORBED)), 0.0)
        residuals = estimate.local.errors.residuals[group.outputs][:, None, :]
        scores[group.experiments] = ((residuals @ left) * weights[:, None, :] @ right)[:, 0]
    return Arrowhead.product(Bordered(scores, np.arange(runs), influence.blocks))


def along_series(estimate: Estimate) -> tuple[Arrowhead, Floats]:
    """With Bartlett's window over the times of each run.

    The factor on each parameter's error makes it right for white noise.
    """
    data, influence = estimate.data, estimate.influence
    residuals, basis = estimate.local.errors.residuals, estimate.information.basis
    times = np.column_stack([data.experiment, times_of(data.place)])
    is_timed = np.array([isinstance(place, int | float) for place in data.place])
    times[~is_timed, 1] = np.flatnonzero(~is_timed)
    instants, instant = np.unique(times, axis=0, return_inverse=True)
    run, instant = instants[:, 0].astype(np.intp), instant.ravel()

    def by_instant(weights: Floats) -> Bordered:
        total = np.zeros((len(run), influence.blocks.width))
        np.add.at(total, instant, influence.values * weights[:, None])
        return Bordered(total, run, influence.blocks)

    scores = by_instant(residuals)
    width = _window(scores, basis)
    # Residuals are smoother than errors by what was fitted, and wide windows feel that most.
    expected = Arrowhead.product(influence).between(basis)
    lost = expected * (1 - estimate.scale.dof / len(data))
    if influence.n_columns <= _MOST_CORRECTED:
        parts = (_windowed(by_instant(x), width).between(basis) for x in influence.dense.T)
        lost = sum(parts, np.zeros(len(expected)))
    widening = np.sqrt(ratio(expected, np.maximum(expected - lost, _ABSORBED * expected)))
    return _windowed(scores, width), widening


def _window(scores: Bordered, basis: Bordered) -> int:
    """Andrews's width, for the parameter whose scores are most correlated."""
    run = scores.of_row
    first = np.flatnonzero(run[1:] == run[:-1])
    forth, back = np.r_[first, first + 1], np.r_[first + 1, first]
    pairs = Arrowhead.product(scores.rows(forth), scores.rows(back))
    correlations = ratio(pairs.between(basis) / 2, Arrowhead.product(scores).between(basis))
    correlation = min(correlations.max(initial=0.0), _MOST_CORRELATED)
    width = _ANDREWS * (len(run) * (2 * correlation / (1 - correlation**2)) ** 2) ** (1 / 3)
    return max(int(min(width + 1, _WIDEST * np.bincount(run).max())), 1)


def _windowed(scores: Bordered, width: int) -> Arrowhead:
    """Bartlett's weighted sum, as the squares of moving sums. Zeros keep the runs apart."""
    run = scores.of_row
    places = np.arange(len(run)) + width * np.cumsum(np.diff(run, prepend=-1) != 0)
    padded = np.zeros((places[-1] + 1 + width, scores.blocks.width))
    of_row = np.full(len(padded), BORDER)
    padded[places], of_row[places] = scores.values, run
    sums = ndimage.uniform_filter1d(padded, width, axis=0, mode="constant") * np.sqrt(width)
    of_row = ndimage.maximum_filter1d(of_row, width, mode="constant", cval=BORDER)
    return Arrowhead.product(Bordered(sums, of_row, scores.blocks))

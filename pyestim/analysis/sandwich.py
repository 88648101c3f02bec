"""The sandwich covariance, which takes the noise from the residuals and not from a noise model."""

import numpy as np
from scipy import ndimage

from pyestim.analysis.estimate import Estimate
from pyestim.analysis.series import times_of
from pyestim.arrays import Floats, Indices, diagonals, ratio

FEWEST_RUNS = 6  # With fewer, the scatter between runs says too little.
_ABSORBED = 1e-8  # one less the leverage of a direction that a run alone determines
_ANDREWS = 1.1447  # of his rule for the width of Bartlett's window
_MOST_CORRELATED, _WIDEST = 0.97, 0.5  # caps on the correlation, and the window's share of a series
_MOST_CORRECTED = 60  # parameters; the exact correction costs the square of their number


def sandwich(estimate: Estimate) -> tuple[Floats, str]:
    """The matrix, and a complaint if there is none.

    The scores are those of whole runs if there are enough, and else Newey and West's along each.
    """
    information, count = estimate.information, len(estimate.theta)
    if estimate.model.has_cost or estimate.scale.dof <= 0:
        lack = (
            "is not a sum of squares" if estimate.model.has_cost else "leaves no degrees of freedom"
        )
        complaint = f"There is no sandwich covariance, because the objective {lack}."
        return information.finish(np.full((count, count), np.nan)), complaint
    shared = estimate.variables.shared[:count]
    by_runs = len(np.unique(estimate.data.experiment)) >= FEWEST_RUNS
    matrix = between_runs(estimate) if by_runs else along_series(estimate)
    if by_runs and not shared.all():
        # A run's score has nothing of its own parameters, so their variance comes from within it.
        lacking = np.diag(along_series(estimate)) - np.diag(matrix)
        diagonals(matrix)[:] += np.where(shared, 0.0, np.maximum(lacking, 0.0))
    prior = estimate.local.priors.jacobian[:, :count] @ information.basis @ information.basis.T
    return information.finish(matrix + estimate.scale.variance * prior.T @ prior), ""


def between_runs(estimate: Estimate) -> Floats:
    """From each run's score, corrected for its leverage as Bell and McCaffrey do."""
    scores = []
    for group in (group for group in estimate.model.groups if group.outputs.size):
        left, values, right = np.linalg.svd(estimate.influence[group.outputs], full_matrices=False)
        spare = 1 - values**2
        weights = np.where(spare > _ABSORBED, values / np.sqrt(spare.clip(_ABSORBED)), 0.0)
        residuals = estimate.local.errors.residuals[group.outputs]
        scores.append(((residuals[:, None, :] @ left) * weights[:, None, :] @ right)[:, 0])
    moves = np.vstack(scores) @ estimate.information.basis.T
    return moves.T @ moves


def along_series(estimate: Estimate) -> Floats:
    """With Bartlett's window over the times of each run, scaled to be right for white noise."""
    data, influence = estimate.data, estimate.influence
    residuals, basis = estimate.local.errors.residuals, estimate.information.basis
    times = np.column_stack([data.experiment, times_of(data.place)])
    is_timed = np.array([isinstance(place, int | float) for place in data.place])
    times[~is_timed, 1] = np.flatnonzero(~is_timed)
    instants, instant = np.unique(times, axis=0, return_inverse=True)
    run, instant = instants[:, 0].astype(np.intp), instant.ravel()

    def by_instant(rows: Floats) -> Floats:
        total = np.zeros((len(run), rows.shape[1]))
        np.add.at(total, instant, rows)
        return total

    moves = influence @ basis.T
    scores = by_instant(moves * residuals[:, None])
    width = _window(scores, run)
    windows = _window_sums(scores, run, width)
    # Residuals are smoother than errors by what was fitted, and wide windows feel that most.
    expected = (moves**2).sum(axis=0)
    lost = expected * (1 - estimate.scale.dof / len(data))
    if influence.shape[1] <= _MOST_CORRECTED:
        parts = (_window_sums(by_instant(moves * own[:, None]), run, width) for own in influence.T)
        lost = sum(((part**2).sum(axis=0) for part in parts), np.zeros(len(expected)))
    widening = np.sqrt(ratio(expected, np.maximum(expected - lost, _ABSORBED * expected)))
    return windows.T @ windows * np.outer(widening, widening)


def _window(scores: Floats, run: Indices) -> int:
    """Andrews's width, for the parameter whose scores are most correlated."""
    pairs = (scores[1:] * scores[:-1])[run[1:] == run[:-1]]
    correlation = ratio(pairs.sum(axis=0), (scores**2).sum(axis=0)).max(initial=0.0)
    correlation = min(correlation, _MOST_CORRELATED)
    width = _ANDREWS * (len(run) * (2 * correlation / (1 - correlation**2)) ** 2) ** (1 / 3)
    return max(int(min(width + 1, _WIDEST * np.bincount(run).max())), 1)


def _window_sums(scores: Floats, run: Indices, width: int) -> Floats:
    """Rows whose squares add up to Bartlett's weighted sum. Zeros keep the runs apart."""
    places = np.arange(len(run)) + width * np.cumsum(np.diff(run, prepend=-1) != 0)
    padded = np.zeros((places[-1] + 1 + width, scores.shape[1]))
    padded[places] = scores
    return ndimage.uniform_filter1d(padded, width, axis=0, mode="constant") * np.sqrt(width)

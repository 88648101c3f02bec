"""Tests of whether the residuals look like the assumed noise."""

import math
from typing import Any

import numpy as np
from scipy import special

from pyestim.estimation.series import series_of
from pyestim.matrices import BORDER, Bordered
from pyestim.records import Snapshot
from pyestim.records.findings import RUNS_DIFFER
from pyestim.results.checks import GoodnessOfFit, Outcome
from pyestim.support.arrays import Floats, distinct, ratio, sum_by

_SAME_DIGITS = 9  # Predictions and derivatives that agree so far are of replicates.
_EXACT_REPLICATES = 1e-20  # a share of S; replicates that scatter less are copies
_SHAPIRO_RANGE = 5000  # Beyond this, SciPy's p-value is not accurate.


def goodness_of_fit(snapshot: Snapshot) -> GoodnessOfFit:
    """Run every test that applies."""
    snapshot.require_residuals("goodness_of_fit()")
    return GoodnessOfFit(*(test(snapshot) for test in (chi_squared, lack_of_fit, normality, runs)))


def chi_squared(snapshot: Snapshot) -> Outcome | None:
    """Whether S is too large for the labelled σ."""
    dof = int(snapshot.scale.dof)
    if not snapshot.scale.known or dof <= 0:
        return None
    return Outcome(snapshot.sse, dof, float(special.chdtrc(dof, snapshot.sse)))


def lack_of_fit(snapshot: Snapshot) -> Outcome | None:
    """Whether the model misses the means of replicates by more than they scatter."""
    if snapshot.is_correlated or snapshot.weight is not None or snapshot.side.any():
        return None
    # Where runs differ, the scatter between them is not pure error.
    apart = any(finding.kind == RUNS_DIFFER for finding in snapshot.diagnostics)
    keys = list(zip(snapshot.output, (snapshot.experiment * apart).tolist(), strict=True))
    model = as_the_model_sees(snapshot.predicted, snapshot.jacobian)
    weights = 1 / snapshot.relative_sigma
    return replicate_test(keys, snapshot.place, model, snapshot.white, weights, snapshot.scale.dof)


def as_the_model_sees(predicted: Floats, jacobian: Bordered) -> Floats:
    """A row for each measurement, which is the same for two only if they are replicates."""
    has_local = jacobian.values[:, jacobian.blocks.shared :].any(axis=1)
    run = np.where(has_local, jacobian.of_row, BORDER)
    return np.column_stack([predicted, jacobian.values, run])


def replicate_test(
    keys: list[Any], places: list[Any], model: Floats, white: Floats, weights: Floats, dof: float
) -> Outcome | None:
    """The F test of lack of fit.

    Replicates are measurements of one key that the model cannot tell apart, by its predictions and
    derivatives, in whichever experiment they are.
    """
    mantissa, exponent = np.frexp(model)
    rounded = np.ldexp(np.round(mantissa, _SAME_DIGITS), exponent) + 0.0
    if len(np.unique(rounded[:, 0])) == len(rounded):
        return None
    alike = [(key, row.tobytes()) for key, row in zip(keys, rounded, strict=True)]
    sse = white @ white
    # A model that is flat tells nothing apart; the index then still does.
    for labels in (alike, zip(alike, places, strict=True)):
        replicated, group = distinct(labels)
        count = len(replicated)
        mean = sum_by(group, weights * white, count) / sum_by(group, weights**2, count)
        pure, pure_dof = float(np.sum((white - weights * mean[group]) ** 2)), len(group) - count
        lacking = int(dof - pure_dof)
        if lacking > 0 and pure_dof > 0 and pure > _EXACT_REPLICATES * sse:
            statistic = max(float(sse) - pure, 0.0) / lacking / (pure / pure_dof)
            p_value = float(special.fdtrc(lacking, pure_dof, statistic))
            return Outcome(statistic, (lacking, pure_dof), p_value)
    return None


def normality(snapshot: Snapshot) -> Outcome | None:
    """Shapiro and Wilk's test, or beyond its range D'Agostino and Pearson's."""
    from scipy import stats

    white = snapshot.white
    is_gaussian = snapshot.weight is None and not snapshot.side.any()
    if snapshot.is_perfect or snapshot.scale.dof < 3 or np.ptp(white) == 0 or not is_gaussian:
        return None
    test = stats.shapiro if len(white) <= _SHAPIRO_RANGE else stats.normaltest
    result = test(white / np.ptp(white))
    return Outcome(float(result.statistic), None, float(result.pvalue))


def runs(snapshot: Snapshot) -> Outcome | None:
    """Wald and Wolfowitz's test of the residuals' signs, summed over the series.

    A series is one output of one experiment in order of its index. Outputs with only a few
    points in each experiment form one series, in order of their predicted value.
    """
    if snapshot.is_perfect:
        return None
    places = (snapshot.output, snapshot.experiment, snapshot.place)
    order, follows, _ = series_of(*places, snapshot.predicted, snapshot.white != 0)
    series, positive = np.cumsum(~follows), snapshot.white[order] > 0
    if not len(order):
        return None
    observed = 1 + int(((np.diff(series) != 0) | (positive[1:] != positive[:-1])).sum())
    total = np.bincount(series).astype(float)
    above = np.bincount(series, positive)
    product = 2 * above * (total - above)
    expected = float((ratio(product, total) + (total > 0)).sum())
    variance = float(ratio(product * (product - total), total**2 * (total - 1)).sum())
    if variance <= 0:
        return None
    score = (observed - expected) / math.sqrt(variance)
    return Outcome(score, None, float(2 * special.ndtr(-abs(score))))

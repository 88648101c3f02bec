"""Tests of whether the residuals look like the assumed noise."""

import math

import numpy as np
from scipy import special

from pyestim.arrays import distinct, ratio, sum_by
from pyestim.records import Snapshot
from pyestim.results.checks import GoodnessOfFit, Outcome

_SAME_DIGITS = 9  # Predictions and derivatives that agree so far are of replicates.
_EXACT_REPLICATES = 1e-20  # a share of S; replicates that scatter less are copies
_SHAPIRO_RANGE = 5000  # Beyond this, SciPy's p-value is not accurate.
_SHORTEST_SERIES = 4  # Fewer signs show no pattern.


def goodness_of_fit(snapshot: Snapshot) -> GoodnessOfFit:
    """Run every test that applies."""
    snapshot.require_residuals("goodness_of_fit()")
    return GoodnessOfFit(*(test(snapshot) for test in (chi_squared, lack_of_fit, normality, runs)))


def chi_squared(snapshot: Snapshot) -> Outcome | None:
    """Whether S is too large for the labelled σ."""
    dof = snapshot.scale.dof
    if not snapshot.scale.known or dof <= 0:
        return None
    return Outcome(snapshot.sse, dof, float(special.chdtrc(dof, snapshot.sse)))


def lack_of_fit(snapshot: Snapshot) -> Outcome | None:
    """Whether the model misses the means of replicates by more than they scatter.

    Replicates are measurements of one output that the model cannot tell apart, in whichever
    experiment they are.
    """
    if snapshot.is_correlated:
        return None
    model = np.column_stack([snapshot.predicted, snapshot.jacobian])
    mantissa, exponent = np.frexp(model)
    rounded = np.ldexp(np.round(mantissa, _SAME_DIGITS), exponent) + 0.0
    alike = [(name, row.tobytes()) for name, row in zip(snapshot.output, rounded, strict=True)]
    weight = snapshot.relative_sigma**-2.0
    # A model that is flat tells nothing apart; the index then still does.
    for keys in (alike, zip(alike, snapshot.place, strict=True)):
        replicated, group = distinct(keys)
        count = len(replicated)
        residual = snapshot.measured - snapshot.predicted
        mean = sum_by(group, weight * residual, count) / sum_by(group, weight, count)
        pure, pure_dof = float(weight @ (residual - mean[group]) ** 2), len(group) - count
        dof = snapshot.scale.dof - pure_dof
        if dof > 0 and pure_dof > 0 and pure > _EXACT_REPLICATES * snapshot.sse:
            statistic = max(snapshot.sse - pure, 0.0) / dof / (pure / pure_dof)
            p_value = float(special.fdtrc(dof, pure_dof, statistic))
            return Outcome(statistic, (dof, pure_dof), p_value)
    return None


def normality(snapshot: Snapshot) -> Outcome | None:
    """Shapiro and Wilk's test, or beyond its range D'Agostino and Pearson's."""
    from scipy import stats

    white = snapshot.white
    if snapshot.is_perfect or snapshot.scale.dof < 3 or np.ptp(white) == 0:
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
    names, output = distinct(snapshot.output)
    n_outputs = len(names)
    _, series = distinct(zip(snapshot.output, snapshot.experiment.tolist(), strict=True))
    mean_length = np.bincount(output) / sum_by(output, 1 / np.bincount(series)[series], n_outputs)
    pooled = (mean_length < _SHORTEST_SERIES)[output]
    time = np.array([p if isinstance(p, int | float) else 0.0 for p in snapshot.place], dtype=float)
    series = np.where(pooled, output, n_outputs + series)
    order = np.lexsort((np.where(pooled, snapshot.predicted, time), series))
    order = order[snapshot.white[order] != 0]
    series, positive = series[order], snapshot.white[order] > 0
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

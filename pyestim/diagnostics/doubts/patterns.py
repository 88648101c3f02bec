"""Residuals that go together: along a series, within a run, or among replicates."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pyestim.diagnostics.doubts.evidence import (
    MATTERS,
    SIGNIFICANT,
    Evidence,
    how_far_off,
    wrapped_in,
)
from pyestim.diagnostics.goodness import as_the_model_sees, replicate_test
from pyestim.estimation.sandwich import FEWEST_RUNS, between_runs
from pyestim.estimation.series import Series, series_of
from pyestim.matrices import Arrowhead, Bordered
from pyestim.records.findings import LACK_OF_FIT, RUNS_DIFFER, SERIAL, Diagnostic
from pyestim.support.arrays import Floats, Mask, ratio, sum_by
from pyestim.support.errors import listing

_FEWEST_DOF = 3  # for a correlation, or for the scatter within runs
_DEPENDENT = 1e-8  # a singular value of a run's scaled Jacobian
_MOST_CORRELATED = 0.98  # Residuals cannot show more than this.
_SMOOTH = 0.7  # a correlation at which too few residuals are independent to judge their scatter
_MISSES = 1.5  # the root of F at which the miss of a model is as large as the noise


class _SerialCorrelation(NamedTuple):
    outputs: Mask  # those that are significantly correlated
    correlation: Floats  # by output


class _WithinRuns(NamedTuple):
    """What is left if every run has all the parameters to itself."""

    residuals: Floats  # over the relative σ that the checks have found
    spare: Floats
    influence: Bordered  # orthonormal within each run


def patterns(evidence: Evidence) -> tuple[Diagnostic | None, bool]:
    """The likeliest of these patterns, and whether it leaves the residuals smooth.

    Each also looks like the others, so only one is reported.
    """
    estimate, data = evidence.estimate, evidence.estimate.data
    predicted = estimate.local.predicted
    series = series_of(data.output, data.experiment, data.place, predicted, evidence.kept)
    levelled = evidence.residuals / np.sqrt(evidence.variances)
    serial = _serial(evidence, series, levelled, evidence.spare, estimate.influence)
    is_smooth = bool((serial.correlation * serial.outputs).max() > _SMOOTH)
    if len(data.experiments) > 1 and (within := _within_runs(evidence)).spare.sum() >= _FEWEST_DOF:
        # A drift makes runs differ too, but it does not vanish when each gets its own parameters.
        alone = series._replace(follows=series.follows & ~series.is_pooled[series.order])
        drifts = _serial(evidence, alone, *within).outputs.any()
        if not drifts and (found := _unequal_runs(evidence, within)):
            return found, is_smooth
    found = _lack_of_fit(evidence) or _serial_finding(evidence, series, serial)
    return found, is_smooth


def _serial(
    evidence: Evidence, series: Series, residuals: Floats, spare: Floats, influence: Bordered
) -> _SerialCorrelation:
    """The lag-one correlation against its mean for white noise, as in Durbin and Watson's test."""
    names, output = evidence.outputs
    later, earlier = series.order[1:][series.follows[1:]], series.order[:-1][series.follows[1:]]

    def by_output(values: Floats) -> Floats:
        return sum_by(output[later], values, len(names))

    dof, squares = evidence.by_output(spare), evidence.by_output(residuals**2)
    observed = ratio(by_output(residuals[later] * residuals[earlier]), squares)
    expected = -ratio(by_output(influence.rows(later).row_products(influence.rows(earlier))), dof)
    pairs = by_output(np.sqrt(spare[later] * spare[earlier]))
    variance = ratio(pairs, dof * (dof + 2))
    tested = (dof >= _FEWEST_DOF) & (pairs >= _FEWEST_DOF / 2) & (squares > 0)
    scores = np.where(tested, ratio(observed - expected, np.sqrt(variance)), 0.0)
    weights = np.sqrt(pairs) * tested
    pooled = ratio(weights @ scores, np.linalg.norm(weights))
    least = -special.ndtri(SIGNIFICANT / max(tested.sum() + (tested.sum() > 1), 1))
    correlation = ratio((observed - expected) * (dof + 3), pairs).clip(0, _MOST_CORRELATED)
    return _SerialCorrelation((scores > least) | ((pooled > least) & (scores > 1)), correlation)


def _serial_finding(
    evidence: Evidence, series: Series, serial: _SerialCorrelation
) -> Diagnostic | None:
    if not serial.outputs.any():
        return None
    estimate, (names, output) = evidence.estimate, evidence.outputs
    correlation, sigma = (serial.correlation * serial.outputs)[output], np.sqrt(evidence.variances)
    influence, moves = estimate.influence, estimate.influence.scaled_rows(sigma)
    # The fit has taken up much of a slow error, so S understates its variance.
    smoothed = _smoothed(series, influence, correlation)
    absorbed = np.sum(influence.row_products(smoothed) - influence.row_squares)
    understated = 1 / max(1 - absorbed / evidence.spare.sum(), 1 / len(output))
    true = Arrowhead.product(moves, _smoothed(series, moves, correlation)).between(evidence.basis)
    factors = evidence.error_factors(understated * true)
    if not estimate.scale.known:  # Any other cause of a wrong error has its own finding.
        factors /= evidence.error_factors(evidence.variances_from(evidence.variances))
    if factors.max(initial=0.0) < MATTERS:
        return None
    by_value = series.is_pooled[serial.outputs[output]].all()
    return Diagnostic(
        SERIAL,
        f"Neighbouring residuals of {listing(np.array(names)[serial.outputs])} are alike "
        f"(correlation {correlation.max():.2f}, in order of their "
        f"{'predictions' if by_value else 'index'}). Either the model misses the shape of the "
        f"data or the noise drifts, and {how_far_off(evidence, factors.clip(1))}.",
        "Look at plot.residuals() for a missed shape. For a drift, "
        f"{wrapped_in('Serial', estimate)}.",
        estimate.names(factors >= MATTERS),
    )


def _smoothed(series: Series, rows: Bordered, correlation: Floats) -> Bordered:
    """In a series that runs across the experiments, neighbours have only the border in common."""
    smoothed, local = series.smoothed(rows.values, correlation), slice(rows.blocks.shared, None)
    smoothed[series.is_pooled, local] = rows.values[series.is_pooled, local]
    return rows.with_values(smoothed)


def _within_runs(evidence: Evidence) -> _WithinRuns:
    local, weights = evidence.estimate.local, evidence.kept / np.sqrt(evidence.variances)
    width = max(tangent.group.n_decisions for tangent in local.tangents.values())
    residuals, influence = evidence.residuals * weights, np.zeros((len(weights), width))
    for tangent in (tangent for tangent in local.tangents.values() if tangent.group.outputs.size):
        rows, movable = tangent.group.outputs, local.objective.variables.movable
        jacobian = local.output_jacobian(tangent) * weights[rows, None]
        unit = ratio(movable[tangent.group.decisions], np.linalg.norm(jacobian, axis=1))
        left, values, _ = np.linalg.svd(jacobian * unit[:, None, :], full_matrices=False)
        left *= (values > _DEPENDENT)[:, None, :]
        residuals[rows] -= (left @ (left.transpose(0, 2, 1) @ residuals[rows, None]))[:, :, 0]
        influence[rows, : left.shape[2]] = left
    spare = (evidence.kept - (influence**2).sum(axis=1)).clip(0)
    return _WithinRuns(residuals, spare, Bordered.whole(influence))


def _unequal_runs(evidence: Evidence, within: _WithinRuns) -> Diagnostic | None:
    """The F test of parameters for each run against shared ones."""
    estimate, data = evidence.estimate, evidence.estimate.data
    levelled = evidence.residuals / np.sqrt(evidence.variances)
    gains = sum_by(data.experiment, levelled**2 - within.residuals**2, len(data.experiments))
    inner_dof, inner = within.spare.sum(), within.residuals @ within.residuals
    outer_dof = evidence.spare.sum() - inner_dof
    if outer_dof < 0.5 or not inner > 0:
        return None
    outer = gains.sum() / outer_dof
    if special.fdtrc(outer_dof, inner_dof, max(outer, 0.0) / (inner / inner_dof)) >= SIGNIFICANT:
        return None
    shared = estimate.variables.shared[: len(estimate.theta)] & evidence.moved
    assumed = evidence.variances_from(evidence.variances)
    true = outer / evidence.mean_square * assumed
    if len(data.experiments) >= FEWEST_RUNS:
        true = between_runs(estimate).between(evidence.basis) / evidence.mean_square
    factors = np.where(shared, evidence.error_factors(true), 1.0)
    if not estimate.scale.known:
        factors /= np.where(shared, evidence.error_factors(assumed), 1)
    if factors.max(initial=0.0) < MATTERS:
        return None
    # The parameter that would gain most from a value for each run.
    slopes = estimate.information.white_jacobian.shared_columns(shared)
    slopes = slopes / np.sqrt(evidence.variances)[:, None]
    pulls, weights = np.zeros((2, len(data.experiments), shared.sum()))
    np.add.at(pulls, data.experiment, slopes * levelled[:, None])
    np.add.at(weights, data.experiment, slopes**2)
    is_new = ~np.isin(estimate.names(shared), estimate.random_names)
    culprit = estimate.names(shared)[(ratio(pulls**2, weights).sum(axis=0) * is_new).argmax()]
    j = estimate.variables.parameters.index(culprit)
    logs = list(estimate.names(estimate.variables.logs[: len(shared)]))
    is_added = estimate.variables.lower[j] >= 0 and culprit not in logs
    in_logs = f", log_scale={[*logs, culprit]}" if is_added else ""
    farthest = data.experiments[gains.argmax()]
    return Diagnostic(
        RUNS_DIFFER,
        f"The runs differ by more than their noise, most of all '{farthest}', as if each had "
        f"its own {culprit}. So {how_far_off(evidence, factors.clip(1))}.",
        f"Fit with random={[*estimate.random_names, culprit]}{in_logs}. Or try another "
        "rate law, or find the condition that the model lacks.",
        estimate.names(factors >= MATTERS),
    )


def _lack_of_fit(evidence: Evidence) -> Diagnostic | None:
    estimate, data = evidence.estimate, evidence.estimate.data
    weights = estimate.objective.likelihood.errors.weights
    if not estimate.noise.has_independent_normal_residuals:
        return None
    rows, scale = np.flatnonzero(evidence.kept), np.sqrt(evidence.variances)
    model = as_the_model_sees(estimate.local.predicted, estimate.information.jacobian)[rows]
    keys, places = ([column[i] for i in rows] for column in (data.output, data.place))
    levelled, weight = (evidence.residuals / scale)[rows], 1 / (weights.sigma * scale)[rows]
    test = replicate_test(keys, places, model, levelled, weight, round(evidence.spare.sum()))
    if test is None or test.p_value >= SIGNIFICANT or test.statistic < _MISSES**2:
        return None
    assert isinstance(test.dof, tuple)
    lacking, pure = test.dof
    factor = np.sqrt(test.statistic * (lacking + pure) / (test.statistic * lacking + pure))
    worst = evidence.outputs[0][evidence.by_output(evidence.residuals**2).argmax()]
    return Diagnostic(
        LACK_OF_FIT,
        f"The model misses the shape of the data, most of all for {worst}: it is "
        f"{np.sqrt(test.statistic):.2g} times as far from the means of replicates as their "
        f"scatter allows. The estimates are biased, and even as noise this would make their "
        f"errors {factor:.2g} times too small.",
        "Look at plot.residuals(), and rank other models with pyestim.compare.",
        estimate.names(evidence.moved),
    )

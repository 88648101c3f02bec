"""Scatter that follows the signal, or differs between outputs, more than the noise model says."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pyestim.diagnostics.doubts.evidence import MATTERS, SIGNIFICANT, Evidence, how_far_off
from pyestim.estimation.variances import fitted_variances
from pyestim.records.findings import OUTPUTS_DIFFER, SCATTER, Diagnostic
from pyestim.support.arrays import Floats, Indices, Mask, ratio
from pyestim.support.errors import listing

_FEWEST_POINTS, _FEWEST_DOF = 6, 2  # of an output, for a trend and for a σ of its own
_FLOOR = 0.02  # of an output's largest prediction, under which the scatter is taken as level
_UNEQUAL = 2.0  # a ratio of scatters at which a prediction band is plainly wrong
_OTHER_UNITS = 1.5  # the same if the units differ, where equal scatter would be a coincidence
_MOST_DEVIANT = 3.0  # standard deviations; a residual beyond must not pass for a trend


class Trend(NamedTuple):
    """The outputs whose scatter follows their predictions, and the variances that this gives."""

    outputs: Mask
    variances: Floats


def _ranks(values: Floats) -> Floats:
    """Normal scores, with their mean for ties."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    scores = special.ndtri((np.cumsum(counts) - counts / 2)[which] / len(values))
    return scores - scores.mean()


def _rows_by_output(evidence: Evidence) -> list[Indices]:
    names, output = evidence.outputs
    order = np.flatnonzero(evidence.kept)[np.argsort(output[evidence.kept], kind="stable")]
    return np.split(order, np.searchsorted(output[order], np.arange(1, len(names))))


def find_trend(evidence: Evidence) -> Trend:
    """A rank test of the residuals' sizes against the predictions, by output and for all."""
    size, groups = np.abs(evidence.estimate.local.predicted), _rows_by_output(evidence)
    studentised, scores = np.abs(evidence.studentised), np.zeros((2, len(groups)))
    for k, rows in enumerate(groups):
        if len(rows) >= _FEWEST_POINTS:
            signal, scatter = _ranks(size[rows]), _ranks(studentised[rows])
            scores[:, k] = signal @ scatter, signal @ signal * (scatter @ scatter) / (len(rows) - 1)
    tested, variances = scores[1] > 0, np.ones(len(size))
    each, pooled = (ratio(pair[0], np.sqrt(pair[1])) for pair in (scores, scores.sum(axis=1)))
    tests = tested.sum() + (tested.sum() > 1)
    least = -special.ndtri(SIGNIFICANT / 2 / max(tests, 1))
    found = (np.abs(each) > least) | ((abs(pooled) > least) & (each * np.sign(pooled) > 1))
    for rows in (groups[k] for k in np.flatnonzero(found)):
        logs = np.log(size[rows] + _FLOOR * size[rows].max())
        design = np.column_stack([np.ones(len(rows)), logs - logs.mean()])
        spare = evidence.spare[rows]
        squares = evidence.residuals[rows] ** 2 / np.mean(evidence.residuals[rows] ** 2)
        fitted = fitted_variances(design, squares, spare)
        clipped = np.minimum(squares, _MOST_DEVIANT**2 * fitted * spare)
        fitted = fitted_variances(design, clipped, spare)
        variances[rows] = fitted / np.average(fitted, weights=spare)
    return Trend(found, variances)


def _output_variances(evidence: Evidence) -> tuple[Floats, Floats]:
    dof = evidence.by_output(evidence.spare)
    return ratio(evidence.by_output(evidence.residuals**2), dof), dof


def with_output_scales(evidence: Evidence) -> Evidence:
    """With a scale for each output that has enough residuals for one."""
    variances, dof = _output_variances(evidence)
    usable = (dof >= _FEWEST_DOF) & (variances > 0)
    by_row = np.where(usable, variances, evidence.mean_square)[evidence.outputs[1]]
    return evidence.with_variances(by_row * evidence.variances)


def growing_scatter(evidence: Evidence, trend: Trend) -> Diagnostic | None:
    if not trend.outputs.any():
        return None
    estimate, (names, output) = evidence.estimate, evidence.outputs
    scaled = with_output_scales(evidence)
    level = scaled.with_variances(scaled.variances / evidence.variances)
    true, assumed = (evidence.variances_from(fit.variances) for fit in (scaled, level))
    factors = ratio(evidence.error_factors(true), evidence.error_factors(assumed), 1.0)
    rows = np.flatnonzero(trend.outputs[output] & evidence.kept)
    span = np.sqrt(trend.variances[rows].max() / trend.variances[rows].min())
    if np.abs(np.log(factors)).max(initial=0.0) < np.log(MATTERS) and span < _UNEQUAL**2:
        return None
    size = np.abs(estimate.local.predicted[rows])
    way = "grows" if _ranks(size) @ np.log(trend.variances[rows]) > 0 else "shrinks"
    return Diagnostic(
        SCATTER,
        f"The scatter of {listing(np.array(names)[trend.outputs])} {way} with the signal, "
        f"{span:.2g} times more than the noise model says, so "
        f"{how_far_off(evidence, factors)} and the prediction bands are wrong.",
        "Fit with noise=pyestim.noise.Combined(), LogNormal() or Power(), and rank them with "
        "pyestim.compare.",
        estimate.names(np.abs(np.log(factors)) >= np.log(MATTERS)),
    )


def unequal_outputs(evidence: Evidence) -> Diagnostic | None:
    """Bartlett's test of the outputs' variances. Under one σ, other units are evidence enough."""
    estimate, (names, output) = evidence.estimate, evidence.outputs
    variances, dof = _output_variances(evidence)
    tested = np.flatnonzero((dof >= _FEWEST_DOF) & (variances > 0))
    if len(tested) < 2 or estimate.noise.scales_each_output:
        return None
    low, high = (tested[pick(variances[tested])] for pick in (np.argmin, np.argmax))
    span = np.sqrt(variances[high] / variances[low])
    # Scatter that follows the signal leaves an output's variance to fewer of its residuals.
    weights = evidence.variances * evidence.spare
    dof = ratio(evidence.by_output(weights) ** 2, evidence.by_output(weights * evidence.variances))
    counts, total, k = dof[tested], dof[tested].sum(), len(tested) - 1
    pooled = counts @ variances[tested] / total
    statistic = total * np.log(pooled) - counts @ np.log(variances[tested])
    statistic /= 1 + (np.sum(1 / counts) - 1 / total) / (3 * k)
    units = dict(zip(output.tolist(), estimate.data.unit, strict=True))
    mixed = estimate.noise.has_one_sigma and "" != units[low] != units[high] != ""
    significant = special.chdtrc(k, max(statistic, 0.0)) < SIGNIFICANT
    by_output = with_output_scales(evidence).variances
    factors = evidence.error_factors(evidence.variances_from(by_output))
    factors /= evidence.error_factors(evidence.variances_from(evidence.variances))
    matters = span >= _UNEQUAL or np.abs(np.log(factors)).max(initial=0.0) >= np.log(MATTERS)
    if not ((significant and matters) or (mixed and span >= _OTHER_UNITS)):
        return None
    how = f", although one is in {units[high]} and the other in {units[low]}" * mixed
    return Diagnostic(
        OUTPUTS_DIFFER,
        f"Against the σ that they were given{how}, {names[high]} scatters {span:.3g} times as "
        f"much as {names[low]}. So the outputs have the wrong weights, and "
        f"{how_far_off(evidence, factors)}.",
        "Fit with noise=pyestim.noise.PerOutput(), or label each output's σ.",
        estimate.names(np.abs(np.log(factors)) >= np.log(MATTERS)),
    )

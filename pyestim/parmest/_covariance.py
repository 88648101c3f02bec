"""Covariance matrices by parmest's conventions, with a warning where those mislead."""

import math
from dataclasses import replace
from enum import Enum

import numpy as np
import pandas as pd

from pyestim.estimation.covariance import by_other_means
from pyestim.estimation.decomposition import decompose_by_blocks
from pyestim.frontend.labels import ERRORS
from pyestim.matrices import Bordered
from pyestim.parmest._checks import BadArgumentError
from pyestim.parmest._objectives import ObjectiveType
from pyestim.parmest._regularization import matrix_root
from pyestim.parmest._study import Study
from pyestim.results.base import square_frame
from pyestim.support.arrays import Floats, Mask, finite_rows
from pyestim.support.differences import difference
from pyestim.support.errors import DataError, listing
from pyestim.support.tolerances import SOLVER_ERROR

# The findings of the core that put a covariance in doubt.
_UNDETERMINED = ("no_effect", "not_identifiable", "free_variables")
_DOUBTS = (*_UNDETERMINED, "at_bound", "active_constraint", "not_converged", "flat_directions")


class CovarianceMethod(Enum):
    """The methods of `Estimator.cov_est`."""

    finite_difference = "finite_difference"
    automatic_differentiation_kaug = "automatic_differentiation_kaug"
    reduced_hessian = "reduced_hessian"


def built_in_covariance(study: Study, method: CovarianceMethod, step: float) -> pd.DataFrame:
    """The result of `cov_est`."""
    if not isinstance(study.compiled.objective, ObjectiveType):
        raise BadArgumentError(
            'cov_est needs the objective "SSE" or "SSE_weighted". For a custom objective, use '
            "estimator.fit.covariance()."
        )
    sigma = _labelled_sigma(study)
    dof = 0 if sigma is not None else _dof(study, study.compiled.data_points, "parmest counts")
    _report_doubts(study)
    _report_unused_sigma(study, sigma)
    if method is CovarianceMethod.reduced_hessian:
        if sigma is None:
            variance = _objective_variance(study, dof)
        else:
            plain = study.compiled.objective is ObjectiveType.SSE
            variance = sigma[0] ** 2 / study.factor if plain else 1.0
        return _labelled(study, variance * _inverse_hessian(study))
    with study.setup.computing():
        if sigma is None:
            sigma = np.full(len(study.data), math.sqrt(study.estimate.sse / dof))
        differenced = method is CovarianceMethod.finite_difference
        prior = _prior_root(study, sigma) if sigma.all() else np.empty(0)
        inverse = _inverse_information(study, sigma, step if differenced else None, prior)
        return _labelled(study, inverse)


def covariance_at(
    study: Study, step: float | None, variance: float | None, prior: Floats
) -> pd.DataFrame:
    """The inverse of JᵀJ/σ² plus `prior`. Without a `step`, J is exact."""
    if (sigma := _labelled_sigma(study)) is None:
        if variance is None:
            raise BadArgumentError(
                f"No σ is labelled in {ERRORS}. Give their square as estimated_var."
            )
        sigma = np.full(len(study.data), math.sqrt(variance))
    with study.setup.computing():
        return _labelled(study, _inverse_information(study, sigma, step, matrix_root(prior)))


def objective_covariance(study: Study, data_points: int) -> pd.DataFrame:
    """The result of `calc_cov=True`, which takes any objective for a sum of squares."""
    dof = _dof(study, data_points, "cov_n gives")
    _report_doubts(study)
    if study.campaign.model.has_cost:
        study.warn_once(
            "no sum of squares",
            "calc_cov takes the objective for a sum of squared residuals, and this one does not "
            "have that form, so the scale of the covariance may be wrong. If it is -2 log L, use "
            "pyestim.fit(experiments, objective=..., noise=pyestim.noise.Known()).covariance().",
        )
    if study.compiled.objective is ObjectiveType.SSE:
        sigma = study.data.sigma
        _report_unused_sigma(study, None if np.isnan(sigma).any() else sigma)
    return _labelled(study, _objective_variance(study, dof) * _inverse_hessian(study))


def _labelled(study: Study, matrix: Floats) -> pd.DataFrame:
    return square_frame(study.variables.parameters, matrix)


def _labelled_sigma(study: Study) -> Floats | None:
    """The σ of every measurement, or None if none is labelled."""
    data = study.data
    missing = np.flatnonzero(np.isnan(data.sigma))
    if 0 < len(missing) < len(data.sigma):
        i = missing[0]
        raise DataError(
            f"Experiment '{data.experiments[data.experiment[i]]}': {ERRORS} has "
            f"no value for {data.name(i)}, though "
            "it has for other measurements. Give every σ, or None for all to have one estimated."
        )
    return None if len(missing) else data.sigma


def _dof(study: Study, data_points: int, source: str) -> int:
    """The divisor of σ²."""
    count, honest = study.variables.n_parameters, study.compiled.honest_counts
    if data_points <= count:
        enough = honest[0] > count and not study.campaign.model.has_cost
        raise BadArgumentError(
            f"The number of datapoints must be greater than the number of parameters, but {source} "
            f"{data_points} for {count} parameters. "
            + (
                f"Use estimator.fit.covariance(), which counts all {honest[0]} measurements."
                if enough
                else "Add measurements, or label their σ."
            )
        )
    if data_points not in honest and not study.campaign.model.has_cost:
        factor = (honest[0] - count) / (data_points - count)
        study.warn_once(
            "data points",
            f"To estimate σ², {source} {data_points} data points, but there are {honest[0]} "
            f"measurements, so this covariance is {factor:.3g} times what it should be. "
            "estimator.fit.covariance() counts every measurement.",
        )
    return data_points - count


def _objective_variance(study: Study, dof: int) -> float:
    """s² from the objective, which in parmest's Hessian methods includes any penalty."""
    return (study.estimate.solution.value + study.offset) / dof


def _report_doubts(study: Study) -> None:
    diagnostics = study.fit.diagnostics if study.is_optimum else ()
    if found := [str(d) for d in diagnostics if d.kind in _DOUBTS]:
        study.warn_once(
            "diagnostics",
            f"This covariance is in doubt. {' '.join(found)} See estimator.fit.diagnostics, and "
            "estimator.fit.intervals('profile') for intervals that allow for this.",
        )


def _report_unused_sigma(study: Study, sigma: Floats | None) -> None:
    if study.compiled.objective is ObjectiveType.SSE and sigma is not None and np.ptp(sigma):
        study.warn_once(
            "unused sigma",
            f'The σ in {ERRORS} differ, but "SSE" weighs all measurements alike, so this is not '
            'the covariance of these estimates. Use "SSE_weighted", or '
            "pyestim.fit(experiments).covariance().",
        )


def _inverse_hessian(study: Study) -> Floats:
    """The inverse of half the reduced Hessian of the core's objective."""
    with study.setup.computing():
        matrix, complaint = by_other_means(study.stable_estimate, "reduced_hessian", 1.0)
    if complaint:
        study.warn_once("hessian", complaint)
    return matrix.matrix


def _inverse_information(study: Study, sigma: Floats, step: float | None, prior: Floats) -> Floats:
    """The inverse of JᵀJ/σ² and the prior's part, along the directions that they determine."""
    information = study.stable_estimate.information
    jacobian = information.jacobian.dense
    if information.binding:  # A step would break a constraint, so parmest has no number here.
        step = None
    else:  # parmest takes no notice of the parameters' own bounds.
        freed, null, _ = decompose_by_blocks(information.root, ~information.fixed)
        unbounded = np.zeros_like(information.at_bound)
        information = replace(information, basis=freed, null=null, at_bound=unbounded)
    basis = information.basis.dense
    if not sigma.all():  # A perfect fit estimates σ = 0.
        return information.plain_covariance(0.0).matrix
    if step is not None:
        jacobian = _differences(study, step, np.linalg.norm(basis, axis=1) > 0)
    stacked = np.vstack([jacobian / sigma[:, None], prior])
    root = basis @ np.linalg.pinv(stacked @ basis)
    return information.plain_covariance(1.0, Bordered.whole(root)).matrix


def _prior_root(study: Study, sigma: Floats) -> Floats:
    """The prior as parmest adds it to the information, which is not as it adds it to the fit."""
    size, plain = study.compiled.size, study.compiled.objective is ObjectiveType.SSE
    added, applied = (2.0, size / float(np.mean(sigma**2))) if plain else (1.0, float(size))
    if study.prior_information.any() and not math.isclose(added, applied):
        study.warn_once(
            "prior weight",
            f"parmest's penalty counts prior_FIM {applied:.3g} times against the data, but its "
            f"covariance counts it {added:g} times. estimator.fit.covariance() agrees with the "
            "penalty, and pyestim.fit(experiments, prior=...) counts a prior once.",
        )
    return matrix_root(added * study.prior_information)


def _differences(study: Study, step: float, wanted: Mask) -> Floats:
    """Central differences with a relative step; the exact slope where that step shows nothing."""
    estimate = study.estimate
    jacobian, steps = estimate.information.jacobian.dense.copy(), step * estimate.theta
    change = np.abs(steps) * np.linalg.norm(jacobian, axis=0)
    visible = change > SOLVER_ERROR * np.linalg.norm(estimate.local.predicted)
    columns = np.flatnonzero(wanted & visible)

    def moved(times: float) -> Floats:
        outputs = np.full((len(columns), len(jacobian)), np.nan)
        ends = study.hold(estimate.theta + times * np.diag(steps)[columns], estimate)
        for row, end in zip(outputs, ends, strict=True):
            if end is not None and end.converged:
                row[:] = estimate.model.outputs(end.point)
        return outputs

    quotients = difference(moved) / steps[columns, None]
    solved = finite_rows(quotients)
    jacobian[:, columns[solved]] = quotients[solved].T
    failed = [study.variables.names[j] for j in columns[~solved]]
    if failed:
        study.warn_once(
            "step",
            f"The models could not be solved after a step of {step:g} times {listing(failed)}, so "
            "the exact derivative stands in for that difference. Give a smaller step, or "
            "method='automatic_differentiation_kaug'.",
        )
    return jacobian

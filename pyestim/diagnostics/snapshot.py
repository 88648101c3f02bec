"""Records what a fit always reports, as plain data."""

import math
import sys
from typing import Any

import numpy as np

from pyestim.accuracy.mesh_error import MeshReport
from pyestim.diagnostics.doubts.findings import doubts
from pyestim.diagnostics.findings import diagnose
from pyestim.estimation.covariance import covariance
from pyestim.estimation.estimate import Estimate
from pyestim.likelihood.losses import robust_weights
from pyestim.likelihood.noise_model import (
    Residuals,
    describe_joint_noise,
    describe_noise,
    plain_estimates,
)
from pyestim.meshing.campaign import MeshedCampaign
from pyestim.records import (
    AT_BOUND,
    ESTIMATED,
    FIXED,
    MESH_ERROR,
    UNDETERMINED,
    Diagnostic,
    Snapshot,
)
from pyestim.version import __version__


def take_snapshot(
    estimate: Estimate, campaign: MeshedCampaign, settings: dict[str, Any], mesh: MeshReport
) -> Snapshot:
    """`settings` are the arguments of the fit, as JSON can hold them."""
    data, information, scale = estimate.data, estimate.information, estimate.scale
    likelihood, parameters = estimate.objective.likelihood, estimate.variables.only_parameters()
    matrix, complaint = covariance(estimate, "gauss_newton")
    findings = (*mesh.findings, *diagnose(estimate, matrix.stderr, campaign))
    if not any(finding.kind == MESH_ERROR for finding in findings):  # It would explain them all.
        findings += tuple(doubts(estimate, campaign))
    if complaint and scale.known:
        findings += (Diagnostic("no_covariance", complaint, "", tuple(parameters.names)),)
    cases = [information.fixed, information.at_bound, np.isinf(matrix.variances)]
    roles = np.select(cases, [FIXED, AT_BOUND, UNDETERMINED], ESTIMATED)
    return Snapshot(
        parameters=parameters,
        roles=roles.tolist(),
        theta=estimate.theta,
        covariance=matrix,
        root=information.root,
        dof=estimate.parameter_allowance.dof,
        experiment=data.experiment,
        output=data.output,
        place=data.place,
        unit=data.unit,
        measured=data.value,
        side=data.side,
        predicted=estimate.local.predicted,
        relative_sigma=likelihood.errors.weights.sigma,
        jacobian=information.jacobian,
        leverage=estimate.leverage,
        dropped=int(data.labelled.sum()) - len(data),
        sse=estimate.sse,
        scale=scale,
        is_joint=likelihood.joint is not None,
        is_correlated=likelihood.errors.weights.is_correlated,
        log_likelihood=estimate.log_likelihood,
        is_least_squares=not estimate.model.has_cost,
        is_perfect=estimate.is_perfect,
        diagnostics=findings,
        mesh=mesh.record,
        settings=settings,
        versions=_versions(),
        **(_plain_noise if likelihood.joint is None else _joint_noise)(estimate),
    )


def _plain_noise(estimate: Estimate) -> dict[str, Any]:
    """The fields that say what the noise model found."""
    data, scale, likelihood = estimate.data, estimate.scale, estimate.objective.likelihood
    sigma, weights = likelihood.sigma(math.sqrt(scale.variance)), likelihood.errors.weights
    rows = Residuals(data.output, weights.sigma, 1 - estimate.leverage, scale.dof)
    return {
        "white": estimate.white,
        "weight": None,
        "sigma": sigma,
        "noise_estimates": plain_estimates(likelihood.noise, sigma, rows),
        "in_runs": {},
        "noise": describe_noise(likelihood.noise, sigma, data.weighted_by_objective),
        "n_estimated": estimate.information.rank
        + likelihood.errors.n_estimated
        + (not scale.known),
    }


def _joint_noise(estimate: Estimate) -> dict[str, Any]:
    """The same under a joint likelihood."""
    likelihood, frozen, restricted = (
        estimate.objective.likelihood,
        estimate.frozen,
        estimate.restricted,
    )
    assert likelihood.joint and frozen and restricted
    joint, estimates, white = likelihood.joint, restricted.estimates(), frozen.scores.white[0]
    sizes = {p.sigma_name: estimates[p.name][0] for p in joint.parameters if p.sigma_name}
    is_observed, in_runs = estimate.data.side == 0, {}
    if (deviations := estimate.model.deviations) is not None:
        values, has_it = (
            deviations.in_runs(estimate.theta),
            estimate.model.users_of(deviations.positions),
        )
        in_runs = dict(zip(joint.random.names, np.where(has_it, values, np.nan).T, strict=True))
    dof = joint.noise.dof
    return {
        "white": np.where(is_observed, white, 0.0),
        "weight": None
        if dof is None
        else np.where(is_observed, robust_weights(white, dof), np.nan),
        "sigma": sizes.get("sigma", 1.0) if set(sizes) <= {"sigma"} else sizes,
        "noise_estimates": estimates,
        "in_runs": in_runs,
        "noise": describe_joint_noise(likelihood.noise, estimates),
        "n_estimated": estimate.information.rank + len(joint.parameters),
    }


def _versions() -> dict[str, str]:
    versions = {"pyestim": __version__, "python": sys.version.split()[0]}
    for name in ("pyomo", "casadi", "numpy", "scipy", "pandas", "idaes"):
        if version := getattr(sys.modules.get(name), "__version__", None):
            versions[name] = str(version)
    return versions

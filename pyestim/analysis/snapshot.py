"""Records what a fit always reports, as plain data."""

import math
import sys
from typing import Any

import numpy as np

from pyestim.analysis.covariance import covariance
from pyestim.analysis.diagnostics import diagnose
from pyestim.analysis.doubts.findings import doubts
from pyestim.analysis.estimate import Estimate
from pyestim.analysis.mesh_error import MeshReport
from pyestim.likelihood.noise_model import describe_noise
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
    findings = (*mesh.findings, *diagnose(estimate, np.sqrt(np.diag(matrix)), campaign))
    if not any(finding.kind == MESH_ERROR for finding in findings):  # It would explain them all.
        findings += tuple(doubts(estimate, campaign))
    if complaint and scale.known:
        findings += (Diagnostic("no_covariance", complaint, "", tuple(parameters.names)),)
    cases = [information.fixed, information.at_bound, np.isinf(np.diag(matrix))]
    roles = np.select(cases, [FIXED, AT_BOUND, UNDETERMINED], ESTIMATED)
    sigma = likelihood.sigma(math.sqrt(scale.variance))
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
        predicted=estimate.local.predicted,
        relative_sigma=likelihood.errors.weights.sigma,
        white=estimate.local.errors.white,
        jacobian=information.jacobian,
        leverage=estimate.leverage,
        dropped=int(data.labelled.sum()) - len(data),
        sse=estimate.sse,
        scale=scale,
        sigma=sigma,
        noise=describe_noise(likelihood.noise, sigma, data.weighted_by_objective),
        is_correlated=bool(likelihood.errors.weights.correlations),
        log_likelihood=estimate.log_likelihood,
        n_estimated=information.rank + likelihood.errors.n_estimated + (not scale.known),
        is_least_squares=not estimate.model.has_cost,
        is_perfect=estimate.is_perfect,
        diagnostics=findings,
        mesh=mesh.record,
        settings=settings,
        versions=_versions(),
    )


def _versions() -> dict[str, str]:
    versions = {"pyestim": __version__, "python": sys.version.split()[0]}
    for name in ("pyomo", "casadi", "numpy", "scipy", "pandas", "idaes"):
        if version := getattr(sys.modules.get(name), "__version__", None):
            versions[name] = str(version)
    return versions

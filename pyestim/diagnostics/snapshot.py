"""Records what a fit always reports, as plain data."""

import sys
from typing import Any

import numpy as np

from pyestim.accuracy.mesh_error import MeshReport
from pyestim.diagnostics.doubts.findings import doubts
from pyestim.diagnostics.findings import diagnose
from pyestim.estimation.covariance import covariance
from pyestim.estimation.estimate import Estimate
from pyestim.meshing.campaign import MeshedCampaign
from pyestim.records import Snapshot
from pyestim.records.findings import (
    AT_BOUND,
    ESTIMATED,
    FIXED,
    MESH_ERROR,
    UNDETERMINED,
    Diagnostic,
)
from pyestim.support.arrays import Floats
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
    noise = estimate.noise.summary(estimate.leverage)
    noise["n_estimated"] += information.rank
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
        in_runs=_in_runs(estimate),
        is_correlated=likelihood.errors.weights.is_correlated,
        log_likelihood=estimate.log_likelihood,
        is_least_squares=not estimate.model.has_cost,
        is_perfect=estimate.is_perfect,
        diagnostics=findings,
        mesh=mesh.record,
        settings=settings,
        versions=_versions(),
        **noise,
    )


def _in_runs(estimate: Estimate) -> dict[str, Floats]:
    if (deviations := estimate.model.deviations) is None:
        return {}
    values = deviations.in_runs(estimate.theta)
    has_it = estimate.model.users_of(deviations.positions)
    return dict(zip(estimate.random_names, np.where(has_it, values, np.nan).T, strict=True))


def _versions() -> dict[str, str]:
    versions = {"pyestim": __version__, "python": sys.version.split()[0]}
    for name in ("pyomo", "casadi", "numpy", "scipy", "pandas", "idaes"):
        if version := getattr(sys.modules.get(name), "__version__", None):
            versions[name] = str(version)
    return versions

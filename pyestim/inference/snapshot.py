"""Everything about a fit that can be shown or saved without its models."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyestim.arrays import Array
from pyestim.inference.covariance import covariance
from pyestim.inference.diagnostics import Diagnostic, diagnose
from pyestim.inference.estimate import Estimate
from pyestim.inference.scale import Scale
from pyestim.interop.campaign import Campaign
from pyestim.version import __version__

ESTIMATED, FIXED, AT_BOUND, UNDETERMINED = "estimated", "fixed", "at bound", "not identifiable"


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Plain data: numbers, text and arrays over the parameters or the measurements."""

    experiments: list[str]
    # For each parameter:
    names: list[str]
    units: list[str]
    roles: list[str]
    owner: Array  # its experiment if it is local, else -1
    theta: Array
    start: Array
    lower: Array
    upper: Array
    covariance: Array
    root: Array  # rootᵀ·root / s² is the information matrix
    # For each measurement:
    experiment: Array
    output: list[str]
    place: list[Any]
    unit: list[str]
    measured: Array
    predicted: Array
    relative_sigma: Array  # its σ is s times this
    white: Array  # the whitened residual, not divided by s
    jacobian: Array
    # For the whole:
    dropped: int
    sse: float
    scale: Scale
    sigma: float | dict[str, float]
    log_likelihood: float
    n_estimated: int  # parameters, free variables and what the noise model estimates
    is_least_squares: bool
    is_perfect: bool
    diagnostics: tuple[Diagnostic, ...]
    settings: dict[str, Any]  # the arguments of the fit, as JSON can hold them
    versions: dict[str, str]

    @property
    def stderr(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def aic(self) -> float:
        return 2 * self.n_estimated - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        count = len(self.measured)
        return self.n_estimated * math.log(count) - 2 * self.log_likelihood if count else math.nan

    @property
    def standardized(self) -> Array:
        """The whitened residuals in units of s; NaN where there is no s."""
        usable = self.scale.variance > 0 and self.is_least_squares
        return self.white / (math.sqrt(self.scale.variance) if usable else math.nan)


def take_snapshot(estimate: Estimate, campaign: Campaign, settings: dict[str, Any]) -> Snapshot:
    """Evaluate what a fit always reports."""
    problem, information, scale = estimate.problem, estimate.information, estimate.scale
    measurements, count = problem.measurements, problem.n_parameters
    matrix, complaint = covariance(estimate, "gauss_newton")
    findings = diagnose(estimate, np.sqrt(np.diag(matrix)), campaign)
    if complaint and scale.known:
        findings += (Diagnostic("no_covariance", complaint, "", tuple(problem.parameters)),)
    roles = np.select(
        [information.fixed, information.at_bound, np.isinf(np.diag(matrix))],
        [FIXED, AT_BOUND, UNDETERMINED],
        ESTIMATED,
    )
    return Snapshot(
        experiments=problem.experiments,
        names=problem.parameters,
        units=problem.units[:count],
        roles=roles.tolist(),
        owner=problem.owner[:count],
        theta=estimate.theta,
        start=problem.start[:count],
        lower=estimate.task.lower[:count],
        upper=estimate.task.upper[:count],
        covariance=matrix,
        root=information.root,
        experiment=measurements.experiment,
        output=measurements.output,
        place=measurements.place,
        unit=measurements.unit,
        measured=measurements.value,
        predicted=information.predicted,
        relative_sigma=estimate.task.weights.sigma,
        white=estimate.white_residuals,
        jacobian=information.jacobian,
        dropped=int(measurements.labelled.sum()) - len(measurements.value),
        sse=estimate.sse,
        scale=scale,
        sigma=estimate.request.noise._reported(estimate.spread, math.sqrt(scale.variance)),
        log_likelihood=estimate.log_likelihood,
        n_estimated=information.rank + estimate.spread.n_estimated + (not scale.known),
        is_least_squares=not problem.has_objective,
        is_perfect=estimate.is_perfect,
        diagnostics=findings,
        settings=settings,
        versions=_versions(),
    )


def _versions() -> dict[str, str]:
    versions = {"pyestim": __version__, "python": sys.version.split()[0]}
    for name in ("pyomo", "casadi", "numpy", "scipy", "pandas", "idaes"):
        if version := getattr(sys.modules.get(name), "__version__", None):
            versions[name] = str(version)
    return versions

"""Everything about a fit that can be shown or saved without its models."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyestim.matrices import Bordered, Covariance
from pyestim.records.findings import DOUBTS, MESH_ERROR, Diagnostic
from pyestim.records.scale import Scale
from pyestim.records.variables import Variables
from pyestim.support.arrays import Floats, Indices, ratio
from pyestim.support.errors import ArgumentError

NoiseEstimates = dict[str, tuple[float, float]]  # by name, an estimate and its standard error


@dataclass(frozen=True, eq=False)
class MeshRecord:
    """A fit's meshes. The arrays run over the parameters, or are None if no error was asked for."""

    refined: Floats | None = None  # the estimates on a mesh that is fine enough; NaN if unknown
    shift: Floats | None = None  # how far those are from the fit's, in standard errors
    is_unchecked: bool = False  # The fit is on a mesh of the user's, with mesh="given".
    # For each experiment that pyestim meshed, by name: the edges and jumps on each set.
    meshes: dict[str, list[dict[str, Any]]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Plain data: numbers, text and arrays over the parameters or the measurements."""

    # For each parameter:
    parameters: Variables
    roles: list[str]
    theta: Floats
    covariance: Covariance
    root: Bordered  # rootᵀ·root / s² is the information matrix
    dof: Floats  # of its standard error, by Satterthwaite
    # For each measurement:
    experiment: Indices
    output: list[str]
    place: list[Any]
    unit: list[str]
    measured: Floats
    side: Floats  # -1 if it is below `measured`, 1 if it is above, and else 0
    predicted: Floats
    relative_sigma: Floats  # its σ is s times this
    white: Floats  # the whitened residual, not divided by s
    jacobian: Bordered
    leverage: Floats
    weight: Floats | None  # under `Robust`
    # For the whole:
    dropped: int
    sse: float
    scale: Scale
    sigma: float | dict[str, float]
    noise_estimates: NoiseEstimates
    in_runs: dict[str, Floats]  # the values of each random parameter, by experiment
    is_joint: bool  # The noise was estimated along with the parameters, and s is one.
    noise: str  # the noise model and what it estimated, in words
    is_correlated: bool
    log_likelihood: float
    n_estimated: int  # parameters, free variables and what the noise model estimates
    is_least_squares: bool
    is_perfect: bool
    diagnostics: tuple[Diagnostic, ...]
    mesh: MeshRecord
    settings: dict[str, Any]  # the arguments of the fit, as JSON can hold them
    versions: dict[str, str]

    @property
    def names(self) -> list[str]:
        return self.parameters.names

    @property
    def experiments(self) -> list[str]:
        return self.parameters.experiments

    @property
    def between_runs(self) -> dict[str, float]:
        return {name: self.noise_estimates[f"between[{name}]"][0] for name in self.in_runs}

    @property
    def has_noise_level(self) -> bool:
        """Whether the size of the noise is known, or could be estimated."""
        return self.scale.known or (self.scale.variance > 0 and not self.is_perfect)

    @property
    def has_mesh_error(self) -> bool:
        return any(diagnostic.kind == MESH_ERROR for diagnostic in self.diagnostics)

    @property
    def doubts(self) -> set[str]:
        """The kinds of finding in which the data contradict what the errors assume."""
        return {diagnostic.kind for diagnostic in self.diagnostics if diagnostic.kind in DOUBTS}

    def margins(self, level: float, distribution: str | None = None) -> Floats:
        """The half-widths of the asymptotic intervals."""
        return self.scale.under(distribution).quantiles(level, self.dof) * self.stderr

    @property
    def cooks_distance(self) -> Floats:
        """How far leaving each measurement out would move the estimates, against their errors."""
        spare, rank = 1 - self.leverage, max(np.nansum(self.leverage), 1.0)
        pull = self.standardized * (1.0 if self.weight is None else self.weight)
        return ratio(pull**2 * self.leverage / rank, spare**2, math.nan)

    @property
    def stderr(self) -> Floats:
        return self.covariance.stderr

    @property
    def aic(self) -> float:
        return 2 * self.n_estimated - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        count = len(self.measured)
        return self.n_estimated * math.log(count) - 2 * self.log_likelihood if count else math.nan

    @property
    def standardized(self) -> Floats:
        """The whitened residuals in units of s; NaN where there is no s, and for limits."""
        usable = self.scale.variance > 0 and self.is_least_squares
        white = np.where(self.side == 0, self.white, math.nan)
        return white / (math.sqrt(self.scale.variance) if usable else math.nan)

    def require_residuals(self, what: str) -> None:
        if not self.is_least_squares:
            raise ArgumentError(
                f"{what} needs residuals, and the objective is not a sum of squares. Fit the "
                "labelled outputs without objective=."
            )


def correlation_matrix(covariance: Floats) -> Floats:
    """NaN for a parameter without a finite, positive variance."""
    stderr = np.sqrt(np.diag(covariance))
    stderr = np.where((stderr > 0) & np.isfinite(stderr), stderr, np.nan)
    matrix = np.clip(covariance / np.outer(stderr, stderr), -1.0, 1.0)
    np.fill_diagonal(matrix, stderr / stderr)
    return matrix


def describe_distribution(record: dict[str, Any]) -> str:
    """A prior's distribution, as the settings have it."""
    keywords = [f"{key}={value}" for key, value in record["kwds"].items()]
    arguments = [*map(str, record["args"]), *keywords]
    return f"{record['name'] or 'custom'}({', '.join(arguments)})"

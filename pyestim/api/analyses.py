"""The estimates of a fit, and a method that hands each further question to an analysis."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from pyestim.accuracy.mesh_error import report_on_mesh
from pyestim.accuracy.refinement import Fitted
from pyestim.api.posterior import Posterior, as_posterior
from pyestim.api.predicting import Predictor
from pyestim.api.storage import write_fit
from pyestim.diagnostics.goodness import goodness_of_fit
from pyestim.diagnostics.identifiability import identifiability
from pyestim.display.summary import fit_summary
from pyestim.estimation.covariance import METHODS, covariance
from pyestim.estimation.estimate import Estimate
from pyestim.intervals import resampling
from pyestim.intervals.geometric import geometric_intervals, geometric_paths
from pyestim.intervals.hypotheses import (
    LikelihoodRatio,
    likelihood_ratio,
    nonlinear_parameters,
    objective_at,
)
from pyestim.intervals.profile import profile
from pyestim.intervals.region import confidence_region
from pyestim.matrices import Covariance
from pyestim.model.model import Point
from pyestim.posterior.sampling import sample
from pyestim.records import Diagnostic, Snapshot, check_level, correlation_matrix
from pyestim.results.base import Result, square_frame
from pyestim.results.checks import GoodnessOfFit, Identifiability
from pyestim.results.profile import Profile
from pyestim.results.resamples import Bootstrap, LeaveOut, converged_refits, make_leave_out
from pyestim.results.tables import asymptotic_intervals, residual_table, run_table, with_doubts
from pyestim.support.arrays import Floats, Mask
from pyestim.support.errors import ArgumentError, FitError, unknown_name, warn
from pyestim.support.files import path_name
from pyestim.support.runner import Execution, check_count, root_seed
from pyestim.support.threads import numerical_work
from pyestim.text.content import Block

Names = str | Iterable[str] | None
_INTERVALS = ("asymptotic", "profile", "geometric", "bootstrap", "posterior")

_DRAWS = 4000
_BANDS = ("asymptotic", "profile")


@dataclass(frozen=True, eq=False, repr=False)
class Analyses(Result):
    """The part of a `Fit` that gives numbers and tables. The plots and the report build on it."""

    _snapshot: Snapshot
    _live: Fitted | None  # None if the fit was loaded without its experiments
    _covariances: dict[str, tuple[Covariance, str]] = field(default_factory=dict)
    _nonlinear: list[Mask] = field(default_factory=list)  # filled on first use

    @property
    def theta(self) -> pd.Series:
        """The estimates, with any fixed parameters at their values."""
        return self._series(self._snapshot.theta, "estimate")

    @property
    def sse(self) -> float:
        """S, the weighted sum of squared residuals; or the value of a custom objective."""
        return self._snapshot.sse

    @property
    def dof(self) -> int:
        """The number of measurements, less the number of quantities that they determine."""
        return int(self._snapshot.scale.dof)

    @property
    def sigma(self) -> float | pd.Series:
        """What the noise model estimated.

        That is σ for `Constant`; the factor on the given σ for `Relative` and `Correlated`, which
        is 1 if they are known; a Series by output for `PerOutput`; and for `Power` a Series of
        `scale` and `exponent`. Other models give those of their `noise_parameters` that set σ:
        one number if that is a single σ for all, and else a Series.
        """
        sigma = self._snapshot.sigma
        return pd.Series(sigma, name="sigma") if isinstance(sigma, dict) else sigma

    @property
    def noise_parameters(self) -> pd.DataFrame:
        """The `estimate` and `stderr` of all that the noise model estimates, by name."""
        estimates = self._snapshot.noise_estimates
        index = pd.Index(list(estimates), name="parameter", dtype=str)
        return pd.DataFrame(list(estimates.values()), index, ["estimate", "stderr"], dtype=float)

    @property
    def between_runs(self) -> pd.Series:
        """The standard deviation of each random parameter; of its logarithm if it is log-scaled."""
        return pd.Series(self._snapshot.between_runs, name="between_runs", dtype=float)

    @property
    def run_parameters(self) -> pd.DataFrame:
        """The likeliest values of the random parameters, with a row for each experiment."""
        return run_table(self._snapshot)

    @property
    def log_likelihood(self) -> float:
        """Of the data in their own units, at its maximum over the noise and without any prior."""
        return self._snapshot.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's criterion. An estimated σ counts as a parameter."""
        return self._snapshot.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return self._snapshot.bic

    @property
    def residuals(self) -> pd.DataFrame:
        """A row for each measurement. `standardized` is the whitened residual in units of its σ.

        `leverage` is the share of a measurement in its own prediction. `cooks_distance` says how
        far the estimates would move without it; near 1, that is across their confidence region.
        Under `Robust` there is each one's `weight`. With limits, `censored` is "below" or "above".
        """
        return residual_table(self._snapshot)

    @property
    def jacobian(self) -> pd.DataFrame:
        """The unweighted derivatives of the predictions, with the rows of `residuals`."""
        return pd.DataFrame(self._snapshot.jacobian.dense, columns=self._snapshot.names, copy=True)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """What is wrong or unusual about the fit, each with a remedy. Empty if nothing is."""
        return self._snapshot.diagnostics

    def covariance(self, method: str = "gauss_newton") -> pd.DataFrame:
        """The covariance, by "gauss_newton", "reduced_hessian", "finite_difference" or "sandwich".

        The last is taken from the residuals themselves, so it survives a wrong noise model.
        The variance is infinite for an undetermined parameter, NaN at a bound, and 0 if fixed.
        """
        return square_frame(self._snapshot.names, self._checked_covariance(method).matrix)

    def stderr(self, method: str = "gauss_newton") -> pd.Series:
        """The standard errors."""
        return self._series(self._checked_covariance(method).stderr, "stderr")

    def correlation(self, method: str = "gauss_newton") -> pd.DataFrame:
        """The correlations of the estimates."""
        matrix = correlation_matrix(self._checked_covariance(method).matrix)
        return square_frame(self._snapshot.names, matrix)

    def margin_of_error(self, level: float = 0.95, *, distribution: str | None = None) -> pd.Series:
        """The half-widths of the asymptotic intervals."""
        return self._series(self._snapshot.margins(level, distribution), "margin")

    def intervals(
        self,
        method: str = "asymptotic",
        level: float = 0.95,
        *,
        names: Names = None,
        distribution: str | None = None,
        n: int = 1000,
        kind: str = "residual",
        seed: int | None = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Confidence intervals: the columns `estimate`, `lower`, `upper` and `status`.

        Args:
            method: "asymptotic", "profile", "geometric", "bootstrap" or "posterior".
            level: The confidence level.
            names: The parameters wanted. The default is all.
            n: With `kind` and `seed`, the arguments of `bootstrap` for that method. A posterior
                has `seed` too, and at least 4,000 draws.
        """
        if method not in _INTERVALS:
            raise unknown_name("method", method, _INTERVALS, "intervals")
        check_level(level)
        snapshot, chosen = self._snapshot, self._snapshot.parameters.choose(names, "intervals")
        execution = Execution(n_jobs, progress)
        if method == "bootstrap":
            samples = self.bootstrap(n, kind, seed, n_jobs=n_jobs, progress=progress)
            return samples.intervals(level).iloc[chosen]
        if method == "posterior":
            draws = self.sample(max(n, _DRAWS), seed=seed, n_jobs=n_jobs, progress=progress)
            return draws.intervals(level).iloc[chosen]
        # Without a size for the noise, no method can say more than that there is none.
        if method == "asymptotic" or (snapshot.is_least_squares and not snapshot.has_noise_level):
            margins = snapshot.margins(level, distribution)
            return asymptotic_intervals(snapshot, chosen, margins, self._nonlinearity())
        if method == "profile":
            found = profile(self._fitted, chosen, level, distribution, False, execution).intervals()
        else:
            q = self._estimate.multipliers(level, distribution)
            found = geometric_intervals(self._fitted, chosen, q, execution)
        return with_doubts(found, snapshot)

    def profile(
        self,
        names: Names = None,
        level: float = 0.95,
        *,
        distribution: str | None = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Profile:
        """The profile likelihood of each named parameter, out to the ends of its interval."""
        chosen = self._snapshot.parameters.choose(names, "profile")
        execution = Execution(n_jobs, progress)
        found = profile(self._fitted, chosen, level, distribution, True, execution)
        return replace(found, _intervals=with_doubts(found.intervals(), self._snapshot))

    def geometric_paths(
        self,
        names: Names = None,
        level: float = 0.95,
        *,
        distribution: str | None = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """All parameters along the geometric paths, by `parameter`, `side` and `t`."""
        chosen = self._snapshot.parameters.choose(names, "geometric_paths")
        q = self._estimate.multipliers(level, distribution)
        return geometric_paths(self._fitted, chosen, q, Execution(n_jobs, progress))

    def confidence_region(
        self,
        a: str,
        b: str,
        level: float = 0.95,
        *,
        points: int = 60,
        distribution: str | None = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The closed outline of the pairs that the likelihood-ratio test does not reject.

        The other parameters are refitted. A point's `status` is "found" on the contour itself,
        "at bound" where a bound cuts the region, and "open" where it was cut for being endless.
        """
        pair = [self._snapshot.parameters.find_one(name, "confidence_region") for name in (a, b)]
        scale = self._estimate.scale_of(pair).under(distribution)
        threshold = scale.threshold(level, 2) * scale.variance / self._snapshot.scale.variance
        execution = Execution(n_jobs, progress)
        return confidence_region(self._fitted, a, b, threshold, points, execution)

    def objective_at(
        self, frame: pd.DataFrame, *, n_jobs: int = 1, progress: bool | None = None
    ) -> pd.DataFrame:
        """S at each row of `frame`, with the parameters that it has no column for refitted.

        The result has all parameters, the `objective` (S, plus s² times the prior's term) and a
        `status`, which is "ok", "mesh error" or why the objective is NaN. Where the noise is
        estimated with the parameters, the objective is -2 log-likelihood plus the prior's term.
        """
        return objective_at(self._fitted, frame, Execution(n_jobs, progress))

    def likelihood_ratio(
        self, values: Mapping[str, float], *, distribution: str | None = None
    ) -> LikelihoodRatio:
        """Test given values of some parameters, with the others refitted."""
        return likelihood_ratio(self._fitted, values, distribution)

    def bootstrap(
        self,
        n: int = 1000,
        kind: str = "residual",
        seed: int | None = None,
        *,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Refit `n` resampled data sets. `kind` is "residual", "experiment" or "parametric"."""
        execution = Execution(n_jobs, progress)
        count = check_count(n, "n")
        refits = resampling.bootstrap(self._fitted, count, kind, root_seed(seed), execution)
        snapshot = refits.with_warning(self._snapshot)
        inflation, dof = resampling.widening(self._estimate, kind)
        found = converged_refits(snapshot, refits.each, "bootstrap")
        return Bootstrap(*found, kind, inflation, dof, self._predictor.from_refits)

    def sample(
        self,
        n: int = _DRAWS,
        *,
        seed: int | None = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Posterior:
        """Draw `n` times from the posterior of the parameters and the noise, with emcee.

        A parameter without a prior is uniform between its bounds, in logarithms if it is in
        `log_scale`. An unknown σ has density 1/σ. Up to four processes help, one for each chain.
        """
        count, entropy = check_count(n, "n", 16), root_seed(seed)
        execution = Execution(n_jobs, progress)
        with numerical_work():
            draws = sample(self._fitted, count, entropy, execution)
        return as_posterior(draws, self._predictor, count, entropy)

    def leave_out(
        self,
        n: int = 1,
        *,
        samples: int | None = None,
        seed: int | None = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> LeaveOut:
        """Refit without each set of `n` experiments, or a random `samples` of the sets."""
        wanted = None if samples is None else check_count(samples, "samples")
        size = check_count(n, "n")
        sets = resampling.leave_out_sets(self._estimate, size, wanted, root_seed(seed))
        refits = resampling.leave_out(self._fitted, sets, Execution(n_jobs, progress))
        return make_leave_out(refits.with_warning(self._snapshot), refits.each, sets)

    def mesh_error(self) -> pd.DataFrame:
        """Each `estimate`, its value on a mesh that is fine enough, and the `shift` between them.

        The columns are `estimate`, `refined` and `shift`, which is in standard errors. The last two
        are NaN if the error could not be measured; a diagnostic then says why.
        """
        snapshot, record = self._snapshot, self._snapshot.mesh
        if record.refined is None:
            estimate, campaign = self._estimate, self._fitted.campaign
            with numerical_work():
                record = report_on_mesh(estimate, replace(campaign, mode=None)).record
        columns = {"estimate": snapshot.theta, "refined": record.refined, "shift": record.shift}
        return pd.DataFrame(columns, pd.Index(snapshot.names, name="parameter"), copy=True)

    def identifiability(self) -> Identifiability:
        """Which parameters the data cannot separate, and which to fix."""
        return identifiability(self._snapshot)

    def goodness_of_fit(self) -> GoodnessOfFit:
        """Tests of whether the residuals look like the assumed noise."""
        return goodness_of_fit(self._snapshot)

    def predict(
        self,
        what: Any = None,
        experiment: Any = None,
        level: float = 0.95,
        *,
        at: Sequence[float] | None = None,
        sigma: float | Sequence[float] | None = None,
        distribution: str | None = None,
        method: str = "asymptotic",
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Predict any Var or Expression, with a confidence band and a prediction band.

        Args:
            what: A name such as `yield` or `C[*,A]`, a component or slice, a function of the model
                that returns one or an expression, or a list of these. The default is every output.
            experiment: The name or position of a fitted experiment, or a new `Experiment`, which
                needs no measurements. The default is the first.
            level: The confidence level of both bands.
            at: The times wanted of a trajectory. The default is the mesh.
            sigma: The σ of a new measurement, where the noise model does not give it.
            method: "asymptotic" for a linear band, or "profile" for that of the likelihood.

        Returns:
            A row for each value: `predicted`, `stderr`, `lower` and `upper`; and with the noise
            added `prediction_stderr`, `prediction_lower` and `prediction_upper`, which are NaN
            for a quantity that is not a measured output. The `status` is like that of an interval.
        """
        if method not in _BANDS:
            raise unknown_name("method", method, _BANDS, "predict")
        predictor, execution = self._predictor, Execution(n_jobs, progress)
        quantiles = predictor.quantiles(level, distribution)
        prediction = predictor.prediction(what, predictor.subject(experiment), at, sigma)
        if method == "profile":
            return predictor.profiled(prediction, level, distribution, execution)
        return predictor.linear(prediction, quantiles)

    def models(self) -> list[Any]:
        """Copies of the experiments' Pyomo models, in order, loaded with the solution."""
        estimate, campaign = self._estimate, self._fitted.campaign
        point = estimate.solution.point
        if (about := estimate.model.linearized_at) is not None:
            point, solved = campaign.model.simulate(Point(point.decisions, about.states))
            if not solved:
                raise FitError(
                    "The models cannot be solved at the estimates of this linearised fit. Fit "
                    "without linearize=True."
                )
        return [campaign.copy_of_model(e, point)[0] for e in range(len(campaign.recordings))]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON for `pyestim.load`, replacing any old file in one step."""
        path_name(path, "save")
        known = METHODS[1:] if self._live else self._covariances  # An older file may lack one.
        others = {method: self._covariance(method) for method in known}
        write_fit(path, self._snapshot, others, self._nonlinearity())

    def _content(self) -> list[Block]:
        return fit_summary(self._snapshot, self.intervals())

    @property
    def _fitted(self) -> Fitted:
        if self._live is None:
            raise ArgumentError(
                "This fit was loaded without its models, which are needed here. Give the "
                "experiments too: pyestim.load(path, experiments)."
            )
        return self._live

    @property
    def _estimate(self) -> Estimate:
        return self._fitted.estimate

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self._snapshot, self._fitted)

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, index=self._snapshot.names, name=name, copy=True)

    def _covariance(self, method: str) -> tuple[Covariance, str]:
        if method not in METHODS:
            raise unknown_name("method", method, METHODS, "covariance")
        if method == "gauss_newton":
            return self._snapshot.covariance, ""
        if method not in self._covariances:
            self._covariances[method] = covariance(self._estimate, method)
        return self._covariances[method]

    def _checked_covariance(self, method: str) -> Covariance:
        matrix, complaint = self._covariance(method)
        if complaint:
            warn(complaint)
        return matrix

    def _nonlinearity(self) -> Mask:
        if not self._nonlinear:
            self._nonlinear.append(nonlinear_parameters(self._estimate, self._fitted.work))
        return self._nonlinear[0]

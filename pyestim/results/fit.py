"""The result of a fit. It holds the estimates, and hands every further question to a method."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyestim.arrays import Array
from pyestim.compiler.problem import find_parameters
from pyestim.display.content import Block
from pyestim.display.summaries import fit_summary
from pyestim.errors import ArgumentError, FitError, unknown_name, warn
from pyestim.inference import covariance, resampling
from pyestim.inference.diagnostics import Diagnostic
from pyestim.inference.estimate import Estimate
from pyestim.inference.geometric import geometric_paths
from pyestim.inference.held import nonlinear_parameters
from pyestim.inference.prediction import Predictor
from pyestim.inference.profile import profiles, require_scale
from pyestim.inference.runner import Execution, check_count, root_seed
from pyestim.inference.scale import check_level
from pyestim.inference.snapshot import FIXED, Snapshot
from pyestim.interop.experiments import labeled_models, named_experiments
from pyestim.model.units import is_collection
from pyestim.results import checks, sweeps, tables
from pyestim.results.base import Result, square_frame
from pyestim.results.checks import GoodnessOfFit, Identifiability, LikelihoodRatio
from pyestim.results.profile import Profile, make_profile, sided_intervals
from pyestim.results.resamples import Bootstrap, LeaveOut, make_bootstrap, make_leave_out
from pyestim.solve.reduced import simulate_all
from pyestim.solve.task import Point

if TYPE_CHECKING:
    from pyestim.display.plots import Plots

Names = str | Iterable[str] | None
_INTERVALS = ("asymptotic", "profile", "geometric", "bootstrap")


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """Estimates, and everything that can be asked about them. `pyestim.fit` makes one.

    The methods that refit take `n_jobs` (processes; -1 for all) and `progress` (None shows a bar
    on long work in a terminal or notebook). `distribution="normal"` asks for the large-sample
    normal and χ² forms even when the noise scale is estimated.
    """

    _snapshot: Snapshot
    _predictor: Predictor | None  # None if the fit was loaded without its experiments
    _covariances: dict[str, tuple[Array, str]] = field(default_factory=dict)
    _nonlinear: list[Array] = field(default_factory=list)  # filled on first use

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
        return self._snapshot.scale.dof

    @property
    def sigma(self) -> float | pd.Series:
        """What the noise model estimated.

        That is σ for `Constant`; the factor on the given σ for `Relative` and `Correlated`, which
        is 1 if they are known; a Series by output for `PerOutput`; and for `Power` a Series of
        `scale` and `exponent`.
        """
        sigma = self._snapshot.sigma
        return pd.Series(sigma, name="sigma") if isinstance(sigma, dict) else sigma

    @property
    def log_likelihood(self) -> float:
        """The Gaussian log-likelihood of the data, without any prior."""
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
        """A row for each measurement. `standardized` is the whitened residual in units of its σ."""
        return tables.residual_table(self._snapshot)

    @property
    def jacobian(self) -> pd.DataFrame:
        """The unweighted derivatives of the predictions, with the rows of `residuals`."""
        return pd.DataFrame(self._snapshot.jacobian, columns=self._snapshot.names, copy=True)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """What is wrong or unusual about the fit, each with a remedy. Empty if nothing is."""
        return self._snapshot.diagnostics

    def covariance(self, method: str = "gauss_newton") -> pd.DataFrame:
        """The covariance, by "gauss_newton", "reduced_hessian" or "finite_difference".

        The variance is infinite for an undetermined parameter, NaN at a bound, and 0 if fixed.
        """
        return square_frame(self._snapshot.names, self._checked_covariance(method))

    def stderr(self, method: str = "gauss_newton") -> pd.Series:
        """The standard errors."""
        return self._series(np.sqrt(np.diag(self._checked_covariance(method))), "stderr")

    def correlation(self, method: str = "gauss_newton") -> pd.DataFrame:
        """The correlations of the estimates."""
        return square_frame(
            self._snapshot.names, tables.correlation_matrix(self._checked_covariance(method))
        )

    def margin_of_error(self, level: float = 0.95, *, distribution: str | None = None) -> pd.Series:
        """The half-widths of the asymptotic intervals."""
        q = self._snapshot.scale.under(distribution).quantile(level)
        return self._series(q * self._snapshot.stderr, "margin")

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
            method: "asymptotic", "profile", "geometric" or "bootstrap".
            level: The confidence level.
            names: The parameters wanted. The default is all.
            n: With `kind` and `seed`, the arguments of `bootstrap` for that method.
        """
        if method not in _INTERVALS:
            raise unknown_name("method", method, _INTERVALS, "intervals")
        check_level(level)
        snapshot, chosen = self._snapshot, self._choose(names, "intervals")
        execution = Execution(n_jobs, progress)
        if method == "bootstrap":
            samples = self.bootstrap(n, kind, seed, n_jobs=n_jobs, progress=progress)
            return samples.intervals(level).iloc[chosen]
        # Without a size for the noise, no method can say more than that there is none.
        scale = snapshot.scale
        sizeless = (
            not scale.known
            and snapshot.is_least_squares
            and (snapshot.is_perfect or scale.dof <= 0)
        )
        if method == "asymptotic" or sizeless:
            margin = self.margin_of_error(level, distribution=distribution).to_numpy()
            return tables.asymptotic_intervals(snapshot, chosen, margin, self._nonlinearity())
        if method == "profile":
            return self._profile(chosen, level, distribution, False, execution).intervals()
        free, paths = self._geometric(chosen, level, distribution, execution)
        sides = {
            j: ([p.end for p in pair], [p.status for p in pair])
            for j, pair in zip(free, paths, strict=True)
        }
        return sided_intervals(snapshot, chosen, sides, method)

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
        chosen = self._choose(names, "profile")
        return self._profile(chosen, level, distribution, True, Execution(n_jobs, progress))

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
        chosen = self._choose(names, "geometric_paths")
        found = self._geometric(chosen, level, distribution, Execution(n_jobs, progress))
        return sweeps.path_table(self._estimate, *found)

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
        threshold = self._snapshot.scale.under(distribution).threshold(level, 2)
        return sweeps.confidence_region(
            self._estimate, a, b, threshold, points, Execution(n_jobs, progress)
        )

    def objective_at(
        self, frame: pd.DataFrame, *, n_jobs: int = 1, progress: bool | None = None
    ) -> pd.DataFrame:
        """S at each row of `frame`, with the parameters that it has no column for refitted.

        The result has all parameters, the `objective` (S, plus s² times the prior's term) and a
        `status`, which is "ok" or the reason why the objective is NaN.
        """
        return sweeps.objective_at(self._estimate, frame, Execution(n_jobs, progress))

    def likelihood_ratio(
        self, values: Mapping[str, float], *, distribution: str | None = None
    ) -> LikelihoodRatio:
        """Test given values of some parameters, with the others refitted."""
        return sweeps.likelihood_ratio(
            self._estimate, values, self._snapshot.scale.under(distribution)
        )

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
        refits = resampling.bootstrap(
            self._estimate, check_count(n, "n"), kind, root_seed(seed), execution
        )
        return make_bootstrap(self._snapshot, refits, kind)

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
        sets = resampling.leave_out_sets(
            self._estimate, check_count(n, "n"), wanted, root_seed(seed)
        )
        refits = resampling.leave_out(self._estimate, sets, Execution(n_jobs, progress))
        return make_leave_out(self._snapshot, refits, sets)

    def identifiability(self) -> Identifiability:
        """Which parameters the data cannot separate, and which to fix."""
        return checks.make_identifiability(self._snapshot)

    def goodness_of_fit(self) -> GoodnessOfFit:
        """Tests of whether the residuals look like the assumed noise."""
        return checks.make_goodness_of_fit(self._snapshot)

    def predict(
        self,
        what: Any = None,
        experiment: Any = None,
        level: float = 0.95,
        *,
        at: Sequence[float] | None = None,
        sigma: float | Sequence[float] | None = None,
        distribution: str | None = None,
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

        Returns:
            A row for each value: `predicted`, `stderr`, `lower` and `upper`; and with the noise
            added `prediction_stderr`, `prediction_lower` and `prediction_upper`, which are NaN
            for a quantity that is not a measured output.
        """
        predictor, q = self._live, self._snapshot.scale.under(distribution).quantile(level)
        if hasattr(type(what), "get_labeled_model"):
            raise ArgumentError("predict: give a new experiment by keyword, as experiment=...")
        times = None if at is None else np.ravel(list(at) if is_collection(at) else at).tolist()
        experiment = self._snapshot.experiments[0] if experiment is None else experiment
        if isinstance(experiment, str | int | np.integer):
            position = self._estimate.problem.find_experiment(experiment, "predict")
            name, found = (
                self._snapshot.experiments[position],
                predictor.in_fitted(position, what, times),
            )
        else:
            named = named_experiments({getattr(experiment, "name", None) or "new": experiment})
            name, labeled = next(labeled_models(named))
            found = predictor.in_new(name, labeled, what, times)
        return tables.prediction_table(name, found, q, sigma)

    def models(self) -> list[Any]:
        """Copies of the experiments' Pyomo models, in order, loaded with the solution."""
        campaign, point = self._live.campaign, self._live.point
        if self._snapshot.settings["linearize"]:
            moved = Point(self._estimate.solution.point.inputs, point.states)
            with np.errstate(all="ignore"):
                point, solved = simulate_all(campaign.problem, moved)
            if not solved:
                raise FitError(
                    "The models cannot be solved at the estimates of this linearised fit. Fit "
                    "without linearize=True."
                )
        return [campaign.copy_of_model(e, point)[0] for e in range(len(campaign.recordings))]

    @property
    def plot(self) -> Plots:
        """The figures of this fit, as in `fit.plot.parity()`."""
        from pyestim.display.plots import Plots

        return Plots(self)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        profile: Profile | bool = False,
        bootstrap: Bootstrap | int | bool = False,
        seed: int | None = None,
    ) -> None:
        """Write one self-contained HTML file with a verdict, tables and plots.

        Args:
            path: The file to write.
            title: Its heading.
            profile: A result of `profile()` to include, or True to compute one.
            bootstrap: A result of `bootstrap()` to include, or a number of refits to make.
            seed: For that bootstrap.
        """
        from pyestim.display.report import write_report

        if profile is True:
            profile = self.profile()
        if isinstance(bootstrap, int | np.integer) and bootstrap:
            bootstrap = self.bootstrap(1000 if bootstrap is True else int(bootstrap), seed=seed)
        if (profile and not isinstance(profile, Profile)) or (
            bootstrap and not isinstance(bootstrap, Bootstrap)
        ):
            raise ArgumentError(
                "report: give profile= and bootstrap= as True, or as results of those methods."
            )
        write_report(
            self,
            path,
            title,
            profile if isinstance(profile, Profile) else None,
            bootstrap if isinstance(bootstrap, Bootstrap) else None,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON for `pyestim.load`, replacing any old file in one step."""
        from pyestim.results.storage import write_fit

        others = {method: self._covariance(method) for method in covariance.METHODS[1:]}
        write_fit(path, self._snapshot, others, self._nonlinearity())

    def _content(self) -> list[Block]:
        return fit_summary(self._snapshot, self.intervals(), self.correlation())

    @property
    def _live(self) -> Predictor:
        if self._predictor is None:
            raise ArgumentError(
                "This fit was loaded without its models, which are needed here. Give the "
                "experiments too: pyestim.load(path, experiments)."
            )
        return self._predictor

    @property
    def _estimate(self) -> Estimate:
        return self._live.estimate

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, index=self._snapshot.names, name=name, copy=True)

    def _choose(self, names: Names, where: str) -> list[int]:
        snapshot = self._snapshot
        return find_parameters(names, snapshot.names, snapshot.owner, snapshot.experiments, where)

    def _covariance(self, method: str) -> tuple[Array, str]:
        if method not in covariance.METHODS:
            raise unknown_name("method", method, covariance.METHODS, "covariance")
        if method == "gauss_newton":
            return self._snapshot.covariance, ""
        if method not in self._covariances:
            self._covariances[method] = covariance.covariance(self._estimate, method)
        return self._covariances[method]

    def _checked_covariance(self, method: str) -> Array:
        matrix, complaint = self._covariance(method)
        if complaint:
            warn(complaint)
        return matrix

    def _nonlinearity(self) -> Array:
        if not self._nonlinear:
            self._nonlinear.append(nonlinear_parameters(self._estimate))
        return self._nonlinear[0]

    def _not_fixed(self, chosen: Sequence[int]) -> list[int]:
        return [j for j in chosen if self._snapshot.roles[j] != FIXED]

    def _profile(
        self,
        chosen: list[int],
        level: float,
        distribution: str | None,
        smooth: bool,
        execution: Execution,
    ) -> Profile:
        require_scale(self._estimate, "A profile")
        q = self._snapshot.scale.under(distribution).quantile(level)
        curves = profiles(self._estimate, self._not_fixed(chosen), q, smooth, execution)
        return make_profile(self._snapshot, self._estimate, chosen, curves, level, q)

    def _geometric(
        self, chosen: list[int], level: float, distribution: str | None, execution: Execution
    ) -> tuple[list[int], list[Any]]:
        require_scale(self._estimate, "A geometric interval")
        q, free = self._snapshot.scale.under(distribution).quantile(level), self._not_fixed(chosen)
        return free, geometric_paths(self._estimate, free, q, execution)

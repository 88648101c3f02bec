"""parmest's `Estimator`. It checks arguments, and hands the work to a `Study`."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyestim.api.arguments import check_mesh_argument
from pyestim.api.fit import Fit
from pyestim.diagnostics.findings import partly_labelled
from pyestim.parmest import _checks as checks
from pyestim.parmest._checks import RefusedError, flag, require, reseed, whole_number
from pyestim.parmest._compiled import CompiledRuns, compile_experiments
from pyestim.parmest._covariance import CovarianceMethod, built_in_covariance, objective_covariance
from pyestim.parmest._model_function import FunctionExperiment, split_data
from pyestim.parmest._models import component_values, extensive_form
from pyestim.parmest._objectives import read_objective
from pyestim.parmest._regions import DISTRIBUTIONS, as_table, mark_inside
from pyestim.parmest._regularization import RegularizationType, read_regularization
from pyestim.parmest._samples import draw_samples, refit_table
from pyestim.parmest._study import Choices, Study
from pyestim.parmest._sweeps import likelihood_thresholds, objective_table
from pyestim.parmest._theta import Theta


def _or_older_interface(constructor: Callable[..., None]) -> Callable[..., None]:
    """Divert a call that starts with a function, and keep the documented signature."""

    @functools.wraps(constructor)
    def either(self: Estimator, *args: Any, **kwargs: Any) -> None:
        self._sources, self._compiled, self._current, self._extensive = [], None, None, None
        older = (args and callable(args[0])) or "model_function" in kwargs
        (Estimator._from_model_function if older else constructor)(self, *args, **kwargs)

    return either


class Estimator:
    """Estimates parameters with parmest's arguments, results and conventions.

    The models are built and compiled once. The older form
    `Estimator(model_function, data, theta_names, obj_function, tee, diagnostic_mode,
    solver_options)` works too; its `obj_function` takes the model and that experiment's data.

    Args:
        experiment_list: Objects with `get_labeled_model()`.
        obj_function: "SSE", "SSE_weighted", a function of the model, or None for the model's own
            objective. Its mean over the experiments is minimised.
        tee: Print the solvers' logs.
        diagnostic_mode: Print the summary and diagnostics of the fit in `theta_est`.
        solver_options: IPOPT's options.
        regularization: "L2" adds w·δᵀFδ to the objective, halved for "SSE_weighted".
        prior_FIM: F, a DataFrame by parameter name.
        theta_ref: The values that δ is measured from. The default is the initial values.
        regularization_weight: w. The default is 1.
        mesh: As for `pyestim.fit`: "given" leaves out the check of your mesh, and "refine"
            replaces it.
    """

    model_initialized = False  # Scripts read and set it. Models are always built on first use.
    _sources: list[Any]  # the objects that were compiled
    _compiled: CompiledRuns | None
    _current: Study | None
    _extensive: Any
    _assigned: Any  # what `estimated_theta` shows, which scripts may change

    @_or_older_interface
    def __init__(
        self,
        experiment_list: Sequence[Any],
        obj_function: Any = None,
        tee: bool = False,
        diagnostic_mode: bool = False,
        solver_options: Mapping[str, Any] | None = None,
        regularization: Any = None,
        prior_FIM: pd.DataFrame | None = None,
        theta_ref: Mapping[str, float] | None = None,
        regularization_weight: float | None = None,
        *,
        mesh: str | None = None,
    ) -> None:
        self.mesh = mesh
        checks.sequence(experiment_list, "experiment_list", "experiments")
        self.exp_list = experiment_list
        self.obj_function: Any = read_objective(obj_function)
        self.tee, self.diagnostic_mode, self.solver_options = tee, diagnostic_mode, solver_options
        self.regularization, self.regularization_weight = regularization, regularization_weight
        self.prior_FIM, self.theta_ref = prior_FIM, theta_ref
        self.pest_deprecated: Estimator | None = None
        if self._choices().regularization is not None:
            self.regularization = RegularizationType.L2
            weight = regularization_weight
            self.regularization_weight = 1.0 if weight is None else weight
        self._compile()

    def _from_model_function(
        self,
        model_function: Callable[[Any], Any],
        data: Any,
        theta_names: Sequence[str],
        obj_function: Callable[[Any, Any], Any] | None = None,
        tee: bool = False,
        diagnostic_mode: bool = False,
        solver_options: Mapping[str, Any] | None = None,
        *,
        mesh: str | None = None,
    ) -> None:
        self.mesh = mesh
        check_mesh_argument(mesh)
        valid = obj_function is None or callable(obj_function)
        require(valid, "obj_function", obj_function, "a function of the model and its data")
        self.model_function, self.callback_data = model_function, split_data(data)
        self.theta_names = checks.sequence(theta_names, "theta_names", "names of Vars or Params")
        self.obj_function = obj_function
        self.tee, self.diagnostic_mode, self.solver_options = tee, diagnostic_mode, solver_options
        self.regularization = self.regularization_weight = self.prior_FIM = self.theta_ref = None
        self.pest_deprecated = self  # parmest keeps the older interface's attributes there.
        self._swept = False

    @property
    def _older(self) -> bool:
        return self.pest_deprecated is not None

    def _choices(self) -> Choices:
        options = {} if self.solver_options is None else self.solver_options
        require(isinstance(options, Mapping), "solver_options", options, "a dict")
        of_prior = (self.prior_FIM, self.theta_ref, self.regularization_weight)
        regularization = read_regularization(self.regularization, *of_prior)
        return Choices(dict(options), bool(self.tee), regularization)

    def _compile(self) -> CompiledRuns:
        """The compiled models; new ones only if a script has assigned other experiments."""
        if self._older:
            sources = [self.model_function, *self.callback_data, *self.theta_names]
        else:
            sources = list(self.exp_list)
        check_mesh_argument(self.mesh)
        used = [self.obj_function, self.mesh, *sources]
        if self._compiled is None or list(map(id, used)) != list(map(id, self._sources)):
            if self._older:
                model, rest = self.model_function, (self.theta_names, self.obj_function)
                experiments = [FunctionExperiment(model, x, *rest) for x in self.callback_data]
                self._compiled = compile_experiments(experiments, None, self.mesh)
            else:
                objective = read_objective(self.obj_function)
                self._compiled = compile_experiments(sources, objective, self.mesh)
            self._sources = used
        return self._compiled

    def _study(self) -> Study:
        compiled, choices, current = self._compile(), self._choices(), self._current
        if current is None or current.compiled is not compiled or current.choices != choices:
            current = self._current = Study(compiled, choices)
            self._extensive = self._assigned = None
        return current

    @property
    def fit(self) -> Fit:
        """The native `pyestim.Fit` at the same estimates, with all its methods."""
        return self._study().fit

    @property
    def ef_instance(self) -> Any:
        """All experiments as one Pyomo model, loaded with the estimates. It exists after a fit."""
        if not (study := self._study()).has_run:
            raise AttributeError("ef_instance exists once theta_est() has been called.")
        if self._extensive is None:
            self._extensive = extensive_form(study, self._older)
        return self._extensive

    @property
    def parmest_model(self) -> Any:
        """The last experiment's model, loaded with the estimates. It exists after a fit."""
        if not (study := self._study()).has_run:
            raise AttributeError("parmest_model exists once theta_est() has been called.")
        last, point = study.compiled.size - 1, study.estimate.solution.point
        return study.campaign.copy_of_model(last, point)[0]

    @property
    def estimator_theta_names(self) -> list[str]:
        """The names of the parameters, with an indexed one as its elements."""
        return self._compile().campaign.variables.parameters

    @property
    def number_exp(self) -> int:
        """The number of data points that `cov_est` estimates σ² with."""
        return self._compile().data_points

    @property
    def estimated_theta(self) -> dict[str, float]:
        """The estimates from all the data. If others are assigned, `cov_est` uses those."""
        study = self._study()
        if self._assigned is None:
            theta = study.estimate.theta.tolist()
            self._assigned = dict(zip(self.estimator_theta_names, theta, strict=True))
        return self._assigned

    @estimated_theta.setter
    def estimated_theta(self, values: Any) -> None:
        self._study()  # A new one would forget them.
        self._assigned = values

    @property
    def obj_value(self) -> float:
        """The objective at those estimates."""
        study = self._study()
        return study.objective_value(study.estimate.solution)

    def theta_est(
        self,
        solver: str = "ef_ipopt",
        return_values: Sequence[str] = (),
        calc_cov: bool = False,
        cov_n: int | None = None,
    ) -> tuple[Any, ...]:
        """Fit all experiments.

        Args:
            solver: Only "ef_ipopt".
            return_values: Names of components whose values are wanted for each experiment.
            calc_cov: Also give the reduced-Hessian covariance, with σ² from the objective.
            cov_n: The number of measurements, for that σ².

        Returns:
            The objective and a Series of estimates; then, if asked for, a DataFrame of values
            and the covariance.
        """
        require(isinstance(solver, str), "solver", solver, '"ef_ipopt"')
        if solver != "ef_ipopt":
            raise RefusedError(
                f'Unknown solver {solver!r}. Give "ef_ipopt"; for a solver of your own, use '
                "pyestim.fit(experiments, solver=...)."
            )
        given = () if return_values is None else return_values
        wanted = checks.sequence(given, "return_values", "names")
        flag(calc_cov, "calc_cov")
        data_points = whole_number(cov_n, "cov_n", 1) if calc_cov else 0
        study, self._assigned = self._study(), None
        if partly := [str(finding) for finding in partly_labelled(study.campaign)]:
            study.warn_once("partly labelled", " ".join(partly))
        results = [self.obj_value, Theta(self.estimated_theta, dtype=float)]
        if self.diagnostic_mode:
            print(study.fit)
        if wanted:
            results.append(component_values(study, wanted))
        if calc_cov:
            results.append(objective_covariance(study, data_points))
        return tuple(results)

    def cov_est(
        self, method: str = "finite_difference", solver: str = "ipopt", step: float = 1e-3
    ) -> pd.DataFrame:
        """The covariance of the estimates, for "SSE" and "SSE_weighted".

        Args:
            method: "finite_difference", "reduced_hessian" or "automatic_differentiation_kaug".
            solver: Has no effect: the built-in solvers do the work.
            step: The relative step of the finite differences.
        """
        chosen = checks.member(method, "method", CovarianceMethod)
        require(isinstance(solver, str), "solver", solver, 'a string, such as "ipopt"')
        valid = isinstance(step, float | np.floating) and 0 < abs(step) < math.inf
        require(valid, "step", step, "a float, such as 1e-3")
        study = self._study()
        # As in parmest, the reduced Hessian is that of the optimum.
        if self._assigned is not None and chosen is not CovarianceMethod.reduced_hessian:
            study = study.at(self._assigned, "estimated_theta")
        return built_in_covariance(study, chosen, float(step))

    def _draw(
        self, size: int, count: int | None, replacement: bool, among: int | None = None
    ) -> list[list[int]]:
        compiled = self._compile()
        parameters = int(compiled.campaign.variables.shared.sum())
        if self._older:
            # It counts an indexed name as one parameter until objective_at_theta has expanded it.
            parameters = max(parameters if self._swept else len(self.theta_names), 1)
        population = compiled.size if among is None else among
        return draw_samples(population, size, count, replacement, parameters)

    def theta_est_bootstrap(
        self,
        bootstrap_samples: int,
        samplesize: int | None = None,
        replacement: bool = True,
        seed: int | None = None,
        return_samples: bool = False,
    ) -> pd.DataFrame:
        """A row of estimates for each random sample of the experiments.

        Args:
            bootstrap_samples: The number of samples.
            samplesize: The experiments in each. The default is as many as there are.
            replacement: Whether a sample can hold an experiment more than once.
            seed: Seeds NumPy's global generator.
            return_samples: Add the column `samples`, with the positions of the experiments.
        """
        count, size = whole_number(bootstrap_samples, "bootstrap_samples", 1), self._compile().size
        flag(replacement, "replacement")
        flag(return_samples, "return_samples")
        if samplesize is not None:
            size = whole_number(samplesize, "samplesize", 1, None if replacement else size)
        reseed(seed)
        samples = self._draw(size, count, replacement)
        table = refit_table(self._study(), samples)
        if return_samples:
            table["samples"] = pd.Series(samples, dtype=object)
        return table

    def _check_leaving(self, lNo: Any, lNo_samples: Any) -> int:
        size = self._compile().size
        whole_number(lNo, "lNo", 0, size - 1)
        if lNo_samples is not None:
            whole_number(lNo_samples, "lNo_samples", 1)
        return size

    def theta_est_leaveNout(
        self,
        lNo: int,
        lNo_samples: int | None = None,
        seed: int | None = None,
        return_samples: bool = False,
    ) -> pd.DataFrame:
        """A row of estimates for each way of leaving out `lNo` experiments.

        Args:
            lNo: How many to leave out.
            lNo_samples: How many random ways to try. The default is every way.
            seed: Seeds NumPy's global generator.
            return_samples: Add the column `lNo`, with the positions of those left out.
        """
        size = self._check_leaving(lNo, lNo_samples)
        flag(return_samples, "return_samples")
        reseed(seed)
        samples = self._draw(size - lNo, lNo_samples, False)
        table = refit_table(self._study(), samples)
        if return_samples:
            table["lNo"] = pd.Series([np.setdiff1d(range(size), s) for s in samples], dtype=object)
        return table

    def leaveNout_bootstrap_test(
        self,
        lNo: int,
        lNo_samples: int | None,
        bootstrap_samples: int,
        distribution: str,
        alphas: Sequence[float],
        seed: int | None = None,
    ) -> list[tuple[Any, pd.DataFrame, pd.DataFrame]]:
        """Test the estimates from `lNo` experiments against a bootstrap of the others.

        With a list of experiments, parmest takes both from all the data. So does this, and warns.

        Returns:
            For each set that is left out: the set, its estimates, and the bootstrap estimates.
            Both tables have a column for each level, as from `confidence_region_test`.
        """
        size = self._check_leaving(whole_number(lNo, "lNo", 1), lNo_samples)
        whole_number(bootstrap_samples, "bootstrap_samples", 1)
        checks.one_of(distribution, "distribution", DISTRIBUTIONS)
        alphas = checks.levels(alphas)
        reseed(seed)
        study, results = self._study(), []
        if not self._older:
            study.warn_once(
                "leaves nothing out",
                "With a list of experiments, parmest's leaveNout_bootstrap_test leaves nothing "
                "out: the estimates and the bootstrap both use all the data, so it is no test of "
                "prediction. Use estimator.fit.leave_out(n).",
            )
        for left_out in self._draw(lNo, lNo_samples, False):
            if self._older:
                rest = np.setdiff1d(range(size), left_out)
                draws = self._draw(len(rest), bootstrap_samples, True, among=len(rest))
                cloud = refit_table(study, [rest[draw].tolist() for draw in draws])
                theta = refit_table(study, [left_out])
            else:
                cloud = self.theta_est_bootstrap(bootstrap_samples, seed=seed)
                theta = as_table(self.estimated_theta, "theta")
                reseed(seed)
            tested, trained = mark_inside(cloud, distribution, alphas, [theta, cloud])
            results.append((left_out if lNo_samples else np.array(left_out), tested, trained))
        return results

    def objective_at_theta(
        self, theta_values: pd.DataFrame | None = None, initialize_parmest_model: bool = False
    ) -> pd.DataFrame:
        """The objective, as the column `obj`, at each row of parameter values. It needs no fit.

        Args:
            theta_values: A column for each parameter. The default is the initial values. Rows at
                which the models cannot be solved are omitted, with a warning.
            initialize_parmest_model: Has no effect: every fit starts by solving the models.
        """
        self._swept = True
        return objective_table(self._study(), theta_values, self._older)

    def likelihood_ratio_test(
        self,
        obj_at_theta: pd.DataFrame,
        obj_value: float,
        alphas: Sequence[float],
        return_thresholds: bool = False,
    ) -> Any:
        """The table from `objective_at_theta`, with a column for each level: inside the region?

        With `return_thresholds`, a Series of the objective's limits by level comes with it.
        """
        valid = isinstance(obj_at_theta, pd.DataFrame) and "obj" in obj_at_theta.columns
        require(valid, "obj_at_theta", obj_at_theta, "a DataFrame with the column 'obj'")
        require(isinstance(obj_value, Real), "obj_value", obj_value, "the objective of theta_est")
        flag(return_thresholds, "return_thresholds")
        thresholds = likelihood_thresholds(self._study(), obj_value, checks.levels(alphas))
        table = obj_at_theta.copy()
        for alpha in alphas:
            table[alpha] = obj_at_theta["obj"] < thresholds.loc[alpha]
        return (table, thresholds) if return_thresholds else table

    def confidence_region_test(
        self,
        theta_values: pd.DataFrame,
        distribution: str,
        alphas: Sequence[float],
        test_theta_values: Any = None,
        seed: int | None = None,
    ) -> Any:
        """`theta_values`, with a column for each level: is the row inside the region of the rows?

        Args:
            theta_values: Estimates, such as those of the bootstrap.
            distribution: The shape of the region: "Rect", "MVN" or "KDE".
            alphas: The confidence levels.
            test_theta_values: Further values to test. Their table is returned second.
            seed: Seeds NumPy's global generator.
        """
        checks.frame(theta_values, "theta_values")
        checks.one_of(distribution, "distribution", DISTRIBUTIONS)
        tables = [theta_values]
        if test_theta_values is not None:
            tables.append(as_table(test_theta_values, "test_theta_values"))
        reseed(seed)
        results = mark_inside(theta_values, distribution, checks.levels(alphas), tables)
        return results[0] if test_theta_values is None else tuple(results)

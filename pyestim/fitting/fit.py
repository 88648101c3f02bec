"""`fit` and `multistart`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pyestim.compiler.build import build_problem
from pyestim.compiler.linearized import linear_problem
from pyestim.compiler.problem import Problem
from pyestim.compiler.recording import Recording
from pyestim.errors import ArgumentError, FitError, unknown_name
from pyestim.fitting.arguments import Arguments, make_request
from pyestim.fitting.failures import failed_fit, singular_model, unevaluable_start
from pyestim.inference.estimate import Request, estimate, first_task
from pyestim.inference.information import SingularModelError
from pyestim.inference.multistart import attempt_all, distinct_optima, spread_starts
from pyestim.inference.prediction import Predictor
from pyestim.inference.runner import Execution, check_count, root_seed
from pyestim.inference.snapshot import take_snapshot
from pyestim.interop.campaign import Campaign
from pyestim.interop.experiments import labeled_models, named_experiments
from pyestim.noise import _Noise
from pyestim.prior import Prior
from pyestim.results.base import count_failures
from pyestim.results.fit import Fit
from pyestim.results.multistart import Multistart, make_multistart
from pyestim.solve.reduced import first_guess, simulate_all
from pyestim.solve.tangent import Tangent
from pyestim.solve.task import Point
from pyestim.solve.threads import numerical_work


def fit(
    experiments: Any,
    *,
    noise: _Noise | None = None,
    prior: Prior | Fit | None = None,
    objective: Callable[[Any], Any] | None = None,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    log_scale: Iterable[str] = (),
    linearize: bool = False,
    solver: Any = None,
    options: Mapping[str, Any] | None = None,
    verbose: bool = False,
) -> Fit:
    """Estimate the unknown parameters from all experiments together.

    Where parameters are named, `k` stands for every `k[i]`, and `C0` for the local `C0` of every
    experiment.

    Args:
        experiments: A list of objects with `get_labeled_model()`, or one.
        noise: One of `pyestim.noise`. The default is `Known` if σ is labelled, else `Constant`.
        prior: A `Prior`, or an earlier fit.
        objective: A function of a model that returns an expression. The sum over the experiments
            is minimised in place of S.
        start: Starting values by name, in place of those in the models.
        fixed: Values by name at which to hold parameters.
        bounds: (lower, upper) by name, in place of those in the models. None is no bound.
        log_scale: Positive parameters to search for in logarithms. Results are never in logarithms.
        linearize: Fit the model's first-order expansion about the start.
        solver: A Pyomo solver for the extensive form, in place of the built-in ones.
        options: IPOPT's options.
        verbose: Print the solvers' logs.

    Raises:
        ModelError, DataError, ArgumentError: The input cannot be used. The message says why.
        FitError: No optimum was found.
    """
    given = Arguments(
        noise,
        prior,
        objective,
        start,
        fixed,
        bounds,
        log_scale,
        linearize,
        solver,
        options,
        verbose,
    )
    return prepare(experiments, given).solve()


def multistart(
    experiments: Any,
    n: int,
    *,
    method: str = "sobol",
    seed: int | None = None,
    n_jobs: int = 1,
    progress: bool | None = None,
    **fit_arguments: Any,
) -> Multistart:
    """Fit from `n` starts spread between the bounds, compiling the models once.

    Args:
        experiments: As for `fit`.
        n: The number of starts.
        method: "sobol" or "latin_hypercube". Log-scaled parameters are spread in logarithms.
        seed: Makes the starts repeatable.
        n_jobs: The number of processes; -1 for all.
        progress: Whether to show a bar. None shows one on long work in a terminal or notebook.
        **fit_arguments: As for `fit`. Every parameter that is not fixed needs finite bounds.
    """
    known = [field.name for field in fields(Arguments)]
    for name in fit_arguments.keys() - set(known):
        raise unknown_name("argument", name, known, "multistart")
    count, execution, entropy = check_count(n, "n"), Execution(n_jobs, progress), root_seed(seed)
    prepared = prepare(experiments, Arguments(**fit_arguments))
    request = prepared.request
    starts = spread_starts(request, request.problem.start, count, method, entropy)
    attempts = attempt_all(request, starts, execution)
    optima = distinct_optima(request, attempts)
    if not optima:
        causes = ", ".join(
            f"{k} {c}" for c, k in count_failures(a.status for a in attempts).items()
        )
        raise FitError(
            f"All {count} starts failed ({causes}). Narrow the bounds to where the model can be "
            "solved; pyestim.fit from one start explains a failure in full."
        )
    best = attempts[optima[0][0]]
    assert best.point is not None
    return make_multistart(prepared.solve(best.point), attempts, optima)


@dataclass(frozen=True)
class Prepared:
    """A fit that is compiled and checked, and can be solved from any point."""

    campaign: Campaign
    request: Request
    settings: dict[str, Any]
    solver: Any
    about: Point | None  # where the model was linearised

    def solve(self, start: Point | None = None, stay: bool = False) -> Fit:
        """With `stay`, `start` is an optimum already, and no better one is looked for."""
        with numerical_work(self.request.problem.jacobian_size):
            return self._solve(start, stay)

    def _solve(self, start: Point | None, stay: bool) -> Fit:
        request, campaign = self.request, self.campaign
        start = point = start or first_guess(request.problem, request.problem.start)
        if self.solver is not None:
            from pyestim.interop.external_solver import solve_externally

            point = solve_externally(
                self.solver, campaign, first_task(request)[1], start, request.settings
            )
            # The options were that solver's. Refits from here on use the built-in ones.
            request = replace(request, settings=replace(request.settings, options={}))
        try:
            found = estimate(request, point, is_refit=stay or self.solver is not None)
            if not found.solution.converged:
                raise failed_fit(replace(campaign, problem=request.problem), found.solution, start)
            snapshot = take_snapshot(found, campaign, self.settings)
        except SingularModelError as error:
            raise singular_model(campaign, error.point, error.experiment) from None
        return Fit(snapshot, Predictor(found, campaign, self.about or found.solution.point))


def prepare(experiments: Any, given: Arguments) -> Prepared:
    """Build and compile the models, and check the arguments against them."""
    models = labeled_models(named_experiments(experiments))
    return prepare_compiled(*build_problem(models, given.objective), given)


def prepare_compiled(problem: Problem, recordings: list[Recording], given: Arguments) -> Prepared:
    """Check the arguments against models that are compiled already."""
    request, settings = make_request(problem, given)
    campaign, about = Campaign(request.problem, recordings), None
    if given.linearize:
        request, about = _linearized(campaign, request)
    return Prepared(campaign, request, settings, given.solver, about)


@np.errstate(all="ignore")
def _linearized(campaign: Campaign, request: Request) -> tuple[Request, Point]:
    problem = request.problem
    if problem.has_objective:
        raise ArgumentError("linearize=True needs a sum of squares. Leave out objective=.")
    guess = first_guess(problem, problem.start)
    point, solved = simulate_all(problem, guess)
    slopes = [
        Tangent(group, point.columns(problem, g), group.everyone, refine=True).slopes
        for g, group in enumerate(problem.groups)
    ]
    if not solved or not all(own.usable.all() for own in slopes):
        raise unevaluable_start(campaign, guess) or FitError(
            "The model cannot be solved at the start, so it cannot be linearised there. Give "
            "another start=, or initialise its variables."
        )
    outputs, gradients = [own.rows for own in slopes], [own.row_slopes for own in slopes]
    linear = linear_problem(problem, problem.start, outputs, gradients)
    return replace(request, problem=linear, logs=np.zeros_like(request.logs)), point

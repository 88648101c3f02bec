"""`fit`: from experiments and arguments to a result."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyestim.analysis.estimate import Estimate, before_calibration, find_estimate
from pyestim.analysis.information import SingularModelError
from pyestim.analysis.snapshot import take_snapshot
from pyestim.api.arguments import Arguments, make_objective
from pyestim.api.experiments import labeled_models, named_experiments
from pyestim.api.failures import failed_fit, singular_model, unevaluable_start
from pyestim.api.fit import Fit
from pyestim.errors import ArgumentError, FitError
from pyestim.frontend.build import build_campaign
from pyestim.frontend.campaign import Campaign
from pyestim.likelihood.noise_model import NoiseModel
from pyestim.likelihood.prior import Prior
from pyestim.model.linearized import linear_model
from pyestim.model.model import Point
from pyestim.optimize.objective import Objective
from pyestim.optimize.progress import FIRST_FIT, ONE_START, Effort
from pyestim.optimize.threads import numerical_work


def fit(
    experiments: Any,
    *,
    noise: NoiseModel | None = None,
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
    given = {name: value for name, value in locals().items() if name != "experiments"}
    return set_up(experiments, Arguments(**given)).solve()


@dataclass(frozen=True)
class Setup:
    """A fit that is compiled and checked, and can be solved from any point."""

    campaign: Campaign
    objective: Objective
    settings: dict[str, Any]  # the arguments, as JSON can hold them
    solver: Any = None

    @property
    def start(self) -> Point:
        return self.objective.model.first_guess(self.objective.variables.start)

    def solve(self, start: Point | None = None, effort: Effort = FIRST_FIT) -> Fit:
        start = start or self.start
        return self.make_fit(self.require_optimum(self.attempt(start, effort), start))

    def attempt(self, start: Point, effort: Effort = FIRST_FIT) -> Estimate:
        """Where the solvers end, which may be no optimum."""
        objective = self.objective
        with self.computing():
            if self.solver is not None:
                from pyestim.compat.outside.external_solver import solve_externally

                start = solve_externally(self.solver, self.campaign, objective, start)
                effort = ONE_START
                # The options were that solver's. Refits from here on use the built-in ones.
                objective = replace(objective, options=replace(objective.options, ipopt={}))
            return find_estimate(objective, start, effort)

    def require_optimum(self, found: Estimate, start: Point) -> Estimate:
        if not found.solution.converged:
            raise failed_fit(replace(self.campaign, model=found.model), found.solution, start)
        return found

    def make_fit(self, found: Estimate) -> Fit:
        with self.computing():
            return Fit(take_snapshot(found, self.campaign, self.settings), (found, self.campaign))

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        """For numerical work. It explains a model that turns out to have no sensitivities."""
        count = len(self.objective.variables)
        try:
            with numerical_work(max(len(self.objective.data), count) * count):
                yield
        except SingularModelError as error:
            raise singular_model(self.campaign, error.point, error.experiment) from None


def set_up(experiments: Any, given: Arguments) -> Setup:
    """Build and compile the models, and check the arguments against them."""
    models = labeled_models(named_experiments(experiments))
    return set_up_compiled(build_campaign(models, given.objective), given)


def set_up_compiled(campaign: Campaign, given: Arguments) -> Setup:
    """Check the arguments against models that are compiled already."""
    objective, settings = make_objective(campaign, given)
    if given.linearize:
        objective = _linearized(campaign, objective)
    return Setup(campaign, before_calibration(objective), settings, given.solver)


@np.errstate(all="ignore")
def _linearized(campaign: Campaign, objective: Objective) -> Objective:
    if campaign.model.has_cost:
        raise ArgumentError("linearize=True needs a sum of squares. Leave out objective=.")
    guess = campaign.model.first_guess(objective.variables.start)
    point, solved = campaign.model.simulate(guess)
    if not solved or (linear := linear_model(campaign.model, point)) is None:
        raise unevaluable_start(campaign, guess) or FitError(
            "The model cannot be solved at the start, so it cannot be linearised there. Give "
            "another start=, or initialise its variables."
        )
    plain = objective.with_variables(logs=np.zeros_like(objective.variables.logs))
    return replace(plain, model=linear)

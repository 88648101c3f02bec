"""`fit`: from experiments and arguments to a result."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from pyestim.accuracy.bounds import BROKEN_BOUND, within_real_bounds
from pyestim.accuracy.mesh_error import MeshReport, report_on_mesh
from pyestim.accuracy.refinement import WITHOUT_NOISE, Fitted, fit_refining
from pyestim.api.arguments import Arguments, make_objective
from pyestim.api.experiments import labeled_models, named_experiments
from pyestim.api.failures import caught_on_plateau, failed_fit, singular_model, unevaluable_start
from pyestim.api.fit import Fit
from pyestim.api.watching import watched
from pyestim.diagnostics.noise_findings import require_describable
from pyestim.diagnostics.plateau import stranded
from pyestim.diagnostics.snapshot import take_snapshot
from pyestim.estimation.estimate import Estimate, before_calibration, find_estimate
from pyestim.estimation.information import SingularModelError
from pyestim.estimation.stability import stabilised
from pyestim.frontend.campaign import Campaign
from pyestim.frontend.reading import LabeledModel, read_labels
from pyestim.likelihood.noise_model import NoiseModel
from pyestim.likelihood.prior import Prior
from pyestim.meshing.adaptation import resolve, solve_or_halve
from pyestim.meshing.axes import NoMeshError
from pyestim.meshing.campaign import MeshedCampaign, compile_campaign
from pyestim.meshing.sources import GIVEN, cannot_mesh
from pyestim.model.linearized import linear_model
from pyestim.model.model import Point
from pyestim.optimize.joint.search import rough_objective
from pyestim.optimize.objective import Objective
from pyestim.optimize.progress import FIRST_FIT, ONE_START, Effort
from pyestim.records import DOUBTS, INCONSISTENT_UNITS, PARTLY_LABELLED, TIED_BY_START, Diagnostic
from pyestim.support.arrays import Floats
from pyestim.support.budget import Budget, meter, spend, stage, without_deadline
from pyestim.support.errors import ArgumentError, FitError, warn
from pyestim.support.threads import numerical_work

_MOST_NAMED = 5
_WORK_OF_BUILDING = 200  # for each row, in Pyomo


def fit(
    experiments: Any,
    *,
    noise: NoiseModel | Mapping[Any, NoiseModel] | None = None,
    prior: Prior | Fit | None = None,
    objective: Callable[[Any], Any] | None = None,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    log_scale: Iterable[str] = (),
    random: Iterable[str] = (),
    mesh: str | None = None,
    linearize: bool = False,
    solver: Any = None,
    options: Mapping[str, Any] | None = None,
    verbose: bool = False,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate the unknown parameters from all experiments together.

    Where parameters are named, `k` stands for every `k[i]`, and `C0` for the local `C0` of every
    experiment.

    Args:
        experiments: A list of objects with `get_labeled_model()`, or one.
        noise: One of `pyestim.noise`, or a dict of them by output. The default is `Known` if σ is
            labelled, else `Constant`.
        prior: A `Prior`, or an earlier fit.
        objective: A function of a model that returns an expression. The sum over the experiments
            is minimised in place of S.
        start: Starting values by name, in place of those in the models.
        fixed: Values by name at which to hold parameters.
        bounds: (lower, upper) by name, in place of those in the models. None is no bound.
        log_scale: Positive parameters to search for in logarithms. Results are never in logarithms.
        random: Parameters that vary between experiments. Each run's value is normal about the
            estimate, in logarithms if the parameter is in `log_scale`.
        mesh: For differential equations. "refine" solves them to well within the errors. "check"
            fits on the user's mesh and measures its error, and "given" only fits on it. The
            default checks a ContinuousSet that is discretised, and refines one that is not.
        linearize: Fit the model's first-order expansion about the start.
        solver: A Pyomo solver for the extensive form, in place of the built-in ones.
        options: IPOPT's options.
        verbose: Print the solvers' logs.
        time_limit: Seconds after which to stop, with a `FitError` whose `theta` is the best point
            so far. If only the check of the mesh is left by then, the fit comes with a warning.
        progress: Whether to show what the fit is doing. None shows that for a long one, in a
            terminal or notebook.

    Raises:
        ModelError, DataError, ArgumentError: The input cannot be used. The message says why.
        FitError: No optimum was found, or no mesh within the limit on size is fine enough.
    """
    arguments = locals()
    given = Arguments(**{each.name: arguments[each.name] for each in fields(Arguments)})
    starts: dict[str, float] = {}
    with watched(time_limit, progress, lambda: pd.Series(starts, dtype=float)):
        setup = set_up(experiments, given, starts)
        variables = setup.objective.variables
        starts.clear()
        starts.update(zip(variables.parameters, variables.start.tolist(), strict=False))
        return setup.solve()


@dataclass(frozen=True)
class Setup:
    """A fit that is compiled and checked, and can be solved from any point."""

    campaign: MeshedCampaign
    objective: Objective
    settings: dict[str, Any]  # the arguments, as JSON can hold them
    given: Arguments
    spent_before: float = field(default_factory=lambda: meter.spent)

    @property
    def work(self) -> float:
        """What the fit has taken so far, with building its models. Additions are rationed by it."""
        groups = self.campaign.model.groups
        rows = sum(len(group.experiments) * group.traits.size for group in groups)
        return meter.spent - self.spent_before + _WORK_OF_BUILDING * rows

    @property
    def start(self) -> Point:
        return self.objective.model.first_guess(self.objective.variables.start)

    @property
    def is_refining(self) -> bool:
        """Whether the mesh follows the parameters. That of a linearised fit stays at its start."""
        return bool(self.campaign.meshed) and not self.given.linearize

    def on(self, campaign: MeshedCampaign, objective: Objective | None = None) -> Setup:
        """The same on other meshes; or with anchors, which `objective` then has too."""
        objective = replace(objective or self.objective, model=campaign.model)
        return replace(self, campaign=campaign, objective=objective)

    def stabilised(self, found: Estimate) -> tuple[Setup, Estimate]:
        """With anchors for the experiments that are unstable at an optimum."""
        with self.computing():
            found, campaign = stabilised(found, self.campaign)
        return self if campaign is self.campaign else self.on(campaign, found.objective), found

    def solve(self, start: Point | None = None) -> Fit:
        start = start or self.start
        if not self.is_refining:
            return self.conclude(self.attempt(start), start)
        setup, found, remaining = self.refined(start)
        return setup._finish(setup.require_optimum(found, start), remaining)

    def refined(self, start: Point) -> tuple[Setup, Estimate, Floats | float]:
        """On meshes that follow the parameters; with what halving them would still add."""
        with self.computing(), stage("searching"):
            refined = fit_refining(self._built_in, self.campaign, start.decisions, FIRST_FIT)
        found = refined.estimate
        setup = self.on(refined.campaign, found.objective if refined.campaign.anchors else None)
        has_solver = self.given.solver is not None
        if has_solver and found.solution.converged and not setup.campaign.anchors:
            found = setup.attempt(found.solution.point)
            setup = setup.on(setup.campaign.following(found.model))
        return setup, found, refined.remaining

    def conclude(self, found: Estimate, start: Point) -> Fit:
        """The result on this mesh, from where a search that began at `start` has ended."""
        setup, found = self.stabilised(found)
        return setup._finish(setup.require_optimum(found, start), 0.0)

    def _finish(self, found: Estimate, remaining: Floats | float) -> Fit:
        setup, found, passed = self.bounded(found)
        return _doubted(setup.make_fit(found, setup.check(found, remaining, passed)))

    def bounded(self, found: Estimate) -> tuple[Setup, Estimate, list[Diagnostic]]:
        """Held by any bound that its states pass for a reason other than the mesh."""
        with self.computing(), stage("checking the bounds"):
            held, findings = within_real_bounds(Fitted(found, self.campaign), self.work)
        return self if held.estimate is found else self.on(held.campaign), held.estimate, findings

    @property
    def _built_in(self) -> Objective:
        """The objective for the built-in solvers, without the options of the user's own."""
        if self.given.solver is None:
            return self.objective
        return replace(self.objective, options=replace(self.objective.options, ipopt={}))

    def attempt(self, start: Point, effort: Effort = FIRST_FIT) -> Estimate:
        """Where the solvers end on this mesh, which may be no optimum."""
        with self.computing(), stage("searching"):
            if self.given.solver is not None:
                start, effort = self._solve_externally(start), ONE_START
            return find_estimate(self._built_in, start, effort)

    def _solve_externally(self, start: Point) -> Point:
        from pyestim.compat.outside.external_solver import solve_externally

        if not self.campaign.meshed:
            objective = self.objective
            if objective.likelihood.joint is not None:  # Its answer is then only a start.
                objective = rough_objective(objective, [start])
            return solve_externally(self.given.solver, self.campaign, objective, start)
        # That solver needs Pyomo's rows, which only the copies of the models have.
        pairs = enumerate(self.campaign.data.experiments)
        copied = self.campaign.copy_of_model
        copies = ((name, read_labels(copied(e, start)[0])) for e, name in pairs)
        plain = set_up_compiled(compile_campaign(copies, self.given.objective, GIVEN), self.given)
        count, first = plain.objective.variables.n_parameters, plain.start
        joined = np.append(start.decisions[:count], first.decisions[count:])
        first = replace(first, decisions=joined)
        end = plain._solve_externally(first)
        return replace(start, decisions=np.append(end.decisions[:count], start.decisions[count:]))

    def require_optimum(self, found: Estimate, start: Point) -> Estimate:
        with self.computing():
            require_describable(found)
        if not found.solution.converged:
            anchors = found.variables.start[len(start.decisions) :]
            start = found.model.first_guess(np.append(start.decisions, anchors))
            raise failed_fit(replace(self.campaign, model=found.model), found.solution, start)
        with self.computing():
            if (lost := stranded(found)).any():
                raise caught_on_plateau(found, start, lost)
        return found

    def check(
        self, found: Estimate, remaining: Floats | float = 0.0, passed: Iterable[Diagnostic] = ()
    ) -> MeshReport:
        """Measure the error of the mesh, and warn if it matters. `passed` is about bounds."""
        with self.computing(), stage("checking the mesh"):
            report = report_on_mesh(found, self.campaign, remaining, Budget(self.work, True))
        for finding in (*report.findings, *(each for each in passed if each.kind == BROKEN_BOUND)):
            if finding.severity == "warning":
                warn(str(finding))
        return replace(report, findings=(*report.findings, *passed))

    def make_fit(self, found: Estimate, mesh: MeshReport) -> Fit:
        # The answer is there now, so a time limit would only lose it.
        with self.computing(), without_deadline():
            snapshot = take_snapshot(found, self.campaign, self.settings, mesh)
        return Fit(snapshot, Fitted(found, self.campaign, 0.0, snapshot.has_mesh_error, self.work))

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        """For numerical work. It explains a model that turns out to have no sensitivities."""
        count = len(self.objective.variables)
        try:
            with numerical_work(max(len(self.objective.data), count) * count):
                yield
        except SingularModelError as error:
            raise singular_model(
                error.campaign or self.campaign, error.point, error.experiment
            ) from None
        except NoMeshError as error:
            raise cannot_mesh(error) from None


def _doubted(result: Fit) -> Fit:
    """Give one warning for all the ways in which the data contradict what the errors assume."""
    for kind in (PARTLY_LABELLED, INCONSISTENT_UNITS, TIED_BY_START):  # These may be the cause.
        if found := [str(each) for each in result.diagnostics if each.kind == kind]:
            warn(" ".join(found[:_MOST_NAMED]))
    doubts = [str(finding) for finding in result.diagnostics if finding.kind in DOUBTS]
    if doubts and not result._snapshot.has_mesh_error:  # That has been warned of, and comes first.
        warn(" ".join(["The standard errors are in doubt.", *doubts]))
    return result


def set_up(experiments: Any, given: Arguments, starts: dict[str, float] | None = None) -> Setup:
    """Build and compile the models, and check the arguments against them.

    `starts` is filled with those of the shared parameters as the models come.
    """

    def models() -> Iterator[tuple[str, LabeledModel]]:
        for name, labeled in labeled_models(named_experiments(experiments)):
            if starts is not None:
                starts.update({u.name: u.start for u in labeled.unknowns if not u.local} | starts)
            spend(0)  # Building may be what takes the time.
            yield name, labeled

    with stage("reading the models"):
        campaign = compile_campaign(models(), given.objective, given.mesh)
    if given.linearize and campaign.meshed:
        start = make_objective(campaign, given)[0].variables.start
        if solved := solve_or_halve(campaign, start):
            campaign = resolve(solved, WITHOUT_NOISE)[0].campaign
    return set_up_compiled(campaign, given)


def set_up_compiled(campaign: MeshedCampaign, given: Arguments) -> Setup:
    """Check the arguments against models that are compiled already."""
    objective, settings = make_objective(campaign, given)
    if given.linearize:
        objective = _linearized(campaign, objective)
    return Setup(campaign, before_calibration(objective), settings, given)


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

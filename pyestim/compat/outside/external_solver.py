"""Has a Pyomo solver of the user's choice solve the extensive form."""

import contextlib
import copy
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase

from pyestim.compat.outside.extensive_form import PyomoForm
from pyestim.frontend.campaign import Campaign
from pyestim.frontend.suspects import fit_error, unevaluable
from pyestim.model.model import Point
from pyestim.optimize.objective import Objective, SolverOptions
from pyestim.support.errors import ArgumentError, FitError, PyestimError

# Termination conditions, as Pyomo's three generations of interfaces name them.
_OPTIMAL = ("optimal", "locallyOptimal", "globallyOptimal", "convergenceCriteriaSatisfied")
_SolverReport = tuple[str, str]  # its status, and any message


def solve_externally(solver: Any, campaign: Campaign, objective: Objective, start: Point) -> Point:
    """The solver's optimum of the objective. Anything less raises a FitError."""
    model, solver = objective.model, _usable(solver)
    start = Point(objective.variables.clip(start.decisions), start.states)
    point, simulated = model.simulate(start)
    if not simulated and unevaluable(campaign, point) is not None:
        point = model.nudged(point)
    if simulated and not objective.variables.movable.any():
        return point  # Nothing is left to choose, and solvers refuse a model without variables.
    form = PyomoForm(campaign, objective, point)

    def failure(status: str, message: str) -> FitError:
        advice = (
            "Try another start= or other options=, or leave out solver= to use pyestim's own. "
            "verbose=True shows the solver's log."
        )
        cause = f"The solver's status is {status}. {message}".strip()
        return fit_error(campaign, form.point(), status, cause, advice)

    try:
        status, message = _interface(solver)(solver, form.model, objective.options)
    except PyestimError:
        raise
    except Exception as error:
        raise failure("error", f"It raised {type(error).__name__}: {error}") from error
    if status not in _OPTIMAL:
        raise failure(status, message)
    return form.point()


def _usable(solver: Any) -> Any:
    name = solver if isinstance(solver, str) else None
    if name is not None:
        # For a name that it does not know, Pyomo looks for an AMPL executable.
        solver = pyo.SolverFactory(name)
    if isinstance(solver, type) or not hasattr(solver, "solve"):
        raise ArgumentError(
            f"solver= is {solver!r}, which is not a Pyomo solver. Give its name, or an object such "
            "as SolverFactory('ipopt')."
        )
    available = getattr(solver, "available", None)
    try:
        found = available is None or bool(available())
    except Exception:  # Older interfaces say no by raising.
        found = False
    if not found:
        name = name or getattr(solver, "name", type(solver).__name__)
        raise ArgumentError(
            f"solver: Pyomo reports that {name!r} is not available. Install it or give its path, "
            "as in SolverFactory('ipopt', executable=...), or leave out solver=."
        )
    return solver


def _interface(solver: Any) -> Any:
    if isinstance(solver, SolverBase):
        return _solve_current
    ancestors = {(c.__module__, c.__name__) for c in type(solver).__mro__}
    appsi = {name for module, name in ancestors if module == "pyomo.contrib.appsi.base"}
    return _solve_appsi if appsi and "LegacySolverInterface" not in appsi else _solve_legacy


def _solve_legacy(solver: Any, model: Any, given: SolverOptions) -> _SolverReport:
    keywords: dict[str, Any] = {"tee": True} if given.verbose else {}
    if given.ipopt:
        keywords["options"] = dict(given.ipopt)
    # Loading is left to the solvers, such as `multistart`, that offer no choice.
    if "load_solutions" in getattr(solver, "CONFIG", ["load_solutions"]):
        keywords["load_solutions"] = False
    results = solver.solve(model, **keywords)
    message = results.solver.message
    text = message.replace("\\x3a", ":") if isinstance(message, str) else ""
    if len(results.solution) and "load_solutions" in keywords:
        results.solver.status = pyo.SolverStatus.ok  # or Pyomo would not load a failure's point
        model.solutions.load_from(results)
    return str(results.solver.termination_condition), text


def _solve_current(solver: Any, model: Any, given: SolverOptions) -> _SolverReport:
    # The legacy wrapper would keep these settings, and drop the last point of a failure.
    is_wrapped = isinstance(solver, LegacySolverWrapper)
    native: Any = super(LegacySolverWrapper, solver) if is_wrapped else solver
    results = native.solve(
        model,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
        solver_options={**solver.config.solver_options.value(), **given.ipopt},
        **({"tee": True} if given.verbose else {}),
    )
    return _load(results)


def _solve_appsi(solver: Any, model: Any, given: SolverOptions) -> _SolverReport:
    names = [name for name in dir(type(solver)) if name.endswith("_options")]
    options = getattr(solver, names[0]) if names else {}
    config, before = solver.config, dict(options)
    solver.config = copy.deepcopy(config)
    try:
        solver.config.load_solution = False
        solver.config.stream_solver |= given.verbose
        options.update(given.ipopt)
        return _load(solver.solve(model))
    finally:
        solver.config = config
        options.clear()
        options.update(before)


def _load(results: Any) -> _SolverReport:
    status = results.termination_condition.name
    # A failure may have no point, and is then reported at the start.
    with contextlib.suppress(*([] if status in _OPTIMAL else [Exception])):
        results.solution_loader.load_vars()
    return status, ""

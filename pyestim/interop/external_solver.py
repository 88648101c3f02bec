"""Has a Pyomo solver of the user's choice solve the extensive form."""

from __future__ import annotations

import contextlib
import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase

from pyestim.errors import ArgumentError, FitError, PyestimError, listing
from pyestim.interop.campaign import Campaign
from pyestim.interop.extensive_form import PyomoForm
from pyestim.solve.driver import nudged
from pyestim.solve.interior import Settings
from pyestim.solve.reduced import simulate_all
from pyestim.solve.task import Point, Task

# Termination conditions, as Pyomo's three generations of interfaces name them.
_OPTIMAL = ("optimal", "locallyOptimal", "globallyOptimal", "convergenceCriteriaSatisfied")


class _Verdict(NamedTuple):
    status: str
    message: str = ""


@np.errstate(all="ignore")
def solve_externally(
    solver: Any, campaign: Campaign, task: Task, start: Point, settings: Settings
) -> Point:
    """The solver's optimum of the task. Anything less raises a FitError."""
    problem, solver = campaign.problem, _usable(solver)
    if any(s.shape != g.guess.shape for s, g in zip(start.states, problem.groups, strict=True)):
        raise ArgumentError(
            "solver= solves the Pyomo models as they are, so it cannot be combined with "
            "linearize=True. Leave out one of the two."
        )
    start = Point(np.clip(start.inputs, task.lower, task.upper), start.states)
    point, simulated = simulate_all(problem, start, task.counts)
    if not simulated and campaign.unevaluable(point) is not None:
        point = nudged(problem, point)
    if (task.lower == task.upper).all() and simulated:
        return point  # Nothing is left to choose, and solvers refuse a model without variables.
    form = PyomoForm(campaign, task, point)
    try:
        verdict = _interface(solver)(solver, form.model, settings)
    except PyestimError:
        raise
    except Exception as error:
        verdict = _Verdict("error", f"It raised {type(error).__name__}: {error}")
        raise _failure(campaign, form.point(), verdict) from error
    if verdict.status not in _OPTIMAL:
        raise _failure(campaign, form.point(), verdict)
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


def _solve_legacy(solver: Any, model: Any, settings: Settings) -> _Verdict:
    keywords: dict[str, Any] = {"tee": True} if settings.verbose else {}
    if settings.options:
        keywords["options"] = dict(settings.options)
    # Loading is left to the solvers, such as `multistart`, that offer no choice.
    if "load_solutions" in getattr(solver, "CONFIG", ["load_solutions"]):
        keywords["load_solutions"] = False
    results = solver.solve(model, **keywords)
    message = results.solver.message
    verdict = _Verdict(
        str(results.solver.termination_condition),
        message.replace("\\x3a", ":") if isinstance(message, str) else "",
    )
    if len(results.solution) and "load_solutions" in keywords:
        results.solver.status = pyo.SolverStatus.ok  # or Pyomo would not load a failure's point
        model.solutions.load_from(results)
    return verdict


def _solve_current(solver: Any, model: Any, settings: Settings) -> _Verdict:
    # The legacy wrapper would keep these settings, and drop the last point of a failure.
    native: Any = (
        super(LegacySolverWrapper, solver) if isinstance(solver, LegacySolverWrapper) else solver
    )
    results = native.solve(
        model,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
        solver_options={**solver.config.solver_options.value(), **settings.options},
        **({"tee": True} if settings.verbose else {}),
    )
    return _load(results)


def _solve_appsi(solver: Any, model: Any, settings: Settings) -> _Verdict:
    names = [name for name in dir(type(solver)) if name.endswith("_options")]
    options = getattr(solver, names[0]) if names else {}
    config, before = solver.config, dict(options)
    solver.config = copy.deepcopy(config)
    try:
        solver.config.load_solution = False
        solver.config.stream_solver |= settings.verbose
        options.update(settings.options)
        return _load(solver.solve(model))
    finally:
        solver.config = config
        options.clear()
        options.update(before)


def _load(results: Any) -> _Verdict:
    status = results.termination_condition.name
    # A failure may have no point, and is then reported at the start.
    with contextlib.suppress(*([] if status in _OPTIMAL else [Exception])):
        results.solution_loader.load_vars()
    return _Verdict(status)


def _failure(campaign: Campaign, point: Point, verdict: _Verdict) -> FitError:
    names = campaign.problem.parameters
    theta = pd.Series(point.inputs[: len(names)], index=names)
    violations = campaign.violations(point)
    lines = [f"The fit failed. The solver's status is {verdict.status}. {verdict.message}".strip()]
    if violations:
        worst = ", ".join(f"{name} (off by {value:.3g})" for name, value in violations.items())
        lines.append(f"Worst constraints, as experiment:constraint: {worst}.")
    last = listing(f"{name} = {value:.6g}" for name, value in theta.items())
    lines.append(f"Last point: {last or 'no parameters'}.")
    lines.append(
        "Try another start= or other options=, or leave out solver= to use pyestim's own. "
        "verbose=True shows the solver's log."
    )
    return FitError("\n".join(lines), verdict.status, theta, violations)

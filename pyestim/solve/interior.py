"""The second stage: IPOPT on the extensive form, scaled so that units do not matter."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyestim.arrays import Array, ratio, sum_by
from pyestim.compiler.problem import Problem
from pyestim.solve.equations import equations_of
from pyestim.solve.extensive import ExtensiveForm
from pyestim.solve.ipopt import Outcome, Scales, run_ipopt
from pyestim.solve.reduced import Linearized, fails_checks, output_rows
from pyestim.solve.task import ACCEPTABLE, OUT_OF_LIMITS, SOLVED, Point, Solution, Task

_COMMON = {
    "nlp_scaling_method": "none",
    "mumps_pivot_order": 6,  # QAMD: it spots the dense columns of the shared parameters
    "honor_original_bounds": "yes",
}
_COLD = {"mu_init": 1e-2, "bound_push": 1e-4, "bound_frac": 1e-4}
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-10,
    **{
        f"warm_start_{name}": 1e-13
        for name in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
    },
    "warm_start_mult_bound_push": 1e-20,
    "max_iter": 30,
}


@dataclass(frozen=True)
class Settings:
    """The user's wishes for the solver."""

    options: Mapping[str, Any] = field(default_factory=dict)
    verbose: bool = False

    def limit(self, iterations: int) -> int:
        """IPOPT's `max_iter` also limits each loop of the first stage."""
        given = str(self.options.get("max_iter", ""))
        return min(iterations, int(given) + 1) if given.isdigit() else iterations


def confirm(problem: Problem, task: Task, solution: Solution, settings: Settings) -> Solution:
    """Have IPOPT go on from an optimum of the first stage. It seldom needs an iteration."""
    point = solution.point
    form = ExtensiveForm(problem, task, point)
    x, local = form.pack(point), Linearized(problem, task, point)
    scales = _scales(form, x, local, 1.0)
    margin = 1e-8 * scales.variables[form.residuals.stop :]
    form.lower[form.residuals.stop :] = np.minimum(
        form.lower[form.residuals.stop :], x[form.residuals.stop :] - margin
    )
    form.upper[form.residuals.stop :] = np.maximum(
        form.upper[form.residuals.stop :], x[form.residuals.stop :] + margin
    )
    options = {**_COMMON, **_WARM, **settings.options}
    outcome = run_ipopt(form, x, scales, options, settings.verbose, _multipliers(form, x, local))
    result = _solution(form, outcome, scales, point)
    if not result.converged:
        return result if settings.options else replace(solution, objection=outcome.status)
    improved = result.objective < solution.objective - 1e-6 * scales.objective
    return result if improved else solution


def minimise(
    problem: Problem, task: Task, point: Point, settings: Settings, iterations: int = 1000
) -> Solution:
    """Solve the NLP from any point; then again, with the scales that the answer reveals."""
    form, solution, multipliers = ExtensiveForm(problem, task, point), None, None
    for attempt in range(3):
        x = form.pack(point)
        scales = _scales(form, x, Linearized(problem, task, point), 100.0)
        style = _COLD if multipliers is None else {**_WARM, "mu_init": 1e-7}
        limit = iterations if multipliers is None else iterations // 5
        options = {**_COMMON, **style, "tol": 1e-9, "max_iter": limit, **settings.options}
        outcome = run_ipopt(form, x, scales, options, settings.verbose, multipliers)
        result = _solution(form, outcome, scales, point)
        if not result.converged:
            return solution or result
        solution, point = result, result.point
        multipliers = (outcome.multipliers, outcome.bound_multipliers)
        if attempt and outcome.iterations <= 5:
            break
    assert solution is not None
    return solution


def _scales(form: ExtensiveForm, x: Array, local: Linearized, objective_size: float) -> Scales:
    """Sizes from the point itself. The objective is scaled to `objective_size`."""
    problem, task = form.problem, form.task
    level = max(abs(np.nan_to_num(form.values(x)[0])), _floor(form)) or 1.0
    unit = np.ones(len(x))
    unit[form.residuals] = np.sqrt(level / max(len(form.used), 1))
    information = np.zeros(problem.n_inputs) + (task.penalty**2).sum(axis=0)
    for part in form.parts:
        group, states = part.group, x[part.state_columns]
        typical = equations_of(group).typical(states)
        vanishing = typical <= 1e-11 * typical.max(axis=1, keepdims=True, initial=0.0)
        unit[part.state_columns] = np.where(
            vanishing, 1.0, np.maximum(np.abs(states), typical / 10)
        )
        slopes = local.tangents[part.g].slopes.row_slopes[:, output_rows(group)]
        squares = (task.weights.whiten(group, part.which, slopes) ** 2).sum(axis=1)
        information += sum_by(group.inputs[part.which], squares, problem.n_inputs)
    size = np.abs(x[: problem.n_inputs])
    # An input's unit is its size, or the change that would matter to S if it is near zero.
    effective = ratio(np.sqrt(level), np.sqrt(np.nan_to_num(information, posinf=0.0)))
    start = np.abs(problem.start)
    guess = np.where(start > 0, start, np.where(effective > 0, effective, 1.0))
    sized = np.maximum(size, np.where(effective > 0, np.minimum(effective, guess), 1e-3 * guess))
    sharp = (effective > 0) & (objective_size == 1)
    unit[: problem.n_inputs] = np.where(sharp, np.minimum(sized, effective), sized)

    rows, columns = form.jacobian_pattern
    terms = np.nan_to_num(np.abs(form.slopes(x)[1]) * unit[columns], posinf=0.0)
    row_unit = np.zeros(len(form.row_lower))
    np.maximum.at(row_unit, rows, terms)
    return Scales(unit, np.where(row_unit > 0, row_unit, 1.0), level / objective_size)


def _multipliers(form: ExtensiveForm, x: Array, local: Linearized) -> tuple[Array, Array]:
    """The multipliers of rows and bounds at an optimum where no check or state bound binds."""
    task, count = form.task, form.problem.n_inputs
    white = np.zeros(len(task.measured))
    white[form.used] = x[form.residuals]
    by_row = np.zeros(len(form.row_lower) + 1)
    for part in form.parts:
        group, tangent = part.group, local.tangents[part.g]
        weighted = task.weights.precision_times(
            group, part.which, white[group.measurements[part.which]]
        )
        seeds = np.zeros(tangent.slopes.rows.shape)
        seeds[:, output_rows(group)] = -2 * weighted * part.counts[:, None]
        by_row[part.rows] = tangent.multipliers(seeds)
    gradient, entries = form.slopes(x)
    rows, columns = form.jacobian_pattern
    gradient += sum_by(columns, entries * by_row[rows], len(x))
    at_bound = (x[:count] == task.lower) | (x[:count] == task.upper)
    by_bound = np.zeros(len(x))
    by_bound[:count] = np.where(at_bound, -gradient[:count], 0.0)
    return by_row[:-1], by_bound


def _solution(form: ExtensiveForm, outcome: Outcome, scales: Scales, others: Point) -> Solution:
    status = SOLVED if outcome.status == "Feasible_Point_Found" else outcome.status
    x, pull = outcome.x.copy(), outcome.bound_multipliers
    if status in (SOLVED, ACCEPTABLE):
        # An interior point stops short of a bound that binds; put the inputs on theirs.
        bound = np.where(pull < 0, form.lower, form.upper)
        gap = np.abs(x - bound) / scales.variables
        binds = (gap < 1e-4) & (np.abs(pull) * scales.variables / scales.objective > gap)
        binds[form.problem.n_inputs :] = False
        x[binds] = bound[binds]
    pulls = [np.zeros((len(g.experiments), g.checks.stop)) for g in form.problem.groups]
    by_row = np.append(outcome.multipliers, 0.0)
    for part in form.parts:
        own = [pull[part.state_columns], by_row[part.rows[:, part.group.checks]]]
        pulls[part.g][part.which] = np.hstack(own)
    point = form.unpack(x, others)
    if status in (SOLVED, ACCEPTABLE) and _leaves_checks_broken(form, x):
        status = OUT_OF_LIMITS
    # Where a model has huge terms that cancel, IPOPT's residuals can drift from the true ones.
    objective = form.values(form.pack(point))[0]
    if (
        status in (SOLVED, ACCEPTABLE)
        and not abs(objective - outcome.objective)
        <= 1e-3 * abs(objective) + 1e-6 * scales.objective
    ):
        status = "Search_Direction_Becomes_Too_Small"
    return Solution(point, objective, status, pulls=tuple(pulls))


def _floor(form: ExtensiveForm) -> float:
    """A value of S that is negligible against the data."""
    white = form.task.weights.whiten_all(form.task.measured)[form.used]
    return 1e-12 * float(white @ white)


def _leaves_checks_broken(form: ExtensiveForm, x: Array) -> bool:
    """Whether an equation among parameters fails, which IPOPT may not have been shown."""
    for part in form.parts:
        group, z = part.group, x[part.columns]
        equations = group.check_lower[part.which] == group.check_upper[part.which]
        if equations.any():
            checks = group.system.values(z, part.which)[:, group.checks]
            holding = np.clip(checks, group.check_lower[part.which], group.check_upper[part.which])
            if fails_checks(group, z, part.which, np.where(equations, checks, holding), 1e-7).any():
                return True
    return False

"""IPOPT's interior-point method on the extensive form, scaled so that units do not matter."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from pyestim.model.equations import BOUND_TOLERANCE
from pyestim.model.model import Point
from pyestim.model.sensitivities import RowTangent
from pyestim.optimize.linearization import Linearization
from pyestim.optimize.nlp.extensive import ExtensiveForm
from pyestim.optimize.nlp.ipopt import IpoptResult, Scales, run_ipopt
from pyestim.optimize.nlp.scaling import scales_at, with_units_of_terms
from pyestim.optimize.objective import Objective
from pyestim.optimize.solution import Solution, Status
from pyestim.support.arrays import Floats, sum_by
from pyestim.support.tolerances import SAME_OBJECTIVE

_COMMON = {
    "nlp_scaling_method": "none",
    "mumps_pivot_order": 6,  # QAMD: it spots the dense columns of the shared parameters
    "honor_original_bounds": "yes",
    "option_file_name": "",  # or an ipopt.opt that other work left in the folder would be read
}
# Far from a solution, MUMPS can delay so many pivots that one iteration of a large problem takes
# minutes. So it scales each matrix anew, and not as it did the first. Its threshold is low, though
# IPOPT raises that if steps are inaccurate. A huge Hessian sends IPOPT to its restoration phase.
_FRESH_SCALING = {"mumps_scaling": 8}
_LARGE = {
    **_FRESH_SCALING,
    "mumps_pivtol": 1e-10,
    "mumps_pivtolmax": 1e-5,
    "max_hessian_perturbation": 1e5,
}
_SMALL = 500  # variables, up to which no iteration takes long
# A start is usually a solved model, so the barrier disturbs it less than by default.
_COLD = {"mu_init": 1e-2, "bound_push": 1e-4, "bound_frac": 1e-4, "tol": 1e-9}
# In a flat valley the multipliers never settle. Ten feasible iterates with a level S will then do.
_LEVEL = {
    "acceptable_iter": 10,
    "acceptable_obj_change_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-3,
    "acceptable_tol": 1.0,
    "acceptable_dual_inf_tol": 1.0,  # The last is relative to the multipliers, which can be huge.
}
# At an optimum with its multipliers, the barrier must not disturb it at all.
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
_WARM: dict[str, Any] = {
    "warm_start_init_point": "yes",
    "warm_start_mult_bound_push": 1e-20,
    **{f"warm_start_{name}": 1e-13 for name in _PUSHES},
}
_CONFIRMING = {**_WARM, "mu_init": 1e-10, "max_iter": 30}
_RESCALED = {**_WARM, "mu_init": 1e-7, "tol": 1e-9}
# From the optimum of a similar objective IPOPT converges soon, or else it wanders off. So it ends
# where it would turn to its restoration phase. Its barrier still lets a variable leave its bound.
_NEARBY = {
    **_FRESH_SCALING,
    "warm_start_init_point": "yes",
    **{f"warm_start_{name}": 1e-3 for name in (*_PUSHES, "mult_bound_push")},
    "mu_init": 1e-3,
    "max_resto_iter": 0,
    "max_hessian_perturbation": 1e3,
    "mumps_pivtolmax": 1e-5,
}
_ONLY_MULTIPLIERS = {"max_iter": 0, "constr_mult_init_max": 1e20}
_MOST_RESCALINGS, _FEW_ITERATIONS = 2, 5  # A rescaled solve this short had the right scales.
_DRIFTED = 1e-3  # a relative gap between IPOPT's objective and the true one that voids its answer
_AT_BOUND = 1e-4  # the scaled gap within which the barrier may be all that keeps a variable off
_CHECK_TOLERANCE = 1e-7  # what IPOPT's scaled tolerance can leave of an equation

_STATUSES = {
    "Solve_Succeeded": Status.OPTIMAL,
    "Feasible_Point_Found": Status.OPTIMAL,
    "Solved_To_Acceptable_Level": Status.ACCEPTABLE,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Maximum_Iterations_Exceeded": Status.ITERATION_LIMIT,
    "Maximum_CpuTime_Exceeded": Status.TIME_LIMIT,
    "Maximum_WallTime_Exceeded": Status.TIME_LIMIT,
    "Diverging_Iterates": Status.DIVERGED,
    "Invalid_Number_Detected": Status.NOT_EVALUABLE,
    "Restoration_Failed": Status.RESTORATION_FAILED,
    "Search_Direction_Becomes_Too_Small": Status.NUMERICAL_FAILURE,
}


def ipopt_status(solution: Solution) -> str:
    """IPOPT's name for a failure, which is what `FitError.status` holds."""
    alike = (name for name, status in _STATUSES.items() if status.cause == solution.status.cause)
    return solution.ipopt_status or next(alike, "Search_Direction_Becomes_Too_Small")


def confirm(local: Linearization, solution: Solution) -> Solution:
    """Have IPOPT go on from an optimum that was found without it. It seldom needs an iteration."""
    point, given = solution.point, local.objective.options
    form = ExtensiveForm(local.objective, point)
    x = form.pack(point)
    scales = scales_at(form, x, local, at_optimum=True)
    states, margin = x[form.states], BOUND_TOLERANCE * scales.variables[form.states]
    form.lower[form.states] = np.minimum(form.lower[form.states], states - margin)
    form.upper[form.states] = np.maximum(form.upper[form.states], states + margin)
    options = {**_COMMON, **_CONFIRMING, **given.ipopt}
    outcome = run_ipopt(form, x, scales, options, given.verbose, _multipliers(form, x, local))
    result = _solution(form, outcome, scales, point)
    if not result.converged:  # With options of the user's own, IPOPT has the last word.
        doubted = replace(solution, status=Status.UNCONFIRMED, ipopt_status=outcome.status)
        return result if given.ipopt else doubted
    return result if result.value < solution.value - SAME_OBJECTIVE * scales.objective else solution


def interior_point(objective: Objective, point: Point, iterations: int) -> Solution:
    """Solve the NLP from any point; then again, with the scales that the answer reveals."""
    form, given = ExtensiveForm(objective, point), objective.options
    style, solution, multipliers = {**_COLD, **_LEVEL, "max_iter": iterations}, None, None
    for rescaling in range(_MOST_RESCALINGS + 1):
        x = form.pack(point)
        scales = scales_at(form, x, Linearization(objective, point), at_optimum=False)
        options = {**_COMMON, **(_LARGE if len(x) > _SMALL else {}), **style, **given.ipopt}
        outcome = run_ipopt(form, x, scales, options, given.verbose, multipliers)
        result = _solution(form, outcome, scales, point)
        if not result.converged or (rescaling and outcome.iterations <= _FEW_ITERATIONS):
            break
        solution, point = result, result.point
        multipliers = (outcome.multipliers, outcome.bound_multipliers)
        style = {**_RESCALED, "max_iter": iterations // 5}
    return result if result.converged else solution or result


def from_nearby_optimum(objective: Objective, point: Point, iterations: int) -> Solution:
    """Go on from the optimum of a similar objective, however unstable the model is there."""
    form, given = ExtensiveForm(objective, point), objective.options
    x = form.pack(point)
    scales = scales_at(form, x, Linearization(objective, point), at_optimum=False)
    scales = with_units_of_terms(form, x, scales)
    options = {**_COMMON, **_COLD, **_LEVEL, **_NEARBY, "max_iter": iterations, **given.ipopt}
    outcome = run_ipopt(form, x, scales, options, False, _estimated_multipliers(form, x, scales))
    gradient = _lagrangian_gradient(form, outcome.x, outcome.multipliers)[form.decisions]
    return replace(_solution(form, outcome, scales, point), gradient=gradient)


def _lagrangian_gradient(form: ExtensiveForm, x: Floats, by_row: Floats) -> Floats:
    """Without the bounds. For a held variable at an optimum, it is the slope of its profile."""
    gradient, entries = form.derivatives(x)
    rows, columns = form.jacobian_pattern
    return gradient + sum_by(columns, entries * by_row[rows], len(x))


def _estimated_multipliers(form: ExtensiveForm, x: Floats, scales: Scales) -> tuple[Floats, Floats]:
    """IPOPT's least-squares estimate. The adjoint would grow with an unstable mode."""
    here, positions = x[form.decisions], form.decisions
    room = np.minimum(here - form.lower[positions], form.upper[positions] - here)
    held = room <= _AT_BOUND * scales.variables[positions]
    pinned = copy.copy(form)
    pinned.lower, pinned.upper = form.lower.copy(), form.upper.copy()
    pinned.lower[positions] = np.where(held, here, -np.inf)
    pinned.upper[positions] = np.where(held, here, np.inf)
    by_row = run_ipopt(pinned, x, scales, {**_COMMON, **_ONLY_MULTIPLIERS}).multipliers
    by_bound = np.zeros(len(x))
    by_bound[positions] = np.where(held, -_lagrangian_gradient(form, x, by_row)[positions], 0.0)
    return by_row, by_bound


def _multipliers(form: ExtensiveForm, x: Floats, local: Linearization) -> tuple[Floats, Floats]:
    """The multipliers of rows and bounds at an optimum where no check or state bound binds."""
    by_row, by_bound = np.zeros(len(form.row_lower) + 1), np.zeros(len(x))
    for part in form.parts:
        errors = local.errors_of(tangent := local.tangents[part.g])
        of_outputs = -2 * errors.weigh_transposed(errors.residuals) * part.counts[:, None]
        if not isinstance(tangent, RowTangent):
            tangent = RowTangent(part.group, tangent.z, tangent.which)
        by_row[part.rows] = tangent.multipliers(of_outputs)
    gradient = _lagrangian_gradient(form, x, by_row)
    at_bound = form.objective.variables.at_bounds(x[form.decisions])
    by_bound[form.decisions] = np.where(at_bound, -gradient[form.decisions], 0.0)
    return by_row[:-1], by_bound


def _solution(form: ExtensiveForm, outcome: IpoptResult, scales: Scales, others: Point) -> Solution:
    status = _STATUSES.get(outcome.status, Status.NUMERICAL_FAILURE)
    x, by_bound = outcome.x.copy(), outcome.bound_multipliers
    if status.converged:
        # An interior point stops short of a bound that binds; put the decision variables on theirs.
        bound = np.where(by_bound < 0, form.lower, form.upper)
        gap = np.abs(x - bound) / scales.variables
        binds = (gap < _AT_BOUND) & (np.abs(by_bound) * scales.variables / scales.objective > gap)
        x[form.decisions] = np.where(binds, bound, x)[form.decisions]
    groups, by_row = form.objective.model.groups, np.append(outcome.multipliers, 0.0)
    multipliers = tuple(np.zeros((len(g.experiments), g.n_limits)) for g in groups)
    for part in form.parts:
        checks = part.rows[:, part.group.equations.check_rows]
        of_limits = [by_bound[part.state_columns], by_row[checks]]
        multipliers[part.g][part.which] = np.hstack(of_limits)
    point = form.unpack(x, others)
    value = form.values(form.pack(point))[0]
    if status.converged and _leaves_checks_broken(form, x):
        return Solution(point, value, Status.INFEASIBLE)
    # Where a model has huge terms that cancel, IPOPT's residuals can drift from the true ones.
    allowed = _DRIFTED * abs(value) + SAME_OBJECTIVE * scales.objective
    has_drifted = not abs(value - outcome.objective) <= allowed
    if status.converged and (has_drifted or _leaves_equations_broken(form, x, scales)):
        return Solution(point, value, Status.NUMERICAL_FAILURE)
    return Solution(point, value, status, multipliers=multipliers, ipopt_status=outcome.status)


def _leaves_equations_broken(form: ExtensiveForm, x: Floats, scales: Scales) -> bool:
    """IPOPT's test uses the scales of its start, which mislead once a huge term has vanished."""
    sizes = np.maximum(np.abs(x), scales.variables)
    sizes[form.decisions] = np.abs(x[form.decisions])
    for part in form.parts:
        system, of_states = part.group.equations.system, slice(part.group.n_states)
        values, entries = system.linearize(x[part.columns], part.which)
        terms = system.sum_rows(np.abs(entries) * sizes[part.columns][:, system.jacobian_columns])
        if (np.abs(values[:, of_states]) > _DRIFTED * terms[:, of_states]).any():
            return True
    return False


def _leaves_checks_broken(form: ExtensiveForm, x: Floats) -> bool:
    """Whether an equation among parameters fails, which IPOPT may not have been shown."""
    for part in form.parts:
        group, which, z = part.group, part.which, x[part.columns]
        if (equations := group.equality_checks[which]).any():
            checks = group.results(z, which).checks
            holding = np.clip(checks, group.check_lower[which], group.check_upper[which])
            shown = np.where(equations, checks, holding)
            if group.fails_checks(z, which, shown, _CHECK_TOLERANCE).any():
                return True
    return False

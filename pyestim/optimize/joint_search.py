"""Minimises a joint likelihood, with the least-squares solvers for all that is hard.

They find the valley from a new start. Fisher's scoring then finds the optimum. Where that cannot
(a limit binds, S is too flat, the model is unstable), they solve one stand-in after another.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyestim.arrays import Mask, diagonals
from pyestim.likelihood.terms import ErrorTerm
from pyestim.likelihood.weights import Weights
from pyestim.model.model import Point
from pyestim.model.sensitivities import Tangent
from pyestim.optimize.deviance import Deviance
from pyestim.optimize.effect import NOTHING, has_no_effect, is_singular
from pyestim.optimize.freezing import frozen_at
from pyestim.optimize.objective import Objective
from pyestim.optimize.progress import REFIT, Effort
from pyestim.optimize.quasi_newton import quasi_newton
from pyestim.optimize.solution import Attempt, Solution, Status

LeastSquares = Callable[[Objective, Sequence[Point], Effort], list[Solution]]

_ITERATIONS, _TOLERANCE = 60, 1e-6  # of scoring; its last step, in standard errors
_FAINT = 1e-4  # standard errors by which a variable on a plateau moves the fit at most
_MOST_ROUNDS, _MOST_STIFFNESS = 60, 300.0  # of solving a stand-in
_SETTLED = 1e-9  # a fall of -2 log-likelihood in one of those


def minimise_jointly(
    batch: Objective,
    starts: Sequence[Point],
    effort: Effort,
    least_squares: LeastSquares,
    logs: Mask,
) -> list[Solution]:
    """`logs` are the variables to step in logarithms of."""
    found: list[Solution | None] = [None] * len(starts)
    earlier: list[tuple[Attempt, ...]] = [()] * len(starts)
    starts, assumed = list(starts), batch.likelihood.joint
    assert assumed is not None
    if not effort.near:
        batch = replace(
            batch, likelihood=replace(batch.likelihood, joint=replace(assumed, settled=None))
        )
        first = least_squares(
            rough_objective(batch, starts), starts, replace(effort, is_final=False)
        )
        for b, rough in enumerate(first):
            earlier[b], starts[b] = rough.attempts, replace(rough.point, noise=None)
            if not (rough.converged or (rough.is_solved and not effort.racing)):
                found[b] = replace(rough, value=math.inf, is_solved=False)
    if todo := [b for b, own in enumerate(found) if own is None]:
        members, points = batch.members(todo), [starts[b] for b in todo]
        scored = _score(members.with_variables(logs=logs), points, not batch.is_reducible)
        for b, solution in zip(todo, scored, strict=True):
            attempts = (*earlier[b], Attempt("Scoring", solution.status, solution.value))
            if effort.iterations and not (solution.converged and batch.is_reducible):
                solution = _by_stand_ins(batch.members(b), starts[b], solution, least_squares)
                attempts += solution.attempts
            found[b] = replace(solution, attempts=attempts)
    return [solution for solution in found if solution is not None]


def rough_objective(batch: Objective, starts: Sequence[Point]) -> Objective:
    """Least squares with weights that need no prediction. What only σ depends on is held."""
    joint, model, variables = batch.likelihood.joint, batch.model.deviating(None), batch.variables
    assert joint is not None
    errors = ErrorTerm(Weights(joint.noise.first_sigma()))
    rough = replace(batch, model=model, likelihood=batch.likelihood.least_squares(errors))
    if not joint.noise.has_formula.any():
        return rough
    in_outputs, in_formulas = np.zeros((2, len(variables)), dtype=bool)
    for g, group in enumerate(model.groups):
        local = Tangent(
            group, model.columns(model.nudged(starts[0]), g), group.everyone
        ).sensitivities
        in_outputs[group.decisions[local.output_jacobian.any(axis=1)]] = True
        in_formulas[group.decisions[local.extra_jacobian.any(axis=1)]] = True
    given = np.reshape([start.decisions for start in starts], variables.lower.shape)
    given = variables.clip(given)
    lower, upper = (
        np.where(in_formulas & ~in_outputs, given, own)
        for own in (variables.lower, variables.upper)
    )
    return rough.with_variables(lower=lower, upper=upper)


def _score(batch: Objective, starts: Sequence[Point], held: bool) -> list[Solution]:
    """Fisher's scoring; if the decision variables are `held`, in the noise alone."""
    problem = Deviance(batch, starts)
    iterations = batch.options.limit(_ITERATIONS)
    minima = quasi_newton(problem, problem.variables(held), problem.start, iterations, _TOLERANCE)
    points, broken = problem.points(minima.x), problem.responses.breaks_limits() & (not held)
    status = np.full(len(points), Status.ITERATION_LIMIT)
    status[minima.solved] = Status.OPTIMAL
    status[minima.solved & broken] = Status.OUTSIDE_LIMITS
    status[np.isinf(minima.value)] = Status.NOT_EVALUABLE
    if held:
        return list(map(Solution, points, minima.value.tolist(), status))
    own, variables = slice(problem.width), batch.variables
    curvature, decisions = minima.curvature[:, own, own], minima.x[:, own]
    flat = has_no_effect(variables, decisions, np.sqrt(diagonals(curvature)), _FAINT)
    flat &= variables.movable & batch.involved
    singular = is_singular(curvature, variables.at_bounds(decisions))
    return [
        Solution(
            point,
            float(minima.value[b]),
            status[b],
            is_solved=math.isfinite(minima.value[b]) and not broken[b],
            gradient=2 * minima.gradient[b, own],
            flat=flat[b],
            singular=bool(singular[b]),
        )
        for b, point in enumerate(points)
    ]


def _by_stand_ins(
    objective: Objective, start: Point, scored: Solution, least_squares: LeastSquares
) -> Solution:
    """Solve the stand-in at the latest point, estimate the noise at its optimum, and repeat."""
    variables, batch = objective.variables, objective.batch(1)
    here = scored if scored.is_solved else _score(batch, [start], held=True)[0]
    if math.isinf(here.value):
        return here
    best, stiffness = None, 1.0
    is_inside = (variables.clip(here.point.decisions) == here.point.decisions).all()
    ceiling = here.value if is_inside and scored.is_solved else math.inf
    for _ in range(_MOST_ROUNDS):
        frozen = frozen_at(objective, here.point, stiffness).objective
        stand_in = replace(frozen, likelihood=frozen.likelihood.least_squares())
        (step,) = least_squares(stand_in, [here.point], REFIT)
        if not step.converged:
            if scored.status is Status.OUTSIDE_LIMITS:
                step = replace(
                    step, attempts=(Attempt("Scoring", scored.status, scored.value), *step.attempts)
                )
            return replace(
                step, point=here.point, value=here.value, is_solved=math.isfinite(ceiling)
            )
        (then,) = _score(batch, [replace(step.point, noise=here.point.noise)], held=True)
        gain, least = ceiling - then.value, NOTHING if step.status is Status.LEVEL else _SETTLED
        least += _SETTLED * abs(step.value) * (step.multipliers is not None)
        if gain >= -least:
            here, ceiling, stiffness = then, then.value, max(stiffness / 2, 1.0)
            best = replace(step, point=then.point, value=then.value, is_solved=True)
        elif (stiffness := 4 * stiffness) > _MOST_STIFFNESS:
            # No step gains, however short.
            return best or replace(step, point=here.point, value=here.value, status=Status.LEVEL)
        if best is not None and abs(gain) <= least:
            return best
    status = Status.LEVEL if abs(gain) <= NOTHING else Status.ITERATION_LIMIT
    return replace(best or here, status=status)

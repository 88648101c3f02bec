"""Minimises a joint likelihood, with the least-squares solvers for all that is hard.

They find the valley from a new start. Fisher's scoring then finds the optimum. Where that cannot
(a limit binds, S is too flat, the model is unstable), they solve one stand-in after another.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyestim.likelihood.scales import SQUARED, means_by
from pyestim.likelihood.terms import ErrorTerm
from pyestim.likelihood.weights import Weights
from pyestim.matrices import Arrowhead
from pyestim.model.model import Point
from pyestim.optimize.effect import NOTHING, has_no_effect, is_singular
from pyestim.optimize.joint.deviance import Deviance
from pyestim.optimize.joint.freezing import frozen_at
from pyestim.optimize.objective import Objective
from pyestim.optimize.progress import REFIT, Effort, WarmStart
from pyestim.optimize.quasi_newton import quasi_newton
from pyestim.optimize.solution import Attempt, Method, Solution, Status
from pyestim.support.arrays import Floats, diagonals, distinct

LeastSquares = Callable[[Objective, Sequence[Point], Effort, WarmStart | None], list[Solution]]

_ITERATIONS, _TOLERANCE = 50, 1e-6  # of scoring; its last step, in standard errors
_OTHER_WEIGHTS, _UNEXPLAINED = 0.1, 0.2  # a range of log σ; a share of an output's variance
_LIFTS = (1.0, 0.03)  # shares of the first guess of a variance, from which it is tried again
_FEW_ITERATIONS = 15  # where a failure is expected, or is answer enough
_FAINT = 1e-4  # standard errors by which a variable on a plateau moves the fit at most
_MOST_ROUNDS, _MOST_STIFFNESS = 60, 300.0  # of solving a stand-in
_LARGEST_RESIDUAL = 100.0  # in a stand-in. That of a stray count would swallow the others' digits.
_RESCORINGS = 2  # After a stand-in has crossed the hard part, scoring may do the rest.
_SETTLED, _LEVEL = 1e-9, 1e-2  # falls of -2 log-likelihood in a round: none, and statistically none


def minimise_jointly(
    batch: Objective,
    starts: Sequence[Point],
    effort: Effort,
    least_squares: LeastSquares,
    warm: WarmStart | None,
) -> list[Solution]:
    """`least_squares` is the search for an objective that is not joint."""
    warm = warm or WarmStart(batch.variables.logs)
    if effort.near:
        return _from_nearby(batch, starts, effort, least_squares, warm)
    joint = batch.likelihood.joint
    assert joint is not None
    batch = replace(batch, likelihood=replace(batch.likelihood, joint=replace(joint, settled=None)))

    def search(sigma: Floats) -> list[Solution]:
        rough = rough_objective(batch, starts, sigma)
        first = least_squares(rough, starts, replace(effort, is_final=False), None)
        found = [replace(solution, value=math.inf, is_solved=False) for solution in first]
        usable = [each.converged or (each.is_solved and not effort.racing) for each in first]
        if todo := np.flatnonzero(usable).tolist():
            points = [replace(first[b].point, noise=None) for b in todo]
            are_level = all(first[b].status is Status.LEVEL for b in todo)
            careful = warm._replace(is_ill_conditioned=are_level)
            ends = _from_nearby(batch.members(todo), points, effort, least_squares, careful)
            for b, end in zip(todo, ends, strict=True):
                best = _off_the_floor(batch.members(b), end) if end.converged else end
                found[b] = replace(best, attempts=first[b].attempts + end.attempts)
        return found

    # Which valley a search finds depends on the weights. So a poor fit gets a second search, with
    # those that a fit without any noise model would have.
    sigma, plain = joint.noise.first_sigma(), joint.noise.plain_sigma()
    found = search(sigma)
    has_other_weights = effort.thorough and np.ptp(np.log(sigma / plain)) > _OTHER_WEIGHTS
    if has_other_weights and _is_poor(batch, found[0]):
        pairs = zip(found, search(plain), strict=True)
        return [min(pair, key=lambda end: (not end.converged, end.value)) for pair in pairs]
    return found


def _off_the_floor(objective: Objective, found: Solution) -> Solution:
    """Search again from above, if a part of σ has vanished. That is often a local optimum only."""
    joint, noise = objective.likelihood.joint, found.point.noise
    assert joint is not None and noise is not None
    is_variance = np.zeros(len(joint.parameters), dtype=bool)
    is_variance[: len(joint.noise.parameters)] = [p.form == SQUARED for p in joint.noise.parameters]
    vanished = is_variance & (noise.parameters == joint.bounds[0])
    if not (vanished.any() and objective.is_reducible):
        return found
    anew = Deviance(objective.batch(1), [replace(found.point, noise=None)])
    lifted = np.maximum(np.outer(_LIFTS, anew.start[0, anew.width :]), noise.parameters)
    trials = np.where(vanished, lifted, noise.parameters)
    starts = [replace(found.point, noise=noise._replace(parameters=values)) for values in trials]
    others = _score(objective.batch(len(starts)), starts, held=False)
    better = (other for other in others if other.converged and other.value < found.value - _LEVEL)
    return min(better, key=lambda other: other.value, default=found)


def _is_poor(batch: Objective, found: Solution) -> bool:
    """Whether it failed, or leaves much of some output's variation unexplained."""
    joint, point = batch.likelihood.joint, found.point
    if not found.converged or joint is None or point.noise is None:
        return True
    measured, output = batch.data.value[0], distinct(batch.data.output)[1]
    predicted = batch.model.deviating(joint.random.deviations(point.noise)).outputs(point)
    missed = np.bincount(output, ((measured - predicted) * (batch.data.side[0] == 0)) ** 2)
    spread = np.bincount(output, (measured - means_by(output, measured)[output]) ** 2)
    return bool((missed > _UNEXPLAINED * spread).any())


def _from_nearby(
    batch: Objective,
    starts: Sequence[Point],
    effort: Effort,
    least_squares: LeastSquares,
    warm: WarmStart,
) -> list[Solution]:
    has_budget = effort.iterations and not warm.is_ill_conditioned
    iterations = _ITERATIONS if has_budget else _FEW_ITERATIONS
    found = _score(batch.with_variables(logs=warm.logs), starts, not batch.is_reducible, iterations)
    for b, (start, scored) in enumerate(zip(starts, found, strict=True)):
        found[b] = replace(scored, attempts=(Attempt(Method.SCORING, scored.status, scored.value),))
        has_slid = bool(np.any(scored.flat & (scored.point.decisions != start.decisions)))
        is_done = scored.converged and batch.is_reducible
        if effort.iterations and (not is_done or (has_slid and not warm.is_ill_conditioned)):
            # No gradient leads back from a plateau, so that needs a fresh start.
            is_lost = has_slid and not warm.is_ill_conditioned
            lead = replace(scored, is_solved=False) if is_lost else scored
            member = batch.members(b)
            end = _by_stand_ins(member, start, lead, least_squares, warm.is_ill_conditioned)
            is_worse = is_done and not (end.converged and end.value < scored.value)
            attempts = found[b].attempts + end.attempts
            found[b] = replace(scored if is_worse else end, attempts=attempts)
    return found


def rough_objective(
    batch: Objective, starts: Sequence[Point], sigma: Floats | None = None
) -> Objective:
    """Least squares with weights that need no prediction. What only σ depends on is held."""
    joint, model, variables = batch.likelihood.joint, batch.model.deviating(None), batch.variables
    assert joint is not None
    errors = ErrorTerm(Weights(joint.noise.first_sigma() if sigma is None else sigma))
    rough = replace(batch, model=model, likelihood=batch.likelihood.least_squares(errors))
    if not joint.noise.has_formula.any():
        return rough
    given = np.reshape([start.decisions for start in starts], variables.lower.shape)
    given, held = variables.clip(given), model.only_in_formulas(starts[0])
    lower, upper = (np.where(held, given, bound) for bound in (variables.lower, variables.upper))
    return rough.with_variables(lower=lower, upper=upper)


def _score(
    batch: Objective, starts: Sequence[Point], held: bool, iterations: int = _ITERATIONS
) -> list[Solution]:
    """Fisher's scoring; if the decision variables are `held`, in the noise alone."""
    problem = Deviance(batch, starts)
    iterations = batch.options.limit(iterations)
    minima = quasi_newton(problem, problem.variables(held), problem.start, iterations, _TOLERANCE)
    points, broken = problem.points(minima.x), problem.responses.breaks_limits() & (not held)
    status = np.full(len(points), Status.ITERATION_LIMIT)
    status[minima.solved] = Status.OPTIMAL
    status[minima.solved & broken] = Status.OUTSIDE_LIMITS
    status[np.isinf(minima.value)] = Status.NOT_EVALUABLE
    if held:
        return list(map(Solution, points, minima.value.tolist(), status))
    span, variables = slice(problem.width), batch.variables
    curvature, decisions = minima.curvature[:, span, span], minima.x[:, span]
    flat = has_no_effect(variables, decisions, np.sqrt(diagonals(curvature)), _FAINT)
    flat &= variables.movable & batch.involved
    singular = is_singular(Arrowhead.whole(curvature), variables.at_bounds(decisions))
    return [
        Solution(
            point,
            float(minima.value[b]),
            status[b],
            is_solved=math.isfinite(minima.value[b]) and not broken[b],
            gradient=2 * minima.gradient[b, span],
            flat=flat[b],
            singular=bool(singular[b]),
        )
        for b, point in enumerate(points)
    ]


def _by_stand_ins(
    objective: Objective,
    start: Point,
    scored: Solution,
    least_squares: LeastSquares,
    is_ill_conditioned: bool,
) -> Solution:
    """Solve the stand-in at the latest point, estimate the noise at its optimum, and repeat."""
    variables, batch = objective.variables, objective.batch(1)
    here = scored if scored.is_solved else _score(batch, [start], held=True)[0]
    if math.isinf(here.value):
        return here
    is_inside = (variables.clip(here.point.decisions) == here.point.decisions).all()
    ceiling = here.value if is_inside and scored.is_solved else math.inf
    best, stiffness, rescorings = None, 1.0, _RESCORINGS * objective.is_reducible
    for _ in range(_MOST_ROUNDS):
        frozen = frozen_at(objective, here.point, stiffness, _LARGEST_RESIDUAL).objective
        stand_in = replace(frozen, likelihood=frozen.likelihood.least_squares())
        warm = WarmStart(variables.logs, is_ill_conditioned=is_ill_conditioned)
        (step,) = least_squares(stand_in, [here.point], REFIT, warm)
        is_ill_conditioned = step.status is Status.LEVEL
        if not step.converged:
            return replace(step, point=here.point, value=here.value, is_solved=ceiling < math.inf)
        there = [replace(step.point, noise=here.point.noise)]
        if rescorings and step.multipliers is None and step.is_isolated and not is_ill_conditioned:
            (again,), rescorings = _score(batch, there, held=False), rescorings - 1
            if again.converged and again.value <= ceiling + NOTHING:
                return again
        (then,) = _score(batch, there, held=True)
        gain, least = ceiling - then.value, _LEVEL if is_ill_conditioned else _SETTLED
        least += _SETTLED * abs(step.value) * (step.multipliers is not None)
        if gain >= -least:
            here, ceiling, stiffness = then, then.value, max(stiffness / 2, 1.0)
            best = replace(step, point=then.point, value=then.value, is_solved=True)
        elif (stiffness := 4 * stiffness) > _MOST_STIFFNESS:  # No step gains, however short.
            return best or replace(step, point=here.point, value=here.value, status=Status.LEVEL)
        if best is not None and abs(gain) <= least:
            return best
    status = Status.LEVEL if abs(gain) <= _LEVEL else Status.ITERATION_LIMIT
    return replace(best or here, status=status)

"""Chooses among the solvers: for a first fit, and for the many refits that follow it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyestim.arrays import Array, ratio
from pyestim.compiler.problem import Problem
from pyestim.solve.batch import solve_batch
from pyestim.solve.equations import equations_of
from pyestim.solve.interior import Settings, confirm, minimise
from pyestim.solve.kinks import has_kinks, search_without_slopes
from pyestim.solve.reduced import Linearized, simulate_all
from pyestim.solve.simulate import off_the_edges
from pyestim.solve.steps import smallest_eigenvalue
from pyestim.solve.tangent import Slopes
from pyestim.solve.task import OUT_OF_LIMITS, UNSETTLED, Point, Solution, Task
from pyestim.solve.trust_region import descend

# The first stage is dense in the inputs. Beyond this many free variables, IPOPT is faster.
_MOST_FREE_VARIABLES = 200


def is_reducible(problem: Problem) -> bool:
    """Whether the problem can be solved as least squares in its inputs."""
    few = problem.n_inputs - problem.n_parameters <= _MOST_FREE_VARIABLES
    return few and not problem.has_objective


@np.errstate(all="ignore")
def solve(
    problem: Problem, task: Task, start: Point, settings: Settings, is_refit: bool = False
) -> Solution:
    """Minimise from a start that may be far off, with states that may be anything.

    A refit skips the second opinions: other searches, and IPOPT's confirmation.
    """
    start = Point(np.clip(start.inputs, task.lower, task.upper), start.states)
    point, simulated = simulate_all(problem, start, task.counts)
    candidates = [point if simulated else nudged(problem, point)]
    if simulated and is_reducible(problem):
        found = _first_stage(Linearized(problem, task, point), settings, thorough=not is_refit)
        if settings.verbose:
            verdict = "optimal" if found.converged else "not optimal"
            print(f"First stage: objective {found.objective:.10g}, {verdict}")
        if found.converged:
            return found if is_refit else confirm(problem, task, found, settings)
        if found.status == OUT_OF_LIMITS and (task.lower == task.upper).all() and is_refit:
            return found
        candidates.insert(0, found.point)
    elif not simulated:
        candidates.append(start)

    failures = []
    for candidate in candidates[: 1 if is_refit else None]:
        solution = minimise(problem, task, candidate, settings, 200 if is_refit else 1000)
        if solution.converged:
            return _sharpened(problem, task, solution)
        failures.append(solution)
    if simulated and has_kinks(problem):
        return search_without_slopes(Linearized(problem, task, candidates[0])) or failures[0]
    return failures[0]


@np.errstate(all="ignore")
def refit(
    problem: Problem,
    batch: Task,
    starts: Sequence[Point],
    settings: Settings,
    known: Sequence[Slopes] | None = None,
    logs: Array | None = None,
    test_rank: bool = False,
) -> list[Solution]:
    """Solve each member of a batch from a nearby optimum. A failure is returned, not raised."""
    quiet = replace(settings, verbose=False)
    if not is_reducible(problem):
        return [solve(problem, batch.member(b), s, quiet, True) for b, s in enumerate(starts)]
    quick = batch if logs is None else replace(batch, logs=logs)
    solutions = solve_batch(problem, quick, starts, known, test_rank=test_rank)
    unsettled = [b for b, solution in enumerate(solutions) if solution.status == UNSETTLED]
    if unsettled and (quick.logs != batch.logs).any():
        # Perhaps an input has to change its sign, or reach a bound at zero.
        own = [starts[b] for b in unsettled]
        again = solve_batch(problem, batch.member(unsettled), own, known, test_rank=test_rank)
        for b, solution in zip(unsettled, again, strict=True):
            solutions[b] = solution
    solutions = _off_plateaus(problem, batch, solutions)
    for b, solution in enumerate(solutions):
        limited = solution.status == OUT_OF_LIMITS
        if limited and (batch.lower[b] < batch.upper[b]).any():
            solution = minimise(problem, batch.member(b), solution.point, quiet, 200)
        if not solution.converged:
            solution = solve(problem, batch.member(b), starts[b], quiet, is_refit=True)
        solutions[b] = (
            replace(solution, blocked=True) if limited and not solution.converged else solution
        )
    return solutions


def _off_plateaus(problem: Problem, batch: Task, solutions: list[Solution]) -> list[Solution]:
    """No slope leads back from a plateau or off a saddle, so try idle inputs from their start."""
    members = [
        b for b, solution in enumerate(solutions) if solution.converged and len(solution.idle)
    ]
    starts = []
    for b in members:
        inputs, idle = solutions[b].point.inputs.copy(), solutions[b].idle
        inputs[idle] = problem.start[idle]
        starts.append(Point(inputs, solutions[b].point.states))
    for b, again in zip(
        members, solve_batch(problem, batch.member(members), starts) if members else (), strict=True
    ):
        if again.converged and again.objective < solutions[b].objective * (1 - 1e-9):
            solutions[b] = again
    return solutions


def _first_stage(start: Linearized, settings: Settings, thorough: bool) -> Solution:
    """Search, then polish. If that ends badly or on a ridge or plateau, search in other ways."""
    if thorough and _is_near(start):
        found = _polish(start, settings, 12)
        if found.converged and found.regular:
            return found
    best = None
    for attempt in range(4 if thorough else 1):
        origin = start if attempt < 2 else _shaken(start, attempt)
        if origin is None:
            continue
        budget = settings.limit(1000 if thorough else 200)
        reached = descend(origin, budget, by_sensitivity=attempt == 1)
        found = _polish(reached, settings)
        if best is None or _is_better(found, best):
            best = found
        if best.status == OUT_OF_LIMITS or (best.converged and best.regular):
            break
    assert best is not None
    return best


def _is_near(start: Linearized) -> bool:
    """Whether the Gauss-Newton step is so short that no search is needed."""
    inputs, jacobian = start.point.inputs, start.jacobian
    if not (inputs.all() and np.isfinite(jacobian).all() and np.isfinite(start.objective)):
        return False
    moving = start.task.lower < start.task.upper
    shares = np.linalg.lstsq((jacobian * inputs)[:, moving], start.residuals, rcond=None)[0]
    return bool((np.abs(shares) < 0.1).all())


def _is_better(found: Solution, best: Solution) -> bool:
    margin = 1e-6 if best.converged or not found.converged else -1e-6
    return not found.objective >= best.objective * (1 - margin) and np.isfinite(found.objective)


def _shaken(start: Linearized, seed: int) -> Linearized | None:
    """A start nearby that is no saddle: equal rate constants, or a product of zeros, can be."""
    task, inputs = start.task, start.point.inputs
    factor = np.random.default_rng(seed).uniform(0.5, 1.5, len(inputs))
    moved = np.clip(np.where(inputs == 0, 0.1, inputs) * factor, task.lower, task.upper)
    point, simulated = simulate_all(start.problem, Point(moved, start.point.states), task.counts)
    return Linearized(start.problem, task, point) if simulated else None


def _polish(reached: Linearized, settings: Settings, iterations: int = 40) -> Solution:
    """Newton steps to full precision, which also land exactly on any bound that binds."""
    problem, task = reached.problem, reached.task
    batch = replace(task, logs=np.zeros_like(task.logs)).batch(1)
    found = solve_batch(problem, batch, [reached.point], iterations=settings.limit(iterations))[0]
    if not found.converged and found.status != OUT_OF_LIMITS:
        return replace(found, point=reached.point, objective=reached.objective)
    local = Linearized(problem, task, found.point)
    return replace(found, regular=_determines_inputs(local))


def _determines_inputs(local: Linearized) -> bool:
    task, inputs, jacobian = local.task, local.point.inputs, local.jacobian
    hessian = jacobian.T @ jacobian
    ignored = (inputs == task.lower) | (inputs == task.upper)
    # On a plateau, even a thousandfold change of an input would not be noticed.
    effect: Array = np.sqrt(np.diag(hessian)) * np.maximum(
        np.abs(inputs), np.abs(local.problem.start)
    )
    idle = (np.diag(hessian) == 0) | (
        (effect > 0) & (ratio(effect, np.sqrt(local.objective), 1.0) < 1e-5)
    )
    if (idle & (task.lower < task.upper)).any():
        return False
    return bool(smallest_eigenvalue(hessian[None], ignored[None])[0] > 1e-13)


def _sharpened(problem: Problem, task: Task, solution: Solution) -> Solution:
    """IPOPT's optimum to full precision, unless a check or a state bound holds it in place."""
    if not is_reducible(problem):
        return solution
    polished = _polish(Linearized(problem, task, solution.point), Settings())
    no_worse = polished.objective <= solution.objective * (1 + 1e-6) + 1e-300
    return polished if polished.converged and no_worse else solution


def nudged(problem: Problem, point: Point) -> Point:
    """The point with its states off zero and off their bounds."""
    states = (
        off_the_edges(equations_of(group), own, group.lower, group.upper)
        for group, own in zip(problem.groups, point.states, strict=True)
    )
    return Point(point.inputs, tuple(states))

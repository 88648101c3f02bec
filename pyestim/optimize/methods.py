"""What each recovery does. `recoveries.py` says when."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from pyestim.model.model import Point
from pyestim.optimize.branches import amplified, has_left_branch, misses_data
from pyestim.optimize.descent import NEWTON_ITERATIONS, descend, polished
from pyestim.optimize.effect import count_determined, runaways
from pyestim.optimize.gauss_newton import gauss_newton
from pyestim.optimize.linearization import Linearization
from pyestim.optimize.nelder_mead import nelder_mead
from pyestim.optimize.nlp.interior import from_nearby_optimum, interior_point
from pyestim.optimize.objective import Objective
from pyestim.optimize.progress import Progress
from pyestim.optimize.restarts import candidates
from pyestim.optimize.solution import Method, Solution, Status
from pyestim.optimize.trust_region import Race
from pyestim.support.budget import Budget, meter
from pyestim.support.tolerances import SAME_OBJECTIVE

_TRIAL_ITERATIONS = 12  # from a start that only looks near, before a proper search takes over
_CONTINUATION_STEPS = 8
# IPOPT's iterations for a long step; and for a short one, which needs many only where its valley
# ends and it must find the next.
_BEFORE_CONTINUATION, _AT_A_FOLD = 40, 120
_CANDIDATES = {False: 3, True: 16}  # screened for each restart, by whether the solve is thorough
_RESTART_ITERATIONS = 100  # One that is ahead by then gets the full budget.
_RATIONED_WORK, _LEAST_RATION = 200_000, 100  # IPOPT's iterations times `work`; iterations


def _newton_from(solves: list[Progress], starts: list[Point]) -> list[Solution]:
    batch = solves[0].batch.members([solve.member for solve in solves])
    return gauss_newton(batch, starts, NEWTON_ITERATIONS)


def trial_steps(solve: Progress) -> Solution:
    limit = solve.objective.options.limit(_TRIAL_ITERATIONS)
    return polished(solve.objective.batch(1), [solve.origin.point], limit)[0]


def plain_steps(solves: list[Progress]) -> list[Solution]:
    """Perhaps a variable that stepped in logarithms has to change its sign, or reach zero."""
    return _newton_from(solves, [solve.start for solve in solves])


def off_the_plateau(solves: list[Progress]) -> list[Solution]:
    """No gradient leads back from a plateau, so put the variables on it back at their start."""
    starts = []
    for solve in solves:
        assert solve.best is not None
        variables, point = solve.objective.variables, solve.best.point
        ran_away = runaways(variables, point.decisions, solve.best.flat)
        back = np.where(ran_away, variables.start, point.decisions)
        starts.append(Point(back, point.states))
    return _newton_from(solves, starts)


def _on_the_way(solve: Progress) -> Iterator[Objective]:
    """Batches of one, whose held values approach those of the solve in small steps."""
    variables, origin = solve.objective.variables, solve.start.decisions
    held = np.flatnonzero(variables.clip(origin) != origin)
    near, far = origin[held], variables.clip(origin)[held]
    for share in np.arange(1, _CONTINUATION_STEPS) / _CONTINUATION_STEPS:
        values = np.where(near * far > 0, near * (far / near) ** share, near + share * (far - near))
        yield solve.objective.holding(held, values[None])


def continuation(solve: Progress) -> Solution:
    """Follow the valley out to the held values in small steps."""
    if solve.is_unstable_refit:
        return _continuation_by_ipopt(solve)
    variables, point = solve.objective.variables, solve.start
    for batch in _on_the_way(solve):
        (found,) = gauss_newton(batch, [point], NEWTON_ITERATIONS)
        if not found.converged or runaways(variables, found.point.decisions, found.flat).any():
            break
        point = found.point
    return _newton_from([solve], [point])[0]


def _continuation_by_ipopt(solve: Progress) -> Solution:
    point = solve.start
    for batch in _on_the_way(solve):
        if not (found := from_nearby_optimum(batch.members(0), point, _AT_A_FOLD)).converged:
            return found
        point = found.point
    return from_nearby_optimum(solve.objective, point, _AT_A_FOLD)


def warm_ipopt(solve: Progress) -> Solution:
    iterations = _BEFORE_CONTINUATION if solve.is_displaced else solve.effort.iterations
    return from_nearby_optimum(solve.objective, solve.start, iterations)


def search(solves: list[Progress]) -> list[Solution]:
    batch, effort = solves[0].batch.members([solve.member for solve in solves]), solves[0].effort
    race = Race(np.zeros(len(solves), dtype=np.intp), np.array([solve.rival for solve in solves]))
    starts = [solve.simulation[0] for solve in solves]
    return descend(batch, starts, effort.iterations, race if effort.racing else None)


def is_off_branch(solve: Progress) -> bool:
    """Whether even IPOPT has left the steady states that the user's initial values describe."""
    has_tried = solve.tried(Method.IPOPT_FROM_STATES)
    if solve.best is None or not has_tried or amplified(solve.end).any():
        return False
    # IPOPT set out from those very states. If it explains the data, only another root casts doubt.
    explains_data = not misses_data(solve.objective, end := solve.best.point)
    return has_left_branch(solve.objective, solve.given, end, needs_other_root=explains_data)


def _promising_starts(solve: Progress) -> list[Point]:
    """The lowest candidates among those at which more directions have an effect than at the end."""
    objective, effort = solve.objective, solve.effort
    variables, decisions, needed = objective.variables, solve.given.decisions, 0
    suspects = variables.movable
    if effort.racing or (solve.converged and not is_off_branch(solve)):
        end, suspects = solve.end, solve.weak
        decisions, norm = end.point.decisions, math.sqrt(end.value)
        needed = count_determined(variables, decisions, end.jacobian, norm) + 1
    most = effort.restarts * _CANDIDATES[effort.thorough]
    found = candidates(objective, solve.given, decisions, suspects, most)
    if solve.reached is not None and not solve.reached.singular:
        # Only a ridge may be everywhere. Elsewhere, the candidates with most effect will do.
        needed = min(needed, max((each.determined for each in found), default=0))
    useful = [each for each in found if each.determined >= needed]
    useful[1:] = sorted(useful[1:], key=lambda each: each.value)
    return [each.point for each in useful[: min(effort.restarts, len(found) // 2 + 1)]]


def restarts(solves: list[Progress]) -> list[Solution]:
    """Search from other scales and signs. Each solve gets the lowest end of its own searches."""
    if not solves[0].effort.thorough:  # Each has so few that their iterations bound them.
        return _restarted(solves)
    with Budget(meter.spent - solves[0].spent_before):
        return _restarted(solves)
    return [Solution(solve.start, math.inf, Status.OVER_BUDGET) for solve in solves]


def _restarted(solves: list[Progress]) -> list[Solution]:
    pairs = [(k, point) for k, solve in enumerate(solves) for point in _promising_starts(solve)]
    results = [Solution(solve.start, math.inf, Status.NOT_EVALUABLE) for solve in solves]
    if not pairs:
        return results
    heat, effort = np.array([k for k, _ in pairs]), solves[0].effort
    batch = solves[0].batch.members([solves[k].member for k in heat])
    rivals = np.array([min(s.rival, s.reached.value if s.reached else math.inf) for s in solves])
    found = descend(batch, [p for _, p in pairs], _RESTART_ITERATIONS, Race(heat, rivals[heat]))
    for k, solution in zip(heat, found, strict=True):
        solve, best = solves[k], results[k]
        is_worse = solution.status is Status.OUTSIDE_LIMITS and best.converged
        if not is_worse and solve.is_lower(solution.value, best.value):
            results[k] = solution
    for k, (solve, best) in enumerate(zip(solves, results, strict=True)):
        if best.status is Status.ITERATION_LIMIT and best.value < rivals[k]:
            (results[k],) = descend(solve.objective.batch(1), [best.point], effort.iterations)
    return results


def ipopt(solve: Progress, start: Callable[[Progress], Point], rationed: bool = False) -> Solution:
    """IPOPT's optimum; to full precision, unless a check or a state bound holds it in place.

    Where the other methods have failed, it either succeeds soon or wanders, so it is `rationed`.
    """
    objective, iterations = solve.objective, solve.effort.iterations
    if rationed and objective.is_reducible:
        iterations = min(iterations, max(_RATIONED_WORK // objective.work, _LEAST_RATION))
    found = interior_point(objective, start(solve), iterations)
    if not (found.converged and objective.is_reducible):
        return found
    (refined,) = polished(objective.batch(1), [found.point])
    if refined.converged and refined.value <= found.value * (1 + SAME_OBJECTIVE):
        return refined
    return found


def beyond_limits(solve: Progress) -> Point:
    assert solve.beyond is not None
    return solve.beyond.point


def lowest_point(solve: Progress) -> Point:
    return solve.lowest.point if solve.lowest else solve.simulation[0]


def simulated_start(solve: Progress) -> Point:
    point, solved = solve.simulation
    return point if solved else solve.objective.model.nudged(point)


def without_derivatives(solve: Progress) -> Solution:
    return nelder_mead(Linearization(solve.objective, lowest_point(solve)))

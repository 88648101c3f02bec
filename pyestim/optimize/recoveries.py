"""The one list of methods that a solve turns to, and when each of them applies."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pyestim.model.model import Point
from pyestim.optimize.branches import amplified, has_left_branch, is_unstable_as_given
from pyestim.optimize.descent import NEWTON_ITERATIONS, descend, polished
from pyestim.optimize.effect import count_determined, runaways
from pyestim.optimize.gauss_newton import gauss_newton
from pyestim.optimize.interior import interior_point
from pyestim.optimize.linearization import Linearization
from pyestim.optimize.nelder_mead import has_kinks, nelder_mead
from pyestim.optimize.progress import Progress
from pyestim.optimize.restarts import candidates
from pyestim.optimize.solution import Solution, Status
from pyestim.optimize.trust_region import Race

_TRIAL_ITERATIONS = 12  # from a start that only looks near, before a proper search takes over
_NEAR = 0.1  # a relative Gauss-Newton step short enough to need no trust region
_CONTINUATION_STEPS = 8
_NO_WORSE = 1e-6  # the relative error that IPOPT's barrier and tolerance leave in the objective
_CANDIDATES = {False: 3, True: 16}  # screened for each restart, by whether the solve is thorough
_RESTART_ITERATIONS = 100  # One that is ahead by then gets the full budget.
_CHEAP = 200  # the `work` up to which restarts take a small part of a second
_RATIONED_WORK, _LEAST_RATION = 200_000, 100  # IPOPT's iterations times `work`; iterations
_ADEQUATE = 0.01  # the p-value from which a known σ explains the residuals


class Recovery(NamedTuple):
    """A method, and the solves that it is for. `run` takes all of those in a batch at once."""

    name: str
    applies: Callable[[Progress], bool]
    run: Callable[[list[Progress]], list[Solution]]
    solves_states: bool = False  # Even if it fails, its point satisfies the equations.


def _each(method: Callable[..., Solution], **arguments: Any) -> Callable[..., list[Solution]]:
    return lambda solves: [method(solve, **arguments) for solve in solves]


def _newton_from(solves: list[Progress], starts: list[Point]) -> list[Solution]:
    batch = solves[0].batch.members([solve.member for solve in solves])
    return gauss_newton(batch, starts, NEWTON_ITERATIONS)


def _looks_near(solve: Progress) -> bool:
    """Whether the Gauss-Newton step from a new start is so short that no search is needed."""
    if solve.attempts or not (solve.effort.thorough and solve.can_descend):
        return False
    origin, decisions = solve.origin, solve.origin.point.decisions
    if not (decisions.all() and np.isfinite(origin.jacobian).all() and np.isfinite(origin.value)):
        return False
    relative = (origin.jacobian * decisions)[:, solve.objective.variables.movable]
    return bool((np.abs(np.linalg.lstsq(relative, origin.residuals, rcond=None)[0]) < _NEAR).all())


def _trial_steps(solve: Progress) -> Solution:
    limit = solve.objective.options.limit(_TRIAL_ITERATIONS)
    return polished(solve.objective.batch(1), [solve.origin.point], limit)[0]


def _plain_steps(solves: list[Progress]) -> list[Solution]:
    """Perhaps a variable that stepped in logarithms has to change its sign, or reach zero."""
    return _newton_from(solves, [solve.start for solve in solves])


def _off_the_plateau(solves: list[Progress]) -> list[Solution]:
    """No gradient leads back from a plateau, so put the variables on it back at their start."""
    starts = []
    for solve in solves:
        assert solve.best is not None
        variables, point = solve.objective.variables, solve.best.point
        back = np.where(
            runaways(variables, point.decisions, solve.best.flat), variables.start, point.decisions
        )
        starts.append(Point(back, point.states))
    return _newton_from(solves, starts)


def _continuation(solve: Progress) -> Solution:
    """Follow the valley out to the held values in small steps."""
    variables, point, origin = solve.objective.variables, solve.start, solve.start.decisions
    held = np.flatnonzero(variables.clip(origin) != origin)
    near, far = origin[held], variables.clip(origin)[held]
    for share in np.arange(1, _CONTINUATION_STEPS) / _CONTINUATION_STEPS:
        values = np.where(near * far > 0, near * (far / near) ** share, near + share * (far - near))
        on_the_way = solve.objective.holding(held, values[None])
        (found,) = gauss_newton(on_the_way, [point], NEWTON_ITERATIONS)
        if not found.converged or runaways(variables, found.point.decisions, found.flat).any():
            break
        point = found.point
    return _newton_from([solve], [point])[0]


def _trust_region(solves: list[Progress]) -> list[Solution]:
    batch, effort = solves[0].batch.members([solve.member for solve in solves]), solves[0].effort
    race = Race(np.zeros(len(solves), dtype=np.intp), np.array([solve.rival for solve in solves]))
    starts = [solve.simulation[0] for solve in solves]
    return descend(batch, starts, effort.iterations, race if effort.racing else None)


def _is_off_branch(solve: Progress) -> bool:
    """Whether even IPOPT has left the steady states that the user's initial values describe."""
    if solve.best is None or not solve.tried(FROM_USERS_STATES) or amplified(solve.end).any():
        return False
    return has_left_branch(solve.objective, solve.given, solve.best.point)


def _promising_starts(solve: Progress) -> list[Point]:
    """The lowest candidates among those at which more directions have an effect than at the end."""
    objective, effort = solve.objective, solve.effort
    variables, decisions, needed = objective.variables, solve.given.decisions, 0
    suspects = variables.movable
    if effort.racing or (solve.converged and not _is_off_branch(solve)):
        end, suspects = solve.end, solve.weak
        decisions, norm = end.point.decisions, math.sqrt(end.value)
        needed = count_determined(variables, decisions, end.jacobian, norm) + 1
    most = effort.restarts * _CANDIDATES[effort.thorough]
    found = candidates(objective, solve.given, decisions, suspects, most)
    if (
        solve.reached is not None and not solve.reached.singular
    ):  # It is no ridge that is everywhere.
        needed = min(needed, max((each.determined for each in found), default=0))
    useful = [each for each in found if each.determined >= needed]
    useful[1:] = sorted(useful[1:], key=lambda each: each.value)
    return [each.point for each in useful[: min(effort.restarts, len(found) // 2 + 1)]]


def _restarts(solves: list[Progress]) -> list[Solution]:
    """Search from other scales and signs. Each solve gets the lowest end of its own searches."""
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


def _ipopt(solve: Progress, start: Callable[[Progress], Point], rationed: bool = False) -> Solution:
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
    if refined.converged and refined.value <= found.value * (1 + _NO_WORSE):
        return refined
    return found


def _beyond_limits(solve: Progress) -> Point:
    assert solve.beyond is not None
    return solve.beyond.point


def _lowest_point(solve: Progress) -> Point:
    return solve.lowest.point if solve.lowest else solve.simulation[0]


def _simulated_start(solve: Progress) -> Point:
    point, solved = solve.simulation
    return point if solved else solve.objective.model.nudged(point)


def _without_derivatives(solve: Progress) -> Solution:
    return nelder_mead(Linearization(solve.objective, _lowest_point(solve)))


def _stalled_nearby(solve: Progress) -> bool:
    """Whether a refit's Gauss-Newton steps failed to settle."""
    has_stalled = solve.effort.near and not (solve.best or solve.beyond or solve.is_delicate)
    return has_stalled and solve.batch.is_reducible


def _stalled_in_logs(solve: Progress) -> bool:
    return solve.stepped_in_logs and _stalled_nearby(solve)


def _slid_off(solve: Progress) -> bool:
    """Whether a refit has run onto a plateau that the fit itself is clear of."""
    return solve.effort.near and not solve.is_delicate and solve.ran_away


def _lost_the_valley(solve: Progress) -> bool:
    return (_slid_off(solve) or _stalled_nearby(solve)) and solve.is_displaced


def _needs_search(solve: Progress) -> bool:
    """Continuation keeps to one valley, which need not be the lowest, so it gets a rival."""
    if solve.beyond or solve.is_delicate:
        return False
    if solve.best and solve.tried("IPOPT"):  # Only an unstable model is beyond a search.
        return not solve.effort.near and solve.can_descend and not amplified(solve.end).any()
    unsure = solve.best is None or (solve.effort.thorough and not solve.best.is_isolated)
    return (unsure or solve.tried("Continuation")) and solve.can_descend


def _needs_restarts(solve: Progress) -> bool:
    """A plateau may be what the data say, or only where one search happened to end."""
    objective, effort = solve.objective, solve.effort
    if not (effort.restarts and objective.is_reducible and objective.variables.movable.any()):
        return False
    if effort.near:
        return _slid_off(solve) and solve.is_displaced
    if effort.racing:
        reached = solve.reached
        if reached is None or reached.multipliers is not None:
            return False
        is_sound = _is_in_the_race(solve, reached.value) and not np.any(reached.flat)
        return not is_sound and bool(solve.weak.any())
    if solve.best is None or not solve.converged:
        return effort.thorough and solve.beyond is None and solve.is_evaluable
    if _is_off_branch(solve):
        return True
    if solve.best.multipliers is not None:
        return False  # Only IPOPT could solve it: limits hold it, or it is unstable.
    known = objective.likelihood.scale_known and objective.work > _CHEAP
    if known and special.chdtrc(objective.dof, solve.best.value) > _ADEQUATE:
        return False  # No other optimum can fit much better than to within the noise.
    return solve.is_lower(0.0, solve.best.value) and bool(solve.weak.any())


def _is_in_the_race(solve: Progress, value: float) -> bool:
    return not solve.effort.racing or not solve.is_lower(solve.rival, value, share=1.0)


def _breaks_limits(solve: Progress) -> bool:
    if solve.beyond is None or (solve.best and solve.best.value <= solve.beyond.value):
        return False
    # With every variable held, IPOPT has nothing to change that could meet the limits.
    hopeless = not (solve.effort.thorough or solve.objective.variables.movable.any())
    return not hopeless and _is_in_the_race(solve, solve.beyond.value)


def _has_lead(solve: Progress) -> bool:
    if solve.lowest is None or solve.converged:
        return False
    is_spent = solve.effort.racing and solve.lowest.status is not Status.STALLED
    return not is_spent and _is_in_the_race(solve, solve.lowest.value)


def _needs_ipopt(solve: Progress) -> bool:
    """Whether nothing has converged, or only a point that is worse than the start."""
    effort = solve.effort
    if effort.racing and solve.batch.is_reducible:
        return not solve.simulation[1] and math.isinf(solve.rival)
    if _has_lead(solve) and not solve.tried("IPOPT from the best point"):
        return False
    if solve.best is None:
        held = solve.beyond is not None and not solve.objective.variables.movable.any()
        return effort.thorough or not (held or solve.tried("IPOPT"))
    if solve.best.multipliers is None or effort.near or not solve.can_descend:
        return False
    return solve.is_lower(solve.origin.constrained_value, solve.best.value)


def _needs_given_states(solve: Progress) -> bool:
    """Solving for the states can lose the root that they were meant to choose, or run away."""
    objective, reached = solve.objective, solve.reached or solve.beyond
    if not objective.is_reducible or (solve.effort.near and (solve.best or solve.beyond)):
        return False
    if solve.effort.near and solve.is_displaced and solve.simulation[1]:
        return False
    if solve.effort.near or not solve.attempts:
        point, solved = solve.simulation
        return is_unstable_as_given(objective, solve.given, point if solved else None)
    return reached is not None and has_left_branch(objective, solve.given, reached.point)


def _is_unsimulated(solve: Progress) -> bool:
    return solve.effort.thorough and not solve.converged and not solve.simulation[1]


def _may_be_on_kink(solve: Progress) -> bool:
    if solve.converged or not has_kinks(solve.objective.model):
        return False
    return solve.simulation[1] and (solve.tried("IPOPT") or not solve.effort.racing)


FROM_USERS_STATES = "IPOPT from the user's states"
_from_users_states = _each(_ipopt, start=lambda solve: solve.given)

# After each attempt, a solve takes the first of these that applies and that it has not yet tried.
RECOVERIES = (
    Recovery("Gauss-Newton from a near start", _looks_near, _each(_trial_steps)),
    Recovery(FROM_USERS_STATES, _needs_given_states, _from_users_states),
    Recovery("Gauss-Newton in the user's scales", _stalled_in_logs, _plain_steps),
    Recovery("Gauss-Newton off the plateau", _slid_off, _off_the_plateau),
    Recovery("Continuation", _lost_the_valley, _each(_continuation)),
    Recovery("Trust region", _needs_search, _trust_region, True),
    Recovery("IPOPT within the limits", _breaks_limits, _each(_ipopt, start=_beyond_limits)),
    Recovery(
        "IPOPT from the start", _needs_ipopt, _each(_ipopt, start=_simulated_start, rationed=True)
    ),
    Recovery("Restarts", _needs_restarts, _restarts, True),
    Recovery(
        "IPOPT from the best point", _has_lead, _each(_ipopt, start=_lowest_point, rationed=True)
    ),
    Recovery(FROM_USERS_STATES, _is_unsimulated, _from_users_states),
    Recovery("Nelder-Mead", _may_be_on_kink, _each(_without_derivatives)),
)

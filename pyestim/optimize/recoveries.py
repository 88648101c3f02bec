"""The one list of methods that a solve turns to, and when each of them applies."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyestim.model.model import Point
from pyestim.optimize.effect import runaways
from pyestim.optimize.gauss_newton import gauss_newton
from pyestim.optimize.interior import interior_point
from pyestim.optimize.linearization import Linearization
from pyestim.optimize.nelder_mead import has_kinks, nelder_mead
from pyestim.optimize.objective import Objective
from pyestim.optimize.progress import Progress
from pyestim.optimize.solution import Solution, Status
from pyestim.optimize.trust_region import descend

NEWTON_ITERATIONS = 50  # Near a minimum they need under ten, so this is generous.
_TRIAL_ITERATIONS = 12  # from a start that only looks near, before a proper search takes over
_NEAR = 0.1  # a relative Gauss-Newton step short enough to need no trust region
_CONTINUATION_STEPS = 8
_SHAKE = 0.5  # relative; enough to leave a saddle, and to stay in the region that the user meant
_SHAKEN_ZERO = 0.1
_NO_WORSE = 1e-6  # the relative error that IPOPT's barrier and tolerance leave in the objective


class Recovery(NamedTuple):
    """A method, and the solves that it is for. `run` takes all of those in a batch at once."""

    name: str
    applies: Callable[[Progress], bool]
    run: Callable[[list[Progress]], list[Solution]]
    gives_lead: bool = False  # Even if it fails, its point is the lowest that it met.


def _each(method: Callable[..., Solution], **arguments: Any) -> Callable[..., list[Solution]]:
    return lambda solves: [method(solve, **arguments) for solve in solves]


def _newton_from(solves: list[Progress], starts: list[Point]) -> list[Solution]:
    batch = solves[0].batch.members([solve.member for solve in solves])
    return gauss_newton(batch, starts, NEWTON_ITERATIONS)


def _polished(objective: Objective, point: Point, iterations: int = NEWTON_ITERATIONS) -> Solution:
    """Newton steps to full precision. Without logarithms, they can land on a bound at zero."""
    plain = objective.with_variables(logs=np.zeros_like(objective.variables.logs))
    return gauss_newton(plain.batch(1), [point], iterations)[0]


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
    return _polished(solve.objective, solve.origin.point, limit)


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


def _trust_region(solve: Progress, by_sensitivity: bool = False, seed: int = 0) -> Solution:
    """Search, then polish. A `seed` shakes the start: equal rate constants can be a saddle."""
    objective, origin = solve.objective, solve.origin
    if seed:
        decisions = np.where(origin.point.decisions == 0, _SHAKEN_ZERO, origin.point.decisions)
        decisions *= np.random.default_rng(seed).uniform(1 - _SHAKE, 1 + _SHAKE, len(decisions))
        shaken = Point(objective.variables.clip(decisions), origin.point.states)
        point, solved = objective.model.simulate(shaken, objective.data.counts)
        if not solved:
            return Solution(point, math.inf, Status.NOT_EVALUABLE)
        origin = Linearization(objective, point)
    reached = descend(origin, objective.options.limit(solve.effort.iterations), by_sensitivity)
    found = _polished(objective, reached.point, objective.options.limit(NEWTON_ITERATIONS))
    if found.status is Status.ITERATION_LIMIT:
        return Solution(reached.point, reached.value, found.status)
    return found


def _ipopt(solve: Progress, start: Callable[[Progress], Point]) -> Solution:
    """IPOPT's optimum; to full precision, unless a check or a state bound holds it in place."""
    found = interior_point(solve.objective, start(solve), solve.effort.iterations)
    if not (found.converged and solve.objective.is_reducible):
        return found
    polished = _polished(solve.objective, found.point)
    no_worse = polished.value <= found.value * (1 + _NO_WORSE)
    return polished if polished.converged and no_worse else found


def _simulated_start(solve: Progress) -> Point:
    point, solved = solve.simulation
    return point if solved else solve.objective.model.nudged(point)


def _given_start(solve: Progress) -> Point:
    return Point(solve.simulation[0].decisions, solve.start.states)


def _without_derivatives(solve: Progress) -> Solution:
    """From the lowest point that a search reached, if there was one."""
    return nelder_mead(Linearization(solve.objective, solve.lowest or solve.simulation[0]))


def _stalled_nearby(solve: Progress) -> bool:
    """Whether a refit's Gauss-Newton steps failed to settle."""
    return solve.effort.near and solve.batch.is_reducible and not (solve.best or solve.met_limits)


def _stalled_in_logs(solve: Progress) -> bool:
    return solve.stepped_in_logs and _stalled_nearby(solve)


def _lost_the_valley(solve: Progress) -> bool:
    lost = solve.ran_away or _stalled_nearby(solve)
    return solve.effort.near and lost and solve.is_displaced


def _needs_search(solve: Progress) -> bool:
    """Continuation keeps to one valley, which need not be the lowest, so it gets a rival."""
    unsure = not solve.converged or solve.tried("Continuation") or _needs_other_search(solve)
    return unsure and solve.can_descend


def _needs_other_search(solve: Progress) -> bool:
    """A ridge or plateau may be real, or only where one search happened to end."""
    if solve.met_limits or solve.tried("IPOPT"):
        return False
    if solve.effort.thorough:
        return not (solve.best and solve.converged and solve.best.is_isolated) and solve.can_descend
    return solve.ran_away and solve.is_displaced and solve.can_descend


def _has_lead(solve: Progress) -> bool:
    if solve.best is None or solve.converged:
        return False
    # With every variable held, IPOPT has nothing to change that could meet the limits.
    hopeless = solve.met_limits and not solve.objective.variables.movable.any()
    return solve.effort.thorough or not hopeless


def _breaks_limits(solve: Progress) -> bool:
    return solve.met_limits and _has_lead(solve)


def _needs_ipopt(solve: Progress) -> bool:
    return solve.best is None and (solve.effort.thorough or not solve.tried("IPOPT"))


def _is_unsimulated(solve: Progress) -> bool:
    return solve.effort.thorough and not solve.converged and not solve.simulation[1]


def _may_be_on_kink(solve: Progress) -> bool:
    return solve.best is None and has_kinks(solve.objective.model) and solve.simulation[1]


# After each attempt, a solve takes the first of these that applies and that it has not yet tried.
RECOVERIES = (
    Recovery("Gauss-Newton from a near start", _looks_near, _each(_trial_steps)),
    Recovery("Gauss-Newton in the user's scales", _stalled_in_logs, _plain_steps),
    Recovery("Gauss-Newton off the plateau", lambda solve: solve.ran_away, _off_the_plateau),
    Recovery("Continuation", _lost_the_valley, _each(_continuation)),
    Recovery("IPOPT within the limits", _breaks_limits, _each(_ipopt, start=Progress.take_lead)),
    Recovery("Trust region", _needs_search, _each(_trust_region), True),
    *(
        Recovery(f"Trust region {how}", _needs_other_search, _each(_trust_region, **change), True)
        for how, change in (
            ("scaled by sensitivity", {"by_sensitivity": True}),
            ("from a shaken start", {"seed": 2}),
            ("from another shaken start", {"seed": 3}),
        )
    ),
    Recovery("IPOPT from the best point", _has_lead, _each(_ipopt, start=Progress.take_lead)),
    Recovery("IPOPT from the start", _needs_ipopt, _each(_ipopt, start=_simulated_start)),
    Recovery("IPOPT from the user's states", _is_unsimulated, _each(_ipopt, start=_given_start)),
    Recovery("Nelder-Mead", _may_be_on_kink, _each(_without_derivatives)),
)

"""The one list of methods that a solve turns to, and when each of them applies."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pyestim.likelihood.distributions import DensityTerm
from pyestim.matrices import Arrowhead
from pyestim.optimize import methods
from pyestim.optimize.branches import amplified, has_left_branch, is_unstable_as_given
from pyestim.optimize.progress import Progress
from pyestim.optimize.solution import BY_IPOPT, Method, Solution, Status
from pyestim.optimize.steps import bounded_step

_NEAR = 0.1  # a relative Gauss-Newton step short enough to need no trust region
_CHEAP = 200  # the `work` up to which restarts take a small part of a second
_ADEQUATE = 0.01  # the p-value from which a known σ explains the residuals


class Recovery(NamedTuple):
    """A method, and the solves that it is for. `run` takes all of those in a batch at once."""

    method: Method
    applies: Callable[[Progress], bool]
    run: Callable[[list[Progress]], list[Solution]]
    solves_states: bool = False  # Even if it fails, its point satisfies the equations.


def _each(method: Callable[..., Solution], **arguments: Any) -> Callable[..., list[Solution]]:
    return lambda solves: [method(solve, **arguments) for solve in solves]


def _looks_near(solve: Progress) -> bool:
    """Whether the Gauss-Newton step from a new start is so short that no search is needed."""
    if solve.attempts or not (solve.effort.thorough and solve.can_descend):
        return False
    origin, decisions = solve.origin, solve.origin.point.decisions
    if not (decisions.all() and np.isfinite(origin.jacobian.values.sum() + origin.value)):
        return False
    relative = origin.jacobian.scaled(decisions * solve.objective.variables.movable)
    if relative.blocks.is_whole:
        step = np.linalg.lstsq(relative.values, origin.residuals, rcond=None)[0]
    else:
        gradient = -relative.transposed_times(origin.residuals)
        free = np.full(len(decisions), np.inf)
        hessian = Arrowhead.product(relative)[None]
        step = bounded_step(gradient[None], hessian, -free[None], free[None]).step
    return bool((np.abs(step) < _NEAR).all())


def _stalled_nearby(solve: Progress) -> bool:
    """Whether a refit's Gauss-Newton steps failed to settle."""
    has_stalled = solve.effort.near and not (solve.best or solve.beyond or solve.is_ill_conditioned)
    return has_stalled and solve.batch.is_reducible


def _stalled_in_logs(solve: Progress) -> bool:
    return solve.stepped_in_logs and _stalled_nearby(solve) and not solve.is_unstable_refit


def _slid_off(solve: Progress) -> bool:
    """Whether a refit has run onto a plateau that the fit itself is clear of."""
    return solve.effort.near and not solve.is_ill_conditioned and solve.ran_away


def _lost_the_valley(solve: Progress) -> bool:
    return (_slid_off(solve) or _stalled_nearby(solve)) and solve.is_displaced


def _needs_search(solve: Progress) -> bool:
    """Continuation keeps to one valley, which need not be the lowest, so it gets a rival."""
    is_hopeless = solve.beyond or solve.is_ill_conditioned
    if is_hopeless or (solve.best is None and solve.is_lost_by_simulating):
        return False
    if solve.best and solve.tried(*BY_IPOPT):  # Only an unstable model is beyond a search.
        return not solve.effort.near and solve.can_descend and not amplified(solve.end).any()
    unsure = solve.best is None or (solve.effort.thorough and not solve.best.is_isolated)
    return (unsure or solve.tried(Method.CONTINUATION)) and solve.can_descend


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
    if methods.is_off_branch(solve):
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
    if _has_lead(solve) and not solve.tried(Method.IPOPT_FROM_BEST):
        return False
    if solve.best is None:
        held = solve.beyond is not None and not solve.objective.variables.movable.any()
        return effort.thorough or not (held or solve.tried(*BY_IPOPT))
    if solve.best.multipliers is None or effort.near or not solve.can_descend:
        return False
    return solve.is_lower(solve.origin.constrained_value, solve.best.value)


def _needs_given_states(solve: Progress) -> bool:
    """Solving for the states can lose the root that they were meant to choose, or run away."""
    objective, reached = solve.objective, solve.reached or solve.beyond
    if not objective.is_reducible or solve.effort.near:
        return False
    if not solve.attempts:
        point, solved = solve.simulation
        return is_unstable_as_given(objective, solve.given, point if solved else None)
    return reached is not None and has_left_branch(objective, solve.given, reached.point)


def _lost_the_trajectory(solve: Progress) -> bool:
    return not (solve.best or solve.beyond) and solve.is_unstable_refit


def _is_unsimulated(solve: Progress) -> bool:
    return solve.effort.thorough and not solve.converged and not solve.simulation[1]


def _may_be_on_kink(solve: Progress) -> bool:
    priors = solve.objective.likelihood.priors
    in_prior = any(isinstance(prior, DensityTerm) and prior.density.has_kink for prior in priors)
    if solve.converged or not (in_prior or solve.objective.model.has_kinks):
        return False
    return solve.simulation[1] and (solve.tried(*BY_IPOPT) or not solve.effort.racing)


_from_users_states = _each(methods.ipopt, start=lambda solve: solve.given)

# After each attempt, a solve takes the first of these that applies and that it has not yet tried.
RECOVERIES = (
    Recovery(Method.NEAR_START, _looks_near, _each(methods.trial_steps)),
    Recovery(Method.IPOPT_FROM_STATES, _needs_given_states, _from_users_states),
    Recovery(Method.IPOPT_FROM_OPTIMUM, _lost_the_trajectory, _each(methods.warm_ipopt)),
    Recovery(Method.USERS_SCALES, _stalled_in_logs, methods.plain_steps),
    Recovery(Method.OFF_PLATEAU, _slid_off, methods.off_the_plateau),
    Recovery(Method.CONTINUATION, _lost_the_valley, _each(methods.continuation)),
    Recovery(Method.TRUST_REGION, _needs_search, methods.search, True),
    Recovery(
        Method.IPOPT_IN_LIMITS, _breaks_limits, _each(methods.ipopt, start=methods.beyond_limits)
    ),
    Recovery(
        Method.IPOPT_FROM_START,
        _needs_ipopt,
        _each(methods.ipopt, start=methods.simulated_start, rationed=True),
    ),
    Recovery(Method.RESTARTS, _needs_restarts, methods.restarts, True),
    Recovery(
        Method.IPOPT_FROM_BEST,
        _has_lead,
        _each(methods.ipopt, start=methods.lowest_point, rationed=True),
    ),
    Recovery(Method.IPOPT_FROM_STATES, _is_unsimulated, _from_users_states),
    Recovery(Method.NELDER_MEAD, _may_be_on_kink, _each(methods.without_derivatives)),
)

"""The one entrance to the solvers, for a first fit and for every refit."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyestim.model.model import Point
from pyestim.optimize.costs import minimise_costs
from pyestim.optimize.descent import NEWTON_ITERATIONS
from pyestim.optimize.gauss_newton import gauss_newton
from pyestim.optimize.joint.search import minimise_jointly
from pyestim.optimize.linearization import Linearization
from pyestim.optimize.nlp.interior import confirm
from pyestim.optimize.objective import Objective
from pyestim.optimize.progress import STEPS_ONLY, Effort, Progress, WarmStart, simulate_starts
from pyestim.optimize.recoveries import RECOVERIES, Recovery
from pyestim.optimize.solution import BY_IPOPT, Method, Solution, Status
from pyestim.optimize.trust_region import trust_region
from pyestim.support.arrays import Floats
from pyestim.support.budget import new_search, stage

_NEARBY_ITERATIONS = 20  # of a search that stands in for Gauss-Newton steps, and has no budget


@np.errstate(all="ignore")
def minimise(
    objective: Objective, starts: Sequence[Point], effort: Effort, warm: WarmStart | None = None
) -> list[Solution]:
    """Solve an objective from each start, or each member of a batch from its own.

    A failure is returned with its status, and not raised.
    """
    batch = objective.batch(len(starts))
    new_search()
    if batch.likelihood.joint is not None:
        return minimise_jointly(batch, starts, effort, minimise, warm)
    if effort.near:
        batch = replace(batch, options=replace(batch.options, verbose=False))
    solves = waiting = [Progress(batch, b, start, effort) for b, start in enumerate(starts)]
    if effort.near and batch.is_reducible:
        warm = warm or WarmStart(batch.variables.logs)
        (_search_nearby if warm.is_ill_conditioned else _step_nearby)(solves, warm)
        waiting = [s for s in solves if effort.iterations and (not s.converged or s.ran_away)]
    elif effort.near and batch.eliminates_states and not batch.model.has_kinks:
        for solve, found in zip(solves, minimise_costs(batch, starts), strict=True):
            solve.record(Method.NEWTON, found)
        waiting = [solve for solve in solves if effort.iterations and not solve.converged]
    elif not effort.near:
        simulate_starts(solves)
    while waiting:
        waiting = _recover(waiting)
        if effort.racing:
            lowest = min((s.reached.value for s in solves if s.reached), default=math.inf)
            for solve in solves:
                solve.rival = lowest
    for solve in solves:
        if effort.thorough and solve.converged and not solve.tried(*BY_IPOPT):
            _confirm(solve)
    return [solve.result() for solve in solves]


def _step_nearby(solves: list[Progress], warm: WarmStart) -> None:
    batch, starts = solves[0].batch, [solve.start for solve in solves]
    in_logs = batch.with_variables(logs=warm.logs)
    known = (warm.sensitivities, warm.taylors)
    found = gauss_newton(in_logs, starts, NEWTON_ITERATIONS, *known, solves[0].effort.in_bulk)
    stepped_in_logs = bool((warm.logs != batch.variables.logs).any())
    for solve, solution in zip(solves, found, strict=True):
        solve.record(Method.GAUSS_NEWTON, solution)
        solve.stepped_in_logs = stepped_in_logs


def _search_nearby(solves: list[Progress], _: WarmStart) -> None:
    simulate_starts(solves)
    if solves[0].effort.iterations:  # Then a recovery takes those that cannot be simulated.
        solves = [solve for solve in solves if not solve.is_lost_by_simulating]
    if not solves:
        return
    batch = solves[0].batch.members([solve.member for solve in solves])
    starts = [solve.simulation[0] for solve in solves]
    iterations = solves[0].effort.iterations or _NEARBY_ITERATIONS
    ends = trust_region(batch, starts, iterations, near=True)
    for solve, found in zip(solves, ends, strict=True):
        if not solve.simulation[1]:
            found = Solution(solve.start, math.inf, Status.NOT_EVALUABLE)
        solve.record(Method.TRUST_REGION, found, is_solved=True)
        solve.is_ill_conditioned = True


def _confirm(solve: Progress) -> None:
    """IPOPT's test is too strict for a level S, so then it runs only for the user's options."""
    assert solve.best is not None
    is_wanted = solve.best.status is Status.OPTIMAL and solve.effort.is_final
    if is_wanted or solve.batch.options.ipopt:
        confirmed, solve.best = confirm(solve.end, solve.best), None
        solve.record(Method.CONFIRMATION, confirmed)


def _recover(solves: list[Progress]) -> list[Progress]:
    """Give each solve the next recovery that it needs, and return those that needed one."""
    queues: dict[Recovery, list[Progress]] = {}
    for solve in solves:
        untried = (recovery for recovery in RECOVERIES if not solve.tried(recovery.method))
        if recovery := next((each for each in untried if each.applies(solve)), None):
            queues.setdefault(recovery, []).append(solve)
    # The cheapest goes first, since in a race its results may spare the others their turn.
    first = min(queues, key=RECOVERIES.index, default=None)
    if first is not None:
        with stage(first.method.value):
            ends = first.run(queues[first])
        for solve, found in zip(queues[first], ends, strict=True):
            solve.record(first.method, found, first.solves_states)
    return [solve for queue in queues.values() for solve in queue]


def values_at(objective: Objective, points: Sequence[Point]) -> Floats:
    """The objective at solved points, within the limits or not. Joint noise is fitted anew."""
    if objective.likelihood.joint is None:
        return np.array([Linearization(objective, point).total for point in points])
    decisions = np.array([point.decisions for point in points])
    held = objective.holding(np.arange(decisions.shape[1]), decisions)
    return np.array([solution.value for solution in minimise(held, points, STEPS_ONLY)])

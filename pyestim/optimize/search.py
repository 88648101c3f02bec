"""The one entrance to the solvers, for a first fit and for every refit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyestim.arrays import Mask
from pyestim.model.model import Point
from pyestim.model.sensitivities import Sensitivities
from pyestim.optimize.gauss_newton import gauss_newton
from pyestim.optimize.interior import confirm
from pyestim.optimize.objective import Objective
from pyestim.optimize.progress import Effort, Progress
from pyestim.optimize.recoveries import NEWTON_ITERATIONS, RECOVERIES, Recovery
from pyestim.optimize.solution import Solution


class WarmStart(NamedTuple):
    """What is known at an optimum that makes refits faster. It never changes where they end."""

    logs: Mask  # the variables whose valley is straighter in logarithms
    sensitivities: Sequence[Sensitivities] | None = None  # if all refits start at that optimum


@np.errstate(all="ignore")
def minimise(
    objective: Objective, starts: Sequence[Point], effort: Effort, warm: WarmStart | None = None
) -> list[Solution]:
    """Solve an objective from each start, or each member of a batch from its own.

    A failure is returned with its status, and not raised.
    """
    batch = objective.batch(len(starts))
    if effort.near:
        batch = replace(batch, options=replace(batch.options, verbose=False))
    solves = waiting = [Progress(batch, b, start, effort) for b, start in enumerate(starts)]
    if effort.near and batch.is_reducible:
        logs, known = warm or WarmStart(batch.variables.logs)
        found = gauss_newton(batch.with_variables(logs=logs), starts, NEWTON_ITERATIONS, known)
        stepped_in_logs = bool((logs != batch.variables.logs).any())
        for solve, solution in zip(solves, found, strict=True):
            solve.record("Gauss-Newton", solution, is_lead=False)
            solve.stepped_in_logs = stepped_in_logs
        waiting = [s for s in solves if effort.iterations and (not s.converged or s.ran_away)]
    while waiting:
        waiting = _recover(waiting)
    for solve in solves:
        if effort.thorough and solve.best and solve.converged and not solve.tried("IPOPT"):
            confirmed, solve.best = confirm(solve.objective, solve.best), None
            solve.record("IPOPT's confirmation", confirmed, is_lead=False)
    return [solve.result() for solve in solves]


def _recover(solves: list[Progress]) -> list[Progress]:
    """Give each solve the next recovery that it needs, and return those that needed one."""
    queues: dict[Recovery, list[Progress]] = {}
    for solve in solves:
        tried = {attempt.method for attempt in solve.attempts}
        untried = (recovery for recovery in RECOVERIES if recovery.name not in tried)
        if recovery := next((each for each in untried if each.applies(solve)), None):
            queues.setdefault(recovery, []).append(solve)
    for recovery, queue in queues.items():
        for solve, found in zip(queue, recovery.run(queue), strict=True):
            solve.record(recovery.name, found, recovery.gives_lead)
    return [solve for queue in queues.values() for solve in queue]

"""A search, followed by Newton steps that add the last digits."""

from collections.abc import Sequence

import numpy as np

from pyestim.model.model import Point
from pyestim.optimize.effect import NOTHING
from pyestim.optimize.gauss_newton import gauss_newton
from pyestim.optimize.objective import Objective
from pyestim.optimize.solution import Solution, Status
from pyestim.optimize.trust_region import Race, trust_region
from pyestim.support.tolerances import ROUND_OFF

NEWTON_ITERATIONS = 50  # Near a minimum they need under ten, so this is generous.
_POLISH_ITERATIONS, _POLISH_IN_RACE = 20, 4  # after a search; and where many end at poor optima


def polished(
    batch: Objective, points: Sequence[Point], iterations: int = NEWTON_ITERATIONS
) -> list[Solution]:
    """Newton steps to full precision. Without logarithms, they can land on a bound at zero."""
    plain = batch.with_variables(logs=np.zeros_like(batch.variables.logs))
    return gauss_newton(plain, points, iterations)


def descend(
    batch: Objective, starts: Sequence[Point], iterations: int, race: Race | None = None
) -> list[Solution]:
    """Search from each start. One that ends level is OPTIMAL if Newton steps converge there."""
    found = trust_region(batch, starts, batch.options.limit(iterations), race)
    unfinished = (Status.LEVEL, Status.OUTSIDE_LIMITS)
    level = [b for b, solution in enumerate(found) if solution.status in unfinished]
    if level:
        ended = batch.members(level)
        limit = batch.options.limit(_POLISH_IN_RACE if race else _POLISH_ITERATIONS)
        ceilings = np.array([found[b].value for b in level]) * (1 + NOTHING / ended.dof)
        ceilings += (ROUND_OFF * ended.data_size) ** 2
        sharper = polished(ended, [found[b].point for b in level], limit)
        for b, solution, ceiling in zip(level, sharper, ceilings, strict=True):
            if solution.converged and solution.value <= ceiling:
                found[b] = solution
    return found

"""Solves variations of a fit's objective, in batches, from its optimum."""

from collections.abc import Sequence

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.model.model import Point
from pyestim.optimize.objective import Objective
from pyestim.optimize.progress import REFIT, Effort, WarmStart
from pyestim.optimize.search import minimise
from pyestim.optimize.solution import Solution

# Numbers in a batch, at least and for each group: enough to hide Python's overhead, and few enough
# to answer Ctrl-C soon.
_NUMBERS, _NUMBERS_PER_GROUP, _LARGEST_BATCH = 120_000, 3000, 250


def batch_size(estimate: Estimate) -> int:
    """How many refits to solve together. It depends on the problem alone, and never on `n_jobs`."""
    objective, by_ipopt = estimate.objective, estimate.solution.multipliers is not None
    if objective.model.has_cost:  # IPOPT finds every first fit of these.
        by_ipopt = bool(estimate.information.binding) or objective.model.has_kinks
    if by_ipopt or not objective.eliminates_states:
        return 2  # These go through IPOPT one at a time.
    groups, size = estimate.model.groups, estimate.objective.work
    size += objective.likelihood.dense_slopes(len(estimate.data), len(estimate.variables)) // 8
    return int(np.clip(max(_NUMBERS, _NUMBERS_PER_GROUP * len(groups)) // size, 1, _LARGEST_BATCH))


def refit(
    estimate: Estimate,
    batch: Objective,
    starts: Sequence[Point] | None = None,
    effort: Effort = REFIT,
) -> list[Solution]:
    """Solve each member of a batch, from the estimate unless other starts are given."""
    warm = None
    if batch.is_reducible:
        logs = estimate.straightening_logs
        warm = WarmStart(logs, is_ill_conditioned=estimate.is_ill_conditioned)
    if starts is None:
        starts = [estimate.solution.point] * len(batch.data.counts)
        known = [tangent.sensitivities for tangent in estimate.local.tangents.values()]
        warm = warm and warm._replace(sensitivities=known)
        if warm and effort.in_bulk and not warm.is_ill_conditioned:
            warm = warm._replace(taylors=estimate.taylors)
    return minimise(batch, starts, effort, warm)

"""New data sets like the fitted one, for the bootstrap."""

from dataclasses import replace

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.model.model import Point
from pyestim.optimize.joint.deviance import Deviance
from pyestim.optimize.objective import Objective
from pyestim.support.arrays import Floats


def redrawn(
    estimate: Estimate, from_residuals: bool, size: int, random: np.random.Generator
) -> tuple[Objective, list[Point] | None]:
    """A batch of data sets; and if their runs were drawn anew too, a start for each."""
    response, starts = None, None
    if len(variances := estimate.noise.variances_between_runs):
        deviations = _deviations(estimate, from_residuals, size, random) * np.sqrt(variances)
        problem = Deviance(estimate.objective.batch(size), [estimate.solution.point] * size)
        response, starts = problem.simulate(deviations)
    data = estimate.noise.redrawn(size, from_residuals, random, response)
    return replace(estimate.objective, data=data), starts


def _deviations(
    estimate: Estimate, from_residuals: bool, size: int, random: np.random.Generator
) -> Floats:
    """Of unit variance. The fitted ones are shrunk towards zero, so they are scaled up."""
    assert estimate.model.deviations is not None
    fitted, positions = estimate.model.deviations.values, estimate.model.deviations.positions
    drawn = random.standard_normal((size, *fitted.shape))
    for k, has_it in enumerate(estimate.model.users_of(positions).T if from_residuals else ()):
        if (pool := fitted[has_it, k]).std() > 0:
            drawn[:, :, k] = random.choice((pool - pool.mean()) / pool.std(), drawn.shape[:2])
    return drawn

"""Keeps the ends of a profile from resting on the error of a mesh that suits only the optimum."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyestim.analysis.estimate import Estimate
from pyestim.analysis.refinement import fit_on
from pyestim.analysis.tracing import Curve
from pyestim.arrays import Floats
from pyestim.errors import warn
from pyestim.meshing.adaptation import MOST_EQUATIONS, Solved, halved_grids, solve_on
from pyestim.meshing.campaign import MeshedCampaign
from pyestim.model.model import Point
from pyestim.optimize.linearization import Linearization
from pyestim.optimize.objective import Objective
from pyestim.optimize.progress import GLANCE, REFIT
from pyestim.optimize.search import minimise
from pyestim.records import FAILED, FOUND, INTERRUPTED, OPEN

_SAME_HEIGHT = 0.05  # of the root of the rise of S, so about that share of a standard error
_MOST_HALVINGS = 3


@np.errstate(all="ignore")
def confirmed_curves(
    estimate: Estimate,
    campaign: MeshedCampaign,
    trace: Callable[[Estimate], list[Curve]],
    q: Floats,
) -> tuple[Estimate, list[Curve]]:
    """Trace, on ever finer meshes if an end does not hold on one of half the width."""
    curves = trace(estimate)
    if not campaign.meshed or estimate.model.linearized_at or estimate.model.has_cost:
        return estimate, curves
    doubts = [[False, False] for _ in curves]
    try:
        for halvings in range(_MOST_HALVINGS + 1):
            point = estimate.solution.point
            finer = solve_on(campaign.remeshed(halved_grids(campaign), point), point.decisions)
            doubts = [
                [not _holds(estimate, finer, c, side, q[c.parameter]) for side in (0, 1)]
                for c in curves
            ]
            is_last = halvings == _MOST_HALVINGS or campaign.size > MOST_EQUATIONS // 4
            is_last |= any(INTERRUPTED in curve.statuses for curve in curves)
            if not np.any(doubts) or finer is None or is_last:
                break
            found = fit_on(estimate.objective, finer.campaign, finer.point, REFIT)
            if not found.estimate.solution.converged:
                break
            again = trace(found.estimate)
            if any(INTERRUPTED in curve.statuses for curve in again):
                break
            estimate, campaign, curves = found.estimate, found.campaign, again
            doubts = [[False, False] for _ in curves]
    except KeyboardInterrupt:
        warn("Profiling was interrupted while its ends were being checked on a finer mesh.")
    return estimate, [_without(*pair) for pair in zip(curves, doubts, strict=True)]


def _holds(estimate: Estimate, finer: Solved | None, curve: Curve, side: int, q: float) -> bool:
    if curve.statuses[side] not in (FOUND, OPEN):
        return True
    distances = np.abs(curve.places - curve.ends[side])
    at = distances.argmin() if curve.statuses[side] == FOUND else -side
    there = finer and solve_on(finer.campaign, curve.points[at])
    if finer is None or there is None:
        return False
    objective = replace(estimate.objective, model=finer.campaign.model)
    low, high = (_value(objective, own.point) for own in (finer, there))
    rises = (high - low, curve.values[at] - estimate.solution.value)
    fine, coarse = (math.sqrt(max(rise, 0.0) / estimate.scale.variance) for rise in rises)
    return abs(fine - coarse) <= _SAME_HEIGHT if curve.statuses[side] == FOUND else fine < q


def _value(objective: Objective, point: Point) -> float:
    """With the noise estimated anew, if it is joint."""
    if objective.likelihood.joint is None:
        return Linearization(objective, point).value
    held = objective.holding(np.arange(len(point.decisions)), point.decisions[None])
    return minimise(held, [point], GLANCE)[0].value


def _without(curve: Curve, doubts: list[bool]) -> Curve:
    """The curve with its doubtful ends given up."""
    low, high = (math.nan if doubt else end for end, doubt in zip(curve.ends, doubts, strict=True))
    left, right = (
        FAILED if doubt else own for own, doubt in zip(curve.statuses, doubts, strict=True)
    )
    return replace(curve, ends=(low, high), statuses=(left, right))

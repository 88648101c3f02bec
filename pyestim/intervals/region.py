"""The joint confidence region of two parameters.

The region is cut into slices across the first, and the ends of each slice are the ends of a
profile of the second. Unlike a grid or rays, that resolves thin and bent regions.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyestim.accuracy.driver import Support
from pyestim.accuracy.refinement import Fitted
from pyestim.accuracy.supports import Claim, checked, objective_support
from pyestim.estimation.estimate import Estimate
from pyestim.estimation.refits import refit
from pyestim.intervals.curve import Curve
from pyestim.intervals.profile import better_optimum_on, curves_at_once, first_scale, trace_curves
from pyestim.intervals.tracing import ProfileSide, trace
from pyestim.records import FAILED, FOUND, INTERRUPTED, OPEN
from pyestim.results.base import with_columns
from pyestim.results.tables import OFF_MESH, remarked
from pyestim.support.arrays import Floats
from pyestim.support.errors import ArgumentError, listing, warn
from pyestim.support.runner import Execution, check_count, run_in_batches

_DRAWN = 10  # An endless side is cut at this many times its asymptotic length.
_AT_TIP = 1e-5  # a share of the threshold; a slice with less room is a single point


class _Edge(NamedTuple):
    """One end of a slice."""

    x: float
    y: float
    status: str
    claims: Sequence[Claim] = ()
    failures: Sequence[Floats] = ()


class _Outline(NamedTuple):
    curves: list[Curve]  # the profiles of the two parameters
    ring: list[_Edge]


def confidence_region(
    fitted: Fitted, a: object, b: object, threshold: float, points: int, execution: Execution
) -> pd.DataFrame:
    """Points once around the contour, with the other parameters refitted."""
    where, variables = "confidence_region", fitted.estimate.variables
    pair = [variables.find_one(name, where) for name in (a, b)]
    if pair[0] == pair[1]:
        raise ArgumentError(f"{where} needs two different parameters. For one, use profile().")
    fitted.estimate.require_scale("A confidence region")
    count = math.ceil(check_count(points, "points", 8) / 2)
    trace_outline = partial(_outline, pair, threshold, count, execution)
    fitted, (curves, ring), verdict = checked(fitted, trace_outline, _support)
    better_optimum_on(fitted.estimate, curves)
    names, statuses = [variables.names[j] for j in pair], [edge.status for edge in ring]
    if failed := statuses.count(FAILED):
        warn(
            f"{failed} points of the region of {listing(names)} could not be found, because the "
            "model could not be solved there. Their status is 'failed'."
        )
    verdict.warn(f"the region of {listing(names)}")
    owners = np.repeat(np.arange(len(ring)), [len(edge.claims) for edge in ring])
    is_off = np.isin(np.arange(len(ring)), owners[verdict.points_off])
    statuses = remarked(statuses, OFF_MESH, is_off)
    heights = _extent(fitted.estimate, curves[1], math.sqrt(threshold))
    cut = [(x, float(np.clip(y, *heights)) if status == OPEN else y) for x, y, status, *_ in ring]
    return with_columns(pd.DataFrame(cut, columns=names), status=statuses)


def _outline(
    pair: list[int], threshold: float, count: int, execution: Execution, estimate: Estimate
) -> _Outline:
    q = math.sqrt(threshold)
    curves = trace_curves((estimate, np.full(len(estimate.theta), q), False), pair)
    low, high = _extent(estimate, curves[0], q)
    shares = (1 - np.cos(np.linspace(0, np.pi, count))) / 2  # They crowd where the contour turns.
    in_logs = estimate.variables.logs[pair[0]] and low > 0
    values = low * (high / low) ** shares if in_logs else low + shares * (high - low)
    values[[0, -1]] = low, high
    shared, size = (estimate, pair, threshold), curves_at_once(estimate)
    found = run_in_batches(_slices, shared, values, size, execution, "The region")
    sliced = zip(values, found, strict=True)
    slices = [ends or [_Edge(value, math.nan, INTERRUPTED)] * 2 for value, ends in sliced]
    for tip, status in zip((slices[0], slices[-1]), curves[0].statuses, strict=True):
        tip[:] = [edge._replace(status=status) if edge.status == FOUND else edge for edge in tip]
    ring = [ends[0] for ends in slices] + [ends[1] for ends in reversed(slices)] + [slices[0][0]]
    return _Outline(curves, ring)


def _support(fitted: Fitted, outline: _Outline) -> Support:
    claims = [claim for edge in outline.ring for claim in edge.claims]
    failures = [failure for curve in outline.curves for failure in curve.failures]
    failures += [failure for edge in outline.ring for failure in edge.failures]
    is_partial = any(edge.status == INTERRUPTED for edge in outline.ring)
    return objective_support(fitted, claims, failures, is_partial)


def _extent(estimate: Estimate, curve: Curve, q: float) -> tuple[float, float]:
    """The ends of a profile, or where to stop drawing a side that has none."""
    j = curve.parameter
    centre, scale = estimate.theta[j], first_scale(estimate, j)
    reach = _DRAWN * (q * scale if math.isfinite(scale) else abs(centre) or 1.0)
    seen = np.clip(curve.points[[0, -1], j], centre - reach, centre + reach)
    low, high = np.where(np.isin(curve.statuses, (OPEN, FAILED)), seen, curve.ends)
    return float(low), float(high)


def _slices(shared: tuple[Estimate, list[int], float], values: Floats) -> list[list[_Edge]]:
    estimate, (first, second), threshold = shared
    matrix = estimate.covariance.among([first, second])
    within = math.sqrt(abs(matrix[1, 1] - matrix[0, 1] ** 2 / matrix[0, 0]))
    scale = within if 0 < within < math.inf else first_scale(estimate, second)
    sides: list[ProfileSide] = []
    for centre in refit(estimate, estimate.objective.holding([first], values[:, None])):
        room = threshold - (centre.value - estimate.solution.value) / estimate.scale.variance
        for sign in (-1, 1):
            target = math.sqrt(max(room, 0.0))
            side = ProfileSide(second, sign, centre, target, scale, 1.0, (first,))
            if centre.converged and abs(room) <= _AT_TIP * threshold:
                side.status, side.end, side.target = FOUND, centre.point.decisions[second], 0.0
            # A slice that misses the region, or only touches it, rests on its centre.
            side.last = centre if centre.converged else None
            side.failure = None if centre.converged else centre.point.decisions
            sides.append(side)
    trace(estimate, [side for side in sides if side.origin.converged and side.target > 0])
    edges = [
        _Edge(float(value), float(side.end), side.status, side.claims(estimate), side.failures)
        for value, side in zip(np.repeat(values, 2), sides, strict=True)
    ]
    return [edges[k : k + 2] for k in range(0, len(edges), 2)]

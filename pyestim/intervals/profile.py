"""Profile likelihoods of single parameters."""

import itertools
import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from pyestim.accuracy.refinement import Fitted
from pyestim.accuracy.supports import checked
from pyestim.estimation.estimate import Estimate
from pyestim.estimation.refits import batch_size, refit
from pyestim.intervals.curve import Curve, curves_off, curves_support, without_false_ends
from pyestim.intervals.hypotheses import report_better_optimum
from pyestim.intervals.tracing import ProfileSide, trace
from pyestim.records import FAILED, FIXED
from pyestim.results.base import with_columns
from pyestim.results.profile import Profile, sided_intervals
from pyestim.results.tables import OFF_MESH, remarked
from pyestim.support.arrays import Floats, ratio
from pyestim.support.errors import listing
from pyestim.support.runner import Execution, PartlyDone, run_in_batches

_STRIDE, _SMOOTH_STRIDE = 0.55, 0.1  # shares of q: two steps to an end, or ten for a curve
_QUICK = 6000  # the `work` of the curves in one job
_FIRST_STEP = 0.01  # of a parameter's size, where a custom objective gives no better scale


def profile(
    fitted: Fitted,
    chosen: Sequence[int],
    level: float,
    distribution: str | None,
    smooth: bool,
    execution: Execution,
) -> Profile:
    """Trace each chosen parameter that is not fixed out to τ = q; with many points if `smooth`."""
    original = fitted.estimate
    original.require_scale("A profile")
    q = original.quantiles(level, distribution)
    common = original.scale.under(distribution).quantile(level)
    names = original.variables.parameters
    free = [j for j in chosen if original.variables.movable[j]]

    def trace_all(on: Estimate) -> list[Curve]:
        shared, size = (on, q, smooth), curves_at_once(on)
        found = run_in_batches(trace_curves, shared, free, size, execution, "Profiling")
        return [curve or Curve.interrupted(on, j) for j, curve in zip(free, found, strict=True)]

    finer, curves, verdict = checked(fitted, trace_all, partial(curves_support, is_drawn=smooth))
    estimate = finer.estimate
    if not fitted.campaign.needs_check:
        curves, verdict = without_false_ends(estimate, curves, verdict, smooth)
    off = curves_off(estimate, curves, verdict, smooth)
    verdict.warn(f"the profile of {listing(names[j] for j in off)}", unless=fitted.has_warned)
    frames = {}
    for curve in curves:
        frame = pd.DataFrame(curve.points[:, : len(names)], columns=names)
        rise = (curve.values - estimate.solution.value) / estimate.scale.variance
        rise *= (common / q[curve.parameter]) ** 2  # so that one threshold serves all
        frames[names[curve.parameter]] = with_columns(frame, objective=curve.values, rise=rise)
    sides = {curve.parameter: (curve.ends, curve.statuses) for curve in curves}
    reach = _reach(estimate, curves, q)
    intervals = sided_intervals(original.variables, original.theta, chosen, sides, "profile", reach)
    intervals["status"] = remarked(intervals["status"], OFF_MESH, np.isin(chosen, off))
    if (better := better_optimum_on(estimate, curves)) is not None:
        intervals.loc[intervals["status"] != FIXED, "status"] += "; better optimum"
    statuses = pd.DataFrame([c.statuses for c in curves], list(frames), ["lower", "upper"])
    return Profile(level, common**2, statuses, better, frames, intervals)


def _reach(estimate: Estimate, curves: Sequence[Curve], q: Floats) -> str:
    """In words, how far each side that failed is known to stay under its threshold."""
    parts = []
    for curve in curves:
        j = curve.parameter
        rise = (curve.values - estimate.solution.value) / estimate.scale.variance
        inside = curve.points[rise <= q[j] ** 2, j]
        for status, way, pick in zip(curve.statuses, ("down", "up"), (np.min, np.max), strict=True):
            if status == FAILED and len(inside) > 1:
                parts.append(f"{estimate.variables.names[j]} {way} to {pick(inside):.4g}")
    return f"The data allow at least {listing(parts)}. " if parts else ""


def better_optimum_on(estimate: Estimate, curves: Sequence[Curve]) -> pd.Series | None:
    """Warn if anything that was solved on the way beats the fit."""
    optima = [estimate.solution, *(solution for curve in curves for solution in curve.optima)]
    values = np.hstack([*(curve.values for curve in curves), *(s.value for s in optima)])
    points = np.vstack([*(curve.points for curve in curves), *(s.point.decisions for s in optima)])
    return report_better_optimum(estimate, values, points)


def curves_at_once(estimate: Estimate) -> int:
    """How many curves to trace in one job. Each has two sides, and takes many rounds of refits."""
    # They all end late, so Ctrl-C would lose them all. Only quick ones are traced in numbers.
    most = max(_QUICK // estimate.objective.work, 1)
    return int(np.clip(batch_size(estimate) // 4, 1, most))


def first_scale(estimate: Estimate, j: int) -> float:
    """The standard error, or for a parameter at a bound the one with all others held."""
    if estimate.model.has_cost:
        return _FIRST_STEP * (abs(estimate.theta[j]) or 1.0)
    variance = estimate.covariance.variances[j]
    if not variance > 0:
        information = estimate.information.root.column_lengths[[j]] ** 2
        variance = ratio(estimate.scale.variance, information, math.inf)[0]
    return math.sqrt(variance)


def trace_curves(shared: tuple[Estimate, Floats, bool], parameters: list[int]) -> list[Curve]:
    estimate, q, smooth = shared
    origin, stride = estimate.solution, _SMOOTH_STRIDE if smooth else _STRIDE
    ways = itertools.product(parameters, (-1, 1))
    scales = {j: first_scale(estimate, j) for j in parameters}
    sides = [ProfileSide(j, sign, origin, q[j], scales[j], stride, (), smooth) for j, sign in ways]
    pairs = list(zip(sides[::2], sides[1::2], strict=True))
    try:
        trace(estimate, sides)
        return [_curve(estimate, low, high, release=True) for low, high in pairs]
    except KeyboardInterrupt:
        done = (pair if all(side.is_finished for side in pair) else None for pair in pairs)
        raise PartlyDone(
            [sides and _curve(estimate, *sides, release=False) for sides in done]
        ) from None


def _curve(estimate: Estimate, low: ProfileSide, high: ProfileSide, release: bool) -> Curve:
    """With `release`, any other valleys that it came into are followed to their bottom."""
    origin = estimate.solution
    points = np.array([*low.decisions, origin.point.decisions, *high.decisions])
    values = np.array([*low.values, origin.value, *high.values])
    order = np.lexsort((values, points[:, low.parameter]))
    order = order[np.unique(points[order, low.parameter], return_index=True)[1]]
    ends, statuses = (low.end, high.end), (low.status, high.status)
    valleys = [side.valley for side in (low, high) if side.valley is not None and release]
    released = refit(estimate, estimate.objective, valleys) if valleys else []
    optima = tuple(solution for solution in released if solution.converged)
    claims, failures = low.claims(estimate) + high.claims(estimate), low.failures + high.failures
    values, points = values[order], points[order]
    return Curve(low.parameter, values, points, ends, statuses, optima, claims, failures)

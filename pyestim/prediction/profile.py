"""Searches the profile likelihood of a predicted quantity for its ends, one pull at a time."""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyestim.accuracy.driver import Support, Verdict, on_adequate_mesh
from pyestim.accuracy.refinement import Fitted
from pyestim.estimation.estimate import Estimate
from pyestim.estimation.refits import batch_size
from pyestim.intervals.curve import Curve, curves_off, curves_support
from pyestim.intervals.profile import better_optimum_on
from pyestim.intervals.tracing import end_near, in_step
from pyestim.meshing.adaptation import Solved
from pyestim.optimize.progress import REFIT
from pyestim.optimize.solution import Solution
from pyestim.prediction.delta_method import Prediction, Quantity
from pyestim.prediction.meshes import Band, band_supports, on_other_mesh
from pyestim.prediction.pull import (
    ON_THRESHOLD,
    SOFTNESS,
    BandRows,
    BandSide,
    PulledFit,
    Request,
    pulled,
    rows_of,
)
from pyestim.records import AT_BOUND, FAILED, FOUND, OPEN
from pyestim.support.arrays import Floats, Mask
from pyestim.support.runner import Execution, run_in_batches

# The least softness. A pull's curvature grows as 1/softness², so a firmer one would leave the
# refits ill-conditioned, and the slack that gives the slope would be lost in their tolerance.
_FIRMEST = 0.003
_MOST_SOLVES, _MOST_FAILURES, _GROWTH = 80, 8, 3.0
_STUCK, _LEVEL = 1e-6, 2e-3  # shares of the distance, and of the gap
_FAR, _FARTHEST = 1e3, 1e9  # times the quantity's size: for a level side, and for any
_MOST_ROWS = 30  # in one job
_MOST_PARAMETERS = 30  # at whose ends another branch is looked for
_HALVINGS, _POLE = 20, 1e3  # Over so many halvings of the way to a pole, a quantity grows by more.


def _search(estimate: Estimate, side: BandSide) -> Generator[Request, PulledFit | None, None]:
    q, size = side.target, max(side.stderr, abs(side.centre))
    start = side.start or estimate.solution.point
    inner = latest = PulledFit(0.0, 0.0, 1 / side.stderr, estimate.solution.value, start)
    outer, reach, failures, stuck, level = math.inf, math.inf, 0, 0, 0
    softness = SOFTNESS

    def finish(status: str, distance: float) -> None:
        side.status, side.end = status, side.centre + side.sign * distance

    for _ in range(_MOST_SOLVES):
        length = 1 / latest.rate if latest.rate > 0 else math.inf
        wanted = latest.distance + (q - latest.tau) * length
        if abs(latest.tau - q) < ON_THRESHOLD * q:
            is_near = abs(wanted - latest.distance) < size
            return finish(*end_near(estimate, latest, wanted if is_near else latest.distance))
        if not inner.distance < wanted < outer:
            wanted = (inner.distance + outer) / 2
        longest = min(max(_GROWTH * inner.distance, q * side.stderr), reach)
        wanted = min(wanted, inner.distance + longest)
        step = wanted - inner.distance
        sigma = softness * min(length, max(step, side.stderr), 10 * (outer - inner.distance), reach)
        # The data will pull back, so the made-up measurement lies that much further out.
        beyond = sigma**2 * min(latest.tau + (wanted - latest.distance) / length, q) / length
        found = yield Request(wanted + max(beyond, 0.0), sigma, inner.point)
        if found is None:
            if level >= 2 and inner.distance > 0.03 * _FAR * size:
                return finish(OPEN, math.inf)  # Round-off has caught up with the model.
            if (failures := failures + 1) > _MOST_FAILURES:
                return finish(AT_BOUND, inner.distance) if stuck else None
            reach = step / 3
            continue
        side.probes.append(found)
        latest, reach = found, 2 * reach
        if math.isfinite(outer) and not inner.distance < found.distance < outer:
            # Where the profile bends over, a soft pull slides past the place that it aims at.
            softness = max(softness / _GROWTH, _FIRMEST)
        if found.tau > q:
            outer = min(outer, found.distance)
        else:
            gain = found.distance - inner.distance
            stuck = stuck + 1 if gain < _STUCK * max(found.distance, side.stderr) else 0
            has_risen = not abs(found.tau - inner.tau) < _LEVEL * (q - found.tau)
            is_level = gain > inner.distance and not has_risen
            level, inner = level + 1 if is_level else 0, found if gain > 0 else inner
        if stuck == 2 and math.isinf(outer):
            return finish(AT_BOUND, inner.distance)
        if outer - inner.distance < _STUCK * inner.distance:
            return finish(FOUND, outer)
        if math.isinf(outer) and inner.distance > size * (_FAR if level >= 2 else _FARTHEST):
            return finish(OPEN, math.inf)
    return None


def _trace_job(shared: tuple[Estimate, BandRows], rows: Sequence[int]) -> list[Curve]:
    estimate, every = shared
    sides = every.sides(rows)
    _follow(estimate, every.quantity, sides)
    others = _other_branches(estimate, every.quantity, sides)
    _follow(estimate, every.quantity, list(others.values()))
    for i, other in others.items():
        if other.status == FAILED:  # That branch may reach further, so the end is not known.
            sides[i] = replace(other, probes=sides[i].probes + other.probes)
        elif other.sign * (other.end - sides[i].end) > 0:
            sides[i] = other
    return [_curve(estimate, *pair) for pair in zip(sides[::2], sides[1::2], strict=True)]


def _other_branches(
    estimate: Estimate, quantity: Quantity, sides: list[BandSide]
) -> dict[int, BandSide]:
    """A quantity that turns within the confidence region can reach further the other way round.

    That shows at the linear ends of the parameters, as a large change against the gradient.
    """
    point, errors = estimate.solution.point, np.nan_to_num(estimate.covariance.stderr, posinf=0.0)
    named = quantity.positions[quantity.positions < len(errors)]
    if not len(named := named[errors[named] > 0][:_MOST_PARAMETERS]):
        return {}
    steps = np.zeros((len(named), len(point.decisions)))
    covariance = np.nan_to_num(estimate.covariance.rows(named), posinf=0.0)
    steps[:, : len(errors)] = sides[0].target * covariance / errors[named, None]
    ends = estimate.variables.clip(point.decisions + np.vstack([steps, -steps]))
    ends = np.where(estimate.variables.logs & (ends <= 0), point.decisions, ends)
    values, linear = quantity.at(ends)[0], replace(quantity, is_linear=True).at(ends)[0]
    others = {}
    for i, side in enumerate(sides):
        gains, expected = (side.sign * (x[:, side.row] - side.centre) for x in (values, linear))
        gains = np.where(np.isfinite(gains) & (expected <= 0), gains, 0.0)
        far = np.flatnonzero(gains > (least := abs(side.end - side.centre) / 2))
        if len(far) and math.isfinite(sides[i ^ 1].end):
            # The opposite side ends before any pole, so what lies beyond one is another valley.
            gains[far[_beyond_pole(quantity, side, point.decisions, ends[far], gains[far])]] = 0.0
        if gains.max() > least:
            start = replace(point, decisions=ends[gains.argmax()])
            stderr = gains.max() / side.target
            others[i] = BandSide(side.row, side.sign, side.centre, stderr, side.target, start=start)
    return others


def _beyond_pole(
    quantity: Quantity, side: BandSide, origin: Floats, ends: Floats, gains: Floats
) -> Mask:
    """Whether the quantity changes sides through infinity on the way to each end, as 1/k does."""
    before, after, nearest = np.broadcast_to(origin, ends.shape), ends, gains
    for _ in range(_HALVINGS):
        middle = (before + after) / 2
        distance = side.sign * (quantity.at(middle)[0][:, side.row] - side.centre)
        is_past = (distance > 0)[:, None]
        before, after = np.where(is_past, before, middle), np.where(is_past, middle, after)
        nearest = np.where(distance > 0, distance, nearest)
    return nearest > _POLE * gains


def _follow(estimate: Estimate, quantity: Quantity, sides: list[BandSide]) -> None:
    """Search all sides to their ends, with the refits of each round in one batch."""

    def solve(wanted: dict[int, Request]) -> list[PulledFit | None]:
        return pulled(estimate, quantity, [(sides[i], each) for i, each in wanted.items()], REFIT)

    in_step([_search(estimate, side) for side in sides], solve)


def _curve(estimate: Estimate, low: BandSide, high: BandSide) -> Curve:
    met: list[PulledFit | Solution] = [*low.probes, estimate.solution, *high.probes]
    values, points = np.array([p.value for p in met]), np.array([p.point.decisions for p in met])
    claims = [claim for side in (low, high) for claim in side.claims()]
    failed = [side for side in (low, high) if side.status == FAILED and side.probes]
    failures = [side.probes[-1].point.decisions for side in failed]
    ends, statuses = (low.end, high.end), (low.status, high.status)
    return Curve(low.row, values, points, ends, statuses, (), claims, failures)


class _Traced(NamedTuple):
    fitted: Fitted
    prediction: Prediction
    curves: list[Curve]


def profile_ends(
    fitted: Fitted,
    prediction: Prediction,
    level: float,
    distribution: str | None,
    execution: Execution,
) -> tuple[Prediction, list[Curve], list[Verdict]]:
    """The profile of each target that has an error to speak of, on meshes that suit them all.

    Each verdict has a column for each target.
    """
    estimate = fitted.estimate
    estimate.require_scale("A profile")

    def traced(on: Fitted, prediction: Prediction) -> _Traced:
        every = rows_of(estimate, prediction, level, distribution)
        sized = replace(prediction, variances=prediction.variances._replace(total=every.stderr**2))
        rows = np.flatnonzero(~sized.is_negligible & np.isfinite(every.stderr)).tolist()
        size = int(np.clip(batch_size(on.estimate) // 4, 1, _MOST_ROWS))
        found = run_in_batches(_trace_job, (on.estimate, every), rows, size, execution, "Profiling")
        curves = [c or Curve.interrupted(estimate, i) for i, c in zip(rows, found, strict=True)]
        return _Traced(on, prediction, curves)

    def supports(found: _Traced) -> list[Support]:
        rows = np.array([c.parameter for c in found.curves for _ in c.claims], dtype=np.intp)
        points = [claim.point.decisions for curve in found.curves for claim in curve.claims]
        decisions = np.reshape(points, (-1, len(estimate.variables)))
        quantity = found.prediction.quantity
        ends = quantity.at(decisions)[0][np.arange(len(rows)), rows] if len(rows) else np.empty(0)
        band = Band(found.prediction, quantity.inputs_at(decisions), rows, ends)
        return [curves_support(found.fitted, found.curves), *band_supports(fitted, band)]

    def repeat(found: _Traced, finer: list[Solved]) -> _Traced | None:
        on = found.fitted.on(finer[0])
        moved = on_other_mesh(fitted, found.prediction, finer[1]) if finer[1:] else found.prediction
        return traced(on, moved) if on and moved else None

    last, verdicts = on_adequate_mesh(traced(fitted, prediction), supports, repeat)
    better_optimum_on(last.fitted.estimate, last.curves)
    off_rows = curves_off(last.fitted.estimate, last.curves, verdicts[0])
    off = np.isin(np.arange(len(prediction.targets)), off_rows)
    errors = np.where(off, verdicts[0].errors.max(initial=0.0), 0.0)
    by_row = replace(verdicts[0], errors=errors[None], off=off[None])
    return last.prediction, last.curves, [by_row, *verdicts[1:]]

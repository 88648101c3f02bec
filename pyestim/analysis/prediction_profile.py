"""The profile likelihood of a predicted quantity.

A made-up measurement pulls the quantity towards a value, and the fit is repeated. Wherever that
ends, no other point with the same quantity fits the data better, so it lies on the profile (Kreutz,
Raue and Timmer 2012). The pull that is left there gives the slope, for a Newton step to the end.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pyestim.analysis.estimate import Estimate
from pyestim.analysis.nonlinearity import LINEAR_ENOUGH, can_be_checked
from pyestim.analysis.prediction import Prediction, Quantity
from pyestim.analysis.profile import better_optimum_on
from pyestim.analysis.profile_mesh import confirmed_curves
from pyestim.analysis.refits import batch_size, refit
from pyestim.analysis.runner import Execution, chunks, run_in_batches
from pyestim.analysis.tracing import Curve
from pyestim.arrays import Floats, Indices, Mask, distinct, ratio
from pyestim.likelihood.terms import PriorValues
from pyestim.meshing.campaign import MeshedCampaign
from pyestim.model.model import Point
from pyestim.optimize.progress import GLANCE, REFIT, Effort
from pyestim.records import AT_BOUND, FAILED, FOUND, INTERRUPTED, OPEN

_SOFTNESS = 0.3  # the σ of the pull, as a share of the distance in which τ rises by one
_FIRMEST = 0.003
_MOST_SOLVES, _MOST_FAILURES, _GROWTH = 80, 8, 3.0
_ON_THRESHOLD, _STUCK, _LEVEL = 3e-4, 1e-6, 2e-3  # shares of q, of the distance, and of the gap
_FAR, _FARTHEST = 1e3, 1e9  # times the quantity's size: for a level side, and for any
_FEWEST_CHECKED, _MOST_CHECKED = 6, 30  # rows of a linear band


@dataclass(frozen=True, eq=False)
class Pull:
    """The made-up measurement of one row of a quantity. A batch has one for each member."""

    quantity: Quantity
    rows: Indices
    towards: Floats
    weights: Floats
    variance: float = 1.0
    is_penalty: bool = True

    def expand(self, decisions: Floats) -> PriorValues:
        quantity, every = self.quantity, np.atleast_2d(decisions)
        values, slopes = quantity.at(every, with_slopes=True)
        own = (np.arange(len(every)), np.broadcast_to(self.rows, len(every)))
        jacobian = np.zeros(every.shape)
        jacobian[:, quantity.positions] = slopes[own]
        jacobian[:, : quantity.drift.shape[1]] += quantity.drift[own[1]]
        jacobian = np.nan_to_num(jacobian * np.reshape(self.weights, (-1, 1)), posinf=0, neginf=0)
        residuals = (self.weights * (self.towards - values[own])).reshape(*decisions.shape[:-1], 1)
        return PriorValues(residuals**2, residuals, jacobian.reshape(*residuals.shape, -1))

    def members(self, rows: Any) -> Pull:
        return replace(
            self, rows=self.rows[rows], towards=self.towards[rows], weights=self.weights[rows]
        )


class _Probe(NamedTuple):
    distance: float  # of the quantity from its estimate, outwards
    tau: float  # the root of the rise of S/s²
    rate: float  # dτ/d(distance)
    value: float
    point: Point


class _Request(NamedTuple):
    distance: float
    sigma: float
    start: Point


@dataclass
class _Side:
    row: int
    sign: int
    centre: float
    stderr: float  # about the distance in which τ rises by one
    target: float
    status: str = FAILED
    end: float = math.nan
    probes: list[_Probe] = field(default_factory=list)
    start: Point | None = None  # on another branch than the one that leaves the estimate


class _Rows(NamedTuple):
    """What the sides of each row start from."""

    quantity: Quantity
    centres: Floats
    stderr: Floats
    targets: Floats

    def sides(self, rows: Sequence[int]) -> list[_Side]:
        return [
            _Side(i, sign, self.centres[i], self.stderr[i], self.targets[i])
            for i in rows
            for sign in (-1, 1)
        ]


def _rows(
    estimate: Estimate, prediction: Prediction, level: float, distribution: str | None
) -> _Rows:
    total, _, between, along = prediction.variances
    quantity, information, s2 = prediction.quantity, estimate.information, estimate.scale.variance
    along = np.nan_to_num(along)
    scales = [estimate.scale_along(own[None]).under(distribution) for own in along]
    inflation = np.array([scale.variance / s2 for scale in scales])
    # A parameter at a bound has no error, but may still leave it.
    reach = np.zeros(len(quantity.origin))
    reach[: len(estimate.theta)] = ratio(information.at_bound, (information.root**2).sum(axis=0))
    off_bounds = s2 * quantity.compiled.gradient**2 @ reach[quantity.positions]
    stderr = np.sqrt(np.maximum(total - between, 0.0) / inflation + off_bounds)
    targets = np.sqrt(inflation * [scale.threshold(level, 1) for scale in scales])
    return _Rows(quantity, prediction.values, stderr, targets)


def _pulled(
    estimate: Estimate, quantity: Quantity, asked: Sequence[tuple[_Side, _Request]], effort: Effort
) -> list[_Probe | None]:
    s = math.sqrt(estimate.scale.variance)
    pull = Pull(
        quantity,
        np.array([side.row for side, _ in asked]),
        np.array([side.centre + side.sign * own.distance for side, own in asked]),
        np.array([s / own.sigma for _, own in asked]),
    )
    objective = replace(estimate.objective, likelihood=estimate.objective.likelihood + pull)
    solutions = refit(
        estimate, objective.batch(len(asked)), [own.start for _, own in asked], effort
    )
    left = pull.expand(np.array([own.point.decisions for own in solutions])).residuals[:, 0]
    probes: list[_Probe | None] = []
    for (side, request), solution, residual in zip(asked, solutions, left.tolist(), strict=True):
        value, slack = solution.value - residual**2, side.sign * residual / s * request.sigma
        tau = (
            math.sqrt(max(value - estimate.solution.value, 0.0)) / s
            if math.isfinite(value)
            else math.nan
        )
        rate = slack / request.sigma**2 / max(tau, _ON_THRESHOLD)
        probe = _Probe(request.distance - slack, tau, rate, value, solution.point)
        probes.append(probe if solution.converged and math.isfinite(tau) else None)
    return probes


def _search(estimate: Estimate, side: _Side) -> Generator[_Request, _Probe | None, None]:
    q, size = side.target, max(side.stderr, abs(side.centre))
    inner = latest = _Probe(
        0.0, 0.0, 1 / side.stderr, estimate.solution.value, side.start or estimate.solution.point
    )
    outer, reach, failures, stuck, level = math.inf, math.inf, 0, 0, 0

    softness = _SOFTNESS

    def finish(status: str, distance: float) -> None:
        side.status, side.end = status, side.centre + side.sign * distance

    for _ in range(_MOST_SOLVES):
        length = 1 / latest.rate if latest.rate > 0 else math.inf
        wanted = latest.distance + (q - latest.tau) * length
        if abs(latest.tau - q) < _ON_THRESHOLD * q:
            return finish(
                FOUND, wanted if abs(wanted - latest.distance) < size else latest.distance
            )
        if not inner.distance < wanted < outer:
            wanted = (inner.distance + outer) / 2
        wanted = min(
            wanted, inner.distance + min(max(_GROWTH * inner.distance, q * side.stderr), reach)
        )
        step = wanted - inner.distance
        sigma = softness * min(length, max(step, side.stderr), 10 * (outer - inner.distance), reach)
        # The data will pull back, so the made-up measurement lies that much further out.
        beyond = sigma**2 * min(latest.tau + (wanted - latest.distance) / length, q) / length
        found = yield _Request(wanted + max(beyond, 0.0), sigma, inner.point)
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
            is_level = gain > inner.distance and abs(found.tau - inner.tau) < _LEVEL * (
                q - found.tau
            )
            level, inner = level + 1 if is_level else 0, found if gain > 0 else inner
        if stuck == 2 and math.isinf(outer):
            return finish(AT_BOUND, inner.distance)
        if outer - inner.distance < _STUCK * inner.distance:
            return finish(FOUND, outer)
        if math.isinf(outer) and inner.distance > size * (_FAR if level >= 2 else _FARTHEST):
            return finish(OPEN, math.inf)
    return None


def _trace_job(shared: tuple[Estimate, _Rows], rows: Sequence[int]) -> list[Curve]:
    estimate, every = shared
    sides = every.sides(rows)
    _follow(estimate, every.quantity, sides)
    others = _other_branches(estimate, every.quantity, sides)
    _follow(estimate, every.quantity, list(others.values()))
    for i, other in others.items():
        if other.sign * (other.end - sides[i].end) > 0:
            sides[i] = other
    return [_curve(estimate, *pair) for pair in zip(sides[::2], sides[1::2], strict=True)]


def _other_branches(estimate: Estimate, quantity: Quantity, sides: list[_Side]) -> dict[int, _Side]:
    """A quantity that turns within the confidence region can reach further the other way round.

    That shows at the linear ends of the parameters, as a large change against the gradient.
    """
    point, covariance = estimate.solution.point, np.nan_to_num(estimate.covariance, posinf=0.0)
    errors = np.sqrt(np.diag(covariance))
    named = quantity.positions[quantity.positions < len(errors)]
    if not len(named := named[errors[named] > 0][:_MOST_CHECKED]):
        return {}
    steps = np.zeros((len(named), len(point.decisions)))
    steps[:, : len(errors)] = sides[0].target * covariance[named] / errors[named, None]
    ends = estimate.variables.clip(point.decisions + np.vstack([steps, -steps]))
    ends = np.where(estimate.variables.logs & (ends <= 0), point.decisions, ends)
    values, linear = quantity.at(ends)[0], replace(quantity, is_linear=True).at(ends)[0]
    others = {}
    for i, side in enumerate(sides):
        gains, expected = (side.sign * (own[:, side.row] - side.centre) for own in (values, linear))
        gains = np.where(np.isfinite(gains) & (expected <= 0), gains, 0.0)
        if gains.max() > abs(side.end - side.centre) / 2:
            start = replace(point, decisions=ends[gains.argmax()])
            stderr = gains.max() / side.target
            others[i] = _Side(side.row, side.sign, side.centre, stderr, side.target, start=start)
    return others


def _follow(estimate: Estimate, quantity: Quantity, sides: list[_Side]) -> None:
    """Search all sides to their ends, with the refits of each round in one batch."""
    searches = {i: _search(estimate, side) for i, side in enumerate(sides)}
    answers: dict[int, _Probe | None] = dict.fromkeys(searches)
    while answers:
        wanted = {}
        for i, answer in answers.items():
            try:
                wanted[i] = searches[i].send(answer)
            except StopIteration:
                continue
        asked = [(sides[i], request) for i, request in wanted.items()]
        found = _pulled(estimate, quantity, asked, REFIT) if asked else []
        answers = dict(zip(wanted, found, strict=True))


def _curve(estimate: Estimate, low: _Side, high: _Side) -> Curve:
    met = [(low.centre, estimate.solution.value, estimate.solution.point.decisions)]
    for side in (low, high):
        met += [
            (side.centre + side.sign * p.distance, p.value, p.point.decisions) for p in side.probes
        ]
    places, values, points = map(np.array, zip(*sorted(met, key=lambda own: own[0]), strict=True))
    return Curve(
        low.row, values, points, (low.end, high.end), (low.status, high.status), (), places
    )


def profile_ends(
    fitted: Estimate,
    campaign: MeshedCampaign,
    prediction: Prediction,
    level: float,
    distribution: str | None,
    execution: Execution,
) -> dict[int, Curve]:
    """By row, the profile of each target that has an error to speak of."""
    fitted.require_scale("A profile")
    every = _rows(fitted, prediction, level, distribution)
    sized = replace(prediction, variances=prediction.variances._replace(total=every.stderr**2))
    rows = np.flatnonzero(~sized.is_negligible & np.isfinite(every.stderr)).tolist()
    missing = (
        np.empty(0),
        np.empty((0, len(fitted.variables))),
        (math.nan,) * 2,
        (INTERRUPTED,) * 2,
    )

    def trace_all(on: Estimate) -> list[Curve]:
        size = int(np.clip(batch_size(on) // 4, 1, _MOST_CHECKED))
        found = run_in_batches(_trace_job, (on, every), rows, size, execution, "Profiling")
        return [curve or Curve(i, *missing) for i, curve in zip(rows, found, strict=True)]

    if not rows:
        return {}
    estimate, curves = confirmed_curves(fitted, campaign, trace_all, every.targets)
    better_optimum_on(estimate, curves)
    return {curve.parameter: curve for curve in curves}


def nonlinear_rows(estimate: Estimate, prediction: Prediction) -> Mask:
    """Those whose linear 95% band fails. Of many, a few are checked for their neighbours too."""
    nonlinear = np.zeros(len(prediction.values), dtype=bool)
    if not can_be_checked(estimate):
        return nonlinear
    every = _rows(estimate, prediction, 0.95, None)
    usable = np.flatnonzero(
        ~prediction.is_negligible & np.isfinite(every.stderr) & (every.stderr > 0)
    )
    output = distinct(prediction.targets[i].output for i in usable)[1]
    most = np.clip(batch_size(estimate) // 2, _FEWEST_CHECKED, _MOST_CHECKED)
    speaker = np.empty(len(usable), dtype=np.intp)
    for k in np.unique(output):
        own = usable[output == k]
        spacing = max((len(own) - 1) / max(most // (output.max() + 1) - 1, 2), 1.0)
        speaker[output == k] = own[
            (np.round(np.arange(len(own)) / spacing) * spacing).round().astype(int)
        ]
    sides, start = every.sides(np.unique(speaker).tolist()), estimate.solution.point
    for part in chunks(len(sides), batch_size(estimate)):
        asked = [
            (
                side,
                _Request(
                    (1 + _SOFTNESS**2) * side.target * side.stderr, _SOFTNESS * side.stderr, start
                ),
            )
            for side in sides[part.start : part.stop]
        ]
        for (side, _), found in zip(
            asked, _pulled(estimate, every.quantity, asked, GLANCE), strict=True
        ):
            # The pull is soft, so τ is carried along its slope to where the band ends.
            tau = (
                found.tau + found.rate * (side.target * side.stderr - found.distance)
                if found
                else math.nan
            )
            nonlinear[side.row] |= not abs(tau / side.target - 1) <= LINEAR_ENOUGH
    nonlinear[usable] = nonlinear[speaker]
    total, _, between, _ = prediction.variances
    sizes = prediction.with_spread(np.tile(total - between, (2, 1)), every.targets)[:, usable]
    nonlinear[usable] |= (
        np.abs(np.sqrt(ratio(sizes, total[usable], 1.0)) - 1) > LINEAR_ENOUGH
    ).any(axis=0)
    return nonlinear

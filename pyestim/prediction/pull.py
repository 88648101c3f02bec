"""Finds one point on the profile likelihood of a predicted quantity.

A made-up measurement pulls the quantity towards a value, and the fit is repeated. Wherever that
ends, no other point with the same quantity fits the data better, so it lies on the profile (Kreutz,
Raue and Timmer 2012). The pull that is left there gives the slope, for a Newton step to the end.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pyestim.accuracy.supports import Claim
from pyestim.estimation.estimate import Estimate
from pyestim.estimation.refits import batch_size, refit
from pyestim.intervals.hypotheses import LINEAR_ENOUGH, can_be_checked
from pyestim.likelihood.terms import PriorValues
from pyestim.model.model import Point
from pyestim.optimize.progress import STEPS_ONLY, Effort
from pyestim.prediction.delta_method import Prediction, Quantity
from pyestim.records import FAILED, FOUND
from pyestim.support.arrays import Floats, Indices, Mask, distinct, ratio
from pyestim.support.runner import chunks

SOFTNESS = 0.3  # the σ of the pull, as a share of the distance in which τ rises by one
ON_THRESHOLD = 3e-4  # a τ, or a share of q, that is too small to matter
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

    @property
    def positions(self) -> Indices:
        return np.union1d(self.quantity.positions, np.arange(self.quantity.drift.shape[1]))

    def expand(self, decisions: Floats) -> PriorValues:
        quantity, every = self.quantity, np.atleast_2d(decisions)
        values, slopes = quantity.at(every, with_slopes=True)
        entries = (np.arange(len(every)), np.broadcast_to(self.rows, len(every)))
        jacobian = np.zeros(every.shape)
        jacobian[:, quantity.positions] = slopes[entries]
        jacobian[:, : quantity.drift.shape[1]] += quantity.drift[entries[1]]
        jacobian = np.nan_to_num(jacobian * np.reshape(self.weights, (-1, 1)), posinf=0, neginf=0)
        gaps = self.towards - values[entries]
        residuals = (self.weights * gaps).reshape(*decisions.shape[:-1], 1)
        return PriorValues(residuals**2, residuals, jacobian.reshape(*residuals.shape, -1))

    def members(self, rows: Any) -> Pull:
        if not np.ndim(self.rows):  # It is one member's, and so the same for all of a new batch.
            return self
        towards, weights = self.towards[rows], self.weights[rows]
        return replace(self, rows=self.rows[rows], towards=towards, weights=weights)


class PulledFit(NamedTuple):
    distance: float  # of the quantity from its estimate, outwards
    tau: float  # the root of the rise of S/s²
    rate: float  # dτ/d(distance)
    value: float
    point: Point


class Request(NamedTuple):
    distance: float
    sigma: float
    start: Point


@dataclass
class BandSide:
    row: int
    sign: int
    centre: float
    stderr: float  # about the distance in which τ rises by one
    target: float
    status: str = FAILED
    end: float = math.nan
    probes: list[PulledFit] = field(default_factory=list)
    start: Point | None = None  # on another branch than the one that leaves the estimate

    def claims(self) -> list[Claim]:
        """What it says of the point that is nearest to its end, or furthest out if it has none."""
        if not self.probes:
            return []
        if self.status == FOUND:
            last = min(self.probes, key=lambda probe: abs(probe.tau - self.target))
            return [Claim(last.point, last.value)]
        last = max(self.probes, key=lambda probe: probe.distance)
        return [Claim(last.point, last.value, under=self.target**2)]


class BandRows(NamedTuple):
    """What the sides of each row start from."""

    quantity: Quantity
    centres: Floats
    stderr: Floats
    targets: Floats

    def sides(self, rows: Sequence[int]) -> list[BandSide]:
        ways = itertools.product(rows, (-1, 1))
        return [BandSide(i, s, self.centres[i], self.stderr[i], self.targets[i]) for i, s in ways]


def rows_of(
    estimate: Estimate, prediction: Prediction, level: float, distribution: str | None
) -> BandRows:
    total, _, between, along = prediction.variances
    quantity, information, s2 = prediction.quantity, estimate.information, estimate.scale.variance
    along = np.nan_to_num(along)
    scales = [estimate.scale_along(gradient[None]).under(distribution) for gradient in along]
    inflation = np.array([scale.variance / s2 for scale in scales])
    # A parameter at a bound has no error, but may still leave it.
    reach = np.zeros(len(quantity.origin))
    reach[: len(estimate.theta)] = ratio(information.at_bound, information.root.column_lengths**2)
    off_bounds = s2 * quantity.compiled.gradient**2 @ reach[quantity.positions]
    stderr = np.sqrt(np.maximum(total - between, 0.0) / inflation + off_bounds)
    targets = np.sqrt(inflation * [scale.threshold(level, 1) for scale in scales])
    return BandRows(quantity, prediction.values, stderr, targets)


def pulled(
    estimate: Estimate,
    quantity: Quantity,
    asked: Sequence[tuple[BandSide, Request]],
    effort: Effort,
) -> list[PulledFit | None]:
    s = math.sqrt(estimate.scale.variance)
    rows = np.array([side.row for side, _ in asked])
    towards = np.array([side.centre + side.sign * request.distance for side, request in asked])
    pull = Pull(quantity, rows, towards, np.array([s / request.sigma for _, request in asked]))
    objective = replace(estimate.objective, likelihood=estimate.objective.likelihood + pull)
    starts = [request.start for _, request in asked]
    solutions = refit(estimate, objective.batch(len(asked)), starts, effort)
    left = pull.expand(np.array([each.point.decisions for each in solutions])).residuals[:, 0]
    probes: list[PulledFit | None] = []
    for (side, request), solution, residual in zip(asked, solutions, left.tolist(), strict=True):
        value, slack = solution.value - residual**2, side.sign * residual / s * request.sigma
        rise = max(value - estimate.solution.value, 0.0)
        tau = math.sqrt(rise) / s if math.isfinite(value) else math.nan
        rate = slack / request.sigma**2 / max(tau, ON_THRESHOLD)
        probe = PulledFit(request.distance - slack, tau, rate, value, solution.point)
        probes.append(probe if solution.converged and math.isfinite(tau) else None)
    return probes


def nonlinear_rows(estimate: Estimate, prediction: Prediction) -> Mask:
    """Those whose linear 95% band fails, by one pull at each end. Of many, a few speak for all."""
    nonlinear = np.zeros(len(prediction.values), dtype=bool)
    if not can_be_checked(estimate):
        return nonlinear
    every = rows_of(estimate, prediction, 0.95, None)
    has_error = np.isfinite(every.stderr) & (every.stderr > 0)
    usable = np.flatnonzero(~prediction.is_negligible & has_error)
    output = distinct(prediction.targets[i].output for i in usable)[1]
    most = np.clip(batch_size(estimate) // 2, _FEWEST_CHECKED, _MOST_CHECKED)
    speaker = np.empty(len(usable), dtype=np.intp)
    for k in np.unique(output):
        rows_of_output = usable[output == k]
        spacing = max((len(rows_of_output) - 1) / max(most // (output.max() + 1) - 1, 2), 1.0)
        nearest = np.round(np.arange(len(rows_of_output)) / spacing) * spacing
        speaker[output == k] = rows_of_output[nearest.round().astype(int)]
    sides, start = every.sides(np.unique(speaker).tolist()), estimate.solution.point
    for part in chunks(len(sides), batch_size(estimate)):
        asked = []
        for side in sides[part.start : part.stop]:
            beyond = (1 + SOFTNESS**2) * side.target * side.stderr
            asked.append((side, Request(beyond, SOFTNESS * side.stderr, start)))
        answers = pulled(estimate, every.quantity, asked, STEPS_ONLY)
        for (side, _), found in zip(asked, answers, strict=True):
            # The pull is soft, so τ is carried along its slope to where the band ends.
            end = side.target * side.stderr
            tau = found.tau + found.rate * (end - found.distance) if found else math.nan
            nonlinear[side.row] |= not abs(tau / side.target - 1) <= LINEAR_ENOUGH
    nonlinear[usable] = nonlinear[speaker]
    total, _, between, _ = prediction.variances
    sizes = prediction.with_spread(np.tile(total - between, (2, 1)), every.targets)[:, usable]
    changes = np.abs(np.sqrt(ratio(sizes, total[usable], 1.0)) - 1)
    nonlinear[usable] |= (changes > LINEAR_ENOUGH).any(axis=0)
    return nonlinear

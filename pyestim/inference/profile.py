"""Profile likelihoods of single parameters, and the confidence region of a pair."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyestim.arrays import Array, ratio
from pyestim.errors import ArgumentError
from pyestim.inference.estimate import Estimate
from pyestim.inference.runner import INTERRUPTED, Execution, chunks, run
from pyestim.inference.tracing import FAILED, FOUND, OPEN, Side, trace
from pyestim.solve.task import Solution

# S must fall by this share of s² for a point to count as a better optimum.
_NOTICEABLY_BETTER = 1e-3


@dataclass(frozen=True)
class Curve:
    """The profile of one parameter, its points in increasing order."""

    parameter: int
    objectives: Array
    inputs: Array
    ends: tuple[float, float]
    statuses: tuple[str, str]
    optima: tuple[Solution, ...] = ()  # the bottoms of any other valleys that it came into

    @property
    def points(self) -> tuple[Array, Array]:
        """The objectives and inputs of everything that was solved."""
        objectives = np.append(self.objectives, [s.objective for s in self.optima])
        return objectives, np.vstack([self.inputs, *(s.point.inputs for s in self.optima)])


def require_scale(estimate: Estimate, method: str) -> None:
    """Refuse a method that needs s², where there is none to be had."""
    if estimate.problem.has_objective and not estimate.scale.known:
        raise ArgumentError(
            f"{method} needs a likelihood, and the objective is not a sum of squares. If it is "
            "-2 log-likelihood, fit with noise=pyestim.noise.Known(); otherwise use "
            "bootstrap(kind='experiment')."
        )
    if not estimate.scale.known and (estimate.scale.dof <= 0 or estimate.is_perfect):
        cause = "has no degrees of freedom" if estimate.scale.dof <= 0 else "is perfect"
        raise ArgumentError(
            f"{method} needs the size of the noise, which cannot be estimated because the fit "
            f"{cause}. Label the σ of the measurements."
        )


def is_better(estimate: Estimate, objective: Array | float) -> Array:
    """Whether values of the objective are clearly below the fit's."""
    best, variance = estimate.solution.objective, np.nan_to_num(estimate.scale.variance)
    margin = _NOTICEABLY_BETTER * variance + 1e-7 * abs(best)
    return np.asarray((objective < best - margin) & (not estimate.is_perfect))


def profiles(
    estimate: Estimate, parameters: Sequence[int], q: float, smooth: bool, execution: Execution
) -> list[Curve]:
    """Trace each parameter out to τ = q; with many points if `smooth`."""
    jobs = [[parameters[i] for i in part] for part in chunks(len(parameters), _per_job(estimate))]
    results = run(_profile_job, (estimate, q, smooth), jobs, execution, "Profiling")
    no_points = (np.empty(0), np.empty((0, estimate.problem.n_inputs)))
    return [
        curve
        for job, curves in zip(jobs, results, strict=True)
        for curve in curves
        or [Curve(j, *no_points, (math.nan,) * 2, (INTERRUPTED,) * 2) for j in job]
    ]


def _per_job(estimate: Estimate) -> int:
    return max(estimate.batch_size // 4, 1)


def _first_scale(estimate: Estimate, j: int) -> float:
    """The standard error, or for a parameter at a bound the one with all others held."""
    if estimate.problem.has_objective:
        return 0.01 * (abs(estimate.theta[j]) or 1.0)
    variance = estimate.covariance[j, j]
    if not variance > 0:
        information = np.sum(estimate.information.root[:, j] ** 2, keepdims=True)
        variance = ratio(estimate.scale.variance, information, math.inf)[0]
    return math.sqrt(variance)


def _profile_job(shared: tuple[Estimate, float, bool], parameters: list[int]) -> list[Curve]:
    estimate, q, smooth = shared
    task, origin = estimate.task, estimate.solution
    sides = [
        Side(
            j,
            sign,
            origin,
            task.lower,
            task.upper,
            q,
            _first_scale(estimate, j),
            0.1 if smooth else 0.55,
            smooth,
        )
        for j in parameters
        for sign in (-1, 1)
    ]
    trace(estimate, sides)
    curves = []
    for low, high in zip(sides[::2], sides[1::2], strict=True):
        inputs = np.array([*low.inputs, origin.point.inputs, *high.inputs])
        objectives = np.array([*low.objectives, origin.objective, *high.objectives])
        order = np.lexsort((objectives, inputs[:, low.parameter]))
        order = order[np.unique(inputs[order, low.parameter], return_index=True)[1]]
        ends, statuses = (low.end, high.end), (low.status, high.status)
        valleys = [side.valley for side in (low, high) if side.valley is not None]
        released = estimate.refit(task.batch(len(valleys)), valleys) if valleys else []
        optima = tuple(solution for solution in released if solution.converged)
        curves.append(
            Curve(low.parameter, objectives[order], inputs[order], ends, statuses, optima)
        )
    return curves


def region(
    estimate: Estimate, first: int, second: int, threshold: float, count: int, execution: Execution
) -> tuple[list[tuple[float, float, str]], list[Curve]]:
    """Points once around the contour, each with a status; and the profiles met on the way.

    The region is cut into slices across `first`, and the ends of each slice are the ends of a
    profile of `second`. Unlike a grid or rays, that resolves thin and bent regions.
    """
    q = math.sqrt(threshold)
    curves = _profile_job((estimate, q, False), [first, second])
    limits = [_extent(estimate, curve, q) for curve in curves]
    (low, high), in_logs = limits[0], bool(estimate.task.logs[first]) and limits[0][0] > 0
    # Slices crowd towards the tips, where the contour turns.
    shares = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    values = low * (high / low) ** shares if in_logs else low + shares * (high - low)
    values[[0, -1]] = low, high
    jobs = [values[part] for part in chunks(count, _per_job(estimate))]
    results = run(_slice_job, (estimate, first, second, threshold), jobs, execution, "The region")
    slices = [
        piece
        for job, pieces in zip(jobs, results, strict=True)
        for piece in pieces or [[(value, math.nan, INTERRUPTED)] * 2 for value in job]
    ]
    for piece, status in ((slices[0], curves[0].statuses[0]), (slices[-1], curves[0].statuses[1])):
        if status != FOUND:
            piece[:] = [(a, b, status if own == FOUND else own) for a, b, own in piece]
    ring = [piece[0] for piece in slices] + [piece[1] for piece in reversed(slices)]
    cut = [
        (a, float(np.clip(b, *limits[1])) if status == OPEN else b, status) for a, b, status in ring
    ]
    return [*cut, cut[0]], curves


def _extent(estimate: Estimate, curve: Curve, q: float) -> tuple[float, float]:
    """The ends of a profile, or where to stop drawing a side that has none."""
    j = curve.parameter
    centre, scale = estimate.theta[j], _first_scale(estimate, j)
    reach = 10 * q * scale if math.isfinite(scale) else 10 * (abs(centre) or 1.0)
    seen = np.clip(curve.inputs[[0, -1], j], centre - reach, centre + reach)
    low, high = np.where(np.isin(curve.statuses, (OPEN, FAILED)), seen, curve.ends)
    return float(low), float(high)


def _slice_job(
    shared: tuple[Estimate, int, int, float], values: Array
) -> list[list[tuple[float, float, str]]]:
    estimate, first, second, threshold = shared
    batch = estimate.task.holding([first], values[:, None])
    covariance = estimate.covariance[np.ix_([first, second], [first, second])]
    within = math.sqrt(abs(covariance[1, 1] - covariance[0, 1] ** 2 / covariance[0, 0]))
    scale = within if 0 < within < math.inf else _first_scale(estimate, second)
    centres: list[Solution] = estimate.refit(batch)
    sides: list[Side] = []
    for b, centre in enumerate(centres):
        room = (
            threshold - (centre.objective - estimate.solution.objective) / estimate.scale.variance
        )
        for sign in (-1, 1):
            limits = (batch.lower[b], batch.upper[b])
            side = Side(second, sign, centre, *limits, math.sqrt(max(room, 0.0)), scale, 1.0)
            if centre.converged and abs(room) <= 1e-5 * threshold:
                side.status, side.end, side.target = FOUND, centre.point.inputs[second], 0.0
            sides.append(side)
    trace(estimate, [side for side in sides if side.origin.converged and side.target > 0])
    return [
        [(float(value), float(side.end), side.status) for side in sides[2 * b : 2 * b + 2]]
        for b, value in enumerate(values)
    ]

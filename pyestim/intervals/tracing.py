"""Follows one side of a profile likelihood until it crosses its threshold.

The search is on τ, the square root of the rise of S/s², which is nearly linear in the held
parameter. Each re-solve zeroes the others' gradient, and the held parameter's own gradient then
gives a Newton step towards τ = q. Steps are limited, and once the end is bracketed they stay
inside the bracket (Venzon and Moolgavkar 1988, safeguarded). Several sides are traced in step, so
that their re-solves form one batch.
"""

import contextlib
import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pyestim.accuracy.supports import Claim
from pyestim.estimation.estimate import Estimate
from pyestim.estimation.refits import refit
from pyestim.intervals.hypotheses import NOTICEABLY_BETTER
from pyestim.model.model import Point
from pyestim.optimize.solution import Method, Solution, Status
from pyestim.records import AT_BOUND, FAILED, FOUND, OPEN
from pyestim.support.arrays import Floats
from pyestim.support.tolerances import END_PRECISION

_MOST_SOLVES, _MOST_FAILURES = 150, 14  # The failures shorten a step to under that precision.
_COSTLY = 3  # One on an unstable trajectory takes seconds, and counts as this many.
_ON_THRESHOLD = 1e-3  # the share of q to which τ must meet it at a found end
_SMALL_JUMP = 0.01  # a share of q; a jump of τ no larger than this still marks an end
_TINY = 1e-5  # as a share of τ, of a distance or of a size: too small for the refits to resolve
_ROUGH = 5e-4  # a share of q that a search which ends level cannot resolve
_PATIENCE = 4  # Newton steps that need not halve the bracket
_OVERSHOOT = 1.15  # A curve goes this far, so that it is seen to cross the threshold.
# A side is open if it is level twice in a row beyond `_FAR` times the parameter's size, or stays
# under the threshold out to `_FARTHEST` (`_FARTHEST_IN_LOGS` if log-scaled). A step is level if it
# is `_WIDE` against the distance so far, yet closes under `_LEVEL` of the gap to the threshold.
_FAR, _FARTHEST, _FARTHEST_IN_LOGS, _WIDE, _LEVEL = 1e3, 1e12, 1e30, 0.4, 1e-3
_RUN_AWAY = 100  # times its start; an estimate beyond that, with an error larger still, ran away
# A step is at most this many times the distance so far: more while τ is under `_BARELY_RISEN` of q.
_GROWTH, _FLAT_GROWTH, _BARELY_RISEN, _LONGEST_IN_LOGS = 3, 15, 0.01, 2.5
_FIRST_STEP = 0.45  # of the parameter's size. A half would put a later step exactly on zero.
_FLATTEST = 0.04  # of a parabola's slope. Refits could not resolve what a flatter end would need.
_RETREAT, _NEAR_BOUND = 0.3, 0.99  # the share of a failed step to try next


class _HeldFit(NamedTuple):
    distance: float
    tau: float
    rate: float  # dτ/d(distance), or NaN
    point: Point
    is_lower: bool = False  # than the origin
    is_rough: bool = False  # Its search ended level, so τ has three digits at best.


@dataclass
class ProfileSide:
    """One side of one profile: what to trace, and then what was found."""

    parameter: int
    sign: int
    origin: Solution
    target: float  # q
    stderr: float  # a first guess of the distance per unit of τ; may be infinite
    stride: float  # the rise of τ to aim for in one step, as a share of q
    held: tuple[int, ...] = ()  # other parameters that stay as they are at the origin
    overshoot: bool = False  # go a little beyond the end, for a curve
    is_finished: bool = False
    status: str = FAILED
    end: float = math.nan
    values: list[float] = field(default_factory=list)
    decisions: list[Floats] = field(default_factory=list)
    last: Solution | None = None  # the refit at the end, or as near to one as it came
    valley: Point | None = None  # the last point at which S was falling again
    failure: Floats | None = None  # the decision variables of the last refit that failed

    def claims(self, estimate: Estimate) -> list[Claim]:
        """What it says of the last point that it reached, if it reached any."""
        if (last := self.last) is None:
            return []
        j, origin, variance = self.parameter, self.origin, estimate.scale.variance
        claim = Claim.of(last, (j, *self.held))
        if self.status != FOUND:
            rise = (origin.value - estimate.solution.value) / variance
            return [claim._replace(under=rise + self.target**2)]
        if self.held or last.gradient is None:  # A slice is flat wherever it grazes its region.
            return [claim]
        distance = last.point.decisions[j] - origin.point.decisions[j]
        share = np.nan_to_num(last.gradient[j] * distance / (2 * self.target**2 * variance), nan=1)
        return [claim._replace(steepness=float(np.clip(abs(share), _FLATTEST, 1.0)))]

    @property
    def failures(self) -> list[Floats]:
        """Where a failure has cut it short."""
        return [] if self.failure is None or self.status in (FOUND, OPEN) else [self.failure]


def in_step(
    searches: Sequence[Generator[Any, Any, None]], solve: Callable[[dict[int, Any]], Sequence[Any]]
) -> None:
    """Run searches to their ends. `solve` answers all that they ask for in a round, by position."""
    answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
    while answers:
        wanted = {}
        for i, answer in answers.items():
            with contextlib.suppress(StopIteration):
                wanted[i] = searches[i].send(answer)
        answers = dict(zip(wanted, solve(wanted), strict=True)) if wanted else {}


def end_near(estimate: Estimate, fit: Any, distance: float) -> tuple[str, float]:
    """The status and distance of an end. If a mean is negative there, it is where that is zero."""
    if 0 < (wall := estimate.wall_at(fit.point)) < math.inf and fit.rate > 0:
        return AT_BOUND, max(fit.distance - wall / (fit.tau * fit.rate), 0.0)
    return FOUND, distance


def trace(estimate: Estimate, sides: Sequence[ProfileSide]) -> None:
    """Fill in each side."""

    def solve(wanted: dict[int, tuple[float, Point]]) -> list[Solution]:
        held = [(sides[i].parameter, *sides[i].held) for i in wanted]
        values = [(v, *at.decisions[list(sides[i].held)]) for i, (v, at) in wanted.items()]
        batch = estimate.objective.holding(held, np.array(values))
        return refit(estimate, batch, [start for _, start in wanted.values()])

    in_step([_search(estimate, side) for side in sides], solve)


def _search(
    estimate: Estimate, side: ProfileSide
) -> Generator[tuple[float, Point], Solution | None, None]:
    j = side.parameter
    centre, start = side.origin.point.decisions[j], estimate.variables.start[j]
    in_logs = bool(estimate.variables.logs[j]) and centre > 0
    if not in_logs and side.sign < 0 and 0 < _RUN_AWAY * start < centre < side.stderr:
        # It has run onto a plateau, and its end is orders of magnitude below.
        yield from _EndSearch(estimate, side, True).run()
    if side.status != FOUND:
        side.status, side.end = FAILED, math.nan
        yield from _EndSearch(estimate, side, in_logs).run()
    side.is_finished = True


class _EndSearch:
    """Distances are measured outwards from the origin, in logarithms for a log-scaled one."""

    def __init__(self, estimate: Estimate, side: ProfileSide, in_logs: bool) -> None:
        self.side, self.variance, j = side, estimate.scale.variance, side.parameter
        self.estimate, variables = estimate, estimate.variables
        self.centre = float(side.origin.point.decisions[j])
        self.bound = float((variables.upper if side.sign > 0 else variables.lower)[j])
        self.in_logs, self.blocked, self.is_unstable = in_logs, False, False
        if self.in_logs:
            self.limit = abs(math.log(self.bound / self.centre)) if self.bound > 0 else math.inf
            self.stderr, self.size = side.stderr / self.centre, 1.0
            # What counts as far lies beyond the start, however distant that is.
            back = max(side.sign * math.log(abs(variables.start[j]) / self.centre or 1.0), 0.0)
            self.far, self.farthest = back + math.log(_FAR), back + math.log(_FARTHEST_IN_LOGS)
        else:
            self.limit, self.stderr = abs(self.bound - self.centre), side.stderr
            finite = self.stderr if math.isfinite(self.stderr) else 0.0
            self.size = max(abs(self.centre), abs(variables.start[j])) or finite or 1.0
            self.far = _FAR * max(self.size, finite)
            self.farthest = _FARTHEST / _FAR * self.far

    def value(self, distance: float) -> float:
        if distance == self.limit:
            return self.bound
        step = self.side.sign * distance
        return self.centre * math.exp(step) if self.in_logs else self.centre + step

    def probe(
        self, distance: float, start: _HeldFit
    ) -> Generator[tuple[float, Point], Solution | None, _HeldFit | None]:
        side, value = self.side, self.value(distance)
        solution = yield value, start.point
        if solution is None or not solution.converged:
            side.failure = start.point.decisions.copy()
            side.failure[side.parameter] = value
            self.blocked = solution is not None and solution.is_blocked
            attempts = solution.attempts if solution else ()
            self.is_unstable = Method.IPOPT_FROM_OPTIMUM in (each.method for each in attempts)
            return None
        side.last = side.last if side.status == FOUND else solution
        side.values.append(solution.value)
        side.decisions.append(solution.point.decisions)
        tau = math.sqrt(max(solution.value - side.origin.value, 0.0) / self.variance)
        rate = math.nan
        if solution.gradient is not None and tau > _TINY:
            stretch = value if self.in_logs else 1
            derivative = side.sign * solution.gradient[side.parameter] * stretch
            rate = float(derivative) / (2 * tau * self.variance)
        elif solution.gradient is None and distance != start.distance:
            rate = (tau - start.tau) / (distance - start.distance)
        is_lower = solution.value < side.origin.value - NOTICEABLY_BETTER * self.variance
        is_rough = solution.status is Status.LEVEL
        return _HeldFit(distance, tau, rate, solution.point, is_lower, is_rough)

    def tolerance(self, distance: float) -> float:
        size = 1.0 if self.in_logs else abs(self.value(distance))
        return END_PRECISION * max(min(size, distance), _TINY * distance)

    def is_at_zero(self, distance: float) -> bool:
        return not self.in_logs and abs(self.value(distance)) < 10 * END_PRECISION * self.size

    def run(self) -> Generator[tuple[float, Point], Solution | None, None]:
        side, q = self.side, self.side.target
        inner = latest = _HeldFit(0.0, 0.0, 1 / self.stderr, side.origin.point)
        outer: _HeldFit | None = None
        reach, failures, level_steps, rechecks = math.inf, 0, 0, 0
        widths: list[float] = []  # of the bracket
        wall = math.inf  # the nearest distance known to break a constraint
        for _ in range(_MOST_SOLVES):
            if inner.distance == self.limit:
                return self.finish(AT_BOUND, self.limit)
            ahead = (q - latest.tau) / latest.rate if latest.rate > 0 else math.inf
            newton = latest.distance + ahead
            close = abs(newton - latest.distance) <= self.tolerance(latest.distance)
            close |= latest.is_rough and abs(latest.tau - q) < _ROUGH * q
            if close and abs(latest.tau - q) < _ON_THRESHOLD * q and newton < self.limit:
                end = latest.distance if latest.is_rough else newton
                self.finish(*end_near(self.estimate, latest, end))
                if side.overshoot and outer is None and side.status == FOUND:
                    yield from self.probe(min(_OVERSHOOT * newton, self.limit), latest)
                return None
            is_at_wall = wall - inner.distance <= 10 * self.tolerance(wall) < math.inf
            if is_at_wall or wall < END_PRECISION * self.size:
                return self.finish(AT_BOUND, inner.distance)
            if outer is None:
                distance = min(self.step_out(inner, reach), (inner.distance + wall) / 2)
            elif outer.distance - inner.distance > self.tolerance(outer.distance):
                # Newton's steps crawl if the slope is off, so a bisection is due now and then.
                widths.append(outer.distance - inner.distance)
                crawls = len(widths) % _PATIENCE == 0 and widths[-1] > widths[-_PATIENCE] / 2
                distance = self.step_between(inner, outer, math.nan if crawls else newton, reach)
            elif outer.distance == self.limit:
                return self.finish(AT_BOUND, self.limit)
            elif rechecks < 2:
                # τ jumps here. A long step may have led to a worse branch, so try a short one.
                distance, outer, rechecks = outer.distance, None, rechecks + 1
            elif outer.tau < (1 + _SMALL_JUMP) * q or self.is_at_zero(outer.distance):
                # Only at zero is a jump a true end.
                return self.finish(*end_near(self.estimate, outer, outer.distance))
            else:
                break

            result = yield from self.probe(distance, inner)
            step = distance - inner.distance
            if result is None:
                if distance == self.limit and step <= _TINY * self.limit:
                    return self.finish(AT_BOUND, self.limit)
                if self.blocked:
                    wall = distance
                    continue
                remote = inner.distance > self.far / (2 if self.in_logs else 100)
                if level_steps >= 2 and remote and math.isinf(self.limit):
                    return self.finish(OPEN, self.limit)  # Round-off has caught up with the model.
                failures += _COSTLY if self.is_unstable else 1
                if failures > _MOST_FAILURES:
                    break
                # The model may break down only at the bound itself, as 1/k does.
                reach = step * (_NEAR_BOUND if distance == self.limit else _RETREAT)
                continue
            latest, reach = result, 2 * reach
            if result.rate * step < -_LEVEL or result.tau < inner.tau - _LEVEL or result.is_lower:
                side.valley = result.point
            if result.tau > q:
                outer = result
                continue
            wide = step >= (1.0 if self.in_logs else _WIDE * distance)
            level = wide and abs(result.tau - inner.tau) < _LEVEL * (q - result.tau)
            inner, level_steps = result, level_steps + 1 if level else 0
            beyond = distance > (self.far if level_steps >= 2 else self.farthest)
            if beyond and math.isinf(self.limit) and outer is None:
                return self.finish(OPEN, self.limit)
        return None

    def step_out(self, inner: _HeldFit, reach: float) -> float:
        q = self.side.target
        rise = min(self.side.stride * q, q - inner.tau)
        step = rise / inner.rate if inner.rate > 0 else math.inf
        if self.in_logs:
            longest = min(max(inner.distance, 1.0), _LONGEST_IN_LOGS)
        else:
            growth = _FLAT_GROWTH if inner.tau < _BARELY_RISEN * q else _GROWTH
            longest = growth * inner.distance or _FIRST_STEP * self.size
        has_risen = inner.tau >= _BARELY_RISEN * q
        if self.side.overshoot and has_risen and inner.distance < self.far / 30:
            longest = min(longest, inner.distance)  # keeps a curve smooth where it bends over
        return min(inner.distance + min(step, longest, reach), self.limit)

    def step_between(self, inner: _HeldFit, outer: _HeldFit, newton: float, reach: float) -> float:
        low, high = inner.distance, outer.distance
        if not low < newton < high or outer.tau > 10 * self.side.target:
            newton = (low + high) / 2 if low > high / 100 or self.in_logs else high / 10
        return min(newton, low + reach)

    def finish(self, status: str, distance: float) -> None:
        self.side.status, self.side.end = status, self.value(distance)

"""Keeps the ends of a profile from resting on the error of a mesh that suits only the optimum."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyestim.accuracy.refinement import fit_on
from pyestim.estimation.estimate import Estimate
from pyestim.intervals.hypotheses import NOTICEABLY_BETTER
from pyestim.intervals.tracing import Curve
from pyestim.meshing.adaptation import (
    MOST_EQUATIONS,
    MeshLimitError,
    Solved,
    Wishes,
    granted,
    halved_grids,
    solve_on,
)
from pyestim.meshing.campaign import MeshedCampaign
from pyestim.meshing.defects import wishes_of_defects
from pyestim.model.anchors import TAME
from pyestim.optimize.branches import amplified
from pyestim.optimize.linearization import Linearization
from pyestim.optimize.progress import GLANCE, REFIT
from pyestim.optimize.search import minimise
from pyestim.optimize.solution import Solution
from pyestim.records import AT_BOUND, FAILED, FOUND, INTERRUPTED, OPEN
from pyestim.support.arrays import Floats
from pyestim.support.errors import warn

_SAME_HEIGHT = 0.05  # of the root of the rise of S, so about that share of a standard error
_FLATTEST = 0.04  # Flatter ends are held to this share of that, which refits can still resolve.
_MOST_REFINEMENTS, _MOST_RETRIES = 3, 2  # for an end in doubt; and for a side that has none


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
        for refinements in range(_MOST_REFINEMENTS + 1):
            check = _Check(estimate, campaign, retries=refinements < _MOST_RETRIES)
            doubts = [[not check.holds(c, side, q[c.parameter]) for side in (0, 1)] for c in curves]
            is_last = refinements == _MOST_REFINEMENTS or campaign.size > MOST_EQUATIONS // 4
            is_last |= any(INTERRUPTED in curve.statuses for curve in curves)
            if not np.any(doubts) or is_last or (finer := check.finer_mesh()) is None:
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


class _Check:
    """Tests the sides of curves on a halved mesh, and notes what those that do not hold need."""

    def __init__(self, estimate: Estimate, campaign: MeshedCampaign, retries: bool) -> None:
        self.retries = retries  # whether a suspect side may ask for a finer mesh
        self.estimate, self.campaign, point = estimate, campaign, estimate.solution.point
        self.halved = solve_on(campaign.remeshed(halved_grids(campaign), point), point.decisions)
        self.wishes: list[Wishes] = []  # of each such side; empty if it cannot say where to cut

    def holds(self, curve: Curve, side: int, q: float) -> bool:
        """A side with no end to test is suspect if it failed, or came to a better fit."""
        status, last = curve.statuses[side], curve.last[side]
        is_suspect = status == FAILED or (status == AT_BOUND and self._beats_the_fit(curve))
        if status not in (FOUND, OPEN) and not (is_suspect and self.retries):
            return True
        wishes: Wishes = {}
        if last is not None and self._is_unstable(last):
            wishes = wishes_of_defects(Solved(self.campaign, last.point))
            holds = not wishes if is_suspect else self._holds_refitted(curve, side, last, q)
        else:
            holds = is_suspect or self._holds_simulated(curve, side, q)
        if not holds:
            self.wishes.append(wishes)
        return holds

    def finer_mesh(self) -> Solved | None:
        """The optimum's states, on a mesh for the sides that did not hold."""
        if not all(self.wishes):
            return self.halved
        point = self.estimate.solution.point
        try:
            return solve_on(granted(Solved(self.campaign, point), self.wishes), point.decisions)
        except MeshLimitError:
            return None

    def _beats_the_fit(self, curve: Curve) -> bool:
        gain = self.estimate.solution.value - curve.values.min()
        return bool(gain > NOTICEABLY_BETTER * self.estimate.scale.variance)

    def _is_unstable(self, last: Solution) -> bool:
        local = Linearization(self.estimate.objective, last.point)
        return self.estimate.model.has_anchors or bool(amplified(local, TAME).any())

    def _holds_simulated(self, curve: Curve, side: int, q: float) -> bool:
        status = curve.statuses[side]
        at = np.abs(curve.places - curve.ends[side]).argmin() if status == FOUND else -side
        there = self.halved and solve_on(self.halved.campaign, curve.points[at])
        if there is None:
            return False
        steepness = self._steepness(curve.parameter, curve.last[side], q)
        return self._agrees(status, curve.values[at], self._value(there), steepness, q)

    def _holds_refitted(self, curve: Curve, side: int, last: Solution, q: float) -> bool:
        """On another mesh an unstable trajectory needs other parameters, if only by a hair."""
        decisions, j = last.point.decisions, curve.parameter
        model = self.campaign.remeshed(halved_grids(self.campaign), last.point).model
        held = replace(self.estimate.objective, model=model).holding([j], decisions[None, [j]])
        (again,) = minimise(held, [model.first_guess(decisions)], REFIT)
        if not again.converged:
            return False
        steepness = min(self._steepness(j, end, q) for end in (last, again))
        return self._agrees(curve.statuses[side], last.value, again.value, steepness, q)

    @cached_property
    def _lowest(self) -> float | None:
        """The objective at the estimates on the halved mesh, if that has a solution."""
        return None if self.halved is None else self._value(self.halved)

    def _agrees(self, status: str, coarse: float, fine: float, steepness: float, q: float) -> bool:
        """Given the objective at the end of a side, on the mesh and on the halved one."""
        if self._lowest is None:
            return False
        rises = (coarse - self.estimate.solution.value, fine - self._lowest)
        before, after = (math.sqrt(max(rise, 0.0) / self.estimate.scale.variance) for rise in rises)
        return abs(after - before) <= _SAME_HEIGHT * steepness if status == FOUND else after < q

    def _steepness(self, j: int, last: Solution | None, q: float) -> float:
        """The slope at an end, against a parabola's. A flat end moves far for a small error."""
        if last is None or last.gradient is None:
            return 1.0
        distance = last.point.decisions[j] - self.estimate.solution.point.decisions[j]
        share = last.gradient[j] * distance / (2 * q**2 * self.estimate.scale.variance)
        return float(np.clip(np.nan_to_num(abs(share), nan=1.0), _FLATTEST, 1.0))

    def _value(self, solved: Solved) -> float:
        """With the noise estimated anew, if it is joint."""
        point = solved.point
        objective = replace(self.estimate.objective, model=solved.campaign.model)
        if objective.likelihood.joint is None:
            return Linearization(objective, point).value
        held = objective.holding(np.arange(len(point.decisions)), point.decisions[None])
        return minimise(held, [point], GLANCE)[0].value


def _without(curve: Curve, doubts: list[bool]) -> Curve:
    """The curve with its doubtful ends given up."""
    low, high = (math.nan if doubt else end for end, doubt in zip(curve.ends, doubts, strict=True))
    left, right = (
        FAILED if doubt else status for status, doubt in zip(curve.statuses, doubts, strict=True)
    )
    return replace(curve, ends=(low, high), statuses=(left, right))

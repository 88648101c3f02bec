"""A traced profile, and what it rests on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyestim.accuracy.driver import Support, Verdict
from pyestim.accuracy.refinement import Fitted
from pyestim.accuracy.supports import Claim, objective_support
from pyestim.estimation.estimate import Estimate
from pyestim.intervals.hypotheses import NOTICEABLY_BETTER
from pyestim.model.model import Point
from pyestim.optimize.solution import Solution
from pyestim.records import FAILED, INTERRUPTED
from pyestim.support.arrays import Floats


@dataclass(frozen=True)
class Curve:
    """The profile of one parameter, in increasing order; or of the prediction in that row."""

    parameter: int
    values: Floats
    points: Floats
    ends: tuple[float, float]
    statuses: tuple[str, str]
    optima: tuple[Solution, ...] = ()  # the bottoms of any other valleys that it came into
    claims: Sequence[Claim] = ()  # what its ends rest on
    failures: Sequence[Floats] = ()

    @classmethod
    def interrupted(cls, estimate: Estimate, parameter: int) -> "Curve":
        points = np.empty((0, len(estimate.variables)))
        return cls(parameter, np.empty(0), points, (math.nan,) * 2, (INTERRUPTED,) * 2)


def curve_claims(estimate: Estimate, curve: Curve, is_drawn: bool) -> list[Claim]:
    """Its ends and whatever beats the fit; and all its points if it `is_drawn`."""
    best = estimate.solution.value
    ceiling = math.inf if is_drawn else best - NOTICEABLY_BETTER * estimate.scale.variance
    claims = [*curve.claims, *(Claim.of(s, ()) for s in curve.optima if s.value < best)]
    if any(claim.is_constrained for claim in claims):
        return claims  # The others have lost their states, which simulating would not find again.
    pairs = zip(curve.points, curve.values.tolist(), strict=True)
    return claims + [Claim(Point(x, ()), value) for x, value in pairs if value < ceiling]


def curves_support(fitted: Fitted, curves: Sequence[Curve], is_drawn: bool = False) -> Support:
    claims = [claim for curve in curves for claim in curve_claims(fitted.estimate, curve, is_drawn)]
    failures = [failure for curve in curves for failure in curve.failures]
    is_partial = any(INTERRUPTED in curve.statuses for curve in curves)
    return replace(objective_support(fitted, claims, failures, is_partial), sampled=len(claims))


def curves_off(
    estimate: Estimate, curves: Sequence[Curve], verdict: Verdict, is_drawn: bool = False
) -> list[int]:
    """The `parameter` of each curve that has a point which is off."""
    owners = [c.parameter for c in curves for _ in curve_claims(estimate, c, is_drawn)]
    return sorted({j for j, is_off in zip(owners, verdict.points_off, strict=True) if is_off})


def without_false_ends(
    estimate: Estimate, curves: Sequence[Curve], verdict: Verdict, is_drawn: bool
) -> tuple[list[Curve], Verdict]:
    """A side that no mesh of pyestim's could settle has failed. The verdict is on the rest."""
    kept, off, first = [], verdict.off.copy(), 0
    for curve in curves:
        j, ends, statuses = curve.parameter, list(curve.ends), list(curve.statuses)
        for k, claim in enumerate(curve.claims, first):
            if off[k].any():
                side = int(claim.point.decisions[j] > estimate.solution.point.decisions[j])
                ends[side], statuses[side], off[k] = math.nan, FAILED, False
        kept.append(replace(curve, ends=(ends[0], ends[1]), statuses=(statuses[0], statuses[1])))
        first += len(curve_claims(estimate, curve, is_drawn))
    return kept, replace(verdict, off=off)

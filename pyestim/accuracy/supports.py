"""What the analyses of a fit rest on: its objective at some points, or refits that end there."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyestim.accuracy.bounds import enforced_for
from pyestim.accuracy.driver import (
    MOST_REPEATS,
    Answer,
    Support,
    Verdict,
    extremes,
    on_adequate_mesh,
)
from pyestim.accuracy.mesh_difference import FINE_SHIFT, Yardstick
from pyestim.accuracy.refinement import Fitted
from pyestim.estimation.estimate import Estimate
from pyestim.estimation.refits import batch_size
from pyestim.meshing.adaptation import Solved
from pyestim.model.anchors import TAME
from pyestim.model.following import Reference
from pyestim.model.model import Point
from pyestim.optimize.branches import amplified
from pyestim.optimize.linearization import Linearization
from pyestim.optimize.objective import Objective
from pyestim.optimize.progress import REFIT
from pyestim.optimize.search import minimise, values_at
from pyestim.optimize.solution import Solution
from pyestim.support.arrays import Floats, Indices, finite_rows
from pyestim.support.runner import chunks

_FAR = 30.0  # standard errors. Further out, an error counts in proportion to the distance.
FINE_DRAW = 0.1  # standard errors, for one of many random points
_SAMPLED_DRAWS = 4
_COST_SCALE = 1e-3  # of a custom objective: what stands in for s², if nothing else can


class Claim(NamedTuple):
    """What an answer says of the objective at one point."""

    point: Point
    value: float = math.nan  # NaN if it is still to be evaluated
    held: tuple[int, ...] | None = None  # if the point is an optimum in all other variables
    is_constrained: bool = False  # Only IPOPT could find it, so a limit may hold it there.
    steepness: float = 1.0  # of a profile here, against a parabola's. A flat end moves far.
    under: float = 0.0  # The answer needs the rise of S/s² only if it is above this.

    @classmethod
    def of(cls, solution: Solution, held: Sequence[int]) -> Claim:
        return cls(solution.point, solution.value, tuple(held), solution.multipliers is not None)


def lean(solution: Solution) -> Solution:
    """Without its states, if simulating will find them again. A sweep could not keep them all."""
    point = replace(solution.point, states=()) if solution.multipliers is None else solution.point
    return replace(solution, point=point, attempts=(), gradient=None)


def checked(
    fitted: Fitted,
    analyse: Callable[[Estimate], Answer],
    support_of: Callable[[Fitted, Answer], Support],
) -> tuple[Fitted, Answer, Verdict]:
    """An answer, the fit on the mesh that it needed, and what is still off."""

    def repeat(_: object, finer: list[Solved]) -> tuple[Fitted, Answer] | None:
        found = fitted.on(finer[0])
        return None if found is None else (found, analyse(found.estimate))

    first = (fitted, analyse(fitted.estimate))
    supports: list[Support] = []

    def last_support(pair: tuple[Fitted, Answer]) -> list[Support]:
        supports[:] = [support_of(*pair)]
        return supports.copy()

    last, (verdict,) = on_adequate_mesh(first, last_support, repeat)
    if (held := enforced_for(last[0], _outermost(last[0], supports[0]))) is not None:
        return checked(held, analyse, support_of)
    return *last, verdict


@np.errstate(all="ignore")
def _outermost(fitted: Fitted, support: Support) -> list[Point]:
    """The points, with their states, that are likeliest to pass a bound that allows for a mesh."""
    model = fitted.origin.campaign.model
    is_lenient = any(np.any(group.natural_limits()) for group in model.groups)
    if not (is_lenient and support.points and support.repeats) or model.deviations:
        return []
    decisions = np.array([point.decisions for point in support.points])
    chosen = {i: support.points[i] for i in extremes(decisions, 0).tolist()}
    lacking = {i: point for i, point in chosen.items() if not point.states}
    found = _followed(fitted.estimate.objective, fitted.origin, lacking) if lacking else {}
    return [point for point in (chosen | found).values() if point.states]


def objective_support(
    fitted: Fitted,
    claims: Sequence[Claim],
    failures: Sequence[Floats] = (),
    is_partial: bool = False,
    is_absolute: bool = False,
) -> Support:
    """For an answer that rests on how far the objective rises above the fit's.

    One that `is_partial` was interrupted, and is not to be repeated. One that `is_absolute`
    rests on the values themselves, as no check of a fit has vouched for the lowest.
    """
    estimate, origin = fitted.estimate, fitted.origin
    is_unstable = partial(_is_unstable, estimate)

    def values(solved: Solved, chosen: list[Claim]) -> Floats:
        found = np.array([claim.value if solved is origin else np.nan for claim in chosen])
        todo = np.flatnonzero(np.isnan(found))
        found[todo] = _simulated(
            estimate, solved, [chosen[i].point for i in todo], as_outputs=False
        )
        # Two meshes do not agree by chance, so only a point whose value moves can be unstable.
        moved = found - [claim.value for claim in chosen]
        agrees = np.abs(moved - moved[0]) <= FINE_SHIFT * _variance(estimate)
        for i, claim in enumerate(chosen if solved is not origin else ()):
            if claim.held is None or (agrees[i] and not claim.is_constrained):
                continue
            if claim.is_constrained or is_unstable(claim.point):
                found[i] = _refitted(fitted, solved, claim, found[i])
        return np.where(np.isfinite(found), found, np.nan)

    def errors(other: Solved, chosen: Indices) -> Floats:
        best = Claim.of(estimate.solution, ())
        tested = [best if best.is_constrained else best._replace(held=None)]
        tested += [claims[i] for i in chosen]
        steepness, under = np.array([(c.steepness, c.under) for c in tested[1:]]).T
        both = np.array([values(origin, tested), values(other, tested)])
        rises = (both[:, 1:] - (0.0 if is_absolute else both[:, :1])) / _variance(estimate)
        here, there = np.maximum(rises, np.where(under, under, -np.inf))
        # The root of the rise is a distance in standard errors, and this is its change.
        roots = np.sqrt(np.maximum(np.abs([here, there]), 1.0))
        change = np.abs(there - here) / roots.sum(axis=0) / np.maximum(roots.min(axis=0) / _FAR, 1)
        return mismatch(change / steepness, here, there)[:, None]

    points, repeats = [claim.point for claim in claims], MOST_REPEATS * (not is_partial)
    return Support(
        origin, points, errors, failures=failures, repeats=repeats, is_unstable=is_unstable
    )


def refit_support(fitted: Fitted, solutions: Sequence[Solution | None]) -> Support:
    """For the ends of refits to other data. Those that are None were interrupted."""
    ends = [s.point for s in solutions if s and s.converged]
    failures = [s.point.decisions for s in solutions if s and not s.converged]
    support = location_support(fitted, ends, failures, any(s is None for s in solutions))
    return replace(support, fine=FINE_DRAW, sampled=_SAMPLED_DRAWS)


def location_support(
    fitted: Fitted, points: Sequence[Point], failures: Sequence[Floats], is_partial: bool
) -> Support:
    """For an answer that rests on where some points are, whatever the data were.

    No estimate moves by more standard errors than the length by which the whitened outputs do.
    The part that the mesh has in them at the estimates too has been checked with the fit.
    """
    estimate, origin = fitted.estimate, fitted.origin
    support = objective_support(fitted, [Claim(point) for point in points], failures, is_partial)

    def errors(other: Solved, chosen: Indices) -> Floats:
        tested = [estimate.solution.point, *(points[i] for i in chosen)]
        here, there = (_simulated(estimate, on, tested, as_outputs=True) for on in (origin, other))
        change = (there - here)[1:] - (there - here)[0]
        length = estimate.objective.likelihood.errors.size(np.nan_to_num(change))
        length = np.where(finite_rows(change), length / math.sqrt(_variance(estimate)), np.nan)
        return mismatch(length, here[1:].sum(axis=1), there[1:].sum(axis=1))[:, None]

    return support if estimate.model.has_cost else replace(support, errors=errors)


def mismatch(errors: Floats, here: Floats, there: Floats) -> Floats:
    """The errors: infinite where only one mesh has a solution, and none where neither has."""
    has_neither = np.isnan(here) & np.isnan(there)
    return np.where(has_neither, 0.0, np.where(np.isnan(errors), np.inf, errors))


def _variance(estimate: Estimate) -> float:
    if estimate.model.has_cost and not estimate.scale.known:
        return _COST_SCALE * abs(estimate.solution.value) or 1.0
    return Yardstick(estimate).variance


def _is_unstable(estimate: Estimate, point: Point) -> bool:
    if not point.states or estimate.model.has_anchors:
        return bool(point.states)
    return bool(amplified(Linearization(estimate.objective, point), TAME).any())


def _refitted(fitted: Fitted, other: Solved, claim: Claim, simulated: float) -> float:
    """On another mesh, an unstable or constrained point needs slightly other parameters."""
    decisions, held = claim.point.decisions, list(claim.held or ())
    model = fitted.origin.campaign.remeshed(other.campaign.grids, claim.point).model
    batch = replace(fitted.estimate.objective, model=model).holding(held, decisions[None, held])
    start = replace(model.first_guess(decisions), noise=claim.point.noise)
    (found,) = minimise(batch, [start], REFIT)
    # With nothing left to adjust, a limit that is just met on one mesh may just fail on another.
    return found.value if found.converged else simulated if found.is_blocked else np.inf


def _simulated(estimate: Estimate, solved: Solved, points: list[Point], as_outputs: bool) -> Floats:
    """The outputs or else the objective at each point, on these meshes. NaN without a solution."""
    model = solved.campaign.model
    rows = np.full((len(points), len(estimate.data)) if as_outputs else len(points), np.nan)
    # Random parameters make the model of each point another.
    for part in chunks(len(points), 1 if model.deviations else batch_size(estimate)):
        objective = replace(estimate.objective, model=model).as_at(points[part.start])
        ends = _followed(objective, solved, {i: points[i] for i in part})
        if ends and as_outputs:
            rows[list(ends)] = [objective.model.outputs(end) for end in ends.values()]
        elif ends:
            rows[list(ends)] = values_at(objective, list(ends.values()))
    return rows


def _followed(objective: Objective, solved: Solved, points: dict[int, Point]) -> dict[int, Point]:
    """Those that can be solved on these meshes, from the tangent at their origin."""
    model, decisions = objective.model, np.array([point.decisions for point in points.values()])
    states, is_solved = [], np.ones(len(points), dtype=bool)
    known: dict[int, Reference] = {} if model.deviations else solved.others.recall("tangents", dict)
    for g, group in enumerate(model.groups):
        logs, which = objective.variables.logs, np.tile(group.everyone, len(points))
        if g not in known:
            known[g] = Reference(group, model.columns(solved.point, g), logs[group.decisions])
        z, worked = known[g].solved_at(np.concatenate(decisions[:, group.decisions]), which)
        is_solved &= worked.reshape(len(points), -1).all(axis=1)
        states.append(np.split(z[:, : group.n_states], len(points)))
    ends = zip(points.items(), zip(*states, strict=True), is_solved, strict=True)
    return {i: replace(point, states=found) for (i, point), found, ok in ends if ok}

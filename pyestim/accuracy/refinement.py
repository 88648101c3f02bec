"""Fits and refines in turn, until the mesh no longer matters to the fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyestim.accuracy.mesh_difference import FINE_PREDICTION, FINE_SHIFT, Difference, Yardstick
from pyestim.estimation.estimate import Estimate, find_estimate
from pyestim.estimation.information import SingularModelError
from pyestim.estimation.stability import stabilised
from pyestim.meshing.adaptation import (
    MOST_EQUATIONS,
    MOST_ROUNDS,
    SIGN_ROUNDS,
    Cuts,
    Halving,
    Solved,
    are_modest,
    divided,
    halved_grids,
    resolve,
    solve_or_halve,
    too_fine,
)
from pyestim.meshing.campaign import MeshedCampaign
from pyestim.meshing.defects import cuts_for_defects
from pyestim.model.model import Model, Point
from pyestim.optimize.branches import is_unstable_as_given
from pyestim.optimize.objective import Objective
from pyestim.optimize.progress import ONE_START, REFIT, Effort
from pyestim.optimize.solution import Status
from pyestim.support.arrays import Floats, ratio, sum_by
from pyestim.support.budget import stage

# Shares of each state's range: to steer a search; for plots and predictions between measurements;
# and where there are no residuals to judge by.
_AT_START, AT_OPTIMUM, WITHOUT_NOISE = 1e-2, 5e-4, 1e-6
_ROUNDS_AT_START = 4  # A start may be anywhere, and deserves no more.
_ROUNDS_FOR_STATES = 10  # After these, or at this size, only what is measured has to be right.
_SLOW_ROUNDS = 3  # After these, a mesh that is still too coarse is also cut where it has defects.
_SIZE_FOR_STATES = MOST_EQUATIONS // 10
# Shares of a state's size. A front in space overshoots far on a first mesh; on one axis, a state
# that does so is more likely on a false root.
_DRAFT_OVERSHOOT, _FRONT_OVERSHOOT = 0.02, 0.2
_RETRIES = 2  # of a failed fit, each on a mesh of half the width
_MISLEADING = 10.0  # A mesh that is this many σ off may have led the search to the wrong optimum.
_HARMLESS = 1e-3  # Predictions this near, in σ, leave only round-off to move a sloppy estimate.


@dataclass(frozen=True, eq=False)
class Fitted:
    """A fit with the campaign that it is on. It may have failed: see `estimate.solution`."""

    estimate: Estimate
    campaign: MeshedCampaign
    remaining: Floats | float = 0.0  # what halving the mesh would still add to the estimates
    has_warned: bool = False  # that its mesh is too coarse, which all its intervals then say too
    work: float = 0.0  # what the fit took, by which whatever is added to it is rationed

    @cached_property
    def origin(self) -> Solved:
        """What analyses are checked from. A linearised fit has no mesh that could change."""
        campaign, point = self.campaign.following(self.estimate.model), self.estimate.solution.point
        if self.estimate.model.linearized_at is not None:
            campaign = replace(campaign, recordings=[], sources=[])
        return Solved(campaign, point)

    def on(self, finer: Solved) -> Fitted | None:
        """The same optimum on other meshes; None if it is lost there."""
        if finer is self.origin:
            return self
        found = fit_on(self.estimate.objective, finer.campaign, finer.point, REFIT)
        return found if found.estimate.solution.converged else None


def fit_on(
    objective: Objective,
    campaign: MeshedCampaign,
    start: Point,
    effort: Effort,
    is_draft: bool = False,
) -> Fitted:
    """On a draft of a mesh, states may pass the bounds that only its error would make them pass."""
    model = _lenient(campaign, start) if is_draft else campaign.model
    found = find_estimate(replace(objective, model=model), start, effort)
    return Fitted(found, campaign.following(found.model))


def _lenient(campaign: MeshedCampaign, point: Point) -> Model:
    groups = []
    for group, states in zip(campaign.model.groups, point.states, strict=True):
        low, high = group.natural_limits()
        if np.any(low | high):
            recording = campaign.meshed.get(group.experiments[0])
            has_front = recording and len(recording.meshes) > 1
            share = _FRONT_OVERSHOOT if has_front else _DRAFT_OVERSHOOT
            slack = share * np.nan_to_num(group.typical(states))
            lower, upper = group.lower - slack * low, group.upper + slack * high
            group = replace(group, lower=lower, upper=upper)
        groups.append(group)
    unchanged = all(new is old for new, old in zip(groups, campaign.model.groups, strict=True))
    return campaign.model if unchanged else replace(campaign.model, groups=tuple(groups))


def for_search(campaign: MeshedCampaign, decisions: Floats) -> tuple[MeshedCampaign, Point]:
    """A mesh on which the model behaves as it should near a start, and a guess on it."""
    if (solved := solve_or_halve(campaign, decisions)) is None:
        return campaign, campaign.model.first_guess(decisions)
    solved = resolve(solved, _AT_START, _ROUNDS_AT_START, roughly=True)[0]
    return solved.campaign, solved.point


@np.errstate(all="ignore")
def fit_refining(
    objective: Objective, campaign: MeshedCampaign, start: Floats, effort: Effort
) -> Fitted:
    """Fit from a start, on meshes that follow the parameters."""
    guess = campaign.model.first_guess(start)
    if not _runs_away(replace(objective, model=campaign.model), guess):
        campaign, guess = for_search(campaign, start)
    found = fit_on(objective, campaign, guess, effort, is_draft=True)
    for _ in range(_RETRIES):
        if found.estimate.solution.converged or campaign.size > _SIZE_FOR_STATES:
            break
        campaign = campaign.remeshed(halved_grids(campaign), guess)
        guess = campaign.model.first_guess(start)
        again = fit_on(objective, campaign, guess, ONE_START, is_draft=True)
        if again.estimate.solution.converged:
            found = again
    unfinished = [a for a in found.estimate.solution.attempts if a.status is Status.OVER_BUDGET]
    found = Fitted(*stabilised(found.estimate, found.campaign))
    found = settle(found, None if found.campaign.anchors else start, AT_OPTIMUM)
    if unfinished:  # No later mesh makes up for them, so the fit has to say so.
        solution = found.estimate.solution
        solution = replace(solution, attempts=(*unfinished, *solution.attempts))
        found = replace(found, estimate=replace(found.estimate, solution=solution))
    return found


def _runs_away(objective: Objective, guess: Point) -> bool:
    """Whether simulating would lose states that the user gave for an unstable trajectory."""
    if not is_unstable_as_given(objective, guess, None):
        return False
    point, solved = objective.model.simulate(guess)
    return not solved or is_unstable_as_given(objective, guess, point)


@np.errstate(all="ignore")
def settle(found: Fitted, start: Floats | None = None, states: float | None = None) -> Fitted:
    """Refine around an optimum, and follow it.

    If the mesh turns out to have been far off, the search is repeated from `start`. With `states`,
    those too are brought within that share of their range.
    """
    is_draft = True
    for round_ in range(MOST_ROUNDS):
        estimate = found.estimate
        if not estimate.solution.converged:
            return found
        solved = Solved(found.campaign, estimate.solution.point)
        affordable = round_ < _ROUNDS_FOR_STATES and found.campaign.size < _SIZE_FOR_STATES
        tolerance = WITHOUT_NOISE if estimate.model.has_cost else states if affordable else None
        try:
            with stage(f"refining the mesh (round {round_ + 1})"):
                cuts, differences = _assess(estimate, solved, tolerance, round_ < SIGN_ROUNDS)
        except SingularModelError as error:
            error.campaign = found.campaign
            raise
        better = estimate.theta + sum(d.theta for d in differences if d)
        if any(cuts):
            if round_ >= _SLOW_ROUNDS and solved.n_axes == 1:
                # An element that damps an oscillation away hides its own error, and all later ones.
                cuts.append(cuts_for_defects(solved))
            start_again = start if any(map(is_misleading, differences)) else None
            found = follow(estimate, divided(solved, cuts), start_again, is_draft)
            # If the fit was right already, a mesh that is finer for the states needs no check.
            was_right = differences and all(d is not None and d.is_small for d in differences)
            if not (was_right and are_modest(cuts) and found.estimate.solution.converged):
                continue
            estimate, solved = found.estimate, Solved(found.campaign, found.estimate.solution.point)
        if estimate.model is not found.campaign.model:
            strict = replace(estimate.objective, model=found.campaign.model)
            estimate = replace(estimate, objective=strict)
            if estimate.local.constrained_value == np.inf:
                # A bound that accurate states still pass is a real one.
                if states is not None:
                    is_draft = False
                    found = fit_on(estimate.objective, found.campaign, solved.point, ONE_START)
                states = states or AT_OPTIMUM
                continue
        return Fitted(estimate, found.campaign, better - estimate.theta)
    raise too_fine(solved)


def _assess(
    estimate: Estimate, solved: Solved, tolerance: float | None, signs: bool
) -> tuple[list[Cuts], list[Difference | None]]:
    """What each axis needs, and what halving it changes; None if that leaves no solution."""
    cuts, yardstick = [], Yardstick(estimate)
    differences: list[Difference | None] = []
    for axis in range(solved.n_axes):
        halving = Halving(solved, axis)
        cuts.append(halving.cuts_for_signs() if signs else {})
        if halving.fine is None:
            _ = estimate.information  # It raises for singular equations, which no mesh would cure.
            cuts.append(halving.cuts_in_half())
            differences.append(None)
            continue
        if tolerance is not None:
            cuts.append(halving.cuts_for_states(tolerance))
        if not estimate.model.has_cost:
            differences.append(difference := Difference(yardstick, halving.fine))
            excess = _excess(estimate, difference) * np.sqrt(solved.n_axes)
            weights = ratio(difference.in_sigma, yardstick.sigma)
            cuts.append(halving.cuts_for_outputs(weights, excess))
    return cuts, differences


def _excess(estimate: Estimate, difference: Difference) -> Floats:
    """For each experiment, how many times too large its error is."""
    experiment, count = estimate.data.experiment, len(estimate.data.experiments)
    worst = np.zeros(count)
    np.maximum.at(worst, experiment, np.abs(difference.in_sigma))
    lengths = np.sqrt(sum_by(experiment, difference.in_sigma**2, count))
    blame = ratio(lengths, lengths.max()) * (worst.max() > _HARMLESS)
    return np.maximum(worst / FINE_PREDICTION, blame * difference.shift / FINE_SHIFT)


def is_misleading(difference: Difference | None, sigmas: float = _MISLEADING) -> bool:
    return difference is None or bool((np.abs(difference.in_sigma) > sigmas).any())


def follow(
    estimate: Estimate, finer: MeshedCampaign, start: Floats | None, is_draft: bool = True
) -> Fitted:
    """The optimum on a finer mesh: the nearby one, unless `start` now leads to a better."""
    objective, decisions = estimate.objective, estimate.solution.point.decisions
    solved = solve_or_halve(finer, decisions)
    finer = finer if solved is None else solved.campaign
    guess = finer.model.first_guess(decisions) if solved is None else solved.point
    found = [fit_on(objective, finer, guess, REFIT if solved else ONE_START, is_draft)]
    if start is None and not found[0].estimate.solution.converged:
        start = objective.variables.start
    if start is not None and found[0].estimate.solution.converged:
        # A second opinion is not worth a long search from where the model has no solution.
        start = start if finer.model.simulate(Point(start, guess.states))[1] else None
    if start is not None:
        found.append(fit_on(objective, finer, Point(start, guess.states), ONE_START, is_draft))
    converged = [result for result in found if result.estimate.solution.converged]
    return min(converged, key=lambda result: result.estimate.score, default=found[0])

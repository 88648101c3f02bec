"""Solves a batch from nearby points, by Gauss-Newton steps with a backtracking line search.

States and decision variables move at once, so an iteration costs one evaluation and one sparse LU
for the whole batch. Where progress is slow, the exact Hessian makes it Newton's method. A member
counts as solved only when it passes a test at least as strict as IPOPT's, or for a resample when
its rate of convergence shows that its last step will.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyestim.matrices import Arrowhead
from pyestim.model.evaluator import Sensitivities
from pyestim.model.model import Point
from pyestim.model.taylor import Taylor
from pyestim.optimize.effect import NEGLIGIBLE, PLATEAU, has_no_effect, is_singular
from pyestim.optimize.instances import points_of
from pyestim.optimize.objective import Objective
from pyestim.optimize.quadratic import Iterates, Quadratic
from pyestim.optimize.solution import Solution, Status
from pyestim.optimize.steps import newton_step, take_step, trusted_share
from pyestim.support.arrays import Floats, Indices, Mask
from pyestim.support.budget import note_points
from pyestim.support.tolerances import PREDICTION_ROUND_OFF, SOLVER_ERROR

_TOLERANCE = 1e-8  # of the residuals' length; IPOPT's default, made relative
_STALLED = 1e3  # times the tolerance: a decrement that stops shrinking below this is round-off
_NEAR = 0.1  # a relative distance within which the curvature is that of the minimum
# With states this far from solved, by their relative correction and by the residuals of their
# equations, S is not yet trusted. They are corrected in place first, a few times at most.
_ROUGH_CORRECTION, _ROUGH_INFEASIBILITY, _MOST_CORRECTIONS = 0.05, 1e-6, 6
_LAST_STEP = 300  # times the tolerance; in bulk, a step this short may be taken unconfirmed
_STEPS_ON_EXPANSION, _MOST_BEND = 2, 0.5  # Each must be under this share of the step before it.
_SHORT_STEP = 0.1  # Backtracking this far shows that the Gauss-Newton model is poor.
_SHORTEST_STEP = 1e-4  # Beyond this the direction is useless, and a recovery takes over.


def gauss_newton(
    batch: Objective,
    starts: Sequence[Point],
    iterations: int,
    known: Sequence[Sensitivities] | None = None,
    taylors: Sequence[Taylor] = (),
    in_bulk: bool = False,
) -> list[Solution]:
    """Solve each member from its start.

    If all starts are one, its sensitivities may be `known`, and `taylors` may expand each group
    about it. `in_bulk` spares the evaluation that would only confirm the last step.
    """
    parts = [Iterates(batch, g, starts) for g in range(len(batch.model.groups))]
    search = _LineSearch(batch, np.stack([start.decisions for start in starts]), in_bulk)
    for _ in range(iterations):
        exact = bool((search.slow & search.alive).any())
        priors = batch.likelihood.expand_priors(search.trial)
        model = Quadratic(priors, batch.blocks, search.alive, exact)
        for g, part in enumerate(parts):
            part.add_to(model, search.alive, search.trial, known[g] if known else None)
        model.usable &= np.isfinite(model.value) & model.hessian.is_finite
        accepted, corrected = search.judge(model)
        note_points(search.value, search.anchor)
        bent = _step_on_expansion(search, parts, taylors) if taylors else accepted
        moving = search.advance(accepted, corrected)
        for part in parts:
            part.settle(accepted, corrected)
            part.extrapolate(moving, search.anchor, search.trial)
        for part, taylor in zip(parts, taylors, strict=False):
            part.bend(bent, search.anchor, search.trial, taylor)
        known, taylors = None, ()
        if not search.alive.any():
            break

    status = [Status.OPTIMAL if solved else Status.ITERATION_LIMIT for solved in search.solved]
    for part in parts:
        for b in part.out_of_limits(search.solved, search.trial):
            status[b] = Status.OUTSIDE_LIMITS
    return [
        Solution(
            point,
            max(float(search.value[b]), 0.0),
            status[b],
            gradient=search.gradient[b],
            flat=search.flat[b],
            singular=bool(search.singular[b]),
        )
        for b, point in enumerate(points_of(parts, starts, search.trial))
    ]


def _step_on_expansion(
    search: "_LineSearch", parts: Sequence[Iterates], taylors: Sequence[Taylor]
) -> Mask:
    """Correct the first step by Newton's method on the expansion, for those it seems to suit."""
    batch, step, everyone = parts[0].batch, search.step, np.arange(len(search.step))
    suits = search.alive & ~search.solved & (search.trusted == 1)
    allowed, none = _MOST_BEND * search.decrement, np.zeros(step.shape, dtype=bool)
    for _ in range(_STEPS_ON_EXPANSION):
        trial = take_step(batch.variables, search.anchor, step * suits[:, None])
        model = Quadratic(batch.likelihood.expand_priors(trial), batch.blocks, suits, exact=True)
        for part, taylor in zip(parts, taylors, strict=True):
            part.add_expanded(model, trial, taylor)
        if not (np.isfinite(model.value) & model.hessian.is_finite).all():
            return np.zeros_like(suits)
        correction, distance, _ = newton_step(model, everyone, batch.variables, trial, suits, none)
        suits &= distance < allowed
        step, allowed = step + correction, _MOST_BEND * distance + _TOLERANCE * allowed
    search.step[suits], search.exact[suits], search.curvature = step[suits], True, model.curvature
    search.slow |= suits  # One exact Hessian, so near the end, saves most of an iteration.
    return suits


class _LineSearch:
    """The search of every member. `anchor` is its last accepted point, and `trial` the next."""

    def __init__(self, batch: Objective, starts: Floats, in_bulk: bool) -> None:
        self.variables, size, self.in_bulk = batch.variables, len(starts), in_bulk
        self.round_off = PREDICTION_ROUND_OFF * batch.data_size
        # A variable of an experiment that does not count has no effect to lose.
        self.involved = batch.involved
        self.starts, self.trial, self.anchor = starts.copy(), starts, starts.copy()
        self.step, self.gradient, self.peak_sensitivity = np.zeros((3, *starts.shape))
        self.value, self.ceiling, self.decrement = np.full((3, size), np.inf)
        self.length, self.trusted, self.corrections = np.ones(size), np.ones(size), np.zeros(size)
        self.alive, self.flat = np.ones(size, dtype=bool), np.zeros(starts.shape, dtype=bool)
        self.solved, self.singular, self.slow, self.exact, self.stuck = np.zeros((5, size), bool)
        self.curvature: Arrowhead | None = None

    def judge(self, model: Quadratic) -> tuple[Mask, Mask]:
        """Who accepts the trial and gets a new step, and who must first correct the states."""
        if model.curvature is not None:
            # It changes little near the minimum, so it serves until progress is slow again.
            fresh = self.slow & model.usable
            stale = 0.0 if self.curvature is None else self.curvature.values
            values = np.where(fresh[:, None, None], model.curvature.values, stale)
            self.curvature = replace(model.curvature, values=values)
            self.exact |= fresh
        model.curvature = self.curvature
        rough = model.usable & (model.correction > _ROUGH_CORRECTION)
        rough &= model.infeasibility > _ROUGH_INFEASIBILITY
        corrected = rough & (self.corrections < _MOST_CORRECTIONS)
        self.corrections = np.where(corrected, self.corrections + 1, 0)
        # S is only known to within what a further correction of the states would change.
        drift = np.sqrt(model.drift) * np.minimum(model.correction, 1.0) + self.round_off
        uncertainty = 2 * np.sqrt(model.value) * drift + drift**2
        accepted = model.usable & ~rough & (model.value - uncertainty <= self.ceiling)
        if len(new := np.flatnonzero(accepted)):
            self._accept(model, new, uncertainty[new])
        return accepted, corrected

    def _accept(self, model: Quadratic, new: Indices, uncertainty: Floats) -> None:
        every = self.variables
        variables = replace(every, lower=every.lower[new], upper=every.upper[new])
        here, norm = self.trial[new], np.sqrt(model.value[new])
        inside = (variables.clip(here) == here).all(axis=1)
        sensitivity = np.sqrt(model.hessian.diagonal[new])
        peak = self.peak_sensitivity[new] = np.maximum(self.peak_sensitivity[new], sensitivity)
        # A variable that passes near zero by chance is still as large as it was at the start.
        size = np.where(variables.logs, here, np.maximum(np.abs(here), np.abs(self.starts[new])))
        flat = has_no_effect(variables, size, sensitivity, PLATEAU * norm[:, None])
        flat |= sensitivity < PLATEAU * peak
        self.flat[new] = flat & variables.movable & self.involved[new]
        # A variable without effect asks for a huge step. It is held once such a step has failed.
        held = has_no_effect(variables, here, sensitivity, NEGLIGIBLE * norm[:, None])
        held &= variables.movable & (self.stuck[new] | ~inside)[:, None]
        step, distance, steepest = newton_step(model, new, variables, here, self.exact[new], held)
        self.step[new], self.trusted[new] = step, trusted_share(variables, here, step, peak, norm)

        allowed = _TOLERANCE * norm + self.round_off[new]
        stalled = (distance > self.decrement[new] / 2) & (distance <= _STALLED * allowed)
        stationary = (distance <= allowed) | (stalled & (steepest <= allowed))
        solved = inside & stationary & (model.infeasibility[new] <= SOLVER_ERROR)
        if self.in_bulk:
            # What the last step leaves follows from the rate so far (Hairer and Wanner 1996, IV.8).
            left = distance * distance / self.decrement[new]
            is_close = (distance <= _LAST_STEP * allowed) & (model.infeasibility[new] <= _TOLERANCE)
            solved |= inside & is_close & (left > 0) & (left <= allowed) & (self.length[new] == 1)
        self.solved[new] = solved
        # The exact Hessian costs half an iteration; it pays if three more would not do.
        crawling = distance * (distance / self.decrement[new]) ** 3 > allowed
        crawling &= distance < _NEAR * norm
        self.slow[new] = inside & (crawling | (self.length[new] < _SHORT_STEP))

        self.anchor[new], self.decrement[new] = here, np.where(inside, distance, np.inf)
        self.value[new], self.gradient[new] = model.value[new], 2 * model.gradient[new]
        # On the way to a held value, S may rise.
        self.ceiling[new] = np.where(inside, model.value[new] + uncertainty, np.inf)
        if len(done := new[solved]):
            # The last step is not evaluated. It matters to the gradient of a held variable.
            last = (take_step(variables, here, step) - here)[solved]
            self.value[done] += (model.gradient[done] * last).sum(axis=1)
            self.gradient[done] += 2 * model.hessian[done].times(last)
            ignored = variables.at_bounds(here)[solved]
            self.singular[done] = is_singular(model.hessian[done], ignored)

    def advance(self, accepted: Mask, corrected: Mask) -> Mask:
        """Set the next trials, and say whose decision variables moved."""
        rejected = self.alive & ~accepted & ~corrected
        retreats = rejected & ~self.stuck & self.flat.any(axis=1)
        self.step[retreats], self.stuck[retreats] = 0.0, True
        self.length[accepted] = np.minimum(3 * self.length[accepted], 1)
        self.length[rejected & ~retreats] /= 4
        self.alive &= ~(rejected & ((self.length < _SHORTEST_STEP) | np.isinf(self.value)))
        moving = self.alive & ~corrected
        share = np.where(self.solved, 1.0, self.length * self.trusted)[:, None]
        self.trial[moving] = take_step(self.variables, self.anchor, self.step * share)[moving]
        self.alive &= ~self.solved
        return moving

"""Solves a batch of nearby tasks together, by Gauss-Newton steps in states and inputs at once.

Each iteration costs one evaluation and one sparse LU for the whole batch. A member counts as
solved only when it passes a test at least as strict as IPOPT's; any other is handed back.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyestim.arrays import Array
from pyestim.compiler.problem import Problem
from pyestim.solve.quadratic import Instances, Quadratic, evaluate
from pyestim.solve.steps import is_regular, newton_step, take_step, trusted_share
from pyestim.solve.tangent import Slopes
from pyestim.solve.task import OUT_OF_LIMITS, SOLVED, UNSETTLED, Point, Solution, Task

_TOLERANCE = 1e-8  # IPOPT's default, here on relative measures
_ROUND_OFF = 1e-13  # of the predictions, relative to the data
_NEAR = 0.1  # a relative distance within which the curvature is that of the minimum
_FAR_FROM_MODEL = 0.05  # a relative correction of the states beyond which S is not yet trusted


def solve_batch(
    problem: Problem,
    batch: Task,
    starts: Sequence[Point],
    known: Sequence[Slopes] | None = None,
    iterations: int = 50,
    test_rank: bool = False,
) -> list[Solution]:
    """Solve each member from its start. `known` are the slopes there, if all starts are one."""
    parts = [Instances(problem, g, batch, starts) for g in range(len(problem.groups))]
    search = _Search(problem, batch, np.stack([start.inputs for start in starts]), test_rank)
    for iteration in range(iterations):
        exact = bool((search.slow & search.alive).any())
        model = evaluate(
            parts, batch, search.alive, search.inputs, exact, None if iteration else known
        )
        accepted, corrected = search.judge(model)
        moving = search.advance(accepted, corrected)
        for part in parts:
            part.settle(accepted, corrected)
            part.extrapolate(moving, search.anchor, search.inputs)
        if not search.alive.any():
            break

    status = np.where(search.solved, SOLVED, UNSETTLED).astype(object)
    for part in parts:
        status[part.out_of_limits(search.solved, search.inputs)] = OUT_OF_LIMITS
    states = [part.states_by_member(g, starts) for g, part in enumerate(parts)]
    return [
        Solution(
            Point(search.inputs[b], tuple(s[b] for s in states)),
            max(float(search.objective[b]), 0.0),
            status[b],
            search.gradient[b],
            regular=bool(search.regular[b]),
            idle=np.flatnonzero(search.idle[b]),
        )
        for b in range(len(starts))
    ]


class _Search:
    """The line search of every member. `anchor` is its last accepted point, `inputs` its trial."""

    def __init__(self, problem: Problem, batch: Task, inputs: Array, test_rank: bool) -> None:
        self.problem, self.batch, self.test_rank = problem, batch, test_rank
        size = len(inputs)
        white = batch.weights.whiten_all(batch.measured)
        counts = batch.counts[:, problem.measurements.experiment]
        self.noise = _ROUND_OFF * np.sqrt((white**2 * counts).sum(axis=1))
        self.inputs, self.anchor = inputs, inputs.copy()
        self.step, self.gradient, self.sharpest = np.zeros((3, *inputs.shape))
        self.objective, self.ceiling, self.decrement = np.full((3, size), np.inf)
        self.length, self.trusted, self.corrections = np.ones(size), np.ones(size), np.zeros(size)
        self.alive, self.regular = np.ones((2, size), dtype=bool)
        self.solved, self.slow, self.curved, self.stuck = np.zeros((4, size), dtype=bool)
        self.idle = np.zeros(inputs.shape, dtype=bool)
        self.curvature: Array | None = None

    def judge(self, model: Quadratic) -> tuple[Array, Array]:
        """Who accepts the trial and gets a new step, and who must first correct the states."""
        if model.curvature is not None:
            # It changes little near the minimum, so it serves until progress is slow again.
            fresh = self.slow & model.usable
            stale = 0.0 if self.curvature is None else self.curvature
            self.curvature = np.where(fresh[:, None, None], model.curvature, stale)
            self.curved |= fresh
        model.curvature = self.curvature
        rough = model.usable & (model.shift > _FAR_FROM_MODEL) & (model.misfit > 1e-6)
        corrected = rough & (self.corrections < 6)
        self.corrections = np.where(corrected, self.corrections + 1, 0)
        # S is only known to within what a further correction of the states would change.
        blur = np.sqrt(model.correction) * np.minimum(model.shift, 1.0) + self.noise
        blur = 2 * np.sqrt(model.objective) * blur + blur**2
        accepted = model.usable & ~rough & (model.objective - blur <= self.ceiling)
        if len(new := np.flatnonzero(accepted)):
            self._accept(model, new, blur[new])
        return accepted, corrected

    def _accept(self, model: Quadratic, new: Array, blur: Array) -> None:
        batch, here, norm = self.batch, self.inputs[new], np.sqrt(model.objective[new])
        inside = ((here >= batch.lower[new]) & (here <= batch.upper[new])).all(axis=1)
        resting = self._find_idle(model, new, norm) & (self.stuck[new] | ~inside)[:, None]
        self.step[new], distance, steepest = newton_step(
            model, new, here, batch, self.curved[new], resting
        )
        self.trusted[new] = trusted_share(
            self.step[new], here, self.sharpest[new], norm, batch, new
        )

        allowed = _TOLERANCE * norm + self.noise[new]
        stalled = (distance > self.decrement[new] / 2) & (distance <= 1e3 * allowed)
        stationary = (distance <= allowed) | (stalled & (steepest <= allowed))
        self.solved[new] = inside & stationary & (model.misfit[new] <= _TOLERANCE / 10)
        # The exact Hessian costs half an iteration; it pays if three more would not do.
        crawling = (distance * (distance / self.decrement[new]) ** 3 > allowed) & (
            distance < _NEAR * norm
        )
        self.slow[new] = inside & (crawling | (self.length[new] < 0.1))

        self.anchor[new], self.decrement[new] = here, np.where(inside, distance, np.inf)
        self.objective[new], self.gradient[new] = model.objective[new], 2 * model.gradient[new]
        # On the way to a held value, S may rise.
        self.ceiling[new] = np.where(inside, model.objective[new] + blur, np.inf)
        if len(done := new[self.solved[new]]):
            # The last step is not evaluated. It matters to the gradient of a held input.
            last = (
                take_step(self.anchor, self.step, np.ones(len(self.step)), batch) - self.anchor
            )[done]
            self.objective[done] += (model.gradient[done] * last).sum(axis=1)
            self.gradient[done] += 2 * (model.hessian[done] @ last[:, :, None])[:, :, 0]
            if self.test_rank:
                self.regular[done] = is_regular(model.hessian[done], self.inputs[done], batch, done)

    def _find_idle(self, model: Quadratic, new: Array, norm: Array) -> Array:
        """Note the inputs that have lost their effect; return those that pass IPOPT's test so."""
        here, start = self.inputs[new], self.problem.start
        sharpness = np.sqrt(np.einsum("bii->bi", model.hessian[new]))
        self.sharpest[new] = np.maximum(self.sharpest[new], sharpness)
        free = (here > self.batch.lower[new]) & (here < self.batch.upper[new])
        effect = sharpness * np.maximum(np.abs(here), np.abs(start))
        negligible = free & (start != 0) & (effect <= _TOLERANCE * norm[:, None])
        lost = negligible & (here != start) & ((sharpness > 0) | (self.problem.owner < 0))
        self.idle[new] = lost | (free & (sharpness < 1e-5 * self.sharpest[new]))
        return negligible

    def advance(self, accepted: Array, corrected: Array) -> Array:
        """Set the next trials, and say whose inputs moved."""
        rejected = self.alive & ~accepted & ~corrected
        # An input without slope asks for a huge step. If that fails, go back and leave it be.
        fresh = rejected & ~self.stuck & self.idle.any(axis=1)
        self.step[fresh], self.stuck[fresh] = 0.0, True
        self.length[accepted] = np.minimum(3 * self.length[accepted], 1)
        self.length[rejected & ~fresh] /= 4
        self.alive &= ~(rejected & ((self.length < 1e-4) | np.isinf(self.objective)))
        moving = self.alive & ~corrected
        share = np.where(self.solved, 1.0, self.length * self.trusted)
        self.inputs[moving] = take_step(self.anchor, self.step, share, self.batch)[moving]
        self.alive &= ~self.solved
        return moving

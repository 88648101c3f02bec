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
from pyestim.solve.steps import bounded_step, smallest_eigenvalue
from pyestim.solve.tangent import Slopes
from pyestim.solve.task import OUT_OF_LIMITS, SOLVED, UNSETTLED, Point, Solution, Task

_TOLERANCE = 1e-8  # IPOPT's default, here on relative measures
_ROUND_OFF = 1e-13  # of the predictions, relative to the data
_LONGEST_LOG_STEP = 3.0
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
    size = len(starts)
    parts = [Instances(problem, g, batch, starts) for g in range(len(problem.groups))]
    inputs = np.stack([start.inputs for start in starts])
    white = batch.weights.whiten_all(batch.measured)
    counts = batch.counts[:, problem.measurements.experiment]
    noise = _ROUND_OFF * np.sqrt((white**2 * counts).sum(axis=1))

    anchor, step, gradient = inputs.copy(), np.zeros(inputs.shape), np.zeros(inputs.shape)
    objective, ceiling, decrement = (np.full(size, np.inf) for _ in range(3))
    length, corrections = np.ones(size), np.zeros(size, dtype=int)
    alive, regular = np.ones(size, dtype=bool), np.ones(size, dtype=bool)
    solved, slow, curved = ~alive, ~alive, ~alive
    curvature = None
    for iteration in range(iterations):
        model = evaluate(
            parts, batch, alive, inputs, bool((slow & alive).any()), None if iteration else known
        )
        if model.curvature is not None:
            # It changes little near the minimum, so it serves until progress is slow again.
            fresh = (slow & model.usable)[:, None, None]
            curvature = np.where(fresh, model.curvature, 0.0 if curvature is None else curvature)
            curved = curved | fresh[:, 0, 0]
        model.curvature = curvature
        norm = np.sqrt(model.objective)
        rough = model.usable & (model.shift > _FAR_FROM_MODEL) & (model.misfit > 1e-6)
        corrected = rough & (corrections < 6)
        corrections = np.where(corrected, corrections + 1, 0)
        # S is only known to within what a further correction of the states would change.
        blur = np.sqrt(model.correction) * np.minimum(model.shift, 1.0) + noise
        blur = 2 * norm * blur + blur**2
        accepted = model.usable & ~rough & (model.objective - blur <= ceiling)
        rejected = alive & ~accepted & ~corrected
        for part in parts:
            part.settle(accepted, corrected)

        if len(new := np.flatnonzero(accepted)):
            here, lower, upper = inputs[new], batch.lower[new], batch.upper[new]
            inside = ((here >= lower) & (here <= upper)).all(axis=1)
            step[new], distance, steepest = _step(model, new, here, batch, curved[new])
            allowed = _TOLERANCE * norm[new] + noise[new]
            stalled = distance > decrement[new] / 2
            stationary = (distance <= allowed) | (
                stalled & (steepest <= allowed) & (distance <= 1e3 * allowed)
            )
            feasible = model.misfit[new] <= _TOLERANCE / 10
            solved[new] = inside & stationary & feasible
            # The exact Hessian costs half an iteration; it pays if three more would not do.
            rate = distance / decrement[new]
            slow[new] = inside & (distance * rate**3 > allowed) & (distance < _NEAR * norm[new])
            anchor[new], decrement[new] = here, np.where(inside, distance, np.inf)
            objective[new], gradient[new] = model.objective[new], 2 * model.gradient[new]
            # On the way to a held value, S may rise.
            ceiling[new] = np.where(inside, model.objective[new] + blur[new], np.inf)
            if len(done := new[solved[new]]):
                # The last step is not evaluated. It matters to the gradient of a held input.
                last = (_advance(anchor, step, np.ones(size), batch) - anchor)[done]
                objective[done] += (model.gradient[done] * last).sum(axis=1)
                gradient[done] += 2 * (model.hessian[done] @ last[:, :, None])[:, :, 0]
                if test_rank:
                    regular[done] = _is_regular(model.hessian[done], inputs[done], batch, done)

        length = np.where(
            rejected, length / 4, np.where(accepted, np.minimum(3 * length, 1), length)
        )
        alive &= ~(rejected & ((length < 1e-4) | np.isinf(objective)))
        moving = alive & ~corrected
        inputs[moving] = _advance(anchor, step, np.where(solved, 1.0, length), batch)[moving]
        for part in parts:
            part.extrapolate(moving, anchor, inputs)
        alive &= ~solved
        if not alive.any():
            break

    status = np.where(solved, SOLVED, UNSETTLED).astype(object)
    for part in parts:
        status[part.out_of_limits(solved, inputs)] = OUT_OF_LIMITS
    states = [part.states_by_member(g, starts) for g, part in enumerate(parts)]
    return [
        Solution(
            Point(inputs[b], tuple(s[b] for s in states)),
            max(float(objective[b]), 0.0),
            status[b],
            gradient[b],
            regular=bool(regular[b]),
        )
        for b in range(size)
    ]


def _in_logs(inputs: Array, upper: Array, logs: Array) -> Array:
    return logs & (inputs > 0) & (upper > 0)


def _step(
    model: Quadratic, members: Array, inputs: Array, batch: Task, exact: Array
) -> tuple[Array, Array, Array]:
    """The next step of those members, in logarithms where the task asks for them."""
    lower, upper = batch.lower[members], batch.upper[members]
    logs = _in_logs(inputs, upper, batch.logs)
    stretch = np.where(logs, inputs, 1.0)
    outer = stretch[:, :, None] * stretch[:, None, :]
    gradient, hessian = model.gradient[members] * stretch, model.hessian[members] * outer
    if model.curvature is not None and exact.any():
        full = hessian + model.curvature[members] * outer
        diagonal_at = np.arange(inputs.shape[1])
        full[:, diagonal_at, diagonal_at] += np.where(logs, gradient, 0.0)
        ignored = (inputs == lower) | (inputs == upper) | (np.einsum("bii->bi", hessian) == 0)
        convex = exact & (smallest_eigenvalue(full, ignored) > 1e-11)
        free = ~(ignored[:, :, None] | ignored[:, None, :]) & convex[:, None, None]
        hessian = np.where(free, full, hessian)
    below, above = (
        np.where(logs, np.log(np.maximum(b, 0.0) / inputs), b - inputs) for b in (lower, upper)
    )
    return bounded_step(gradient, hessian, below, above)


def _advance(anchor: Array, step: Array, length: Array, batch: Task) -> Array:
    logs = _in_logs(anchor, batch.upper, batch.logs)
    # A long step in logarithms would throw an input onto a plateau.
    within = (anchor >= batch.lower) & (anchor <= batch.upper)
    longest = np.where(logs & within, np.abs(step), 0.0).max(axis=1, initial=0.0)
    move = step * np.minimum(length, _LONGEST_LOG_STEP / longest)[:, None]
    inputs = np.where(logs, anchor * np.exp(move), anchor + move)
    for bound in (batch.lower, batch.upper):
        # Land on a bound exactly, so that it is recognised as active.
        arrived = move == np.where(logs, np.log(bound / anchor), bound - anchor)
        inputs = np.where(arrived & np.isfinite(bound), bound, inputs)
    return np.where(within, np.clip(inputs, batch.lower, batch.upper), inputs)


def _is_regular(hessian: Array, inputs: Array, batch: Task, members: Array) -> Array:
    untouched = np.einsum("bii->bi", hessian) == 0
    ignored = untouched | (inputs == batch.lower[members]) | (inputs == batch.upper[members])
    return smallest_eigenvalue(hessian, ignored) > 1e-14

"""Newton steps within bounds, for a batch of small dense quadratic models."""

from __future__ import annotations

import numpy as np

from pyestim.arrays import Array, ratio
from pyestim.solve.quadratic import Quadratic
from pyestim.solve.task import Task

# Added to the scaled Hessian, so that round-off does not move inputs that the data leave open.
_RIDGE = 1e-12
_LONGEST_STEP = 3.0  # relative to the input, or in its logarithm


def bounded_step(
    gradient: Array, hessian: Array, below: Array, above: Array
) -> tuple[Array, Array, Array]:
    """Minimise g·d + d·H·d/2 over below <= d <= above, nearly.

    Also gives two measures of the distance from a minimum, both in the units of the residuals:
    the Newton decrement, and the largest scaled component of the projected gradient.
    """
    diagonal = np.einsum("bii->bi", hessian)
    unit = ratio(1.0, np.sqrt(np.maximum(diagonal, 0.0)))
    scaled, slope = hessian * unit[:, :, None] * unit[:, None, :], gradient * unit
    pinned = (unit == 0) | (below == above) | (below > 0) | (above < 0)
    pinned |= ((below == 0) & (gradient >= 0)) | ((above == 0) & (gradient <= 0))
    step = np.clip(0.0, below, above)
    diagonal_at = np.arange(gradient.shape[1])
    decrement = steepest = None
    for _ in range(6):
        free = ~pinned
        matrix = np.where(free[:, :, None] & free[:, None, :], scaled, 0.0)
        matrix[:, diagonal_at, diagonal_at] += np.where(free, _RIDGE, 1.0)
        forced = np.where(pinned, ratio(step, unit), 0.0)
        pull = np.where(free, slope + (scaled @ forced[:, :, None])[:, :, 0], 0.0)
        move = -np.linalg.solve(matrix, pull[:, :, None])[:, :, 0]
        if decrement is None:
            decrement = np.sqrt(np.abs((move * pull).sum(axis=1)))
            steepest = np.abs(pull).max(axis=1, initial=0.0)
        wanted = np.where(free, move * unit, step)
        step = np.clip(wanted, below, above)
        if not (crossed := free & (step != wanted)).any():
            break
        pinned |= crossed
    assert decrement is not None and steepest is not None
    return step, decrement, steepest


def smallest_eigenvalue(hessian: Array, ignored: Array) -> Array:
    """Of each matrix scaled to a unit diagonal, without the ignored rows and columns."""
    unit = np.where(ignored, 0.0, ratio(1.0, np.sqrt(np.abs(np.einsum("bii->bi", hessian)))))
    scaled = hessian * unit[:, :, None] * unit[:, None, :]
    diagonal_at = np.arange(hessian.shape[1])
    scaled[:, diagonal_at, diagonal_at] += ignored
    scaled[~np.isfinite(scaled)] = -1.0
    return np.linalg.eigvalsh(scaled).min(axis=1, initial=1.0)


def _in_logs(inputs: Array, upper: Array, logs: Array) -> Array:
    return logs & (inputs > 0) & (upper > 0)


def newton_step(
    model: Quadratic, members: Array, inputs: Array, batch: Task, exact: Array, resting: Array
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
    return bounded_step(
        gradient, hessian, np.where(resting, 0.0, below), np.where(resting, 0.0, above)
    )


def trusted_share(
    step: Array, inputs: Array, sharpness: Array, norm: Array, batch: Task, members: Array
) -> Array:
    """How much of each step to take, so that no free input is thrown onto a plateau."""
    lower, upper = batch.lower[members], batch.upper[members]
    plain = np.maximum(_LONGEST_STEP * np.abs(inputs), 10 * norm[:, None] / sharpness)
    longest = np.where(_in_logs(inputs, upper, batch.logs), _LONGEST_STEP, plain)
    return 1 / np.fmax.reduce(
        np.where(lower < upper, np.abs(step) / longest, 0), axis=1, initial=1.0
    )


def take_step(anchor: Array, step: Array, length: Array, batch: Task) -> Array:
    """The inputs after that share of each step."""
    logs = _in_logs(anchor, batch.upper, batch.logs)
    within = (anchor >= batch.lower) & (anchor <= batch.upper)
    move = step * length[:, None]
    inputs = np.where(logs, anchor * np.exp(move), anchor + move)
    for bound in (batch.lower, batch.upper):
        # Land on a bound exactly, so that it is recognised as active.
        arrived = move == np.where(logs, np.log(bound / anchor), bound - anchor)
        inputs = np.where(arrived & np.isfinite(bound), bound, inputs)
    return np.where(within, np.clip(inputs, batch.lower, batch.upper), inputs)


def is_regular(hessian: Array, inputs: Array, batch: Task, members: Array) -> Array:
    """Whether the data of each member determine the free inputs that they involve."""
    untouched = np.einsum("bii->bi", hessian) == 0
    ignored = untouched | (inputs == batch.lower[members]) | (inputs == batch.upper[members])
    return smallest_eigenvalue(hessian, ignored) > 1e-14

"""Newton steps within bounds, for a batch of small dense quadratic models."""

from __future__ import annotations

import numpy as np

from pyestim.arrays import Array, ratio

# Added to the scaled Hessian, so that round-off does not move inputs that the data leave open.
_RIDGE = 1e-12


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

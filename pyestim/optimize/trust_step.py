"""The step of a trust-region method within bounds, for a batch of small dense models."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyestim.arrays import Floats, Indices, Mask, any_along, ratio, times, transposed_times

_ROUND_OFF = 1e-14  # a singular value, or an eigenvalue of a Hessian, relative to the largest
_MOST_PASSES = 6  # of putting variables on their bounds; the step is clipped after that
_LOOSE_RADIUS, _MOST_ITERATIONS = 1.05, 20  # The length of a step need not be exact.


@dataclass(frozen=True, eq=False)
class LocalModel:
    """S changes by ‖residuals - root·d‖² - ‖residuals‖², plus d·curvature·d where `exact`.

    The Gauss-Newton part is kept as a square root, since squaring it would halve its digits.
    """

    root: Floats
    residuals: Floats
    curvature: Floats | None
    exact: Mask
    below: Floats  # the bounds of the step
    above: Floats

    def gains(self, step: Floats) -> tuple[Floats, Floats]:
        """The fall of S that Gauss-Newton's model predicts, and the one that Newton's does."""
        change = times(self.root, step)
        gain = (change * (2 * self.residuals - change)).sum(axis=1)
        if self.curvature is None:
            return gain, gain
        return gain, gain - (step * times(self.curvature, step)).sum(axis=1)

    def gain(self, step: Floats) -> Floats:
        gauss_newton, newton = self.gains(step)
        return np.where(self.exact, newton, gauss_newton)


class TrustStep(NamedTuple):
    """A step, and the damped inverse Hessian that gave it, by its eigenvectors."""

    step: Floats
    vectors: Floats
    inverse: Floats

    def solve(self, gradient: Floats) -> Floats:
        return times(self.vectors, self.inverse * transposed_times(self.vectors, gradient))


def trust_step(model: LocalModel, radius: Floats) -> TrustStep:
    """Levenberg and Marquardt's step of that length at most.

    A variable that would cross a bound is put on it, and the others' step is found again.
    """
    descent, below, above = transposed_times(model.root, model.residuals), model.below, model.above
    free = (below < above) & any_along(model.root, 1) & np.where(descent > 0, above > 0, below < 0)
    found = TrustStep(np.zeros(below.shape), np.zeros(model.root.shape), np.zeros(below.shape))
    todo = np.arange(len(radius))
    for _ in range(_MOST_PASSES):
        forced = np.where(free[todo], 0.0, found.step[todo])
        values, vectors, gradient = _diagonalised(model, todo, free[todo], forced)
        damped = values + _damping(values, gradient, radius[todo])[:, None]
        found.vectors[todo] = vectors * free[todo, :, None]
        found.inverse[todo] = np.where(values > 0, ratio(1.0, damped), 0.0)
        step = forced + times(found.vectors[todo], gradient * found.inverse[todo])
        found.step[todo] = np.clip(step, below[todo], above[todo])
        crosses = found.step[todo] != step
        free[todo] &= ~crosses
        if not len(todo := todo[crosses.any(axis=1)]):
            break
    return found


def _diagonalised(
    model: LocalModel, members: Indices, free: Mask, forced: Floats
) -> tuple[Floats, Floats, Floats]:
    """The eigenvalues and vectors of the free part of each Hessian, and the descent in them."""
    root, exact = model.root[members] * free[:, None, :], model.exact[members]
    residuals = model.residuals[members] - times(model.root[members], forced)
    values, gradient, vectors = np.zeros(free.shape), np.zeros(free.shape), np.zeros(root.shape)
    if not exact.all():
        left, singular, right = np.linalg.svd(root[~exact])
        singular[singular < _ROUND_OFF * singular[:, :1]] = 0.0
        values[~exact], vectors[~exact] = singular**2, right.transpose(0, 2, 1)
        gradient[~exact] = singular * transposed_times(left, residuals[~exact])
    if model.curvature is not None and exact.any():
        root, curvature = root[exact], model.curvature[members[exact]] * free[exact, :, None]
        hessian = root.transpose(0, 2, 1) @ root + curvature * free[exact, None, :]
        signed, vectors[exact] = np.linalg.eigh(hessian)
        # Where S curves downwards, the absolute value still gives a step downhill.
        size = np.abs(signed)
        values[exact] = np.maximum(size, _ROUND_OFF * size.max(axis=1, keepdims=True))
        descent = transposed_times(root, residuals[exact]) - times(curvature, forced[exact])
        gradient[exact] = transposed_times(vectors[exact], descent)
    return values, vectors, gradient


def _damping(values: Floats, gradient: Floats, radius: Floats) -> Floats:
    """By Newton's method on the reciprocal of the step's length (Hebden; Moré), from below."""
    damping = (np.abs(gradient) / radius[:, None] - values).max(axis=1, initial=0.0)
    for _ in range(_MOST_ITERATIONS):
        damped = values + damping[:, None]
        squares = ratio(gradient, damped) ** 2
        length = np.sqrt(squares.sum(axis=1))
        if not (too_long := length > _LOOSE_RADIUS * radius).any():
            break
        rise = (length / radius - 1) * length**2 / ratio(squares, damped).sum(axis=1)
        damping[too_long] += rise[too_long]
    return damping

"""The step of a trust-region method within bounds, for a batch of quadratic models."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyestim.matrices import Arrowhead
from pyestim.optimize.effect import smallest_eigenvalue
from pyestim.optimize.squares import Normal, Triangular
from pyestim.support.arrays import Floats, Indices, Mask, ratio, times, transposed_times
from pyestim.support.tolerances import LAST_DIGITS

_RIDGE = 1e-13  # the share of its diagonal that keeps round-off from making a JᵀJ singular
_MOST_PASSES = 6  # of putting variables on their bounds; the step is clipped after that
_LOOSE_RADIUS, _MOST_ITERATIONS = 1.05, 20  # The length of a step need not be exact.


@dataclass(frozen=True, eq=False)
class LocalModel:
    """S changes as the linearised `squares` do, plus d·curvature·d where `exact`."""

    squares: Triangular | Normal
    curvature: Arrowhead | None
    exact: Mask
    below: Floats  # the bounds of the step
    above: Floats

    @property
    def free(self) -> Mask:
        """The variables that have an effect, and room to go downhill."""
        has_room = np.where(self.squares.descent > 0, self.above > 0, self.below < 0)
        return (self.below < self.above) & (self.squares.sensitivity != 0) & has_room

    def gains(self, step: Floats) -> tuple[Floats, Floats]:
        """The fall of S that Gauss-Newton's model predicts, and the one that Newton's does."""
        gain = self.squares.gain(step)
        if self.curvature is None:
            return gain, gain
        return gain, gain - (step * self.curvature.times(step)).sum(axis=1)

    def gain(self, step: Floats) -> Floats:
        gauss_newton, newton = self.gains(step)
        return np.where(self.exact, newton, gauss_newton)


def local_model(
    squares: Triangular | Normal,
    curvature: Arrowhead | None,
    exact: Mask,
    below: Floats,
    above: Floats,
) -> LocalModel:
    """A matrix in blocks has no eigenvectors to mend it by, so it is exact only if it is convex."""
    model = LocalModel(squares, curvature, exact, below, above)
    if isinstance(squares, Triangular) or curvature is None or not exact.any():
        return model
    is_convex = smallest_eigenvalue(squares.hessian + curvature, ~model.free) > _RIDGE
    return replace(model, exact=exact & is_convex)


class TrustStep(NamedTuple):
    """A step, and the damped inverse Hessian that gave it."""

    step: Floats
    solve: Callable[[Floats], Floats]


def trust_step(model: LocalModel, radius: Floats) -> TrustStep:
    """Levenberg and Marquardt's step of that length at most.

    A variable that would cross a bound is put on it, and the others' step is found again.
    """
    squares, below, above = model.squares, model.below, model.above
    damped = _ByVectors(model, squares) if isinstance(squares, Triangular) else _ByBlocks(model)
    free, found, todo = model.free, np.zeros(below.shape), np.arange(len(radius))
    for _ in range(_MOST_PASSES):
        forced = np.where(free[todo], 0.0, found[todo])
        step = forced + damped.step(todo, free[todo], forced, radius[todo])
        found[todo] = np.clip(step, below[todo], above[todo])
        crosses = found[todo] != step
        free[todo] &= ~crosses
        if not len(todo := todo[crosses.any(axis=1)]):
            break
    return TrustStep(found, damped.solve)


class _ByBlocks:
    """The damped Hessian of each member, which is solved anew for each damping."""

    def __init__(self, model: LocalModel) -> None:
        self._descent, self._hessian = model.squares.descent, model.squares.hessian
        if model.curvature is not None:
            self._hessian += model.curvature.only(model.exact[:, None] & model.free)
        self._damped = replace(self._hessian, values=self._hessian.values.copy())
        self._free = model.free

    def step(self, members: Indices, free: Mask, forced: Floats, radius: Floats) -> Floats:
        hessian, damping = self._hessian[members], np.zeros(len(members))
        descent = np.where(free, self._descent[members] - hessian.times(forced), 0.0)
        # One ridge for all of a block gives the shortest step where its data leave a choice.
        blocks, diagonal = hessian.blocks, hessian.diagonal * free
        largest = blocks.of_blocks(diagonal).max(axis=-1)[:, blocks.of_column]
        ridge = np.where(free, _RIDGE * np.maximum(diagonal, largest) + np.finfo(float).tiny, 1.0)
        for _ in range(_MOST_ITERATIONS):  # as in `_damping`
            damped = hessian.only(free).plus_diagonal(ridge + damping[:, None])
            step = damped.solve(descent)
            length = np.linalg.norm(step, axis=1)
            if not (too_long := length > _LOOSE_RADIUS * radius).any():
                break
            rise = (length / radius - 1) * length**2 / (step * damped.solve(step)).sum(axis=1)
            damping[too_long] += rise[too_long]
        self._damped.values[members], self._free[members] = damped.values, free
        return step

    def solve(self, gradient: Floats) -> Floats:
        return self._damped.solve(np.where(self._free, gradient, 0.0))


class _ByVectors:
    """The damped inverse Hessian of each member, by its eigenvectors."""

    def __init__(self, model: LocalModel, squares: Triangular) -> None:
        self._model, self._squares = model, squares
        self._vectors, self._inverse = np.zeros(squares.root.shape), np.zeros(model.below.shape)

    def step(self, members: Indices, free: Mask, forced: Floats, radius: Floats) -> Floats:
        values, vectors, gradient = self._diagonalised(members, free, forced)
        damped = values + _damping(values, gradient, radius)[:, None]
        self._vectors[members] = vectors * free[:, :, None]
        self._inverse[members] = np.where(values > 0, ratio(1.0, damped), 0.0)
        return times(self._vectors[members], gradient * self._inverse[members])

    def solve(self, gradient: Floats) -> Floats:
        return times(self._vectors, self._inverse * transposed_times(self._vectors, gradient))

    def _diagonalised(
        self, members: Indices, free: Mask, forced: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The eigenvalues and vectors of the free part of each Hessian, and the descent in them."""
        model, whole = self._model, self._squares.root[members]
        root, exact = whole * free[:, None, :], model.exact[members]
        residuals = self._squares.residuals[members] - times(whole, forced)
        values, gradient, vectors = np.zeros(free.shape), np.zeros(free.shape), np.zeros(root.shape)
        if not exact.all():
            left, singular, right = np.linalg.svd(root[~exact])
            singular[singular < LAST_DIGITS * singular[:, :1]] = 0.0
            values[~exact], vectors[~exact] = singular**2, right.transpose(0, 2, 1)
            gradient[~exact] = singular * transposed_times(left, residuals[~exact])
        if model.curvature is not None and exact.any():
            root = root[exact]
            curvature = model.curvature.values[members[exact]] * free[exact, :, None]
            hessian = root.transpose(0, 2, 1) @ root + curvature * free[exact, None, :]
            signed, vectors[exact] = np.linalg.eigh(hessian)
            # Where S curves downwards, the absolute value still gives a step downhill.
            size = np.abs(signed)
            values[exact] = np.maximum(size, LAST_DIGITS * size.max(axis=1, keepdims=True))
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

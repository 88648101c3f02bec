"""Minimises any smooth functions of a batch from nearby points, within bounds.

Each supplies its gradient and a positive curvature, such as Fisher's information. What that lacks
is learnt from the steps, by a structured BFGS update (Dennis, Martínez and Tapia 1989). A step that
has left a bent valley is first led back into it. If it still fails, it is shortened, and damped as
Levenberg and Marquardt do.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyestim.matrices import Arrowhead
from pyestim.optimize.effect import smallest_eigenvalue
from pyestim.optimize.steps import bounded_step, step_bounds, take_step
from pyestim.records import Variables
from pyestim.support.arrays import Floats, Indices, Mask, diagonals, finite_rows, ratio, times
from pyestim.support.budget import note_points
from pyestim.support.tolerances import CONVEX

_LEARNS_WITHIN = 3.0  # a Newton decrement, in standard errors, within which the curvature holds
_STALLED = 1e3  # times the tolerance: a decrement that stops shrinking below this is round-off
_SHORTEST_STEP, _FIRST_DAMPING, _LEAST_DAMPING = 1e-4, 1e-4, 1e-7
_LONGEST_STEP, _FARTHEST_EFFECT = 3.0, 30.0  # relative to a variable; or else in standard errors
_MOST_CORRECTIONS, _ACROSS = 2, 1e-3  # of one step; a damping that keeps them across the valley
_SURPRISE = 4.0  # a factor on a predicted rise
_VAGUER = 1e3  # times the uncertainty of the last accepted value


class Expansion(NamedTuple):
    """For each member that was asked for: the value, and half its gradient and curvature."""

    value: Floats  # NaN or infinite where there is none
    gradient: Floats
    curvature: Floats
    uncertainty: Any = 0.0  # of the value
    unsettled: Any = 0.0  # of the decrement, because `accuracy` asked for no better


class Problem(Protocol):
    longest_steps: Floats  # for each variable; NaN leaves it to the solver
    must_be_positive: Mask
    roughness: float  # by how many standard errors the gradient's zero may miss the minimum

    def at(self, members: Indices, x: Floats, accuracy: Floats) -> Expansion:
        """`accuracy` is the Newton decrement that each member has come down to."""

    def keep(self, members: Indices) -> None:
        """The last point of these members has been accepted."""


class Minima(NamedTuple):
    """The last accepted point of each member."""

    x: Floats
    value: Floats
    gradient: Floats  # half of it, once the free variables have taken their last step
    curvature: Floats
    solved: Mask


def quasi_newton(
    problem: Problem, variables: Variables, starts: Floats, iterations: int, tolerance: Any
) -> Minima:
    """`variables` has bounds for each member, and a start may be outside them."""
    search = _Descents(problem, variables, starts, np.broadcast_to(tolerance, len(starts)))
    for _ in range(iterations):
        if not len(members := np.flatnonzero(search.alive)):
            break
        found = problem.at(members, search.trial[members], search.decrement[members])
        judged = search.judge(members, found)
        note_points(search.value, search.x)
        search.advance(judged[search.alive[judged]])
    nearly = search.decrement <= _STALLED * search.tolerance
    return Minima(search.x, search.value, search.last_gradient, search.curvature, nearly)


class _Descents:
    def __init__(
        self, problem: Problem, variables: Variables, starts: Floats, tolerance: Floats
    ) -> None:
        self.problem, self.variables, self.tolerance = problem, variables, tolerance
        size, width = starts.shape
        self.x, self.trial = starts.copy(), starts.copy()
        self.gradient, self.last_gradient, self.peak = np.zeros((3, size, width))
        self.uncertainty = np.zeros(size)
        self.curvature, self.learnt = np.zeros((2, size, width, width))
        self.value, self.ceiling, self.decrement = np.full((3, size), np.inf)
        self.length, self.damping, self.unsettled = np.ones(size), np.zeros(size), np.zeros(size)
        self.corrections, self.excess = np.zeros(size), np.full(size, np.inf)
        self.alive, self.is_new = np.ones(size, dtype=bool), np.ones(size, dtype=bool)

    def _variables_of(self, members: Indices) -> Variables:
        every = self.variables
        return replace(every, lower=every.lower[members], upper=every.upper[members])

    def _stretch(self, x: Floats) -> Floats:
        return np.where(self.variables.logs & (x > 0), x, 1.0)

    def judge(self, members: Indices, found: Expansion) -> Indices:
        """Accept or reject each trial, or correct it. Returns those that need a new step."""
        usable = np.isfinite(found.value) & finite_rows(found.gradient)
        usable &= finite_rows(found.curvature)
        # A wild trial has a value that says nothing, and must not pass on its own uncertainty.
        allowed = np.maximum(_VAGUER * self.uncertainty[members], 1.0)
        usable &= (found.uncertainty <= allowed) | np.isinf(self.value[members])
        distance = np.minimum(self.decrement[members], 1.0) * self.length[members]
        slack = found.uncertainty + 2 * self.problem.roughness * distance
        good = usable & (found.value - slack <= self.ceiling[members])
        excess = found.value - self.ceiling[members]
        again = usable & ~good & (self.corrections[members] < _MOST_CORRECTIONS)
        again &= excess < self.excess[members] / 4
        self.corrections[members] = np.where(again, self.corrections[members] + 1, 0)
        self.excess[members] = np.where(again, excess, np.inf)
        if again.any():
            self._correct(members[again], found.gradient[again], found.curvature[again])
        new, failed = members[good], members[~good & ~again]
        self.is_new[members] = good
        self.length[failed] /= 4
        self.damping[failed] = np.maximum(10 * self.damping[failed], _FIRST_DAMPING)
        self.learnt[failed] = 0.0
        can_shorten = self.length[failed] > _SHORTEST_STEP
        self.alive[failed] = can_shorten & np.isfinite(self.value[failed])
        if len(new):
            self._accept(new, found, good)
        return members[~again]

    def _correct(self, members: Indices, gradient: Floats, curvature: Floats) -> None:
        """A damped step from the trial, in the variables that the problem sets no limit for."""
        variables, there = self._variables_of(members), self.trial[members]
        stretch = self._stretch(there)
        moves = np.isnan(self.problem.longest_steps) & variables.movable
        hessian = curvature * stretch[:, :, None] * stretch[:, None, :]
        limits = self._limits(variables, there, self.peak[members])
        diagonals(hessian)[:] *= 1 + _ACROSS
        room = (np.where(moves, limit, 0.0) for limit in limits)
        step = bounded_step(gradient * stretch, Arrowhead.whole(hessian), *room).step
        self.trial[members] = take_step(variables, there, step)

    def _accept(self, new: Indices, found: Expansion, good: Mask) -> None:
        self.problem.keep(new)
        self._learn(new, found.gradient[good], found.curvature[good])
        self.x[new], self.value[new] = self.trial[new], found.value[good]
        self.gradient[new], self.curvature[new] = found.gradient[good], found.curvature[good]
        self.unsettled[new] = np.broadcast_to(found.unsettled, good.shape)[good]
        self.uncertainty[new] = np.broadcast_to(found.uncertainty, good.shape)[good]
        self.peak[new] = np.maximum(self.peak[new], np.sqrt(diagonals(found.curvature[good])))
        self.length[new] = np.minimum(3 * self.length[new], 1.0)
        self.damping[new] *= np.where(self.damping[new] > _LEAST_DAMPING, 0.1, 0.0)

    def _learn(self, new: Indices, gradient: Floats, curvature: Floats) -> None:
        """Make the curvature explain the change of the gradient, in the variables of the steps."""
        if not (near := self.decrement[new] < _LEARNS_WITHIN).any():
            self.learnt[new] = 0.0
            return
        before, after = self._stretch(self.x[new]), self._stretch(self.trial[new])
        step = np.where(before != after, np.log(after / before), self.trial[new] - self.x[new])
        change = gradient * after - self.gradient[new] * before
        expected = times(curvature * after[:, :, None] * after[:, None, :] + self.learnt[new], step)
        bend, expected_bend = (step * change).sum(axis=1), (step * expected).sum(axis=1)
        near &= (bend > 0) & (expected_bend > 0)
        update = _outer(change, bend) - _outer(expected, expected_bend)
        self.learnt[new] = np.where(near[:, None, None], self.learnt[new] + update, 0.0)

    def advance(self, members: Indices) -> None:
        if not len(members):
            return
        variables, here = self._variables_of(members), self.x[members]
        stretch = self._stretch(here)
        gradient = self.gradient[members] * stretch
        hessian = self.curvature[members] * stretch[:, :, None] * stretch[:, None, :]
        below, above = self._limits(variables, here, self.peak[members])
        if self.learnt[members].any():
            fuller = hessian + self.learnt[members]
            held = (below == above) | (diagonals(hessian) == 0)
            convex = smallest_eigenvalue(Arrowhead.whole(fuller), held) > CONVEX
            convex &= (diagonals(fuller) >= 0).all(axis=1)
            self.learnt[members[~convex]] = 0.0
            hessian = np.where(convex[:, None, None], fuller, hessian)
        step, decrement, _ = bounded_step(gradient, Arrowhead.whole(hessian), below, above)
        self.last_gradient[members] = (gradient + times(hessian, step)) / stretch
        if self.damping[members].any():
            diagonals(hessian)[:] *= 1 + self.damping[members, None]
            step = bounded_step(gradient, Arrowhead.whole(hessian), below, above).step

        # On the way to a held value the function rises, though not far beyond what is expected.
        outside = (variables.clip(here) != here).any(axis=1)
        step = step * self.length[members, None]
        rise = _SURPRISE * (1 + np.abs((step * (2 * gradient + times(hessian, step))).sum(axis=1)))
        self.ceiling[members] = self.value[members] + self.uncertainty[members] + outside * rise
        decrement = np.where(outside, np.inf, np.hypot(decrement, self.unsettled[members]))
        tolerance, before = self.tolerance[members], self.decrement[members]
        is_slow = (decrement > 0.9 * before) & (decrement < _STALLED * tolerance)
        stalled = self.is_new[members] & is_slow
        self.alive[members] = ~((decrement <= tolerance) | stalled)
        self.decrement[members] = decrement
        self.trial[members] = take_step(variables, here, step)

    def _limits(
        self, variables: Variables, here: Floats, sensitivity: Floats
    ) -> tuple[Floats, Floats]:
        """The bounds on a step: those of the variables, and as far as the curvature is trusted."""
        below, above = step_bounds(variables, here)
        plain = np.maximum(_LONGEST_STEP * np.abs(here), ratio(_FARTHEST_EFFECT, sensitivity))
        longest = np.where(variables.logs & (here > 0), _LONGEST_STEP, plain)
        longest = np.where(np.isnan(given := self.problem.longest_steps), longest, given)
        shortest = np.where(self.problem.must_be_positive, -0.98 * here, -longest)
        return np.clip(shortest, below, above), np.clip(longest, below, above)


def _outer(vectors: Floats, divisors: Floats) -> Floats:
    return vectors[:, :, None] * ratio(vectors, divisors[:, None])[:, None, :]

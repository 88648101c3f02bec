"""Newton steps within bounds, for a batch of quadratic models."""

from typing import NamedTuple

import numpy as np

from pyestim.matrices import Arrowhead
from pyestim.optimize.effect import smallest_eigenvalue
from pyestim.optimize.quadratic import Quadratic
from pyestim.records import Variables
from pyestim.support.arrays import Floats, Indices, Mask, ratio
from pyestim.support.tolerances import CONVEX

_RIDGE = 1e-12  # on the scaled Hessian, lest round-off move a variable that the data leave open
_RELEASING = 1e-9  # a multiplier below this share of the gradient is round-off
_MOST_PIVOTS = 100  # A few are usual. The limit only guards against cycling in round-off.
_PATIENCE = 3  # block pivots without progress, as Júdice and Pires allow
_LONGEST_STEP = 3.0  # relative to the variable, or in its logarithm
_FARTHEST_EFFECT = 10.0  # Near zero, a step may move the residuals by this many times their length.


class Step(NamedTuple):
    """A step, and two measures of the distance from a minimum in the units of the residuals."""

    step: Floats
    decrement: Floats  # Newton's
    steepest: Floats  # the largest scaled component of the projected gradient


def bounded_step(gradient: Floats, hessian: Arrowhead, below: Floats, above: Floats) -> Step:
    """Minimise g·d + d·H·d/2 over below <= d <= above, for each of a batch.

    The method is block principal pivoting (Júdice and Pires 1994). Each round holds every variable
    that crosses a bound, and releases every one whose multiplier has the wrong sign. If that stops
    making progress it changes one at a time, which cannot cycle (Murty's rule).
    """
    unit = ratio(1.0, np.sqrt(np.maximum(hessian.diagonal, 0.0)))
    scaled, scaled_gradient = hessian.scaled(unit), gradient * unit
    held = (unit == 0) | (below == above)
    low = ~held & ((below > 0) | ((below == 0) & (gradient >= 0)))
    high = ~held & ((above < 0) | ((above == 0) & (gradient <= 0)))
    tolerance = _RELEASING * np.abs(scaled_gradient).max(axis=1, keepdims=True, initial=0.0)
    fewest, stalled = np.full((2, len(gradient)), np.inf)
    for pivot in range(_MOST_PIVOTS):
        free = ~(held | low | high)
        step = np.where(low, below, np.where(high, above, np.clip(0.0, below, above)))
        forced = np.where(free, 0.0, ratio(step, unit))
        rhs = np.where(free, scaled_gradient + scaled.times(forced), 0.0)
        move = -scaled.only(free).plus_diagonal(np.where(free, _RIDGE, 1.0)).solve(rhs)
        if not pivot:
            decrement = np.sqrt(np.abs((move * rhs).sum(axis=1)))
            steepest = np.abs(rhs).max(axis=1, initial=0.0)
        step = np.where(free, move * unit, step)
        multipliers = scaled_gradient + scaled.times(move + forced)
        wrong = (step < below) | (step > above)
        wrong |= (low & (multipliers < -tolerance)) | (high & (multipliers > tolerance))
        if not wrong.any():
            break
        count = wrong.sum(axis=1)
        fewest, stalled = np.minimum(count, fewest), np.where(count < fewest, 0, stalled + 1)
        wrong &= (stalled <= _PATIENCE)[:, None] | (np.cumsum(wrong, axis=1) == 1)
        low, high = np.where(wrong, step < below, low), np.where(wrong, step > above, high)
    return Step(np.clip(step, below, above), decrement, steepest)


def _in_logs(variables: Variables, decisions: Floats) -> Mask:
    return variables.logs & (decisions > 0) & (variables.upper > 0)


def newton_step(
    model: Quadratic, members: Indices, variables: Variables, here: Floats, exact: Mask, held: Mask
) -> Step:
    """The next step of some members, in logarithms for the variables that ask for them.

    Those marked `exact` use the exact Hessian if it is convex, and the others Gauss-Newton's.
    """
    logs = _in_logs(variables, here)
    stretch = np.where(logs, here, 1.0)
    gradient, hessian = model.gradient[members] * stretch, model.hessian[members].scaled(stretch)
    if model.curvature is not None and exact.any():
        added = model.curvature[members].scaled(stretch).plus_diagonal(np.where(logs, gradient, 0))
        ignored = variables.at_bounds(here) | (hessian.diagonal == 0)
        convex = exact & (smallest_eigenvalue(hessian + added, ignored) > CONVEX)
        hessian += added.only(~ignored & convex[:, None])
        # The two Hessians together need not be convex, so a bound waits for the next step.
        held = held | (convex[:, None] & _presses(variables, here, gradient))
    below, above = (np.where(held, 0.0, bound) for bound in step_bounds(variables, here))
    return bounded_step(gradient, hessian, below, above)


def step_bounds(variables: Variables, here: Floats) -> tuple[Floats, Floats]:
    """The steps that would take each variable to its lower bound, and to its upper."""
    logs = _in_logs(variables, here)
    below, above = (
        np.where(logs, np.log(np.maximum(bound, 0.0) / here), bound - here)
        for bound in (variables.lower, variables.upper)
    )
    return below, above


def _presses(variables: Variables, here: Floats, gradient: Floats) -> Mask:
    return np.where(gradient >= 0, here == variables.lower, here == variables.upper)


def trusted_share(
    variables: Variables, here: Floats, step: Floats, sensitivity: Floats, norm: Floats
) -> Floats:
    """How much of each step to take, so that no variable is thrown onto a plateau."""
    plain = np.maximum(_LONGEST_STEP * np.abs(here), _FARTHEST_EFFECT * norm[:, None] / sensitivity)
    longest = np.where(_in_logs(variables, here), _LONGEST_STEP, plain)
    excess = np.where(variables.movable, np.abs(step) / longest, 0)
    return 1 / np.fmax.reduce(excess, axis=1, initial=1.0)


def take_step(variables: Variables, anchor: Floats, step: Floats) -> Floats:
    """The decision variables after a step."""
    logs = _in_logs(variables, anchor)
    decisions = np.where(logs, anchor * np.exp(step), anchor + step)
    for bound in (variables.lower, variables.upper):
        # Land on a bound exactly, so that it is recognised as active.
        arrived = step == np.where(logs, np.log(bound / anchor), bound - anchor)
        decisions = np.where(arrived & np.isfinite(bound), bound, decisions)
    return np.where(variables.clip(anchor) == anchor, variables.clip(decisions), decisions)

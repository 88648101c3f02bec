"""Finds the states for given decision variables, from however poor a guess."""

from collections.abc import Callable

import numpy as np

from pyestim.arrays import Floats, Indices, Mask
from pyestim.model.equations import Equations
from pyestim.model.newton import newton

# A root this far outside the bounds is probably not the physical one, so another is sought.
_WRONG_ROOT = 1e-2
_PUSH = 0.01  # a share of a state's size that clears a singularity and still spoils no guess
_VANISHING = 1e-9  # a family this much smaller than the largest has no size of its own

Bounds = tuple[Floats, Floats]


def solve_states(
    equations: Equations, z: Floats, which: Indices, bounds: Bounds
) -> tuple[Floats, Mask]:
    """Solve each instance by ever more careful means. Returns the new `z` and who converged."""
    size = equations.size
    start = equations.system.settle_lifted(z, which)
    best, overshoot = start.copy(), np.full(len(z), np.inf)
    attempts: list[tuple[Callable[..., tuple[Floats, Mask]], bool]] = [
        (lambda eq, z, which, _: newton(eq, z, which), False),
        (_march, False),
        (_march, True),
        (lambda eq, z, which, bounds: newton(eq, z, which, bounds=bounds), True),
    ]
    for attempt, nudge in attempts:
        todo = np.flatnonzero(overshoot > _WRONG_ROOT)
        if not len(todo):
            break
        limits = (bounds[0][todo], bounds[1][todo])
        guess = start[todo]
        if nudge:
            guess[:, :size] = off_the_edges(equations, guess[:, :size], *limits)
            guess = equations.system.settle_lifted(guess, which[todo])
        found, solved = attempt(equations, guess, which[todo], limits)
        outside = equations.overshoot(found[:, :size], *limits).max(axis=1, initial=0.0)
        better = solved & (outside < overshoot[todo])
        best[todo[better]], overshoot[todo[better]] = found[better], outside[better]
    return best, np.isfinite(overshoot)


def back_on_branch(
    equations: Equations, z: Floats, old: Floats, which: Indices, bounds: Bounds
) -> Floats:
    """Where a trajectory has just left its bounds, seek a root within them from `old`.

    One element can step over the pole of a rate, and a search must not follow it there.
    """

    def has_left(states: Floats) -> Mask:
        outside = equations.overshoot(states, *bounds) * equations.square.on_mesh
        return np.asarray(outside.max(axis=1, initial=0.0) > _WRONG_ROOT)

    if np.any(equations.square.on_mesh) and (left := has_left(z[:, : equations.size])).any():
        todo = np.flatnonzero(left & ~has_left(old))
        if len(todo):
            guess = np.hstack([old, z[:, equations.size :]])[todo]
            found, solved = _march(
                equations, guess, which[todo], (bounds[0][todo], bounds[1][todo])
            )
            z[todo[solved]] = found[solved]
    return z


def off_the_edges(equations: Equations, states: Floats, lower: Floats, upper: Floats) -> Floats:
    """Move states off zero and off their bounds, where logs, roots and quotients break down."""
    typical = equations.typical(states)
    scale = np.where(typical > _VANISHING * typical.max(initial=0.0), typical, 1.0)
    # Unequal pushes, so that differences of states do not vanish either.
    push = np.random.default_rng(0).uniform(_PUSH, 2 * _PUSH, states.shape[1])
    margin = push * np.minimum(scale, upper - lower)
    pushed = states + margin * np.where(states == 0, 1, _PUSH)
    return np.clip(pushed, lower + margin, upper - margin)


def _march(equations: Equations, z: Floats, which: Indices, bounds: Bounds) -> tuple[Floats, Mask]:
    """Solve the blocks in order, as many at once as will converge.

    For a discretised DAE this is time stepping: each state starts from its latest solved value.
    """
    starts = equations.square.blocks
    z, alive = z.copy(), np.arange(len(z))
    block, stride = 0, 1
    while block < len(starts) - 1 and len(alive):
        stride = min(stride, len(starts) - 1 - block)
        span = (int(starts[block]), int(starts[block + stride]))
        guess = _continue_families(equations, z[alive], *span)
        found, solved = newton(equations, guess, which[alive], span)
        limits = (bounds[0][alive], bounds[1][alive])
        outside = equations.overshoot(found[:, : equations.size], *limits)[:, slice(*span)]
        doubtful = ~solved | (outside.max(axis=1) > _WRONG_ROOT)
        if stride > 1 and not solved.all():
            stride = max(stride // 4, 1)
            continue
        if doubtful.any():
            again = np.flatnonzero(doubtful)
            limits = (limits[0][again], limits[1][again])
            retried, worked = newton(equations, guess[again], which[alive[again]], span, limits)
            found[again[worked]], solved[again[worked]] = retried[worked], True
        z[alive[solved]] = found[solved]
        alive, block, stride = alive[solved], block + stride, 2 * stride
    return z, np.isin(np.arange(len(z)), alive)


def _continue_families(equations: Equations, z: Floats, start: int, stop: int) -> Floats:
    """Start each state of the span from the latest solved member of its family."""
    square = equations.square
    order = square.sequence
    latest = order[np.maximum.accumulate(np.where(order < start, np.arange(len(order)), 0))]
    follows = (order >= start) & (order < stop) & (latest < start)
    follows &= square.family[latest] == square.family[order]
    z = z.copy()
    z[:, order[follows]] = z[:, latest[follows]]
    return z

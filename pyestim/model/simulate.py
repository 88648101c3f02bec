"""Finds the states for given decision variables, from however poor a guess."""

import numpy as np

from pyestim.model.equations import Equations
from pyestim.model.evaluator import Evaluator
from pyestim.model.newton import newton
from pyestim.support.arrays import Floats, Indices, Mask

# A root this far outside the bounds is probably not the physical one, so another is sought.
_WRONG_ROOT = 1e-2
_FAR_OUTSIDE = 0.2  # One step that takes a state this far out has jumped, and not drifted.
_UNDER_WAY = 6  # points of a trajectory, which are two elements of a usual mesh
_PUSH = 0.01  # a share of a state's size that clears a singularity and still spoils no guess
_VANISHING = 1e-9  # a family this much smaller than the largest has no size of its own


def solve_states(
    group: Evaluator, z: Floats, which: Indices, is_quick: bool
) -> tuple[Floats, Mask]:
    """Solve each instance by ever more careful means. Returns the new `z` and who converged.

    If it `is_quick`, a root that time stepping has found is kept, even outside the bounds.
    """
    equations, size = group.equations, group.n_states
    start = equations.system.settle_lifted(z, which)
    best, overshoot = start.copy(), np.full(len(z), np.inf)
    blew_up = np.zeros(len(z), dtype=bool)
    for marches, nudge in ((False, False), (True, False), (True, True), (False, True)):
        todo = np.flatnonzero((overshoot > _WRONG_ROOT) & ~blew_up)
        if not len(todo):
            break
        guess, limits = start[todo], group.bounds(which[todo])
        if nudge:
            guess[:, :size] = off_the_edges(group, guess[:, :size], which[todo])
            guess = equations.system.settle_lifted(guess, which[todo])
        if marches:
            found, reached = _march(group, guess, which[todo])
            solved = reached == size
            # Well into a trajectory, each step starts from the last, and no other guess helps.
            under_way = reached > _UNDER_WAY * (equations.square.family.max(initial=0) + 1)
            blew_up[todo] = ~solved & under_way & np.any(equations.square.on_mesh)
        else:
            found, solved = newton(equations, guess, which[todo], bounds=limits if nudge else None)
        outside = group.overshoot(found[:, :size], which[todo]).max(axis=1, initial=0.0)
        better = solved & (outside < overshoot[todo])
        best[todo[better]], overshoot[todo[better]] = found[better], outside[better]
        blew_up[todo] |= solved & marches & is_quick & np.any(equations.square.on_mesh)
    return best, np.isfinite(overshoot)


def keep_on_branch(group: Evaluator, z: Floats, solved: Mask, old: Floats, which: Indices) -> Mask:
    """Where a solved trajectory has just left its bounds, seek a root within them from `old`.

    One element can step over the pole of a rate, and a search must not follow it there. This
    changes `z`, and says which instances are solved and still on their branch.
    """
    equations = group.equations
    if not np.any(equations.square.on_mesh):
        return solved

    def outside(states: Floats) -> Floats:
        shares = group.overshoot(states, which) * equations.square.on_mesh
        return np.asarray(shares.max(axis=1, initial=0.0))

    if not (left := solved & (outside(z[:, : equations.size]) > _WRONG_ROOT)).any():
        return solved
    if len(todo := np.flatnonzero(left := left & (outside(old) <= _WRONG_ROOT))):
        guess = np.hstack([old, z[:, equations.size :]])[todo]
        found, reached = _march(group, guess, which[todo])
        worked = reached == equations.size
        z[todo[worked]] = found[worked]
    return solved & ~(left & (outside(z[:, : equations.size]) > _FAR_OUTSIDE))


def off_the_edges(group: Evaluator, states: Floats, which: Indices) -> Floats:
    """Move states off zero and off their bounds, where logs, roots and quotients break down."""
    typical, (lower, upper) = group.typical(states), group.bounds(which)
    scale = np.where(typical > _VANISHING * typical.max(initial=0.0), typical, 1.0)
    # Unequal pushes, so that differences of states do not vanish either.
    push = np.random.default_rng(0).uniform(_PUSH, 2 * _PUSH, states.shape[1])
    margin = push * np.minimum(scale, upper - lower)
    pushed = states + margin * np.where(states == 0, 1, _PUSH)
    return np.clip(pushed, lower + margin, upper - margin)


def _march(group: Evaluator, z: Floats, which: Indices) -> tuple[Floats, Indices]:
    """Solve the blocks in order, as many at once as will converge, and count the states solved.

    For a discretised DAE this is time stepping: each state starts from its latest solved value.
    """
    equations, starts = group.equations, group.equations.square.blocks
    z, alive, reached = z.copy(), np.arange(len(z)), np.zeros(len(z), dtype=np.intp)
    block, stride = 0, 1
    while block < len(starts) - 1 and len(alive):
        stride = min(stride, len(starts) - 1 - block)
        span = (int(starts[block]), int(starts[block + stride]))
        guess = _continue_families(equations, z[alive], *span)
        found, solved = newton(equations, guess, which[alive], span)
        outside = group.overshoot(found[:, : equations.size], which[alive])[:, slice(*span)]
        doubtful = ~solved | (outside.max(axis=1) > _WRONG_ROOT)
        if stride > 1 and not solved.all():
            stride = max(stride // 4, 1)
            continue
        if doubtful.any():
            again = np.flatnonzero(doubtful)
            limits = group.bounds(which[alive[again]])
            retried, worked = newton(equations, guess[again], which[alive[again]], span, limits)
            found[again[worked]], solved[again[worked]] = retried[worked], True
        z[alive[solved]], reached[alive[solved]] = found[solved], span[1]
        alive, block, stride = alive[solved], block + stride, 2 * stride
    return z, reached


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

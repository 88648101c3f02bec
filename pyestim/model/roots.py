"""Newton's steps for amounts that run out under a rate law of an order below one.

cⁿ is infinitely steep at zero and flat below it, so plain steps jump to and fro across zero. A
plain rate law is convex in cⁿ itself, so steps that are taken in that come down to the solution.
"""

import numpy as np

from pyestim.model.equations import Equations
from pyestim.support.arrays import Floats, Indices, Mask, any_along

_LEAST_ORDER = 0.02  # A lower one is more likely that of a sum, in which the power has no say.
_LONG = 0.1  # a relative step, over which the slope of the power changes much
_TRACE = 1e-3  # of the largest amount along a trajectory
_SETTLED = 1e-7  # a change of the power, as a share of its largest value


class Roots:
    """The states among `span` that have such an order in some of the instances `z`."""

    def __init__(self, equations: Equations, z: Floats, which: Indices, span: slice) -> None:
        orders = equations.system.orders_at_zero(z, which, _LEAST_ORDER)[:, span]
        square, columns = equations.square, np.flatnonzero((orders < 1).any(axis=0))
        self._columns = columns[np.argsort(np.argsort(square.sequence)[span][columns])]
        family = square.family[span][self._columns]
        is_first = np.diff(family, prepend=-1) != 0
        self._family_start = np.maximum.accumulate(np.arange(len(family)) * is_first)
        self._orders = orders[:, self._columns]

    def __bool__(self) -> bool:
        return bool(len(self._columns))

    @np.errstate(all="ignore")
    def are_unsettled(self, rows: Indices, states: Floats, step: Floats, typical: Floats) -> Mask:
        """Whether a step still changes some power, which near zero a tiny one can."""
        now, order = states[:, self._columns], self._orders[rows]
        before, after = np.maximum(now, 0.0), np.maximum(now + step[:, self._columns], 0.0)
        change = np.where(now > 0, order * np.abs(step[:, self._columns]) / now * before**order, 0)
        change = np.maximum(change, np.abs(after**order - before**order))
        return any_along(change > _SETTLED * typical[:, self._columns] ** order, 1)

    @np.errstate(all="ignore")
    def bend(self, rows: Indices, states: Floats, trial: Floats, typical: Floats) -> Mask:
        """Take each fall in the power. Says for whom that is far from the plain step."""
        now, order, then = states[:, self._columns], self._orders[rows], trial[:, self._columns]
        share = np.where(now > 0, then / now - 1, 0.0)
        bent = now * np.maximum(1 + order * share, 0.0) ** (1 / order)
        bent = np.where((share < -_LONG) & (order < 1), bent, then)
        # Each later trace would pin the trajectory at zero, and take an iteration to remove.
        runs_out = (now > 0) & (bent == 0)
        before = np.cumsum(runs_out, axis=1) - runs_out
        is_later = before > before[:, self._family_start]
        bent[is_later & (bent > 0) & (bent < _TRACE * typical[:, self._columns])] = 0.0
        trial[:, self._columns] = bent
        return any_along(((np.abs(share) > _LONG) | ((now <= 0) & (then > 0))) & (order < 1), 1)

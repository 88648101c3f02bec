"""Finds where the equations do not determine their states.

A state is *idle* while the equations that should give it multiply it by zero, as they do the
composition of an empty vessel. It then keeps its value, which is right if no output depends on it.
"""

import numpy as np

from pyestim.model.system import Scatter, System
from pyestim.support.arrays import Floats, Indices, Mask, ratio
from pyestim.support.tolerances import LAST_DIGITS, SOLVER_ERROR

_NO_EFFECT = 1e-13  # of a state on an equation, as a share of what the other variables have
_STIFF = 1e30  # times an idle state's equation: a pivot that keeps the state where it is


class Degeneracy:
    """For the leading rows and columns of a system, which are in those blocks."""

    def __init__(self, system: System, blocks: Indices, on_mesh: Mask | bool) -> None:
        self._system, size = system, int(blocks[-1])
        rows, columns = system.jacobian_rows, system.jacobian_columns
        block_of = np.searchsorted(blocks, np.arange(max(system.n_rows, system.n_columns)), "right")
        self._inside = (rows < size) & (block_of[rows] == block_of[columns])
        # A state with a constant factor in one of its own equations is never idle.
        linear_rows, linear_columns = system.constant_entries
        is_safe = np.zeros(system.n_columns, dtype=bool)
        is_safe[linear_columns[block_of[linear_rows] == block_of[linear_columns]]] = True
        watched = np.flatnonzero(self._inside & ~is_safe[columns])
        self._watched = watched[np.argsort(columns[watched], kind="stable")]
        self._states, self._starts = np.unique(columns[self._watched], return_index=True)
        self._pivots = np.flatnonzero((rows == columns) & (rows < size))[self._states]
        # Only along a mesh do the other points tell how large a factor usually is.
        self._has_scale = np.broadcast_to(on_mesh, size)[self._states]
        self._beside = np.flatnonzero(np.isin(rows, rows[watched]))
        self._sum_beside = Scatter(rows[self._beside], size) if self._has_scale.any() else None

    @property
    def is_possible(self) -> bool:
        return bool(len(self._states))

    def idle(self, z: Floats, values: Floats, entries: Floats, typical: Floats) -> Mask:
        """For each instance and state. `values` and `entries` are the system's at `z`."""
        system, size = self._system, typical.shape[1]
        effects, is_small = np.abs(entries[:, self._watched]), False
        if self._sum_beside is not None:
            sizes = np.hstack([typical, np.abs(z[:, size:])])
            terms = (
                np.abs(entries[:, self._beside]) * sizes[:, system.jacobian_columns[self._beside]]
            )
            rows, columns = (
                system.jacobian_rows[self._watched],
                system.jacobian_columns[self._watched],
            )
            of_rows = self._sum_beside(terms)[:, rows]
            is_slight = effects * typical[:, columns] <= _NO_EFFECT * of_rows
            holds = np.abs(values[:, rows]) <= SOLVER_ERROR * of_rows
            is_small = self._has_scale & np.logical_and.reduceat(is_slight, self._starts, axis=1)
            is_small &= np.logical_or.reduceat(holds, self._starts, axis=1)
        idle = np.zeros(typical.shape, dtype=bool)
        idle[:, self._states] = is_small | (np.maximum.reduceat(effects, self._starts, axis=1) == 0)
        return idle

    def holding(self, entries: Floats, idle: Mask) -> tuple[Floats, Floats]:
        """The entries of a matrix that keeps idle states still; and their pivots, by state."""
        sizes = self._system.sum_rows(np.abs(entries))[:, : idle.shape[1]]
        pivots, held = idle * _STIFF * np.where(sizes > 0, sizes, 1.0), entries.copy()
        held[:, self._pivots] += pivots[:, self._states]
        return held, pivots

    def is_lost_in_round_off(self, entries: Floats, pivots: Floats, scales: Floats) -> Mask:
        """Which instances have a pivot that is all round-off, given the `scales` of the states."""
        system, size = self._system, pivots.shape[1]
        columns = np.where(self._inside, system.jacobian_columns, 0)
        sizes = system.sum_rows(np.abs(entries) * scales[:, columns] * self._inside)[:, :size]
        return np.asarray((ratio(np.abs(pivots), sizes, 1.0) < LAST_DIGITS).any(axis=1))

"""Sensitivities in a few decision variables, and how they change with all the others.

A design criterion is a function of sensitivities. The second-order adjoint method gives its
gradient for a cost that does not depend on the number of inputs.
"""

import numpy as np

from pyestim.model.equations import Equations
from pyestim.support.arrays import Floats, Indices, finite_rows


class RowAdjoint:
    """The `Adjoint` of all rows at once."""

    def __init__(self, equations: Equations, z: Floats, which: Indices, count: int) -> None:
        self._equations, self._z, self._which = equations, z, which
        values, self._entries = equations.system.linearize(z, which)
        # An infinite slope in an input, as of its root at zero, must not spoil the others.
        others = equations.system.jacobian_columns >= equations.size + count
        self._entries[:, others] = np.nan_to_num(self._entries[:, others], posinf=0, neginf=0)
        self._factors = equations.factors(z, values, self._entries)
        self._moves, self.jacobian = self.along(np.arange(count))
        self.results = values[:, equations.size :]
        self.usable = self._factors.regular & finite_rows(self.results) & finite_rows(self.jacobian)

    def along(self, columns: Indices) -> tuple[Floats, Floats]:
        equations, (instances, width) = self._equations, self._z.shape
        steps = np.tile(np.eye(width - equations.size)[:, columns], (instances, 1, 1))
        states = -self._factors.solve(equations.by_decisions.times(self._entries, steps))
        moves = np.concatenate([states, steps], axis=1)
        return moves, equations.remainder.times(self._entries, moves)

    def gradient(self, by_results: Floats, by_jacobian: Floats) -> Floats:
        equations, size = self._equations, self._equations.size
        instances, _, count = by_jacobian.shape
        slopes = np.concatenate([by_jacobian, by_results[:, :, None]], axis=2)
        seeds = equations.remainder.matrix(self._entries).T @ slopes.reshape(-1, count + 1)
        seeds = seeds.reshape(instances, -1, count + 1)
        # Each column of the Jacobian has a Lagrangian, whose Hessian acts on that column's move.
        adjoints = -self._factors.solve_transposed(seeds[:, :size, :count])
        multipliers = np.concatenate([adjoints, by_jacobian], axis=1).transpose(0, 2, 1)
        z, which = self._z.repeat(count, axis=0), self._which.repeat(count)
        entries = equations.system.hessian(z, which, multipliers.reshape(instances * count, -1))
        pattern = equations.lower_hessian
        entries[:, pattern.rows == pattern.columns] /= 2
        half = pattern.matrix(np.nan_to_num(entries, posinf=0, neginf=0))
        moves = self._moves.transpose(0, 2, 1).ravel()
        partial = (half @ moves + half.T @ moves).reshape(instances, count, -1).sum(axis=1)
        partial += seeds[:, :, count]
        adjoint = -self._factors.solve_transposed(partial[:, :size, None])
        through_states = equations.by_decisions.matrix(self._entries).T @ adjoint.ravel()
        return partial[:, size:] + through_states.reshape(instances, -1)

"""Sensitivities in a few decision variables, and how they change with all the others.

A design criterion is a function of sensitivities. The second-order adjoint method gives its
gradient for a cost that does not depend on the number of inputs.
"""

import numpy as np

from pyestim.model.batched_lu import Factors
from pyestim.model.group import Group
from pyestim.support.arrays import Floats, Indices, finite_rows


class SecondOrder:
    """Solved instances of a group's one experiment, differentiated in its first `count` decisions.

    Attributes:
        rows: The checks, the outputs and the extras.
        jacobian: Their derivatives.
    """

    def __init__(self, group: Group, z: Floats, count: int) -> None:
        self.group, self.z, self._which = group, z, np.zeros(len(z), dtype=np.intp)
        values, self.entries = group.system.linearize(z, self._which)
        # An infinite slope in an input, as of its root at zero, must not spoil the others.
        others = group.system.jacobian_columns >= group.n_states + count
        self.entries[:, others] = np.nan_to_num(self.entries[:, others], posinf=0, neginf=0)
        self._factors = Factors(group.equations.by_states, self.entries)
        self._moves, self.jacobian = self.along(np.arange(count))
        self.rows = values[:, group.n_states :]
        self.usable = self._factors.regular & finite_rows(self.rows) & finite_rows(self.jacobian)

    def along(self, columns: Indices) -> tuple[Floats, Floats]:
        """The derivatives of `z` and of `rows` in some decision variables."""
        equations = self.group.equations
        steps = np.tile(np.eye(self.group.n_decisions)[:, columns], (len(self.z), 1, 1))
        states = -self._factors.solve(equations.by_decisions.times(self.entries, steps))
        moves = np.concatenate([states, steps], axis=1)
        return moves, equations.remainder.times(self.entries, moves)

    def gradient(self, by_rows: Floats, by_jacobian: Floats) -> Floats:
        """In the decision variables, of a function with those slopes in `rows` and `jacobian`."""
        equations, size, (instances, _, count) = (
            self.group.equations,
            self.group.n_states,
            by_jacobian.shape,
        )
        slopes = np.concatenate([by_jacobian, by_rows[:, :, None]], axis=2)
        seeds = equations.remainder.matrix(self.entries).T @ slopes.reshape(-1, count + 1)
        seeds = seeds.reshape(instances, -1, count + 1)
        # Each column of the Jacobian has a Lagrangian, whose Hessian acts on that column's move.
        adjoints = -self._factors.solve_transposed(seeds[:, :size, :count])
        multipliers = np.concatenate([adjoints, by_jacobian], axis=1).transpose(0, 2, 1)
        entries = self.group.system.hessian(
            self.z.repeat(count, axis=0),
            self._which.repeat(count),
            multipliers.reshape(instances * count, -1),
        )
        pattern = equations.lower_hessian
        entries[:, pattern.rows == pattern.columns] /= 2
        half = pattern.matrix(np.nan_to_num(entries, posinf=0, neginf=0))
        moves = self._moves.transpose(0, 2, 1).ravel()
        partial = (half @ moves + half.T @ moves).reshape(instances, count, -1).sum(axis=1)
        partial += seeds[:, :, count]
        adjoint = -self._factors.solve_transposed(partial[:, :size, None])
        through_states = equations.by_decisions.matrix(self.entries).T @ adjoint.ravel()
        return partial[:, size:] + through_states.reshape(instances, -1)

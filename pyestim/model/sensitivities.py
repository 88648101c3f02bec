"""How the states and the outputs move with the decision variables: implicit differentiation.

These are the back-solves with the KKT matrix that sIPOPT and k_aug perform. With the equations
square, that matrix is block-triangular and one LU of the state Jacobian is all it takes.
"""

from typing import Any

import numpy as np

from pyestim.model.batched_lu import Factors
from pyestim.model.evaluator import Evaluator, Sensitivities
from pyestim.support.arrays import Floats, Indices, Mask, finite_rows, ratio
from pyestim.support.tolerances import TAKES_PART


class RowTangent:
    """The `Tangent` of all rows at once. It keeps their LU factors."""

    def __init__(self, group: Evaluator, z: Floats, which: Indices, refine: bool = False) -> None:
        self.group, self.z, self.which = group, z, which
        equations, size, width = group.equations, group.n_states, group.n_decisions
        values, self._entries = group.equations.system.linearize(z, which)
        self.idle, held = equations.idle(z, values, self._entries), self._entries
        if self.idle is not None:
            held, pivots = equations.degeneracy.holding(self._entries, self.idle)
        self._factors = Factors(equations.by_states, held)

        # The first column is the Newton correction, and the others are the sensitivities.
        pattern = equations.by_decisions
        rhs = np.zeros((len(z), size, 1 + width))
        rhs[:, :, 0] = -values[:, :size]
        rhs[:, pattern.rows, 1 + pattern.columns] = -self._entries[:, pattern.entries]
        moves = np.zeros((len(z), size + width, 1 + width))
        moves[:, :size] = self._factors.solve(rhs)
        if refine and not equations.by_states.is_diagonal:
            rest = rhs - equations.by_states.times(held, moves[:, :size])
            moves[:, :size] += self._factors.solve(rest)
        moves[:, size:, 1:] = np.eye(width)
        self._directions = moves[:, :, 1:]
        changes = equations.remainder.times(self._entries, moves)

        states, rows = z[:, :size] + moves[:, :size, 0], values[:, size:] + changes[:, :, 0]
        typical, n_checks = equations.typical(states), group.check_lower.shape[1]
        outputs = slice(n_checks, n_checks + group.outputs.shape[1])
        errors = equations.infeasibility(z, which, values, self._entries, typical)
        if self.idle is not None:
            is_arbitrary = self._follows_idle(pivots * typical, typical)
            is_arbitrary[:, :n_checks] = False
            rows[is_arbitrary], changes[is_arbitrary] = np.nan, np.nan
        regular = self._factors.regular
        if refine and not equations.by_states.is_diagonal:
            regular = regular & ~equations.degeneracy.is_lost_in_round_off(
                held, *self._factors.pivots()
            )
        finite = finite_rows(states) & finite_rows(rows) & finite_rows(changes)
        self.sensitivities = Sensitivities(
            states=states,
            state_jacobian=moves[:, :size, 1:],
            checks=rows[:, :n_checks],
            check_jacobian=changes[:, :n_checks, 1:],
            outputs=rows[:, outputs],
            output_changes=changes[:, outputs],
            extras=rows[:, outputs.stop :],
            extra_jacobian=changes[:, outputs.stop :, 1:],
            infeasibility=errors.max(axis=1, initial=0.0),
            correction=ratio(np.abs(moves[:, :size, 0]), typical).max(axis=1, initial=0.0),
            usable=regular & finite,
        )

    def _follows_idle(self, pushes: Floats, typical: Floats) -> Mask:
        """The results that change if the idle states do, each by about its typical size."""
        equations, size = self.group.equations, self.group.n_states
        move, uneven = np.zeros((*self.z.shape, 1)), 1 + np.cos(np.arange(size)) ** 2
        move[:, :size] = self._factors.solve((pushes * uneven)[:, :, None])
        change = equations.remainder.times(self._entries, move)[:, :, 0]
        sizes = equations.term_sizes(self.z, self.which, self._entries, typical)[:, size:]
        return np.abs(change) > TAKES_PART * sizes

    def corrected(self, z: Floats) -> tuple[Floats, Floats]:
        group, size = self.group, self.group.n_states
        values, move = group.equations.system.values(z, self.which), np.zeros((*z.shape, 1))
        move[:, :size] = -self._factors.solve(values[:, :size, None])
        values[:, size:] += group.equations.remainder.times(self._entries, move)[:, :, 0]
        return z[:, :size] + move[:, :size, 0], values[:, group.equations.output_rows]

    def multipliers(self, outputs: Floats, limits: Any = 0.0, cost: float = 0.0) -> Floats:
        """The multipliers of all rows, by the adjoint method.

        The arguments are those of the outputs, of the states' bounds and the checks, and of the
        cost. The equations get the ones that make the Lagrangian stationary in the states.
        """
        group, size = self.group, self.group.n_states
        found = np.full((len(outputs), group.equations.system.n_rows), cost)
        found[:, : group.equations.check_rows.stop] = limits
        found[:, group.equations.output_rows] = outputs
        remainder = group.equations.remainder.matrix(self._entries)
        gradient = (remainder.T @ found[:, size:].ravel()).reshape(len(found), -1)[:, :size]
        rhs = (gradient + found[:, :size])[:, :, None]
        found[:, :size] = -self._factors.solve_transposed(rhs)[:, :, 0]
        return found

    def curvature(self, outputs: Floats, limits: Any = 0.0, cost: float = 0.0) -> Floats:
        multipliers = self.multipliers(outputs, limits, cost)
        pattern = self.group.equations.lower_hessian
        entries = self.group.equations.system.hessian(self.z, self.which, multipliers)
        entries[:, pattern.rows == pattern.columns] /= 2
        directions = np.ascontiguousarray(self._directions)
        half = directions.transpose(0, 2, 1) @ pattern.times(entries, directions)
        return half + half.transpose(0, 2, 1)

    def second_derivatives(self, steps: Floats) -> tuple[Floats, Floats]:
        group, size, width = self.group, self.group.n_states, self.group.n_decisions
        directions, columns = np.ascontiguousarray(self._directions), []
        for j, step in enumerate(steps.T[:, :, None]):
            moved = self.z + step * directions[:, :, j]
            entries = group.equations.system.linearize(moved, self.which)[1]
            change = ratio(entries - self._entries, step)
            columns.append(group.equations.all_rows.times(change, directions))
        rows = np.concatenate(columns, axis=2)
        moves = np.zeros((len(rows), size + width, width**2))
        moves[:, :size] = -self._factors.solve(rows[:, :size])
        rows[:, size:] += group.equations.remainder.times(self._entries, moves)
        states, outputs = moves[:, :size], rows[:, group.equations.output_rows]
        of_states = states.reshape(*states.shape[:2], width, width).copy()
        return of_states, outputs.reshape(*outputs.shape[:2], width, width).copy()

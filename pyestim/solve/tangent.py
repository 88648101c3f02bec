"""Sensitivities: how the states and the remaining rows move with the inputs.

These are the back-solves with the KKT matrix that sIPOPT and k_aug perform. With the equations
square, that matrix is block-triangular and one LU of the state Jacobian is all it takes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyestim.arrays import Array, finite_rows, ratio
from pyestim.compiler.problem import Group
from pyestim.solve.equations import equations_of
from pyestim.solve.stacked import Factors


@dataclass(frozen=True, eq=False)
class Slopes:
    """The linearised model of each instance, after one Newton correction of its states.

    `rows` are those after the equations: checks, outputs and objective.
    """

    states: Array
    state_slopes: Array  # instance, state, input
    rows: Array
    row_slopes: Array  # instance, row, input
    row_shift: Array  # how much of `rows` came from the correction
    misfit: Array  # the worst relative residual, before the correction
    shift: Array  # the largest relative correction
    usable: Array

    def take(self, instances: Array) -> Slopes:
        return Slopes(**{name: part[instances] for name, part in vars(self).items()})


class Tangent:
    """The group's model linearised at `z`, for the experiments `which`."""

    def __init__(self, group: Group, z: Array, which: Array, refine: bool = False) -> None:
        """`refine` adds a step of iterative refinement, for badly scaled models."""
        self.group, self.z, self.which = group, z, which
        self._equations = equations = equations_of(group)
        size, n_inputs = group.n_states, group.n_inputs
        values, self._entries = group.system.linearize(z, which)
        self._factors = Factors(equations.by_states, self._entries)

        # The first column is the Newton correction, and the others are the sensitivities.
        by_inputs = equations.by_inputs
        rhs = np.zeros((len(z), size, 1 + n_inputs))
        rhs[:, :, 0] = -values[:, :size]
        rhs[:, by_inputs.rows, 1 + by_inputs.columns] = -self._entries[:, by_inputs.entries]
        moves = np.zeros((len(z), size + n_inputs, 1 + n_inputs))
        moves[:, :size] = self._factors.solve(rhs)
        if refine and not equations.by_states.is_diagonal:
            rest = rhs - equations.by_states.times(self._entries, moves[:, :size])
            moves[:, :size] += self._factors.solve(rest)
        moves[:, size:, 1:] = np.eye(n_inputs)
        self._directions = moves[:, :, 1:]
        responses = equations.remainder.times(self._entries, moves)

        correction = moves[:, :size, 0]
        states = z[:, :size] + correction
        typical = equations.typical(states)
        rows = values[:, size:] + responses[:, :, 0]
        misfit = equations.misfit(z, which, values, self._entries, typical)
        self.slopes = Slopes(
            states=states,
            state_slopes=moves[:, :size, 1:],
            rows=rows,
            row_slopes=responses[:, :, 1:],
            row_shift=responses[:, :, 0],
            misfit=misfit.max(axis=1, initial=0.0),
            shift=ratio(np.abs(correction), typical).max(axis=1, initial=0.0),
            usable=self._factors.regular
            & finite_rows(states)
            & finite_rows(rows)
            & finite_rows(responses),
        )

    def multipliers(self, seeds: Array, state_seeds: Array | float = 0.0) -> Array:
        """Weights for all rows, given those of the rows after the equations.

        The equations get the weights that make the weighted sum stationary in the states.
        """
        size = self.group.n_states
        remainder = self._equations.remainder.matrix(self._entries)
        gradient = (remainder.T @ seeds.ravel()).reshape(len(seeds), -1)[:, :size] + state_seeds
        return np.hstack([-self._factors.solve_transposed(gradient[:, :, None])[:, :, 0], seeds])

    def curvature(self, seeds: Array, state_seeds: Array | float = 0.0) -> Array:
        """The Hessian in the inputs of the seeded sum of rows and states, through the equations."""
        system, pattern = self.group.system, self._equations.lower_hessian
        entries = system.hessian(self.z, self.which, self.multipliers(seeds, state_seeds))
        entries[:, pattern.rows == pattern.columns] /= 2
        directions = np.ascontiguousarray(self._directions)
        half = directions.transpose(0, 2, 1) @ pattern.times(entries, directions)
        return half + half.transpose(0, 2, 1)

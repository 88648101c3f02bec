"""The square equations of a system: their sparsity, and sizes that do not depend on units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyestim.model.batched_lu import Pattern, SquarePattern
from pyestim.model.system import System
from pyestim.support.arrays import Floats, Indices, Mask, ratio

# A state may be this far outside its bounds, relative to its family, through round-off alone.
BOUND_TOLERANCE = 1e-8
# Collocation lets a concentration that starts at zero or decays to it dip below, and a fraction
# pass one. Enforcing such a bound would fit the parameters to the error of the mesh.
MESH_TOLERANCE = 1e-2
# The least size that a family of states has against the largest, and a state against its family.
# They keep the round-off in a state that should be zero from looking like a large error.
_SMALLEST_FAMILY, _SMALLEST_MEMBER = 1e-12, 1e-4


@dataclass(frozen=True, eq=False)
class Square:
    """The structure of equations that determine as many states.

    Equations and states are in an order in which each block needs only earlier ones.
    """

    blocks: Indices  # where each block starts, then the number of states
    family: Indices  # the elements of one component along time share a family
    sequence: Indices  # the states by family, and within it by time
    on_mesh: Mask | bool = False  # whether the family runs along a ContinuousSet


class Equations:
    """The leading rows of a system, which determine its leading columns, the states."""

    def __init__(self, system: System, square: Square) -> None:
        self.system, self.square = system, square
        self.size = len(square.family)
        self._where = (system.jacobian_rows, system.jacobian_columns)
        self.by_states = self.span(0, self.size)
        self._family_starts = np.flatnonzero(np.diff(square.family[square.sequence], prepend=-1))

    def span(self, start: int, stop: int) -> SquarePattern:
        """The Jacobian of some consecutive equations in their own states."""
        return SquarePattern(*self._where, slice(start, stop))

    @cached_property
    def by_decisions(self) -> Pattern:
        return Pattern(*self._where, slice(0, self.size), slice(self.size, self.system.n_columns))

    @cached_property
    def remainder(self) -> Pattern:
        """The Jacobian of the rows after the equations."""
        system = self.system
        return Pattern(*self._where, slice(self.size, system.n_rows), slice(0, system.n_columns))

    @cached_property
    def all_rows(self) -> Pattern:
        return Pattern(*self._where, slice(0, self.system.n_rows), slice(0, self.system.n_columns))

    @cached_property
    def lower_hessian(self) -> Pattern:
        everything = slice(0, self.system.n_columns)
        return Pattern(*self.system.hessian_pattern, everything, everything)

    def typical(self, states: Floats) -> Floats:
        """The largest size in each state's family, or a trace of the largest of all."""
        if not self.size:
            return np.empty(states.shape)
        size = np.abs(states.take(self.square.sequence, axis=1))
        largest = np.fmax.reduceat(size, self._family_starts, axis=1)
        largest += _SMALLEST_FAMILY * np.fmax.reduce(largest, axis=1, keepdims=True)
        return largest.take(self.square.family, axis=1)

    def term_sizes(self, z: Floats, which: Indices, entries: Floats, typical: Floats) -> Floats:
        """For each row, the size of the terms that it balances."""
        size = np.abs(z)
        size[:, : self.size] += _SMALLEST_MEMBER * typical
        terms = np.abs(entries) * size.take(self.system.jacobian_columns, axis=1)
        return self.system.sum_rows(terms) + np.abs(self.system.offsets[which])

    def infeasibility(
        self, z: Floats, which: Indices, values: Floats, entries: Floats, typical: Floats
    ) -> Floats:
        """Each equation's residual as a share of its terms."""
        sizes = self.term_sizes(z, which, entries, typical)[:, : self.size]
        residual = np.abs(values[:, : self.size])
        return ratio(residual, np.maximum(sizes, residual))

    def overshoot(self, states: Floats, lower: Floats, upper: Floats) -> Floats:
        """How far each state is outside its bounds, as a share of its family's size."""
        excess = np.maximum(np.maximum(lower - states, states - upper), 0.0)
        return ratio(excess, np.maximum(self.typical(states), excess))

    def natural_limits(self, lower: Floats, upper: Floats) -> tuple[Mask, Mask]:
        """Which lower and which upper bounds `MESH_TOLERANCE` applies to."""
        return self.square.on_mesh & (lower == 0), self.square.on_mesh & (upper == 1)

    def within_bounds(self, states: Floats, lower: Floats, upper: Floats) -> Mask:
        """Whether each state is inside its bounds, to the tolerance that applies to them."""
        low, high = self.natural_limits(lower, upper)
        lenient = np.where(states < lower, low, high)
        tolerance = np.where(lenient, MESH_TOLERANCE, BOUND_TOLERANCE)
        return self.overshoot(states, lower, upper) <= tolerance

    def tolerant_bounds(
        self, states: Floats, lower: Floats, upper: Floats
    ) -> tuple[Floats, Floats]:
        """Bounds for IPOPT: widened for the families that pass theirs only as the mesh does."""
        if not self.size:
            return lower, upper
        outside = self.overshoot(states, lower, upper).take(self.square.sequence, axis=1)
        worst = np.fmax.reduceat(outside, self._family_starts, axis=1)[:, self.square.family]
        slack = np.where(
            (worst > 0) & (worst <= MESH_TOLERANCE), MESH_TOLERANCE * self.typical(states), 0.0
        )
        low, high = self.natural_limits(lower, upper)
        return lower - slack * low, upper + slack * high

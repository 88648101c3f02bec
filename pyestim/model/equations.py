"""The square equations of a system: their sparsity, and sizes that do not depend on units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyestim.model.batched_lu import Factors, Pattern, SquarePattern
from pyestim.model.degeneracy import Degeneracy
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


@dataclass(eq=False)
class Equations:
    """A system whose leading rows determine its leading columns, the states.

    The checks, the outputs and the extras follow them.
    """

    system: System
    square: Square
    n_checks: int
    n_outputs: int

    def __post_init__(self) -> None:
        system, square = self.system, self.square
        self.size = len(square.family)
        self.check_rows = slice(self.size, self.size + self.n_checks)
        self.output_rows = slice(self.check_rows.stop, self.check_rows.stop + self.n_outputs)
        self._where = (system.jacobian_rows, system.jacobian_columns)
        self._family_starts = np.flatnonzero(np.diff(square.family[square.sequence], prepend=-1))

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if not isinstance(part, Pattern)}

    def with_system(self, system: System) -> Equations:
        """For a system of the same sparsity, whose patterns are kept."""
        other = replace(self, system=system)
        vars(other).update(vars(self), system=system)
        return other

    def split(self, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """The checks, outputs and extras among all rows."""
        return rows[:, self.check_rows], rows[:, self.output_rows], rows[:, self.output_rows.stop :]

    @cached_property
    def by_states(self) -> SquarePattern:
        return self.span(0, self.size)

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

    @cached_property
    def degeneracy(self) -> Degeneracy:
        return Degeneracy(self.system, self.square.blocks, self.square.on_mesh)

    def idle(self, z: Floats, values: Floats, entries: Floats) -> Mask | None:
        """The states that their equations say nothing of; None if there are none."""
        if not self.degeneracy.is_possible:
            return None
        idle = self.degeneracy.idle(z, values, entries, self.typical(z[:, : self.size]))
        return idle if idle.any() else None

    def factors(
        self, z: Floats, values: Floats, entries: Floats, pattern: SquarePattern | None = None
    ) -> Factors:
        """Of the Jacobian in the states, or in those of a `span`. Idle states do not move."""
        if (idle := self.idle(z, values, entries)) is not None:
            entries = self.degeneracy.holding(entries, idle)[0]
        return Factors(pattern or self.by_states, entries)

    def typical(self, states: Floats) -> Floats:
        """The largest size in each state's family, or a trace of the largest of all."""
        if not self.size:
            return np.empty(states.shape)
        largest = self.largest_in_family(np.abs(states))
        largest += _SMALLEST_FAMILY * np.fmax.reduce(largest, axis=1, keepdims=True)
        return largest.take(self.square.family, axis=1)

    def largest_in_family(self, values: Floats) -> Floats:
        in_order = values.take(self.square.sequence, axis=1)
        return np.fmax.reduceat(in_order, self._family_starts, axis=1)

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

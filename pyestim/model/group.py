"""Experiments of one structure, which are evaluated together."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyestim.model.equations import BOUND_TOLERANCE, Equations, Square
from pyestim.model.system import System
from pyestim.records import Deviations
from pyestim.support.arrays import Floats, Indices, Mask, any_along


@dataclass(frozen=True, eq=False)
class Group:
    """Two-dimensional arrays have a row for each experiment.

    The columns of `system`, called `z`, are the states and then the decision variables. Its rows
    are the equations that determine the states, the *checks* (inequalities, and equations among
    parameters), the outputs, and last the *extras*: the σ that are formulas, or else the *cost* of
    a custom objective that is no sum of squares.
    """

    system: System
    square: Square
    experiments: Indices
    decisions: Indices  # positions among all decision variables: parameters first, then free ones
    n_free: int
    outputs: Indices  # positions among all outputs
    guess: Floats  # these three are of the states
    lower: Floats
    upper: Floats
    check_lower: Floats
    check_upper: Floats
    n_anchors: int = 0  # the last free variables and the last checks; see `anchors.py`
    n_formulas: int = 0

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "equations"}

    @cached_property
    def equations(self) -> Equations:
        return Equations(self.system, self.square)

    @property
    def n_states(self) -> int:
        return int(self.guess.shape[1])

    @property
    def n_decisions(self) -> int:
        return int(self.decisions.shape[1])

    @property
    def n_parameters(self) -> int:
        return self.n_decisions - self.n_free

    @property
    def free_columns(self) -> Indices:
        """The variables that the user's equations leave free, as columns of the layout."""
        return self.system.column_order[self.n_states :][self.users_free]

    @property
    def users_free(self) -> slice:
        """Among the decision variables, the free ones that are no anchors."""
        return slice(self.n_parameters, self.n_decisions - self.n_anchors)

    @property
    def check_rows(self) -> slice:
        return slice(self.n_states, self.n_states + self.check_lower.shape[1])

    @property
    def output_rows(self) -> slice:
        return slice(self.check_rows.stop, self.check_rows.stop + self.outputs.shape[1])

    @property
    def has_cost(self) -> bool:
        return self.system.n_rows > self.output_rows.stop + self.n_formulas

    @property
    def equality_checks(self) -> Mask:
        return self.check_lower == self.check_upper

    @property
    def everyone(self) -> Indices:
        """The `which` that takes each experiment of the group once."""
        return np.arange(len(self.experiments))

    def with_states(self, **changes: Any) -> Group:
        """With another `guess`, `lower` or `upper`."""
        group = replace(self, **changes)
        vars(group)["equations"] = self.equations
        return group

    def deviating(self, deviations: Deviations | None) -> Group:
        """With the random parameters at their values in each run; for None, at their means."""
        positions = self.decisions[:, : self.n_parameters]
        affine = (
            (None, None) if deviations is None else deviations.affine(self.experiments, positions)
        )
        group = replace(self, system=self.system.deviating(*affine))
        vars(group)["equations"] = copy.copy(self.equations)
        group.equations.system = group.system
        return group

    def only(self, rows: Indices) -> Group:
        """The group of some of its experiments."""
        system = self.system
        by_row = ("experiments", "decisions", "outputs", "guess", "lower", "upper")
        parts = {
            name: getattr(self, name)[rows] for name in (*by_row, "check_lower", "check_upper")
        }
        rearranged = system.rearranged(rows, system.row_order, system.column_order)
        return replace(self, system=rearranged, **parts)

    def breaks_limits(self, z: Floats, which: Indices, checks: Floats) -> Mask:
        """Which instances have a state outside its bounds, or fail a check."""
        bounds = (self.lower[which], self.upper[which])
        inside = self.equations.within_bounds(z[:, : self.n_states], *bounds)
        return any_along(~inside, 1) | self.fails_checks(z, which, checks, BOUND_TOLERANCE)

    def fails_checks(self, z: Floats, which: Indices, checks: Floats, tolerance: float) -> Mask:
        """Which instances fail a check by more than that share of its terms."""
        excess = np.maximum(self.check_lower[which] - checks, checks - self.check_upper[which])
        if (excess > 0).any():
            entries = self.system.linearize(z, which)[1]
            typical = self.equations.typical(z[:, : self.n_states])
            sizes = self.equations.term_sizes(z, which, entries, typical)
            excess -= tolerance * sizes[:, self.check_rows]
        return any_along(excess > 0, 1)

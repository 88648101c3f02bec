"""The evaluator that solves all equations of an experiment at once, by sparse Newton steps."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyestim.model.equations import Equations
from pyestim.model.evaluator import Adjoint, Evaluator, Persistence, Results, Tangent, Traits
from pyestim.model.newton import newton
from pyestim.model.operators import IF
from pyestim.model.second_order import RowAdjoint
from pyestim.model.sensitivities import RowTangent
from pyestim.model.simulate import keep_on_branch, solve_states
from pyestim.records import Deviations
from pyestim.support.arrays import Floats, Indices, Mask
from pyestim.support.tolerances import SOLVER_ERROR

_KINKED = ("abs", "max", "min", IF)
_MOVED = 1e-4  # a relative change of a state that solving the same model again cannot make


@dataclass(frozen=True, eq=False)
class WholeMesh(Evaluator):
    """It takes any model, with a mesh or without."""

    rows: Equations

    @property
    def equations(self) -> Equations:
        return self.rows

    def solve(self, z: Floats, which: Indices, is_quick: bool = False) -> tuple[Floats, Mask]:
        return solve_states(self, z, which, is_quick)

    def correct(self, z: Floats, which: Indices) -> tuple[Floats, Mask]:
        return newton(self.rows, self.rows.system.settle_lifted(z, which), which)

    def follow(
        self,
        old: Floats,
        predicted: Floats,
        which: Indices,
        accuracy: float = 0.0,
        persistence: Persistence = Persistence.NOTHING,
    ) -> tuple[Floats, Mask]:
        z, solved = newton(self.rows, predicted, which, tolerance=accuracy)
        decisions = predicted[:, self.n_states :]
        if persistence is Persistence.OLD_STATES and (lost := ~solved).any():
            # Over a long step, the tangent can be a worse guess than the old states.
            start = np.hstack([old, decisions])[lost]
            z[lost], solved[lost] = newton(self.rows, start, which[lost], tolerance=accuracy)
        solved = keep_on_branch(self, z, solved, old, which)
        if persistence is Persistence.EVERYTHING and (lost := ~solved).any():
            z[lost], solved[lost] = self.solve(np.hstack([old, decisions])[lost], which[lost])
        return z, solved

    def results(self, z: Floats, which: Indices) -> Results:
        return Results(*self.rows.split(self.rows.system.values(z, which)))

    def result_sizes(self, z: Floats, which: Indices, at_peak: bool = False) -> Results:
        entries = np.nan_to_num(self.rows.system.linearize(z, which)[1], posinf=0, neginf=0)
        typical = self.typical(z[:, : self.n_states])
        z = np.hstack([typical, z[:, self.n_states :]]) if at_peak else z
        return Results(*self.rows.split(self.rows.term_sizes(z, which, entries, typical)))

    def linearize(self, z: Floats, which: Indices, refine: bool = False) -> Tangent:
        return RowTangent(self, z, which, refine)

    def adjoint(self, z: Floats, which: Indices, count: int) -> Adjoint:
        return RowAdjoint(self.rows, z, which, count)

    def typical(self, states: Floats) -> Floats:
        return self.rows.typical(states)

    def as_in_run(self, z: Floats, which: Indices) -> Floats:
        return self.rows.system.as_in_run(z, which)

    def deviating(self, deviations: Deviations | None) -> Evaluator:
        positions = self.decisions[:, : self.n_parameters]
        affine = deviations.affine(self.experiments, positions) if deviations else (None, None)
        return replace(self, rows=self.rows.with_system(self.rows.system.deviating(*affine)))

    def only(self, rows: Indices) -> Evaluator:
        system = self.rows.system
        system = system.rearranged(rows, system.row_order, system.column_order)
        return Evaluator.only(replace(self, rows=replace(self.rows, system=system)), rows)

    @property
    def traits(self) -> Traits:
        return self._traits

    @cached_property
    def _traits(self) -> Traits:
        system, is_coupled = self.rows.system, not self.rows.by_states.is_diagonal
        amounts = system.bases[system.bases < self.n_states]
        kinks = any(node[0] in _KINKED for terms in system.layout.terms for node in terms.shape)
        return Traits(system.n_rows, self.rows.square.on_mesh, amounts, is_coupled, kinks)


def with_equations(group: Evaluator, equations: Equations, **changes: Any) -> WholeMesh:
    """The same experiments with other rows."""
    kept = {field.name: getattr(group, field.name) for field in fields(Evaluator)}
    return WholeMesh(**(kept | changes), rows=equations)


def free_columns(group: Evaluator) -> Indices:
    """The variables that the user's equations leave free, as columns of the layout."""
    return group.equations.system.column_order[group.n_states :][group.users_free]


def keeps_guess(group: Evaluator, states: Floats) -> bool:
    """Whether solving has left the user's variables where they were."""
    change, lifted = np.abs(states - group.guess), group.equations.system.lifted_columns
    change[:, lifted[lifted < group.n_states]] = 0.0
    least = SOLVER_ERROR * np.abs(states).max(initial=0)
    return not (change > np.maximum(_MOVED * group.typical(group.guess), least)).any()

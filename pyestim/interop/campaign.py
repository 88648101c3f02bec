"""The Pyomo side of a compiled problem: names for its parts, and models loaded with a point."""

from __future__ import annotations

import itertools
import pickle
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyestim.arrays import ratio
from pyestim.compiler.problem import Problem
from pyestim.compiler.recording import Recording
from pyestim.solve.equations import equations_of
from pyestim.solve.task import Point


@dataclass(frozen=True, eq=False)
class Campaign:
    """The user's models, and the problem that was compiled from them."""

    problem: Problem
    recordings: list[Recording]

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # Models keep their rules, which are often lambdas.

        return _unpickle, (self.problem, cloudpickle.dumps(self.recordings))

    def copy_of_model(self, experiment: int, point: Point) -> tuple[Any, dict[int, Any]]:
        """A clone with the values of `point`, and its components by the ids of the originals."""
        recording = self.recordings[experiment]
        g, row = self.problem.locations[experiment]
        group, model = self.problem.groups[g], recording.labeled.model
        twins: dict[Any, Any] = {}
        root = model.model().clone(twins)
        values = np.concatenate([point.states[g][row], point.inputs[group.inputs[row]]])
        solved = [
            (recording.variables[column], value)
            for column, value in zip(group.system.column_order, values.tolist(), strict=True)
            if column < len(recording.variables)
        ]
        # The model may have been changed since, by the user or by a later experiment.
        _restore_specification(recording, twins)
        for component, value in [*recording.labeled.contents.held, *recording.held, *solved]:
            twin = twins.get(id(component), component)
            if twin is component:
                continue  # It lives outside the model, so it is still the user's own.
            if twin.is_variable_type():
                twin.set_value(value, skip_validation=True)
            elif twin.parent_component().mutable and value not in (None, twin(exception=False)):
                twin.parent_component().domain = pyo.Reals  # An estimate may be on its edge.
                twin.set_value(value)
        return (root if model is model.model() else twins[id(model)]), twins

    def free_variables(self, experiment: int) -> list[Any]:
        """The variables that the constraints leave free, in the order of the inputs."""
        group = self.problem.groups[self.problem.locations[experiment][0]]
        variables, order = self.recordings[experiment].variables, group.system.column_order
        return [
            variables[c] if c < len(variables) else None for c in order[len(order) - group.n_free :]
        ]

    def measured_inputs(self) -> set[int]:
        """The free variables that are measured themselves."""
        found: set[int] = set()
        for group in self.problem.groups:
            for e, inputs in (
                zip(group.experiments, group.inputs, strict=True) if group.n_free else ()
            ):
                measured = {id(reading.expression) for reading in self.recordings[e].measured}
                pairs = zip(inputs[-group.n_free :], self.free_variables(e), strict=True)
                found.update(int(i) for i, variable in pairs if id(variable) in measured)
        return found

    def limit_name(self, experiment: int, limit: int) -> str:
        """The name of a state's bound or of a check, which are numbered together."""
        recording = self.recordings[experiment]
        group = self.problem.groups[self.problem.locations[experiment][0]]
        if limit < group.n_states:
            variable = recording.column_name(group.system.column_order[limit])
            return f"the bound of {variable} in experiment '{recording.name}'"
        constraint = recording.row_name(group.system.row_order[limit])
        return f"the constraint {constraint} in experiment '{recording.name}'"

    @np.errstate(all="ignore")
    def unevaluable(self, point: Point) -> tuple[str, list[str]] | None:
        """The first experiment with rows that are not finite at `point`, and those rows."""
        for g, group in enumerate(self.problem.groups):
            system = group.system
            z = system.settle_lifted(point.columns(self.problem, g), group.everyone)
            values, entries = system.linearize(z, group.everyone)
            for broken in (~np.isfinite(values), ~np.isfinite(system.sum_rows(entries))):
                for row in np.flatnonzero(broken.any(axis=1))[:1]:
                    recording = self.recordings[group.experiments[row]]
                    rows = np.sort(system.row_order[broken[row]])[:50]
                    return recording.name, [recording.row_name(r) for r in rows]
        return None

    @np.errstate(all="ignore")
    def violations(self, point: Point, most: int = 5) -> dict[str, float]:
        """The constraints that are furthest from holding, relative to their terms."""
        found = []
        for g, group in enumerate(self.problem.groups):
            equations, z = equations_of(group), point.columns(self.problem, g)
            values, entries = group.system.linearize(z, group.everyone)
            sizes = equations.term_sizes(
                z, group.everyone, entries, equations.typical(point.states[g])
            )
            excess = values[:, : group.checks.stop].copy()
            excess[:, group.checks] -= np.clip(
                values[:, group.checks], group.check_lower, group.check_upper
            )
            share = np.abs(excess) / np.fmax(sizes[:, : group.checks.stop], np.abs(excess))
            share = np.where(excess == 0, 0.0, np.nan_to_num(share, nan=2.0))
            for flat in np.argsort(-share, axis=None)[:most]:
                row, k = divmod(int(flat), share.shape[1])
                if share[row, k] > 1e-8:
                    recording = self.recordings[group.experiments[row]]
                    name = recording.row_name(group.system.row_order[k])
                    found.append((share[row, k], f"{recording.name}:{name}", float(excess[row, k])))
        return {name: value for _, name, value in sorted(found, reverse=True)[:most]}

    @np.errstate(all="ignore")
    def dependent_parts(self, point: Point, experiment: int) -> tuple[list[str], list[str]]:
        """The constraints and variables in the first singular block of the equations."""
        g, row = self.problem.locations[experiment]
        group, recording = self.problem.groups[g], self.recordings[experiment]
        system, which = group.system, np.array([row])
        entries = system.linearize(point.columns(self.problem, g)[which], which)[1]
        matrix = equations_of(group).by_states.matrix(entries)
        for start, stop in itertools.pairwise(group.square.blocks):
            rows = columns = np.arange(start, stop)
            if stop - start > 2000:
                break  # too large to look into
            block = matrix[start:stop, start:stop].toarray()
            block *= ratio(1.0, np.abs(block).max(axis=0))
            left, values, right = np.linalg.svd(
                block * ratio(1.0, np.abs(block).max(axis=1))[:, None]
            )
            if values[-1] <= 1e-12:
                rows, columns = rows[np.abs(left[:, -1]) > 1e-6], columns[np.abs(right[-1]) > 1e-6]
                break
        return (
            [recording.row_name(k) for k in system.row_order[rows][:50]],
            [recording.column_name(k) for k in system.column_order[columns][:50]],
        )

    def states_on_bounds(self, point: Point, most: int = 5) -> list[str]:
        """States at a bound, which may be what keeps the constraints from holding."""
        names: list[str] = []
        for group, states in zip(self.problem.groups, point.states, strict=True):
            gap = np.minimum(states - group.lower, group.upper - states)
            for row, k in np.argwhere(gap <= 1e-7 * equations_of(group).typical(states))[:most]:
                recording = self.recordings[group.experiments[row]]
                names.append(
                    f"{recording.name}:{recording.column_name(group.system.column_order[k])}"
                )
        return names[:most]


def _restore_specification(recording: Recording, twins: dict[Any, Any]) -> None:
    """Give the copy the active constraints and the fixed variables that were fitted."""
    labeled = recording.labeled
    model = twins[id(labeled.model)]
    fitted = {
        id(twins[id(c)]): twins[id(c)] for c in labeled.contents.constraints if id(c) in twins
    }
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        if id(constraint) not in fitted:
            constraint.deactivate()
    for constraint in fitted.values():
        constraint.activate()
    free = [(variable, False) for variable in recording.variables[len(labeled.unknowns) :]]
    fixed = [(leaf, True) for leaf, _ in labeled.contents.held if leaf.is_variable_type()]
    for variable, flag in [*free, *fixed]:
        if (twin := twins.get(id(variable), variable)) is not variable:
            twin.fixed = flag


def _unpickle(problem: Problem, recordings: bytes) -> Campaign:
    return Campaign(problem, pickle.loads(recordings))

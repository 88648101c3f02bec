"""Experiments on meshes of pyestim's own, and the groups that they are compiled into."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pyestim.frontend.grouping import (
    default_start,
    make_group,
    over_specified,
    require_unknowns_label,
    rows_with_states,
    split_variables,
)
from pyestim.frontend.naming import plain_name
from pyestim.frontend.recording import Quantity, Recording
from pyestim.meshing.assembly import Assembly, Values
from pyestim.meshing.axes import NoMeshError
from pyestim.meshing.continuous import ContinuousModel
from pyestim.meshing.discretisation import Discretisation
from pyestim.meshing.guesses import bounds, users_values
from pyestim.meshing.radau import Mesh
from pyestim.meshing.twin import Twin
from pyestim.model.equations import Square
from pyestim.model.evaluator import Evaluator
from pyestim.model.partition import OverdeterminedError, Partition, incidence
from pyestim.support.arrays import Floats, Indices
from pyestim.support.errors import ModelError, about_experiment, listing


@dataclass(frozen=True, eq=False)
class MeshedRecording(Recording):
    """An experiment whose rows and columns are those of an assembly, not of the user's model."""

    assembly: Assembly

    @classmethod
    def of(cls, model: ContinuousModel, meshes: Sequence[Mesh]) -> MeshedRecording:
        with about_experiment(model.recording.name):
            assembly = Assembly(Discretisation(model, tuple(meshes)))
            return cls(**vars(model.recording), assembly=assembly)

    @property
    def continuous(self) -> ContinuousModel:
        return self.assembly.discretisation.model

    @property
    def meshes(self) -> Sequence[Mesh]:
        return self.assembly.discretisation.meshes

    def row_name(self, row: int) -> str:
        if row < len(results := self.results):
            return results[row][1]
        if row < self.assembly.discretisation.n_results:
            return "the objective"
        return self.assembly.discretisation.row_name(int(self.assembly.rows[row]))

    def is_along_axis(self, row: int) -> bool:
        return bool(self.assembly.discretisation.block_of(int(self.assembly.rows[row])).axes)

    def variable(self, column: int) -> Any:
        field, times = self.assembly.place(column)
        try:
            return field.elements[self.continuous.fields.points(field.axes, times)]
        except KeyError:  # The user's model has no such point.
            return None

    def can_be_anchor(self, column: int) -> bool:
        """A finer mesh keeps the edges of the elements, and none of their inner points."""
        field, times = self.assembly.place(column)
        on_edges = (t in self.meshes[a].edges for a, t in zip(field.axes, times, strict=True))
        return not field.definition and all(on_edges)

    def column_name(self, column: int) -> str:
        field, times = self.assembly.place(column)
        return field.address.name(times)

    def shown_column(self, column: int) -> str:
        field, times = self.assembly.place(column)
        return self.continuous.fields.shown(field.address, times)

    def quantity(self, column: int) -> Quantity:
        field = self.assembly.place(column)[0]
        return self.quantity_of(field.sample) or field.address.name()

    def constraint_names(self, rows: Iterable[int]) -> list[str]:
        grid, of_grid = self.assembly.discretisation, self.assembly.rows[list(rows)].tolist()
        return grid.constraint_names(of_grid)

    def loaded_copy(self, columns: Floats) -> tuple[Any, dict[int, Any]]:
        original = self.continuous.recording
        of_unknowns = columns[: len(self.labeled.unknowns)]
        model, twins = original.loaded_copy(of_unknowns)
        Twin(self.continuous, self.meshes, model, twins).fill(self.assembly.scattered(columns))
        return model, twins

    def numbers(self, guess: Values) -> Floats:
        """The start, lower bound and upper bound of each column. `guess` may lack any value."""
        assembly, model, meshes = self.assembly, self.continuous, self.meshes
        start = assembly.gathered(guess)
        lacking = np.unique(assembly.field_of[np.isnan(start)])
        given = {(f := assembly.fields[i]): users_values(model, f, meshes) for i in lacking}
        start = np.where(np.isnan(start), assembly.gathered(given), start)
        limits = {field: bounds(model, field, meshes) for field in assembly.fields}
        lower, upper = (assembly.gathered({f: b[k] for f, b in limits.items()}) for k in (0, 1))
        # A solution that passes a bound by a little is still the best guess.
        is_given = np.isfinite(start) & bool(guess)
        start = np.where(is_given, start, default_start(start, lower, upper))
        return np.array([start, lower, upper])


def compile_meshed(
    recordings: Mapping[int, MeshedRecording],
    guesses: Mapping[int, Values],
    free: Mapping[int, Sequence[str]],
) -> Iterator[tuple[Evaluator, Floats]]:
    """As `compile_groups`. `free` names the variables that another mesh left free."""
    teams: dict[Any, list[int]] = {}
    for e, recording in recordings.items():
        teams.setdefault(recording.assembly.structure, []).append(e)
    for team in teams.values():
        members = [recordings[e] for e in team]
        numbers = np.stack([recordings[e].numbers(guesses.get(e, {})) for e in team], axis=1)
        try:
            with about_experiment(members[0].name):
                compiled = _compile_team(members, team, numbers, free.get(team[0], ()))
        except NoMeshError as error:
            error.experiment = members[0].name
            raise
        yield compiled


def _compile_team(
    members: list[MeshedRecording], experiments: list[int], numbers: Floats, free: Sequence[str]
) -> tuple[Evaluator, Floats]:
    first = members[0]
    assembly, model = first.assembly, first.continuous
    layout, n_unknowns = assembly.layout, len(model.unknowns)
    n_results = assembly.discretisation.n_results
    pattern, equality = incidence(layout), assembly.limits[0] == assembly.limits[1]
    constants = np.array([member.assembly.constants for member in members])
    try:
        sparsity, suspicion = (pattern, equality, n_unknowns), partial(_suspicion, first, free)
        split = split_variables(layout, *sparsity, constants, numbers, suspicion)
    except OverdeterminedError as part:
        if sums := model.constraints.sums_over_mesh():
            reason = f"it sums over the points of its own mesh, in {listing(sums, 3)}"
            raise NoMeshError(reason) from None
        raise over_specified(first, part) from None
    _refuse_free_functions(first, split.free)
    for member in members:
        require_unknowns_label(member, split.free)
    is_check = ~(equality & rows_with_states(pattern, n_unknowns))
    checks = n_results + np.flatnonzero(is_check[n_results:])
    _refuse_vanishing_terms(first, checks[equality[checks]], pattern)
    limits = np.stack([member.assembly.limits[:, checks] for member in members], axis=1)
    row_order = np.concatenate([split.equations, checks, np.arange(n_results)])
    n_outputs, square = len(first.measured), _square(assembly, split)
    sizes = (n_unknowns, n_outputs, len(model.outputs) - n_outputs)
    order = (split, row_order, square)
    return make_group(layout, constants, *order, sizes, experiments, numbers, limits)


def _refuse_vanishing_terms(recording: MeshedRecording, ties: Indices, pattern: Any) -> None:
    """An equation that the initial values reduce to one term of the parameters makes that zero."""
    layout, assembly = recording.assembly.layout, recording.assembly
    counts = np.bincount(np.concatenate([layout.linear[:, 0], *(t.rows for t in layout.terms)]))
    for row in ties.tolist():
        if recording.is_along_axis(row) and counts[row] == 1 and assembly.constants[row] == 0:
            names = listing(map(recording.column_name, pattern[[row]].indices))
            raise ModelError(
                f"the fixed values contradict {recording.row_name(row)}, which could hold only if "
                f"a term in {names} were zero. If they are the charge before it settles, have that "
                "constraint return Constraint.Skip at the first time; or fix fewer of them."
            )


def _square(assembly: Assembly, split: Partition) -> Square:
    fields = assembly.field_of[split.states]
    on_mesh = np.array([bool(field.axes) for field in assembly.fields])[fields]
    family = np.unique(fields, return_inverse=True)[1]
    return Square(split.blocks, family, np.argsort(assembly.marching_order[split.states]), on_mesh)


def _suspicion(recording: MeshedRecording, free: Sequence[str]) -> Floats:
    """How likely each variable is to be one that the equations leave free."""
    assembly = recording.assembly
    fields = assembly.fields
    by_field = [0.0 if f.definition or f.state_of else 3.0 if f.axes else 5.0 for f in fields]
    score = np.array(by_field)[assembly.field_of]
    score[_final_states(assembly)] = 3.5  # Only its end determines an unstable trajectory.
    for column in assembly.columns_at_ends():
        if assembly.fields[assembly.field_of[column]].state_of:
            score[column] = 4.0  # a missing initial condition
    for column in {*assembly.columns_at_ends(), *_final_states(assembly)}:
        score[column] += 9.0 * (plain_name(recording.column_name(column)) in free)
    return score


def _final_states(assembly: Assembly) -> list[int]:
    ends = assembly.columns_at_ends(closed=True)
    return [column for column in ends if assembly.fields[assembly.field_of[column]].state_of]


def _refuse_free_functions(recording: MeshedRecording, free: Indices) -> None:
    """A variable that is free all along an axis has as many values as the mesh has nodes."""
    ends = recording.assembly.columns_at_ends() + _final_states(recording.assembly)
    loose = np.setdiff1d(free, ends).tolist()
    places = (recording.assembly.place(column) for column in loose)
    axes = recording.continuous.axes
    names = dict.fromkeys(
        field.address.name()
        for field, times in places
        if any(t not in axes[a].required for a, t in zip(field.axes, times, strict=True))
    )
    if names:
        raise NoMeshError(
            f"nothing determines {listing(names)} between the points of the model. Fix an input "
            "at all of them or give it to pyestim.schedule, and give each state its equation"
        )

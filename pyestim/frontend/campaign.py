"""The user's experiments once compiled, and the way back from arrays to their Pyomo models."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from pyestim.frontend.naming import plain_name
from pyestim.frontend.recording import Quantity, Recording
from pyestim.model.anchors import anchored
from pyestim.model.model import Model, Point
from pyestim.model.whole_mesh import free_columns
from pyestim.records import Data, Variables
from pyestim.support.arrays import Floats, Mask
from pyestim.support.pickling import by_value

AnyCampaign = TypeVar("AnyCampaign", bound="Campaign")


@dataclass(frozen=True, eq=False)
class Campaign:
    """The user's models, and all that was compiled from them."""

    model: Model
    variables: Variables
    data: Data
    recordings: list[Recording]

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (type(self), by_value(vars(self)))

    def following(self: AnyCampaign, model: Model) -> AnyCampaign:
        """With the values that random parameters have in each run of another model."""
        if model.deviations is self.model.deviations:
            return self
        return replace(self, model=self.model.deviating(model.deviations))

    def copy_of_model(self, experiment: int, point: Point) -> tuple[Any, dict[int, Any]]:
        """A clone with the values of `point`, and its components by the ids of the originals."""
        return self.recordings[experiment].loaded_copy(self.columns(experiment, point))

    def columns(self, experiment: int, point: Point) -> Floats:
        """The values of one experiment, in the order of its layout's columns."""
        g, row = self.model.locations[experiment]
        group = self.model.groups[g]
        values = np.full(group.equations.system.layout.n_columns, np.nan)
        solved = (point.states[g][row], point.decisions[group.decisions[row]])
        z = group.as_in_run(np.concatenate(solved)[None], np.array([row]))
        values[group.equations.system.column_order] = z[0]
        return values

    def component(self, parameter: int) -> Any:
        """A parameter's Var or Param, in a model that gives it units if any does."""
        found = [
            self.recordings[group.experiments[row]].labeled.unknowns[column]
            for group in self.model.groups
            for row, column in np.argwhere(group.decisions == parameter)
        ]
        return max(found, key=lambda unknown: bool(unknown.unit)).component

    def free_variables(self, experiment: int) -> list[Any]:
        """The variables that the constraints leave free, in the order of the decisions."""
        group = self.model.groups[self.model.locations[experiment][0]]
        return [self.recordings[experiment].variable(c) for c in free_columns(group)]

    @property
    def anchors(self) -> dict[int, dict[str, int]]:
        """For each unstable experiment, the names of its anchors and their positions."""
        found = {}
        for group in (group for group in self.model.groups if group.n_anchors):
            last, e = slice(-group.n_anchors, None), int(group.experiments[0])
            names = map(self.recordings[e].column_name, group.equations.system.column_order[last])
            found[e] = dict(zip(map(plain_name, names), group.decisions[0, last], strict=True))
        return found

    def anchored(
        self, anchors: Mapping[int, Mapping[str, int]], point: Point
    ) -> tuple[Model, Point] | None:
        """The model and the point with those states for anchors; None if it lacks any of them."""
        columns = {}
        for e, wanted in anchors.items():
            group = self.model.groups[self.model.locations[e][0]]
            states = group.equations.system.column_order[: group.n_states].tolist()
            by_name = {plain_name(self.recordings[e].column_name(c)): c for c in states}
            if not wanted.keys() <= by_name.keys():
                return None
            columns[e] = [(by_name[name], position) for name, position in wanted.items()]
        return anchored(self.model, point, columns)

    def measured_decisions(self) -> set[int]:
        """The free variables that are measured themselves."""
        found: set[int] = set()
        for group in (group for group in self.model.groups if group.n_free):
            free = group.decisions[:, group.users_free]
            for e, positions in zip(group.experiments, free, strict=True):
                measured = {id(reading.expression) for reading in self.recordings[e].measured}
                pairs = zip(positions.tolist(), self.free_variables(e), strict=True)
                found.update(i for i, variable in pairs if id(variable) in measured)
        return found

    @property
    def has_constant_cost(self) -> bool:
        """Whether a custom objective depends on no variable at all."""
        rows = (group.equations for group in self.model.groups)
        varies = any((each.system.jacobian_rows >= each.output_rows.stop).any() for each in rows)
        return self.model.has_cost and not varies

    def can_be_anchors(self, experiment: int) -> Mask:
        """For each column of its layout. Those that were lifted have no name to be found by."""
        layout = self.model.groups[self.model.locations[experiment][0]].equations.system.layout
        named = range(layout.n_columns - layout.n_lifted)
        eligible = list(map(self.recordings[experiment].can_be_anchor, named))
        return np.pad(eligible, (0, layout.n_lifted))

    def quantity(self, experiment: int, state: int) -> Quantity:
        group = self.model.groups[self.model.locations[experiment][0]]
        return self.recordings[experiment].quantity(group.equations.system.column_order[state])

    def tied_by_fixed_values(self) -> list[str]:
        """The equations along time whose states are all fixed at some time, as limits are named."""
        found = []
        for group in self.model.groups:
            for row, check in np.argwhere(group.equality_checks).tolist():
                e, limit = int(group.experiments[row]), group.n_states + check
                if self.recordings[e].is_along_axis(group.equations.system.row_order[limit]):
                    found.append(self.limit_name(e, limit))
        return found

    def limit_name(self, experiment: int, limit: int) -> str:
        """The name of a state's bound or of a check, which are numbered together."""
        recording = self.recordings[experiment]
        group = self.model.groups[self.model.locations[experiment][0]]
        if limit < group.n_states:
            variable = recording.shown_column(group.equations.system.column_order[limit])
            return f"the bound of {variable} in experiment '{recording.name}'"
        constraint = recording.row_name(group.equations.system.row_order[limit])
        return f"the constraint {constraint} in experiment '{recording.name}'"


def _unpickle(kind: type[Campaign], content: bytes) -> Campaign:
    return kind(**pickle.loads(content))

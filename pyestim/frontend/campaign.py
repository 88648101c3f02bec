"""The user's experiments once compiled, and the way back from arrays to their Pyomo models."""

import pickle
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyestim.frontend.recording import Recording
from pyestim.model.model import Model, Point
from pyestim.records import Data, Variables


@dataclass(frozen=True, eq=False)
class Campaign:
    """The user's models, and all that was compiled from them."""

    model: Model
    variables: Variables
    data: Data
    recordings: list[Recording]

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # Models keep their rules, which are often lambdas.

        return _unpickle, (cloudpickle.dumps(vars(self)),)

    def copy_of_model(self, experiment: int, point: Point) -> tuple[Any, dict[int, Any]]:
        """A clone with the values of `point`, and its components by the ids of the originals."""
        recording = self.recordings[experiment]
        g, row = self.model.locations[experiment]
        group, model = self.model.groups[g], recording.labeled.model
        twins: dict[Any, Any] = {}
        root = model.model().clone(twins)
        values = np.concatenate([point.states[g][row], point.decisions[group.decisions[row]]])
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
        """The variables that the constraints leave free, in the order of the decisions."""
        group = self.model.groups[self.model.locations[experiment][0]]
        variables = self.recordings[experiment].variables
        return [variables[c] if c < len(variables) else None for c in group.free_columns]

    def measured_decisions(self) -> set[int]:
        """The free variables that are measured themselves."""
        found: set[int] = set()
        for group in (group for group in self.model.groups if group.n_free):
            for e, own in zip(group.experiments, group.decisions[:, -group.n_free :], strict=True):
                measured = {id(reading.expression) for reading in self.recordings[e].measured}
                pairs = zip(own.tolist(), self.free_variables(e), strict=True)
                found.update(i for i, variable in pairs if id(variable) in measured)
        return found

    def limit_name(self, experiment: int, limit: int) -> str:
        """The name of a state's bound or of a check, which are numbered together."""
        recording = self.recordings[experiment]
        group = self.model.groups[self.model.locations[experiment][0]]
        if limit < group.n_states:
            variable = recording.column_name(group.system.column_order[limit])
            return f"the bound of {variable} in experiment '{recording.name}'"
        constraint = recording.row_name(group.system.row_order[limit])
        return f"the constraint {constraint} in experiment '{recording.name}'"


def _restore_specification(recording: Recording, twins: dict[Any, Any]) -> None:
    """Give the copy the active constraints and the fixed variables that were fitted."""
    labeled = recording.labeled
    model = twins[id(labeled.model)]
    copies = (twins[id(c)] for c in labeled.contents.constraints if id(c) in twins)
    fitted = {id(constraint): constraint for constraint in copies}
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


def _unpickle(content: bytes) -> Campaign:
    return Campaign(**pickle.loads(content))

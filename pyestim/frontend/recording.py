"""Records one labelled model, and keeps the way back from the arrays to its components."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import identify_variables

from pyestim.frontend.completing import clone_of
from pyestim.frontend.labels import OUTPUTS
from pyestim.frontend.reading import LabeledModel, Reading
from pyestim.frontend.rows import Rows, pin_assignments, read_variables, record_constraints
from pyestim.frontend.squares import as_readings
from pyestim.frontend.tape import Tape
from pyestim.records import element_name
from pyestim.support.arrays import Floats
from pyestim.support.errors import ModelError, call_user_function, listing

CustomObjective = Callable[[Any], Any]
Quantity = str  # the name of a variable, with a star for each ContinuousSet

_DISCRETISING = ("_disc_eq", "_cont_eq")


@dataclass(frozen=True, eq=False)
class Recording:
    """One experiment on the Pyomo side. Its rows are the constraints, outputs and objective."""

    name: str
    labeled: LabeledModel
    variables: list[Any]
    held: list[tuple[Any, float]]  # fixed Vars and mutable Params, as they were
    rows: Rows
    readings: list[Reading]  # including the missing ones
    objective: Any
    constants: list[float]
    values: Floats
    lower: Floats
    upper: Floats

    @property
    def measured(self) -> list[Reading]:
        return [reading for reading in self.readings if not math.isnan(reading.value)]

    @property
    def results(self) -> list[tuple[Any, str]]:
        """What is evaluated for the measurements, with its name."""
        return _results(self.readings)

    def row_name(self, row: int) -> str:
        """The name of a row of the layout."""
        if row < len(self.rows.sources):
            return str(self.rows.sources[row].name)
        row -= len(self.rows.sources)
        if row < len(results := self.results):
            return results[row][1]
        if row == len(results) and self.objective is not None:
            return "the objective"
        return "a large shared subexpression"

    def is_along_axis(self, row: int) -> bool:
        """Whether a row is one of those that a constraint has along a ContinuousSet."""
        if row >= len(self.rows.sources):
            return False
        constraint = self.rows.sources[row]
        is_one_of_many = len(constraint.parent_component()) > 1
        return is_one_of_many and bool(self.labeled.families.coordinates(constraint))

    def variable(self, column: int) -> Any:
        """The model's element for a column of the layout, or None if it has none."""
        return self.variables[column] if column < len(self.variables) else None

    def can_be_anchor(self, column: int) -> bool:
        """Whether other meshes have this column too. They may have no variable for a derivative."""
        variable = self.variable(column)
        return variable is None or not hasattr(variable.parent_component(), "get_state_var")

    def column_name(self, column: int) -> str:
        """The name of a column of the layout."""
        variable = self.variable(column)
        return "a large shared subexpression" if variable is None else str(variable.name)

    def shown_column(self, column: int) -> str:
        """The same for a message."""
        return self.column_name(column)

    def quantity(self, column: int) -> Quantity:
        """The same on any mesh."""
        return self.quantity_of(self.variable(column))

    def quantity_of(self, element: Any) -> str:
        """Its name with a star for each time, if it has a name."""
        has_name = hasattr(element, "parent_component")
        return self.labeled.families.quantity(element) if has_name else ""

    def constraint_names(self, rows: Iterable[int]) -> list[str]:
        """The user's own among some rows. Those that differ only in their time have one name."""
        sources = (self.rows.sources[row] for row in rows if row < len(self.rows.sources))
        return _users_names(self.labeled, sources)

    def variable_names(self, columns: Iterable[int]) -> list[str]:
        """The same for columns."""
        return summarised((self.quantity(column), self.shown_column(column)) for column in columns)

    def loaded_copy(self, columns: Floats) -> tuple[Any, dict[int, Any]]:
        """A clone with those values of the columns, and its components by the originals' ids."""
        model, twins = clone_of(self.labeled.model)
        # The model may have been changed since, by the user or by a later experiment.
        self._restore_specification(model, twins)
        solved = zip(self.variables, columns.tolist(), strict=False)
        for component, value in [*self.labeled.contents.held, *self.held, *solved]:
            # One that lives outside the model is still the user's own.
            if (twin := twins.get(id(component), component)) is not component:
                load_value(twin, value)
        return model, twins

    def _restore_specification(self, model: Any, twins: dict[Any, Any]) -> None:
        """Give the copy the active constraints and the fixed variables that were fitted."""
        labeled = self.labeled
        copies = (twins[id(c)] for c in labeled.contents.constraints if id(c) in twins)
        fitted = {id(constraint): constraint for constraint in copies}
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            if id(constraint) not in fitted:
                constraint.deactivate()
        for constraint in fitted.values():
            constraint.activate()
        free = [(variable, False) for variable in self.variables[len(labeled.unknowns) :]]
        fixed = [(leaf, True) for leaf, _ in labeled.contents.held if leaf.is_variable_type()]
        for variable, flag in [*free, *fixed]:
            if (twin := twins.get(id(variable), variable)) is not variable:
                twin.fixed = flag


def _users_names(labeled: LabeledModel, elements: Iterable[Any]) -> list[str]:
    users = [c for c in elements if not c.parent_component().local_name.endswith(_DISCRETISING)]
    return summarised((labeled.families.quantity(c), c.name) for c in users)


def _contradiction(
    labeled: LabeledModel, broken: list[Any], assignments: dict[int, Any]
) -> ModelError:
    """A row that Pyomo made is explained by the constraints that assign its variables."""
    variables = [variable for row in broken for variable in identify_variables(row.expr)]
    assigning = (assignments[id(v)] for v in variables if id(v) in assignments)
    if names := _users_names(labeled, [*broken, *assigning]):
        what = f"These constraints have only fixed variables and do not hold: {listing(names)}"
    else:
        fixed = listing(_users_names(labeled, variables))
        what = f"A state and its derivative are both fixed, and disagree: {fixed}"
    return ModelError(
        f"the model is over-specified or infeasible. {what}. Unfix a variable, or remove a "
        "constraint; one that contradicts the initial values can return Constraint.Skip there."
    )


def summarised(names: Iterable[tuple[str, str]]) -> list[str]:
    """From pairs of a quantity and an element of it: the element if it is the only one."""
    elements: dict[str, set[str]] = {}
    for quantity, element in names:
        elements.setdefault(quantity, set()).add(element)
    return [name if len(each) > 1 else min(each) for name, each in elements.items() if name]


def load_value(element: Any, value: float | None) -> None:
    """Set a Var or a Param of a copy, whatever its domain."""
    if element.is_variable_type():
        element.set_value(value, skip_validation=True)
    elif element.parent_component().mutable and value not in (None, element(exception=False)):
        element.parent_component().domain = pyo.Reals  # An estimate may be on its edge.
        element.set_value(value)


@dataclass(frozen=True)
class Structure:
    """All that experiments must have in common to be evaluated together."""

    nodes: tuple[tuple[Any, ...], ...]
    constraints: tuple[int, ...]
    equality: tuple[bool, ...]
    outputs: tuple[int, ...]
    objective: tuple[int, ...]
    n_unknowns: int
    n_formulas: int  # the last of the outputs, which are those of σ
    n_model_nodes: int  # how many nodes the constraints take up


def record(
    name: str, labeled: LabeledModel, objective: CustomObjective | None
) -> tuple[Recording, Structure]:
    """Record a model as it stands now, so that later changes to it do not matter."""
    unknowns = [unknown.component for unknown in labeled.unknowns]
    tape = Tape(unknowns)
    assignments = pin_assignments(tape, labeled.contents.constraints)
    rows = record_constraints(tape, labeled.contents.constraints)
    if rows.contradictions:
        raise _contradiction(labeled, rows.contradictions, assignments)
    n_model_nodes = len(tape.nodes)
    readings, cost = _what_to_minimise(labeled, objective, tape)
    outputs = []
    for expression, where in _results(readings):
        try:
            outputs.append(tape.operand(tape.record(expression)))
        except ModelError as error:
            raise ModelError(f"in the output {where}, {error}") from None
    cost_operand = () if cost is None else (tape.operand(tape.record(cost)),)

    values, lower, upper = read_variables(tape.variables[len(unknowns) :])
    if not all(unknown.is_variable_type() for unknown in unknowns):
        _record_moving_bounds(tape, rows, tape.variables[len(unknowns) :], lower, upper)
    recording = Recording(
        name, labeled, tape.variables, tape.held, rows, readings, cost, tape.constants,
        values, lower, upper,
    )  # fmt: skip
    structure = Structure(
        tuple(tape.nodes), tuple(rows.operands), tuple(rows.equality), tuple(outputs), cost_operand,
        len(unknowns), len(outputs) - len(recording.measured), n_model_nodes,
    )  # fmt: skip
    return recording, structure


def _results(readings: list[Reading]) -> list[tuple[Any, str]]:
    """The output of each measurement, and then each σ that is a formula."""
    named = [(r, element_name(r.output, r.place)) for r in readings if not math.isnan(r.value)]
    formulas = [(r.formula, f"σ of {name}") for r, name in named if r.formula is not None]
    return [(reading.expression, name) for reading, name in named] + formulas


def objective_expression(objective: CustomObjective, model: Any) -> Any:
    """What a custom objective asks to be minimised on this model."""
    cost = call_user_function(objective, "objective(model)", model)
    if getattr(cost, "ctype", None) is pyo.Objective and not cost.is_indexed():
        cost = cost.expr if cost.is_minimizing() else -cost.expr
    if not isinstance(cost, NumericValue | Real) or isinstance(cost, bool):
        raise ModelError(
            f"objective(model) returned {cost}. Return one Pyomo expression to minimise."
        )
    return cost


def _what_to_minimise(
    labeled: LabeledModel, objective: CustomObjective | None, tape: Tape
) -> tuple[list[Reading], Any]:
    if objective is None:
        if OUTPUTS not in labeled.contents.suffixes:
            raise ModelError(
                f"the model has no `{OUTPUTS}` suffix, so nothing is measured. Call "
                "pyestim.label_outputs(model, component, data) in get_labeled_model()."
            )
        return labeled.readings, None
    cost = objective_expression(objective, labeled.model)
    try:
        squares = as_readings(cost, tape, labeled)
        if squares is None:
            tape.record(cost)  # Here, so that a complaint says that it is about the objective.
    except ModelError as error:
        raise ModelError(f"in the objective, {error}") from None
    if squares is not None:
        return squares, None
    return [r._replace(sigma=math.inf, side=0, formula=None) for r in labeled.readings], cost


def _record_moving_bounds(
    tape: Tape, rows: Rows, variables: list[Any], lower: Floats, upper: Floats
) -> None:
    """A bound that holds an unknown Param moves with it, so it becomes an inequality."""
    for i, variable in enumerate(variables):
        for bound, limits, none in ((variable.lower, lower, -1), (variable.upper, upper, 1)):
            if hasattr(bound, "is_expression_type") and type(ref := tape.record(bound)) is int:
                ends = (ref, math.inf) if none < 0 else (-math.inf, ref)
                rows.add(tape, variable, ends[0], tape.record(variable), ends[1])
                domain = variable.domain.bounds()[none > 0]
                limits[i] = none * math.inf if domain is None else domain

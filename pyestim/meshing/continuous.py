"""Recovers the continuous equations from a Pyomo model, whether or not it was discretised."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar, Integral

from pyestim.frontend.closures import rule_of
from pyestim.frontend.copying import is_users
from pyestim.frontend.labels import TIMES
from pyestim.frontend.naming import find_element
from pyestim.frontend.recording import Recording
from pyestim.frontend.schedules import DOSES, SCHEDULES, Schedule
from pyestim.meshing.axes import Axis, NoMeshError
from pyestim.meshing.constraints import Constraints
from pyestim.meshing.definitions import Derivative, Named, Programme, Quadrature, derivative_order
from pyestim.meshing.equations import Equation
from pyestim.meshing.fields import Address, Field, Fields
from pyestim.meshing.formulas import FormulaRow, Leaf, rows_agree
from pyestim.meshing.inputs import Inputs
from pyestim.meshing.radau import Mesh
from pyestim.meshing.rules.recorder import Rules, SharedAudits
from pyestim.meshing.rules.timed_blocks import build_all_along, find_timed_blocks
from pyestim.meshing.sides import Sides
from pyestim.meshing.ties import tied_sets
from pyestim.support.errors import PyestimError

_JUST_AFTER = 1e-10  # of the distance from the start: more than round-off, and less than any error


class ContinuousModel:
    """One experiment's fields, equations and outputs, free of any mesh on the given sets."""

    def __init__(self, recording: Recording, sets: Sequence[Any], shared: SharedAudits) -> None:
        self.recording, labeled = recording, recording.labeled
        self.axes = [Axis.of(tied) for tied in tied_sets(labeled, sets)]
        self.fields = Fields(labeled, self.axes)
        self.rules = Rules(labeled.model, self.fields, shared)
        self.inputs = Inputs(self.rules)
        self.rules.value_of, self.rules.follows_time = self.inputs.value, self._follows_time
        self._timed: dict[Field, bool] = {}
        self.derivatives: list[Field] = []

        dropped = self._read_derivatives()
        find_timed_blocks(self.rules)
        self._read_integrals()
        self._read_stand_ins()
        self._read_schedules()
        self.constraints = Constraints(labeled, self.rules, dropped)
        self.unknowns = [self.rules.point_leaf(unknown.component) for unknown in labeled.unknowns]
        self.outputs = [self._output(expression) for expression, _ in recording.results]
        self.cost = None if recording.objective is None else self._point_row(recording.objective)
        self._orient()
        self._refuse_moving_bounds()
        self._find_breaks()
        self.sides = Sides(self.constraints.equations, self.inputs)
        self.outputs = [self.after_steps(o) if isinstance(o, Leaf) else o for o in self.outputs]

    def _read_derivatives(self) -> set[int]:
        """Define the derivatives, and return the ids of the constraints that discretised them."""
        dropped, declared = set(), {}
        for rate in self.recording.labeled.model.component_objects(
            (pyo.Var, DerivativeVar), active=True
        ):
            if not isinstance(rate, DerivativeVar) or rate.is_reference():
                continue
            state, block = rate.get_state_var(), rate.parent_block()
            along = [self.fields.axis_of(members) for members in rate.get_continuousset_list()]
            if all(a is None for a in along):
                continue
            rows = block.component(f"{rate.local_name}_disc_eq")
            active = {row.active for row in rows.values()} if rows is not None else {True}
            if None in along or len(active) > 1:
                raise NoMeshError(f"{rate.name} is discretised only in part")
            sets = rate.get_continuousset_list()
            names = (f"{state.local_name}_{each.local_name}_cont_eq" for each in sets)
            dropped |= {id(rows), *(id(block.component(name)) for name in names)}
            for index, element in rate.items() if active == {True} else ():
                field = self.fields.locate(element)[0]
                if field not in declared and index in state:
                    in_order = tuple(sorted(a or 0 for a in along))
                    declared[field] = (self._field_of(state[index]), in_order)
        by_origin = {origin: field for field, origin in declared.items()}

        def derivative(state: Field, along: tuple[int, ...]) -> Field:
            """A higher derivative is that of a lower one, which is made up if need be."""
            if not along:
                return state
            field = by_origin.setdefault((state, along), Field(state.address, state.known.shape))
            if not field.definition:
                field.definition = Derivative(derivative(state, along[:-1]), along[-1])
            field.definition.of.state_of.add(along[-1])
            state.second_order.update(a for a in along if along.count(a) > 1)
            return field

        self.derivatives = [derivative(*origin) for origin in declared.values()]
        return dropped

    def _read_integrals(self) -> None:
        for integral in self.recording.labeled.model.component_objects((pyo.Expression, Integral)):
            members = integral.get_continuousset() if isinstance(integral, Integral) else None
            if members is None or (a := self.fields.axis_of(members)) is None:
                continue
            for element in integral.values():
                field, times = self.fields.locate(element)
                self.fields.alias(element, field, times)
                if field.definition is None:
                    field.definition = Quadrature(self._integrand(element, field.address, a), a)

    def _integrand(self, element: Any, outer: Address, a: int) -> Field:
        integral, block = element.parent_component(), element.parent_block()
        again = integral._rule(block, element.index())
        both = (self.rules.row(each, False, {}) for each in (again, element.expr))
        if not rows_agree(*both):
            raise NoMeshError(
                f"the rule of {integral.name} no longer gives the integral that it gave"
            )
        (name, width), start = outer.levels[-1], len(outer.index) - outer.levels[-1][1]
        at = start + integral.loc
        others = zip(outer.axes, outer.positions, strict=True)
        places = sorted([(a, at), *((b, k + (k >= at)) for b, k in others)])
        index = (*outer.index[:at], None, *outer.index[at:])
        levels = (*outer.levels[:-1], (name, width + 1))
        address = Address(levels, index, tuple(k for _, k in places), tuple(b for b, _ in places))
        equation = Equation(self.rules, address, False)
        rule = self.rules.frozen.rule(integral)
        if not address.indexing_axes.all():
            raise NoMeshError(f"{integral.name} is an Integral on a block that is indexed by time")
        equation.use_rule(rule, block, ())
        for points in np.ndindex(*(len(axis.points) for axis in equation.axes)):
            times = [float(axis.points[i]) for axis, i in zip(equation.axes, points, strict=True)]
            expression = rule(block, *address.index_at(tuple(times))[start:])
            equation.add_row(equation.rows, expression, tuple(times))
        integrand = Field(address, tuple(len(axis.points) for axis in equation.axes))
        integrand.definition = Named(equation)
        return integrand

    def _read_stand_ins(self) -> None:
        """A measurement between the user's points is of its field at that time."""
        for stand_in, (sample, members, time, _) in self.recording.labeled.contents.labels(TIMES):
            if (a := self.fields.axis_of(members)) is not None:
                field, times = self._field_of(sample), self.fields.address(sample)[1]
                at = tuple(time if b == a else t for b, t in zip(field.axes, times, strict=True))
                self.fields.alias(stand_in, field, at)

    def _read_schedules(self) -> None:
        contents = self.recording.labeled.contents
        for sample, given in (*contents.labels(SCHEDULES), *contents.labels(DOSES)):
            field, a = self.fields.locate(sample)[0], self.fields.axis_of(given.members)
            if field.axes != (a,) or a is None:
                raise NoMeshError(
                    f"{field.address.name()} has a schedule or doses, and runs along a second "
                    "ContinuousSet"
                )
            axis = self.axes[a]
            levels = [v if type(v) is float else self._point_row(v) for v in given.values]
            if isinstance(given, Schedule):
                _refuse_overridden(field, given, axis)
                field.definition = Programme(given, levels)
                kinds = (axis.jumps, axis.steps) if given.interpolation == "step" else (axis.kinks,)
                for breaks in kinds:
                    breaks.update(filter(axis.is_inside, given.breaks))
                continue
            axis.jumps.update(given.times)
            for rate in self.derivatives:
                if rate.definition.of is field:
                    amounts = [self._point_row(value) for value in given.values]
                    rate.definition.doses += zip(given.times, amounts, strict=True)

    def _field_of(self, element: Any) -> Field:
        """The field of a Var, Param or Expression."""
        field = self.fields.locate(element)[0]
        if element.is_expression_type() and field.definition is None:
            field.definition = Named(equation := Equation(self.rules, field.address, False))
            model = self.recording.labeled.model
            for times in itertools.product(*(axis.points.tolist() for axis in equation.axes)):
                address = field.address
                component, key = find_element(model, address.levels, address.index_at(times))
                is_there = component is not None and key in component._data
                if is_there and component[key].expr is not None:
                    equation.add_row(equation.rows, component[key].expr, times)
                    equation.offer_rule(component, times)
        return field

    def _follows_time(self, element: Any) -> bool:
        """Whether it is of an Expression whose rule does more with its time than index by it."""
        component = element.parent_component() if hasattr(element, "parent_component") else None
        if component is None or isinstance(component, Integral) or not is_users(rule_of(component)):
            return False
        if not self.fields.axes_in_index(component):
            return False
        if (field := self.fields.locate(element)[0]) not in self._timed:
            self._timed[field], before = False, field.definition
            with contextlib.suppress(NoMeshError):
                equation = self._field_of(element).definition.equation
                leaves = (leaf for row in equation.rows.values() for leaf in row.formula.leaves)
                has_rate = any(isinstance(leaf.field.definition, Derivative) for leaf in leaves)
                self._timed[field] = bool(equation.rule) and not (
                    has_rate or equation.rule.is_constant
                )
            field.definition = field.definition if self._timed[field] else before
        return self._timed[field]

    def expressions(self) -> Iterator[Field]:
        """The field of each Expression that runs along an axis, and of each Integral."""
        seen = set()
        block = self.recording.labeled.model
        for element in block.component_data_objects((pyo.Expression, Integral)):
            address = self.fields.address(element)[0]
            is_integral = isinstance(element.parent_component(), Integral)
            if (address.axes or is_integral) and address not in seen:
                seen.add(address)
                try:
                    yield self._field_of(element)
                except NoMeshError:  # It joins the user's points, and means nothing on others.
                    self.fields.locate(element)[0].definition = None

    def _point_row(self, expression: Any) -> FormulaRow:
        return self.rules.at_points(self.rules.row(expression, False, {}))

    def place_of(self, expression: Any) -> Leaf | None:
        """The field and times of a labelled output, if it is one element of a field."""
        while hasattr(expression, "parent_component"):
            if id(expression) in self.fields.opaque or self.fields.address(expression)[1]:
                located = self.fields.locate(expression)
                is_new = located[0].definition is None and id(expression) not in self.fields.opaque
                leaf = Leaf(self._field_of(expression) if is_new else located[0], located[1])
                return leaf if leaf.at else None
            if not expression.is_expression_type():
                break
            expression = expression.expr  # A stand-in for a replicate holds just the element.
        return None

    def _output(self, expression: Any) -> Leaf | FormulaRow:
        if (leaf := self.place_of(expression)) is None:
            return self._point_row(expression)
        for a, time in zip(leaf.field.axes, leaf.at, strict=True):
            self.axes[a].measured.append(time)
        return leaf

    def after_steps(self, leaf: Leaf) -> Leaf:
        """A step holds from its own time, so what follows it at once is read just after it."""
        times = list(leaf.at)
        for k, a in enumerate(leaf.field.axes):
            axis = self.axes[a]
            if a in leaf.field.state_of:
                continue
            gaps = np.abs(np.array([*axis.jumps, np.inf]) - times[k])
            at_jump = [times[k]] if gaps.min() <= _JUST_AFTER * (times[k] - axis.points[0]) else []
            if times[k] in axis.steps or self.sides.new_at(leaf.field, a, at_jump):
                times[k] += _JUST_AFTER * (times[k] - axis.points[0])
        return Leaf(leaf.field, tuple(times))

    def _orient(self) -> None:
        """Reverse an axis whose conditions are at its far end, as in a counter-current stream."""
        for a, axis in enumerate(self.axes):
            if axis.discretised and not axis.is_forward:
                continue
            every = self.fields.by_address.values()
            states = [field for field in every if a in field.state_of and not field.known.all()]
            given = [any(f.known.take(k, f.axes.index(a)).all() for f in states) for k in (0, -1)]
            solved = {
                at[equation.address.axes.index(a)]
                for equation in self.constraints.equations
                if a in equation.address.axes
                for at, row in equation.rows.items()
                if any(derivative_order(leaf.field, a) for leaf in row.formula.leaves)
            }
            higher = any(derivative_order(field, a) > 1 for field in self.derivatives)
            skips_last = 0 in solved and len(axis.points) - 1 not in solved
            axis.reverse = not (higher or given[0]) and (given[1] or skips_last)

    def _refuse_moving_bounds(self) -> None:
        for source in self.recording.rows.sources:
            if source.ctype is pyo.Var:
                raise NoMeshError(f"the bounds of {source.name} hold an unknown")

    def _find_breaks(self) -> None:
        """Have every rule and input show where it jumps, so that meshes have their edges there."""
        fields = [field for field in self.fields.by_address.values() if field.axes]
        inputs = [field for field in fields if not isinstance(field.definition, Programme)]
        definitions = [field.definition for field in self.fields.by_address.values()]
        named = [each.equation for each in definitions if isinstance(each, Named)]
        integrals = (each for each in definitions if isinstance(each, Quadrature))
        named += [integral.integrand.definition.equation for integral in integrals]
        with self.rules.new_points.answering():
            for component in self.rules.new_points.timed_blocks:
                build_all_along(self.rules, component)
            for field in inputs:
                self.inputs.require_unambiguous(field)
            meshes = self.first_meshes()
            for field in inputs:  # They come first, since a rule may read them.
                if field.known.any():
                    self.inputs.on(field, meshes)
            for field, is_upper in itertools.product(inputs, (False, True)):
                self.inputs.bound_on(field, is_upper, meshes)
            for equation in (*self.constraints.equations, *named):
                equation.pieces([meshes[a] for a in equation.address.axes])
            self._find_breaks_of_expressions(meshes)

    def _find_breaks_of_expressions(self, meshes: Sequence[Mesh]) -> None:
        """Any of them may be asked for later, and must not be interpolated across a jump."""
        for component in self.recording.labeled.model.component_objects(pyo.Expression):
            if is_users(rule_of(component)) and self.fields.axes_in_index(component):
                elements = {self.fields.address(e)[0]: e for e in component._data.values()}
                for address, element in elements.items():
                    if (field := self.fields.locate(element)[0]).definition is not None:
                        continue
                    try:
                        equation = self._field_of(element).definition.equation
                        equation.pieces([meshes[a] for a in address.axes])
                    except (NoMeshError, PyestimError, LookupError):  # It may never be needed.
                        field.definition = None

    def switching_states(self) -> list[str]:
        """The trajectories on which an `Expr_if` turns, at a time that the parameters decide."""
        leaves = (leaf for each in self.rules.formulas.values() for leaf in each.deciding_leaves())
        fields = (leaf.field for leaf in leaves if leaf.field.axes and None in leaf.at)
        solved = (f for f in fields if not (f.known.all() or isinstance(f.definition, Programme)))
        return list(dict.fromkeys(field.address.name() for field in solved))

    def first_meshes(self) -> tuple[Mesh, ...]:
        return tuple(axis.first_mesh(len(self.axes) == 1) for axis in self.axes)


def _refuse_overridden(field: Field, plan: Schedule, axis: Axis) -> None:
    """A schedule sets the values at the model's points, so one other value there came later."""
    first, last = field.values[[0, -1]].tolist()
    if plan.is_numeric and first == last and not np.isclose(first, plan.levels(axis.points[:1])[0]):
        raise NoMeshError(
            f"{field.address.name()} was set to {first:g} after it was given a schedule. Call "
            "pyestim.schedule again with the new value"
        )

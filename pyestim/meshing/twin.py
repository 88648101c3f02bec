"""Rebuilds a clone of the user's Pyomo model on one of pyestim's meshes."""

import contextlib
import itertools
import math
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import (
    identify_mutable_parameters,
    identify_variables,
    replace_expressions,
)
from pyomo.dae import DerivativeVar, Integral

from pyestim.frontend.completing import added_constraints, forget_unknown_levels, param_as_variable
from pyestim.frontend.copying import as_they_were
from pyestim.frontend.labels import (
    DETAILS,
    ERRORS,
    OUTPUTS,
    STAND_INS,
    TIMES,
    Between,
    is_component,
    store_outputs,
)
from pyestim.frontend.mesh import COMPLETE, JUMPS, NEW_AT, STEPS
from pyestim.frontend.naming import Families, find_element
from pyestim.frontend.recording import load_value
from pyestim.meshing.assembly import Values
from pyestim.meshing.continuous import ContinuousModel
from pyestim.meshing.definitions import Derivative, Programme
from pyestim.meshing.discretisation import Discretisation, RowBlock
from pyestim.meshing.equations import Equation
from pyestim.meshing.fields import Address, Coordinates, Field
from pyestim.meshing.formulas import Leaf, as_pyomo
from pyestim.meshing.guesses import bounds, users_values
from pyestim.meshing.radau import Mesh
from pyestim.support.censored import censored
from pyestim.support.threads import one_caller

# Components for what the equations need, and the user did not have to declare.
_INTEGRANDS, _LOWER_DERIVATIVES = "integrands", "lower_derivatives"


class Twin:
    """The clone ends as a discretised model, with the very equations that were fitted."""

    def __init__(
        self, continuous: ContinuousModel, meshes: Sequence[Mesh], model: Any, twins: dict[Any, Any]
    ) -> None:
        self.continuous, self.meshes, self.model, self.twins = continuous, meshes, model, twins
        self.discretisation = Discretisation(continuous, meshes, complete=True)
        self.sets = [(twins[id(s)], a) for a, axis in enumerate(continuous.axes) for s in axis.sets]
        self._elements: dict[Field, list[Any]] = {}
        self._dropped: dict[int, Any] = {}  # elements at points that the new mesh lacks

    def fill(self, values: Values) -> None:
        continuous = self.continuous
        for field in continuous.fields.by_address.values():
            plan = field.definition
            if isinstance(plan, Programme) and not plan.schedule.is_numeric:
                component = self._find(field.address, (plan.schedule.members.first(),))[0]
                if component.ctype is pyo.Param:
                    param_as_variable(component)
        for members, a in self.sets:
            for time in self.meshes[a].nodes.tolist():
                if time not in members:
                    members.add(time)
        self._expand_blocks(self.model.model())
        with one_caller, as_they_were(continuous.rules.frozen.attributes):
            self._expand_params()
        for field in list(continuous.fields.by_address.values()):
            if field.axes and field.sample is not None and not field.sample.is_expression_type():
                self._load(field, values.get(field))
        for field, solved in values.items():
            twin = None if field.axes else self.twins.get(id(field.sample))
            if twin is not None and twin.is_variable_type():
                load_value(twin, solved.item())
        self._write_rows()
        self._relabel()
        forget_unknown_levels(self.model)
        self._drop_old_points()
        self._settle(values)

    def _runs_along(self, component: Any) -> list[int]:
        """For each position of a component's own index, its axis, or -1."""
        if not component.is_indexed() or component.is_reference():
            return []
        axis_of = {id(members): a for members, a in self.sets}
        subsets = component.index_set().subsets()
        widths = ((s, s.dimen if isinstance(s.dimen, int) else 1) for s in subsets)
        along = [axis_of.get(id(s), -1) for s, width in widths for _ in range(width)]
        return along if max(along, default=-1) >= 0 else []

    def _donor(self, index: Any, along: list[int]) -> Any:
        """The index of the user's that a new one is modelled on."""
        parts = list(index) if type(index) is tuple else [index]
        for k, a in enumerate(along):
            if a >= 0 and parts[k] not in (points := self.continuous.axes[a].points):
                after = int(np.searchsorted(points, parts[k]))
                parts[k] = points[after - (after == len(points) - 1 > 1)].item()
        return tuple(parts) if type(index) is tuple else parts[0]

    def _expand_blocks(self, block: Any) -> None:
        for component in list(block.component_objects(pyo.Block, descend_into=False)):
            if component.is_reference():
                continue
            for child in list(component.values()):
                self._expand_blocks(child)
            along = self._runs_along(component)
            for index in component.index_set() if along else ():
                if index not in component and (donor := self._donor(index, along)) in component:
                    copy = component._data[index] = component[donor].clone()
                    copy._component, copy._index = weakref.ref(component), index

    def _expand_params(self) -> None:
        """An immutable Param is in the rows as numbers already. This is only for the reader."""
        for param in self.model.model().component_objects(pyo.Param):
            if not param.mutable and (along := self._runs_along(param)):
                rule = self.continuous.rules.frozen.rule(param)
                for index in param.index_set() if param._data else ():
                    if index not in param._data and (donor := self._donor(index, along)) in param:
                        param._data[index] = param[donor]
                        parts = index if type(index) is tuple else (index,)
                        with contextlib.suppress(LookupError):  # It knows only the user's points.
                            given = rule(param.parent_block(), *parts) if rule else param[donor]
                            param._data[index] = given

    def _times(self, axes: Sequence[int]) -> Iterator[Coordinates]:
        return itertools.product(*(self.meshes[a].nodes.tolist() for a in axes))

    def _find(self, address: Address, times: Coordinates) -> tuple[Any, Any]:
        return find_element(self.model, address.levels, address.index_at(times))

    def elements(self, field: Field) -> list[Any]:
        """The clone's element at each node of a field. It is made if need be."""
        if field not in self._elements:
            if not field.axes and field.sample is not None:
                self._elements[field] = [self.twins.get(id(field.sample), field.sample)]
            else:
                self._elements[field] = [self._element(field, t) for t in self._times(field.axes)]
        return self._elements[field]

    def _element(self, field: Field, times: Coordinates) -> Any:
        component, key = (None, None) if field.sample is None else self._find(field.address, times)
        if component is None:
            is_derivative = isinstance(field.definition, Derivative)
            name = _LOWER_DERIVATIVES if is_derivative else _INTEGRANDS
            if self.model.component(name) is None:
                new = pyo.Var(pyo.Any, dense=False) if is_derivative else pyo.Expression(pyo.Any)
                self.model.add_component(name, new)
            component = self.model.component(name)
            key = len(component)
        if key not in component._data and component.ctype in (pyo.Expression, Integral):
            component[key] = 0.0
        elif key not in component._data and component.ctype is pyo.Param:
            component.domain, component[key] = pyo.Reals, 0.0
        elif key not in component._data:
            # Its own rules for bounds and initial values may not know this point.
            component._rule_init = component._rule_bounds = None
        return component[key]

    def _load(self, field: Field, solved: Any) -> None:
        known, given = self.discretisation.known(field)
        values = users_values(self.continuous, field, self.meshes)
        values = values if solved is None else np.where(np.isnan(solved), values, solved)
        values = np.where(known, given, values)
        for leaf in self.continuous.constraints.pinned:  # Their constraints are still there.
            if leaf.field is field:
                known = known.copy()
                known[self._place(leaf)] = False
        unknowns = [self._place(leaf) for leaf in self.continuous.unknowns if leaf.field is field]
        columns = (known, values, *bounds(self.continuous, field, self.meshes))
        rows = zip(self.elements(field), *(column.tolist() for column in columns), strict=True)
        for place, (element, is_known, value, lower, upper) in enumerate(rows):
            if place not in unknowns:
                load_value(element, None if math.isnan(value) else value)
                if element.is_variable_type():
                    element.fixed, element.bounds = is_known, (lower, upper)

    def _place(self, leaf: Leaf) -> int:
        return int(self.discretisation.places(leaf, (), np.empty((1, 0), dtype=np.intp))[0])

    def _write_rows(self) -> None:
        grid, externals = self.discretisation, self.continuous.rules.externals
        externals = {key: self.twins.get(id(f), f) for key, f in externals.items()}
        terms: list[list[Any]] = [[] for _ in range(grid.n_rows)]
        for field, places, rows, weights in grid.linear:
            entries = zip(places.tolist(), rows.tolist(), weights.tolist(), strict=True)
            for place, row, weight in entries:
                terms[row].append(weight if field is None else weight * self.elements(field)[place])
        for stamp in grid.stamps:
            pairs = zip(stamp.formula.leaves, stamp.places, strict=True)
            leaves = [[self.elements(leaf.field)[p] for p in at.tolist()] for leaf, at in pairs]
            for i, row in enumerate(stamp.rows.tolist()):
                here, numbers = [column[i] for column in leaves], stamp.constants[i].tolist()
                term = as_pyomo(stamp.formula, numbers, here, externals)
                terms[row].append(stamp.weights[i].item() * term)
        self._clear_constraints()
        for block in grid.blocks:
            if isinstance(block.source, Equation | Field):
                for row, node in enumerate(block.nodes.tolist(), block.first):
                    self._write_row(block, node, sum(terms[row]))

    def _clear_constraints(self) -> None:
        for constraint in self.continuous.constraints.replaced:
            self.twins[id(constraint)].deactivate()

        def clear(block: Any, is_timed: bool) -> None:
            for rows in block.component_objects(pyo.Constraint, descend_into=False):
                if not rows.is_reference() and (is_timed or self._runs_along(rows)):
                    for index in list(rows) if rows.is_indexed() else ():
                        del rows[index]
                    if not rows.is_indexed():
                        rows.deactivate()
            for component in block.component_objects(pyo.Block, descend_into=False):
                for child in () if component.is_reference() else component.values():
                    clear(child, is_timed or bool(self._runs_along(component)))

        clear(self.model, False)

    def _write_row(self, block: RowBlock, node: list[int], body: Any) -> None:
        source, times = block.source, self.discretisation.times(block.axes, node)
        component, key = None, None
        if isinstance(source, Field):
            shape = self.discretisation.shape(source)
            place = np.ravel_multi_index(tuple(node), shape) if node else 0
            if (element := self.elements(source)[place]).is_expression_type():
                element.set_value(body)
                return
            body = body - element
            if isinstance(source.definition, Derivative) and source.sample is not None:
                component, key = _discretising_rows(element.parent_component()), element.index()
        elif source.is_indexed and not block.is_extra:
            component, key = self._find(source.address, times)
        if not hasattr(body, "is_potentially_variable") or not body.is_potentially_variable():
            return
        limits = [None if math.isinf(limit) else limit for limit in (block.lower, block.upper)]
        is_equation = limits[0] == limits[1] is not None
        row = body == limits[0] if is_equation else (limits[0], body, limits[1])
        if component is None:
            added_constraints(self.model).add(row)
        else:
            component[key] = row
            component[key].activate()

    def _at(self, leaf: Leaf) -> Any:
        """A field at any times."""
        times = np.array([leaf.at], dtype=float)
        places, weights = self.discretisation.interpolation(leaf.field, times)
        elements = self.elements(leaf.field)
        terms = [(elements[p], w) for p, w in zip(places[0], weights[0].tolist(), strict=True) if w]
        return terms[0][0] if len(terms) == 1 else sum(w * element for element, w in terms)

    def _counterpart(self, expression: Any) -> tuple[Any, Between | None]:
        """Of something that was labelled, with its time if that is no point of the mesh."""
        if (leaf := self.continuous.place_of(expression)) is None:
            while getattr(expression, "local_name", "").startswith(f"{STAND_INS}["):
                expression = expression.expr
            if is_component(expression):
                return self.twins.get(id(expression), expression), None
            return replace_expressions(expression, self.twins, False, False), None
        target = self._at(self.continuous.after_steps(leaf))
        if len(leaf.at) != 1 or is_component(target):
            return target, None
        sample = self.elements(leaf.field)[0]
        indexing = [members for _, members in Families(self.model).coordinates(sample)]
        members = next(s for s, _ in self.sets if any(s is other for other in indexing))
        return target, Between(sample, members, leaf.at[0], False)

    def _relabel(self) -> None:
        entries = []
        for reading in self.continuous.recording.labeled.readings:
            formula, value = reading.formula, censored(reading.value, reading.side)
            sigma = (reading.sigma, None) if formula is None else self._counterpart(formula)
            entry = (self._counterpart(reading.expression), reading.place, value, sigma)
            entries.append((entry, reading))
        for block in self.model.block_data_objects():
            for name in (OUTPUTS, ERRORS, DETAILS, TIMES, STAND_INS):
                if block.component(name) is not None:
                    block.del_component(name)
        for entry, reading in entries:
            store_outputs(self.model, [entry], reading.output, (reading.unit, reading.family))

    def _new_at(self, a: int) -> dict[str, set[float]]:
        """By quantity, the jumps on an axis at which it is to be read from the next element."""
        continuous, families = self.continuous, Families(self.model)
        jumps = set(self.meshes[a].jumps.tolist()) - continuous.axes[a].steps
        fields = (f for f in self._elements if f.sample is not None and a not in f.state_of)
        found = {field: continuous.sides.new_at(field, a, jumps) for field in fields}
        return {families.quantity(self._elements[f][0]): at for f, at in found.items() if at}

    def _drop_old_points(self) -> None:
        """Whatever is left that refers to one of them gets the value between the new nodes."""
        new_at = [self._new_at(a) for a in range(len(self.meshes))]
        root, kept = self.model.model(), [set(mesh.nodes.tolist()) for mesh in self.meshes]
        gone: dict[int, Leaf] = {}
        for field in self.continuous.fields.by_address.values():
            for at in np.ndindex(field.elements.shape) if field.axes else ():
                by_axis = zip(field.axes, at, strict=True)
                times = tuple(self.continuous.axes[a].points[i].item() for a, i in by_axis)
                is_kept = all(t in kept[a] for a, t in zip(field.axes, times, strict=True))
                if not is_kept and (twin := self.twins.get(id(field.elements[at]))) is not None:
                    gone[id(twin)] = Leaf(field, times)
        for component in list(root.component_objects()):
            if along := self._runs_along(component) if hasattr(component, "_data") else []:
                for index in list(component._data):
                    parts = index if type(index) is tuple else (index,)
                    if any(a >= 0 and t not in kept[a] for a, t in zip(along, parts, strict=False)):
                        element = component._data.pop(index)
                        self._dropped[id(element)] = element
        for element in root.component_data_objects((pyo.Expression, pyo.Objective)) if gone else ():
            if element.expr is not None and hasattr(element.expr, "is_expression_type"):
                expr = element.expr
                leaves = (*identify_variables(expr), *identify_mutable_parameters(expr))
                if new := {id(v): self._at(gone[id(v)]) for v in leaves if id(v) in gone}:
                    element.set_value(replace_expressions(element.expr, new))
        for suffix in root.component_objects(pyo.Suffix):
            for key in [key for key in suffix if id(key) in self._dropped]:
                del suffix[key]
        for members, a in self.sets:
            mesh, axis, nodes = self.meshes[a], self.continuous.axes[a], kept[a]
            for time in [time for time in members if time not in nodes]:
                members.remove(time)
            members._fe = mesh.edges.tolist()
            members._discretization_info = {
                "scheme": "LAGRANGE-RADAU", "nfe": len(mesh.widths), "ncp": mesh.order,
                "tau_points": mesh.taus.tolist(), COMPLETE: True,
                JUMPS: set(mesh.jumps.tolist()), STEPS: set(axis.steps), NEW_AT: new_at[a],
            }  # fmt: skip
        for component in list(root.component_objects((DerivativeVar, Integral))):
            ctype = pyo.Var if component.ctype is DerivativeVar else pyo.Expression
            if ctype is pyo.Var:
                _discretising_rows(component)
            component.parent_block().reclassify_component_type(component, ctype)

    def _settle(self, solved: Values) -> None:
        """Give the derivatives that the fit did not need the values that their rows imply."""
        for field, values in solved.items():
            if isinstance(field.definition, Derivative) and field.sample is None:
                for element, value in zip(self.elements(field), np.nan_to_num(values), strict=True):
                    element.set_value(float(value))
        for field in self.continuous.derivatives:
            solution = solved.get(field)
            for place, element in enumerate(() if field.sample is None else self.elements(field)):
                rows = _discretising_rows(element.parent_component())
                is_unsolved = solution is None or math.isnan(solution[place])
                if is_unsolved and element.index() in rows and not element.fixed:
                    element.set_value(0.0, skip_validation=True)
                    load_value(element, pyo.value(rows[element.index()].body, exception=False))


def _discretising_rows(rate: Any) -> Any:
    block, name = rate.parent_block(), f"{rate.local_name}_disc_eq"
    if block.component(name) is None:
        block.add_component(name, pyo.Constraint(rate.index_set()))
    return block.component(name)

"""Lets a model act as if its ContinuousSets had further points, and leaves it as it was.

For the length of a call, a set has the new time among its members, and each component that it
indexes answers that time with an element made for the occasion, as Pyomo would make it.
"""

from __future__ import annotations

import bisect
import contextlib
import logging
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.base.block import BlockData
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.dae import DerivativeVar, Integral

from pyestim.frontend.closures import FrozenRules
from pyestim.frontend.copying import as_they_were
from pyestim.frontend.naming import Families, as_key, as_tuple, find_element
from pyestim.meshing.axes import Axis, NoMeshError
from pyestim.meshing.fields import Address, Coordinates, Field, Fields
from pyestim.meshing.rules.probes import AnyTime, Neighbour
from pyestim.support.threads import one_caller

_INDEXED = (pyo.Var, DerivativeVar, pyo.Param, pyo.Expression, Integral, pyo.Block)
_NEARBY = 1e-3  # of an axis: the widest tolerance with which a rule may test for a point
_MOST_VISITS = 3000

ValueOf = Callable[[Field, Coordinates], Any]


@dataclass
class _Visit:
    """The model at some new times, with the elements that were made for them."""

    times: Mapping[int, Any]  # by axis
    value_of: ValueOf
    sets_values_in_blocks: bool
    new: dict[int, set[Any]] = field(default_factory=dict)  # those times and their neighbours
    made: dict[Any, Any] = field(default_factory=dict)
    places: dict[int, tuple[Field, Coordinates]] = field(default_factory=dict)
    built: set[int] = field(default_factory=set)  # the ids of the blocks among them
    borrowed: dict[int, tuple[float, Any]] = field(default_factory=dict)  # by axis: old, new time
    given: dict[int, Any] = field(default_factory=dict)  # by id, the value that a new leaf got
    touched: list[Any] = field(default_factory=list)  # the elements that this call has asked for
    rules_called: list[Any] = field(default_factory=list)  # of the components that it has read
    # Attributes of the user's model, with the values that they have during the visit and outside.
    changed: list[tuple[Any, str, Any, Any]] = field(default_factory=list)

    def change(self, thing: Any, name: str, value: Any) -> None:
        self.changed.append((thing, name, value, getattr(thing, name)))
        setattr(thing, name, value)


class _Elements:
    """Takes the place of a component's table of elements."""

    def __init__(self, owner: NewPoints, component: Any, axes: dict[int, int], rule: Any) -> None:
        """`axes` has the axis at each position of the index that has one."""
        self.owner, self.component, self.axes, self.rule = owner, component, axes, rule
        self.elements, self._width = component._data, component.dim()
        self.is_numbers = isinstance(component, pyo.Param) and not component.mutable

    def new_times(self, index: Any) -> dict[int, Any]:
        parts, new = as_tuple(index), self.owner.visit.new
        if len(parts) != self._width:
            return {}
        return {a: parts[k] for k, a in self.axes.items() if parts[k] in new.get(a, ())}

    def at_donors(self, index: Any) -> Any:
        """The index of the user's that a new one is modelled on."""
        times, parts = self.new_times(index), list(as_tuple(index))
        for k, a in self.axes.items():
            parts[k] = self.owner.fields.axes[a].typical_point if a in times else parts[k]
        return as_key(parts)

    def __getitem__(self, index: Any) -> Any:
        key = (id(self), index)
        if key in (made := self.owner.visit.made):
            self.owner.visit.touched.append(made[key])
            return made[key]
        is_default = self.is_numbers and index not in self.elements
        if not (is_default or self.new_times(index)):
            return self.elements[index]
        if self.at_donors(index) not in self.component.index_set():
            raise KeyError(index)
        try:
            made[key] = self.owner.make(self, index)
        except (KeyError, TypeError) as error:  # Pyomo would take these for faults of the index.
            raise LookupError(f"{self.component.name} cannot be had there: {error!r}") from error
        self.owner.visit.touched.append(made[key])
        return made[key]

    def get(self, index: Any, default: Any = None) -> Any:
        try:
            return self[index]
        except KeyError:
            return default

    def __setitem__(self, index: Any, element: Any) -> None:
        raise LookupError(f"{self.component.name} has no element {index}")

    def __delitem__(self, index: Any) -> None:
        """Pyomo tidies up after the error above."""

    def __contains__(self, index: Any) -> bool:
        return (self.at_donors(index) if self.new_times(index) else index) in self.elements

    def __iter__(self) -> Iterator[Any]:
        return iter(self.elements)

    def __len__(self) -> int:
        return len(self.elements)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.elements, name)


class NewPoints:
    def __init__(self, model: Any, fields: Fields, frozen: FrozenRules) -> None:
        self.model, self.fields, self._frozen = model, fields, frozen
        self.timed_blocks: list[Any] = []  # those that are built anew for each time
        self.visit = _Visit({}, lambda *_: None, False)
        self._is_answering = False
        self._visits: dict[Any, _Visit] = {}  # kept for a series of calls, whose rules share them
        self._indexed = [
            (component, axes, frozen.rule(component))
            for component in model.model().component_objects(_INDEXED)
            if not component.is_reference() and (axes := fields.axes_in_index(component))
        ]

    @property
    def blocks_with_rules(self) -> list[Any]:
        """Those of plain Pyomo. IDAES's blocks are alike at all times, and slow to build."""
        blocks = (each for each, _, rule in self._indexed if rule and each.ctype is pyo.Block)
        return [block for block in blocks if len(block) and block._ComponentDataClass is BlockData]

    @contextlib.contextmanager
    def answering(self) -> Iterator[None]:
        """For a series of calls."""
        if self._is_answering:
            yield
            return
        # A rule that fails on a stand-in is no error of the user's, so Pyomo is not to log it.
        quietly = LoggingIntercept(None, "pyomo", logging.CRITICAL)
        with one_caller, quietly, as_they_were(self._frozen.attributes):
            tables = [_Elements(self, *each) for each in self._indexed]
            try:
                self._is_answering = True
                for table in tables:
                    table.component._data = table
                yield
            finally:
                self._is_answering = False
                self._visits.clear()
                for table in tables:
                    table.component._data = table.elements

    @contextlib.contextmanager
    def at(
        self, times: Mapping[int, Any], value_of: ValueOf, sets_values_in_blocks: bool = True
    ) -> Iterator[list[Any]]:
        """For one call, within `answering`. `value_of` gives the values of the new elements.

        It gives a list of the other rules that have been called at these times.
        """
        key = (*times.items(), value_of, sets_values_in_blocks)
        is_plain = all(type(time) is float for time in times.values())
        if (visit := self._visits.pop(key, None) if is_plain else None) is None:
            visit = _Visit(times, value_of, sets_values_in_blocks)
            for a, time in times.items():
                members, visit.new[a] = _with_time(self.fields.axes[a], time)
                positions = {member: k for k, member in enumerate(members)}
                for points in self.fields.axes[a].sets:
                    visit.changed.append((points, "_ordered_values", members, None))
                    visit.changed.append((points, "_values", positions, None))
        outer, self.visit = self.visit, visit
        changes, visit.changed = visit.changed, []
        try:
            for thing, name, value, _ in changes:
                visit.change(thing, name, value)
            visit.touched.clear()
            yield visit.rules_called
            if is_plain and any(_is_unseen(self.fields.axes[a], t) for a, t in times.items()):
                self._refuse_side_effects(visit)
            if is_plain and len(self._visits) < _MOST_VISITS:
                self._visits[key] = visit
        finally:
            self.visit = outer
            for thing, name, _, value in reversed(visit.changed):
                setattr(thing, name, value)

    def _refuse_side_effects(self, visit: _Visit) -> None:
        """Nothing can tell the other rules what this one has done to the model at a new time."""
        altered = [each for each, name, value, _ in visit.changed if _is_set(each, name, value)]
        for element in visit.touched:
            if id(element) in visit.given:
                is_input = bool(visit.places[id(element)][0].known.all())
                is_set = is_input and _is_set(element, "_value", visit.given[id(element)])
                is_switched = element.is_variable_type() and element.fixed != is_input
                altered += [element] * (is_set or is_switched)
            elif id(element) in visit.built:
                altered += self._unlike_users(element)
        if altered:
            name = Families(self.model).quantity(altered[0])
            raise NoMeshError(
                f"a rule fixes, sets or adds {name} at some times, which no "
                "point of the model shows. Give an input to pyestim.schedule, or have the rule "
                "return an equation for it at all times"
            )

    def _unlike_users(self, block: Any) -> Iterator[Any]:
        """What a block that was built for a new time has, and the user's blocks do not."""
        users = list(block.parent_component()._data.values())
        for component in block.component_objects((pyo.Constraint, pyo.Var), descend_into=False):
            alike = [each.component(component.local_name) for each in users]
            if component.is_reference() or self.fields.axes_in_index(component):
                continue
            for key, element in component.items():
                given = [each[key] for each in alike if each is not None and key in each]
                if component.ctype is pyo.Constraint:
                    is_new = element.active and not any(each.active for each in given)
                else:
                    is_new = element.fixed and not all(each.fixed for each in given)
                if is_new:
                    yield element

    def place(self, element: Any) -> tuple[Field, Coordinates]:
        """Its field and times. Those of a block that stood in for a new time are that time."""
        visit = self.visit
        if (found := visit.places.get(id(element))) is not None:
            return found
        if visit.built and self._is_built(element):
            return self._place_by_address(element)
        field, times = self.fields.locate(element)
        if not visit.borrowed:
            return field, times
        pairs = (visit.borrowed.get(a, (None, None)) for a in field.axes)
        moves = zip(times, pairs, strict=True)
        return field, tuple(new if t == old else t for t, (old, new) in moves)

    def _is_built(self, element: Any) -> bool:
        while element is not None and id(element) not in self.visit.built:
            element = element.parent_block()
        return element is not None

    def _place_by_address(self, element: Any) -> tuple[Field, Coordinates]:
        address, times = self.fields.split(*Families(self.model).address(element))
        if address not in self.fields.by_address:
            typical = tuple(self.fields.axes[a].typical_point for a in address.axes)
            component, key = find_element(self.model, address.levels, address.index_at(typical))
            if component is None or key not in component or self._is_built(component):
                raise NoMeshError(f"{address.name()} exists only between the points of the model")
            self.fields.locate(component[key])
        return self.fields.by_address[address], times

    def is_in_timed_block(self, address: Address) -> bool:
        above = (self.fields.address(next(iter(b._data.values())))[0] for b in self.timed_blocks)
        return any(address.levels[: len(block.levels)] == block.levels for block in above)

    def element(self, address: Address, times: Coordinates) -> Any:
        """The element of a timed block, or None if the block has none at these times."""
        component, key = find_element(self.model, address.levels, address.index_at(times))
        if component is not None and not self._is_built(component):
            raise LookupError(f"the rule of its block does not make {address.name()}")
        return component[key] if component is not None and key in component else None

    def make(self, table: _Elements, index: Any) -> Any:
        """What a component gives for a time that it lacks."""
        component, rule, parts = table.component, table.rule, as_tuple(index)
        is_formula = component.ctype is pyo.Expression and not isinstance(component, Integral)
        if rule and (table.is_numbers or is_formula):
            self.visit.rules_called.append(rule)
            given = rule(component.parent_block(), *parts)
            if given is pyo.Expression.Skip:
                raise KeyError(index)
            if table.is_numbers:
                return pyo.value(given)
            (named := ExpressionData(given, component))._index = index
            return named
        if table.is_numbers:
            return _only_number(table, index)
        if any(component is block for block in self.timed_blocks):
            return self._build(table, index)
        times, key = table.new_times(index), table.at_donors(index)
        if (donor := table.elements.get(key)) is None and isinstance(component, pyo.Param):
            # Its elements appear only once they are used.
            alike = (table.elements[k] for k in table.elements if _differ_in_time(table, k, index))
            donor = next(alike, None)
        if donor is None:
            raise LookupError(f"{component.name} has no element like {index}")
        if donor.is_expression_type() and id(donor) not in self.fields.opaque:
            raise TypeError(f"{component.name} has no rule")
        if donor.ctype is pyo.Block or donor.is_expression_type():
            self._borrow(times)
            self._set_values(donor)
            return donor
        return self._new_leaf(table, index, donor)

    def _new_leaf(self, table: _Elements, index: Any, donor: Any) -> Any:
        field, known = self.place(donor)
        given = {a: as_tuple(index)[k] for k, a in table.axes.items()}
        times = tuple(given.get(a, t) for a, t in zip(field.axes, known, strict=True))
        leaf = (VarData if donor.is_variable_type() else ParamData)(table.component)
        leaf._index = index
        if donor.is_variable_type():
            leaf._domain, leaf._lb, leaf._ub = donor._domain, donor._lb, donor._ub
            leaf._fixed = bool(field.known.all())
        leaf._value = self.visit.given[id(leaf)] = self.visit.value_of(field, times)
        self.visit.places[id(leaf)] = (field, times)
        return leaf

    def _borrow(self, times: Mapping[int, Any]) -> None:
        axes = self.fields.axes
        self.visit.borrowed.update((a, (axes[a].typical_point, t)) for a, t in times.items())

    def _build(self, table: _Elements, index: Any) -> Any:
        block, donor = BlockData(table.component), table.at_donors(index)
        block._index = index
        self.visit.made[id(table), index] = block  # Its rule may ask for its index.
        self.visit.built.add(id(block))
        self.visit.rules_called.append(table.rule)
        returned = table.rule(block, *as_tuple(index))
        if returned is not block and isinstance(returned, BlockData):
            block.transfer_attributes_from(returned)
        self._set_values(block)
        # What the user has added to each block since is the same at all times.
        for added in table.elements[donor].component_objects(descend_into=False):
            if not hasattr(block, added.local_name):
                vars(block)[added.local_name] = added
                self._borrow(table.new_times(index))
        return block

    def _set_values(self, block: Any) -> None:
        """Give the inputs on a block the values that they have at the new time."""
        visit = self.visit
        if block.ctype is not pyo.Block or not visit.sets_values_in_blocks:
            return
        for component in block.component_objects((pyo.Var, pyo.Param)):
            is_leaves = not component.is_reference() and getattr(component, "mutable", True)
            for element in list(component._data.values()) if is_leaves else ():
                if element.is_fixed() or id(block) in visit.built:
                    field, times = self.place(element)
                    if field.known.all() and not (field.follows_rule and id(block) in visit.built):
                        visit.change(element, "_value", visit.value_of(field, times))


def _is_unseen(axis: Axis, time: float) -> bool:
    """Whether no point of the model shows what a rule does at about that time."""
    return not axis.discretised and np.abs(axis.points - time).min() > _NEARBY * axis.length


def _is_set(thing: Any, name: str, given: Any) -> bool:
    """Whether an element has another number than the one that it was given."""
    if name != "_value" or not isinstance(now := thing._value, Real):
        return False
    return isinstance(given, Real) and not math.isclose(now, given)


def _with_time(axis: Axis, time: Any) -> tuple[list[Any], set[Any]]:
    """The members of a set with a time among them; and that time with its new neighbours."""
    members, number = list(axis.given_members), time.near if type(time) is AnyTime else float(time)
    before, after = bisect.bisect_left(members, number), bisect.bisect_right(members, number)
    left = [Neighbour((point + number) / 2) for point in members[max(before - 1, 0) : before]]
    right = [Neighbour((point + number) / 2) for point in members[after : after + 1]]
    members[before:after] = new = [*left, time, *right]
    return members, set(new)


def _differ_in_time(table: _Elements, one: Any, other: Any) -> bool:
    pairs = enumerate(zip(as_tuple(one), as_tuple(other), strict=True))
    return all(k in table.axes or a == b for k, (a, b) in pairs)


def _only_number(table: _Elements, index: Any) -> Any:
    """Of an immutable Param without a rule. If its values differ, nothing says what is between."""
    if index in table.elements:
        return table.elements[index]
    times, parts = table.new_times(index), as_tuple(index)
    same = [k for k in range(len(parts)) if table.axes.get(k) not in times]
    alike = (key for key in table.elements if all(as_tuple(key)[k] == parts[k] for k in same))
    values, default = {table.elements[key] for key in alike}, table.component.default()
    is_sparse = not (times and table.at_donors(index) in table.elements)
    if is_sparse and default is not pyo.Param.NoValue:
        values = values | {default} if times else {default}
    if len(values) != 1:
        raise LookupError(f"{table.component.name} has no value between the points of the model")
    return values.pop()

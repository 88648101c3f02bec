"""Calls a model's rules at times that the model does not have, and leaves it as it was.

For the length of a call, each time-indexed component answers such a time with a placeholder. The
time itself reports what the rule does with it, which shows whether the row depends on time at all,
and where it switches.
"""

from __future__ import annotations

import contextlib
import logging
import weakref
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.dae import DerivativeVar, Integral

from pyestim.frontend.closures import frozen_rules, rule_of
from pyestim.meshing.fields import Coordinates, Field, Fields
from pyestim.meshing.formulas import Formula, FormulaRow, Leaf, SymbolicTape
from pyestim.meshing.probes import AnyTime, WatchedTime

_INDEXED = (pyo.Var, DerivativeVar, pyo.Param, pyo.Expression, Integral, pyo.Block)


class _Answering:
    """Takes the place of a component's table of elements."""

    def __init__(self, rules: Rules, component: Any) -> None:
        self.rules, self.component, self.elements = rules, component, component._data

    def __getitem__(self, index: Any) -> Any:
        parts = index if type(index) is tuple else (index,)
        if any(type(part) in (AnyTime, WatchedTime) for part in parts):
            return self.rules.placeholder(self.component, parts)
        return self.elements[index]

    def __setitem__(self, index: Any, element: Any) -> None:
        raise TypeError("the rule would add an element to the model")

    def __contains__(self, index: Any) -> bool:
        return index in self.elements

    def __iter__(self) -> Iterator[Any]:
        return iter(self.elements)

    def __len__(self) -> int:
        return len(self.elements)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.elements, name)


class Rules:
    """Records rows, from expressions that exist or from the rules that made them."""

    def __init__(self, model: Any, fields: Fields) -> None:
        self.fields = fields
        self.externals: dict[Any, Any] = {}
        frozen, axes = frozen_rules(model), {id(axis.members) for axis in fields.axes}
        indexed = (each for each in model.model().component_objects(_INDEXED) if each.is_indexed())
        self._components = [
            each for each in indexed if any(id(s) in axes for s in each.index_set().subsets())
        ]
        self.formulas: dict[tuple[Any, ...], Formula] = {}
        self._frozen = [(c, frozen.of(rule_of(c))) for c in self._components]
        self.frozen = frozen
        self._placeholders: dict[Any, Any] = {}
        self._places: dict[int, tuple[Field, Coordinates]] = {}
        self._borrowed: dict[int, tuple[float, Any]] = {}
        self._is_answering = False

    @contextlib.contextmanager
    def answering(self) -> Iterator[None]:
        """For a series of calls."""
        tables = [] if self._is_answering else [_Answering(self, c) for c in self._components]
        outermost, self._is_answering = not self._is_answering, True
        try:
            for table in tables:
                table.component._data = table
            with LoggingIntercept(None, "pyomo", logging.CRITICAL):
                yield
        finally:
            for table in tables:
                table.component._data = table.elements
            self._is_answering = not outermost

    def row(self, expression: Any, is_relation: bool, times: Mapping[int, Any]) -> FormulaRow:
        """`times` has the row's time on each axis that it runs along."""
        tape = SymbolicTape(self._is_amount, self.fields.opaque)
        recorded = tape.relation(expression) if is_relation else (tape.record(expression), 0.0, 0.0)
        ref, lower, upper = recorded
        root = tape.operand(ref)
        self.externals |= tape.externals
        leaves = [Leaf(*(self._places.get(id(v)) or self._moved(v))) for v in tape.variables]
        formula = Formula(tuple(tape.nodes), root, tuple(leaves), lower, upper)
        return FormulaRow(self.relative(formula, times), np.array(tape.constants))

    def point_leaf(self, element: Any) -> Leaf:
        """An element at given times, which every mesh must then have."""
        self._require(leaf := Leaf(*self.fields.locate(element)))
        return leaf

    def at_points(self, row: FormulaRow) -> FormulaRow:
        """The same for all the leaves of a row."""
        for leaf in row.formula.leaves:
            self._require(leaf)
        return row

    def _require(self, leaf: Leaf) -> None:
        for a, time in zip(leaf.field.axes, leaf.at, strict=True):
            self.fields.axes[a].required.add(float(time))

    def relative(self, formula: Formula, where: Mapping[int, Any]) -> Formula:
        """The formula with its leaves at the row's own times marked as such."""
        leaves = []
        for field, times in formula.leaves:
            by_axis = zip(field.axes, times, strict=True)
            at = tuple(None if t is None or where.get(a) == t else t for a, t in by_axis)
            leaves.append(Leaf(field, at))
        parts = (formula.nodes, formula.root, tuple(leaves), formula.lower, formula.upper)
        return self.formulas.setdefault(parts, Formula(*parts))

    def call(
        self,
        rule: Any,
        block: Any,
        index: tuple[Any, ...],
        is_relation: bool,
        times: Mapping[int, Any],
    ) -> FormulaRow | None:
        """The row that a rule gives, or None if it skips. Whatever the rule raises is passed on."""
        try:
            result = rule(block, *index)
            if any(result is none for none in (None, pyo.Constraint.Skip, pyo.Constraint.Feasible)):
                return None
            if is_relation:
                result = ConstraintData(result).expr  # Pyomo's own reading of a tuple
            return self.row(result, is_relation, times)
        finally:
            for table in (self._placeholders, self._places, self._borrowed):
                table.clear()

    def placeholder(self, component: Any, index: tuple[Any, ...]) -> Any:
        """What a component gives for a time that it lacks."""
        if (key := (id(component), index)) not in self._placeholders:
            self._placeholders[key] = self._make_placeholder(component, index)
        return self._placeholders[key]

    def _make_placeholder(self, component: Any, index: tuple[Any, ...]) -> Any:
        times = {part.axis: part for part in index if type(part) in (AnyTime, WatchedTime)}
        donors = {a: self._donor(a) for a in times}
        parts = tuple(donors[p.axis] if type(p) in (AnyTime, WatchedTime) else p for p in index)
        donor = parts[0] if len(parts) == 1 else parts
        rule = next(rule for owner, rule in self._frozen if owner is component)
        is_number = isinstance(component, pyo.Param) and not component.mutable
        is_formula = component.ctype is pyo.Expression and not isinstance(component, Integral)
        if rule and (is_number or is_formula):
            return rule(component.parent_block(), *index)
        if is_number:
            values = {component[key] for key in component if _matches(key, index)}
            (value,) = values  # If they differ, nothing says what lies between them.
            return value
        element = component[donor]
        is_opaque = component.is_reference() or id(element) in self.fields.opaque
        if element.is_expression_type() and not is_opaque:
            raise TypeError("the expression has no rule")
        if element.ctype is pyo.Block or element.is_expression_type():
            self._borrowed.update((a, (donors[a], time)) for a, time in times.items())
            return element
        field, known = self.fields.locate(element)
        ghost = (VarData if element.is_variable_type() else ParamData)(element.parent_component())
        at = tuple(times.get(a, t) for a, t in zip(field.axes, known, strict=True))
        self._places[id(ghost)] = (field, at)
        return ghost

    def _donor(self, axis: int) -> float:
        """The user's point whose block stands in for one at a new time."""
        points = self.fields.axes[axis].points
        chosen = len(points) // 2 if len(points) > 2 else self.fields.axes[axis].closed_end
        return float(points[chosen])

    def _moved(self, element: Any) -> tuple[Field, Coordinates]:
        """The place of an element, which is at the new time if its block stood in for that."""
        field, times = self.fields.locate(element)
        if not self._borrowed:
            return field, times
        pairs = (self._borrowed.get(a, (None, None)) for a in field.axes)
        moves = zip(times, pairs, strict=True)
        return field, tuple(new if t == donor else t for t, (donor, new) in moves)

    def _is_amount(self, element: Any) -> bool:
        field = (self._places.get(id(element)) or self.fields.locate(element))[0]
        return bool((field.lower == 0).any()) and not self.fields.is_unknown(element)

    def builds_from_time(self, block: Any) -> bool:
        """Whether the rule of a time-indexed block does anything with its time but index by it."""
        rule, sample = rule_of(block), next(iter(block.values()), None)
        if rule is None or sample is None or type(sample).__module__.split(".")[0] != "pyomo":
            return False  # IDAES's blocks are alike at all times.
        address = self.fields.address(sample)[0]
        probes = [AnyTime(a) for a in address.axes]
        scratch = pyo.Block(concrete=True)
        scratch._parent = weakref.ref(block.parent_block())
        with self.answering(), contextlib.suppress(Exception):  # Only the use of time matters.
            last = address.index_at(tuple(probes))[-address.levels[-1][1] :]
            self.call(rule, scratch, last, False, {})
        return any(probe.used for probe in probes)


def _matches(key: Any, index: tuple[Any, ...]) -> bool:
    pairs = zip(key if type(key) is tuple else (key,), index, strict=True)
    return all(type(part) in (AnyTime, WatchedTime) or given == part for given, part in pairs)

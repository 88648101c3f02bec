"""Records rows, from expressions that exist or from the rules that made them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData

from pyestim.frontend.closures import FrozenRules
from pyestim.meshing.fields import Coordinates, Field, Fields
from pyestim.meshing.formulas import Formula, FormulaRow, Leaf, SymbolicTape
from pyestim.meshing.rules.new_points import NewPoints, ValueOf

_SKIPPED = (None, pyo.Constraint.Skip, pyo.Constraint.Feasible)


@dataclass
class SharedAudits:
    """What the runs of one campaign have found out about the rules that they have in common."""

    counts: Counter[Any] = field(default_factory=Counter)
    surveys: dict[Any, Any] = field(default_factory=dict)
    is_plain: dict[Any, bool] = field(default_factory=dict)  # A sparse survey sees all of it.

    def next_turn(self, key: Any) -> int:
        """How often a rule has been audited before."""
        self.counts[key] += 1
        return self.counts[key] - 1

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedAudits, ()


class Rules:
    """Those of one model. `value_of` is to give the value of any field at any times."""

    value_of: ValueOf
    follows_time: Callable[[Any], bool]  # of an element of an Expression

    def __init__(self, model: Any, fields: Fields, shared: SharedAudits) -> None:
        self.fields, self.shared, self.frozen = fields, shared, FrozenRules(model)
        self.new_points = NewPoints(model, fields, self.frozen)
        self.externals: dict[Any, Any] = {}
        self.formulas: dict[tuple[Any, ...], Formula] = {}
        self._number = self.row(0.0, False, {}).formula
        self.n_ruled = self.n_surveys = 0  # A large model gets less effort for each rule.

    def row(
        self, expression: Any, is_relation: bool, times: Mapping[int, Any], has_rule: bool = True
    ) -> FormulaRow:
        """`times` has the row's time on each axis that it runs along.

        A row that no rule can give again keeps the Expressions whose own rules follow the time.
        """

        def is_opaque(named: Any) -> bool:
            return id(named) in self.fields.opaque or (not has_rule and self.follows_time(named))

        tape = SymbolicTape(self._is_amount, is_opaque)
        recorded = tape.relation(expression) if is_relation else (tape.record(expression), 0.0, 0.0)
        ref, lower, upper = recorded
        root = tape.operand(ref)
        self.externals |= tape.externals
        leaves = tuple(Leaf(*self.new_points.place(variable)) for variable in tape.variables)
        formula = Formula(tuple(tape.nodes), root, leaves, lower, upper)
        return FormulaRow(self.relative(formula, times), np.array(tape.constants))

    def row_of_rule(
        self, result: Any, is_relation: bool, times: Mapping[int, Any]
    ) -> FormulaRow | None:
        """The same for what a rule has returned; None if it skips."""
        if any(result is skipped for skipped in _SKIPPED):
            return None
        # That is Pyomo's own reading of a tuple.
        return self.row(ConstraintData(result).expr if is_relation else result, is_relation, times)

    def number_row(self, number: float) -> FormulaRow:
        return FormulaRow(self._number, np.array([number], dtype=float))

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
        for of, times in formula.leaves:
            by_axis = zip(of.axes, times, strict=True)
            at = tuple(None if t is None or where.get(a) == t else t for a, t in by_axis)
            leaves.append(Leaf(of, at))
        parts = (formula.nodes, formula.root, tuple(leaves), formula.lower, formula.upper)
        return self.formulas.setdefault(parts, Formula(*parts))

    def nearest_value(self, of: Field, times: Coordinates) -> float | None:
        """What the user's model holds at the nearest point, and a rule saw when it made a row."""
        axes = [self.fields.axes[a] for a in of.axes]
        at = tuple(np.abs(a.points - time).argmin() for a, time in zip(axes, times, strict=True))
        return None if np.isnan(of.values[at]) else float(of.values[at])

    def _is_amount(self, element: Any) -> bool:
        lower = self.new_points.place(element)[0].lower
        return bool((lower == 0).any()) and not self.fields.is_unknown(element)

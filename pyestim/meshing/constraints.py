"""Sorts a model's constraints into equations along its axes, and conditions at given points."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import pyomo.environ as pyo

from pyestim.frontend.closures import rule_of
from pyestim.frontend.reading import LabeledModel
from pyestim.frontend.rows import pin_assignments
from pyestim.frontend.tape import Tape
from pyestim.meshing.equations import Equation
from pyestim.meshing.fields import Address
from pyestim.meshing.formulas import Formula, FormulaRow, Leaf
from pyestim.meshing.rules.calls import require_local
from pyestim.meshing.rules.recorder import Rules

_SAMPLES = 2  # inner points that a set of single rows needs, to pass for one equation


class Constraints:
    def __init__(self, labeled: LabeledModel, rules: Rules, dropped: set[int]) -> None:
        """`dropped` are the ids of the components that discretised the model."""
        self.labeled, self.rules = labeled, rules
        self.fields, self.axes = rules.fields, rules.fields.axes
        self.equations: list[Equation] = []
        self.conditions: list[tuple[Any, FormulaRow]] = []  # those that hold at given points
        self.replaced: list[Any] = []  # single rows that turned out to be an equation
        self.pinned: list[Leaf] = []  # variables that a constraint sets to a number
        self._dropped, every = dropped, labeled.contents.constraints
        self._read_constraints([c for c in every if id(c.parent_component()) not in dropped])

    def sums_over_mesh(self) -> list[str]:
        """The conditions that take in every point of the user's mesh, as a quadrature does."""
        names = []
        for constraint, row in self.conditions:
            if any(self._covers(a, times) for a, times in _times_used(row.formula).items()):
                names.append(constraint.parent_component().name)
        return list(dict.fromkeys(names))

    def _read_constraints(self, constraints: list[Any]) -> None:
        equations: dict[Address, Equation] = {}
        single, active = [], {id(constraint) for constraint in constraints}

        def equation_at(address: Address) -> Equation:
            if address not in equations:
                equations[address] = Equation(self.rules, address, True)
            return equations[address]

        components = {id(c.parent_component()): c.parent_component() for c in constraints}
        for component in components.values():
            offered = set()
            for constraint in component.values():
                address, times = self.fields.address(constraint)
                if not times:
                    single += [constraint] * (id(constraint) in active)
                    continue
                equation = equation_at(address)
                table = equation.rows if id(constraint) in active else equation.inactive
                has_rule = bool(rule_of(component)) or not address.indexing_axes.all()
                equation.add_row(table, constraint.expr, times, has_rule)
                if address not in offered:
                    offered.add(address)
                    equation.offer_rule(component, times)
        if not all(axis.discretised for axis in self.axes):
            self._read_unseen(equation_at)
        self.equations = [*equations.values(), *self._read_single(single)]

    def _read_unseen(self, equation_at: Callable[[Address], Equation]) -> None:
        """Find the equations that skip both ends, and so have no row on a set of two points."""
        labeled = self.labeled
        for component in labeled.model.component_objects(pyo.Constraint, active=True):
            along = self.fields.axes_in_index(component).values()
            is_users = not (component.is_reference() or id(component) in self._dropped)
            if not is_users or all(self.axes[a].discretised for a in along):
                continue
            for index in component.index_set():
                if index not in component:
                    address, times = self.fields.address(_Absent(component, index))
                    equation_at(address).offer_rule(component, times)

    def _read_single(self, constraints: list[Any]) -> Iterator[Equation]:
        """Rows that were added one by one are an equation if there is one at every inner point."""
        tape = Tape([unknown.component for unknown in self.labeled.unknowns])
        alike: dict[Any, list[tuple[Any, FormulaRow, dict[int, float]]]] = {}
        counts: Counter[Any] = Counter()
        for constraint in constraints:
            row = self.rules.row(constraint.expr, True, {}, has_rule=False)
            times = self._row_times(row.formula)
            relative = self.rules.relative(row.formula, times)
            # Those at one time are told apart by their variables, and then by their order.
            along_axes = (leaf for leaf in relative.leaves if leaf.field.axes)
            variables = frozenset(leaf for leaf in along_axes if not leaf.field.known.all())
            kind = (tuple(sorted(times)), variables, relative.lower, relative.upper)
            counts[kind, tuple(sorted(times.items()))] += 1
            occurrence = counts[kind, tuple(sorted(times.items()))]
            alike.setdefault((kind, occurrence), []).append((constraint, row, times))
        for members in alike.values():
            places = [place for _, _, place in members]
            axes = [a for a in sorted(places[0]) if self._covers(a, {at[a] for at in places})]
            if not axes:
                for constraint, _, _ in members:
                    if not self._pins(tape, constraint):
                        row = self.rules.row(constraint.expr, True, {})
                        self.conditions.append((constraint, self.rules.at_points(row)))
                continue
            self.replaced += [constraint for constraint, _, _ in members]
            levels = ((members[0][0].parent_component().local_name, len(axes)),)
            address = Address(levels, (None,) * len(axes), tuple(range(len(axes))), tuple(axes))
            equations: dict[Any, Equation] = {}
            for _, row, times in members:
                others = tuple(t for a, t in sorted(times.items()) if a not in axes)
                equation = equations.setdefault(others, Equation(self.rules, address, True))
                equation.is_indexed = False
                relative = self.rules.relative(row.formula, {a: times[a] for a in axes})
                at = self.fields.points(axes, tuple(times[a] for a in axes))
                equation.rows[at] = require_local(
                    row._replace(formula=relative), address, self.rules
                )
            yield from equations.values()

    def _row_times(self, formula: Formula) -> dict[int, float]:
        """The one time on each axis that a row is at, besides any end that it refers to."""
        seen = _times_used(formula)
        for a, values in seen.items():
            seen[a] = set(filter(self.axes[a].is_inside, values)) or values
        return {a: values.pop() for a, values in seen.items() if len(values) == 1}

    def _covers(self, a: int, times: set[float]) -> bool:
        inner = self.axes[a].points[1:-1].tolist()
        return self.axes[a].discretised and len(inner) >= _SAMPLES and times.issuperset(inner)

    def _pins(self, tape: Tape, constraint: Any) -> bool:
        """Take `variable == number` as fixing it, as the compiler does."""
        before = len(tape.held)
        pin_assignments(tape, [constraint])
        for element, value in tape.held[before:]:
            if element.is_variable_type() and not element.fixed:
                leaf, times = self.rules.point_leaf(element)
                at = self.fields.points(leaf.axes, times)
                leaf.known[at], leaf.values[at] = True, value
                self.pinned.append(Leaf(leaf, times))
                return True
        return False


def _times_used(formula: Formula) -> dict[int, set[float]]:
    seen: dict[int, set[float]] = {}
    for field, times in formula.leaves:
        for a, time in zip(field.axes, times, strict=True):
            seen.setdefault(a, set()).add(time)
    return seen


class _Absent:
    """An index of a component that has no element there."""

    def __init__(self, component: Any, index: Any) -> None:
        self.parent_component, self.index = lambda: component, lambda: index

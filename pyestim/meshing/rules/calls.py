"""Calls the rule of one equation, expression or input at given times."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from enum import Enum, auto
from typing import Any

import pyomo.environ as pyo

from pyestim.frontend.closures import overwritten_name
from pyestim.meshing.axes import NoMeshError
from pyestim.meshing.fields import Address, Coordinates
from pyestim.meshing.formulas import FormulaRow
from pyestim.meshing.rules.hints import numbers_in_sight
from pyestim.meshing.rules.recorder import Rules
from pyestim.support.budget import spend

_WORK_OF_CALL = 300


class Gives(Enum):
    """What a rule returns."""

    RELATION = auto()
    EXPRESSION = auto()
    NUMBER = auto()


class RuleCalls:
    """Without a `rule`, the element is taken from a block that is built for each time.

    `outer` are the times of an element on the rule's `block`.
    """

    def __init__(
        self,
        rules: Rules,
        address: Address,
        gives: Gives,
        rule: Any = None,
        block: Any = None,
        outer: Coordinates = (),
    ) -> None:
        self.rules, self.address, self.gives, self.name = rules, address, gives, address.name()
        self.axes = [rules.fields.axes[a] for a in address.axes]
        self.follows = address.indexing_axes | (rule is None)  # the axes whose time it is told
        self._rule, self._block, self._outer = rule, block or rules.new_points.model, outer
        self._all_rules = [rule] if rule else []  # with those of the components that it reads
        self.last_error = ""
        self._kept: dict[Coordinates, FormulaRow | None] = {}
        self._numbers: tuple[int, list[float]] = (-1, [])

    @property
    def key(self) -> Any:
        """The same for runs that share the rule."""
        return self.address, *(getattr(rule, "__code__", type(rule)) for rule in self._all_rules)

    def row(
        self, times: Coordinates, as_given: bool = False, is_kept: bool = True
    ) -> FormulaRow | None:
        """None if the rule skips. Whatever it raises is passed on.

        With `as_given`, the inputs have the values that the model holds for them.
        """
        if as_given or not (is_kept and all(type(time) is float for time in times)):
            return self._call(times, as_given)
        if times not in self._kept:
            self._kept[times] = self._call(times, False)
        return self._kept[times]

    def _call(self, given: Coordinates, as_given: bool) -> FormulaRow | None:
        spend(_WORK_OF_CALL)
        rules, new_points, axes = self.rules, self.rules.new_points, self.address.axes
        times = tuple(t if self.follows[k] else self._outer[k] for k, t in enumerate(given))
        new = {
            a: time for k, (a, time) in enumerate(zip(axes, times, strict=True)) if self.follows[k]
        }
        value_of = rules.nearest_value if as_given else rules.value_of
        is_input = self.gives is Gives.NUMBER
        with new_points.answering(), new_points.at(new, value_of, not is_input) as called:
            try:
                result = self._result(times)
            finally:
                for rule in called:
                    self._all_rules += [rule] * all(rule is not other for other in self._all_rules)
            if is_input:
                return rules.number_row(float(pyo.value(result)))
            where = dict(zip(axes, times, strict=True))
            row = rules.row_of_rule(result, self.gives is Gives.RELATION, where)
        return row and require_local(row, self.address, rules)

    def _result(self, times: Coordinates) -> Any:
        if self._rule is not None:
            index = self.address.index_at(times)[-self.address.levels[-1][1] :]
            return self._rule(self._block, *index)
        element = self.rules.new_points.element(self.address, times)
        if element is None or self.gives is Gives.NUMBER:
            return element
        return element.expr if self.gives is Gives.EXPRESSION or element.active else None

    @contextlib.contextmanager
    def going_on_after_errors(self) -> Iterator[None]:
        """After whatever a rule raises, but not after a finding that no mesh is possible."""
        try:
            with self.rules.new_points.answering():
                yield
        except NoMeshError:
            raise
        except Exception as error:
            self.last_error = f"{type(error).__name__}: {error}"

    @contextlib.contextmanager
    def explaining_errors(self) -> Iterator[None]:
        with self.going_on_after_errors():
            yield
            return
        raise NoMeshError(
            f"the rule of {self.name} raised {self.last_error}, between the points of the model"
        )

    def known_leaves(self, row: FormulaRow, times: Coordinates) -> list[float | None]:
        """The value of each leaf that is an input or a constant, and None for the others."""
        where, values = dict(zip(self.address.axes, times, strict=True)), []
        for field, at in row.formula.leaves:
            there = tuple(where[a] if t is None else t for a, t in zip(field.axes, at, strict=True))
            value = self.rules.value_of(field, there) if field.known.all() else None
            values.append(value if isinstance(value, float) else None)
        return values

    def numbers(self) -> list[float]:
        """All that the rule can see, directly or through other rules."""
        if self._numbers[0] != len(self._all_rules):
            with self.rules.new_points.answering():  # It gives objects their settings back.
                found = numbers_in_sight(self._all_rules, self._block)
            self._numbers = (len(self._all_rules), found)
        return self._numbers[1]

    def refuse_overwritten(self) -> None:
        """For a rule that changes between the points, where no row of the model vouches for it."""
        for name in filter(None, map(overwritten_name, self._all_rules)):
            raise NoMeshError(
                f"the rule of {self.name} reads `{name}`, which a loop may have changed since the "
                "model was built. Label each model within that loop, or build it in a function "
                "that takes the value as an argument"
            )


def require_local(row: FormulaRow, address: Address, rules: Rules) -> FormulaRow:
    """Refuse a row that joins different points of its own axis, and note any others it needs."""
    for field, at in row.formula.leaves:
        for a, time in zip(field.axes, at, strict=True):
            axis = rules.fields.axes[a]
            if time is not None and axis.is_inside(time):
                if a in address.axes:
                    raise NoMeshError(
                        f"{address.name()} joins {field.address.name()} at different points of "
                        f"{axis.name}, as a delay or a difference of your own does"
                    )
                axis.required.add(float(time))
    return row

"""Records the constraints and variable bounds of a model as rows on a tape."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.core.expr as ex

from pyestim.frontend.tape import Ref, Tape
from pyestim.support.arrays import Floats
from pyestim.support.errors import ModelError, listing

# A constraint on fixed values alone may be off by this, as values typed to six digits are.
_ABSOLUTE_SLACK, _RELATIVE_SLACK = 1e-8, 1e-6


@dataclass
class Rows:
    """lower <= row <= upper, each with the Pyomo component that it came from.

    The bounds of an equality are both zero.
    """

    operands: list[int] = field(default_factory=list)
    equality: list[bool] = field(default_factory=list)
    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    sources: list[Any] = field(default_factory=list)
    contradictions: list[Any] = field(default_factory=list)  # false, with no variable to help

    def add(self, tape: Tape, source: Any, lower: Ref, body: Ref, upper: Ref) -> None:
        """Add lower <= body <= upper, where any of the three may depend on variables."""
        if type(lower) is int or type(upper) is int:
            if lower != -math.inf:
                self.add(tape, source, 0.0, tape.difference(body, lower), math.inf)
            if upper != math.inf:
                self.add(tape, source, -math.inf, tape.difference(body, upper), 0.0)
        elif type(body) is float:
            slack = _ABSOLUTE_SLACK + _RELATIVE_SLACK * abs(body)
            if not lower - slack <= body <= upper + slack:
                self.contradictions.append(source)
        elif lower == upper:
            self.add_equality(tape, source, body, lower)
        elif lower != -math.inf or upper != math.inf:
            self._append(source, int(body), False, lower, upper)

    def add_equality(self, tape: Tape, source: Any, left: Ref, right: Ref) -> None:
        """Add left == right."""
        if type(left) is float and type(right) is float:
            self.add(tape, source, right, left, right)
        else:
            self._append(source, int(tape.difference(left, right)), True, 0.0, 0.0)

    def _append(self, source: Any, row: int, equality: bool, lower: float, upper: float) -> None:
        self.operands.append(row)
        self.equality.append(equality)
        self.lower.append(lower)
        self.upper.append(upper)
        self.sources.append(source)


def _varies(side: Any) -> bool:
    return type(side) not in ex.native_types and side.is_potentially_variable()


def pin_assignments(tape: Tape, constraints: Sequence[Any]) -> dict[int, Any]:
    """Treat each `variable == number` as fixing the variable.

    Initial conditions are often written so. As constants they cannot rest on a bound, or put an
    infinite slope into sqrt(C) at C = 0. It returns those constraints, by their variables' ids.
    """
    assignments: dict[int, Any] = {}
    for constraint in constraints:
        expression = constraint.expr
        if type(expression) is not ex.EqualityExpression:
            continue
        variable, other = expression.args
        if not _varies(variable):
            variable, other = other, variable
        if _varies(other) or not _varies(variable) or not variable.is_variable_type():
            continue
        value = tape.record(other)
        if type(value) is float and not variable.fixed and variable.is_continuous():
            lower, upper = variable.bounds
            if (lower is None or lower <= value) and (upper is None or value <= upper):
                tape.pin(variable, value)
                assignments.setdefault(id(variable), constraint)
    return assignments


def record_constraints(tape: Tape, constraints: Sequence[Any]) -> Rows:
    """Record each constraint with the sign that Pyomo gives its body."""
    rows = Rows()
    for constraint in constraints:
        expression = constraint.expr
        sides = expression.args
        try:
            refs = [None if side is None else tape.record(side) for side in sides]
        except ModelError as error:
            raise ModelError(f"in the constraint {constraint.name}, {error}") from None
        first = -math.inf if refs[0] is None else refs[0]
        last = math.inf if refs[-1] is None else refs[-1]
        if len(refs) == 3:
            rows.add(tape, constraint, first, 0.0 if refs[1] is None else refs[1], last)
            continue
        body_is_last = _varies(sides[1]) and not _varies(sides[0])
        if type(expression) is ex.EqualityExpression:
            rows.add_equality(tape, constraint, *((last, first) if body_is_last else (first, last)))
        elif body_is_last:
            rows.add(tape, constraint, first, last, math.inf)
        else:
            rows.add(tape, constraint, -math.inf, first, last)
    return rows


def read_variables(variables: Sequence[Any]) -> tuple[Floats, Floats, Floats]:
    """Values (NaN if there is none), lower bounds and upper bounds."""
    domains = {id(v.domain): v for v in variables}
    if not all(v.is_continuous() for v in domains.values()):
        names = listing(v.name for v in variables if not v.is_continuous())
        raise ModelError(
            f"integer or binary variables are not supported: {names}. Fix them, or give them a "
            "continuous domain."
        )
    table = np.array([(v.value, *v.bounds) for v in variables], dtype=float).reshape(-1, 3)
    value, lower, upper = table.T
    lower = np.where(np.isnan(lower), -np.inf, lower)
    return value, lower, np.where(np.isnan(upper), np.inf, upper)

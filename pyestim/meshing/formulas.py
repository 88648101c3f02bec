"""One row of a model as a small tape, which can be repeated at any node of a mesh."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyomo.core.expr as ex
import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr, relational_expr

from pyestim.frontend.tape import Ref, Tape
from pyestim.meshing.axes import NoMeshError
from pyestim.model import operators as ops
from pyestim.model.external import External
from pyestim.model.shapes import Layout, Node, lay_out
from pyestim.support.arrays import Floats
from pyestim.support.tolerances import LAST_DIGITS

_AGREEMENT = 1e-5  # of the numbers of two rows that were made a hair's breadth apart in time
_CLOSING_IN = 0.1


class Leaf(NamedTuple):
    """A field in a formula. `at` has a time for each of its axes, or None for the row's own."""

    field: Any
    at: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Formula:
    """`lower` <= row <= `upper`, apart from its constants. Each Var and Param is a leaf.

    Equal formulas of one model are the same object.
    """

    nodes: tuple[Node, ...]
    root: int
    leaves: tuple[Leaf, ...]
    lower: float = 0.0
    upper: float = 0.0

    def deciding_leaves(self) -> list[Leaf]:
        """Those in the condition of an `Expr_if`."""
        found, pending = [], {node[1] for node in self.nodes if node[0] == ops.IF}
        for position in range(max(pending, default=-1), -1, -1):
            op, *operands = self.nodes[position]
            if position in pending and op == ops.VARIABLE:
                found.append(self.leaves[operands[0]])
            elif position in pending:
                pending.update(operands)
        return found


class FormulaRow(NamedTuple):
    formula: Formula
    constants: Floats


def node_values(row: FormulaRow, leaves: Sequence[float | None]) -> list[float | None]:
    """The value of each node, and then of each constant from the last; None without a leaf's."""
    nodes = row.formula.nodes
    values: list[Any] = [None] * len(nodes) + row.constants.tolist()[::-1]
    for position, (op, *operands) in enumerate(nodes):
        source: Any = leaves if op == ops.VARIABLE else values
        args = [source[i] for i in operands]
        if None in args or isinstance(op, External):
            continue
        if op in (ops.VARIABLE, ops.SUM):
            values[position] = sum(args)
        elif op == ops.IF:
            values[position] = args[1] if args[0] else args[2]
        elif isinstance(op, int) or op == ops.POWER_OF_POSITIVE:
            values[position] = ops.fold(ops.POWER, [*args, op][:2])
        else:
            values[position] = ops.fold(op, args)
    return values


def rows_agree(one: FormulaRow | None, other: FormulaRow | None) -> bool:
    if one is None or other is None:
        return one is other
    if one.formula is not other.formula:
        return False
    if (one.constants == other.constants).all():
        return True
    gaps = np.abs(one.constants - other.constants)
    return bool((gaps <= _AGREEMENT * np.abs(other.constants)).all() and np.isfinite(gaps).all())


def is_limit(row: FormulaRow | None, near: FormulaRow | None, far: FormulaRow | None) -> bool:
    """Whether the rows at two times beside a row tend to it, though they may have another form."""
    if row is None or near is None or far is None:
        return row is near
    return rows_agree(near, row) or _distance(near, row) < _CLOSING_IN * _distance(far, row)


def differ_by_round_off(one: FormulaRow | None, other: FormulaRow | None) -> bool:
    """Whether they have other forms only because a factor is exactly 0 or 1 in one of them."""
    if one is None or other is None or one.formula is other.formula:
        return False
    return _distance(one, other) <= LAST_DIGITS


def _distance(one: FormulaRow, other: FormulaRow) -> float:
    if one.formula is other.formula:
        return float(np.abs(one.constants - other.constants).max(initial=0.0))
    # Pyomo drops a term of zero and a factor of one, so these are compared by their values.
    leaves = dict.fromkeys([*one.formula.leaves, *other.formula.leaves])
    anywhere = {leaf: 1.5 + math.sin(1 + k) / 2 for k, leaf in enumerate(leaves)}
    parts = []
    for row in (one, other):
        body = node_values(row, [anywhere[leaf] for leaf in row.formula.leaves])[row.formula.root]
        limits = np.nan_to_num([row.formula.lower, row.formula.upper], posinf=0, neginf=0)
        parts.append([math.nan if body is None else body, *limits])
    return float(np.ptp(parts, axis=0).max())


class SymbolicTape(Tape):
    """A tape that folds nothing which could differ from one node to the next."""

    def __init__(self, is_amount: Callable[[Any], bool], is_opaque: Callable[[Any], bool]) -> None:
        """The named expressions for which `is_opaque` holds are leaves too."""
        super().__init__()
        self._amount, self._opaque = is_amount, is_opaque
        self.externals: dict[External, Any] = {}

    def _leaf(self, leaf: Any) -> Ref:
        if leaf.is_variable_type() or (leaf.is_parameter_type() and not leaf.is_constant()):
            return self._variable(leaf)
        return super()._leaf(leaf)

    def _named(self, expression: Any) -> Ref | None:
        return self._variable(expression) if self._opaque(expression) else None

    def _is_amount(self, ref: Ref) -> bool:
        is_leaf = type(ref) is int and self.nodes[ref][0] == ops.VARIABLE
        return is_leaf and self._amount(self.variables[self.nodes[int(ref)][1]])

    def _external(self, function: Any, operands: list[Any]) -> Ref:
        ref = super()._external(function, operands)
        if type(ref) is int:
            self.externals[self.nodes[ref][0]] = function
        return ref

    def relation(self, expression: Any) -> tuple[Ref, float, float]:
        """The body and the bounds of a constraint's expression."""
        sides = expression.args
        if len(sides) == 3:
            if any(ex.is_potentially_variable(end) for end in sides[::2]):
                raise NoMeshError("a ranged inequality has a variable for a bound")
            lower = -math.inf if sides[0] is None else pyo.value(sides[0])
            upper = math.inf if sides[2] is None else pyo.value(sides[2])
            return self.record(sides[1]), lower, upper
        if any(side is None for side in sides):
            return 0.0, -math.inf, math.inf
        lower = 0.0 if type(expression) is ex.EqualityExpression else -math.inf
        return self.difference(self.record(sides[0]), self.record(sides[1])), lower, 0.0


def folded(
    formula: Formula, constants: Floats, known: Sequence[Floats | None]
) -> tuple[Layout, Floats, list[int]]:
    """The layout of a formula at many nodes, given the values of the leaves that are known there.

    With it come a row of constants for each node, and the leaves that are its columns.
    """
    nodes: list[Node] = []
    numbers: list[Floats] = []
    columns: list[int] = []
    values: list[Any] = []

    def operand(value: Any) -> int:
        if type(value) is not int:
            numbers.append(value)
        return value if type(value) is int else -len(numbers)

    for op, *operands in formula.nodes:
        if op == ops.VARIABLE:
            if (value := known[operands[0]]) is None:
                nodes.append((op, len(columns)))
                columns.append(operands[0])
            values.append(len(nodes) - 1 if value is None else value)
            continue
        args = [values[i] if i >= 0 else constants[:, ~i] for i in operands]
        if op == ops.TIMES and type(args[0]) is int:
            args.reverse()  # A constant factor comes first.
        if all(type(arg) is not int for arg in args):
            values.append(_evaluated(op, args))
        elif op in (ops.TIMES, ops.DIVIDE) and type(args[0]) is not int and not args[0].any():
            values.append(args[0])
        elif op == ops.IF and type(args[0]) is not int and (args[0] == args[0][0]).all():
            values.append(args[1] if args[0][0] else args[2])
        else:
            nodes.append((op, *map(operand, args)))
            values.append(len(nodes) - 1)
    root = operand(values[formula.root] if formula.root >= 0 else constants[:, ~formula.root])
    table = np.column_stack(numbers) if numbers else np.empty((len(constants), 0))
    return _layout(tuple(nodes), root), table, columns


@functools.lru_cache(maxsize=4096)
def _layout(nodes: tuple[Node, ...], root: int) -> Layout:
    return lay_out(nodes, [root], lift=False)


_ARITHMETIC = {ops.TIMES: np.multiply, ops.DIVIDE: np.divide, ops.NEGATE: np.negative}


def _evaluated(op: Any, args: list[Floats]) -> Floats:
    if op == ops.SUM:
        return functools.reduce(np.add, args)
    if op in _ARITHMETIC:
        return _ARITHMETIC[op](*args)
    if op == ops.IF:
        return np.where(*args)
    if isinstance(op, int):
        return args[0] ** op
    points = np.column_stack(args)
    if (points == points[0]).all():
        points = points[:1]
    if isinstance(op, External):
        results = [op.expand(point, 0)[0] for point in points]
    else:
        op = ops.POWER if op == ops.POWER_OF_POSITIVE else op
        results = [ops.fold(op, point) for point in points.tolist()]
    return np.resize(results, len(args[0]))


_PYOMO: dict[str, Callable[..., Any]] = {
    ops.SUM: lambda *args: sum(args),
    ops.POWER: operator.pow,
    ops.POWER_OF_POSITIVE: operator.pow,
    ops.IF: pyo.Expr_if,
    "and": lambda one, other: pyo.Expr_if(one, pyo.Expr_if(other, 1, 0), 0) >= 1,
    "!=": lambda *args: relational_expr.NotEqualExpression(args),
    "max": lambda *args: numeric_expr.MaxExpression(args),
    "min": lambda *args: numeric_expr.MinExpression(args),
}


def as_pyomo(
    formula: Formula,
    constants: Sequence[float],
    leaves: Sequence[Any],
    externals: Mapping[Any, Any],
) -> Any:
    """The formula as a Pyomo expression of the given components."""
    values = [None] * len(formula.nodes) + list(constants)[::-1]
    for position, (op, *operands) in enumerate(formula.nodes):
        if op == ops.VARIABLE:
            values[position] = leaves[operands[0]]
            continue
        args: list[Any] = [values[i] for i in operands]
        if isinstance(op, int):
            values[position] = args[0] ** op
        elif isinstance(op, External):
            numbers = iter(args)
            filled = (next(numbers) if a is None else a for a in op.arguments)
            values[position] = externals[op](*filled)
        else:
            values[position] = (_PYOMO.get(op) or getattr(pyo, op, None) or ops.NUMERIC[op])(*args)
    return values[formula.root]

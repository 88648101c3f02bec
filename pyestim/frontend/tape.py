"""Records Pyomo expressions as a flat list of operations, visiting each node once.

A node is a tuple of an operation and its operands. An operand is the position of an earlier node,
or `~i` for constant `i`. Models that differ only in their numbers give equal lists of nodes.
"""

import math
from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np
import pyomo.core.expr as ex
from pyomo.core.expr import numeric_expr, relational_expr
from pyomo.core.expr.numvalue import NonNumericValue

from pyestim.model import operators as ops
from pyestim.model.external import describe_external
from pyestim.support.errors import ModelError

Ref = int | float  # the position of a node, or the value of a constant expression

_NUMBER, _TEXT, _LEAF = "number", "text", "leaf"
_NAMED, _FUNCTION, _EXTERNAL, _INEQUALITY, _RANGE = "named", "function", "call", "less", "range"
_OPERATIONS = (
    (ex.SumExpression, ops.SUM),
    (ex.NPV_SumExpression, ops.SUM),
    (ex.ProductExpression, ops.TIMES),
    (ex.DivisionExpression, ops.DIVIDE),
    (ex.NegationExpression, ops.NEGATE),
    (ex.PowExpression, ops.POWER),
    (ex.UnaryFunctionExpression, _FUNCTION),
    (ex.Expr_ifExpression, ops.IF),
    (numeric_expr.MaxExpression, "max"),
    (numeric_expr.MinExpression, "min"),
    (ex.InequalityExpression, _INEQUALITY),
    (ex.RangedExpression, _RANGE),
    (ex.EqualityExpression, "=="),
    (relational_expr.NotEqualExpression, "!="),
    (ex.ExternalFunctionExpression, _EXTERNAL),
)
_kinds: dict[type, str] = {}


def _classify(thing: Any) -> str:
    if isinstance(thing, Number | np.bool_):
        kind = _NUMBER
    elif isinstance(thing, str | NonNumericValue):
        kind = _TEXT
    elif not hasattr(thing, "is_expression_type"):
        raise ModelError(f"{thing!r} is not a Pyomo expression. Give a number or an expression.")
    elif not thing.is_expression_type():
        kind = _LEAF
    elif thing.is_named_expression_type():
        kind = _NAMED
    else:
        kind = next((op for base, op in _OPERATIONS if isinstance(thing, base)), "")
        if not kind:
            raise _unsupported(type(thing).__name__)
    _kinds[type(thing)] = kind
    return kind


def _unsupported(what: str) -> ModelError:
    return ModelError(
        f"{what} of a variable is not supported. Rewrite it with smooth functions, abs or Expr_if."
    )


class Tape:
    """The expressions of one model. The unknowns are its first variables."""

    def __init__(self, unknowns: Sequence[Any] = ()) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.constants: list[float] = []
        self.variables: list[Any] = []
        self.held: list[tuple[Any, float]] = []  # each fixed Var and mutable Param, with its value
        self._known: dict[int, Ref] = {}
        self._roots: list[Any] = []  # keeps temporary expressions alive, and so their ids unique
        self._n_unknowns = len(unknowns)
        for unknown in unknowns:
            self._known[id(unknown)] = self._variable(unknown)

    def pin(self, variable: Any, value: float) -> bool:
        """Treat a variable as a constant from here on, unless it has a meaning already."""
        if id(variable) in self._known:
            return False
        self._known[id(variable)] = value
        self.held.append((variable, value))
        return True

    def substitute(self, variable: Any, expression: Any) -> None:
        """Have an expression stand for a variable that has not been recorded yet."""
        self._known[id(variable)] = self.record(expression)

    def record(self, expression: Any) -> Ref:
        """Add an expression. Subexpressions seen before, named or not, are not walked again."""
        self._roots.append(expression)
        known, kinds = self._known, _kinds
        stack: list[tuple[Any, ...]] = []
        node, op, children = None, "", iter((expression,))
        operands: list[Any] = []
        while True:
            for child in children:
                kind = kinds.get(type(child)) or _classify(child)
                if kind is _NUMBER:
                    operands.append(float(child))
                    continue
                ref = known.get(id(child))
                if ref is not None:
                    operands.append(ref)
                elif kind is _LEAF:
                    ref = known[id(child)] = self._leaf(child)
                    operands.append(ref)
                elif kind is _TEXT:
                    operands.append(str(getattr(child, "value", child)))
                elif kind is _NAMED and (ref := self._named(child)) is not None:
                    known[id(child)] = ref
                    operands.append(ref)
                else:
                    if kind is _NAMED and child.expr is None:
                        raise ModelError(f"{child.name} has no expression. Give it one.")
                    stack.append((node, op, children, operands))
                    node, op, children, operands = child, kind, iter(child.args), []
                    break
            else:
                if not stack:
                    return operands[0]
                ref = known[id(node)] = self._combine(node, op, operands)
                node, op, children, operands = stack.pop()
                operands.append(ref)

    def difference(self, left: Ref, right: Ref) -> Ref:
        """left - right."""
        return self._sum([left, self._apply(ops.NEGATE, [right])])

    def operand(self, ref: Ref) -> int:
        """The integer that stands for `ref` in a node."""
        if type(ref) is int:
            return ref
        self.constants.append(ref)
        return -len(self.constants)

    def _variable(self, component: Any) -> int:
        self.nodes.append((ops.VARIABLE, len(self.variables)))
        self.variables.append(component)
        return len(self.nodes) - 1

    def _leaf(self, leaf: Any) -> Ref:
        variable = leaf.is_variable_type()
        if variable and not leaf.fixed:
            return self._variable(leaf)
        value = leaf(exception=False)
        if value is None:
            raise ModelError(f"{leaf.name} is fixed or a Param, but has no value. Give it one.")
        try:
            number = float(value)
        except (TypeError, ValueError):
            raise ModelError(f"{leaf.name} is {value!r}. Give it a number.") from None
        if variable or leaf.is_parameter_type():
            self.held.append((leaf, number))
        return number

    def _named(self, expression: Any) -> Ref | None:
        """What stands for a named expression, if it is not to be written out."""
        return None

    def _combine(self, node: Any, op: str, operands: list[Any]) -> Ref:
        if op is ops.TIMES:
            left, right = operands
            if type(right) is float:
                left, right = right, left
            if type(left) is float:
                if type(right) is float:
                    return left * right
                if left == 0:
                    return 0.0
                left = self.operand(left)
            self.nodes.append((op, left, right))
            return len(self.nodes) - 1
        if op is ops.SUM:
            return self._sum(operands)
        if op is _NAMED:
            return operands[0]
        if op is _FUNCTION:
            op = node.getname()
            if op == "sqrt" and self._is_amount(operands[0]):
                return self._power(operands[0], 0.5)
            if op not in (ops.NUMERIC if type(operands[0]) is float else ops.SYMBOLIC):
                raise _unsupported(f"{op}()")
        elif op is ops.POWER:
            return self._power(*operands)
        elif op is ops.DIVIDE and type(operands[0]) is float and operands[0] == 0:
            if type(operands[1]) is int:
                return 0.0
        elif op is ops.IF and type(operands[0]) is float:
            return operands[1] if operands[0] else operands[2]
        elif op is _INEQUALITY:
            op = "<" if node.strict else "<="
        elif op is _RANGE:
            sides = zip(node.strict, (operands[:2], operands[1:]), strict=True)
            op, operands = "and", [self._apply("<" if s else "<=", pair) for s, pair in sides]
        elif op is _EXTERNAL:
            return self._external(node._fcn, operands)
        return self._apply(op, operands)

    def _apply(self, op: Any, operands: list[Any]) -> Ref:
        for ref in operands:
            if type(ref) is int:
                self.nodes.append((op, *map(self.operand, operands)))
                return len(self.nodes) - 1
        return ops.fold(op, operands)

    def _sum(self, operands: list[Any]) -> Ref:
        terms = [ref for ref in operands if type(ref) is int]
        if len(terms) < len(operands):
            constant = sum(ref for ref in operands if type(ref) is float)
            if not terms:
                return constant
            terms.append(self.operand(constant))
        self.nodes.append((ops.SUM, *terms))
        return len(self.nodes) - 1

    def _power(self, base: Ref, exponent: Ref) -> Ref:
        if type(base) is int and type(exponent) is float:
            if exponent in (0, 1):
                return base if exponent else 1.0
            if exponent.is_integer() and abs(exponent) <= 8:
                # A small whole exponent joins the shape, so that it becomes multiplications.
                return self._apply(int(exponent), [base])
        elif type(base) is float and base == 0 and type(exponent) is int:
            return 0.0
        op = ops.POWER_OF_POSITIVE if self._is_amount(base) else ops.POWER
        return self._apply(op, [base, exponent])

    def _is_amount(self, ref: Ref) -> bool:
        """Whether it is a variable with a lower bound of zero, and no unknown."""
        if type(ref) is not int or ref < self._n_unknowns or self.nodes[ref][0] != ops.VARIABLE:
            return False
        return bool(self.variables[self.nodes[ref][1]].lb == 0)

    def _external(self, function: Any, operands: list[Any]) -> Ref:
        if hasattr(function, "_fcn_id"):
            operands = operands[:-1]  # Pyomo appends the id of a Python callback.
        external = describe_external(function, operands)
        numeric = [ref for ref in operands if not isinstance(ref, str)]
        if any(type(ref) is int for ref in numeric):
            return self._apply(external, numeric)
        value = float(external.expand(np.array(numeric), 0)[0])
        return value if math.isfinite(value) else math.nan

"""The operations that a tape can hold, as numbers and as CasADi expressions."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

VARIABLE = "variable"
SUM, NEGATE, TIMES, DIVIDE, POWER, IF = "+", "negate", "*", "/", "**", "if"
POWER_OF_POSITIVE = "+**"  # of a variable that is bounded at zero

_SMOOTH = (
    *("exp", "log", "log10", "sqrt"),
    *("sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_COMPARISONS = {"<": operator.lt, "<=": operator.le, "==": operator.eq, "!=": operator.ne}

NUMERIC: dict[str, Callable[..., Any]] = {
    NEGATE: operator.neg,
    TIMES: operator.mul,
    DIVIDE: operator.truediv,
    POWER: math.pow,
    "and": lambda a, b: bool(a and b),
    "abs": abs,
    "max": lambda *args: max(args),
    "min": lambda *args: min(args),
    "ceil": math.ceil,
    "floor": math.floor,
    **_COMPARISONS,
    **{name: getattr(math, name) for name in _SMOOTH},
}


def _power(base: Any, exponent: Any) -> Any:
    """base**exponent, with finite derivatives where the base is zero, as concentrations are."""
    vanishes = ca.logic_and(base == 0, exponent > 0)
    return ca.if_else(vanishes, base * (exponent == 1), base**exponent)


def _builtin(code: int) -> Callable[..., Any]:
    # SX.binary is several times faster than the overloaded Python operators.
    return lambda *args: functools.reduce(lambda a, b: ca.SX.binary(code, a, b), args)


SYMBOLIC: dict[str, Callable[..., Any]] = {
    SUM: _builtin(ca.OP_ADD),
    TIMES: _builtin(ca.OP_MUL),
    DIVIDE: _builtin(ca.OP_DIV),
    NEGATE: operator.neg,
    POWER: _power,
    # A mesh can take such a variable a little below zero, where the power would be NaN.
    POWER_OF_POSITIVE: lambda base, exponent: _power(ca.if_else(base >= 0, base, 0), exponent),
    IF: ca.if_else,
    "and": _builtin(ca.OP_AND),
    "abs": ca.fabs,
    "max": _builtin(ca.OP_FMAX),
    "min": _builtin(ca.OP_FMIN),
    **_COMPARISONS,
    **{name: getattr(ca, name) for name in _SMOOTH},
}


def translate(
    nodes: Sequence[tuple[Any, ...]],
    variables: Any,
    constants: Sequence[Any],
    call: Callable[[Any, list[Any]], Any] | None = None,
) -> list[Any]:
    """The CasADi expression of each node of a tape, so that `result[operand]` finds any operand.

    `variables` gives the expression of each column. `call` stands in for an external function.
    """
    values = [None] * len(nodes) + list(constants)[::-1]
    for position, (op, *operands) in enumerate(nodes):
        if op == VARIABLE:
            values[position] = variables[operands[0]]
        elif isinstance(op, int):
            values[position] = values[operands[0]] ** op
        elif isinstance(op, str):
            values[position] = SYMBOLIC[op](*(values[i] for i in operands))
        else:
            assert call is not None
            values[position] = call(op, [values[i] for i in operands])
    return values


def differentiation_mode(nodes: Sequence[tuple[Any, ...]]) -> dict[str, bool]:
    """CasADi's options. Only forward mode cannot carry a NaN out of a branch that is not taken."""
    branches = any(node[0] in (IF, POWER, POWER_OF_POSITIVE) for node in nodes)
    return {"allow_reverse": False} if branches else {}


def fold(op: str, values: Sequence[float]) -> float:
    """Apply an operation to numbers. NaN marks a domain error, which matters only if it is used."""
    try:
        return float(NUMERIC[op](*values))
    except (ArithmeticError, ValueError):
        return math.nan

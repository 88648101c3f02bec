"""Runs the instructions of a CasADi function on whole columns of numbers, with NumPy.

CasADi interprets each instruction anew for each term. With many terms, NumPy is faster.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from pyestim.support.arrays import Floats

_CHUNK = 4096  # terms at a time, so that the columns in use stay in the cache


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: np.asarray(test(*operands), dtype=float)


_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_SQ: np.square,
    ca.OP_TWICE: lambda x: 2 * x,
    ca.OP_INV: np.reciprocal,
    ca.OP_SQRT: np.sqrt,
    ca.OP_EXP: np.exp,
    ca.OP_LOG: np.log,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
    ca.OP_TANH: np.tanh,
    ca.OP_FABS: np.abs,
    ca.OP_SIGN: np.sign,
    ca.OP_FMIN: np.fmin,
    ca.OP_FMAX: np.fmax,
    ca.OP_IF_ELSE_ZERO: lambda condition, x: np.where(condition != 0, x, 0.0),
    ca.OP_LT: _as_number(np.less),
    ca.OP_LE: _as_number(np.less_equal),
    ca.OP_EQ: _as_number(np.equal),
    ca.OP_NE: _as_number(np.not_equal),
    ca.OP_NOT: _as_number(np.logical_not),
    ca.OP_AND: _as_number(np.logical_and),
    ca.OP_OR: _as_number(np.logical_or),
}


class Columnwise:
    """A function of one vector. `is_possible` is False if it has a rarer operation."""

    def __init__(self, function: Any) -> None:
        self._steps: list[tuple[int, Any, int]] = []
        self._slots = function.sz_w()
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            inputs = function.instruction_input(k)
            if code == ca.OP_CONST:
                inputs = [np.float64(function.instruction_constant(k))]
            self._steps.append((code, inputs, function.instruction_output(k)[-1]))
        known = {ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT, *_OPERATIONS}
        self.is_possible = all(step[0] in known for step in self._steps)

    @np.errstate(all="ignore")
    def fill(self, result: Floats, arguments: Floats) -> None:
        """Both have a row for each term."""
        work: list[Any] = [None] * self._slots
        for start in range(0, len(arguments), _CHUNK):
            rows = slice(start, start + _CHUNK)
            for code, inputs, output in self._steps:
                if code == ca.OP_INPUT:
                    work[output] = arguments[rows, inputs[1]]
                elif code == ca.OP_OUTPUT:
                    result[rows, output] = work[inputs[0]]
                elif code == ca.OP_CONST:
                    work[output] = inputs[0]
                else:
                    work[output] = _OPERATIONS[code](*[work[slot] for slot in inputs])

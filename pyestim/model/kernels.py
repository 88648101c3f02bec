"""For each shape, small CasADi functions for its value, gradient and Hessian."""

import functools
import threading
from typing import Any

import casadi as ca
import numpy as np

from pyestim.model import operators as ops
from pyestim.model.columnwise import Columnwise
from pyestim.model.external import External
from pyestim.model.shapes import Shape
from pyestim.support.arrays import Floats, Indices
from pyestim.support.budget import spend

_BLOCK = 512  # terms per call; setting up a longer map costs more than the calls that it saves
_WORK_OF_EXTERNAL = 100
_MANY = 400  # terms, from which NumPy is faster


class _Mapped:
    """A function of one vector, applied to each row of an array without copying it."""

    def __init__(self, arguments: Any, result: Any) -> None:
        self._function = ca.Function("kernel", [arguments], [ca.densify(result)])
        self._width = result.numel()
        self._buffers: dict[tuple[int, int], tuple[Any, ...]] = {}

    @functools.cached_property
    def _columnwise(self) -> Columnwise:
        return Columnwise(self._function)

    def __call__(self, arguments: Floats) -> Floats:
        count = len(arguments)
        result = np.empty((count, self._width))
        if not result.size:
            return result
        if count >= _MANY and self._columnwise.is_possible:
            self._columnwise.fill(result, arguments)
            return result
        size = min(count, _BLOCK)
        key = (size, threading.get_ident())
        if key not in self._buffers:
            mapped = self._function.map(size)
            self._buffers[key] = (*mapped.buffer(), mapped)
        buffer, run, _ = self._buffers[key]
        for start in range(0, count, size):
            start = min(start, count - size)  # The last block overlaps its predecessor.
            buffer.set_arg(0, arguments[start : start + size].data)
            buffer.set_res(0, result[start : start + size].data)
            run()
        return result


class Kernel:
    """Evaluates terms of one shape, from rows of variables, constants and a coefficient.

    An external call enters as its own second-order expansion about the current arguments, whose
    numbers are further inputs. That has the call's exact value and derivatives at that point, and
    leaves the chain rule to CasADi.
    """

    def __init__(self, shape: Shape) -> None:
        n_variables = sum(node[0] == ops.VARIABLE for node in shape)
        n_constants = sum(child < 0 for node in shape for child in node[1:])
        symbols = ca.SX.sym("z", n_variables + n_constants + 1)
        elements = symbols.elements()
        self._variables = symbols[:n_variables]
        self._inputs = symbols
        self._calls: list[tuple[External, _Mapped]] = []
        values = ops.translate(shape, elements, elements[n_variables:-1], self._expansion)
        self._value = ops.SYMBOLIC[ops.TIMES](elements[-1], values[len(shape) - 1])
        self._mode = ops.differentiation_mode(shape)
        self._gradient = ca.jacobian(self._value, self._variables, self._mode).T
        self._functions: dict[int, _Mapped] = {}

    def _expansion(self, external: External, operands: list[Any]) -> Any:
        args = ca.vertcat(*operands)
        size = args.numel()
        self._calls.append((external, _Mapped(self._inputs, args)))
        centre, taylor = ca.SX.sym("a", size), ca.SX.sym("t", 1 + size + size * size)
        self._inputs = ca.vertcat(self._inputs, centre, taylor)
        step = args - centre
        curvature = ca.reshape(taylor[1 + size :], size, size)
        return taylor[0] + ca.dot(taylor[1 : 1 + size] + ca.mtimes(curvature, step) / 2, step)

    @functools.cached_property
    def _hessian(self) -> Any:
        return ca.tril(ca.jacobian(self._gradient, self._variables, self._mode))

    @functools.cached_property
    def hessian_pattern(self) -> tuple[Indices, Indices]:
        """Which pairs of the term's variables the columns of order 2 belong to."""
        first, second = self._hessian.sparsity().get_triplet()
        return np.array(first, dtype=np.intp), np.array(second, dtype=np.intp)

    def evaluate(self, arguments: Floats, order: int) -> Floats:
        """Order 0 gives the value, 1 the value and gradient, and 2 the Hessian's lower half."""
        for external, call_arguments in self._calls:
            points = call_arguments(arguments)
            spend(_WORK_OF_EXTERNAL * len(points))
            taylor = np.array([external.expand(point, order) for point in points])
            arguments = np.hstack([arguments, points, taylor])
        if order not in self._functions:
            if order == 2:
                result = ca.vertcat(ca.SX(0, 1), *self._hessian.nonzeros())
            else:
                result = ca.vertcat(self._value, self._gradient) if order else self._value
            self._functions[order] = _Mapped(self._inputs, result)
        return self._functions[order](arguments)


@functools.lru_cache(maxsize=4096)
def kernel_for(shape: Shape) -> Kernel:
    """The kernel of a shape, built once in each process."""
    return Kernel(shape)

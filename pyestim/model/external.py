"""External functions, as picklable objects that give a value, a gradient and a Hessian."""

import contextlib
import functools
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyestim.model.ampl_library import library_function
from pyestim.support.arrays import Floats
from pyestim.support.differences import difference
from pyestim.support.errors import ModelError
from pyestim.support.pickling import by_value

_STEP = np.finfo(float).eps ** (1 / 3)  # balances truncation against round-off
_VISIBLE = 1e-7  # a relative change that leaves nine digits above the round-off


@dataclass(frozen=True)
class External:
    """A function of the numeric arguments of one kind of call.

    `arguments` has the text arguments in their places, and None for each numeric one. `fixed`
    marks the arguments that are constant in this call.
    """

    name: str
    arguments: tuple[str | None, ...]
    fixed: tuple[bool, ...]
    library: tuple[str, str] | None = None  # path and function of an AMPL library
    callbacks: tuple[Any, Any, Any, Any] = (None, None, None, None)  # f, gradient, Hessian, fgh

    def __hash__(self) -> int:
        # By identity, because a callable object need not be hashable.
        owners = tuple(id(getattr(c, "__self__", c)) for c in self.callbacks)
        return hash((self.name, self.arguments, self.fixed, self.library, owners))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (by_value(vars(self)),)

    def expand(self, point: Floats, order: int) -> Floats:
        """The value, gradient and flattened Hessian; zero beyond `order`, NaN off the domain."""
        size = len(point)
        result = np.zeros(1 + size + size * size)
        try:
            if not np.isfinite(point).all():
                return result + np.nan
            result[0], gradient, hessian = self._call(point, order)
            if order >= 1:
                result[1 : 1 + size] = self._gradient(point) if gradient is None else gradient
            if order >= 2:
                hessian = self._differences(self._gradient, point) if hessian is None else hessian
                result[1 + size :] = ((hessian + hessian.T) / 2).ravel()
        except ModelError:
            raise
        except (ArithmeticError, ValueError):
            return result + np.nan  # The solver steps back, as it does from log(-1).
        except Exception as error:
            raise ModelError(
                f"the external function {self.name} raised {type(error).__name__}: {error}, with "
                f"the numbers {point.tolist()}. Correct it; for numbers outside its domain, "
                "have it raise ValueError or return NaN."
            ) from error
        return result

    def _call(self, point: Floats, order: int) -> tuple[float, Floats | None, Floats | None]:
        numbers = iter(point.tolist())
        args = [next(numbers) if text is None else text for text in self.arguments]
        fixed = list(self.fixed)
        function, gradient, hessian, combined = self.callbacks
        if self.library is not None:
            f, g, h = library_function(*self.library)(args, order, fixed)
        elif combined is not None:
            f, g, h = combined(args, order, fixed)
        else:
            f = function(*args)
            g = gradient(args, fixed) if gradient and order >= 1 else None
            h = hessian(args, fixed) if hessian and order >= 2 else None
        if isinstance(f, complex):
            raise ArithmeticError
        numeric = [i for i, text in enumerate(self.arguments) if text is None]
        free = ~np.array(fixed)[numeric]
        # A library's derivatives leave out the text arguments.
        count = len(args) if self.library is None else len(numeric)
        numeric = numeric if self.library is None else list(range(count))
        if g is not None and order >= 1:
            g = np.where(free, self._sized(g, count, "gradient")[numeric], 0.0)
        if h is not None and order >= 2:
            square = np.zeros((count, count))
            square[np.tril_indices(count)] = self._sized(h, count * (count + 1) // 2, "Hessian")
            square += np.tril(square, -1).T
            h = np.where(np.outer(free, free), square[np.ix_(numeric, numeric)], 0.0)
        return f, g, h

    def _sized(self, values: Any, size: int, what: str) -> Floats:
        if np.shape(values) != (size,):
            raise ModelError(
                f"the {what} of the external function {self.name} has shape {np.shape(values)}. "
                f"Return a flat list of {size} numbers."
            )
        return np.asarray(values, dtype=float)

    def _gradient(self, point: Floats) -> Floats:
        gradient = self._call(point, 1)[1]
        if gradient is None:
            return self._differences(lambda x: self._call(x, 0)[0], point)
        return gradient

    def _differences(self, function: Callable[[Floats], Any], point: Floats) -> Floats:
        """Central differences, for a callback that was declared without this derivative."""
        fixed = [f for f, text in zip(self.fixed, self.arguments, strict=True) if text is None]
        centre = np.asarray(function(point), dtype=float)
        along = functools.partial(_derivative, function, point, centre)
        return np.array([0 * centre if held else along(k) for k, held in enumerate(fixed)])


def _derivative(function: Callable[[Floats], Any], point: Floats, centre: Floats, k: int) -> Floats:
    """The derivative in argument `k`."""
    step = _STEP * (abs(point[k]) or 1.0)

    def moved(steps: Any) -> Floats:
        shifted = point + np.ravel(steps) * step * (np.arange(len(point)) == k)
        with contextlib.suppress(ArithmeticError, ValueError):
            return np.array(function(shifted), dtype=float, ndmin=2)
        return np.atleast_2d(centre + np.nan)

    while True:
        change = difference(moved, centre).reshape(centre.shape)
        # An argument that happens to be tiny needs a longer step to rise above the round-off.
        if step >= _STEP or (np.abs(change) > _VISIBLE * np.abs(centre)).any():
            return change / step
        step = min(30 * step, _STEP)


def describe_external(function: Any, operands: list[Any]) -> External:
    """Describe a call of a Pyomo ExternalFunction on tape operands."""
    arguments = tuple(a if isinstance(a, str) else None for a in operands)
    fixed = tuple(type(a) is not int for a in operands)
    if hasattr(function, "_fcn_id"):
        callbacks = (function._fcn, function._grad, function._hess, function._fgh)
        return External(function.local_name, arguments, fixed, callbacks=callbacks)
    library = (function._library, function._function)
    library_function(*library).check_arguments(arguments)
    return External(function.local_name, arguments, fixed, library=library)


def _unpickle(content: bytes) -> External:
    return External(**pickle.loads(content))

"""External functions, as picklable objects that give a value, a gradient and a Hessian."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyestim.arrays import Array
from pyestim.errors import ModelError

_STEP = np.finfo(float).eps ** (1 / 3)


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

    def expand(self, point: Array, order: int) -> Array:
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
        return result

    def _call(self, point: Array, order: int) -> tuple[float, Array | None, Array | None]:
        numbers = iter(point.tolist())
        args = [next(numbers) if text is None else text for text in self.arguments]
        fixed = list(self.fixed)
        function, gradient, hessian, combined = self.callbacks
        if self.library is not None:
            f, g, h = _load(*self.library).evaluate_fgh(args, fixed=fixed, fgh=order)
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
        count = len(args)
        if g is not None and order >= 1:
            g = np.where(free, self._sized(g, count, "gradient")[numeric], 0.0)
        if h is not None and order >= 2:
            square = np.zeros((count, count))
            square[np.tril_indices(count)] = self._sized(h, count * (count + 1) // 2, "Hessian")
            square += np.tril(square, -1).T
            h = np.where(np.outer(free, free), square[np.ix_(numeric, numeric)], 0.0)
        return f, g, h

    def _sized(self, values: Any, size: int, what: str) -> Array:
        if np.shape(values) != (size,):
            raise ModelError(
                f"the {what} of the external function {self.name} has shape {np.shape(values)}. "
                f"Return a flat list of {size} numbers."
            )
        return np.asarray(values, dtype=float)

    def _gradient(self, point: Array) -> Array:
        gradient = self._call(point, 1)[1]
        if gradient is None:
            return self._differences(lambda x: self._call(x, 0)[0], point)
        return gradient

    def _differences(self, function: Callable[[Array], Any], point: Array) -> Array:
        """Central differences, for a callback that was declared without this derivative."""
        fixed = [f for f, text in zip(self.fixed, self.arguments, strict=True) if text is None]
        steps = np.diag(_STEP * np.where(point == 0, 1.0, np.abs(point)) * ~np.array(fixed))
        return np.array(
            [
                (function(point + step) - function(point - step)) / (2 * step.sum() or 1.0)
                for step in steps
            ]
        )


def describe_external(function: Any, operands: list[Any]) -> External:
    """Describe a call of a Pyomo ExternalFunction on tape operands."""
    arguments = tuple(a if isinstance(a, str) else None for a in operands)
    fixed = tuple(type(a) is not int for a in operands)
    if hasattr(function, "_fcn_id"):
        callbacks = (function._fcn, function._grad, function._hess, function._fgh)
        return External(function.local_name, arguments, fixed, callbacks=callbacks)
    library = (function._library, function._function)
    _load(*library)
    return External(function.local_name, arguments, fixed, library=library)


@functools.cache
def _load(library: str, function: str) -> Any:
    from pyomo.environ import ExternalFunction  # Pyomo knows how to call an AMPL library.

    loaded = ExternalFunction(library=library, function=function)
    try:
        loaded.load_library()
    except (OSError, AttributeError) as error:
        raise ModelError(
            f"the library {library!r} of the external function {function!r} cannot be loaded "
            f"({error}). Check its path; for IDAES's libraries, run `idaes get-extensions`."
        ) from error
    if function not in loaded._known_functions:
        raise ModelError(
            f"the library {library!r} has no function {function!r}. Use one of "
            f"{', '.join(loaded._known_functions)}."
        )
    return loaded

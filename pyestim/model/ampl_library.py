"""Loads and calls a library of AMPL functions, as the AMPL Solver Library would."""

import ctypes
import functools
from collections.abc import Sequence
from ctypes import CFUNCTYPE, c_double, c_void_p
from typing import Any

from pyomo.common.fileutils import find_library
from pyomo.core.base.external import _ARGLIST

from pyestim.model.ampl_exports import RANDOM_VALUED, Exports
from pyestim.support.errors import ModelError, listing

_TEXT_ARGUMENTS = 1  # a bit of a function's type, as are the following
_UNUSABLE = {
    RANDOM_VALUED: "is random",
    2: "gives text",
    16: "changes its arguments",
    32: "gives several values",
}


class LibraryFunction:
    """`count` is the number of its arguments; if it is negative, they are at least -(count + 1)."""

    def __init__(
        self, name: str, exports: Exports, address: int, kind: int, count: int, data: int | None
    ) -> None:
        self._name, self._exports, self._kind, self._count = name, exports, kind, count
        self._function, self._data = CFUNCTYPE(c_double, c_void_p)(address), data

    def check_arguments(self, arguments: Sequence[str | None]) -> None:
        """Refuse a call that would make it read what is not there. None stands for a number."""
        lead, given = f"the library's function {self._name!r}", len(arguments)
        for bit, fault in _UNUSABLE.items():
            if self._kind & bit:
                raise ModelError(f"{lead} {fault}, so no solver can use it. Use another function.")
        least = self._count if self._count >= 0 else -(self._count + 1)
        if given < least or given > self._count >= 0:
            raise ModelError(
                f"{lead} takes {'at least ' * (self._count < 0)}{least} argument(s), but is called "
                f"with {given}. Correct the call."
            )
        if any(text is not None for text in arguments) and not self._kind & _TEXT_ARGUMENTS:
            raise ModelError(
                f"{lead} takes only numbers, but is called with text. Correct the call."
            )

    def __call__(self, args: list[Any], order: int, fixed: list[bool]) -> tuple[float, Any, Any]:
        """The value, the gradient and the lower half of the Hessian, as far as `order` asks."""
        call, exports = _ARGLIST(args, order, fixed), self._exports
        call.funcinfo, call.AE = self._data, ctypes.addressof(exports.structure)
        call.TMI = owner = ctypes.addressof(call)
        value, complaint = self._function(owner), call.Errmsg
        exports.finish_call(owner)
        _require_services(exports, f"the library's function {self._name!r}")
        # A double quote says that only the second derivatives are lacking.
        if complaint is not None and not complaint.startswith(b'"'):
            raise ArithmeticError
        has_hessian = order >= 2 and complaint is None
        gradient = call.derivs[: call.nr] if order >= 1 else None
        return value, gradient, call.hes[: call.nr * (call.nr + 1) // 2] if has_hessian else None


def _require_services(exports: Exports, who: str) -> None:
    if exports.lacking:
        names, exports.lacking[:] = listing(dict.fromkeys(exports.lacking)), []
        raise ModelError(
            f"{who} calls {names}, which only AMPL's own solvers supply. Use an ipopt executable "
            "with solver=, or write the function in Python."
        )


@functools.cache
def _functions(path: str) -> dict[str, LibraryFunction]:
    found: dict[str, LibraryFunction] = {}

    def add(name: bytes, *description: Any) -> None:
        text = name.decode(errors="replace")
        found.setdefault(text, LibraryFunction(text, exports, *description))

    exports = Exports(add)
    register = ctypes.CDLL(find_library(path) or path).funcadd_ASL
    register.restype = None
    register(ctypes.byref(exports.structure))
    _require_services(exports, f"the library {path!r}")
    return found


def library_function(path: str, name: str) -> LibraryFunction:
    try:
        functions = _functions(path)
    except ModelError:
        raise
    except (OSError, AttributeError, TypeError) as error:
        raise ModelError(
            f"the library {path!r} of the external function {name!r} cannot be loaded "
            f"({error}). Check its path; for IDAES's libraries, run `idaes get-extensions`."
        ) from error
    if name not in functions:
        raise ModelError(
            f"the library {path!r} has no function {name!r}. Use one of {', '.join(functions)}."
        )
    return functions[name]

"""Lets the in-process IPOPT answer to Pyomo's names for the executable, where there is none."""

import copy
import threading
from typing import Any

import pyomo.environ as pyo
from pyomo.common import Executable

from pyestim.compat.plugin.pyomo_solver import WATERTAP, InProcessIpopt

_NAMES = ("ipopt", "ipopt_v2")


class _Chooser:
    """An entry of Pyomo's solver factory that decides each time a solver is asked for."""

    def __init__(self, name: str, original: Any) -> None:
        self.name, self.original = name, original

    def __call__(self, **keywords: Any) -> Any:
        if not standing_in.users or keywords.get("executable") or _has_executable():
            return self.original(**keywords)
        return InProcessIpopt(role=self.name, **keywords)


def _solve_for_watertap(solver: Any, model: Any, **keywords: Any) -> Any:
    """In place of the method, so that a solver made before the stand-in began is covered too."""
    from pyomo.contrib.pynumero.asl import AmplInterface

    if _has_executable() and AmplInterface.available():
        return super(_watertap_class(), solver).solve(model, **keywords)
    return InProcessIpopt(role=WATERTAP, options=solver.options).solve(model, **keywords)


def _watertap_class() -> Any:
    """None unless WaterTAP's solvers have been imported, whose class inherits its `solve`."""
    entry = pyo.SolverFactory._cls.get(WATERTAP)
    found = vars(entry)["solver"] if type(entry).__name__ == "SolverWrapper" else entry
    is_known = isinstance(found, type) and vars(found).get("solve") in (None, _solve_for_watertap)
    return found if is_known else None


def _register(name: str, *arguments: Any, **keywords: Any) -> Any:
    """The factory's own method, for a package that is first imported while standing in."""
    decorate = type(pyo.SolverFactory).register(pyo.SolverFactory, name, *arguments, **keywords)

    def register(solver: Any) -> Any:
        registered = decorate(solver)
        if name == WATERTAP and (found := _watertap_class()):
            found.solve = _solve_for_watertap
        return registered

    return register


def _has_executable() -> bool:
    # On a copy, because Pyomo remembers a miss, and importing IDAES later extends the PATH.
    return copy.copy(Executable("ipopt")).path() is not None


def _slots() -> list[tuple[str, dict[str, Any], str]]:
    """For each name, the dictionary and key under which its solver class is kept.

    IDAES may have wrapped the factory's entry to add its default options. Those should still apply.
    """
    table = pyo.SolverFactory._cls
    names = [name for name in _NAMES if name in table]
    wrapped = [name for name in names if type(table[name]).__name__ == "SolverWrapper"]
    return [(n, vars(table[n]), "solver") if n in wrapped else (n, table, n) for n in names]


class _StandingIn:
    """A context that may be nested, or entered by several threads at once."""

    def __init__(self) -> None:
        self.users = 0
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            self.users += 1
            for name, table, key in _slots():
                if type(table[key]) is not _Chooser:
                    table[key] = _Chooser(name, table[key])
            vars(pyo.SolverFactory)["register"] = _register
            if found := _watertap_class():
                found.solve = _solve_for_watertap

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self.users -= 1
            for _, table, key in () if self.users else _slots():
                if type(table[key]) is _Chooser:
                    table[key] = table[key].original
            if not self.users:
                vars(pyo.SolverFactory).pop("register", None)
                if (found := _watertap_class()) and "solve" in vars(found):
                    del found.solve


standing_in = _StandingIn()


def register_ipopt() -> None:
    """Let pyestim's IPOPT stand in for "ipopt" and "ipopt_v2" in Pyomo's `SolverFactory`.

    IDAES's and WaterTAP's `get_solver()`, `initialize()` and initialiser objects, Pyomo.DoE and
    plain Pyomo scripts then run without an executable. Wherever one is found, it is still used.
    The effect lasts until the process ends. Inside `get_labeled_model`, pyestim does this itself.
    """
    standing_in.__enter__()

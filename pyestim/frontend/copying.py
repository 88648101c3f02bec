"""Copies a user's function with all that it reads, so that later changes do not reach it."""

import contextlib
import copy
import enum
import functools
import os
import sys
import sysconfig
import traceback
import types
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.block import BlockData

SEEN_FROM = "_pyestim_seen_from"  # on a copy: the stack that it was made from, and its name
_PATHS = ("stdlib", "purelib", "platlib")
_LIBRARIES = (*map(sysconfig.get_path, _PATHS), os.path.dirname(os.path.dirname(__file__)) + os.sep)
# Items that are copied for one model. What is larger than this is a store of all the runs' data,
# and not the settings of one.
_MOST_ITEMS = 2000
_CONTAINERS = (dict, list, set, np.ndarray, pd.DataFrame, pd.Series)

Attribute = tuple[Any, str, Any]  # its owner, its name and its value

# By the id of a table, its last copy. Runs share that for as long as the table stays the same.
_last_copies: dict[int, Any] = {}


def is_users(function: Any) -> bool:
    """Whether it is a plain function, and from no library."""
    is_plain = isinstance(function, types.FunctionType)
    return is_plain and not function.__code__.co_filename.startswith(_LIBRARIES)


def nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    """With that of the functions and comprehensions in it."""
    yield code
    for part in code.co_consts:
        if isinstance(part, types.CodeType):
            yield from nested_code(part)


class Copier:
    """For the functions of one model, at one moment."""

    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}  # by id: the original, and its copy
        self._items_left = _MOST_ITEMS
        self._stack: frozenset[tuple[str, int]] | None = None
        self._names: set[str] = set()  # that the functions use
        self._owners: dict[int, Any] = {}  # classes, modules and blocks, which cannot be copied

    def of(self, thing: Any) -> Any:
        """The copy of a function, or of something that it reads."""
        if id(thing) in self._copies:
            return self._copies[id(thing)][1]
        kind = type(thing)
        if kind is types.MethodType:
            return types.MethodType(self.of(thing.__func__), self.of(thing.__self__))
        if kind is functools.partial:
            return kind(self.of(thing.func), *self.of(thing.args), **self.of(thing.keywords))
        if kind in (staticmethod, classmethod):
            return kind(self.of(thing.__func__))
        if kind is property:
            return property(self.of(thing.fget), thing.fset, thing.fdel)
        if kind is np.vectorize:
            vectorized = self._keep(thing, copy.copy(thing))
            vectorized.pyfunc, vectorized._ufunc = self.of(thing.pyfunc), {}
            return vectorized
        if is_users(thing):
            return self._function(thing)
        if isinstance(thing, np.ndarray | pd.DataFrame | pd.Series):
            return self._keep(thing, _table(thing))
        if isinstance(thing, dict | list | set | tuple):
            return self._container(thing) if self._can_afford(len(thing)) else thing
        if isinstance(thing, BlockData) or _is_users_namespace(thing):
            self._owners[id(thing)] = thing
        elif (names := _attributes_of_record(thing)) is not None and self._can_afford(len(names)):
            record = self._keep(thing, thing.__new__(kind))
            self._owners |= {id(base): base for base in kind.__mro__ if _is_users_namespace(base)}
            for name in names:
                value = self.of(object.__getattribute__(thing, name))
                if name in getattr(thing, "__dict__", ()):
                    vars(record)[name] = value
                else:
                    object.__setattr__(record, name, value)
            return record
        return thing

    def attributes(self) -> list[Attribute]:
        """Copies of what the functions may read on classes, modules and blocks."""
        found: dict[tuple[int, str], Attribute] = {}
        while pending := [
            (owner, name)
            for owner in self._owners.values()
            for name in sorted(self._names & vars(owner).keys())
            if (id(owner), name) not in found
        ]:
            for owner, name in pending:
                value = vars(owner)[name]
                # A block is one run's own, but a container on it may be shared with others.
                is_kept = isinstance(value, _CONTAINERS) or not isinstance(owner, BlockData)
                is_kept = is_kept and not (name.startswith("__") or hasattr(value, "ctype"))
                found[id(owner), name] = (owner, name, self.of(value)) if is_kept else (None, "", 0)
        return [attribute for attribute in found.values() if attribute[1]]

    def _can_afford(self, items: int) -> bool:
        if items <= self._items_left:
            self._items_left -= items
            return True
        return False

    def _keep(self, original: Any, duplicate: Any) -> Any:
        """Before its parts are copied, since they may lead back to it."""
        self._copies[id(original)] = (original, duplicate)
        return duplicate

    def _container(self, thing: Any) -> Any:
        if isinstance(thing, tuple):
            return self._keep(thing, tuple(map(self.of, thing))) if type(thing) is tuple else thing
        if type(new := thing.copy()) is not type(thing):
            return thing  # A subclass has more to it than its items.
        self._keep(thing, new).clear()
        if isinstance(thing, dict):
            new.update((self.of(key), self.of(value)) for key, value in thing.items())
        else:
            (new.extend if isinstance(thing, list) else new.update)(map(self.of, thing))
        return new

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        outer, cells, code = function.__globals__, function.__closure__ or (), function.__code__
        scope = {"__builtins__": outer.get("__builtins__"), "__name__": outer.get("__name__")}
        copies = tuple(types.CellType() for _ in cells)
        new = self._keep(function, types.FunctionType(code, scope, None, None, copies))
        new.__defaults__ = self.of(function.__defaults__)
        new.__kwdefaults__ = self.of(function.__kwdefaults__)
        names = dict.fromkeys(name for part in nested_code(code) for name in part.co_names)
        self._names.update(names)
        scope.update((name, self.of(outer[name])) for name in names if name in outer)
        for cell, old in zip(copies, cells, strict=True):
            with contextlib.suppress(ValueError):  # It has no value yet.
                cell.cell_contents = self.of(old.cell_contents)
        if self._stack is None:
            frames = traceback.walk_stack(sys._getframe())
            self._stack = frozenset((frame.f_code.co_filename, line) for frame, line in frames)
        vars(new).update(vars(function), **{SEEN_FROM: (self._stack, function.__qualname__)})
        return new


@contextlib.contextmanager
def as_they_were(attributes: list[Attribute]) -> Iterator[None]:
    """Within it, the owners have those values again."""

    def put(owner: Any, name: str, value: Any) -> None:
        if isinstance(owner, type):
            type.__setattr__(owner, name, value)
        else:
            vars(owner)[name] = value

    changed = [each for each in attributes if each[1] in vars(each[0])]
    now = [(owner, name, vars(owner)[name]) for owner, name, _ in changed]
    try:
        for attribute in changed:
            put(*attribute)
        yield
    finally:
        for attribute in now:
            put(*attribute)


def _table(table: Any) -> Any:
    if (last := _last_copies.get(id(table))) is None:
        weakref.finalize(table, _last_copies.pop, id(table), None)
    elif np.array_equal(table, last) if isinstance(table, np.ndarray) else table.equals(last):
        return last
    _last_copies[id(table)] = table.copy()
    return _last_copies[id(table)]


def _is_users_namespace(thing: Any) -> bool:
    """Whether it is a class or a module of the user's."""
    if isinstance(thing, type):
        module = sys.modules.get(thing.__module__)
        if issubclass(thing, enum.Enum) or module is None:
            return False
        return module.__name__ == "__main__" or _is_users_namespace(module)
    if not isinstance(thing, types.ModuleType) or thing.__name__ in sys.builtin_module_names:
        return False
    return not (vars(thing).get("__file__") or "").startswith(_LIBRARIES)


def _attributes_of_record(thing: Any) -> list[str] | None:
    """Their names, if it is an object of the user's and they are all that there is to it."""
    kind = type(thing)
    if kind is types.SimpleNamespace or kind.__name__ == "Namespace":
        return list(vars(thing)) if hasattr(thing, "__dict__") else None
    if kind.__new__ is not object.__new__ or isinstance(thing, enum.Enum):
        return None
    module = sys.modules.get(kind.__module__)
    is_foreign = module is not None and not _is_users_namespace(kind)
    if is_foreign or hasattr(kind, "ctype") or hasattr(kind, "__del__"):
        return None
    slotted = (base for base in kind.__mro__ if "__slots__" in vars(base))
    members = (item for base in slotted for item in vars(base).items())
    slots = [name for name, each in members if isinstance(each, types.MemberDescriptorType)]
    if not (slots or hasattr(thing, "__dict__")):
        return None
    return [*getattr(thing, "__dict__", ()), *(name for name in slots if hasattr(thing, name))]

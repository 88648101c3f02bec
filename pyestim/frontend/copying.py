"""Copies a user's function with all that it reads, so that later changes do not reach it.

An object is not copied, since others may know it by its identity. Its attributes are, and it gets
those back for as long as the function runs.
"""

import collections
import contextlib
import copy
import enum
import functools
import itertools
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
_TABLES = (np.ndarray, pd.DataFrame, pd.Series)
# A subclass of the user's may have more to it than its items.
_MAPPINGS = (dict, collections.OrderedDict, collections.defaultdict, collections.Counter)
_ABSENT = object()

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
        self._owners: dict[int, Any] = {}  # classes, modules and blocks
        self._of_records: list[Attribute] = []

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
        if isinstance(thing, _TABLES):
            return self._keep(thing, self._with_cells(thing))
        if kind in (*_MAPPINGS, list, set) or isinstance(thing, tuple):
            return self._container(thing) if self._can_afford(len(thing)) else thing
        if isinstance(thing, BlockData) or _is_users_namespace(thing):
            self._owners[id(thing)] = thing
        elif (names := _attributes_of_record(thing)) is not None and self._can_afford(len(names)):
            self._keep(thing, thing)
            self._owners |= {id(base): base for base in kind.__mro__ if _is_users_namespace(base)}
            self._of_records += [(thing, name, self.of(_get(thing, name))) for name in names]
        return thing

    def attributes(self) -> list[Attribute]:
        """Copies of what the functions may read on objects, classes, modules and blocks."""
        found: list[Attribute] = []
        seen: set[tuple[int, str]] = set()
        while pending := [
            (owner, name)
            for owner in self._owners.values()
            for name in sorted(self._names & vars(owner).keys())
            if (id(owner), name) not in seen and not name.startswith("__")
        ]:
            for owner, name in pending:
                seen.add((id(owner), name))
                value = vars(owner)[name]
                # A block is one run's own, but a container on it may be shared with others.
                if not isinstance(owner, BlockData) or isinstance(value, (dict, list, *_TABLES)):
                    found.append((owner, name, self.of(value)))
        # An experiment may hold its previous model, which must not be kept alive for nothing.
        is_needed = (
            name in self._names or not isinstance(value, BlockData)
            for _, name, value in self._of_records
        )
        return [*found, *itertools.compress(self._of_records, is_needed)]

    def _can_afford(self, items: int) -> bool:
        if items <= self._items_left:
            self._items_left -= items
            return True
        return False

    def _keep(self, original: Any, duplicate: Any) -> Any:
        """Before its parts are copied, since they may lead back to it."""
        self._copies[id(original)] = (original, duplicate)
        return duplicate

    def _with_cells(self, table: Any) -> Any:
        """A small table of settings may have lists in its cells."""
        cells = np.asarray(table) if table.size <= _MOST_ITEMS else np.empty(0)
        found = np.ndenumerate(cells) if cells.dtype == object else ()
        if not (nested := [(at, cell) for at, cell in found if isinstance(cell, list | dict)]):
            return _table(table)
        new = table.copy()
        for at, cell in nested:
            getattr(new, "iat", new)[at[0] if len(at) == 1 else at] = self.of(cell)
        return new

    def _container(self, thing: Any) -> Any:
        if isinstance(thing, tuple):
            make = tuple if type(thing) is tuple else getattr(type(thing), "_make", None)
            return self._keep(thing, make(map(self.of, thing))) if make else thing
        (new := self._keep(thing, thing.copy())).clear()
        if isinstance(thing, dict):
            for key, value in thing.items():
                new[self.of(key)] = self.of(value)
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
            if old != types.CellType():  # or it has no value yet
                cell.cell_contents = self.of(old.cell_contents)
        if self._stack is None:
            frames = traceback.walk_stack(sys._getframe())
            self._stack = frozenset((frame.f_code.co_filename, line) for frame, line in frames)
        vars(new).update(vars(function), **{SEEN_FROM: (self._stack, function.__qualname__)})
        return new


@contextlib.contextmanager
def as_they_were(attributes: list[Attribute]) -> Iterator[None]:
    """Within it, the owners have those values again."""
    now = ((owner, name, _get(owner, name), value) for owner, name, value in attributes)
    changed = [each for each in now if each[2] is not _ABSENT and each[2] is not each[3]]
    try:
        for owner, name, _, value in changed:
            _put(owner, name, value)
        yield
    finally:
        for owner, name, present, _ in changed:
            _put(owner, name, present)


def _get(owner: Any, name: str) -> Any:
    """Without running any code of the user's, as for `_put`."""
    if isinstance(slot := _slot(owner, name), types.MemberDescriptorType):
        with contextlib.suppress(AttributeError):
            return slot.__get__(owner)
    return getattr(owner, "__dict__", {}).get(name, _ABSENT)


def _put(owner: Any, name: str, value: Any) -> None:
    if isinstance(owner, type):
        type.__setattr__(owner, name, value)
    elif isinstance(slot := _slot(owner, name), types.MemberDescriptorType):
        slot.__set__(owner, value)
    else:
        vars(owner)[name] = value


def _slot(owner: Any, name: str) -> Any:
    return None if isinstance(owner, type) else getattr(type(owner), name, None)


def _table(table: Any) -> Any:
    if (last := _last_copies.get(id(table))) is None:
        weakref.finalize(table, _last_copies.pop, id(table), None)
    elif _is_unchanged(table, last):
        return last
    _last_copies[id(table)] = table.copy()
    return _last_copies[id(table)]


def _is_unchanged(table: Any, last: Any) -> bool:
    if isinstance(table, np.ndarray):
        is_alike = (table.shape, table.dtype) == (last.shape, last.dtype)
        return bool(is_alike and table.tobytes() == last.tobytes())
    with contextlib.suppress(TypeError, ValueError):  # Its cells may be arrays.
        return bool(table.equals(last))
    return False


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
    names = (*getattr(thing, "__dict__", ()), *slots)
    return [name for name in names if _get(thing, name) is not _ABSENT]

"""Keeps a model's rules as they were when pyestim first saw it.

A rule is called again for the points of a finer mesh. By then a loop may have gone on to the next
experiment, and changed the variables that the rule closes over, or what they hold. So it gets a
copy of them.
"""

import contextlib
import enum
import functools
import os
import sys
import sysconfig
import traceback
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, Integral

from pyestim.frontend.loops import changed_by_finished_loop

_KEPT_ON, _SEEN_FROM = "_pyestim_rules", "_pyestim_seen_from"
_PATHS = ("stdlib", "purelib", "platlib")
_LIBRARIES = (*map(sysconfig.get_path, _PATHS), os.path.dirname(os.path.dirname(__file__)) + os.sep)
_RULED = (pyo.Constraint, pyo.Expression, Integral, pyo.Param, pyo.Var, pyo.Block)
# Items that are copied for one model, and the numbers of a table that count as one item. What is
# larger than this is a store of all the runs' data, and not the settings of one.
_MOST_ITEMS, _NUMBERS_PER_ITEM = 2000, 20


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


class FrozenRules:
    """A copy of each rule, with the values that its outer variables had when it was first seen."""

    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}  # by id: the original, and its copy
        self._items_left = _MOST_ITEMS
        self._stack: frozenset[tuple[str, int]] | None = None

    def __deepcopy__(self, memo: Any) -> Any:
        return self  # A clone of the model has the same rules.

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenRules, ()  # The copies must not keep a model from being pickled.

    def of(self, thing: Any) -> Any:
        """The copy of a rule, or of something that it reads."""
        if id(thing) in self._copies:
            return self._copies[id(thing)][1]
        kind = type(thing)
        if kind is types.MethodType:
            return types.MethodType(self.of(thing.__func__), self.of(thing.__self__))
        if kind is functools.partial:
            return kind(self.of(thing.func), *self.of(thing.args), **self.of(thing.keywords))
        if is_users(thing):
            return self._function(thing)
        if isinstance(thing, np.ndarray | pd.DataFrame | pd.Series):
            is_small = self._can_afford(thing.size // _NUMBERS_PER_ITEM)
            return self._keep(thing, thing.copy()) if is_small else thing
        if isinstance(thing, dict | list | set | tuple):
            return self._container(thing) if self._can_afford(len(thing)) else thing
        if _is_record(thing) and self._can_afford(len(vars(thing))):
            copy = self._keep(thing, thing.__new__(kind))
            vars(copy).update((name, self.of(value)) for name, value in vars(thing).items())
            return copy
        return thing

    def _can_afford(self, items: int) -> bool:
        if items <= self._items_left:
            self._items_left -= items
            return True
        return False

    def _keep(self, original: Any, copy: Any) -> Any:
        """Before its parts are copied, since they may lead back to it."""
        self._copies[id(original)] = (original, copy)
        return copy

    def _container(self, thing: Any) -> Any:
        if isinstance(thing, tuple):
            return self._keep(thing, tuple(map(self.of, thing))) if type(thing) is tuple else thing
        if type(copy := thing.copy()) is not type(thing):
            return thing  # A subclass has more to it than its items.
        self._keep(thing, copy).clear()
        if isinstance(thing, dict):
            copy.update((self.of(key), self.of(value)) for key, value in thing.items())
        else:
            (copy.extend if isinstance(thing, list) else copy.update)(map(self.of, thing))
        return copy

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        outer, cells, code = function.__globals__, function.__closure__ or (), function.__code__
        scope = {"__builtins__": outer.get("__builtins__"), "__name__": outer.get("__name__")}
        copies = tuple(types.CellType() for _ in cells)
        copy = self._keep(function, types.FunctionType(code, scope, None, None, copies))
        copy.__defaults__ = self.of(function.__defaults__)
        copy.__kwdefaults__ = self.of(function.__kwdefaults__)
        names = dict.fromkeys(name for part in nested_code(code) for name in part.co_names)
        scope.update((name, self.of(outer[name])) for name in names if name in outer)
        for new, old in zip(copies, cells, strict=True):
            with contextlib.suppress(ValueError):  # It has no value yet.
                new.cell_contents = self.of(old.cell_contents)
        if self._stack is None:
            frames = traceback.walk_stack(sys._getframe())
            self._stack = frozenset((frame.f_code.co_filename, line) for frame, line in frames)
        vars(copy).update(vars(function), **{_SEEN_FROM: (self._stack, function.__qualname__)})
        return copy


def _is_record(thing: Any) -> bool:
    """Whether it is an object of the user's, whose attributes are all that there is to it."""
    kind = type(thing)
    if kind is types.SimpleNamespace or kind.__name__ == "Namespace":
        return hasattr(thing, "__dict__")
    if kind.__new__ is not object.__new__ or isinstance(thing, enum.Enum):
        return False
    is_special = any(hasattr(kind, name) for name in ("ctype", "__del__", "__slots__"))
    file = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
    return hasattr(thing, "__dict__") and not (is_special or file.startswith(_LIBRARIES))


def overwritten_name(rule: Any) -> str | None:
    """A variable that a frozen rule or its helpers read, and a loop had changed before that."""
    pending, seen = [rule], set()
    while pending:
        function = pending.pop()
        function = getattr(function, "func", getattr(function, "__func__", function))
        if not is_users(function) or function in seen or _SEEN_FROM not in vars(function):
            continue
        seen.add(function)
        code = function.__code__
        names = {name for part in nested_code(code) for name in part.co_names}
        if name := changed_by_finished_loop(code, names, *vars(function)[_SEEN_FROM]):
            return name
        cells = (cell for cell in function.__closure__ or () if cell != types.CellType())
        read = (*function.__globals__.values(), *(cell.cell_contents for cell in cells))
        pending += filter(is_users, read)
    return None


def rule_of(component: Any) -> Any:
    """The function of a block and an index that made a component's elements, or None."""
    # Newer versions of Pyomo wrap a Param's default as they do its rule.
    default = getattr(getattr(component, "_default", None), "_fcn", None)
    default = default or getattr(component, "_default_val", None)
    if callable(default) and not isinstance(default, type):  # A class marks a missing default.
        return default
    attribute = "_rule_init" if isinstance(component, pyo.Var) else "_rule"
    initializer = getattr(component, attribute, None)
    function = getattr(initializer, "_fcn", None)
    if isinstance(component, Integral) and function is not None:
        return function.__globals__.get("rule")  # the integrand, which Pyomo has wrapped in a sum
    return function


def bounds_rule_of(component: Any) -> Any:
    """The same for the bounds of a Var."""
    initializer = getattr(getattr(component, "_rule_bounds", None), "_initializer", None)
    return getattr(initializer, "_fcn", None)


def frozen_rules(model: Any) -> FrozenRules:
    """The rules that labelling has kept for a model, or else none so far."""
    return getattr(model.model(), _KEPT_ON, None) or FrozenRules()


def freeze_rules(block: Any) -> None:
    """Keep the rules of a model that has a ContinuousSet."""
    model = block.model()
    if next(model.component_objects(ContinuousSet), None) is not None:
        setattr(model, _KEPT_ON, rules := frozen_rules(model))
        for component in model.component_objects(_RULED):
            if component.is_indexed() or isinstance(component, Integral):
                rules.of(rule_of(component))
                rules.of(bounds_rule_of(component))

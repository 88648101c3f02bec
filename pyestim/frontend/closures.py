"""Keeps a model's rules as they were when it was labelled.

A rule is called again for the points of a finer mesh. By then a loop may have gone on to the next
experiment, and changed the variables that the rule closes over. So it gets a copy of them.
"""

import contextlib
import sysconfig
import types
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, Integral

_KEPT_ON = "_pyestim_rules"
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_RULED = (pyo.Constraint, pyo.Expression, Integral, pyo.Param, pyo.Var)


class FrozenRules:
    """A copy of each rule, with the values that its outer variables had when it was first seen."""

    def __init__(self) -> None:
        self._copies: dict[Any, Any] = {}

    def __deepcopy__(self, memo: Any) -> Any:
        return self  # A clone of the model has the same rules.

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenRules, ()  # The copies must not keep a model from being pickled.

    def of(self, function: Any) -> Any:
        if isinstance(function, types.MethodType):
            return types.MethodType(self.of(function.__func__), function.__self__)
        if not isinstance(function, types.FunctionType):
            return function
        is_users = not function.__code__.co_filename.startswith(_LIBRARIES)
        if function not in self._copies and is_users:
            self._freeze(function)
        return self._copies.get(function, function)

    def _freeze(self, function: types.FunctionType) -> None:
        outer, cells = function.__globals__, function.__closure__ or ()
        scope = {"__builtins__": outer.get("__builtins__"), "__name__": outer.get("__name__")}
        copies = tuple(types.CellType() for _ in cells)
        copy = types.FunctionType(function.__code__, scope, None, function.__defaults__, copies)
        copy.__kwdefaults__ = function.__kwdefaults__
        self._copies[function] = copy  # before its helpers, which may call it in turn
        scope.update((k, self.of(outer[k])) for k in _names(copy.__code__) if k in outer)
        for new, old in zip(copies, cells, strict=True):
            with contextlib.suppress(ValueError):  # It has no value yet.
                new.cell_contents = self.of(old.cell_contents)


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return set(code.co_names).union(*inner)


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

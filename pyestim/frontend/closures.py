"""Keeps a model's rules as they were when pyestim first saw them.

A rule is called again for the points of a finer mesh. By then a loop may have gone on to the next
experiment, and changed the variables that the rule closes over, or what they hold. So it gets a
copy of them.
"""

import types
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, Integral

from pyestim.frontend.copying import SEEN_FROM, Attribute, Copier, is_users, nested_code
from pyestim.frontend.loops import changed_by_finished_loop

_KEPT_ON = "_pyestim_rules"
_RULED = (pyo.Constraint, pyo.Expression, Integral, pyo.Param, pyo.Var, pyo.Block)


@dataclass(eq=False)
class _KeptRules:
    """Copies of the rules of one component, and of the attributes that they need."""

    rule: Any
    bounds: Any
    attributes: list[Attribute]

    def __deepcopy__(self, memo: Any) -> Any:
        return self  # A clone of the model has the same rules.

    def __reduce__(self) -> tuple[Any, ...]:
        return bool, ()  # The copies must not keep a model from being pickled.


class FrozenRules:
    """Those of a model: as labelling has kept them, or else as they are now."""

    def __init__(self, block: Any) -> None:
        self._by_id: dict[int, tuple[Any, _KeptRules]] = {}
        copier, attributes = Copier(), list[Attribute]()
        for component in block.model().component_objects(_RULED):
            if component.is_indexed() or isinstance(component, Integral):
                if not (frozen := vars(component).get(_KEPT_ON)):
                    rules = (rule_of(component), bounds_rule_of(component))
                    if not any(rules):
                        continue
                    copier.of(component.parent_block())
                    frozen = _KeptRules(copier.of(rules[0]), copier.of(rules[1]), attributes)
                self._by_id[id(component)] = (component, frozen)
        attributes += copier.attributes()
        lists = {id(frozen.attributes): frozen.attributes for _, frozen in self._by_id.values()}
        self.attributes = [attribute for each in lists.values() for attribute in each]

    def __reduce__(self) -> tuple[Any, ...]:
        return _without_copies, ()

    def rule(self, component: Any) -> Any:
        found = self._by_id.get(id(component))
        return found[1].rule if found else rule_of(component)

    def bounds_rule(self, component: Any) -> Any:
        found = self._by_id.get(id(component))
        return found[1].bounds if found else bounds_rule_of(component)

    def keep(self) -> None:
        """On the components, for whenever the model is read."""
        for component, frozen in self._by_id.values():
            vars(component)[_KEPT_ON] = frozen


def _without_copies() -> FrozenRules:
    return FrozenRules(pyo.ConcreteModel())


def freeze_rules(block: Any) -> None:
    """Keep the rules of a model that has a ContinuousSet."""
    if next(block.model().component_objects(ContinuousSet), None) is not None:
        FrozenRules(block).keep()


def overwritten_name(rule: Any) -> str | None:
    """A variable that a frozen rule or its helpers read, and a loop had changed before that."""
    pending, seen = [rule], set()
    while pending:
        function = pending.pop()
        function = getattr(function, "func", getattr(function, "__func__", function))
        if not is_users(function) or function in seen or SEEN_FROM not in vars(function):
            continue
        seen.add(function)
        code = function.__code__
        names = {name for part in nested_code(code) for name in part.co_names}
        if name := changed_by_finished_loop(code, names, *vars(function)[SEEN_FROM]):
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

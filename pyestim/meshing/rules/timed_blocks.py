"""Finds the blocks along an axis whose rule does more with its time than index by it."""

from typing import Any

import pyomo.environ as pyo

from pyestim.frontend.naming import as_key
from pyestim.meshing.axes import NoMeshError
from pyestim.meshing.rules.audit import AuditedRule
from pyestim.meshing.rules.calls import Gives, RuleCalls
from pyestim.meshing.rules.probes import AnyTime
from pyestim.meshing.rules.recorder import Rules
from pyestim.meshing.rules.survey import spread_times

_AUDITS = 16


def find_timed_blocks(rules: Rules) -> None:
    """Those are built anew for each time. For the others, one of the user's blocks stands in."""
    new_points = rules.new_points
    for component in new_points.blocks_with_rules:
        new_points.timed_blocks.append(component)
        if _is_steady(rules, component):
            new_points.timed_blocks.pop()


def build_all_along(rules: Rules, component: Any) -> None:
    """Its rule may change the model at some times, even if no equation reads the block."""

    def build(_: Any, *index: Any) -> float:
        return float(component[as_key(index)] is None)

    fields = rules.fields
    for address, block in {fields.address(each)[0]: each for each in component.values()}.items():
        place = (component.parent_block(), fields.address(block)[1])
        rule = AuditedRule(RuleCalls(rules, address, Gives.NUMBER, build, *place))
        for k, axis in enumerate(rule.axes):
            if not axis.discretised and rule.calls.follows[k]:
                rule.varies((None,) * len(rule.axes), k)


def _is_steady(rules: Rules, component: Any) -> bool:
    fields, new_points = rules.fields, rules.new_points
    indexing = fields.axes_in_index(component).values()
    turn = rules.shared.next_turn(component.name)
    samples = {fields.address(block)[0]: block for block in component.values()}
    for address, sample in samples.items():
        axes = list(zip(address.axes, fields.address(sample)[1], strict=True))

        def contents(new: dict[int, Any], address: Any = address, axes: Any = axes) -> Any:
            index = address.index_at(tuple(new.get(a, time) for a, time in axes))
            with new_points.answering(), new_points.at(new, _any_value, False):
                return _contents(rules, component[as_key(index[-address.levels[-1][1] :])], new)

        try:
            probes = {a: AnyTime(spread_times(fields.axes[a], 1).item()) for a in indexing}
            expected = contents(probes)
            if any(p.is_computed_with or p.levels for p in probes.values()):
                return False
            count = 1 if turn else _AUDITS
            times = zip(
                *(spread_times(fields.axes[a], count, turn).tolist() for a in indexing), strict=True
            )
            if any(contents(dict(zip(indexing, each, strict=True))) != expected for each in times):
                return False
        except NoMeshError:
            raise
        except Exception:  # With a number for its time, and values for its inputs, it may work.
            return False
    return True


def _any_value(_: Any, times: Any) -> Any:
    return next((time.value for time in times if type(time) is AnyTime), None)


def _contents(rules: Rules, block: Any, times: dict[int, Any]) -> list[Any]:
    """All that a block's rule has put on it, as something to compare."""
    found: list[Any] = [(k, v) for k, v in vars(block).items() if type(v) in (int, float, str)]
    for component in block.component_objects((pyo.Var, pyo.Param, pyo.Constraint, pyo.Expression)):
        if component.is_reference() or rules.fields.axes_in_index(component):
            continue
        for element in component._data.values():
            if component.ctype in (pyo.Var, pyo.Param):
                found.append(getattr(element, "_value", element))
            elif element.expr is not None:
                row = rules.row(element.expr, component.ctype is pyo.Constraint, times)
                found.append((row.formula, row.constants.tolist()))
    return found

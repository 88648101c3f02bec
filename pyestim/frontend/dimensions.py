"""Finds equations whose terms are in different units, as far as the model declares any.

A plain number may carry a unit or a conversion that only its author knows. So a term counts only
if every variable in it has a unit, and its numbers are such as stoichiometry gives.
"""

from collections.abc import Iterator
from fractions import Fraction
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.units_container import UnitsError
from pyomo.core.expr import NegationExpression, NPV_SumExpression, SumExpression

from pyestim.frontend.closures import rule_of
from pyestim.frontend.copying import is_users
from pyestim.frontend.reading import LabeledModel
from pyestim.support.tolerances import ROUND_OFF

_LARGEST_COEFFICIENT = 6  # in a fraction. A conversion is by 7, 10, 24, 60 or more.
_MOST_ROWS = 32  # of one constraint
_MADE_BY_PYOMO = ("_disc_eq", "_cont_eq", "_equality")  # in discretising, and in expanding Arcs


def unit_clashes(labeled: LabeledModel) -> Iterator[tuple[str, str]]:
    """The name of each such constraint that the user wrote, and what is wrong in it."""
    if not any(_has_unit(c) for c in labeled.model.component_objects((pyo.Var, pyo.Param))):
        return
    rows: dict[str, list[Any]] = {}
    for constraint in labeled.contents.constraints:
        rule = rule_of(component := constraint.parent_component())
        if (rule is None or is_users(rule)) and not component.local_name.endswith(_MADE_BY_PYOMO):
            name = labeled.families.locate(constraint)[0]
            rows.setdefault(name, []).append(constraint)
    for name, members in rows.items():
        sampled = members[:: -1 - len(members) // _MOST_ROWS]
        sums = ([term for side in c.expr.args for term in _terms(side)] for c in sampled)
        # Rows differ where a term is switched off, or one is a condition.
        if clash := next(filter(None, map(_clash, {len(s): s for s in sums}.values())), ""):
            yield name, clash


def _terms(expression: Any) -> Iterator[Any]:
    pending = [expression]
    while pending:
        node = pending.pop()
        is_named = getattr(node, "is_named_expression_type", bool)()
        if is_named or isinstance(node, SumExpression | NPV_SumExpression | NegationExpression):
            pending += reversed(node.args)
        elif hasattr(node, "is_expression_type"):
            yield node


def _clash(terms: list[Any]) -> str:
    first = None
    for term in filter(_is_declared, terms):
        try:
            unit = pyo.units.get_units(term)
            first = unit if first is None else first
            factor = pyo.units.convert_value(1.0, unit, first) if str(unit) != str(first) else 1.0
        except (UnitsError, TypeError, ValueError):
            try:
                return f"one term is in {first}, and another in {pyo.units.get_units(term)}"
            except (UnitsError, TypeError):
                return f"the units within the term {str(term)[:80]} do not agree"
        if abs(factor - 1) > 1e3 * ROUND_OFF:
            ratio = max(factor, 1 / factor)
            return f"one term is in {first}, and another in {unit}: a factor of {ratio:.6g}"
    return ""


def _is_declared(term: Any) -> bool:
    """Whether nothing in it could have a unit that the model does not tell."""
    pending, seen = [term], set()
    while pending:
        if isinstance(node := pending.pop(), Real):
            if not _is_coefficient(float(node)):
                return False
        elif not hasattr(node, "is_expression_type"):
            return False
        elif node.is_expression_type() and id(node) not in seen:
            seen.add(id(node))
            has_offset = isinstance(node, SumExpression | NPV_SumExpression)
            if has_offset and any(isinstance(part, Real) and part for part in node.args):
                return False
            pending += node.args
        elif not (node.is_expression_type() or _has_unit(node)):
            return False
    return True


def _has_unit(leaf: Any) -> bool:
    return hasattr(leaf, "_get_pint_unit") or getattr(leaf, "get_units", lambda: None)() is not None


def _is_coefficient(number: float) -> bool:
    if not abs(number) <= _LARGEST_COEFFICIENT:
        return False
    fraction = Fraction(number).limit_denominator(_LARGEST_COEFFICIENT)
    return abs(fraction - number) <= ROUND_OFF * abs(number)

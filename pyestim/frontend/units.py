"""Units of components, and measurements that come with units."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.units_container import UnitsError
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pyestim.support.censored import Censored, censored
from pyestim.support.errors import ArgumentError, DataError

# Pint's conversion errors are TypeErrors; importing pint to name them would slow every start.
_UNIT_ERRORS = (UnitsError, TypeError)


def unit_text(component: Any) -> str:
    """The component's units as text, empty if it has none."""
    if not component.is_expression_type():
        units = _declared_units(component)
    elif _mentions_units(component):
        try:
            units = pyo.units.get_units(component)
        except _UNIT_ERRORS:
            units = None  # An expression with inconsistent units can still be fitted.
    else:
        units = None
    text = "" if units is None else str(units)
    return "" if text == "dimensionless" else text


def _declared_units(leaf: Any) -> Any:
    return leaf.get_units() if hasattr(leaf, "get_units") else None


def _mentions_units(expression: Any) -> bool:
    """A cheap test that spares models without units the start-up of the unit registry."""
    pending, seen = [expression], set()
    while pending:
        node = pending.pop()
        if not isinstance(node, NumericValue) or id(node) in seen:
            continue
        seen.add(id(node))
        if node.is_expression_type():
            pending.extend(node.args)
        elif hasattr(node, "_get_pint_unit") or _declared_units(node) is not None:
            return True
    return False


def is_collection(data: Any) -> bool:
    """Whether `data` holds several values, such as replicates."""
    if data is None or isinstance(data, float | int | str | bytes | NumericValue):
        return False
    return isinstance(data, Iterable) and getattr(data, "ndim", 1) > 0


def as_list(data: Any) -> list[Any]:
    """The values in `data`, which may be a single one."""
    if isinstance(data, float | int):
        return [data]
    if isinstance(data, pd.DataFrame):
        return list(data.to_numpy().ravel())
    if isinstance(data, Mapping):
        return list(data.values())
    return list(data) if is_collection(data) else [data]


def to_number(value: Any, component: Any, what: str, name: str = "") -> float:
    """A finite number in the units of `component`, or NaN if the value is missing.

    `what` describes the value in errors, as in "the measurement of", and `name` the element, if
    `component` only stands for it.
    """
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = None if np.ma.is_masked(value) else value.item()
    if isinstance(value, float | Real | Decimal):
        number = float(value)
    elif value is None or value is pd.NA:
        return math.nan
    elif isinstance(value, NumericValue):
        number = _convert(value, component, what)
    else:
        raise DataError(
            f"{what} {name or component.name} is {value!r}, which is not a number. Give a number, "
            "or None if it is missing; pyestim.read_table turns the text of a file into numbers."
        )
    if math.isinf(number):
        raise DataError(
            f"{what} {name or component.name} is infinite. Correct it, or give None to leave it "
            "out."
        )
    return number


def to_measurement(value: Any, component: Any, name: str = "") -> float | Censored:
    """As `to_number`, but a `Below` or `Above` stays one."""
    if not isinstance(value, Censored):
        return to_number(value, component, "the measurement of", name)
    if math.isnan(limit := to_number(value.limit, component, "the limit of", name)):
        raise DataError(
            f"the measurement of {name or component.name} is {value}. Give the limit as a number, "
            "or None in place of the whole if it is missing."
        )
    return censored(limit, value.side)


def to_sigma(value: Any, component: Any, name: str = "") -> Any:
    """As `to_number`, but an expression that may vary stays one, in the component's units."""
    if isinstance(value, NumericValue) and next(leaves_of(value), None) is not None:
        return converted(value, component, "the σ of") if _mentions_units(value) else value
    return to_number(value, component, "the σ of", name)


def leaves_of(expression: Any) -> Iterator[Any]:
    """The Vars and the mutable Params in an expression."""
    yield from identify_variables(expression)
    yield from (p for p in identify_mutable_parameters(expression) if hasattr(p, "parent_block"))


def _convert(value: Any, component: Any, what: str) -> float:
    if not _mentions_units(value):
        number = pyo.value(value, exception=False)
        return math.nan if number is None else float(number)
    return float(pyo.value(converted(value, component, what)))


def converted(value: Any, component: Any, what: str) -> Any:
    """An expression in the units of `component`."""
    try:
        return pyo.units.convert(value, pyo.units.get_units(component))
    except _UNIT_ERRORS as error:
        raise DataError(
            f"{what} {component.name} is in {pyo.units.get_units(value)}, which cannot be "
            f"converted to the component's units ({unit_text(component) or 'none'}). Correct the "
            "units of one of them, or give a plain number."
        ) from error


def in_units_of(value: Any, component: Callable[[], Any], what: str) -> float:
    """An argument as a number in a component's units; NaN if it is no number."""
    is_pint = hasattr(value, "m_as")
    if not (is_pint or isinstance(value, NumericValue)):
        try:
            return float(value)
        except (TypeError, ValueError):
            return math.nan
    try:
        if is_pint:
            return float(value.m_as(unit_text(component())))
        return _convert(value, component(), "")
    except (DataError, AttributeError, *_UNIT_ERRORS):
        raise ArgumentError(
            f"{what} is given as {value}, which cannot be converted to its own units "
            f"({unit_text(component()) or 'none'}). Correct the units, or give a plain number."
        ) from None


def shown(value: Any) -> str:
    """For a message. The `repr` of a Pyomo expression is only an address."""
    return str(value) if isinstance(value, NumericValue) else repr(value)

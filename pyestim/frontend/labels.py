"""Helpers that fill the suffixes which mark unknowns and measurements."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import ContinuousSet

from pyestim.frontend.closures import freeze_rules
from pyestim.frontend.contents import is_discretised
from pyestim.frontend.mesh import Trajectory
from pyestim.frontend.naming import Families
from pyestim.frontend.units import as_list, is_collection, to_measurement, to_sigma, unit_text
from pyestim.support.errors import DataError, ModelError, warn

UNKNOWNS = "unknown_parameters"
LOCALS = "local_parameters"
OUTPUTS = "experiment_outputs"
ERRORS = "measurement_error"
INPUTS = "experiment_inputs"
# Ours alone: the output's name, index, units and family, where the key does not tell them.
DETAILS = "output_details"
TIMES = "output_times"  # Ours too: what each stand-in for a time between the points stands for.
STAND_INS = "labeled_outputs"
_ROWS_SPAN = 0.8  # Row numbers are suspected if they end before this share of the horizon.


class Between(NamedTuple):
    """A component, known by one of its elements, at a time that its set does not have."""

    sample: Any
    members: Any
    time: float
    is_pending: bool  # The set was not discretised, so nothing could be interpolated yet.


def label_unknowns(block: Any, components: Any, local: bool = False) -> None:
    """Mark Vars or mutable Params as parameters to estimate, starting from their present values.

    Args:
        block: The model that `get_labeled_model` returns.
        components: A component, an element, a slice, or a list of them. An empty list says that
            there are no unknowns, as in data reconciliation.
        local: Estimate these separately in each experiment.
    """
    elements = list(unknown_elements(components))
    suffix_on(block, UNKNOWNS)
    suffix = suffix_on(block, LOCALS if local else UNKNOWNS)
    for element in elements:
        suffix[element] = pyo.value(element, exception=False)
    freeze_rules(block)


def label_design(block: Any, components: Any) -> None:
    """Mark the Vars that `design` may choose, each between its own bounds.

    They are fixed at their present values, which a fit uses and a design starts from.

    Args:
        block: The model that `get_labeled_model` returns.
        components: A component, an element, a slice, or a list of them.
    """
    elements, suffix = list(unknown_elements(components, "input")), suffix_on(block, INPUTS)
    for element in elements:
        suffix[element] = None
        if element.is_variable_type() and element.value is not None:
            element.fix()
    freeze_rules(block)


def unknown_elements(components: Any, role: str = "unknown") -> Iterator[Any]:
    """Each element of the components, checked to be something that can be varied."""
    ctype = getattr(components, "ctype", None) if is_component(components) else None
    is_slice = isinstance(components, IndexedComponent_slice)
    if is_slice or (ctype is None and is_collection(components)):
        for component in components:
            yield from unknown_elements(component, role)
        return
    if ctype is pyo.Param and not components.parent_component().mutable:
        raise ModelError(
            f"the {role} {components.name} is an immutable Param, so its value is already built "
            "into the equations. Declare it with mutable=True, or as a Var."
        )
    if isinstance(components, int | float):
        raise ModelError(
            f"one of the {role}s is the plain number {components}, which is what an element of "
            "an immutable Param gives. Declare that Param with mutable=True, or as a Var."
        )
    if ctype not in (pyo.Var, pyo.Param):
        raise ModelError(
            f"the {role} {getattr(components, 'name', components)!r} is not a Var or a mutable "
            "Param. Label the component itself, such as model.k."
        )
    yield from components.values() if components.is_indexed() else [components]


def label_outputs(
    block: Any, component: Any, data: Any, sigma: Any = None, name: str | None = None
) -> None:
    """Attach measurements to a Var, Expression or Param.

    A time need not be a point of the ContinuousSet, whether or not that is discretised.

    Args:
        block: The model that `get_labeled_model` returns.
        component: A scalar or one element; or a component or slice with one free index.
        data: For a scalar, a number or a list of replicates. Otherwise a Series or mapping over
            the free index, in any order and with repeats. None and NaN mean missing. Values
            with Pyomo units are converted. `Below(limit)` and `Above(limit)` are censored.
        sigma: The standard deviation: one number, or one for each value of `data`. In place of a
            number it takes a formula of unknowns and states, or an Expression indexed by time.
        name: The output that the measurements belong to. The default is like `C[*,A]`.
    """
    if not isinstance(component, IndexedComponent_slice) and not is_component(component):
        raise ModelError(
            f"label_outputs needs a component of the model, not {str(component)[:60]!r}. For a "
            "formula, declare it as an Expression on the model and label that."
        )
    if _is_indexed(component):
        trajectory = Trajectory(free_index_elements(component), block)
        sample = next(iter(trajectory.elements.values()))
        family, rows = trajectory.family, _series_rows(data, trajectory.family)
        times = [time for time, _ in rows]
        _suspect_row_numbers(data, trajectory)
    else:
        trajectory, sample = None, component
        family, place = Families(block).locate(component)
        rows = [(place, value) for value in as_list(data)]
        times = [place] * len(rows)
    if _is_indexed(sigma):
        sigmas = _formulas_along(sigma, times, family, block, by_index=trajectory is not None)
    else:
        sigmas = [(number, None) for number in _align(sigma, times, family, trajectory is not None)]

    # Check everything before the first change, so that an error leaves the block as it was.
    entries = []
    for (time, value), (deviation, deviation_between) in zip(rows, sigmas, strict=True):
        target, between = (sample if trajectory is None else trajectory.element_at(time)), None
        is_between = trajectory and target is None
        named = (sample, trajectory.name_at(time)) if trajectory and is_between else (target, "")
        number = to_measurement(value, *named)
        if target is None and trajectory is not None:
            try:
                target, between = _between(trajectory, time)
            except (DataError, ModelError):
                if not _is_nan(number):  # A missing value may be anywhere.
                    raise
                target = 0.0
        deviation = deviation if deviation_between else to_sigma(deviation, *named)
        entries.append(((target, between), time, number, (deviation, deviation_between)))
    store_outputs(block, entries, name or family, (unit_text(sample), family))
    freeze_rules(block)


def _is_indexed(thing: Any) -> bool:
    return isinstance(thing, IndexedComponent_slice) or (is_component(thing) and thing.is_indexed())


def _is_nan(value: Any) -> bool:
    return isinstance(value, float) and math.isnan(value)


def _formulas_along(
    sigma: Any, times: list[Any], family: str, block: Any, by_index: bool
) -> list[tuple[Any, Between | None]]:
    """The element of an indexed σ at each time."""
    if not by_index:
        raise DataError(f"sigma for {family} is indexed, but that is not. Give one element of it.")
    if getattr(sigma, "ctype", None) is pyo.Param and not sigma.mutable:
        return [(number, None) for number in _align(sigma.extract_values(), times, family, True)]
    trajectory = Trajectory(free_index_elements(sigma), block)
    elements = zip(times, map(trajectory.element_at, times), strict=True)
    return [_between(trajectory, t) if at is None else (at, None) for t, at in elements]


def _between(trajectory: Trajectory, time: Any) -> tuple[Any, Between]:
    trajectory.require_inside(time)
    sample, members = next(iter(trajectory.elements.values())), trajectory.axis
    is_pending = not is_discretised(members)
    value = sample if is_pending else trajectory.interpolate(time)
    return value, Between(sample, members, float(time), is_pending)


def _suspect_row_numbers(data: Any, trajectory: Trajectory) -> None:
    index, members = getattr(data, "index", None), trajectory.axis
    if not (isinstance(index, pd.RangeIndex) and isinstance(members, ContinuousSet)):
        return
    is_default = index.name is None and index.equals(pd.RangeIndex(len(index)))
    if is_default and 0 < len(index) - 1 < _ROWS_SPAN * members.last():
        warn(
            f"The data for {trajectory.family} are indexed by their row numbers, 0 to "
            f"{len(index) - 1}, which are taken as times although {members.name} runs to "
            f"{members.last():g}. Index them by time, as in table.set_index('t'); if these are "
            "the times, give the index a name."
        )


def free_index_elements(component: Any) -> dict[Any, Any]:
    """The elements of a component or slice, by the value of its one free index."""
    sliced = isinstance(component, IndexedComponent_slice)
    elements = dict(component.wildcard_items() if sliced else component.items())
    if not elements:
        raise ModelError(f"{component} has no elements. Check the indices of the slice.")
    key, first = next(iter(elements.items()))
    if not is_component(first):
        raise ModelError(f"{component} is an immutable Param. Declare it with mutable=True.")
    if isinstance(key, tuple):
        raise ModelError(
            f"{first.parent_component().name} has {len(key)} free indices. Take one slice at a "
            "time, such as m.C[:, 'A']."
        )
    return elements


def is_component(thing: Any) -> bool:
    # A slice answers to any attribute, so it must be ruled out first.
    return not isinstance(thing, IndexedComponent_slice) and hasattr(thing, "parent_component")


def _series_rows(data: Any, family: str) -> list[tuple[Any, Any]]:
    if not isinstance(data, pd.Series | Mapping):
        raise DataError(
            f"the data for {family} must say which index each value belongs to. Give a Series, "
            f"as in pd.Series(values, index=times), not a {type(data).__name__}."
        )
    return [(time, value) for time, values in data.items() for value in as_list(values)]


def _align(sigma: Any, times: list[Any], family: str, by_index: bool) -> list[Any]:
    if not is_collection(sigma):
        return [sigma] * len(times)
    if by_index and isinstance(sigma, pd.Series | Mapping):
        pairs = _series_rows(sigma, family)
        if pd.Index([time for time, _ in pairs]).equals(pd.Index(times)):
            return [value for _, value in pairs]
        lookup = dict(pairs)
        if len(lookup) == len(pairs) and all(time in lookup for time in times):
            return [lookup[time] for time in times]
    elif len(values := as_list(sigma)) == len(times):
        return values
    raise DataError(
        f"sigma for {family} does not match its {len(times)} measurements. Give one number, or "
        "one value for each measurement with the same index."
    )


def store_outputs(
    block: Any, entries: list[tuple[Any, ...]], output: str, more: tuple[str, str]
) -> None:
    """Fill the suffixes. `more` is the unit and the family."""
    outputs, errors, details = (suffix_on(block, name) for name in (OUTPUTS, ERRORS, DETAILS))
    previous, key = None, None
    for (target, between), time, number, (deviation, deviation_between) in entries:
        value, sigma = (None if _is_nan(entry) else entry for entry in (number, deviation))
        if deviation_between is not None:
            sigma = _stand_in(block, deviation)
            suffix_on(block, TIMES)[sigma] = deviation_between
        this = (time, sigma if sigma is None or isinstance(sigma, float) else [id(sigma)])
        if previous == this and value is not None and outputs[key] is not None:
            held = outputs[key]
            outputs[key] = [*(held if isinstance(held, list) else [held]), value]
            continue
        # A suffix holds each key once; a stand-in keeps a later reading's own σ, name and order.
        taken = between is not None or not is_component(target) or target in outputs
        key = _stand_in(block, target) if taken else target
        outputs[key], errors[key], details[key] = value, sigma, (output, time, *more)
        if between is not None:
            suffix_on(block, TIMES)[key] = between
        previous = this


def _stand_in(block: Any, expression: Any) -> Any:
    if block.component(STAND_INS) is None:
        block.add_component(STAND_INS, pyo.Expression(pyo.Any))
    stand_ins = block.component(STAND_INS)
    position = len(stand_ins)
    stand_ins[position] = expression
    return stand_ins[position]


def suffix_on(block: Any, name: str) -> Any:
    if block.component(name) is None:
        block.add_component(name, pyo.Suffix(direction=pyo.Suffix.LOCAL, datatype=None))
    return block.component(name)

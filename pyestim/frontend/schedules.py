"""Inputs that follow a programme, and doses: what happens to an experiment as it runs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from pyomo.dae import ContinuousSet, DerivativeVar

from pyestim.frontend.labels import free_index_elements, is_component, suffix_on
from pyestim.frontend.mesh import COMPLETE, OUTDATED, Trajectory, to_time
from pyestim.frontend.naming import Families
from pyestim.frontend.units import converted, to_number, unit_text
from pyestim.support.arrays import Floats, Indices
from pyestim.support.errors import ArgumentError, DataError, ModelError, unknown_name
from pyestim.support.tolerances import ROUND_OFF

SCHEDULES, DOSES = "scheduled_inputs", "dosed_states"
ADDED_CONSTRAINTS = "added_constraints"
_INTERPOLATIONS = ("step", "linear")


@dataclass(frozen=True, eq=False)
class Events:
    """Values at times of one ContinuousSet. Each is a number, or an expression of components."""

    members: Any
    times: list[float]
    values: list[Any]

    @property
    def is_numeric(self) -> bool:
        return all(type(value) is float for value in self.values)


@dataclass(frozen=True, eq=False)
class Schedule(Events):
    interpolation: str

    @property
    def breaks(self) -> list[float]:
        """The times at which it jumps, or bends."""
        if not self.is_numeric:
            return self.times
        changes = np.diff(self.values)
        if self.interpolation == "step":
            return [time for time, change in zip(self.times[1:], changes, strict=True) if change]
        slopes = np.concatenate([[0.0], changes / np.diff(self.times), [0.0]])
        bends = np.abs(np.diff(slopes)) > ROUND_OFF * np.abs(slopes).max()
        return [time for time, bend in zip(self.times, bends, strict=True) if bend]

    def weights(self, times: Floats, side: Any = "right") -> tuple[Indices, Floats]:
        """Which values make up the level at each time, and their weights."""
        last = len(self.times) - 1
        before = np.clip(np.searchsorted(self.times, times, side) - 1, 0, last)
        if self.interpolation == "step":
            return before[:, None], np.ones((len(times), 1))
        share = np.interp(times, self.times, np.arange(last + 1)) - before
        which = np.column_stack([before, np.minimum(before + 1, last)])
        return which, np.column_stack([1 - share, share])

    def levels(self, times: Floats, side: Any = "right") -> list[Any]:
        """The level at each time. With `side="left"`, a step takes effect just after its time."""
        rows = zip(*(part.tolist() for part in self.weights(times, side)), strict=True)
        return [sum(w * self.values[i] for i, w in zip(*row, strict=True) if w) for row in rows]


def schedule(component: Any, values: Any, interpolation: str = "step") -> None:
    """Make an input follow a programme, on any mesh.

    Args:
        component: A Var or mutable Param that is indexed by a ContinuousSet, or a slice of one.
        values: A Series or mapping by time, which begins no later than the set. A value is a
            number, or a Var, Param or expression that does not change with time. The last one
            holds to the end.
        interpolation: With "step" a value holds from its time to the next; "linear" joins them.
    """
    if interpolation not in _INTERPOLATIONS:
        raise unknown_name("interpolation", interpolation, _INTERPOLATIONS, "schedule")
    path, sample = _trajectory(component, "schedule")
    events = _read_events(path, sample, values, "the scheduled value of")
    if len(set(events.times)) < len(events.times):
        time = next(a for a, b in zip(events.times, events.times[1:], strict=False) if a == b)
        raise DataError(
            f"the schedule of {path.family} has two values at {time:g}. Keep one for each time."
        )
    if not events.times or events.times[0] > path.axis.first():
        raise DataError(
            f"the schedule of {path.family} has no value at {path.axis.first():g}, where "
            f"{path.axis.name} begins. Add one."
        )
    _refuse_tied(path, sample)
    plan = Schedule(events.members, events.times, events.values, interpolation)
    levels = plan.levels(np.array(list(path.elements), dtype=float))
    for element, level in zip(path.elements.values(), levels, strict=True):
        number = pyo.value(level, exception=False) or 0.0
        if element.is_variable_type():
            element.fix(number, skip_validation=True)
        else:
            element.set_value(number)
    if not sample.is_variable_type() and sample.parent_component().default() is pyo.Param.NoValue:
        sample.parent_component().set_default(sample.value)  # for the points of a later mesh
    suffix_on(_timeless_block(sample, path.axis), SCHEDULES)[sample] = plan
    _outdate_rows(path.axis)


def dose(state: Any, amounts: Any) -> None:
    """Add amounts to a differential state, each in an instant.

    A measurement at the time of a dose is taken before it.

    Args:
        state: A Var that has a DerivativeVar, or a slice of one such as `m.C[:, "A"]`.
        amounts: A Series or mapping by time, in the units of the state. An amount is a number,
            or a Var, Param or expression that does not change with time.
    """
    path, sample = _trajectory(state, "dose")
    if not derivatives_of(sample, path.axis):
        raise ModelError(
            f"{path.family} has no derivative along {path.axis.name}, so a dose could not change "
            "it. Dose the state that accumulates, after declaring its DerivativeVar."
        )
    events = _read_events(path, sample, amounts, "the dose of")
    for time in events.times:
        if not path.axis.first() <= time <= path.axis.last():
            raise DataError(
                f"{path.family} is dosed at {time:g}, outside the model's horizon from "
                f"{path.axis.first():g} to {path.axis.last():g}. Check the unit of time."
            )
    suffix = suffix_on(_timeless_block(sample, path.axis), DOSES)
    earlier = suffix.get(sample, Events(path.axis, [], []))
    suffix[sample] = Events(path.axis, earlier.times + events.times, earlier.values + events.values)
    _outdate_rows(path.axis)


def _outdate_rows(members: Any) -> None:
    """A solved copy has its earlier programme in its rows, and a mesh that was made for that."""
    if COMPLETE in (info := members.get_discretization_info()):
        info[OUTDATED] = True


def _refuse_tied(path: Trajectory, sample: Any) -> None:
    """In a solved copy, a schedule of components has become constraints, which would stay."""
    if COMPLETE not in path.axis.get_discretization_info():
        return
    members_of_path = {id(element) for element in path.elements.values()}
    for rows in sample.model().component_objects(pyo.Constraint):
        for row in rows.values() if rows.local_name == ADDED_CONSTRAINTS else ():
            unfixed = identify_variables(row.body, include_fixed=False)
            if any(id(variable) in members_of_path for variable in unfixed):
                raise ModelError(
                    f"{path.family} cannot be given a new schedule in this copy from models(), "
                    "where constraints tie it to the components of its first one. Set the values "
                    "of those components, or give the schedule to a newly built model."
                )


def derivatives_of(element: Any, members: Any) -> list[Any]:
    """The DerivativeVars of an element's component along one set."""
    return [
        rate
        for rate in element.model().component_objects((pyo.Var, DerivativeVar))
        if isinstance(rate, DerivativeVar)
        and any(axis is members for axis in rate.get_continuousset_list())
        and any(state is element for state in _state_elements(rate, element))
    ]


def _state_elements(rate: Any, element: Any) -> Any:
    state = rate.get_state_var()
    if state.is_reference():
        return state.values()
    return [element] if state is element.parent_component() else []


def _trajectory(component: Any, caller: str) -> tuple[Trajectory, Any]:
    sliced = isinstance(component, IndexedComponent_slice)
    if sliced or (is_component(component) and component.is_indexed()):
        elements = free_index_elements(component)
        sample = next(iter(elements.values()))
        if sample.is_variable_type() or sample.is_parameter_type():
            path = Trajectory(elements, sample.model())
            if isinstance(path.axis, ContinuousSet):
                return path, sample
    name = "this slice" if sliced else getattr(component, "name", repr(component))
    raise ModelError(
        f"{caller} needs a Var or mutable Param that runs along a ContinuousSet, such as m.feed "
        f"or m.C[:, 'A'], which {name} is not."
    )


def _read_events(path: Trajectory, sample: Any, given: Any, what: str) -> Events:
    if not isinstance(given, pd.Series | Mapping):
        raise ArgumentError(
            f"{what} {path.family} must say when it applies. Give a Series or a mapping by time, "
            f"not a {type(given).__name__}."
        )
    timed = ((to_time(time, path.family), value) for time, value in given.items())
    pairs = sorted(timed, key=lambda pair: pair[0])
    values = []
    for time, value in pairs:
        name = path.name_at(time)
        if getattr(value, "is_indexed", bool)():
            raise ModelError(f"{what} {name} is all of {value.name}. Give one element of it.")
        if not _holds_components(value):
            value = to_number(value, sample, what, name)
            if math.isnan(value):
                raise DataError(f"{what} {name} is missing. Give it, or leave that time out.")
        elif unit_text(value) and unit_text(sample):
            value = converted(value, sample, what)
        values.append(value)
    return Events(path.axis, [time for time, _ in pairs], values)


def _holds_components(value: Any) -> bool:
    if not hasattr(value, "is_expression_type"):
        return False
    leaves = (*identify_variables(value), *identify_mutable_parameters(value))
    return any(is_component(leaf) for leaf in leaves)


def _timeless_block(element: Any, members: Any) -> Any:
    """The nearest block above an element that is not itself one of a series in time."""
    block, families = element.parent_block(), Families(element.model())
    while any(axis is members for _, axis in families.coordinates(block)):
        block = block.parent_block()
    return block

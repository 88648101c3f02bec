"""Writes schedules, doses and early labels into a copy of a model that the user discretised."""

import bisect
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import replace_expressions

from pyestim.frontend.labels import TIMES
from pyestim.frontend.mesh import COMPLETE, JUMPS, STEPS, Trajectory
from pyestim.frontend.naming import Families, find_element
from pyestim.frontend.reading import LabeledModel, read_labels, with_unknowns
from pyestim.frontend.schedules import (
    ADDED_CONSTRAINTS,
    DOSES,
    SCHEDULES,
    Events,
    Schedule,
    derivatives_of,
)
from pyestim.support.errors import ModelError

_ON_EDGE = 1e-6  # of an element's width: a break this near an edge is on it


def completed(labeled: LabeledModel) -> LabeledModel:
    """The model with all that its labels imply for its own mesh; a copy, if there is anything."""
    labels = labeled.contents.labels
    entries = (entry for name in (SCHEDULES, DOSES, TIMES) for _, entry in labels(name))
    if all(is_complete(entry) for entry in entries):
        return labeled
    model, twins = clone_of(labeled.model)
    contents = read_labels(model).contents
    for sample, plan in contents.labels(SCHEDULES):
        _follow(model, _trajectory(model, sample, plan.members), plan)
    for sample, doses in contents.labels(DOSES):
        _add_doses(_trajectory(model, sample, doses.members), sample, doses)
    for stand_in, between in contents.labels(TIMES):
        stand_in.set_value(_trajectory(model, between.sample, between.members).at(between.time))
    for name in (SCHEDULES, DOSES, TIMES):
        for _, entry in contents.labels(name):
            entry.members.get_discretization_info()[COMPLETE] = True
    forget_unknown_levels(model)
    # The caller may have chosen other unknowns than the labels name.
    unknowns = [u._replace(component=twins[id(u.component)]) for u in labeled.unknowns]
    relabeled = read_labels(model, labeled.is_planned)
    return with_unknowns(relabeled, unknowns, labeled.contents.suffixes)


def is_complete(entry: Any) -> bool:
    """Whether the rows of a model already have a schedule, doses or a measurement in them."""
    is_pending = getattr(entry, "is_pending", True)
    return COMPLETE in entry.members.get_discretization_info() or not is_pending


def forget_unknown_levels(model: Any) -> None:
    """A schedule of unknowns has become constraints, and must not be followed twice."""
    for block in model.block_data_objects():
        suffix = block.component(SCHEDULES)
        plans = () if suffix is None else suffix.items()
        for key in [key for key, plan in plans if not plan.is_numeric]:
            del suffix[key]


def clone_of(block: Any) -> tuple[Any, dict[Any, Any]]:
    """The block in a clone of its whole model, and all clones by the ids of their originals."""
    twins: dict[Any, Any] = {}
    root = block.model().clone(twins)
    return (root if block is block.model() else twins[id(block)]), twins


def _trajectory(model: Any, sample: Any, members: Any) -> Trajectory:
    """The sample's component at every point of a set."""
    levels, index, sets = Families(model).address(sample)
    elements = {}
    for time in members:
        moved = [time if s is members else part for part, s in zip(index, sets, strict=True)]
        component, key = find_element(model, levels, moved)
        if component is not None and key in component.index_set():
            elements[time] = component[key]
    return Trajectory(elements, model)


def _edge_at(path: Trajectory, time: float, what: str) -> float:
    edges = path.axis.get_finite_elements()
    after = min(max(bisect.bisect(edges, time), 1), len(edges) - 1)
    nearest = min(edges[after - 1 : after + 1], key=lambda edge: abs(edge - time))
    if abs(nearest - time) > _ON_EDGE * (edges[after] - edges[after - 1]):
        raise ModelError(
            f"{path.family} has {what} at {time:g}, inside an element of {path.axis.name}, where "
            "that mesh cannot follow it. Leave the set undiscretised, fit with mesh='refine', or "
            "add the time to the set before discretising."
        )
    path.axis.get_discretization_info().setdefault(JUMPS, set()).add(nearest)
    return float(nearest)


def _is_forward(path: Trajectory) -> bool:
    return bool(path.axis.get_discretization_info()["scheme"].startswith("FORWARD"))


def _follow(model: Any, path: Trajectory, plan: Schedule) -> None:
    points = list(path.elements)
    times = dict(zip(points, points, strict=True))
    if plan.interpolation == "step":
        for time in plan.breaks:
            if path.axis.first() < time < path.axis.last():
                times[edge := _edge_at(path, time, "a step")] = time
                if not _is_forward(path):
                    path.axis.get_discretization_info().setdefault(STEPS, set()).add(edge)
    # The point on an edge belongs to the element before it, except in forward differences.
    levels = plan.levels(np.array(list(times.values())), "right" if _is_forward(path) else "left")
    levels[0] = plan.levels(np.array(points[:1]))[0]
    elements = list(path.elements.values())
    if not (plan.is_numeric or elements[0].is_variable_type()):
        variable = param_as_variable(elements[0].parent_component())
        elements = [variable[element.index()] for element in elements]
    for element, level in zip(elements, levels, strict=True):
        if not element.is_variable_type():
            element.set_value(level)
        elif type(level) is float:
            element.fix(level, skip_validation=True)
        else:
            element.unfix()
            added_constraints(model).add(element == level)


def _add_doses(path: Trajectory, sample: Any, doses: Events) -> None:
    """The rows that lead away from a dose take the state there with the amount added."""
    if path.axis.get_discretization_info()["scheme"].startswith("CENTRAL"):
        raise ModelError(
            f"{path.family} has doses, which central differences cannot follow. Leave "
            f"{path.axis.name} undiscretised, or fit with mesh='refine'."
        )
    components, families = [], Families(sample.model())
    for rate in derivatives_of(sample, path.axis):
        continuity = f"{rate.get_state_var().local_name}_{path.axis.local_name}_cont_eq"
        names = (f"{rate.local_name}_disc_eq", continuity)
        components += [rate.parent_block().component(name) for name in names]
    rows = [
        (next(t for t, axis in families.coordinates(row) if axis is path.axis), row)
        for component in components
        if component is not None
        for row in component.values()
    ]
    for time, amount in zip(doses.times, doses.values, strict=True):
        edge = _edge_at(path, time, "a dose")
        state = path.elements[edge]
        for place, row in rows:
            if place > edge or (place == edge and _is_forward(path)):
                row.set_value(replace_expressions(row.expr, {id(state): state + amount}))


def added_constraints(model: Any) -> Any:
    """The list for the rows that have no component of the user's to go in."""
    if model.component(ADDED_CONSTRAINTS) is None:
        model.add_component(ADDED_CONSTRAINTS, pyo.ConstraintList())
    return model.component(ADDED_CONSTRAINTS)


def param_as_variable(param: Any) -> Any:
    """Put a fixed Var in the place of a Param, so that its elements can follow unknowns."""
    block, name, elements = param.parent_block(), param.local_name, dict(param.items())
    block.del_component(param)
    block.add_component(name, variable := pyo.Var(param.index_set(), units=param.get_units()))
    for index, element in elements.items():
        variable[index].fix(element(exception=False))
    substitute(block.model(), {id(element): variable[index] for index, element in elements.items()})
    return variable


def substitute(model: Any, replacements: dict[int, Any]) -> None:
    """Replace leaves, by their ids, in all expressions of a model."""
    for element in model.component_data_objects((pyo.Constraint, pyo.Expression, pyo.Objective)):
        if element.expr is not None:
            element.set_value(replace_expressions(element.expr, replacements, False, False))

"""Finds the quantities of a model that a user asks to have predicted."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import (
    identify_mutable_parameters,
    identify_variables,
    replace_expressions,
)
from pyomo.dae import ContinuousSet

from pyestim.frontend.mesh import Trajectory
from pyestim.frontend.naming import component_name
from pyestim.frontend.reading import LabeledModel, Reading
from pyestim.frontend.units import is_collection, unit_text
from pyestim.support.errors import ArgumentError, ModelError, call_user_function, unknown_name

_NUMERIC_INDEX = re.compile(r"(?<=[\[,]) *[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?=[,\]])")


def as_times(at: Any) -> list[Any] | None:
    """The argument `at`, which may be one time."""
    return None if at is None else np.ravel(list(at) if is_collection(at) else at).tolist()


def find_targets(what: Any, labeled: LabeledModel, at: Sequence[Any] | None) -> list[Reading]:
    """One reading, with a placeholder for its value, for each element that `what` means."""
    if what is None:
        if not labeled.readings:
            raise ArgumentError("predict: the model labels no outputs. Say what to predict.")
        targets = []
        for family in dict.fromkeys(reading.family for reading in labeled.readings):
            if find_component(family, labeled.model) is None:
                targets += [r._replace(value=0.0) for r in labeled.readings if r.family == family]
            else:
                targets += _expand(_lookup(family, labeled), labeled, at)
        return targets
    if isinstance(what, list | tuple):
        return [target for each in what for target in find_targets(each, labeled, at)]
    if isinstance(what, IndexedComponent_slice) or hasattr(what, "parent_component"):
        # It may be from another copy of the model, so it is found again by name.
        what = str(pyo.ComponentUID(what))
    if isinstance(what, str) and at is None and (between := _between_points(what, labeled)):
        return between
    found = _lookup(what, labeled) if isinstance(what, str) else what
    if found is what and callable(what) and not isinstance(what, NumericValue):
        found = _formula(what, labeled)
        is_known = isinstance(found, NumericValue | Real | IndexedComponent_slice)
        if not (is_known or hasattr(found, "ctype")):
            raise ArgumentError(
                f"predict: the function returned {found!r}. Return a component or an expression."
            )
    elif found is what:
        raise ArgumentError(
            "predict: give a component, its name, or for a formula a function of the model, as in "
            "lambda m: pyo.log(2) / m.k."
        )
    return list(_expand(found, labeled, at))


def _formula(function: Any, labeled: LabeledModel) -> Any:
    has_time = any(True for _ in labeled.model.component_objects(ContinuousSet))
    try:
        return call_user_function(function, "the function to predict", labeled.model)
    except ModelError as error:
        if not (isinstance(error.__cause__, KeyError) and has_time):
            raise
        raise ModelError(
            f"{error} If that index is a time between the points of the mesh, declare the formula "
            "as an Expression over time, say X, and ask for it by name, as in 'X[75]'."
        ) from error.__cause__


def _between_points(name: str, labeled: LabeledModel) -> list[Reading]:
    """For a name such as `C[75,A]`, if the mesh has no point at that time."""
    if find_component(name, labeled.model) is None:
        for index in _NUMERIC_INDEX.finditer(name):
            whole = find_component(f"{name[: index.start()]}*{name[index.end() :]}", labeled.model)
            if whole is not None and "*" not in name:
                trajectory = Trajectory(dict(whole.items()), labeled.model)
                if isinstance(trajectory.axis, ContinuousSet):
                    return list(_expand(whole, labeled, [float(index[0])]))
    return []


def find_component(name: str, model: Any) -> Any:
    """The component, element or slice of that name, if there is one."""
    for spelling in (name, name.replace(":", "*")):
        for block in (model, model.model()):
            try:
                found = pyo.ComponentUID(spelling).find_component_on(block)
            except (OSError, ValueError, LookupError, AssertionError):
                continue  # Pyomo's parser raises all of these for text that is not a name.
            if found is not None and not (found.is_indexed() and not len(found)):
                return found
    return None


def _lookup(name: str, labeled: LabeledModel) -> Any:
    renamed = {reading.output: reading.family for reading in labeled.readings}
    found = find_component(renamed.get(name, name), labeled.model)
    if found is None or found.ctype not in (pyo.Var, pyo.Expression, pyo.Param, pyo.Objective):
        components = labeled.model.component_objects((pyo.Var, pyo.Expression))
        known = [*renamed, *(component_name(c, labeled.model) for c in components)]
        raise unknown_name("Var or Expression", name, list(dict.fromkeys(known)), "predict")
    return found


def _expand(found: Any, labeled: LabeledModel, at: Sequence[Any] | None) -> Iterator[Reading]:
    def reading(expression: Any, family: str, place: Any, sample: Any) -> Reading:
        unit = unit_text(sample) if isinstance(sample, NumericValue) else ""
        return Reading(expression, family, place, 0.0, math.nan, unit, family)

    if isinstance(found, IndexedComponent_slice):
        found = pyo.Reference(found)
    if not hasattr(found, "parent_component"):
        yield reading(found, "expression", None, found)
        return
    elements = dict(found.items()) if found.is_indexed() else {None: found}
    families: dict[str, dict[Any, Any]] = {}
    if found.is_indexed() and found.is_reference() and all(isinstance(k, Real) for k in elements):
        families[Trajectory(elements, labeled.model).family] = elements  # along the slice
    else:
        for element in elements.values():
            family, place = labeled.families.locate(element)
            families.setdefault(family, {})[place] = element
    for family, members in families.items():
        sample = next(iter(members.values()))
        first = reading(sample, family, None, sample)
        if at is None or None in members:
            places = list(members) if None in members else sorted(members)
            yield from (first._replace(expression=members[p], place=p) for p in places)
            continue
        trajectory = Trajectory(members, labeled.model)
        for time in at:
            yield first._replace(expression=trajectory.at(time), place=time)


def carried_over(
    targets: list[Reading], old: LabeledModel, new: LabeledModel
) -> list[Reading | None]:
    """The same targets in a copy of the model on another mesh.

    One is None if it has two continuous indices, and the other mesh lacks the second.
    """

    @cache
    def trajectory(family: str) -> Trajectory | None:
        found = find_component(family, new.model)
        return None if found is None else Trajectory(dict(found.items()), new.model)

    def twin(element: Any) -> Any:
        family, place = old.families.locate(element)
        if place is None:
            return find_component(family, new.model)
        if (along := trajectory(family)) is None:
            return None
        if place in along.elements and not along.is_new_at(place):
            return along.elements[place]
        # At such a jump, the element has the old value on pyestim's meshes, but not on the user's.
        was_old = place in along.elements and Trajectory({place: element}, old.model).is_new_at(
            place
        )
        return along.elements[place] if was_old else along.at(place)

    def carried(target: Reading) -> Any:
        expression = target.expression
        if hasattr(expression, "parent_component") and expression.model() is old.model.model():
            return twin(expression)
        if target.family in old.families.on_mesh and (along := trajectory(target.family)):
            return along.at(target.place)
        leaves = (*identify_variables(expression), *identify_mutable_parameters(expression))
        twins = {id(leaf): twin(leaf) for leaf in leaves if hasattr(leaf, "parent_component")}
        is_whole = all(each is not None for each in twins.values())
        return replace_expressions(expression, twins) if is_whole else None

    found = zip(targets, map(carried, targets), strict=True)
    return [None if x is None else target._replace(expression=x) for target, x in found]

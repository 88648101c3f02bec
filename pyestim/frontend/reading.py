"""Reads the labels of one model into plain, checked records."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numvalue import NumericValue

from pyestim.frontend.contents import Contents, read_contents
from pyestim.frontend.labels import (
    DETAILS,
    ERRORS,
    INPUTS,
    LOCALS,
    OUTPUTS,
    STAND_INS,
    TIMES,
    UNKNOWNS,
    unknown_elements,
)
from pyestim.frontend.naming import Families, component_name
from pyestim.frontend.units import (
    as_list,
    is_collection,
    leaves_of,
    to_measurement,
    to_number,
    to_sigma,
    unit_text,
)
from pyestim.records import element_name
from pyestim.support.censored import Censored
from pyestim.support.errors import DataError, ModelError


class Unknown(NamedTuple):
    """A parameter as one model declares it."""

    component: Any
    name: str
    local: bool
    start: float
    lower: float
    upper: float
    unit: str


class Reading(NamedTuple):
    """One measurement. `value` is NaN if it is missing, and `sigma` if none is labelled."""

    expression: Any
    output: str
    place: Any
    value: float
    sigma: float
    unit: str
    family: str  # the same as `output`, unless the user named that
    is_penalty: bool = False  # a square in a custom objective that is of unknowns, and no data
    side: int = 0  # -1 if it is below `value`, and 1 if it is above
    formula: Any = None  # its σ, if that depends on unknowns or states


@dataclass(frozen=True)
class LabeledModel:
    """A model with what its labels say."""

    model: Any
    contents: Contents
    families: Families
    unknowns: list[Unknown]
    readings: list[Reading]
    is_planned: bool = False  # Every label is to be measured, and has a placeholder for its value.


def read_labels(model: Any, is_planned: bool = False) -> LabeledModel:
    """Read a model without changing it."""
    if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
        raise ModelError(
            f"get_labeled_model() returned {type(model).__name__}, not a concrete Pyomo block. "
            "End the method with `return model`, where model is a ConcreteModel or an instance."
        )
    contents, families = read_contents(model), Families(model)
    unknowns = _unknowns(model, contents)
    moving = unknowns + (design_inputs(model, contents) if is_planned else [])
    readings = _readings(contents, families, {id(entry.component) for entry in moving}, is_planned)
    return LabeledModel(model, contents, families, unknowns, readings, is_planned)


def with_unknowns(
    labeled: LabeledModel, unknowns: list[Unknown], suffixes: Iterable[str] = (UNKNOWNS, OUTPUTS)
) -> LabeledModel:
    """With other unknowns, and as if it had those suffixes, if only empty."""
    every: dict[str, list[Any]] = {name: [] for name in suffixes} | labeled.contents.suffixes
    return replace(labeled, contents=replace(labeled.contents, suffixes=every), unknowns=unknowns)


def _unknowns(model: Any, contents: Contents) -> list[Unknown]:
    found: dict[int, Unknown] = {}
    for suffix in (UNKNOWNS, LOCALS):
        for element in unknown_elements([key for key, _ in contents.labels(suffix)]):
            found[id(element)] = as_unknown(element, model)._replace(local=suffix == LOCALS)
    return list(found.values())


def design_inputs(model: Any, contents: Contents) -> list[Unknown]:
    """What `label_design` marked. The compiler varies them just as it does parameters."""
    elements = unknown_elements([key for key, _ in contents.labels(INPUTS)], "input")
    return list({id(element): as_unknown(element, model, "input") for element in elements}.values())


def as_unknown(element: Any, model: Any, role: str = "unknown") -> Unknown:
    name = component_name(element, model)
    if element.model() is not model.model():
        raise ModelError(
            f"the {role} {name} belongs to another model. Label the components of the model that "
            "is returned."
        )
    if element.is_variable_type():
        if not element.is_continuous():
            verb = "design" if role == "input" else "fit"
            raise ModelError(
                f"the {role} {name} is an integer variable. Give it a continuous domain, or {verb} "
                f"once for each of its values and compare the {verb}s."
            )
        start, (lower, upper) = element.value, element.bounds
    else:
        start = pyo.value(element, exception=False)
        interval = element.parent_component().domain.get_interval()
        lower, upper = interval[:2] if interval and interval[2] == 0 else (None, None)
    pairs = zip((start, lower, upper), (math.nan, -math.inf, math.inf), strict=True)
    start, lower, upper = (none if given is None else float(given) for given, none in pairs)
    return Unknown(element, name, False, start, lower, upper, unit_text(element))


def _readings(
    contents: Contents, families: Families, unknowns: set[int], is_planned: bool
) -> list[Reading]:
    sigmas = {
        id(element): sigma
        for key, sigma in contents.labels(ERRORS)
        for element in (key.values() if getattr(key, "is_indexed", bool)() else [key])
    }
    details = {id(key): detail for key, detail in contents.labels(DETAILS)}
    # These stand for a time that the model has no point at yet, so their value is still to come.
    pending = {id(key) for key, between in contents.labels(TIMES) if between.is_pending}
    units: dict[str, str] = {}
    readings = []
    for key, data in contents.labels(OUTPUTS):
        if not isinstance(key, NumericValue) or key.is_indexed():
            raise ModelError(
                f"{getattr(key, 'name', key)} in {OUTPUTS} is not a single Var, Expression or "
                "Param. Label each element, or use pyestim.label_outputs with a Series."
            )
        if id(key) in details:
            output, place, unit, family = details[id(key)]
        else:
            named = hasattr(key, "parent_component")
            output, place = families.locate(key) if named else (str(key)[:60], None)
            if output not in units:
                units[output] = unit_text(key)
            unit, family = units[output], output
        values = [0.0] * len(as_list(data)) if is_planned else as_list(data)
        if is_planned and _stands_for_nothing(key):
            raise DataError(
                f"{element_name(output, place)} is labelled, but is outside the model. Label only "
                "the times that it covers."
            )
        given: Any = sigmas.get(id(key))
        deviations = as_list(given) if is_collection(given) else [given] * len(values)
        if len(deviations) != len(values):
            raise DataError(
                f"{key.name} has {len(values)} measurements but {len(deviations)} values of σ. "
                "Give one σ, or one for each."
            )
        for value, sigma in zip(values, deviations, strict=True):
            number, side = to_measurement(value, key), 0
            if isinstance(number, Censored):
                number, side = number.limit, number.side
            formula = sigma if id(sigma) in pending else _formula(to_sigma(sigma, key), unknowns)
            deviation = to_number(sigma, key, "the σ of") if formula is None else math.nan
            extras = {"side": side, "formula": formula}
            reading = Reading(key, output, place, number, deviation, unit, family, **extras)
            if reading.sigma <= 0 and not math.isnan(reading.value):
                raise DataError(
                    f"the σ of {element_name(output, place)} is {reading.sigma:g}, but a standard "
                    "deviation must be positive. Give the sensor's σ, with a floor if it is a "
                    "share of the reading, or None to have it estimated."
                )
            readings.append(reading)
    return readings


def _stands_for_nothing(key: Any) -> bool:
    parent = key.parent_component() if hasattr(key, "parent_component") else None
    is_stand_in = parent is not None and parent.local_name == STAND_INS
    return is_stand_in and pyo.is_constant(key.expr)


def _formula(sigma: Any, unknowns: set[int]) -> Any:
    """The σ if it moves in a fit, and else None."""
    leaves = () if isinstance(sigma, float) else leaves_of(sigma)
    moves = (id(v) in unknowns or (v.is_variable_type() and not v.fixed) for v in leaves)
    return sigma if any(moves) else None

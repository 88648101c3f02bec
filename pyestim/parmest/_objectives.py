"""The objectives that an Estimator can minimise, as Pyomo expressions."""

import math
from collections.abc import Callable, Iterator
from enum import Enum
from typing import Any

import pyomo.environ as pyo

from pyestim.frontend.labels import ERRORS, OUTPUTS, UNKNOWNS
from pyestim.frontend.units import is_collection, to_number
from pyestim.parmest._checks import MissingPartError, member, require
from pyestim.support.errors import DataError

FIRST_COST, SECOND_COST, TOTAL_COST = "FirstStageCost", "SecondStageCost", "Total_Cost_Objective"

_HOW_TO_LABEL = {
    UNKNOWNS: "pyestim.label_unknowns(model, [...])",
    OUTPUTS: "pyestim.label_outputs(model, component, data)",
    ERRORS: "pyestim.label_outputs(model, component, data, sigma=...)",
}


class ObjectiveType(Enum):
    """The built-in objectives."""

    SSE = "SSE"
    SSE_weighted = "SSE_weighted"


def SSE(model: Any) -> Any:
    """The expression Σr² over a labelled model's measurements."""
    return sum(residual**2 for _, residual, _ in _residuals(model))


def SSE_weighted(model: Any) -> Any:
    """The expression ½Σ(r/σ)² over a labelled model's measurements."""
    residuals = list(_residuals(model))
    require_suffix(model, ERRORS)
    total = 0
    for output, residual, given in residuals:
        if not (sigma := to_number(given, output, "the σ of")) > 0:
            raise DataError(
                f"{ERRORS} is {given} for {output.name}. SSE_weighted needs a positive σ for every "
                "measurement; without them, use SSE."
            )
        total += (residual / sigma) ** 2
    return total / 2


def _residuals(model: Any) -> Iterator[tuple[Any, Any, Any]]:
    """Output, residual and σ of each measurement that has a value."""
    require_suffix(model, UNKNOWNS)
    require_suffix(model, OUTPUTS)
    errors: Any = getattr(model, ERRORS, pyo.ComponentMap())
    for output, data in getattr(model, OUTPUTS).items():
        values, given = list(data) if is_collection(data) else [data], errors.get(output)
        sigmas = list(given) if is_collection(given) else [given] * len(values)
        for value, sigma in zip(values, sigmas, strict=True):
            if not math.isnan(number := to_number(value, output, "the measurement of")):
                yield output, number - output, sigma


def require_suffix(model: Any, name: str) -> None:
    """Refuse a model that has no such label, on itself or on any block below it."""
    suffixes = (suffix.local_name for suffix in model.component_objects(pyo.Suffix))
    if not hasattr(model, name) and name not in suffixes:
        raise MissingPartError(
            f'the model does not have the suffix "{name}". Declare it in get_labeled_model(), or '
            f"call {_HOW_TO_LABEL[name]}."
        )


def read_objective(given: Any) -> ObjectiveType | Callable[[Any], Any] | None:
    """The argument `obj_function`: built in, a function, or None for the model's own."""
    if given is SSE or given is SSE_weighted:
        return ObjectiveType(given.__name__)
    if isinstance(given, str | Enum):
        return member(given, "obj_function", ObjectiveType)
    remedy = '"SSE", "SSE_weighted", a function of the model, or None for the model\'s own'
    require(given is None or callable(given), "obj_function", given, remedy)
    return given


def as_function(objective: ObjectiveType | Callable[[Any], Any] | None) -> Callable[[Any], Any]:
    """The function of a model that gives what is to be minimised."""
    if isinstance(objective, ObjectiveType):
        return SSE if objective is ObjectiveType.SSE else SSE_weighted
    return objective or models_objective


def models_objective(model: Any) -> Any:
    """The objective that a model brings with it."""
    if (total := model.component(TOTAL_COST)) is not None:
        return total
    active = list(model.component_data_objects(pyo.Objective, active=True))
    if len(active) == 1:
        return active[0]
    if (second := model.component(SECOND_COST)) is not None:
        return second + getattr(model, FIRST_COST, 0)
    raise MissingPartError(
        f"there is no obj_function, and the model has {len(active)} active objectives and no "
        f'{TOTAL_COST}. Give obj_function="SSE" or a function, or declare one objective.'
    )


def add_costs(model: Any, cost: Any) -> None:
    """Give a model the three cost components that parmest adds."""
    model.add_component(FIRST_COST, pyo.Expression(expr=0))
    model.add_component(SECOND_COST, pyo.Expression(expr=cost))
    total = model.component(FIRST_COST) + model.component(SECOND_COST)
    model.add_component(TOTAL_COST, pyo.Objective(expr=total))


def existing_costs(model: Any) -> list[str]:
    """Which of those three names are taken."""
    return [name for name in (FIRST_COST, SECOND_COST, TOTAL_COST) if hasattr(model, name)]

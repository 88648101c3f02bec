"""Finds the fit's parameters in a model that has them but does not label them."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import pyomo.environ as pyo

from pyestim.frontend.campaign import Campaign
from pyestim.frontend.reading import LabeledModel
from pyestim.frontend.targets import find_component
from pyestim.frontend.units import unit_text
from pyestim.records import Variables
from pyestim.support.errors import ModelError


def unlabelled_constants(labeled: LabeledModel, names: Iterable[str]) -> dict[str, Any]:
    """The fixed Vars and mutable Params of those names that are no unknowns of the model."""
    labelled, found = {unknown.name for unknown in labeled.unknowns}, dict[str, Any]()
    for name in (name for name in names if name not in labelled):
        element = find_component(name, labeled.model)
        if getattr(element, "ctype", None) in (pyo.Var, pyo.Param) and not element.is_indexed():
            is_var = element.ctype is pyo.Var
            is_held = element.fixed if is_var else element.parent_component().mutable
            found |= {name: element} if is_held else {}
    return found


def built_in(labeled: LabeledModel, names: Iterable[str]) -> list[str]:
    """Those that are immutable Params here, whose values are built into the equations."""
    labelled = {unknown.name for unknown in labeled.unknowns}
    whole = ((name, name[: name.rfind("[")] if name.endswith("]") else name) for name in names)
    params = ((n, find_component(at, labeled.model)) for n, at in whole if n not in labelled)
    found = ((name, each) for name, each in params if getattr(each, "ctype", None) is pyo.Param)
    return [name for name, param in found if not param.parent_component().mutable]


def require_same_units(components: Mapping[str, Any], variables: Variables) -> None:
    """Before these components are given the estimates of their names."""
    units = dict(zip(variables.names, variables.units, strict=True))
    for name, component in components.items():
        if units[name] and (declared := unit_text(component)) and declared != units[name]:
            raise ModelError(
                f"{name} is in {declared} here, but the fit estimated it in {units[name]}. Use one "
                "unit throughout, or another name if it is another quantity."
            )


def used_but_unlabelled(campaign: Campaign) -> dict[str, list[tuple[str, str]]]:
    """For each shared parameter, the experiments that have it as a constant, and what that is."""
    variables, found = campaign.variables, dict[str, list[tuple[str, str]]]()
    shared = list(itertools.compress(variables.parameters, variables.shared))
    for recording in campaign.recordings:
        if sum(not unknown.local for unknown in recording.labeled.unknowns) == len(shared):
            continue
        used = {id(element): value for element, value in recording.held}
        constants = unlabelled_constants(recording.labeled, shared).items()
        values = {name: f"{name} = {used[id(p)]:g}" for name, p in constants if id(p) in used}
        values |= dict.fromkeys(built_in(recording.labeled, shared), "an immutable Param for it")
        for name, value in values.items():
            found.setdefault(name, []).append((recording.name, value))
    return found

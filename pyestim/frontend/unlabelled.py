"""Finds the fit's parameters in a model that has them but does not label them."""

from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo

from pyestim.frontend.campaign import Campaign
from pyestim.frontend.reading import LabeledModel
from pyestim.frontend.targets import find_component


def unlabelled_constants(labeled: LabeledModel, names: Iterable[str]) -> dict[str, Any]:
    """The fixed Vars and mutable Params of those names that are no unknowns of the model."""
    labelled, found = {unknown.name for unknown in labeled.unknowns}, dict[str, Any]()
    for name in (name for name in names if name not in labelled):
        element = find_component(name, labeled.model)
        if getattr(element, "ctype", None) in (pyo.Var, pyo.Param) and not element.is_indexed():
            is_held = (
                element.fixed if element.ctype is pyo.Var else element.parent_component().mutable
            )
            found |= {name: element} if is_held else {}
    return found


def used_but_unlabelled(campaign: Campaign) -> dict[str, list[tuple[str, float]]]:
    """For each shared parameter, the experiments that use it as a constant, and its value there."""
    variables, found = campaign.variables, dict[str, list[tuple[str, float]]]()
    shared = [
        name for name, own in zip(variables.parameters, variables.shared, strict=False) if own
    ]
    for recording in campaign.recordings:
        if constants := unlabelled_constants(recording.labeled, shared):
            used = {id(element): value for element, value in recording.held}
            for name, element in constants.items():
                if id(element) in used:
                    found.setdefault(name, []).append((recording.name, used[id(element)]))
    return found

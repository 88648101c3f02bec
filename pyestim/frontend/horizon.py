"""What the models know, and a snapshot does not, about the index of a measured output."""

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyestim.frontend.reading import LabeledModel
from pyestim.frontend.targets import find_component


@dataclass(frozen=True)
class Horizon:
    """The set that a family runs along, and the places in it that the family has."""

    members: Any
    places: list[Any]

    @property
    def is_continuous(self) -> bool:
        return isinstance(self.members, ContinuousSet)


def find_horizon(labeled: LabeledModel, family: str) -> Horizon | None:
    """None if the family is not a component with one free index."""
    found = find_component(family, labeled.model) if "*" in family else None
    if found is None or not found.is_indexed() or len(found) < 2:
        return None
    elements = dict(found.items())
    first, *_, last = elements
    if not hasattr(elements[first], "parent_component"):
        return None
    ends = (labeled.families.coordinates(elements[key]) for key in (first, last))
    for (low, members), (high, _) in zip(*ends, strict=False):
        if (low, high) == (first, last):
            return Horizon(members, list(elements))
    return None


def axis_of(labeled: LabeledModel, family: str) -> str:
    """The name of the set that a family runs along, with its unit where the model declares one."""
    horizon = find_horizon(labeled, family)
    members: Any = horizon and horizon.members
    block = None if members is None else members.parent_block()
    if block is None or block.component(members.local_name) is not members:
        return ""  # A set that was given as a list or a range has no name of its own.
    name, unit = members.local_name.lstrip("_"), _unit(members)
    return f"{name} ({unit})" if unit else name


def _unit(members: Any) -> str:
    """A Pyomo set has no unit, but an IDAES flowsheet or a derivative may tell it."""
    block = members.parent_block()
    if (
        getattr(block, "time", None) is members
        and (unit := getattr(block, "time_units", None)) is not None
    ):
        return str(unit)
    for rate in block.component_objects(pyo.Var):
        axes = rate.get_continuousset_list() if isinstance(rate, DerivativeVar) else []
        if len(axes) == 1 and axes[0] is members:
            above, below = rate.get_state_var().get_units(), rate.get_units()
            if below is not None:
                text = str(pyo.units.get_units((1 if above is None else above) / below))
                return "" if text == "dimensionless" else text
    return ""

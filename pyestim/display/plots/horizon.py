"""What the models know, and a snapshot does not, about the index of a measured output."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyestim.display.plots.style import with_unit
from pyestim.model.reading import LabeledModel

if TYPE_CHECKING:
    from pyestim.results.fit import Fit


@dataclass(frozen=True)
class Horizon:
    """The set that a family runs along, and the places in it that the family has."""

    members: Any
    places: list[Any]

    @property
    def is_continuous(self) -> bool:
        return isinstance(self.members, ContinuousSet)


def families_of(fit: Fit, rows: pd.DataFrame) -> list[str]:
    """The component behind each row. One named output can gather several."""
    if fit._predictor is None:
        return list(rows["output"])
    readings = [r for recording in fit._predictor.campaign.recordings for r in recording.measured]
    return [readings[i].family for i in rows.index]


def find_horizon(fit: Fit, experiment: int, family: str) -> Horizon | None:
    """None if the models are absent, or the family is not a component with one free index."""
    if fit._predictor is None or "*" not in family:
        return None
    labeled: LabeledModel = fit._predictor.campaign.recordings[experiment].labeled
    try:
        found = pyo.ComponentUID(family).find_component_on(labeled.model)
    except (OSError, ValueError, LookupError, AssertionError):
        return None  # Pyomo's parser raises all of these for text that is not a name.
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


def index_label(fit: Fit, rows: pd.DataFrame) -> str:
    """The name of the set that these rows run along, with its unit where the model declares one."""
    firsts = rows.drop_duplicates("output")
    labels = set()
    for experiment, family in zip(firsts["position"], families_of(fit, firsts), strict=True):
        horizon = find_horizon(fit, experiment, family)
        members = None if horizon is None else horizon.members
        block = None if members is None else members.parent_block()
        # A set that was given as a list or a range has no name of its own.
        if (
            members is not None
            and block is not None
            and block.component(members.local_name) is members
        ):
            labels.add(with_unit(members.local_name.lstrip("_"), _unit(members)))
    if len(labels) == 1:
        return labels.pop()
    return "time or index" if labels or fit._predictor is None else "index"


def _unit(members: Any) -> str:
    """A Pyomo set has no unit, but an IDAES flowsheet or a derivative may tell it."""
    block = members.parent_block()
    if (
        getattr(block, "time", None) is members
        and (unit := getattr(block, "time_units", None)) is not None
    ):
        return str(unit)
    for rate in block.component_objects(pyo.Var):
        if isinstance(rate, DerivativeVar) and [id(s) for s in rate.get_continuousset_list()] == [
            id(members)
        ]:
            above, below = rate.get_state_var().get_units(), rate.get_units()
            if below is not None:
                text = str(pyo.units.get_units((1 if above is None else above) / below))
                return "" if text == "dimensionless" else text
    return ""

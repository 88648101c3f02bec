"""Finds the ContinuousSets that are one coordinate, as the two sides of an exchanger are."""

from collections.abc import Sequence
from typing import Any

from pyomo.core.expr.visitor import identify_variables

from pyestim.frontend.reading import LabeledModel


def tied_sets(labeled: LabeledModel, sets: Sequence[Any]) -> list[list[Any]]:
    """The sets in groups. Two are tied if a constraint on one uses the other at its own point."""
    groups = [[members] for members in sets]
    alike = [s for s in sets if sum(list(s) == list(other) for other in sets) > 1]
    coordinates, by_id = labeled.families.coordinates, {id(members): members for members in alike}
    # For a constraint's component and two sets: whether each of its rows is at one point of both.
    meets: dict[tuple[int, int, int], dict[Any, bool]] = {}
    for constraint in labeled.contents.constraints if alike else ():
        place = {id(s): time for time, s in coordinates(constraint) if id(s) in by_id}
        variables = identify_variables(constraint.expr) if 0 < len(place) < len(alike) else ()
        used = {(id(s), t) for v in variables for t, s in coordinates(v) if id(s) in by_id}
        for one, time in place.items():
            for other in {key for key, _ in used} - place.keys():
                rows = meets.setdefault((id(constraint.parent_component()), one, other), {})
                rows[time] = rows.get(time, True) and {t for k, t in used if k == other} == {time}
    for (_, one, other), rows in meets.items():
        first, second = (
            next(g for g in groups if any(id(s) == k for s in g)) for k in (one, other)
        )
        has_same_points = list(by_id[one]) == list(by_id[other])
        if len(rows) > 1 and all(rows.values()) and has_same_points and first is not second:
            first += second
            groups = [group for group in groups if group is not second]
    return groups

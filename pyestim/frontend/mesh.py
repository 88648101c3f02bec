"""The value of a time-indexed component at any time, on the mesh or between its points."""

import bisect
import datetime
import math
from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables
from pyomo.dae import ContinuousSet, DerivativeVar

from pyestim.frontend.naming import Families
from pyestim.records import element_name
from pyestim.support.errors import DataError, listing

# Times this close, relative to their size or to the local spacing, differ only by round-off.
_SAME_POINT = 1e-9
_NEAR_ZERO = 1e-15
_SINGLE_PRECISION = 1.2e-7  # Loggers often keep time in it.
_DOUBLE_PRECISION = 1e-13  # after some hundred additions
_DISTINCT = 1e-4  # a share of the spacing beyond which a time is never taken for a mesh point
_CALENDAR = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
    pd.Period,
)

# Keys that pyestim adds to a set's record of its discretisation, in copies of the user's model:
COMPLETE = "complete"  # The rows follow the schedules and doses.
OUTDATED = "outdated"  # A schedule or a dose has been given since, which they do not follow.
JUMPS = "jumps"  # the edges after which an element does not start from the point on that edge
NEW_AT = "new at"  # by quantity, the jumps at which a rule gives it the new value already
STEPS = "steps"  # those at which a schedule steps, and that point still has the old level


def to_time(time: Any, family: str) -> float:
    """A time as a finite number."""
    if isinstance(time, _CALENDAR):
        raise DataError(
            f"{family} has the time {str(time)!r}, which is a {type(time).__name__} and not a "
            "number. Convert the times to the model's unit, as in (index - start) / "
            "pd.Timedelta('1h'), or index / pd.Timedelta('1h') for durations."
        )
    if not _is_number(time) or not math.isfinite(time):
        raise DataError(
            f"{family} has the time {time!r}, which is not a finite number. Index the values by "
            "their times, and drop any row that has none."
        )
    return float(time)


def merged_points(members: Any) -> int:
    """How many points of a mesh were lost because Pyomo rounds them to six decimals."""
    info = members.get_discretization_info()
    if "nfe" not in info:
        return 0
    elements = max(info["nfe"], len(members.get_finite_elements()) - 1)
    return int(max(elements * (len(info.get("tau_points", "..")) - 1) + 1 - len(members), 0))


def differential_states(model: Any) -> set[int]:
    """The ids of the Var components that have a derivative."""
    components = model.component_objects((pyo.Var, DerivativeVar))
    return {id(c.get_state_var()) for c in components if isinstance(c, DerivativeVar)}


class Trajectory:
    """The elements of a component along its one free index."""

    def __init__(self, elements: Mapping[Any, Any], block: Any) -> None:
        self.elements = elements
        self._model = block.model()
        families = Families(block)
        position, self.axis = _free_position(elements, families)
        self.family = families.locate(next(iter(elements.values())), position)[0]
        self._quantity = families.quantity(next(iter(elements.values())))
        self._times: list[Any] = sorted(key for key in elements if _is_number(key))

    def name_at(self, time: Any) -> str:
        return element_name(self.family, time)

    def at(self, time: Any) -> Any:
        """The element at a time, or else an expression for the value there."""
        element = self.element_at(time)
        return self.interpolate(time) if element is None else element

    def element_at(self, time: Any) -> Any | None:
        """The element at `time`, allowing for round-off; None if the mesh has none there."""
        if isinstance(self.axis, ContinuousSet):
            to_time(time, self.family)
        point = self._point_at(time)
        if point is None or self._is_misplaced(point) or self._is_before_step(point):
            return None
        return self.elements[point]

    @cached_property
    def _info(self) -> dict[str, Any]:
        return self.axis.get_discretization_info() if isinstance(self.axis, ContinuousSet) else {}

    def _is_misplaced(self, point: float) -> bool:
        """Whether Pyomo's rounding has left a collocation point far from its true time."""
        if "tau_points" not in self._info or point in (self._mesh[0], self._mesh[-1]):
            return False
        _, taus, where = self._collocation_nodes(point, self._info["tau_points"])
        return min(abs(where - tau) for tau in taus) > _DISTINCT and not merged_points(self.axis)

    def is_new_at(self, point: Any) -> bool:
        """Whether a rule gives it the value from after a jump there, which its element lacks."""
        return point in self._info.get(NEW_AT, {}).get(self._quantity, ())

    def _is_before_step(self, point: float) -> bool:
        """A step holds from its own time, so what follows it at once is read after the edge."""
        if self.is_new_at(point):
            return True
        if point not in self._info.get(STEPS, ()):
            return False
        return id(self.elements[point].parent_component()) not in differential_states(self._model)

    def _point_at(self, time: Any) -> Any:
        if time in self.elements:
            return time
        if not (self._times and _is_number(time)):
            return None
        after = bisect.bisect_left(self._times, time)
        before = max(min(after, len(self._times) - 1) - 1, 0)
        neighbours = self._times[before : before + 2]
        nearest = min(neighbours, key=lambda point: abs(point - time))
        spacing = neighbours[-1] - neighbours[0]
        single = min(_SINGLE_PRECISION * abs(nearest), _DISTINCT * (spacing or math.inf))
        # Samples may span ten decades, so a time near zero is not zero for being small.
        slack = max(_SAME_POINT * min(spacing, abs(nearest)), _NEAR_ZERO * spacing, single)
        close = math.isclose(nearest, time, rel_tol=_DOUBLE_PRECISION, abs_tol=slack)
        return nearest if close else None

    def interpolate(self, time: Any) -> Any:
        """An expression for the value at a time between mesh points."""
        self.require_inside(time)
        if "tau_points" in self._info:
            points, nodes, where = self._collocation_nodes(time, self._info["tau_points"])
        else:
            after = bisect.bisect_right(self._times, time)
            points = nodes = self._times[after - 1 : after + 1]
            where = time
        if points[0] in self._info.get(JUMPS, ()):
            points, nodes = points[1:], nodes[1:]
        known = [(self.elements[p], n) for p, n in zip(points, nodes, strict=False) if self._has(p)]
        return sum(
            math.prod((where - other) / (node - other) for _, other in known if other != node)
            * element
            for element, node in known
        )

    def _collocation_nodes(self, time: float, taus: list[float]) -> tuple[Any, Any, float]:
        edges = self._edges
        element = bisect.bisect_right(edges, time) - 1
        left, right = edges[element], edges[element + 1]
        first = bisect.bisect_left(self._mesh, left)
        # Pyomo rounds the mesh points, but its equations use the exact nodes.
        return self._mesh[first : first + len(taus)], taus, (time - left) / (right - left)

    @cached_property
    def _edges(self) -> list[float]:
        return list(self.axis.get_finite_elements())

    @cached_property
    def _mesh(self) -> list[float]:
        return list(self.axis)

    def _has(self, point: float) -> bool:
        return point in self.elements and (point != self._mesh[0] or self._defined_at_start)

    @cached_property
    def _defined_at_start(self) -> bool:
        """Algebraic variables often have no equation at the first point, and so no value."""
        states = differential_states(self._model)
        start = identify_variables(self.elements[self._mesh[0]], include_fixed=False)
        missing = {id(v) for v in start if id(v.parent_component()) not in states}
        for suffix in self._model.component_objects(pyo.Suffix):
            if suffix.local_name in ("unknown_parameters", "local_parameters"):
                missing -= {id(key) for key in suffix}
        for constraint in self._model.component_data_objects(pyo.Constraint, active=True):
            if not missing:
                break
            missing -= {id(v) for v in identify_variables(constraint.expr)}
        return not missing

    def require_inside(self, time: Any) -> None:
        """Refuse a time that cannot be interpolated."""
        if not isinstance(self.axis, ContinuousSet) or not _is_number(time):
            raise DataError(
                f"{self.family} has no element {time!r}; its indices are {listing(self.elements)}. "
                "Index the data by those values. Only a ContinuousSet is interpolated."
            )
        if not self._times[0] < time < self._times[-1]:
            raise DataError(
                f"{self.family} is wanted at {time}, outside the model's horizon from "
                f"{self._times[0]} to {self._times[-1]}. Extend the horizon, check the unit of "
                "time, or drop the measurement."
            )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, np.timedelta64)


def _free_position(elements: Mapping[Any, Any], families: Families) -> tuple[int | None, Any]:
    """Which of the indices of the underlying components is the free one, and its set."""
    keys = list(elements)
    first, last = (families.coordinates(elements[key]) for key in (keys[0], keys[-1]))
    for position, ((low, members), (high, _)) in enumerate(zip(first, last, strict=False)):
        if low == keys[0] and high == keys[-1]:
            return position, members
    return None, None

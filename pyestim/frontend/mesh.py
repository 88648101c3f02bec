"""The value of a time-indexed component at any time, on the mesh or between its points."""

import bisect
import math
from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables
from pyomo.dae import ContinuousSet, DerivativeVar

from pyestim.errors import DataError, listing
from pyestim.frontend.naming import Families

# Times this close, relative to their size or to the local spacing, differ only by round-off.
_ROUND_OFF = 1e-9
_SINGLE_PRECISION = 1.2e-7  # Loggers often keep time in it.
_DOUBLE_PRECISION = 1e-13  # after some hundred additions
_DISTINCT = 1e-4  # a share of the spacing beyond which a time is never taken for a mesh point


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
        position, self._axis = _free_position(elements, families)
        self.family = families.locate(next(iter(elements.values())), position)[0]
        self._times: list[Any] = sorted(key for key in elements if _is_number(key))

    def element_at(self, time: Any) -> Any | None:
        """The element at `time`, allowing for round-off; None if the mesh has none there."""
        if time in self.elements:
            return self.elements[time]
        if not (self._times and _is_number(time)):
            return None
        after = bisect.bisect_left(self._times, time)
        before = max(min(after, len(self._times) - 1) - 1, 0)
        neighbours = self._times[before : before + 2]
        nearest = min(neighbours, key=lambda point: abs(point - time))
        spacing = neighbours[-1] - neighbours[0]
        single = min(_SINGLE_PRECISION * abs(nearest), _DISTINCT * (spacing or math.inf))
        slack = max(_ROUND_OFF * spacing, single)
        close = math.isclose(nearest, time, rel_tol=_DOUBLE_PRECISION, abs_tol=slack)
        return self.elements[nearest] if close else None

    def interpolate(self, time: Any) -> Any:
        """An expression for the value at a time between mesh points."""
        self._require_inside(time)
        info = self._axis.get_discretization_info()
        if "tau_points" in info:
            points, nodes, where = self._collocation_nodes(time, info["tau_points"])
        else:
            after = bisect.bisect_right(self._times, time)
            points = nodes = self._times[after - 1 : after + 1]
            where = time
        known = [(self.elements[p], n) for p, n in zip(points, nodes, strict=True) if self._has(p)]
        return sum(
            math.prod((where - other) / (node - other) for _, other in known if other != node)
            * element
            for element, node in known
        )

    def _collocation_nodes(self, time: float, taus: list[float]) -> tuple[Any, Any, float]:
        edges = self._axis.get_finite_elements()
        element = bisect.bisect_right(edges, time) - 1
        left, right = edges[element], edges[element + 1]
        first = bisect.bisect_left(self._mesh, left)
        # Pyomo rounds the mesh points, but its equations use the exact nodes.
        return self._mesh[first : first + len(taus)], taus, (time - left) / (right - left)

    @cached_property
    def _mesh(self) -> list[float]:
        return list(self._axis)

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

    def _require_inside(self, time: Any) -> None:
        if not isinstance(self._axis, ContinuousSet) or not _is_number(time):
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
        if not self._axis.get_discretization_info():
            raise DataError(
                f"{self.family} is measured at {time}, which is not a point of {self._axis.name}, "
                "and that set is not discretised yet. Discretise the model before labelling it."
            )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real)


def _free_position(elements: Mapping[Any, Any], families: Families) -> tuple[int | None, Any]:
    """Which of the indices of the underlying components is the free one, and its set."""
    keys = list(elements)
    first, last = (families.coordinates(elements[key]) for key in (keys[0], keys[-1]))
    for position, ((low, members), (high, _)) in enumerate(zip(first, last, strict=False)):
        if low == keys[0] and high == keys[-1]:
            return position, members
    return None, None

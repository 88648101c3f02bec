"""The quantities of a model as functions of time and space, rather than elements at points."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from pyestim.frontend.naming import Levels, format_name
from pyestim.frontend.reading import LabeledModel
from pyestim.meshing.axes import Axis, NoMeshError
from pyestim.support.arrays import Mask

Coordinates = tuple[Any, ...]  # a time on each of some axes


@dataclass(frozen=True)
class Address:
    """Where the elements of one quantity are in a model, apart from their times."""

    levels: Levels
    index: tuple[Any, ...]  # with None for each time
    positions: tuple[int, ...]  # of those in `index`, in the order of `axes`
    axes: tuple[int, ...]

    def index_at(self, times: Coordinates) -> tuple[Any, ...]:
        index = list(self.index)
        for position, time in zip(self.positions, times, strict=True):
            index[position] = time
        return tuple(index)

    def name(self, times: Coordinates | None = None) -> str:
        """Of one element, or without `times` of all."""
        shown = (...,) * len(self.axes) if times is None else (float(f"{t:.9g}") for t in times)
        return format_name(self.levels, self.index_at(tuple(shown)))

    @property
    def indexing_axes(self) -> Mask:
        """Which axes index the component itself, and not a block above it."""
        return np.array(self.positions) >= len(self.index) - self.levels[-1][1]


class Field:
    """One quantity. Its arrays run over the user's points on its axes; a scalar has no axes."""

    def __init__(self, address: Address, shape: tuple[int, ...], sample: Any = None) -> None:
        self.address, self.axes, self.sample = address, address.axes, sample
        self.elements = np.full(shape, None, dtype=object)
        self.known = np.zeros(shape, dtype=bool)  # fixed, or a Param
        self.values = np.full(shape, np.nan)
        self.lower, self.upper = np.full(shape, -np.inf), np.full(shape, np.inf)
        self.state_of: set[int] = set()  # the axes along which it has a derivative
        self.second_order: set[int] = set()  # the same for a second derivative
        self.definition: Any = None  # how it follows from other fields, if it is no variable
        self.follows_rule = False  # Its known values are those of the rule that made it.


class Fields:
    """Finds the field and the times of any element of one model."""

    def __init__(self, labeled: LabeledModel, axes: Sequence[Axis]) -> None:
        self.axes, self._labeled = axes, labeled
        self.by_address: dict[Address, Field] = {}
        self._outsiders: list[Field] = []
        self._index()
        top = labeled.model.model()
        for component in top.component_objects((pyo.Var, DerivativeVar, pyo.Param)):
            if component.is_reference() or not getattr(component, "mutable", True):
                continue
            elements = list(component._data.values())
            if elements and self.address(elements[0])[1]:
                for element in elements:
                    field = self.locate(element)[0]
                    if component.ctype is pyo.Param:  # An element appears only once it is used.
                        field.known |= np.equal(field.elements, None)  # type: ignore[call-overload]

    def _index(self) -> None:
        """Make the tables that are keyed by id."""
        self._axis_of = {id(s): a for a, axis in enumerate(self.axes) for s in axis.sets}
        self._point_at = [{t: i for i, t in enumerate(axis.points.tolist())} for axis in self.axes]
        self._unknowns = {id(unknown.component) for unknown in self._labeled.unknowns}
        self._held = {id(element): value for element, value in self._labeled.contents.held}
        self._layouts: dict[int, tuple[Any, tuple[int, ...], tuple[int, ...]]] = {}
        self._located: dict[int, tuple[Field, Coordinates]] = {}
        self._located.update((id(field.sample), (field, ())) for field in self._outsiders)
        self.opaque: dict[int, Any] = {}  # the named expressions that are leaves of formulas

    def __getstate__(self) -> dict[str, Any]:
        kept = ("axes", "_labeled", "by_address", "_outsiders")
        aliases = [(element, self._located[key]) for key, element in self.opaque.items()]
        return {name: vars(self)[name] for name in kept} | {"aliases": aliases}

    def __setstate__(self, state: dict[str, Any]) -> None:
        aliases = state.pop("aliases")
        vars(self).update(state)
        self._index()
        for element, place in aliases:
            self.alias(element, *place)

    def address(self, element: Any) -> tuple[Address, Coordinates]:
        return self.split(*self._labeled.families.address(element))

    def split(self, levels: Levels, index: Any, sets: Any) -> tuple[Address, Coordinates]:
        """What `Families.address` gives, with the times apart."""
        if id(sets) not in self._layouts:
            known = self._axis_of
            found = sorted((known[id(s)], k) for k, s in enumerate(sets) if id(s) in known)
            self._layouts[id(sets)] = (sets, tuple(k for _, k in found), tuple(a for a, _ in found))
        _, positions, axes = self._layouts[id(sets)]
        if len(set(axes)) < len(axes):
            raise NoMeshError(f"{levels[-1][0]} is indexed twice by one ContinuousSet")
        times, rest = tuple(index[k] for k in positions), list(index)
        for k in positions:
            rest[k] = None
        return Address(levels, tuple(rest), positions, axes), times

    def shown(self, address: Address, times: Coordinates) -> str:
        """For a message: an element's name, or that of all with about where, if it has none."""
        places = zip(address.axes, times, strict=True)
        new = [(a, time) for a, time in places if time not in self._point_at[a]]
        if not new:
            at = zip(address.axes, self.points(address.axes, times), strict=True)
            given = tuple(self.axes[a].given_members[i] for a, i in at)
            return format_name(address.levels, address.index_at(given))
        where = ", ".join(f"{self.axes[a].name} = {time:.3g}" for a, time in new)
        return f"{address.name()} near {where}"

    def axis_of(self, members: Any) -> int | None:
        return self._axis_of.get(id(members))

    def axes_in_index(self, component: Any) -> dict[int, int]:
        """The axis at each position of a component's own index that has one."""
        subsets = component.index_set().subsets() if component.is_indexed() else ()
        widths = ((s, s.dimen if isinstance(s.dimen, int) else 1) for s in subsets)
        along = [self.axis_of(s) for s, width in widths for _ in range(width)]
        return {k: a for k, a in enumerate(along) if a is not None}

    def points(self, axes: Sequence[int], times: Coordinates) -> tuple[int, ...]:
        """The positions of some of the user's points."""
        return tuple(self._point_at[a][t] for a, t in zip(axes, times, strict=True))

    def field(self, address: Address, sample: Any = None) -> Field:
        if address not in self.by_address:
            shape = tuple(len(self.axes[a].points) for a in address.axes)
            self.by_address[address] = Field(address, shape, sample)
        return self.by_address[address]

    def alias(self, element: Any, field: Field, times: Coordinates) -> None:
        """Let a named expression stand for a field at some times."""
        self.opaque[id(element)], self._located[id(element)] = element, (field, times)

    def is_unknown(self, element: Any) -> bool:
        return id(element) in self._unknowns

    def locate(self, element: Any) -> tuple[Field, Coordinates]:
        if (found := self._located.get(id(element))) is not None:
            return found
        address, times = self.address(element)
        field = self.field(address, element)
        if not times and field.sample is not element:  # one of that name on another model
            self._outsiders.append(field := Field(address, (), element))
        at = self.points(address.axes, times)
        if field.elements[at] is None:
            field.elements[at] = element
            self._read(element, field, at)
        self._located[id(element)] = (field, times)
        return field, times

    def _read(self, element: Any, field: Field, at: tuple[int, ...]) -> None:
        if element.is_expression_type():
            return
        is_variable = element.is_variable_type()
        known = id(element) in self._held or not is_variable or element.fixed
        field.known[at] = known and not self.is_unknown(element)
        given = element.value if is_variable else element(exception=False)
        value = self._held.get(id(element), given)
        field.values[at] = value if isinstance(value, Real) else np.nan
        if is_variable and not self.is_unknown(element):
            lower, upper = element.bounds
            field.lower[at] = -np.inf if lower is None else lower
            field.upper[at] = np.inf if upper is None else upper

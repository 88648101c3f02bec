"""The ContinuousSets that need a mesh, and the places on them where it must have an edge."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyestim.frontend.contents import is_discretised
from pyestim.meshing.radau import NEAR_TIME, ORDER, Mesh
from pyestim.support.arrays import Floats

_FIRST_ELEMENTS = 12  # A first mesh has about this many by length, and as many by measurements.
_FIRST_ELEMENTS_OF_SEVERAL = 6  # the same if there are several axes, whose sizes multiply
_MOST_KEPT_EDGES = 101  # More of the user's would make a first mesh finer than it need be.
_WIDEST_RATIO = 4.0  # of an element's ends, from the start, where samples span decades


class NoMeshError(Exception):
    """The continuous equations cannot be recovered from a model. The message says why."""

    experiment = ""


@dataclass(eq=False)
class Axis:
    """One ContinuousSet, or several that are tied point by point. `points` are the user's."""

    sets: list[Any]
    given_members: list[Any]  # the points as the sets hold them, which may be as integers
    points: Floats
    info: dict[str, Any]  # Pyomo's record of the discretisation; empty if there was none
    reverse: bool = False
    required: set[float] = field(default_factory=set)  # points that something refers to
    jumps: set[float] = field(default_factory=set)
    steps: set[float] = field(default_factory=set)  # the jumps that are steps of a schedule
    # By the name of an input or equation without a rule: the jumps at which it has its new value.
    new_at: dict[str, set[float]] = field(default_factory=dict)
    kinks: set[float] = field(default_factory=set)
    turns: set[float] = field(default_factory=set)  # Without edges here, a mesh could miss a peak.
    rough: set[str] = field(default_factory=set)  # inputs whose values do not show their course
    measured: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, sets: list[Any]) -> Axis:
        members, info = sets[0], {}
        if is_discretised(members):
            edges = list(members.get_finite_elements())
            info = members.get_discretization_info() | {"edges": edges}
        return cls(sets, list(members), np.array(list(members), dtype=float), info)

    @property
    def name(self) -> str:
        return str(self.sets[0].name)

    @property
    def length(self) -> float:
        return float(self.points[-1] - self.points[0])

    @property
    def typical_point(self) -> Any:
        """The user's point whose elements a new one is modelled on."""
        return self.given_members[
            len(self.points) // 2 if len(self.points) > 2 else self.closed_end
        ]

    @property
    def discretised(self) -> bool:
        return bool(self.info)

    @property
    def is_forward(self) -> bool:
        """Whether the user chose forward differences."""
        return bool(self.info.get("scheme", "").startswith("FORWARD"))

    @property
    def has_closing_rows(self) -> bool:
        """Whether the user's scheme needs all the rows at the closed end that Radau's does."""
        schemes = (members.get_discretization_info().get("scheme", "") for members in self.sets)
        return all(scheme.startswith(("BACKWARD", "LAGRANGE-RADAU")) for scheme in schemes)

    @property
    def closed_end(self) -> int:
        """The end at which the differential equations must hold, as an index of `points`."""
        return 0 if self.reverse else len(self.points) - 1

    @property
    def user_mesh(self) -> Mesh:
        """The user's points, joined by straight lines."""
        return Mesh(self.points, np.empty(0), order=1)

    @property
    def has_few_edges(self) -> bool:
        return len(self.info["edges"]) <= _MOST_KEPT_EDGES

    def checking_mesh(self, alone: bool) -> Mesh:
        """A first mesh that cannot make the same error as the user's own."""
        if self.info.get("ncp", 0) >= ORDER and self.has_few_edges:
            return self.mesh(self.info["edges"]).halved()
        return self.first_mesh(alone)

    def is_inside(self, time: float) -> bool:
        return bool(self.points[0] < time < self.points[-1])

    def mesh(self, wanted: Any) -> Mesh:
        """A mesh with the edges that it must have, and those `wanted` that are not near them."""
        start = self.points[0]
        edges = np.unique([start, self.points[-1], *self.required])
        for more in (self.jumps, self.kinks):
            more_edges = np.array(sorted(filter(self.is_inside, more)))
            edges = _joined(edges, more_edges, NEAR_TIME * (more_edges - start))
        inner = np.array([time for time in self.jumps if self.is_inside(time)])
        jumps = np.unique(edges[np.searchsorted((edges[1:] + edges[:-1]) / 2, inner)])
        jumps = np.union1d(jumps[(jumps > start) & (jumps < edges[-1])], list(self.jumps & {start}))
        mesh = Mesh(edges, jumps, reverse=self.reverse)
        return spaced(spaced(mesh, np.asarray(wanted, dtype=float)), np.array(sorted(self.turns)))

    def first_mesh(self, alone: bool) -> Mesh:
        """A mesh to start refining from. The measurements show where things happen."""
        count = _FIRST_ELEMENTS if alone else _FIRST_ELEMENTS_OF_SEVERAL
        (start, end) = self.points[[0, -1]]
        seen = np.unique([time for time in self.measured if self.is_inside(time)])
        edges = self.info.get("edges", self.points)
        mesh = self.mesh(edges if not self.discretised or (alone and self.has_few_edges) else ())
        evenly = np.unique(np.linspace(0, len(seen) - 1, count + 1).astype(int))
        mesh = spaced(mesh, seen[evenly] if len(seen) else seen)
        elapsed = mesh.edges - start
        ratios = np.maximum(elapsed[1:] / np.where(elapsed[:-1] > 0, elapsed[:-1], np.inf), 1)
        by_decades = np.where(mesh.edges[:-1] > start, np.log(ratios) / np.log(_WIDEST_RATIO), 1)
        by_length = mesh.widths / (end - start) * count
        parts = np.ceil(np.maximum(by_length, by_decades) - 0.25).astype(int)
        return mesh.divided(parts, np.zeros(len(parts), dtype=bool))


def spaced(mesh: Mesh, wanted: Floats) -> Mesh:
    """With those of the wanted edges that would not cut a sliver off an element."""
    if len(wanted):
        padded = np.concatenate([mesh.edges[:1], wanted, mesh.edges[-1:]])
        room = np.minimum(np.diff(padded)[1:], np.diff(padded)[:-1]) / 10
        return replace(mesh, edges=_joined(mesh.edges, wanted, room))
    return mesh


def _joined(edges: Floats, more: Floats, room: Floats) -> Floats:
    """The edges, and those of the sorted `more` that have that much room around them."""
    nearest = edges[np.searchsorted((edges[1:] + edges[:-1]) / 2, more)]
    apart = (np.abs(more - nearest) > room) & (np.diff(more, prepend=-np.inf) > room)
    return np.union1d(edges, more[apart])

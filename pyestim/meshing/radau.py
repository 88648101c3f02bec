"""A mesh of Radau IIA collocation elements along one axis."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from pyestim.support.arrays import Floats, Indices, Mask, sum_by

ORDER = 3  # collocation points in an element; the error at its edges falls as h⁵
_SAME_TIME = 1e-12  # of the distance from the start: a time this near an edge is on it
NEAR_TIME = 1e-8  # the same for two breaks, such as 4.01 and 4 + 0.01 + 1e-9, to count as one
_WIDE = 4.0  # An element whose ends are this many times as far from the start is cut geometrically.
_LAYERS = 3  # extra cuts, each by that factor, where a fast transient may begin


@functools.cache
def _scheme(order: int, reverse: bool) -> tuple[Floats, Floats, Floats]:
    """The nodes of the unit element, its differentiation matrix and its quadrature weights."""
    inner = (special.roots_jacobi(order - 1, 1, 0)[0] + 1) / 2 if order > 1 else []
    taus = np.concatenate([[0.0], inner, [1.0]])
    taus = 1 - taus[::-1] if reverse else taus
    gaps = taus[:, None] - taus + np.eye(order + 1)
    barycentric = 1 / gaps.prod(axis=1)
    matrix = barycentric / barycentric[:, None] / gaps - np.eye(order + 1)
    matrix -= np.diag(matrix.sum(axis=1))
    collocated, weights = slice(0, -1) if reverse else slice(1, None), np.zeros(order + 1)
    powers = np.arange(order)
    weights[collocated] = np.linalg.solve(taus[collocated] ** powers[:, None], 1 / (powers + 1))
    return taus, matrix, weights


def _lagrange(nodes: Floats, at: Floats) -> Floats:
    """The value of each Lagrange polynomial at each point."""
    same = np.eye(len(nodes), dtype=bool)
    factors = (at[:, None, None] - nodes) / np.where(same, 1.0, nodes[:, None] - nodes)
    return np.where(same, 1.0, factors).prod(axis=2)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Elements between `edges`. Each has `order` nodes of its own, the last on its right edge.

    It shares the node on its left edge, its *open end*, with the element before. A `reverse` mesh
    is the mirror image, for a model that has its conditions at the far end.
    """

    edges: Floats
    jumps: Floats  # the edges at which a state or an input jumps
    order: int = ORDER
    reverse: bool = False

    @property
    def key(self) -> tuple[Any, ...]:
        return self.edges.tobytes(), self.jumps.tobytes(), self.order, self.reverse

    @property
    def taus(self) -> Floats:
        return _scheme(self.order, self.reverse)[0]

    @cached_property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @cached_property
    def nodes(self) -> Floats:
        inner = self.edges[:-1, None] + self.widths[:, None] * self.taus[:-1]
        return np.append(inner, self.edges[-1])

    @cached_property
    def owners(self) -> Indices:
        """The element of each node. The open end of the mesh counts with its neighbour."""
        elements = (np.arange(len(self.nodes)) - (not self.reverse)) // self.order
        return np.clip(elements, 0, len(self.widths) - 1)

    @property
    def open_end(self) -> int:
        """The one node that is no collocation point, where the conditions are given."""
        return len(self.nodes) - 1 if self.reverse else 0

    @cached_property
    def sample_times(self) -> Floats:
        """Where to evaluate a function of time: at a jump, just inside the node's own element."""
        times, at = self.nodes.copy(), self.node_at(self.jumps)
        away = np.maximum(NEAR_TIME * (times[at] - times[0]), 4 * np.spacing(times[at]))
        away = np.minimum(2 * away, self.widths[self.owners[at]] / 100)
        times[at] += away if self.reverse else -away
        return times

    def node_at(self, edges: Any) -> Indices:
        """The nodes on some of the edges."""
        return np.searchsorted(self.nodes, edges)

    def _stencils(self, elements: Indices) -> Indices:
        return elements[:, None] * self.order + np.arange(self.order + 1)

    def derivative(self, nodes: Indices) -> tuple[Indices, Floats]:
        """The nodes and weights that give a derivative at each of some collocation points."""
        elements, matrix = self.owners[nodes], _scheme(self.order, self.reverse)[1]
        weights = matrix[nodes - elements * self.order] / self.widths[elements, None]
        return self._stencils(elements), weights

    def quadrature(self) -> Floats:
        """The weight of each node in an integral."""
        weights = self.widths[:, None] * _scheme(self.order, self.reverse)[2]
        return sum_by(self._stencils(np.arange(len(self.widths))), weights, len(self.nodes))

    def interpolation(self, times: Floats, is_state: bool) -> tuple[Indices, Floats]:
        """The nodes and weights that give a quantity at any times. At a jump it is the old value.

        An element does not use its open end after a jump. Nor does it at the mesh's own open end,
        unless the quantity `is_state`, since others often have no equation there.
        """
        edges, last = self.edges, len(self.widths) - 1
        nearest = edges[np.searchsorted((edges[1:] + edges[:-1]) / 2, times)]
        is_on_edge = np.abs(times - nearest) <= _SAME_TIME * (nearest - edges[0])
        times = np.where(is_on_edge, nearest, times)
        found = np.searchsorted(edges, times, "right" if self.reverse else "left")
        elements = np.clip(found - 1, 0, last)
        shares = (times - edges[elements]) / self.widths[elements]
        weights, opening = _lagrange(self.taus, shares), edges[elements + self.reverse]
        cut_off = np.isin(opening, self.jumps)
        cut_off |= (opening == self.nodes[self.open_end]) & (not is_state)
        if (cut_off := cut_off & (times != opening)).any():
            inner = slice(0, -1) if self.reverse else slice(1, None)
            weights[cut_off] = 0.0
            weights[cut_off, inner] = _lagrange(self.taus[inner], shares[cut_off])
        return self._stencils(elements), weights

    def halved(self) -> Mesh:
        return self.with_edges(self.edges[:-1] + self.widths / 2)

    def divided(self, parts: Indices, graded: Mask) -> Mesh:
        """With each element cut into so many parts; one that is `graded` also towards its start.

        That is done only where a transient may begin: at the open end, or after a jump.
        """
        origin, added = self.nodes[self.open_end], []
        for k in np.flatnonzero(parts > 1):
            near, far = (self.edges[k : k + 2] - origin)[:: -1 if self.reverse else 1]
            shares = np.arange(1, parts[k]) / parts[k]
            if near and far / near > _WIDE:
                cuts = near * (far / near) ** shares
            else:
                if graded[k] and (not near or self.edges[k + self.reverse] in self.jumps):
                    shares = np.append(shares, shares[0] / _WIDE ** np.arange(1, _LAYERS + 1))
                cuts = near + shares * (far - near)
            added.append(origin + cuts)
        return self.with_edges(np.concatenate([[], *added]))

    def with_edges(self, more: Floats) -> Mesh:
        """With more edges, except any too near another for the nodes between them to differ."""
        more = np.setdiff1d(more, self.edges)
        every = np.union1d(self.edges, more)
        at = np.searchsorted(every, more)
        room = np.minimum(more - every[at - 1], every[at + 1] - more)
        is_apart = room > 1e3 * np.spacing(np.abs(more))
        return replace(self, edges=np.union1d(self.edges, more[is_apart]))

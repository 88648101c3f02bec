"""The rows of a continuous model on given meshes, as formulas stamped at many nodes at once."""

import bisect
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyestim.frontend.recording import summarised
from pyestim.meshing.continuous import ContinuousModel
from pyestim.meshing.definitions import Derivative, Programme, Quadrature
from pyestim.meshing.equations import Equation, Piece
from pyestim.meshing.fields import Coordinates, Field
from pyestim.meshing.formulas import Formula, FormulaRow, Leaf
from pyestim.meshing.radau import Mesh
from pyestim.support.arrays import Floats, Indices, Mask


class RowBlock(NamedTuple):
    """Consecutive rows from one source. `nodes` has a row for each, and a column for each axis."""

    source: Any  # a Piece's equation, a constraint, or the field that the rows define
    first: int
    axes: tuple[int, ...]
    nodes: Indices
    lower: float = 0.0
    upper: float = 0.0
    is_extra: bool = False


class Stamp(NamedTuple):
    """Adds `weights` times a formula to `rows`. Each leaf is at the node in `places`."""

    formula: Formula
    constants: Floats
    places: list[Indices]
    rows: Indices
    weights: Floats


class Linear(NamedTuple):
    """Adds `weights` times a field at the nodes `places` to `rows`. No field stands for 1."""

    field: Field | None
    places: Indices
    rows: Indices
    weights: Floats


class Discretisation:
    """The first rows are the outputs, and the cost if there is one. Constraints follow.

    The nodes of a field are numbered in the order of a flattened array over its axes.
    """

    def __init__(self, model: ContinuousModel, meshes: Sequence[Mesh], complete: bool = False):
        """With `complete`, every Expression and derivative is defined, whether used or not."""
        self.model, self.meshes = model, meshes
        self.n_results = self.n_rows = len(model.outputs) + (model.cost is not None)
        self.blocks: list[RowBlock] = []
        self.stamps: list[Stamp] = []
        self.linear: list[Linear] = []
        self._known: dict[Field, tuple[Mask, Floats]] = {}
        self._used: dict[Field, Mask] = {}
        self._defined: dict[Field, Mask] = {}

        self._add_outputs()
        for constraint, row in model.constraints.conditions:
            rows = self._new_rows(constraint, (), np.empty((1, 0), np.intp), row.formula)
            self._stamp_row(row, rows)
        with model.rules.new_points.answering():
            for equation in model.constraints.equations:
                self._add_equation(equation)
        for field in model.expressions() if complete else ():
            self.used(field)[:] = True
        self._define_used()
        for field in model.derivatives:  # One that is fixed restricts its state, even if unused.
            if (wanted := self.known(field)[0] | complete).any():
                self.used(field)[:] |= wanted & self._can_differentiate(field)
        self._define_used()

    def shape(self, field: Field) -> tuple[int, ...]:
        return tuple(len(self.meshes[a].nodes) for a in field.axes)

    def known(self, field: Field) -> tuple[Mask, Floats]:
        """Where a field is known, and its values there."""
        if field not in self._known:
            size = math.prod(self.shape(field))
            known, values = np.zeros(size, dtype=bool), np.full(size, np.nan)
            if isinstance(programme := field.definition, Programme):
                if all(type(level) is float for level in programme.levels):
                    times = self.meshes[field.axes[0]].sample_times
                    which, weights = programme.schedule.weights(times)
                    known = ~known
                    values = (np.array(programme.levels)[which] * weights).sum(axis=1)
            elif field.known.any():
                known, values = map(np.ravel, self.model.inputs.on(field, self.meshes))
            self._known[field] = (known, values)
        return self._known[field]

    def used(self, field: Field) -> Mask:
        if field not in self._used:
            self._used[field] = np.zeros(math.prod(self.shape(field)), dtype=bool)
        return self._used[field]

    @property
    def used_fields(self) -> list[Field]:
        return list(self._used)

    def nodes_of(self, field: Field, places: Indices) -> Indices:
        """For each of a field's nodes, its position on each axis."""
        if not field.axes:
            return np.empty((len(places), 0), dtype=np.intp)
        return np.column_stack(np.unravel_index(places, self.shape(field)))

    def places(self, leaf: Leaf, axes: Sequence[int], nodes: Indices) -> Indices:
        """The nodes of a leaf, for rows at the given nodes."""
        places = np.zeros(len(nodes), dtype=np.intp)
        for a, time in zip(leaf.field.axes, leaf.at, strict=True):
            mesh = self.meshes[a]
            node = nodes[:, axes.index(a)] if time is None else mesh.node_at(time)
            places = places * len(mesh.nodes) + node
        return places

    def times(self, axes: Sequence[int], node: Sequence[int]) -> Coordinates:
        return tuple(float(self.meshes[a].nodes[i]) for a, i in zip(axes, node, strict=True))

    def interpolation(self, field: Field, times: Floats) -> tuple[Indices, Floats]:
        """The nodes and weights that give a field at each row of `times`."""
        places: Indices = np.zeros((len(times), 1), dtype=np.intp)
        weights: Floats = np.ones((len(times), 1))
        for k, a in enumerate(field.axes):
            nodes, shares = self.meshes[a].interpolation(times[:, k], a in field.state_of)
            places = places[:, :, None] * len(self.meshes[a].nodes) + nodes[:, None, :]
            weights = weights[:, :, None] * shares[:, None, :]
            places, weights = places.reshape(len(times), -1), weights.reshape(len(times), -1)
        return places, weights

    def _new_rows(
        self,
        source: Any,
        axes: tuple[int, ...],
        nodes: Indices,
        bounds: Formula | None = None,
        is_extra: bool = False,
    ) -> Indices:
        limits = (0.0, 0.0) if bounds is None else (bounds.lower, bounds.upper)
        self.blocks.append(RowBlock(source, self.n_rows, axes, nodes, *limits, is_extra))
        self.n_rows += len(nodes)
        return np.arange(self.n_rows - len(nodes), self.n_rows)

    def _stamp(self, piece: Piece, axes: Sequence[int], rows: Indices, weights: Any = 1.0) -> None:
        places = [self.places(leaf, axes, piece.nodes) for leaf in piece.formula.leaves]
        for leaf, place in zip(piece.formula.leaves, places, strict=True):
            self.used(leaf.field)[place] = True
        by_row = weights * np.ones(len(rows))
        self.stamps.append(Stamp(piece.formula, piece.constants, places, rows, by_row))

    def _stamp_row(self, row: FormulaRow, rows: Indices, weights: Any = 1.0) -> None:
        """One row that has all its leaves at given points, added to any number of rows."""
        nowhere = np.empty((len(rows), 0), dtype=np.intp)
        piece = Piece(row.formula, np.tile(row.constants, (len(rows), 1)), nowhere)
        self._stamp(piece, (), rows, weights)

    def _combine(self, field: Field, places: Indices, weights: Floats, rows: Indices) -> None:
        kept = weights != 0
        self.used(field)[places[kept]] = True
        self.linear.append(Linear(field, places[kept], rows[np.nonzero(kept)[0]], weights[kept]))

    def _add_equation(self, equation: Equation) -> None:
        axes = equation.address.axes
        for piece in _merged(equation.pieces([self.meshes[a] for a in axes])):
            rows = self._new_rows(equation, axes, piece.nodes, piece.formula, piece.is_extra)
            self._stamp(piece, axes, rows)

    def _add_outputs(self) -> None:
        by_field: dict[Field, list[int]] = {}
        results = [*self.model.outputs, *([self.model.cost] if self.model.cost else [])]
        for row, output in enumerate(results):
            if isinstance(output, Leaf):
                by_field.setdefault(output.field, []).append(row)
            else:
                self._stamp_row(output, np.array([row]))
        for field, rows in by_field.items():
            times = np.array([self.model.outputs[row][1] for row in rows], dtype=float)
            self._combine(field, *self.interpolation(field, times), np.array(rows))

    def _define_used(self) -> None:
        """Add the definitions that are needed so far, and then those that they need."""
        while True:
            pending = []
            for field, used in self._used.items():
                if field.definition is not None:
                    defined = self._defined.setdefault(field, np.zeros(len(used), dtype=bool))
                    if len(places := np.flatnonzero(used & ~defined)):
                        defined[places] = True
                        pending.append((field, self.nodes_of(field, places)))
            if not pending:
                return
            for field, nodes in pending:
                if isinstance(field.definition, Derivative):
                    self._differentiate(field, field.definition, nodes)
                elif isinstance(field.definition, Quadrature):
                    self._integrate(field, field.definition, nodes)
                elif isinstance(field.definition, Programme):
                    self._follow(field, field.definition, nodes)
                else:
                    self._name(field, nodes)

    def _along(
        self, field: Field, axis: int, axes: Sequence[int], nodes: Indices, moved: Indices
    ) -> Indices:
        """The nodes of a field that are at `nodes` on the other axes, and at `moved` on one."""
        places = np.zeros((len(nodes), 1), dtype=np.intp)
        for a in field.axes:
            position = moved if a == axis else nodes[:, axes.index(a), None]
            places = places * len(self.meshes[a].nodes) + position
        return places

    def _can_differentiate(self, field: Field) -> Mask:
        state, axis = field.definition.of, field.definition.axis
        nodes = self.nodes_of(field, np.arange(len(self.used(field))))
        stencil = self.meshes[axis].derivative(nodes[:, field.axes.index(axis)])[0]
        present = self.used(state) | self.known(state)[0]
        return np.asarray(present[self._along(state, axis, field.axes, nodes, stencil)].all(axis=1))

    def _differentiate(self, field: Field, derivative: Derivative, nodes: Indices) -> None:
        mesh, k = self.meshes[derivative.axis], field.axes.index(derivative.axis)
        nodes = nodes[nodes[:, k] != mesh.open_end]
        rows = self._new_rows(field, field.axes, nodes)
        (stencil, weights) = mesh.derivative(nodes[:, k])
        state = derivative.of
        neighbours = self._along(state, derivative.axis, field.axes, nodes, stencil)
        self._combine(state, neighbours, weights, rows)
        for time, amount in derivative.doses:
            # The element after a dose starts from the state plus the amount.
            after = stencil[:, 0] == np.abs(mesh.edges - time).argmin() * mesh.order
            if after.any():
                self._stamp_row(amount, rows[after], weights[after, 0])

    def _integrate(self, field: Field, integral: Quadrature, nodes: Indices) -> None:
        weights = np.tile(self.meshes[integral.axis].quadrature(), (len(nodes), 1))
        every = np.arange(weights.shape[1])
        places = self._along(integral.integrand, integral.axis, field.axes, nodes, every)
        self._combine(integral.integrand, places, weights, self._new_rows(field, field.axes, nodes))

    def _follow(self, field: Field, programme: Programme, nodes: Indices) -> None:
        if self.known(field)[0].all():
            return
        times = self.meshes[field.axes[0]].sample_times[nodes[:, 0]]
        which, weights = programme.schedule.weights(times)
        rows = np.tile(self._new_rows(field, field.axes, nodes)[:, None], which.shape[1])
        numbers = np.array([level if type(level) is float else 0.0 for level in programme.levels])
        terms = (numbers[which] * weights).ravel()
        self.linear.append(Linear(None, rows.ravel(), rows.ravel(), terms))
        for i, level in enumerate(programme.levels):
            if type(level) is not float and (chosen := (which == i) & (weights != 0)).any():
                self._stamp_row(level, rows[chosen], weights[chosen])

    def _name(self, field: Field, nodes: Indices) -> None:
        wanted = np.zeros(self.shape(field), dtype=bool)
        wanted[tuple(nodes.T)] = True
        meshes = [self.meshes[a] for a in field.axes]
        for piece in _merged(field.definition.equation.pieces(meshes)):
            if (kept := wanted[tuple(piece.nodes.T)]).any():
                piece = piece._replace(constants=piece.constants[kept], nodes=piece.nodes[kept])
                self._stamp(piece, field.axes, self._new_rows(field, field.axes, piece.nodes))

    def block_of(self, row: int) -> RowBlock:
        """For a row that is no output."""
        return self.blocks[bisect.bisect_right([block.first for block in self.blocks], row) - 1]

    def row_name(self, row: int) -> str:
        """A row that defines a derivative or an Expression has the name of that."""
        if not isinstance((block := self.block_of(row)).source, Equation | Field):
            return str(block.source.name)
        times = self.times(block.axes, block.nodes[row - block.first].tolist())
        return self.model.fields.shown(block.source.address, times)

    def constraint_names(self, rows: Sequence[int]) -> list[str]:
        """Of those among the rows that come from the user's constraints."""
        sources = ((self.block_of(row).source, row) for row in rows if row >= self.n_results)
        users = ((source, row) for source, row in sources if not isinstance(source, Field))
        return summarised((source.name, self.row_name(row)) for source, row in users)


def _merged(pieces: list[Piece]) -> Iterator[Piece]:
    """One piece for each formula."""
    alike: dict[Any, list[Piece]] = {}
    for piece in pieces:
        alike.setdefault((id(piece.formula), piece.is_extra), []).append(piece)
    for similar in alike.values():
        constants = np.vstack([p.constants for p in similar])
        nodes = np.vstack([p.nodes for p in similar])
        yield similar[0]._replace(constants=constants, nodes=nodes)

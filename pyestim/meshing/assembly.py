"""Turns a discretisation into the arrays that the compiler makes of a Pyomo model."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pyestim.meshing.discretisation import Discretisation, Linear, Stamp
from pyestim.meshing.fields import Coordinates, Field
from pyestim.meshing.formulas import Leaf, folded
from pyestim.meshing.radau import Mesh
from pyestim.model.shapes import Layout, Shape, Terms
from pyestim.support.arrays import Floats, Indices, Mask, sum_by
from pyestim.support.budget import spend
from pyestim.support.errors import ModelError, listing

_WORK_OF_STAMP, _WORK_OF_ROW = 1500, 10
_SLACK = 1e-6  # A constraint on fixed values alone may be off by this, as typed numbers are.

Values = dict[Field, Floats]  # over the nodes of each field; NaN where it has none


class Assembly:
    """The layout of one experiment. Its columns are the unknowns, then the other variables."""

    @np.errstate(all="ignore")
    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation = grid = discretisation
        spend(_WORK_OF_STAMP * (len(grid.stamps) + len(grid.linear)) + _WORK_OF_ROW * grid.n_rows)
        of_unknowns = [leaf.field for leaf in grid.model.unknowns]
        self.fields = list(dict.fromkeys([*of_unknowns, *grid.used_fields]))
        sizes = [math.prod(grid.shape(field)) for field in self.fields]
        self._starts = np.append(0, np.cumsum(sizes)).astype(np.intp)
        self._start_of = dict(zip(self.fields, self._starts.tolist(), strict=False))
        self._offsets: list[tuple[Indices, Floats]] = []
        self._linear: list[tuple[Indices, Indices, Floats]] = []
        self._terms: dict[Shape, list[tuple[Indices, Indices, Floats, Floats]]] = {}
        for block in grid.blocks:
            if isinstance(block.source, Field):
                places = grid.places(
                    Leaf(block.source, (None,) * len(block.axes)), block.axes, block.nodes
                )
                defining = block.first + np.arange(len(places))
                self._add_linear(Linear(block.source, places, defining, -np.ones(len(places))))
        for linear in grid.linear:
            self._add_linear(linear)
        for stamp in grid.stamps:
            self._add_stamp(stamp)
        self._lay_out()
        del self._offsets, self._linear, self._terms

    def _known(self, field: Field, places: Indices) -> tuple[Mask, Floats]:
        everywhere = self.discretisation.known(field)
        known, values = everywhere[0][places], everywhere[1][places]
        if np.isnan(values[known]).any():
            raise ModelError(
                f"{field.address.name()} is fixed or a Param, but has no value. Give it one."
            )
        return known, values

    def _add_linear(self, linear: Linear) -> None:
        field, places, rows, weights = linear
        if field is None:
            self._offsets.append((rows, weights))
            return
        known, values = self._known(field, places)
        self._offsets.append((rows[known], (weights * values)[known]))
        self._linear.append((rows[~known], self._start_of[field] + places[~known], weights[~known]))

    def _add_stamp(self, stamp: Stamp) -> None:
        leaves = [leaf.field for leaf in stamp.formula.leaves]
        known = [self._known(field, at) for field, at in zip(leaves, stamp.places, strict=True)]
        mixed = [mask for mask, _ in known if mask.any() and not mask.all()]
        kinds = np.zeros(len(stamp.rows), dtype=np.intp)
        if mixed:
            kinds = np.unique(np.packbits(mixed, axis=0), return_inverse=True, axis=1)[1].ravel()
        for kind in range(kinds.max(initial=-1) + 1):
            chosen = np.flatnonzero(kinds == kind)
            given = [values[chosen] if mask[chosen[0]] else None for mask, values in known]
            layout, constants, columns = folded(stamp.formula, stamp.constants[chosen], given)
            by_leaf = [self._start_of[leaves[k]] + stamp.places[k][chosen] for k in columns]
            ids = np.array(by_leaf, dtype=np.intp).reshape(-1, len(chosen)).T
            factors = layout.coefficients(constants) * stamp.weights[chosen, None]
            rows = stamp.rows[chosen]
            self._offsets.append((rows, factors[:, layout.offsets[:, 1]].sum(axis=1)))
            _, factor, column = layout.linear.T
            repeated = np.repeat(rows, len(column))
            self._linear.append((repeated, ids[:, column].ravel(), factors[:, factor].ravel()))
            for terms in layout.terms:
                count = len(rows) * len(terms.rows)
                self._terms.setdefault(terms.shape, []).append(
                    (
                        np.repeat(rows, len(terms.rows)),
                        ids[:, terms.columns].reshape(count, -1),
                        constants[:, terms.slots].reshape(count, -1),
                        factors[:, terms.coefficients].ravel(),
                    )
                )

    def _lay_out(self) -> None:
        grid = self.discretisation
        where, amounts = map(np.concatenate, zip(*self._offsets, strict=True))
        offsets = sum_by(where, amounts, grid.n_rows)
        rows, ids, factors = map(np.concatenate, zip(*self._linear, strict=True))
        stamped = self._terms.items()
        terms = {shape: [*map(np.concatenate, zip(*each, strict=True))] for shape, each in stamped}
        appearing = np.zeros(self._starts[-1], dtype=bool)
        has_variable = np.arange(grid.n_rows) < grid.n_results
        for term_rows, term_ids, *_ in ((rows, ids), *terms.values()):
            has_variable[term_rows], appearing[term_ids] = True, True
        nowhere = np.empty((1, 0), dtype=np.intp)
        leaves = grid.model.unknowns
        unknowns = [self._start_of[u.field] + grid.places(u, (), nowhere)[0] for u in leaves]
        appearing[unknowns] = False
        self.ids = np.append(unknowns, np.flatnonzero(appearing)).astype(np.intp)
        column = np.zeros(len(appearing), dtype=np.intp)
        column[self.ids] = np.arange(len(self.ids))

        limits = np.full((2, grid.n_rows), np.nan)
        for block in grid.blocks:
            limits[:, block.first : block.first + len(block.nodes)] = [[block.lower], [block.upper]]
        slack = _SLACK * (1 + np.abs(np.nan_to_num(limits, posinf=0, neginf=0)).max(axis=0))
        holds = (limits[0] - slack <= offsets) & (offsets <= limits[1] + slack)
        if len(broken := np.flatnonzero(~has_variable & ~holds)):
            raise ModelError(
                "the model is over-specified or infeasible. These constraints have only fixed "
                f"variables and do not hold: {listing(grid.constraint_names(broken.tolist()))}. "
                "Unfix a variable, or remove the constraint; one that contradicts the initial "
                "values can return Constraint.Skip there."
            )
        self.rows, self.limits = np.flatnonzero(has_variable), limits[:, has_variable]
        row = np.cumsum(has_variable) - 1

        # Each coefficient is a constant of its own. The first two of a layout are always ±1.
        numbers = [offsets[has_variable], factors, *(part[3] for part in terms.values())]
        n_factors = sum(map(len, numbers))
        numbers += [part[2].ravel() for part in terms.values()]
        slots = np.split(np.arange(sum(map(len, numbers))), np.cumsum([len(n) for n in numbers]))
        recipes = np.zeros((2 + n_factors, 4), dtype=np.intp)
        recipes[2:, 1], recipes[2:, 2:] = np.arange(n_factors), 1
        self.constants = np.concatenate(numbers)
        self.layout = Layout(
            n_rows=len(self.rows),
            n_columns=len(self.ids),
            n_lifted=0,
            offsets=np.column_stack([slots[0], 2 + slots[0]]),
            linear=np.column_stack([row[rows], 2 + slots[1], column[ids]]),
            terms=tuple(
                Terms(
                    shape,
                    row[part[0]],
                    column[part[1]],
                    slots[2 + len(terms) + k].reshape(part[2].shape),
                    2 + slots[2 + k],
                )
                for k, (shape, part) in enumerate(terms.items())
            ),
            recipes=recipes,
        )

    @cached_property
    def structure(self) -> tuple[Any, ...]:
        """Equal for experiments that can be evaluated together."""
        layout = self.layout
        terms = tuple((t.shape, t.rows.tobytes(), t.columns.tobytes()) for t in layout.terms)
        arrays = (layout.linear, self.ids, self._starts, self.limits[0] == self.limits[1])
        model = self.discretisation.model
        sizes = (len(model.unknowns), len(model.outputs), len(model.recording.measured))
        return terms, sizes, *(a.tobytes() for a in arrays)

    @cached_property
    def field_of(self) -> Indices:
        """For each column, the position of its field in `fields`."""
        return np.searchsorted(self._starts, self.ids, "right") - 1

    @cached_property
    def marching_order(self) -> Indices:
        """A key that sorts the columns by field, and along each in the direction of its mesh."""
        grid, keys = self.discretisation, []
        for field, start in self._start_of.items():
            order = np.arange(math.prod(grid.shape(field))).reshape(grid.shape(field))
            backwards = tuple(k for k, a in enumerate(field.axes) if grid.meshes[a].reverse)
            keys.append(start + np.flip(order, backwards).ravel())
        return np.concatenate(keys)[self.ids]

    def columns_at_ends(self, closed: bool = False) -> list[int]:
        """The scalars, and the variables at the open ends of all their axes, or at the `closed`."""
        grid, ids = self.discretisation, []
        for field, start in self._start_of.items():
            meshes = [grid.meshes[a] for a in field.axes]
            ends = [len(m.nodes) - 1 - m.open_end if closed else m.open_end for m in meshes]
            node = np.array([ends], dtype=np.intp)
            leaf = Leaf(field, (None,) * len(field.axes))
            ids.append(start + grid.places(leaf, field.axes, node)[0])
        return list(np.flatnonzero(np.isin(self.ids, ids)).tolist())

    def place(self, column: int) -> tuple[Field, Coordinates]:
        field, grid = self.fields[self.field_of[column]], self.discretisation
        node = grid.nodes_of(field, self.ids[[column]] - self._start_of[field])[0]
        return field, grid.times(field.axes, node.tolist())

    def gathered(self, values: Values) -> Floats:
        """The value of each column."""
        sizes = np.diff(self._starts)
        sized = zip(self.fields, sizes, strict=True)
        parts = [values[field] if field in values else np.full(n, np.nan) for field, n in sized]
        return np.concatenate(parts)[self.ids]

    def scattered(self, columns: Floats) -> Values:
        """The fields, from the value of each column and those that are known."""
        known = [self.discretisation.known(field) for field in self.fields]
        flat = np.concatenate([np.where(mask, values, np.nan) for mask, values in known])
        flat[self.ids] = columns
        return dict(zip(self.fields, np.split(flat, self._starts[1:-1]), strict=True))

    def elements_of_rows(self, axis: int) -> Indices:
        """For each row of the layout, its element on an axis; -1 if it is not on that axis."""
        grid = self.discretisation
        elements = np.full(grid.n_rows, -1)
        for block in grid.blocks:
            if axis in block.axes:
                nodes = block.nodes[:, block.axes.index(axis)]
                elements[block.first : block.first + len(nodes)] = grid.meshes[axis].owners[nodes]
        return elements[self.rows]


def transferred(values: Values, old: Sequence[Mesh], new: Sequence[Mesh]) -> Values:
    """Fields on other meshes, by the polynomials of the old ones."""
    stencils: dict[tuple[int, bool], tuple[Indices, Floats]] = {}
    result = {}
    for field, flat in values.items():
        array = flat.reshape([len(old[a].nodes) for a in field.axes])
        for k, a in enumerate(field.axes):
            if new[a] is old[a]:
                continue
            if (key := (a, a in field.state_of)) not in stencils:
                stencils[key] = old[a].interpolation(new[a].nodes, key[1])
            nodes, weights = stencils[key]
            parts = np.moveaxis(array, k, -1)[..., nodes] * weights
            array = np.moveaxis(np.where(weights == 0, 0.0, parts).sum(axis=-1), -1, k)
        result[field] = array.ravel()
    return result

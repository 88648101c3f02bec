"""Evaluates the rows of a layout, and their sparse derivatives, for many experiments at once."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyestim.model.kernels import Kernel, kernel_for
from pyestim.model.operators import POWER_OF_POSITIVE, VARIABLE
from pyestim.model.shapes import Layout
from pyestim.support.arrays import Floats, Indices
from pyestim.support.budget import spend

_SETTLED = 1e-13  # a relative change of a lifted variable that is round-off
_WORK_OF_CALL = 100  # for each kernel, and three times that for the solver that asks
_TRACE = 1e-30  # an amount at which only the lowest power of it counts


class Scatter:
    """Adds up the columns of an array by their targets. A target of -1 drops the column."""

    def __init__(self, targets: Indices, size: int) -> None:
        kept = np.flatnonzero(targets >= 0)
        order = kept[np.argsort(targets[kept], kind="stable")]
        starts = np.searchsorted(targets[order], np.arange(size + 1))
        self._matrix = sparse.csr_array((np.ones(len(order)), order, starts), (size, len(targets)))

    def __call__(self, values: Floats) -> Floats:
        return np.ascontiguousarray((self._matrix @ values.T).T)


def _joined(parts: list[Indices]) -> Indices:
    return np.concatenate([np.empty(0, dtype=np.intp), *(part.ravel() for part in parts)])


def _distinct(rows: Indices, columns: Indices, width: int) -> tuple[Indices, Indices, Indices]:
    """The distinct entries in row-major order, and which of them each given one is."""
    keys, which = np.unique(rows * np.int64(width) + columns, return_inverse=True)
    return keys // max(width, 1), keys % max(width, 1), which


class System:
    """Rows as functions of variables, for experiments of one structure.

    Every method takes `z` with one row of variables per instance, and `which`, the experiment
    whose constants each instance uses. An experiment may appear many times.
    """

    def __init__(
        self,
        layout: Layout,
        constants: Floats,
        row_order: Indices | None = None,
        column_order: Indices | None = None,
    ) -> None:
        """The orders list the layout's rows and columns as they are to appear here."""
        self.layout, self.constants = layout, constants
        self.row_order = np.arange(layout.n_rows) if row_order is None else row_order
        self.column_order = np.arange(layout.n_columns) if column_order is None else column_order
        self.n_rows, self.n_columns = len(self.row_order), len(self.column_order)
        row_at = np.argsort(self.row_order)
        column_at = np.full(layout.n_columns, -1)
        column_at[self.column_order] = np.arange(self.n_columns)
        lifted = np.arange(-layout.n_lifted, 0)
        self.lifted_rows, self.lifted_columns = row_at[lifted], column_at[lifted]

        coefficients = layout.coefficients(constants)
        offsets = Scatter(row_at[layout.offsets[:, 0]], self.n_rows)
        self.offsets = offsets(coefficients[:, layout.offsets[:, 1]])
        self._linear_factors = coefficients[:, layout.linear[:, 1]]
        self._linear_columns = column_at[layout.linear[:, 2]]
        self._term_rows = [row_at[terms.rows] for terms in layout.terms]
        self._term_columns = [column_at[terms.columns] for terms in layout.terms]
        self._term_numbers = [
            np.concatenate([constants[:, t.slots], coefficients[:, t.coefficients, None]], axis=2)
            for t in layout.terms
        ]

        linear_rows = row_at[layout.linear[:, 0]]
        pairs = zip(self._term_rows, self._term_columns, strict=True)
        rows = _joined([linear_rows, *(np.repeat(r, c.shape[1]) for r, c in pairs)])
        columns = _joined([self._linear_columns, *self._term_columns])
        self.jacobian_rows, self.jacobian_columns, entry = _distinct(rows, columns, self.n_columns)
        self._sum_values = Scatter(_joined([linear_rows, *self._term_rows]), self.n_rows)
        self._sum_entries = Scatter(entry, len(self.jacobian_rows))
        is_constant = (self._linear_factors != 0).all(axis=0)
        self.constant_entries = (linear_rows[is_constant], self._linear_columns[is_constant])
        self.sum_rows = Scatter(self.jacobian_rows, self.n_rows)
        self.sum_columns = Scatter(self.jacobian_columns, self.n_columns)
        self._in_runs: tuple[Indices, Floats, Floats] | None = None

    def deviating(self, factors: Floats | None, offsets: Floats | None) -> System:
        """With each parameter taken as factor · value + offset, by experiment. None undoes that."""
        system = copy.copy(self)
        vars(system).update(_kernels=self._kernels, _in_runs=None)
        if factors is not None and offsets is not None:
            columns = np.argsort(self.column_order)[: factors.shape[1]]
            system._in_runs = (columns, factors, offsets)
        return system

    def rearranged(self, experiments: Any, row_order: Indices, column_order: Indices) -> System:
        """For some of its experiments, and in other orders."""
        system = System(self.layout, self.constants[experiments], row_order, column_order)
        if self._in_runs is None:
            return system
        return system.deviating(*(array[experiments] for array in self._in_runs[1:]))

    def as_in_run(self, z: Floats, which: Indices) -> Floats:
        """`z` with the values that the parameters have in each instance's own equations."""
        if self._in_runs is None:
            return z
        (columns, factors, offsets), z = self._in_runs, z.copy()
        z[:, columns] = z[:, columns] * factors[which] + offsets[which]
        return z

    def _chained(self, entries: Floats, which: Indices, *sides: Indices) -> Floats:
        """Derivatives in `z`, from those in `as_in_run(z)`. `sides` are their columns."""
        if self._in_runs is not None:
            factors = np.ones((len(which), self.n_columns))
            factors[:, self._in_runs[0]] = self._in_runs[1][which]
            for columns in sides:
                entries *= factors[:, columns]
        return entries

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_kernels"}

    @cached_property
    def _kernels(self) -> list[Kernel]:
        return [kernel_for(terms.shape) for terms in self.layout.terms]

    def _evaluate(
        self, z: Floats, which: Indices, order: int, window: slice | None = None
    ) -> list[Floats]:
        spend(_WORK_OF_CALL * (3 + len(self._kernels)) + (1 + order) * len(z) * self.n_rows)
        results = []
        by_shape = (self._kernels, self._term_rows, self._term_columns, self._term_numbers)
        for kernel, rows, columns, numbers in zip(*by_shape, strict=True):
            if window is not None:
                inside = np.flatnonzero((rows >= window.start) & (rows < window.stop))
                # Powers of two, since a kernel is set up anew for each count of terms.
                inside = np.resize(inside, min(1 << len(inside).bit_length(), len(rows)))
                columns, numbers = columns[inside], numbers[:, inside]
            count, width = columns.shape
            arguments = np.empty((len(z), count, width + numbers.shape[2]))
            arguments[:, :, :width] = z.take(columns, axis=1)
            arguments[:, :, width:] = numbers[which]
            result = kernel.evaluate(arguments.reshape(-1, arguments.shape[2]), order)
            result = result.reshape(len(z), count, result.shape[1])
            if window is not None:
                result, part = np.zeros((len(z), len(rows), result.shape[2])), result
                result[:, inside] = part
            results.append(result)
        return results

    def _add_up(self, z: Floats, which: Indices, factors: Floats, terms: list[Floats]) -> Floats:
        parts = [factors * z.take(self._linear_columns, axis=1), *(t[:, :, 0] for t in terms)]
        return self.offsets[which] + self._sum_values(np.hstack(parts))

    def values(self, z: Floats, which: Indices) -> Floats:
        """The rows."""
        z = self.as_in_run(z, which)
        return self._add_up(z, which, self._linear_factors[which], self._evaluate(z, which, 0))

    def linearize(
        self, z: Floats, which: Indices, window: slice | None = None
    ) -> tuple[Floats, Floats]:
        """The rows, and the entries of the Jacobian at `jacobian_rows`, `jacobian_columns`.

        With a `window`, only those rows are right, which saves time.
        """
        z = self.as_in_run(z, which)
        terms, factors = self._evaluate(z, which, 1, window), self._linear_factors[which]
        parts = [factors, *(t[:, :, 1:].reshape(len(z), -1) for t in terms)]
        entries = self._chained(self._sum_entries(np.hstack(parts)), which, self.jacobian_columns)
        return self._add_up(z, which, factors, terms), entries

    @cached_property
    def _hessian_layout(self) -> tuple[Indices, Indices, Scatter]:
        patterns = [kernel.hessian_pattern for kernel in self._kernels]
        pairs = list(zip(self._term_columns, patterns, strict=True))
        first = _joined([columns[:, pattern[0]] for columns, pattern in pairs])
        second = _joined([columns[:, pattern[1]] for columns, pattern in pairs])
        lower_half = (np.maximum(first, second), np.minimum(first, second))
        rows, columns, entry = _distinct(*lower_half, self.n_columns)
        return rows, columns, Scatter(entry, len(rows))

    @property
    def hessian_pattern(self) -> tuple[Indices, Indices]:
        """Rows and columns of the lower half of the Hessian, in row-major order."""
        return self._hessian_layout[:2]

    def hessian(self, z: Floats, which: Indices, weights: Floats) -> Floats:
        """The entries of the Hessian of the weighted sum of the rows."""
        z, parts = self.as_in_run(z, which), [np.empty((len(z), 0))]
        for rows, entries in zip(self._term_rows, self._evaluate(z, which, 2), strict=True):
            weight = weights[:, rows, None]
            parts.append((np.where(weight == 0, 0.0, entries) * weight).reshape(len(z), -1))
        entries = self._hessian_layout[2](np.hstack(parts))
        return self._chained(entries, which, *self.hessian_pattern)

    @cached_property
    def bases(self) -> Indices:
        """The columns of amounts that are raised to a power, other than a small whole one."""
        found = [
            columns[:, terms.shape[node[1]][1]]
            for terms, columns in zip(self.layout.terms, self._term_columns, strict=True)
            for node in terms.shape
            if node[0] == POWER_OF_POSITIVE and terms.shape[node[1]][0] == VARIABLE
        ]
        return np.unique(_joined(found))

    @np.errstate(all="ignore")
    def orders_at_zero(self, z: Floats, which: Indices, least: float) -> Floats:
        """The lowest order above `least` that any term has in each of those. One for the rest."""
        z, orders = self.as_in_run(z, which).copy(), np.ones(z.shape)
        z[:, self.bases] = _TRACE
        for columns, terms in zip(self._term_columns, self._evaluate(z, which, 1), strict=True):
            trace = _TRACE * terms[:, :, 1:] / terms[:, :, :1]
            trace = np.where((trace > least) & np.isin(columns, self.bases), trace, 1.0)
            np.minimum.at(orders.T, columns, trace.transpose(1, 2, 0))
        return orders

    def failing_operations(self, z: Floats, which: Indices) -> set[Any]:
        """The operations in the terms whose value or gradient is not finite."""
        z = self.as_in_run(z, which)
        pairs = zip(self.layout.terms, self._evaluate(z, which, 1), strict=True)
        broken = (terms.shape for terms, results in pairs if not np.isfinite(results).all())
        return {node[0] for shape in broken for node in shape}

    def settle_lifted(self, z: Floats, which: Indices) -> Floats:
        """A copy of `z` in which each lifted variable has the value of its expression."""
        z = z.copy()
        for _ in range(len(self.lifted_rows) + 1 if len(self.lifted_rows) else 0):
            gap = self.values(z, which)[:, self.lifted_rows]
            gap = np.where(np.isfinite(gap), gap, 0.0)
            z[:, self.lifted_columns] += gap
            if (np.abs(gap) <= _SETTLED * np.abs(z[:, self.lifted_columns])).all():
                break
        return z

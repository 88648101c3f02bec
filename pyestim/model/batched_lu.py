"""Products and LU factors of many sparse matrices of one pattern, stacked along a diagonal."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyestim.model.system import Scatter
from pyestim.support.arrays import Floats, Indices, finite_rows, ratio

_PIVOT_THRESHOLD = 0.1  # the usual one: it keeps the planned order unless that is unstable


class Pattern:
    """A rectangular part of a row-major sparse pattern."""

    def __init__(self, rows: Indices, columns: Indices, height: slice, width: slice) -> None:
        inside = (rows >= height.start) & (rows < height.stop)
        inside &= (columns >= width.start) & (columns < width.stop)
        self.entries = np.flatnonzero(inside)
        self.rows, self.columns = rows[inside] - height.start, columns[inside] - width.start
        self.shape = (height.stop - height.start, width.stop - width.start)
        self._stacked = (0, np.empty(0, np.int32), np.zeros(1, np.int32))

    def indices(self, count: int) -> tuple[Indices, Indices]:
        """CSR indices and row starts of `count` copies, which are a prefix of those of more."""
        size, (height, width) = len(self.entries), self.shape
        known, columns, starts = self._stacked
        if count > known:
            copies = np.arange(count, dtype=np.int32)[:, None]
            columns = (self.columns.astype(np.int32) + width * copies).ravel()
            first = np.searchsorted(self.rows, np.arange(height)).astype(np.int32)
            starts = np.append(first + size * copies, np.int32(size * count))
            self._stacked = (count, columns, starts)
        return columns[: size * count], starts[: height * count + 1]

    def matrix(self, entries: Floats) -> sparse.csr_array:
        """The block-diagonal matrix, given each instance's entries of the whole pattern."""
        count, (height, width) = len(entries), self.shape
        data = entries.take(self.entries, axis=1).ravel()
        return sparse.csr_array((data, *self.indices(count)), (height * count, width * count))

    def times(self, entries: Floats, vectors: Floats) -> Floats:
        """Each instance's matrix times its own block of columns."""
        count, width, depth = vectors.shape
        product = self.matrix(entries) @ vectors.reshape(count * width, depth)
        return product.reshape(count, self.shape[0], depth)


class SquarePattern(Pattern):
    """A square part with a full diagonal, in block lower-triangular order."""

    def __init__(self, rows: Indices, columns: Indices, span: slice) -> None:
        super().__init__(rows, columns, span, span)
        self.size = self.shape[0]
        self.is_diagonal = len(self.entries) == self.size
        if not self.is_diagonal:
            self.sum_rows = Scatter(self.rows, self.size)
            self.sum_columns = Scatter(self.columns, self.size)


class Factors:
    """SuperLU's factors of each instance. `regular` is False for one singular or not finite."""

    def __init__(self, pattern: SquarePattern, entries: Floats) -> None:
        self._pattern = pattern
        data = entries.take(pattern.entries, axis=1)
        self.regular = finite_rows(data)
        if pattern.is_diagonal:
            self.regular &= (data != 0).all(axis=1)
            self._scale = ratio(1.0, data)
            return
        # Pivots are chosen among the variables, so their units must not decide.
        size = np.abs(data)
        size *= ratio(1.0, pattern.sum_rows(size)).take(pattern.rows, axis=1)
        self._scale = ratio(1.0, pattern.sum_columns(size))
        data *= self._scale.take(pattern.columns, axis=1)
        self.regular &= finite_rows(data) & self._scale.all(axis=1)
        lu = self._factor_regular(data)
        if lu is None:
            self._mark_singular(data, 0, len(data))
            lu = self._factor_regular(data)
        self._lu = lu

    def _factor_regular(self, data: Floats) -> Any:
        if not self.regular.all():
            data[~self.regular] = self._pattern.rows == self._pattern.columns
        return self._factor(data)

    def _factor(self, data: Floats) -> Any:
        # Rows in CSR are the columns of the transpose. That is upper block-triangular, so pivots
        # stay within their blocks; and the blocks are too small to gain from supernodes.
        size = self._pattern.size * len(data)
        matrix = sparse.csc_array((data.ravel(), *self._pattern.indices(len(data))), (size, size))
        matrix.has_canonical_format = True
        try:
            options = {"diag_pivot_thresh": _PIVOT_THRESHOLD, "relax": 1, "panel_size": 1}
            return splu(matrix, "NATURAL", **options)
        except RuntimeError:
            return None

    def _mark_singular(self, data: Floats, start: int, stop: int) -> None:
        if stop - start == 1:
            self.regular[start] = False
            return
        middle = (start + stop) // 2
        for low, high in ((start, middle), (middle, stop)):
            if self._factor(data[low:high]) is None:
                self._mark_singular(data, low, high)

    def pivots(self) -> tuple[Floats, Floats]:
        """The pivot of each equation, and the scale of each state that they are for."""
        return self._lu.U.diagonal().reshape(self._scale.shape), self._scale

    def _through_lu(self, rhs: Floats, transpose: str) -> Floats:
        finite = finite_rows(rhs)
        # A NaN would leak through the zeros of a supernode into the next instance.
        clean = rhs if finite.all() else np.where(finite[:, None, None], rhs, 0.0)
        solved = self._lu.solve(clean.reshape(-1, rhs.shape[2]), transpose).reshape(rhs.shape)
        solved[~finite] = np.nan
        return solved

    def solve(self, rhs: Floats) -> Floats:
        """A⁻¹ rhs, for rhs of shape (instances, size, columns)."""
        solved = rhs if self._pattern.is_diagonal else self._through_lu(rhs, "T")
        return solved * self._scale[:, :, None]

    def solve_transposed(self, rhs: Floats) -> Floats:
        """A⁻ᵀ rhs."""
        scaled = rhs * self._scale[:, :, None]
        return scaled if self._pattern.is_diagonal else self._through_lu(scaled, "N")

"""A symmetric matrix that couples each block only with itself and with the border.

That is the shape of JᵀJ. It is solved block by block, which leaves a small dense matrix for the
border: the Schur complement.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyestim.matrices.blocks import Blocks
from pyestim.matrices.bordered import Bordered
from pyestim.support.arrays import Floats, Indices, Mask, diagonals, ratio, sum_by
from pyestim.support.tolerances import LAST_DIGITS


@dataclass(frozen=True, eq=False)
class Arrowhead:
    """A packed row for each column. In a batch, `values` has a first axis for the members.

    The border's rows leave out their entries in the blocks, which the blocks' rows have.
    """

    values: Floats
    blocks: Blocks

    @classmethod
    def whole(cls, matrix: Floats) -> Arrowhead:
        return cls(matrix, Blocks.whole(matrix.shape[-1]))

    @classmethod
    def identity(cls, blocks: Blocks, times: float = 1.0) -> Arrowhead:
        return cls(np.zeros((blocks.size, blocks.width)), blocks).plus_diagonal(times)

    @classmethod
    def product(cls, left: Bordered, right: Bordered | None = None) -> Arrowhead:
        """leftᵀ·right, which must be symmetric. The default is leftᵀ·left."""
        blocks, ours, theirs = left.blocks, left.values, (left if right is None else right).values
        if blocks.is_whole:
            return cls(ours.swapaxes(-1, -2) @ theirs, blocks)
        shared, local = ours[..., : blocks.shared], ours[..., blocks.shared :]
        columns = (local * theirs[..., [k]] for k in range(blocks.width))
        values = np.stack([blocks.collect_local(each, left.of_row) for each in columns], axis=-1)
        corner = shared.swapaxes(-1, -2) @ theirs[..., : blocks.shared]
        values[..., blocks.border, : blocks.shared] = corner
        return cls(values, blocks)

    @classmethod
    def of_parts(
        cls, blocks: Blocks, size: int, member: Indices, columns: Indices, parts: Floats
    ) -> Arrowhead:
        """A batch of that size, from small matrices over some columns of one member each."""
        rows = member[:, None] * blocks.size + columns
        where = rows[:, :, None] * blocks.width + blocks.place[columns][:, None, :]
        shape = (size, blocks.size, blocks.width)
        values = sum_by(where, parts, size * blocks.size * blocks.width).reshape(shape)
        if not blocks.is_whole:
            values[:, blocks.border, blocks.shared :] = 0.0
        return cls(values, blocks)

    def __getitem__(self, members: Any) -> Arrowhead:
        return Arrowhead(self.values[members], self.blocks)

    def __add__(self, other: Arrowhead) -> Arrowhead:
        return Arrowhead(self.values + other.values, self.blocks)

    def __mul__(self, factor: float) -> Arrowhead:
        return Arrowhead(self.values * factor, self.blocks)

    @property
    def _rows(self) -> Bordered:
        return Bordered(self.values, self.blocks.of_column, self.blocks)

    @property
    def dense(self) -> Floats:
        matrix, border = self._rows.dense, self.blocks.border
        if not self.blocks.is_whole:
            matrix[border] = matrix[:, border].T
        return matrix

    @property
    def diagonal(self) -> Floats:
        return self.values[..., np.arange(self.blocks.size), self.blocks.place]

    @property
    def is_finite(self) -> Mask:
        return np.asarray(np.isfinite(self.values.sum(axis=(-1, -2))))

    def plus_diagonal(self, added: Any) -> Arrowhead:
        values = self.values.copy()
        values[..., np.arange(self.blocks.size), self.blocks.place] += added
        return Arrowhead(values, self.blocks)

    def scaled(self, unit: Floats) -> Arrowhead:
        """With each row and each column times its unit."""
        across = self.blocks.spread(unit, self.blocks.of_column)
        return Arrowhead(self.values * unit[..., None] * across, self.blocks)

    def only(self, kept: Mask) -> Arrowhead:
        """With zeros in the other rows and columns."""
        across = self.blocks.spread(kept, self.blocks.of_column)
        return Arrowhead(np.where(kept[..., None] & across, self.values, 0.0), self.blocks)

    def times(self, vector: Floats) -> Floats:
        product, blocks = self._rows.times(vector), self.blocks
        if not blocks.is_whole:
            inner = vector.copy()
            inner[..., blocks.border] = 0.0
            sides = self.values[..., : blocks.shared]
            product[..., blocks.border] += (inner[..., None, :] @ sides)[..., 0, :]
        return product

    def between(self, rows: Bordered) -> Floats:
        """The diagonal of rows·self·rowsᵀ. Plain rows may have entries in any number of blocks."""
        blocks = self.blocks
        if rows.blocks.is_whole and not blocks.is_whole:
            return np.array([row @ self.times(row) for row in rows.values])
        shared, local = np.split(rows.values, [blocks.shared], axis=1)
        total = ((shared @ self.values[blocks.border, : blocks.shared]) * shared).sum(axis=1)
        if not blocks.is_whole:
            inner = blocks.rows_of_blocks(self.values)[rows.of_row]
            total += np.einsum("nk,nkw,nw->n", local, inner, np.hstack([2 * shared, local]))
        return np.asarray(total)

    def across(self, left: Bordered, right: Bordered) -> Floats:
        """left·self·rightᵀ, as a plain matrix. Rows of two blocks meet only in the border."""
        blocks, shared = self.blocks, self.blocks.shared
        ours, theirs = left.values[:, :shared], right.values[:, :shared]
        corner = ours @ self.values[blocks.border, :shared]
        if blocks.is_whole:
            return corner @ theirs.T
        by_block = blocks.rows_of_blocks(self.values)
        of_left = np.einsum("nk,nkw->nw", left.values[:, shared:], by_block[left.of_row])
        of_right = np.einsum("nk,nkw->nw", right.values[:, shared:], by_block[right.of_row])
        corner += of_left[:, :shared]
        matrix = np.hstack([corner, ours]) @ np.hstack([theirs, of_right[:, :shared]]).T
        i, j = np.nonzero(left.of_row[:, None] == right.of_row)
        matrix[i, j] += (of_left[i, shared:] * right.values[j, shared:]).sum(axis=1)
        return matrix

    def _parts(self) -> tuple[Floats, Floats, Floats]:
        """The border's own square, each block's coupling to it, and each block's own square."""
        blocks = self.blocks
        sides, squares = np.split(blocks.rows_of_blocks(self.values), [blocks.shared], axis=-1)
        # The padding gets eigenvalues that sort after all the real ones.
        largest = np.abs(squares).sum(axis=(-1, -2))[..., None]
        is_padding = blocks.local == blocks.size
        diagonals(squares)[:] += is_padding * np.where(largest > 0, 2 * largest, 1)
        return self.values[..., blocks.border, : blocks.shared], sides, squares

    def _over_columns(self, shared: Floats, local: Floats) -> Floats:
        """Rows for the border and for each block, in the order of the columns."""
        blocks = self.blocks
        rows = np.empty((*shared.shape[:-2], blocks.size + 1, shared.shape[-1]))
        rows[..., blocks.border, :], rows[..., blocks.local, :] = shared, local
        return rows[..., :-1, :]

    def solve(self, vector: Floats) -> Floats:
        """For a matrix that is positive definite."""
        blocks = self.blocks
        if blocks.is_whole:
            return np.asarray(np.linalg.solve(self.values, vector[..., None])[..., 0], dtype=float)
        corner, sides, squares = self._parts()
        local = blocks.of_blocks(vector)[..., None]
        solved = np.linalg.solve(squares, np.concatenate([sides, local], axis=-1))
        taken = _summed_product(sides, solved)
        left = vector[..., blocks.border, None] - taken[..., -1:]
        shared: Any = np.linalg.solve(corner - taken[..., :-1], left)
        inner = solved[..., -1:] - solved[..., :-1] @ shared[..., None, :, :]
        return self._over_columns(shared, inner)[..., 0]

    def diagonalised(self) -> tuple[Floats, Bordered]:
        """Values and vectors V such that Vᵀ·self·V is diagonal: without blocks, the eigenvectors.

        With blocks, as many values are positive, zero and negative as there are such eigenvalues.
        """
        blocks = self.blocks
        corner, sides, squares = self._parts()
        eigenvalues, within = np.linalg.eigh(squares)
        least = LAST_DIGITS * np.abs(eigenvalues).max(axis=-1, keepdims=True, initial=0.0)
        inverse = np.where(np.abs(eigenvalues) > least, ratio(1.0, eigenvalues), 0.0)
        follows = -(within * inverse[..., None, :]) @ (within.swapaxes(-1, -2) @ sides)
        shared, across = np.linalg.eigh(corner + _summed_product(sides, follows))
        inner = np.concatenate([follows @ across[..., None, :, :], within], axis=-1)
        inner[..., blocks.shared :] *= (blocks.local != blocks.size)[:, None, :]
        vectors = self._over_columns(blocks.padded(across), inner)
        values = self._over_columns(shared[..., None], eigenvalues[..., None])[..., 0]
        return values, Bordered(vectors, blocks.of_column, blocks)

    @property
    def eigenvalues(self) -> Floats:
        """In no order. With blocks, those of each block and of the Schur complement."""
        if self.blocks.is_whole:
            return np.asarray(np.linalg.eigvalsh(self.values), dtype=float)
        return self.diagonalised()[0]


def _summed_product(left: Floats, right: Floats) -> Floats:
    """leftᵀ·right, summed over the blocks."""
    *lead, count, size, _ = left.shape
    left, right = (side.reshape(*lead, count * size, side.shape[-1]) for side in (left, right))
    return left.swapaxes(-1, -2) @ right

"""A matrix whose rows each have entries in the border, and in one block at most."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyestim.matrices.blocks import BORDER, Blocks
from pyestim.support.arrays import Floats, Indices, Mask, any_along


@dataclass(frozen=True, eq=False)
class Bordered:
    """Packed rows, and the block of each. In a batch, `values` has a first axis for the members."""

    values: Floats
    of_row: Indices
    blocks: Blocks

    @classmethod
    def whole(cls, matrix: Floats) -> Bordered:
        return cls.in_border(matrix, Blocks.whole(matrix.shape[-1]))

    @classmethod
    def in_border(cls, matrix: Floats, blocks: Blocks) -> Bordered:
        """From a plain matrix that has no entry in any block."""
        return cls(blocks.packed(matrix), np.full(matrix.shape[-2], BORDER), blocks)

    def __len__(self) -> int:
        return len(self.of_row)

    @property
    def n_columns(self) -> int:
        return self.blocks.size

    @cached_property
    def dense(self) -> Floats:
        """The plain matrix, whose size goes with the square of the number of runs."""
        blocks = self.blocks
        if blocks.is_whole:
            return self.values
        matrix = np.zeros((len(self), blocks.size + 1))
        matrix[:, blocks.border] = self.values[:, : blocks.shared]
        entries = (np.arange(len(self))[:, None], blocks.local[self.of_row])
        matrix[entries] = self.values[:, blocks.shared :]
        return matrix[:, :-1]

    def with_values(self, values: Floats) -> Bordered:
        return replace(self, values=values)

    def rows(self, chosen: Any) -> Bordered:
        return Bordered(self.values[..., chosen, :], self.of_row[chosen], self.blocks)

    def shared_columns(self, chosen: Mask | Indices) -> Floats:
        """Some columns of the border, as a plain matrix."""
        return self.values[:, self.blocks.place[chosen]]

    def above(self, other: Bordered) -> Bordered:
        """These rows, and then those of a matrix with the same columns."""
        values = np.concatenate([self.values, other.values], axis=-2)
        return Bordered(values, np.append(self.of_row, other.of_row), self.blocks)

    def scaled(self, columns: Floats | Mask) -> Bordered:
        return self.with_values(self.values * self.blocks.spread(columns, self.of_row))

    def scaled_rows(self, factors: Floats | Mask) -> Bordered:
        return self.with_values(self.values * factors[..., None])

    @property
    def row_squares(self) -> Floats:
        return np.asarray((self.values**2).sum(axis=-1))

    @property
    def row_lengths(self) -> Floats:
        return np.sqrt(self.row_squares)

    @property
    def column_lengths(self) -> Floats:
        return np.sqrt(self.blocks.collect(self.values**2, self.of_row))

    @property
    def nonzero_rows(self) -> Mask:
        return any_along(self.values, -1)

    @property
    def nonzero_columns(self) -> Mask:
        return self.blocks.collect(np.abs(self.values), self.of_row) != 0

    def row_products(self, other: Bordered) -> Floats:
        """The inner product of each row with the same row of another matrix."""
        products = self.values * other.values
        products[self.of_row != other.of_row, self.blocks.shared :] = 0.0
        return np.asarray(products.sum(axis=1))

    def times(self, vector: Floats) -> Floats:
        if self.blocks.is_whole:
            return (self.values @ vector[..., None])[..., 0]
        return np.asarray(self.scaled(vector).values.sum(axis=-1))

    def transposed_times(self, vector: Floats) -> Floats:
        if self.blocks.is_whole:
            return (vector[..., None, :] @ self.values)[..., 0, :]
        return self.blocks.collect(self.values * vector[..., None], self.of_row)

    def __matmul__(self, other: Bordered) -> Bordered:
        """The rows of `other` must be in the blocks that these columns are in."""
        blocks = self.blocks
        values = self.values[:, : blocks.shared] @ other.values[blocks.border]
        if not blocks.is_whole:
            local = blocks.rows_of_blocks(other.values)
            for k, column in enumerate(self.values[:, blocks.shared :].T):
                values += column[:, None] * local[self.of_row, k]
        return Bordered(values, self.of_row, other.blocks)

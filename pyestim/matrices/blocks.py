"""Which columns of a matrix belong to one run alone.

A measurement depends on the shared variables, and on the local ones of its own run. So a row needs
room only for the *border*, which all runs have, and for one *block*. A *packed* row has the
border's entries and then the block's, padded with zeros to the size of the largest block. Without
blocks, all columns are in the border and a packed matrix is the plain one.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from pyestim.support.arrays import Floats, Indices, Mask, sum_by

BORDER = -1  # the block of a column that has none, and of a row that has entries in no block
FEWEST_IN_BLOCKS = 100  # With fewer local variables, plain matrices are as quick.
_OUTSIZED = 4  # times the median; such a block would pad all the others


class Blocks:
    """`of_column` is the block of each column, among `count` blocks of which some may be empty."""

    def __init__(self, of_column: Indices, count: int) -> None:
        self.of_column, self.size = of_column, len(of_column)
        self.border = np.flatnonzero(of_column == BORDER)
        inner = np.argsort(of_column, kind="stable")[len(self.border) :]
        block = of_column[inner]
        place = np.arange(len(inner)) - np.searchsorted(block, block)
        # The columns of each block, padded with `size`. The last row is for BORDER.
        self.local = np.full((count + 1, place.max(initial=-1) + 1), self.size)
        self.local[block, place] = inner
        self.shared, self.is_whole = len(self.border), not len(inner)
        self.width = self.shared + self.local.shape[1]
        self.place = np.empty(self.size, dtype=np.intp)  # of each column in a packed row
        self.place[self.border], self.place[inner] = np.arange(self.shared), self.shared + place

    @staticmethod
    @functools.lru_cache(maxsize=64)
    def whole(size: int) -> Blocks:
        return Blocks(np.full(size, BORDER), 0)

    @staticmethod
    def by_owner(owner: Indices, count: int, coupled: Mask) -> Blocks:
        """A block for each run, if that pays. The `coupled` variables join the border."""
        block = np.where(coupled, BORDER, owner)
        sizes = np.bincount(block[block != BORDER], minlength=count)
        if sizes.any():
            block[(sizes > _OUTSIZED * np.median(sizes[sizes > 0]))[block]] = BORDER
        return Blocks(block, count) if Blocks.would_pay(block) else Blocks.whole(len(owner))

    @staticmethod
    def would_pay(of_column: Indices) -> bool:
        return bool(np.count_nonzero(of_column != BORDER) >= FEWEST_IN_BLOCKS)

    @property
    def count(self) -> int:
        return len(self.local) - 1

    def of_blocks(self, vector: Any) -> Any:
        """The entries of a vector over the columns, with a row for each block and for BORDER."""
        last = np.zeros((*vector.shape[:-1], 1), dtype=vector.dtype)
        return np.concatenate([vector, last], axis=-1)[..., self.local]

    def rows_of_blocks(self, matrix: Floats) -> Floats:
        """The same for a matrix that has a row for each column."""
        last = np.zeros((*matrix.shape[:-2], 1, matrix.shape[-1]))
        return np.concatenate([matrix, last], axis=-2)[..., self.local, :]

    def spread(self, vector: Any, of_row: Indices) -> Any:
        """A vector over the columns, as it lines up with each packed row."""
        if self.is_whole:
            return vector[..., None, :]
        local = self.of_blocks(vector)[..., of_row, :]
        shared = np.broadcast_to(vector[..., None, self.border], (*local.shape[:-1], self.shared))
        return np.concatenate([shared, local], axis=-1)

    def collect(self, packed: Floats, of_row: Indices) -> Floats:
        """The sum of each column."""
        if self.is_whole:
            return np.asarray(packed.sum(axis=-2))
        sums = self.collect_local(packed[..., self.shared :], of_row)
        sums[..., self.border] = packed[..., : self.shared].sum(axis=-2)
        return sums

    def collect_local(self, entries: Floats, of_row: Indices) -> Floats:
        """The same from the entries in the blocks alone."""
        lead, size = entries.shape[:-2], self.size + 1
        where = np.arange(math.prod(lead))[:, None] * size + self.local[of_row].ravel()
        return sum_by(where, entries, len(where) * size).reshape(*lead, size)[..., :-1]

    def padded(self, shared: Floats) -> Floats:
        """Packed rows that have these entries in the border, and none in a block."""
        if self.is_whole:
            return shared
        zeros = np.zeros((*shared.shape[:-1], self.local.shape[1]))
        return np.concatenate([shared, zeros], axis=-1)

    def packed(self, rows: Floats) -> Floats:
        """Plain rows that have no entry in any block."""
        return rows if self.is_whole else self.padded(rows[..., self.border])

"""Least squares that has the gradient and the information of a joint likelihood at one point."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyestim.likelihood.random_effects import Runs
from pyestim.likelihood.terms import Loss, LossValues
from pyestim.likelihood.weights import Weights
from pyestim.support.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class ShiftedSquares(Loss):
    """The square of each whitened residual plus an offset."""

    offsets: Floats

    def __call__(self, white: Floats, measured: Floats, rows: Indices) -> LossValues:
        return super().__call__(white + self.offsets[rows], measured, rows)


class Shrinking(NamedTuple):
    """I - U·Uᵀ within each run, which whitens the scatter between runs in linear time."""

    runs: Runs
    factor: Floats  # U

    @classmethod
    def of(cls, runs: Runs, spread: Floats) -> Shrinking:
        """The inverse root of I + `spread`·`spread`ᵀ."""
        values, vectors = np.linalg.eigh(runs.products(spread[None], spread[None])[0])
        root = np.sqrt(1 + values.clip(0))
        mixed = (vectors / np.sqrt(root * (1 + root))[:, None, :])[runs.of_row]
        return cls(runs, (spread[:, None, :] @ mixed)[:, 0])

    def apply(self, rows: Indices, columns: Floats) -> Floats:
        if rows.ndim == 1:
            along = self.runs.products(self.factor[None], columns[None])[0]
            return columns - (self.factor[:, None, :] @ along[self.runs.of_row])[:, 0]
        factor = self.factor[rows]
        return columns - factor @ (factor.transpose(0, 2, 1) @ columns)

    def matrix(self) -> sparse.csr_array:
        count, width = self.factor.shape
        columns = (width * self.runs.of_row[:, None] + np.arange(width)).ravel()
        factor = sparse.csr_array((self.factor.ravel(), columns, width * np.arange(count + 1)))
        return sparse.csr_array(sparse.eye_array(count) - factor @ factor.T)


@dataclass(frozen=True, eq=False)
class MixedWeights(Weights):
    """Errors are divided by `sigma`, and then multiplied by the other three in turn."""

    mixers: sparse.csr_array | None = None
    factors: Floats | None = None
    shrinking: Shrinking | None = None

    @property
    def is_correlated(self) -> bool:
        return self.mixers is not None or self.shrinking is not None

    def whiten(self, rows: Indices, values: Floats) -> Floats:
        if not values.size:
            return values
        columns = self._mixed(rows, super().whiten(rows, values).reshape(*rows.shape, -1), False)
        return self._shrunk(rows, self._scaled(rows, columns)).reshape(values.shape)

    def whiten_transposed(self, rows: Indices, white: Floats) -> Floats:
        if not white.size:
            return white
        columns = self._scaled(rows, self._shrunk(rows, white.reshape(*rows.shape, -1)))
        return super().whiten(rows, self._mixed(rows, columns, True).reshape(white.shape))

    @cached_property
    def mixing_matrix(self) -> sparse.csr_array:
        factors = np.ones(len(self.sigma)) if self.factors is None else self.factors
        matrix = sparse.diags_array(factors)
        matrix = matrix if self.mixers is None else matrix @ self.mixers
        matrix = matrix if self.shrinking is None else self.shrinking.matrix() @ matrix
        return sparse.csr_array(matrix)

    def _scaled(self, rows: Indices, columns: Floats) -> Floats:
        return columns if self.factors is None else columns * self.factors[rows, None]

    def _shrunk(self, rows: Indices, columns: Floats) -> Floats:
        return columns if self.shrinking is None else self.shrinking.apply(rows, columns)

    def _mixed(self, rows: Indices, columns: Floats, transposed: bool) -> Floats:
        if (matrix := self.mixers) is None:
            return columns
        if rows.ndim == 2:  # An experiment may come more than once, so each gets its own block.
            part = matrix[rows.ravel()]
            moves = (np.arange(len(rows)) * rows.shape[1] - rows[:, 0]).repeat(rows.shape[1])
            sources = part.indices + moves.repeat(np.diff(part.indptr))
            matrix = sparse.csr_array((part.data, sources, part.indptr), (rows.size, rows.size))
        flat = columns.reshape(rows.size, -1)
        return ((matrix.T if transposed else matrix) @ flat).reshape(columns.shape)

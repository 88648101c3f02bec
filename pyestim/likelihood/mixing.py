"""Removes the correlations of errors of unit size, by a sparse triangular matrix.

Each row gives one error's surprise, given those before it. Arrays have a first axis for the members
of a batch.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyestim.likelihood.scales import NoiseParameter
from pyestim.records import Data
from pyestim.support.arrays import Floats, Indices
from pyestim.support.errors import DataError


class Mixer:
    """A subclass gives the entries of the matrix, as a function of its parameters."""

    def __init__(self, name: str, rows: Indices, targets: Indices, sources: Indices) -> None:
        """The matrix is over `rows`. Its entries are at `targets` and `sources` among those."""
        self.name, self.rows = name, rows
        self.parameters: list[NoiseParameter] = []
        self._order = np.lexsort((sources, targets))
        targets, self.sources = targets[self._order], sources[self._order]
        self.starts = np.searchsorted(targets, np.arange(len(rows)))
        self.diagonal = np.flatnonzero(targets == self.sources)

    def entries(self, values: Floats, by_values: bool) -> tuple[Floats, Floats]:
        """In the order that they were declared in; and if asked, derivatives along a last axis."""
        raise NotImplementedError

    def first_guess(self, errors: Floats) -> Floats:
        return np.empty(0)

    def check(self, residuals: Floats | None) -> None:
        """Refuse data that it cannot describe, given their residuals if there are any yet."""

    def carried(self, values: Floats, fitted: Data, planned: Data, matrix: Floats) -> Floats:
        """The correlations of a further run: `matrix`, which later mixers gave, with its own."""
        raise NotImplementedError

    def at(self, values: Floats, by_values: bool = False) -> "Mixing":
        entries, slopes = (part[:, self._order] for part in self.entries(values, by_values))
        members, size = np.arange(len(values))[:, None], len(self.rows)
        columns = (self.sources + size * members).ravel()
        starts = np.append(self.starts + len(self.sources) * members, entries.size)
        matrix = sparse.csr_array((entries.ravel(), columns, starts), (size * len(values),) * 2)
        return Mixing(self, matrix, entries[:, self.diagonal], slopes)


class Mixing(NamedTuple):
    """A mixer at some values of its parameters."""

    mixer: Mixer
    matrix: sparse.csr_array  # the members' matrices along a diagonal
    diagonal: Floats
    slopes: Floats

    def apply(self, values: Floats, transposed: bool = False) -> Floats:
        """To columns over all measurements. Those that it is not about stay as they are."""
        of_mixer, matrix = values[:, self.mixer.rows], self.matrix.T if transposed else self.matrix
        mixed = values.copy()
        flat = of_mixer.reshape(matrix.shape[0], of_mixer.shape[2])
        mixed[:, self.mixer.rows] = (matrix @ flat).reshape(of_mixer.shape)
        return mixed

    def undo(self, values: Floats) -> Floats:
        """The inverse of `apply`, for one member and any number of columns."""
        rows, mixed = self.mixer.rows, values.copy()
        mixed[rows] = splu(self.matrix.tocsc()).solve(values[rows])
        return mixed

    def derivative(self, values: Floats) -> Floats:
        """Of its own rows of `apply` to one column, in each of its parameters."""
        products = self.slopes * values[:, self.mixer.rows[self.mixer.sources], None]
        return np.add.reduceat(products, self.mixer.starts, axis=1)

    @property
    def diagonal_slopes(self) -> Floats:
        """Of the logarithms of the diagonal."""
        return self.slopes[:, self.mixer.diagonal] / self.diagonal[:, :, None]


class GivenMixer(Mixer):
    """Correlations that are known."""

    def __init__(self, name: str, rows: Indices, matrix: sparse.coo_array) -> None:
        super().__init__(name, rows, matrix.row, matrix.col)
        self._entries = matrix.data

    def entries(self, values: Floats, by_values: bool) -> tuple[Floats, Floats]:
        shape = (len(values), len(self._entries))
        return np.broadcast_to(self._entries, shape), np.empty((*shape, 0))

    def carried(self, values: Floats, fitted: Data, planned: Data, matrix: Floats) -> Floats:
        rows, places, theirs = like_a_fitted_run(fitted, self.rows, planned)
        white = 1.0 * (np.arange(len(fitted))[:, None] == theirs)
        root = self.at(values[None]).undo(white)[theirs[places]]
        matrix[np.ix_(rows, rows)] = root @ root.T
        return matrix


def like_a_fitted_run(fitted: Data, rows: Indices, data: Data) -> tuple[Indices, Indices, Indices]:
    """The latest run among `rows` that was measured as the planned one will be.

    The results are the planned rows, their places in that run, and the rows of that run.
    """
    outputs = {fitted.output[i] for i in rows}
    alike = np.flatnonzero([output in outputs for output in data.output])
    runs = [rows[fitted.experiment[rows] == e] for e in np.unique(fitted.experiment[rows])[::-1]]
    wanted = [(data.output[i], data.place[i], data.replicate[i]) for i in alike]
    for theirs in runs:
        keys = ((fitted.output[i], fitted.place[i], fitted.replicate[i]) for i in theirs)
        places = {key: k for k, key in enumerate(keys)}
        if all(key in places for key in wanted):
            return alike, np.array([places[key] for key in wanted], dtype=np.intp), theirs
    for theirs in runs:
        if [fitted.output[i] for i in theirs] == [data.output[i] for i in alike]:
            return alike, np.arange(len(alike)), theirs
    raise DataError(
        "the fit's noise is Correlated, and none of its matrices is for the measurements of this "
        "run. Label the planned run as a fitted one is labelled, or fit with Serial() or "
        "Multiresponse(), which carry over to other times."
    )

"""Gaussian errors with a covariance matrix that the user gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from pyestim.likelihood.joint import JointNoise
from pyestim.likelihood.mixing import GivenMixer
from pyestim.likelihood.noise_model import NoiseModel
from pyestim.likelihood.terms import ErrorTerm
from pyestim.likelihood.weights import Correlation, Weights, correlation_factor, square_matrix
from pyestim.records import Data, find_experiment
from pyestim.support.arrays import Floats, Indices
from pyestim.support.errors import ArgumentError, listing, warn


@dataclass(frozen=True, eq=False)
class Correlated(NoiseModel):
    """Errors with a given covariance within each experiment.

    Args:
        covariance: A matrix over an experiment's measurements, in the order of their labels; or
            one for each experiment, as a list or a mapping by name. It may include the missing
            measurements, whose rows and columns are then dropped. A DataFrame is matched by its
            labels, which are the measurements' index or their names, such as `C[2.5,A]`.
        relative: The matrix is known only up to a factor, which is estimated.
    """

    covariance: Any
    relative: bool = False

    def __post_init__(self) -> None:
        given = self.covariance
        if isinstance(given, Mapping):
            copy: Any = {str(k): _checked(m, f"Correlated, for {k!r}") for k, m in given.items()}
        elif isinstance(given, list | tuple | np.ndarray) and np.ndim(given[:1]) == 3:
            copy = [_checked(m, f"Correlated, matrix {i}") for i, m in enumerate(given)]
        else:
            copy = _checked(given, "Correlated")
        object.__setattr__(self, "covariance", copy)

    def _for_data(self, data: Data) -> NoiseModel:
        matrices = self._matrices(data.experiments)
        if not any(isinstance(matrix, pd.DataFrame) for matrix in matrices):
            return self
        starts = np.searchsorted(data.experiment, np.arange(len(matrices) + 1))
        rows = map(range, starts[:-1], starts[1:])
        return Correlated(list(map(partial(_in_order, data), matrices, rows)), self.relative)

    @property
    def _scale_known(self) -> bool:
        return not self.relative

    def _term(self, data: Data, predicted: Floats | None) -> ErrorTerm:
        matrices = self._matrices(data.experiments)
        starts = np.searchsorted(data.experiment, np.arange(len(matrices) + 1))
        sigma = np.empty(len(data))
        factored: dict[tuple[int, bytes], tuple[Floats, Floats, list[Indices]]] = {}
        for e, matrix in enumerate(matrices):
            rows = np.arange(starts[e], starts[e + 1])
            where = f"Experiment '{data.experiments[e]}': Correlated"
            if len(matrix) not in (len(rows), data.labelled[e]):
                raise ArgumentError(
                    f"{where}: the covariance matrix has the wrong size, {len(matrix)}×"
                    f"{len(matrix)}, for {data.labelled[e]} measurements. Give a row and a column "
                    "for each, in the order of their labels."
                )
            kept = np.arange(len(rows)) if len(matrix) == len(rows) else data.position[rows]
            if (key := (id(matrix), kept.tobytes())) not in factored:
                factored[key] = (*correlation_factor(matrix[np.ix_(kept, kept)], where), [])
            sigma[rows], _, members = factored[key]
            members.append(rows)
        parts = ((np.array(rows), factor) for _, factor, rows in factored.values() if len(factor))
        correlations = tuple(Correlation(rows, root, linalg.inv(root)) for rows, root in parts)
        return ErrorTerm(Weights(sigma, correlations))

    def _contribute(self, noise: JointNoise, rows: Indices) -> None:
        data = noise.data if len(rows) == len(noise.data) else noise.data.subset(rows)
        weights = self._for_data(data)._term(data, None).weights
        noise.labels[rows], noise.is_labelled[rows] = weights.sigma, True
        if self.relative:
            noise.add_factor(rows, by_output=False)
        noise.add_mixer(GivenMixer("Correlated", rows, weights.decorrelating_matrix()))

    def _matrices(self, names: list[str]) -> list[Floats]:
        given = self.covariance
        if isinstance(given, dict):
            for name in given:
                find_experiment(name, names, "Correlated")
            given = [given[name] for name in names if name in given]
        if not isinstance(given, list):
            return [given] * len(names)
        if len(given) != len(names):
            raise ArgumentError(
                f"Correlated has {len(given)} covariance matrices for {len(names)} experiments "
                f"({listing(names)}). Give one for each, or a single matrix for all."
            )
        return given


def _checked(given: Any, where: str) -> Any:
    """A copy as an array; or as a DataFrame, if that has labels."""
    matrix = square_matrix(given, where)
    if not isinstance(given, pd.DataFrame) or isinstance(given.index, pd.RangeIndex):
        return matrix
    frame = pd.DataFrame(matrix, given.index, given.columns)
    if frame.index.is_unique and set(frame.columns) == set(frame.index):
        return frame[frame.index]
    return frame


def _in_order(data: Data, matrix: Any, rows: range) -> Floats:
    """A labelled matrix over one experiment's measurements, in their order."""
    if not isinstance(matrix, pd.DataFrame) or not rows:
        return np.asarray(matrix)
    places, outputs = [data.place[i] for i in rows], [data.output[i] for i in rows]
    pairs = list(zip(outputs, places, strict=True))
    spellings = (places, [data.name(i) for i in rows], pairs, outputs)
    position = {label: k for k, label in enumerate(matrix.index)}
    for labels in spellings:
        if list(matrix.index) == labels:
            return matrix.to_numpy()
        is_distinct = matrix.index.is_unique and len(set(labels)) == len(labels)
        if is_distinct and all(label in position for label in labels):
            order = [position[label] for label in labels]
            return matrix.to_numpy()[np.ix_(order, order)]
    warn(
        f"Experiment '{data.experiments[data.experiment[rows[0]]]}': Correlated: the labels of the "
        f"covariance ({listing(matrix.index, 3)}) are not those of the measurements, so it is read "
        f"by position. Label it by their index, or by names such as {data.name(rows[0])}; or give "
        "an array."
    )
    return matrix.to_numpy()

"""Parameters that vary between runs, and the algebra of integrating them out.

Arrays have axes for the members of a batch, the experiments, and the random parameters. Nothing
divides by a variance between runs, since that may be zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyestim.likelihood.scales import SQUARED, NoiseParameter
from pyestim.records import Data, Deviations, NoiseValues
from pyestim.support.arrays import Floats, Indices, Mask


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """Each run's value is normal about the parameter, or in `logs` about its logarithm."""

    names: list[str]
    positions: Indices
    logs: Mask

    def __len__(self) -> int:
        return len(self.names)

    @property
    def parameters(self) -> list[NoiseParameter]:
        return [NoiseParameter(f"between[{name}]", SQUARED, 0.0) for name in self.names]

    def deviations(self, noise: NoiseValues) -> Deviations | None:
        if not self.names:
            return None
        return Deviations(self.positions, self.logs, noise.relative, noise.deviations)


NO_RANDOM_EFFECTS = RandomEffects([], np.empty(0, dtype=np.intp), np.empty(0, dtype=bool))


class Runs:
    """Adds up arrays over the measurements of each experiment."""

    def __init__(self, data: Data) -> None:
        self.of_row, self.count = data.experiment, len(data.experiments)
        self._present, self._starts = np.unique(data.experiment, return_index=True)

    def total(self, values: Floats) -> Floats:
        sums = np.zeros((len(values), self.count, *values.shape[2:]))
        sums[:, self._present] = np.add.reduceat(values, self._starts, axis=1)
        return sums

    def products(self, left: Floats, right: Floats) -> Floats:
        """leftᵀ·right within each experiment."""
        return self.total(left[..., :, None] * right[..., None, :])


class Conditional:
    """What each run's data say of its deviations, given their variances and that information."""

    def __init__(self, variances: Floats, information: Floats) -> None:
        self.information, self._variances = information, variances[:, None, :]
        self._sharpening = np.eye(variances.shape[1]) + information * self._variances[:, :, None, :]

    @cached_property
    def shrinkage(self) -> Floats:
        """(I + F Ω)⁻¹, where F is the information and Ω the variances."""
        if self._sharpening.shape[-1] == 1:
            return 1 / self._sharpening
        finite = np.isfinite(self._sharpening).all(axis=(2, 3), keepdims=True)
        safe = np.where(finite, self._sharpening, np.eye(self._sharpening.shape[-1]))
        return np.where(finite, np.linalg.inv(safe), np.nan)

    @cached_property
    def covariance(self) -> Floats:
        return self._variances[..., None] * self.shrinkage

    @property
    def marginal_information(self) -> Floats:
        """What a run says of the means."""
        return self.shrinkage @ self.information

    @property
    def log_determinant(self) -> Floats:
        """Laplace's term."""
        return np.linalg.slogdet(self._sharpening)[1]


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """Each run's matrix times its vector."""
    return (matrices * vectors[..., None, :]).sum(axis=-1)

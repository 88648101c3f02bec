"""Errors whose size follows the signal."""

from dataclasses import dataclass

import numpy as np

from pyestim.likelihood.joint import JointNoise
from pyestim.likelihood.noise_model import NoiseModel
from pyestim.likelihood.scales import SumOfVariances
from pyestim.support.arrays import Floats, Indices
from pyestim.support.errors import DataError


@dataclass(frozen=True)
class Combined(NoiseModel):
    """A constant error and a proportional one: σ² = a² + (b·ŷ)², with a and b for each output."""

    _is_joint = True

    def _contribute(self, noise: JointNoise, rows: Indices) -> None:
        noise.add_scale(SumOfVariances(noise.data, rows))


@dataclass(frozen=True)
class LogNormal(NoiseModel):
    """log y is normal about log ŷ, with a σ for each output. So ŷ is the median of y."""

    _is_joint = True

    def _contribute(self, noise: JointNoise, rows: Indices) -> None:
        data = noise.data
        if len(bad := rows[data.value[rows] <= 0]):
            others = f", and {len(bad) - 1} more are not positive" if len(bad) > 1 else ""
            raise DataError(
                f"{data.locate(bad[0])} is {data.value[bad[0]]:g}{others}, but LogNormal takes the "
                "logarithm of each measurement. Give Below(limit) for one that was too small to "
                "detect, or use noise=pyestim.noise.Combined()."
            )
        noise.in_logs[rows] = True
        noise.add_factor(rows, by_output=True)

    def _band(self, mean: Floats, variances: Floats, q: Floats) -> Floats:
        ends = super()._band(mean, variances, q)
        return np.where(mean > 0, mean * np.exp(ends / mean - 1), ends)

"""Independent Gaussian errors, whose sizes are given, constant or follow the signal."""

from dataclasses import dataclass

import numpy as np

from pyestim.likelihood.joint import JointNoise
from pyestim.likelihood.noise_model import NoiseModel
from pyestim.likelihood.scales import SumOfVariances
from pyestim.likelihood.terms import ErrorTerm
from pyestim.likelihood.weights import Weights
from pyestim.records import Data
from pyestim.support.arrays import Floats, Indices
from pyestim.support.errors import DataError, listing


@dataclass(frozen=True)
class Constant(NoiseModel):
    """One unknown σ for all measurements. The default when no σ is labelled."""

    def _term(self, data: Data, predicted: Floats | None) -> ErrorTerm:
        return ErrorTerm(Weights(np.ones(len(data))))

    def _contribute(self, noise: JointNoise, rows: Indices) -> None:
        noise.add_factor(rows, by_output=False)

    def _new_sigma(self, term: ErrorTerm, output: str, predicted: Floats) -> Floats:
        return np.ones(len(predicted))

    def _describe(self, sigma: float, given: str) -> str:
        return super()._describe(sigma, given).replace(f"times {given}", "(estimated)")


class _Labelled(NoiseModel):
    _uses_labels = True

    def _term(self, data: Data, predicted: Floats | None) -> ErrorTerm:
        _require_labels(data, np.arange(len(data)))
        return ErrorTerm(Weights(data.sigma))

    def _contribute(self, noise: JointNoise, rows: Indices) -> None:
        _require_labels(noise.data, rows)
        noise.labels[rows] = np.nan_to_num(noise.data.sigma[rows], nan=1.0)
        noise.is_labelled[rows], noise.has_formula[rows] = True, noise.data.has_formula[rows]
        if not self._scale_known:
            noise.add_factor(rows, by_output=False)


def _require_labels(data: Data, rows: Indices) -> None:
    if len(missing := rows[np.isnan(data.sigma[rows]) & ~data.has_formula[rows]]):
        first = data.experiment[missing[0]]
        names = listing(map(data.name, missing[data.experiment[missing] == first]))
        some = "only some measurements" if len(missing) < len(data) else "nothing"
        raise DataError(
            f"Experiment '{data.experiments[first]}': σ (measurement_error) is labelled on "
            f"{some}; it is missing for {names}. Give sigma= for every measurement, or have it "
            "estimated with noise=pyestim.noise.Constant() or PerOutput(). For that output alone, "
            f"give noise={{{data.output[missing[0]]!r}: pyestim.noise.Constant()}}."
        )


@dataclass(frozen=True)
class Relative(_Labelled):
    """The labelled σ times one unknown factor."""


@dataclass(frozen=True)
class Known(_Labelled):
    """The labelled σ, taken as exact. The default when every measurement has one."""

    @property
    def _scale_known(self) -> bool:
        return True


def default_noise(data: Data, rows: Indices) -> NoiseModel:
    """For some measurements: `Known` if any has a σ, and otherwise `Constant`."""
    if data.weighted_by_objective:
        return Relative()
    return Constant() if (np.isnan(data.sigma) & ~data.has_formula)[rows].all() else Known()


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

"""Independent Gaussian errors whose relative sizes are known before the fit."""

from dataclasses import dataclass

import numpy as np

from pyestim.arrays import Floats
from pyestim.errors import DataError, listing
from pyestim.likelihood.noise_model import NoiseModel
from pyestim.likelihood.terms import ErrorTerm
from pyestim.likelihood.weights import Weights
from pyestim.records import Data


@dataclass(frozen=True)
class Constant(NoiseModel):
    """One unknown σ for all measurements. The default when no σ is labelled."""

    def _term(self, data: Data, predicted: Floats | None) -> ErrorTerm:
        return ErrorTerm(Weights(np.ones(len(data))))

    def _new_sigma(self, term: ErrorTerm, output: str, predicted: Floats) -> Floats:
        return np.ones(len(predicted))

    def _describe(self, sigma: float, given: str) -> str:
        return super()._describe(sigma, given).replace(f"times {given}", "(estimated)")


class _Labelled(NoiseModel):
    _uses_labels = True

    def _term(self, data: Data, predicted: Floats | None) -> ErrorTerm:
        if len(missing := np.flatnonzero(np.isnan(data.sigma))):
            first = data.experiment[missing[0]]
            names = listing(map(data.name, missing[data.experiment[missing] == first]))
            some = "only some measurements" if len(missing) < len(data) else "nothing"
            raise DataError(
                f"Experiment '{data.experiments[first]}': σ (measurement_error) is labelled on "
                f"{some}; it is missing for {names}. Give sigma= for every measurement, or have it "
                "estimated with noise=pyestim.noise.Constant() or PerOutput()."
            )
        return ErrorTerm(Weights(data.sigma))


@dataclass(frozen=True)
class Relative(_Labelled):
    """The labelled σ times one unknown factor."""


@dataclass(frozen=True)
class Known(_Labelled):
    """The labelled σ, taken as exact. The default when every measurement has one."""

    @property
    def _scale_known(self) -> bool:
        return True

"""Gaussian errors with an unknown σ for each output."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyestim.likelihood.joint import JointNoise
from pyestim.likelihood.noise_model import NoiseModel, Residuals
from pyestim.likelihood.scales import means_by
from pyestim.likelihood.terms import ErrorTerm
from pyestim.likelihood.weights import Weights
from pyestim.records import Data, Diagnostic, NoiseEstimates
from pyestim.support.arrays import Floats, Indices, distinct, ratio
from pyestim.support.errors import listing

_SMALLEST_SIGMA = 1e-8  # of an output's size, so that an exact match gets no infinite weight
_FEWEST_RESIDUALS = 2  # degrees of freedom from which an output's σ means something
_COLLAPSED = 0.25  # a mean square that only the floor on σ leaves; at the fixed point it is 1
_MOST_SHOWN = 8


@dataclass(frozen=True)
class PerOutput(NoiseModel):
    """An unknown σ for each output, found by reweighting."""

    _reweights = True

    def _term(self, data: Data, predicted: Floats | None) -> ErrorTerm:
        names, output = distinct(data.output)
        sigma = size = np.sqrt(means_by(output, data.value**2))
        size[size == 0] = size.max() or 1.0
        if predicted is not None:
            sigma = np.sqrt(means_by(output, (data.value - predicted) ** 2))
            sigma = np.maximum(sigma, _SMALLEST_SIGMA * size)
        by_output = dict(zip(names, sigma.tolist(), strict=True))
        return ErrorTerm(Weights(sigma[output]), estimates=by_output, n_estimated=len(names) - 1)

    def _contribute(self, noise: JointNoise, rows: Indices) -> None:
        noise.add_factor(rows, by_output=True)

    def _parameters(self, sigma: dict[str, float], rows: Residuals) -> NoiseEstimates:
        names, output = distinct(rows.output)
        shares = ratio(1.0, np.sqrt(2 * np.bincount(output, rows.spare).clip(0)), np.nan)
        pairs = zip(names, shares.tolist(), strict=True)
        return {f"sigma[{name}]": (sigma[name], sigma[name] * share) for name, share in pairs}

    def _variance_design(self, term: ErrorTerm, data: Data, predicted: Floats) -> Floats:
        names, output = distinct(data.output)
        return np.eye(len(names))[output]

    def _new_sigma(self, term: ErrorTerm, output: str, predicted: Floats) -> Floats:
        return np.full(len(predicted), term.estimates[output])

    def _sigma(self, term: ErrorTerm, scale: float) -> dict[str, float]:
        return {name: scale * sigma for name, sigma in term.estimates.items()}

    def _describe(self, sigma: dict[str, float], given: str) -> str:
        each = [f"{name} {value:.3g}" for name, value in sigma.items()]
        return f"sigma: {', '.join(each[:_MOST_SHOWN])}{', ...' * (len(each) > _MOST_SHOWN)}"

    def _doubts(self, data: Data, white: Floats, leverage: Floats) -> Iterator[Diagnostic]:
        outputs, which = np.unique(data.output, return_inverse=True)
        spare, mean_square = np.bincount(which, 1 - leverage), means_by(which, white**2)
        if len(few := outputs[(spare < _FEWEST_RESIDUALS) | (mean_square < _COLLAPSED)]):
            yield Diagnostic(
                "few_measurements",
                f"The model matches {listing(few)} exactly or nearly so, which leaves too little "
                "to estimate a σ from. The errors may be far too small.",
                "Label σ, or give several outputs one name= so that they share theirs.",
            )

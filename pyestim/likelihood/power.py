"""Gaussian errors whose σ grows as a power of the prediction."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import optimize

from pyestim.likelihood.joint import JointNoise
from pyestim.likelihood.noise_model import NoiseModel, Residuals
from pyestim.likelihood.scales import POWER_FLOOR, STEEPEST_POWER, Factor, PowerLaw
from pyestim.likelihood.terms import ErrorTerm
from pyestim.likelihood.weights import Weights
from pyestim.records import Data, Diagnostic, NoiseEstimates
from pyestim.support.arrays import Floats, Indices, distinct, ratio
from pyestim.support.errors import ArgumentError
from pyestim.support.tolerances import ROUND_OFF

_ENOUGH_RESIDUALS = 100  # With fewer, an estimated exponent costs coverage that can be measured.


@dataclass(frozen=True)
class Power(NoiseModel):
    """σ in proportion to a power of the predicted value, found by reweighting.

    Args:
        exponent: 1 for a constant relative error, 0.5 for counts. None estimates it.
    """

    exponent: float | None = None
    _reweights = True

    def __post_init__(self) -> None:
        given = self.exponent
        if given is not None and not (isinstance(given, Real) and math.isfinite(given)):
            raise ArgumentError(f"Power: the exponent is {given!r}. Give a number, or None.")

    def _term(self, data: Data, predicted: Floats | None) -> ErrorTerm:
        if predicted is None:
            return ErrorTerm(Weights(np.ones(len(data))))
        names, output = distinct(data.output)
        size, floors = np.abs(predicted), np.empty(len(names))
        for k in range(len(names)):
            sizes = size[(output == k) & (size > ROUND_OFF * size[output == k].max())]
            floors[k] = POWER_FLOOR * (np.median(sizes) if len(sizes) else size.max() or 1.0)
        clear, residuals, exponent = size > floors[output], data.value - predicted, self.exponent
        if exponent is None:
            exponent = _likeliest_exponent(size[clear], residuals[clear])
        if exponent > 0 and residuals[clear].any():
            # Blanks scatter too. Under too low a floor they would make up nearly all of S.
            scale = np.mean((residuals[clear] / size[clear] ** exponent) ** 2)
            for k in np.unique(output[~clear]):
                blanks = residuals[(output == k) & ~clear]
                needed = (np.mean(blanks**2) / scale) ** (0.5 / exponent)
                floors[k] = np.clip(needed, floors[k], floors[k] / POWER_FLOOR)
        weights = Weights(np.maximum(size, floors[output]) ** exponent)
        estimates = (exponent, dict(zip(names, floors.tolist(), strict=True)))
        return ErrorTerm(weights, estimates=estimates, n_estimated=self.exponent is None)

    def _contribute(self, noise: JointNoise, rows: Indices) -> None:
        noise.add_scale(law := PowerLaw(noise.data, rows, self.exponent))
        noise.add_scale(Factor(noise.data, rows, law.least_sizes, by_output=False))

    def _parameters(self, sigma: dict[str, float], rows: Residuals) -> NoiseEstimates:
        design, names = np.ones((len(rows.spare), 1)), ["scale"]
        if self.exponent is None:
            logs = ratio(np.log(rows.relative_sigma), sigma["exponent"])
            design, names = np.column_stack([design, logs]), ["scale", "exponent"]
        information = 2 * design.T @ (design * np.nan_to_num(rows.spare)[:, None])
        errors = np.sqrt(np.diag(np.linalg.pinv(information))) * [sigma["scale"], 1][: len(names)]
        errors[errors == 0] = np.nan
        return {name: (sigma[name], float(se)) for name, se in zip(names, errors, strict=True)}

    def _variance_design(self, term: ErrorTerm, data: Data, predicted: Floats) -> Floats | None:
        if self.exponent is not None:
            return None
        floors = np.array([term.estimates[1][name] for name in data.output])
        logs = np.log(np.maximum(np.abs(predicted), floors))
        return np.column_stack([np.ones(len(logs)), logs - logs.mean()])

    def _new_sigma(self, term: ErrorTerm, output: str, predicted: Floats) -> Floats:
        exponent, floors = term.estimates
        return np.maximum(np.abs(predicted), floors[output]) ** exponent

    def _sigma(self, term: ErrorTerm, scale: float) -> dict[str, float]:
        return {"scale": scale, "exponent": float(term.estimates[0])}

    def _describe(self, sigma: dict[str, float], given: str) -> str:
        how = "estimated" if self.exponent is None else "given"
        return f"sigma = {sigma['scale']:.4g} |y|^{sigma['exponent']:.3g} (exponent {how})"

    def _doubts(self, data: Data, white: Floats, leverage: Floats) -> Iterator[Diagnostic]:
        if self.exponent is None and len(data) < _ENOUGH_RESIDUALS:
            yield Diagnostic(
                "few_measurements",
                f"The exponent of the noise rests on only {len(data)} residuals, so the "
                "weights are uncertain, and the intervals allow for that only roughly.",
                "Give Power its exponent, if that is known.",
            )


def _likeliest_exponent(size: Floats, residuals: Floats) -> float:
    """The maximum of the likelihood with the predictions held and the scale profiled out."""
    if not residuals.any() or np.ptp(size) <= ROUND_OFF * size.max():
        return 0.0
    logs = np.log(size) - np.log(size).mean()
    squares = (residuals / np.abs(residuals).max()) ** 2

    def score(exponent: float) -> float:
        return float(-(logs * squares) @ np.exp(-2 * exponent * logs))

    if score(-STEEPEST_POWER) >= 0 or score(STEEPEST_POWER) <= 0:
        return -math.copysign(STEEPEST_POWER, score(0.0))
    return float(optimize.brentq(score, -STEEPEST_POWER, STEEPEST_POWER))

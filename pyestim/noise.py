"""What is assumed of the measurement errors.

A noise model gives the σ of each measurement up to a common factor, and says whether that factor
is known. Covariances, intervals and tests all follow from those two things.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from scipy import linalg, optimize

from pyestim.arrays import Array, distinct, sum_by
from pyestim.compiler.problem import Problem
from pyestim.errors import ArgumentError, DataError, listing
from pyestim.matrices import correlation_factor, square_matrix
from pyestim.model.reading import element_name
from pyestim.solve.task import Weights

__all__ = ["Constant", "Correlated", "Known", "PerOutput", "Power", "Relative"]

_STEEPEST_POWER = 3.0


@dataclass(frozen=True, eq=False)
class _Spread:
    """The weights of a fit, and what was estimated to get them."""

    weights: Weights
    by_output: dict[str, float] = field(default_factory=dict)  # σ, or for Power the floor of ŷ
    exponent: float = math.nan
    n_estimated: int = 0  # beyond the common factor


class _Noise:
    _reweights: ClassVar[bool] = False

    @property
    def _scale_known(self) -> bool:
        return False

    def _spread(self, problem: Problem, predicted: Array | None) -> _Spread:
        """The weights, given the predictions of an earlier fit if there was one."""
        raise NotImplementedError

    def _new_sigma(self, spread: _Spread, output: str, predicted: Array) -> Array | None:
        """The σ of further measurements up to the common factor; None if only labels can say."""
        return None

    def _reported(self, spread: _Spread, scale: float) -> float | dict[str, float]:
        """What `Fit.sigma` shows."""
        return scale


@dataclass(frozen=True)
class Constant(_Noise):
    """One unknown σ for all measurements. The default when no σ is labelled."""

    def _spread(self, problem: Problem, predicted: Array | None) -> _Spread:
        return _Spread(Weights(np.ones(len(problem.measurements.value))))

    def _new_sigma(self, spread: _Spread, output: str, predicted: Array) -> Array:
        return np.ones(len(predicted))


@dataclass(frozen=True)
class Relative(_Noise):
    """The labelled σ times one unknown factor."""

    def _spread(self, problem: Problem, predicted: Array | None) -> _Spread:
        return _Spread(Weights(_labelled_sigma(problem)))


@dataclass(frozen=True)
class Known(_Noise):
    """The labelled σ, taken as exact. The default when every measurement has one."""

    @property
    def _scale_known(self) -> bool:
        return True

    def _spread(self, problem: Problem, predicted: Array | None) -> _Spread:
        return _Spread(Weights(_labelled_sigma(problem)))


@dataclass(frozen=True, eq=False)
class Correlated(_Noise):
    """Errors with a given covariance within each experiment.

    Args:
        covariance: A matrix over an experiment's measurements, in the order of their labels; or
            one for each experiment, as a list or a mapping by name. It may include the missing
            measurements, whose rows and columns are then dropped.
        relative: The matrix is known only up to a factor, which is estimated.
    """

    covariance: Any
    relative: bool = False

    def __post_init__(self) -> None:
        given = self.covariance
        if isinstance(given, Mapping):
            copy: Any = {
                str(k): square_matrix(m, f"Correlated, for {k!r}") for k, m in given.items()
            }
        elif isinstance(given, list | tuple | np.ndarray) and np.ndim(given[:1]) == 3:
            copy = [square_matrix(m, f"Correlated, matrix {i}") for i, m in enumerate(given)]
        else:
            copy = square_matrix(given, "Correlated")
        object.__setattr__(self, "covariance", copy)

    @property
    def _scale_known(self) -> bool:
        return not self.relative

    def _spread(self, problem: Problem, predicted: Array | None) -> _Spread:
        measurements, matrices = problem.measurements, self._matrices(problem)
        sigma, factors = np.empty(len(measurements.value)), {}
        done: dict[tuple[int, bytes], tuple[Array, Array, Array]] = {}
        for group in problem.groups:
            own = []
            for e, rows in zip(group.experiments, group.measurements, strict=True):
                matrix, kept = matrices[e], measurements.position[rows]
                where = f"Experiment '{problem.experiments[e]}': Correlated"
                if len(matrix) == len(rows):
                    kept = np.arange(len(rows))
                elif len(matrix) != measurements.labelled[e]:
                    raise ArgumentError(
                        f"{where}: the covariance matrix has the wrong size, {len(matrix)}×"
                        f"{len(matrix)}, for {measurements.labelled[e]} measurements. Give a row "
                        "and a column for each, in the order of their labels."
                    )
                key = (id(matrix), kept.tobytes())
                if key not in done:
                    spread, factor = correlation_factor(matrix[np.ix_(kept, kept)], where)
                    done[key] = (spread, factor, linalg.inv(factor) if len(rows) else factor)
                sigma[rows] = done[key][0]
                own.append(done[key])
            own = own[:1] if all(entry is own[0] for entry in own) else own
            factors[group] = (np.stack([o[1] for o in own]), np.stack([o[2] for o in own]))
        return _Spread(Weights(sigma, factors))

    def _matrices(self, problem: Problem) -> list[Array]:
        names, given = problem.experiments, self.covariance
        if isinstance(given, dict):
            for name in given:
                problem.find_experiment(name, "Correlated")
            given = [given[name] for name in names if name in given]
        if not isinstance(given, list):
            return [given] * len(names)
        if len(given) != len(names):
            raise ArgumentError(
                f"Correlated has {len(given)} covariance matrices for {len(names)} experiments "
                f"({listing(names)}). Give one for each, or a single matrix for all."
            )
        return given


@dataclass(frozen=True)
class PerOutput(_Noise):
    """An unknown σ for each output, found by reweighting."""

    _reweights = True

    def _spread(self, problem: Problem, predicted: Array | None) -> _Spread:
        measured = problem.measurements.value
        names, output = distinct(problem.measurements.output)

        def root_mean_square(values: Array) -> Array:
            return np.sqrt(sum_by(output, values**2, len(names)) / np.bincount(output))

        sigma = size = root_mean_square(measured)
        size[size == 0] = size.max() or 1.0
        if predicted is not None:
            # An output that the model matches exactly must not get an infinite weight.
            sigma = np.maximum(root_mean_square(measured - predicted), 1e-8 * size)
        by_output = dict(zip(names, sigma.tolist(), strict=True))
        return _Spread(Weights(sigma[output]), by_output, n_estimated=len(names) - 1)

    def _new_sigma(self, spread: _Spread, output: str, predicted: Array) -> Array:
        return np.full(len(predicted), spread.by_output[output])

    def _reported(self, spread: _Spread, scale: float) -> dict[str, float]:
        return {name: scale * sigma for name, sigma in spread.by_output.items()}


@dataclass(frozen=True)
class Power(_Noise):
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

    def _spread(self, problem: Problem, predicted: Array | None) -> _Spread:
        measured = problem.measurements.value
        if predicted is None:
            return _Spread(Weights(np.ones(len(measured))))
        names, output = distinct(problem.measurements.output)
        size, floors = np.abs(predicted), np.empty(len(names))
        for k in range(len(names)):
            own = size[(output == k) & (size > 1e-12 * size[output == k].max())]
            floors[k] = 1e-3 * (np.median(own) if len(own) else size.max() or 1.0)
        clear, residuals, exponent = size > floors[output], measured - predicted, self.exponent
        if exponent is None:
            exponent = _likeliest_exponent(size[clear], residuals[clear])
        if exponent > 0 and residuals[clear].any():
            # Blanks scatter too. Under too low a floor they would make up nearly all of S.
            scale = np.mean((residuals[clear] / size[clear] ** exponent) ** 2)
            for k in np.unique(output[~clear]):
                own = output == k
                needed = (np.mean(residuals[own & ~clear] ** 2) / scale) ** (0.5 / exponent)
                floors[k] = np.clip(needed, floors[k], 1e3 * floors[k])
        size = np.maximum(size, floors[output])
        by_output = dict(zip(names, floors.tolist(), strict=True))
        return _Spread(Weights(size**exponent), by_output, exponent, self.exponent is None)

    def _new_sigma(self, spread: _Spread, output: str, predicted: Array) -> Array:
        return np.maximum(np.abs(predicted), spread.by_output[output]) ** spread.exponent

    def _reported(self, spread: _Spread, scale: float) -> dict[str, float]:
        return {"scale": scale, "exponent": float(spread.exponent)}


def _likeliest_exponent(size: Array, residuals: Array) -> float:
    """The maximum of the likelihood with the predictions held and the scale profiled out."""
    if not residuals.any() or np.ptp(size) <= 1e-12 * size.max():
        return 0.0
    logs = np.log(size) - np.log(size).mean()
    squares = (residuals / np.abs(residuals).max()) ** 2

    def slope(exponent: float) -> float:
        return float(-(logs * squares) @ np.exp(-2 * exponent * logs))

    if slope(-_STEEPEST_POWER) >= 0 or slope(_STEEPEST_POWER) <= 0:
        return -math.copysign(_STEEPEST_POWER, slope(0.0))
    return float(optimize.brentq(slope, -_STEEPEST_POWER, _STEEPEST_POWER))


def _labelled_sigma(problem: Problem) -> Array:
    measurements = problem.measurements
    missing = np.flatnonzero(np.isnan(measurements.sigma))
    if len(missing):
        first = measurements.experiment[missing[0]]
        own = missing[measurements.experiment[missing] == first]
        names = listing(element_name(measurements.output[i], measurements.place[i]) for i in own)
        some = "only some measurements" if len(missing) < len(measurements.sigma) else "nothing"
        raise DataError(
            f"Experiment '{problem.experiments[first]}': σ (measurement_error) is labelled on "
            f"{some}; it is missing for {names}. Give sigma= for every measurement, or have it "
            "estimated with noise=pyestim.noise.Constant() or PerOutput()."
        )
    return measurements.sigma

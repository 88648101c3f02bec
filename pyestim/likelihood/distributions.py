"""Priors from `scipy.stats`, as terms of an objective."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, special

from pyestim.likelihood.terms import PriorTerm, PriorValues
from pyestim.records import describe_distribution
from pyestim.support.arrays import Floats
from pyestim.support.errors import ArgumentError

_TAIL = 1e-12  # the probability that is cut off where a density grows without limit
_GAP = 1e-9  # and the least share of that place, so that differences can still be taken there
_STEP = 2e-3  # of a difference, as a share of the length over which the density changes
# The curvature is kept above a share of what its slope implies, and below what a smooth peak has.
_LEAST_CURVATURE, _MOST_CURVATURE = 0.05, 5.0
_STENCIL = np.arange(-2.0, 3.0)
_SLOPE, _BEND = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12


def frozen_distribution(given: Any, name: str) -> Any:
    """A continuous distribution of one number, with all its arguments given."""
    from scipy import stats

    if isinstance(given, stats.rv_continuous) and not given.numargs:
        given = given()
    if not isinstance(getattr(given, "dist", None), stats.rv_continuous):
        raise ArgumentError(
            f"Prior: {name} has {given!r:.60}. Give a frozen continuous distribution of SciPy's "
            "lower-case kind, as in scipy.stats.lognorm(0.5, scale=2); or give means, with a "
            "covariance."
        )
    if isinstance(given.dist, stats.rv_histogram):
        raise ArgumentError(
            f"Prior: {name} has a histogram, whose density is level in each bin and jumps between "
            "them, so no search can follow it. Give a smooth distribution that is fitted to the "
            "same values, as in scipy.stats.lognorm(*scipy.stats.lognorm.fit(values, floc=0))."
        )
    try:
        with np.errstate(all="ignore"):
            quartiles = given.ppf(0.25), given.ppf(0.75)
    except TypeError as error:
        raise ArgumentError(
            f"Prior: the distribution of {name} needs numbers as arguments."
        ) from error
    if np.ndim(quartiles[0]) or not quartiles[0] < quartiles[1]:
        raise ArgumentError(
            f"Prior: {describe_distribution(record_distribution(given))} is no distribution for "
            f"{name}. Give each of its arguments one valid number."
        )
    return given


def record_distribution(distribution: Any) -> dict[str, Any]:
    """As plain data. One that is not SciPy's own has no `name`."""
    from scipy import stats

    name = distribution.dist.name
    is_scipys = type(getattr(stats, str(name), None)) is type(distribution.dist)
    args = [np.asarray(value, dtype=float).tolist() for value in distribution.args]
    kwds = {key: np.asarray(value, float).tolist() for key, value in distribution.kwds.items()}
    return {"name": name if is_scipys else None, "args": args, "kwds": kwds}


def recorded_distribution(record: dict[str, Any]) -> Any:
    """None if it was not SciPy's own."""
    from scipy import stats

    if not isinstance(family := getattr(stats, str(record["name"]), None), stats.rv_continuous):
        return None
    return family(*map(float, record["args"]), **{k: float(v) for k, v in record["kwds"].items()})


class Density:
    """One distribution, with what a search needs to know of its shape."""

    @np.errstate(all="ignore")
    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        self._support = np.array(distribution.support(), dtype=float)
        self._width = float(distribution.ppf(0.75) - distribution.ppf(0.25)) / 1.349
        at_ends = distribution.logpdf(self._support)
        self._is_cut = np.isfinite(at_ends) & np.isfinite(self._support)  # as a half-normal is
        gaps = _GAP * np.abs(self._support)
        inner = distribution.ppf([_TAIL, 1 - _TAIL])
        least, most = self._support[0] + gaps[0], self._support[1] - gaps[1]
        inner = (np.fmax(inner[0], least), np.fmin(inner[1], most))
        self.lower, self.upper = np.where(at_ends == np.inf, inner, self._support)
        shares = special.ndtr(np.linspace(-7, 7, 113))
        grid = np.clip(distribution.ppf(shares), self.lower, self.upper)
        grid = np.unique(np.append(grid, [self.lower, self.upper]))
        best = int(np.nanargmax(heights := distribution.logpdf(grid := grid[np.isfinite(grid)])))
        around = (grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)])
        settings = {"bounds": around, "options": {"xatol": 1e-9 * (around[1] - around[0])}}
        peak = optimize.minimize_scalar(lambda x: -distribution.logpdf(x), **settings)
        self._peak = max(float(heights[best]), -float(peak.fun))
        beside = distribution.logpdf(peak.x + _STEP * self._width * np.array([-1, 1]))
        # As Laplace's and a triangular density have it.
        self.has_kink = _STEP / 10 < 2 * self._peak - beside.sum() < 10 * _STEP

    def value(self, x: Floats) -> Floats:
        """-2 log-density, less its least value."""
        return np.asarray(2 * np.maximum(self._peak - self.distribution.logpdf(x), 0.0))

    def expand(self, x: Floats, for_search: bool) -> tuple[Floats, Floats, Floats]:
        """The value, half its slope, and half a positive curvature; by differences."""
        gaps = np.abs(x[..., None] - self._support)
        length = np.minimum(np.where(self._is_cut, np.inf, gaps).min(axis=-1), self._width)
        step = _STEP * np.where(length > 0, length, self._width)
        centre = np.clip(x, self._support[0] + 3 * step, self._support[1] - 3 * step)
        heights = -self.distribution.logpdf(centre[..., None] + step[..., None] * _STENCIL)
        bend, value = heights @ _BEND / step**2, self.value(x)
        slope = heights @ _SLOPE / step + bend * (x - centre)
        least = _LEAST_CURVATURE * slope**2 / (value + 1) + (1e-9 / self._width) ** 2
        curvature = np.clip(bend, least, _MOST_CURVATURE * (_STEP / step) ** 2 + slope**2)
        if self.has_kink and for_search:  # Reweighted least squares walks into the corner.
            curvature = np.fmax(
                curvature, 2 * (np.abs(slope) + 0.1 / self._width) ** 2 / (value + _STEP)
            )
        usable = np.isfinite(value + slope + curvature)
        return value, np.where(usable, slope, 0.0), np.where(usable, curvature, self._width**-2)


@dataclass(frozen=True, eq=False)
class DensityTerm:
    """A prior on the decision variable at `position`. It has the methods of `PriorTerm`."""

    density: Density
    position: int
    variance: float = 1.0
    is_penalty: bool = False

    @property
    def positions(self) -> list[int]:
        return [self.position]

    def values(self, decisions: Floats) -> Floats:
        return self.variance * self.density.value(decisions[..., self.position])

    def expand(self, decisions: Floats) -> PriorValues:
        # Only searches expand a batch. A single point may be for a covariance.
        place = decisions[..., self.position, None]
        value, slope, curvature = self.density.expand(place, decisions.ndim > 1)
        root, weight = np.sqrt(curvature), math.sqrt(self.variance)
        jacobian = np.zeros((*value.shape, decisions.shape[-1]))
        jacobian[..., self.position] = weight * root
        return PriorValues(self.variance * value, -weight * slope / root, jacobian)

    def members(self, rows: Any) -> DensityTerm:
        return self

    def widened(self, count: int) -> DensityTerm:
        return self

    def surprise(self, decisions: Floats) -> float:
        """The squared normal score, unless the density is still high there, as a uniform one is."""
        x, distribution = decisions[self.position], self.density.distribution
        tail = min(distribution.cdf(x), distribution.sf(x))
        return float(min(special.ndtri(tail) ** 2, self.density.value(x)))

    def near(self, decisions: Floats) -> PriorTerm:
        """The Gaussian prior with its slope and curvature at a point."""
        _, residuals, root = replace(self, variance=1.0).expand(decisions)
        mean = decisions.copy()
        mean[self.position] += residuals[0] / root[0, self.position]
        return PriorTerm(root, mean, self.variance)

"""What is known of the parameters before the experiments."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from pyestim.likelihood.distributions import (
    Density,
    DensityTerm,
    frozen_distribution,
    record_distribution,
    recorded_distribution,
)
from pyestim.likelihood.terms import PriorTerm
from pyestim.likelihood.weights import correlation_factor, square_matrix
from pyestim.records import Variables, describe_distribution
from pyestim.support.errors import ArgumentError, listing


class Prior:
    """What is known of some of the parameters: a Gaussian, or a distribution for each.

    Args:
        mean: A mapping or Series by parameter name. Without a `covariance`, it maps each name to a
            frozen continuous distribution of `scipy.stats`, and those are independent.
        covariance: A DataFrame by name; a matrix in the order of `mean`; or, for independent
            parameters, their *variances* as a mapping, a list or one number.
    """

    def __init__(self, mean: Any, covariance: Any = None) -> None:
        if not isinstance(mean, Mapping | pd.Series) or not len(mean):
            raise ArgumentError("Prior: give the mean by parameter name, as in {'k': 0.5}.")
        self._names = [str(name) for name, _ in mean.items()]
        self._distributions: list[Any] = []
        if covariance is None:
            self._distributions = [frozen_distribution(x, str(name)) for name, x in mean.items()]
            return
        try:
            self._mean = np.array([value for _, value in mean.items()], dtype=float)
        except (TypeError, ValueError):
            self._mean = np.array([np.nan])
        if not np.isfinite(self._mean).all() or len(set(self._names)) < len(self._names):
            raise ArgumentError("Prior: the mean must have one finite number for each name.")
        self._covariance = square_matrix(self._ordered(covariance), "Prior")
        if len(self._covariance) != len(self._names):
            raise ArgumentError(
                f"Prior: the covariance has the wrong size, {len(self._covariance)}, for the "
                f"{len(self._names)} parameters {listing(self._names)}. Give a row for each."
            )
        correlation_factor(self._covariance, f"Prior on {listing(self._names)}")

    @property
    def mean(self) -> pd.Series:
        """The mean, by parameter name."""
        means = [density.mean() for density in self._distributions] or self._mean.copy()
        return pd.Series(means, index=self._names)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix, by parameter name."""
        variances = [density.var() for density in self._distributions]
        matrix = np.diag(variances) if variances else self._covariance.copy()
        return pd.DataFrame(matrix, index=self._names, columns=self._names)

    def __repr__(self) -> str:
        if self._distributions:
            pairs = zip(self._names, map(record_distribution, self._distributions), strict=True)
            each = (f"{name!r}: {describe_distribution(density)}" for name, density in pairs)
            return "Prior({" + ", ".join(each) + "})"
        return f"Prior(mean={self.mean.to_dict()}, covariance={self._covariance.tolist()})"

    def _ordered(self, covariance: Any) -> Any:
        names = self._names
        if isinstance(covariance, pd.DataFrame | pd.Series | Mapping):
            table = pd.Series(dict(covariance)) if isinstance(covariance, Mapping) else covariance
            if not all(isinstance(axis, pd.RangeIndex) for axis in table.axes):
                for axis in range(table.ndim):
                    table = table.set_axis([str(name) for name in table.axes[axis]], axis=axis)
                missing = [n for n in names if any(n not in axis for axis in table.axes)]
                if missing:
                    raise ArgumentError(
                        f"Prior: the covariance has no entry for {listing(missing)}. Label it with "
                        "the names of the mean."
                    )
                table = table.loc[names] if table.ndim == 1 else table.loc[names, names]
            covariance = table.to_numpy()
        dimensions = np.asarray(covariance, dtype=object).ndim
        if dimensions == 0:
            return np.diag([covariance] * len(names))
        return np.diag(covariance) if dimensions == 1 else covariance


def record_prior(prior: Prior) -> dict[str, Any]:
    """As plain data."""
    if prior._distributions:
        distributions = list(map(record_distribution, prior._distributions))
        return {"names": prior._names, "distributions": distributions}
    mean, covariance = prior._mean.tolist(), prior._covariance.tolist()
    return {"names": prior._names, "mean": mean, "covariance": covariance}


def recorded_prior(record: dict[str, Any]) -> Prior:
    if "mean" in record:
        return Prior(dict(zip(record["names"], record["mean"], strict=True)), record["covariance"])
    distributions = map(recorded_distribution, record["distributions"])
    given = dict(zip(record["names"], distributions, strict=True))
    if custom := [name for name, value in given.items() if value is None]:
        raise ArgumentError(
            f"The prior of {listing(custom)} is no distribution of SciPy's own, so the file cannot "
            "hold it. Give it again with prior=."
        )
    return Prior(given)


def with_prior(prior: Prior, variables: Variables) -> tuple[Variables, list[Any]]:
    """The variables within the prior's support, and its terms over all decision variables."""
    if not prior._distributions:
        return variables, [_gaussian_term(prior, variables)]
    lower, upper, terms = variables.lower.copy(), variables.upper.copy(), []
    pairs = zip(prior._names, prior._distributions, strict=True)
    by_position = {j: each for name, each in pairs for j in variables.find(name, "Prior")}
    for j, distribution in by_position.items():
        density, start = Density(distribution), variables.start[j]
        with np.errstate(all="ignore"):
            is_inside = density.lower <= start <= density.upper
            is_inside = is_inside and np.isfinite(density.value(start))
        if not is_inside:
            name, how = variables.names[j], "start" if variables.movable[j] else "fixed"
            raise ArgumentError(
                f"Prior: {name} starts at {start:g}, outside the support of its prior, which runs "
                f"from {density.lower:g} to {density.upper:g}. Give a value inside, as in "
                f"{how}={{{name!r}: {distribution.median():.4g}}}."
            )
        lower[j], upper[j] = max(lower[j], density.lower), min(upper[j], density.upper)
        # A uniform prior is only its bounds, unless it has to overrule a posterior's log scale.
        if variables.movable[j] and (distribution.dist.name != "uniform" or variables.logs[j]):
            terms.append(DensityTerm(density, j))
    return replace(variables, lower=lower, upper=upper), terms


def _gaussian_term(prior: Prior, variables: Variables) -> PriorTerm:
    columns = [variables.find_one(name, "Prior", may_be_fixed=True) for name in prior._names]
    sigma, factor = correlation_factor(prior._covariance, "Prior")
    root, mean = np.zeros((len(columns), len(variables))), np.zeros(len(variables))
    root[:, columns] = linalg.solve_triangular(factor, np.diag(1 / sigma), lower=True)
    mean[columns] = prior._mean
    return PriorTerm(root, mean)

"""What is known of the parameters before the experiments."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from pyestim.errors import ArgumentError, listing
from pyestim.likelihood.matrices import correlation_factor, square_matrix
from pyestim.likelihood.terms import PriorTerm
from pyestim.records import Variables


class Prior:
    """A Gaussian prior over some of the parameters.

    Args:
        mean: A mapping or Series by parameter name.
        covariance: A DataFrame by name; a matrix in the order of `mean`; or, for independent
            parameters, their *variances* as a mapping, a list or one number.
    """

    def __init__(self, mean: Any, covariance: Any) -> None:
        if not isinstance(mean, Mapping | pd.Series) or not len(mean):
            raise ArgumentError("Prior: give the mean by parameter name, as in {'k': 0.5}.")
        self._names = [str(name) for name, _ in mean.items()]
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
        return pd.Series(self._mean.copy(), index=self._names)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix, by parameter name."""
        return pd.DataFrame(self._covariance.copy(), index=self._names, columns=self._names)

    def __repr__(self) -> str:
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


def prior_term(prior: Prior, variables: Variables) -> PriorTerm:
    """The prior as a term over all decision variables."""
    columns = [variables.find_one(name, "Prior", may_be_fixed=True) for name in prior._names]
    sigma, factor = correlation_factor(prior._covariance, "Prior")
    root, mean = np.zeros((len(columns), len(variables))), np.zeros(len(variables))
    root[:, columns] = linalg.solve_triangular(factor, np.diag(1 / sigma), lower=True)
    mean[columns] = prior._mean
    return PriorTerm(root, mean)

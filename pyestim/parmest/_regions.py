"""Confidence regions from a cloud of estimates: a box, a normal or a kernel density."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pyestim.parmest._checks import BadArgumentError, frame, level, require, reseed
from pyestim.support.arrays import Floats, ratio
from pyestim.support.errors import DataError, listing, warn

DISTRIBUTIONS = ("Rect", "MVN", "KDE")


def fit_rect_dist(theta_values: pd.DataFrame, alpha: float) -> tuple[pd.Series, pd.Series]:
    """The lower and upper ends of mean ± t·sd for each column, at the confidence level `alpha`."""
    cloud = _complete(theta_values)
    level(alpha, "alpha")
    margin = stats.t.ppf((1 + alpha) / 2, len(cloud) - 1) * cloud.std()
    return cloud.mean() - margin, cloud.mean() + margin


def fit_mvn_dist(theta_values: pd.DataFrame, seed: int | None = None) -> Any:
    """SciPy's multivariate normal with the mean and covariance of the rows."""
    cloud = _complete(theta_values)
    reseed(seed)
    normal = stats.multivariate_normal(cloud.mean(), cloud.cov(), allow_singular=True, seed=seed)
    standardized = (cloud - cloud.mean()).to_numpy() * ratio(1.0, cloud.std().to_numpy())
    if normal.cov_object.rank < np.linalg.matrix_rank(standardized, 1e-4 * len(cloud) ** 0.5):
        warn(
            f"The spreads of {listing(cloud.columns)} differ so much that SciPy's normal "
            "distribution ignores the smallest, and so does this region. Rescale the columns, or "
            "use estimator.fit.confidence_region(a, b)."
        )
    return normal


def fit_kde_dist(theta_values: pd.DataFrame, seed: int | None = None) -> Any:
    """SciPy's Gaussian kernel density of the rows."""
    cloud = _complete(theta_values)
    reseed(seed)
    try:
        return stats.gaussian_kde(cloud.to_numpy().T)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise DataError(
            f"The {len(cloud)} rows do not spread in every direction of {listing(cloud.columns)}, "
            "so they have no kernel density. Add rows, drop a constant column, or use 'MVN'."
        ) from error


def _complete(theta_values: Any) -> pd.DataFrame:
    """The rows without NaN. Those with it are failed refits, which have been reported."""
    frame(theta_values, "theta_values")
    try:
        cloud = theta_values.astype(float).dropna()
    except (TypeError, ValueError):
        raise BadArgumentError(
            f"theta_values has the columns {listing(theta_values.columns)}, and not all hold "
            "numbers. Keep only those of the parameters."
        ) from None
    if len(cloud) < 2 or cloud.empty:
        raise DataError(f"theta_values has {len(cloud)} complete rows. Give two or more.")
    return cloud


class CloudDensity:
    """A normal or kernel density of a cloud, and the contours that enclose shares of that cloud."""

    def __init__(self, cloud: pd.DataFrame, distribution: str) -> None:
        self._normal = distribution == "MVN"
        self._fitted = (fit_mvn_dist if self._normal else fit_kde_dist)(cloud)
        self._heights = self.at(cloud.to_numpy(dtype=float))

    def at(self, points: Floats) -> Floats:
        """The density at each row; NaN for a row that is incomplete."""
        heights, usable = np.full(len(points), np.nan), np.isfinite(points).all(axis=1)
        if usable.any():
            heights[usable] = self._fitted.pdf(points[usable] if self._normal else points[usable].T)
        return heights

    def contour(self, alpha: float) -> float:
        """The density that the share `alpha` of the cloud reaches."""
        heights = self._heights[~np.isnan(self._heights)]
        return float(stats.scoreatpercentile(heights, (1 - alpha) * 100))


def as_table(values: Any, name: str) -> pd.DataFrame:
    """Parameter values as a DataFrame; one set of them becomes its row 0."""
    if isinstance(values, Mapping | pd.Series):
        return pd.DataFrame([dict(values)])
    require(isinstance(values, pd.DataFrame), name, values, "a dict, a Series or a DataFrame")
    return values


def mark_inside(
    cloud: pd.DataFrame, distribution: str, alphas: Sequence[float], tables: Sequence[pd.DataFrame]
) -> list[pd.DataFrame]:
    """Copies of the tables, with a column for each level that says which rows are in the region."""
    density = None if distribution == "Rect" else CloudDensity(cloud, distribution)
    results = []
    for table in tables:
        if missing := [name for name in cloud.columns if name not in table.columns]:
            raise BadArgumentError(
                f"test_theta_values has no {listing(missing)}. Give each column of theta_values."
            )
        points, result = table[cloud.columns], table.copy()
        heights = np.empty(0) if density is None else density.at(points.to_numpy(dtype=float))
        for alpha in alphas:
            if density is None:
                lower, upper = fit_rect_dist(cloud, alpha)
                result[alpha] = ((points > lower) & (points < upper)).all(axis=1)
            else:
                result[alpha] = heights >= density.contour(alpha)
        results.append(result)
    return results

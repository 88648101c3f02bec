"""The tables of a fit that are read off its snapshot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyestim.arrays import Array
from pyestim.errors import ArgumentError
from pyestim.inference.held import OK
from pyestim.inference.prediction import Predicted
from pyestim.inference.snapshot import ESTIMATED, Snapshot
from pyestim.results.base import interval_frame


def residual_table(snapshot: Snapshot) -> pd.DataFrame:
    """A row for each measurement."""
    columns = {
        "experiment": [snapshot.experiments[e] for e in snapshot.experiment],
        "output": snapshot.output,
        "index": snapshot.place,
        "measured": snapshot.measured,
        "predicted": snapshot.predicted,
        "residual": snapshot.measured - snapshot.predicted,
        "standardized": snapshot.standardized,
    }
    if any(snapshot.unit):
        columns["unit"] = snapshot.unit
    return pd.DataFrame(columns, copy=True)


def correlation_matrix(covariance: Array) -> Array:
    """NaN for a parameter without a finite, positive variance."""
    stderr = np.sqrt(np.diag(covariance))
    stderr = np.where((stderr > 0) & np.isfinite(stderr), stderr, np.nan)
    matrix = np.clip(covariance / np.outer(stderr, stderr), -1.0, 1.0)
    np.fill_diagonal(matrix, stderr / stderr)
    return matrix


def asymptotic_intervals(
    snapshot: Snapshot, chosen: Sequence[int], margin: Array, nonlinear: Array
) -> pd.DataFrame:
    """θ ± margin, with a status that says when that misleads."""
    lower, upper = snapshot.theta - margin, snapshot.theta + margin
    roles = np.array(snapshot.roles, dtype=str)
    status = np.select(
        [
            roles != ESTIMATED,
            np.isnan(margin),
            np.full(len(roles), snapshot.is_perfect and not snapshot.scale.known),
            nonlinear,
            (lower < snapshot.lower) | (upper > snapshot.upper),
        ],
        [roles, "no error", "perfect fit", "nonlinear", "crosses a limit"],
        OK,
    )
    rows = list(chosen)
    return interval_frame(snapshot, rows, lower[rows], upper[rows], status[rows].tolist())


def prediction_table(name: str, found: Predicted, q: float, sigma: Any) -> pd.DataFrame:
    """Values with confidence bands, and prediction bands where the σ of a measurement is known."""
    noise = found.sigma
    if sigma is not None:
        try:
            noise = np.broadcast_to(np.asarray(sigma, dtype=float), noise.shape)
        except (TypeError, ValueError):
            noise = -np.ones(1)
        if not (noise >= 0).all():
            raise ArgumentError("predict: sigma must be a positive number, or one for each row.")
    stderr, total = np.sqrt(found.variances), np.sqrt(found.variances + noise**2)
    columns = {
        "experiment": name,
        "output": [target.output for target in found.targets],
        "index": [target.place for target in found.targets],
        "predicted": found.values,
        "stderr": stderr,
        "lower": found.values - q * stderr,
        "upper": found.values + q * stderr,
        "prediction_stderr": total,
        "prediction_lower": found.values - q * total,
        "prediction_upper": found.values + q * total,
    }
    if any(units := [target.unit for target in found.targets]):
        columns["unit"] = units
    return pd.DataFrame(columns)

"""The fitted values of the outputs with their bands, between the measurements where possible."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyestim.arrays import Array, ratio
from pyestim.display.plots.horizon import Horizon, find_horizon
from pyestim.inference.information import RANK_TOLERANCE
from pyestim.inference.snapshot import ESTIMATED, UNDETERMINED, Snapshot

if TYPE_CHECKING:
    from pyestim.results.fit import Fit

_SMOOTH = 100  # points on a curve


@dataclass(frozen=True)
class Curve:
    """Fitted values, with their standard errors and the σ of a measurement of each."""

    x: Array
    y: Array
    stderr: Array
    sigma: Array

    def half_width(self, band: str, q: float) -> Array:
        """Of the "confidence" or the "prediction" band; NaN where it is unknown or endless."""
        width = q * np.hypot(self.stderr, self.sigma if band == "prediction" else 0.0)
        return np.where(np.isfinite(width), width, np.nan)


def with_errors(snapshot: Snapshot, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with the `stderr` of each fitted value and the `sigma` of each measurement."""
    scale = math.sqrt(snapshot.scale.variance) if snapshot.is_least_squares else math.nan
    sigma = scale * snapshot.relative_sigma
    return rows.assign(stderr=_stderr(snapshot)[rows.index], sigma=sigma[rows.index])


def _stderr(snapshot: Snapshot) -> Array:
    roles = np.array(snapshot.roles, dtype=str)
    moving = np.isin(roles, (ESTIMATED, UNDETERMINED))
    jacobian = snapshot.jacobian[:, moving]
    if any(d.kind in ("free_variables", "reconciled") for d in snapshot.diagnostics):
        return np.full(len(jacobian), np.nan)  # The Jacobian lacks those variables' share.
    if UNDETERMINED in snapshot.roles and snapshot.is_least_squares:
        # What was measured is determined even where the parameters are not.
        root = snapshot.root[:, moving]
        unit = ratio(1.0, np.linalg.norm(root, axis=0))
        spread = (jacobian * unit) @ np.linalg.pinv(root * unit, RANK_TOLERANCE)
        return math.sqrt(snapshot.scale.variance) * np.linalg.norm(spread, axis=1)
    matrix = snapshot.covariance[np.ix_(moving, moving)]
    if not np.isfinite(matrix).all():
        return np.full(len(jacobian), np.nan)
    return np.sqrt(np.abs(((jacobian @ matrix) * jacobian).sum(axis=1)))


def at_measurements(rows: pd.DataFrame) -> Curve:
    """The fitted values where the measurements are, in order of the column `x`."""
    once = rows.drop_duplicates(["x", "predicted"]).sort_values("x", kind="stable")
    return Curve(
        *(once[name].to_numpy(dtype=float) for name in ("x", "predicted", "stderr", "sigma"))
    )


def over_horizon(fit: Fit, experiment: int, rows: pd.DataFrame) -> dict[str, Curve]:
    """For one experiment, the whole curve of each `family` that has a continuous index."""
    batches: dict[tuple[int, tuple[float, ...]], dict[str, Horizon]] = {}
    for family in rows["family"].unique():
        horizon = find_horizon(fit, experiment, family)
        if horizon is not None and horizon.is_continuous:
            batches.setdefault((id(horizon.members), tuple(horizon.places)), {})[family] = horizon
    curves = {}
    for batch in batches.values():  # Each prediction compiles the model, so ask for many at once.
        horizon = next(iter(batch.values()))
        x = np.array(sorted(horizon.places), dtype=float)
        if "tau_points" in horizon.members.get_discretization_info() and len(x) < _SMOOTH / 2:
            x = np.union1d(x, np.linspace(x[0], x[-1], _SMOOTH))
            found = fit.predict(list(batch), fit._snapshot.experiments[experiment], at=x.tolist())
        else:
            found = fit.predict(list(batch), fit._snapshot.experiments[experiment])
        columns = found[["predicted", "stderr", "prediction_stderr"]].to_numpy(dtype=float)
        for family, part in zip(batch, np.split(columns, len(batch)), strict=True):
            y, stderr, total = part.T
            with np.errstate(invalid="ignore"):
                sigma = np.sqrt(total**2 - stderr**2)
            if np.isnan(sigma).any():  # Labels give σ only where there are measurements.
                own = rows[rows["family"] == family].sort_values("x")
                sigma = np.interp(x, own["x"], own["sigma"])
            curves[family] = Curve(x, y, stderr, sigma)
    return curves

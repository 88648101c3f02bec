"""The tables and curves of a fit that are read off its snapshot."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyestim.records import Snapshot, correlation_matrix, symmetric_band
from pyestim.records.findings import ESTIMATED, FIXED, FOUND, MEAN_AT_ZERO, OK
from pyestim.results.base import interval_frame, square_frame
from pyestim.support.arrays import Floats, Mask

MOST_CORRELATED = 1000  # parameters whose pairs a summary or a report looks through
OFF_MESH, AT_ZERO, _DOUBTFUL = "mesh error", "mean at zero", "doubtful"  # statuses


def residual_table(snapshot: Snapshot) -> pd.DataFrame:
    """A row for each measurement."""
    columns = {
        "experiment": [snapshot.experiments[e] for e in snapshot.experiment],
        "output": snapshot.output,
        "index": snapshot.place,
        "measured": snapshot.measured,
        "predicted": snapshot.predicted,
        "residual": np.where(snapshot.side == 0, snapshot.measured - snapshot.predicted, np.nan),
        "standardized": snapshot.standardized,
    }
    if any(snapshot.unit):
        columns["unit"] = snapshot.unit
    columns |= {"leverage": snapshot.leverage, "cooks_distance": snapshot.cooks_distance}
    if snapshot.weight is not None:
        columns["weight"] = snapshot.weight
    if snapshot.side.any():
        columns["censored"] = np.array(["below", "", "above"])[1 + snapshot.side.astype(int)]
    return pd.DataFrame(columns, copy=True)


def run_table(snapshot: Snapshot) -> pd.DataFrame:
    """The random parameters, with a row for each experiment."""
    index = pd.Index(snapshot.experiments, name="experiment")
    return pd.DataFrame(snapshot.in_runs, index, copy=True)


def correlation_frame(snapshot: Snapshot) -> pd.DataFrame:
    """For display. Of very many parameters it has the shared ones, and the first local ones."""
    chosen = sorted(snapshot.parameters.shared_first(range(len(snapshot.theta)), MOST_CORRELATED))
    matrix = correlation_matrix(snapshot.covariance.among(chosen))
    return square_frame([snapshot.names[j] for j in chosen], matrix)


def asymptotic_intervals(
    snapshot: Snapshot, chosen: Sequence[int], margin: Floats, nonlinear: Mask
) -> pd.DataFrame:
    """θ ± margin, with a status that says when that misleads."""
    lower, upper = snapshot.theta - margin, snapshot.theta + margin
    roles = np.array(snapshot.roles, dtype=str)
    # A later reason takes the place of an earlier one.
    bounds, status = snapshot.parameters, np.full(len(roles), OK, dtype=object)
    status[:] = _DOUBTFUL if snapshot.doubts else status
    status[(lower < bounds.lower) | (upper > bounds.upper)] = "crosses a limit"
    status[nonlinear] = "nonlinear"
    status[:] = f"{AT_ZERO}; use the profile" if MEAN_AT_ZERO in snapshot.doubts else status
    status[:] = status if snapshot.has_noise_level else "perfect fit"
    status[np.isnan(margin)] = "no error"
    status[:] = OFF_MESH if snapshot.has_mesh_error else status
    status = np.where(roles == ESTIMATED, status, roles)
    rows = list(chosen)
    ends = (lower[rows], upper[rows])
    return interval_frame(snapshot.parameters, snapshot.theta, rows, *ends, status[rows].tolist())


def with_doubts(intervals: pd.DataFrame, snapshot: Snapshot) -> pd.DataFrame:
    """Intervals by any method rest on the mesh and the noise model, and say so if those fail."""
    remarks = {AT_ZERO if kind == MEAN_AT_ZERO else _DOUBTFUL for kind in snapshot.doubts}
    for remark in [OFF_MESH] if snapshot.has_mesh_error else sorted(remarks):
        intervals = intervals.assign(status=remarked(intervals["status"], remark))
    return intervals


def remarked(statuses: Iterable[str], remark: str, chosen: Any = True) -> list[str]:
    """The statuses, of which the chosen ones get a remark."""

    def with_remark(status: str) -> str:
        if status == FIXED or remark in status:
            return status
        return remark if status in (OK, FOUND) else f"{status}; {remark}"

    statuses = list(statuses)
    pairs = zip(statuses, np.broadcast_to(chosen, len(statuses)), strict=True)
    return [with_remark(status) if is_chosen else status for status, is_chosen in pairs]


@dataclass(frozen=True)
class FittedCurve:
    """Fitted values, with their standard errors and the σ of a measurement of each."""

    x: Floats
    y: Floats
    stderr: Floats
    sigma: Floats
    bands: Any  # for each, the function that gives the band of a new measurement

    def ends(self, band: str, q: float) -> Floats:
        """Of the "confidence" or the "prediction" band; NaN where it is unknown or endless."""
        scatter = self.sigma**2 if band == "prediction" else 0.0
        variances = np.tile(self.stderr**2 + scatter, (2, 1))
        with np.errstate(all="ignore"):
            ends = symmetric_band(self.y, variances, q)
            for of_noise in set(self.bands) if band == "prediction" else ():
                mine = self.bands == of_noise
                ends[:, mine] = of_noise(self.y[mine], variances[:, mine], np.full(mine.sum(), q))
        return np.where(np.isfinite(variances) & np.isfinite(ends), ends, np.nan)


def at_measurements(rows: pd.DataFrame) -> FittedCurve:
    """The fitted values where the measurements are, in order of the column `x`."""
    once = rows.drop_duplicates(["x", "predicted"]).sort_values("x", kind="stable")
    x, y, stderr, sigma = once[["x", "predicted", "stderr", "sigma"]].to_numpy(dtype=float).T
    return FittedCurve(x, y, stderr, sigma, once["band"].to_numpy())

"""The fitted values of the outputs with their bands, between the measurements where possible."""

import math

import numpy as np
import pandas as pd

from pyestim.accuracy.refinement import Fitted
from pyestim.estimation.decomposition import decompose_by_blocks
from pyestim.frontend.horizon import Horizon, find_horizon
from pyestim.likelihood.noise_model import band_of, recorded_noise
from pyestim.prediction.delta_method import predict
from pyestim.prediction.subjects import fitted_subject
from pyestim.records import ESTIMATED, UNDETERMINED, Snapshot
from pyestim.results.tables import FittedCurve
from pyestim.support.arrays import Floats

_SMOOTH = 100  # points on a curve


def with_errors(snapshot: Snapshot, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with the `stderr` of each fitted value and the `sigma` of each measurement."""
    scale = math.sqrt(snapshot.scale.variance) if snapshot.is_least_squares else math.nan
    sigma = scale * snapshot.relative_sigma
    noise = recorded_noise(snapshot.settings)
    bands = {name: band_of(noise, name, snapshot.output) for name in set(rows["output"])}
    band = [bands[name] for name in rows["output"]]
    return rows.assign(stderr=_stderr(snapshot)[rows.index], sigma=sigma[rows.index], band=band)


def _stderr(snapshot: Snapshot) -> Floats:
    roles = np.array(snapshot.roles, dtype=str)
    moving = np.isin(roles, (ESTIMATED, UNDETERMINED))
    jacobian, kinds = snapshot.jacobian.scaled(moving), ("free_variables", "reconciled")
    if snapshot.in_runs or any(d.kind in kinds for d in snapshot.diagnostics):
        return np.full(len(jacobian), np.nan)  # The Jacobian lacks those variables' share.
    if UNDETERMINED in snapshot.roles and snapshot.is_least_squares:
        # What was measured is determined even where the parameters are not.
        basis = decompose_by_blocks(snapshot.root, moving)[0]
        return math.sqrt(snapshot.scale.variance) * (jacobian @ basis).row_lengths
    if not np.isfinite(snapshot.stderr[moving]).all():
        return np.full(len(jacobian), np.nan)
    return np.sqrt(np.abs(snapshot.covariance.of_rows(jacobian)))


def over_horizon(fitted: Fitted, experiment: int, rows: pd.DataFrame) -> dict[str, FittedCurve]:
    """For one experiment, the whole curve of each `family` that has a continuous index."""
    batches: dict[tuple[int, tuple[float, ...]], dict[str, Horizon]] = {}
    labeled, subject = fitted.campaign.recordings[experiment].labeled, None
    for family in rows["family"].unique():
        if (horizon := find_horizon(labeled, family)) is None or not horizon.is_continuous:
            continue
        subject = subject or fitted_subject(fitted, experiment)
        if horizon := find_horizon(subject.labeled, family):  # on the mesh that was fitted
            batches.setdefault((id(horizon.members), tuple(horizon.places)), {})[family] = horizon
    curves = {}
    for batch in batches.values():  # Each prediction compiles the model, so ask for many at once.
        horizon = next(iter(batch.values()))
        x = np.array(sorted(horizon.places), dtype=float)
        finer = "tau_points" in horizon.members.get_discretization_info() and len(x) < _SMOOTH / 2
        x = np.union1d(x, np.linspace(x[0], x[-1], _SMOOTH)) if finer else x
        assert subject is not None
        at = x.tolist() if finer else None
        found = predict(fitted, subject, list(batch), at).frame(np.ones_like)
        columns = found[["predicted", "stderr", "prediction_stderr"]].to_numpy(dtype=float)
        for family, part in zip(batch, np.split(columns, len(batch)), strict=True):
            y, stderr, total = part.T
            with np.errstate(invalid="ignore"):
                sigma = np.sqrt(total**2 - stderr**2)
            of_family = rows[rows["family"] == family].sort_values("index")
            if np.isnan(sigma).any():  # Labels give σ only where there are measurements.
                sigma = np.interp(x, of_family["index"].astype(float), of_family["sigma"])
            bands = np.full(len(x), of_family["band"].iloc[0])
            curves[family] = FittedCurve(x, y, stderr, sigma, bands)
    return curves

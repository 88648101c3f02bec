"""The results of the bootstrap and of leaving experiments out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyestim.arrays import Array
from pyestim.display.content import Block
from pyestim.display.summaries import bootstrap_summary, leave_out_summary
from pyestim.errors import warn
from pyestim.inference.held import OK
from pyestim.inference.resampling import Refits
from pyestim.inference.runner import INTERRUPTED
from pyestim.inference.scale import Scale, check_level
from pyestim.inference.snapshot import ESTIMATED, UNDETERMINED, Snapshot
from pyestim.results.base import Result, count_failures, interval_frame, square_frame

_MANY_FAILURES = 0.05  # as many as lie outside a 95% interval


@dataclass(frozen=True, eq=False, repr=False)
class _Resamples(Result):
    theta: pd.DataFrame
    failures: dict[str, int]
    _snapshot: Snapshot
    _unlimited: Array  # which entries of `theta` stand for a whole plateau

    def _scatter(self, factor: float) -> pd.DataFrame:
        """Refits stay where they start along a direction that nothing determines."""
        matrix = (
            factor * self.theta.cov().to_numpy()
            if len(self.theta) > 1
            else np.full(self._snapshot.covariance.shape, np.nan)
        )
        undetermined = np.array(self._snapshot.roles) == UNDETERMINED
        matrix[undetermined], matrix[:, undetermined] = np.nan, np.nan
        matrix[undetermined, undetermined] = np.inf
        return square_frame(self._snapshot.names, matrix)

    def _labelled(self, lower: np.ndarray, upper: np.ndarray, enough: float) -> pd.DataFrame:
        snapshot = self._snapshot
        roles = np.array(snapshot.roles)
        status = np.where(self.theta.count() < enough, "too few refits", OK).astype(object)
        status[self._unlimited.any(axis=0)] = "some refits have no limit"
        if _has_many(self.failures, len(self.theta)):
            status[:] = "many refits failed"
        status = np.where(roles == ESTIMATED, status, roles)
        lower = np.where(roles == UNDETERMINED, -np.inf, lower)
        upper = np.where(roles == UNDETERMINED, np.inf, upper)
        return interval_frame(snapshot, range(len(roles)), lower, upper, status.tolist())


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(_Resamples):
    """Refits to resampled data.

    Attributes:
        theta: A row for each refit that converged, numbered by its sample. A parameter is NaN
            where the sample held no experiment that it affects.
        failures: How many other refits there were, by cause.
        kind: What was resampled.
    """

    kind: str

    @property
    def bias(self) -> pd.Series:
        """The mean of the refits minus the estimate."""
        return self.theta.mean() - self._snapshot.theta

    def covariance(self) -> pd.DataFrame:
        """The covariance of the refits."""
        return self._scatter(1.0)

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals."""
        check_level(level)
        lower, upper = self.theta.quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy()
        # The values on a plateau are arbitrary, so an end that falls among them is no end.
        theta, centre, tail = (
            self.theta.to_numpy(),
            self._snapshot.theta,
            (1 - level) / 2 * self.theta.count(),
        )
        away = self._unlimited & (np.abs(theta) > np.abs(centre))
        lower = np.where((away & (theta < centre)).sum(axis=0) > tail, -np.inf, lower)
        upper = np.where((away & (theta > centre)).sum(axis=0) > tail, np.inf, upper)
        frame = self._labelled(lower, upper, 2 / (1 - level) - 1e-9)
        if self.kind == "experiment":
            # A local parameter's own data are never resampled, only repeated or left out.
            local = (self._snapshot.owner >= 0) & (np.array(self._snapshot.roles) == ESTIMATED)
            frame.loc[local, ["lower", "upper", "status"]] = [
                np.nan,
                np.nan,
                "local: use kind='residual'",
            ]
        return frame

    def _content(self) -> list[Block]:
        return bootstrap_summary(self)


@dataclass(frozen=True, eq=False, repr=False)
class LeaveOut(_Resamples):
    """Refits without some of the experiments.

    Attributes:
        theta: A row for each refit that converged.
        failures: How many other refits there were, by cause.
        n: How many experiments each refit leaves out.
        prediction_error: For each row of `theta`: the experiments `left_out`, their `sse` as the
            refit predicts them, their number of `measurements`, and the weighted `rmse`.
    """

    n: int
    prediction_error: pd.DataFrame

    def covariance(self) -> pd.DataFrame:
        """The delete-n jackknife covariance."""
        total, refits = len(self._snapshot.experiments), max(len(self.theta), 1)
        matrix = self._scatter((total - self.n) / self.n * (refits - 1) / refits)
        local = self._snapshot.owner >= 0  # Its own experiment's noise is in every refit alike.
        matrix.loc[local], matrix.loc[:, local] = np.nan, np.nan
        return matrix

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Jackknife intervals, with t on one less than the number of experiments."""
        q = Scale(1.0, len(self._snapshot.experiments) - 1, False).quantile(level)
        margin, theta = q * np.sqrt(np.diag(self.covariance())), self._snapshot.theta
        frame = self._labelled(theta - margin, theta + margin, 2)
        frame.loc[self._snapshot.owner >= 0, "status"] = "local"
        return frame

    def _content(self) -> list[Block]:
        return leave_out_summary(self)


def _has_many(failures: dict[str, int], converged: int) -> bool:
    failed = sum(count for cause, count in failures.items() if cause != INTERRUPTED)
    return failed > _MANY_FAILURES * (failed + converged)


def _converged(
    snapshot: Snapshot, refits: Refits, what: str
) -> tuple[pd.DataFrame, dict[str, int], Snapshot, Array]:
    kept = np.flatnonzero(np.array(refits.status) == OK)
    failures = count_failures(refits.status)
    if _has_many(failures, len(kept)):
        causes = ", ".join(f"{count} {cause}" for cause, count in failures.items())
        warn(
            f"Only {len(kept)} of {len(refits.status)} {what} refits succeeded ({causes}). Those "
            "that failed are often the extreme ones, so the rest may understate the uncertainty. "
            "Compare with intervals('profile')."
        )
    theta = pd.DataFrame(refits.theta[kept], pd.Index(kept, name="refit"), snapshot.names)
    return theta, failures, snapshot, refits.unlimited[kept] & theta.notna().to_numpy()


def make_bootstrap(snapshot: Snapshot, refits: Refits, kind: str) -> Bootstrap:
    """Label the refits, and warn if many failed."""
    return Bootstrap(*_converged(snapshot, refits, "bootstrap"), kind)


def make_leave_out(snapshot: Snapshot, refits: Refits, sets: Sequence[tuple[int, ...]]) -> LeaveOut:
    """Label the refits, and warn if many failed."""
    theta, failures, _, unlimited = _converged(snapshot, refits, "leave-out")
    sizes = np.bincount(snapshot.experiment, minlength=len(snapshot.experiments))
    errors = pd.DataFrame(
        {
            "left_out": [tuple(snapshot.experiments[e] for e in sets[i]) for i in theta.index],
            "sse": refits.held_out[theta.index],
            "measurements": sizes[np.array(sets)].sum(axis=1)[theta.index],
        },
        index=theta.index,
    )
    errors["rmse"] = (errors["sse"] / errors["measurements"]) ** 0.5
    return LeaveOut(theta, failures, snapshot, unlimited, len(sets[0]), errors)

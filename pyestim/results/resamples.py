"""The results of the bootstrap and of leaving experiments out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyestim.records import ESTIMATED, INTERRUPTED, OK, UNDETERMINED, Scale, Snapshot, check_level
from pyestim.results.base import (
    Result,
    count_failures,
    failure_blocks,
    failure_causes,
    interval_frame,
    square_frame,
)
from pyestim.results.tables import with_doubts
from pyestim.support.arrays import Floats, Indices, Mask
from pyestim.support.errors import listing, unknown_name, warn
from pyestim.text.content import Block, Heading, counted
from pyestim.text.tables import frame_table, interval_table

_MANY_FAILURES = 0.05  # as many as lie outside a 95% interval
_WORST_SHOWN = 5
_METHODS = ("corrected", "percentile")
_FEWEST_RUNS, _FEWEST_DOF = 4.5, 2.5  # With fewer, the resamples repeat too few patterns.


class Refit(NamedTuple):
    """One resample. `theta` is NaN where it failed, or had no data on a parameter."""

    status: str
    theta: Floats
    unlimited: Mask  # where `theta` is only some point on a plateau
    held_out: float = math.nan  # S of the experiments that it left out


@dataclass(frozen=True, eq=False, repr=False)
class _Resamples(Result):
    theta: pd.DataFrame
    failures: dict[str, int]
    _snapshot: Snapshot
    _unlimited: Mask  # which entries of `theta` stand for a whole plateau

    def _scatter(self, factor: float) -> pd.DataFrame:
        """Refits stay where they start along a direction that nothing determines."""
        missing = np.full((len(self._snapshot.theta),) * 2, np.nan)
        matrix = factor * self.theta.cov().to_numpy() if len(self.theta) > 1 else missing
        undetermined = np.array(self._snapshot.roles) == UNDETERMINED
        matrix[undetermined], matrix[:, undetermined] = np.nan, np.nan
        matrix[undetermined, undetermined] = np.inf
        return square_frame(self._snapshot.names, matrix)

    def _spread(self, factor: float) -> Floats:
        """The roots of the diagonal of `_scatter`, without the whole matrix."""
        undetermined = np.array(self._snapshot.roles) == UNDETERMINED
        return np.where(undetermined, np.inf, np.sqrt(factor * self.theta.var().to_numpy(float)))

    def _labelled(
        self, lower: Floats, upper: Floats, enough: float, remarks: Sequence[str] = ()
    ) -> pd.DataFrame:
        snapshot = self._snapshot
        roles = np.array(snapshot.roles)
        status = np.where(self.theta.count() < enough, "too few refits", OK).astype(object)
        for j, remark in enumerate(remarks):
            status[j] = remark or status[j]
        status[self._unlimited.any(axis=0)] = "some refits have no limit"
        if _has_many(self.failures, len(self.theta)):
            status[:] = "many refits failed"
        status = np.where(roles == ESTIMATED, status, roles)
        lower = np.where(roles == UNDETERMINED, -np.inf, lower)
        upper = np.where(roles == UNDETERMINED, np.inf, upper)
        every, marks = range(len(roles)), status.tolist()
        frame = interval_frame(snapshot.parameters, snapshot.theta, every, lower, upper, marks)
        return with_doubts(frame, snapshot)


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
    _inflation: Floats  # the factor that the variance of each parameter's refits lacks
    _dof: Floats  # behind their scatter
    _predict: Callable[..., pd.DataFrame]

    @property
    def bias(self) -> pd.Series:
        """The mean of the refits minus the estimate."""
        return self.theta.mean() - self._snapshot.theta

    def covariance(self) -> pd.DataFrame:
        """The covariance of the refits."""
        return self._scatter(1.0)

    def intervals(self, level: float = 0.95, *, method: str = "corrected") -> pd.DataFrame:
        """Intervals from the percentiles of the refits.

        Args:
            level: The confidence level.
            method: "corrected" widens each side as Student's t does the normal, since the refits
                take the size of the noise for known. "percentile" gives the percentiles as they
                are, which hold the truth too seldom if there are few data.
        """
        check_level(level)
        if method not in _METHODS:
            raise unknown_name("method", method, _METHODS, "Bootstrap.intervals")
        ends = self.theta.quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy()
        parameters, centre = self._snapshot.parameters, self._snapshot.theta
        if method == "corrected":
            in_logs = parameters.logs & (ends > 0)
            wider = _widened(ends, centre, level, self._dof, self._inflation, in_logs)
            ends = parameters.clip(wider)
        # The values on a plateau are arbitrary, so an end that falls among them is no end.
        theta, tail = self.theta.to_numpy(), (1 - level) / 2 * self.theta.count()
        away = self._unlimited & (np.abs(theta) > np.abs(centre))
        lower = np.where((away & (theta < centre)).sum(axis=0) > tail, -np.inf, ends[0])
        upper = np.where((away & (theta > centre)).sum(axis=0) > tail, np.inf, ends[1])
        frame = self._labelled(lower, upper, round(2 / (1 - level), 9), self._too_few)
        if self.kind == "experiment":
            # A local parameter's own data are never resampled, only repeated or left out.
            local = (np.array(self._snapshot.roles) == ESTIMATED) & ~parameters.shared
            frame.loc[local, ["lower", "upper"]] = np.nan
            frame.loc[local, "status"] = "local: use kind='residual'"
        return frame

    def predict(
        self,
        what: Any = None,
        experiment: Any = None,
        level: float = 0.95,
        *,
        at: Sequence[float] | None = None,
        sigma: float | Sequence[float] | None = None,
    ) -> pd.DataFrame:
        """As `Fit.predict`, with a band from the corrected percentiles of the refits."""
        return self._predict(self, what, experiment, level, at, sigma)

    def _percentiles(
        self, draws: Floats, centres: Floats, used: Indices, dof: Floats, level: float
    ) -> tuple[Floats, Any]:
        """The ends and the status for each column of draws, which rest on the `used` parameters."""
        ends = pd.DataFrame(draws).quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy()
        if self.kind == "experiment" or np.isinf(self._dof[used]).all():
            dof = np.full(len(centres), self._dof[used].min(initial=np.inf))
        inflation = self._inflation[used].max(initial=1.0)
        # What never changes its sign in the refits is kept from it.
        keeps_sign = ~(draws * centres <= 0).any(axis=0)
        towards_zero = keeps_sign & (ends / np.where(keeps_sign, centres, 1) < 1)
        wider = _widened(ends, centres, level, dof, inflation, towards_zero)
        theirs = self.intervals(level)["status"].iloc[used].str.split(";").str[0]
        remarks = [part for part in theirs if part.startswith(("too few", "many", "some", "mesh"))]
        return wider, np.full(len(centres), remarks[0] if remarks else OK, dtype=object)

    @property
    def _too_few(self) -> list[str]:
        """For each parameter, whether too little was resampled for any interval."""
        runs = self.kind == "experiment"
        status = "too few runs" if runs else "too few points"
        least = _FEWEST_RUNS - 1 if runs else _FEWEST_DOF
        return [status if self.kind != "parametric" and dof < least else "" for dof in self._dof]

    def _content(self) -> list[Block]:
        title = f"{self.kind.capitalize()} bootstrap, {counted(len(self.theta), 'refit')}"
        table = interval_table(self.intervals(), 0.95, self._spread(1.0))
        return [Heading(title), *table, *failure_blocks(self.failures)]


@np.errstate(all="ignore")
def _widened(
    ends: Floats, centre: Floats, level: float, dof: Floats, inflation: Any, in_logs: Mask
) -> Floats:
    """Further from the centre, as t is than the normal, and by what the variance lacks."""
    t, normal = (Scale(1.0, 0, known).quantiles(level, dof) for known in (False, True))
    factor = np.nan_to_num(t / normal, nan=1.0) * np.sqrt(inflation)
    return np.where(in_logs, centre * (ends / centre) ** factor, centre + factor * (ends - centre))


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
        matrix = self._scatter(self._factor)
        local = ~self._snapshot.parameters.shared  # Its own noise is in every refit alike.
        matrix.loc[local], matrix.loc[:, local] = np.nan, np.nan
        return matrix

    @property
    def _factor(self) -> float:
        total, refits = len(self._snapshot.experiments), max(len(self.theta), 1)
        return (total - self.n) / self.n * (refits - 1) / refits

    @property
    def _stderr(self) -> Floats:
        return np.where(self._snapshot.parameters.shared, self._spread(self._factor), np.nan)

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Jackknife intervals, with t on one less than the number of experiments."""
        q = Scale(1.0, len(self._snapshot.experiments) - 1, False).quantile(level)
        margin, theta = q * self._stderr, self._snapshot.theta
        frame = self._labelled(theta - margin, theta + margin, 2)
        frame.loc[~self._snapshot.parameters.shared, "status"] = "local"
        return frame

    def _content(self) -> list[Block]:
        title = f"Leaving out {counted(self.n, 'experiment')}, {counted(len(self.theta), 'refit')}"
        worst = self.prediction_error.sort_values("rmse", ascending=False).head(_WORST_SHOWN)
        worst = worst.set_index("left_out").rename(index=listing, columns={"sse": "S"})
        return [
            Heading(title),
            *interval_table(self.intervals(), 0.95, self._stderr),
            Heading("The sets that the rest predicts worst"),
            *frame_table(worst.rename_axis("left out"), digits=4),
            *failure_blocks(self.failures),
        ]


def _has_many(failures: dict[str, int], converged: int) -> bool:
    failed = sum(count for cause, count in failures.items() if cause != INTERRUPTED)
    return failed > _MANY_FAILURES * (failed + converged)


def converged_refits(
    snapshot: Snapshot, refits: Sequence[Refit], what: str
) -> tuple[pd.DataFrame, dict[str, int], Snapshot, Mask]:
    """The fields that all resamples have. It warns if many refits failed."""
    status, values, unlimited, _ = zip(*refits, strict=True)
    kept, failures = np.flatnonzero(np.array(status) == OK), count_failures(status)
    if _has_many(failures, len(kept)):
        causes = failure_causes(failures)
        warn(
            f"Only {len(kept)} of {len(refits)} {what} refits succeeded ({causes}). Those "
            "that failed are often the extreme ones, so the rest may understate the uncertainty. "
            "Compare with intervals('profile')."
        )
    theta = pd.DataFrame(np.array(values)[kept], pd.Index(kept, name="refit"), snapshot.names)
    return theta, failures, snapshot, np.array(unlimited)[kept] & theta.notna().to_numpy()


def make_leave_out(
    snapshot: Snapshot, refits: Sequence[Refit], sets: Sequence[tuple[int, ...]]
) -> LeaveOut:
    """Label the refits, and warn if many failed."""
    theta, failures, _, unlimited = converged_refits(snapshot, refits, "leave-out")
    sizes = np.bincount(snapshot.experiment, minlength=len(snapshot.experiments))
    errors = pd.DataFrame(index=theta.index).assign(
        left_out=[tuple(snapshot.experiments[e] for e in sets[i]) for i in theta.index],
        sse=np.array([refit.held_out for refit in refits])[theta.index],
        measurements=sizes[np.array(sets)].sum(axis=1)[theta.index],
    )
    errors["rmse"] = (errors["sse"] / errors["measurements"]) ** 0.5
    return LeaveOut(theta, failures, snapshot, unlimited, len(sets[0]), errors)

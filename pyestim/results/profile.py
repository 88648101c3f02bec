"""Profile likelihoods, and the intervals of the methods that treat each side separately."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyestim.arrays import Array
from pyestim.display.content import Block
from pyestim.display.summaries import profile_summary
from pyestim.errors import listing, unknown_name, warn
from pyestim.inference.estimate import Estimate
from pyestim.inference.held import objective_anew
from pyestim.inference.profile import Curve, is_better
from pyestim.inference.snapshot import FIXED, Snapshot
from pyestim.inference.tracing import FAILED, FOUND
from pyestim.results.base import Result, interval_frame


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Result):
    """Profile likelihoods. `profile[name]` is the curve of one parameter.

    A curve has a row for each value of that parameter, with all parameters refitted, the
    `objective` (S), and its `rise` above the fit's in units of s².

    Attributes:
        level: The confidence level that the curves were traced to.
        threshold: The `rise` at the ends of the intervals.
        sides: For each parameter, how its `lower` and `upper` side ended: "found", "at bound",
            "open" or "failed".
        better_optimum: The parameters of a better point than the fit's, if one was met. Give it
            to `fit` as `start`.
    """

    level: float
    threshold: float
    sides: pd.DataFrame
    better_optimum: pd.Series | None
    _curves: dict[str, pd.DataFrame]
    _intervals: pd.DataFrame

    @property
    def curves(self) -> dict[str, pd.DataFrame]:
        """The curves, by parameter."""
        return {name: curve.copy() for name, curve in self._curves.items()}

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._curves:
            raise unknown_name("profile of", name, list(self._curves), "Profile")
        return self._curves[name].copy()

    def intervals(self) -> pd.DataFrame:
        """The interval of each parameter, at `level`."""
        return self._intervals.copy()

    def _content(self) -> list[Block]:
        return profile_summary(self)


def make_profile(
    snapshot: Snapshot,
    estimate: Estimate,
    chosen: Sequence[int],
    curves: Sequence[Curve],
    level: float,
    q: float,
) -> Profile:
    """Label the curves, and report a better optimum or a failure."""
    names, count = snapshot.names, len(snapshot.names)
    frames = {}
    for curve in curves:
        frame = pd.DataFrame(curve.inputs[:, :count], columns=names)
        rise = (curve.objectives - estimate.solution.objective) / estimate.scale.variance
        add_columns(frame, objective=curve.objectives, rise=rise)
        frames[names[curve.parameter]] = frame
    sides = {c.parameter: (c.ends, c.statuses) for c in curves}
    intervals = sided_intervals(snapshot, chosen, sides, "profile")
    better = report_better_optimum(estimate, [curve.points for curve in curves])
    if better is not None:
        intervals["status"] = [
            s if s == FIXED else f"{s}; better optimum" for s in intervals["status"]
        ]
    statuses = pd.DataFrame(
        [c.statuses for c in curves], index=list(frames), columns=["lower", "upper"]
    )
    return Profile(level, q**2, statuses, better, frames, intervals)


def add_columns(frame: pd.DataFrame, **columns: object) -> None:
    """Append columns to a table of parameters, with an underscore if one has the same name."""
    for name, values in columns.items():
        frame[name + "_" * (name in frame)] = values


def sided_intervals(
    snapshot: Snapshot,
    chosen: Sequence[int],
    sides: Mapping[int, tuple[Sequence[float], Sequence[str]]],
    method: str,
) -> pd.DataFrame:
    """Intervals from the ends and statuses of each side. A parameter without them is fixed."""
    ends, statuses = [], []
    for j in chosen:
        pair, own = sides.get(j, ((snapshot.theta[j],) * 2, ()))
        remarks = [
            f"{side} {s}" for side, s in zip(("lower", "upper"), own, strict=False) if s != FOUND
        ]
        ends.append(pair)
        statuses.append("; ".join(remarks) or (FOUND if own else FIXED))
    if failed := [snapshot.names[j] for j, (_, own) in sides.items() if FAILED in own]:
        warn(
            f"The {method} interval of {listing(failed)} lacks an end, because the refits failed "
            "or lost their way that far out. Bound the parameters to where the model holds."
        )
    lower, upper = np.array(ends, dtype=float).reshape(-1, 2).T
    return interval_frame(snapshot, chosen, lower, upper, statuses)


def report_better_optimum(
    estimate: Estimate, points: Sequence[tuple[Array, Array]]
) -> pd.Series | None:
    """Warn of the best of these objectives and inputs, if it is within bounds and beats the fit."""
    task, count = estimate.task, len(estimate.theta)
    candidates = [
        (objectives[i], theta)
        for objectives, inputs in points
        for i in np.flatnonzero(is_better(estimate, objectives))
        if np.array_equal(
            theta := inputs[i, :count], np.clip(theta, task.lower[:count], task.upper[:count])
        )
    ]
    if not candidates:
        return None
    objective, theta = min(candidates, key=lambda candidate: candidate[0])
    if not is_better(estimate, objective_anew(estimate, theta)):
        return None  # The solver had strayed to another root of the model's equations.
    better = pd.Series(theta, index=estimate.problem.parameters)
    warn(
        f"Found a better optimum: the objective is {objective:.8g} against the fit's "
        f"{estimate.solution.objective:.8g}. The fit is a local minimum, and its intervals and "
        f"tests do not hold. Fit again with start={better.to_dict()}."
    )
    return better

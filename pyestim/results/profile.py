"""Profile likelihoods, and the intervals of the methods that treat each side separately."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyestim.records import FAILED, FIXED, FOUND, Variables
from pyestim.results.base import Result, interval_frame
from pyestim.support.arrays import Floats
from pyestim.support.errors import listing, unknown_name, warn
from pyestim.text.content import Block, Heading, Paragraph
from pyestim.text.tables import interval_table


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Result):
    """Profile likelihoods. `profile[name]` is the curve of one parameter.

    A curve has a row for each value of that parameter, with all parameters refitted, the
    `objective` (S), and its `rise` above the fit's in units of s². Where a parameter has degrees of
    freedom of its own, as under `PerOutput`, its `rise` is scaled to the common threshold.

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
        blocks = [Heading("Profile likelihood"), *interval_table(self._intervals, self.level)]
        if (better := self.better_optimum) is not None:
            start = ", ".join(f"{name!r}: {value:.8g}" for name, value in better.items())
            advice = f"A better optimum was met. Fit again with start={{{start}}}."
            blocks.append(Paragraph(advice, True))
        return blocks


def side_status(statuses: Sequence[str]) -> str:
    """That of an interval, from those of its two sides."""
    named = zip(("lower", "upper"), statuses, strict=True)
    return "; ".join(f"{side} {status}" for side, status in named if status != FOUND) or FOUND


def sided_intervals(
    variables: Variables,
    theta: Floats,
    chosen: Sequence[int],
    sides: Mapping[int, tuple[Sequence[float], Sequence[str]]],
    method: str,
    remark: str = "",
) -> pd.DataFrame:
    """Intervals from the ends and statuses of each side. A parameter without them is fixed."""
    ends, statuses = [], []
    for j in chosen:
        pair, of_sides = sides.get(j, ((theta[j],) * 2, ()))
        ends.append(pair)
        statuses.append(side_status(of_sides) if of_sides else FIXED)
    if failed := [variables.names[j] for j, (_, statuses) in sides.items() if FAILED in statuses]:
        warn(
            f"The {method} interval of {listing(failed)} lacks an end, because the refits failed "
            f"or lost their way that far out. {remark}Bound the parameters to where the model "
            "holds."
        )
    lower, upper = np.array(ends, dtype=float).reshape(-1, 2).T
    return interval_frame(variables, theta, chosen, lower, upper, statuses)

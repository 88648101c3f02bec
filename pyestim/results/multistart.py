"""The result of fitting from many starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyestim.display.content import Block
from pyestim.display.summaries import multistart_summary
from pyestim.inference.multistart import Attempt
from pyestim.results.base import Result, count_failures
from pyestim.results.fit import Fit
from pyestim.results.profile import add_columns

if TYPE_CHECKING:
    from pyestim.display.plots import MultistartPlots


@dataclass(frozen=True, eq=False, repr=False)
class Multistart(Result):
    """Fits from many starts.

    Attributes:
        best: The fit at the best optimum.
        table: The distinct optima, best first: the parameters, `sse`, and the `count` of starts
            that ended there. With estimated weights or a prior, the order is by likelihood.
        starts: A row for each start: where it began, its final `sse`, the `optimum` that it
            reached as a row of `table`, and its `status`.
        failures: How many starts failed, by cause.
    """

    best: Fit
    table: pd.DataFrame
    starts: pd.DataFrame
    failures: dict[str, int]

    @property
    def plot(self) -> MultistartPlots:
        """The figures of this result, as in `multistart.plot.waterfall()`."""
        from pyestim.display.plots import MultistartPlots

        return MultistartPlots(self)

    def _content(self) -> list[Block]:
        return multistart_summary(self)


def make_multistart(
    best: Fit, attempts: Sequence[Attempt], optima: Sequence[Sequence[int]]
) -> Multistart:
    """Label the attempts and the optima that they fall into."""
    names = list(best.theta.index)
    leaders = [attempts[members[0]] for members in optima]
    table = pd.DataFrame([a.inputs[: len(names)] for a in leaders], columns=names).rename_axis(
        "optimum"
    )
    add_columns(table, sse=[a.sse for a in leaders], count=[len(members) for members in optima])
    reached = np.full(len(attempts), np.nan)
    for number, members in enumerate(optima):
        reached[list(members)] = number
    starts = pd.DataFrame([a.start[: len(names)] for a in attempts], columns=names).rename_axis(
        "start"
    )
    statuses = [a.status for a in attempts]
    add_columns(
        starts, sse=[a.sse for a in attempts], optimum=pd.array(reached, "Int64"), status=statuses
    )
    return Multistart(best, table, starts, count_failures(statuses))

"""`multistart`, and its result."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import pandas as pd

from pyestim.api.arguments import Arguments
from pyestim.api.fit import Fit
from pyestim.api.fitting import Setup, set_up
from pyestim.diagnostics.multistart import (
    Start,
    distinct_optima,
    draw_starts,
    mesh_for_starts,
    on_common_mesh,
    try_starts,
)
from pyestim.estimation.estimate import calibrated
from pyestim.records import Snapshot
from pyestim.results.base import (
    Result,
    count_failures,
    failure_blocks,
    failure_causes,
    with_columns,
)
from pyestim.results.tables import OFF_MESH, remarked
from pyestim.support.arrays import Floats
from pyestim.support.errors import FitError, unknown_name
from pyestim.support.runner import Execution, check_count, root_seed
from pyestim.text.content import Block, Heading, Paragraph, counted
from pyestim.text.tables import frame_table


@dataclass(frozen=True, eq=False, repr=False)
class Multistart(Result):
    """Fits from many starts.

    Attributes:
        best: The fit at the best optimum.
        table: The distinct optima, best first: the parameters, `log_likelihood`, `sse`, and the
            `count` of starts that ended there. With estimated weights or a prior, the order is by
            likelihood.
        starts: A row for each start: where it began, the `sse` that it reached, its `optimum` as a
            row of `table`, and its `status`. That is "iteration limit" if it used up its budget,
            "dropped" if it was too far behind the others to catch up, and "mesh error" if the
            mesh is too coarse where it ended. With estimated weights, `log_likelihood` follows.
        failures: How many starts reached no optimum, by cause.
    """

    best: Fit
    table: pd.DataFrame
    starts: pd.DataFrame
    failures: dict[str, int]

    @property
    def plot(self) -> MultistartPlots:
        """The figures of this result, as in `multistart.plot.waterfall()`."""
        return MultistartPlots(self.starts, self.best._snapshot)

    def _content(self) -> list[Block]:
        table, count = self.table, len(self.table)
        optima = "1 optimum" if count == 1 else f"{count} distinct optima"
        title = f"Multistart: {optima} from {counted(len(self.starts), 'start')}"
        value = "S" if self.best._snapshot.is_least_squares else "objective"
        table.columns = [*table.columns[:-3], "log L", value, "starts"]
        blocks = [Heading(title), *frame_table(table, digits=6), *failure_blocks(self.failures)]
        if table.iloc[0, -1] == 1 and len(self.starts) > 1:
            text = "Only one start reached the best optimum, so more starts may find a better one."
            blocks.append(Paragraph(text, True))
        return blocks


class MultistartPlots:
    """The figures of a multistart. Those of its best fit are at `multistart.best.plot`."""

    def __init__(self, starts: pd.DataFrame, snapshot: Snapshot) -> None:
        self._starts, self._snapshot = starts, snapshot

    def __repr__(self) -> str:
        return "The plots of a multistart: waterfall()"

    def waterfall(self, *, ax: Any = None) -> Any:
        """The final S of each start, best first. Returns a new figure, or `ax` if it is given."""
        from pyestim.display.plots import canvas, waterfall

        return canvas.drawn(ax, waterfall.draw_waterfall, self._starts, self._snapshot)


def multistart(
    experiments: Any,
    n: int,
    *,
    method: str = "sobol",
    seed: int | None = None,
    n_jobs: int = 1,
    progress: bool | None = None,
    **fit_arguments: Any,
) -> Multistart:
    """Fit from `n` starts spread between the bounds, compiling the models once.

    Args:
        experiments: As for `fit`.
        n: The number of starts.
        method: "sobol" or "latin_hypercube". Log-scaled parameters are spread in logarithms.
        seed: Makes the starts repeatable.
        n_jobs: The number of processes; -1 for all.
        progress: Whether to show a bar. None shows one on long work in a terminal or notebook.
        **fit_arguments: As for `fit`. Every parameter that is not fixed needs finite bounds.
    """
    known = [field.name for field in fields(Arguments)]
    for name in fit_arguments.keys() - set(known):
        raise unknown_name("argument", name, known, "multistart")
    count, execution, entropy = check_count(n, "n"), Execution(n_jobs, progress), root_seed(seed)
    setup = set_up(experiments, Arguments(**fit_arguments))
    objective, names = setup.objective, setup.objective.variables.parameters
    points = draw_starts(objective.variables, count, method, entropy)
    pilot = setup
    if setup.is_refining:
        with setup.computing():
            pilot = setup.on(mesh_for_starts(setup.campaign, objective.variables.start, points))
    starts = try_starts(pilot.objective, points, execution)
    if not setup.given.linearize and (setup.is_refining or setup.campaign.needs_check):
        with pilot.computing():
            starts = on_common_mesh(pilot.objective, pilot.campaign, starts)
    statuses, optima = [start.status for start in starts], distinct_optima(objective, starts)
    if not optima:
        raise FitError(
            f"All {count} starts failed ({failure_causes(count_failures(statuses))}). Narrow the "
            "bounds to where the model can be solved; pyestim.fit from one start explains a "
            "failure in full."
        )
    leaders = [starts[members[0]] for members in optima]
    ends = [leader.solution.point for leader in leaders if leader.solution]
    reached = {i: number for number, members in enumerate(optima) for i in members}

    def frame(rows: Iterable[Floats], index: str) -> pd.DataFrame:
        return pd.DataFrame([row[: len(names)] for row in rows], columns=names).rename_axis(index)

    table = frame((end.decisions for end in ends), "optimum")
    likelihoods, sse = [each.log_likelihood for each in leaders], [each.sse for each in leaders]
    with_columns(table, log_likelihood=likelihoods, sse=sse, count=list(map(len, optima)))
    every = frame((start.decisions for start in starts), "start")
    optimum = pd.array([reached.get(i) for i in range(count)], "Int64")
    marked = remarked(statuses, OFF_MESH, [start.is_off for start in starts])
    with_columns(every, sse=[start.sse for start in starts], optimum=optimum, status=marked)
    if objective.likelihood.depends_on_fit:  # S has other weights for every start.
        with_columns(every, log_likelihood=[start.log_likelihood for start in starts])
    return Multistart(_fit_at(setup, leaders[0]), table, every, count_failures(statuses))


def _fit_at(setup: Setup, leader: Start) -> Fit:
    """The best optimum as it was found. Only another mesh or solver needs a new solve."""
    assert leader.solution is not None
    if setup.is_refining or setup.given.solver is not None:
        return setup.solve(leader.solution.point)
    with setup.computing():
        found = calibrated(setup.objective, leader.solution)
    return setup.conclude(found, setup.objective.model.first_guess(leader.decisions))

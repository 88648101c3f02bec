"""`plan.plot`: gathers what a figure of a design needs, and hands it to `display`."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyestim.designs.courses import input_courses, output_courses, planned_measurements
from pyestim.designs.planning import Found
from pyestim.records import check_level
from pyestim.results.plan import Plan
from pyestim.support.errors import ArgumentError, unknown_name
from pyestim.support.threads import numerical_work

_LINE, _SIDE = 61, 21  # points of a scan that was not given


class DesignPlots:
    """The figures of a design. Each returns a new pyplot figure, or `ax` if that is given."""

    def __init__(self, plan: Plan, found: Found, scan: Callable[..., pd.DataFrame]) -> None:
        self._plan, self._brief, self._found, self._scan = plan, plan._brief, found, scan

    def __repr__(self) -> str:
        return "The plots of a design: inputs(), responses(), ellipses(), scan()"

    def inputs(self, *, ax: Any = None) -> Any:
        """Schedules and doses over time, and each other input between its bounds."""
        from pyestim.display.plots.canvas import drawn
        from pyestim.display.plots.planned_runs import draw_inputs

        with numerical_work():
            courses, others = input_courses(self._found)
        return drawn(ax, draw_inputs, self._plan, self._brief, courses, others)

    def responses(self, *, ax: Any = None) -> Any:
        """What each output is predicted to do, with the samples and their σ."""
        from pyestim.display.plots.canvas import drawn
        from pyestim.display.plots.planned_runs import draw_responses

        with numerical_work():
            courses, samples = output_courses(self._found), planned_measurements(self._found)
        return drawn(ax, draw_responses, courses, samples)

    def ellipses(
        self, names: Iterable[str] | None = None, *, level: float = 0.95, ax: Any = None
    ) -> Any:
        """The confidence ellipses before and after, for each pair of the named parameters."""
        from pyestim.display.plots.canvas import drawn
        from pyestim.display.plots.design_gain import draw_ellipses

        check_level(level)
        known = list(self._plan.stderr.index)
        chosen = None if names is None else [names] if isinstance(names, str) else list(names)
        for name in (name for name in chosen or () if name not in known):
            raise unknown_name("parameter", name, known, "ellipses")
        return drawn(ax, draw_ellipses, self._plan, self._brief, chosen, level)

    def scan(
        self,
        values: Mapping[str, Iterable[float]] | pd.DataFrame | None = None,
        *,
        run: int = 0,
        ax: Any = None,
    ) -> Any:
        """A curve or a map of the criterion over one or two inputs of a run.

        `values` is the argument of `Design.scan`, or its result. The default is the first two
        inputs between their bounds.
        """
        from pyestim.display.plots.canvas import drawn
        from pyestim.display.plots.design_gain import draw_scan

        if values is None:
            ranges = self._brief.ranges.query("lower < upper").iloc[:2]
            if not len(ranges):
                raise ArgumentError(
                    "This design has no inputs to scan. Label some with label_design."
                )
            count = _LINE if len(ranges) == 1 else _SIDE
            ends = ranges[["lower", "upper"]].iterrows()
            values = {name: np.linspace(lower, upper, count) for name, (lower, upper) in ends}
        table = values if isinstance(values, pd.DataFrame) else self._scan(values, run=run)
        varied = [name for name in table.columns[:-2] if table[name].nunique() > 1]
        if not 0 < len(varied) <= 2 or not set(varied) <= set(self._plan.inputs):
            raise ArgumentError("A plot of a scan needs one or two of the design's inputs to vary.")
        return drawn(ax, draw_scan, self._plan, self._brief, table, varied, run)

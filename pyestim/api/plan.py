"""The result of `design` and `discriminate`, and its figures."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyestim.api.arguments import finite_number
from pyestim.designs.courses import input_courses, output_courses, planned_measurements
from pyestim.designs.planning import Found
from pyestim.designs.scanning import scanned
from pyestim.frontend.naming import plain_name
from pyestim.frontend.units import is_collection
from pyestim.records import check_level
from pyestim.results.base import with_columns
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
        from pyestim.display.plots import canvas, design

        with numerical_work():
            courses, others = input_courses(self._found)
        return canvas.drawn(ax, design.draw_inputs, self._plan, self._brief, courses, others)

    def responses(self, *, ax: Any = None) -> Any:
        """What each output is predicted to do, with the samples and their σ."""
        from pyestim.display.plots import canvas, design

        with numerical_work():
            courses, samples = output_courses(self._found), planned_measurements(self._found)
        return canvas.drawn(ax, design.draw_responses, courses, samples)

    def ellipses(
        self, names: Iterable[str] | None = None, *, level: float = 0.95, ax: Any = None
    ) -> Any:
        """The confidence ellipses before and after, for each pair of the named parameters."""
        from pyestim.display.plots import canvas, design

        check_level(level)
        known = list(self._plan.stderr.index)
        chosen = None if names is None else [names] if isinstance(names, str) else list(names)
        for name in (name for name in chosen or () if name not in known):
            raise unknown_name("parameter", name, known, "ellipses")
        return canvas.drawn(ax, design.draw_ellipses, self._plan, self._brief, chosen, level)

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
        from pyestim.display.plots import canvas, design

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
        return canvas.drawn(ax, design.draw_scan, self._plan, self._brief, table, varied, run)


@dataclass(frozen=True, eq=False, repr=False)
class Design(Plan):
    """Runs to make next, and what they will tell.

    Attributes:
        inputs: The settings, with a row for each run. `attrs["units"]` has their units.
        samples: A row for each measurement: its `run`, `output` and `index`.
        information: That of the fit's data and the planned runs, in the parameters' own units.
        covariance: What a fit to all of them will have. Rivals' parameters are named `model:k`.
        stderr: Each parameter's standard error `before` and `after`; infinite if undetermined.
        criterion: For "D", log₁₀ det of the information, with each parameter scaled by its value.
            For "A" and "E", the sum and the largest of the relative variances. For quantities, the
            sum of their variances. For `discriminate`, the largest `statistic`.
        starts: For each start of the search, the `criterion` that it reached, and whether it
            `agrees` with the best.
        targets: For each predicted quantity, its errors `before` and `after`.
        separation: For each pair of rivals, the `statistic` and whether it `stands_out`.
        diagnostics: What to know before running it, each with a remedy.
    """

    _found: Found

    @property
    def plot(self) -> DesignPlots:
        """The figures of this design, as in `plan.plot.responses()`."""
        return DesignPlots(self, self._found, self.scan)

    @numerical_work()
    def models(self) -> list[Any]:
        """For each run, a copy of the Pyomo model that is solved at its inputs and the estimates.

        Of rivals, these are the first one's.
        """
        return [self._found.task.runs[0].model_at(inputs) for inputs in self._found.inputs]

    @numerical_work()
    def scan(self, values: Mapping[str, Iterable[float]], *, run: int = 0) -> pd.DataFrame:
        """The criterion on a grid of some inputs of one run, with all else as designed.

        Args:
            values: The values to try, by the name of an input.
            run: The row of `inputs` to vary.

        Returns:
            A row for each combination: the inputs, the `criterion`, and whether it is `feasible`.
            The criterion is NaN where the model has no solution.
        """
        if not (isinstance(values, Mapping) and values):
            raise ArgumentError("scan needs values by input, as in scan({'T': [300, 350, 400]}).")
        if not isinstance(run, int | np.integer) or run not in self.inputs.index:
            raise ArgumentError(f"scan: there is no run {run!r}. Give a row of inputs, from 0.")
        inputs, axes = self._found.task.runs[0].inputs, {}
        for name, given in values.items():
            setting = inputs[k := self._position(name)]
            component = partial(getattr, setting, "component")
            numbers = given if is_collection(given) else [given]
            axes[k] = [finite_number(x, "scan", setting.name, component) for x in numbers]
            if not axes[k]:
                raise ArgumentError(f"scan: {setting.name} has no values. Give at least one.")
        grid = np.array(list(itertools.product(*axes.values())))
        settings = np.tile(self._found.inputs[run], (len(grid), 1))
        settings[:, list(axes)] = grid
        criterion, feasible = scanned(self._found, int(run), settings)
        frame = pd.DataFrame(grid, columns=[inputs[k].name for k in axes])
        return with_columns(frame, criterion=criterion, feasible=feasible)

    def _position(self, name: object) -> int:
        names = list(self.inputs.columns)
        spelling = plain_name(str(name).replace(", ", ",").replace("'", ""))
        if spelling not in (plain := [plain_name(known) for known in names]):
            raise unknown_name("input", str(name), names, "scan")
        return plain.index(spelling)

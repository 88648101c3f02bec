"""The result of `design` and `discriminate`."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyestim.api.arguments import finite_number
from pyestim.api.plan_plots import DesignPlots
from pyestim.designs.planning import Found
from pyestim.designs.scanning import scanned
from pyestim.frontend.naming import plain_name
from pyestim.frontend.units import is_collection
from pyestim.results.base import with_columns
from pyestim.results.plan import Plan
from pyestim.support.errors import ArgumentError, unknown_name
from pyestim.support.threads import numerical_work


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

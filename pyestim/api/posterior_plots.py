"""`posterior.plot`: gathers what a figure of a posterior needs, and hands it to `display`."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from pyestim.api.predicting import Predictor
from pyestim.frontend.horizon import axis_of, find_horizon
from pyestim.posterior.chains import CHAINS
from pyestim.posterior.sampling import Draws
from pyestim.records import check_level, find_experiment

Names = str | Iterable[str] | None
_MOST_CURVES, _MOST_POINTS = 6, 40  # experiments that are drawn over time, and as single points


class PosteriorPlots:
    """The figures of a posterior. Each returns a new pyplot figure, or `ax` if that is given."""

    def __init__(self, posterior: Any, predictor: Predictor, draws: Draws) -> None:
        self._posterior, self._predictor, self._draws = posterior, predictor, draws

    def __repr__(self) -> str:
        return "The plots of a posterior: pairs(), trace(), predictive()"

    def pairs(self, *, names: Names = None, ax: Any = None) -> Any:
        """A histogram of each parameter, and the draws of each pair."""
        from pyestim.display.plots.canvas import drawn
        from pyestim.display.plots.posterior import draw_pairs

        snapshot, posterior = self._predictor.snapshot, self._posterior
        return drawn(ax, draw_pairs, snapshot, posterior.theta, posterior.intervals(), names)

    def trace(self, *, names: Names = None, ax: Any = None) -> Any:
        """The draws of each chain in turn. They should all look like the same noise."""
        from pyestim.display.plots.canvas import drawn
        from pyestim.display.plots.posterior import draw_trace

        table = pd.DataFrame(self._draws.table, columns=self._draws.names)
        parameters = self._predictor.snapshot.parameters
        wanted = [names] if isinstance(names, str) else list(table if names is None else names)
        chosen = []
        for name in wanted:
            found = [] if name in table else parameters.find(name, "trace")
            elements = [parameters.names[j] for j in found] or [name]
            chosen += [element for element in elements if element in table]
        return drawn(ax, draw_trace, table[chosen], self._posterior.summary, CHAINS)

    def predictive(
        self, outputs: Names = None, experiments: Any = None, *, level: float = 0.95, ax: Any = None
    ) -> Any:
        """The measurements, with the bands of the model's value and of a new measurement."""
        from pyestim.display.plots.canvas import drawn
        from pyestim.display.plots.measurements import chosen_measurements
        from pyestim.display.plots.posterior import draw_predictive

        check_level(level)
        snapshot, recordings = self._predictor.snapshot, self._predictor.fitted.campaign.recordings
        rows, bands = chosen_measurements(snapshot, outputs, experiments, "predictive"), []
        is_series = rows.groupby(["experiment", "output"])["index"].nunique().max() > 1
        runs = list(dict.fromkeys(rows["experiment"]))
        shown = runs[: _MOST_CURVES if is_series else _MOST_POINTS]
        for name in shown:
            recording = recordings[find_experiment(name, snapshot.experiments, "predictive")]
            families = {
                r.family: r.output for r in recording.measured if r.output in set(rows["output"])
            }
            band = self._posterior.predict(None, name, level)
            band["output"] = band["output"].replace(families)
            for family, output in families.items():
                horizon = find_horizon(recording.labeled, family)
                measured = rows.query("experiment == @name and output == @output")
                part = band[band["output"] == output]
                is_curve = horizon and horizon.is_continuous
                if not is_curve and part["index"].isin(measured["index"]).any():
                    part = part[part["index"].isin(measured["index"])]
                bands.append(part.assign(axis=axis_of(recording.labeled, family)))
        left_out, rows = len(runs) - len(shown), rows[rows["experiment"].isin(shown)]
        return drawn(ax, draw_predictive, rows, pd.concat(bands), level, left_out)

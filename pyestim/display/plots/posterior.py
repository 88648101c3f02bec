"""The draws of a posterior: in pairs, along their chains, and as predictions."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pyestim.display.plots import style
from pyestim.display.plots.bootstrap import draw_cloud
from pyestim.display.plots.canvas import Canvas, NothingToDrawError, columns_for, in_rows
from pyestim.display.plots.measurements import plot_measured
from pyestim.display.plots.parameters import MOST_PANELS, at_most, free_parameters
from pyestim.records import Snapshot
from pyestim.text.content import counted


def draw_pairs(
    canvas: Canvas, snapshot: Snapshot, theta: pd.DataFrame, intervals: pd.DataFrame, names: Any
) -> None:
    chosen = at_most(canvas, snapshot, free_parameters(snapshot, names, "pairs"), MOST_PANELS - 4)
    draw_cloud(canvas, snapshot, theta, intervals, chosen, "draw", "posterior")


def draw_trace(canvas: Canvas, table: pd.DataFrame, summary: pd.DataFrame, chains: int) -> None:
    if not (names := list(table)[:MOST_PANELS]):
        raise NothingToDrawError("None of those parameters was sampled. Choose others with names=.")
    if len(names) < table.shape[1]:
        canvas.notes.append(f"These are {len(names)} of {table.shape[1]}; choose with names=.")
    axes, lines = canvas.grid(in_rows(len(names), columns_for(len(names), 3)), (3.6, 2.0)), {}
    for ax, name in zip(axes, names, strict=True):
        for k, chain in enumerate(table[name].to_numpy().reshape(chains, -1)):
            (trace,) = ax.plot(chain, color=style.colour(k), lw=0.5, alpha=0.6, gid="chain")
            lines[f"chain {k}"] = trace
        title = f"R-hat {summary.loc[name, 'r_hat']:.3f}, ESS {summary.loc[name, 'ess']:.0f}"
        style.label(ax, "draw", name, title)
        style.number_ticks(ax.yaxis)
    opaque = {name: Line2D([], [], color=line.get_color()) for name, line in lines.items()}
    canvas.key(axes[0], opaque)


def draw_predictive(
    canvas: Canvas, rows: pd.DataFrame, bands: pd.DataFrame, level: float, left_out: int
) -> None:
    """A panel for each output: over its index, or else over the experiments."""
    outputs = list(dict.fromkeys(rows["output"]))[:MOST_PANELS]
    runs = list(dict.fromkeys(rows["experiment"]))
    axes = canvas.grid(in_rows(len(outputs), columns_for(len(outputs), 3)), (4.0, 3.0))
    key: dict[str, Any] = {
        f"{100 * level:g}% of the model's value": Patch(color=style.GREY, alpha=0.5),
        "of a new measurement": Patch(color=style.GREY, alpha=0.18),
    }
    for ax, output in zip(axes, outputs, strict=True):
        measured, of_output = rows[rows["output"] == output], bands[bands["output"] == output]
        has_several = of_output.groupby("experiment").size().max() > 1
        is_series = has_several and all(isinstance(x, Real) for x in of_output["index"])
        for name, band in of_output.groupby("experiment", sort=False):
            k, points = runs.index(name), measured[measured["experiment"] == name]
            look = style.dots(k if is_series else 0, len(points))
            places = band["index"].to_numpy(float) if is_series else np.full(len(band), k)
            _draw_band(ax, band, places, look["color"], is_series)
            x = points["index"].to_numpy(float) if is_series else np.full(len(points), k)
            dots = plot_measured(ax, points, x, points["measured"], look)
            if is_series and len(runs) > 1 and len(points):
                key[style.shortened(str(name), 24)] = dots
        if not is_series:
            style.name_ticks(ax.xaxis, runs)
        unit = measured["unit"].iloc[0] if "unit" in measured else ""
        across = of_output["axis"].iloc[0] if is_series else "experiment"
        style.label(ax, across, style.with_unit(output, unit))
    if left_out:
        canvas.notes.append(
            f"Not drawn: {counted(left_out, 'more experiment')}; choose with experiments=."
        )
    canvas.key(axes[0], key)


def _draw_band(ax: Axes, band: pd.DataFrame, x: Any, colour: str, is_series: bool) -> None:
    for prefix, alpha in (("prediction_", 0.15), ("", 0.4)):
        known = band[prefix + "lower"].notna().to_numpy()
        lower, upper = (band[prefix + end].to_numpy()[known] for end in ("lower", "upper"))
        if is_series:
            gid = prefix + "band"
            ax.fill_between(x[known], lower, upper, color=colour, alpha=alpha, lw=0, gid=gid)
        else:
            ax.vlines(x[known], lower, upper, color=colour, alpha=alpha, lw=7, gid=prefix + "band")
    if is_series:
        ax.plot(x, band["predicted"], color=colour, lw=1, gid="median")

"""Bootstrap refits and the draws of a posterior: histograms, pairs, chains and predictions."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pyestim.display.plots import style
from pyestim.display.plots.canvas import Canvas, NothingToDrawError, columns_for, in_rows
from pyestim.display.plots.measurements import plot_measured
from pyestim.display.plots.parameters import (
    MOST_PANELS,
    at_most,
    axis_name,
    free_parameters,
    strongest_pairs,
)
from pyestim.records import UNDETERMINED, Snapshot
from pyestim.results.base import failure_causes
from pyestim.results.resamples import Bootstrap
from pyestim.support.arrays import Floats
from pyestim.support.errors import listing
from pyestim.text.content import counted

_MOST_PAIRED = 5


def choose_for_bootstrap(canvas: Canvas, snapshot: Snapshot, names: Any) -> list[int]:
    """The parameters to draw."""
    chosen = free_parameters(snapshot, names, "bootstrap")
    if stuck := [snapshot.names[j] for j in chosen if snapshot.roles[j] == UNDETERMINED]:
        canvas.notes.append(
            f"Left out as not identifiable, which refits cannot show: {listing(stuck)}."
        )
        chosen = [j for j in chosen if snapshot.roles[j] != UNDETERMINED]
    chosen = at_most(canvas, snapshot, chosen, MOST_PANELS - 4)
    if chosen and len(chosen) > 2 and canvas.is_single:
        panels = _layout(chosen, np.eye(len(snapshot.names)))
        canvas.check_room(len(panels), "choose one or two with names=")
    return chosen


def draw_bootstrap(
    canvas: Canvas, snapshot: Snapshot, bootstrap: Bootstrap | None, chosen: list[int]
) -> None:
    """Every pair of a few parameters; of many, each histogram and the most correlated pairs."""
    if bootstrap is not None and bootstrap.failures:
        canvas.notes.append(f"Refits that did not finish: {failure_causes(bootstrap.failures)}.")
    if bootstrap is None or not chosen or bootstrap.theta.empty:
        raise NothingToDrawError(" ".join(canvas.notes))

    ends = bootstrap.intervals()
    _draw_cloud(canvas, snapshot, bootstrap.theta, ends, chosen, "refit", bootstrap.kind)


def _draw_cloud(
    canvas: Canvas,
    snapshot: Snapshot,
    table: pd.DataFrame,
    intervals: pd.DataFrame,
    chosen: list[int],
    noun: str,
    kind: str,
) -> None:
    """Any rows of parameters, each of which is a `noun` of that `kind`."""
    theta = table.to_numpy()
    views = {j: _view(theta[:, j], snapshot.theta[j]) for j in chosen}
    beyond = [(theta[:, j] < low) | (theta[:, j] > high) for j, (low, high) in views.items()]
    outside = np.any(beyond, axis=0)
    if outside.any():
        canvas.notes.append(f"Far outside the view: {counted(int(outside.sum()), noun)}.")
    cells = _layout(chosen, table.corr().to_numpy())
    if canvas.is_single and len(chosen) == 2:
        cells = {(0, 0): (chosen[0], chosen[1])}
    corner = len(chosen) <= _MOST_PAIRED and not canvas.given
    side = {1: 4.0, 2: 2.8, 3: 2.3}.get(len(chosen), 1.85)
    axes = canvas.grid(list(cells), (side, 0.85 * side) if corner else (2.5, 1.8), (0.5, 0.3))
    entries: dict[str, Any] = {}
    title = f"{counted(len(theta), noun)} ({kind})"
    for ax, ((row, column), (i, j)) in zip(axes, cells.items(), strict=True):
        if i == j:
            ends = intervals[["lower", "upper"]].to_numpy()[j]
            drawn = _histogram(ax, theta[:, j], views[j], snapshot.theta[j], ends, title)
            entries = drawn | entries
        else:
            cloud = ax.plot(theta[:, i], theta[:, j], **style.dots(0, 3 * len(theta)), gid="refits")
            cross = ax.plot(*snapshot.theta[[i, j]], "+", **style.ESTIMATE)
            entries = entries or {title: cloud[0], "estimate": cross[0]}
            ax.set_ylim(views[j])
            style.number_ticks(ax.yaxis)
        ax.set_xlim(views[i])
        style.number_ticks(ax.xaxis, 2 if corner and len(chosen) > 3 else 3)
        width = int(11 * side) if corner else 26
        if not corner or row == len(chosen) - 1:
            style.label(ax, axis_name(snapshot, i), width=width)
        else:
            ax.tick_params(labelbottom=False)
        if i != j and (not corner or column == 0):
            style.label(ax, y=axis_name(snapshot, j), width=width if corner else 22)
        elif i != j:
            ax.tick_params(labelleft=False)
    canvas.key(axes[0], entries)


def _layout(chosen: list[int], correlation: Floats) -> dict[tuple[int, int], tuple[int, int]]:
    """The parameters across and up in each cell; the same twice for a histogram."""
    if len(chosen) <= _MOST_PAIRED:
        return {(r, c): (chosen[c], j) for r, j in enumerate(chosen) for c in range(r + 1)}
    cells = in_rows(len(chosen), 4)
    cells += in_rows(4, 4, cells[-1][0] + 1)
    shown = [(j, j) for j in chosen] + strongest_pairs(correlation, chosen)[:4]
    return dict(zip(cells, shown, strict=True))


def _view(values: Floats, estimate: float) -> tuple[float, float]:
    """All refits, except any so far out that the rest would fall in one bar."""
    values = np.append(values[np.isfinite(values)], estimate)
    low, high = np.quantile(values, [0.1, 0.9])
    if high > low:
        values = values[(values >= low - 4 * (high - low)) & (values <= high + 4 * (high - low))]
    return style.padded(min(values.min(), estimate), max(values.max(), estimate), 0.04)


def _histogram(
    ax: Axes, values: Floats, view: tuple[float, float], estimate: float, ends: Floats, title: str
) -> dict[str, Any]:
    values = values[np.isfinite(values)]
    counts, edges = np.histogram(values, int(np.clip(1.3 * len(values) ** 0.5, 8, 40)), view)
    entries: dict[str, Any] = {
        title: ax.stairs(counts, edges, fill=True, color=style.BLUE, alpha=0.55, gid="histogram"),
        "estimate": ax.axvline(estimate, color=style.RED, linewidth=1.4, gid="estimate"),
    }
    for end in ends[np.isfinite(ends)]:
        entries["95% interval"] = ax.axvline(end, **style.GUIDE, linestyle="--", gid="ends")
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    return entries


def draw_pairs(
    canvas: Canvas, snapshot: Snapshot, theta: pd.DataFrame, intervals: pd.DataFrame, names: Any
) -> None:
    chosen = at_most(canvas, snapshot, free_parameters(snapshot, names, "pairs"), MOST_PANELS - 4)
    _draw_cloud(canvas, snapshot, theta, intervals, chosen, "draw", "posterior")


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

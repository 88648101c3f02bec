"""The distribution of bootstrap refits: histograms, and pairs of parameters."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pyestim.display.plots import style
from pyestim.display.plots.canvas import Canvas, NothingToDrawError, in_rows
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
    draw_cloud(canvas, snapshot, bootstrap.theta, ends, chosen, "refit", bootstrap.kind)


def draw_cloud(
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
            drawn = _pair(ax, snapshot, theta, (i, j), views[j], title)
            entries = entries or drawn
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


def _pair(
    ax: Axes,
    snapshot: Snapshot,
    theta: Floats,
    pair: tuple[int, int],
    view: tuple[float, float],
    title: str,
) -> dict[str, Any]:
    i, j = pair
    cloud = ax.plot(theta[:, i], theta[:, j], **style.dots(0, 3 * len(theta)), gid="refits")
    cross = ax.plot(*snapshot.theta[[i, j]], "+", **style.ESTIMATE)
    ax.set_ylim(view)
    style.number_ticks(ax.yaxis)
    return {title: cloud[0], "estimate": cross[0]}

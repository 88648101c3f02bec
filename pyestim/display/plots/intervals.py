"""The intervals of all methods, side by side."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pyestim.display.plots import style
from pyestim.display.plots.canvas import Canvas, NothingToDrawError
from pyestim.display.plots.parameters import axis_name, mark_bounds, panel_each, starts_row
from pyestim.records import ESTIMATED, Snapshot

_COLOURS = {
    "asymptotic": style.ORANGE,
    "profile": style.BLUE,
    "geometric": style.GREEN,
    "bootstrap": style.PINK,
    "posterior": style.SKY,
}


def draw_intervals(
    canvas: Canvas,
    snapshot: Snapshot,
    chosen: list[int],
    level: float,
    found: Mapping[str, pd.DataFrame | None],
) -> None:
    """A panel for each parameter, and a bar for each method that has intervals."""
    wanted = [snapshot.names[j] for j in chosen]
    tables = {method: table.reindex(wanted) for method, table in found.items() if table is not None}
    if all(table[["lower", "upper"]].isna().all(axis=None) for table in tables.values()):
        raise NothingToDrawError(" ".join(["This fit has no intervals.", *canvas.notes]))

    axes = panel_each(canvas, len(chosen), 0.85 + 0.2 * len(tables), 0.8)
    entries: dict[str, Any] = {}
    for ax, j in zip(axes, chosen, strict=True):
        rows = pd.DataFrame({method: t.loc[snapshot.names[j]] for method, t in tables.items()}).T
        entries |= _panel(ax, snapshot, j, rows)
        named = bool(canvas.given) or starts_row(ax)
        ax.set_yticks(range(len(rows)), list(rows.index) if named else [""] * len(rows))
    bar = Line2D([], [], color=style.GREY, linewidth=2.5)
    if canvas.given:
        style.label(axes[0], y=f"{100 * level:g}% interval")
    else:
        canvas.key(axes[0], {f"{100 * level:g}% interval": bar, **entries})


def _panel(ax: Axes, snapshot: Snapshot, j: int, rows: pd.DataFrame) -> dict[str, Any]:
    centre, ends = snapshot.theta[j], rows[["lower", "upper"]].to_numpy(dtype=float)
    widths = np.abs(ends - centre)
    usable = widths[np.isfinite(widths) & (widths > 0)]
    # One end that is very far out, such as a generous bound, must not shrink the rest to dots.
    shown = ends[widths <= 30 * np.median(usable)] if len(usable) else []
    low, high = min([centre, *shown]), max([centre, *shown])
    span = high - low or abs(centre) or 1.0
    low, high = low - 0.25 * span * (ends < low).any(), high + 0.25 * span * (ends > high).any()
    ax.set(xlim=style.padded(low, high), ylim=(len(rows) - 0.4, -0.6))
    entries: dict[str, Any] = {"estimate": ax.axvline(centre, **style.GUIDE, gid="estimate")}
    for k, (method, pair) in enumerate(zip(rows.index, ends, strict=True)):
        colour = _COLOURS[method]
        if np.isnan(pair).all():
            status = rows["status"].iloc[k]
            text = status if isinstance(status, str) else "not computed"
            across = ax.get_yaxis_transform()
            ax.text(0.5, k, text, size="x-small", transform=across, **style.CENTRED)
            continue
        drawn = np.clip(np.where(np.isnan(pair), centre, pair), low, high)
        ax.plot(drawn, [k, k], color=colour, linewidth=2.5, solid_capstyle="butt", gid=method)
        for end, place, arrow in zip(pair, drawn, "<>", strict=True):
            marker = "x" if math.isnan(end) else "|" if end == place else arrow
            ax.plot(place, k, marker=marker, color=colour, markersize=7, mew=1.5, gid="end")
            if marker != "|":
                text = "end not found" if marker == "x" else "open, or far beyond"
                entries[text] = Line2D([], [], ls="none", marker=marker, color=style.GREY)
    if shading := mark_bounds(ax, snapshot, j):
        entries["beyond a bound"] = shading
    role = snapshot.roles[j]
    style.label(ax, axis_name(snapshot, j), title="" if role == ESTIMATED else role)
    style.number_ticks(ax.xaxis)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    return entries

"""Measurements with the fitted curves and their bands."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pyestim.display.plots import style
from pyestim.display.plots.canvas import Canvas, columns_for, in_rows
from pyestim.display.plots.measurements import (
    by_output,
    comparable_groups,
    index_label,
    is_series,
    places_of,
    plot_measured,
    states_of,
    units_of,
)
from pyestim.records import Snapshot
from pyestim.results.tables import FittedCurve, at_measurements
from pyestim.support.arrays import Floats
from pyestim.support.errors import ArgumentError, listing, unknown_name
from pyestim.text.content import counted

_BANDS = ("confidence", "prediction")
OVERLAID = len(style.COLOURS)  # experiments in one panel
_MOST_OUTPUTS, _MOST_PANELS, _MOST_ROWS = 24, 48, 12


@dataclass(frozen=True)
class Curves:
    """The fitted curves by experiment and family, and a word on any that are missing."""

    found: dict[tuple[int, str], FittedCurve]
    note: str = ""


def rows_with_curves(rows: pd.DataFrame, ax: Any = None) -> pd.DataFrame:
    """The rows whose curves a plot of these rows would show."""
    canvas = Canvas(ax)
    series, steady = _split(canvas, rows)
    positions = [e for block in _blocks(canvas, series, len(steady)) for e in block]
    return rows[rows["output"].isin(list(series)) & rows["position"].isin(positions)]


def draw_trajectories(
    canvas: Canvas,
    snapshot: Snapshot,
    rows: pd.DataFrame,
    curves: Curves,
    band: str | None = "confidence",
    level: float = 0.95,
) -> None:
    """A panel for each output. Experiments are overlaid, a few at a time."""
    if band is not None and band not in _BANDS:
        raise unknown_name("band", band, _BANDS, "trajectories")
    series, steady = _split(canvas, rows)
    blocks = _blocks(canvas, series, len(steady))
    if canvas.is_single:
        if series and steady:
            raise ArgumentError(
                f"trajectories: {listing(series)} and {listing(steady)} cannot share one axes, "
                "since only the former run along time. Choose with outputs=, or leave out ax."
            )
        panels = [[pd.concat((series or steady).values())]]
    else:
        panels = [
            [part for frame in series.values() if len(part := frame[frame["position"].isin(block)])]
            for block in blocks
        ]
        panels += [list(steady.values())] * bool(steady)
    canvas.check_room(sum(map(len, panels)), "choose with outputs= and experiments=")
    if series and curves.note:
        canvas.notes.append(curves.note)
    painter = _Painter(curves, band, snapshot.scale.quantile(level))
    axes = iter(_panels(canvas, panels, bool(series), any(len(block) > 1 for block in blocks)))
    for k, group in enumerate(panels):
        entries: dict[str, Any] = {}
        of_group = [next(axes) for _ in group]
        for ax, part in zip(of_group, group, strict=True):
            if k < len(blocks):
                entries |= painter.series(ax, part, blocks[k])
            else:
                entries |= painter.steady(ax, part, 30 if len(group) > 2 else 45)
        named = [(handle, text) for text, handle in entries.items()]
        if len(named) > 1 and canvas.is_single and len(named) <= OVERLAID:
            style.legend(of_group[0], named, ncols=columns_for(len(named), 3), columnspacing=1)
        elif len(named) > 1 or (named and len(snapshot.experiments) > 1):
            style.legend_beside(of_group[min(len(of_group), _columns(panels)) - 1], named)
    if not canvas.given:
        sides = set(rows.get("censored", ()))
        canvas.key(of_group[0], _meanings(painter, level, bool(series), sides))
    if band and not painter.drew_band:
        canvas.notes.append("There are no bands, since the errors of these values are not at hand.")


def _split(
    canvas: Canvas, rows: pd.DataFrame
) -> tuple[dict[str, pd.DataFrame], dict[str, pd.DataFrame]]:
    """The outputs that run along an index, and those with one point in each experiment."""
    outputs = by_output(rows)
    series = [name for name, frame in outputs.items() if is_series(frame)]
    still = rows[~rows["output"].isin(series)]
    parts = {name: outputs[name].assign(x=places_of(outputs[name])[0]) for name in series}
    if still["position"].nunique() == 1:  # A panel for each would hold a single point.
        parts |= {frame["output"].iloc[0]: frame for frame in comparable_groups(still)}
    else:
        parts |= by_output(still)
    shown = list(parts)[:_MOST_OUTPUTS]
    if missing := sum(frame["output"].nunique() for frame in list(parts.values())[_MOST_OUTPUTS:]):
        canvas.notes.append(f"Not shown: {counted(missing, 'more output')}; choose with outputs=.")
    along = {name: parts[name] for name in shown if name in series}
    return along, {name: parts[name] for name in shown if name not in series}


def _blocks(canvas: Canvas, series: dict[str, pd.DataFrame], others: int) -> list[list[int]]:
    """The experiments that share each set of panels."""
    positions = sorted({int(e) for frame in series.values() for e in frame["position"].unique()})
    if not positions or canvas.given:
        return [positions] * bool(positions)
    rows = math.ceil(len(series) / 4)
    most = OVERLAID * max(min((_MOST_PANELS - others) // len(series), _MOST_ROWS // rows), 1)
    if len(positions) > most:
        canvas.notes.append(
            f"The curves are of the first {most} of {len(positions)} experiments; choose with "
            "experiments=."
        )
    size = columns_for(len(positions := positions[:most]), OVERLAID)
    return [positions[k : k + size] for k in range(0, len(positions), size)]


def _columns(panels: list[list[pd.DataFrame]]) -> int:
    most = max(map(len, panels))
    return 2 if most == 4 and len(panels) == 1 else columns_for(most, 3 if most in (5, 6, 9) else 4)


def _panels(
    canvas: Canvas, panels: list[list[pd.DataFrame]], has_series: bool, has_legend: bool
) -> list[Axes]:
    columns = _columns(panels)
    cells: list[tuple[int, int]] = []
    for group in panels:
        cells += in_rows(len(group), columns, cells[-1][0] + 1 if cells else 0)
    width = {1: 5.5, 2: 3.8, 3: 2.9}.get(columns, 2.6)
    height = 3.5 if len(cells) == 1 else 2.7 if cells[-1][0] == 0 or not has_series else 2.3
    return canvas.grid(cells, (width, height), (1.2 * has_legend, 0.0))


class _Painter:
    def __init__(self, curves: Curves, band: str | None, q: float) -> None:
        self.curves, self.band, self.q = curves.found, band, q
        self.drew_band = False

    def series(self, ax: Axes, rows: pd.DataFrame, block: list[int]) -> dict[str, Any]:
        """Draw outputs along their index, and return the entries of a legend."""
        x, places = places_of(rows)
        rows, several = rows.assign(x=x), rows["output"].nunique() > 1
        entries, seen = {}, [rows["measured"].to_numpy()]
        for k, ((e, output), frame) in enumerate(rows.groupby(["position", "output"], sort=False)):
            look, name = k if several else block.index(e), frame["experiment"].iloc[0]
            dots = style.dots(look, len(rows))
            points = plot_measured(ax, frame, frame["x"], frame["measured"], dots)
            for family, part in frame.groupby("family", sort=False):
                curve = self.curves.get((e, family)) or at_measurements(part)
                joined = not places and len(curve.x) > 1 and bool((np.diff(curve.x) > 0).all())
                self._fitted(ax, curve, style.colour(look), joined)
                seen.append(curve.y)
            text = name if not several else output if len(block) == 1 else f"{name}: {output}"
            entries[text] = points
        self._frame(ax, rows, index_label(rows), np.concatenate(seen))
        if places:
            style.name_ticks(ax.xaxis, places)
        else:
            style.number_ticks(ax.xaxis, 4)
        return entries

    def steady(self, ax: Axes, rows: pd.DataFrame, room: int) -> dict[str, Any]:
        """Draw outputs that have no index, and return the entries of a legend."""
        x, names, across = states_of(rows)
        rows, entries = rows.assign(x=x), {}
        outputs = {"": rows} if across == "output" else by_output(rows)
        for k, (name, frame) in enumerate(outputs.items()):
            look = style.dots(k, len(rows))
            entries[name] = plot_measured(ax, frame, frame["x"], frame["measured"], look)
            colour = style.colour(k) if len(outputs) > 1 else style.RED
            self._fitted(ax, at_measurements(frame), colour, False)
        self._frame(ax, rows, across, rows[["measured", "predicted"]].to_numpy().ravel())
        style.name_ticks(ax.xaxis, names, room)
        return entries if len(outputs) > 1 else {}

    def _fitted(self, ax: Axes, curve: FittedCurve, colour: str, joined: bool) -> None:
        size = float(np.clip(200 / len(curve.x), 2, 12))
        if joined:
            ax.plot(curve.x, curve.y, color=colour, linewidth=1.3, gid="fitted")
        else:
            ax.plot(curve.x, curve.y, "_", color=colour, ms=size, mew=1.5, gid="fitted")
        if self.band is None:
            return
        lower, upper = curve.ends(self.band, self.q)
        if not (upper > lower).any():
            return
        self.drew_band = True
        ends = (curve.x, lower, upper)
        if joined:
            ax.fill_between(*ends, color=colour, alpha=0.2, linewidth=0, gid="band")
        else:
            ax.vlines(*ends, color=colour, alpha=0.25, linewidth=0.7 * size, gid="band")

    def _frame(self, ax: Axes, rows: pd.DataFrame, across: str, values: Floats) -> None:
        name = rows["output"].iloc[0] if rows["output"].nunique() == 1 else "value"
        style.label(ax, across, style.with_unit(name, units_of(rows)))
        style.number_ticks(ax.yaxis, 5)
        # A very wide band must not flatten the data.
        low, high = style.padded(np.nanmin(values), np.nanmax(values), 1.0)
        bottom, top = ax.get_ylim()
        if len(rows) > 1 and (bottom < low or top > high):
            ax.set_ylim(max(bottom, low), min(top, high))


def _meanings(painter: _Painter, level: float, series: bool, sides: set[str]) -> dict[str, Any]:
    colour = style.GREY if series else style.RED
    look: dict[str, Any] = {"color": style.GREY} if series else {}
    dashes = {"linestyle": "none", "marker": "_", "mew": 1.5, "ms": 10}
    fitted: dict[str, Any] = {} if series else dashes
    entries = {"measured": Line2D([], [], **style.dots(0) | look)}
    for side in sorted(sides - {""}):
        marks = style.limit_dots(style.dots(0) | look, side)
        entries[f"{side} this limit"] = Line2D([], [], **marks)
    entries["fitted"] = Line2D([], [], color=colour, **fitted)
    if painter.drew_band:
        patch = Line2D([], [], color=colour, alpha=0.25, linewidth=7, solid_capstyle="butt")
        entries[f"{100 * level:g}% {painter.band} band"] = patch
    return entries

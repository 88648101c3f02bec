"""The intervals of all methods side by side; and profiles, with their threshold and parabola."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pyestim.display.plots import style
from pyestim.display.plots.canvas import Canvas, NothingToDrawError
from pyestim.display.plots.parameters import (
    axis_name,
    choose_panels,
    free_parameters,
    mark_bounds,
    panel_each,
    starts_row,
)
from pyestim.records import ESTIMATED, FOUND, Snapshot
from pyestim.results.profile import Profile
from pyestim.support.arrays import Floats
from pyestim.support.errors import unknown_name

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
        entries |= _intervals_panel(ax, snapshot, j, rows)
        named = bool(canvas.given) or starts_row(ax)
        ax.set_yticks(range(len(rows)), list(rows.index) if named else [""] * len(rows))
    bar = Line2D([], [], color=style.GREY, linewidth=2.5)
    if canvas.given:
        style.label(axes[0], y=f"{100 * level:g}% interval")
    else:
        canvas.key(axes[0], {f"{100 * level:g}% interval": bar, **entries})


def _intervals_panel(ax: Axes, snapshot: Snapshot, j: int, rows: pd.DataFrame) -> dict[str, Any]:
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
    entries |= mark_bounds(ax, snapshot, j)
    role = snapshot.roles[j]
    style.label(ax, axis_name(snapshot, j), title="" if role == ESTIMATED else role)
    style.number_ticks(ax.xaxis)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    return entries


def choose_for_profiles(
    canvas: Canvas, snapshot: Snapshot, profile: Profile | None, names: Any
) -> list[int]:
    """The parameters to draw."""
    chosen = free_parameters(snapshot, names, "profiles")
    if profile is not None:
        traced = list(profile.sides.index)
        for j in chosen if names is not None else ():
            if snapshot.names[j] not in traced:
                raise unknown_name("profile of", snapshot.names[j], traced, "profiles")
        chosen = [j for j in chosen if snapshot.names[j] in traced]
    return choose_panels(canvas, snapshot, chosen)


def draw_profiles(
    canvas: Canvas, snapshot: Snapshot, profile: Profile | None, chosen: list[int]
) -> None:
    """A panel for each parameter. Without a profile to be had, the parabolas alone."""
    level = 0.95 if profile is None else profile.level
    threshold = snapshot.scale.threshold(level, 1) if profile is None else profile.threshold
    has_parabola = np.isfinite(snapshot.stderr[chosen]).any() and snapshot.has_noise_level
    if not chosen or (profile is None and not has_parabola):
        raise NothingToDrawError(" ".join(canvas.notes) or "That profile has no curves.")
    axes = panel_each(canvas, len(chosen), 2.3)
    entries: dict[str, Any] = {}
    for ax, j in zip(axes, chosen, strict=True):
        entries |= _profile_panel(ax, snapshot, j, profile, threshold)
        line = ax.axhline(threshold, **style.GUIDE, gid="threshold")
        entries[f"{100 * level:g}% threshold"] = line
        if canvas.given or starts_row(ax):
            rising = "S / s²" if snapshot.is_least_squares else "the objective"
            style.label(ax, y=f"rise of {rising}")
    canvas.key(axes[0], entries)
    if profile is not None and profile.better_optimum is not None:
        canvas.notes.append(
            "The profile met a better optimum, so the fit is only a local minimum. Fit again with "
            "start=profile.better_optimum."
        )


def _profile_panel(
    ax: Axes, snapshot: Snapshot, j: int, profile: Profile | None, threshold: float
) -> dict[str, Any]:
    name, centre, stderr = snapshot.names[j], snapshot.theta[j], snapshot.stderr[j]
    margin = math.sqrt(threshold) * stderr if 0 < stderr < math.inf else math.nan
    entries, lowest = {}, 0.0
    remarks = [] if snapshot.roles[j] == ESTIMATED else [snapshot.roles[j]]
    view = [centre, centre - 1.1 * margin, centre + 1.1 * margin]
    if profile is not None:
        curve = profile[name]
        x, rise = curve[name].to_numpy(), curve.iloc[:, -1].to_numpy()
        ends, sides = profile.intervals().loc[name, ["lower", "upper"]], profile.sides.loc[name]
        entries["profile"] = ax.plot(x, rise, color=style.BLUE, linewidth=1.6, gid="profile")[0]
        found = [end for end, status in zip(ends, sides, strict=True) if status == FOUND]
        ax.plot(found, [threshold] * len(found), **style.dots(0), gid="ends")
        remarks = [f"{side} {status}" for side, status in sides.items() if status != FOUND]
        view = [centre, *found, *_extent(x, centre, found, margin, list(sides))]
        lowest = 0.0 if profile.better_optimum is None else rise.min(initial=0.0)
        if lowest < -1e-3:
            view.append(x[rise.argmin()])
            star = ax.plot(view[-1], lowest, "*", color=style.RED, markersize=10, gid="better")
            entries["better optimum"] = star[0]
    low, high = np.nanmin(view), np.nanmax(view)
    if 0 < 300 * low < high and high - centre > 20 * (centre - low):
        ax.set_xscale("log")
        ax.set_xlim(low / 1.3, high * 1.3)
        grid = np.geomspace(*ax.get_xlim(), 400)
    else:
        ax.set_xlim(style.padded(low, high, 0.04))
        grid = np.linspace(*ax.get_xlim(), 201)
    if math.isfinite(margin):
        rises = ((grid - centre) / stderr) ** 2
        parabola = ax.plot(grid, rises, "--", color=style.ORANGE, gid="quadratic", linewidth=1.3)
        entries["quadratic approximation"] = parabola[0]
    ax.set_ylim(1.1 * lowest - 0.05 * threshold, 1.4 * threshold - 0.1 * lowest)
    entries |= mark_bounds(ax, snapshot, j)
    style.label(ax, axis_name(snapshot, j), title=", ".join(remarks))
    style.number_ticks(ax.xaxis)
    return entries


def _extent(
    x: Floats, centre: float, found: list[float], margin: float, sides: list[str]
) -> list[float]:
    """How far to show each side. One that never crosses is traced too far out to show it all."""
    if not len(x):
        return []
    widths = [abs(end - centre) for end in found] + [margin] * math.isfinite(margin)
    reach = 6 * max(widths, default=0.0) or 2 * abs(centre) or 1.0
    limits = [1.2 * max(widths) if status == FOUND else reach for status in sides]
    return [max(x[0], centre - limits[0]), min(x[-1], centre + limits[1])]

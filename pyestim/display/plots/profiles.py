"""Profile likelihoods, with their threshold and the parabola that the standard error implies."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from pyestim.arrays import Array
from pyestim.display.plots import style
from pyestim.display.plots.canvas import Canvas, NothingToDrawError
from pyestim.display.plots.parameters import (
    MOST_PANELS,
    at_most,
    attempt,
    axis_name,
    free_parameters,
    mark_bounds,
    panel_each,
    starts_row,
)
from pyestim.errors import unknown_name
from pyestim.inference.snapshot import ESTIMATED, Snapshot
from pyestim.inference.tracing import FOUND

if TYPE_CHECKING:
    from pyestim.results.fit import Fit
    from pyestim.results.profile import Profile


def draw_profiles(canvas: Canvas, fit: Fit, profile: Profile | None, names: Any) -> None:
    """A panel for each parameter. Without a profile to be had, the parabolas alone."""
    snapshot = fit._snapshot
    chosen = free_parameters(fit, names, "profiles")
    if profile is not None:
        traced = list(profile.sides.index)
        for j in chosen if names is not None else ():
            if snapshot.names[j] not in traced:
                raise unknown_name("profile of", snapshot.names[j], traced, "profiles")
        chosen = [j for j in chosen if snapshot.names[j] in traced]
    chosen = at_most(canvas, snapshot, chosen, MOST_PANELS)
    canvas.check_room(len(chosen), "choose with names=")
    if profile is None:
        profile = attempt(
            canvas, "profiles", lambda: fit.profile([snapshot.names[j] for j in chosen])
        )
    level = 0.95 if profile is None else profile.level
    threshold = snapshot.scale.threshold(level, 1) if profile is None else profile.threshold
    round_off = snapshot.is_perfect and not snapshot.scale.known
    has_parabola = np.isfinite(snapshot.stderr[chosen]).any() and not round_off
    if not chosen or (profile is None and not has_parabola):
        raise NothingToDrawError(" ".join(canvas.notes) or "That profile has no curves.")
    axes = panel_each(canvas, len(chosen), 2.3)
    entries: dict[str, Any] = {}
    for ax, j in zip(axes, chosen, strict=True):
        entries |= _panel(ax, snapshot, j, profile, threshold)
        line = ax.axhline(threshold, **style.GUIDE, gid="threshold")
        entries[f"{100 * level:g}% threshold"] = line
        if canvas.given or starts_row(ax):
            style.label(
                ax, y="rise of S / s²" if snapshot.is_least_squares else "rise of the objective"
            )
    canvas.key(axes[0], [(handle, text) for text, handle in entries.items()])
    if profile is not None and profile.better_optimum is not None:
        canvas.notes.append(
            "The profile met a better optimum, so the fit is only a local minimum. Fit again with "
            "start=profile.better_optimum."
        )


def _panel(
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
        if (
            profile.better_optimum is not None
            and len(x)
            and (lowest := min(rise.min(), 0.0)) < -1e-3
        ):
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
        parabola = ax.plot(
            grid,
            ((grid - centre) / stderr) ** 2,
            "--",
            color=style.ORANGE,
            gid="quadratic",
            linewidth=1.3,
        )
        entries["quadratic approximation"] = parabola[0]
    ax.set_ylim(1.1 * lowest - 0.05 * threshold, 1.4 * threshold - 0.1 * lowest)
    if shading := mark_bounds(ax, snapshot, j):
        entries["beyond a bound"] = shading
    style.label(ax, axis_name(snapshot, j), title=", ".join(remarks))
    style.number_ticks(ax.xaxis)
    return entries


def _extent(
    x: Array, centre: float, found: list[float], margin: float, sides: list[str]
) -> list[float]:
    """How far to show each side. One that never crosses is traced too far out to show it all."""
    if not len(x):
        return []
    widths = [abs(end - centre) for end in found] + [margin] * math.isfinite(margin)
    reach = 6 * max(widths, default=0.0) or 2 * abs(centre) or 1.0
    limits = [1.2 * max(widths) if status == FOUND else reach for status in sides]
    return [max(x[0], centre - limits[0]), min(x[-1], centre + limits[1])]

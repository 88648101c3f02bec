"""What a design gains: the ellipses before and after it, and its criterion over the inputs."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from pyestim.display.plots import style
from pyestim.display.plots.canvas import Canvas, NothingToDrawError, columns_for, in_rows
from pyestim.display.plots.parameters import ellipse
from pyestim.results.plan import Brief, Plan
from pyestim.support.errors import listing

_MOST_PAIRS = 10


def draw_ellipses(
    canvas: Canvas, plan: Plan, brief: Brief, names: list[str] | None, level: float
) -> None:
    after, parameters = plan.stderr["after"], brief.parameters
    drawable = [name for name in names or after.index if 0 < after[name] < math.inf]
    # The parameters of rivals have no joint region.
    rivals = len(plan.separation) > 0
    every = itertools.combinations(drawable, 2)
    pairs = [(a, b) for a, b in every if not rivals or a.split(":")[0] == b.split(":")[0]]
    if not pairs:
        raise NothingToDrawError(
            "An ellipse needs two parameters that will be determined. See .stderr."
        )
    if len(pairs) > _MOST_PAIRS:
        canvas.notes.append(
            f"These are {_MOST_PAIRS} of {len(pairs)} pairs. Choose others with names=."
        )
    pairs, key, threshold = pairs[:_MOST_PAIRS], {}, -2 * math.log(1 - level)
    size = (5.0, 3.8) if len(pairs) == 1 else (3.0, 2.6)
    axes = canvas.grid(in_rows(len(pairs), columns_for(len(pairs))), size)
    for ax, pair in zip(axes, map(list, pairs), strict=True):
        centre = parameters.loc[pair, "value"].to_numpy()
        looks = {"before": (brief.covariance, style.GREY, "--")}
        looks["after"] = (plan.covariance, style.BLUE, "-")
        for when, (matrix, colour, dashes) in looks.items():
            outline = ellipse(centre, matrix.loc[pair, pair].to_numpy(), threshold)
            if outline is not None:
                (line,) = ax.plot(*outline.T, dashes, color=colour, gid=when)
                key[f"{100 * level:g}% {when}"] = line
                ax.fill(*outline.T, color=colour, alpha=0.12, linewidth=0)
        ax.plot(*centre, "+", **style.ESTIMATE)
        x, y = (style.with_unit(name, parameters.loc[name, "unit"]) for name in pair)
        style.label(ax, x, y)
        for axis in (ax.xaxis, ax.yaxis):
            style.number_ticks(axis)
    if unknown := [name for name in drawable if math.isinf(plan.stderr.loc[name, "before"])]:
        canvas.notes.append(f"Before these runs, nothing determines {listing(unknown, 4)}.")
    canvas.key(axes[0], key)


def draw_scan(
    canvas: Canvas, plan: Plan, brief: Brief, table: pd.DataFrame, varied: list[str], run: int
) -> None:
    ax = canvas.one(5.8, 4.2)
    table = table.set_axis([*table.columns[:-2], " value", " feasible"], axis=1)
    table[" value"] = table[" value"].where(np.isfinite(table[" value"]))
    if table[" value"].isna().all():
        raise NothingToDrawError("The criterion has no finite value anywhere on this grid.")
    is_variance = "variance" in brief.measure
    title = f"{brief.measure} ({'less' if is_variance else 'more'} is better)"
    names = [style.with_unit(name, brief.ranges.loc[name, "unit"]) for name in varied]
    designed, key = plan.inputs.loc[run, varied].to_numpy(), dict[str, Any]()
    if len(varied) == 1:
        table = table.sort_values(varied[0])
        x, y = table[varied[0]], table[" value"]
        ax.plot(x, y.where(table[" feasible"]), color=style.BLUE, gid="scan")
        if not table[" feasible"].all():
            key["breaks a limit"] = ax.plot(x, y, ":", color=style.GREY, zorder=1)[0]
        key["design"] = ax.axvline(designed[0], color=style.RED, lw=1)
        ax.set_yscale("log" if is_variance else "linear")
        style.label(ax, names[0], title, width=50)
    else:
        _draw_map(ax, table, varied, title, is_variance)
        if not table[" feasible"].all():
            key["breaks a limit"] = Patch(facecolor="none", edgecolor=style.GREY, hatch="///")
        star: dict[str, Any] = {"color": style.RED, "mec": "white", "ms": 15, "zorder": 5}
        key["design"] = ax.plot(*designed, "*", clip_on=False, **star)[0]
        style.label(ax, names[0], names[1], width=50)
    canvas.key(ax, key)


def _draw_map(
    ax: Axes, table: pd.DataFrame, varied: list[str], title: str, is_variance: bool
) -> None:
    grids = table.groupby(varied[::-1])[[" value", " feasible"]].first()
    values, feasible = (grids[name].unstack().astype(float) for name in grids)
    # The worst corners can be many decades off, and would leave one colour for all that matters.
    poor = np.nanquantile(values, 0.9 if is_variance else 0.1)
    look = {"cmap": "viridis_r", "norm": "log", "vmax": poor} if is_variance else {"vmin": poor}
    mesh = ax.pcolormesh(
        values.columns, values.index, values, shading="nearest", gid="scan", **look
    )  # type: ignore[arg-type]
    bar = ax.figure.colorbar(mesh, ax=ax, extend="max" if is_variance else "min")
    bar.set_label(style.wrapped(title, 44), size="small")
    if (feasible < 1).any(axis=None):
        broken = np.ma.masked_where(feasible > 0, feasible)
        hatched: dict[str, Any] = {"hatch": "///", "facecolor": "none", "edgecolor": "#cccccc"}
        ax.pcolor(values.columns, values.index, broken, linewidth=0, shading="nearest", **hatched)

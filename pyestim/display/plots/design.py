"""A design: its inputs, its responses, the ellipses before and after it, and its criterion."""

import itertools
import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pyestim.display.plots import style
from pyestim.display.plots.canvas import Canvas, NothingToDrawError, columns_for, in_rows
from pyestim.display.plots.parameters import ellipse
from pyestim.results.plan import Brief, Course, Plan
from pyestim.support.errors import listing

_MOST_PANELS, _MOST_BARS = 12, 40
_DASHES = ("-", "--", ":", "-.")
_MOST_PAIRS = 10


def draw_inputs(
    canvas: Canvas, plan: Plan, brief: Brief, courses: Sequence[Course], others: list[str]
) -> None:
    panels = list(dict.fromkeys((c.name, c.kind == "dose") for c in courses))[:_MOST_PANELS]
    if not (count := len(panels) + bool(others)):
        raise NothingToDrawError("This design chooses only when to sample. See plot.responses().")
    axes = canvas.grid(in_rows(count, columns_for(count, 2)), (4.6, 2.8))
    runs = len(plan.inputs)
    for ax, (name, is_dose) in zip(axes, panels, strict=False):
        for course in (c for c in courses if (c.name, c.kind == "dose") == (name, is_dose)):
            colour, dashes = style.colour(course.run), _DASHES[course.run % 4]
            look: dict[str, Any] = {"color": colour, "linestyle": dashes}
            if is_dose:
                ax.vlines(course.times, 0, course.values, lw=1, **look)
                ax.set_xlim(style.padded(course.times.min(), course.times.max()))
                ax.plot(course.times, course.values, **style.dots(course.run, markersize=7))
            else:
                steps = "steps-post" if course.kind == "step" else "default"
                ax.plot(course.times, course.values, drawstyle=steps, gid="input", **look)
            style.label(ax, course.axis, style.with_unit("dose of " * is_dose + name, course.unit))
    if others:
        _draw_settings(axes[-1], plan, brief, others[:_MOST_BARS])
    if runs > 1:
        looks = (style.dots(k, linestyle=_DASHES[k % 4] if panels else "none") for k in range(runs))
        canvas.key(axes[0], {f"run {k}": Line2D([], [], **look) for k, look in enumerate(looks)})


def _draw_settings(ax: Axes, plan: Plan, brief: Brief, names: list[str]) -> None:
    """Each input on a bar from its lower to its upper bound."""
    ranges, inputs = brief.ranges.loc[names], plan.inputs[names]
    shares = ((inputs - ranges["lower"]) / (ranges["upper"] - ranges["lower"])).fillna(0.5)
    places, offsets = np.arange(len(names)), np.linspace(-0.3, 0.3, len(inputs) + 2)[1:-1]
    ax.hlines(places, 0, 1, color="#dddddd", linewidth=7, zorder=1)
    for run, offset in enumerate(offsets):
        ax.plot(shares.iloc[run], places + offset, **style.dots(run, markersize=7), gid="input")
    for place, (_, limits) in enumerate(ranges.iterrows()):
        ax.text(-0.04, place, f"{limits['lower']:g}", ha="right", va="center", size="small")
        ax.text(1.04, place, f"{limits['upper']:g}", ha="left", va="center", size="small")
    units = ranges["unit"].items()
    texts = [style.with_unit(style.shortened(name, 24), unit) for name, unit in units]
    ax.set_yticks(places, texts, **style.PLAIN)
    ax.set(xlim=(-0.25, 1.25), ylim=(len(names) - 0.4, -0.6), xticks=[])
    ax.spines[["left", "bottom"]].set_visible(False)
    ax.tick_params(axis="y", length=0)
    style.label(ax, "setting, between its bounds", width=40)


def draw_responses(canvas: Canvas, courses: Sequence[Course], samples: pd.DataFrame) -> None:
    """One model's runs differ in colour. Rivals do so instead, and their runs in dashes."""
    outputs, models = (list(dict.fromkeys(samples[name])) for name in ("output", "model"))
    if len(outputs) > _MOST_PANELS:
        canvas.notes.append(f"These are the first {_MOST_PANELS} of {len(outputs)} outputs.")
    outputs, runs, key = outputs[:_MOST_PANELS], samples["run"].max() + 1, {}
    axes = canvas.grid(in_rows(len(outputs), columns_for(len(outputs), 3)), (3.8, 2.9))
    for ax, output in zip(axes, outputs, strict=True):
        rows = samples[samples["output"] == output]
        curves = [c for c in courses if c.name == output]
        is_timed = all(isinstance(x, Real) and not np.isnan(float(x)) for x in rows["index"])
        is_timed &= bool(curves) or rows["index"].nunique() > 1
        for (model, run), of_run in rows.groupby(["model", "run"], sort=False):
            series, dashes = (models.index(model) if len(models) > 1 else run), _DASHES[run % 4]
            for curve in (c for c in curves if (c.model, c.run) == (model, run)):
                colour = style.colour(series)
                ax.plot(curve.times, curve.values, dashes, color=colour, lw=1.2, gid="response")
            aside = 0.12 * (models.index(model) - (len(models) - 1) / 2)
            x = of_run["index"].to_numpy(float) if is_timed else of_run["run"] + aside
            look = style.dots(series, len(of_run))
            ax.plot(x, of_run["predicted"], **look, gid="samples")
            # Far beyond a detection limit, σ stands for knowing nothing and would fill the panel.
            longest = 10 * np.nanmax([of_run["sigma"].min(), rows["predicted"].abs().max()])
            sigma = of_run["sigma"].where(of_run["sigma"] < longest)
            low, high = of_run["predicted"] - sigma, of_run["predicted"] + sigma
            ax.vlines(x, low, high, color=look["color"], lw=0.8)
            name = ", ".join([model] * (len(models) > 1) + [f"run {run}"] * int(runs > 1))
            key[name] = Line2D([], [], **style.dots(series, linestyle=dashes if curves else "none"))
        if not is_timed:
            style.name_ticks(ax.xaxis, [str(run) for run in range(runs)])
        across = (curves[0].axis if curves else "index") if is_timed else "run"
        style.label(ax, across, style.with_unit(output, rows["unit"].iloc[0]))
    if len(key) > 1:
        canvas.key(axes[0], key)
    bars = ", with bars of ±σ" if samples["sigma"].notna().any() else ""
    canvas.notes.append(f"Points are the samples{bars}.")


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

"""The inputs of planned runs, and the responses that they are predicted to give."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pyestim.display.plots import style
from pyestim.display.plots.canvas import Canvas, NothingToDrawError, columns_for, in_rows
from pyestim.results.courses import Course
from pyestim.results.plan import Brief, Plan

_MOST_PANELS, _MOST_BARS = 12, 40
_DASHES = ("-", "--", ":", "-.")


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

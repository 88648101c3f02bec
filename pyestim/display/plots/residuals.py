"""The misfit: parity, residuals, and their normal quantiles."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from pyestim.display.plots import style
from pyestim.display.plots.canvas import Canvas, NothingToDrawError, columns_for, in_rows
from pyestim.display.plots.measurements import (
    by_output,
    comparable_groups,
    experiments_of,
    index_label,
    is_series,
    places_of,
    plot_measured,
    states_of,
    units_of,
)
from pyestim.support.arrays import Floats
from pyestim.support.errors import unknown_name
from pyestim.text.content import counted

_AGAINST = ("prediction", "time", "experiment")
_MOST_GROUPS = 12


def draw_parity(canvas: Canvas, rows: pd.DataFrame) -> None:
    """Fitted against measured values, with a panel for each unit and order of magnitude."""
    groups = _groups(canvas, rows)
    if any(rows.get("censored", ())):
        canvas.notes.append("A hollow triangle is a limit, and points to where the value is.")
    canvas.check_room(len(groups), "choose with outputs=")
    columns = 2 if len(groups) == 4 else columns_for(len(groups), 3)
    size = (4.4, 4.2) if len(groups) == 1 else (3.3, 3.2)
    crowded = any(group["output"].nunique() > 6 for group in groups)
    axes = canvas.grid(in_rows(len(groups), columns), (size[0] + 1.3 * crowded, size[1]))
    for ax, group in zip(axes, groups, strict=True):
        entries = _scatter(ax, group, group["measured"], group["predicted"])
        values = group[["measured", "predicted"]].to_numpy()
        limits = style.padded(np.nanmin(values), np.nanmax(values))
        ax.plot(limits, limits, **style.GUIDE, gid="guide")
        ax.set(xlim=limits, ylim=limits, box_aspect=1)
        name, unit = f" {entries[0][1]}" * (len(entries) == 1), units_of(group)
        across, up = (style.with_unit(word + name, unit) for word in ("measured", "predicted"))
        style.label(ax, across, up, width=36)
        for axis in (ax.xaxis, ax.yaxis):
            style.number_ticks(axis, 6)
        if len(entries) > 6:
            style.legend_beside(ax, entries)
        elif len(entries) > 1:
            short = [(handle, style.shortened(text, 26)) for handle, text in entries]
            style.legend(ax, short, loc="upper left", handletextpad=0.2)


def draw_residuals(canvas: Canvas, rows: pd.DataFrame, against: str | None = None) -> None:
    """Residuals against the prediction, and beside that against time or the experiment."""
    if against is not None and against not in _AGAINST:
        raise unknown_name("against", against, _AGAINST, "residuals")
    rows = _without_limits(canvas, rows)
    against = against or ("prediction" if canvas.is_single else None)
    groups = [rows] if len(canvas.given) == 2 and not against else _groups(canvas, rows)
    columns = 1 if against else 2
    canvas.check_room(columns * len(groups), "choose with outputs= and against=")
    named = rows["output"].nunique() > 1
    size = (5.0 if against else 3.8, 3.0 if len(groups) == 1 else 2.3)
    axes = iter(canvas.grid(in_rows(columns * len(groups), columns), size, (1.2 * named, 0)))
    for group in groups:
        values, name, standardized = _misfit(group)
        other = "time" if is_series(group) else "state"
        for kind in [against] if against else ["prediction", other]:
            ax = next(axes)
            x, names, across = _abscissa(group, kind)
            entries = _scatter(ax, group, x, values)
            ax.axhline(0, **style.GUIDE, gid="guide")
            for height in (-2, 2) * standardized:
                ax.axhline(height, **style.GUIDE, linestyle=":", gid="guide")
            reach = 1.1 * max(np.abs(values).max(), 2.0 * standardized) or 1.0
            ax.set_ylim(-reach, reach)
            style.label(ax, across, name)
            style.number_ticks(ax.yaxis, 6)
            if names:
                style.name_ticks(ax.xaxis, names, 40)
            else:
                style.number_ticks(ax.xaxis, 4)
        if named:
            style.legend_beside(ax, entries, 12 if len(groups) == 1 else 9)


def _abscissa(rows: pd.DataFrame, kind: str) -> tuple[Floats, list[str], str]:
    if kind == "time":
        return *places_of(rows), index_label(rows)
    if kind == "state":
        return states_of(rows)
    if kind == "experiment":
        return *experiments_of(rows), "experiment"
    return rows["predicted"].to_numpy(), [], style.with_unit("predicted", units_of(rows))


def draw_qq(canvas: Canvas, rows: pd.DataFrame) -> None:
    """The ordered residuals against normal quantiles, in the band where each should fall."""
    rows = _without_limits(canvas, rows)
    values, name, standardized = _misfit(rows)
    count = len(values)
    ranks = np.arange(1, count + 1)
    quantiles = special.ndtri((ranks - 0.375) / (count + 0.25))  # Blom's positions
    several = rows["output"].nunique() > 1
    ax = canvas.one(4.6 + 1.2 * several, 3.9)
    entries = _scatter(ax, rows, quantiles[np.argsort(np.argsort(values, kind="stable"))], values)
    centre, width = (0.0, 1.0) if standardized else (values.mean(), values.std())
    line = ax.plot(quantiles, centre + width * quantiles, **style.GUIDE, gid="guide")[0]
    # The k-th of n uniform values has a beta distribution.
    shares = special.ndtr(np.linspace(-5, 5, 400))
    some = np.unique(np.rint(count * shares).clip(1, count)).astype(int)
    low, high = (
        centre + width * special.ndtri(special.betaincinv(some, count + 1 - some, p))
        for p in (0.025, 0.975)
    )
    places = quantiles[some - 1]
    band = ax.fill_between(places, low, high, color=style.GREY, alpha=0.15, lw=0, gid="band")
    style.label(ax, "normal quantile", name)
    style.number_ticks(ax.yaxis, 6)
    meanings = [(line, "normal"), (band, "95% pointwise band")]
    if several:
        style.legend_beside(ax, meanings + entries, 14)
    else:
        style.legend(ax, meanings, loc="upper left")


def _groups(canvas: Canvas, rows: pd.DataFrame) -> list[pd.DataFrame]:
    groups = [rows] if canvas.is_single else comparable_groups(rows)
    if len(groups) > _MOST_GROUPS:
        missing = sum(group["output"].nunique() for group in groups[_MOST_GROUPS:])
        canvas.notes.append(f"Not shown: {counted(missing, 'more output')}; choose with outputs=.")
    return groups[:_MOST_GROUPS]


def _without_limits(canvas: Canvas, rows: pd.DataFrame) -> pd.DataFrame:
    if not (count := int(rows["residual"].isna().sum())):
        return rows
    if count == len(rows):
        raise NothingToDrawError("These measurements are all limits, which have no residuals.")
    canvas.notes.append(f"Not shown: {counted(count, 'limit')}, since only a value has a residual.")
    return rows[rows["residual"].notna()]


def _misfit(rows: pd.DataFrame) -> tuple[Floats, str, bool]:
    """The residuals, in units of σ if there is one; their name; and whether there is."""
    if np.isfinite(rows["standardized"]).all():
        return rows["standardized"].to_numpy(), "standardized residual", True
    return rows["residual"].to_numpy(), style.with_unit("residual", units_of(rows)), False


def _scatter(ax: Axes, rows: pd.DataFrame, x: Any, y: Any) -> list[tuple[Any, str]]:
    outputs = by_output(rows.assign(x=x, y=y))
    return [
        (plot_measured(ax, each, each["x"], each["y"], style.dots(k, len(rows)), False), name)
        for k, (name, each) in enumerate(outputs.items())
    ]

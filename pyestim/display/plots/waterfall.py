"""Where the starts of a multistart ended, best first."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from pyestim.display.plots import style
from pyestim.display.plots.canvas import Canvas
from pyestim.records import Snapshot
from pyestim.text.content import counted

_MOST_NAMED = len(style.COLOURS)


def draw_waterfall(canvas: Canvas, starts: pd.DataFrame, snapshot: Snapshot) -> None:
    """Each plateau is an optimum, and a long first one is evidence that it is the best."""
    # By position, because a parameter may have taken the name of one of these columns.
    columns = starts.columns[len(snapshot.names) :]
    value, reached, _, *log_likelihood = (starts[name] for name in columns)
    measure = "sum of squares, S" if snapshot.is_least_squares else "objective"
    if log_likelihood:
        value, measure = -2 * log_likelihood[0], "-2 log-likelihood"
    ended = pd.concat([value, reached], axis=1).dropna().to_numpy(dtype=float)
    height, optimum = ended[np.lexsort(ended.T)].T
    rank, total = np.arange(1, len(height) + 1), len(starts)
    ax = canvas.one(6.6, 3.6)
    entries: list[tuple[Any, str]] = []
    ax.plot(rank, height, **style.GUIDE, drawstyle="steps-mid", gid="guide")
    for k in np.unique(np.minimum(optimum, _MOST_NAMED)).astype(int):
        members, look = np.minimum(optimum, _MOST_NAMED) == k, style.dots(k, len(height))
        name = f"optimum {k}" if k < _MOST_NAMED else "the others"
        look["color"] = look["color"] if k < _MOST_NAMED else style.GREY
        points = ax.plot(rank[members], height[members], **look, gid="starts")[0]
        entries.append((points, f"{name}: {counted(int(members.sum()), 'start')}"))
    if total > len(height):
        shading = ax.axvspan(len(height) + 0.5, total + 0.5, **style.SHADED, gid="failed")
        entries.append((shading, f"failed: {counted(total - len(height), 'start')}"))
    if 0 < 100 * height.min() < height.max():
        ax.set_yscale("log")
    else:
        # Differences of round-off within one optimum must not look like steps.
        flat = np.ptp(height) <= 1e-5 * np.abs(height).max()
        ax.set_ylim(style.padded(height.min(), height.min() if flat else height.max(), 0.08))
        style.number_ticks(ax.yaxis, 5)
    ax.set_xlim(0.5 - 0.01 * total, 0.5 + 1.01 * total)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.label(ax, "start, best first", measure)
    style.legend_beside(ax, entries)

"""The correlation matrix as a coloured grid."""

from typing import Any

import matplotlib
import numpy as np

from pyestim.display.plots import style
from pyestim.display.plots.canvas import Canvas, NothingToDrawError
from pyestim.display.plots.parameters import at_most, free_parameters
from pyestim.records import Snapshot, correlation_matrix
from pyestim.support.errors import listing

_MOST_NAMED, _MOST_WRITTEN = 60, 12


def draw_correlation(canvas: Canvas, snapshot: Snapshot, names: Any) -> None:
    """Red for positive, blue for negative, and grey where there is no correlation to give."""
    chosen = at_most(canvas, snapshot, free_parameters(snapshot, names, "correlation"), _MOST_NAMED)
    matrix, count = correlation_matrix(snapshot.covariance.among(chosen)), len(chosen)
    missing = [snapshot.names[chosen[k]] for k in np.flatnonzero(np.isnan(np.diag(matrix)))]
    if len(missing) == count:
        raise NothingToDrawError(
            f"There are no correlations, for want of a standard error of {listing(missing)}. "
            "fit.diagnostics says why."
        )
    if missing:
        canvas.notes.append(f"Grey: no standard error of {listing(missing)}.")
    texts = [style.shortened(snapshot.names[j]) for j in chosen]
    written = count <= _MOST_WRITTEN
    side = max(0.5 * count, 2.2) if written else min(max(0.24 * count, 5.0), 9.0)
    margin = 0.07 * max(map(len, texts))
    upright = margin > 0.9 * side / count
    ax = canvas.one(side + margin + 1.3, side + 0.4)
    colours = matplotlib.colormaps["RdBu_r"].with_extremes(bad="#bbbbbb")
    image = ax.imshow(matrix, cmap=colours, vmin=-1, vmax=1, interpolation="nearest")
    ax.set_xticks(range(count), texts, rotation=90 * upright, **style.PLAIN)
    ax.set_yticks(range(count), texts, **style.PLAIN)
    ax.tick_params(length=0)
    ax.grid(False)
    ax.spines[:].set_visible(False)
    beside = ax.inset_axes((1.04, 0, 0.16 / side, 1))
    bar = ax.figure.colorbar(image, cax=beside, label="correlation")
    bar.set_ticks([-1, -0.5, 0, 0.5, 1])
    bar.ax.tick_params(labelsize="small")
    for i, j in np.argwhere(np.isfinite(matrix)) if written else ():
        value = matrix[i, j]
        text = "1" if i == j else f"{round(value, 3) + 0.0:.{3 if abs(value) > 0.99 else 2}f}"
        ink = "white" if abs(value) > 0.6 else "black"
        text = text.replace("-0.00", "0.00").replace("-", "−")
        ax.text(j, i, text, size="small", color=ink, **style.CENTRED)

"""How parameters go together: their correlations, and the joint confidence region of two."""

from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pyestim.display.plots import parameters, style
from pyestim.display.plots.canvas import Canvas, NothingToDrawError
from pyestim.display.plots.parameters import at_most, axis_name, free_parameters, strongest_pairs
from pyestim.records import AT_BOUND, FOUND, OPEN, UNDETERMINED, Snapshot, correlation_matrix
from pyestim.results.profile import Profile
from pyestim.results.resamples import Bootstrap
from pyestim.support.errors import ArgumentError, listing

_PATH: dict[str, Any] = {"color": style.GREEN, "lw": 1.2, "marker": "o", "ms": 4, "markevery": [-1]}

_CUT, _OPEN = "cut by a bound", "goes on without end"
_MOST_SEARCHED = 300  # parameters, for their strongest pair; the shared ones come first
_MOST_NAMED, _MOST_WRITTEN = 60, 12


def is_endless(snapshot: Snapshot, pair: list[int]) -> bool:
    return any(snapshot.roles[j] == UNDETERMINED for j in pair)


def draw_region(
    canvas: Canvas,
    snapshot: Snapshot,
    pair: list[int],
    level: float,
    ring: pd.DataFrame | None,
    paths: pd.DataFrame | None,
    profile: Profile | None,
    bootstrap: Bootstrap | None,
) -> None:
    """Whichever of the contour, the ellipse and the geometric paths are at hand."""
    names, endless = [snapshot.names[j] for j in pair], is_endless(snapshot, pair)
    covariance = snapshot.covariance.among(pair)
    threshold = snapshot.scale.threshold(level, 2)
    ellipse = parameters.ellipse(snapshot.theta[pair], covariance, threshold)
    if ring is None and ellipse is None and bootstrap is None:
        raise NothingToDrawError(" ".join(canvas.notes))
    if ellipse is None:
        canvas.notes.append("No ellipse, since it needs a standard error of both parameters.")

    ax, view = canvas.one(5.6, 4.2), [snapshot.theta[None, pair]]
    entries: dict[str, Any] = {}
    if ring is not None:
        entries |= _contour(ax, ring, f"{100 * level:g}% likelihood contour", endless)
        outline = ring.iloc[:, :2].to_numpy(dtype=float)
        if ellipse is not None and (ring.iloc[:, 2] != FOUND).any():
            # An arm that runs far out must not shrink the rest to a line.
            reach = 2.5 * np.ptp(ellipse, axis=0)
            outline = np.clip(outline, view[0] - reach, view[0] + reach)
        view.append(outline)
    if ellipse is not None:
        line = ax.plot(*ellipse.T, "--", color=style.ORANGE, gid="ellipse")[0]
        entries[f"{100 * level:g}% covariance ellipse"] = line
        view.append(ellipse)
    for _, path in paths.groupby(level=["parameter", "side"]) if paths is not None else ():
        if len(path) > 1:
            entries["geometric paths"] = ax.plot(*path[names].to_numpy().T, **_PATH, gid="path")[0]
    if profile is not None:
        for name in (name for name in names if name in profile.sides.index):
            trace = profile[name][names].to_numpy()
            entries["profile traces"] = ax.plot(*trace.T, "-.", color=style.PINK, gid="trace")[0]
    if bootstrap is not None and len(refits := bootstrap.theta[names].dropna().to_numpy()):
        look: dict[str, Any] = style.dots(0, 3 * len(refits)) | {"color": style.GREY, "zorder": 1}
        entries["bootstrap refits"] = ax.plot(*refits.T, **look, gid="refits")[0]
        view.append(np.quantile(refits, [0.01, 0.99], axis=0))
    cross = ax.plot(*snapshot.theta[pair], "+", **style.ESTIMATE)
    entries["estimate"] = cross[0]

    x, y = (style.padded(*np.sort(v[np.isfinite(v)])[[0, -1]]) for v in np.vstack(view).T)
    ax.set(xlim=x, ylim=y)
    for axis in (ax.xaxis, ax.yaxis):
        style.number_ticks(axis, 5)
    style.label(ax, axis_name(snapshot, pair[0]), axis_name(snapshot, pair[1]), width=50)
    corner = "upper left" if covariance[0, 1] > 0 else "upper right"
    canvas.key(ax, entries, corner)


def choose_pair(snapshot: Snapshot, given: tuple[Any, Any]) -> list[int]:
    """The two parameters, taking the most correlated for any that is not named."""
    named = [None if n is None else snapshot.parameters.find_one(n, "region") for n in given]
    if named[0] is not None and named[0] == named[1]:
        raise ArgumentError("region needs two different parameters. For one, use plot.profiles().")
    free = free_parameters(snapshot, None, "region")
    if len(free) < 2:
        raise NothingToDrawError(
            "A region needs two parameters, and this fit estimates one. See plot.profiles()."
        )
    wanted = {j for j in named if j is not None}
    among = sorted({*wanted, *snapshot.parameters.shared_first(free, _MOST_SEARCHED)})
    correlation = correlation_matrix(snapshot.covariance.among(among))
    # Without a correlation, a pair at a bound still has a region to show; an endless one has less.
    determined = np.array(snapshot.roles)[among] != UNDETERMINED
    correlation[np.isnan(correlation) & np.outer(determined, determined)] = 0.0
    pairs = ((among[a], among[b]) for a, b in strongest_pairs(correlation, range(len(among))))
    pair = next(pair for pair in pairs if wanted <= set(pair))
    others = (j for j in pair if j not in wanted)
    return [next(others) if j is None else j for j in named]


def _contour(ax: Axes, ring: pd.DataFrame, title: str, endless: bool) -> dict[str, Any]:
    points, status = ring.iloc[:, :2].to_numpy(dtype=float), ring.iloc[:, 2].to_numpy()
    if endless:  # It may have several branches, which a line would join.
        kinds = ((FOUND, style.BLUE, title), (AT_BOUND, style.GREY, _CUT), (OPEN, style.SKY, _OPEN))
        return {
            text: ax.plot(*points[status == kind].T, ".", color=colour, ms=3, gid="contour")[0]
            for kind, colour, text in kinds
            if (status == kind).any()
        }
    known = np.isfinite(points).all(axis=1)
    ax.fill(*points[known].T, color=style.BLUE, alpha=0.12, linewidth=0, gid="inside")
    found = np.where((status == FOUND)[:, None], points, np.nan)
    line = ax.plot(*found.T, color=style.BLUE, lw=1.6, gid="contour")
    entries = {title: line[0]}
    for kind, dashes, text in ((AT_BOUND, "-", _CUT), (OPEN, ":", _OPEN)):
        if (cut := status == kind).any():
            cut = cut | np.append(cut[1:], False) | np.append(False, cut[:-1])
            edge = np.where(cut[:, None], points, np.nan)
            entries[text] = ax.plot(*edge.T, dashes, color=style.GREY, lw=1.3, gid="cut")[0]
    return entries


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

"""A grid of scatter plots of the estimates, with confidence regions and objective contours."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyestim.parmest import _checks as checks
from pyestim.parmest._checks import BadArgumentError, require
from pyestim.parmest._figures import FileName, figure_for
from pyestim.parmest._regions import DISTRIBUTIONS, CloudDensity, as_table, fit_rect_dist
from pyestim.support.arrays import Floats, ratio
from pyestim.support.errors import DataError, listing, warn

_REGION_COLOURS = ("red", "mediumblue", "darkgray")
_CELLS = 100


def pairwise_plot(
    theta_values: pd.DataFrame | tuple[Any, Any, int],
    theta_star: Any = None,
    alpha: float | None = None,
    distributions: Sequence[str] = (),
    axis_limits: Mapping[str, Sequence[float]] | None = None,
    title: str | None = None,
    add_obj_contour: bool = True,
    add_legend: bool = True,
    filename: FileName = None,
    seed: int | None = None,
) -> None:
    """Plot each pair of parameters, with their histograms on the diagonal.

    Args:
        theta_values: A row for each point, perhaps with an `obj` column and the columns that the
            tests add. Or (mean, covariance, n), to plot n draws from that normal distribution.
        theta_star: A point to mark. Regions and contours are slices through it, or else the mean.
        alpha: The level of the regions. Without `distributions`, it keeps only the rows that are
            True in the column of that level.
        distributions: The regions to draw, from "MVN", "KDE" and "Rect".
        axis_limits: [low, high] by parameter name.
        title: The heading.
        add_obj_contour: Shade the background by `obj`, if there is that column.
        add_legend: Whether to explain the marks.
        filename: Where to save the plot. Without it, the plot is shown.
        seed: Seeds those draws, and NumPy's global generator.
    """
    regions = checks.sequence(distributions, "distributions", "names, such as ['MVN']")
    for region in regions:
        checks.one_of(region, "distributions", DISTRIBUTIONS)
    if alpha is not None:
        checks.level(alpha, "alpha")
    require(isinstance(axis_limits, Mapping | None), "axis_limits", axis_limits, "a dict")
    require(title is None or isinstance(title, str), "title", title, "a string")
    checks.flag(add_obj_contour, "add_obj_contour")
    checks.reseed(seed)
    table = _normal_draws(theta_values, seed) if isinstance(theta_values, tuple) else theta_values
    everything = _parameters(table)
    names = list(everything.columns)
    filtered = alpha is not None and not regions and alpha in table.columns
    shown = (everything[table[alpha].eq(True).to_numpy()] if filtered else everything).dropna()
    star = None if theta_star is None else _point(theta_star, names)
    centre = (shown if len(shown) else everything).mean().to_numpy() if star is None else star
    limits = _limits(shown if len(shown) else everything, centre, axis_limits or {})

    count = len(names)
    side = max(2.5 * count, 4.0)
    with figure_for(filename, (side, side)) as figure:
        grid = figure.subplots(count, count, sharex="col", squeeze=False)
        panels = {(j, i): grid[i, j] for i, j in itertools.permutations(range(count), 2)}
        if add_obj_contour and "obj" in table.columns:
            _shade(panels, everything, table["obj"].to_numpy(dtype=float), centre)
        for (x, y), axes in panels.items():
            axes.scatter(shown.iloc[:, x], shown.iloc[:, y], s=10, color="C0")
            if star is not None:
                axes.scatter(star[x], star[y], s=35, color="black", zorder=3)
        key: dict[str, Any] = {"thetas": {"marker": ".", "linestyle": "", "color": "C0"}}
        if star is not None:
            key["theta*"] = {"marker": "o", "linestyle": "", "color": "black"}
        for region, colour in zip(regions, _REGION_COLOURS, strict=False):
            if alpha is not None:
                _outline(panels, shown, region, alpha, centre, limits, colour)
                key[region] = {"color": colour}
        _frame(grid, shown, limits)
        if add_legend and panels:
            from matplotlib.lines import Line2D

            handles = [Line2D([], [], label=label, **style) for label, style in key.items()]
            place = {"loc": "outside lower center", "ncols": len(key)}
            figure.legend(handles=handles, frameon=False, **place)
        if title:
            figure.suptitle(title)


def _normal_draws(given: tuple[Any, ...], seed: int | None) -> pd.DataFrame:
    require(len(given) == 3, "theta_values", given, "a DataFrame, or (mean, covariance, n)")
    mean, covariance = as_table(given[0], "The mean in theta_values").iloc[0], given[1]
    if isinstance(covariance, pd.DataFrame) and set(covariance.columns) >= set(mean.index):
        covariance = covariance.loc[mean.index, mean.index]
    matrix = np.asarray(covariance, dtype=float)
    if matrix.shape != (len(mean),) * 2 or not np.isfinite(matrix).all():
        raise DataError(
            f"The covariance is not a finite matrix over {listing(mean.index)}. Leave out any "
            "parameter that is at a bound or not identifiable, from both it and the mean."
        )
    # Draw from the correlations, whose factor does not suffer from unlike units.
    deviation = np.sqrt(np.diag(matrix))
    correlation = ratio(matrix, np.outer(deviation, deviation))
    count = checks.whole_number(given[2], "The n in theta_values", 1)
    draws = np.random.default_rng(seed or 0).multivariate_normal(0 * deviation, correlation, count)
    return pd.DataFrame(mean.to_numpy(dtype=float) + draws * deviation, columns=mean.index)


def _parameters(table: Any) -> pd.DataFrame:
    """The columns that are neither the objective, a test's verdicts nor lists of experiments."""
    checks.frame(table, "theta_values")
    names = [name for name in table.columns if name != "obj" and not isinstance(name, Real)]
    numbers = table[names].infer_objects().select_dtypes("number").astype(float)
    require(not numbers.dropna().empty, "theta_values", table, "at least one row of parameters")
    return numbers


def _point(theta_star: Any, names: list[Any]) -> Floats:
    table = as_table(theta_star, "theta_star")
    if missing := [name for name in names if name not in table.columns]:
        raise BadArgumentError(f"theta_star has no {listing(missing)}. Give every parameter.")
    return table[names].to_numpy(dtype=float)[0]


def _limits(cloud: pd.DataFrame, centre: Floats, given: Mapping[str, Sequence[float]]) -> Floats:
    low, high = np.fmin(cloud.min().to_numpy(), centre), np.fmax(cloud.max().to_numpy(), centre)
    size = np.where(high == 0, 1.0, np.abs(high))
    margin = np.where(high - low > 1e-10 * size, high - low, size / 10) / 4
    automatic = zip(cloud.columns, low - margin, high + margin, strict=True)
    return np.array([given.get(name, ends) for name, *ends in automatic], dtype=float)


def _frame(grid: Any, shown: pd.DataFrame, limits: Floats) -> None:
    """The histograms, limits and labels."""
    count = len(grid)
    for i, j in itertools.product(range(count), repeat=2):
        axes = grid[i, j]
        axes.set(xlim=limits[j], ylim=limits[i])
        axes.locator_params(nbins=4)
        axes.ticklabel_format(scilimits=(-3, 4), useOffset=False)
        axes.set(xlabel=str(shown.columns[j]), ylabel=str(shown.columns[i]))
        axes.label_outer()
        axes.spines[["top", "right"]].set_visible(False)
    for i in range(count):
        # The row's axis is that of its parameter, so the counts get a hidden one of their own.
        counts = grid[i, i].twinx() if count > 1 else grid[i, i]
        edges = int(np.clip(2 * len(shown) ** 0.5, 10, 46))
        bins = np.linspace(min(limits[i]), max(limits[i]), edges)
        heights = counts.hist(shown.iloc[:, i], bins, color="C0", edgecolor="white")[0]
        counts.set_ylim(0, 1.05 * max(heights.max(), 1))
        if count > 1:
            counts.set_axis_off()
        else:
            counts.set_ylabel("count")


def _slice(
    function: Callable[[Floats], Floats], centre: Floats, x: int, y: int, xs: Floats, ys: Floats
) -> Floats:
    """A function's values on a grid of two parameters, with the others at the centre."""
    points = np.tile(centre, (len(ys), len(xs), 1))
    points[..., x], points[..., y] = np.meshgrid(xs, ys)
    return function(points.reshape(-1, len(centre))).reshape(len(ys), len(xs))


def _outline(
    panels: dict[tuple[int, int], Any],
    cloud: pd.DataFrame,
    region: str,
    alpha: float,
    centre: Floats,
    limits: Floats,
    colour: str,
) -> None:
    if region == "Rect":
        ends = np.array(fit_rect_dist(cloud, alpha))
        for (x, y), axes in panels.items():
            axes.plot(ends[[0, 1, 1, 0, 0], x], ends[[0, 0, 1, 1, 0], y], color=colour)
        return
    density = CloudDensity(cloud, region)
    height = density.contour(alpha)
    for (x, y), axes in panels.items():
        xs, ys = (np.linspace(limits[k, 0], limits[k, 1], _CELLS) for k in (x, y))
        heights = _slice(density.at, centre, x, y, xs, ys)
        if heights.min() < height < heights.max():  # Otherwise the slice misses the contour.
            axes.contour(xs, ys, heights, [height], colors=colour)


def _shade(
    panels: dict[tuple[int, int], Any], points: pd.DataFrame, objective: Floats, centre: Floats
) -> None:
    """Fill each panel with the objective, interpolated linearly among all the rows."""
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import QhullError

    usable = np.isfinite(objective) & points.notna().all(axis=1).to_numpy()
    cloud = points.to_numpy()[usable]
    if len(cloud) < 3:
        return
    low, high = cloud.min(axis=0), cloud.max(axis=0)
    varies = high - low > 1e-8 * np.abs(high)
    if varies.sum() < 2:
        return
    try:
        surface = LinearNDInterpolator(cloud[:, varies], objective[usable], rescale=True)
    except QhullError:
        warn(
            "The rows do not span the space of the parameters, so the objective cannot be "
            "interpolated. Give a grid of values, or add_obj_contour=False."
        )
        return
    within = np.clip(centre, low, high)
    for (x, y), axes in panels.items():
        if varies[x] and varies[y]:
            xs, ys = (np.linspace(low[k], high[k], _CELLS // 4) for k in (x, y))
            heights = _slice(lambda rows: surface(rows[:, varies]), within, x, y, xs, ys)
            if np.isfinite(heights).any():
                axes.contourf(xs, ys, np.ma.masked_invalid(heights), 10, cmap="Greys", alpha=0.7)

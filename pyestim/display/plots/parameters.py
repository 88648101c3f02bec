"""Which parameters a plot shows, and the panels for them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pyestim.display.plots import style
from pyestim.display.plots.canvas import Canvas, NothingToDrawError, columns_for, in_rows
from pyestim.records import FIXED, Snapshot
from pyestim.support.arrays import Floats

MOST_PANELS = 32


def free_parameters(snapshot: Snapshot, names: Any, where: str) -> list[int]:
    """Those named that are not fixed."""
    free = [j for j in snapshot.parameters.choose(names, where) if snapshot.roles[j] != FIXED]
    if not free:
        raise NothingToDrawError(
            "This fit estimates no parameters, so there are none to draw."
            if names is None
            else "None of those parameters is estimated in this fit. Choose others with names=."
        )
    return free


def at_most(canvas: Canvas, snapshot: Snapshot, chosen: list[int], most: int) -> list[int]:
    """As many as stay legible, keeping shared parameters before local ones."""
    if len(chosen) <= most:
        return chosen
    canvas.notes.append(f"These are {most} of {len(chosen)} parameters; choose with names=.")
    return snapshot.parameters.shared_first(chosen, most)


def choose_panels(canvas: Canvas, snapshot: Snapshot, chosen: list[int]) -> list[int]:
    """Those that get a panel each."""
    chosen = at_most(canvas, snapshot, chosen, MOST_PANELS)
    canvas.check_room(len(chosen), "choose with names=")
    return chosen


def axis_name(snapshot: Snapshot, j: int) -> str:
    """The parameter's name and unit."""
    return style.with_unit(snapshot.names[j], snapshot.parameters.units[j])


def panel_each(canvas: Canvas, count: int, height: float, margin: float = 0.3) -> list[Axes]:
    """A small panel for each parameter."""
    size = (4.6, 1.4 * height) if count == 1 else (3.1 if count == 2 else 2.5, height)
    return canvas.grid(in_rows(count, columns_for(count)), size, (margin, 0))


def starts_row(ax: Axes) -> bool:
    """Whether a panel is one of those that carry the shared vertical label."""
    place = ax.get_subplotspec()
    return place is None or place.is_first_col()


def mark_bounds(ax: Axes, snapshot: Snapshot, j: int) -> dict[str, Any]:
    """Shade what lies beyond the parameter's bounds, if in view, and give its entry in a key."""
    low, high = ax.get_xlim()
    entries = {}
    for left, right in ((low, snapshot.parameters.lower[j]), (snapshot.parameters.upper[j], high)):
        if left < right:
            entries["beyond a bound"] = ax.axvspan(left, right, **style.SHADED, gid="bound")
    ax.set_xlim(low, high)
    return entries


def strongest_pairs(correlation: Floats, among: Sequence[int]) -> list[tuple[int, int]]:
    """All pairs, the most correlated first and those without a correlation last."""
    first, second = (np.array(among, dtype=int)[k] for k in np.triu_indices(len(among), 1))
    order = np.argsort(-np.nan_to_num(np.abs(correlation[first, second]), nan=-1.0), kind="stable")
    return list(zip(first[order].tolist(), second[order].tolist(), strict=True))


def ellipse(centre: Floats, covariance: Floats, threshold: float) -> Floats | None:
    """The outline for two parameters; None unless both have a standard error."""
    stderr = np.sqrt(np.diag(covariance))
    if not (np.isfinite(stderr).all() and stderr.all() and np.isfinite(threshold)):
        return None
    # Two cosines out of phase by arccos(ρ) trace it without factoring a nearly singular matrix.
    phase = np.arccos(np.clip(covariance[0, 1] / stderr.prod(), -1, 1))
    angles = np.linspace(0, 2 * np.pi, 201)[:, None] + np.array([0.0, phase])
    return centre + np.sqrt(threshold) * stderr * np.cos(angles)

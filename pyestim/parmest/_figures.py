"""Opens a figure, importing matplotlib only then; and plots two data sets side by side."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyestim.parmest._checks import BadArgumentError, flag, frame, require, sequence
from pyestim.support.arrays import Floats
from pyestim.support.errors import listing

FileName = str | os.PathLike[str] | None
_COLOURS = ("C0", "C1")


@contextlib.contextmanager
def figure_for(filename: FileName, size: tuple[float, float] | None = None) -> Iterator[Any]:
    """A new figure. Afterwards it is shown, or with a file name saved and closed."""
    valid = filename is None or isinstance(filename, str | os.PathLike)
    require(valid, "filename", filename, "the name of a file, or None to show the plot")
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=size, layout="constrained")
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(pyplot.close, figure)
        yield figure
        if filename is None:
            cleanup.pop_all()
            pyplot.show()
        else:
            figure.savefig(filename)


def grouped_boxplot(
    data1: pd.DataFrame,
    data2: pd.DataFrame,
    normalize: bool = False,
    group_names: Sequence[str] = ("data1", "data2"),
    filename: FileName = None,
) -> None:
    """A pair of boxes for each column of `data1`.

    `normalize` subtracts the median of `data1` from both and divides by its standard deviation.
    The plot is saved as `filename`, or else shown.
    """
    _compare(data1, data2, normalize, group_names, filename, _box)


def grouped_violinplot(
    data1: pd.DataFrame,
    data2: pd.DataFrame,
    normalize: bool = False,
    group_names: Sequence[str] = ("data1", "data2"),
    filename: FileName = None,
) -> None:
    """As `grouped_boxplot`, with a violin of which each data set is one half."""
    _compare(data1, data2, normalize, group_names, filename, _half_violin)


def _box(axes: Any, values: Floats, position: int, side: int, colour: str) -> None:
    axes.boxplot(
        values,
        positions=[position + 0.2 * side],
        widths=0.36,
        patch_artist=True,
        manage_ticks=False,
        boxprops={"facecolor": colour},
        medianprops={"color": "black"},
    )


def _half_violin(axes: Any, values: Floats, position: int, side: int, colour: str) -> None:
    if np.ptp(values) > 1e-12 * np.abs(values).max():  # Equal values have no density.
        body = axes.violinplot(values, [position], widths=0.8, showextrema=False)["bodies"][0]
        outline = body.get_paths()[0].vertices
        outline[:, 0] = position + side * np.maximum(side * (outline[:, 0] - position), 0)
        body.set(facecolor=colour, edgecolor="black", linewidth=0.8, alpha=1)
    else:
        axes.hlines(values[0], position, position + 0.4 * side, colour, linewidth=3)
    axes.hlines(np.median(values), position, position + 0.15 * side, "black")


def _compare(
    data1: pd.DataFrame,
    data2: pd.DataFrame,
    normalize: bool,
    group_names: Sequence[str],
    filename: FileName,
    draw: Callable[[Any, Floats, int, int, str], None],
) -> None:
    frame(data1, "data1")
    frame(data2, "data2")
    flag(normalize, "normalize")
    labels = sequence(group_names, "group_names", "two names")
    require(len(labels) >= 2, "group_names", group_names, "a list of two names")
    columns = data1.columns
    try:
        pair = [data.reindex(columns=columns).astype(float) for data in (data1, data2)]
    except (TypeError, ValueError):
        raise BadArgumentError(
            f"Not all of the columns {listing(columns)} hold numbers. Keep only those that do."
        ) from None
    if normalize:
        pair = [(data - pair[0].median()) / pair[0].std() for data in pair]
    with figure_for(filename) as figure:
        from matplotlib.patches import Patch

        axes = figure.subplots()
        for data, side, colour in zip(pair, (-1, 1), _COLOURS, strict=True):
            for position, values in enumerate(data.to_numpy().T):
                if (finite := np.isfinite(values)).any():
                    draw(axes, values[finite], position, side, colour)
        axes.set_xticks(range(len(columns)), [str(column) for column in columns])
        axes.set_xlim(-0.5, len(columns) - 0.5)
        axes.legend([Patch(facecolor=colour) for colour in _COLOURS], map(str, labels[:2]))

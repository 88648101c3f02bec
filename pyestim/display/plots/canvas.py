"""Where a plot goes: the user's axes, a pyplot figure, or a figure that pyplot never sees."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyestim.display.plots.style import CENTRED, PLAIN, legend
from pyestim.support.errors import ArgumentError


class NothingToDrawError(ArgumentError):
    """The fit lacks what a plot shows. The reason takes the plot's place."""


class _ShownOnce(Figure):
    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        """A notebook shows a cell's value and then every open figure, which would be twice."""
        if "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return {}


class Canvas:
    """Hands out panels, and gathers the notes that go beneath them."""

    figure: Any

    def __init__(self, ax: Any = None, pyplot: bool = True) -> None:
        self._ax, self._pyplot = ax, pyplot
        self.given: list[Axes] = [] if ax is None else list(np.ravel(np.array(ax, dtype=object)))
        if ax is not None and not (self.given and all(isinstance(a, Axes) for a in self.given)):
            raise ArgumentError(
                f"ax is a {type(ax).__name__}. Give matplotlib axes, as from plt.subplots()."
            )
        self.notes: list[str] = []

    @property
    def is_single(self) -> bool:
        """Whether everything has to go on one axes."""
        return len(self.given) == 1

    def check_room(self, count: int, remedy: str) -> None:
        """Refuse axes that are not one for each panel."""
        if self.given and len(self.given) != count:
            raise ArgumentError(
                f"This plot has {count} panel(s), and ax has {len(self.given)}. Give axes for "
                f"each panel{remedy and ', ' + remedy}, or leave out ax."
            )

    def grid(
        self,
        cells: Sequence[tuple[int, int]],
        size: tuple[float, float],
        extra: tuple[float, float] = (0.0, 0.0),
    ) -> list[Axes]:
        """A panel of `size` inches in each (row, column), with `extra` for what surrounds them."""
        self.check_room(len(cells), "")
        if self.given:
            return self.given
        rows, columns = (max(cell[k] for cell in cells) + 1 for k in (0, 1))
        inches = (columns * size[0] + extra[0], rows * size[1] + extra[1])
        if self._pyplot:
            from matplotlib import pyplot

            self.figure = pyplot.figure(None, inches, layout="constrained", FigureClass=_ShownOnce)
        else:
            self.figure = Figure(figsize=inches, layout="constrained")
        places = self.figure.add_gridspec(rows, columns, wspace=0.05)
        axes = [self.figure.add_subplot(places[cell]) for cell in cells]
        for ax in axes:
            ax.spines[["top", "right"]].set_visible(False)
            ax.tick_params(labelsize="small")
        return axes

    def one(self, width: float = 5.5, height: float = 3.8) -> Axes:
        """The only panel."""
        return self.grid([(0, 0)], (width, height))[0]

    def key(self, ax: Axes, handles: Mapping[str, Any], inside: str = "best") -> None:
        """One legend for all panels: above them, or inside `ax` if the figure is the user's."""
        entries = [(handle, text) for text, handle in handles.items()]
        if self.given:
            legend(ax, entries, loc=inside)
            return
        each = 0.55 + 0.065 * np.mean([len(text) for _, text in entries])
        columns = columns_for(len(entries), max(int(self.figure.get_figwidth() / each), 1))
        legend(self.figure, entries, loc="outside upper center", ncols=columns, columnspacing=1.2)
        self._heighten(0.1 + 0.18 * math.ceil(len(entries) / columns))

    def explain(self, reason: str) -> None:
        """Say why there is no plot."""
        first, *others = self.given or [self.one(5.5, 1.5)]
        text = textwrap.fill(reason, _characters(first))
        first.text(0.5, 0.5, text, size="small", transform=first.transAxes, **CENTRED, **PLAIN)
        for ax in (first, *others):
            ax.set_axis_off()

    def finish(self) -> Any:
        """Write the notes, and return the user's axes or the new figure."""
        if not self.given:
            self._heighten(sum(self._long_labels().values()))
        if self.notes and self.given:
            ax = self.given[0]
            text = textwrap.fill(" ".join(self.notes), _characters(ax))
            below: dict[str, Any] = {"xycoords": ax.xaxis.label, "textcoords": "offset points"}
            look: dict[str, Any] = {"ha": "center", "va": "top", "size": "small"}
            ax.annotate(text, (0.5, 0), (0, -4), **look, **below, **PLAIN)
        elif self.notes:
            text = textwrap.fill(" ".join(self.notes), int(14.5 * self.figure.get_figwidth()))
            self.figure.supxlabel(text, fontsize="small", **PLAIN)
            self._heighten(0.1 + 0.15 * len(text.splitlines()))
        return self._ax if self.given else self.figure

    def _long_labels(self) -> dict[int, float]:
        """The inches that upright ticks and wrapped names would take from each row of panels."""
        rows: dict[int, float] = {}
        for ax in self.figure.axes:
            ticks = [tick.get_text() for tick in ax.get_xticklabels() if tick.get_rotation()]
            inches = 0.07 * max(map(len, ticks), default=0) + 0.17 * ax.get_xlabel().count("\n")
            row = place.rowspan.start if (place := ax.get_subplotspec()) else 0  # a colour bar
            rows[row] = max(rows.get(row, 0.0), inches)
        return rows

    def _heighten(self, inches: float) -> None:
        self.figure.set_figheight(self.figure.get_figheight() + inches)


def drawn(ax: Any, draw: Callable[..., None], *arguments: Any) -> Any:
    """Draw on the user's axes or a new figure, or say there why there is nothing to draw."""
    canvas = Canvas(ax)
    try:
        draw(canvas, *arguments)
    except NothingToDrawError as reason:
        canvas.notes.clear()
        canvas.explain(str(reason))
    return canvas.finish()


def _characters(ax: Axes) -> int:
    """How many small characters fit across the axes."""
    return max(int(15 * ax.bbox.width / ax.figure.dpi), 24)


def columns_for(count: int, most: int = 4) -> int:
    """The columns that fill the fewest rows most evenly."""
    return math.ceil(count / math.ceil(count / most))


def in_rows(count: int, columns: int, first_row: int = 0) -> list[tuple[int, int]]:
    """The cells of `count` panels, in reading order."""
    return [(first_row + k // columns, k % columns) for k in range(count)]

"""Colours, markers, and text that matplotlib must not interpret."""

import math
import re
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.ticker import Formatter, Locator, MaxNLocator

# Okabe and Ito's palette, without the yellow and the black, which some backgrounds hide.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
BLUE, RED, GREEN, PINK, ORANGE, SKY = COLOURS
GREY = "#777777"
_MARKERS = "os^Dv<P"  # one more than the colours, so that 42 pairs differ

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
CENTRED: dict[str, Any] = {"ha": "center", "va": "center"}
ESTIMATE: dict[str, Any] = {"color": RED, "ms": 11, "mew": 2, "zorder": 4, "gid": "estimate"}
SHADED: dict[str, Any] = {"color": GREY, "alpha": 0.18, "lw": 0}
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 1}


def colour(position: int) -> str:
    """The colour of the series at that position."""
    return COLOURS[position % len(COLOURS)]


def dots(position: int, count: int = 0, **changes: Any) -> dict[str, Any]:
    """The look of a series of points, which are fainter and smaller if `count` is large."""
    return {
        "linestyle": "none",
        "marker": _MARKERS[position % len(_MARKERS)],
        "color": colour(position),
        "markersize": 4.5 if count <= 150 else 3 if count <= 1500 else 1.5,
        "markeredgewidth": 0,
        "alpha": 0.9 if count <= 150 else 0.55,
        "rasterized": count > 5000,
        "zorder": 3,
        **changes,
    }


def limit_dots(look: dict[str, Any], side: str, is_upright: bool = True) -> dict[str, Any]:
    """That look for limits: hollow triangles that point to where the value is."""
    marker = ("v^" if is_upright else "<>")[side == "above"]
    hollow = {"markerfacecolor": "none", "markeredgewidth": 0.9}
    return look | hollow | {"marker": marker, "markersize": 1.3 * look["markersize"]}


def with_unit(name: str, unit: str) -> str:
    """As in "k (1/s)"."""
    return f"{name} ({unit})" if unit else name


def wrapped(text: str, width: int = 30) -> str:
    """Break a long name into lines where its parts meet."""
    parts = re.split(r"(?<=[.:,\s])", shortened(text, 4 * width))
    pieces = re.compile(rf".{{1,{width}}}$|.{{1,{width}}}_|.{{1,{width}}}", re.DOTALL)
    lines = [""]
    for part in (piece for whole in parts for piece in pieces.findall(whole)):
        if lines[-1] and len(lines[-1] + part.rstrip()) > width:
            lines.append("")
        lines[-1] += part
    return "\n".join(line.rstrip() for line in lines)


def shortened(text: str, width: int = 40) -> str:
    """Cut the middle out of a long name, since names tend to differ at their ends."""
    head = width // 3
    return text if len(text) <= width else f"{text[:head]}…{text[head + 1 - width :]}"


def label(ax: Axes, x: str = "", y: str = "", title: str = "", width: int = 30) -> None:
    """Set the labels that are given."""
    if x:
        ax.set_xlabel(wrapped(x, width), **PLAIN)
    if y:
        ax.set_ylabel(wrapped(y, width - 4), **PLAIN)
    if title:
        ax.set_title(title, fontsize="small", loc="left", **PLAIN)


def legend(owner: Any, entries: Sequence[tuple[Any, str]], **placing: Any) -> None:
    """A legend of (handle, text) on a figure or axes."""
    # The texts go in afterwards, because matplotlib drops those that start with an underscore.
    handles = [handle for handle, _ in entries]
    made = owner.legend(handles, ["-"] * len(entries), fontsize="small", frameon=False, **placing)
    for artist, (_, text) in zip(made.get_texts(), entries, strict=True):
        artist.set(text=text, **PLAIN)
    for handle in made.legend_handles:
        if isinstance(handle, Line2D) and handle.get_linestyle() == "None":
            handle.set(alpha=1, markersize=max(handle.get_markersize(), 5))  # however dense


def legend_beside(ax: Axes, entries: Sequence[tuple[Any, str]], most: int = 12) -> None:
    """A legend of users' names to the right of the axes."""
    shown = [(handle, shortened(text, 32)) for handle, text in entries[:most]]
    if len(entries) > most:
        shown[-1] = (ax.plot([], [], linestyle="none")[0], f"and {len(entries) - most + 1} more")
    legend(ax, shown, loc="upper left", bbox_to_anchor=(1, 1), borderaxespad=0.2, handletextpad=0.4)


def name_ticks(axis: Axis, names: Sequence[str], room: int = 30) -> None:
    """Name the positions 0, 1, ... along a horizontal axis that holds `room` characters."""
    texts = [shortened(name, 18) for name in names]
    longest = max(map(len, texts))
    upright = longest > 3 and (longest + 1) * len(texts) > room
    step = math.ceil(len(texts) / (room / 2.5 if upright else room / (longest + 1.5)))
    axis.set_ticks(range(0, len(texts), step), texts[::step], rotation=90 * upright, **PLAIN)
    axis.axes.set_xlim(-0.6, len(texts) - 0.4)


class _WholeNumbers(Formatter):
    """Each tick in full. An offset in the corner is easily missed, and hits long labels."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        assert self.axis is not None
        low, high = self.axis.get_view_interval()
        span, size = abs(high - low), max(abs(low), abs(high))
        if abs(x) <= 1e-9 * span:
            return "0"
        if 2e-3 <= size < 1e6:
            return self.fix_minus(f"{x:.12g}")
        mantissa, exponent = f"{x:.11e}".split("e")
        return self.fix_minus(f"{mantissa.rstrip('0').rstrip('.')}e{int(exponent)}")


class _RoomyTicks(Locator):
    """Round numbers, and no more of them than fit side by side."""

    def __init__(self, most: int) -> None:
        self._most = most

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = axis.get_view_interval()
        inches = axis.axes.bbox.width / axis.axes.figure.dpi / abs(high - low)
        for bins in range(self._most, 0, -1):
            ticks = MaxNLocator(bins, steps=[1, 2, 5, 10]).tick_values(low, high)
            longest = max(len(axis.get_major_formatter()(tick)) for tick in ticks)
            if axis.axis_name == "y" or (ticks[1] - ticks[0]) * inches > 0.075 * longest + 0.08:
                break
        return ticks


def number_ticks(axis: Axis, most: int = 3) -> None:
    """Few enough ticks for a small panel, whatever the size of the numbers."""
    if axis.get_scale() == "linear":
        axis.set_major_locator(_RoomyTicks(most + 1))
        axis.set_major_formatter(_WholeNumbers())


def padded(low: float, high: float, share: float = 0.06) -> tuple[float, float]:
    """Limits with a margin, which are apart even if the ends are not."""
    size = max(abs(low), abs(high))
    margin = share * (high - low) if high - low > 1e-10 * size else 0.05 * size or 1.0
    return low - margin, high + margin

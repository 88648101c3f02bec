"""Tables of intervals, correlations and other frames."""

import math

import numpy as np
import pandas as pd

from pyestim.records import FIXED
from pyestim.support.arrays import Floats
from pyestim.text.content import Block, Table
from pyestim.text.numbers import number, to_precision

_LARGEST_MATRIX = 10
_QUIET = ("ok", "found")


def interval_table(
    intervals: pd.DataFrame, level: float, stderr: Floats | None = None
) -> list[Block]:
    """Estimates with their intervals, and with their standard errors if those are given."""
    units = "unit" in intervals
    remarks = not intervals["status"].isin(_QUIET).all()
    rows = []
    for i, (name, row) in enumerate(intervals.iterrows()):
        both = (row["estimate"] - row["lower"], row["upper"] - row["estimate"])
        gaps = [gap for gap in both if gap > 0]
        precision = min(gaps, default=math.nan) / 2 if stderr is None else stderr[i]
        errors = [] if stderr is None else [stderr[i]]
        values = [row["estimate"], *errors, row["lower"], row["upper"]]
        cells = to_precision(values, precision)
        if row["status"] == FIXED:  # It has no interval, rather than a very narrow one.
            cells[1:] = ["-"] * (len(cells) - 1)
        remark = "" if row["status"] in _QUIET else row["status"]
        rows.append([str(name), *cells, *[row.get("unit")] * units, *[remark] * remarks])
    ends = [f"{100 * level:g}% {side}" for side in ("lower", "upper")]
    numbers = ["estimate", *["std. error"] * (stderr is not None), *ends]
    texts = ["unit"] * units + ["note"] * remarks
    align = "<" + ">" * len(numbers) + "<" * len(texts)
    return [Table(["parameter", *numbers, *texts], rows, align, "parameter")] if rows else []


def correlation_table(correlation: pd.DataFrame) -> list[Block]:
    """The lower half of the matrix, or if that is too wide the strongest pairs."""
    names = _correlated(correlation).index
    if len(names) <= _LARGEST_MATRIX and sum(max(len(name), 6) + 2 for name in names) <= 100:
        return lower_triangle(correlation, _LARGEST_MATRIX)
    return strongest_correlations(correlation, 8)


def lower_triangle(correlation: pd.DataFrame, columns: int) -> list[Block]:
    """The lower half of the matrix, as tables of so many columns."""
    kept = _correlated(correlation)
    names, values = list(kept.index), kept.to_numpy()
    tables: list[Block] = []
    for first in range(0, len(names) - 1, columns):
        shown = range(first, min(first + columns, len(names) - 1))
        rows = [
            [names[i], *(_coefficient(values[i, j]) if j < i else "" for j in shown)]
            for i in range(first + 1, len(names))
        ]
        header = ["correlation", *(names[j] for j in shown)]
        tables.append(Table(header, rows, "<" + ">" * len(shown)))
    return tables


def strongest_correlations(correlation: pd.DataFrame, most: int) -> list[Block]:
    """The pairs of parameters that are most correlated."""
    kept = _correlated(correlation)
    names, (first, second) = list(kept.index), np.triu_indices(len(kept), 1)
    values = kept.to_numpy()[first, second]
    strongest = np.argsort(-np.abs(values), kind="stable")[:most]
    rows = [[names[first[k]], names[second[k]], _coefficient(values[k])] for k in strongest]
    lead = f"strongest {len(rows)} of {len(values)} pairs" if len(values) > most else "parameter"
    return [Table([lead, "with", "correlation"], rows, "<<>")] if rows else []


def _correlated(correlation: pd.DataFrame) -> pd.DataFrame:
    kept = np.isfinite(np.diag(correlation.to_numpy(dtype=float)))
    return correlation.loc[kept, kept]


def _coefficient(value: float) -> str:
    return f"{round(value, 3) + 0.0:.3f}" if abs(value) < 0.9995 else f"{value:.6f}"


def frame_table(frame: pd.DataFrame, noun: str = "row", digits: int = 5) -> list[Block]:
    """Any DataFrame, with its index as the first column."""

    def cell(value: object) -> str:
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if isinstance(value, tuple):
            return ", ".join(map(str, value))
        return number(value, digits) if isinstance(value, float) else str(value)

    rows = [[cell(value) for value in row] for row in frame.itertuples(name=None)]
    align = "".join(">" if pd.api.types.is_numeric_dtype(t) else "<" for t in frame.dtypes)
    header = [str(frame.index.name or ""), *map(str, frame.columns)]
    return [Table(header, rows, "<" + align, noun)] if rows else []

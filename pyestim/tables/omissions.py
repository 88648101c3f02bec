"""Removes the notes below the data, and names the lines with a number that were left out."""

import re

from pyestim.support.errors import warn
from pyestim.tables.cells import Kind, mentions_number, states_value
from pyestim.tables.delimited import ALIGNED, WHITESPACE
from pyestim.tables.grid import Grid, Row
from pyestim.tables.shape import Shape, is_setting

_SUMMARY = re.compile(
    r"(grand )?total|sum(me)?|mean|average|avg|median|mittelwert|moyenne|r?sd|st(d\.? ?)?dev|std",
    re.IGNORECASE,
)


def without_footer(rows: list[Row], shape: Shape) -> list[Row]:
    if not shape.value_columns:
        return rows
    end = len(rows)
    while end > 1 and _could_be_footer(rows[end - 1], shape):
        end -= 1
    while end < len(rows) and not _begins_footer(rows[end], rows[end - 1], shape):
        end += 1
    return rows[:end]


def _is_summary(row: Row) -> bool:
    return _SUMMARY.fullmatch(row.filled[0].rstrip(".:")) is not None


def _could_be_footer(row: Row, shape: Shape) -> bool:
    if not shape.starts_with_word(row):
        return False
    return bool(shape.words(row)) or len(row.filled) == 1 or _is_summary(row) or is_setting(row)


def _begins_footer(row: Row, previous: Row, shape: Shape) -> bool:
    """A doubtful row stays data, where a word among numbers is reported with its cell."""
    if _is_summary(row) or row.filled[0].endswith((":", "=")):
        return True
    if is_setting(row) and not shape.fits(row):
        return True
    if row.line > previous.line + 1 and not shape.fits(row):
        return True
    if shape.first_column in shape.label_columns or shape.width == shape.first_column + 1:
        is_sentence = row.filled[0].count(" ") > previous.filled[0].count(" ")
        return len(row.filled) == 1 and is_sentence
    return not shape.values(row) or not shape.is_filled(row)


def report_above(grid: Grid, rows: list[Row], top: Row, shape: Shape) -> None:
    """`rows` were taken for titles and settings. A title may have a number among its words."""
    lost = []
    for row in rows:
        count = sum(shape.kind(cell) in (Kind.NUMBER, Kind.UNUSABLE) for cell in row.filled)
        is_prose = grid.sep in (WHITESPACE, ALIGNED) and 2 * count < len(row.filled)
        if (count and not is_prose) or states_value(" ".join(row.filled)):
            lost.append(row)
    other = f"{grid.skipfooter_from(top)} to read what is above instead"
    _report(grid, lost, "above the table", f"skiprows={top.line - 1} if that is right, or {other}")


def report_comments(grid: Grid, comments: list[Row]) -> None:
    lost = [row for row in comments if any(map(mentions_number, row.filled))]
    if lost and grid.commented is None:
        mark = "//" if lost[0].cells[0].startswith("//") else lost[0].cells[0][0]
        remedy = f"comment={mark!r} if that is right, or comment='' to read such lines as data"
        _report(grid, lost, "as a comment", remedy)


def report_footer(grid: Grid, rows: list[Row], shape: Shape) -> None:
    lost = [
        row
        for row in rows
        if any(map(mentions_number, row.filled)) or (len(row.filled) > 1 and shape.is_filled(row))
    ]
    if lost:
        remedy = f"{grid.skipfooter_from(rows[0])} if that is right; otherwise correct the row"
        _report(grid, lost, "as a footer", remedy)


def _report(grid: Grid, lost: list[Row], why: str, remedy: str) -> None:
    if lost:
        more = f", and {len(lost) - 1} more like it" if len(lost) > 1 else ""
        warn(f"{grid.source}: {grid.quote(lost[0])} was left out {why}{more}. Pass {remedy}.")

"""Removes the notes and summaries below the data."""

import re

from pyestim.tables.grid import Row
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

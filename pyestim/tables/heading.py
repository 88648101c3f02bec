"""Finds the names, the units and the first row of data among the rows at the top."""

from typing import NamedTuple

from pyestim.support.errors import DataError, warn
from pyestim.tables.cells import Kind, is_missing, is_unit
from pyestim.tables.delimited import ALIGNED, WHITESPACE
from pyestim.tables.grid import Grid, Row
from pyestim.tables.shape import Shape, is_setting, used_width


class ColumnName(NamedTuple):
    names: Row | None
    units: Row | None
    data_start: int  # an index into the rows


def infer_heading(grid: Grid, rows: list[Row], shape: Shape) -> ColumnName:
    if not shape.value_columns:
        return ColumnName(rows[0], None, 1)
    start = _first_complete_row(rows, shape)
    lower = next((i for i in reversed(range(start)) if _could_be_names(rows, i, shape)), None)
    if lower is None:
        # Only a row that begins with a word is a title; any other may be faulty data.
        while start and not (
            shape.starts_with_word(rows[start - 1])
            and (len(rows[start - 1].filled) == 1 or is_setting(rows[start - 1]))
        ):
            start -= 1
        return ColumnName(None, None, start)
    if stacked := _stacked_heading(grid, rows, lower, shape):
        return stacked
    if lower and _is_upper_heading(grid, rows[lower - 1], rows[lower], shape):
        if holds_units(rows[lower], shape):
            return ColumnName(rows[lower - 1], rows[lower], lower + 1)
        return ColumnName(rows[lower - 1], None, lower)
    if lower + 1 < start and holds_units(rows[lower + 1], shape):
        return ColumnName(rows[lower], rows[lower + 1], lower + 2)
    return ColumnName(rows[lower], None, lower + 1)


def _stacked_heading(grid: Grid, rows: list[Row], last: int, shape: Shape) -> ColumnName | None:
    """Among three or more rows of words, the units show where the names are. It is a guess."""

    def belongs(index: int) -> bool:
        row = rows[index]
        is_words = bool(shape.words(row)) and not shape.values(row) and not is_setting(row)
        return is_words and used_width(row) <= max(shape.width, len(rows[last].cells))

    first = last
    while first and belongs(first - 1):
        if rows[first - 1].line + 1 < rows[first].line and not holds_units(rows[first - 1], shape):
            break
        first -= 1
    full = [index for index in range(first, last) if shape.is_filled(rows[index])]
    if not full or last - full[0] < 2:
        return None
    counts = {i: sum(map(is_unit, rows[i].filled)) for i in range(full[0] + 1, last + 1)}
    units = max(counts, key=counts.__getitem__)
    if not counts[units]:
        return None
    names = max(index for index in full if index < units)
    warn(
        f"{grid.source} has several rows of headings. The names were taken from "
        f"{grid.quote(rows[names])}, and the units from {grid.quote(rows[units])}. Pass "
        f"header={sorted({names, units, last})} if that is right: the rows of the names, of the "
        "units, and of the last heading."
    )
    return ColumnName(rows[names], rows[units], last + 1)


def holds_units(row: Row, shape: Shape) -> bool:
    """Whether most of what a row says about the value columns is units."""
    if all(cell == "-" or (cell[0] in "[(" and is_unit(cell)) for cell in row.filled):
        return any(cell != "-" and shape.kind(cell) is Kind.WORD for cell in row.filled)
    if any(value != "1" for value in shape.values(row)):
        return False
    words = shape.words(row)
    # "1" is a unit too, but in the first column it is far more often data.
    if shape.values(row) and row.cell(shape.value_columns[0]) == "1":
        return False
    blanks = sum(is_missing(row.cell(c)) or row.cell(c) == "1" for c in shape.value_columns)
    units = sum(map(is_unit, words))
    return units > 0 and 2 * units + min(blanks, 1) > len(words)


def _first_complete_row(rows: list[Row], shape: Shape) -> int:
    """The first row of data, passing over settings such as "Temperature,25"."""
    fitting = [i for i, row in enumerate(shape.sample) if shape.fits(row)]
    first = fitting[0]
    for index in range(first + 1, fitting[-1]):
        row = rows[index]
        if len(shape.words(row)) < len(shape.value_columns):
            continue
        above = [rows[i] for i in fitting if i < index]
        is_repeated = any(row.cells == earlier.cells for earlier in rows[:index])
        if is_repeated or not all(map(shape.starts_with_word, above)):
            break
        like_data = [r for r in above if shape.is_filled(r) and not is_setting(r)]
        if like_data and row.line == rows[index - 1].line + 1:
            continue
        return next(i for i in fitting if i > index)
    return first


def _could_be_names(rows: list[Row], index: int, shape: Shape) -> bool:
    row = rows[index]
    if not shape.words(row):
        return False
    if shape.values(row):
        # Names may be numbers, as in "time,400,450", unless real names stand above them.
        adjacent = (each for each in rows[max(index - 1, 0) : index] if each.line + 1 == row.line)
        continues = any(shape.is_filled(each) and not is_setting(each) for each in adjacent)
        is_plain = shape.starts_with_word(row) and shape.is_filled(row) and not is_setting(row)
        return is_plain and not continues
    is_title = len(row.filled) == 1 and used_width(row) <= shape.first_column + 1 < shape.width
    return not is_title


def _is_upper_heading(grid: Grid, upper: Row, lower: Row, shape: Shape) -> bool:
    """Of two rows of words, whether the upper holds the names and is not just a title."""
    if is_setting(upper) or not shape.starts_with_word(upper):
        return False
    # A title split at its spaces can have any width; names may be wider than the data.
    is_wider = grid.sep not in (WHITESPACE, ALIGNED) and len(upper.filled) >= len(lower.filled) > 1
    if holds_units(lower, shape) and (_spans_table(upper, lower, shape) or is_wider):
        return True
    if not _spans_table(upper, lower, shape):
        return False
    if shape.values(upper) or upper.line + 1 < lower.line:
        return False
    words = shape.words(lower)
    if len(words) < len(shape.value_columns) or (len(words) > 1 and len(set(words)) == 1):
        return True  # data with a flag such as OVER, which is reported with its cell
    message = (
        f"{grid.source}: either {grid.quote(upper)} or {grid.quote(lower)} could hold the "
        f"column names. Pass skiprows={lower.line - 1} if the upper is a title. Otherwise pass "
        f"skiprows={upper.line - 1} with header=[0, 1] if the lower holds units, or with "
        "header=0 if it is data."
    )
    has_label = any(shape.kind(lower.cell(c)) is Kind.WORD for c in shape.label_columns)
    if has_label or len(lower.filled) == 1:
        raise DataError(message)
    warn(f"{message} The lower was used.")
    return False


def _spans_table(upper: Row, lower: Row, shape: Shape) -> bool:
    widest = max(shape.width, len(lower.cells))
    return shape.is_filled(upper) and used_width(lower) <= used_width(upper) <= widest

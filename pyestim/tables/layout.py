"""Separates a table from the comments, titles and footers around it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from pyestim.support.errors import ArgumentError, DataError, warn
from pyestim.tables.cells import Kind, is_unit, kind_of, without_brackets
from pyestim.tables.delimited import ALIGNED, WHITESPACE
from pyestim.tables.grid import Grid, Row
from pyestim.tables.heading import ColumnName, holds_units, infer_heading
from pyestim.tables.omissions import report_above, report_comments, report_footer, without_footer
from pyestim.tables.shape import Shape, is_setting, used_width

Header = int | Sequence[int] | str | None

_COMMENT_MARK = re.compile(r"#+ ?|//+ ?|[%!] |%%+ ?")
_RULE = re.compile(r"[-=_+: ]{4,}|```\w*")


@dataclass
class ParsedTable:
    grid: Grid
    rows: list[Row]
    names: dict[int, str | int]  # by position in the row
    units: dict[str | int, str]


def find_table(grid: Grid, header: Header, na_values: frozenset[str]) -> ParsedTable:
    rows, comments = _separate_comments(grid)
    if not rows:
        raise DataError(f"{grid.source} holds no data. Check that it was saved completely.")
    shape = Shape(rows, na_values)
    if header == "infer":
        heading = infer_heading(grid, rows, shape)
        if heading.names is None or (not heading.units and _is_all_units(heading.names)):
            heading = _heading_in_comments(comments, rows, heading, shape)
    else:
        heading = _stated_heading(grid, rows, header, shape)
    body = without_footer(rows[heading.data_start :], shape)
    footer = rows[heading.data_start + len(body) :]
    body = _without_repeated_heading(grid, body, heading)
    if not body:
        raise DataError(
            f"{grid.source} holds no data below {grid.quote(rows[-1])}. Check that it was saved "
            "completely, and is a table."
        )
    _check_widths(grid, body, heading.names, shape)
    top = heading.names or body[0]
    if header == "infer":
        used = (heading.names, heading.units)
        report_above(grid, [r for r in rows[: heading.data_start] if r not in used], top, shape)
    # Above the names, a comment cannot be a row of the table.
    below = [c for c in comments if c.line > top.line or (not heading.names and _is_row(c, shape))]
    report_comments(grid, below)
    report_footer(grid, footer, shape)
    if heading.names is None and header == "infer":
        warn(
            f"{grid.source} seems to have no header, so the columns are numbered from 0. Pass "
            f"header=None if {grid.quote(body[0])} is data, or header=0 if it holds names."
        )
    names = _column_names(heading.names, body)
    is_delimited = grid.sep not in (WHITESPACE, ALIGNED)
    if header == "infer" and heading.names and heading.units and is_delimited:
        positions = [rows.index(row) for row in (heading.names, heading.units) if row in rows]
        _suspect_short_units(grid, positions, heading.units, shape)
    units = _placed_units(grid, heading) or Row(0, [])
    by_name = {name: without_brackets(units.cell(c)) for c, name in names.items() if units.cell(c)}
    return ParsedTable(grid, body, names, by_name)


def _is_row(comment: Row, shape: Shape) -> bool:
    return shape.fits(comment) or shape.fits(_uncommented(comment))


def _placed_units(grid: Grid, heading: ColumnName) -> Row | None:
    names, units = heading.names, heading.units
    is_spaced = grid.sep in (WHITESPACE, ALIGNED)
    if names and units and is_spaced and len(units.cells) != len(names.cells):
        warn(
            f"{grid.source}: {grid.quote(units)} has {len(units.cells)} units for "
            f"{len(names.cells)} columns. Spaces do not show whose they are, so none was recorded. "
            "Write one for each column, with [-] for none, or pass sep= if the file has another."
        )
        return None
    return units


def _suspect_short_units(grid: Grid, indices: list[int], units: Row, shape: Shape) -> None:
    if len(units.cells) < shape.width and len(indices) == 2:
        warn(
            f"{grid.source}: {grid.quote(units)} has fewer cells than the data, so its units were "
            f"given to the first columns. Pass header={indices} if that is right; otherwise add "
            "the missing separators."
        )


def _separate_comments(grid: Grid) -> tuple[list[Row], list[Row]]:
    if (stated := grid.commented) is not None:
        rows = [row for row in grid.rows if row.line not in stated and not _is_rule(row)]
        return rows, [row for row in grid.rows if row.line in stated]
    rows, comments, numbered = [], [], []
    for row in grid.rows:
        first = row.cells[0]
        if first[:1].isalnum():
            rows.append(row)
        elif re.fullmatch(r"#\d+", first) and len(row.filled) > 1:
            numbered.append(row)
        elif _is_comment(row, grid.sep in (WHITESPACE, ALIGNED)):
            comments.append(row)
        elif not _is_rule(row):
            rows.append(row)
    # "#3" is a label, unless its column holds numbers: then the row was commented out.
    if numbered and (not rows or kind_of(rows[-1].cells[0]) is not Kind.NUMBER):
        return sorted(rows + numbered), comments
    return rows, sorted(comments + numbered)


def _is_rule(row: Row) -> bool:
    return all(_RULE.fullmatch(cell) for cell in row.filled)


def _is_comment(row: Row, split_at_spaces: bool) -> bool:
    first = row.cells[0]
    if first in ("#", "%", "!") and len(row.filled) > 1:
        return split_at_spaces  # otherwise a name or a unit
    is_bare = first.strip("#") == "" and len(row.filled) == 1
    return bool(_COMMENT_MARK.match(first)) and (kind_of(first) is Kind.WORD or is_bare)


def _heading_in_comments(
    comments: list[Row], rows: list[Row], found: ColumnName, shape: Shape
) -> ColumnName:
    """Take the names from the last comment, where numpy and gnuplot put them."""
    below = found.names or rows[found.data_start]
    above = [_uncommented(row) for row in comments if row.line < below.line][-2:]
    wide = (r for r in above if r.filled and shape.width <= used_width(r) <= len(below.cells))
    above = [row for row in wide if shape.words(row) and not is_setting(row)]
    if not above:
        return found
    if found.names:
        return ColumnName(above[-1], found.names, found.data_start)
    if len(above) == 2 and holds_units(above[1], shape):
        return ColumnName(above[0], above[1], found.data_start)
    return ColumnName(above[-1], None, found.data_start)


def _is_all_units(row: Row) -> bool:
    # Single letters alone, as in "m V", are as likely to be names.
    return all(map(is_unit, row.filled)) and any(len(cell) > 1 for cell in row.filled)


def _uncommented(row: Row) -> Row:
    first, *rest = row.cells
    if not re.match(r"% [^\d]|# of ", first):  # "% conversion" and "# of runs" are names
        first = re.sub(r"^[#/%!]+\s*", "", first)
    return Row(row.line, [first, *rest] if first else rest)


def _stated_heading(grid: Grid, rows: list[Row], header: Header, shape: Shape) -> ColumnName:
    if header is None:
        return ColumnName(None, None, 0)
    indices = [int(index) for index in header] if isinstance(header, Sequence) else [header]
    if indices[-1] >= len(rows):
        raise ArgumentError(
            f"{grid.source}: header={header!r} is beyond the {len(rows)} rows, counted from 0."
        )
    names, after = rows[indices[0]], indices[-1] + 1
    if len(indices) > 1:
        return ColumnName(names, rows[indices[1]], after)
    if after < len(rows) and holds_units(rows[after], shape):
        return ColumnName(names, rows[after], after + 1)
    return ColumnName(names, None, after)


def _without_repeated_heading(grid: Grid, body: list[Row], heading: ColumnName) -> list[Row]:
    if heading.names is None or all(kind_of(c) is not Kind.WORD for c in heading.names.cells):
        return body
    headings = [row.cells for row in (heading.names, heading.units) if row]
    repeats = [row for row in body if row.cells in headings]
    if repeats:
        warn(
            f"{grid.source}: {grid.line_name(repeats[0])} repeats the header, and the tables were "
            f"joined. To read one, pass {grid.skipfooter_from(repeats[0])} or "
            f"skiprows={repeats[-1].line - 1}."
        )
    return [row for row in body if row.cells not in headings]


def _check_widths(grid: Grid, body: list[Row], names: Row | None, shape: Shape) -> None:
    width = len(names.cells) if names else max(shape.width, len(body[0].cells))
    for row in body:
        if any(row.cells[width:]):
            remedy = "Quote cells that hold the separator, name every column, or pass sep="
        elif len(row.cells) < width and grid.sep in (WHITESPACE, ALIGNED):
            remedy = "Spaces do not show which is missing: write NA there, or pass sep="
        else:
            continue
        raise DataError(
            f"{grid.source}: {grid.quote(row)} has {used_width(row)} cells, but "
            f"{grid.quote(names) if names else 'the table'} has {width}. {remedy}. To leave out "
            "rows around the table, pass skiprows= or skipfooter=."
        )


def _column_names(names: Row | None, body: list[Row]) -> dict[int, str | int]:
    width = len(names.cells) if names else max(len(row.cells) for row in body)
    used = [c for c in range(width) if (names and names.cell(c)) or any(r.cell(c) for r in body)]
    if names is None:
        return {column: column - used[0] for column in used}
    written = {c: names.cell(c).replace("\xa0", " ") or f"Unnamed: {c}" for c in used}
    unique: dict[int, str | int] = {}
    taken = set(written.values())
    copies: dict[str, int] = {}
    for column, name in written.items():
        candidate = name
        while name in copies and candidate in taken:
            copies[name] += 1
            candidate = f"{name}.{copies[name]}"
        copies.setdefault(name, 0)
        taken.add(candidate)
        unique[column] = candidate
    return unique

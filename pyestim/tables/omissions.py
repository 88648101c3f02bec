"""Names the lines that hold a number and were left out of the table."""

from pyestim.support.errors import warn
from pyestim.tables.cells import Kind, mentions_number, states_value
from pyestim.tables.delimited import ALIGNED, WHITESPACE
from pyestim.tables.grid import Grid, Row
from pyestim.tables.shape import Shape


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

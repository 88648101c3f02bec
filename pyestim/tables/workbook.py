"""Reads the cells of one sheet of an xlsx workbook."""

import datetime
import io
import warnings
import zipfile
from contextlib import closing
from typing import Any

from pyestim.support.errors import ArgumentError, DataError, PyestimError, listing, unknown_name
from pyestim.tables.cells import VALUE_KINDS, kind_of
from pyestim.tables.grid import (
    MAX_BYTES,
    MAX_CELLS,
    Grid,
    Row,
    StoredNumber,
    UncomputedFormula,
    too_large,
)

_MAX_UNPACKED_BYTES = 10 * MAX_BYTES
_LONGEST_DURATION = datetime.timedelta(days=3650)  # Beyond it, a time of day belongs to a date.


def read_sheet(
    raw: bytes,
    source: str,
    sheet_name: str | int | None,
    skiprows: int,
    skipfooter: int,
    comment: str | None,
) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise too_large(source)
        with warnings.catch_warnings():
            # openpyxl warns about styles and extensions, which hold no values.
            warnings.filterwarnings("ignore", module="openpyxl")
            title, rows = _read_rows(raw, source, sheet_name)
    except (PyestimError, ImportError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no error type of its own for damaged files
        raise DataError(
            f"{source} is damaged, or is an archive but no xlsx workbook ({error}). "
            "Unpack it, or save it from the spreadsheet as xlsx or CSV."
        ) from error
    last_line = rows[-1].line if rows else 0
    rows = [row for row in rows if skiprows < row.line <= last_line - skipfooter]
    width = max((len(row.cells) for row in rows), default=0)
    if width * len(rows) > MAX_CELLS:
        raise too_large(source)
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    marked = frozenset(row.line for row in rows if comment and row.filled[0].startswith(comment))
    stated = None if comment is None else marked
    return Grid(f"{source}, sheet {title!r}", rows, last_line, None, stated)


def _read_rows(raw: bytes, source: str, sheet_name: str | int | None) -> tuple[str, list[Row]]:
    from openpyxl import load_workbook

    # openpyxl gives either results or formulas, and only both show a missing result.
    with (
        closing(load_workbook(io.BytesIO(raw), read_only=True, data_only=True)) as results,
        closing(load_workbook(io.BytesIO(raw), read_only=True)) as formulas,
    ):
        for sheet in (*results.worksheets, *formulas.worksheets):
            sheet.reset_dimensions()  # some writers record a wrong size
        title = _choose_sheet(formulas.worksheets, sheet_name, source)
        rows, count = [], 0
        pairs = zip(results[title].rows, formulas[title].values, strict=True)
        for line, (stored, typed) in enumerate(pairs, 1):
            cells = [_cell_text(cell, entry) for cell, entry in zip(stored, typed, strict=True)]
            while cells and not cells[-1]:
                cells.pop()
            count += len(cells)
            if count > MAX_CELLS:
                raise too_large(source)
            if cells:
                rows.append(Row(line, cells))
        return title, rows


def _choose_sheet(sheets: list[Any], sheet_name: str | int | None, source: str) -> str:
    titles = [sheet.title for sheet in sheets]
    if isinstance(sheet_name, str):
        if sheet_name not in titles:
            raise unknown_name("sheet", sheet_name, titles, source)
        return sheet_name
    if sheet_name is not None:
        if sheet_name >= len(titles):
            raise ArgumentError(
                f"{source}: there is no sheet {sheet_name}. Counted from 0, the sheets are: "
                f"{listing(titles)}."
            )
        return titles[sheet_name]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    candidates = [sheet.title for sheet in visible if _holds_values(sheet)]
    if len(candidates) > 1:
        raise DataError(
            f"{source} has data on several sheets: {listing(candidates)}. Choose one, as in "
            f"sheet_name={candidates[0]!r}."
        )
    return candidates[0] if candidates else visible[0].title


def _holds_values(sheet: Any) -> bool:
    texts = (str(value).strip() for row in sheet.values for value in row if value is not None)
    return any(text.startswith("=") or kind_of(text) in VALUE_KINDS for text in texts)


def _cell_text(cell: Any, entry: Any) -> str:
    value = cell.value
    if value is None:
        # A formula whose result is "" has the type "str".
        if entry in (None, "") or cell.data_type == "str":
            return ""
        return UncomputedFormula(getattr(entry, "text", entry))
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(repr(value))
    if isinstance(value, datetime.datetime) and "y" not in cell.number_format.lower():
        value = _as_duration(value, cell.parent.parent.epoch)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        clock = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
        return "-" + clock if value.days < 0 else clock
    is_midnight = isinstance(value, datetime.datetime) and value.time() == datetime.time()
    if is_midnight and "h" not in cell.number_format.lower():
        return str(value.date())
    return str(value).replace("\u200b", "").strip()


def _as_duration(value: datetime.datetime, epoch: datetime.datetime) -> Any:
    """A format such as h:mm makes openpyxl read 30 hours as a day in January 1900."""
    from openpyxl.utils.datetime import to_excel

    if value - epoch > _LONGEST_DURATION:
        return value
    return datetime.timedelta(milliseconds=round(to_excel(value, epoch) * 86_400_000))

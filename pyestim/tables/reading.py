"""`read_table`: checks the arguments, opens the file and runs the steps."""

import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Literal

import pandas as pd

from pyestim.support.errors import ArgumentError, DataError, unknown_name
from pyestim.tables.columns import build_frame
from pyestim.tables.decoding import decode
from pyestim.tables.delimited import ALIGNED, WHITESPACE, split_text
from pyestim.tables.grid import MAX_BYTES, too_large
from pyestim.tables.layout import Header, find_table
from pyestim.tables.workbook import read_sheet

_ZIP_SIGNATURE = b"PK\x03\x04"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x1f\x8b": "a compressed file",
    b"%pdf-": "a PDF document",
    **dict.fromkeys((b"<?xml", b"<html", b"<!doctype", b"<table"), "an HTML or XML document"),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet_name: str | int | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    header: int | Sequence[int] | Literal["infer"] | None = "infer",
    skiprows: int = 0,
    skipfooter: int = 0,
    na_values: str | float | Iterable[str | float] | None = None,
    dtype: Mapping[str | int, type[str]] | None = None,
    limits: bool = False,
    comment: str | None = None,
) -> pd.DataFrame:
    r"""Read measurements from a CSV, TSV, whitespace-separated or xlsx file.

    The encoding, separator, decimal mark and header are found from the file. Where it is
    ambiguous, an error or a warning names the place and the argument that settles it.
    The limits are 50 MB and 5 million cells.

    Args:
        path: The file. Its content decides the format, not its extension.
        sheet_name: A sheet's name, or its position from 0. Needed if several hold data.
        sep: One character, `r"\s+"` for spaces, or `r"\s\s+"` for two or more.
        decimal: `"."` or `","`. The other one may then group thousands.
        encoding: The encoding of a text file, such as `"cp1250"`.
        header: The row of names, counted from 0 after `skiprows` and without blank rows and
            comments; a pair for the names and the units, with a third for the last row of a
            taller heading; or None if there are no names.
        skiprows: How many lines to leave out at the top.
        skipfooter: How many lines to leave out at the bottom.
        na_values: More texts or numbers that mean "missing".
        dtype: Columns to keep as text, as in `{"run": str}`.
        limits: Read `<0.01` as `Below(0.01)`, and `>5` as `Above(5.0)`.
        comment: What a comment line begins with, or `""` if there are none.

    Returns:
        The table, with labels and dates as text. `attrs["units"]` maps names to the units
        in the row below them, and is empty if there is no such row.

    Raises:
        DataError: The file is unreadable, too large or ambiguous.
        ArgumentError: An argument is invalid.
    """
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"read_table needs the path of a file, not a {type(path).__name__}.")
    source = os.fspath(path)
    is_sheet = isinstance(sheet_name, str | None) or _is_count(sheet_name)
    _require(is_sheet, "sheet_name", sheet_name, "a name or a position from 0")
    is_character = isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n'
    is_sep = is_character or sep in (None, WHITESPACE, ALIGNED)
    _require(is_sep, "sep", sep, f"one character, r'{WHITESPACE}' or r'{ALIGNED}'")
    _require(decimal in (None, ".", ","), "decimal", decimal, "'.' or ','")
    _require(isinstance(encoding, str | None), "encoding", encoding, "a name such as 'cp1252'")
    _require(_is_header(header), "header", header, "a row from 0, a rising list of rows, or None")
    _require(_is_count(skiprows), "skiprows", skiprows, "a number of lines")
    _require(_is_count(skipfooter), "skipfooter", skipfooter, "a number of lines")
    is_text = isinstance(dtype, Mapping) and all(kind in (str, "str") for kind in dtype.values())
    _require(dtype is None or is_text, "dtype", dtype, "like {'run': str}")
    _require(isinstance(comment, str | None), "comment", comment, "a text such as '#'")
    markers = _missing_markers(na_values)
    raw = _read_bytes(source)
    if raw.startswith(_ZIP_SIGNATURE):
        grid = read_sheet(raw, source, sheet_name, skiprows, skipfooter, comment)
    elif sheet_name is not None:
        raise ArgumentError(f"{source} is a text file and has no sheets. Leave out sheet_name.")
    else:
        grid = split_text(decode(raw, encoding, source), source, sep, skiprows, skipfooter, comment)
    table = find_table(grid, header, markers)
    names = list(table.names.values())
    for name in dtype or {}:
        if name not in names:
            raise unknown_name("column", name, list(map(str, names)), f"{source}, dtype")
    return build_frame(table, decimal, markers, set(dtype or {}), bool(limits))


def _read_bytes(source: str) -> bytes:
    file = Path(os.path.expanduser(source))
    try:
        with file.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise DataError(
            f"{source} cannot be read: {error.strerror}. Check that {file.absolute()} is a file, "
            "and that no other program has locked it."
        ) from error
    if len(raw) > MAX_BYTES:
        raise too_large(source)
    beginning = raw[:100].removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    for signature, description in _OTHER_FORMATS.items():
        if beginning.startswith(signature):
            raise DataError(f"{source} is {description}. Save it as plain xlsx or CSV.")
    return raw


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def _is_header(header: Header) -> bool:
    if isinstance(header, list | tuple):
        are_rows = len(header) > 1 and all(map(_is_count, header))
        return are_rows and list(header) == sorted(set(header))
    return header is None or _is_count(header) or (isinstance(header, str) and header == "infer")


def _require(valid: bool, name: str, value: object, wanted: str) -> None:
    if not valid:
        raise ArgumentError(f"read_table: {name} must be {wanted}, not {value!r}.")


def _missing_markers(na_values: object) -> frozenset[str]:
    if na_values is None:
        return frozenset()
    if isinstance(na_values, Mapping):
        raise ArgumentError("read_table: na_values applies to all columns. Pass a list.")
    if isinstance(na_values, str) or not isinstance(na_values, Iterable):
        na_values = [na_values]
    return frozenset(str(marker).strip() for marker in na_values)

"""Converts the columns of a table to numbers, or keeps them as text."""

import math
import re
from collections.abc import Collection

import pandas as pd

from pyestim.support.censored import censored
from pyestim.support.errors import DataError, warn
from pyestim.tables.cells import (
    PLAIN_NUMBER,
    Kind,
    as_number,
    is_missing_label,
    is_unit,
    kind_of,
    split_limit,
)
from pyestim.tables.grid import StoredNumber, UncomputedFormula, shortened
from pyestim.tables.layout import ParsedTable
from pyestim.tables.marks import MarkClues, choose_mark, gather_evidence, pooled

_INTEGER = re.compile(r"[+-]?\d{1,400}")
_LIKE_A_LABEL = re.compile(r"0*[1-9]\d*|\d+[.,]0*[1-9]\d*")  # as 07 and 1.10 are
_QUANTITY = re.compile(r"[-+−]?\d[\d.,]*(?:\s+|(?=[%°]))(.+)")
_BOOLEANS = {"true": True, "false": False}


def build_frame(
    table: ParsedTable,
    decimal: str | None,
    na_values: frozenset[str],
    text_columns: Collection[object],
    limits: bool,
) -> pd.DataFrame:
    columns = [_Column(table, position, na_values, limits) for position in table.names]
    numeric = {
        column: MarkClues() if decimal else gather_evidence(column.written_numbers())
        for column in columns
        if column.name not in text_columns and column.holds_numbers()
    }
    series, of_table = {}, pooled(list(numeric.values()))
    for column in columns:
        if column in numeric:
            mark = decimal or choose_mark(numeric[column], of_table, table.grid.sep)
            if mark is None:
                raise column.doubtful_mark(numeric[column])
            series[column.name] = column.as_numbers(mark)
            if decimal is None:
                column.warn_of_merged_labels()
        else:
            series[column.name] = column.as_text(keep_words=column.name in text_columns)
    frame = pd.DataFrame(series)
    frame.attrs["units"] = table.units
    return frame


class _Column:
    def __init__(
        self, table: ParsedTable, position: int, na_values: frozenset[str], limits: bool
    ) -> None:
        self.table, self.position, self.na_values = table, position, na_values
        self.name = table.names[position]
        texts = (row.cell(position) for row in table.rows)
        self.written = ["" if text in na_values else text for text in texts]
        parts = [split_limit(text) if limits else (0, text) for text in self.written]
        self.sides, self.texts = [side for side, _ in parts], [text for _, text in parts]
        self.kinds = [kind_of(text) for text in self.texts]
        for text in self._of_kind(Kind.UNUSABLE):
            if isinstance(text, UncomputedFormula):
                raise DataError(
                    f"{self._locate(text)} is a formula that was saved without its result. Open "
                    "the workbook in Excel or LibreOffice and save it again."
                )

    def _of_kind(self, *kinds: Kind) -> list[str]:
        return [text for text, kind in zip(self.texts, self.kinds, strict=True) if kind in kinds]

    def _locate(self, text: str) -> str:
        grid, row = self.table.grid, self.table.rows[self.texts.index(text)]
        cell = grid.cell_name(row, self.position)
        return f"{grid.source}, {cell} ({self.name!r}): {shortened(text)!r}"

    @property
    def _as_text_argument(self) -> str:
        return f"dtype={{{self.name!r}: str}}"

    def written_numbers(self) -> list[str]:
        return [text for text in self._of_kind(Kind.NUMBER) if not isinstance(text, StoredNumber)]

    def holds_numbers(self) -> bool:
        """Whether this is a column of numbers. One with stray words in it is an error."""
        others = self._of_kind(Kind.WORD, Kind.DATE, Kind.UNUSABLE)
        if not others:
            return True
        numbers, unusable = self._of_kind(Kind.NUMBER), self._of_kind(Kind.UNUSABLE)
        if len(numbers) + len(unusable) >= len(set(others) - set(unusable)):
            raise self._not_a_number(others[0], list(dict.fromkeys(others)))
        quantities = (_QUANTITY.fullmatch(text) for text in others)
        if numbers or all(match and is_unit(match[1]) for match in quantities):
            warn(
                f"{self._locate(others[0])} is not a plain number, so the column was kept as "
                f"text. Pass {self._as_text_argument} if it holds labels; otherwise correct it."
            )
        return False

    def warn_of_merged_labels(self) -> None:
        """No program writes one number in two ways, so 1.1 beside 1.10 suggests labels."""
        spellings: dict[str, str] = {}
        for text in filter(_LIKE_A_LABEL.fullmatch, dict.fromkeys(self.texts)):
            shortest = text.lstrip("0") if text.isdigit() else text.rstrip("0")
            if (other := spellings.setdefault(shortest, text)) != text:
                warn(
                    f"{self._locate(text)} was read as the same number as {other!r}. Pass "
                    f"{self._as_text_argument} if they are labels, or decimal= if numbers."
                )
                return

    def _not_a_number(self, text: str, strays: list[str]) -> DataError:
        row = self.table.rows[self.texts.index(text)]
        as_limit = "limits=True to read it as a limit, " if split_limit(text)[0] else ""
        return DataError(
            f"{self._locate(text)} is not a number. Write one in its place, or pass {as_limit}"
            f"na_values={[shortened(stray) for stray in strays[:5]]!r} to read such cells as "
            f"missing, or {self._as_text_argument} to keep the column as text. If the row is no "
            f"part of the table, pass skiprows= or {self.table.grid.skipfooter_from(row)}."
        )

    def doubtful_mark(self, evidence: MarkClues) -> DataError:
        against_proof = [t for mark, t in evidence.doubtful.items() if mark not in evidence.proves]
        text = (against_proof or list(evidence.doubtful.values()))[0]
        return DataError(
            f"{self._locate(text)} is ambiguous. Pass decimal='.' to read it as "
            f"{as_number(text, '.')}, or decimal=',' to read it as {as_number(text, ',')}."
        )

    def as_numbers(self, mark: str) -> pd.Series:
        numeric_markers = {float(t) for t in self.na_values if PLAIN_NUMBER.fullmatch(t)}
        numbers = []
        for text, kind in zip(self.texts, self.kinds, strict=True):
            number: str | None = text
            if kind is Kind.MISSING:
                number = "nan"
            elif mark != "." or not PLAIN_NUMBER.fullmatch(text):
                number = as_number(text, mark)
            if number is None:
                raise DataError(
                    f"{self._locate(text)} is not a number with the decimal mark {mark!r}. "
                    "Use one mark throughout the column, and if you pass decimal=, pass that one."
                )
            is_marker = numeric_markers and float(number) in numeric_markers
            numbers.append("nan" if is_marker else number)
        if any(self.sides):
            return pd.Series(list(map(censored, map(float, numbers), self.sides)), dtype=object)
        if all(map(_INTEGER.fullmatch, numbers)):
            return pd.Series([int(number) for number in numbers])
        return pd.Series([float(number) for number in numbers], dtype=float)

    def as_text(self, keep_words: bool) -> pd.Series:
        levels = {"-", "−", "–"} if "+" in self.texts else set()  # a factorial design
        labels = [None if is_missing_label(t) and t not in levels else str(t) for t in self.written]
        if not keep_words and all(t is None or t.lower() in _BOOLEANS for t in labels):
            return pd.Series([math.nan if t is None else _BOOLEANS[t.lower()] for t in labels])
        return pd.Series([math.nan if label is None else label for label in labels])

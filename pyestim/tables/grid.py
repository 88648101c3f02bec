"""The cells of a file before they are interpreted, with their places for messages."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate, islice
from typing import NamedTuple

from pyestim.support.errors import DataError

MAX_BYTES = 50_000_000
MAX_CELLS = 5_000_000
# Guesses look at so many lines, or at a few beyond so many characters if the lines are long.
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _LONG_LINES = 500, 100_000, 12


class StoredNumber(str):
    """A workbook's own number, to which no decimal convention applies."""


class UncomputedFormula(str):
    """A formula that was saved without its result."""


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


@dataclass
class Grid:
    """The rows of a text file or a sheet. Blank rows are left out."""

    source: str
    rows: list[Row]
    last_line: int
    sep: str | None = None  # None for a sheet
    commented: frozenset[int] | None = None  # the lines that begin with a stated comment mark

    def line_name(self, row: Row) -> str:
        return f"{'row' if self.sep is None else 'line'} {row.line}"

    def cell_name(self, row: Row, column: int) -> str:
        if self.sep is not None:
            return f"line {row.line}, column {column + 1}"
        from openpyxl.utils import get_column_letter

        return f"cell {get_column_letter(column + 1)}{row.line}"

    def quote(self, row: Row) -> str:
        """A row's place and its beginning."""
        return f"{self.line_name(row)} ({shortened(' | '.join(row.filled))!r})"

    def skipfooter_from(self, row: Row) -> str:
        """The argument that leaves out this row and all below it."""
        return f"skipfooter={self.last_line - row.line + 1}"


def sample_length(sizes: Iterable[int]) -> int:
    """How many lines of these sizes a guess looks at."""
    totals = accumulate(islice(sizes, _SAMPLE_LINES))
    return min(sum(total <= _SAMPLE_CHARACTERS for total in totals) + _LONG_LINES, _SAMPLE_LINES)


def shortened(text: str) -> str:
    return text if len(text) <= 60 else text[:57] + "..."


def too_large(source: str) -> DataError:
    return DataError(
        f"{source} is too large: read_table takes up to {MAX_BYTES // 10**6} MB and "
        f"{MAX_CELLS:,} cells. Export fewer rows, or read it with pandas."
    )

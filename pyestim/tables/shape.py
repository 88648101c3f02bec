"""Learns which columns hold values, so that any row can be compared with the data."""

import re
from collections import Counter
from itertools import groupby

from pyestim.tables.cells import VALUE_KINDS, Kind, kind_of
from pyestim.tables.grid import Row, sample_length


class Shape:
    """What a typical row of data looks like.

    Attributes:
        value_columns: Where it holds numbers or dates. Empty if no row does.
        label_columns: Where it holds words.
        sample: The rows that it was learnt from.
        width: Its number of cells, without empty ones at the end.
    """

    def __init__(self, rows: list[Row], na_values: frozenset[str]) -> None:
        self._na_values = na_values
        self.sample = rows[: sample_length(len(",".join(row.cells)) for row in rows)]
        patterns = [(self._columns_of(row, VALUE_KINDS), row) for row in self.sample]
        counts = Counter(pattern for pattern, _ in reversed(patterns))
        # The count is capped, or a long list of settings would outvote a short table.
        richest = max(counts, key=lambda p: len(p) ** 2 * min(counts[p], 3))
        self.value_columns = self._mostly_values(richest, patterns) or richest
        typical = [row for pattern, row in patterns if set(self.value_columns) <= set(pattern)]
        labels = Counter(c for row in typical for c in self._columns_of(row, (Kind.WORD,)))
        self.label_columns = sorted(c for c, n in labels.items() if 2 * n > len(typical))
        self.width = Counter(map(used_width, reversed(typical))).most_common(1)[0][0]
        self.first_column = min([*self.value_columns, *self.label_columns], default=0)

    def _mostly_values(
        self, richest: tuple[int, ...], patterns: list[tuple[tuple[int, ...], Row]]
    ) -> tuple[int, ...]:
        """Leave out columns of labels in which a few happen to be numbers."""
        runs = (list(run) for _, run in groupby(patterns, key=lambda item: bool(item[0])))
        block = next(run for run in runs if any(pattern == richest for pattern, _ in run))
        values = Counter(column for pattern, _ in block for column in pattern)
        rows = [row for _, row in block if not is_setting(row)]
        words = Counter(column for row in rows for column in self._columns_of(row, (Kind.WORD,)))
        return tuple(column for column in richest if values[column] >= words[column])

    def _columns_of(self, row: Row, kinds: tuple[Kind, ...]) -> tuple[int, ...]:
        return tuple(c for c, text in enumerate(row.cells) if self.kind(text) in kinds)

    def kind(self, text: str) -> Kind:
        return kind_of(text, self._na_values)

    def values(self, row: Row) -> list[str]:
        """The values that a row has in the value columns."""
        return [row.cell(c) for c in self.value_columns if self.kind(row.cell(c)) in VALUE_KINDS]

    def words(self, row: Row) -> list[str]:
        """The words that a row has in the value columns."""
        return [row.cell(c) for c in self.value_columns if self.kind(row.cell(c)) is Kind.WORD]

    def fits(self, row: Row) -> bool:
        return bool(self.values(row)) and not self.words(row)

    def is_filled(self, row: Row) -> bool:
        return all(row.cell(c) for c in self.value_columns)

    def starts_with_word(self, row: Row) -> bool:
        return self.kind(row.filled[0]) is Kind.WORD


def used_width(row: Row) -> int:
    return max(column for column, text in enumerate(row.cells) if text) + 1


def is_setting(row: Row) -> bool:
    """Whether a row reads like "Operator: Jane"."""
    return re.search(r"\D[:=]$|^[^\d(\[]+(: | = )", row.filled[0]) is not None

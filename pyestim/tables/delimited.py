"""Splits text into cells, finding the separator if the file does not state it."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from pyestim.support.errors import DataError, warn
from pyestim.tables.cells import VALUE_KINDS, Kind, kind_of
from pyestim.tables.grid import MAX_CELLS, Grid, Row, sample_length, too_large

WHITESPACE = r"\s+"
ALIGNED = r"\s\s+"  # cells may hold single spaces
_ONE_COLUMN = "\x1f"  # decoding refuses this character, so it splits nothing
_CHARACTERS = (",", "\t", ";", "|")

_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]{2,}\b|\d)|//|[%!] )")
_TOKEN = {
    # A name keeps the unit that follows it: "t (s)".
    WHITESPACE: re.compile(
        r'"([^"]*)"|([^\W\d][^ \t]* [\[(][^\])]*[\])]|[\[(][^\])]*[\])](?!\S)|[^ \t]+)'
    ),
    ALIGNED: re.compile(r'"([^"]*)"|([^ \t]+(?: [^ \t]+)*)'),
}
_UNSPLIT_NUMBERS = re.compile(r"[-+\d.,eE]*\d\s+[-+]?\d[-+\d.,eE\s]*")
_PADDING = " \t\f\v\xa0\u2007\u2009\u200b\u200e\u200f\u202f\u3000"


def split_text(
    text: str, source: str, sep: str | None, skiprows: int, skipfooter: int, comment: str | None
) -> Grid:
    lines = text.removesuffix("\n").split("\n")
    last_line = len(lines)
    if declared := _DECLARATION.fullmatch(lines[0]):
        sep, lines[0] = sep or declared[1], ""
    lines = lines[skiprows : max(last_line - skipfooter, 0)]
    commented = {k for k, line in enumerate(lines) if comment and line.lstrip().startswith(comment)}
    for k in commented:  # The usual mark, so that a quote in it opens no field.
        lines[k] = "# " + lines[k].lstrip().removeprefix(comment or "").lstrip()
    if sep is None:
        if _fewest_cells(lines) > MAX_CELLS:
            raise too_large(source)
        sep = _find_separator(lines, source, skiprows, None if comment is None else commented)
    sep = WHITESPACE if sep == " " else sep
    rows, count = [], 0
    for row in _rows(lines, sep, source, skiprows):
        count += len(row.cells)
        if count > MAX_CELLS:
            raise too_large(source)
        rows.append(row)
    stated = None if comment is None else frozenset(skiprows + k + 1 for k in commented)
    return Grid(source, rows, last_line, sep, stated)


def _fewest_cells(lines: list[str]) -> int:
    """A count that needs no guess at the separator."""
    most = max(sum(line.count(sep) for line in lines) for sep in _CHARACTERS)
    return most if 2 * most > len(lines) else max(most, sum(len(line.split()) for line in lines))


def _rows(lines: list[str], sep: str, source: str, skipped: int) -> Iterator[Row]:
    for line, cells in _records(lines, sep, source, skipped):
        cells = [cell.strip(_PADDING) for cell in cells]
        if any(cells):
            # ="007" is how exporters stop Excel from converting a cell.
            yield Row(line, [c[2:-1] if c[:2] == '="' and c[-1] == '"' else c for c in cells])


def _records(
    lines: list[str], sep: str, source: str, skipped: int
) -> Iterator[tuple[int, list[str]]]:
    if sep in _TOKEN:
        for number, line in enumerate(lines, skipped + 1):
            yield number, [a or b for a, b in _TOKEN[sep].findall(line.strip(_PADDING))]
        return
    # A quote in a comment opens no field. The extra line shows a quote left open.
    ended = (
        (line.replace('"', "") if line[:1] == "#" and line.count('"') % 2 else line) + "\n"
        for line in [*lines, ""]
    )
    reader = csv.reader(ended, delimiter=sep, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if cells and reader.line_num > len(lines):
                break
            yield skipped + start, cells
            start = reader.line_num + 1
        else:
            return
    except csv.Error:
        pass
    raise DataError(
        f"{source}, line {skipped + start}: a quotation mark is never closed, or a cell is "
        "too long. Correct the line, or leave it out with skiprows= or skipfooter=."
    )


class _SeparatorScore(NamedTuple):
    """How well one separator explains the first lines."""

    sep: str
    data_rows: int
    unexplained: int  # characters in cells that are words
    has_header: bool
    leaves_numbers_joined: bool


def _try_separator(lines: list[str], sep: str) -> _SeparatorScore:
    rows: list[Row] = []
    try:
        for row in _rows(lines, sep, "", 0):
            rows.append(row)
    except DataError:
        # The sample may end inside quotes; a real fault is reported by the full split.
        lines = lines[: rows[-1].line] if rows else lines
    kinds = [[kind_of(cell) for cell in row.cells] for row in rows]
    words = [
        [cell for cell, kind in zip(row.cells, found, strict=True) if kind is Kind.WORD]
        for row, found in zip(rows, kinds, strict=True)
    ]
    data = [
        index
        for index, found in enumerate(kinds)
        if (len(found) > 1 or sep == _ONE_COLUMN) and any(kind in VALUE_KINDS for kind in found)
    ]
    if not data:
        return _SeparatorScore(sep, 0, 0, False, False)
    width = Counter(len(kinds[index]) for index in data).most_common(1)[0][0]
    body = [index for index in data if len(kinds[index]) == width]
    fewest_words = min(len(words[index]) for index in body)
    first = next(index for index in body if len(words[index]) == fewest_words)
    above = [index for index in range(first) if len(words[index]) > fewest_words]
    return _SeparatorScore(
        sep,
        data_rows=len(data),
        unexplained=sum(len(line) for line in lines)
        - sum(len(lines[rows[index].line - 1]) - len("".join(words[index])) for index in data),
        has_header=bool(above)
        and width in (len(kinds[above[-1]]), len(rows[above[-1]].filled))
        and not (sep == _ONE_COLUMN and "," in rows[above[-1]].cells[0]),
        leaves_numbers_joined=any(
            _UNSPLIT_NUMBERS.fullmatch(word)
            for index in (*above[-1:], first)
            for word in words[index]
        ),
    )


def _find_separator(lines: list[str], source: str, skipped: int, commented: set[int] | None) -> str:
    lines = lines[: sample_length(map(len, lines))]
    if commented is None:
        commented = {k for k, line in enumerate(lines) if _COMMENT.match(line)}
    sample = ["" if k in commented else line for k, line in enumerate(lines)]
    sep = _best_separator(lines, sample, source, skipped)
    if sep == _ONE_COLUMN:
        stripped = enumerate(text.strip() for text in sample)
        numbers = [(k, text) for k, text in stripped if kind_of(text) is Kind.NUMBER]
        if numbers := [(k, text) for k, text in numbers if " " in text]:
            warn(
                f"{source}, line {skipped + numbers[0][0] + 1}: {numbers[0][1]!r} was read as one "
                "number. Pass sep=';' if that is right, or sep=' ' if spaces separate columns."
            )
    return sep


def _best_separator(lines: list[str], sample: list[str], source: str, skipped: int) -> str:
    trials = [_try_separator(sample, sep) for sep in (*_CHARACTERS, WHITESPACE, ALIGNED)]
    single = _try_separator(sample, _ONE_COLUMN)
    trials = [trial for trial in [*trials, single] if trial.data_rows]
    if not trials:
        counts = {sep: sum(sep in line for line in sample) for sep in _CHARACTERS}
        return max(counts, key=counts.__getitem__) if any(counts.values()) else _ONE_COLUMN
    best = min(trials, key=lambda trial: (trial.unexplained, not trial.has_header))
    if best.sep not in _CHARACTERS:
        # Spaces also occur inside cells, so a separator that the header shares wins.
        for trial in sorted(trials, key=lambda t: (t.sep not in _CHARACTERS, t.unexplained)):
            is_clean = trial.has_header and not trial.leaves_numbers_joined
            if is_clean and 2 * trial.data_rows > best.data_rows:
                return trial.sep
    if best.sep == "," and not best.has_header and single.data_rows >= best.data_rows:
        commented_names = any("," in line for line in lines if _COMMENT.match(line))
        for number, line in enumerate(sample, skipped + 1):
            if not commented_names and "," in line and kind_of(line.strip()) is Kind.NUMBER:
                raise DataError(
                    f"{source}, line {number}: {line.strip()!r} could be one number or two. "
                    "Pass sep=',' for two columns, or sep=';' for one."
                )
    return best.sep

"""Decides whether a column's decimal mark is a point or a comma."""

import re
from dataclasses import dataclass, field

from pyestim.tables.cells import as_number

_PLAINLY_POINT = re.compile(r"-?\d+\.(?!\d{3}(?!\d))\d+(?:e[+-]\d+)?")
_GROUPED = re.compile(r"[.,]\d{3}[.,]")


@dataclass
class MarkClues:
    """What the numbers of a column say about its decimal mark, by the first cell to say it."""

    proves: dict[str, str] = field(default_factory=dict)  # 0,5 proves a comma
    doubtful: dict[str, str] = field(default_factory=dict)  # 1,234 holds a doubtful comma
    groups_thousands: bool = False
    has_hundreds: bool = False


def gather_evidence(texts: list[str]) -> MarkClues:
    evidence = MarkClues()
    for text in texts:
        if "." in evidence.proves and _PLAINLY_POINT.fullmatch(text):
            continue  # nothing new to learn, and most cells are like this
        with_point, with_comma = as_number(text, "."), as_number(text, ",")
        if with_point == with_comma:
            evidence.has_hundreds |= len(text) == 3 and text.isdigit()
        elif with_point and with_comma:
            evidence.doubtful.setdefault("." if "." in with_point else ",", text)
        else:
            evidence.proves.setdefault("." if with_point else ",", text)
            evidence.groups_thousands |= _GROUPED.search(text) is not None
    return evidence


def pooled(columns: list[MarkClues]) -> MarkClues:
    """What all the columns of a table prove."""
    proves = {mark: text for column in columns for mark, text in column.proves.items()}
    return MarkClues(proves, groups_thousands=any(column.groups_thousands for column in columns))


def choose_mark(column: MarkClues, table: MarkClues, sep: str | None) -> str | None:
    """The column's decimal mark, or None if its doubtful cells cannot be settled."""
    proven = set(column.proves) or set(table.proves)
    if not column.doubtful:
        return next(iter(column.proves), ".")
    if not column.proves and sep == "," and set(column.doubtful) == {"."}:
        proven = proven if proven == {","} else {"."}
    if len(proven) == 1:
        (mark,) = proven
        # A lone 1,234 among points may be a slip, so grouping needs a proof of its own.
        settled = set(column.doubtful) == {mark} or table.groups_thousands
        return mark if settled else None
    if column.proves:
        return next(iter(column.proves))  # the cell with the other mark is reported
    # Semicolons, or 987 beside 1.234, suggest a country where points group thousands.
    if not proven and set(column.doubtful) == {"."} and sep != ";" and not column.has_hundreds:
        return "."
    return None

"""What all results share: they cannot be changed, and they show themselves."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from pyestim.records import OK, Variables
from pyestim.support.arrays import Floats
from pyestim.text.content import Block, Paragraph, as_html, as_text


class Result:
    """Public tables are handed out as copies, so that changing one changes nothing else."""

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if not name.startswith("_") and isinstance(value, pd.DataFrame | pd.Series | dict):
            return value.copy()
        return value

    def _content(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._content())

    def _repr_html_(self) -> str:
        return as_html(self._content())


def content_of(result: Result) -> list[Block]:
    """What a result shows when it is printed."""
    return result._content()


def interval_frame(
    variables: Variables, theta: Floats, chosen: Sequence[int], lower: Any, upper: Any, status: Any
) -> pd.DataFrame:
    """The table that every method gives its intervals in."""
    index = pd.Index([variables.names[j] for j in chosen], name="parameter")
    columns = {"estimate": theta[list(chosen)], "lower": lower, "upper": upper, "status": status}
    if any(variables.units):
        columns["unit"] = [variables.units[j] for j in chosen]
    return pd.DataFrame(columns, index=index)


def with_columns(frame: pd.DataFrame, **columns: object) -> pd.DataFrame:
    """Append columns to a table of parameters, with an underscore if one has the same name."""
    for name, values in columns.items():
        frame[name + "_" * (name in frame)] = values
    return frame


def square_frame(names: Sequence[str], matrix: Floats) -> pd.DataFrame:
    """A copy of a matrix, with names on both axes."""
    return pd.DataFrame(matrix.copy(), index=list(names), columns=list(names))


def count_failures(statuses: Iterable[str]) -> dict[str, int]:
    """How many refits failed, by cause."""
    return dict(Counter(status for status in statuses if status != OK).most_common())


def failure_causes(failures: Mapping[str, int]) -> str:
    return ", ".join(f"{count} {cause}" for cause, count in failures.items())


def failure_blocks(failures: Mapping[str, int]) -> list[Block]:
    text = f"Left out because they did not finish: {failure_causes(failures)}."
    return [Paragraph(text, True)] if failures else []

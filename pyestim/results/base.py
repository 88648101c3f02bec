"""What all results share: they cannot be changed, and they show themselves."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from pyestim.arrays import Array
from pyestim.display.content import Block, as_html, as_text
from pyestim.inference.held import OK
from pyestim.inference.snapshot import Snapshot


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


def interval_frame(
    snapshot: Snapshot, chosen: Sequence[int], lower: Any, upper: Any, status: Any
) -> pd.DataFrame:
    """The table that every method gives its intervals in."""
    index = pd.Index([snapshot.names[j] for j in chosen], name="parameter")
    columns = {
        "estimate": snapshot.theta[list(chosen)],
        "lower": lower,
        "upper": upper,
        "status": status,
    }
    if any(snapshot.units):
        columns["unit"] = [snapshot.units[j] for j in chosen]
    return pd.DataFrame(columns, index=index)


def square_frame(names: Sequence[str], matrix: Array) -> pd.DataFrame:
    """A copy of a matrix, with names on both axes."""
    return pd.DataFrame(matrix.copy(), index=list(names), columns=list(names))


def count_failures(statuses: Iterable[str]) -> dict[str, int]:
    """How many refits failed, by cause."""
    return dict(Counter(status for status in statuses if status != OK).most_common())

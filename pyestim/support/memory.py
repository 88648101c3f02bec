"""Keeps the last few results of costly work."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Kept = TypeVar("Kept")
_MOST = 16


class Memory:
    """It is empty again after pickling, since what it holds may be Pyomo's."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()

    def recall(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        found: Kept = self._kept.pop(key) if key in self._kept else make()
        self._kept[key] = found
        if len(self._kept) > _MOST:
            del self._kept[next(iter(self._kept))]
        return found

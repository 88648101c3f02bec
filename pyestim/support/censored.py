"""Measurements of which only a limit is known."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar


@dataclass(frozen=True)
class Censored:
    """It can be scaled and shifted like a number, so that a column can change its units."""

    limit: Any
    side: ClassVar[int]  # the sign of the value less the limit

    def __mul__(self, factor: Any) -> Censored:
        is_negative = isinstance(factor, Real) and float(factor) < 0
        return censored(self.limit * factor, -self.side if is_negative else self.side)

    def __truediv__(self, divisor: Any) -> Censored:
        return self * (1 / divisor)

    def __add__(self, offset: Any) -> Censored:
        return censored(self.limit + offset, self.side)

    def __sub__(self, offset: Any) -> Censored:
        return self + -offset

    def __rsub__(self, total: Any) -> Censored:
        return self * -1 + total

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.limit})"

    __rmul__, __radd__ = __mul__, __add__


class Below(Censored):
    """A measurement that is only known to be below `limit`, such as a detection limit."""

    side = -1


class Above(Censored):
    """A measurement that is only known to be above `limit`, such as the end of a range."""

    side = 1


def censored(value: Any, side: float) -> Any:
    """`Below` for a negative side, `Above` for a positive one, and else the value itself."""
    return Below(value) if side < 0 else Above(value) if side > 0 else value

"""Stand-ins for time, which report what a rule does with them."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

from pyomo.common.numeric_types import RegisterNumericType


class AnyTime:
    """Stands for all the inner points of an axis. It serves as an index, and as nothing else.

    If it is `near` some time, it can also be compared with numbers, and keeps those as `levels`.
    It then stands for all the times that lie between the same two levels.
    """

    def __init__(self, axis: int, near: float | None = None) -> None:
        self.axis, self.near, self.used = axis, near, False
        self.levels: set[float] = set()

    def _compare(self, test: Callable[[float, float], bool], level: Any) -> bool:
        if self.near is None or not isinstance(level, int | float):
            self._refuse()
        assert self.near is not None
        self.levels.add(float(level))
        return bool(test(self.near, level))

    def _refuse(self, *_: Any, **__: Any) -> Any:
        self.used = True
        raise TypeError("the rule depends on time")


_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "divmod")
_USES = ("neg", "pos", "abs", "round")
_CONVERSIONS = ("float", "int", "index", "bool", "array", "format", "str")
for _name in (*_USES, *_CONVERSIONS, *_ARITHMETIC, *(f"r{name}" for name in _ARITHMETIC)):
    setattr(AnyTime, f"__{_name}__", AnyTime._refuse)
for _test in (operator.lt, operator.le, operator.gt, operator.ge):
    setattr(AnyTime, f"__{_test.__name__}__", functools.partialmethod(AnyTime._compare, _test))


class _Watched(float):
    """A number that changes with time at a steady `slope`. It notes where a rule may switch.

    That is wherever it would pass a number that it is compared with, or a step of a rounding.
    """

    time: float
    slope: float
    switches: set[float]
    __hash__ = float.__hash__

    def like(self, value: float, slope: float) -> float:
        if not slope:
            return value
        new = float.__new__(_Watched, value)
        new.time, new.slope, new.switches = self.time, slope, self.switches
        return new

    def note(self, level: float) -> None:
        time = self.time + (level - float(self)) / self.slope
        # Round-off must not make one switch look like many.
        self.switches.add(level if type(self) is WatchedTime else float(f"{time:.13g}"))

    def note_steps(self, step: float, offset: float = 0.0) -> None:
        below = math.floor(float(self) / step - offset) + offset
        self.note(below * step)
        self.note((below + 1) * step)


class WatchedTime(_Watched):
    """One time on an axis, which can serve as an index."""

    axis: int

    def __new__(cls, time: float, axis: int, switches: set[float]) -> WatchedTime:
        self = super().__new__(cls, time)
        self.time, self.slope, self.axis, self.switches = float(time), 1.0, axis, switches
        return self


# Otherwise Pyomo's functions, as in pyo.sin(t), do not take these for numbers.
RegisterNumericType(_Watched)
RegisterNumericType(WatchedTime)


def _watching(name: str, follow: Callable[..., float | None]) -> None:
    """`follow` notes any switches of an operation with plain numbers, and gives the new slope."""

    def operation(self: _Watched, *others: Any) -> Any:
        result = getattr(float, name)(self, *others)
        if all(isinstance(o, int | float) and not isinstance(o, _Watched) for o in others):
            slope = follow(self, *map(float, others))
            return result if slope is None else self.like(result, slope)
        return result

    setattr(_Watched, name, operation)


def _remainder(self: _Watched, period: float) -> float:
    self.note_steps(period)
    return self.slope


for _name in ("__lt__", "__le__", "__gt__", "__ge__"):
    _watching(_name, _Watched.note)
for _name in ("__int__", "__trunc__", "__floor__", "__ceil__"):
    _watching(_name, lambda self: self.note_steps(1.0))
for _name in ("__add__", "__radd__", "__sub__"):
    _watching(_name, lambda self, _: self.slope)
for _name in ("__mul__", "__rmul__"):
    _watching(_name, lambda self, factor: self.slope * factor)
_watching("__rsub__", lambda self, _: -self.slope)
_watching("__truediv__", lambda self, divisor: self.slope / divisor)
_watching("__abs__", lambda self: math.copysign(1.0, self) * self.slope)
_watching("__floordiv__", _Watched.note_steps)
_watching("__mod__", _remainder)

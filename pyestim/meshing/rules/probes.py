"""Stand-ins for time, which report what a rule does with them.

They only say where to look. What a rule gives for plain numbers has the last word.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from numbers import Real
from typing import Any

from pyomo.common.numeric_types import RegisterNumericType


class Neighbour(float):
    """A point beside a new time, so that a rule which walks along the set meets other new ones."""


class _Opaque:
    """Whatever is computed from it raises an error, which is noted."""

    __array_ufunc__ = None  # NumPy's numbers then leave a comparison to it.
    is_used = False

    def refuse(self, *_: Any, **__: Any) -> Any:
        self.is_used = True
        raise TypeError("the rule depends on time")


_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "divmod")
_USES = ("neg", "pos", "abs", "round", "lt", "le", "gt", "ge")
_CONVERSIONS = ("float", "int", "index", "bool", "array", "format", "str")
for _name in (*_USES, *_CONVERSIONS, *_ARITHMETIC, *(f"r{name}" for name in _ARITHMETIC)):
    setattr(_Opaque, f"__{_name}__", _Opaque.refuse)


class AnyValue(_Opaque):
    """The value of an input at any time."""

    __eq__, __hash__ = _Opaque.refuse, _Opaque.refuse


class AnyTime(_Opaque):
    """Serves as an index, and can be compared with numbers, which it keeps as `levels`.

    It stands for all the times that lie between the same two levels as `near` does.
    """

    def __init__(self, near: float) -> None:
        self.near, self.value = near, AnyValue()
        self.levels: set[float] = set()

    @property
    def is_computed_with(self) -> bool:
        return self.is_used or self.value.is_used

    def _compare(self, test: Callable[[float, float], bool], level: Any) -> bool:
        if level is self:
            return bool(test(self.near, self.near))
        if not isinstance(level, Real):
            self.refuse()
        if type(level) is not Neighbour:
            self.levels.add(float(level))
        return bool(test(self.near, float(level)))


for _test in (operator.lt, operator.le, operator.gt, operator.ge):
    setattr(AnyTime, f"__{_test.__name__}__", functools.partialmethod(AnyTime._compare, _test))


class WatchedTime(float):
    """A number that changes with time at a steady `slope`. It notes where a rule may switch.

    That is wherever it would pass a number that it is compared with, or a step of a rounding.
    """

    time: float
    slope: float
    switches: set[float]
    __hash__ = float.__hash__

    @classmethod
    def at(cls, time: float, switches: set[float]) -> WatchedTime:
        self = cls(time)
        self.time, self.slope, self.switches = time, 1.0, switches
        return self

    def like(self, value: float, slope: float) -> float:
        if not slope:
            return value
        new = WatchedTime(value)
        new.time, new.slope, new.switches = self.time, slope, self.switches
        return new

    def note(self, level: float) -> None:
        time = self.time + (level - float(self)) / self.slope
        is_time = self.slope == 1 and float(self) == self.time
        # Round-off must not make one switch look like many.
        self.switches.add(level if is_time else float(f"{time:.13g}"))

    def note_steps(self, step: float) -> None:
        below = math.floor(float(self) / step)
        self.note(below * step)
        self.note((below + 1) * step)


RegisterNumericType(WatchedTime)  # Otherwise pyo.sin(t) does not take it for a number.


def _watching(name: str, follow: Callable[..., float | None]) -> None:
    """`follow` notes any switches of an operation with plain numbers, and gives the new slope."""

    def operation(self: WatchedTime, *others: Any) -> Any:
        if not all(isinstance(o, Real) and type(o) not in (WatchedTime, Neighbour) for o in others):
            return getattr(float, name)(self, *others)
        result = getattr(float, name)(self, *map(float, others))
        slope = follow(self, *map(float, others))
        return result if slope is None else self.like(result, slope)

    setattr(WatchedTime, name, operation)


def _remainder(self: WatchedTime, period: float) -> float:
    self.note_steps(period)
    return self.slope


for _name in ("__lt__", "__le__", "__gt__", "__ge__"):
    _watching(_name, WatchedTime.note)
for _name in ("__int__", "__trunc__", "__floor__", "__ceil__"):
    _watching(_name, lambda self: self.note_steps(1.0))
for _name in ("__add__", "__radd__", "__sub__"):
    _watching(_name, lambda self, _: self.slope)
for _name in ("__mul__", "__rmul__"):
    _watching(_name, lambda self, factor: self.slope * factor)
_watching("__rsub__", lambda self, _: -self.slope)
_watching("__truediv__", lambda self, divisor: self.slope / divisor)
_watching("__abs__", lambda self: math.copysign(1.0, self) * self.slope)
_watching("__floordiv__", WatchedTime.note_steps)
_watching("__mod__", _remainder)

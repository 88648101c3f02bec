"""Counts the work of a fit: to ration what is added to it, to time it out, and to show progress.

Budgets are in work and never in seconds, so that results do not depend on the machine. A unit is
about what evaluating one row of a model costs.
"""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pyestim.support.arrays import Floats

_TIMES_THE_FIT, _AT_LEAST = 10, 6_000_000  # The second takes a second or two.


class OverBudget(BaseException):
    """It must pass every handler of a rule's or a solver's errors."""


class OutOfTime(BaseException):
    """The same for the user's time limit."""


class _Meter(threading.local):
    spent = 0.0
    limit = deadline = math.inf
    stage = ""
    show: Callable[[str], None] | None = None
    best: tuple[float, Floats | None] = (math.inf, None)  # a value, and its decision variables


meter = _Meter()


def spend(work: float) -> None:
    meter.spent += work
    if meter.spent > meter.limit:
        raise OverBudget
    if meter.deadline < math.inf and time.monotonic() > meter.deadline:
        raise OutOfTime(meter.stage)
    if meter.show is not None:
        meter.show(meter.stage)


@contextlib.contextmanager
def _setting(**changes: Any) -> Iterator[None]:
    before = {name: getattr(meter, name) for name in changes}
    vars(meter).update(changes)
    try:
        yield
    finally:
        vars(meter).update(before)


def stage(name: str) -> contextlib.AbstractContextManager[None]:
    """What a progress display says meanwhile, after the stage that it is a part of."""
    return _setting(stage=f"{meter.stage}, {name}" if meter.stage else name)


def watching(
    seconds: float | None, show: Callable[[str], None] | None
) -> contextlib.AbstractContextManager[None]:
    """Work within it raises `OutOfTime` after those seconds, and calls `show` as it goes."""
    deadline = math.inf if seconds is None else time.monotonic() + seconds
    return _setting(deadline=deadline, show=show, stage="", best=(math.inf, None))


def without_deadline() -> contextlib.AbstractContextManager[None]:
    return _setting(deadline=math.inf)


class Budget:
    """A context for something that is added to a fit. It ends quietly once it `is_spent`."""

    def __init__(self, work_of_fit: float, is_last: bool = False) -> None:
        """If the fit needs nothing long after it, the user's time limit ends only this."""
        self._is_last = is_last
        self._work, self.is_spent = _TIMES_THE_FIT * max(work_of_fit, 0.0) + _AT_LEAST, False

    def __enter__(self) -> Budget:
        self._outer, meter.limit = meter.limit, min(meter.limit, meter.spent + self._work)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        meter.limit = self._outer
        # If a budget around this one has run out too, that one ends.
        self.is_spent = kind is OverBudget and meter.spent <= self._outer
        self.is_spent |= kind is OutOfTime and self._is_last
        return self.is_spent


def new_search() -> None:
    """Its values cannot be compared with those of the last, whose best point serves meanwhile."""
    meter.best = (math.inf, meter.best[1])


def note_points(values: Floats, decisions: Floats) -> None:
    """Keep the lowest point of a search, for a fit that runs out of time."""
    if meter.deadline < math.inf and (is_lower := values < meter.best[0]).any():
        lowest = np.where(is_lower, values, np.inf).argmin()
        meter.best = (values[lowest], decisions[lowest].copy())

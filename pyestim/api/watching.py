"""The time limit of a fit, and the display of what it is doing."""

import contextlib
from collections.abc import Callable, Iterator
from numbers import Real

import pandas as pd

from pyestim.support import budget
from pyestim.support.errors import ArgumentError, FitError, listing
from pyestim.support.runner import status_line


@contextlib.contextmanager
def watched(
    seconds: float | None, progress: bool | None, start: Callable[[], pd.Series]
) -> Iterator[None]:
    """`start` gives the parameters that are known by the time that the limit is reached."""
    is_time = isinstance(seconds, Real) and not isinstance(seconds, bool) and seconds > 0
    if seconds is not None and not is_time:
        raise ArgumentError(f"time_limit is {seconds!r}. Give a number of seconds, or None.")
    with status_line(progress, "Fit") as show, budget.watching(seconds, show):
        try:
            yield
        except budget.OutOfTime as error:
            theta, best = start(), budget.meter.best[1]
            if best is not None and len(best) >= len(theta):
                theta[:] = best[: len(theta)]
            point = listing(f"{name} = {value:.6g}" for name, value in theta.items())
            raise FitError(
                f"The fit reached its time limit of {seconds:g} s, at the stage '{error}'. The "
                f"best point so far is {point or 'not known'}. To go on from there, give this "
                "error's theta as start=, with a larger time_limit=.",
                "Maximum_WallTime_Exceeded",
                theta,
            ) from None

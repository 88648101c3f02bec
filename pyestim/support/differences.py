"""The one finite-difference scheme: central, or one-sided at the edge of a domain."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyestim.support.arrays import Floats, finite_rows


def difference(moved: Callable[[Any], Floats], centre: Floats | None = None) -> Floats:
    """The change of a function over one step, accurate to second order. Divide it by the step.

    `moved(k)` is the function `k` steps away, with NaN outside its domain. It has a row for each
    of several independent cases, and `k` is a number or a column. Given the function's value at
    the `centre`, a row that is missing on one side is found from two steps to the other.
    """
    above, below = moved(1.0), moved(-1.0)
    has_above, has_below = finite_rows(above)[:, None], finite_rows(below)[:, None]
    if centre is None or (has_above & has_below).all():
        return (above - below) / 2
    side = np.where(has_above, 1.0, -1.0)
    one_sided = side * (4 * np.where(has_above, above, below) - 3 * centre - moved(2 * side))
    return np.where(has_above & has_below, above - below, one_sided) / 2

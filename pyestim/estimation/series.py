"""The measurements as series: those of one output in one experiment, in order of their index."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pyestim.support.arrays import Floats, Indices, Mask, distinct, sum_by

_SHORTEST_SERIES = 4  # Fewer points show no pattern.


class Series(NamedTuple):
    """`order` lists the measurements, and `follows` says which continue the one before them."""

    order: Indices
    follows: Mask
    is_pooled: Mask  # by measurement: its output's series runs across the experiments

    def smoothed(self, values: Floats, correlation: Floats) -> Floats:
        """R·values, where R correlates each measurement with its predecessor by that much."""
        link = (correlation[self.order] * self.follows)[1:]
        ones, ordered = np.ones(len(self.order)), values[self.order]
        forward = linalg.solve_banded((1, 0), np.array([ones, np.append(-link, 0)]), ordered)
        backward = linalg.solve_banded((0, 1), np.array([np.append(0, -link), ones]), ordered)
        smoothed = values.copy()
        smoothed[self.order] = forward + backward - ordered
        return smoothed


def times_of(places: list[Any]) -> Floats:
    """Each index as a number; zero if it is none, which leaves them in the order of the labels."""
    return np.array([p if isinstance(p, int | float) else 0.0 for p in places], dtype=float)


def series_of(
    outputs: list[str], experiment: Indices, places: list[Any], predicted: Floats, kept: Mask
) -> Series:
    """Outputs with only a few points in each experiment form one series, by predicted value."""
    names, output = distinct(outputs)
    series = np.unique(output + len(names) * experiment, return_inverse=True)[1]
    mean_length = np.bincount(output) / sum_by(output, 1 / np.bincount(series)[series], len(names))
    pooled = (mean_length < _SHORTEST_SERIES)[output]
    series = np.where(pooled, output, len(names) + series)
    order = np.lexsort((np.where(pooled, predicted, times_of(places)), series))
    order = order[kept[order]]
    return Series(order, np.diff(series[order], prepend=-1) == 0, pooled)

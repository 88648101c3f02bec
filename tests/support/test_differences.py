"""The finite-difference scheme, against exact derivatives."""

import numpy as np
from pytest import approx

from pyestim.support.differences import difference

POINTS = np.array([[0.0], [0.5], [1.0]])


def moved(steps):
    """A function on [0, 1]."""
    x = POINTS + 1e-4 * steps
    return np.where((x >= 0) & (x <= 1), np.exp(x), np.nan)


def test_it_is_of_second_order_in_the_middle_and_at_either_edge():
    assert difference(moved, moved(0)) / 1e-4 == approx(np.exp(POINTS), rel=1e-8)


def test_without_the_centre_an_edge_has_no_difference():
    assert list(np.isnan(difference(moved)[:, 0])) == [True, False, True]

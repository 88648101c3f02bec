"""The LU of many matrices at once, against NumPy's dense solver."""

import numpy as np
import pytest
from pytest import approx

from pyestim.model.batched_lu import Factors, SquarePattern


def stacked(matrices, mask):
    rows, columns = np.nonzero(mask)
    return SquarePattern(rows, columns, slice(0, len(mask))), matrices[:, rows, columns]


def block_triangular(count=5):
    """Blocks of sizes 1, 3 and 2, each of which needs the earlier ones."""
    block = np.repeat([0, 1, 2], [1, 3, 2])
    mask = block[:, None] >= block
    return np.random.default_rng(0).normal(size=(count, 6, 6)) * mask, mask


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("decades", [0, 12])
def test_solves_agree_with_dense_ones_whatever_the_units(diagonal, decades):
    plain, mask = block_triangular()
    mask = np.eye(6, dtype=bool) if diagonal else mask
    plain, random = plain * mask, np.random.default_rng(1)
    row_unit, column_unit = 10.0 ** random.uniform(-decades, decades, (2, 6, 1))
    pattern, entries = stacked(row_unit * plain * column_unit.T, mask)
    factors, rhs = Factors(pattern, entries), random.normal(size=(5, 6, 3))
    assert factors.regular.all()
    assert factors.solve(rhs * row_unit) * column_unit == approx(np.linalg.solve(plain, rhs))
    transposed = np.linalg.solve(plain.transpose(0, 2, 1), rhs)
    assert factors.solve_transposed(rhs * column_unit) * row_unit == approx(transposed)
    assert pattern.times(entries, rhs / column_unit) / row_unit == approx(plain @ rhs)


def test_a_singular_or_broken_instance_does_not_spoil_the_others():
    matrices, mask = block_triangular()
    matrices[1, 4:, 4:], matrices[3, 2, 1] = 1.0, np.nan
    factors, rhs = Factors(*stacked(matrices, mask)), np.ones((5, 6, 1))
    rhs[2, 0] = np.nan
    assert list(factors.regular) == [True, False, True, False, True]
    solved = factors.solve(rhs)
    assert np.isnan(solved[2]).all()
    assert solved[[0, 4]] == approx(np.linalg.solve(matrices[[0, 4]], rhs[[0, 4]]))

"""NumPy on columns gives what CasADi gives term by term, also where a function breaks down."""

import itertools

import casadi as ca
import numpy as np
import pytest

from pyestim.model import operators as ops
from pyestim.model.columnwise import Columnwise
from pyestim.model.kernels import Kernel

EDGES = [-2.0, -0.5, 0.0, 0.5, 1.0, 3.0, np.nan, np.inf]
POINTS = np.array(list(itertools.product(EDGES, repeat=2)))
FORMULAS = {
    "rate": lambda a, b: 2 * a**2 * ca.exp(-1 / b) / (1 + a) - b,
    "roots": lambda a, b: ca.sqrt(a) * ca.log(b) + a**0.3,
    "power": ops.SYMBOLIC[ops.POWER],
    "power of a positive": ops.SYMBOLIC[ops.POWER_OF_POSITIVE],
    "waves": lambda a, b: ca.sin(a) * ca.tanh(b),
    "kinks": lambda a, b: ca.fmax(a, b) + ca.fmin(a, 1) * ca.fabs(b),
    "branches": lambda a, b: ca.if_else(ca.logic_or(a < b, a != 1), ca.log(a), b),
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_values_and_derivatives(formula):
    z = ca.SX.sym("z", 2)
    value = FORMULAS[formula](z[0], z[1])
    hessian, gradient = ca.hessian(value, z)
    function = ca.Function("f", [z], [ca.densify(ca.vertcat(value, gradient, ca.vec(hessian)))])
    columnwise, found = Columnwise(function), np.empty((100 * len(POINTS), 7))
    assert columnwise.is_possible
    columnwise.fill(found, np.tile(POINTS, (100, 1)))
    expected = np.tile(function(POINTS.T).full().T, (100, 1))
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_a_rare_operation_is_left_to_casadi():
    x = np.linspace(-0.9, 0.9, 1000)
    found = Kernel(((ops.VARIABLE, 0), ("asin", 0))).evaluate(np.column_stack([x, 0 * x + 2]), 1)
    np.testing.assert_allclose(found.T, [2 * np.arcsin(x), 2 / np.sqrt(1 - x**2)], rtol=1e-13)

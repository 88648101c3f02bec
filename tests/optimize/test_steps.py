"""The bounded step, against SciPy's bounded least squares."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import lsq_linear

from pyestim.matrices import Arrowhead
from pyestim.optimize.steps import bounded_step


def test_a_bound_is_released_when_the_other_variables_move():
    hessian = np.array([[[1, -0.9], [-0.9, 1]]])
    below, above = np.array([[0, -np.inf]]), np.full((1, 2), np.inf)
    step = bounded_step(np.array([[0.0, -1]]), Arrowhead.whole(hessian), below, above).step
    assert step[0] == approx([0.9 / 0.19, 1 / 0.19])


@pytest.mark.parametrize("size", [1, 3, 12])
def test_random_problems_in_any_units(size):
    random = np.random.default_rng(size)
    roots = random.normal(size=(200, size + 1, size)) + 2 * random.normal(size=(200, size + 1, 1))
    targets = 3 * random.normal(size=(200, size + 1))
    below = random.choice([-np.inf, -0.5, 0.0, 0.2], (200, size))
    above = np.maximum(below, -0.4) + random.choice([0.4, 1.0, np.inf], (200, size))
    unit = 10.0 ** random.uniform(-8, 8, (200, size))
    scaled = roots / unit[:, None, :]
    gradient, hessian = -np.einsum("bij,bi->bj", scaled, targets), scaled.swapaxes(1, 2) @ scaled
    steps = bounded_step(gradient, Arrowhead.whole(hessian), below * unit, above * unit).step / unit
    for step, root, target, *bounds in zip(steps, roots, targets, below, above, strict=True):
        assert step == approx(lsq_linear(root, target, bounds, "bvls", tol=1e-14).x, abs=1e-6)


def test_held_variables_and_those_without_effect_stay():
    hessian, gradient = np.array([[[2.0, 1, 0], [1, 2, 0], [0, 0, 0]]]), np.array([[1.0, 1, 0]])
    found = bounded_step(
        gradient, Arrowhead.whole(hessian), np.array([[3.0, -9, -9]]), np.array([[3.0, 9, 9]])
    )
    assert found.step[0] == approx([3, -2, 0])
    assert found.decrement == approx([8**0.5])

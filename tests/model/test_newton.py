"""Newton's method on the states, against closed forms."""

import numpy as np
import pyomo.environ as pyo
from cases import Series
from pytest import approx
from scipy import special

import pyestim
from pyestim.api.arguments import Arguments
from pyestim.api.fitting import set_up
from pyestim.model.newton import newton


def solve(equation, starts, values, bounds=None):
    """Solve equation(x, p) for x, from each start at each value of p."""
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(), pyo.Var()
    m.balance = pyo.Constraint(expr=equation(m.x, m.p))
    pyestim.label_unknowns(m, m.p)
    pyestim.label_outputs(m, m.x, 1)
    (group,) = set_up(pyestim.Experiment(m), Arguments()).objective.model.groups
    z = np.column_stack([starts, values]).astype(float)
    limits = bounds and tuple(np.full((len(z), 1), bound, dtype=float) for bound in bounds)
    with np.errstate(all="ignore"):
        z, solved = newton(group.equations, z, np.zeros(len(z), dtype=int), bounds=limits)
    return z[:, 0], list(solved)


def test_it_converges_to_round_off_at_any_scale():
    values = np.array([1e-12, 0.3, 40.0])
    exact = special.lambertw(values).real
    x, solved = solve(lambda x, p: x * pyo.exp(x) == p, 1.2 * exact, values)
    assert solved == [True] * 3
    assert x == approx(exact, rel=1e-14, abs=0)


def test_each_instance_keeps_its_branch_and_fails_alone():
    x, solved = solve(lambda x, p: x**2 == p, [1, -1, 1, 0], [2, 2, -1, 2])
    assert solved == [True, True, False, False]
    assert x[:2] == approx([2**0.5, -(2**0.5)], rel=1e-14)


def test_damping_converges_where_full_steps_diverge():
    def equation(x, p):
        return pyo.atan(x) == p

    assert solve(equation, [10], [0.5])[1] == [False]
    x, solved = solve(equation, [10], [0.5], (-np.inf, np.inf))
    assert (solved, x) == ([True], approx([np.tan(0.5)]))


def test_a_bound_keeps_the_steps_inside_the_domain():
    x, solved = solve(lambda x, p: pyo.log(x) == p, [100], [-5], (0, np.inf))
    assert (solved, x) == ([True], approx([np.exp(-5)]))


def test_an_empty_vessel_is_solved_exactly():
    def guess(m):
        m.C[:, :] = 0.37

    empty = Series({"B": {5: None}}, a0=0.0, mesh=("dae.collocation", {"nfe": 4}), edit=guess)
    table = pyestim.simulate(empty, mesh="refine")
    assert len(table) < 200 and not table["predicted"].any()

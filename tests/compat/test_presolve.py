"""The stand-ins for `ipopt_v2`, with its presolve, and for the solver of WaterTAP."""

import numpy as np
import pyomo.environ as pyo
import pytest
from standing_in import no_executable, registered, run_script  # noqa: F401

from pyestim.compat.plugin.model_program import ModelProgram

pytestmark = pytest.mark.usefixtures("registered")


def chain(upper=None):
    """x[3] = 8·x[0] + 7, and x[0]² = 4. Only the bounds of x[3] choose the root."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4))
    m.x[0].value = 1
    m.x[3].setub(upper)
    m.links = pyo.Constraint(range(3), rule=lambda m, i: m.x[i + 1] == 2 * m.x[i] + 1)
    m.square = pyo.Constraint(expr=m.x[0] ** 2 == 4)
    return m


@pytest.mark.parametrize(("upper", "root"), [(None, 2), (0, -2)])
def test_a_chain_is_eliminated_and_its_bounds_pass_on(upper, root):
    m = chain(upper)
    assert len(ModelProgram(m, presolve=True).variables) == 1
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_v2").solve(m))
    assert [m.x[0].value, m.x[3].value] == pytest.approx([root, 8 * root + 7])


def test_an_equation_that_repeats_others_is_dropped():
    m = chain()
    m.again = pyo.Constraint(expr=m.x[2] == 4 * m.x[0] + 3)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_v2").solve(m))
    assert m.x[3].value == pytest.approx(23)


def test_equations_that_contradict_a_bound_are_infeasible():
    m = chain(upper=10)
    m.square.deactivate()
    m.first = pyo.Constraint(expr=m.x[0] == 2)
    assert not pyo.check_optimal_termination(pyo.SolverFactory("ipopt_v2").solve(m))


@pytest.mark.parametrize("seed", range(5))
def test_random_sparse_systems_agree_with_numpy(seed):
    draws, m = np.random.default_rng(seed), pyo.ConcreteModel()
    matrix, right = np.diag(draws.uniform(2, 4, 12)), draws.normal(size=12)
    for row in matrix:
        row[draws.choice(12, draws.integers(3))] += draws.uniform(-0.9, 0.9)
    m.x = pyo.Var(range(12))
    m.rows = pyo.Constraint(
        range(12),
        rule=lambda m, i: sum(a * m.x[j] for j, a in enumerate(matrix[i]) if a) == right[i],
    )
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_v2").solve(m))
    assert [v.value for v in m.x.values()] == pytest.approx(np.linalg.solve(matrix, right))


def test_watertaps_solver_is_stood_in_for_only_while_a_model_is_built():
    pytest.importorskip("watertap_solvers")
    printed = run_script(
        """
        import pyomo.environ as pyo, pyestim

        class Run(pyestim.Experiment):
            def get_labeled_model(self):
                from watertap_solvers import get_solver

                m = pyo.ConcreteModel()
                m.k, m.y = pyo.Var(), pyo.Var([1, 2], initialize=1)
                m.k.fix(8)
                m.law = pyo.Constraint([1, 2], rule=lambda m, i: m.y[i] ** 3 == i * m.k)
                pyo.assert_optimal_termination(get_solver().solve(m))
                print(round(m.y[1].value, 6))
                pyestim.label_unknowns(m, m.k)
                pyestim.label_outputs(m, m.y, {1: 1.3, 2: 1.6})
                return m

        pyestim.fit([Run()])
        print("pyestim" in pyo.SolverFactory("ipopt-watertap").solve.__module__)
        """
    )
    assert printed[-2:] == ["2.0", "False"]

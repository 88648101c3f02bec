"""`SolverFactory("pyestim.ipopt")` and `register_ipopt`."""

import math
import shutil
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import DAYS, DEMAND, Curve, saturation
from pyomo.common.errors import ApplicationError
from pyomo.network import Arc, Port
from standing_in import no_executable, registered, run_script  # noqa: F401

import pyestim
from pyestim.compat.plugin import whole_model
from pyestim.compat.plugin.pyomo_solver import InProcessIpopt
from pyestim.optimize.nlp import ipopt

HS71 = [1.0, 4.74299963, 3.82114998, 1.37940829]  # Hock and Schittkowski 1981, problem 71


@pytest.fixture(params=["one graph", "callbacks"])
def solver(request, monkeypatch):
    if request.param == "callbacks":
        monkeypatch.setattr(whole_model, "_MOST_NODES", -1)
    return pyo.SolverFactory("pyestim.ipopt")


def hs71(sense=pyo.minimize, product=25, radius=40, floor=1, ceiling=5):
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(
        range(4), bounds=(floor, ceiling), initialize=dict(enumerate([1.1, 4.5, 4.5, 1.1]))
    )
    m.cost = pyo.Objective(
        expr=int(sense) * (x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]), sense=sense
    )
    m.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= product)
    m.radius = pyo.Constraint(expr=sum(v**2 for v in x.values()) == radius)
    return m


def with_suffixes(m):
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT))
    return m


def point(m):
    return [v.value for v in m.x.values()]


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_solves_a_published_problem(solver, sense, capfd):
    m = hs71(sense)
    results = solver.solve(m)
    pyo.assert_optimal_termination(results)
    np.testing.assert_allclose(point(m), HS71, rtol=1e-7)
    bound = results.problem.upper_bound if sense == pyo.minimize else -results.problem.lower_bound
    assert bound == pytest.approx(17.0140173)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_multipliers_are_slopes_of_the_optimum(solver, sense):
    def solved(**limits):
        m = with_suffixes(hs71(sense, **{"ceiling": 4.6, **limits}))
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.scaling_factor.update([(m.x[0], 3), (m.x[1], 0.1), (m.radius, 0.01), (m.cost, 7)])
        solver.solve(m, options={"tol": 1e-11})
        return m

    def slope(name, at):
        up, down = (pyo.value(solved(**{name: at + h}).cost) for h in (1e-4, -1e-4))
        return pytest.approx((up - down) / 2e-4, rel=1e-4)

    m = solved()
    assert m.dual[m.product] == slope("product", 25)
    assert m.dual[m.radius] == slope("radius", 40)
    assert m.ipopt_zL_out[m.x[0]] == slope("floor", 1)
    assert m.ipopt_zU_out[m.x[1]] == slope("ceiling", 4.6)


RELATIONS = [
    lambda x, y, p: x + y == 2,
    lambda x, y, p: x * x == y + 7,
    lambda x, y, p: p == x + y,
    lambda x, y, p: p + 0 == x,
    lambda x, y, p: x + 3 >= y * 9,
    lambda x, y, p: x + y <= p,
    lambda x, y, p: p >= x + y,
    lambda x, y, p: (-1, x + y, 2),
    lambda x, y, p: (20, x + y, None),
]


@pytest.mark.skipif(not shutil.which("ipopt"), reason="no ipopt executable on PATH")
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_equal_the_executables_however_a_constraint_is_written(sense):
    for relation in RELATIONS:
        duals = []
        for name in ("ipopt", "pyestim.ipopt"):
            m = with_suffixes(pyo.ConcreteModel())
            m.x, m.y, m.p = pyo.Var(initialize=3), pyo.Var(initialize=1), pyo.Var(initialize=2)
            m.p.fix()
            m.cost = pyo.Objective(expr=int(sense) * ((m.x - 4) ** 2 + (m.y - 3) ** 2), sense=sense)
            m.c = pyo.Constraint(expr=relation(m.x, m.y, m.p))
            pyo.SolverFactory(name).solve(m)
            duals.append(m.dual[m.c])
        assert abs(duals[0]) > 0.1
        assert duals[1] == pytest.approx(duals[0], rel=1e-6)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_warm_start_uses_the_multipliers(solver, sense):
    m = with_suffixes(hs71(sense, ceiling=4.6))
    cold = solver.solve(m).solver.iterations
    for side in "LU":
        m.add_component(f"ipopt_z{side}_in", pyo.Suffix(direction=pyo.Suffix.EXPORT))
        m.component(f"ipopt_z{side}_in").update(m.component(f"ipopt_z{side}_out"))
    solver.options.update({"warm_start_init_point": "yes", "mu_init": 1e-9})
    for name in ("bound_push", "slack_bound_push", "mult_bound_push"):
        solver.options[f"warm_start_{name}"] = 1e-10
    assert solver.solve(m).solver.iterations <= 1 < cold


def test_loading_can_wait(solver):
    m = with_suffixes(hs71())
    results = solver.solve(m, load_solutions=False)
    assert point(m) == [1.1, 4.5, 4.5, 1.1]
    assert not m.dual
    m.solutions.load_from(results)
    np.testing.assert_allclose(point(m), HS71, rtol=1e-7)
    assert m.dual[m.product] == pytest.approx(0.55229366)
    assert m.ipopt_zL_out[m.x[0]] == pytest.approx(1.08787123)


def test_options_in_every_spelling():
    def make(**keywords):
        return pyo.SolverFactory("pyestim.ipopt", **keywords)

    solvers = [make() for _ in range(6)]
    solvers[0].options["max_iter"] = 2
    solvers[1].options.max_iter = "2"
    solvers[2].options = {"OF_max_iter": 2.0, "halt_on_ampl_error": "yes", "mu_init": 1}
    solvers[3].set_options("maxit=2 tol=1e-9")
    solvers[4].config.solver_options["max_iter"] = 2
    solvers[5].config.solver_options = {"max_iter": 2}
    solvers += [make(options={"max_iter": 2}), make(solver_options={"max_iter": 2})]
    results = [solver.solve(hs71()) for solver in solvers]
    solver = make(options={"max_iter": 50})
    for keyword in ("options", "solver_options"):
        results.append(solver.solve(hs71(), **{keyword: {"max_iter": 2}}))
    results.append(solver.solve(hs71(), options_string="max_iter=2", symbolic_solver_labels=True))
    for result in results:
        assert (result.solver.termination_condition, result.solver.iterations) == (
            "maxIterations",
            2,
        )
    assert dict(solver.options) == {"max_iter": 50}


def test_bad_option_or_keyword_is_named(solver, capfd):
    for options in ({"max_itr": 3}, {"mu_strategy": "eager"}, {"linear_solver": "pardiso"}):
        with pytest.raises(pyestim.ArgumentError, match=next(iter(options))) as caught:
            solver.solve(hs71(), options=options)
        assert isinstance(caught.value, ApplicationError)
    with pytest.raises(pyestim.ArgumentError, match="Did you mean 'load_solutions'"):
        solver.solve(hs71(), load_solution=False)
    assert [solver.has_linear_solver(s) for s in ("mumps", "ma27", "wsmp")] == [True, False, False]


def test_log_goes_where_it_is_asked_for(solver, tmp_path, capsys):
    solver.solve(hs71(), tee=True)
    assert "Optimal Solution Found" in capsys.readouterr().out
    solver.solve(hs71(), logfile=tmp_path / "log")
    for name in ("first", "first", "second"):
        solver.solve(hs71(), options={"output_file": str(tmp_path / name), "print_level": 5})
    assert capsys.readouterr().out == ""
    for name in ("log", "first", "second"):
        assert (tmp_path / name).read_text().count("Optimal Solution Found") == 1


def test_hsl_falls_back_with_one_warning(solver):
    ipopt._warn_of_hsl.cache_clear()
    solver.options.update({"linear_solver": "ma57", "ma57_automatic_scaling": "yes"})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for more in ({}, {"linear_system_scaling": "mc19"}):
            pyo.assert_optimal_termination(solver.solve(hs71(), options=more))
    assert [(w.category, "MUMPS" in str(w.message)) for w in caught] == [
        (pyestim.PyestimWarning, True)
    ]
    with pytest.raises(pyestim.ArgumentError, match="hsllib"):
        solver.solve(hs71(), options={"hsllib": "no_such_library.so"})


def test_failures_have_their_termination_conditions(solver):
    assert solver.solve(hs71(radius=1)).solver.termination_condition == "infeasible"
    assert solver.solve(hs71(), timelimit=1e-9).solver.termination_condition == "maxTimeLimit"
    with pytest.raises(pyestim.FitError, match="Infeasible"):
        solver.solve(hs71(radius=1), raise_exception_on_nonoptimal_result=True)

    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=-1)
    m.cost = pyo.Objective(expr=m.x)
    assert solver.solve(m, load_solutions=False).solver.termination_condition == "unbounded"
    m.root = pyo.Constraint(expr=pyo.sqrt(m.x) == 2)
    assert solver.solve(m, load_solutions=False).solver.status == "error"
    with pytest.raises(ValueError, match="initial values at which root is finite"):
        solver.solve(m)


def test_block_without_objective_moves_only_its_own_variables(solver):
    m = pyo.ConcreteModel()
    m.x, m.idle = pyo.Var(initialize=1), pyo.Var(initialize=7, bounds=(0, 8))
    m.zero = pyo.Param(initialize=0, mutable=True)
    m.elsewhere = pyo.Constraint(expr=m.x == 100)
    m.b = pyo.Block()
    m.b.root = pyo.Constraint(expr=m.x**2 + m.zero * m.idle == 2)
    m.b.again = pyo.Reference([m.b.root])
    pyo.assert_optimal_termination(solver.solve(m.b))
    assert (m.x.value, m.idle.value) == (pytest.approx(math.sqrt(2)), 7)


def test_constant_constraints_are_checked(solver):
    m = hs71()
    m.p = pyo.Var()
    m.p.fix(1)
    m.constant = pyo.Constraint(expr=m.p == 1)
    pyo.assert_optimal_termination(solver.solve(m))
    m.x.fix()
    pyo.assert_optimal_termination(solver.solve(m))
    pyo.assert_optimal_termination(solver.solve(pyo.ConcreteModel()))
    m.p.fix(2)
    results = solver.solve(m)
    assert results.solver.termination_condition == "infeasible"
    assert "satisfy constant" in results.solver.message

    crossed = hs71()
    crossed.x[2].setlb(6)
    assert "satisfy x[2]" in solver.solve(crossed).solver.message


def test_same_structure_with_other_numbers(solver):
    for target in (2.0, 9.0, 0.25):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(0, None))
        m.c = pyo.Constraint(expr=pyo.Expr_if(m.x >= 0, m.x**2, pyo.sqrt(-m.x)) == target)
        solver.solve(m)
        assert m.x.value == pytest.approx(math.sqrt(target))


def test_long_sum_under_a_root(solver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(100), initialize=1)
    m.norm = pyo.Constraint(expr=pyo.sqrt(sum(x**2 for x in m.x.values())) <= 5)
    m.cost = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    pyo.assert_optimal_termination(solver.solve(with_suffixes(m)))
    np.testing.assert_allclose(point(m), 0.5, rtol=1e-6)
    assert m.dual[m.norm] == pytest.approx(10)


def tiny_root():
    m = pyo.ConcreteModel()
    m.b = pyo.Block()
    m.b.x = pyo.Var(initialize=1e-6)
    m.b.c = pyo.Constraint(expr=m.b.x**2 == 4e-12)
    m.b.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.b.scaling_factor.update([(m.b.x, 1e6), (m.b.c, 1e12)])
    return m


@pytest.mark.usefixtures("registered")
@pytest.mark.parametrize(
    ("name", "keywords", "scaled"),
    [
        ("pyestim.ipopt", {}, True),
        ("ipopt", {}, False),
        ("ipopt", {"options": {"nlp_scaling_method": "user-scaling"}}, True),
        ("ipopt_v2", {}, True),
        ("ipopt_v2", {"writer_config": {"scale_model": False}}, False),
    ],
)
def test_scaling_factors_apply_when_they_would_with_the_executable(name, keywords, scaled):
    m = tiny_root()  # Unscaled, the start passes for a solution.
    pyo.SolverFactory(name, **keywords).solve(m)
    assert m.b.x.value == pytest.approx(2e-6 if scaled else 1e-6, rel=1e-7)


@pytest.mark.usefixtures("registered")
def test_ipopt_v2_settles_assignments_first():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.twice = pyo.Constraint([1, 2], rule=lambda m, _: m.x == 0)
    m.root = pyo.Constraint(expr=m.y == pyo.sqrt(m.x) + 3)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_v2").solve(m))
    assert (m.x.value, m.y.value) == (0, pytest.approx(3))


def test_what_ipopt_cannot_solve_is_named(solver):
    def integer(m):
        m.x[1].domain = pyo.Integers

    def objectives(m):
        m.second = pyo.Objective(expr=m.x[0])

    def arc(m):
        m.one, m.other = Port(initialize={"x": m.x[0]}), Port(initialize={"x": m.x[1]})
        m.stream = Arc(source=m.one, destination=m.other)

    def factor(m):
        m.scaling_factor = pyo.Suffix()
        m.scaling_factor[m.radius] = 0

    messages = [r"integer.*x\[1\]", "cost, second", "stream.*expand_arcs", "factor of radius"]
    for edit, message in zip([integer, objectives, arc, factor], messages, strict=True):
        m = hs71()
        edit(m)
        with pytest.raises(pyestim.ModelError, match=message):
            solver.solve(m)
    with pytest.raises(pyestim.ModelError, match="AbstractModel"):
        solver.solve(pyo.AbstractModel())


def asking_for_solvers(seen, fail=False):
    def edit(m):
        seen.extend(pyo.SolverFactory(name) for name in ("ipopt", "ipopt_v2"))
        if fail:
            raise KeyError

    return Curve(saturation, {"a": 15, "k": 0.5}, DAYS, DEMAND, edit=edit)


@pytest.mark.usefixtures("no_executable")
def test_stands_in_only_while_a_model_is_built():
    before, seen = [pyo.SolverFactory.get_class(name) for name in ("ipopt", "ipopt_v2")], []
    pyestim.fit([asking_for_solvers(seen)])
    with pytest.raises(pyestim.ModelError):
        pyestim.fit([asking_for_solvers(seen, fail=True)])
    assert [type(solver) for solver in seen] == [InProcessIpopt] * 4
    assert [pyo.SolverFactory.get_class(name) for name in ("ipopt", "ipopt_v2")] == before


@pytest.mark.skipif(not shutil.which("ipopt"), reason="no ipopt executable on PATH")
def test_an_executable_is_preferred():
    seen = []
    pyestim.fit([asking_for_solvers(seen)])
    assert seen[0].executable().endswith("ipopt")
    assert not isinstance(seen[1], InProcessIpopt)


@pytest.mark.usefixtures("no_executable")
def test_solver_made_too_early_gets_a_hint():
    early = pyo.SolverFactory("ipopt")
    with pytest.raises(pyestim.ModelError, match="register_ipopt"):
        pyestim.fit([Curve(saturation, {"a": 15, "k": 0.5}, DAYS, DEMAND, edit=early.solve)])


def test_import_replaces_nothing_and_registration_lasts():
    printed = run_script("""
        import sys
        import pyomo.environ as pyo
        entries = lambda: {name: pyo.SolverFactory.get_class(name) for name in pyo.SolverFactory}
        before = entries()
        import pyestim
        print([name for name, entry in entries().items() if before.get(name) is not entry])
        print({"idaes", "matplotlib"} & set(sys.modules))

        pyestim.register_ipopt()
        m = pyo.ConcreteModel()
        m.k = pyo.Var(initialize=1)
        pyestim.label_unknowns(m, m.k)
        pyestim.label_outputs(m, m.k, [1, 2, 4])
        pyestim.fit(pyestim.Experiment(m))
        print(pyo.SolverFactory("ipopt").available(), pyo.SolverFactory("ipopt_v2").version()[0])
    """)
    assert printed == ["['pyestim.ipopt']", "set()", "True 3"]

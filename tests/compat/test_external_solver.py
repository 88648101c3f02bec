"""The Pyomo extensive form, and `fit(solver=...)`."""

import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import DAYS, DEMAND, Curve, Series, line, oxygen, oxygen_by_day, saturation, series_data
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory as CurrentFactory
from scipy.optimize import least_squares

import pyestim
from pyestim.api.arguments import Arguments
from pyestim.api.fitting import set_up
from pyestim.compat.outside.extensive_form import PyomoForm

needs_ipopt = pytest.mark.skipif(not shutil.which("ipopt"), reason="no ipopt executable on PATH")
OXYGEN = [19.1426, 0.53109]  # Bates and Watts 1988


def ingredients(experiments, **arguments):
    setup = set_up(experiments, Arguments(**arguments))
    point, solved = setup.objective.model.simulate(setup.start)
    assert solved
    return setup.campaign, setup.objective, point


def build_extensive_form(*arguments):
    return PyomoForm(*arguments).model


def solved_by_ipopt_alone(experiments, **arguments):
    """The estimates before pyestim's own solvers have had a chance to repair them."""
    model = build_extensive_form(*ingredients(experiments, **arguments))
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(model, options={"tol": 1e-11}))
    return pd.Series(model.theta.extract_values())


def oxygen_residuals(a, k):
    return a * (1 - np.exp(-k * DAYS)) - DEMAND


def test_objective_has_the_correlations_and_the_prior():
    covariance = 4 * 0.6 ** np.abs(np.subtract.outer(DAYS, DAYS))
    prior = pyestim.Prior({"a": 20, "k": 0.4}, np.array([[4, 0.05], [0.05, 0.01]]))
    model = build_extensive_form(
        *ingredients([oxygen()], noise=pyestim.noise.Correlated(covariance), prior=prior)
    )
    r, shift = oxygen_residuals(15, 0.5), np.array([-5, 0.1])
    expected = r @ np.linalg.solve(covariance, r)
    expected += shift @ np.linalg.solve([[4, 0.05], [0.05, 0.01]], shift)
    assert pyo.value(model.objective) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("power", [2, 4])
def test_custom_objective_replaces_the_models_own(power):
    def cost(m):
        return sum((m.y[i] - y) ** power for i, y in enumerate(DEMAND))

    def with_objective(m):
        m.own = pyo.Objective(expr=m.a)

    model = build_extensive_form(*ingredients([oxygen(edit=with_objective)] * 2, objective=cost))
    assert list(model.component_data_objects(pyo.Objective, active=True)) == [model.objective]
    expected = 2 * (oxygen_residuals(15, 0.5) ** power).sum()
    assert pyo.value(model.objective) == pytest.approx(expected, rel=1e-10)


def test_point_survives_the_round_trip():
    def wide(m):  # A long sum under a root becomes a variable that Pyomo does not have.
        m.z, m.root = pyo.Var(range(80)), pyo.Var()
        m.each = pyo.Constraint(range(80), rule=lambda m, i: m.z[i] == i * m.a)
        m.total = pyo.Constraint(expr=m.root == pyo.sqrt(sum(m.z.values())))

    campaign, objective, point = ingredients([oxygen(edit=wide), Series(series_data(), local=True)])
    back = PyomoForm(campaign, objective, point).point()
    np.testing.assert_array_equal(back.decisions, point.decisions)
    for new, old in zip(back.states, point.states, strict=True):
        np.testing.assert_allclose(new, old, rtol=1e-12)


@needs_ipopt
def test_form_shares_bounds_and_fixes_parameters():
    np.testing.assert_allclose(solved_by_ipopt_alone(oxygen_by_day()), OXYGEN, rtol=1e-5)
    shape = 1 - np.exp(-0.4 * DAYS)
    for limit in ({"fixed": {"k": 0.4}}, {"bounds": {"k": (0, 0.4)}}):
        theta = solved_by_ipopt_alone(oxygen_by_day(), **limit)
        np.testing.assert_allclose(theta, [shape @ DEMAND / (shape @ shape), 0.4], rtol=1e-6)


@needs_ipopt
def test_form_turns_local_params_into_variables():
    runs = [Series(series_data(seed, a0=1 + seed), f"run{seed}", local=True) for seed in (0, 1)]
    theta = solved_by_ipopt_alone(runs)
    assert list(theta.index) == ["k1", "k2", "run0:a0", "run1:a0"]
    np.testing.assert_allclose(theta, pyestim.fit(runs).theta, rtol=1e-6)


@needs_ipopt
@pytest.mark.parametrize("where", ["bound", "range"])
def test_form_moves_limits_that_hold_an_unknown_param(where):
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=3, mutable=True)
    m.x = pyo.Var(initialize=1, bounds=(None, m.p if where == "bound" else None))
    m.double = pyo.Expression(expr=2 * m.p)
    m.set = pyo.Constraint(expr=m.x == 8 - m.double)
    if where == "range":
        m.range = pyo.Constraint(expr=(-50, m.x, m.p))
    pyestim.label_unknowns(m, m.p)
    pyestim.label_outputs(m, m.x, [5.0, 7.0])
    assert solved_by_ipopt_alone([pyestim.Experiment(m)])["p"] == pytest.approx(8 / 3)
    assert (m.p.value, m.x.value, m.set.active) == (3, 1, True)


@needs_ipopt
def test_form_states_a_restriction_of_the_parameters_once():
    def restrict(m):
        m.restriction = pyo.Constraint(expr=m.a + m.b == 1)

    x, y = np.array([2.0, 3, 4, 5]), np.array([3.1, 4.9, 7.2, 8.8])
    runs = [
        Curve(line, {"a": 1, "b": 0}, [i], [j], edit=restrict) for i, j in zip(x, y, strict=True)
    ]
    slope = (x - 1) @ (y - 1) / ((x - 1) @ (x - 1))
    np.testing.assert_allclose(solved_by_ipopt_alone(runs), [slope, 1 - slope], rtol=1e-7)


@needs_ipopt
def test_form_of_a_sub_block_ignores_the_rest_and_spares_other_models():
    other = pyo.ConcreteModel()
    other.y = pyo.Var(initialize=7)
    m = pyo.ConcreteModel()
    m.b = pyo.Block()
    m.b.k = pyo.Var(initialize=1)
    m.b.law = pyo.Constraint(expr=other.y == 2 * m.b.k)
    m.b.out = pyo.Expression(expr=other.y + 1)
    m.elsewhere = pyo.Constraint(expr=m.b.k == 100)
    pyestim.label_unknowns(m.b, m.b.k)
    pyestim.label_outputs(m.b, m.b.out, [4.0, 6.0])
    assert solved_by_ipopt_alone([pyestim.Experiment(m.b)])["k"] == pytest.approx(2)
    assert other.y.value == 7


def native_appsi():
    from pyomo.contrib.appsi.solvers import Ipopt

    return Ipopt()


INTERFACES = {
    "name": lambda: "ipopt",
    "legacy": lambda: pyo.SolverFactory("ipopt", executable=shutil.which("ipopt")),
    "wrapped": lambda: pyo.SolverFactory("ipopt_v2"),
    "current": lambda: CurrentFactory("ipopt"),
    "wrapped appsi": lambda: pyo.SolverFactory("appsi_ipopt"),
    "appsi": native_appsi,
}


def reports_bound_multipliers():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=m.x)
    m.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("ipopt").solve(m)
    return m.x in m.ipopt_zL_out


@pytest.fixture(params=INTERFACES)
def solver(request):
    solver = INTERFACES[request.param]()
    if "appsi" in request.param and not (
        native_appsi().available() and reports_bound_multipliers()
    ):
        pytest.skip("APPSI needs its extension, and an ipopt that reports bound multipliers")
    if isinstance(solver, SolverBase) and solver.version() is None:
        pytest.skip("Pyomo's newer interface cannot read the version of this ipopt")
    return solver


class Current(SolverBase):
    """The smallest solver with Pyomo's current interface."""

    def available(self):
        return True

    def solve(self, model, **keywords):
        config = self.config(value=keywords)
        assert not config.load_solutions and not config.raise_exception_on_nonoptimal_result
        return deferred_solve(model, config.solver_options.value(), "convergenceCriteriaSatisfied")


class Wrapped(LegacySolverWrapper, Current):
    pass


def deferred_solve(model, options, success):
    results = pyo.SolverFactory("pyestim.ipopt").solve(model, options=options, load_solutions=False)
    name = success if pyo.check_optimal_termination(results) else "iterationLimit"
    return SimpleNamespace(
        termination_condition=SimpleNamespace(name=name),
        solution_loader=SimpleNamespace(load_vars=lambda: model.solutions.load_from(results)),
    )


@pytest.mark.parametrize("kind", [Current, Wrapped])
def test_current_interface_gives_its_last_point_and_keeps_its_options(kind):
    solver = kind(solver_options={"tol": 1e-9})
    with pytest.raises(pyestim.FitError, match="iterationLimit") as caught:
        pyestim.fit([oxygen()], solver=solver, options={"max_iter": 1})
    assert caught.value.theta["a"] != 15
    assert solver.config.solver_options.value() == {"tol": 1e-9}
    np.testing.assert_allclose(pyestim.fit([oxygen()], solver=solver).theta, OXYGEN, rtol=1e-5)


@needs_ipopt
def test_each_interface_fits_and_reports_failure(solver, capfd):
    with pytest.raises(pyestim.FitError, match="Last point") as caught:
        pyestim.fit(oxygen_by_day(), solver=solver, options={"max_iter": 1})
    assert caught.value.status in ("maxIterations", "iterationLimit")
    assert list(caught.value.theta.index) == ["a", "k"]
    assert "Number of Iterations" not in capfd.readouterr().out

    # The limit on iterations must not have stuck to the solver.
    fit = pyestim.fit(oxygen_by_day(), solver=solver, verbose=True)
    assert "Number of Iterations" in capfd.readouterr().out
    np.testing.assert_allclose(fit.theta, OXYGEN, rtol=1e-5)
    np.testing.assert_allclose(fit.stderr(), [2.4959, 0.20308], rtol=1e-4)


@needs_ipopt
def test_inference_goes_on_from_the_solvers_point():
    fit = pyestim.fit([oxygen(sigma=2.0)], solver="ipopt", options={"linear_solver": "mumps"})
    best = least_squares(lambda p: oxygen_residuals(*p) / 2, [15, 0.5]).cost * 2
    k = fit.intervals("profile").loc["k", "lower"]
    held = least_squares(lambda p: oxygen_residuals(p[0], k) / 2, [15]).cost * 2
    assert held - best == pytest.approx(3.841459, rel=1e-3)


@needs_ipopt
def test_failure_names_the_worst_constraints():
    def contradict(m):
        m.impossible = pyo.Constraint(expr=m.y[0] ** 2 <= -1)

    run = Curve(saturation, {"a": 15, "k": 0.5}, DAYS, DEMAND, name="run", edit=contradict)
    with pytest.raises(pyestim.FitError, match="run:impossible") as caught:
        pyestim.fit([run], solver="ipopt")
    assert caught.value.status == "infeasible"
    assert caught.value.violations["run:impossible"] == pytest.approx(1, abs=1e-3)


def test_an_exception_in_the_solver_becomes_a_fit_error():
    class Broken:
        def solve(self, model, **keywords):
            raise OSError("disk full")

    with pytest.raises(pyestim.FitError, match="OSError: disk full") as caught:
        pyestim.fit([oxygen()], solver=Broken())
    assert caught.value.theta.to_dict() == {"a": 15, "k": 0.5}
    with pytest.raises(pyestim.ArgumentError, match="linearize"):
        pyestim.fit([oxygen()], solver=Broken(), linearize=True)


@pytest.mark.parametrize(
    ("given", "message"), [("no_such_solver", "not available"), (3, "not a Pyomo solver")]
)
def test_unusable_solver_is_refused(given, message):
    with pytest.raises(pyestim.ArgumentError, match=message):
        pyestim.fit([oxygen()], solver=given)

"""Each awkward fit gets the right numbers, or a finding that names the parameter."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import DAYS, DEMAND, Curve, Series, doubtful_data, line, oxygen, saturation, series_data
from pyomo.dae import DerivativeVar
from pytest import approx
from scipy import stats

import pyestim

METHODS = ["gauss_newton", "reduced_hessian", "finite_difference"]
X = np.arange(8.0)
Y = 2 * X + 1 + np.random.default_rng(0).normal(0, 0.3, 8)


def finding(fit, kind):
    (found,) = (d for d in fit.diagnostics if d.kind == kind)
    assert found.remedy
    assert " ".join(found.message.split()[:5]) in " ".join(str(fit).split())
    return found


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [(1, 1), (0, 0), (1e-6, 1e6)])
def test_a_product_is_undetermined_and_the_rest_keeps_its_error(method, start):
    theta = {"a": start[0], "b": start[1], "c": 0}
    fit = pyestim.fit([Curve(lambda m, x: m.a * m.b * x + m.c, theta, X, Y)])
    expected = stats.linregress(X, Y)
    assert list(fit.stderr(method)) == approx([np.inf, np.inf, expected.intercept_stderr])
    assert finding(fit, "not_identifiable").parameters == ("a", "b")
    assert list(fit.intervals().loc["a", ["lower", "upper"]]) == [-np.inf, np.inf]
    assert fit.predict(lambda m: m.a * m.b)["stderr"][0] == approx(expected.stderr)
    assert fit.predict("a")["stderr"][0] == np.inf


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "formula",
    [saturation, lambda m, t: saturation(m, t) * (m.z * 3) / m.z / 3],
    ids=["absent", "cancels"],
)
def test_an_unused_parameter(method, formula):
    fit = pyestim.fit([Curve(formula, {"a": 15, "z": 0.7, "k": 0.5}, DAYS, DEMAND)])
    plain = pyestim.fit([oxygen()]).stderr(method)
    assert list(fit.stderr(method)) == approx([plain["a"], np.inf, plain["k"]])
    assert finding(fit, "no_effect").parameters == ("z",)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("log_scale", [(), ["b"]])
@doubtful_data
def test_a_parameter_at_a_bound(method, log_scale):
    experiment = Curve(line, {"a": 1, "b": 1}, X, Y - 3)
    fit = pyestim.fit([experiment], bounds={"b": (0, None)}, log_scale=log_scale)
    slope = X @ (Y - 3) / (X @ X)
    error = np.sqrt(np.sum((Y - 3 - slope * X) ** 2) / 7 / (X @ X))
    assert fit.theta["b"] == 0
    assert list(fit.stderr(method)) == approx([error, np.nan], nan_ok=True)
    assert finding(fit, "at_bound").parameters == ("b",)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [0, 1])
def test_an_estimate_of_exactly_zero(method, start):
    x, y = np.array([-2.0, -1, 0, 1, 2]), np.array([1.0, 3, 2, 3, 1])
    fit = pyestim.fit([Curve(line, {"a": start, "b": start}, x, y)])
    assert fit.theta["a"] == approx(0, abs=1e-12)
    assert fit.stderr(method)["a"] == approx(stats.linregress(x, y).stderr)
    assert fit.diagnostics == ()


def test_a_perfect_fit():
    experiment = Curve(saturation, {"a": 15, "k": 0.5}, DAYS, 20 * (1 - np.exp(-0.3 * DAYS)))
    fit = pyestim.fit([experiment])
    assert list(fit.theta) == approx([20, 0.3], rel=1e-12)
    assert finding(fit, "perfect_fit").parameters == ("a", "k")
    assert all(fit.stderr(method).max() < 1e-10 for method in METHODS)
    assert set(fit.intervals("profile")["status"]) == {"perfect fit"}
    experiment.sigma = 1.0
    fit = pyestim.fit([experiment])
    assert fit.diagnostics == ()
    assert list(fit.stderr("reduced_hessian")) == approx(list(fit.stderr()))


@pytest.mark.parametrize("method", METHODS)
def test_states_that_rest_on_their_bounds_change_nothing(method):
    def add_absent_species(m):
        m.absent = pyo.Var(m.t, bounds=(0, None))
        m.never_forms = pyo.Constraint(
            m.t, rule=lambda m, t: m.absent[t] == m.k1 * m.absent[t] ** 2
        )

    def lift_bounds(m):
        m.C.domain = pyo.Reals

    fit = pyestim.fit([Series(series_data(), edit=add_absent_species)])
    plain = pyestim.fit([Series(series_data(), edit=lift_bounds)])
    assert list(fit.stderr(method)) == approx(list(plain.stderr(method)))
    assert fit.diagnostics == ()


@pytest.mark.parametrize("count", [1, 2])
def test_no_degrees_of_freedom(count):
    fit = pyestim.fit([Curve(line, {"a": 1, "b": 1}, X[1 : count + 1], Y[:count])])
    assert not np.isfinite(fit.stderr()).any()
    assert not np.isfinite(fit.intervals()[["lower", "upper"]].to_numpy()).any()
    assert finding(fit, "no_degrees_of_freedom").parameters == ("a", "b")
    with pytest.raises(pyestim.ArgumentError, match="no degrees of freedom"):
        fit.profile()


def test_known_noise_needs_no_degrees_of_freedom():
    fit = pyestim.fit([Curve(line, {"a": 1, "b": 1}, [0, 1], [1, 3], sigma=0.1)])
    assert list(fit.stderr()) == approx([0.1 * np.sqrt(2), 0.1])


@doubtful_data
def test_a_sigma_that_is_too_small():
    assert "Relative" in finding(pyestim.fit([oxygen(0.1)]), "poor_fit").remedy


@doubtful_data
def test_a_parameter_that_runs_away():
    fit = pyestim.fit([Curve(saturation, {"a": 15, "k": 0.5}, DAYS, DAYS + 0.02 * DAYS**2)])
    assert any("a" in d.parameters and d.severity == "warning" for d in fit.diagnostics)


def test_an_input_fixed_before_discretising_is_listed():
    def add_input(m):
        m.feed = pyo.Var(m.t, initialize=0.0)
        m.feed.fix()
        m.C.domain = pyo.Reals
        m.del_component(m.balance_a)
        m.balance_a = pyo.Constraint(m.t, rule=lambda m, t: m.dC[t, "A"] == m.feed[t] - m.rate[t])

    mesh = ("dae.collocation", {"nfe": 2, "ncp": 3})
    with pytest.warns(pyestim.PyestimWarning, match=r"because nothing determines feed\[\*\]"):
        fit = pyestim.fit([Series(series_data(), "run", mesh=mesh, edit=add_input)])
    found = finding(fit, "free_variables")
    assert len(found.parameters) == 5
    assert all(name.startswith("run:feed[") for name in found.parameters)
    assert fit.dof == 20 - 2 - 5


def test_a_missing_initial_condition_is_named():
    fit = pyestim.fit([Series(series_data(), edit=lambda m: m.start_a.deactivate())])
    assert finding(fit, "free_variables").parameters == ("0:C[0,A]",)
    local = pyestim.fit([Series(series_data(), local=True)])
    assert list(fit.stderr()) == approx(list(local.stderr()[:2]))


def test_inputs_among_the_outputs_are_pointed_out():
    def label_inputs(m):
        m.t = pyo.Param(range(6), initialize=dict(enumerate(DAYS)), mutable=True)
        pyestim.label_outputs(m, m.t, pd.Series(DAYS))

    assert "t[*]" in finding(pyestim.fit([oxygen(edit=label_inputs)]), "given_measurements").message


def test_a_mesh_that_dips_below_zero_does_not_distort_the_fit():
    def add_chain(m):
        # The last species grows like t**5, which a cubic can follow only by dipping below zero.
        m.D = pyo.Var(m.t, range(4), bounds=(0, None))
        m.dD = DerivativeVar(m.D, wrt=m.t)
        m.D[0, :].fix(0)

        @m.Constraint(m.t, range(4))
        def chain(m, t, i):
            return m.dD[t, i] == (m.D[t, i - 1] if i else m.k2 * m.C[t, "B"]) - m.D[t, i]

    mesh = ("dae.collocation", {"nfe": 4, "ncp": 3})
    fit = pyestim.fit([Series(series_data(), mesh=mesh, edit=add_chain)])
    plain = pyestim.fit([Series(series_data(), mesh=mesh)])
    assert (*fit.theta, *fit.stderr()) == approx((*plain.theta, *plain.stderr()))
    assert "D[" in finding(fit, "overshoot").message


def test_a_bound_of_zero_that_really_binds_is_kept():
    def zero_order(m):
        m.left = pyo.Var(m.t, bounds=(0, None))
        m.used_up = pyo.Constraint(m.t, rule=lambda m, t: m.left[t] == 5 - m.k1 * t)

    fit = pyestim.fit([Series(series_data(), edit=zero_order)])
    assert (fit.theta["k1"], fit.stderr()["k1"]) == approx((0.5, np.nan), nan_ok=True)
    assert "left[10]" in finding(fit, "active_constraint").message


def test_a_minimum_on_a_kink():
    y = np.array([1.0, 2, 4, 9, 30])
    fit = pyestim.fit(
        Curve(lambda m, x: m.c, {"c": 1.5}, y, y),
        objective=lambda m: sum(abs(v - value) for v, value in m.experiment_outputs.items()),
    )
    assert fit.theta["c"] == approx(np.median(y))
    assert finding(fit, "on_kink").parameters == ("c",)


def test_an_unused_parameter_under_a_likelihood():
    def deviance(m):
        return 2 * sum(y - value * pyo.log(y) for y, value in m.experiment_outputs.items())

    spare = Curve(saturation, {"a": 15, "k": 0.5, "z": 1}, DAYS, DEMAND)
    fit, plain = (
        pyestim.fit(e, objective=deviance, noise=pyestim.noise.Known()) for e in (spare, oxygen())
    )
    assert list(fit.stderr()) == approx([*plain.stderr(), np.inf])
    assert "determine z" in str(fit)

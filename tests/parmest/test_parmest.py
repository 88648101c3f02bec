"""parmest's interface, against closed forms and SciPy. test_parmest_peer.py asks parmest itself."""

import importlib
import inspect
import itertools
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import DAYS, DEMAND, Curve, Series, line, oxygen, oxygen_by_day, saturation, series_data
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pyestim
from pyestim import PyestimError, PyestimWarning, parmest
from pyestim.parmest import Estimator, scenariocreator

THETA, S = [19.1425753, 0.5310914], 25.990267
METHODS = ["finite_difference", "automatic_differentiation_kaug", "reduced_hessian"]
TABLE = pd.DataFrame({"day": DAYS, "y": DEMAND})


def by_day(sigma=None, start=None, **more):
    sigmas = np.broadcast_to(np.array(sigma, dtype=object), 6)
    return [
        Curve(saturation, start or {"a": 15, "k": 0.5}, [t], [y], s, **more)
        for t, y, s in zip(DAYS, DEMAND, sigmas, strict=True)
    ]


def misfit(theta, rows=slice(None)):
    return (theta[0] * (1 - np.exp(-theta[1] * DAYS)) - DEMAND)[rows]


def slopes(theta):
    a, k = theta
    return np.column_stack([1 - np.exp(-k * DAYS), a * DAYS * np.exp(-k * DAYS)])


def scipy_fit(residuals):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    return optimize.least_squares(residuals, THETA, jac="cs", **tight).x


def information(rows):
    return pd.DataFrame(rows, ["a", "k"], ["a", "k"])


def demand_model(_):
    m = pyo.ConcreteModel()
    m.p = pyo.Var(["k", "a"], initialize={"a": 15, "k": 0.5})
    m.p.fix()
    return m


def demand_cost(m, data):
    pairs = zip(data["day"], data["y"], strict=True)
    return sum((y - m.p["a"] * (1 - pyo.exp(-m.p["k"] * t))) ** 2 for t, y in pairs)


def test_import_spellings_give_the_same_objects():
    def module(name):
        return importlib.import_module(f"pyestim.parmest.{name}")

    assert all(getattr(module("parmest"), n) is getattr(parmest, n) for n in parmest.__all__)
    assert module("experiment").Experiment is parmest.Experiment
    assert module("graphics") is parmest.graphics
    assert callable(module("utils.model_utils").update_model_from_suffix)
    example = module("examples.rooney_biegler.rooney_biegler").RooneyBieglerExperiment
    experiments = [example({"hour": t, "y": y}) for t, y in zip(DAYS, DEMAND, strict=True)]
    assert_allclose(Estimator(experiments, "SSE").theta_est()[1], THETA, 1e-7)


def test_importing_loads_neither_pyplot_nor_parmest_itself():
    code = (
        "import sys, pyestim; assert 'pyestim.parmest' not in sys.modules; import pyestim.parmest; "
        "print({'matplotlib.pyplot', 'seaborn', 'pyomo.contrib.parmest.parmest'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_arguments_are_named_and_ordered_as_in_parmest():
    from pyomo.contrib.parmest import parmest as theirs

    pairs = [
        (getattr(Estimator, name), method)
        for name, method in inspect.getmembers(theirs.Estimator, callable)
        if name == "__init__" or not name.startswith("_")
    ]
    plots = (name for name in parmest.graphics.__all__ if not name.endswith("available"))
    pairs += [(getattr(parmest.graphics, n), getattr(theirs.graphics, n)) for n in plots]
    assert len(pairs) == 15
    for ours, original in pairs:
        mine, expected = (inspect.signature(f).parameters for f in (ours, original))
        assert [name for name in mine if name != "mesh"] == list(expected)
        for name, parameter in expected.items():
            if isinstance(parameter.default, str | float | int | None):
                assert mine[name].default == parameter.default


@pytest.mark.parametrize(
    "objective", ["SSE", parmest.SSE, lambda m: (m.y[0] - m.experiment_outputs[m.y[0]]) ** 2]
)
def test_objective_is_the_mean_sum_of_squares(objective):
    estimator = Estimator(oxygen_by_day(), objective)
    value, theta = estimator.theta_est()
    assert value == pytest.approx(4.33171, abs=5e-6)
    assert isinstance(theta, pd.Series) and list(theta.index) == ["a", "k"]
    assert_allclose(theta, THETA, 1e-7)
    assert isinstance(estimator.fit, pyestim.Fit)
    assert_allclose(estimator.fit.stderr(), [2.4959173, 0.2030821], 1e-6)


def test_theta_serves_as_a_series_and_as_a_dict():
    theta = Estimator(oxygen_by_day(), "SSE").theta_est()[1]
    assert theta.values() == [theta["a"], theta["k"]] == list(theta.values)
    assert dict(theta) == {**theta} == theta.to_dict()
    assert type(theta.values * 2) is np.ndarray and type(theta * 2) is pd.Series
    assert pd.DataFrame([theta]).loc[0, "k"] == theta.values[1]


@pytest.mark.parametrize("method", METHODS)
def test_covariance_with_an_estimated_sigma(method):
    expected = [2.511134, 0.2047826] if method == "reduced_hessian" else [2.4959173, 0.2030821]
    covariance = Estimator(oxygen_by_day(), "SSE").cov_est(method)
    assert list(covariance.index) == list(covariance.columns) == ["a", "k"]
    assert_allclose(np.sqrt(np.diag(covariance)), expected, 2e-6)


@pytest.mark.parametrize("objective", ["SSE", "SSE_weighted"])
@pytest.mark.parametrize("method", METHODS)
def test_covariance_with_one_known_sigma(objective, method):
    estimator = Estimator(by_day(0.5), objective)
    assert estimator.theta_est()[0] == pytest.approx(S / 6 * (1 if objective == "SSE" else 2))
    unknown = [2.511134, 0.2047826] if method == "reduced_hessian" else [2.4959173, 0.2030821]
    expected = np.array(unknown) * 0.5 / np.sqrt(S / 4)
    assert_allclose(np.sqrt(np.diag(estimator.cov_est(method))), expected, 2e-6)


def test_weighted_objective_and_covariance():
    estimator = Estimator(by_day(0.1 * DEMAND), "SSE_weighted")
    value, theta = estimator.theta_est()
    assert_allclose([value, *theta], [10.615694 / 12, 18.6271715, 0.5200104], 1e-6)
    assert_allclose(np.sqrt(np.diag(estimator.cov_est())), [1.5760857, 0.0983609], 2e-6)


def test_finite_differences_take_the_given_step():
    moves = 0.2 * np.diag(THETA)
    jacobian = np.array([(misfit(THETA + m) - misfit(THETA - m)) / (2 * m.sum()) for m in moves]).T
    covariance = Estimator(oxygen_by_day(), "SSE").cov_est(step=0.2)
    assert_allclose(covariance, S / 4 * np.linalg.inv(jacobian.T @ jacobian), 1e-6)


def test_finite_differences_work_at_an_estimate_of_zero():
    x, y = [-1, -1, 1, 1], [-2.1, -1.9, 1.9, 2.1]
    covariance = Estimator([Curve(line, {"a": 1, "b": 1}, x, y)], "SSE").cov_est()
    assert_allclose(covariance, np.eye(2) * 0.02 / 4, atol=1e-12)


def test_counting_time_points_is_kept_and_warned_of_once():
    estimator = Estimator([Series(series_data(times=[2.5, 5, 7.5, 10]))], "SSE")
    with pytest.warns(PyestimWarning, match=r"4 data points.*8 m.*fit\.covariance") as caught:
        found = [estimator.cov_est(method) for method in METHODS]
    assert len(caught) == 1 and caught[0].filename == __file__
    assert_allclose(found[1], estimator.fit.covariance() * 6 / 2, 1e-9)
    assert_allclose(found[2], estimator.fit.covariance("reduced_hessian") * 6 / 2, 1e-9)


def test_data_that_parmest_cannot_count_are_counted_by_measurement():
    data = series_data()
    estimator = Estimator([Series({"A": data["A"], "B": data["B"].iloc[:4]})], "SSE")
    assert estimator.number_exp == 14
    assert_allclose(estimator.cov_est(METHODS[1]), estimator.fit.covariance(), 1e-9)


def test_inputs_labelled_as_outputs_do_not_count_as_measurements():
    class Day(parmest.Experiment):
        def get_labeled_model(self):
            m, (t, y) = demand_model(None), self.model
            m.t = pyo.Param(initialize=t)
            m.y = pyo.Expression(expr=m.p["a"] * (1 - pyo.exp(-m.p["k"] * m.t)))
            m.experiment_outputs, m.unknown_parameters = pyo.Suffix(), pyo.Suffix()
            m.experiment_outputs.update([(m.t, t), (m.y, y)])
            m.unknown_parameters[m.p] = None
            return m

    covariance = Estimator([Day(row) for row in TABLE.to_numpy()], "SSE").cov_est()
    assert list(covariance) == ["p[k]", "p[a]"]
    assert_allclose(np.sqrt(np.diag(covariance)), [0.2030821, 2.4959173], 2e-6)


def test_unlike_sigmas_with_plain_sse_are_warned_of():
    estimator = Estimator(by_day(0.1 * DEMAND), "SSE")
    with pytest.warns(PyestimWarning, match="SSE_weighted"):
        covariance = estimator.cov_est()
    white = slopes(THETA) / (0.1 * DEMAND[:, None])
    assert_allclose(covariance, np.linalg.inv(white.T @ white), 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_unidentifiable_parameters_get_no_finite_variance(method):
    product = Curve(lambda m, x: m.a * m.b * x + m.c, dict.fromkeys("abc", 1), DAYS, DEMAND, 1.0)
    with pytest.warns(PyestimWarning, match="in doubt"):
        covariance = Estimator([product], "SSE_weighted").cov_est(method)
    intercept = np.mean(DAYS**2) / (6 * np.var(DAYS))
    assert_allclose(np.diag(covariance), [np.inf, np.inf, intercept], 1e-6)


def test_a_parameter_at_its_bound_is_warned_of():
    estimator = Estimator(by_day(2.0, edit=lambda m: m.a.setub(17)), "SSE_weighted")
    with pytest.warns(PyestimWarning, match="bound"):
        covariance = estimator.cov_est()
    jacobian = slopes(estimator.theta_est()[1])
    assert_allclose(covariance, 4 * np.linalg.inv(jacobian.T @ jacobian), 1e-5)
    assert np.isnan(estimator.cov_est("reduced_hessian").loc["a", "a"])


def test_calc_cov_comes_last_and_uses_cov_n():
    estimator = Estimator(oxygen_by_day(), "SSE")
    _, theta, values, covariance = estimator.theta_est("ef_ipopt", ["y"], calc_cov=True, cov_n=6)
    assert_allclose(values["y"], misfit(theta.to_numpy()) + DEMAND, 1e-9)
    assert_allclose(np.sqrt(np.diag(covariance)), [2.511134, 0.2047826], 1e-6)
    with pytest.warns(PyestimWarning, match="cov_n gives 10"):
        assert_allclose(estimator.theta_est(calc_cov=True, cov_n=10)[2], covariance / 2)


@pytest.mark.parametrize("rows", [[[0.3, 1], [1, 40]], [[0.3, 0], [0, 0]], [[1, 2], [2, 4]]])
@pytest.mark.parametrize(("objective", "sigma"), [("SSE", None), ("SSE", 2), ("SSE_weighted", 2)])
def test_regularization_adds_its_term_to_the_mean(rows, objective, sigma):
    reference, weighted = np.array([20, 0.8]), objective == "SSE_weighted"
    values, vectors = np.linalg.eigh(0.5 * np.array(rows))
    root = (vectors * np.sqrt(np.abs(values))).T

    def residuals(theta, sample=range(6)):
        data = misfit(theta, list(sample)) / (sigma if weighted else 1) / np.sqrt(len(sample))
        return np.concatenate([data, root @ (theta - reference)])

    given = {"prior_FIM": information(rows), "theta_ref": {"k": 0.8, "a": 20}}
    estimator = Estimator(
        by_day(sigma), objective, regularization="L2", regularization_weight=0.5, **given
    )
    value, theta = estimator.theta_est()
    expected = scipy_fit(residuals)
    assert_allclose(theta, expected, 1e-6)
    assert value == pytest.approx((residuals(expected) ** 2).sum() / (2 if weighted else 1))
    assert_allclose(estimator.fit.theta, expected, 1e-6)
    smaller = estimator.theta_est_leaveNout(2, 1, seed=0, return_samples=True)
    kept = np.setdiff1d(range(6), smaller["lNo"][0])
    assert_allclose(smaller[["a", "k"]], [scipy_fit(lambda t: residuals(t, kept))], 1e-6)

    data = slopes(expected).T @ slopes(expected)
    variance = sigma**2 if sigma else (misfit(expected) ** 2).sum() / 4
    with pytest.warns(PyestimWarning, match="counts prior_FIM"):
        covariance = estimator.cov_est(METHODS[1])
    added = (1 if weighted else 2) * root.T @ root
    assert_allclose(covariance, np.linalg.inv(data / variance + added), 1e-5)
    applied = 6 * root.T @ root / (1 if weighted else variance)
    assert_allclose(estimator.fit.covariance(), np.linalg.inv(data / variance + applied), 1e-5)


def test_regularization_defaults_to_each_experiments_initial_values():
    starts = np.linspace(14, 24, 6)
    experiments = [by_day(start={"a": a, "k": 0.5})[e] for e, a in enumerate(starts)]
    given = {"regularization": "L2", "prior_FIM": pd.DataFrame([[1.0]], ["a"], ["a"])}
    estimator = Estimator(experiments, "SSE", **given)

    def residuals(theta, rows=slice(None)):
        return np.concatenate([misfit(theta, rows), theta[0] - starts[rows]])

    assert estimator.theta_est()[0] == pytest.approx(
        (residuals(scipy_fit(residuals)) ** 2).sum() / 6
    )
    expected = scipy_fit(lambda theta: residuals(theta, slice(5)))
    assert_allclose(estimator.theta_est_leaveNout(1).iloc[0], expected, 1e-6)


def test_a_regularized_fit_can_be_saved_and_loaded(tmp_path):
    given = {"regularization": "L2", "prior_FIM": information([[0.3, 1], [1, 40]])}
    fit = Estimator(by_day(2.0), "SSE_weighted", **given).fit
    fit.save(tmp_path / "fit.json")
    loaded = pyestim.load(tmp_path / "fit.json", by_day(2.0))
    ends = [each.intervals("profile")[["lower", "upper"]] for each in (loaded, fit)]
    assert_allclose(*ends, 1e-6)


def test_regularization_that_has_no_effect_is_warned_of():
    misspelt = pd.DataFrame([[1.0]], ["A"], ["A"])
    with pytest.warns(PyestimWarning, match="rows for A"):
        theta = Estimator(by_day(), "SSE", regularization="L2", prior_FIM=misspelt).theta_est()[1]
    assert_allclose(theta, THETA, 1e-7)


def test_objectives_as_expressions():
    model = Curve(line, {"a": 2, "b": 3}, [0, 1], [1.0, 2.0], 0.5).get_labeled_model()
    model.y.set_values({0: 2, 1: 5})
    assert (pyo.value(parmest.SSE(model)), pyo.value(parmest.SSE_weighted(model))) == (10, 20)
    prior = pd.DataFrame([[2.0, 1], [1, 2]], ["a", "b"], ["a", "b"])
    total = parmest.L2_regularized_objective(
        model, prior, {"a": 1, "b": 1}, 3, parmest.SSE_weighted
    )
    assert pyo.value(total) == pytest.approx(20 + 3 * 14 / 2)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_models_own_objective(sense):
    def edit(m):
        m.cost = pyo.Objective(expr=int(sense) * (7 + parmest.SSE(m)), sense=sense)

    value, theta = Estimator(by_day(edit=edit)).theta_est()
    assert_allclose([value, *theta], [int(sense) * (7 + S / 6), *THETA], 1e-6)


def test_a_custom_objective_may_keep_any_data_in_the_suffix():
    def edit(m):
        m.experiment_outputs = pyo.Suffix()
        m.experiment_outputs[m.y] = {"readings": DEMAND}

    def cost(m):
        return sum((m.y[i] - y) ** 2 for i, y in enumerate(m.experiment_outputs[m.y]["readings"]))

    experiment = oxygen(edit=lambda m: (m.del_component("experiment_outputs"), edit(m)))
    assert Estimator([experiment], cost).theta_est()[0] == pytest.approx(S)


def test_data_reconciliation_returns_the_adjusted_values():
    def splitter(flows):
        m = pyo.ConcreteModel()
        m.flow = pyo.Var(range(3))
        m.feed = pyo.Expression(expr=m.flow[0])
        m.balance = pyo.Constraint(expr=m.flow[0] == m.flow[1] + m.flow[2])
        pyestim.label_unknowns(m, [])
        pyestim.label_outputs(m, m.flow, pd.Series(flows))
        return parmest.Experiment(m)

    estimator = Estimator([splitter([10.3, 6, 4]), splitter([8.0, 5, 3.6])], "SSE")
    value, theta, values = estimator.theta_est(return_values=["feed", "flow"])
    assert value == pytest.approx((0.03 + 0.12) / 2) and theta.empty
    assert_allclose(values["feed"], [10.2, 8.2])
    assert_allclose(values["flow"].tolist(), [[10.2, 6.1, 4.1], [8.2, 4.8, 3.4]])
    assert_allclose(estimator.objective_at_theta()["obj"], [value])


def test_return_values_over_a_continuous_set():
    estimator = Estimator([Series(series_data())], "SSE")
    with pytest.warns(PyestimWarning, match="no model has rates"):
        _, theta, values = estimator.theta_est(return_values=["t", "C[*,A]", "rates"])
    times = np.array(values.loc[0, "t"])
    assert list(values) == ["t", "C[*,A]"] and len(times) == 49
    assert_allclose(values.loc[0, "C[*,A]"], np.exp(-theta["k1"] * times), atol=1e-5)


def test_nested_and_param_unknowns():
    m = pyo.ConcreteModel()
    m.unit = pyo.Block(["x y"])
    m.unit["x y"].a = pyo.Param(initialize=15, mutable=True)
    m.k = pyo.Param([(1, "b")], initialize=0.5, mutable=True)
    m.y = pyo.Expression(DAYS, rule=lambda m, t: m.unit["x y"].a * (1 - pyo.exp(-m.k[1, "b"] * t)))
    pyestim.label_unknowns(m, [m.unit["x y"].a, m.k])
    pyestim.label_outputs(m, m.y, pd.Series(DEMAND, DAYS))
    estimator = Estimator([parmest.Experiment(m)], "SSE")
    assert dict(estimator.theta_est()[1]) == pytest.approx(
        {"unit[x y].a": THETA[0], "k[1,b]": THETA[1]}
    )
    swept = estimator.objective_at_theta(pd.DataFrame({"k[1,'b']": [1], "unit['x y'].a": [20]}))
    assert swept["obj"][0] == pytest.approx((misfit([20, 1]) ** 2).sum())
    assert pyo.value(estimator.ef_instance.Obj) == pytest.approx(S)
    assert m.k[1, "b"].value == 0.5


def test_bootstrap_rows_are_fits_of_their_samples():
    estimator = Estimator(oxygen_by_day(), "SSE")
    table = estimator.theta_est_bootstrap(8, seed=3, return_samples=True)
    assert list(table) == ["a", "k", "samples"]
    for a, k, sample in table.itertuples(index=False):
        assert len(sample) == 6 and sample == sorted(sample) and len(set(sample)) > 2
        assert_allclose([a, k], scipy_fit(lambda t, rows=sample: misfit(t, rows)), 1e-6)
    np.random.seed(3)
    pd.testing.assert_frame_equal(estimator.theta_est_bootstrap(8), table[["a", "k"]])


def test_a_refit_without_a_finite_optimum_stops_where_its_plateau_begins():
    estimator = Estimator(oxygen_by_day(), "SSE")
    with pytest.warns(PyestimWarning, match="rows 31 set no limit to k"):
        a, k, sample = estimator.theta_est_bootstrap(32, seed=4581, return_samples=True).iloc[31]
    assert a == pytest.approx(DEMAND[sample].mean())
    excess = (misfit([a, k], sample) ** 2).mean() / DEMAND[sample].var() - 1
    assert 5e-10 < excess <= 1e-9


def test_leave_out_tries_every_combination():
    with pytest.warns(PyestimWarning, match="rows 14 set no limit to k"):
        table = Estimator(oxygen_by_day(), "SSE").theta_est_leaveNout(2, return_samples=True)
    assert [tuple(out) for out in table["lNo"]] == list(itertools.combinations(range(6), 2))[::-1]
    assert_allclose(
        table.loc[0, ["a", "k"]].tolist(), scipy_fit(lambda t: misfit(t, slice(4))), 1e-6
    )


def test_failed_refits_are_nan_and_reported():
    # Without the last point, the best slope is at infinity.
    points = [(1, -1.0), (2, -1.0), (3, 5.0)]
    experiments = [Curve(lambda m, x: x * m.a**-0.01, {"a": 1}, [x], [y]) for x, y in points]
    estimator = Estimator(experiments, "SSE", solver_options={"max_iter": 40})
    with pytest.warns(PyestimWarning, match="1 of 3 refits failed"):
        table = estimator.theta_est_leaveNout(1)
    assert_allclose(table["a"] ** -0.01, [np.nan, 14 / 10, 13 / 13], 1e-6)
    assert estimator.confidence_region_test(table, "Rect", [0.9])[0.9].tolist() == [
        False,
        True,
        True,
    ]


def test_leave_out_bootstrap_test_says_that_it_leaves_nothing_out():
    estimator = Estimator(by_day(edit=lambda m: m.k.setub(2)), "SSE")
    with pytest.warns(PyestimWarning, match=r"fit\.leave_out"):
        results = estimator.leaveNout_bootstrap_test(3, 2, 10, "Rect", [0.5, 0.99], seed=1)
    assert [len(sample) for sample, _, _ in results] == [3, 3]
    _, tested, trained = results[1]
    assert list(tested) == list(trained) == ["a", "k", 0.5, 0.99] and len(trained) == 10
    assert_allclose(tested[["a", "k"]], [THETA], 1e-7)


def test_objective_at_theta_needs_no_fit_and_omits_infeasible_rows():
    experiments = by_day(edit=lambda m: m.y.setlb(0))
    estimator = Estimator(experiments, "SSE", solver_options={"max_iter": 0})
    with pytest.raises(pyestim.FitError):
        estimator.theta_est()
    rows = pd.DataFrame({"k": [0.3, 0.5, 1.0], "a": [20, -5, 10]}, index=[7, 8, 9])
    with pytest.warns(PyestimWarning, match=r"1 of 3 rows \(1 infeasible\).* rows 8"):
        table = estimator.objective_at_theta(rows)
    expected = [[*theta, np.mean(misfit(theta) ** 2)] for theta in ([20, 0.3], [10, 1], [15, 0.5])]
    assert list(table) == ["a", "k", "obj"] and list(table.index) == [0, 1]
    assert_allclose(table, expected[:2])
    assert_allclose(estimator.objective_at_theta(), expected[2:])
    with pytest.warns(PyestimWarning, match="initial values"):
        assert estimator.ef_instance.parmest_theta["a"].value == 15
    estimator.solver_options = None
    assert_allclose(estimator.theta_est()[1], THETA, 1e-7)


def test_likelihood_ratio_thresholds():
    table = pd.DataFrame({"a": [1, 2, 3], "k": 1, "obj": [5.0, 8.0, 11.0]})
    estimator = Estimator(oxygen_by_day(), "SSE")
    marked, limits = estimator.likelihood_ratio_test(table, 4, [0.8, 0.95], return_thresholds=True)
    assert limits.to_dict() == pytest.approx({a: 4 - 2 * np.log(1 - a) for a in (0.8, 0.95)})
    assert marked[[0.8, 0.95]].to_numpy().tolist() == [[True, True], [False, True], [False, False]]
    assert list(table) == ["a", "k", "obj"]


@pytest.mark.parametrize(
    ("experiment", "fault"),
    [
        (Curve(lambda m, x: m.a * x, {"a": 1}, [1], [2]), "two parameters, where there are 1"),
        (oxygen(), "4 measurements, one for each experiment, where there are 24"),
    ],
)
def test_likelihood_ratio_warns_once_where_its_assumptions_fail(experiment, fault):
    estimator, table = Estimator([experiment] * 4, "SSE"), pd.DataFrame({"obj": [1.0]})
    with pytest.warns(PyestimWarning, match=fault + r".*fit\.likelihood_ratio"):
        estimator.likelihood_ratio_test(table, 1.0, [0.9])
    limits = estimator.likelihood_ratio_test(table, 1.0, [0.9], True)[1]
    assert limits[0.9] == pytest.approx(1 + np.log(10))


@pytest.mark.parametrize("distribution", ["MVN", "KDE", "Rect"])
def test_confidence_regions(distribution):
    cloud = pd.DataFrame(
        np.random.default_rng(0).normal([5, 0], [1, 3], (200, 2)), columns=["a", "k"]
    )
    others = pd.DataFrame({"k": [0, 0], "a": [5, 11]})
    trained, tested = Estimator([oxygen()], "SSE").confidence_region_test(
        cloud, distribution, [0.8], others
    )
    assert tested[0.8].tolist() == [True, False]
    if distribution == "Rect":
        expected = (stats.zscore(cloud, ddof=1) ** 2 < stats.f.ppf(0.8, 1, 199)).all(axis=1)
    else:
        gaps = cloud.to_numpy()[:, None] - np.array(
            cloud if distribution == "KDE" else [cloud.mean()]
        )
        distances = np.einsum("ijk,kl,ijl->ij", gaps, np.linalg.inv(cloud.cov()), gaps)
        heights = np.exp(-distances * 200 ** (1 / 3) / 2).sum(axis=1)
        expected = stats.rankdata(heights) > 40
    assert trained[0.8].tolist() == list(expected)


def test_models_are_built_once_until_others_are_assigned():
    built = []
    estimator = Estimator(by_day(edit=built.append), "SSE")
    estimator.theta_est(return_values=["y"])
    estimator.cov_est()
    estimator.theta_est_bootstrap(3, seed=0)
    estimator.objective_at_theta()
    assert estimator.ef_instance is estimator.ef_instance and len(built) == 6
    estimator.exp_list = estimator.exp_list[:4]
    assert_allclose(estimator.theta_est()[1], scipy_fit(lambda t: misfit(t, slice(4))), 1e-6)


def test_ef_instance_is_the_whole_problem_at_its_optimum():
    given = {"regularization": "L2", "prior_FIM": information([[0.3, 1], [1, 40]])}
    estimator = Estimator(by_day(0.1 * DEMAND), "SSE_weighted", **given)
    (value, theta), model = estimator.theta_est(), estimator.ef_instance
    blocks = [model.exp_scenarios[e] for e in model.scenario_indices]
    assert_allclose([b.y[0].value for b in blocks], misfit(theta.to_numpy()) + DEMAND)
    assert np.mean([pyo.value(b.Total_Cost_Objective) for b in blocks]) == pytest.approx(value)
    assert pyo.value(model.Obj) == pytest.approx(value)
    model.parmest_theta["a"] = blocks[0].a.value = 10
    pyo.assert_optimal_termination(pyo.SolverFactory("pyestim.ipopt").solve(model))
    assert model.parmest_theta.extract_values() == pytest.approx(dict(theta))


def test_tee_and_diagnostic_mode_print(capfd):
    Estimator(oxygen_by_day(), "SSE").theta_est()
    assert capfd.readouterr().out == ""
    Estimator(oxygen_by_day(), "SSE", tee=True).theta_est()
    assert "Optimal Solution Found" in capfd.readouterr().out
    Estimator(oxygen_by_day(), "SSE", diagnostic_mode=True).theta_est()
    assert "19.1" in capfd.readouterr().out


@pytest.mark.parametrize("form", ["rows", "frames", "dicts", "files"])
def test_older_interface_takes_every_form_of_data(form, tmp_path):
    dicts = parmest.group_data(TABLE, "day")
    files = [tmp_path / f"{i}.json" for i in range(6)]
    for path, content in zip(files, dicts, strict=True):
        path.write_text(json.dumps(content))
    forms = {"rows": TABLE, "frames": [TABLE[:2], TABLE[2:]], "dicts": dicts}
    data = forms.get(form, [str(path) for path in files])
    estimator = Estimator(demand_model, data, ["p"], demand_cost)
    value, theta, covariance = estimator.theta_est(calc_cov=True, cov_n=6)
    assert list(theta.index) == ["p[a]", "p[k]"]
    assert_allclose([value, *theta], [S / len(data), *THETA], 1e-7)
    assert_allclose(np.sqrt(np.diag(covariance)), [2.511134, 0.2047826], 1e-6)
    assert estimator.ef_instance.Scenario1.p["k"].value == theta["p[k]"]
    assert pyo.value(estimator.pest_deprecated.ef_instance.EF_Obj) == pytest.approx(value)


def test_older_interface_with_one_experiment_and_the_models_own_costs():
    def build(data):
        m = demand_model(data)
        m.FirstStageCost = pyo.Expression(expr=(m.p["a"] - 10) ** 2)
        m.SecondStageCost = pyo.Expression(expr=demand_cost(m, data))
        m.total = pyo.Objective(expr=m.FirstStageCost + m.SecondStageCost)
        return m

    estimator = Estimator(model_function=build, data=[TABLE], theta_names=["p['k']", "p[a]"])
    expected = scipy_fit(lambda theta: np.append(misfit(theta), theta[0] - 10))
    assert_allclose(estimator.theta_est()[1], expected[::-1], 1e-6)
    assert estimator.ef_instance.p["a"].value == pytest.approx(expected[0])
    table = estimator.objective_at_theta(pd.DataFrame({"p['a']": [20], "p['k']": [1]}), True)
    assert list(table) == ["p['a']", "p['k']", "obj"]
    assert table["obj"][0] == pytest.approx((misfit([20, 1]) ** 2).sum())


def test_older_leave_out_bootstrap_test_does_leave_out():
    estimator = Estimator(demand_model, TABLE, ["p[a]"], demand_cost)
    shape = 1 - np.exp(-0.5 * DAYS)
    for sample, tested, trained in estimator.leaveNout_bootstrap_test(4, None, 5, "MVN", [0.9], 0):
        assert tested["p[a]"][0] == pytest.approx(
            np.average((DEMAND / shape)[sample], 0, shape[sample] ** 2)
        )
        rest = np.setdiff1d(range(6), sample)
        assert_allclose(trained["p[a]"], np.average((DEMAND / shape)[rest], 0, shape[rest] ** 2))


def test_group_data():
    data = pd.DataFrame({"run": [2, 1, 2], "T": [300.0, 280, 310], "c": [1, 2, 3]})
    assert parmest.group_data(data, "run", ["T"]) == [
        {"run": [1], "T": 280, "c": [2]},
        {"run": [2, 2], "T": 305, "c": [1, 3]},
    ]


def test_scenarios(tmp_path):
    lines = [Curve(line, {"a": 0, "b": 0}, [0, 1], [b, a + b]) for a, b in [(1, 2), (3, 4), (5, 9)]]
    creator = scenariocreator.ScenarioCreator(Estimator(lines, "SSE"), "ipopt")
    scenarios = scenariocreator.ScenarioSet("all")
    creator.ScenariosFromExperiments(scenarios)
    creator.ScenariosFromBootstrap(scenarios, 2, seed=0)
    assert scenarios.ScenarioNumber(1).ThetaVals == pytest.approx({"a": 3, "b": 4})
    scenarios.write_csv(tmp_path / "all.csv")
    table = pd.read_csv(tmp_path / "all.csv", index_col="Name")
    assert list(table) == ["Probability", "a", "b"]
    assert list(table.index) == ["ExpScen0", "ExpScen1", "ExpScen2", "Bootstrap0", "Bootstrap1"]
    assert_allclose(table, [[1 / 3, 1, 2], [1 / 3, 3, 4], [1 / 3, 5, 9], [0.5, 3, 5], [0.5, 3, 5]])


def test_scenarios_from_too_little_data_are_warned_of():
    creator = scenariocreator.ScenarioCreator(Estimator(oxygen_by_day(), "SSE"), "ipopt")
    scenarios = scenariocreator.ScenarioSet("")
    with pytest.warns(PyestimWarning, match="do not determine"):
        creator.ScenariosFromExperiments(scenarios)
    found = [list(scenario.ThetaVals.values()) for scenario in scenarios.ScensIterator()]
    assert_allclose([misfit(theta, e) for e, theta in enumerate(found)], np.zeros(6), atol=1e-6)


def plain(sigma=None, objective="SSE", **more):
    return Estimator(by_day(sigma), objective, **more)


def regularized(rows, **more):
    return plain(regularization="L2", prior_FIM=information(rows), **more)


def without(suffix):
    return Estimator(by_day(1.0, edit=lambda m: m.del_component(suffix)), "SSE_weighted")


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda: Estimator(oxygen(), "SSE"), AssertionError, "list of experiments"),
        (lambda: Estimator([object()], "SSE"), AttributeError, "'0'.*get_labeled_model"),
        (lambda: without("unknown_parameters"), AttributeError, "'0'.*unknown_parameters"),
        (lambda: without("experiment_outputs"), AttributeError, "'0'.*experiment_outputs"),
        (lambda: without("measurement_error").theta_est(), AttributeError, "measurement_error"),
        (lambda: plain(objective=None), AttributeError, "no obj_function"),
        (lambda: plain(objective="sse"), ValueError, "Did you mean 'SSE'"),
        (lambda: plain([1, 1, None, 1, 1, 1], "SSE_weighted").theta_est(), ValueError, "'2'"),
        (lambda: plain([1, 1, None, 1, 1, 1]).cov_est(), ValueError, r"'2'.*y\[0\]"),
        (lambda: plain().theta_est(solver="k_aug"), RuntimeError, "ef_ipopt"),
        (lambda: plain().theta_est(calc_cov=True), AssertionError, "cov_n"),
        (lambda: plain().theta_est(calc_cov=True, cov_n=2), AssertionError, "greater than"),
        (lambda: plain().theta_est(return_values="y"), AssertionError, "list of names"),
        (lambda: plain().cov_est("hessian"), ValueError, "reduced_hessian"),
        (lambda: plain().cov_est(step=1), TypeError, "float"),
        (lambda: plain(objective=lambda m: parmest.SSE(m)).cov_est(), ValueError, "fit.covariance"),
        (lambda: Estimator(by_day()[:2], "SSE").cov_est(), AssertionError, "greater than"),
        (lambda: plain().theta_est_bootstrap(5, 2), RuntimeError, "fit.bootstrap"),
        (lambda: plain().theta_est_bootstrap(5, 7, False), ValueError, "from 1 to 6"),
        (lambda: plain().theta_est_leaveNout(6), AssertionError, "lNo"),
        (lambda: plain().objective_at_theta(TABLE), ValueError, "do not match"),
        (lambda: plain().objective_at_theta(information([[1, np.nan]] * 2)), ValueError, "for k"),
        (lambda: plain().confidence_region_test(TABLE, "Box", [0.9]), AssertionError, "Rect"),
        (lambda: plain().confidence_region_test(TABLE, "MVN", [90]), AssertionError, "0 to 1"),
        (lambda: plain(regularization_weight=2), ValueError, "regularization is set"),
        (lambda: plain(regularization="L2"), ValueError, "prior_FIM"),
        (lambda: regularized([[1, 2], [0, 1]]), ValueError, "symmetric"),
        (lambda: regularized([[1, 2], [2, 1]]), ValueError, "semi-definite"),
        (lambda: regularized(np.eye(2), regularization_weight=-1), ValueError, "nonnegative"),
        (lambda: regularized(np.eye(2), theta_ref=[1, 2]), TypeError, "dict"),
        (lambda: regularized(np.eye(2), theta_ref={"a": 1}).theta_est(), ValueError, "'k'"),
        (lambda: Estimator(demand_model, {"day": 1}, ["p"]), AssertionError, "list of dicts"),
        (lambda: Estimator(demand_model, ["absent"], ["p"]).theta_est(), RuntimeError, "absent"),
        (lambda: Estimator(demand_model, TABLE, ["P"]).theta_est(), AttributeError, "mean 'p'"),
    ],
)
def test_errors_are_both_parmests_kind_and_ours(call, kind, words):
    with pytest.raises(kind, match=words) as caught:
        call()
    assert isinstance(caught.value, PyestimError)


def test_the_extensive_form_exists_only_after_a_fit():
    estimator = Estimator(by_day(), "SSE")
    assert not hasattr(estimator, "ef_instance")
    estimator.theta_est()
    assert estimator.ef_instance.Scenario1.y[0].value == pytest.approx(misfit(THETA)[1] + DEMAND[1])


def test_the_older_interface_keeps_its_model():
    older = Estimator(demand_model, [TABLE], ["p"], demand_cost)
    older.theta_est()
    assert older.pest_deprecated.parmest_model.p["k"].value == pytest.approx(THETA[1])


@pytest.mark.parametrize("method", METHODS[:2])
def test_the_covariance_at_other_values(method):
    theta = {"a": 20.0, "k": 0.4}
    expected = 4 * np.linalg.inv(slopes([20, 0.4]).T @ slopes([20, 0.4]))
    estimator = Estimator(by_day(2), "SSE_weighted")
    estimator.theta_est()
    estimator.estimated_theta = theta
    assert_allclose(estimator.cov_est(method), expected, rtol=1e-4)
    arguments = (method, parmest.SSE, theta, 1e-3, "ipopt", False)
    assert_allclose(parmest.compute_covariance_matrix(by_day(2), *arguments), expected, rtol=1e-4)
    unlabelled = parmest.compute_covariance_matrix(by_day(), *arguments, estimated_var=4.0)
    assert_allclose(unlabelled, expected, rtol=1e-4)


def test_validate_experiment_outputs():
    m = pyo.ConcreteModel()
    m.a, m.b, m.c = pyo.Var([0, 1]), pyo.Var([0, 1]), pyo.Var([0, 2])
    parmest.validate_experiment_outputs([*m.a.values(), *m.b.values()])
    with pytest.raises(AssertionError, match="a and c differ"):
        parmest.validate_experiment_outputs([*m.a.values(), *m.c.values()])

"""Kinds of model and the arguments of `fit`, against SciPy and closed forms."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import (
    DAYS,
    DEMAND,
    Curve,
    Series,
    doubtful_data,
    line,
    oxygen,
    oxygen_by_day,
    saturation,
    scipy_fit,
    series_data,
    series_exact,
)
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pytest import approx
from scipy import integrate, optimize, stats

import pyestim

THETA, STDERR = [19.1425753, 0.5310914], [2.4959173, 0.2030821]
METHODS = ["gauss_newton", "reduced_hessian", "finite_difference"]


def kinds(fit):
    return [diagnostic.kind for diagnostic in fit.diagnostics]


def nested_model():
    """Parameters on a sub-block, as a mutable Param and a fixed element; outputs as Expressions."""
    m = pyo.ConcreteModel()
    m.unit = pyo.Block([1])
    m.unit[1].a = pyo.Param(initialize=15, mutable=True)
    m.unit[1].k = pyo.Var(["fast", "slow"], initialize=0.5)
    m.unit[1].k.fix()
    m.y = pyo.Expression(
        DAYS.tolist(), rule=lambda m, t: m.unit[1].a * (1 - pyo.exp(-m.unit[1].k["slow"] * t))
    )
    m.off = pyo.Block()
    m.off.never = pyo.Constraint(expr=m.unit[1].k["slow"] == 99)
    m.alias = pyo.Reference(m.off.never)
    m.off.deactivate()
    m.profit = pyo.Objective(expr=m.y[1], sense=pyo.maximize)
    m.unknown_parameters = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.unknown_parameters.update(
        (c, pyo.ComponentUID(c)) for c in [m.unit[1].a, m.unit[1].k["slow"]]
    )
    m.experiment_outputs = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.experiment_outputs.update(zip(pyo.Reference(m.y[:]).values(), DEMAND, strict=True))
    return m


def test_a_parmest_class_is_asked_once_and_its_model_is_not_changed(capfd):
    from pyomo.contrib.parmest.experiment import Experiment

    class Counted(Experiment):
        calls = 0

        def get_labeled_model(self):
            self.calls += 1
            return self.model

    experiment = Counted(nested_model())
    experiment.model.pprint()
    before = capfd.readouterr()
    fit = pyestim.fit([experiment])
    solved = fit.models()[0]
    fit.predict("y")
    assert capfd.readouterr() == ("", "")
    experiment.model.pprint()
    assert (capfd.readouterr(), experiment.calls) == (before, 1)
    assert fit.theta.to_dict() == approx({"unit[1].a": THETA[0], "unit[1].k[slow]": THETA[1]})
    assert [pyo.value(y) for y in solved.y.values()] == approx(list(fit.residuals["predicted"]))


def test_one_model_that_each_experiment_alters():
    m = pyo.ConcreteModel()
    m.a, m.k, m.t = pyo.Var(initialize=15), pyo.Var(initialize=0.5), pyo.Param(mutable=True)
    m.y = pyo.Expression(expr=saturation(m, m.t))
    pyestim.label_unknowns(m, [m.a, m.k])
    m.label = pyo.Param(mutable=True)  # in no equation
    m.experiment_outputs = pyo.Suffix()

    class Day:
        def __init__(self, t, y):
            self.t, self.y = t, y

        def get_labeled_model(self):
            m.t, m.label, m.experiment_outputs[m.y] = self.t, self.y, self.y
            return m

    fit = pyestim.fit(map(Day, DAYS, DEMAND))
    assert list(fit.theta) == approx(THETA)
    assert [model.t.value for model in fit.models()] == list(DAYS)
    assert fit.predict(lambda m: m.k * m.label, 2)["predicted"][0] == approx(THETA[1] * DEMAND[2])


@doubtful_data
def test_different_models_share_the_union_of_unknowns_and_the_narrowest_bounds():
    x = np.arange(1.0, 6)
    first = Curve(line, {"a": 1, "b": 0}, x, 2 * x + np.cos(x), edit=lambda m: m.a.setub(9))
    second = Curve(
        lambda m, x: m.c * x**2 + m.a, {"c": 1, "a": 1}, x, x**2 / 2 + 2 + np.sin(x),
        edit=lambda m: m.a.setlb(-3),
    )  # fmt: skip
    fit = pyestim.fit([first, second])
    design = np.block([[np.c_[x, x**0, 0 * x]], [np.c_[x**0, 0 * x, x**2]]])
    expected = np.linalg.lstsq(design, np.r_[first.y, second.y], rcond=None)[0]
    assert fit.theta.to_dict() == approx(dict(zip("abc", expected, strict=True)))
    assert fit.jacobian.to_numpy() == approx(design)
    second.edit = lambda m: m.a.setlb(3)
    assert pyestim.fit([first, second]).theta["a"] == 3


@pytest.mark.parametrize("data_unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("time_unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("held", [False, True], ids=["free", "held by an inequality"])
def test_units_do_not_matter(data_unit, time_unit, held):
    def fitted(data, time):
        def cap(m):
            m.cap = pyo.Constraint(expr=m.y[5] <= (17 if held else 1e3) * data)

        start = {"a": 15 * data, "k": 0.5 / time}
        return pyestim.fit([Curve(saturation, start, DAYS * time, DEMAND * data, edit=cap)])

    fit, plain, unit = fitted(data_unit, time_unit), fitted(1, 1), [data_unit, 1 / time_unit]
    assert list(fit.theta / unit) == approx(list(plain.theta), rel=1e-6)
    for method in METHODS:
        assert list(fit.stderr(method) / unit) == approx(list(plain.stderr(method)), rel=1e-5)
    assert kinds(fit) == ["active_constraint"] * held


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter_to_a_dae_or_to_a_start_that_ignores_them(unit):
    plain = pyestim.fit([Series(series_data())])
    data = {name: unit * values for name, values in series_data().items()}
    fit = pyestim.fit([Series(data, a0=unit)])
    assert list(fit.theta) == approx(list(plain.theta), rel=1e-7)
    assert list(fit.stderr()) == approx(list(plain.stderr()), rel=1e-7)
    fit = pyestim.fit([Curve(saturation, {"a": 15, "k": 0.5}, DAYS, DEMAND * unit)])
    assert list(fit.theta / [unit, 1]) == approx(THETA)


def test_start_fixed_bounds_and_log_scale():
    shape = 1 - np.exp(-DAYS)
    conditional = shape @ DEMAND / (shape @ shape)
    fit = pyestim.fit([oxygen()], fixed={"k": 1})
    assert (*fit.theta, fit.dof, fit.stderr()["k"]) == approx((conditional, 1, 5, 0))
    assert fit.stderr()["a"] == approx(fit.sigma / np.linalg.norm(shape))
    assert list(fit.intervals()["status"]) == ["ok", "fixed"]
    assert list(pyestim.fit([oxygen()], bounds={"k": (1, None)}).theta) == approx([conditional, 1])
    fit = pyestim.fit([oxygen()], start={"a": 1e3, "k": 1e-3}, log_scale=["a", "k"])
    assert (*fit.theta, *fit.stderr()) == approx((*THETA, *STDERR))


def test_verbose_and_options_reach_ipopt(capfd):
    pyestim.fit([oxygen()], verbose=True, options={"tol": 1e-7, "print_user_options": "yes"})
    printed = capfd.readouterr().out
    assert "Optimal Solution Found" in printed
    assert "tol = 1e-07" in printed


@doubtful_data
def test_likelihood_and_tables():
    fit = pyestim.fit([oxygen(name="lake")])
    table = fit.residuals
    assert list(table) == [
        *("experiment", "output", "index", "measured", "predicted", "residual", "standardized"),
        *("leverage", "cooks_distance"),
    ]
    assert list(table.iloc[1, :4]) == ["lake", "y[*]", 1, 10.3]
    assert (table["standardized"] ** 2).sum() == approx(4)
    expected = stats.norm.logpdf(table["residual"], scale=np.sqrt(fit.sse / 6)).sum()
    assert (fit.log_likelihood, fit.aic) == approx((expected, 6 - 2 * expected))
    assert fit.bic == approx(3 * np.log(6) - 2 * expected)
    assert list(fit.margin_of_error(0.9)) == approx(stats.t.ppf(0.95, 4) * np.array(STDERR))
    assert list(fit.margin_of_error(distribution="normal")) == approx(1.959964 * np.array(STDERR))
    known = pyestim.fit([oxygen(2.0)])
    assert known.log_likelihood == approx(stats.norm.logpdf(table["residual"], scale=2).sum())
    assert known.aic == approx(4 - 2 * known.log_likelihood)


def test_results_cannot_be_changed():
    fit = pyestim.fit([oxygen()])
    for table in (fit.theta, fit.covariance(), fit.jacobian):
        table.iloc[0] = 0
    assert fit.theta["a"] == approx(THETA[0])
    assert fit.covariance().iloc[0, 0] == approx(STDERR[0] ** 2)
    with pytest.raises(AttributeError):
        fit.sse = 0


@pytest.mark.parametrize(
    ("mesh", "accuracy"),
    [
        (("dae.collocation", {"nfe": 20, "ncp": 5}), 1e-6),
        (("dae.collocation", {"nfe": 20, "ncp": 5, "scheme": "LAGRANGE-LEGENDRE"}), 1e-6),
        (("dae.finite_difference", {"nfe": 1000}), 1e-2),
        (("dae.finite_difference", {"nfe": 1000, "scheme": "FORWARD"}), 1e-2),
    ],
)
def test_an_ode_sampled_off_the_mesh_matches_its_closed_form(mesh, accuracy):
    data = series_data()
    times, values = data["A"].index.to_numpy(), np.r_[data["A"], data["B"]]
    theta, stderr = scipy_fit(lambda k: np.concatenate(series_exact(times, *k)) - values, [1, 0.1])
    fit = pyestim.fit([Series(data, mesh=mesh)])
    assert list(fit.theta) == approx(theta, rel=accuracy)
    assert list(fit.stderr()) == approx(stderr, rel=2 * accuracy)
    assert fit.diagnostics == ()  # although B starts on its bound


def test_an_integral_as_an_output():
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(bounds=(0, 2)), pyo.Var(initialize=1)
    m.c = pyo.Var(m.t)
    m.dc = DerivativeVar(m.c)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == -m.k * m.c[t])
    m.c[0].fix(1)
    m.area = Integral(m.t, rule=lambda m, t: m.c[t])
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=150, ncp=3)
    pyestim.label_unknowns(m, m.k)
    area = (1 - np.exp(-2 * 0.7)) / 0.7
    pyestim.label_outputs(m, m.area, [area - 0.01, area + 0.01])
    assert pyestim.fit(pyestim.Experiment(m)).theta["k"] == approx(0.7, rel=1e-4)


def ode_experiment(rates, initial, start, horizon, data, nfe, guess=None):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=horizon)
    m.p = pyo.Var(range(len(start)), initialize=dict(enumerate(start)), bounds=(0, None))
    m.x = pyo.Var(m.t, range(len(initial)), initialize=guess)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.ode = pyo.Constraint(
        m.t,
        range(len(initial)),
        rule=lambda m, t, i: m.dx[t, i] == rates([m.x[t, j] for j in range(len(initial))], m.p)[i],
    )
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=nfe, ncp=4)
    pyestim.label_unknowns(m, m.p)
    for i, value in enumerate(initial):
        m.x[0, i].fix(value)
        pyestim.label_outputs(m, m.x[:, i], data[i])
    return pyestim.Experiment(m)


@pytest.mark.parametrize("guess", [None, 0, 0.5])
@pytest.mark.parametrize(
    ("rates", "initial", "truth", "start", "horizon", "nfe"),
    [
        (lambda x, p: [p[0] * x[0] * (1 - x[0] / p[1])], [1e-6], [1, 2], [1.3, 1], [0, 30], 40),
        (
            lambda x, p: [x[0] * (p[0] - p[1] * x[1]), x[1] * (p[2] * x[0] - 1)],
            [1, 0.5], [1.2, 0.9, 0.7], [1, 1, 1], [0, 10], 40,
        ),
        (
            lambda x, p: [
                -p[0] * x[0] + 1e4 * x[1] * x[2],
                p[0] * x[0] - 1e4 * x[1] * x[2] - p[1] * x[1] ** 2,
                p[1] * x[1] ** 2,
            ],
            [1, 0, 0], [0.04, 3e7], [0.1, 1e7], [0, *np.geomspace(1e-4, 100, 40).round(6)], 40,
        ),
    ],
    ids=["autocatalytic", "oscillating", "stiff"],
)  # fmt: skip
def test_hard_odes_from_poor_states(rates, initial, truth, start, horizon, nfe, guess):
    times = np.linspace(0, horizon[-1], 14)[1:-1]
    exact = integrate.solve_ivp(
        lambda t, x: rates(x, truth),
        (0, times[-1]),
        initial,
        "LSODA",
        times,
        rtol=1e-11,
        atol=1e-15,
    )
    data = [pd.Series(row, times) for row in exact.y]
    fit = pyestim.fit([ode_experiment(rates, initial, start, horizon, data, nfe, guess)])
    assert list(fit.theta) == approx(truth, rel=2e-3)


@pytest.mark.parametrize("form", ["inequality", "ranged", "state bound", "equation"])
@doubtful_data
def test_a_binding_constraint_gives_the_errors_of_the_restricted_model(form):
    def restrict(m):
        if form == "state bound":
            m.y[5].setub(17)
        elif form == "equation":
            m.cap = pyo.Constraint(expr=saturation(m, 7) == 17)
        else:
            m.cap = pyo.Constraint(expr=m.y[5] <= 17 if form == "inequality" else (1, m.y[5], 17))

    def restricted(m, t):
        return 17 * (1 - pyo.exp(-m.k * t)) / (1 - pyo.exp(-7 * m.k))

    fit = pyestim.fit([oxygen(edit=restrict), oxygen(edit=restrict)])
    expected = pyestim.fit([Curve(restricted, {"k": 0.5}, DAYS, DEMAND)] * 2)
    assert (fit.theta["k"], fit.dof) == approx((expected.theta["k"], 11), rel=1e-6)
    for method in METHODS:
        assert fit.stderr(method)["k"] == approx(expected.stderr(method)["k"], rel=1e-5)
    assert kinds(fit) == ["active_constraint", "duplicate_data"]  # It is one run, twice.
    assert ("y[5]" if form == "state bound" else "cap") in fit.diagnostics[0].message


def test_a_bound_that_holds_an_unknown_param_moves_with_it():
    m = pyo.ConcreteModel()
    m.cap = pyo.Param(initialize=1, mutable=True)
    m.x = pyo.Var(bounds=(None, m.cap))
    pyestim.label_unknowns(m, m.cap)
    pyestim.label_outputs(m, m.x, 5)
    pyestim.label_outputs(m, m.cap, 3)
    assert pyestim.fit(pyestim.Experiment(m)).theta["cap"] == approx(4)


def errors_in_variables(x, y):
    m = pyo.ConcreteModel()
    m.a, m.k, m.x, m.y = pyo.Var(initialize=15), pyo.Var(initialize=0.5), pyo.Var(), pyo.Var()
    m.response = pyo.Constraint(expr=m.y == saturation(m, m.x))
    pyestim.label_unknowns(m, [m.a, m.k])
    pyestim.label_outputs(m, m.x, x, sigma=0.1)
    pyestim.label_outputs(m, m.y, y, sigma=0.5)
    return pyestim.Experiment(m)


@pytest.mark.parametrize("count", [12, 210], ids=["first stage", "IPOPT alone"])
def test_errors_in_variables(count):
    rng = np.random.default_rng(1)
    true = np.linspace(0.5, 7, count)
    x = true + rng.normal(0, 0.1, count)
    y = 19 * (1 - np.exp(-0.5 * true)) + rng.normal(0, 0.5, count)

    def residuals(u):
        return np.r_[(u[2:] - x) / 0.1, (u[0] * (1 - np.exp(-u[1] * u[2:])) - y) / 0.5]

    theta, stderr = scipy_fit(residuals, [15, 0.5, *x], known=True)
    fit = pyestim.fit(map(errors_in_variables, x, y))
    assert list(fit.theta) == approx(theta[:2], rel=1e-6)
    assert list(fit.stderr()) == approx(stderr[:2], rel=1e-5)
    assert list(fit.stderr("finite_difference")) == approx(stderr[:2], rel=1e-5)
    assert list(fit.stderr("reduced_hessian")) == approx(stderr[:2], rel=0.03)
    assert (fit.dof, kinds(fit)) == (count - 2, ["reconciled"])
    assert fit.predict("x", 3)["stderr"][0] == approx(stderr[5], rel=1e-5)


def test_data_reconciliation_without_unknowns():
    # The bypass makes two balances that are singular in the unmeasured choice of states.
    balances = np.array([[1, -1, -1, 0], [0, 1, 1, -1]])
    measured, sigma = np.array([101.9, 64.5, 34.7, 98.9]), np.array([1, 2, 0.5, 1.5])
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(range(4), domain=pyo.NonNegativeReals)
    m.node = pyo.Constraint(
        range(2), rule=lambda m, n: sum(int(c) * m.flow[i] for i, c in enumerate(balances[n])) == 0
    )
    pyestim.label_outputs(m, m.flow, pd.Series(measured), sigma=sigma)
    fit = pyestim.fit([pyestim.Experiment(m)])
    variance = np.diag(sigma**2)
    gain = variance @ balances.T @ np.linalg.inv(balances @ variance @ balances.T) @ balances
    assert [v.value for v in fit.models()[0].flow.values()] == approx(measured - gain @ measured)
    assert list(fit.predict()["stderr"]) == approx(np.sqrt(np.diag(variance - gain @ variance)))
    assert (len(fit.theta), fit.dof) == (0, 2)
    assert "reconciled" in str(fit)


@pytest.mark.parametrize(
    "term",
    [
        lambda y, value: ((value - y) / (0.1 * value)) ** 2,
        lambda y, value: 100 / value**2 * (y - value) * (y - value),
    ],
)
def test_a_custom_sum_of_squares_has_valid_errors(term):
    def objective(m):
        return sum(term(y, value) for y, value in m.experiment_outputs.items())

    fit = pyestim.fit([oxygen()], objective=objective)
    assert (*fit.theta, fit.sse) == approx((18.6271715, 0.5200104, 10.615694))
    assert list(fit.stderr()) == approx([2.5675803, 0.1602384])
    assert list(fit.residuals["measured"]) == approx(list(DEMAND))


def test_any_other_objective_is_minimised_but_gets_errors_only_as_a_likelihood():
    def deviance(m):  # -2 log-likelihood of Poisson counts
        return 2 * sum(y - value * pyo.log(y) for y, value in m.experiment_outputs.items())

    def reference(theta):
        y = theta[0] * (1 - np.exp(-theta[1] * DAYS))
        return 2 * np.sum(y - DEMAND * np.log(y))

    best = optimize.minimize(reference, THETA, method="Nelder-Mead", tol=1e-13)
    fit = pyestim.fit([oxygen()], objective=deviance)
    assert (*fit.theta, fit.sse) == approx((*best.x, best.fun), rel=1e-6)
    assert fit.stderr().isna().all()
    assert "no standard errors" in str(fit)

    fit = pyestim.fit([oxygen()], objective=deviance, noise=pyestim.noise.Known())
    hessian = optimize.approx_fprime(
        best.x, lambda t: optimize.approx_fprime(t, reference, 1e-4), 1e-4
    )
    assert list(fit.stderr()) == approx(np.sqrt(np.diag(2 * np.linalg.inv(hessian))), rel=5e-3)
    end = fit.intervals("profile", names="k")["lower"].item()
    at_end = optimize.minimize_scalar(lambda a: reference([a, end]), bounds=(1, 1e3)).fun
    assert at_end - best.fun == approx(stats.chi2.ppf(0.95, 1), rel=1e-4)


def test_a_fractional_order_that_runs_to_depletion():
    times = np.linspace(0.7, 10, 14)
    exact = np.maximum(1 - 0.4 * 0.3 * times, 0) ** 2.5
    data = [pd.Series(exact + np.random.default_rng(0).normal(0, 0.01, 14), times)]
    experiment = ode_experiment(
        lambda x, p: [-p[0] * x[0] ** p[1]], [1], [0.1, 1], [0, 10], data, 30
    )
    experiment.model.x.setlb(0)
    theta, stderr = scipy_fit(
        lambda p: np.maximum(1 - (1 - p[1]) * p[0] * times, 0) ** (1 / (1 - p[1])) - data[0],
        [0.3, 0.6],
    )
    fit = pyestim.fit(experiment)
    assert (*fit.theta, *fit.stderr()) == approx((*theta, *stderr), rel=1e-3)


def test_finite_differences_resolve_a_narrow_peak_far_from_zero():
    x = 1e4 + np.linspace(-0.3, 0.3, 25)
    y = np.exp(-(((x - 1e4) / 0.1) ** 2)) + np.random.default_rng(0).normal(0, 0.02, 25)
    fit = pyestim.fit(
        Curve(lambda m, x: pyo.exp(-(((x - m.c) / m.w) ** 2)), {"c": 1e4, "w": 0.2}, x, y)
    )
    assert list(fit.stderr("finite_difference")) == approx(list(fit.stderr()), rel=1e-5)


def test_predictions_use_the_model_as_it_was_fitted():
    m = oxygen().get_labeled_model()
    fit, unused = (pyestim.fit(pyestim.Experiment(m)) for _ in range(2))
    before = fit.predict()
    m.response.deactivate()
    m.rival = pyo.Constraint(range(6), rule=lambda m, i: m.y[i] == m.a * i)
    pd.testing.assert_frame_equal(fit.predict(), before)
    m.response[2].set_value(m.y[2] == 2 * m.a)
    pd.testing.assert_frame_equal(fit.predict(), before)  # It has kept what it compiled.
    with pytest.raises(pyestim.ModelError, match="changed since the fit"):
        unused.predict()


def test_an_experiment_is_found_by_its_name_before_its_position():
    fit = pyestim.fit(dict(enumerate(oxygen_by_day(), 1)))
    assert [fit.predict("y", which)["experiment"][0] for which in (None, 1, "6")] == ["1", "1", "6"]


def test_arguments_with_units_are_converted():
    units = pyo.units
    m = pyo.ConcreteModel()
    m.a, m.k = pyo.Var(initialize=15, units=units.mg), pyo.Var(initialize=0.5, units=units.day**-1)
    m.y = pyo.Expression(
        range(6), rule=lambda m, i: m.a * (1 - pyo.exp(-m.k * DAYS[i] * units.day))
    )
    pyestim.label_unknowns(m, [m.a, m.k])
    pyestim.label_outputs(m, m.y, pd.Series(DEMAND))
    runs = [pyestim.Experiment(m)]
    assert pyestim.fit(runs, fixed={"a": 0.02 * units.g}).theta["a"] == pytest.approx(20)
    in_pint = {"a": units.pint_registry.Quantity(0.02, "g")}
    assert pyestim.fit(runs, fixed=in_pint).theta["a"] == pytest.approx(20)
    start, bounds = {"k": 0.01 / units.hour}, {"k": (None, 2.8 / units.week)}
    assert pyestim.fit(runs, start=start, bounds=bounds).theta["k"] == pytest.approx(0.4)
    with pytest.raises(pyestim.ArgumentError, match=r"start: k .*cannot be converted"):
        pyestim.fit(runs, start={"k": 2 * units.m})

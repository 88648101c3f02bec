"""A parameter that some models label, and others only use."""

import math

import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import DAYS, DEMAND

import pyestim


def run(labelled, rows=slice(None), name=None):
    m = pyo.ConcreteModel()
    m.a, m.k = pyo.Var(initialize=15), pyo.Param(initialize=0.4, mutable=True)
    m.a.fix()
    m.y = pyo.Expression(DAYS.tolist(), rule=lambda m, t: m.a * (1 - pyo.exp(-m.k * t)))
    pyestim.label_unknowns(m, [m.component(each) for each in labelled])
    pyestim.label_outputs(m, m.y, pd.Series(DEMAND, DAYS).iloc[rows])
    return pyestim.Experiment(m)


def test_a_fit_names_both_experiments():
    runs = {"full": run("ak", slice(0, None, 2)), "partial": run("a", slice(1, None, 2))}
    with pytest.warns(pyestim.PyestimWarning, match=r"k is.*'full'.*'partial'.*k = 0\.4"):
        fit = pyestim.fit(runs)
    assert "partly_labelled" in [finding.kind for finding in fit.diagnostics]
    last = fit.predict("y", experiment="partial")["predicted"].iloc[-1]
    assert last == pytest.approx(fit.theta["a"] * (1 - math.exp(-0.4 * 7)))


def test_a_new_experiment_gets_the_estimate_and_its_error():
    fit = pyestim.fit([run("ak")])
    columns = ["predicted", "lower", "upper"]
    new = fit.predict("y", experiment=run("a"))[columns]
    pd.testing.assert_frame_equal(new, fit.predict("y")[columns], rtol=1e-7)


def test_a_fitted_experiment_that_does_not_use_it_predicts_with_the_estimate():
    m = pyo.ConcreteModel()
    m.a, m.k = pyo.Var(initialize=15), pyo.Param(initialize=0.4, mutable=True)
    pyestim.label_unknowns(m, m.a)
    pyestim.label_outputs(m, m.a, 19.0)
    fit = pyestim.fit({"curve": run("ak"), "limit": pyestim.Experiment(m)})
    (half_life,) = fit.predict(lambda m: math.log(2) / m.k, experiment="limit")["predicted"]
    assert half_life == pytest.approx(math.log(2) / fit.theta["k"])


def test_an_immutable_param_is_named_too_also_by_parmest():
    m = pyo.ConcreteModel()
    m.a, m.k = pyo.Var(initialize=15), pyo.Param(initialize=0.4)
    m.y = pyo.Expression(expr=m.a * (1 - pyo.exp(-m.k * 7)))
    pyestim.label_unknowns(m, m.a)
    pyestim.label_outputs(m, m.y, 19.0)
    runs = [run("ak"), pyestim.Experiment(m)]
    for call in (lambda: pyestim.fit(runs), pyestim.parmest.Estimator(runs, "SSE").theta_est):
        with pytest.warns(pyestim.PyestimWarning, match="k is an unknown.*immutable Param"):
            call()


def test_an_estimate_is_not_given_to_a_component_in_other_units():
    def timer(unit):
        m = pyo.ConcreteModel()
        m.delay = pyo.Var(initialize=1, units=unit)
        pyestim.label_unknowns(m, m.delay)
        pyestim.label_outputs(m, m.delay, [2.0, 2.1, 1.9])
        return pyestim.Experiment(m)

    with pytest.raises(pyestim.ModelError, match=r"delay is in min here.* in s"):
        pyestim.fit(timer(pyo.units.s)).predict(experiment=timer(pyo.units.min))

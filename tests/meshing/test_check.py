"""A fit on the user's mesh measures the error of that mesh."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import doubtful_data
from kinetics import (
    BATCH,
    DATA,
    TIMES,
    TRUTH,
    after_shot,
    after_step,
    assert_right,
    batch,
    chain,
    discretise,
    distance,
    kinds,
    labelled,
    noisy,
    reference,
)
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pytest import approx

import pyestim
from pyestim import PyestimWarning, parmest


def flagged(experiments, **arguments):
    with pytest.warns(PyestimWarning, match="mesh is too coarse"):
        return pyestim.fit(experiments, **arguments)


def errors_trusted(fit, tmp_path):
    fit.report(tmp_path / "report.html")
    after = (tmp_path / "report.html").read_text().split("Can the errors be trusted?")[1]
    return min(("Yes", "No", "In doubt"), key=lambda word: (after + word).index(word))


@pytest.mark.parametrize(
    ("scheme", "nfe"),
    [
        ("BACKWARD", 20),
        ("BACKWARD", 200),
        ("FORWARD", 20),
        ("LAGRANGE-RADAU", 2),
        ("LAGRANGE-LEGENDRE", 2),
    ],
)
@doubtful_data
def test_a_coarse_mesh_keeps_its_estimates_and_gives_the_better_ones(scheme, nfe):
    fit, given = flagged(batch(scheme, nfe)), pyestim.fit(batch(scheme, nfe), mesh="given")
    assert fit.theta.tolist() == given.theta.tolist()
    table = fit.mesh_error()
    assert distance(table["refined"], BATCH) < 0.1
    assert table["shift"].tolist() == approx(
        ((table["refined"] - fit.theta) / fit.stderr()).tolist()
    )
    assert given.mesh_error()["refined"].tolist() == approx(table["refined"].tolist())


def test_the_error_shows_in_every_interval_and_in_the_verdict(tmp_path):
    fit = flagged(batch("BACKWARD"))
    assert f"{fit.mesh_error()['refined']['k1']:.6g}" in fit.diagnostics[0].message
    tables = [
        fit.intervals(method, n=50, seed=0)
        for method in ("asymptotic", "profile", "geometric", "bootstrap")
    ]
    assert {status for table in tables for status in table["status"]} == {"mesh error"}
    assert errors_trusted(fit, tmp_path) == "No"


def test_a_good_mesh_passes_but_an_unchecked_one_is_not_vouched_for(tmp_path):
    fit = pyestim.fit(batch("LAGRANGE-RADAU"))
    assert_right(fit, BATCH)
    assert errors_trusted(fit, tmp_path) == "Yes"
    assert (
        errors_trusted(pyestim.fit(batch("LAGRANGE-RADAU"), mesh="given"), tmp_path) == "In doubt"
    )


@doubtful_data
def test_a_delay_cannot_be_checked_and_a_warning_says_why(tmp_path):
    m = chain()
    discretise(m, "BACKWARD")
    m.lagged = pyo.Var(m.t)
    m.lag = pyo.Constraint(m.t, rule=lambda m, t: m.lagged[t] == m.C[max(t - 1, 0), "A"])
    with pytest.warns(PyestimWarning, match=r"lag\[\*\] joins C\[\*,A\] at different points"):
        fit = pyestim.fit(labelled(m, DATA))
    assert "mesh_unchecked" in kinds(fit)
    assert fit.mesh_error()["shift"].isna().all()
    assert errors_trusted(fit, tmp_path) != "Yes"
    with pytest.raises(pyestim.ModelError, match=r"cannot choose a mesh.*lag"):
        pyestim.fit(pyestim.Experiment(m), mesh="refine")


@doubtful_data
def test_parmest_keeps_its_numbers_and_warns():
    with pytest.warns(PyestimWarning, match="mesh is too coarse"):
        theta = parmest.Estimator([batch("BACKWARD")], obj_function="SSE").theta_est()[1]
    assert theta.tolist() == approx(pyestim.fit(batch("BACKWARD"), mesh="given").theta.tolist())


@pytest.mark.parametrize("scheme", [None, "BACKWARD"])
def test_rules_that_close_over_a_loop_variable_keep_their_own_value(scheme):
    factors, runs = (1.0, 3.0), []

    def exact(p):
        return np.exp(-p[0] * np.outer(factors, TIMES + np.sin(TIMES)))

    data = noisy(exact([0.2]))
    for factor, values in zip(factors, data, strict=True):
        m = pyo.ConcreteModel()
        m.t, m.k = ContinuousSet(bounds=(0, 10)), pyo.Var(initialize=0.3)
        m.c = pyo.Var(m.t)
        m.dc = DerivativeVar(m.c)
        m.ode = pyo.Constraint(
            m.t,
            rule=lambda m, t: m.dc[t] == -factor * (1 + np.cos(t)) * m.k * m.c[t],  # noqa: B023
        )
        m.c[0].fix(1)
        discretise(m, scheme, 10)
        pyestim.label_unknowns(m, m.k)
        pyestim.label_outputs(m, m.c, pd.Series(values, TIMES))
        runs.append(pyestim.Experiment(m))
    assert_right(pyestim.fit(runs, mesh="refine"), reference(exact, data, [0.2]))


def test_a_pulse_between_the_points_of_the_mesh_is_found():
    def exact(k):
        return after_shot(k, TIMES) + 100 * (
            after_step(k, TIMES - 4.1) - after_step(k, TIMES - 4.11)
        )

    data, m = noisy(exact(TRUTH)), chain()
    m.del_component(m.A)
    m.A = pyo.Constraint(m.t, rule=lambda m, t: m.dC[t, "A"] == 100 * (4.1 < t <= 4.11) - m.rate[t])
    discretise(m, "LAGRANGE-RADAU")
    refined = flagged(labelled(m, data)).mesh_error()["refined"]
    assert distance(refined, reference(exact, data, TRUTH)) < 0.1


def test_an_integral_and_rows_added_after_discretising():
    def exact(k):
        return np.append(2 * after_shot(k, TIMES)[1], after_step(k, np.array([10.0]))[0])

    data, m = noisy(exact(TRUTH)), chain()
    m.exposure = Integral(m.t, wrt=m.t, rule=lambda m, t: m.C[t, "A"])
    discretise(m, "BACKWARD")
    m.signal, m.sensor = pyo.Var(m.t), pyo.ConstraintList()
    for t in m.t:
        m.sensor.add(m.signal[t] == 2 * m.C[t, "B"])
    pyestim.label_unknowns(m, [m.k1, m.k2])
    pyestim.label_outputs(m, m.signal, pd.Series(data[:-1], TIMES))
    pyestim.label_outputs(m, m.exposure, data[-1])
    answer, run = reference(exact, data, TRUTH), pyestim.Experiment(m)
    assert distance(flagged(run).mesh_error()["refined"], answer) < 0.1
    assert_right(fit := pyestim.fit(run, mesh="refine"), answer)
    assert fit.predict("exposure")["predicted"][0] == approx(exact(fit.theta)[-1], rel=1e-4)


def test_a_linearised_fit_and_a_custom_objective_are_checked_too():
    assert "mesh_error" in kinds(flagged(batch("BACKWARD"), linearize=True))

    def quartic(m):
        return (m.C[2, "A"] - 0.2) ** 4 + (m.C[2, "A"] - 0.2) ** 2 + (m.k2 - 0.3) ** 2

    fit = flagged(batch("BACKWARD"), objective=quartic)
    assert fit.mesh_error()["refined"]["k1"] == approx(np.log(5) / 2, rel=1e-4)


def test_a_mesh_that_rounding_has_collapsed_is_pointed_out():
    m = chain(1e-5, np.multiply(TRUTH, 1e6))
    discretise(m, "LAGRANGE-RADAU", 10)
    with pytest.warns(PyestimWarning, match="too coarse|six decimals"):
        fit = pyestim.fit(labelled(m, DATA, TIMES / 1e6))
    assert {"collapsed_mesh", "mesh_error"} <= kinds(fit)
    assert distance(fit.mesh_error()["refined"] / 1e6, BATCH) < 0.1


def test_a_model_without_a_mesh_has_no_mesh_error():
    m = pyo.ConcreteModel()
    m.a = pyo.Var(initialize=1)
    pyestim.label_unknowns(m, m.a)
    pyestim.label_outputs(m, m.a, [1.0, 2.0])
    assert pyestim.fit(pyestim.Experiment(m)).mesh_error().loc["a"].tolist() == approx(
        [1.5, 1.5, 0]
    )

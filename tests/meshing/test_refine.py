"""Meshes that pyestim chooses."""

import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import Series, series_data, series_exact
from kinetics import (
    BATCH,
    DATA,
    TIMES,
    TRUTH,
    after_shot,
    assert_right,
    batch,
    chain,
    discretise,
    distance,
    labelled,
    noisy,
    reference,
)
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx
from scipy.integrate import solve_ivp

import pyestim

SAMPLES = Path(__file__).parents[1] / "data"


def ode(rates, initial, start, times, data, bounds=(0, None)):
    """An undiscretised experiment that measures every state, and SciPy's solution of it."""
    m, n = pyo.ConcreteModel(), range(len(initial))
    m.t = ContinuousSet(bounds=(0, times[-1]))
    m.k = pyo.Var(range(len(start)), initialize=dict(enumerate(start)), bounds=(0, None))
    m.x = pyo.Var(m.t, n, bounds=bounds)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.ode = pyo.Constraint(
        m.t, n, rule=lambda m, t, i: m.dx[t, i] == rates([m.x[t, j] for j in n], m.k)[i]
    )
    pyestim.label_unknowns(m, m.k)
    for i in n:
        m.x[0, i].fix(initial[i])
        pyestim.label_outputs(m, m.x[:, i], pd.Series(data[i], times))
    return pyestim.Experiment(m)


def integrated(rates, initial, times):
    def solution(k):
        span = (0, times[-1])
        return solve_ivp(
            lambda t, y: rates(y, k), span, initial, "LSODA", times, rtol=1e-11, atol=1e-16
        ).y

    return solution


def robertson(y, k):
    """The intermediate is in units of 10⁻⁴, so that one σ suits all three."""
    a, b, c = k[0] * y[0], k[1] * (y[1] / 1e4) ** 2, k[2] * y[1] / 1e4 * y[2]
    return [c - a, 1e4 * (a - b - c), b]


def monod(y, k):
    growth = k[0] * y[1] / (k[1] + y[1]) * y[0]
    return [growth, -2 * growth]


@pytest.mark.parametrize("scheme", [None, "BACKWARD", "FORWARD", "CENTRAL", "LAGRANGE-LEGENDRE"])
def test_refining_gives_the_closed_form_from_any_scheme(scheme):
    assert_right(pyestim.fit(batch(scheme, 5), mesh="refine"), BATCH)


def test_an_undiscretised_model_is_left_as_it_was():
    run, before, after = batch(), io.StringIO(), io.StringIO()
    run.get_labeled_model().pprint(before)
    fit = pyestim.fit(run)
    fit.models()
    run.get_labeled_model().pprint(after)
    assert after.getvalue() == before.getvalue()
    assert_right(fit, BATCH)


def test_a_horizon_of_nanoseconds():
    fit = pyestim.fit(labelled(chain(1e-8, (1e9, 2e8)), DATA, TIMES * 1e-9))
    assert_right(fit, (BATCH[0] * 1e9, BATCH[1] * 1e9))


def test_data_without_noise_give_six_digits():
    fit = pyestim.fit(labelled(chain(start=(1, 0.2)), after_shot(TRUTH, TIMES)))
    assert fit.theta.tolist() == approx(TRUTH, rel=3e-6)


@pytest.mark.parametrize(
    ("rates", "initial", "truth", "times", "sigma"),
    [
        (robertson, [1, 0, 0], [0.04, 3e7, 1e4], np.logspace(-5, 5, 21), 0.003),
        (monod, [0.2, 10], [0.5, 0.2], np.arange(1.0, 13), 0.02),
    ],
    ids=["ten decades", "a substrate that runs out"],
)
def test_stiff_kinetics_agree_with_an_integrator(rates, initial, truth, times, sigma):
    exact = integrated(rates, initial, times)
    data = noisy(exact(truth), sigma)
    fit = pyestim.fit(ode(rates, initial, np.multiply(truth, 0.7), times, data))
    assert_right(fit, reference(exact, data, truth))


def test_an_early_time_on_a_long_horizon_is_not_taken_for_the_start():
    m, times = chain(1e6, (8e3, 3e3)), TIMES / 1e4
    assert_right(pyestim.fit(labelled(m, DATA, times)), (BATCH[0] * 1e4, BATCH[1] * 1e4))


def test_refinement_stops_at_its_limit(monkeypatch):
    monkeypatch.setattr("pyestim.meshing.adaptation.MOST_EQUATIONS", 300)
    run = labelled(chain(), after_shot(TRUTH, TIMES))
    with pytest.raises(
        pyestim.FitError, match=r"Experiment '0'.*elements on t.*stops at 300 equations"
    ):
        pyestim.fit(run)


def heat(time_scheme, space_scheme):
    """u = exp(-π²Dt)·sin(πx), measured in the middle."""
    m = pyo.ConcreteModel()
    m.t, m.x = ContinuousSet(bounds=(0, 10)), ContinuousSet(initialize=[0, 0.5, 1])
    m.D, m.u = pyo.Var(initialize=0.03), pyo.Var(m.t, m.x)
    m.ut, m.uxx = DerivativeVar(m.u, wrt=m.t), DerivativeVar(m.u, wrt=(m.x, m.x))

    @m.Constraint(m.t, m.x)
    def pde(m, t, x):
        if x in (0, 1):
            return m.u[t, x] == 0
        return m.u[t, x] == np.sin(np.pi * x) if t == 0 else m.ut[t, x] == m.D * m.uxx[t, x]

    discretise(m, space_scheme, 4, m.x)
    discretise(m, time_scheme, 10)
    data = noisy(np.exp(-(np.pi**2) * 0.02 * TIMES), 0.002)
    pyestim.label_unknowns(m, m.D)
    pyestim.label_outputs(m, m.u[:, 0.5], pd.Series(data, TIMES))
    return pyestim.Experiment(m), reference(
        lambda p: np.exp(-(np.pi**2) * p[0] * TIMES), data, [0.02]
    )


def test_both_axes_of_a_partial_differential_equation():
    run, answer = heat(None, None)
    assert_right(fit := pyestim.fit(run), answer)
    assert fit.predict(at=[5])["predicted"][0] == approx(
        np.exp(-(np.pi**2) * fit.theta["D"] * 5), abs=3e-4
    )


@pytest.mark.parametrize("time_scheme", [None, "LAGRANGE-RADAU"])
def test_an_error_in_space_alone_is_flagged(time_scheme):
    run, answer = heat(time_scheme, "CENTRAL")
    with pytest.warns(pyestim.PyestimWarning, match="too coarse"):
        fit = pyestim.fit(run)
    assert distance(fit.theta, answer) > 3
    assert distance(fit.mesh_error()["refined"], answer) < 0.1


def test_every_analysis_uses_the_refined_mesh(tmp_path):
    fit, fine = (
        pyestim.fit(batch("BACKWARD", 5), mesh="refine"),
        pyestim.fit(batch("LAGRANGE-RADAU", 40)),
    )
    slack = 0.1 * BATCH[1].min()
    for method in ("profile", "geometric", "bootstrap"):
        found, expected = (
            f.intervals(method, n=60, seed=1)[["lower", "upper"]] for f in (fit, fine)
        )
        np.testing.assert_allclose(found, expected, atol=slack)
    at = np.array([0.11, 3.3, 9.9])
    exact = after_shot(fit.theta, at)
    assert fit.predict(at=at)["predicted"].tolist() == approx(exact.ravel(), abs=3e-4)
    assert fit.predict("rate", at=at)["predicted"].tolist() == approx(
        fit.theta["k1"] * exact[0], abs=3e-4
    )
    new = fit.predict("C[*,B]", pyestim.Experiment(chain(30.0)), at=[25.0])
    assert new["predicted"][0] == approx(after_shot(fit.theta, np.array([25.0]))[1, 0], abs=1e-6)
    fit.report(tmp_path / "report.html")
    x, y = max((line.get_data() for line in fit.plot.trajectories().axes[0].lines), key=np.size)
    assert y[1:] == approx(after_shot(fit.theta, x[1:])[0], abs=3e-4)
    copy = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(copy.predict(at=at), fit.predict(at=at))


def test_the_models_are_discretised_solved_and_labelled():
    fit = pyestim.fit(batch())
    (m,) = fit.models()
    times = np.array(list(m.t)[1:])
    assert [m.C[t, "B"].value for t in times] == approx(after_shot(fit.theta, times)[1], abs=3e-4)
    rows = list(m.component_data_objects(pyo.Constraint, active=True))
    assert len(rows) == 4 * len(m.t) - 2
    assert max(abs(row.slack()) for row in rows) < 1e-7
    assert pyestim.fit(pyestim.Experiment(m)).theta.tolist() == approx(fit.theta.tolist(), rel=1e-6)


def test_a_saved_fit_returns_to_its_mesh(tmp_path):
    fit = pyestim.fit(batch())
    fit.save(tmp_path / "fit.json")
    again = pyestim.load(tmp_path / "fit.json", batch())
    assert list(again.models()[0].t) == list(fit.models()[0].t)
    pd.testing.assert_frame_equal(
        pyestim.load(tmp_path / "fit.json").mesh_error(), fit.mesh_error()
    )
    with pytest.raises(pyestim.DataError, match="discretised sets"):
        pyestim.load(tmp_path / "fit.json", batch("BACKWARD"))


def test_the_sample_of_format_version_2_opens():
    fit = pyestim.load(SAMPLES / "fit_version_2.json", batch())
    assert_right(fit, BATCH)
    assert fit.mesh_error()["shift"].abs().max() < 0.05
    assert fit.intervals("profile")["status"].tolist() == ["found", "found"]


def test_a_multistart_reports_the_optima_of_the_equations():
    times = np.linspace(0.5, 12, 24)
    data = noisy(np.array([np.cos(2 * times), -2 * np.sin(2 * times)]), 0.05)
    run = ode(lambda y, k: [y[1], -(k[0] ** 2) * y[0]], [1, 0], [1.0], times, data, (None, None))
    search = pyestim.multistart(run, 8, seed=0, bounds={"k": (1, 5)})

    def sse(w):
        return ((np.array([np.cos(w * times), -w * np.sin(w * times)]) - data) ** 2).sum()

    for w, found in zip(search.table["k[0]"], search.table["sse"], strict=True):
        assert found == approx(sse(w), rel=0.01)
        assert w in (1, 5) or sse(w) < min(sse(w - 0.004), sse(w + 0.004))
    assert len(search.table) > 1


def test_an_oscillation_is_followed_across_long_gaps_between_samples():
    """An element of several periods damps it away, and so do both its halves."""
    times = np.sort(np.random.default_rng(4).uniform(0, 450, 40)).round(2)

    def exact(w):
        return np.array([np.cos(w * times), -w * np.sin(w * times)])

    data = noisy(exact(1.0), 0.3)
    run = ode(lambda y, k: [y[1], -(k[0] ** 2) * y[0]], [1, 0], [1.0], times, data, (None, None))
    fit = pyestim.fit(run)
    assert fit.sse == approx(((exact(fit.theta.iloc[0]) - data) ** 2).sum(), rel=2e-3)


def test_an_input_is_kept_if_it_is_constant_and_refused_if_it_is_ambiguous():
    def run(values):
        m = chain(points=[5])
        m.u = pyo.Var(m.t)
        m.del_component(m.B)
        m.B = pyo.Constraint(
            m.t, rule=lambda m, t: m.dC[t, "B"] == m.rate[t] - m.u[t] * m.k2 * m.C[t, "B"] / 2
        )
        for t, value in zip(m.t, values, strict=False):
            m.u[t].fix(value)
        return labelled(m, DATA)

    assert_right(pyestim.fit(run([2, 2, 2])), BATCH)
    with pytest.raises(
        pyestim.ModelError, match=r"Experiment '0'.*u\[\*\] has different.*pyestim.schedule"
    ):
        pyestim.fit(run([2, 1, 2]))
    with pytest.raises(pyestim.ModelError, match=r"Experiment '0'.*nothing determines u\[\*\]"):
        pyestim.fit(run([]))


def test_the_choice_of_mesh_is_checked():
    with pytest.raises(pyestim.ArgumentError, match="Did you mean 'refine'"):
        pyestim.fit(batch(), mesh="refined")
    with pytest.raises(pyestim.ModelError, match="t is not discretised"):
        pyestim.fit(batch(), mesh="given")


def test_a_profile_end_far_from_the_optimum_is_that_of_the_equations():
    """The rate is known only roughly, so its upper end needs a finer mesh than the estimate."""
    times, sigma = np.array([1.0, 10.0]), 0.19
    data = np.array([[0.38, 0.0]])
    run = ode(lambda y, k: [-k[0] * y[0]], [1], [1.0], times, data)
    m = run.get_labeled_model()
    for key in m.measurement_error:
        m.measurement_error[key] = sigma
    upper = pyestim.fit(run).intervals("profile")["upper"].iloc[0]
    assert (0.38 - np.exp(-upper)) / sigma == approx(1.959964, abs=0.01)


def test_a_profile_end_that_no_finer_mesh_confirms_is_given_up(monkeypatch):
    monkeypatch.setattr("pyestim.accuracy.supports.mismatch", lambda errors, *_: errors + 1)
    with pytest.warns(pyestim.PyestimWarning, match="lacks an end"):
        intervals = pyestim.fit(batch()).intervals("profile", names="k1")
    assert intervals["status"].tolist() == ["lower failed; upper failed"]
    assert intervals[["lower", "upper"]].isna().all(axis=None)


def test_a_rule_may_give_its_time_to_one_of_pyomos_functions():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 6))
    m.b, m.x = pyo.Var(initialize=1), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.b * pyo.sin(2 * t))
    m.x[0].fix(0)
    pyestim.label_unknowns(m, m.b)
    times = np.arange(1.0, 7)
    pyestim.label_outputs(m, m.x, pd.Series(1.5 * (1 - np.cos(2 * times)), times), sigma=0.001)
    assert pyestim.fit([pyestim.Experiment(m)]).theta["b"] == pytest.approx(3, rel=1e-4)


def test_a_name_may_have_a_time_between_the_points_of_the_mesh():
    fit = pyestim.fit([Series(series_data())])
    found = fit.predict("C[3.21,B]").iloc[0]
    assert found["index"] == 3.21
    assert found["predicted"] == pytest.approx(series_exact(3.21, *fit.theta)[1], abs=1e-4)
    with pytest.raises(pyestim.ModelError, match="declare the formula as an Expression over time"):
        fit.predict(lambda m: 1 - m.C[3.21, "A"])

"""Plateaus, flat valleys and ill-conditioning, against SciPy from the truth. Simulated data."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import DAYS, Curve, doubtful_data, oxygen, saturation
from kinetics import kinds
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import pyestim
from pyestim.api.arguments import Arguments
from pyestim.api.fitting import set_up
from pyestim.optimize import methods
from pyestim.optimize.progress import FIRST_FIT, Progress
from pyestim.optimize.solution import Solution, Status
from pyestim.optimize.trust_region import trust_region

KELVIN, YEARS = np.linspace(300, 400, 12), np.arange(1990.0, 2021)
SATURATING = {
    "growth": (
        lambda exp, x, a, b, c: a * exp(b * x) + c,
        np.arange(40.0, 100, 5),
        (0.1, 0.09, 40),
    ),
    "sigmoid": (lambda exp, x, a, b: 1 / (1 + exp(b * (a - x))), KELVIN, (350, 0.08)),
    "decay": (lambda exp, x, a, b: a * exp(-b * x), np.arange(1, 12) * 600.0, (3, 4e-4)),
    "peak": (lambda exp, x, a, b, c: a * exp(-(((x - b) / c) ** 2)), KELVIN, (5, 340, 25)),
    "midpoint": (lambda exp, x, a: 1 / (1 + exp(a - x)), YEARS, (2004.3,)),
    "negative rate": (lambda exp, x, a, b: a * exp(b * x), np.arange(1, 12) * 30.0, (3, -0.01)),
}


@pytest.mark.parametrize("name", SATURATING)
def test_a_start_of_ones_that_saturates_an_exponential(name):
    law, x, truth = SATURATING[name]
    exact = law(np.exp, x, *truth)
    y = exact + np.random.default_rng(0).normal(0, 0.01 * exact.max(), len(x))
    best, covariance = optimize.curve_fit(lambda x, *p: law(np.exp, x, *p), x, y, truth)
    start = dict.fromkeys("abc"[: len(truth)], 1)
    curve = Curve(lambda m, x: law(pyo.exp, x, *map(m.component, start)), start, x, y)
    fit = pyestim.fit([curve])
    assert list(fit.theta.abs()) == approx(np.abs(best), rel=1e-3)
    assert list(fit.stderr()) == approx(np.sqrt(np.diag(covariance)), rel=1e-2)


def test_a_plateau_that_the_search_cannot_leave_is_blamed_on_the_start(monkeypatch):
    monkeypatch.setattr(methods, "candidates", lambda *_: [])
    law, x, truth = SATURATING["sigmoid"][0], YEARS, (2004, 0.4)
    curve = Curve(
        lambda m, x: law(pyo.exp, x, m.a, m.b), {"a": 1, "b": 1}, x, law(np.exp, x, *truth)
    )
    with pytest.raises(pyestim.FitError, match=r"because of its start \(a = 1, b = 1\).*plateau"):
        pyestim.fit([curve])


def test_a_plateau_that_the_data_ask_for_is_a_finding():
    y = np.array([16.5, 15.0, 16.2, 15.1, 15.9, 15.4])
    fit = pyestim.fit([Curve(saturation, {"a": 15, "k": 0.5}, DAYS, y, sigma=0.5)])
    assert fit.theta["a"] == approx(y.mean())
    assert "Remove" not in str(fit)
    assert any(d.parameters == ("k",) for d in fit.diagnostics)


@pytest.mark.parametrize("seed", range(12))
def test_data_that_are_all_past_saturation_are_not_blamed_on_the_start(seed):
    y = 20 + np.random.default_rng(seed).normal(0, 0.2, 12)
    fit = pyestim.fit([Curve(saturation, {"a": 20, "k": 5}, np.arange(10.0, 22), y)])
    assert fit.sse <= np.sum((y - y.mean()) ** 2) * (1 + 1e-3)


def test_equal_rates_are_left_for_two():
    t = np.linspace(0.1, 8, 30)
    y = np.exp(-0.3 * t) + np.exp(-3 * t)
    twins = Curve(lambda m, t: pyo.exp(-m.a * t) + pyo.exp(-m.b * t), {"a": 1, "b": 1}, t, y, 0.01)
    assert sorted(pyestim.fit([twins]).theta) == approx([0.3, 3])


@doubtful_data
def test_a_valley_without_end_stops_at_its_level_and_is_reported():
    y = DAYS + 0.02 * DAYS**2
    fit = pyestim.fit([Curve(saturation, {"a": 15, "k": 0.5}, DAYS, y)], bounds={"k": (0, None)})
    limit = np.linalg.lstsq(DAYS[:, None], y, rcond=None)[1][0]  # of a straight line
    assert fit.sse == approx(limit, abs=0.01 * limit / fit.dof)
    (flat,) = (d for d in fit.diagnostics if d.kind == "flat_directions")
    assert set(flat.parameters) <= {"a", "k"} and "ok" not in set(fit.intervals()["status"])


def test_a_quartic_in_calendar_years_gets_its_exact_answer():
    centred = np.vander(YEARS - 2005, 5)
    y = centred @ [1e-3, 0.02, -0.1, 1, 3] + np.random.default_rng(0).normal(0, 0.1, len(YEARS))
    best, (sse,), *_ = np.linalg.lstsq(centred, y, rcond=None)
    error = np.sqrt(sse / 26 * np.linalg.inv(centred.T @ centred)[0, 0])
    start = {f"c{k}": 0 for k in range(5)}
    curve = Curve(
        lambda m, x: sum(m.component(c) * x**k for k, c in enumerate(start)), start, YEARS, y
    )
    fit = pyestim.fit([curve])
    assert (fit.sse, fit.dof, kinds(fit)) == (approx(sse, rel=1e-4), 26, {"ill_conditioned"})
    assert (fit.theta["c4"], fit.stderr()["c4"]) == approx((best[0], error), rel=1e-3)
    assert set(fit.intervals()["status"]) == {"ok"}
    assert fit.identifiability().rank == 5
    upper = fit.intervals("profile", names="c4")["upper"].item()
    assert upper - best[0] == approx(stats.t.ppf(0.975, 26) * error, rel=1e-2)


def test_each_member_of_a_batch_searches_as_it_would_alone():
    objective = set_up(oxygen(), Arguments()).objective
    starts = [
        objective.model.first_guess(np.array(each)) for each in ([100.0, 3], [1, 0.01], [20.0, 1])
    ]
    starts = [point for point, _ in objective.model.simulate_all(starts)]
    with np.errstate(all="ignore"):
        together = trust_region(objective.batch(3), starts, 200)
        alone = [trust_region(objective.batch(1), [start], 200)[0] for start in starts]
    for one, other in zip(together, alone, strict=True):
        assert one.value == approx(25.990267)
        assert one.point.decisions == approx(other.point.decisions, rel=1e-9)


def test_a_minimum_is_not_returned_in_place_of_a_lower_point():
    setup = set_up(oxygen(), Arguments())
    solve = Progress(setup.objective.batch(1), 0, setup.start, FIRST_FIT)
    point = solve.simulation[0]
    solve.record("a search", Solution(point, 50.0, Status.STALLED), is_solved=True)
    solve.record("another", Solution(setup.start, 2e5, Status.OPTIMAL))
    assert (solve.result().converged, solve.result().value) == (False, 50.0)
    solve.record("a third", Solution(point, 49.0, Status.OPTIMAL))
    assert (solve.result().converged, solve.result().value) == (True, 49.0)


def test_an_ipopt_opt_file_is_not_read(tmp_path, monkeypatch):
    def capped(m):
        m.cap = pyo.Constraint(expr=m.y[5] <= 17.5)

    clean = pyestim.fit([oxygen(edit=capped)]).theta
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("obj_scaling_factor -1\nbound_relax_factor 0.01\n")
    assert list(pyestim.fit([oxygen(edit=capped)]).theta) == approx(list(clean), rel=1e-9)


@pytest.mark.parametrize(
    ("formula", "cause", "not_cause"),
    [
        (lambda m, x: x / m.a, "division by zero", "root"),
        (lambda m, x: x * pyo.log(m.a), "log of zero", "division"),
        (lambda m, x: x * pyo.sqrt(m.a - 1), "root or power", "log"),
    ],
)
def test_a_message_names_the_operation_that_failed(formula, cause, not_cause):
    with pytest.raises(pyestim.ModelError, match=cause) as caught:
        pyestim.fit([Curve(formula, {"a": 0}, DAYS, DAYS)])
    assert not_cause not in str(caught.value)


def monod(y, k):
    growth = k[0] * y[1] / (k[1] + y[1]) * y[0]
    return [growth, -growth / k[2]]


def fermentation(start, scheme, nfe):
    """The substrate runs out at about 7 h. Also gives SciPy's estimates, their errors and S."""
    times = np.arange(1.0, 13)

    def exact(k):
        tight = {"rtol": 1e-10, "atol": 1e-12}
        return solve_ivp(lambda t, y: monod(y, k), (0, 12), [0.2, 10], "LSODA", times, **tight).y

    data = exact([0.5, 0.3, 0.5]) + np.random.default_rng(3).normal(0, 0.03, (2, 12))
    answer = optimize.least_squares(lambda k: (exact(k) - data).ravel(), [0.5, 0.3, 0.5])
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, *times.tolist()])
    m.k = pyo.Var(range(3), initialize=dict(enumerate(start)), bounds=(0, None))
    m.y = pyo.Var(m.t, range(2), bounds=(0, None))
    m.dy = DerivativeVar(m.y, wrt=m.t)
    m.balance = pyo.Constraint(
        m.t, range(2), rule=lambda m, t, i: m.dy[t, i] == monod([m.y[t, 0], m.y[t, 1]], m.k)[i]
    )
    m.y[0, 0].fix(0.2)
    m.y[0, 1].fix(10)
    pyo.TransformationFactory(scheme).apply_to(m, nfe=nfe)
    pyestim.label_unknowns(m, m.k)
    for i in range(2):
        pyestim.label_outputs(m, m.y[:, i], pd.Series(data[i], times))
    return [pyestim.Experiment(m)], answer


@pytest.mark.parametrize("start", [(0.24, 0.67, 0.55), (1.5, 0.05, 0.3), (0.9, 2, 0.9)])
def test_a_substrate_that_runs_out_stays_on_its_branch(start):
    runs, answer = fermentation(start, "dae.collocation", 48)
    fit = pyestim.fit(runs, mesh="given")
    assert (np.abs(fit.theta - answer.x) < 0.3 * fit.stderr()).all()


def test_a_mesh_that_drives_a_parameter_to_a_pole_is_blamed():
    runs, answer = fermentation((0.6, 0.5, 0.4), "dae.finite_difference", 24)
    with pytest.warns(pyestim.PyestimWarning, match="mesh is too coarse"):
        fit = pyestim.fit(runs)
    assert list(fit.mesh_error()["refined"]) == approx(answer.x, rel=0.02)

"""Steady states, token bounds and unstable trajectories, against SciPy. The data are simulated."""

import functools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import Curve, doubtful_data
from kinetics import kinds
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx
from scipy import optimize

import pyestim
from pyestim import parmest

TRUTH, SIGMA = np.array([1.0, 8750, 2.092]), np.array([0.005, 0.3])


def tank(exp, c, kelvin, coolant, k):
    """The exothermic tank of Henson and Seborg: the rates of its concentration and temperature."""
    rate = k[0] * exp(k[1] * (1 / 350 - 1 / kelvin)) * c
    return [1 - c - rate, 350 - kelvin + 209.2 * rate + k[2] * (coolant - kelvin)]


def errors(answer):
    return np.sqrt(np.diag(np.linalg.inv(answer.jac.T @ answer.jac)))


RUNS = [(292, 315), (299, 322), (299, 354), (301, 346), (299, 367), (306, 380)]  # coolant, guess


def steady_states(k):
    def solved(coolant, kelvin):
        guess = [(391 - kelvin) / 80, kelvin]
        return optimize.fsolve(lambda y: tank(np.exp, *y, coolant, k), guess, xtol=1e-12)

    return np.array([solved(*run) for run in RUNS])


@pytest.mark.parametrize("seed", range(4))
def test_the_initial_values_choose_among_steady_states(seed):
    data = steady_states(TRUTH) + np.random.default_rng(0).normal(0, SIGMA, (len(RUNS), 2))
    answer = optimize.least_squares(
        lambda k: ((steady_states(k) - data) / SIGMA).ravel(), TRUTH, x_scale=TRUTH / 100
    )
    start, runs = TRUTH * np.random.default_rng(seed).uniform(0.8, 1.2, 3), []
    for (coolant, _), row in zip(RUNS, data, strict=True):
        m = pyo.ConcreteModel()
        m.k = pyo.Var(range(3), initialize=dict(enumerate(start)), bounds=(0, None))
        m.y = pyo.Var(range(2), initialize=dict(enumerate(row)), bounds=(0, 500))
        rates = tank(pyo.exp, m.y[0], m.y[1], coolant, m.k)
        m.steady = pyo.Constraint(range(2), rule=lambda m, i, rates=rates: rates[i] == 0)
        pyestim.label_unknowns(m, m.k)
        for i in range(2):
            pyestim.label_outputs(m, m.y[i], row[i], sigma=SIGMA[i])
        runs.append(pyestim.Experiment(m))
    fit = pyestim.fit(runs)
    assert fit.sse == approx(2 * answer.cost, rel=1e-5)
    assert list(fit.stderr()) == approx(errors(answer), rel=1e-3)


DOSES = np.linspace(1, 12, 23)


@pytest.mark.parametrize("bounds", [(1e-8, 1), (1e-6, 1.001), (1e-8, None), (1e-10, 1 - 1e-10)])
def test_a_token_floor_does_not_move_the_estimates(bounds):
    def law(exp, x, a, b):
        return exp(-((a / x) ** b))

    def bounded(m):
        m.y.setlb(bounds[0])
        m.y.setub(bounds[1])

    y = law(np.exp, DOSES, 3, 4.2) + np.random.default_rng(1).normal(0, 0.01, len(DOSES))
    best = optimize.curve_fit(functools.partial(law, np.exp), DOSES, y, [3, 4])[0]
    curve = Curve(
        lambda m, x: law(pyo.exp, x, m.a, m.b), {"a": 3.1, "b": 4}, DOSES, y, edit=bounded
    )
    fit = pyestim.fit([curve])
    assert (list(fit.theta), kinds(fit)) == (approx(best, rel=1e-6), set())


@doubtful_data
def test_a_small_floor_under_small_states_is_real():
    def floored(m):
        m.y.setlb(1e-8)

    x = np.arange(1.0, 6)
    fit = pyestim.fit([Curve(lambda m, x: m.a * x, {"a": 2e-8}, x, 5e-9 * x, 1e-9, edit=floored)])
    assert fit.theta["a"] == approx(1e-8, rel=1e-5)


def test_a_floor_that_was_wrongly_taken_for_zero_is_reported():
    def floored(m):
        m.y.setlb(1e-8)
        m.y.set_values(dict.fromkeys(m.y, 1.0))

    x = np.arange(1.0, 6)
    fit = pyestim.fit([Curve(lambda m, x: m.a * x, {"a": 2e-8}, x, 5e-9 * x, 1e-9, edit=floored)])
    assert kinds(fit) == {"overshoot"}


TIMES = np.arange(1, 61) / 2


def forced(p, t=TIMES):
    """x' = a·x + b·sin t, with its growing mode written so that it is p[2] at the end."""
    return -p[1] * (p[0] * np.sin(t) + np.cos(t)) / (1 + p[0] ** 2) + p[2] * np.exp(p[0] * (t - 30))


FORCED = forced([1, 2, 0]) + np.random.default_rng(0).normal(0, 0.02, len(TIMES))


def forced_run(initial, nfe=120):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, *TIMES.tolist()])
    m.a, m.b = pyo.Var(initialize=1.2), pyo.Var(initialize=1.5)
    m.x = pyo.Var(m.t, initialize=lambda m, t: float(np.interp(t, TIMES, FORCED)))
    m.dx = DerivativeVar(m.x)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.a * m.x[t] + m.b * pyo.sin(t))
    if nfe:
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=nfe, ncp=3)
    pyestim.label_unknowns(m, [m.a, m.b, m.x[0]] if initial == "labelled" else [m.a, m.b])
    pyestim.label_outputs(m, m.x, pd.Series(FORCED, TIMES), sigma=0.02)
    return [pyestim.Experiment(m)]


@functools.cache
def forced_answer():
    return optimize.least_squares(
        lambda p: (forced(p) - FORCED) / 0.02, [1, 2, 0.01], jac="3-point"
    )


@pytest.mark.parametrize("nfe", [120, 0])
@pytest.mark.parametrize("initial", ["labelled", "free"])
def test_an_unstable_model_gets_its_true_errors(initial, nfe):
    fit, answer = pyestim.fit(forced_run(initial, nfe)), forced_answer()
    assert list(fit.theta[:2]) == approx(answer.x[:2], abs=2e-4)
    assert list(fit.stderr()[:2]) == approx(errors(answer)[:2], rel=1e-3)
    assert (fit.dof, set(kinds(fit)) - {"free_variables", "reconciled", "unstable"}) == (57, set())
    assert fit.identifiability().rank == len(fit.theta)


def test_every_analysis_holds_on_an_unstable_model(tmp_path):
    fit, answer = pyestim.fit(forced_run("labelled")), forced_answer()
    ends = fit.intervals("profile")
    assert list((ends["upper"] - ends["lower"]) / 3.92) == approx(list(fit.stderr()), rel=0.01)
    boot = fit.bootstrap(40, kind="parametric", seed=0)
    assert (list(boot.theta.std()), boot.failures) == (approx(list(fit.stderr()), rel=0.35), {})
    leverage = (np.linalg.qr(answer.jac)[0] ** 2).sum(axis=1)
    assert list(fit.predict(at=TIMES)["stderr"]) == approx(0.02 * np.sqrt(leverage), rel=2e-3)
    fit.save(tmp_path / "fit.json")
    again = pyestim.load(tmp_path / "fit.json", forced_run("labelled"))
    assert list(again.predict(at=TIMES)["predicted"]) == approx(forced(answer.x), abs=1e-4)


def test_a_tank_held_on_its_middle_branch():
    step, count = 0.2, 30
    times = (np.arange(count + 1) * step).round(6)

    def advanced(y, coolant, k):
        for h in [step / 20] * 20:  # Runge and Kutta's classical method
            slopes = [np.array(tank(np.exp, *y, coolant, k))]
            for share in (0.5, 0.5, 1):
                slopes.append(np.array(tank(np.exp, *(y + share * h * slopes[-1]), coolant, k)))
            y = y + h * np.average(slopes, axis=0, weights=[1, 2, 2, 1])
        return y

    states, coolant = [np.array([0.5, 350])], []
    for t in times[:-1]:
        coolant.append(300 - 3 * (states[-1][1] - 350 - 3 * np.sin(t)))
        states.append(advanced(states[-1], coolant[-1], TRUTH))
    data = np.array(states) + np.random.default_rng(0).normal(0, SIGMA, (count + 1, 2))

    def shooting(p):
        """Multiple shooting, with the gaps between the intervals as heavy residuals."""
        y = p[3:].reshape(-1, 2)
        gaps = advanced(y[:-1].T, np.array(coolant), p[:3]).T - y[1:]
        return (np.vstack([(y - data)[1:], 1e4 * gaps]) / SIGMA).ravel()

    guess = np.append(TRUTH, states)
    answer = optimize.least_squares(shooting, guess, method="lm", x_scale=guess / 100)

    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=times.tolist())
    m.k = pyo.Var(range(3), initialize=dict(enumerate(1.05 * TRUTH)))
    m.y, m.coolant = pyo.Var(m.t, range(2), initialize=lambda m, t, i: states[0][i]), pyo.Var(m.t)
    m.dy = DerivativeVar(m.y, wrt=m.t)
    pyestim.schedule(m.coolant, dict(zip(times.tolist(), coolant, strict=False)))
    m.balance = pyo.Constraint(
        m.t,
        range(2),
        rule=lambda m, t, i: m.dy[t, i] == tank(pyo.exp, *m.y[t, :], m.coolant[t], m.k)[i],
    )
    pyestim.label_unknowns(m, [m.k, m.y[0, 0], m.y[0, 1]])
    for i in range(2):
        pyestim.label_outputs(m, m.y[:, i], pd.Series(data[1:, i], times[1:]), sigma=SIGMA[i])
    fit = pyestim.fit([pyestim.Experiment(m)])
    assert list(fit.stderr()) == approx(errors(answer)[:5], rel=0.01)
    assert (np.abs(fit.theta - answer.x[:5]) < 0.05 * fit.stderr()).all()


def test_parmests_covariance_holds_on_an_unstable_model():
    estimator = parmest.Estimator(forced_run("labelled"), obj_function="SSE_weighted")
    estimator.theta_est()
    for method in ("finite_difference", "reduced_hessian"):
        found = np.sqrt(np.diag(estimator.cov_est(method=method)))
        assert found[:2] == approx(errors(forced_answer())[:2], rel=0.01)

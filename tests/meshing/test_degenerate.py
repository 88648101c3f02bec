"""Degenerate models get the right answer, or the true reason. The data are simulated."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from kinetics import assert_right, discretise, kinds, noisy, reference
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx

import pyestim
from pyestim import parmest

AFTER_FILLING = np.array([3.5, 4, 5, 6, 7, 8, 9, 10])


def concentration(k, t=AFTER_FILLING):
    """In a vessel that is empty until t = 3, and is then fed a solution that decays."""
    return (1 - np.exp(-k[0] * (t - 3))) / (k[0] * (t - 3))


FILLED = noisy(concentration([0.4]))


def empty_vessel(scheme=None, nfe=10, first_guess=0.5):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10), initialize=[3])
    m.k = pyo.Var(initialize=1, bounds=(0, 10))
    m.volume, m.amount = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0)
    m.c = pyo.Var(m.t, initialize=first_guess, bounds=(0, 1))
    m.dvolume, m.damount = DerivativeVar(m.volume), DerivativeVar(m.amount)
    m.filling = pyo.Constraint(m.t, rule=lambda m, t: m.dvolume[t] == 2 * (t > 3))
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.damount[t] == 2 * (t > 3) - m.k * m.amount[t])
    m.mixing = pyo.Constraint(m.t, rule=lambda m, t: m.c[t] * m.volume[t] == m.amount[t])
    m.volume[0].fix(0)
    m.amount[0].fix(0)
    discretise(m, scheme, nfe)
    pyestim.label_unknowns(m, m.k)
    return m


@pytest.mark.parametrize("scheme", [None, "LAGRANGE-RADAU"])
@pytest.mark.parametrize("first_guess", [0, 0.5])
def test_the_composition_of_an_empty_vessel_does_not_hold_the_fit(scheme, first_guess):
    m = empty_vessel(scheme, 20, first_guess)
    pyestim.label_outputs(m, m.c, pd.Series(FILLED, AFTER_FILLING))
    fit = pyestim.fit(pyestim.Experiment(m))
    answer = reference(concentration, FILLED, [0.4])
    assert_right(fit, answer)
    assert "active_constraint" not in kinds(fit)
    ends = fit.intervals("profile").iloc[0]
    assert ends["upper"] - ends["lower"] == approx(2 * 2.365 * answer[1][0], rel=0.01)


def test_a_measurement_of_what_nothing_determines_is_an_error():
    m = empty_vessel()
    pyestim.label_outputs(m, m.c, pd.Series([0.9, *FILLED], [2, *AFTER_FILLING]))
    with pytest.raises(pyestim.ModelError, match=r"mixing.*do not determine c\["):
        pyestim.fit(pyestim.Experiment(m))


def store(scheme, use=1.504, sigma=None, bounds=(0, None)):
    """It is filled until t = 4, and must last until t = 8. No mesh has any error."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=range(9))
    m.use = pyo.Var(initialize=0.5)
    m.level = pyo.Var(m.t, bounds=bounds, initialize=1)
    m.rise = DerivativeVar(m.level)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.rise[t] == 3 * (t <= 4) - m.use)
    m.level[0].fix(0)
    discretise(m, scheme, 8)
    pyestim.label_unknowns(m, m.use)
    early = np.arange(1.0, 5)
    pyestim.label_outputs(m, m.level, pd.Series(noisy((3 - use) * early, 1e-3), early), sigma=sigma)
    return pyestim.Experiment(m)


@pytest.mark.filterwarnings("ignore:The standard errors are in doubt")
@pytest.mark.parametrize("scheme", [None, "BACKWARD"])
def test_a_bound_that_no_mesh_explains_holds(scheme, tmp_path):
    fit = pyestim.fit(store(scheme))
    assert fit.theta["use"] == approx(1.5, abs=1e-6)
    assert kinds(fit) & {"active_constraint", "overshoot"} == {"active_constraint"}
    fit.save(tmp_path / "fit.json")
    assert pyestim.load(tmp_path / "fit.json", store(scheme)).sse == approx(fit.sse)


@pytest.mark.parametrize("scheme", [None, "BACKWARD"])
def test_such_a_bound_ends_a_profile_and_holds_resamples(scheme):
    fit = pyestim.fit(store(scheme, use=1.497, sigma=0.015))
    assert fit.intervals("profile")["upper"].item() == approx(1.5, abs=2e-4)
    assert fit.bootstrap(40, "parametric", seed=0).theta["use"].max() == approx(1.5, abs=1e-6)


@pytest.mark.filterwarnings("ignore:The standard errors are in doubt")
def test_a_bound_follows_its_rule_between_the_points_of_the_model():
    def floor(m, t):
        return (4.06 if 5.2 < t <= 5.3 else 0, None)

    assert pyestim.fit(store(None, bounds=floor)).theta["use"] == approx((12 - 4.06) / 5.3)


def test_parmest_keeps_that_bound_too():
    _, theta = parmest.Estimator([store("BACKWARD")], obj_function="SSE").theta_est()
    assert theta["use"] == approx(1.5, abs=1e-6)


TIMES = np.linspace(0.5, 8, 12)


def behind_equilibrium(p):
    """A = B at once, and B -> C: A, and what has become C."""
    left = np.exp(-p[0] * p[1] / (1 + p[1]) * TIMES)
    return np.array([left / (1 + p[1]), 1 - left])


def equilibrium(charge, truth=(0.5, 3), skips=False):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 8))
    m.k, m.K = pyo.Var(initialize=0.4, bounds=(0, None)), pyo.Var(initialize=2, bounds=(0, None))
    m.n = pyo.Var(m.t, list("ABC"), initialize=0.5)
    m.dn = DerivativeVar(m.n, wrt=m.t)

    @m.Constraint(m.t)
    def settled(m, t):
        return pyo.Constraint.Skip if skips and t == 0 else m.n[t, "B"] == m.K * m.n[t, "A"]

    @m.Constraint(m.t)
    def pool(m, t):
        return m.dn[t, "A"] + m.dn[t, "B"] == -m.k * m.n[t, "B"]

    m.product = pyo.Constraint(m.t, rule=lambda m, t: m.dn[t, "C"] == m.k * m.n[t, "B"])
    for species, amount in zip("ABC", charge, strict=True):
        m.n[0, species].fix(amount)
    pyestim.label_unknowns(m, [m.k, m.K])
    data = noisy(behind_equilibrium(truth))
    for species, values in zip("AC", data, strict=True):
        pyestim.label_outputs(m, m.n[:, species], pd.Series(values, TIMES))
    return pyestim.Experiment(m), data


def test_a_charge_that_contradicts_an_equilibrium_is_named_and_the_remedy_works():
    with pytest.raises(pyestim.ModelError, match=r"contradict settled\[0.*Constraint.Skip"):
        pyestim.fit(equilibrium((1, 0, 0))[0])
    run, data = equilibrium((1, 0, 0), skips=True)
    assert_right(pyestim.fit(run), reference(behind_equilibrium, data, (0.5, 3)))


def test_a_charge_that_sets_a_parameter_is_a_warning():
    with pytest.warns(pyestim.PyestimWarning, match=r"fixed in the constraint settled\[0"):
        fit = pyestim.fit(equilibrium((0.25, 0.75, 0))[0])
    assert (fit.theta["K"], "tied_by_start" in kinds(fit)) == (approx(3), True)


def test_such_a_charge_is_named_if_the_fit_fails():
    with pytest.raises(pyestim.ModelError, match=r"fixed in the constraint settled\[0"):
        pyestim.fit(equilibrium((0.9, 0.1, 0))[0], bounds={"K": (1, 10)}, options={"max_iter": 20})


@pytest.mark.parametrize("seed", range(4))
def test_a_steady_start_that_leaves_a_total_open_is_singular(seed):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 8))
    m.k = pyo.Var(["before", "after", "back"], initialize=0.7, bounds=(0, None))
    m.n = pyo.Var(m.t, [-1, 1], initialize=0.5, bounds=(0, None))
    m.dn = DerivativeVar(m.n, wrt=m.t)

    @m.Constraint(m.t, [-1, 1])
    def balance(m, t, sign):
        forward = m.k["after" if t else "before"] * m.n[t, -1]
        return m.dn[t, sign] == sign * (forward - m.k["back"] * m.n[t, 1])

    m.dn[0, :].fix(0)
    pyestim.label_unknowns(m, m.k)
    data = noisy(0.4 + 0.3 * np.exp(-TIMES), seed=seed)
    pyestim.label_outputs(m, m.n[:, -1], pd.Series(data, TIMES))
    with pytest.raises(pyestim.ModelError, match=r"singular.*balance\["):
        pyestim.fit(pyestim.Experiment(m))


@pytest.mark.parametrize("scheme", [None, "LAGRANGE-RADAU"])
def test_a_balance_too_many_is_named_without_any_row_of_the_mesh(scheme):
    m = empty_vessel()
    m.closing = pyo.Constraint(m.t, rule=lambda m, t: m.volume[t] == 2 * max(t - 3, 0))
    discretise(m, scheme)
    pyestim.label_outputs(m, m.c, pd.Series(FILLED, AFTER_FILLING))
    with pytest.raises(pyestim.ModelError, match="over-specified") as error:
        pyestim.fit(pyestim.Experiment(m))
    assert "closing[" in str(error.value)
    assert "disc_eq" not in str(error.value)

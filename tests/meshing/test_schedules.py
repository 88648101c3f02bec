"""Schedules, doses, simulation, and times that cannot be right."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from kinetics import (
    DATA,
    TIMES,
    TRUTH,
    after_shot,
    after_step,
    assert_right,
    batch,
    chain,
    discretise,
    labelled,
    noisy,
    reference,
)
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx
from scipy.integrate import solve_ivp

import pyestim
from pyestim import DataError, Experiment, ModelError, PyestimWarning, simulate

ON_MESH = [(None, 0), ("LAGRANGE-RADAU", 40), ("LAGRANGE-LEGENDRE", 40)]


def programme(p, t=TIMES):
    """A shot of p[2] at t = 3, and a feed of p[3] from 5 to 8."""
    feed = p[3] * (after_step(p, t - 5) - after_step(p, t - 8))
    return after_shot(p, t) + p[2] * after_shot(p, t - 3) + feed


@pytest.mark.parametrize(("scheme", "nfe"), ON_MESH[:2])
def test_the_sizes_of_a_dose_and_a_step_can_be_unknown(scheme, nfe):
    data, m = noisy(programme([*TRUTH, 0.5, 0.2])), chain()
    m.shot, m.level = pyo.Var(initialize=1), pyo.Var(initialize=0.1)
    pyestim.dose(m.C[:, "A"], {3: m.shot})
    pyestim.schedule(m.feed, {0: 0, 5: m.level, 8: 0})
    discretise(m, scheme, nfe)
    fit = pyestim.fit(labelled(m, data, more=[m.shot, m.level]))
    assert_right(fit, reference(programme, data, [*TRUTH, 0.5, 0.2]))
    at = np.array([3.0, 3.01, 5.0, 9.0])
    expected = programme(fit.theta.to_numpy(), at).ravel()
    assert fit.predict(at=at)["predicted"].tolist() == approx(expected, abs=1e-3)
    feed = fit.predict("feed", at=[4.9, 5, 8])
    assert feed["predicted"].tolist() == approx([0, fit.theta["level"], 0])
    assert feed["stderr"][1] == approx(fit.stderr()["level"])


@pytest.mark.parametrize(("scheme", "nfe"), [("BACKWARD", 2000), ("FORWARD", 2000), ON_MESH[2]])
def test_other_schemes_honour_breaks_on_their_edges(scheme, nfe):
    m = chain()
    discretise(m, scheme, nfe)
    pyestim.dose(m.C[:, "A"], {3: 0.5})
    pyestim.schedule(m.feed, {0: 0, 5: 0.2, 8: 0})
    found = simulate(labelled(m, DATA), at=TIMES, mesh="given")["predicted"]
    assert found.tolist() == approx(programme([*TRUTH, 0.5, 0.2]).ravel(), abs=3e-3)


def test_a_break_inside_an_element_is_refused_unless_the_mesh_is_refined():
    m = chain()
    pyestim.schedule(m.feed, {0: 0, 4.1: 100, 4.11: 0})
    discretise(m, "LAGRANGE-RADAU")
    with pytest.raises(ModelError, match=r"Experiment '0': feed\[\*\] has a step at 4.1, inside"):
        pyestim.fit(labelled(m, DATA))
    pulse = 100 * (after_step(TRUTH, TIMES - 4.1) - after_step(TRUTH, TIMES - 4.11))
    found = simulate(Experiment(m), at=TIMES, mesh="refine")["predicted"]
    assert found.tolist() == approx((after_shot(TRUTH, TIMES) + pulse).ravel(), abs=1e-5)


def test_a_log_of_a_thousand_points():
    times = np.linspace(0, 10, 1000)
    log, m = pd.Series(noisy(1 + np.sin(times), 0.2), times), chain()
    pyestim.schedule(m.feed, log, "linear")

    def rate(t, y):
        return np.interp(t, times, log.to_numpy()) - TRUTH[0] * y

    exact = solve_ivp(rate, (0, 10), [1.0], t_eval=TIMES, max_step=0.002, rtol=1e-9, atol=1e-9).y[0]
    found = simulate(Experiment(m), "C[*,A]", theta={"k1": TRUTH[0], "k2": 1}, at=TIMES)
    assert found["predicted"].tolist() == approx(exact, abs=1e-5)


def test_a_dose_at_the_start_follows_the_measurement_there():
    m = chain()
    pyestim.dose(m.C[:, "A"], {0: 1.0})
    found = simulate(Experiment(m), "C[*,A]", theta={"k1": 0.8, "k2": 0.3}, at=[0, 1])
    assert found["predicted"].tolist() == approx([1, 2 * np.exp(-0.8)], abs=1e-5)


@pytest.mark.parametrize(
    ("call", "error", "pattern"),
    [
        (lambda m: pyestim.schedule(m.feed, {1: 0}), DataError, "no value at 0"),
        (lambda m: pyestim.schedule(m.feed, {0: 0, 2: np.nan}), DataError, r"feed\[2.*missing"),
        (lambda m: pyestim.schedule(m.feed, pd.Series([1, 2], [0, 0])), DataError, "two values"),
        (lambda m: pyestim.schedule(m.feed, [1, 2]), pyestim.ArgumentError, "by time"),
        (lambda m: pyestim.schedule(m.feed, {0: 1}, "liner"), pyestim.ArgumentError, "linear"),
        (lambda m: pyestim.schedule(m.k1, {0: 1}), ModelError, "k1 is not"),
        (lambda m: pyestim.dose(m.feed, {1: 1}), ModelError, "no derivative"),
        (lambda m: pyestim.dose(m.C[:, "A"], {11: 1}), DataError, "outside"),
    ],
)
def test_a_bad_programme(call, error, pattern):
    with pytest.raises(error, match=pattern):
        call(chain())


def test_simulate_has_the_rows_of_predict():
    fit = pyestim.fit(batch())
    found, expected = simulate(batch(), theta=fit.theta, at=TIMES), fit.predict(at=TIMES)
    assert list(found) == ["experiment", "output", "index", "predicted"]
    pd.testing.assert_frame_equal(found, expected[list(found)], atol=3e-4)
    assert found["predicted"].tolist() == approx(after_shot(fit.theta, TIMES).ravel(), abs=2e-6)


def test_simulate_needs_no_labels_and_warns_of_a_coarse_mesh():
    m = chain()
    m.k1.fix(), m.k2.fix()
    assert set(simulate(Experiment(m))["output"]) == {"C[*,A]", "C[*,B]"}
    with pytest.warns(PyestimWarning, match=r"too coarse: C\[\*,.\] is off by"):
        coarse = simulate(batch("BACKWARD"), "C[*,A]", at=[1])
    assert coarse["predicted"][0] == approx(1.5**-2)
    with pytest.raises(pyestim.ArgumentError, match="Did you mean 'k1'"):
        simulate(batch(), theta={"k11": 1})


@pytest.mark.parametrize(
    ("data", "pattern"),
    [
        (pd.Series([1, 2], pd.to_timedelta([1, 2], "D")), "Timedelta and not a number"),
        ({np.timedelta64(1, "D"): 1.0}, "timedelta64 and not a number"),
        (pd.Series([1], pd.to_datetime(["2024-01-01"])), "2024-01-01.*not a number"),
        (pd.Series([1, "<0.4"], [1.1, 3.3]), r"C\[3.3,A\] is '<0.4'"),
    ],
)
def test_a_bad_cell_is_named(data, pattern):
    m = chain()
    with pytest.raises(DataError, match=pattern):
        pyestim.label_outputs(m, m.C[:, "A"], data)


def test_row_numbers_for_times_are_pointed_out():
    m = chain(100.0)
    with pytest.warns(PyestimWarning, match="row numbers, 0 to 10"):
        pyestim.label_outputs(m, m.C[:, "A"], pd.Series(DATA[0]))


def test_a_rounded_collocation_point_is_not_taken_for_its_label():
    m = chain(1e-4, np.multiply(TRUTH, 1e5))
    discretise(m, "LAGRANGE-RADAU", 10)
    found = simulate(labelled(m, DATA, TIMES / 1e5), "C[*,A]", at=[2e-6], mesh="given")
    assert found["predicted"][0] == approx(np.exp(-0.16), abs=1e-3)


@pytest.mark.parametrize("is_on", [lambda t: t % 1 < 0.1, lambda t: int(t * 10) % 10 == 0])
def test_every_pulse_of_a_periodic_rule_is_found(is_on):
    m = chain()
    m.del_component(m.A)
    m.A = pyo.Constraint(m.t, rule=lambda m, t: m.dC[t, "A"] == float(is_on(t)) - m.rate[t])
    pulses = sum(
        after_step(TRUTH, TIMES - n) - after_step(TRUTH, TIMES - n - 0.1) for n in range(10)
    )
    found = simulate(labelled(m, DATA), at=TIMES)["predicted"]
    assert found.tolist() == approx((after_shot(TRUTH, TIMES) + pulses).ravel(), abs=1e-5)


def test_an_amount_in_other_units_is_converted():
    m, u = pyo.ConcreteModel(), pyo.units
    m.t, m.shot = ContinuousSet(bounds=(0, 1)), pyo.Param(initialize=500, units=u.mmol)
    m.n = pyo.Var(m.t, units=u.mol)
    m.dn = DerivativeVar(m.n)
    m.still = pyo.Constraint(m.t, rule=lambda m, t: m.dn[t] == 0)
    m.n[0].fix(1)
    pyestim.dose(m.n, {0.5: m.shot})
    assert simulate(Experiment(m), at=[1])["predicted"][0] == approx(1.5)


def test_a_rate_that_switches_on_a_state_is_not_vouched_for():
    m = chain()
    m.del_component(m.B)
    m.B = pyo.Constraint(
        m.t,
        rule=lambda m, t: (
            m.dC[t, "B"]
            == m.rate[t] - pyo.Expr_if(m.C[t, "A"] >= 0.5, 1.01, 1) * m.k2 * m.C[t, "B"]
        ),
    )
    discretise(m, "LAGRANGE-RADAU")
    with pytest.warns(pyestim.PyestimWarning, match=r"Expr_if turns on C\[\*,A\]"):
        pyestim.fit(labelled(m, DATA))


def fed_batch(scheme, level=lambda m: 0.1):
    m = chain()
    pyestim.dose(m.C[:, "A"], {3: 0.2})
    pyestim.schedule(m.feed, {0: 0, 5: level(m), 8: 0})
    discretise(m, scheme)
    data = noisy(programme([*TRUTH, 0.2, 0.1]))
    return pyestim.fit(labelled(m, data), mesh="given" if scheme else None)


@pytest.mark.parametrize("scheme", [None, "LAGRANGE-RADAU"])
@pytest.mark.parametrize("change", ["dose", "schedule"])
def test_a_solved_copy_follows_a_new_programme(scheme, change):
    fit = fed_batch(scheme)
    (m,), k = fit.models(), fit.theta.to_numpy()
    fit.predict(experiment=Experiment(m), at=TIMES)  # What is kept from this must not be used.
    if change == "dose":
        pyestim.dose(m.C[:, "A"], {3.7: 0.5})
        expected = programme([*k, 0.2, 0.1]) + 0.5 * after_shot(k, TIMES - 3.7)
    else:
        pyestim.schedule(m.feed, {0: 0, 3.7: 0.4})
        expected = programme([*k, 0.2, 0]) + 0.4 * after_step(k, TIMES - 3.7)
    copy = Experiment(m)
    for found in (fit.predict(experiment=copy, at=TIMES), simulate(copy, at=TIMES)):
        assert found["predicted"].tolist() == approx(expected.ravel(), abs=1e-5)
    with pytest.raises(ModelError, match=r"along t.*copy from models.*Leave out mesh="):
        simulate(copy, mesh="given")


def test_a_dose_on_a_solved_copy_can_be_designed():
    fit = fed_batch("LAGRANGE-RADAU")
    (m,) = fit.models()
    m.shot = pyo.Var(bounds=(0, 2), initialize=0.5)
    pyestim.dose(m.C[:, "A"], {3.7: m.shot})
    pyestim.label_design(m, m.shot)
    plan = pyestim.design(Experiment(m), fit, seed=0, starts=1)
    assert plan.inputs.loc[0, "shot"] == approx(2)
    k, end = fit.theta.to_numpy(), TIMES[-1:]
    expected = programme([*k, 0.2, 0.1], end) + 2 * after_shot(k, end - 3.7)
    assert plan.models()[0].C[10, "B"].value == approx(expected[1, 0], abs=1e-4)


@pytest.mark.parametrize("scheme", [None, "LAGRANGE-RADAU"])
def test_a_schedule_of_components_is_changed_in_a_copy_through_those(scheme):
    def level(m):
        m.level = pyo.Param(initialize=0.1, mutable=True)
        return m.level

    fit = fed_batch(scheme, level)
    (m,) = fit.models()
    with pytest.raises(ModelError, match=r"feed\[\*\] cannot be given a new.*Set the values"):
        pyestim.schedule(m.feed, {0: 0.3})
    m.level = 0.3
    found = fit.predict(experiment=Experiment(m), at=TIMES)["predicted"]
    assert found.tolist() == approx(programme([*fit.theta, 0.2, 0.3]).ravel(), abs=1e-3)

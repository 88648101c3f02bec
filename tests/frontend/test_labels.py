"""Time series as they come, and units."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import Series, scipy_fit, series_data, series_exact
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx

import pyestim
from pyestim import DataError, ModelError

u = pyo.units


def test_ragged_unsorted_data_with_gaps_and_replicates():
    a = series_data()["A"]
    b = pd.Series([0.31, np.nan, 0.52, 0.33, None], [6.5, 99.0, 2.25, 6.5, 3.0])
    fit = pyestim.fit([Series({"A": a.sample(frac=1, random_state=0), "B": b})])

    def residuals(k):
        kept = b.dropna()
        model_a, model_b = series_exact(a.index, *k)[0], series_exact(kept.index, *k)[1]
        return np.r_[model_a - a, model_b - kept]

    theta, stderr = scipy_fit(residuals, [1, 0.1])
    assert (*fit.theta, *fit.stderr()) == approx((*theta, *stderr), rel=1e-4)
    assert (len(fit.residuals), fit.dof) == (13, 11)
    assert fit.residuals.iloc[10:, 1:3].to_numpy().tolist() == [
        ["C[*,B]", t] for t in (6.5, 2.25, 6.5)
    ]
    assert "13 measurements (2 missing, dropped)" in str(fit)


def mesh_model(method="dae.collocation", **options):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, 0.1 + 0.2, 1])
    m.c = pyo.Var(m.t, units=u.mol / u.L)
    m.dc = DerivativeVar(m.c)
    m.z = pyo.Var(m.t)
    if method:
        pyo.TransformationFactory(method).apply_to(m, nfe=2, **options)
    return m


def test_the_helpers_fill_parmest_suffixes():
    m = mesh_model()
    m.k = pyo.Var([1, 2], ["x", "y"], initialize=3.0)
    pyestim.label_unknowns(m, [m.k[:, "x"]])
    pyestim.label_outputs(m, m.c, pd.Series([1, 2, 3], [0.3, 0.3, 1 + 1e-15]), sigma=0.5)
    assert {k.name: v for k, v in m.unknown_parameters.items()} == {"k[1,x]": 3, "k[2,x]": 3}
    assert [(k.index(), v) for k, v in m.experiment_outputs.items()] == [
        (0.1 + 0.2, [1, 2]),
        (1, 3),
    ]
    assert list(m.measurement_error.values()) == [0.5, 0.5]


@pytest.mark.parametrize(
    ("options", "name", "degree"),
    [
        ({"ncp": 3}, "c", 3),
        ({"ncp": 3, "scheme": "LAGRANGE-LEGENDRE"}, "c", 3),
        ({"ncp": 3}, "z", 2),  # It has no equation at t = 0, so that point is not used.
        ({}, "c", 1),
    ],
)
def test_interpolation_is_exact_for_the_polynomials_of_the_scheme(options, name, degree):
    m = mesh_model("dae.collocation" if options else "dae.finite_difference", **options)
    times = np.array([0.01, 0.29, 0.31, 0.99])
    for t in m.t:
        m.component(name)[t] = (1 + t) ** degree
    m.z[0] = None
    pyestim.label_outputs(m, m.component(name), pd.Series(0.0, times))
    assert [pyo.value(key) for key in m.experiment_outputs] == approx(
        (1 + times) ** degree, rel=1e-5
    )


@pytest.mark.parametrize(
    ("data", "sigma", "pattern"),
    [
        (pd.Series([1, 2], [0.5, 1.01]), None, r"c\[\*\] is wanted at 1.01, outside"),
        (pd.Series([1], [-1e-3]), None, "outside the model's horizon"),
        (pd.Series([1], ["noon"]), None, "the time 'noon'"),
        (pd.Series([1], [np.nan]), None, "the time nan"),
        (pd.Series([1, "<0.1"], [0, 1]), None, r"c\[1\] is '<0.1'"),
        ([1, 2], None, "Give a Series"),
        (pd.Series([1, 2], [0, 1]), [0.1], "sigma for"),
        ({0: 3 * u.kg}, None, "cannot be converted"),
    ],
)
def test_bad_data_leave_the_model_unlabelled(data, sigma, pattern):
    m = mesh_model()
    with pytest.raises(DataError, match=pattern):
        pyestim.label_outputs(m, m.c, data, sigma)
    assert m.component("experiment_outputs") is None


def test_one_slice_is_labelled_at_a_time():
    m = mesh_model(None)
    m.both = pyo.Var(m.t, ["A", "B"])
    with pytest.raises(ModelError, match="2 free indices"):
        pyestim.label_outputs(m, m.both, {0: 1})


def test_two_sensors_on_one_variable_keep_their_own_name_and_sigma():
    m = pyo.ConcreteModel()
    m.level = pyo.Var()
    pyestim.label_unknowns(m, m.level)
    pyestim.label_outputs(m, m.level, [1.0, 1.2], sigma=0.1, name="radar")
    pyestim.label_outputs(m, m.level, 2.0, sigma=1, name="float")
    fit = pyestim.fit(pyestim.Experiment(m))
    assert (fit.theta["level"], fit.stderr()["level"]) == approx((222 / 201, 201**-0.5))
    assert list(fit.residuals["output"]) == ["radar", "radar", "float"]


def test_time_on_a_block_and_through_a_reference():
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(bounds=(0, 1)), pyo.Var(initialize=1)

    @m.Block(m.t)
    def state(b, t):
        b.x = pyo.Var([1, 2])
        b.law = pyo.Constraint([1, 2], rule=lambda b, i: b.x[i] == m.k * t * i)

    m.outlet = pyo.Reference(m.state[:].x[...])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    pyestim.label_unknowns(m, m.k)
    pyestim.label_outputs(m, m.outlet[:, 2], {0.3: 1.8, 1: 6.0})
    fit = pyestim.fit(pyestim.Experiment(m), mesh="given")
    assert fit.theta["k"] == approx(3)
    assert set(fit.residuals["output"]) == {"state[*].x[2]"}
    assert list(fit.predict(at=[0.1])["predicted"]) == approx([0.6])


def test_units_are_converted_and_carried_into_tables():
    m = pyo.ConcreteModel()
    m.speed = pyo.Var(initialize=1, units=u.m / u.s)
    m.distance = pyo.Expression([1, 2], rule=lambda m, t: m.speed * t * u.s)
    pyestim.label_unknowns(m, m.speed)
    pyestim.label_outputs(m, m.distance, {1: 210 * u.cm, 2: 0.004 * u.km}, sigma=100 * u.mm)
    fit = pyestim.fit(pyestim.Experiment(m))
    assert (fit.theta["speed"], fit.stderr()["speed"]) == approx((10.1 / 5, 0.1 / 5**0.5))
    assert list(fit.intervals()["unit"]) == ["m/s"]
    m.speed._units = u.ft / u.s
    with pytest.raises(pyestim.ArgumentError, match="speed is in m/s"):
        pyestim.fit(pyestim.Experiment(m), prior=fit)
    m.speed._units = u.m / u.s
    assert list(fit.residuals["unit"]) == list(fit.predict()["unit"]) == ["m", "m"]
    assert "m/s" in str(fit)


def test_runs_sampled_at_different_times_are_evaluated_together():
    draws = np.random.default_rng(0)
    data = [series_data(i, np.r_[0, draws.uniform(0, 10, 5)]) for i in range(6)]
    fit = pyestim.fit([Series(each) for each in data])
    assert len(fit._estimate.model.groups) == 1
    times = fit.residuals["index"].to_numpy()
    exact = np.where(fit.residuals["output"] == "C[*,A]", *series_exact(times, *fit.theta))
    assert list(fit.residuals["predicted"]) == approx(exact, abs=2e-5)


@pytest.mark.parametrize(
    "replicates",
    [
        {0: 300.0, 1: 302.0},
        pd.DataFrame([[300.0, 302.0]]),
        np.ma.array([300, 302, 9.0], mask=[0, 0, 1]),
    ],
    ids=["mapping", "frame", "masked"],
)
def test_replicates_in_any_container(replicates):
    m = pyo.ConcreteModel()
    m.T = pyo.Var()
    pyestim.label_unknowns(m, m.T)
    pyestim.label_outputs(m, m.T, replicates)
    assert pyestim.fit(pyestim.Experiment(m)).theta["T"] == approx(301)


def test_times_in_single_precision_find_their_mesh_points():
    m = mesh_model(None)
    pyestim.label_outputs(m, m.c, pd.Series([1.0], np.float32([0.3])))
    assert [key.index() for key in m.experiment_outputs] == [0.1 + 0.2]

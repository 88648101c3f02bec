"""Limits and formulas of σ, from the labels and files to the meshes and plots."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import oxygen, saturation
from kinetics import TIMES, TRUTH, after_shot, chain, discretise
from pytest import approx
from scipy import optimize, stats

import pyestim
from pyestim import Above, Below, DataError, noise

EXACT = after_shot(TRUTH, TIMES)
MEASURED = EXACT + (0.004 + 0.05 * EXACT) * np.random.default_rng(0).standard_normal(EXACT.shape)
LIMIT = 0.03


def log_likelihood(p):
    mean = after_shot(p[:2], TIMES)
    law = stats.norm(mean, 0.004 + p[2] * mean)
    return np.where(MEASURED < LIMIT, law.logcdf(LIMIT), law.logpdf(MEASURED)).sum()


BEST = optimize.minimize(
    lambda p: -log_likelihood(p), [*TRUTH, 0.05], method="Nelder-Mead", tol=1e-10
)


def reactor(scheme, labels_first=False):
    m = chain(start=(1.0, 0.2))
    m.share = pyo.Var(initialize=0.2, bounds=(0, None))
    m.share.fix()  # as parmest's users leave their unknowns
    m.sigma = pyo.Expression(m.t, ["A", "B"], rule=lambda m, t, s: 0.004 + m.share * m.C[t, s])
    discretise(m, None if labels_first else scheme, 30)
    for species, values in zip("AB", MEASURED, strict=True):
        data = pd.Series([Below(LIMIT) if y < LIMIT else y for y in values], TIMES)
        pyestim.label_outputs(m, m.C[:, species], data, sigma=m.sigma[:, species])
    pyestim.label_unknowns(m, [m.k1, m.k2, m.share])
    discretise(m, scheme if labels_first else None, 30)
    return pyestim.Experiment(m)


@pytest.mark.parametrize(
    ("scheme", "labels_first"), [(None, False), ("LAGRANGE-RADAU", False), ("LAGRANGE-RADAU", True)]
)
def test_a_formula_and_limits_between_the_points_of_any_mesh(scheme, labels_first):
    fit = pyestim.fit(reactor(scheme, labels_first))
    assert (np.abs(fit.theta - BEST.x) < 0.05 * fit.stderr()).all() and fit.diagnostics == ()
    assert fit.log_likelihood == approx(-BEST.fun, abs=0.1)
    rows = fit.residuals
    assert list(rows["censored"] == "below") == list(MEASURED.ravel() < LIMIT)
    assert rows["residual"].isna().equals(rows["censored"] == "below")
    again = pyestim.fit(pyestim.Experiment(fit.models()[0]), mesh="given")
    assert again.log_likelihood == approx(fit.log_likelihood, abs=1e-4)
    for experiment in (None, reactor(scheme)):
        band = fit.predict("C[*,B]", experiment, at=[TIMES[3]]).iloc[0]
        sigma = np.sqrt(band["prediction_stderr"] ** 2 - band["stderr"] ** 2)
        assert sigma == approx(0.004 + fit.theta["share"] * band["predicted"], rel=1e-2)


def test_plots_show_limits_as_limits():
    fit, count = pyestim.fit(reactor(None)), (MEASURED < LIMIT).sum()

    def drawn(figure, kind):
        return [line for ax in figure.axes for line in ax.lines if line.get_gid() == kind]

    for figure, marker in ((fit.plot.trajectories(), "v"), (fit.plot.parity(), "<")):
        assert sum(len(line.get_xdata()) for line in drawn(figure, "limit")) == count
        assert {line.get_marker() for line in drawn(figure, "limit")} == {marker}
    points = drawn(fit.plot.qq(), "measured")
    assert sum(len(line.get_xdata()) for line in points) == MEASURED.size - count


def scalar(values, sigma=None, units=None):
    m = pyo.ConcreteModel()
    m.level, m.given = pyo.Var(initialize=1.0, units=units), pyo.Param(initialize=0.5, mutable=True)
    pyestim.label_unknowns(m, m.level)
    pyestim.label_outputs(m, m.level, values, sigma and sigma(m))
    return pyestim.Experiment(m)


def test_a_sigma_of_things_that_do_not_move_is_a_number():
    fit = pyestim.fit(scalar([1.0, 2.0], lambda m: 2 * m.given))
    assert (fit.theta["level"], fit.stderr()["level"], fit.sse) == approx((1.5, 0.5**0.5, 0.5))


def test_limits_and_formulas_take_units():
    grams, kilograms = pyo.units.g, pyo.units.kg
    plain = pyestim.fit(scalar([1.0, 1.2, Below(0.9), Above(1.1)], lambda m: 0.2 * m.level))
    values = [1.0, 1.2, Below(900 * grams), Above(1100) * grams]
    converted = pyestim.fit(
        scalar(values, lambda m: 0.2 * pyo.units.convert(m.level, grams), kilograms)
    )
    assert (*converted.theta, converted.log_likelihood) == approx(
        (*plain.theta, plain.log_likelihood)
    )


def test_a_column_with_limits_changes_its_units_like_numbers():
    column = pd.Series([2.0, Below(1.0), Above(4.0)])
    assert list(column / 2 + 1) == [2.0, Below(1.5), Above(3.0)]
    assert list(10 - column) == [8.0, Above(9.0), Below(6.0)]


def test_data_that_are_all_limits_determine_nothing():
    with pytest.raises(DataError, match="every measurement is a limit"):
        pyestim.fit(scalar([Below(1.0), Below(2.0)]), noise=noise.Constant())


def test_limits_are_not_compared_with_values():
    fits = {str(k): pyestim.fit(scalar([1.0, 1.3, 0.8, k])) for k in (0.9, Below(0.9))}
    with pytest.raises(pyestim.ArgumentError, match="limits in one"):
        pyestim.compare(fits)


@pytest.mark.parametrize(
    "text",
    [
        "t,c,note\n1,0.5,<b\n2,<0.01,x\n3,> 5,y\n4,,z\n5,≤1e-3,w\n",
        "t;c;note\n1;0,5;<b\n2;< 0,01;x\n3;>5;y\n4;;z\n5;<=0,001;w\n",
    ],
)
def test_a_file_with_limits(text, tmp_path):
    (path := tmp_path / "assay.csv").write_text(text, encoding="utf-8")
    table = pyestim.read_table(path, limits=True)
    assert list(table["c"].dropna()) == [0.5, Below(0.01), Above(5.0), Below(0.001)]
    assert table["t"].dtype == int and table["note"][0] == "<b"
    with pytest.raises(DataError, match="limits=True"):
        pyestim.read_table(path)
    assert pyestim.read_table(path, limits=True, dtype={"c": str})["c"][1].startswith("<")


def test_a_new_run_has_the_sigma_of_its_own_formula_after_least_squares():
    fit = pyestim.fit([oxygen(sigma=2.0)])
    m = pyo.ConcreteModel()
    m.a, m.k = pyo.Var(initialize=20), pyo.Var(initialize=0.5)
    m.y = pyo.Expression([0], rule=lambda m, _: saturation(m, 3.0))
    pyestim.label_unknowns(m, [m.a, m.k])
    pyestim.label_outputs(m, m.y[0], 15.0, sigma=0.01 * m.y[0])
    band = fit.predict(experiment=pyestim.Experiment(m)).iloc[0]
    sigma = np.sqrt(band["prediction_stderr"] ** 2 - band["stderr"] ** 2)
    assert sigma == approx(0.01 * band["predicted"])

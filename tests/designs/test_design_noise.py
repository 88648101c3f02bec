"""A planned run adds the information that the fitted noise model gives it."""

import numpy as np
import pyomo.environ as pyo
import pytest
from design_cases import Batch, Point, exact, exact_slopes
from numpy.testing import assert_allclose
from pytest import approx
from scipy import integrate, stats

import pyestim
from pyestim import noise
from pyestim.designs.goal import Trial

pytestmark = pytest.mark.filterwarnings("ignore:The standard errors are in doubt")
FITTED, PLANNED = np.linspace(0.25, 10, 40), np.array([0.5, 0.8, 2.0, 3.5, 7.0])
LAGS = np.abs(PLANNED[:, None] - PLANNED)
GIVEN = 1e-4 * np.kron([[1, 0.5], [0.5, 4]], np.exp(-np.abs(FITTED[:, None] - FITTED)))


def noisy(seed=0, k1=0.7, times=FITTED):
    white = np.random.default_rng(seed).standard_normal((2, len(times)))
    drift = np.array([np.convolve(parameter, [0.7, 0.5, 0.4], "same") for parameter in white])
    return exact(times, k1) * (1 + 0.03 * drift) + 0.0002 * np.abs(white)


def expected_covariance(kind, fit, y):
    """Of the errors in A and then B, from what the fit reports."""
    found = fit.noise_parameters["estimate"]
    if fit._estimate.restricted is not None:  # The errors rest on the restricted estimates.
        parameters = fit._estimate.objective.likelihood.joint.parameters
        pairs = zip(parameters, fit._estimate.restricted.values, strict=True)
        found = {parameter.name: parameter.as_reported(value, 0)[0] for parameter, value in pairs}

    def by_output(name):
        return np.array([[found[f"{name}[{output}[*]]"]] for output in "AB"])

    if kind in ("PerOutput", "LogNormal", "Multiresponse"):
        sigma = (by_output("sigma") * (y if kind == "LogNormal" else 1 + 0 * y)).ravel()
        rho = found["correlation[A[*], B[*]]"] if kind == "Multiresponse" else 0
        return np.outer(sigma, sigma) * np.kron([[1, rho], [rho, 1]], np.eye(5))
    if kind == "Serial":
        blocks = [
            np.kron(np.diag(np.eye(2)[k]), np.exp(-LAGS / by_output("tau")[k])) for k in (0, 1)
        ]
        return found["sigma"] ** 2 * sum(blocks)
    sigma = {
        "Constant": lambda: found["sigma"] + 0 * y,
        "Known": lambda: 0.01 + 0 * y,
        "Relative": lambda: 0.01 * found["sigma"] + 0 * y,
        "Power": lambda: found["scale"] * y ** found["exponent"],
        "Combined": lambda: np.hypot(by_output("a"), by_output("b") * y),
        "Robust": lambda: 0.01 * np.sqrt(7 / 5) + 0 * y,
    }[kind]()
    return np.diag(sigma.ravel() ** 2)


KINDS = ["Constant", "Known", "Relative", "PerOutput", "Power", "Combined", "LogNormal", "Robust"]


def assert_gradient_is_exact(plan, inputs):
    goal, rows = plan._found.goal, plan._found.goal.measured(plan._found.best.chosen)
    gradient = Trial(goal, inputs).value_and_gradient(rows, goal.criterion)[1]
    step = 1e-5 * np.random.default_rng(0).normal(size=inputs.shape)
    ahead, behind = (Trial(goal, inputs + sign * step).value(rows) for sign in (1, -1))
    assert (gradient * step).sum() == approx((ahead - behind) / 2, rel=1e-4, abs=1e-12)


@pytest.mark.parametrize("kind", [*KINDS, "Serial", "Multiresponse"])
def test_each_noise_model(kind):
    model = noise.Serial(noise.Constant()) if kind == "Serial" else getattr(noise, kind)()
    fit = pyestim.fit(Batch(FITTED, noisy(), outputs="AB"), noise=model)
    plan = pyestim.design(Batch(PLANNED, outputs="AB"), fit, samples=3, seed=0, starts=2)
    at = (*fit.theta, plan.inputs.loc[0, "charge"])
    taken = np.tile(np.isin(PLANNED, plan.samples["index"]), 2)
    slopes = exact_slopes(PLANNED, *at).reshape(-1, 2)[taken]
    covariance = expected_covariance(kind, fit, exact(PLANNED, *at))[np.ix_(taken, taken)]
    added = plan.information - np.linalg.inv(fit.covariance())
    assert_allclose(added, slopes.T @ np.linalg.solve(covariance, slopes), rtol=2e-3)
    assert_gradient_is_exact(plan, np.array([[0.8]]))


@pytest.mark.parametrize("wrap", [lambda model: model, lambda model: noise.Robust(model, 1e9)])
def test_a_given_covariance(wrap):
    fit = pyestim.fit(Batch(FITTED, noisy(), outputs="AB"), noise=wrap(noise.Correlated(GIVEN)))
    plan = pyestim.design(Batch(FITTED[::4], outputs="AB"), fit, seed=0, starts=1)
    slopes = exact_slopes(FITTED[::4], *fit.theta, 2).reshape(-1, 2)
    added = plan.information - np.linalg.inv(fit.covariance())
    assert_allclose(added, slopes.T @ np.linalg.solve(GIVEN[::4, ::4], slopes), rtol=2e-3)
    with pytest.raises(pyestim.DataError, match="Correlated, and none of its matrices"):
        pyestim.design(Batch(PLANNED, outputs="AB"), fit)


def test_a_random_parameter_limits_what_one_run_can_say():
    rates = 0.7 * np.exp(0.15 * np.random.default_rng(1).standard_normal(6))
    runs = [Batch(PLANNED, noisy(k, rate, PLANNED), outputs="AB") for k, rate in enumerate(rates)]
    fit = pyestim.fit(runs, random=["k1"], log_scale=["k1"])
    plan = pyestim.design(Batch(PLANNED, outputs="AB"), fit, n=2, seed=0, starts=1)
    slopes = exact_slopes(PLANNED, *fit.theta, 2).reshape(-1, 2)
    between = fit._estimate.restricted.values[0] * fit.theta["k1"] ** 2
    covariance = 1e-4 * np.eye(10) + between * np.outer(slopes[:, 0], slopes[:, 0])
    added = plan.information - np.linalg.inv(fit.covariance())
    assert_allclose(added, 2 * slopes.T @ np.linalg.solve(covariance, slopes), rtol=2e-3)
    assert plan.stderr.loc["k1", "after"] == approx(
        plan.stderr.loc["k1", "before"] * 0.75**0.5, rel=0.02
    )
    assert_gradient_is_exact(plan, np.array([[0.1], [0.3]]))


def test_the_promise_is_kept_with_local_parameters_a_prior_and_a_fixed_one():
    def estimate_the_charge(m):
        pyestim.label_unknowns(m, m.charge, local=True)

    def run(charge, times, data=True):
        values = exact(times, charge=charge) if data else None
        return Batch(times, values, charge, "AB", edit=estimate_the_charge)

    for arguments in ({"prior": pyestim.Prior({"k2": 0.2}, 1e-5)}, {"fixed": {"k2": 0.2}}):
        fit = pyestim.fit([run(1, PLANNED)], **arguments)
        plan = pyestim.design(run(1, FITTED, data=False), fit, samples=2, seed=0, starts=2)
        made = run(plan.inputs.loc[0, "charge"], plan.samples["index"].unique())
        made.edit = lambda m: (estimate_the_charge(m), m.charge.setub(None))
        errors = pyestim.fit([run(1, PLANNED), made], **arguments).stderr()
        assert_allclose(plan.stderr["after"], errors[plan.stderr.index], rtol=1e-3)


def test_a_sigma_that_follows_an_input():
    def relabel(m):
        m.measurement_error[m.y] = 0.1 + m.x**2

    plan = pyestim.design(Point(lambda m, x: m.a * x, {"a": 1}, (0, 2), 1, edit=relabel), seed=0)
    assert plan.inputs.loc[0, "x"] == approx(0.1**0.5, rel=1e-4)


def test_a_detection_limit_takes_information_away():
    def decay(t, y=None, bounds=(0, 10)):
        return Point(lambda m, t: pyo.exp(-m.k * t), {"k": 1.0}, bounds, t, y, 0.1)

    fit = pyestim.fit([decay(0.3, 0.75), decay(0.5, 0.6), decay(3, pyestim.Below(0.4))])
    assert pyestim.design(decay(1), fit, seed=0, starts=3).inputs.loc[0, "x"] < 0.85
    plan, y = pyestim.design(decay(1, bounds=(1, 1)), fit, starts=1), np.exp(-fit.theta["k"])
    z = (0.4 - y) / 0.1
    share = integrate.quad(lambda e: e * e * stats.norm.pdf(e), z, 9)[0] + stats.norm.pdf(
        z
    ) ** 2 / stats.norm.cdf(z)
    added = plan.information.iloc[0, 0] - fit.stderr()["k"] ** -2
    assert added == approx(share * (y / 0.1) ** 2, rel=1e-5)

"""Published and certified answers."""

import numpy as np
import pytest
from cases import (
    DAYS,
    DEMAND,
    alpha_pinene,
    doubtful_data,
    nist_problem,
    oxygen,
    oxygen_by_day,
    puromycin,
    reactor,
    semibatch,
)
from pytest import approx

import pyestim
from pyestim import noise

NIST = """Bennett5 BoxBOD Chwirut1 Chwirut2 DanWood ENSO Eckerle4 Gauss1 Gauss2 Gauss3 Hahn1 Kirby2
Lanczos1 Lanczos2 Lanczos3 MGH09 MGH10 MGH17 Misra1a Misra1b Misra1c Misra1d Nelson Rat42 Rat43
Roszman1 Thurber"""
AUTOCORRELATED = 4 * 0.5 ** np.abs(DAYS[:, None] - DAYS)
PRIOR = pyestim.Prior({"a": 20, "k": 0.8}, np.diag([4, 0.01]))


@pytest.mark.parametrize(
    ("sigma", "arguments", "theta", "sse", "stderr"),
    [
        (None, {}, [19.1425753, 0.5310914], 25.990267, [2.4959173, 0.2030821]),
        (0.1 * DEMAND, {}, [18.6271715, 0.5200104], 10.615694, [1.5760857, 0.0983609]),
        (
            0.1 * DEMAND,
            {"noise": noise.Relative()},
            [18.6271715, 0.5200104],
            10.615694,
            [2.5675803, 0.1602384],
        ),
        (
            None,
            {"noise": noise.Correlated(AUTOCORRELATED)},
            [19.5070019, 0.5021127],
            14.133652,
            [2.3234368, 0.1805745],
        ),
        (2, {"prior": PRIOR}, [18.102211, 0.7269785], None, [0.9346928, 0.0886848]),
        (None, {"linearize": True}, [19.1338478, 0.5385668], 25.993451, [2.6653652, 0.2499979]),
    ],
    ids=["constant", "known", "relative", "correlated", "prior", "linearised"],
)
@doubtful_data
def test_oxygen_demand(sigma, arguments, theta, sse, stderr):
    fit = pyestim.fit([oxygen(sigma)], **arguments)
    assert list(fit.theta) == approx(theta, rel=1e-6)
    assert sse is None or fit.sse == approx(sse, rel=1e-6)
    assert list(fit.stderr()) == approx(stderr, rel=1e-6)
    assert list(fit.stderr("finite_difference")) == approx(stderr, rel=1e-6)
    assert fit.dof == 4


@pytest.mark.parametrize("experiments", [[oxygen()], oxygen_by_day()], ids=["one", "six"])
def test_oxygen_demand_intervals_and_tests(experiments):
    fit = pyestim.fit(experiments)
    assert list(fit.stderr("reduced_hessian")) == approx([2.511134, 0.2047826], rel=1e-6)
    ends = fit.intervals()[["lower", "upper"]].to_numpy().ravel()
    assert ends == approx([12.21280, 26.07235, -0.03275, 1.09494], abs=1e-5)
    assert set(fit.intervals()["status"]) == {"nonlinear"}
    ends = fit.intervals("profile")[["lower", "upper"]].to_numpy().ravel()
    assert ends == approx([14.04936, 38.45620, 0.131398, 1.808170], rel=5e-6)
    test = fit.likelihood_ratio({"k": 1})
    assert (test.statistic, test.dof, test.p_value) == approx((2.595527, 1, 0.182456), rel=5e-6)


def test_oxygen_demand_chi_squared():
    test = pyestim.fit([oxygen(0.1 * DEMAND)]).goodness_of_fit().chi_squared
    assert (test.dof, test.p_value) == approx((4, 0.031240), abs=1e-6)


def test_puromycin():
    fit = pyestim.fit([puromycin()])
    assert list(fit.theta) == approx([212.68374, 0.06412128], rel=1e-7)
    assert list(fit.stderr()) == approx([6.9471552, 0.0082809], rel=1e-5)
    assert fit.sse == approx(1195.4488)
    assert set(fit.intervals()["status"]) == {"ok"}
    for method, expected in {
        "profile": [197.30193, 229.28906, 0.0469203, 0.0861569],
        "geometric": [197.73600, 228.73883, 0.0477093, 0.0849543],
    }.items():
        ends = fit.intervals(method)[["lower", "upper"]].to_numpy().ravel()
        assert ends == approx(expected, rel=2e-6)
    test = fit.goodness_of_fit().lack_of_fit
    assert (test.statistic, *test.dof, test.p_value) == approx((1.070858, 4, 6, 0.446835), rel=2e-6)
    row = fit.predict(experiment=puromycin([0.4], [None])).iloc[0]
    found = row[["predicted", "stderr", "prediction_stderr"]]
    assert list(found) == approx([183.30014, 4.072038, 11.667321])


def test_alpha_pinene():
    fit = pyestim.fit([alpha_pinene()])
    assert (fit.sse, fit.dof) == approx((19.872167, 35), rel=1e-6)
    assert list(1e5 * fit.theta) == approx([5.925849, 2.963402, 2.047284, 27.44679, 3.99795], 1e-5)
    stderr = [0.0507117, 0.0491112, 0.309504, 2.320656, 0.838395]
    assert list(1e5 * fit.stderr()) == approx(stderr, rel=1e-5)
    ends = 1e5 * fit.intervals("profile")[["lower", "upper"]]
    assert list(ends["lower"]) == approx([5.823403, 2.864595, 1.430742, 23.0813, 2.395306], 1e-5)
    assert list(ends["upper"]) == approx([6.029763, 3.063597, 2.733800, 33.4354, 6.146580], 1e-5)
    assert fit.diagnostics == ()
    assert "S = 19.872" in str(fit)


@doubtful_data
def test_reactor():
    """The numbers are parmest's, with IPOPT, under plain SSE: S over the number of experiments."""
    fit = pyestim.fit(reactor())
    assert fit.sse / 19 == approx(72275.413, rel=1e-7)
    assert list(fit.theta) == approx([0.8606691, 1.6272050, 1.6805826e-4], rel=1e-6)


@doubtful_data
def test_semibatch():
    """The numbers are parmest's, with IPOPT, on all four outputs of all 14 experiments."""
    fit = pyestim.fit(semibatch(), mesh="given")
    assert fit.sse / 14 == approx(24.509051, rel=1e-6)
    assert list(fit.theta) == approx([16.62224, 100.6870, 30178.64, 40436.61], rel=1e-4)
    assert list(fit.stderr("finite_difference")) == approx(list(fit.stderr()), rel=1e-5)
    # One σ does not suit both temperatures and concentrations.
    assert [finding.kind for finding in fit.diagnostics] == ["outputs_differ"]


@pytest.mark.parametrize("start", [1, 2])
@pytest.mark.parametrize("name", NIST.split())
@doubtful_data
def test_nist(name, start):
    experiment, theta, stderr = nist_problem(name, start)
    fit = pyestim.fit([experiment])
    assert list(fit.theta) == approx(list(theta), rel=1e-6, abs=0)
    digits = 2 if name == "Lanczos1" else 4
    assert list(fit.stderr()) == approx(list(stderr), rel=10.0**-digits, abs=0)

"""The same calls on Pyomo's parmest, with an ipopt executable, and on pyestim."""

import shutil

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import DAYS, DEMAND
from numpy.testing import assert_allclose
from pyomo.contrib.parmest import parmest as theirs
from pyomo.contrib.parmest.examples.rooney_biegler.rooney_biegler import RooneyBieglerExperiment

from pyestim import PyestimWarning
from pyestim import parmest as ours

pytestmark = pytest.mark.skipif(
    shutil.which("ipopt") is None, reason="Pyomo's parmest needs an ipopt executable on PATH"
)

NAMES = ["asymptote", "rate_constant"]


def oxygen(sigma=(None,) * 6):
    rows = zip(DAYS, DEMAND, sigma, strict=True)
    return [RooneyBieglerExperiment({"hour": t, "y": y}, s) for t, y, s in rows]


def their_sse_share():
    """Pyomo 6.11 halves the objective of 6.10.1."""
    model = oxygen()[0].get_labeled_model()
    model.y.value += 1
    return round(pyo.value(theirs.SSE(model)), 6)


def both(*args, **kwargs):
    return [
        each.Estimator(*args, solver_options={"tol": 1e-11}, **kwargs) for each in (ours, theirs)
    ]


def assert_same(mine, expected):
    """Equal labels, lists of experiments and verdicts, and close numbers."""
    pd.testing.assert_frame_equal(mine, expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("regularized", [False, True])
@pytest.mark.parametrize(
    ("objective", "sigma"), [("SSE", [None] * 6), ("SSE", [2] * 6), ("SSE_weighted", DEMAND / 10)]
)
@pytest.mark.filterwarnings("ignore:parmest's penalty counts")
def test_estimates_and_covariance(objective, sigma, regularized):
    prior = pd.DataFrame([[0.3, 1], [1, 40]], NAMES, NAMES)
    more = {"regularization": "L2", "prior_FIM": prior, "regularization_weight": 0.25}
    mine, peer = both(oxygen(sigma), objective, **(more if regularized else {}))
    share = their_sse_share() if objective == "SSE" else 1
    found, expected = (each.theta_est(return_values=["y", "hour"]) for each in (mine, peer))
    assert found[0] * share == pytest.approx(expected[0])
    assert dict(found[1]) == pytest.approx(dict(expected[1]))
    assert_same(found[2], expected[2])
    if regularized:  # Pyomo 6.11 halves the prior in the covariance as well.
        peer.regularization_weight /= share
    assert_same(mine.cov_est(step=0.05), peer.cov_est(step=0.05))


class Decay(ours.Experiment):
    """Two outputs at three times."""

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.k = pyo.Var(initialize=0.5)
        m.c = pyo.Var([1, 2, 4], ["A", "B"])
        m.decay = pyo.Constraint(
            m.c.index_set(),
            rule=lambda m, t, s: m.c[t, s] == abs(float(s == "B") - pyo.exp(-m.k * t)),
        )
        m.unknown_parameters, m.experiment_outputs = pyo.Suffix(), pyo.Suffix()
        m.measurement_error = pyo.Suffix()
        m.unknown_parameters[m.k] = None
        for output, value in zip(m.c.values(), self.model, strict=True):
            m.experiment_outputs[output], m.measurement_error[output] = value, None
        return m


def test_the_count_of_time_points_and_the_likelihood_ratio():
    exact = [0.74, 0.26, 0.55, 0.45, 0.3, 0.7]
    mine, peer = both(
        [Decay(y) for y in np.random.default_rng(0).normal(exact, 0.02, (3, 6))], "SSE"
    )
    value = peer.theta_est()[0]
    with pytest.warns(PyestimWarning, match="9 data points"):
        assert_same(mine.cov_est(), peer.cov_est())
    grid = pd.DataFrame({"k": [0.2, 0.3, 0.35]})
    table = peer.objective_at_theta(grid)
    assert_allclose(mine.objective_at_theta(grid)["obj"] * their_sse_share(), table["obj"], 1e-7)
    with pytest.warns(PyestimWarning, match="two parameters"):
        found, expected = (
            e.likelihood_ratio_test(table, value, [0.6, 0.9], True) for e in (mine, peer)
        )
    assert_same(found[0], expected[0])
    pd.testing.assert_series_equal(found[1], expected[1])


def indexed_model(_):
    m = pyo.ConcreteModel()
    m.p = pyo.Var(["k", "a"], initialize={"a": 15, "k": 0.5}, bounds=(0, 100))
    return m


def indexed_cost(m, row):
    return (row["y"].iloc[0] - m.p["a"] * (1 - pyo.exp(-m.p["k"] * row["t"].iloc[0]))) ** 2


@pytest.mark.parametrize("older", [False, True])
@pytest.mark.filterwarnings("ignore:With a list of experiments")
def test_a_seed_gives_the_same_resamples(older):
    t = np.linspace(0.5, 8, 9)
    y = 20 * (1 - np.exp(-t / 2)) + np.random.default_rng(0).normal(0, 0.3, 9)
    if older:
        pair = both(indexed_model, pd.DataFrame({"t": t, "y": y}), ["p"], indexed_cost)
    else:
        rows = zip(t, y, strict=True)
        pair = both([RooneyBieglerExperiment({"hour": t, "y": y}) for t, y in rows], "SSE")

    def script(estimator):
        # Samples of three are often drawn again, and the unseeded calls go on with the stream.
        tables = [
            estimator.theta_est_bootstrap(6, 3, seed=5, return_samples=True),
            estimator.theta_est_leaveNout(2, 2, return_samples=True),
        ]
        for sample, *pair in estimator.leaveNout_bootstrap_test(3, 2, 5, "MVN", [0.5, 1.0], 7):
            tables += [pd.DataFrame(sample), *pair]
        return [*tables, estimator.theta_est_bootstrap(1, 4, False, return_samples=True)]

    for found, expected in zip(*map(script, pair), strict=True):
        assert_same(found, expected)


@pytest.mark.parametrize("distribution", ["MVN", "KDE", "Rect"])
def test_confidence_regions(distribution):
    cloud = pd.DataFrame(np.random.default_rng(1).gamma([9, 2], size=(50, 2)), columns=NAMES)
    point = dict(zip(NAMES, [11.0, 3.0], strict=True))
    results = [
        estimator.confidence_region_test(cloud, distribution, [0.3, 0.75, 1.0], point)
        for estimator in both(oxygen(), "SSE")
    ]
    for found, expected in zip(*results, strict=True):
        assert_same(found, expected)

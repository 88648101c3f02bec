"""Fits whose matrices are kept in blocks, against closed forms and against plain matrices."""

import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import least_squares

import pyestim
from pyestim.matrices import blocks
from pyestim.records.findings import DUPLICATES, OUTLIER, RUNS_DIFFER, SERIAL

METHODS = ("gauss_newton", "reduced_hessian", "finite_difference", "sandwich")
SAMPLE = Path(__file__).parents[1] / "data" / "fit_version_5.json"
T = np.linspace(0.2, 5, 7)


def decay(m, t):
    return m.a * pyo.exp(-m.k * t) + m.b


class Run(pyestim.Experiment):
    """Simulated. `k` and `c` are shared, and `a` and `b` are the run's own."""

    def __init__(self, y, t=T, law=decay, local=("a", "b"), shared=("k",), limit=None):
        self.y, self.t, self.law, self.limit = y, t, law, limit
        self.local, self.shared = local, shared

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        for name, value in {"a": 1.0, "b": 0.3, "c": 1.0, "k": 1.0}.items():
            m.add_component(name, pyo.Var(initialize=value))
            m.component(name).fix()
        m.y = pyo.Expression(self.t.tolist(), rule=self.law)
        if self.limit:
            m.limit = pyo.Constraint(expr=m.a + m.b <= self.limit)
        pyestim.label_unknowns(m, [m.component(name) for name in self.shared])
        if self.local:
            pyestim.label_unknowns(m, [m.component(name) for name in self.local], local=True)
        pyestim.label_outputs(m, m.y, pd.Series(self.y, self.t))
        return m


def simulated(count, t=T, spread=0.0, drift=0.0):
    random = np.random.default_rng(0)
    a, b = random.uniform(1, 3, (count, 1)), random.uniform(0, 0.6, (count, 1))
    noise = random.normal(0, 0.02, (count, len(t)))
    for i in range(1, len(t)):
        noise[:, i] += drift * noise[:, i - 1]
    return a * np.exp(-random.normal(0.7, spread, (count, 1)) * t) + b + noise


def runs(count=50, **more):
    return [Run(y, **more) for y in simulated(count)]


def test_the_estimates_and_covariance_are_scipys():
    data = simulated(50)

    def residuals(x):
        return (x[1::2, None] * np.exp(-x[0] * T) + x[2::2, None] - data).ravel()

    peer = least_squares(residuals, np.ones(101), "cs", xtol=1e-14, ftol=1e-14)
    covariance = 2 * peer.cost / (data.size - 101) * np.linalg.inv(peer.jac.T @ peer.jac)
    fit = pyestim.fit(runs())
    assert not fit._snapshot.root.blocks.is_whole and not fit.diagnostics
    assert fit.theta.to_numpy() == approx(peer.x, abs=1e-7)
    assert fit.covariance().to_numpy() == approx(covariance, rel=1e-5, abs=1e-12)
    assert fit.jacobian.to_numpy() == approx(peer.jac, abs=1e-6)


def uneven():
    """Runs with two, one and no parameters of their own, and one with a single measurement."""
    data = simulated(9)
    special = [Run(y - y[-1] + 0.35, local=("a",)) for y in data[:2]]
    none = Run(np.exp(-0.7 * T) + 0.3 + 0.02 * np.cos(9 * T), local=())
    return [*special, none, Run(data[2, :1], T[:1]), *map(Run, data[3:])]


def with_outlier():
    data = simulated(9)
    data[3, 2] += 0.6
    return [*map(Run, data)]


LONG = np.linspace(0.1, 5, 30)
CASES = {
    "plain": lambda: (runs(9), {}),
    "few runs": lambda: (runs(3), {"prior": pyestim.Prior({"k": 0.7}, [[1e-4]])}),
    "nothing shared": lambda: (runs(7, local=("a", "b", "k"), shared=()), {}),
    "uneven": lambda: (uneven(), {}),
    "bounds": lambda: (runs(9), {"bounds": {"b": (0.25, None)}, "log_scale": ["a", "k"]}),
    "fixed": lambda: (runs(9), {"fixed": {"b": 0.3}}),
    "far start": lambda: (runs(9), {"start": {"k": 30, "a": -5}}),
    "a ridge through all runs": lambda: (
        runs(9, law=lambda m, t: m.c * m.a * pyo.exp(-m.k * t) + m.b, shared=("k", "c")),
        {},
    ),
    "a shared offset": lambda: (runs(7, law=lambda m, t: decay(m, t) + m.c, shared=("k", "c")), {}),
    "a ridge in each run": lambda: (
        runs(7, law=lambda m, t: decay(m, t) + m.c, local=("a", "b", "c")),
        {},
    ),
    "a constraint": lambda: (runs(9, limit=2.8), {}),
    "priors": lambda: (runs(9), {"prior": pyestim.Prior({"k": 0.7, "1:a": 1.5}, np.eye(2) / 100)}),
    "power": lambda: (runs(9), {"noise": pyestim.noise.Power()}),
    "outlier": lambda: (with_outlier(), {}),
    "runs differ": lambda: ([*map(Run, simulated(9, spread=0.15))], {}),
    "drift": lambda: ([Run(y, LONG) for y in simulated(7, LONG, drift=0.85)], {}),
    "listed twice": lambda: (runs(7) * 2, {}),
}

FINDINGS = {
    "uneven": "not_identifiable",
    "bounds": "at_bound",
    "a ridge through all runs": "not_identifiable",
    "a ridge in each run": "not_identifiable",
    "a constraint": "active_constraint",
    "outlier": OUTLIER,
    "runs differ": RUNS_DIFFER,
    "drift": SERIAL,
    "listed twice": DUPLICATES,
}


def answers(experiments, arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pyestim.PyestimWarning)
        fit = pyestim.fit(experiments, **arguments)
        numbers = [fit.covariance(method) for method in METHODS]
        numbers += [fit.theta[np.isfinite(fit.stderr())], fit.margin_of_error()]
        numbers += [fit.residuals[["predicted", "leverage"]], [fit.sse, fit.dof]]
        numbers += [fit.predict(experiment=1)[["stderr", "prediction_upper"]]]
        name = fit.stderr().where(fit.stderr() > 0).idxmin()
        numbers += [fit.intervals("profile", names=name)[["lower", "upper"]]]
    return fit, [np.array(special, dtype=float) for special in numbers]


@pytest.mark.parametrize("case", CASES)
def test_blocks_give_what_plain_matrices_do(case, monkeypatch, tmp_path):
    plain, expected = answers(*CASES[case]())
    monkeypatch.setattr(blocks, "FEWEST_IN_BLOCKS", 1)
    fit, found = answers(*CASES[case]())
    assert plain._snapshot.root.blocks.is_whole and not fit._snapshot.root.blocks.is_whole
    for ours, theirs in zip(found, expected, strict=True):
        size = np.abs(theirs[np.isfinite(theirs)]).max(initial=0.0)
        assert ours == approx(theirs, rel=1e-4, abs=1e-6 * size, nan_ok=True)
    assert fit.diagnostics == plain.diagnostics
    assert case not in FINDINGS or FINDINGS[case] in [special.kind for special in fit.diagnostics]
    fit.save(tmp_path / "fit.json")
    loaded = pyestim.load(tmp_path / "fit.json")
    assert str(loaded) == str(fit)
    for method in METHODS:
        pd.testing.assert_frame_equal(loaded.covariance(method), fit.covariance(method))


def test_no_step_needs_memory_for_the_square_of_the_parameters(tmp_path):
    def peak(count):
        experiments = runs(count)
        tracemalloc.start()
        fit = pyestim.fit(experiments)
        for method in METHODS:
            fit.stderr(method)
        fit.intervals("profile", names="k")
        fit.save(tmp_path / f"{count}.json")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most, (tmp_path / f"{count}.json").stat().st_size

    small, large = np.array([peak(100), peak(400)])
    assert (large < 4.5 * small).all()


def test_the_sample_of_format_version_5_opens():
    fit, loaded = pyestim.fit(runs()), pyestim.load(SAMPLE)
    for method in METHODS:
        found = loaded.covariance(method).to_numpy()
        assert found == approx(fit.covariance(method).to_numpy(), rel=1e-5, abs=1e-12)
    assert pyestim.load(SAMPLE, runs()).predict()["status"].eq("ok").all()


@pytest.mark.parametrize("case", ["plain", "power", "priors", "a shared offset"])
def test_a_design_and_geometric_intervals_are_the_same_in_blocks(case, monkeypatch):
    def found():
        experiments, arguments = CASES[case]()
        fit, first = pyestim.fit(experiments, **arguments), experiments[0]
        planned = Run([np.nan] * len(T), law=first.law, shared=first.shared)
        plan = pyestim.design(planned, fit, samples=4, target=["k"], seed=0, starts=2)
        ends = fit.intervals("geometric", names="k").loc["k", ["lower", "upper"]]
        return [*plan.stderr.loc["k", ["before", "after"]], *ends]

    expected = found()
    monkeypatch.setattr(blocks, "FEWEST_IN_BLOCKS", 1)
    assert found() == approx(expected, rel=1e-4)


def test_a_run_with_too_few_data_stays_near_its_start():
    data = simulated(40)
    special = {"local": ("a", "b", "k"), "shared": ()}
    fit = pyestim.fit(
        [Run(data[0, 3:4], T[3:4], **special), *(Run(y, **special) for y in data[1:])]
    )
    assert fit.intervals()["status"].iloc[:3].eq("not identifiable").all()
    assert fit.theta.iloc[:3].abs().max() < 2

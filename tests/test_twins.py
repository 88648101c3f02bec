"""A differential equation and its closed form give the same answer in every analysis.

A new feature joins with a line in `TWINS`. All data are simulated.
"""

import itertools
import math
import os
import warnings
from functools import cache
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx

import pyestim
from pyestim import noise


class Law(NamedTuple):
    """x(t) with the parameters a and b, written both ways."""

    closed: object  # (a, b, t, functions) -> x
    rate: object  # (a, b, t, x) -> dx/dt
    truth: tuple
    bounds: tuple
    times: tuple
    between: float  # a time to predict at, where nothing was measured
    far: tuple  # pairs (a, b) far from the optimum


# Only a·t - b is determined well, and the seed of exp(-b) is far below what a mesh resolves.
LOGISTIC = Law(
    lambda a, b, t, f: 1 / (1 + (f.exp(b) - 1) * f.exp(-a * t)),
    lambda a, b, t, x: a * x * (1 - x),
    (3, 14), ((1, 8), (3, 40)), (1, 2, 3, 4, 5, 6, 8, 10), 4.5,
    ((7, 34), (8, 39.5), (7.675, 40), (1.5, 30)),
)  # fmt: skip
# The burst lies between two samples, so its time is known only roughly.
BURST = Law(
    lambda a, b, t, f: a / math.pi * (f.atan((t - b) / 0.05) + f.atan(b / 0.05)),
    lambda a, b, t, x: a / math.pi * 0.05 / (0.05**2 + (t - b) ** 2),
    (1, 5), ((0.5, 2), (1, 9)), (1, 2, 3, 4, 6, 7, 8, 9, 10), 5.0,
    ((1, 4.4), (1, 5.7), (1.5, 2.5)),
)  # fmt: skip
UPTAKE = Law(
    lambda a, b, t, f: 2 + (a - 2) * (1 - f.exp(-b * t)),
    lambda a, b, t, x: b * (a - x),
    (40, 0.6), ((5, 200), (0.01, 50)), (0.5, 1, 2, 3, 5, 7, 10), 0.2,
    ((40, 30), (150, 0.05), (20, 5)),
)  # fmt: skip
# The rule looks its feed up in an array, which no stand-in for time can follow.
FED = Law(
    lambda a, b, t, f: a / b * (f.exp(-b * max(t - 4.3, 0)) - f.exp(-b * max(t - 0.7, 0))),
    lambda a, b, t, x: a * (int(np.searchsorted([0.7, 4.3], t)) % 2) - b * x,
    (3, 0.6), ((0.1, 200), (0.01, 50)), (1, 2, 3, 4, 5, 6, 8, 10), 4.5,
    ((60, 20), (1, 0.05), (20, 5)),
)  # fmt: skip


def gaussian(sigma):
    return lambda x, random: random.normal(x, sigma)


def log_normal(x, random):
    return x * random.lognormal(0, 0.2, len(x))


class Twin(NamedTuple):
    law: Law
    measure: object  # (x, generator) -> readings
    sigma: float | None = None
    arguments: object = MappingProxyType({})  # of `fit`
    runs: int = 1


TWINS = {
    "logistic": Twin(LOGISTIC, gaussian(0.06), 0.06),
    "burst": Twin(BURST, gaussian(0.02), 0.02),
    "looked-up feed": Twin(FED, gaussian(0.2), 0.2),
    "several runs": Twin(UPTAKE, gaussian(4), runs=5),
    "log-normal": Twin(UPTAKE, log_normal, arguments={"noise": noise.LogNormal()}),
    "counts": Twin(UPTAKE, lambda x, random: random.poisson(x), None, {"noise": noise.Poisson()}),
}


def experiment(twin, as_ode, seed=None, discretise=None):
    law, m = twin.law, pyo.ConcreteModel()
    m.a, m.b = (pyo.Var(initialize=v, bounds=b) for v, b in zip(law.truth, law.bounds, strict=True))
    if as_ode:
        m.t = ContinuousSet(bounds=(0, 10), initialize=law.times if discretise else ())
        m.x = pyo.Var(m.t, initialize=0.5, bounds=(0, None))
        m.dx = DerivativeVar(m.x)
        m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == law.rate(m.a, m.b, t, m.x[t]))
        m.start = pyo.Constraint(expr=m.x[0] == law.closed(m.a, m.b, 0, pyo))
        if discretise:
            pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=discretise, ncp=3)
    else:
        m.x = pyo.Expression(
            [*law.times, law.between], rule=lambda m, t: law.closed(m.a, m.b, t, pyo)
        )
    pyestim.label_unknowns(m, [m.a, m.b])
    if seed is not None:
        exact = np.array([law.closed(*law.truth, t, math) for t in law.times])
        readings = twin.measure(exact, np.random.default_rng(seed))
        pyestim.label_outputs(m, m.x, pd.Series(readings, law.times), sigma=twin.sigma)
    return pyestim.Experiment(m)


def experiments(twin, as_ode, discretise=None):
    return [experiment(twin, as_ode, 3 + k, discretise) for k in range(twin.runs)]


class Case(NamedTuple):
    twin: Twin
    as_ode: bool
    fit: pyestim.Fit

    @property
    def far(self):
        return pd.DataFrame(self.twin.law.far, columns=["a", "b"])

    @property
    def quantity(self):
        return f"x[{self.twin.law.between}]"


@cache
def case(name, as_ode):
    twin = TWINS[name]
    return Case(twin, as_ode, pyestim.fit(experiments(twin, as_ode), **twin.arguments))


def ends(frame):
    """With a unit for each row: a quarter of its width, which is about a standard error."""
    return frame[["lower", "upper"]], (frame["upper"] - frame["lower"]).to_numpy()[:, None] / 4


def roots(c, objectives):
    """How many standard errors from the optimum. Far out, the unit grows with that."""
    lowest = c.fit.objective_at(c.fit.theta)["objective"].item()
    variance = 1.0 if c.twin.sigma or c.twin.arguments else c.fit.sigma**2
    found = np.sqrt((np.asarray(objectives) - lowest).clip(0) / variance)
    return found, np.maximum(found / 30, 1)


def outline(c):
    """The points of a region, as the closed form sees them."""
    found = c.fit.confidence_region("a", "b", points=12).query("status == 'found'")
    exact = next(case(name, False) for name, twin in TWINS.items() if twin is c.twin)
    heights = roots(exact, exact.fit.objective_at(found[["a", "b"]])["objective"])[0]
    return [heights.min(), heights.max()], 1


def refits(result):
    return result.theta, result.theta.std().to_numpy()


def optima(c):
    found = pyestim.multistart(experiments(c.twin, c.as_ode), 4, seed=0, **c.twin.arguments)
    return -2 * found.table["log_likelihood"].iloc[0], 2


# Each gives some numbers, and the size of a standard error of each.
ANALYSES = {
    "estimates": lambda c: (c.fit.theta, c.fit.stderr()),
    "errors": lambda c: (c.fit.stderr(), c.fit.stderr()),
    "likelihood ratio": lambda c: (
        np.sqrt([c.fit.likelihood_ratio(row).statistic for _, row in c.far.iterrows()]),
        1,
    ),
    "sweep": lambda c: roots(c, c.fit.objective_at(c.far[["b"]])["objective"]),
    "profile": lambda c: ends(c.fit.intervals("profile")),
    "geometric": lambda c: ends(c.fit.intervals("geometric")),
    "region": outline,
    "residual bootstrap": lambda c: ends(c.fit.bootstrap(60, seed=0).intervals(0.8)),
    "parametric bootstrap": lambda c: ends(
        c.fit.bootstrap(60, "parametric", seed=0).intervals(0.8)
    ),
    "experiment bootstrap": lambda c: refits(c.fit.bootstrap(20, "experiment", seed=0)),
    "leaving out": lambda c: refits(c.fit.leave_out()),
    "multistart": optima,
    "linear band": lambda c: ends(c.fit.predict(c.quantity)),
    "profile band": lambda c: ends(c.fit.predict(c.quantity, method="profile")),
    "profile band of a new run": lambda c: ends(
        c.fit.predict(c.quantity, experiment(c.twin, c.as_ode), method="profile")
    ),
    "bootstrap band": lambda c: ends(c.fit.bootstrap(60, seed=0).predict(c.quantity, level=0.8)),
}
NEED_RUNS = ("experiment bootstrap", "leaving out")
long = pytest.mark.skipif("PYESTIM_LONG_TESTS" not in os.environ, reason="needs PYESTIM_LONG_TESTS")
LONG = {("logistic", "profile band"), ("burst", "region"), ("burst", "geometric")}
PAIRS = [
    pytest.param(name, analysis, marks=[long] * ((name, analysis) in LONG))
    for name, analysis in itertools.product(TWINS, ANALYSES)
    if TWINS[name].runs > 1 or analysis not in NEED_RUNS
]


@pytest.mark.parametrize(("name", "analysis"), PAIRS)
def test_an_ode_agrees_with_its_closed_form(name, analysis):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        (exact, unit), (found, _) = (ANALYSES[analysis](case(name, ode)) for ode in (False, True))
    assert not [warning for warning in said if "mesh" in str(warning.message)]
    exact, found, unit = (np.asarray(each, dtype=float) for each in (exact, found, unit))
    unit = np.where(np.isfinite(unit), unit, 1.0)
    assert found / unit == approx(exact / unit, abs=0.05, nan_ok=True)


@pytest.mark.parametrize("name", [pytest.param("logistic", marks=long), "log-normal"])
@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_the_draws_of_an_ode_have_the_density_of_its_closed_form(name):
    exact, found = (case(name, ode).fit for ode in (False, True))
    theta = found.sample(400, seed=0).theta
    quartiles = exact.sample(4000, seed=0).theta.quantile([0.25, 0.5, 0.75]).to_numpy()
    spread = quartiles[2] - quartiles[0]
    assert theta.median().to_numpy() / spread == approx(quartiles[1] / spread, abs=0.25)
    assert "mesh" not in str(found.sample(400, seed=1).intervals()["status"].tolist())


@cache
def on_users_mesh():
    """It is fine enough at the estimates, and for nothing far from them."""
    return pyestim.fit(experiments(TWINS["logistic"], True, discretise=24))


@pytest.mark.parametrize(
    "statuses",
    [
        lambda fit: [fit.likelihood_ratio({"a": 8, "b": 39.5}).status],
        lambda fit: fit.objective_at(pd.DataFrame({"a": [3, 8], "b": [14, 39.5]}))["status"],
        lambda fit: fit.intervals("profile")["status"],
        lambda fit: fit.confidence_region("a", "b", points=12)["status"],
        lambda fit: fit.bootstrap(60, seed=0).intervals(0.8)["status"],
        lambda fit: fit.predict("x[4.5]", method="profile")["status"],
    ],
    ids=["likelihood ratio", "sweep", "profile", "region", "bootstrap", "band"],
)
def test_on_the_users_mesh_the_rows_are_marked_with_one_warning(statuses):
    fit = on_users_mesh()
    with pytest.warns(pyestim.PyestimWarning, match="mesh is too coarse.*mesh='refine'") as said:
        found = list(statuses(fit))
    assert len(said) == 1
    assert any("mesh error" in status for status in found)


def test_the_users_numbers_are_kept_and_only_the_rows_that_are_off_are_marked():
    rows = pd.DataFrame({"a": [3, 8], "b": [14, 39.5]})
    given = pyestim.fit(experiments(TWINS["logistic"], True, discretise=24), mesh="given")
    with pytest.warns(pyestim.PyestimWarning, match="mesh is too coarse"):
        found = on_users_mesh().objective_at(rows)
    assert found["status"].tolist() == ["ok", "mesh error"]
    assert found["objective"].tolist() == given.objective_at(rows)["objective"].tolist()


def test_parmest_keeps_its_table_and_names_the_rows_that_are_off():
    from pyestim.parmest import parmest

    runs = experiments(TWINS["logistic"], True, discretise=24)
    estimator = parmest.Estimator(runs, obj_function="SSE_weighted")
    rows = pd.DataFrame({"a": [3, 8], "b": [14, 39.5]})
    with pytest.warns(pyestim.PyestimWarning, match="too coarse for the objective in the rows 1:"):
        table = estimator.objective_at_theta(rows)
    assert list(table) == ["a", "b", "obj"]
    assert (
        table.attrs["mesh_error"] == estimator.objective_at_theta(rows).attrs["mesh_error"] == [1]
    )

"""Dynamic models for the tests of meshes, with answers from closed forms and SciPy alone."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import least_squares

import pyestim

TIMES = np.array([0.3, 0.7, 1.3, 2.1, 3.0, 4.4, 5.5, 6.0, 7.2, 8.6, 10.0])
TRUTH = (0.8, 0.3)


def discretise(model, scheme, nfe=20, wrt=None):
    """`scheme` is one of Pyomo's names, or None to leave the set as it is."""
    if scheme is not None:
        name, more = ("collocation", {"ncp": 3}) if "-" in scheme else ("finite_difference", {})
        transformation = pyo.TransformationFactory(f"dae.{name}")
        transformation.apply_to(model, wrt=wrt or model.t, nfe=nfe, scheme=scheme, **more)


def chain(end=10.0, start=TRUTH, points=()):
    """A -> B -> C in a vessel with a feed of A, which is zero unless it is given a schedule."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, end), initialize=points)
    m.k1, m.k2 = (pyo.Var(initialize=value, bounds=(0, None)) for value in start)
    m.C = pyo.Var(m.t, ["A", "B"], bounds=(0, None))
    m.feed = pyo.Param(m.t, default=0.0, mutable=True)
    m.dC = DerivativeVar(m.C, wrt=m.t)
    m.rate = pyo.Expression(m.t, rule=lambda m, t: m.k1 * m.C[t, "A"])
    m.A = pyo.Constraint(m.t, rule=lambda m, t: m.dC[t, "A"] == m.feed[t] - m.rate[t])
    m.B = pyo.Constraint(m.t, rule=lambda m, t: m.dC[t, "B"] == m.rate[t] - m.k2 * m.C[t, "B"])
    m.C[0, "A"].fix(1)
    m.C[0, "B"].fix(0)
    return m


def after_shot(k, t):
    """A and B, a time `t` after a unit of A was added; nothing until just after that."""
    k = np.asarray(k)
    a, b = np.exp(-np.outer(k[:2], np.maximum(t, 0)))
    return np.array([a, k[0] / (k[1] - k[0]) * (a - b)]) * (t > 0)


def after_step(k, t):
    """The same for a unit feed that begins then."""
    k = np.asarray(k)
    a, b = (1 - np.exp(-np.outer(k[:2], np.maximum(t, 0)))) / k[:2, None]
    return np.array([a, k[0] / (k[1] - k[0]) * (a - b)])


def noisy(values, sigma=0.005, seed=0):
    return values + np.random.default_rng(seed).normal(0, sigma, np.shape(values))


def labelled(m, data, times=TIMES, more=()):
    pyestim.label_unknowns(m, [m.k1, m.k2, *more])
    for species, values in zip("AB", data, strict=True):
        pyestim.label_outputs(m, m.C[:, species], pd.Series(values, times))
    return pyestim.Experiment(m)


DATA = noisy(after_shot(TRUTH, TIMES))


def batch(scheme=None, nfe=20):
    m = chain(start=(1.0, 0.2))
    discretise(m, scheme, nfe)
    return labelled(m, DATA)


def reference(function, data, start):
    """The least-squares estimates of an exact model, and their standard errors."""
    found = least_squares(
        lambda p: np.ravel(function(p) - data),
        start,
        "3-point",
        x_scale=np.abs(start),
        xtol=1e-13,
        ftol=1e-13,
        gtol=1e-13,
    )
    variance = 2 * found.cost / (len(found.fun) - len(start))
    return found.x, np.sqrt(variance * np.diag(np.linalg.inv(found.jac.T @ found.jac)))


BATCH = reference(lambda k: after_shot(k, TIMES), DATA, TRUTH)


def distance(values, answer):
    """The largest distance from a reference, in its standard errors."""
    return np.max(np.abs(np.asarray(values) - answer[0]) / answer[1])


def assert_right(fit, answer):
    assert distance(fit.theta, answer) < 0.1
    np.testing.assert_allclose(fit.stderr(), answer[1], rtol=0.02)
    assert not kinds(fit) & {"mesh_error", "mesh_unchecked"}


def kinds(fit):
    return {diagnostic.kind for diagnostic in fit.diagnostics}

"""Simulated runs of A -> B -> C under each kind of noise, with its likelihood by SciPy alone."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from cases import series_exact
from scipy import linalg, optimize, stats

import pyestim
from pyestim import Above, Below, noise

TIMES = np.array([0.3, 0.7, 1.0, 1.6, 2.1, 3.0, 3.6, 4.4, 5.5, 6.0, 7.2, 8.6])
CHARGES, TRUTH, SIGMA = (1.0, 1.5, 0.7, 2.0), (0.6, 0.25), 0.02
LAGS = np.abs(TIMES[:, None] - TIMES)
GIVEN = SIGMA**2 * np.kron([[1, 0.3], [0.3, 1]], 0.4**LAGS)
LOW, HIGH = 0.06, 1.3
GAUSSIAN = stats.norm()


def exact(k):
    """By run, species and time."""
    return np.array([series_exact(TIMES, *k, charge) for charge in CHARGES])


def run(charge, values, sigma=None, edit=None):
    m = pyo.ConcreteModel()
    m.k1, m.k2 = (
        pyo.Var(initialize=1.0, bounds=(0.01, 5)),
        pyo.Var(initialize=0.1, bounds=(0.01, 5)),
    )
    times = TIMES.tolist()
    m.A, m.B = pyo.Var(times), pyo.Var(times)
    m.first = pyo.Constraint(times, rule=lambda m, t: m.A[t] == charge * pyo.exp(-m.k1 * t))
    m.second = pyo.Constraint(
        times,
        rule=lambda m, t: m.B[t] * (m.k2 - m.k1) == m.k1 * (m.A[t] - charge * pyo.exp(-m.k2 * t)),
    )
    pyestim.label_unknowns(m, [m.k1, m.k2])
    for species, of_species in zip((m.A, m.B), values, strict=True):
        label = sigma(m, species) if callable(sigma) else sigma
        pyestim.label_outputs(m, species, pd.Series(of_species, TIMES), label)
    if edit:
        edit(m)
    return pyestim.Experiment(m)


def as_formula(m, species):
    if not hasattr(m, "floor"):
        m.floor, m.share = (pyo.Var(initialize=0.1, bounds=(1e-4, 1)) for _ in range(2))
        pyestim.label_unknowns(m, [m.floor, m.share])
    return [m.floor + m.share * amount for amount in species.values()]


def independent(distribution):
    """From a function of the predictions and the noise's parameters."""
    return lambda y, mean, p: distribution(mean, p).logpdf(y).sum(), (
        lambda random, mean, p: distribution(mean, p).rvs(mean.shape, random)
    )


def correlated(covariance, white=GAUSSIAN):
    def log_density(y, mean, p):
        factor = np.linalg.cholesky(covariance(p))
        errors = linalg.solve_triangular(factor, (y - mean).reshape(len(y), -1).T, lower=True)
        return white.logpdf(errors).sum() - len(y) * np.log(np.diag(factor)).sum()

    def draw(random, mean, p):
        errors = np.linalg.cholesky(covariance(p)) @ white.rvs((mean[0].size, len(mean)), random)
        return mean + errors.T.reshape(mean.shape)

    return log_density, draw


def censored(distribution):
    def log_density(y, mean, p):
        law = distribution(mean, p)
        inside = np.where(y > HIGH, law.logsf(HIGH), law.logpdf(y))
        return np.where(y < LOW, law.logcdf(LOW), inside).sum()

    return log_density, independent(distribution)[1]


def drifting(p):
    return linalg.block_diag(*(p[2] ** 2 * np.exp(-LAGS / tau) for tau in p[:2]))


def across(p):
    return np.kron(np.outer(p[:2], p[:2]) * [[1, p[2]], [p[2], 1]], np.eye(len(TIMES)))


def drifting_across(p):
    roots = linalg.block_diag(*(np.linalg.cholesky(np.exp(-LAGS / tau)) for tau in p[:2]))
    return roots @ across(p[2:]) @ roots.T


def by_species(p):
    return np.asarray(p)[:, None]


class Case(NamedTuple):
    noise: object
    truth: tuple  # the parameters of the noise, in pyestim's order
    log_density: object
    draw: object
    sigma: object = None
    is_censored: bool = False

    @property
    def measured(self):
        return self.draw(np.random.default_rng(3), exact(TRUTH), self.truth)

    def experiments(self, edit=None):
        values = self.measured
        if self.is_censored:
            values = np.where(
                values < LOW, Below(LOW), np.where(values > HIGH, Above(HIGH), values)
            )
        return [run(*pair, self.sigma, edit) for pair in zip(CHARGES, values, strict=True)]

    def maximum(self, rates=lambda k: k, free=TRUTH):
        """Over the noise and the `free` values that give the rate constants."""
        scale, measured = np.array([*free, *self.truth]), self.measured

        def cost(x):
            k, p = np.split(x * scale, [len(free)])
            try:
                return np.nan_to_num(-self.log_density(measured, exact(rates(k)), p), nan=1e9)
            except np.linalg.LinAlgError:
                return 1e9

        with np.errstate(all="ignore"):
            found = optimize.minimize(
                cost,
                np.ones(len(scale)),
                bounds=[(0.6, 1.3)] * len(free) + [(1e-3, 30)] * len(self.truth),
                method="SLSQP",
                tol=1e-13,
                jac="3-point",
            )
        return found.x * scale, -found.fun


def constant(mean, p):
    return stats.norm(mean, p[0])


def log_normal(mean, p):
    return stats.lognorm(by_species(p), scale=mean)


def student(mean, p):
    return stats.t(4, mean, p[0])


CASES = {
    "combined": Case(
        noise.Combined(),
        (0.01, 0.05, 0.02, 0.08),
        *independent(
            lambda y, p: stats.norm(y, np.hypot(by_species(p[::2]), by_species(p[1::2]) * y))
        ),
    ),
    "log-normal": Case(noise.LogNormal(), (0.1, 0.2), *independent(log_normal)),
    "robust": Case(noise.Robust(), (SIGMA,), *independent(student)),
    "robust, known": Case(
        noise.Robust(dof=2.5), (), *independent(lambda y, p: stats.t(2.5, y, SIGMA)), SIGMA
    ),
    "serial": Case(noise.Serial(), (1.0, 2.0, SIGMA), *correlated(drifting)),
    "robust serial": Case(
        noise.Robust(noise.Serial(noise.Relative())),
        (1.0, 2.0, SIGMA),
        *correlated(drifting, stats.t(4)),
        1.0,
    ),
    "multiresponse": Case(noise.Multiresponse(), (0.01, 0.03, 0.7), *correlated(across)),
    "serial multiresponse": Case(
        noise.Serial(noise.Multiresponse()),
        (1.0, 2.0, 0.01, 0.03, 0.7),
        *correlated(drifting_across),
    ),
    "robust, correlated": Case(
        noise.Robust(noise.Correlated(GIVEN)), (), *correlated(lambda p: GIVEN, stats.t(4))
    ),
    "by output": Case(
        {"B": noise.Constant()},
        (0.05,),
        *independent(lambda y, p: stats.norm(y, by_species([SIGMA, p[0]]))),
        SIGMA,
    ),
    "formula": Case(
        None, (0.01, 0.05), *independent(lambda y, p: stats.norm(y, p[0] + p[1] * y)), as_formula
    ),
    "censored": Case(None, (SIGMA,), *censored(constant), None, True),
    "censored, log-normal": Case(noise.LogNormal(), (0.1, 0.2), *censored(log_normal), None, True),
    "censored, robust": Case(noise.Robust(), (SIGMA,), *censored(student), None, True),
}

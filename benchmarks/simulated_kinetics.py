"""Simulated runs of A → B → C under each kind of noise, in closed form or as an ODE."""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyestim
from pyestim import noise

Simulated = tuple[Any, dict[str, Any], list[float]]  # experiments, arguments of fit, true values
TRUTH = [0.4, 0.25]  # the rate constants
LEAST_SQUARES = ("Constant", "Known", "Relative", "Correlated", "PerOutput", "Power(1)", "Power()")
JOINT = (
    "Combined",
    "LogNormal",
    "Serial",
    "Robust",
    "Multiresponse",
    "by output",
    "formula",
    "censored",
)


def concentrations(t: np.ndarray, k1: float = TRUTH[0], k2: float = TRUTH[1]) -> np.ndarray:
    return np.array([np.exp(-k1 * t), k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))])


def kinetics(draws: np.random.Generator, kind: str, as_ode: bool = False) -> Simulated:
    """A and B are measured at 15 times, or at 40 if their errors drift."""
    t = np.linspace(0.3, 8, 40 if kind == "Serial" else 15)
    exact, white = concentrations(t), draws.standard_normal((2, len(t)))
    labelled, lags = np.outer([0.02, 0.04], 1 + t / 8), np.abs(t[:, None] - t)

    def correlated(between: float, in_time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrix = 0.03**2 * np.kron([[1, between], [between, 1]], in_time)
        return matrix, (np.linalg.cholesky(matrix) @ white.ravel()).reshape(white.shape)

    given, as_given = correlated(0.4, 0.5**lags)
    model, errors = {
        "Constant": (noise.Constant(), 0.03 * white),
        "Known": (noise.Known(), labelled * white),
        "Relative": (noise.Relative(), 1.7 * labelled * white),
        "Correlated": (noise.Correlated(given), as_given),
        "PerOutput": (noise.PerOutput(), [[0.01], [0.05]] * white),
        "Power(1)": (noise.Power(1), 0.08 * exact * white),
        "Power()": (noise.Power(), 0.08 * exact * white),
        "Combined": (noise.Combined(), np.hypot(0.01, 0.08 * exact) * white),
        "LogNormal": (noise.LogNormal(), exact * np.expm1([[0.1], [0.2]] * white)),
        "Serial": (noise.Serial(noise.Constant()), correlated(0.0, np.exp(-lags / 0.6))[1]),
        "Robust": (noise.Robust(noise.Constant()), 0.02 * draws.standard_t(4, white.shape)),
        "Multiresponse": (noise.Multiresponse(), correlated(0.7, lags == 0)[1]),
        "by output": ({"C[*,1]": noise.Constant()}, [labelled[0], 0.07 + 0 * t] * white),
        "formula": (None, 0.08 * exact * white),
        "censored": (noise.Constant(), 0.03 * white),
    }[kind]
    measured = exact + errors
    if kind == "censored":  # about a third of them
        measured = np.where(measured < 0.25, pyestim.Below(0.25), measured)
    run = reactor(t, measured, None if kind == "formula" else labelled, as_ode)
    return run, {"noise": model}, TRUTH


def varying_runs(draws: np.random.Generator, as_ode: bool = False, count: int = 6) -> Simulated:
    """Runs whose first rate constant scatters by 20%."""
    t, rates = np.linspace(0.5, 8, 8), TRUTH[0] * np.exp(draws.normal(0, 0.2, count))
    measured = (concentrations(t, rate) + draws.normal(0, 0.02, (2, 8)) for rate in rates)
    arguments = {"random": ["k[1]"], "log_scale": ["k[1]"], "noise": noise.Constant()}
    return [reactor(t, label, np.ones((2, 8)), as_ode) for label in measured], arguments, TRUTH


def closed_form(m: pyo.ConcreteModel, t: np.ndarray) -> None:
    def concentration(m: pyo.ConcreteModel, t: float, i: int) -> Any:
        first, second = pyo.exp(-m.k[1] * t), pyo.exp(-m.k[2] * t)
        return m.k[1] / (m.k[2] - m.k[1]) * (first - second) if i else first

    m.t = pyo.Set(initialize=t.tolist())
    m.C = pyo.Expression(m.t, [0, 1], rule=concentration)


def balances(m: pyo.ConcreteModel) -> None:
    m.t = ContinuousSet(bounds=(0, 8))
    m.C = pyo.Var(m.t, [0, 1], bounds=(0, None))
    m.dC = DerivativeVar(m.C, wrt=m.t)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dC[t, 0] == -m.k[1] * m.C[t, 0])
    m.second = pyo.Constraint(
        m.t, rule=lambda m, t: m.dC[t, 1] == m.k[1] * m.C[t, 0] - m.k[2] * m.C[t, 1]
    )
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=6, ncp=4)
    for i in (0, 1):
        m.C[0, i].fix(1 - i)


def reactor(
    t: np.ndarray, measured: np.ndarray, sigma: np.ndarray | None, as_ode: bool
) -> pyestim.Experiment:
    """Without `sigma`, that is an unknown share of each concentration."""
    m = pyo.ConcreteModel()
    m.k = pyo.Var([1, 2], initialize={1: 1, 2: 0.1}, bounds=(0, None))
    balances(m) if as_ode else closed_form(m, t)
    pyestim.label_unknowns(m, m.k)
    if sigma is None:
        m.share = pyo.Var(initialize=0.2, bounds=(1e-6, None))
        m.sigma = pyo.Expression(m.t, [0, 1], rule=lambda m, t, i: m.share * m.C[t, i])
        pyestim.label_unknowns(m, m.share)
    for i in (0, 1):
        label = m.sigma[:, i] if sigma is None else sigma[i]
        pyestim.label_outputs(m, m.C[:, i], pd.Series(measured[i], t), label)
    return pyestim.Experiment(m)

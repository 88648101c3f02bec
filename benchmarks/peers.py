"""The same work done without pyestim: by hand in CasADi, and in SciPy."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import optimize, stats
from scipy.integrate import solve_ivp


def casadi_refitter(experiments: list[Any]) -> Callable[[np.ndarray], np.ndarray]:
    """Solve the extensive form once, and return a warm-started refit for experiment weights."""
    theta, weights = ca.SX.sym("theta", 4), ca.SX.sym("weights", len(experiments))
    symbols, variables, constraints, objective = [theta], [], [], 0
    for e, experiment in enumerate(experiments):
        model = experiment.get_labeled_model()
        unknowns = list(model.unknown_parameters)
        variables = variables or list(unknowns)
        known = {id(v): theta[j] for j, v in enumerate(unknowns)}

        def translate(node: Any, known: dict[int, Any] = known, variables: Any = variables) -> Any:
            if not pyo.is_potentially_variable(node):
                return pyo.value(node)
            if node.is_variable_type():
                if id(node) not in known:
                    known[id(node)] = ca.SX.sym("x")
                    symbols.append(known[id(node)])
                    variables.append(node)
                return known[id(node)]
            args = [translate(arg) for arg in node.args]
            return ca.exp(*args) if node.getname() == "exp" else node._apply_operation(args)

        for constraint in model.component_data_objects(pyo.Constraint):
            constraints.append(translate(constraint.body) - constraint.ub)
        errors = (translate(y) - value for y, value in model.experiment_outputs.items())
        objective += weights[e] * sum(error**2 for error in errors)

    nlp = {"x": ca.vertcat(*symbols), "p": weights, "f": objective, "g": ca.vertcat(*constraints)}
    quiet = {"print_level": 0, "sb": "yes", "mumps_pivot_order": 6}  # the ordering that pyestim has
    warm = {"warm_start_init_point": "yes", "mu_init": 1e-6}
    cold_solver, warm_solver = (
        ca.nlpsol("peer", "ipopt", nlp, {"print_time": False, "ipopt": quiet | more})
        for more in ({}, warm)
    )
    limits = {
        "lbx": [-np.inf if v.lb is None else v.lb for v in variables],
        "ubx": [np.inf if v.ub is None else v.ub for v in variables],
        "lbg": 0,
        "ubg": 0,
    }
    base = cold_solver(x0=[v.value or 0 for v in variables], p=1, **limits)

    def refit(counts: np.ndarray) -> np.ndarray:
        found = warm_solver(
            x0=base["x"], lam_x0=base["lam_x"], lam_g0=base["lam_g"], p=counts, **limits
        )
        if not warm_solver.stats()["success"]:
            raise RuntimeError(warm_solver.stats()["return_status"])
        return found["x"][:4].full().ravel()

    return refit


def _rate_matrix(k: np.ndarray) -> np.ndarray:
    """Of α-pinene, for rate constants in units of 10⁻⁵ per minute."""
    k1, k2, k3, k4, k5 = 1e-5 * k
    rates = np.zeros((5, 5))
    rates[[0, 1, 2], 0], rates[[2, 3, 4], 2] = (-k1 - k2, k1, k2), (-k3 - k4, k3, k4)
    rates[[2, 4], 4] = k5, -k5
    return rates


def _integrated(rates: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
    start, settings = 100.0 * np.eye(len(rates))[0], {"rtol": tolerance, "atol": tolerance}
    return solve_ivp(
        lambda t, y: rates @ y,
        (0, times[-1]),
        start,
        "LSODA",
        times,
        jac=lambda t, y: rates,
        **settings,
    ).y.T


def alpha_pinene_predictions(k: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
    return _integrated(_rate_matrix(k), times, tolerance).ravel()


def scipy_alpha_pinene(data: pd.DataFrame, refits: int) -> dict[str, Any]:
    """Fit, profile and bootstrap with least_squares, on the sensitivity equations, warm-started."""
    times, measured = data.index.to_numpy(dtype=float), data.to_numpy().ravel()
    couplings = np.zeros((30, 30))
    couplings[5:, :5] = np.vstack([_rate_matrix(unit) for unit in np.eye(5)])

    @functools.lru_cache(maxsize=1)
    def expand(*k: float) -> tuple[np.ndarray, np.ndarray]:
        rates = np.kron(np.eye(6), _rate_matrix(np.array(k))) + couplings
        path = _integrated(rates, times, 1e-7).reshape(len(times), 6, 5)
        return path[:, 0].ravel(), path[:, 1:].swapaxes(1, 2).reshape(-1, 5)

    def solve(y: np.ndarray, start: np.ndarray, held: tuple[int, float] | None = None) -> Any:
        def at(k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = expand(*(np.insert(k, *held) if held else k))
            return values - y, np.delete(slopes, held[0], axis=1) if held else slopes

        return optimize.least_squares(
            lambda k: at(k)[0], start, lambda k: at(k)[1], method="lm", x_scale="jac"
        )

    best = solve(measured, np.full(5, 10.0))
    variance, q = 2 * best.cost / 35, stats.t.ppf(0.975, 35)
    stderr = np.sqrt(variance * np.diag(np.linalg.inv(best.jac.T @ best.jac)))

    def profile_end(j: int, sign: int) -> float:
        others = np.delete(best.x, j)

        def excess(value: float) -> float:
            nonlocal others
            found = solve(measured, others, (j, value))
            others = found.x
            return float(np.sqrt(2 * (found.cost - best.cost) / variance) - q)

        near, far = (best.x[j] + sign * share * q * stderr[j] for share in (0.7, 1.5))
        return float(optimize.brentq(excess, near, far, rtol=1e-6))

    ends = [profile_end(j, sign) for j in range(5) for sign in (-1, 1)]
    fitted, pool = expand(*best.x)[0], (best.fun.mean() - best.fun) * np.sqrt(40 / 35)
    resamples = fitted + np.random.default_rng(0).choice(pool, (refits, 40))
    theta = [solve(y, best.x).x for y in resamples]
    return {
        "answer": [*(1e-5 * best.x), *(1e-5 * np.array(ends))],
        "scatter": list(1e-5 * np.std(theta, axis=0)),
    }

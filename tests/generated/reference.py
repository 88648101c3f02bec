"""The right answer to a case, from SciPy alone."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from .inputs import STEPPED

SIGMA = 0.004
WELL_DETERMINED = 0.05  # the largest relative error of a parameter that is estimated
COMPLEX_STEP = 1e-30


@dataclass(frozen=True)
class Answer:
    unknowns: list
    curves: np.ndarray  # at the true parameters, by run, state and time
    data: np.ndarray
    sigma: float
    estimates: np.ndarray
    errors: np.ndarray


def integrate(case, signal, values):
    """The states by time, and their slopes in the logarithm of each of `values`."""
    equations, clock, count = case.equations, case.clock, len(values)
    states = list(equations.initial)
    # One copy of the system for each parameter, with a complex step in that one.
    steps = 1 + 1j * COMPLEX_STEP * np.eye(count)
    k = equations.truth | {name: values[name] * steps[n] for n, name in enumerate(values)}

    def slopes(t, y, held):
        u = signal.at(t) if held is None else held
        x = dict(zip(states, y.reshape(-1, count), strict=True))
        r = equations.rate(x, k, u, np.exp)
        change = np.empty((len(states), count), complex)
        for n, state in enumerate(states):
            change[n] = equations.slope(state, x, k, u, r)
        return change.ravel()

    y, found = np.repeat(list(equations.initial.values()), count).astype(complex), []
    for begin, end in pairwise([clock.start, *signal.breaks(), clock.end]):
        held = signal.at((begin + end) / 2) if signal.shape in STEPPED else None
        samples = [t for t in case.times if begin < t <= end]
        wanted = sorted({*samples, end})
        piece = solve_ivp(
            slopes, (begin, end), y, "DOP853", wanted, args=(held,), rtol=1e-9, atol=1e-10
        )
        assert piece.success, piece.message
        found.append(piece.y[:, : len(samples)])
        y = piece.y[:, -1]
    found = np.hstack(found).reshape(len(states), count, -1).swapaxes(1, 2)
    return found[..., 0].real, found.imag / COMPLEX_STEP


def all_runs(case, values):
    curves, slopes = zip(*(integrate(case, signal, values) for signal in case.inputs), strict=True)
    return np.array(curves), np.reshape(slopes, (-1, len(values))) / SIGMA


def relative_errors(jacobian):
    """The ridge gives a huge error to a parameter that the data do not determine."""
    information = jacobian.T @ jacobian + 1e-6 * np.eye(jacobian.shape[1])
    return np.sqrt(np.diag(np.linalg.inv(information)))


def solve(case):
    unknowns, truth = list(case.guesses), case.equations.truth
    curves, jacobian = all_runs(case, {name: truth[name] for name in unknowns})
    while len(unknowns) > 1 and relative_errors(jacobian).max() > WELL_DETERMINED:
        worst = 1 + relative_errors(jacobian)[1:].argmax()
        del unknowns[worst]
        jacobian = np.delete(jacobian, worst, axis=1)
    data = curves + np.random.default_rng(case.seed).normal(0, SIGMA, curves.shape)
    true_values = np.array([truth[name] for name in unknowns])

    @cache
    def at(*multiples):
        values = dict(zip(unknowns, true_values * multiples, strict=True))
        predicted, slopes = all_runs(case, values)
        return np.ravel(predicted - data) / SIGMA, slopes / multiples

    found = least_squares(
        lambda p: at(*p)[0], np.ones(len(unknowns)), lambda p: at(*p)[1], ftol=1e-7, xtol=1e-6
    )
    assert found.success, found.message
    errors = true_values * relative_errors(found.jac)
    return Answer(unknowns, curves, data, SIGMA, true_values * found.x, errors)

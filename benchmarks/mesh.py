"""What a mesh of pyestim's costs, against one chosen by hand and against an integrator.

The gas oil data are those of Tjoa and Biegler (1991), as in COPS 3. The others are simulated.
"""

import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import pyestim

REPEATS = 7
GAS_OIL = np.array([
    [0, .025, .05, .075, .1, .125, .15, .175, .2, .225, .25, .3, .35, .4, .45, .5, .55, .65, .75,
     .85, .95],
    [1, .8105, .6208, .5258, .4345, .3903, .3342, .3034, .2735, .2405, .2283, .2071, .1669, .153,
     .1339, .1265, .12, .099, .087, .077, .069],
    [0, .2, .2886, .301, .3215, .3123, .2716, .2551, .2258, .1959, .1789, .1457, .1198, .0909,
     .0719, .0561, .046, .028, .019, .014, .01],
])  # fmt: skip


def gas_oil(y, k):
    return [-(k[0] + k[2]) * y[0] ** 2, k[0] * y[0] ** 2 - k[1] * y[1]]


def robertson(y, k):
    a, b, c = k[0] * y[0], k[1] * y[1] ** 2, k[2] * y[1] * y[2]
    return [c - a, a - b - c, b]


def fitzhugh_nagumo(y, k):
    return [k[2] * (y[0] - y[0] ** 3 / 3 + y[1]), -(y[0] - k[0] + k[1] * y[1]) / k[2]]


@dataclass
class Problem:
    rates: object
    initial: list
    start: list
    times: np.ndarray
    sigma: np.ndarray
    elements: int  # of the mesh chosen by hand
    edges: tuple = ()
    data: np.ndarray = None

    def integrate(self, k, tolerance):
        return solve_ivp(
            lambda t, y: self.rates(y, k), (0, self.times[-1]), self.initial, "LSODA", self.times,
            rtol=tolerance, atol=tolerance * self.sigma,
        ).y  # fmt: skip

    def simulated(self, truth):
        exact = self.integrate(truth, 1e-11)
        self.data = exact + np.random.default_rng(0).normal(size=exact.shape) * self.sigma[:, None]
        return self

    def with_scipy(self, tolerance=1e-7):
        """The integrator's tolerance and the step of the differences are set to suit each other."""
        found = least_squares(
            lambda k: ((self.integrate(k, tolerance) - self.data) / self.sigma[:, None]).ravel(),
            self.start, bounds=(0, np.inf), x_scale=self.start, diff_step=tolerance**0.5,
            ftol=10 * tolerance,
        )  # fmt: skip
        return found.x, np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))

    def with_pyestim(self, by_hand, mesh=None):
        m, states = pyo.ConcreteModel(), range(len(self.initial))
        m.t = ContinuousSet(bounds=(0, self.times[-1]), initialize=self.edges if by_hand else ())
        m.k = pyo.Var(range(3), initialize=dict(enumerate(self.start)), bounds=(0, None))
        m.y = pyo.Var(m.t, states)
        m.dy = DerivativeVar(m.y, wrt=m.t)

        @m.Constraint(m.t, states)
        def ode(m, t, i):
            return m.dy[t, i] == self.rates([m.y[t, j] for j in states], m.k)[i]

        if by_hand:
            pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=self.elements, ncp=3)
        pyestim.label_unknowns(m, m.k)
        for i in states:
            m.y[0, i].fix(self.initial[i])
            pyestim.label_outputs(m, m.y[:, i], pd.Series(self.data[i], self.times), self.sigma[i])
        return (pyestim.fit(pyestim.Experiment(m), mesh=mesh).theta.to_numpy(),)


def problems():
    decades = np.logspace(-4, 5.5, 20)
    return {
        "Gas oil": Problem(
            gas_oil, [1, 0], [1, 1, 1], GAS_OIL[0], np.full(2, 0.0116), 20, data=GAS_OIL[1:]
        ),
        "Robertson": Problem(
            robertson,
            [1, 0, 0],
            [0.1, 1e7, 3e4],
            decades,
            np.array([5e-3, 3e-7, 5e-3]),
            20,
            tuple(decades),
        ).simulated([0.04, 3e7, 1e4]),
        "FitzHugh-Nagumo": Problem(
            fitzhugh_nagumo,
            [-1, 1],
            [0.3, 0.3, 2.5],
            np.linspace(0.5, 20, 40),
            np.full(2, 0.05),
            60,
        ).simulated([0.2, 0.2, 3]),
    }


def main():
    warnings.simplefilter("error", pyestim.PyestimWarning)
    # The measured gas oil data scatter unevenly, which is no matter here.
    warnings.filterwarnings("ignore", "The standard errors are in doubt")
    for name, problem in problems().items():
        answer, errors = problem.with_scipy(1e-11)
        ways = {
            "by hand, unchecked": lambda p=problem: p.with_pyestim(True, "given"),
            "by hand, checked": lambda p=problem: p.with_pyestim(True),
            "undiscretised": lambda p=problem: p.with_pyestim(False),
            "solve_ivp": problem.with_scipy,
        }
        seconds, off = {way: [] for way in ways}, {}
        for _ in range(REPEATS):
            for way, run in ways.items():
                began = time.perf_counter()
                off[way] = np.abs((run()[0] - answer) / errors).max()
                seconds[way].append(time.perf_counter() - began)
        for way, times in seconds.items():
            ratio = np.median(times) / np.median(seconds["by hand, unchecked"])
            print(
                f"{name:16} {way:19} {np.median(times):6.3f} s {ratio:5.2f}x, {off[way]:.3f} SE off"
            )


if __name__ == "__main__":
    main()

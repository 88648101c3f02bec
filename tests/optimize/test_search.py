"""The one entrance to the solvers: its statuses, and the recoveries that it tries."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from cases import oxygen
from pytest import approx

import pyestim
from pyestim.api.arguments import Arguments
from pyestim.api.fitting import set_up
from pyestim.optimize.progress import FIRST_FIT, REFIT, STEPS_ONLY
from pyestim.optimize.search import minimise
from pyestim.optimize.solution import Status


def methods(solution):
    return [attempt.method.value for attempt in solution.attempts]


def capped(m):
    m.cap = pyo.Constraint(expr=m.a * m.k <= 12)


def test_a_first_fit_searches_and_is_confirmed():
    setup = set_up(oxygen(), Arguments(start={"a": 100, "k": 3}))
    (found,) = minimise(setup.objective, [setup.start], FIRST_FIT)
    assert (found.status, found.value) == (Status.OPTIMAL, approx(25.990267))
    assert methods(found) == ["Trust region", "IPOPT's confirmation"]


def test_each_member_of_a_batch_gets_only_the_recoveries_that_it_needs():
    estimate = pyestim.fit(oxygen(edit=capped))._estimate
    batch, starts = (
        estimate.objective.holding([1], np.array([[0.5], [1.0]])),
        [estimate.solution.point] * 2,
    )
    free, limited = minimise(batch, starts, REFIT)
    assert methods(free) == ["Gauss-Newton"]
    assert methods(limited) == ["Gauss-Newton", "IPOPT within the limits"]
    assert limited.point.decisions == approx([12, 1])
    assert minimise(batch, starts, STEPS_ONLY)[1].status is Status.OUTSIDE_LIMITS


def test_a_failure_is_returned_with_a_status_of_our_own():
    estimate = pyestim.fit(oxygen(edit=capped))._estimate
    batch = estimate.objective.holding([0, 1], np.array([[20.0, 1.0]]))
    (found,) = minimise(batch, [estimate.solution.point], REFIT)
    assert (found.converged, found.is_blocked, found.status.cause) == (False, True, "infeasible")


def test_a_profile_and_a_likelihood_ratio_agree_at_every_point():
    fit = pyestim.fit(oxygen())
    curve = fit.profile("k", 0.99)["k"]
    assert curve["k"].max() > 1e3  # far out on the plateau
    direct = fit.objective_at(pd.DataFrame({"k": curve["k"]}))
    assert list(direct["objective"]) == approx(list(curve["objective"]))

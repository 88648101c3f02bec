"""Refits with some parameters held at given values: tests, and the check of linear intervals."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyestim.accuracy.driver import Support
from pyestim.accuracy.refinement import Fitted
from pyestim.accuracy.supports import Claim, checked, lean, objective_support
from pyestim.estimation.estimate import Estimate
from pyestim.estimation.refits import batch_size, refit
from pyestim.optimize.progress import STEPS_ONLY
from pyestim.optimize.solution import Solution
from pyestim.records import INTERRUPTED, OK
from pyestim.results.base import Result, with_columns
from pyestim.results.tables import AT_ZERO, OFF_MESH
from pyestim.support.arrays import Floats, Mask, finite_rows
from pyestim.support.budget import Budget
from pyestim.support.errors import ArgumentError, FitError, listing, warn
from pyestim.support.runner import Execution, chunks, run_in_batches
from pyestim.support.threads import numerical_work
from pyestim.text.content import Block, Heading, Table
from pyestim.text.numbers import number

# S must fall by this share of s², and by this share of itself, for a better optimum.
NOTICEABLY_BETTER, _BEYOND_TOLERANCE = 1e-3, 1e-7
LINEAR_ENOUGH = 0.2  # An end is sound if the root of the rise of S is within this share of q.
_MOST_CHECKED = 30  # Each parameter costs two refits, and this is done for every printed fit.


@dataclass(frozen=True, eq=False, repr=False)
class LikelihoodRatio(Result):
    """A test of given values for some parameters.

    Attributes:
        statistic: χ² if the noise scale is known, otherwise F.
        dof: How many determined quantities the held parameters stand for.
        p_value: Below 0.05, the values are outside the 95% confidence region.
        distribution: The reference distribution, such as "F(1, 4)".
        held: The values that were tested.
        theta: All parameters, with the others refitted.
        status: "ok"; "mesh error" if the mesh is too coarse at those values; or "mean at zero" if
            they take a mean below what the noise allows, so that the statistic is truly infinite.
    """

    statistic: float
    dof: int
    p_value: float
    distribution: str
    held: pd.Series
    theta: pd.Series
    status: str = OK

    def _content(self) -> list[Block]:
        held = ", ".join(f"{name} = {number(value, 6)}" for name, value in self.held.items())
        facts = [(self.distribution, number(self.statistic)), ("p-value", number(self.p_value, 4))]
        facts += [("status", self.status)] * (self.status != OK)
        return [Heading(f"Likelihood-ratio test of {held}"), Table((), facts, "<<")]


def likelihood_ratio(fitted: Fitted, values: Any, distribution: str | None) -> LikelihoodRatio:
    """Refit with the given parameters held, and test the rise of S."""
    where, estimate = "likelihood_ratio", fitted.estimate
    names = estimate.variables.parameters
    if not isinstance(values, Mapping | pd.Series) or not len(values):
        raise ArgumentError(f"{where}: give the values to test by name, as in {{'k': 1.0}}.")
    estimate.require_scale("The likelihood-ratio test")
    given = {estimate.variables.find_one(name, where): value for name, value in values.items()}
    held, numbers = list(given), _numbers([list(given.values())], where)
    if numbers.ndim != 2:
        raise ArgumentError(f"{where}: give one value for each name. For many, use objective_at.")
    estimate, objectives, theta, (status,) = _sweep(fitted, held, numbers, Execution(), "this test")
    tested = pd.Series(numbers[0], index=[names[j] for j in held])
    if status not in (OK, OFF_MESH, AT_ZERO):
        raise FitError(
            f"{where}: the refit with {tested.to_dict()} failed ({status}). Check that the model "
            "can be solved at those values.",
            status,
            tested,
        )
    dof = estimate.information.restrictions(held)
    scale = estimate.scale_of(held).under(distribution)
    better = report_better_optimum(estimate, objectives, theta)
    rise = (objectives[0] - estimate.solution.value) / scale.variance
    statistic, p_value = scale.test(float(max(rise, 0.0) if better is None else rise), dof)
    reference = f"chi2({dof})" if scale.known else f"F({dof}, {round(scale.dof, 1):.10g})"
    refitted = pd.Series(theta[0], names)
    return LikelihoodRatio(statistic, dof, p_value, reference, tested, refitted, status)


def objective_at(fitted: Fitted, frame: Any, execution: Execution) -> pd.DataFrame:
    """Refit at each row, with the parameters that are its columns held."""
    where, estimate = "objective_at", fitted.estimate
    try:
        table = frame.to_frame().T if isinstance(frame, pd.Series) else pd.DataFrame(frame)
    except ValueError:
        table = pd.DataFrame([frame])
    held = [estimate.variables.find_one(name, where, may_be_fixed=True) for name in table.columns]
    if not held or len(set(held)) < len(held):
        raise ArgumentError(
            f"{where}: give a DataFrame with one column for each parameter to hold."
        )
    numbers = _numbers(table, where)
    estimate, objectives, theta, status = _sweep(fitted, held, numbers, execution, "some rows")
    report_better_optimum(estimate, objectives, theta)
    result = pd.DataFrame(theta, index=table.index, columns=estimate.variables.parameters)
    return with_columns(result, objective=objectives, status=status)


def _numbers(values: Any, where: str) -> Floats:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ArgumentError(f"{where}: the values of the parameters must be numbers.") from None


def _sweep(
    fitted: Fitted, held: list[int], values: Floats, execution: Execution, what: str
) -> tuple[Estimate, Floats, Floats, list[str]]:
    """The fit on the mesh used; and for each row the objective, all parameters and a status."""
    finite = np.flatnonzero(finite_rows(values))

    def refit_all(estimate: Estimate) -> list[Solution | None]:
        shared, size = (estimate, held), batch_size(estimate)
        return run_in_batches(_held_job, shared, values[finite], size, execution, "The sweep")

    support = partial(sweep_support, held, values[finite])
    fitted, solutions, verdict = checked(fitted, refit_all, support)
    verdict.warn(what)
    estimate, off = fitted.estimate, iter(verdict.points_off)
    objectives, status = np.full(len(values), np.nan), ["not a number"] * len(values)
    theta = np.full((len(values), len(estimate.theta)), np.nan)
    for i, solution in zip(finite, solutions, strict=True):
        status[i] = solution.status.cause if solution else INTERRUPTED
        if solution and solution.converged:
            objectives[i], theta[i] = solution.value, solution.point.decisions[: theta.shape[1]]
            status[i] = AT_ZERO if estimate.wall_at(solution.point) else OK
            status[i] = OFF_MESH if next(off) else status[i]
    theta[:, held] = values
    return estimate, objectives, theta, status


def sweep_support(
    held: list[int], values: Floats, fitted: Fitted, solutions: Sequence[Solution | None]
) -> Support:
    """Its points are those of the refits that converged."""
    claims = [Claim.of(s, held) for s in solutions if s and s.converged]
    failures = np.tile(fitted.estimate.solution.point.decisions, (len(values), 1))
    failures[:, held] = values
    failed = [row for row, s in zip(failures, solutions, strict=True) if s and not s.converged]
    return objective_support(fitted, claims, failed, any(s is None for s in solutions))


def _held_job(shared: tuple[Estimate, list[int]], values: Floats) -> list[Solution]:
    estimate, held = shared
    found = refit(estimate, estimate.objective.holding(held, values))
    return [each if estimate.wall_at(each.point) else lean(each) for each in found]


def report_better_optimum(estimate: Estimate, values: Floats, points: Floats) -> pd.Series | None:
    """Warn of the lowest of some points, if it is within the bounds and beats the fit."""
    best, parameters = estimate.solution.value, estimate.variables.only_parameters()
    margin = NOTICEABLY_BETTER * np.nan_to_num(estimate.scale.variance)
    ceiling, theta = best - margin - _BEYOND_TOLERANCE * abs(best), points[:, : len(parameters)]
    better = np.flatnonzero((values < ceiling) & (parameters.clip(theta) == theta).all(axis=1))
    if estimate.is_perfect or not len(better):
        return None
    i, everyone = better[np.argmin(values[better])], list(range(len(parameters)))
    (again,) = _held_job((estimate, everyone), theta[[i]])
    if not (again.converged and again.value < ceiling):
        return None  # The solver had strayed to another root of the model's equations.
    found = pd.Series(theta[i], index=parameters.names)
    warn(
        f"Found a better optimum: the objective is {values[i]:.8g} against the fit's {best:.8g}. "
        "The fit is a local minimum, and its intervals and tests do not hold. Fit again with "
        f"start={found.to_dict()}."
    )
    return found


def can_be_checked(estimate: Estimate) -> bool:
    """Whether its refits are quick, and there is noise to judge them by."""
    unscaled = (estimate.is_perfect or not estimate.scale.dof > 0) and not estimate.scale.known
    return estimate.objective.is_reducible and not (estimate.information.binding or unscaled)


@numerical_work()
def nonlinear_parameters(estimate: Estimate, work: float) -> Mask:
    """Those whose 95% interval fails. `work` is what the fit took."""
    objective, variables, scale = estimate.objective, estimate.variables, estimate.scale
    nonlinear, q = np.zeros(len(estimate.theta), dtype=bool), estimate.quantiles(0.95)
    plain = np.sqrt(estimate.covariance.variances / estimate.parameter_allowance.inflation)
    margin = estimate.multipliers(0.95) * plain
    if not can_be_checked(estimate):
        return nonlinear
    checked = np.flatnonzero((margin > 0) & (margin < math.inf))
    if len(checked) > _MOST_CHECKED:
        checked = checked[variables.shared[checked]][:_MOST_CHECKED]
    held = np.repeat(checked, 2)
    ends = estimate.theta[held] + np.resize([-1, 1], len(held)) * margin[held]
    inside = (variables.lower[held] < ends) & (ends < variables.upper[held])
    held, ends = held[inside], ends[inside]
    is_unchecked = np.ones(len(held), dtype=bool)
    with Budget(work):
        for part in chunks(len(ends), batch_size(estimate)):
            batch = objective.holding(held[part, None], ends[part, None])
            for j, found in zip(held[part], refit(estimate, batch, effort=STEPS_ONLY), strict=True):
                rise = max(found.value - estimate.solution.value, 0.0) / scale.variance
                nonlinear[j] |= not abs(math.sqrt(rise) / q[j] - 1) <= LINEAR_ENOUGH
                # A refit that meets a ridge or plateau may have missed a lower point beyond it.
                nonlinear[j] |= estimate.solution.is_isolated and not found.is_isolated
            is_unchecked[part] = False
    if names := estimate.names(np.unique(held[is_unchecked])):
        warn(
            f"The asymptotic intervals of {listing(names)} were not checked against the "
            "likelihood, as that took far longer than the fit. intervals('profile') does so."
        )
    return nonlinear

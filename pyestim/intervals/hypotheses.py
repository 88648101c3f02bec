"""Refits with some parameters held at given values, and the likelihood-ratio test."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyestim.estimation.estimate import Estimate
from pyestim.estimation.refits import batch_size, refit
from pyestim.records import INTERRUPTED, OK
from pyestim.results.base import Result, with_columns
from pyestim.support.arrays import Floats, finite_rows
from pyestim.support.errors import ArgumentError, FitError, warn
from pyestim.support.runner import Execution, run_in_batches
from pyestim.text.content import Block, Heading, Table
from pyestim.text.numbers import number

# S must fall by this share of s², and by this share of itself, for a better optimum.
NOTICEABLY_BETTER, _BEYOND_TOLERANCE = 1e-3, 1e-7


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
    """

    statistic: float
    dof: int
    p_value: float
    distribution: str
    held: pd.Series
    theta: pd.Series

    def _content(self) -> list[Block]:
        held = ", ".join(f"{name} = {number(value, 6)}" for name, value in self.held.items())
        facts = [(self.distribution, number(self.statistic)), ("p-value", number(self.p_value, 4))]
        return [Heading(f"Likelihood-ratio test of {held}"), Table((), facts, "<<")]


def likelihood_ratio(estimate: Estimate, values: Any, distribution: str | None) -> LikelihoodRatio:
    """Refit with the given parameters held, and test the rise of S."""
    where, names = "likelihood_ratio", estimate.variables.parameters
    if not isinstance(values, Mapping | pd.Series) or not len(values):
        raise ArgumentError(f"{where}: give the values to test by name, as in {{'k': 1.0}}.")
    estimate.require_scale("The likelihood-ratio test")
    given = {estimate.variables.find_one(name, where): value for name, value in values.items()}
    held, numbers = list(given), _numbers([list(given.values())], where)
    if numbers.ndim != 2:
        raise ArgumentError(f"{where}: give one value for each name. For many, use objective_at.")
    objectives, theta, (status,) = _refit_holding(estimate, held, numbers, Execution())
    tested = pd.Series(numbers[0], index=[names[j] for j in held])
    if status != OK:
        raise FitError(
            f"{where}: the refit with {tested.to_dict()} failed ({status}). Check that the model "
            "can be solved at those values.",
            status,
            tested,
        )
    dof, scale = (
        estimate.information.restrictions(held),
        estimate.scale_of(held).under(distribution),
    )
    better = report_better_optimum(estimate, objectives, theta)
    rise = (objectives[0] - estimate.solution.value) / scale.variance
    statistic, p_value = scale.test(float(max(rise, 0.0) if better is None else rise), dof)
    reference = f"chi2({dof})" if scale.known else f"F({dof}, {round(scale.dof, 1):.10g})"
    return LikelihoodRatio(statistic, dof, p_value, reference, tested, pd.Series(theta[0], names))


def objective_at(estimate: Estimate, frame: Any, execution: Execution) -> pd.DataFrame:
    """Refit at each row, with the parameters that are its columns held."""
    where = "objective_at"
    try:
        table = frame.to_frame().T if isinstance(frame, pd.Series) else pd.DataFrame(frame)
    except ValueError:
        table = pd.DataFrame([frame])
    held = [estimate.variables.find_one(name, where, may_be_fixed=True) for name in table.columns]
    if not held or len(set(held)) < len(held):
        raise ArgumentError(
            f"{where}: give a DataFrame with one column for each parameter to hold."
        )
    objectives, theta, status = _refit_holding(estimate, held, _numbers(table, where), execution)
    report_better_optimum(estimate, objectives, theta)
    result = pd.DataFrame(theta, index=table.index, columns=estimate.variables.parameters)
    return with_columns(result, objective=objectives, status=status)


def _numbers(values: Any, where: str) -> Floats:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ArgumentError(f"{where}: the values of the parameters must be numbers.") from None


def _refit_holding(
    estimate: Estimate, held: list[int], values: Floats, execution: Execution
) -> tuple[Floats, Floats, list[str]]:
    """For each row of `values`: the objective, all parameters, and how the refit ended."""
    finite = finite_rows(values)
    safe = np.where(finite[:, None], values, estimate.theta[held])
    size = batch_size(estimate)
    rows = run_in_batches(_held_job, (estimate, held), safe, size, execution, "The sweep")
    objectives, status = np.full(len(rows), np.nan), [INTERRUPTED] * len(rows)
    theta = np.full((len(rows), len(estimate.theta)), np.nan)
    for i, row in enumerate(rows):
        if row is not None:
            status[i] = row[0] if finite[i] else "not a number"
            if status[i] == OK:
                _, objectives[i], theta[i] = row
    theta[:, held] = values
    return objectives, theta, status


def _held_job(
    shared: tuple[Estimate, list[int]], values: Floats
) -> list[tuple[str, float, Floats]]:
    estimate, held = shared
    solutions = refit(estimate, estimate.objective.holding(held, values))
    return [(s.status.cause, s.value, s.point.decisions[: len(estimate.theta)]) for s in solutions]


def report_better_optimum(estimate: Estimate, values: Floats, points: Floats) -> pd.Series | None:
    """Warn of the lowest of some points, if it is within the bounds and beats the fit."""
    best, parameters = estimate.solution.value, estimate.variables.only_parameters()
    margin = NOTICEABLY_BETTER * np.nan_to_num(estimate.scale.variance)
    ceiling, theta = best - margin - _BEYOND_TOLERANCE * abs(best), points[:, : len(parameters)]
    better = np.flatnonzero((values < ceiling) & (parameters.clip(theta) == theta).all(axis=1))
    if estimate.is_perfect or not len(better):
        return None
    i, everyone = better[np.argmin(values[better])], list(range(len(parameters)))
    if not _refit_holding(estimate, everyone, theta[[i]], Execution(progress=False))[0] < ceiling:
        return None  # The solver had strayed to another root of the model's equations.
    found = pd.Series(theta[i], index=parameters.names)
    warn(
        f"Found a better optimum: the objective is {values[i]:.8g} against the fit's {best:.8g}. "
        "The fit is a local minimum, and its intervals and tests do not hold. Fit again with "
        f"start={found.to_dict()}."
    )
    return found

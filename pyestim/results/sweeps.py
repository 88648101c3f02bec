"""Checks the arguments of the methods that re-solve a fit, and labels what they find."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyestim.errors import ArgumentError, FitError, listing, warn
from pyestim.inference.estimate import Estimate
from pyestim.inference.geometric import Path
from pyestim.inference.held import OK, refit_holding
from pyestim.inference.profile import region, require_scale
from pyestim.inference.runner import Execution, check_count
from pyestim.inference.scale import Scale
from pyestim.inference.tracing import FAILED
from pyestim.results.checks import LikelihoodRatio
from pyestim.results.profile import add_columns, report_better_optimum


def _single(estimate: Estimate, name: object, where: str, may_be_fixed: bool = False) -> int:
    found = estimate.problem.find(name, where)
    if len(found) > 1:
        names = listing(estimate.problem.names[j] for j in found)
        raise ArgumentError(
            f"{where}: {name!r} stands for several parameters. Name one of {names}."
        )
    if estimate.information.fixed[found[0]] and not may_be_fixed:
        raise ArgumentError(f"{where}: {name} is fixed in this fit. Fit again with it free.")
    return found[0]


def _numbers(values: Any, where: str) -> np.ndarray:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ArgumentError(f"{where}: the values of the parameters must be numbers.") from None


def likelihood_ratio(estimate: Estimate, values: Any, scale: Scale) -> LikelihoodRatio:
    """Refit with the given parameters held, and test the rise of S."""
    where = "likelihood_ratio"
    if not isinstance(values, Mapping | pd.Series) or not len(values):
        raise ArgumentError(f"{where}: give the values to test by name, as in {{'k': 1.0}}.")
    require_scale(estimate, "The likelihood-ratio test")
    given = {_single(estimate, name, where): value for name, value in values.items()}
    held, names = list(given), estimate.problem.parameters
    numbers = _numbers([list(given.values())], where)
    if numbers.ndim != 2:
        raise ArgumentError(f"{where}: give one value for each name. For many, use objective_at.")
    objectives, theta, status = refit_holding(estimate, held, numbers, Execution())
    tested = pd.Series(numbers[0], index=[names[j] for j in held])
    if status[0] != OK:
        raise FitError(
            f"{where}: the refit with {tested.to_dict()} failed ({status[0]}). Check that the "
            "model can be solved at those values.",
            status[0],
            tested,
        )
    dof = estimate.information.restrictions(held)
    better = report_better_optimum(estimate, [(objectives, theta)])
    rise = (objectives[0] - estimate.solution.objective) / scale.variance
    statistic, p_value = scale.test(float(max(rise, 0.0) if better is None else rise), dof)
    reference = f"chi2({dof})" if scale.known else f"F({dof}, {scale.dof})"
    return LikelihoodRatio(
        statistic, dof, p_value, reference, tested, pd.Series(theta[0], index=names)
    )


def objective_at(estimate: Estimate, frame: Any, execution: Execution) -> pd.DataFrame:
    """Refit at each row, with the parameters that are its columns held."""
    where = "objective_at"
    try:
        table = frame.to_frame().T if isinstance(frame, pd.Series) else pd.DataFrame(frame)
    except ValueError:
        table = pd.DataFrame([frame])
    held = [_single(estimate, name, where, may_be_fixed=True) for name in table.columns]
    if not held or len(set(held)) < len(held):
        raise ArgumentError(
            f"{where}: give a DataFrame with one column for each parameter to hold."
        )
    objectives, theta, status = refit_holding(estimate, held, _numbers(table, where), execution)
    report_better_optimum(estimate, [(objectives, theta)])
    result = pd.DataFrame(theta, index=table.index, columns=estimate.problem.parameters)
    add_columns(result, objective=objectives, status=status)
    return result


def confidence_region(
    estimate: Estimate, a: object, b: object, threshold: float, points: int, execution: Execution
) -> pd.DataFrame:
    """The contour of two parameters, with the others refitted."""
    where = "confidence_region"
    first, second = _single(estimate, a, where), _single(estimate, b, where)
    if first == second:
        raise ArgumentError(f"{where} needs two different parameters. For one, use profile().")
    require_scale(estimate, "A confidence region")
    slices = math.ceil(check_count(points, "points", 8) / 2)
    ring, curves = region(estimate, first, second, threshold, slices, execution)
    report_better_optimum(estimate, [curve.points for curve in curves])
    names = [estimate.problem.names[j] for j in (first, second)]
    result = pd.DataFrame([point[:2] for point in ring], columns=names)
    add_columns(result, status=[point[2] for point in ring])
    if failed := sum(point[2] == FAILED for point in ring):
        warn(
            f"{failed} points of the region of {listing(names)} could not be found, because the "
            "model could not be solved there. Their status is 'failed'."
        )
    return result


def path_table(
    estimate: Estimate, chosen: Sequence[int], paths: Sequence[tuple[Path, Path]]
) -> pd.DataFrame:
    """All parameters along each geometric path."""
    names = estimate.problem.parameters
    keys, rows = [], []
    for j, pair in zip(chosen, paths, strict=True):
        for side, path in zip(("lower", "upper"), pair, strict=True):
            keys += [(names[j], side, t) for t in path.t]
            rows += list(path.inputs[:, : len(names)])
    index = pd.MultiIndex.from_tuples(keys, names=["parameter", "side", "t"])
    return pd.DataFrame(rows, index=index, columns=names).sort_index()

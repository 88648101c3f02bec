"""Checks the arguments of a fit once, and turns them into arrays."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from pyestim import noise as noises
from pyestim.arrays import Array
from pyestim.compiler.problem import Problem, find_parameters
from pyestim.errors import ArgumentError, DataError, listing, warn
from pyestim.inference.estimate import Request
from pyestim.inference.snapshot import ESTIMATED, FIXED
from pyestim.prior import Prior
from pyestim.results.fit import Fit
from pyestim.results.tables import correlation_matrix
from pyestim.solve.interior import Settings


@dataclass(frozen=True)
class Arguments:
    """The keyword arguments of `pyestim.fit`, as they were given."""

    noise: Any = None
    prior: Any = None
    objective: Any = None
    start: Any = None
    fixed: Any = None
    bounds: Any = None
    log_scale: Any = ()
    linearize: bool = False
    solver: Any = None
    options: Any = None
    verbose: bool = False

    def __post_init__(self) -> None:
        """Catch what can be caught before the models are built, which may take minutes."""
        for name in ("start", "fixed", "bounds", "options"):
            value = getattr(self, name)
            if value is not None and not isinstance(value, Mapping | pd.Series):
                raise ArgumentError(
                    f"{name} must map names to values, as in {name}={{'name': ...}}."
                )
        if self.noise is not None and not isinstance(self.noise, noises._Noise):
            raise ArgumentError(
                f"noise is {self.noise!r}. Give one of pyestim.noise's models with its "
                f"parentheses: {', '.join(name + '()' for name in noises.__all__)}."
            )
        if self.prior is not None and not isinstance(self.prior, Prior | Fit):
            raise ArgumentError(
                "prior must be a pyestim.Prior(mean, covariance), or an earlier fit."
            )
        if self.objective is not None and not callable(self.objective):
            raise ArgumentError(
                f"objective is {self.objective!r}. Give a function of the model that returns an "
                "expression; for a sum of squares, leave it out and label σ or choose noise=."
            )
        if self.linearize and self.solver is not None:
            raise ArgumentError("linearize=True needs no solver. Leave out solver=.")


def make_request(problem: Problem, given: Arguments) -> tuple[Request, dict[str, Any]]:
    """The request, whose problem has the start in it; and a record of it that JSON can hold."""
    if not len(problem.measurements.value) and not problem.has_objective:
        raise DataError(
            f"Experiment '{problem.experiments[0]}': there are no measurements in "
            "experiment_outputs, here or in any other experiment. Label some with "
            "pyestim.label_outputs."
        )
    if problem.has_objective and not any(
        (group.system.jacobian_rows >= group.outputs.stop).any() for group in problem.groups
    ):
        raise ArgumentError(
            "The objective is a constant. Return an expression of the model's variables."
        )
    start, lower, upper = problem.start.copy(), problem.lower.copy(), problem.upper.copy()
    for j, pair in _by_parameter(problem, given.bounds, "bounds"):
        lower[j], upper[j] = _bounds(pair, problem.names[j])
    chosen = given.log_scale if given.log_scale is not False and given.log_scale is not None else ()
    logs = np.zeros(problem.n_inputs, dtype=bool)
    logs[
        find_parameters(
            None if chosen is True else chosen,
            problem.parameters,
            problem.owner,
            problem.experiments,
            "log_scale",
        )
    ] = True

    start = np.clip(start, lower, upper)
    held = {
        j: _number(value, "fixed", problem.names[j])
        for j, value in _by_parameter(problem, given.fixed, "fixed")
    }
    for j, value in _by_parameter(problem, given.start, "start"):
        start[j] = _number(value, "start", problem.names[j])
        if j not in held and not lower[j] <= start[j] <= upper[j]:
            raise ArgumentError(
                f"start: {problem.names[j]} = {start[j]:g} is outside its bounds, ({lower[j]:g}, "
                f"{upper[j]:g}). Start inside them, or change them with bounds=."
            )
    for j, value in held.items():
        if not lower[j] <= value <= upper[j]:
            raise ArgumentError(
                f"fixed: {problem.names[j]} = {value:g} is outside its bounds, ({lower[j]:g}, "
                f"{upper[j]:g}). Change the value, or the bounds with bounds=."
            )
        start[j] = lower[j] = upper[j] = value
    logs &= lower < upper
    if len(negative := np.flatnonzero(logs & (start <= 0))):
        raise ArgumentError(
            f"log_scale: {listing(problem.names[j] for j in negative)} must start above zero. "
            "Give a positive start=, or leave it out of log_scale."
        )
    lower[logs] = np.maximum(lower[logs], 0.0)

    noise, prior = _noise(problem, given.noise), _prior(problem, given.prior)
    root, mean = np.empty((0, problem.n_inputs)), np.zeros(problem.n_inputs)
    if prior is not None:
        root, mean = prior._penalty(problem)
    settings = Settings({} if given.options is None else dict(given.options), bool(given.verbose))
    request = Request(
        replace(problem, start=start), noise, lower, upper, logs, root, mean, settings
    )
    return request, _record(request, prior, given)


def _by_parameter(problem: Problem, given: Any, where: str) -> Iterator[tuple[int, Any]]:
    """The value for each parameter that is named. A more specific name has the last word."""
    found = (
        []
        if given is None
        else [(problem.find(name, where), value) for name, value in given.items()]
    )
    for positions, value in sorted(found, key=lambda entry: -len(entry[0])):
        yield from ((j, value) for j in positions)


def _number(value: Any, where: str, name: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ArgumentError(f"{where}: {name} is {value!r}. Give a finite number.")
    return number


def _bounds(pair: Any, name: str) -> tuple[float, float]:
    try:
        low, high = pair
        lower, upper = (
            -math.inf if low is None else float(low),
            math.inf if high is None else float(high),
        )
    except (TypeError, ValueError):
        lower = upper = math.nan
    if not (lower <= upper and lower < math.inf and upper > -math.inf):
        raise ArgumentError(
            f"bounds: {name} has {pair!r}. Give (lower, upper) with lower <= upper, and None for "
            "a side without a bound."
        )
    return lower, upper


def _noise(problem: Problem, noise: Any) -> Any:
    if problem.weighted_by_objective:
        if noise is not None and not isinstance(noise, noises.Known | noises.Relative):
            raise ArgumentError(
                f"A custom objective sets its own weights, so {type(noise).__name__} noise cannot "
                "apply. Leave out noise=, or give Known() if the weights are 1/σ²."
            )
        return noise or noises.Relative()
    return noise or (
        noises.Constant() if np.isnan(problem.measurements.sigma).all() else noises.Known()
    )


def _prior(problem: Problem, prior: Prior | Fit | None) -> Prior | None:
    if not isinstance(prior, Fit):
        return prior
    earlier, present = prior._snapshot, set(problem.parameters)
    # Experiments that are named by position are not the same ones in another campaign.
    by_position = [e >= 0 and earlier.experiments[e] == str(e) for e in earlier.owner]
    common = [
        j
        for j, name in enumerate(earlier.names)
        if name in present and not by_position[j] and earlier.roles[j] != FIXED
    ]
    for j in common:
        then, now = earlier.units[j], problem.units[problem.parameters.index(earlier.names[j])]
        if then and now and then != now:
            raise ArgumentError(
                f"prior: {earlier.names[j]} is in {then} in the earlier fit, but in {now} here. "
                "Use one unit, or convert the numbers into a pyestim.Prior."
            )
    exact = earlier.is_perfect and not earlier.scale.known
    usable = [
        j for j in common if earlier.roles[j] == ESTIMATED and earlier.stderr[j] > 0 and not exact
    ]
    usable = _independent(earlier.covariance, usable)
    if not usable:
        raise ArgumentError(
            "prior: the earlier fit has no finite standard error for any of the parameters here, "
            f"{listing(problem.parameters)}. Check their names, or give a pyestim.Prior."
        )
    if lost := [earlier.names[j] for j in common if j not in usable]:
        warn(
            f"The earlier fit has no standard error of its own for {listing(lost)}, so the prior "
            "leaves that out. To keep all that its data say, fit both campaigns together."
        )
    names = [earlier.names[j] for j in usable]
    return Prior(
        pd.Series(earlier.theta[usable], names), earlier.covariance[np.ix_(usable, usable)]
    )


def _independent(covariance: Array, chosen: list[int]) -> list[int]:
    """Those of the chosen parameters that a constraint does not tie to the others."""
    if not chosen:
        return chosen
    correlation = correlation_matrix(covariance[np.ix_(chosen, chosen)])
    _, order, rank, _ = linalg.lapack.dpstrf(correlation, tol=1e-14)
    return sorted(chosen[k - 1] for k in order[:rank])


def _record(request: Request, prior: Prior | None, given: Arguments) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(each) for key, each in value.items()}
        if isinstance(value, list):
            return [plain(each) for each in value]
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        return value if value is None or isinstance(value, str | int | float) else str(value)

    names: Array = np.array(request.problem.names, dtype=object)
    return {
        "noise": {"kind": type(request.noise).__name__, **plain(vars(request.noise))},
        "prior": prior
        and {
            "names": list(prior.mean.index),
            "mean": prior.mean.tolist(),
            "covariance": prior.covariance.to_numpy().tolist(),
        },
        "objective": given.objective and getattr(given.objective, "__name__", "custom"),
        "log_scale": names[request.logs].tolist(),
        "linearize": bool(given.linearize),
        "solver": None
        if given.solver is None
        else str(getattr(given.solver, "name", given.solver)),
        "options": plain(dict(request.settings.options)),
    }

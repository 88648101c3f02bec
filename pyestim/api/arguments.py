"""Checks the arguments of a fit once, and turns them into arrays."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from pyestim.api.fit import Fit
from pyestim.api.noise_arguments import random_positions, require_estimable_noise
from pyestim.frontend.campaign import Campaign
from pyestim.frontend.units import in_units_of, is_collection, shown
from pyestim.likelihood.independent import default_noise
from pyestim.likelihood.likelihood import Likelihood
from pyestim.likelihood.noise_model import NoiseModel, record_noise
from pyestim.likelihood.prior import Prior, record_prior, with_prior
from pyestim.likelihood.random_effects import RandomEffects
from pyestim.likelihood.wrappers import as_noise_model
from pyestim.matrices import Covariance
from pyestim.meshing.sources import MODES
from pyestim.optimize.objective import Objective, SolverOptions
from pyestim.records import ESTIMATED, FIXED, Data, Variables, correlation_matrix
from pyestim.support.arrays import Indices
from pyestim.support.errors import ArgumentError, DataError, listing, unknown_name, warn
from pyestim.support.tolerances import LAST_DIGITS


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
    random: Any = ()
    mesh: str | None = None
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
        object.__setattr__(self, "noise", as_noise_model(self.noise, "noise"))
        if self.prior is not None and not isinstance(self.prior, Prior | Fit):
            raise ArgumentError("prior must be a pyestim.Prior, or an earlier fit.")
        if self.objective is not None and not callable(self.objective):
            raise ArgumentError(
                f"objective is {self.objective!r}. Give a function of the model that returns an "
                "expression; for a sum of squares, leave it out and label σ or choose noise=."
            )
        check_mesh_argument(self.mesh)
        if self.linearize and self.solver is not None:
            raise ArgumentError("linearize=True needs no solver. Leave out solver=.")


def check_mesh_argument(mesh: Any) -> None:
    if mesh is not None and (not isinstance(mesh, str) or mesh not in MODES):
        raise unknown_name("choice", mesh, MODES, "mesh")


def make_objective(campaign: Campaign, given: Arguments) -> tuple[Objective, dict[str, Any]]:
    """What to minimise, and a record of the arguments that JSON can hold."""
    model, data = campaign.model, campaign.data
    if not len(data) and not model.has_cost:
        raise DataError(
            f"Experiment '{data.experiments[0]}': there are no measurements in "
            "experiment_outputs, here or in any other experiment. Label some with "
            "pyestim.label_outputs."
        )
    if campaign.has_constant_cost:
        raise ArgumentError(
            "The objective is a constant. Return an expression of the model's variables."
        )
    random = random_positions(campaign, given.random, given.linearize)
    variables = _variables(campaign, given, random)
    effects = RandomEffects([variables.names[j] for j in random], random, variables.logs[random])
    noise, prior = _noise(data, given.noise)._for_data(data), _prior(variables, given.prior)
    likelihood = Likelihood.before_fitting(noise, data, effects)
    require_estimable_noise(campaign, likelihood)
    if prior is not None:
        variables, terms = with_prior(prior, variables)
        likelihood = replace(likelihood, priors=tuple(terms))
    ipopt = {} if given.options is None else dict(given.options)
    options = SolverOptions(ipopt, bool(given.verbose))
    objective = Objective(model, variables, data, likelihood, options)
    return objective, _record(objective, prior, given)


def _variables(campaign: Campaign, given: Arguments, random: Indices) -> Variables:
    """The models' own variables, with what the arguments say of them."""
    variables = campaign.variables

    def number(value: Any, where: str, j: int) -> float:
        return finite_number(value, where, variables.names[j], partial(campaign.component, j))

    start, lower, upper = variables.start, variables.lower.copy(), variables.upper.copy()
    for j, pair in _by_parameter(variables, given.bounds, "bounds"):
        lower[j], upper[j] = _bounds(pair, variables.names[j], partial(campaign.component, j))
    logs = np.zeros(len(variables), dtype=bool)
    if given.log_scale is not False and given.log_scale is not None:
        in_logs = None if given.log_scale is True else given.log_scale
        logs[variables.choose(in_logs, "log_scale")] = True

    start = np.clip(start, lower, upper)
    fixed = _by_parameter(variables, given.fixed, "fixed")
    held = {j: number(value, "fixed", j) for j, value in fixed}
    for j, value in _by_parameter(variables, given.start, "start"):
        start[j] = number(value, "start", j)
        if j not in held and not lower[j] <= start[j] <= upper[j]:
            raise ArgumentError(
                f"start: {variables.names[j]} = {start[j]:g} is outside its bounds, ({lower[j]:g}, "
                f"{upper[j]:g}). Start inside them, or change them with bounds=."
            )
    for j, value in held.items():
        if not lower[j] <= value <= upper[j]:
            raise ArgumentError(
                f"fixed: {variables.names[j]} = {value:g} is outside its bounds, ({lower[j]:g}, "
                f"{upper[j]:g}). Change the value, or the bounds with bounds=."
            )
        start[j] = lower[j] = upper[j] = value
    logs &= (lower < upper) | np.isin(np.arange(len(logs)), random)
    if len(negative := np.flatnonzero(logs & (start <= 0))):
        raise ArgumentError(
            f"log_scale: {listing(variables.names[j] for j in negative)} must start above zero. "
            "Give a positive start=, or leave it out of log_scale."
        )
    lower[logs] = np.maximum(lower[logs], 0.0)
    return replace(variables, start=start, lower=lower, upper=upper, logs=logs)


def _by_parameter(variables: Variables, given: Any, where: str) -> Iterator[tuple[int, Any]]:
    """The value for each parameter that is named. A more specific name has the last word."""
    items = () if given is None else given.items()
    found = [(variables.find(name, where), value) for name, value in items]
    for positions, value in sorted(found, key=lambda entry: -len(entry[0])):
        yield from ((j, value) for j in positions)


def finite_number(value: Any, where: str, name: str, component: Callable[[], Any]) -> float:
    """In the units of the component, which is looked up only for a value that may have some."""
    number = in_units_of(value, component, f"{where}: {name}")
    if not math.isfinite(number):
        raise ArgumentError(f"{where}: {name} is {shown(value)}. Give a finite number.")
    return number


def _bounds(pair: Any, name: str, component: Callable[[], Any]) -> tuple[float, float]:
    lower = upper = math.nan
    if is_pair := is_collection(pair) and len(pair := tuple(pair)) == 2:
        lower, upper = (
            none if bound is None else in_units_of(bound, component, f"bounds: {name}")
            for bound, none in zip(pair, (-math.inf, math.inf), strict=True)
        )
    if not (lower <= upper and lower < math.inf and upper > -math.inf):
        given = f"({', '.join(map(shown, pair))})" if is_pair else shown(pair)
        raise ArgumentError(
            f"bounds: {name} has {given}. Give (lower, upper) with lower <= upper, and None for "
            "a side without a bound."
        )
    return lower, upper


def _noise(data: Data, noise: NoiseModel | None) -> NoiseModel:
    if data.weighted_by_objective and noise is not None and not noise._uses_labels:
        raise ArgumentError(
            f"A custom objective sets its own weights, so {noise._title()} noise cannot "
            "apply. Leave out noise=, or give Known() if the weights are 1/σ²."
        )
    return noise or default_noise(data, np.arange(len(data)))


def _prior(variables: Variables, prior: Prior | Fit | None) -> Prior | None:
    if not isinstance(prior, Fit):
        return prior
    earlier, present = prior._snapshot, set(variables.parameters)
    # Experiments that are named by position are not the same ones in another campaign.
    by_position = [e >= 0 and earlier.experiments[e] == str(e) for e in earlier.parameters.owner]
    named = (j for j, name in enumerate(earlier.names) if name in present and not by_position[j])
    common = [j for j in named if earlier.roles[j] != FIXED]
    for j in common:
        then = earlier.parameters.units[j]
        now = variables.units[variables.parameters.index(earlier.names[j])]
        if then and now and then != now:
            raise ArgumentError(
                f"prior: {earlier.names[j]} is in {then} in the earlier fit, but in {now} here. "
                "Use one unit, or convert the numbers into a pyestim.Prior."
            )
    has_error = (earlier.stderr > 0) & earlier.has_noise_level
    usable = [j for j in common if earlier.roles[j] == ESTIMATED and has_error[j]]
    usable = _independent(earlier.covariance, usable)
    if not usable:
        raise ArgumentError(
            "prior: the earlier fit has no finite standard error for any of the parameters here, "
            f"{listing(variables.parameters)}. Check their names, or give a pyestim.Prior."
        )
    if lost := [earlier.names[j] for j in common if j not in usable]:
        warn(
            f"The earlier fit has no standard error of its own for {listing(lost)}, so the prior "
            "leaves that out. To keep all that its data say, fit both campaigns together."
        )
    names = [earlier.names[j] for j in usable]
    covariance = earlier.covariance.among(usable)
    return Prior(pd.Series(earlier.theta[usable], names), covariance)


def _independent(covariance: Covariance, chosen: list[int]) -> list[int]:
    """Those of the chosen parameters that a constraint does not tie to the others."""
    if not chosen:
        return chosen
    correlation = correlation_matrix(covariance.among(chosen))
    _, order, rank, _ = linalg.lapack.dpstrf(correlation, tol=LAST_DIGITS)
    return sorted(chosen[k - 1] for k in order[:rank])


def _record(objective: Objective, prior: Prior | None, given: Arguments) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(each) for key, each in value.items()}
        if isinstance(value, list):
            return [plain(each) for each in value]
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        return value if value is None or isinstance(value, str | int | float) else str(value)

    names = np.array(objective.variables.names, dtype=object)
    return {
        "noise": plain(record_noise(objective.likelihood.noise)),
        "prior": prior and record_prior(prior),
        "objective": given.objective and getattr(given.objective, "__name__", "custom"),
        "log_scale": names[objective.variables.logs].tolist(),
        "random": objective.likelihood.random.names,
        "mesh": given.mesh,
        "linearize": bool(given.linearize),
        "solver": None
        if given.solver is None
        else str(getattr(given.solver, "name", given.solver)),
        "options": plain(dict(objective.options.ipopt)),
    }

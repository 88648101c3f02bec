"""Compiles an Estimator's experiments, and works out how parmest would count their data."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyestim import noise
from pyestim.api.experiments import labeled_models, named_experiments
from pyestim.frontend.labels import ERRORS, OUTPUTS, UNKNOWNS
from pyestim.frontend.reading import LabeledModel, Reading, read_labels
from pyestim.frontend.recording import Recording
from pyestim.frontend.units import to_number
from pyestim.meshing.campaign import MeshedCampaign, compile_campaign
from pyestim.parmest._checks import MissingPartError
from pyestim.parmest._objectives import ObjectiveType, as_function, models_objective, require_suffix
from pyestim.records import element_name
from pyestim.support.errors import ArgumentError, DataError, ModelError, about_experiment, listing


@dataclass(frozen=True, eq=False)
class CompiledRuns:
    """The experiments with their objective."""

    campaign: MeshedCampaign
    objective: ObjectiveType | Callable[[Any], Any] | None

    @property
    def size(self) -> int:
        return len(self.campaign.recordings)

    def weighting(self) -> tuple[Any, float]:
        """The noise model with this objective's optimum, and the factor from its S to that."""
        if self.objective is ObjectiveType.SSE_weighted:
            for recording in self.campaign.recordings:
                with about_experiment(recording.name):
                    _require_sigmas(recording)
            return noise.Known(), 0.5
        if self.objective is ObjectiveType.SSE:
            sigma = self.campaign.data.sigma
            alike = len(sigma) and (sigma == sigma[0]).all()
            return (noise.Known(), float(sigma[0]) ** 2) if alike else (noise.Constant(), 1.0)
        if self.objective is None:
            objective = models_objective(self.campaign.recordings[0].labeled.model)
            if getattr(objective, "sense", pyo.minimize) == pyo.maximize:
                return None, -1.0
        return None, 1.0

    @cached_property
    def data_points(self) -> int:
        """parmest's count of the data; the number of measurements where it refuses to count."""
        counts = [_data_points(recording) for recording in self.campaign.recordings]
        return sum(counts) if all(counts) else self.honest_counts[0]

    @cached_property
    def honest_counts(self) -> tuple[int, int]:
        """The measurements less the free variables: without and with those that repeat a setting.

        A setting that is labelled with its own value has no error, so either count is defensible.
        """
        repeated = 0
        for recording in self.campaign.recordings:
            given = {id(component): value for component, value in recording.held}
            repeated += sum(
                given.get(id(r.expression)) == r.value or _is_number(r.expression)
                for r in recording.measured
            )
        variables = self.campaign.variables
        count = len(self.campaign.data) - (len(variables) - variables.n_parameters)
        return count - repeated, count


def _require_sigmas(recording: Recording) -> None:
    require_suffix(recording.labeled.model, ERRORS)
    if missing := [r for r in recording.measured if math.isnan(r.sigma)]:
        names = listing(element_name(reading.output, reading.place) for reading in missing)
        raise DataError(
            f'values are missing from "{ERRORS}", for {names}. "SSE_weighted" needs the σ of '
            'every measurement; without them, use "SSE".'
        )


def _is_number(expression: Any) -> bool:
    return isinstance(expression, Real) or expression.is_constant()


def _data_points(recording: Recording) -> int:
    """One for scalar outputs, else one for each time that all of them share; 0 if neither."""
    outputs = [reading.expression for reading in recording.measured]
    if len({id(output) for output in outputs}) < len(recording.readings):
        return 0
    indices: dict[int, set[Any]] = {}
    for output in outputs:
        if not hasattr(output, "parent_component"):
            return 0
        indices.setdefault(id(output.parent_component()), set()).add(output.index())
    first = next(iter(indices.values()), set())
    times = {index[0] if isinstance(index, tuple) else index for index in first}
    are_numbers = times == {None} or all(isinstance(t, int | float | np.number) for t in times)
    regular = are_numbers and all(index == first for index in indices.values())
    return len(times) if regular else 0


def compile_experiments(
    experiments: Sequence[Any],
    objective: ObjectiveType | Callable[[Any], Any] | None,
    mesh: str | None,
) -> CompiledRuns:
    """Build each model once and compile them all."""
    for position, experiment in enumerate(experiments):
        if not callable(getattr(experiment, "get_labeled_model", None)):
            raise MissingPartError(
                f"Experiment '{position}' is a {type(experiment).__name__}, which has no "
                "get_labeled_model(). Give instances of a subclass of Experiment."
            )
    built_in = isinstance(objective, ObjectiveType)
    models = _labeled(named_experiments(experiments), built_in)
    function = None if built_in else as_function(objective)
    return CompiledRuns(compile_campaign(models, function, mesh), objective)


class _Remembering:
    """An experiment whose model is still at hand when its labels turn out to be unreadable."""

    def __init__(self, experiment: Any) -> None:
        self._experiment = experiment
        self.model: Any = None

    def get_labeled_model(self) -> Any:
        self.model = self._experiment.get_labeled_model()
        return self.model


def _labeled(named: list[tuple[str, Any]], built_in: bool) -> Iterator[tuple[str, LabeledModel]]:
    for name, experiment in named:
        source = _Remembering(experiment)
        try:
            labeled = next(labeled_models([(name, source)]))[1]
        except ArgumentError as error:
            error.args = (f"Experiment '{name}': {error}",)
            raise
        except (DataError, ModelError):
            if built_in or not hasattr(source.model, OUTPUTS):
                raise
            # Only the custom objective reads the data, so they may have any form.
            with about_experiment(name):
                labeled = read_labels(_without_data(source.model))
        with about_experiment(name):
            if not labeled.unknowns:
                require_suffix(labeled.model, UNKNOWNS)
            if built_in:
                require_suffix(labeled.model, OUTPUTS)
            labeled = replace(labeled, readings=[_plain(r, built_in) for r in labeled.readings])
        yield name, labeled


def _plain(reading: Reading, built_in: bool) -> Reading:
    """parmest's objectives are sums of squares with fixed weights."""
    if reading.side and built_in:
        raise DataError(
            f"{element_name(reading.output, reading.place)} is a limit, which SSE cannot take. Use "
            "pyestim.fit(experiments)."
        )
    if reading.formula is None:
        return reading
    sigma = to_number(reading.formula, reading.expression, "the σ of")
    return reading._replace(sigma=sigma, formula=None)


def _without_data(model: Any) -> Any:
    copy = model.clone()
    for suffix in copy.component_objects(pyo.Suffix):
        if suffix.local_name in (OUTPUTS, ERRORS):
            suffix.deactivate()
    return copy

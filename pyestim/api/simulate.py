"""`simulate`: a look at a model before it is fitted."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from pyomo.dae import DerivativeVar

from pyestim.accuracy.simulation import warn_of_states
from pyestim.api.arguments import check_mesh_argument, finite_number
from pyestim.api.experiments import labeled_models, named_experiments
from pyestim.frontend.labels import unknown_elements
from pyestim.frontend.naming import component_name
from pyestim.frontend.reading import LabeledModel, with_unknowns
from pyestim.frontend.targets import as_times, find_component, find_targets
from pyestim.prediction.delta_method import prediction_frame
from pyestim.prediction.subjects import Subject, compile_targets, solved_subject
from pyestim.records import element_name
from pyestim.support.arrays import Floats
from pyestim.support.errors import ArgumentError, about_experiment, listing, unknown_name, warn
from pyestim.support.threads import numerical_work


@numerical_work()
def simulate(
    experiment: Any,
    what: Any = None,
    *,
    theta: Mapping[str, float] | pd.Series | None = None,
    at: Sequence[float] | None = None,
    mesh: str | None = None,
) -> pd.DataFrame:
    """Solve one experiment's model at given parameters. It needs no measurements.

    Args:
        experiment: A Pyomo model, or an object with `get_labeled_model()`.
        what: As for `Fit.predict`. The default is every output, or if there is none, every
            differential state.
        theta: Values by name, for unknowns or any other fixed Var or mutable Param. The rest keep
            those of the model.
        at: The times wanted of a trajectory. The default is the mesh.
        mesh: As for `fit`. A mesh of pyestim's has an error of about 10⁻⁶ of each state's range.
            A check warns if the user's has more than 0.3%.

    Returns:
        A row for each value: `experiment`, `output`, `index` and `predicted`.
    """
    check_mesh_argument(mesh)
    is_bare = isinstance(experiment, BlockData) and not hasattr(experiment, "get_labeled_model")
    # An `Experiment` would leave copies of the rules on the model.
    bare = SimpleNamespace(get_labeled_model=lambda: experiment)
    named = named_experiments(bare if is_bare else experiment)
    if len(named) > 1:
        raise ArgumentError("simulate takes one experiment. Call it for each, and join the tables.")
    name, labeled = next(labeled_models(named))
    with about_experiment(name):
        components, values = _parameters(name, labeled, theta)
        labeled = with_unknowns(labeled, [])
        subject = solved_subject(name, labeled, components, np.arange(len(values)), values, mesh)
        warn_of_states(subject.origin)
        _warn_of_unused(name, components, values, subject)
        if what is None and not labeled.readings:
            rates = (each for each in labeled.contents.dynamic if isinstance(each, DerivativeVar))
            states = (component_name(rate.get_state_var(), labeled.model) for rate in rates)
            what = list(dict.fromkeys(states)) or None
        targets = find_targets(what, subject.labeled, as_times(at))
    if not targets:
        raise ArgumentError("simulate: there is nothing to show. Give a quantity and some times.")
    found = compile_targets(subject, targets, values)
    predicted, is_free = found.values, found.reference.local.output_jacobian[0, :, len(values) :]
    if len(lacking := np.flatnonzero(np.isnan(predicted) & ~np.nan_to_num(is_free).any(axis=1))):
        names = listing((element_name(targets[i].output, targets[i].place) for i in lacking), 4)
        warn(
            f"Experiment '{name}': the result has NaN for {names}. The equations do not determine "
            "that there, or its formula divides by zero or leaves the domain of a function."
        )
    if found.broken:
        warn(f"The solution breaks {found.broken}. A simulation does not enforce such limits.")
    return prediction_frame(name, targets, {"predicted": predicted})


def _parameters(name: str, labeled: LabeledModel, theta: Any) -> tuple[list[Any], Floats]:
    if theta is not None and not isinstance(theta, Mapping | pd.Series):
        raise ArgumentError("theta must map names to values, as in theta={'k': 0.5} or fit.theta.")
    values = {id(u.component): (u.component, u.start) for u in labeled.unknowns}
    local = {u.name for u in labeled.unknowns if u.local}
    for key, value in () if theta is None else theta.items():
        owner, _, bare = str(key).rpartition(":")
        if bare not in local:
            bare = str(key)
        elif owner not in ("", name):
            continue  # A fit's estimates have those of its other experiments too.
        if (found := find_component(bare, labeled.model)) is None:
            raise unknown_name("parameter", key, [u.name for u in labeled.unknowns], "theta")
        for element in unknown_elements(found):
            number = finite_number(value, "theta", bare, partial(_itself, element))
            values[id(element)] = (element, number)
    for component, value in values.values():
        if math.isnan(value):
            raise ArgumentError(f"simulate: {component.name} has no value. Give it one in theta=.")
    return [c for c, _ in values.values()], np.array([v for _, v in values.values()], dtype=float)


def _itself(component: Any) -> Any:
    return component


def _warn_of_unused(name: str, components: list[Any], values: Floats, subject: Subject) -> None:
    """A rule that takes the value of a Param, as a switch time needs, leaves it in no equation."""
    pairs = zip(components, subject.components, values.tolist(), strict=True)
    changed = {id(twin): c.name for c, twin, x in pairs if c(exception=False) not in (x, None)}
    kinds = (pyo.Constraint, pyo.Expression, pyo.Objective)
    for row in subject.labeled.model.model().component_data_objects(kinds) if changed else ():
        if hasattr(row.expr, "is_expression_type"):
            for leaf in (*identify_variables(row.expr), *identify_mutable_parameters(row.expr)):
                changed.pop(id(leaf), None)
        if not changed:
            return
    outputs = {id(reading.expression) for reading in subject.labeled.readings}
    if unused := [text for key, text in changed.items() if key not in outputs]:
        warn(
            f"Experiment '{name}': no equation holds {listing(unused)}, so theta= has no effect "
            "on them. If a rule reads that with pyo.value, build the model with the new value."
        )

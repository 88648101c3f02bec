"""Turns the arguments `criterion` and `target` into the quantities whose precision counts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyestim.accuracy.simulation import warn_of_states
from pyestim.designs.criteria import Criterion
from pyestim.designs.knowledge import Knowledge
from pyestim.designs.planned import shared_parameters
from pyestim.frontend.reading import LabeledModel, design_inputs
from pyestim.frontend.targets import find_targets
from pyestim.prediction.subjects import evaluate, solved_subject
from pyestim.records import element_name
from pyestim.support.arrays import Floats, any_along
from pyestim.support.errors import ArgumentError, about_experiment, listing


class Quantities(NamedTuple):
    """Predictions whose precision is the aim. `gradients` are in the parameters."""

    names: list[str]
    units: list[str]
    values: Floats
    gradients: Floats


def named_parameters(known: Knowledge, target: Any) -> list[int] | None:
    """The parameters that a target names, by default the shared ones. None if it has others."""
    if target is None:
        return list(known.shared.values())
    is_many = isinstance(target, list | tuple | set | pd.Index | np.ndarray)
    each = list(target) if is_many else [target]
    if not each or not all(isinstance(x, str) or hasattr(x, "parent_component") for x in each):
        return None
    try:
        return sorted(known.variables.choose(list(each), "target"))
    except ArgumentError:
        return None


def of_parameters(known: Knowledge, chosen: Sequence[int], kind: str) -> Criterion:
    """Their errors count in proportion to their values."""
    moving = [j for j in chosen if any_along(known.directions, 1)[j]]
    if not moving:
        names = listing(known.variables.names[j] for j in chosen) or "no parameter"
        raise ArgumentError(
            f"target: the fit holds {names}, at a given value or at a bound, so there is nothing "
            "to learn. Name a parameter that it estimates."
        )
    return Criterion(kind, np.diag(1 / known.sizes)[moving])


def predicted_quantities(
    known: Knowledge, name: str, labeled: LabeledModel, what: Any, mesh: str | None
) -> Quantities:
    """In a model at its own inputs, which the design does not change."""
    with about_experiment(name):
        shared, positions = shared_parameters(labeled, known)
        inputs = design_inputs(labeled.model, labeled.contents)
        local = {id(unknown.component) for unknown in labeled.unknowns}
        held = shared + [entry for entry in inputs if id(entry.component) not in local]
        values = np.array([np.nan_to_num(x.start, nan=(x.lower + x.upper) / 2) for x in held])
        components = [entry.component for entry in held]
        subject = solved_subject(name, labeled, components, np.arange(len(held)), values, mesh)
        warn_of_states(subject.origin)
        try:
            targets = find_targets(what, subject.labeled, None)
        except ArgumentError as error:
            raise ArgumentError(error.args[0].replace("predict:", "target:", 1)) from None
    if not targets:
        raise ArgumentError("target is empty. Give parameters or quantities, or leave it out.")
    predicted, slopes = evaluate(subject, targets, values)
    gradients = np.zeros((len(targets), len(known.theta)))
    gradients[:, positions] = slopes[:, : len(positions)]
    names = [element_name(target.output, target.place) for target in targets]
    if not (np.isfinite(gradients).all() and (gradients @ known.directions).any()):
        raise ArgumentError(
            f"target: {listing(names)} does not depend on any estimated parameter at the inputs "
            f"that experiment '{name}' has. Give target=(quantity, experiment), with an experiment "
            "at the conditions that matter."
        )
    return Quantities(names, [target.unit for target in targets], predicted, gradients)

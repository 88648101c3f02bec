"""Predictions of any quantity of a model, with their variances."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyestim.analysis.covariance import covariance
from pyestim.analysis.estimate import Estimate
from pyestim.analysis.information import TAKES_PART
from pyestim.analysis.new_errors import new_errors
from pyestim.analysis.simulation import on_usable_mesh, unsolvable
from pyestim.arrays import Floats, Indices, distinct
from pyestim.errors import ArgumentError, ModelError, about_experiment, listing
from pyestim.frontend.build import build_campaign
from pyestim.frontend.campaign import Campaign
from pyestim.frontend.contents import is_discretised
from pyestim.frontend.labels import unknown_elements
from pyestim.frontend.reading import LabeledModel, Reading, Unknown, read_labels, with_unknowns
from pyestim.frontend.targets import find_targets
from pyestim.meshing.sources import REFINE, continuous_sets
from pyestim.model.group import Group
from pyestim.model.sensitivities import Tangent
from pyestim.records import SHARED

_UNSEEN = 1e-7  # the share of a gradient along a loose direction that round-off can explain
# Solving a loaded model may move a state by this share of its family, or of the largest state.
_MOVED, _MOVED_AT_ZERO = 1e-4, 1e-9


@dataclass(frozen=True)
class Subject:
    """A model to predict in, and which of its components are which decision variables."""

    name: str
    labeled: LabeledModel
    components: list[Any]
    positions: Indices
    experiment: int | None  # its position in the fit, if it was fitted
    anchors: tuple[str, ...] = ()  # their positions follow those of the components


def fitted_subject(estimate: Estimate, campaign: Campaign, experiment: int) -> Subject:
    """One of the experiments of the fit."""
    recording, (g, row) = campaign.recordings[experiment], campaign.model.locations[experiment]
    model, twins = campaign.copy_of_model(experiment, estimate.solved_point)
    originals = [u.component for u in recording.labeled.unknowns]
    originals += campaign.free_variables(experiment)
    labeled = read_labels(model)
    if campaign.data.weighted_by_objective:
        readings = [
            reading._replace(expression=twins.get(id(reading.expression), reading.expression))
            for reading in recording.readings
        ]
        labeled = replace(labeled, readings=[reading for reading in readings if reading.family])
    components = [twins.get(id(original), original) for original in originals]
    positions = campaign.model.groups[g].decisions[row]
    anchors = tuple(campaign.anchors.get(experiment, ()))
    return Subject(recording.name, labeled, components, positions, experiment, anchors)


def new_subject(estimate: Estimate, name: str, labeled: LabeledModel, mesh: str | None) -> Subject:
    """Another experiment. Its local parameters count as known."""
    variables = estimate.variables
    shared = {own: j for j, own in enumerate(variables.parameters) if variables.owner[j] == SHARED}
    if strangers := [u.name for u in labeled.unknowns if not u.local and u.name not in shared]:
        raise ModelError(
            f"Experiment '{name}': the fit has no estimate of {listing(strangers)}. Fix it in "
            f"this model instead of labelling it; the fit's parameters are {listing(shared)}."
        )
    if labeled.unknowns:
        found = {u.name: u.component for u in labeled.unknowns if not u.local}
    else:
        found = {n: c for n in shared if (c := labeled.model.find_component(n)) is not None}
        list(unknown_elements(list(found.values())))  # refuses an immutable Param
    if shared and not found:
        raise ModelError(
            f"Experiment '{name}': the model has none of the fit's parameters, "
            f"{listing(shared)}. Give them the same names as in the fitted models."
        )
    positions = np.array([shared[n] for n in found], dtype=np.intp)
    if mesh != REFINE and not all(map(is_discretised, continuous_sets(labeled))):
        mesh = None  # The fit's choice was about meshes of the user's.
    return solved_subject(
        name,
        labeled,
        list(found.values()),
        positions,
        estimate.solved_point.decisions[positions],
        mesh,
    )


def solved_subject(
    name: str,
    labeled: LabeledModel,
    components: list[Any],
    positions: Indices,
    values: Floats,
    mesh: str | None,
) -> Subject:
    """A model that was not fitted, on a usable mesh for those values of the components."""
    asked = _with_values(labeled, components, values, keeps_locals=True)
    usable = on_usable_mesh(name, asked, mesh)
    found = [unknown.component for unknown in usable.unknowns[: len(components)]]
    return Subject(name, usable, found, positions, None)


def _with_values(
    labeled: LabeledModel, components: list[Any], values: Floats, keeps_locals: bool
) -> LabeledModel:
    pairs = enumerate(zip(components, values, strict=True))
    unknowns = [
        Unknown(c, str(k), False, value, -math.inf, math.inf, "") for k, (c, value) in pairs
    ]
    return with_unknowns(
        labeled, unknowns + [u for u in labeled.unknowns if u.local and keeps_locals]
    )


@np.errstate(all="ignore")
def predict(
    estimate: Estimate,
    campaign: Campaign,
    subject: Subject,
    what: Any,
    at: Sequence[Any] | None,
    quantiles: Callable[[Floats], Floats],
    sigma: Any = None,
) -> pd.DataFrame:
    """Values with confidence bands by the delta method, and prediction bands where σ is known."""
    name, labeled, positions = subject.name, subject.labeled, subject.positions
    if what is None and not labeled.readings:
        what = distinct(r.family for e in campaign.recordings for r in e.readings)[0] or None
    with about_experiment(name):
        targets = find_targets(what, labeled, at)
    if not targets:
        raise ArgumentError("predict: there is nothing to predict. Give a quantity and some times.")
    about = estimate.solved_point.decisions[positions]
    step = estimate.solution.point.decisions[positions] - about
    about, by_mean, by_deviation = _in_run(estimate, subject, about)
    values, gradient = evaluate(subject, targets, about)
    values += gradient @ step
    gradients = (gradient * by_mean, gradient @ by_deviation)
    variances, dof = _variances(estimate, *gradients, positions, subject.experiment)
    variances[np.isnan(values)] = np.nan
    new = new_errors(
        estimate,
        campaign,
        subject.labeled,
        subject.experiment,
        targets,
        values,
        partial(_values, subject, about),
    )
    noise = new.sigma if sigma is None else sigma
    try:
        noise = np.broadcast_to(np.asarray(noise, dtype=float), values.shape)
    except (TypeError, ValueError):
        noise = -np.ones(1)
    if sigma is not None and not (noise >= 0).all():
        raise ArgumentError("predict: sigma must be a positive number, or one for each row.")
    columns = {"predicted": values}
    # A new measurement's own σ is as uncertain as the noise is, whatever a prior says.
    bands = (
        ("", variances, dof),
        ("prediction_", variances + noise**2, np.minimum(dof, new.dof)),
    )
    for band, variance, own_dof in bands:
        error, q = np.sqrt(variance), quantiles(own_dof)
        ends = {"stderr": error, "lower": values - q * error, "upper": values + q * error}
        if band and sigma is None and new.in_logs.any():
            factor = np.exp(q * error / values)
            for key, end in (("lower", values / factor), ("upper", values * factor)):
                ends[key] = np.where(new.in_logs & (values > 0), end, ends[key])
        columns |= {band + key: column for key, column in ends.items()}
    return prediction_frame(name, targets, columns)


def _in_run(estimate: Estimate, subject: Subject, means: Floats) -> tuple[Floats, Floats, Floats]:
    """The subject's own values, and their derivatives in the means and in its deviations."""
    if (deviations := estimate.model.deviations) is None:
        return means, np.ones(len(means)), np.empty((len(means), 0))
    factors, offsets = np.ones(len(means)), np.zeros(len(means))
    if subject.experiment is not None:
        (factors,), (offsets,) = deviations.affine(
            np.array([subject.experiment]), subject.positions[None]
        )
    own, matches = means * factors + offsets, subject.positions[:, None] == deviations.positions
    return (
        own,
        factors,
        matches
        * np.where(
            deviations.logs, own[:, None], np.where(deviations.relative, means[:, None], 1.0)
        ),
    )


def _values(subject: Subject, about: Floats, targets: list[Reading]) -> Floats:
    return evaluate(subject, targets, about)[0]


def prediction_frame(name: str, targets: list[Reading], columns: dict[str, Floats]) -> pd.DataFrame:
    places = {"output": [t.output for t in targets], "index": [t.place for t in targets]}
    units = [target.unit for target in targets]
    return pd.DataFrame(
        {"experiment": name, **places, **columns} | ({"unit": units} if any(units) else {})
    )


def evaluate(subject: Subject, targets: list[Reading], about: Floats) -> tuple[Floats, Floats]:
    """Compile the targets as outputs, and give their values and gradients."""
    name, labeled = subject.name, subject.labeled
    count = len(subject.components)
    asked = _with_values(labeled, subject.components, about[:count], subject.experiment is None)
    compiled = build_campaign([(name, replace(asked, readings=targets))])
    model, variables = compiled.model, compiled.variables
    guess = model.first_guess(np.append(variables.start, about[count:]))
    if subject.anchors:
        anchors = {anchor: len(variables) + k for k, anchor in enumerate(subject.anchors)}
        model, guess = compiled.anchored({0: anchors}, guess) or (model, guess)
    (group,), (point, solved) = model.groups, model.simulate(guess)
    if not solved:
        raise unsolvable(name)
    if subject.experiment is not None and not _same_states(group, point.states[0]):
        raise ModelError(
            f"Experiment '{name}': its model has been changed since the fit, so it no longer has "
            "the fitted solution. Build a new model in each get_labeled_model(), or fit again."
        )
    local = Tangent(group, model.columns(point, 0), group.everyone, refine=True).sensitivities
    values, gradient = local.outputs[0], local.output_jacobian[0]
    unspecified = gradient[:, group.users_free].any(axis=1)
    if unspecified.all():
        raise ModelError(
            f"Experiment '{name}': {compiled.data.name(0)} depends on variables that nothing "
            f"determines: {listing(variables.names[variables.n_parameters :])}. Fix them."
        )
    return np.where(unspecified, np.nan, values), np.hstack(
        [gradient[:, :count], gradient[:, group.users_free.stop :]]
    )


def _variances(
    estimate: Estimate,
    gradient: Floats,
    by_deviation: Floats,
    positions: Indices,
    experiment: int | None,
) -> tuple[Floats, Floats]:
    """gᵀVg and its degrees of freedom. A determined combination of any parameters has one."""
    information = estimate.information
    named = positions < len(estimate.theta)
    own, free = gradient[:, named], gradient[:, ~named]
    variances, unbounded = np.zeros(len(gradient)), np.zeros(len(gradient), dtype=bool)
    if experiment in information.freedom:
        freedom = information.freedom[experiment]
        own = own + free @ freedom.follows
        variances += ((free @ freedom.basis) ** 2).sum(axis=1)
        unbounded |= (
            np.abs(free @ freedom.loose) > _UNSEEN * (np.abs(free) @ np.abs(freedom.loose))
        ).any(axis=1)
    rows = positions[named]
    along = own @ information.basis[rows]
    if estimate.restricted is not None and by_deviation.shape[1]:
        follows, added, slopes = estimate.restricted.between(
            np.nan_to_num(by_deviation), experiment
        )
        along, variances = along + follows, variances + added
        inflation, dof = estimate.restricted.of(np.nan_to_num(along), added, slopes)
    else:
        inflation, dof = estimate.allowance(np.nan_to_num(along))
    if estimate.model.has_cost:
        matrix = np.nan_to_num(covariance(estimate, "reduced_hessian")[0][np.ix_(rows, rows)])
        sure = estimate.scale.known and not information.freedom
        return ((own @ matrix) * own).sum(axis=1) if sure else variances + np.nan, dof
    variances += inflation * (along**2).sum(axis=1)
    scaled = own * information.unit[rows]
    unbounded |= np.linalg.norm(
        scaled @ information.null[rows], axis=1
    ) > TAKES_PART * np.linalg.norm(scaled, axis=1)
    return np.where(unbounded, np.inf, estimate.scale.variance * variances), dof


def _same_states(group: Group, states: Floats) -> bool:
    """Whether solving the loaded model left its own variables where they were."""
    moved = np.abs(states - group.guess) > _MOVED * group.equations.typical(group.guess)
    lifted = group.system.lifted_columns
    moved[:, lifted[lifted < group.n_states]] = False
    return not (
        moved & (np.abs(states - group.guess) > _MOVED_AT_ZERO * np.abs(states).max(initial=0))
    ).any()

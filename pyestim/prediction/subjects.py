"""The models that predictions are made in, tied to the decision variables of a fit."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pyestim.accuracy.refinement import Fitted
from pyestim.accuracy.simulation import on_usable_mesh, unsolvable
from pyestim.estimation.estimate import Estimate
from pyestim.frontend.build import build_campaign
from pyestim.frontend.campaign import Campaign
from pyestim.frontend.labels import unknown_elements
from pyestim.frontend.reading import LabeledModel, Reading, Unknown, read_labels, with_unknowns
from pyestim.frontend.tape import Tape
from pyestim.frontend.unlabelled import built_in, require_same_units, unlabelled_constants
from pyestim.meshing.adaptation import Solved
from pyestim.meshing.sources import REFINE, continuous_sets, has_mesh
from pyestim.model.following import Reference
from pyestim.model.whole_mesh import keeps_guess
from pyestim.records import SHARED
from pyestim.support.arrays import Floats, Indices, Mask, any_along
from pyestim.support.errors import ModelError, about_experiment, listing, warn
from pyestim.support.memory import Memory

_BROKEN = 1e-4  # of its terms. A design that goes right up to a limit passes it by less.


@dataclass(frozen=True)
class Subject:
    """A model to predict in, and which of its components are which decision variables."""

    name: str
    labeled: LabeledModel
    components: list[Any]
    positions: Indices
    experiment: int | None  # its position in the fit, if it was fitted
    anchors: tuple[str, ...] = ()  # their positions follow those of the components
    is_as_fitted: bool = True  # Its model has the states that the components' values give.
    free: tuple[str, ...] = ()  # the variables that its equations leave free, if it is a copy
    compiled: Memory = field(default_factory=Memory)
    # If it has a mesh: its equations alone, where `positions` are among their decision variables,
    # and a function that gives the subject on other meshes.
    origin: Solved | None = None
    columns: Indices | None = None
    loaded: Callable[[Solved], Subject] | None = None

    def on(self, other: Solved) -> Subject:
        if other is self.origin or self.loaded is None:
            return self
        return other.others.recall("subject", partial(self.loaded, other))


def fitted_subject(fitted: Fitted, experiment: int) -> Subject:
    """One of the experiments of the fit."""
    estimate, origin = fitted.estimate, fitted.origin
    if origin.campaign.sources and origin.campaign.sources[experiment].sets:
        return _fitted_subject(estimate, experiment, 0, True, origin.only(experiment))
    whole = Solved(fitted.campaign, estimate.solved_point)
    return _fitted_subject(estimate, experiment, experiment, False, whole)


def _fitted_subject(
    estimate: Estimate, experiment: int, e: int, is_meshed: bool, solved: Solved
) -> Subject:
    """`e` is its position in the campaign that is `solved`."""
    campaign = solved.campaign
    recording, (g, row) = campaign.recordings[e], campaign.model.locations[e]
    model, twins = campaign.copy_of_model(e, solved.point)
    originals = [u.component for u in recording.labeled.unknowns]
    originals += campaign.free_variables(e)
    labeled = read_labels(model)
    if campaign.data.weighted_by_objective:
        readings = [
            reading._replace(expression=twins.get(id(reading.expression), reading.expression))
            for reading in recording.readings
        ]
        labeled = replace(labeled, readings=[reading for reading in readings if reading.family])
    components = [twins.get(id(original), original) for original in originals]
    positions = campaign.model.groups[g].decisions[row]
    anchors = tuple(campaign.anchors.get(e, ()))
    subject = Subject(recording.name, labeled, components, positions, experiment, anchors)
    subject = _with_unseen_parameters(estimate, subject)
    if not is_meshed:
        return subject
    loaded = partial(_fitted_subject, estimate, experiment, 0, True)
    return replace(subject, origin=solved, columns=subject.positions, loaded=loaded)


def _with_unseen_parameters(estimate: Estimate, subject: Subject) -> Subject:
    """With the parameters that it does not label, unless it was fitted with their values."""
    shared = _shared_positions(estimate)
    constants = unlabelled_constants(subject.labeled, shared)
    if not constants or subject.anchors or estimate.model.has_cost:
        return subject
    count, about = len(subject.components), estimate.solved_point.decisions[subject.positions]
    inputs = in_run(estimate, subject, about)[0]
    readings = [reading for reading in subject.labeled.readings if not math.isnan(reading.value)]
    if readings:
        every = replace(subject, components=subject.components + list(constants.values()))
        values = np.append(inputs, [constant.value for constant in constants.values()])
        is_seen = any_along(evaluate(every, readings, values)[1][:, count:] != 0, 0)
        constants = dict(itertools.compress(constants.items(), ~is_seen))
    with about_experiment(subject.name):
        require_same_units(constants, estimate.variables)
    positions = np.append(subject.positions, [shared[name] for name in constants]).astype(np.intp)
    components = subject.components + list(constants.values())
    return replace(subject, components=components, positions=positions, is_as_fitted=not constants)


def _shared_positions(estimate: Estimate) -> dict[str, int]:
    variables = estimate.variables
    return {name: j for j, name in enumerate(variables.parameters) if variables.owner[j] == SHARED}


def new_subject(estimate: Estimate, name: str, labeled: LabeledModel, mesh: str | None) -> Subject:
    """Another experiment. Its local parameters count as known."""
    shared = _shared_positions(estimate)
    if strangers := [u.name for u in labeled.unknowns if not u.local and u.name not in shared]:
        raise ModelError(
            f"Experiment '{name}': the fit has no estimate of {listing(strangers)}. Fix it in "
            f"this model instead of labelling it; the fit's parameters are {listing(shared)}."
        )
    if labeled.unknowns:
        found = {u.name: u.component for u in labeled.unknowns if not u.local}
        found |= unlabelled_constants(labeled, shared)
        if fixed := built_in(labeled, shared):
            warn(
                f"Experiment '{name}': {listing(fixed)} is an immutable Param here, so the "
                "prediction has its value and not the estimate. Declare it with mutable=True."
            )
    else:
        found = {n: c for n in shared if (c := labeled.model.find_component(n)) is not None}
        list(unknown_elements(list(found.values())))  # refuses an immutable Param
    if shared and not found:
        raise ModelError(
            f"Experiment '{name}': the model has none of the fit's parameters, "
            f"{listing(shared)}. Give them the same names as in the fitted models."
        )
    with about_experiment(name):
        require_same_units(found, estimate.variables)
    positions = np.array([shared[n] for n in found], dtype=np.intp)
    if mesh != REFINE and not all(map(has_mesh, continuous_sets(labeled))):
        mesh = None  # The fit's choice was about meshes of the user's.
    values = estimate.solved_point.decisions[positions]
    return solved_subject(name, labeled, list(found.values()), positions, values, mesh)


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
    if not continuous_sets(asked):
        return Subject(name, asked, components, positions, None)
    return _new_subject(name, positions, on_usable_mesh(name, asked, mesh))


def _new_subject(name: str, positions: Indices, solved: Solved) -> Subject:
    model, twins = solved.campaign.copy_of_model(0, solved.point)
    unknowns = solved.campaign.recordings[0].labeled.unknowns
    unknowns = [u._replace(component=twins[id(u.component)]) for u in unknowns]
    components = [unknown.component for unknown in unknowns[: len(positions)]]
    labeled = with_unknowns(read_labels(model), unknowns)
    variables = solved.campaign.variables
    free = tuple(variables.names[variables.n_parameters :])
    subject = Subject(name, labeled, components, positions, None, free=free)
    columns = solved.campaign.model.groups[0].decisions[0, : len(positions)]
    loaded = partial(_new_subject, name, positions)
    return replace(subject, origin=solved, columns=columns, loaded=loaded)


def _with_values(
    labeled: LabeledModel, components: list[Any], values: Floats, keeps_locals: bool
) -> LabeledModel:
    pairs = enumerate(zip(components, values, strict=True))
    unknowns = [Unknown(c, str(k), False, x, -math.inf, math.inf, "") for k, (c, x) in pairs]
    kept = [unknown for unknown in labeled.unknowns if unknown.local and keeps_locals]
    return with_unknowns(labeled, unknowns + kept)


def in_run(estimate: Estimate, subject: Subject, means: Floats) -> tuple[Floats, Floats, Floats]:
    """The subject's own values, and their derivatives in the means and in its deviations."""
    if (deviations := estimate.model.deviations) is None:
        return means, np.ones(len(means)), np.empty((len(means), 0))
    factors, offsets = np.ones(len(means)), np.zeros(len(means))
    if subject.experiment is not None:
        run = np.array([subject.experiment])
        (factors,), (offsets,) = deviations.affine(run, subject.positions[None])
    in_this_run = means * factors + offsets
    matches = subject.positions[:, None] == deviations.positions
    additive = np.where(deviations.relative, means[:, None], 1.0)
    return in_this_run, factors, matches * np.where(deviations.logs, in_this_run[:, None], additive)


@dataclass(frozen=True, eq=False)
class CompiledTargets:
    """Some targets of a subject as the outputs of a model, solved at one point."""

    reference: Reference
    columns: Indices  # its decision variables that the subject has positions for
    is_unspecified: Mask  # targets that depend on a variable which nothing determines
    broken: str  # the limit of the model that fails there, if any

    @property
    def values(self) -> Floats:
        return np.where(self.is_unspecified, np.nan, self.reference.local.outputs[0])

    @property
    def gradient(self) -> Floats:
        return self.reference.local.output_jacobian[0][:, self.columns]

    @property
    def sizes(self) -> Floats:
        """What each target would be if its states were as large as they ever get."""
        group = self.reference.group
        sizes = group.result_sizes(self.reference.z, group.everyone, at_peak=True)
        return np.fmax(sizes.outputs[0], np.abs(self.values))

    def at(self, inputs: Floats, with_slopes: bool) -> tuple[Floats, Floats]:
        """The targets at each row of values, NaN if unsolved; and their gradients, if asked for."""
        group, which = self.reference.group, np.zeros(len(inputs), dtype=np.intp)
        decisions = self.reference.z[which, group.n_states :]
        decisions[:, self.columns] = inputs
        z, solved = self.reference.solved_at(decisions, which)
        if with_slopes:
            local = group.linearize(z, which).sensitivities
            values, slopes = local.outputs, local.output_jacobian[:, :, self.columns]
        else:
            values, slopes = group.results(z, which).outputs, np.empty(0)
        return np.where(solved[:, None] & ~self.is_unspecified, values, np.nan), slopes


def evaluate(subject: Subject, targets: list[Reading], about: Floats) -> tuple[Floats, Floats]:
    """The values and gradients of the targets."""
    found = compile_targets(subject, targets, about)
    return found.values, found.gradient


def compile_targets(subject: Subject, targets: list[Reading], about: Floats) -> CompiledTargets:
    """The subject keeps the last few, by what their expressions are."""
    tape = Tape(subject.components)
    with about_experiment(subject.name):
        operands = tuple(tape.operand(tape.record(target.expression)) for target in targets)
    names = tuple(variable.name for variable in tape.variables)
    key = (tuple(tape.nodes), operands, tuple(tape.constants), names, about.tobytes())
    return subject.compiled.recall(key, lambda: _compile(subject, targets, about))


def _compile(subject: Subject, targets: list[Reading], about: Floats) -> CompiledTargets:
    name, labeled = subject.name, subject.labeled
    count = len(subject.components)
    asked = _with_values(labeled, subject.components, about[:count], subject.experiment is None)
    campaign = build_campaign([(name, replace(asked, readings=targets))])
    model, variables = campaign.model, campaign.variables
    guess = model.first_guess(np.append(variables.start, about[count:]))
    if subject.anchors:
        anchors = {anchor: len(variables) + k for k, anchor in enumerate(subject.anchors)}
        model, guess = campaign.anchored({0: anchors}, guess) or (model, guess)
    (group,), (point, solved) = model.groups, model.simulate(guess)
    if not solved:
        raise unsolvable(name)
    was_fitted = subject.experiment is not None and subject.is_as_fitted
    if was_fitted and not keeps_guess(group, point.states[0]):
        raise ModelError(
            f"Experiment '{name}': its model has been changed since the fit, so it no longer has "
            "the fitted solution. Build a new model in each get_labeled_model(), or fit again."
        )
    logs = np.zeros((1, group.n_decisions), dtype=bool)
    reference = Reference(group, model.columns(point, 0), logs)
    unspecified = any_along(reference.local.output_jacobian[0][:, group.users_free], 1)
    if unspecified.any() and (unspecified.all() or subject.experiment is None):
        free = subject.free or variables.names[variables.n_parameters :]
        message = (
            f"Experiment '{name}': {targets[int(unspecified.argmax())].output} depends on "
            f"{listing(each.partition(':')[2] for each in free)}, which nothing determines. Fix "
            "that at a value, or label it as an unknown."
        )
        if unspecified.all():
            raise ModelError(message)
        warn(f"{message} The result has NaN there.")
    unspecified |= np.isnan(reference.local.outputs[0])  # It depends on an idle state.
    columns = np.r_[:count, group.users_free.stop : group.n_decisions]
    is_determined = subject.experiment is None and not group.n_free
    broken = _worst_limit(campaign, reference) if is_determined else ""
    return CompiledTargets(reference, columns, unspecified, broken)


def _worst_limit(campaign: Campaign, reference: Reference) -> str:
    group, states, checks = reference.group, reference.local.states, reference.local.checks
    is_outside = ~group.within_bounds(states) & (group.overshoot(states) > _BROKEN)
    fails = group.fails_checks(reference.z, group.everyone, checks, _BROKEN)[0]
    of_states = np.where(is_outside, np.maximum(group.lower - states, states - group.upper), 0.0)
    of_checks = np.maximum(group.check_lower - checks, checks - group.check_upper) * fails
    excess = np.append(of_states, of_checks)
    if not (fails or is_outside.any()):
        return ""
    return f"{campaign.limit_name(0, int(np.nanargmax(excess)))}, by {np.nanmax(excess):.3g}"

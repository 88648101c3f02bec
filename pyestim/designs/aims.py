"""What planned runs are for: precise parameters or predictions, or telling models apart."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from pyestim.accuracy.simulation import warn_of_states
from pyestim.designs.criteria import Criterion
from pyestim.designs.goal import Goal, Trial
from pyestim.designs.knowledge import Knowledge
from pyestim.designs.planned import PlannedRun, shared_parameters
from pyestim.designs.response import PlannedModel
from pyestim.designs.space import Box, Times
from pyestim.frontend.reading import LabeledModel, design_inputs
from pyestim.frontend.targets import find_targets
from pyestim.prediction.subjects import evaluate, solved_subject
from pyestim.records import element_name
from pyestim.support.arrays import Floats, Indices, any_along, ratio
from pyestim.support.errors import ArgumentError, ModelError, about_experiment, listing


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


def estimation_goal(
    run: PlannedRun, criterion: Criterion | None, samples: int | None, draws: Floats | None = None
) -> Goal:
    """The criterion's gradients are in the parameters. Its default is D over all of them."""
    known, shared = run.knowledge, len(run.positions)
    decisions = np.array([[unknown.start for unknown in run.labeled.unknowns]])
    if draws is not None:
        decisions = decisions.repeat(1 + len(draws), axis=0)
        decisions[1:, :shared] = draws[:, run.positions]
    along, local, local_prior = _columns(run)
    by_slopes, data = np.hstack([along, local]), run.campaign.data
    group, formulas = run.campaign.model.groups[0], np.flatnonzero(data.has_formula)
    layout = (decisions, run.input_columns, np.arange(len(data)))
    by_value = np.zeros(by_slopes.shape[1])
    response = PlannedModel(group, run.noise, formulas, *layout, by_slopes, by_value)
    criterion = criterion or Criterion("D", np.diag(1 / known.sizes))
    prior = np.eye(known.n_known, along.shape[1])
    criterion = replace(criterion, gradients=criterion.gradients @ known.directions)
    box = Box(np.array([x.lower for x in run.inputs]), np.array([x.upper for x in run.inputs]))
    times = None if samples is None else Times.of(data, samples)
    return Goal((response,), prior, local_prior, run.noise.correlation, criterion, box, times)


def _columns(run: PlannedRun) -> tuple[Floats, Floats, Floats]:
    """How its parameters move with the shared columns and with its own; and the prior of those."""
    shared, count = len(run.positions), run.n_parameters
    along = np.pad(run.knowledge.directions[run.positions], [(0, count - shared), (0, 0)])
    local = [abs(unknown.start) or 1.0 for unknown in run.labeled.unknowns[shared:count]]
    sizes = np.append(run.knowledge.between_runs[run.positions], local)
    return along, np.diag(sizes)[:, sizes > 0], (np.arange(count) < shared)[sizes > 0].astype(float)


def aligned_goals(runs: Sequence[PlannedRun], samples: int | None) -> list[Goal]:
    """The estimation goals of rivals, with their inputs and outputs in the order of the first."""
    goals, first = [estimation_goal(run, None, samples) for run in runs], runs[0]
    wanted = [entry.name for entry in first.inputs]
    inputs = [_order(first, run, wanted, [x.name for x in run.inputs], "inputs") for run in runs]
    ordered = list(zip(goals, inputs, strict=True))
    lower = np.max([goal.box.lower[order] for goal, order in ordered], axis=0)
    upper = np.min([goal.box.upper[order] for goal, order in ordered], axis=0)
    if clashing := [wanted[k] for k in np.flatnonzero(lower > upper)]:
        raise ModelError(
            f"The rivals' bounds of {listing(clashing)} have no value in common. Make them overlap."
        )
    aligned = []
    for run, goal, order in zip(runs, goals, inputs, strict=True):
        rows = _order(first, run, _measurements(first), _measurements(run), "measurements")
        response = replace(goal.responses[0], input_columns=run.input_columns[order], order=rows)
        matrix = None if goal.correlation is None else goal.correlation[np.ix_(rows, rows)]
        box, times = Box(lower, upper), goals[0].times
        shared = replace(goal, correlation=matrix, box=box, times=times)
        aligned.append(replace(shared, responses=(response,)))
    return aligned


def _measurements(run: PlannedRun) -> list[str]:
    data = run.campaign.data
    places = [float(p) if isinstance(p, int) else p for p in data.place]
    named = (replace(data, place=places).name(i) for i in range(len(data)))
    pairs = zip(named, data.replicate, strict=True)
    return [name + f" (replicate {k + 1})" * bool(k) for name, k in pairs]


def _order(
    first: PlannedRun, run: PlannedRun, wanted: list[str], given: list[str], what: str
) -> Indices:
    if odd := sorted(set(wanted) ^ set(given)):
        raise ModelError(
            f"The rivals '{first.name}' and '{run.name}' must label the same {what}, but only one "
            f"has {listing(odd, 4)}. Give them the same names; for an output, with name=."
        )
    position = {name: k for k, name in enumerate(given)}
    return np.array([position[name] for name in wanted], dtype=np.intp)


def discrimination_goal(goals: Sequence[Goal], pair: tuple[int, int], start: Floats) -> Goal:
    """For two of some aligned goals. Its first column is the difference d of their predictions.

    What is known of that column, once both models' parameters have moved to explain it, is
    dᵀ(Σ₁ + Σ₂)⁻¹d.
    """
    a, b = (goals[k] for k in pair)
    prior = linalg.block_diag(np.empty((0, 1)), a.prior, b.prior)
    local_prior = np.append(a.local_prior, b.local_prior)
    widths = [1, a.n_shared, b.n_shared, len(a.local_prior), len(b.local_prior)]
    places, responses = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1]), []
    for k, (response,) in enumerate(goal.responses for goal in goals):
        by_slopes = np.zeros((len(response.by_slopes), sum(widths)))
        by_value = np.zeros(sum(widths))
        if k in pair:
            side = pair.index(k)
            by_slopes[:, np.append(places[1 + side], places[3 + side])] = response.by_slopes
            by_value[0] = 1 - 2 * side
        widened = replace(response, by_slopes=by_slopes, by_value=by_value)
        responses.append(replace(widened, is_compared=k in pair))
    criterion = Criterion("T", np.eye(1, prior.shape[1]))
    correlation = _mixed(a, b, start)
    return Goal(tuple(responses), prior, local_prior, correlation, criterion, a.box, a.times)


def _mixed(a: Goal, b: Goal, start: Floats) -> Floats | None:
    """The correlation of the sum of two errors, in the proportions that they have at the start."""
    if a.correlation is None and b.correlation is None:
        return None
    sigmas = [np.nan_to_num(Trial(goal, start[None]).sigma[0]) for goal in (a, b)]
    shares = [ratio(sigma, np.hypot(*sigmas), 0.5**0.5) for sigma in sigmas]
    matrices = (np.eye(len(sigmas[0])) if g.correlation is None else g.correlation for g in (a, b))
    return np.sum([np.outer(w, w) * each for w, each in zip(shares, matrices, strict=True)], axis=0)

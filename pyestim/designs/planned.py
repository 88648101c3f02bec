"""The model of a planned run, compiled once with its inputs beside its parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyestim.accuracy.driver import Support
from pyestim.designs.knowledge import Knowledge, knowledge_of
from pyestim.estimation.estimate import Estimate
from pyestim.frontend.reading import (
    LabeledModel,
    Unknown,
    as_unknown,
    design_inputs,
    read_labels,
    with_unknowns,
)
from pyestim.frontend.schedules import DOSES
from pyestim.frontend.unlabelled import require_same_units, unlabelled_constants
from pyestim.likelihood.planned import PlannedNoise, planned_noise
from pyestim.meshing.adaptation import MOST_ROUNDS, Solved, resolve, solve_on, solve_or_halve
from pyestim.meshing.axes import NoMeshError
from pyestim.meshing.campaign import MeshedCampaign, compile_campaign
from pyestim.meshing.sources import REFINE, cannot_mesh, continuous_sets, has_mesh
from pyestim.model.model import Point
from pyestim.support.arrays import Floats, Indices
from pyestim.support.errors import FitError, ModelError, about_experiment, listing

_SLIVER = 1e-5  # of an element
REPORTING = 1e-5  # the error of our meshes at a design, as a share of the states' ranges


@dataclass(frozen=True, eq=False)
class PlannedRun:
    """Its decision variables are the shared parameters, the local ones, and then the inputs."""

    name: str
    labeled: LabeledModel  # with those for its unknowns, at the values to design at
    campaign: MeshedCampaign
    knowledge: Knowledge
    noise: PlannedNoise
    positions: Indices  # of its shared parameters in `knowledge`
    n_parameters: int
    inputs: list[Unknown]
    input_columns: Indices

    def decisions(self, inputs: Floats) -> Floats:
        values = np.array([unknown.start for unknown in self.labeled.unknowns])
        values[self.input_columns] = inputs
        return values

    def refined(self, settings: Floats, tolerance: float, rounds: int = MOST_ROUNDS) -> PlannedRun:
        """On a mesh that suits each row of inputs at which it can be solved, if it has ours."""
        campaign = self.campaign
        for inputs in settings if campaign.meshed else ():
            try:
                if solved := solve_or_halve(campaign, self.decisions(inputs)):
                    solved = resolve(solved, tolerance, rounds)[0]
                    campaign = solved.campaign.starting_at(solved.point)
            except NoMeshError as error:
                with about_experiment(self.name):
                    raise cannot_mesh(error) from None
        return replace(self, campaign=campaign)

    def support(
        self, settings: Floats, errors: Callable[[Solved, Indices], Floats], **limits: Any
    ) -> Support:
        """For an answer that rests on the run at each row of inputs."""
        points = [Point(self.decisions(inputs), ()) for inputs in settings]
        model = self.campaign.model
        origin = next(filter(None, (solve_on(self.campaign, p.decisions) for p in points)), None)
        origin = origin or Solved(self.campaign, model.first_guess(self.campaign.variables.start))
        return Support(origin, points, errors, state_tolerance=REPORTING, **limits)

    def model_at(self, inputs: Floats) -> Any:
        """A Pyomo copy that is solved at these inputs."""
        model = self.campaign.model
        point, solved = model.simulate(model.first_guess(self.decisions(inputs)))
        if not solved:
            raise FitError(f"Experiment '{self.name}': the model cannot be solved at {inputs}.")
        copy, twins = self.campaign.copy_of_model(0, point)
        unknowns = self.campaign.recordings[0].labeled.unknowns
        for twin in (twins[id(unknowns[column].component)] for column in self.input_columns):
            if twin.is_variable_type():
                twin.fix(skip_validation=True)
        return copy


def planned_run(
    name: str, model: Any, estimate: Estimate | None, mesh: str | None, is_inherited: bool
) -> PlannedRun:
    """A `mesh` that `is_inherited` from the fit applies only if the model has a mesh of its own."""
    with about_experiment(name):
        labeled = read_labels(model, is_planned=True)
        if not labeled.readings:
            raise ModelError(
                "nothing is labelled as measured. Say what will be, with None for the values, as "
                "in pyestim.label_outputs(m, m.C, dict.fromkeys(times))."
            )
        knowledge = knowledge_of(estimate, labeled.unknowns)
        shared, positions = shared_parameters(labeled, knowledge)
        inputs = _inputs(labeled, shared)
        local = [unknown for unknown in labeled.unknowns if unknown.local]
        # A charge may be both set and estimated. It then has one column.
        columns = {id(unknown.component): unknown for unknown in (*shared, *local, *inputs)}
        labeled = with_unknowns(labeled, list(columns.values()))
        if is_inherited and mesh != REFINE and not all(map(has_mesh, continuous_sets(labeled))):
            mesh = None
        campaign = compile_campaign([(name, labeled)], None, mesh)
        if free := campaign.variables.names[campaign.variables.n_parameters :]:
            raise ModelError(
                f"nothing determines {listing(n.removeprefix(name + ':') for n in free)}. Fix "
                "it, or give it to pyestim.label_design to have it chosen."
            )
        noise = planned_noise(None if estimate is None else estimate.noise, campaign.data)
    if solved := solve_or_halve(campaign := _with_slivers(campaign), campaign.variables.start):
        campaign = solved.campaign.starting_at(solved.point)
    column_of = {key: k for k, key in enumerate(columns)}
    where = np.array([column_of[id(entry.component)] for entry in inputs], dtype=np.intp)
    count = len(shared) + len(local)
    return PlannedRun(name, labeled, campaign, knowledge, noise, positions, count, inputs, where)


def _with_slivers(campaign: MeshedCampaign) -> MeshedCampaign:
    """With a very short element after each dose, so that the limits see the peak that it makes."""
    recording = campaign.meshed.get(0)
    if recording is None or not (doses := recording.labeled.contents.labels(DOSES)):
        return campaign
    meshes = []
    for axis, mesh in zip(recording.continuous.axes, recording.meshes, strict=True):
        times = [t for _, events in doses if events.members is axis.sets[0] for t in events.times]
        after = np.flatnonzero(np.isin(mesh.edges[:-1], times))
        slivers = mesh.edges[after] + _SLIVER * mesh.widths[after]
        meshes.append(replace(mesh, edges=np.union1d(mesh.edges, slivers)))
    return campaign.remeshed({0: (recording.continuous, meshes)}, None)


def shared_parameters(labeled: LabeledModel, knowledge: Knowledge) -> tuple[list[Unknown], Indices]:
    """Those that a model has, labelled or not, at their known values; and their positions."""
    known = knowledge.shared
    found = [unknown for unknown in labeled.unknowns if not unknown.local and unknown.name in known]
    found += [as_unknown(c, labeled.model) for c in unlabelled_constants(labeled, known).values()]
    if not found:
        raise ModelError(
            "the model has no shared parameter to learn about. Label some with "
            "pyestim.label_unknowns, by the names that they have in the fit."
        )
    require_same_units({unknown.name: unknown.component for unknown in found}, knowledge.variables)
    positions = np.array([known[unknown.name] for unknown in found], dtype=np.intp)
    pairs = zip(found, knowledge.theta[positions].tolist(), strict=True)
    return [u._replace(start=value, lower=-np.inf, upper=np.inf) for u, value in pairs], positions


def _inputs(labeled: LabeledModel, shared: list[Unknown]) -> list[Unknown]:
    inputs = design_inputs(labeled.model, labeled.contents)
    if both := [x.name for x in inputs if any(x.component is p.component for p in shared)]:
        raise ModelError(
            f"{listing(both)} is labelled both as an input and as an unknown. Choose one."
        )
    if loose := [x.name for x in inputs if not -np.inf < x.lower <= x.upper < np.inf]:
        raise ModelError(
            f"the input {listing(loose)} needs a lower and an upper bound to be chosen between. "
            "Declare it as a Var with bounds=(lower, upper)."
        )
    starts = (np.nan_to_num(entry.start, nan=(entry.lower + entry.upper) / 2) for entry in inputs)
    pairs = zip(inputs, starts, strict=True)
    return [entry._replace(start=float(np.clip(x, entry.lower, entry.upper))) for entry, x in pairs]

"""A campaign that can give itself on other meshes."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pyestim.frontend.build import compile_groups, join_groups, read_in_turn
from pyestim.frontend.campaign import Campaign
from pyestim.frontend.naming import find_element, plain_name
from pyestim.frontend.reading import LabeledModel
from pyestim.frontend.recording import CustomObjective, Quantity
from pyestim.meshing.assembly import Values, transferred
from pyestim.meshing.axes import NoMeshError
from pyestim.meshing.continuous import ContinuousModel
from pyestim.meshing.fields import Field
from pyestim.meshing.guesses import users_values
from pyestim.meshing.meshed import MeshedRecording, compile_meshed
from pyestim.meshing.radau import Mesh
from pyestim.meshing.rules.recorder import SharedAudits
from pyestim.meshing.sources import GIVEN, Source, cannot_mesh, read_source
from pyestim.model.evaluator import Evaluator
from pyestim.model.model import Model, Point
from pyestim.model.whole_mesh import free_columns
from pyestim.support.arrays import Floats
from pyestim.support.errors import listing

Grid = tuple[ContinuousModel, Sequence[Mesh]]  # an experiment's equations, and a mesh for each axis


@dataclass(frozen=True, eq=False)
class MeshedCampaign(Campaign):
    """Its variables and data are the same on every mesh."""

    sources: list[Source]
    mode: str | None  # the `mesh=` that it was read for
    enforced: frozenset[tuple[int, Quantity]] = frozenset()  # Their bounds allow no overshoot.

    @property
    def meshed(self) -> dict[int, MeshedRecording]:
        """The experiments that are on meshes of pyestim's."""
        return {e: r for e, r in enumerate(self.recordings) if isinstance(r, MeshedRecording)}

    @property
    def grids(self) -> dict[int, Grid]:
        return {e: (recording.continuous, recording.meshes) for e, recording in self.meshed.items()}

    @property
    def needs_check(self) -> bool:
        return self.mode != GIVEN and any(source.uses_users_mesh for source in self.sources)

    @property
    def size(self) -> int:
        """The most equations that any meshed experiment has."""
        return max((each.assembly.layout.n_rows for each in self.meshed.values()), default=0)

    def remeshed(self, grids: Mapping[int, Grid], point: Point | None) -> MeshedCampaign:
        """With other grids for some whole groups. Its first guess is `point`, if that is given."""
        new = {e: MeshedRecording.of(*grid) for e, grid in grids.items()}
        guesses = {} if point is None else {e: self._guess(e, point, *grids[e]) for e in grids}
        kept = (self if point is None else self.starting_at(point)).model.groups
        groups = [group for group in kept if group.experiments[0] not in grids]
        free = {e: self._free_names(e) for e in grids}
        groups += [self._placed(g, new, free) for g, _ in compile_meshed(new, guesses, free)]
        recordings = [new.get(e, old) for e, old in enumerate(self.recordings)]
        model = Model(tuple(groups)).deviating(self.model.deviations)
        campaign = replace(self, model=model, recordings=recordings).enforcing(self.enforced)
        if not (anchors := {e: anchors for e, anchors in self.anchors.items() if e in grids}):
            return campaign
        guess = campaign.model.first_guess(point.decisions if point else self.variables.start)
        if (found := campaign.anchored(anchors, guess)) is None:
            raise NoMeshError("it is unstable up to a time that is no point of another mesh")
        return replace(campaign, model=found[0])

    def enforcing(self, quantities: Collection[tuple[int, Quantity]]) -> MeshedCampaign:
        """With the bounds of some quantities exact, each in its experiment and on any mesh."""
        groups = list(self.model.groups)
        for e in {e for e, _ in quantities}:
            g, row = self.model.locations[e]
            _, samples, family = np.unique(groups[g].equations.square.family, True, True)
            is_named = np.array([(e, self.quantity(e, k)) in quantities for k in samples.tolist()])
            groups[g] = groups[g].with_exact_bounds(row, is_named[family])
        model, enforced = replace(self.model, groups=tuple(groups)), self.enforced.union(quantities)
        return replace(self, model=model, enforced=enforced) if quantities else self

    def starting_at(self, point: Point) -> MeshedCampaign:
        """With the states of that point for a first guess."""
        pairs = zip(self.model.groups, point.states, strict=True)
        groups = tuple(replace(group, guess=states) for group, states in pairs)
        return replace(self, model=replace(self.model, groups=groups))

    def checking_grids(self) -> tuple[dict[int, Grid], dict[str, str]]:
        """Grids to check the user's meshes against; and by experiment, why some have none."""
        grids: dict[int, Grid] = {}
        reasons: dict[str, str] = {}
        meshed = self.meshed
        for group in self.model.groups:
            sources = {e: self.sources[e] for e in group.experiments.tolist()}
            if not any(source.uses_users_mesh for source in sources.values()):
                continue
            models = {e: s.whole for e, s in sources.items() if not isinstance(s.whole, str)}
            if len(models) < len(sources):
                reason = next(s.whole for s in sources.values() if isinstance(s.whole, str))
                reasons |= {self.recordings[e].name: reason for e in sources}
                continue
            for e, model in models.items():
                run = meshed.get(e)
                groups = zip(run.continuous.axes, run.meshes, strict=True) if run else ()
                kept = {id(axis.sets[0]): mesh for axis, mesh in groups}
                alone = len(model.axes) == 1
                chosen = [kept.get(id(a.sets[0])) or a.checking_mesh(alone) for a in model.axes]
                grids[e] = (model, chosen)
        return grids, reasons

    def described_meshes(self) -> dict[str, list[dict[str, Any]]]:
        """The meshes of pyestim's as plain data."""
        return {
            recording.name: [
                {"set": axis.name, "edges": mesh.edges.tolist(), "jumps": mesh.jumps.tolist()}
                for axis, mesh in zip(recording.continuous.axes, recording.meshes, strict=True)
            ]
            for recording in self.meshed.values()
        }

    def on_described(self, described: Mapping[str, list[dict[str, Any]]]) -> MeshedCampaign | None:
        """On what `described_meshes` gave for the same models; None if it does not suit these."""

        def outline(meshes: Mapping[str, list[dict[str, Any]]]) -> Any:
            return {
                name: [(m["set"], m["edges"][0], m["edges"][-1]) for m in axes]
                for name, axes in meshes.items()
            }

        if outline(described) != outline(self.described_meshes()):
            return None
        grids: dict[int, Grid] = {}
        for e, recording in self.meshed.items():
            restored, axes = [], recording.continuous.axes
            for axis, mesh, saved in zip(
                axes, recording.meshes, described[recording.name], strict=True
            ):
                # An earlier release may have met a switch of a rule only by refining around it.
                jumps, found = set(saved["jumps"]), set(mesh.jumps.tolist())
                if not found & axis.steps <= jumps <= found:
                    return None
                restored.append(
                    replace(mesh, edges=np.array(saved["edges"]), jumps=np.array(saved["jumps"]))
                )
            grids[e] = (recording.continuous, restored)
        return self.remeshed(grids, None) if grids else self

    def _free_names(self, e: int) -> list[str]:
        group = self.model.groups[self.model.locations[e][0]]
        return [plain_name(self.recordings[e].column_name(c)) for c in free_columns(group)]

    def _placed(
        self, group: Evaluator, new: Mapping[int, MeshedRecording], free: Mapping[int, list[str]]
    ) -> Evaluator:
        """The group with the positions that its decision variables and outputs had before."""
        decisions, outputs = [], []
        for e in group.experiments.tolist():
            g, row = self.model.locations[e]
            old = self.model.groups[g]
            names = [plain_name(new[e].column_name(c)) for c in free_columns(group)]
            if not set(names) <= set(free[e]):
                error = NoMeshError(
                    f"another mesh leaves {listing(sorted(set(names) - set(free[e])))} free"
                )
                error.experiment = new[e].name
                raise error
            first = old.n_parameters
            order = [*range(first), *(first + free[e].index(name) for name in names)]
            decisions.append(old.decisions[row, order])
            outputs.append(old.outputs[row])
        return replace(group, decisions=np.array(decisions), outputs=np.array(outputs))

    def _guess(
        self, e: int, point: Point, model: ContinuousModel, meshes: Sequence[Mesh]
    ) -> Values:
        recording, columns = self.recordings[e], self.columns(e, point)
        if isinstance(recording, MeshedRecording) and recording.continuous is model:
            return transferred(recording.assembly.scattered(columns), recording.meshes, meshes)
        at_points = self.at_users_points(e, point, model)
        return {field: users_values(model, field, meshes, x) for field, x in at_points.items()}

    def at_users_points(self, e: int, point: Point, model: ContinuousModel) -> dict[Field, Floats]:
        """The solution of an experiment at the user's points, as fields of `model`."""
        recording, fields, found = self.recordings[e], model.fields, {}
        original = model.recording.labeled
        for column, value in enumerate(self.columns(e, point).tolist()):
            if (element := recording.variable(column)) is None:
                continue
            if recording.labeled is not original:  # It was completed in a copy.
                levels, index, _ = recording.labeled.families.address(element)
                component, key = find_element(original.model, levels, index)
                element = component[key]
            field, times = fields.locate(element)
            if field not in found:
                found[field] = np.full(field.values.shape, np.nan)
            found[field][fields.points(field.axes, times)] = value
        return found


def compile_campaign(
    models: Iterable[tuple[str, LabeledModel]], objective: CustomObjective | None, mode: str | None
) -> MeshedCampaign:
    """Compile named models: on the user's mesh where that is to be used, else on a first one."""
    read = partial(read_source, objective=objective, mode=mode, shared=SharedAudits())
    sources = read_in_turn(models, read)
    given = {e: source.as_given for e, source in enumerate(sources) if source.as_given}
    meshed = {}
    try:
        for e, source in enumerate(sources):
            if source.owned is not None:
                meshed[e] = MeshedRecording.of(source.owned, source.owned.first_meshes())
        groups = [*compile_groups(given), *compile_meshed(meshed, {}, {})]
    except NoMeshError as error:
        error.experiment = error.experiment or source.recording.name
        raise cannot_mesh(error) from None
    recordings = [meshed.get(e) or given[e][0] for e in range(len(sources))]
    campaign = join_groups(recordings, groups, objective is not None)
    return MeshedCampaign(**vars(campaign), sources=sources, mode=mode)

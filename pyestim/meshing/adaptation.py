"""Finds where a mesh makes its error, and divides the elements there.

The error is what changes when every element is halved. Each element's part in it is the residual of
the halved equations there, weighted by their adjoint: the dual-weighted residual.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyestim.meshing.campaign import Grid, MeshedCampaign
from pyestim.meshing.radau import Mesh
from pyestim.model.equations import BOUND_TOLERANCE, Square
from pyestim.model.model import Model, Point
from pyestim.model.sensitivities import RowTangent
from pyestim.support.arrays import Floats, Indices, ratio, sum_by
from pyestim.support.errors import FitError
from pyestim.support.memory import Memory

MOST_EQUATIONS = 200_000  # in one experiment; a mesh is checked on one of twice its size
MOST_ROUNDS = 25
SIGN_ROUNDS = 3  # A state that is still negative after so many cuts is truly so.
_ORDER = 4  # The error inside an element falls with this power of its width.
_MOST_PARTS, _GRADED_FROM = 6, 4  # into which one round cuts an element; from which it grades too
_MARGIN = 2.0  # A new mesh aims this far below the tolerance, to save a further round.
_MOST_HALVINGS = 4  # over all axes, in search of a mesh on which the equations have a solution
_LEAST_RANGE, _LEAST_FAMILY = 1e-3, 1e-10  # of a state's size, and of the largest state's
_FALSE_ROOT = 0.2  # A state this far below zero, against its largest value, has left its branch.
_EARLY = 1e-2  # No error may be more than this share of the size that its state has had so far,
_LEAST_SO_FAR = 1e-2  # where that size is at least this share of its range.
_SEVERAL_AXES = 1e-4  # the least tolerance of states that have several axes, whose sizes multiply

Cuts = dict[tuple[int, int], Indices]  # by experiment and axis, the parts for each element


@dataclass(frozen=True, eq=False)
class Solved:
    """A campaign on some meshes, with its states solved."""

    campaign: MeshedCampaign
    point: Point
    others: Memory = field(default_factory=Memory)  # the same on other meshes, once it is known

    def as_first_guess(self) -> Solved:
        """With a campaign whose every solve sets out from these states."""
        return Solved(self.campaign.starting_at(self.point), self.point)

    def only(self, experiment: int) -> Solved:
        """One experiment alone, with any random parameters at its own values."""
        campaign, decisions = self.campaign, self.point.decisions.copy()
        g, row = campaign.model.locations[experiment]
        group = campaign.model.groups[g].only(np.array([row]))
        z = group.as_in_run(campaign.model.columns(self.point, g)[[row]], group.everyone)
        decisions[group.decisions[0]], states = z[0, group.n_states :], z[:, : group.n_states]
        outputs = np.arange(group.outputs.size)[None]
        group = replace(group.deviating(None), experiments=group.everyone, outputs=outputs)
        part = slice(experiment, experiment + 1)
        recordings, sources = campaign.recordings[part], campaign.sources[part]
        single = replace(campaign, model=Model((group,)), recordings=recordings, sources=sources)
        return Solved(single, Point(decisions, (states,))).as_first_guess()

    @property
    def meshes(self) -> dict[int, Sequence[Mesh]]:
        return {e: recording.meshes for e, recording in self.campaign.meshed.items()}

    @property
    def n_axes(self) -> int:
        return max(map(len, self.meshes.values()), default=0)

    @cached_property
    def outputs(self) -> Floats:
        return self.campaign.model.outputs(self.point)


def solve_on(campaign: MeshedCampaign, decisions: Floats) -> Solved | None:
    point, solved = campaign.model.simulate(campaign.model.first_guess(decisions))
    return Solved(campaign, point) if solved else None


def halved_grids(campaign: MeshedCampaign, axis: int | None = None) -> dict[int, Grid]:
    """With the elements of one axis halved, or of all."""
    return {
        e: (
            run.continuous,
            [m.halved() if axis in (a, None) else m for a, m in enumerate(run.meshes)],
        )
        for e, run in campaign.meshed.items()
    }


def solve_or_halve(campaign: MeshedCampaign, decisions: Floats) -> Solved | None:
    """Solve the states, on finer meshes if these are too coarse to have a solution."""
    for halvings in range(_MOST_HALVINGS + 1):
        if halvings:
            axes = max((len(recording.meshes) for recording in campaign.meshed.values()), default=0)
            is_too_large = campaign.size * 2**axes > MOST_EQUATIONS
            if is_too_large or not 0 < halvings * axes <= _MOST_HALVINGS:
                break
            guess = campaign.model.first_guess(decisions)
            campaign = campaign.remeshed(halved_grids(campaign), guess)
        if solved := solve_on(campaign, decisions):
            return solved
    return None


class Halving:
    """The errors of the meshes on one axis. `fine` is None if halving them leaves no solution."""

    def __init__(self, coarse: Solved, axis: int) -> None:
        self.coarse, self.axis = coarse, axis
        campaign = coarse.campaign.remeshed(halved_grids(coarse.campaign, axis), coarse.point)
        self.fine = solve_on(campaign, coarse.point.decisions)
        self._tangents: dict[int, tuple[RowTangent, Floats]] = {}

    def _groups(self) -> Iterator[tuple[int, Any]]:
        assert self.fine is not None
        meshes = self.coarse.meshes
        for g, group in enumerate(self.fine.campaign.model.groups):
            if self.axis < len(meshes.get(group.experiments[0], ())):
                yield g, group

    def cuts_for_states(self, tolerance: float) -> Cuts:
        """To bring the differential states within that share of their range."""
        assert self.fine is not None
        cuts: Cuts = {}
        for g, group in self._groups():
            recording = self.fine.campaign.meshed[group.experiments[0]]
            fields, square = recording.assembly.fields, group.equations.square
            columns = group.equations.system.column_order[: group.n_states]
            of_states = recording.assembly.field_of[columns]
            counts = np.array([bool(field.state_of) for field in fields])[of_states]
            states = self.fine.point.states[g]
            scale = np.where(counts, _ranges(states, square), 0.0)
            if len(recording.meshes) == 1:
                # A false root can run far away, and must not hide the step that led to it.
                so_far = _sizes_so_far(states, square)
                scale = np.minimum(scale, so_far * max(_EARLY / tolerance, 1))
            errors = ratio(states - group.guess, scale)
            if len(recording.meshes) == 1:
                excess = np.abs(errors).max(axis=1, initial=0.0) / tolerance
            else:  # Where two conditions clash in a corner, no mesh makes the largest error small.
                excess = np.sqrt((errors**2).sum(axis=1) / max(counts.sum(), 1))
                excess /= max(tolerance, _SEVERAL_AXES)
            if (excess > 1).any():
                weights = np.zeros((len(states), group.equations.check_rows.stop))
                weights[:, : group.n_states] = ratio(errors, scale)
                cuts |= self._cuts(g, np.zeros(group.outputs.shape), weights, excess)
        return cuts

    def cuts_for_outputs(self, weights: Floats, excess: Floats) -> Cuts:
        """To cut the error of a weighted sum of each experiment's outputs by its `excess`."""
        cuts: Cuts = {}
        for g, group in self._groups():
            if (of_group := excess[group.experiments]).max() > 1:
                cuts |= self._cuts(g, weights[group.outputs], 0.0, of_group)
        return cuts

    def _cuts(self, g: int, outputs: Floats, states: Any, excess: Floats) -> Cuts:
        assert self.fine is not None
        model, group = self.fine.campaign.model, self.fine.campaign.model.groups[g]
        if g not in self._tangents:
            before = model.columns(model.first_guess(self.fine.point.decisions), g)
            tangent = RowTangent(group, model.columns(self.fine.point, g), group.everyone)
            self._tangents[g] = (tangent, group.equations.system.values(before, group.everyone))
        tangent, residuals = self._tangents[g]
        size, cuts = group.n_states, {}
        shares = np.nan_to_num(tangent.multipliers(outputs, states) * residuals, posinf=0, neginf=0)
        for row, e in enumerate(group.experiments.tolist()):
            if excess[row] > 1:
                mesh = self.coarse.meshes[e][self.axis]
                elements = coarse_elements(self.fine.campaign, e, self.axis, mesh)
                on_axis = elements >= 0
                blame = sum_by(elements[on_axis], shares[row, :size][on_axis], len(mesh.widths))
                cuts[e, self.axis] = _parts(np.abs(blame), excess[row])
        return cuts

    def cuts_for_signs(self) -> Cuts:
        """To cut the element in which an amount first goes far below its bound of zero.

        An element can step over the pole of a rate such as Monod's, and so can both its halves.
        Then the two meshes agree on a false root, and only the bound shows it.
        """
        cuts: Cuts = {}
        campaign = self.coarse.campaign
        for group, states in zip(campaign.model.groups, self.coarse.point.states, strict=True):
            amounts = group.natural_limits()[0]
            below = amounts & (states < -_FALSE_ROOT * group.typical(states.clip(0)))
            largest = np.abs(states).max(axis=1, keepdims=True, initial=0.0)
            below &= states < -BOUND_TOLERANCE * largest
            for row in np.flatnonzero(below.any(axis=1)):
                recording = campaign.meshed.get(e := group.experiments[row])
                if recording is not None and len(recording.meshes) == 1 > self.axis:
                    rows = group.equations.system.row_order[np.flatnonzero(below[row])]
                    of_rows = recording.assembly.elements_of_rows(0)[rows]
                    if len(elements := np.setdiff1d(of_rows, -1)):
                        first = elements[-1 if recording.meshes[0].reverse else 0]
                        cuts[e, 0] = np.ones(len(recording.meshes[0].widths), dtype=np.intp)
                        cuts[e, 0][max(first - 1, 0) : first + 2] = _MOST_PARTS
        return cuts

    def cuts_in_half(self) -> Cuts:
        """Halve every element, for want of knowing better."""
        every = self.coarse.meshes.items()
        meshes = ((e, of_run[self.axis]) for e, of_run in every if self.axis < len(of_run))
        return {(e, self.axis): np.full(len(mesh.widths), 2) for e, mesh in meshes}


def coarse_elements(fine: MeshedCampaign, e: int, axis: int, coarse: Mesh) -> Indices:
    """For each equation of an experiment, the element of a coarser mesh that it is in; or -1."""
    recording, group = fine.meshed[e], fine.model.groups[fine.model.locations[e][0]]
    order = group.equations.system.row_order[: group.n_states]
    parts = recording.assembly.elements_of_rows(axis)[order]
    whole = np.searchsorted(coarse.edges, recording.meshes[axis].edges[:-1], "right") - 1
    return np.where(parts >= 0, whole[parts], -1)


def _sizes_so_far(states: Floats, square: Square) -> Floats:
    """For each state, the largest size of its family up to there, or a share of its range."""
    sizes, starts = np.abs(states), np.flatnonzero(np.diff(square.family[square.sequence])) + 1
    for members in np.split(square.sequence, starts):
        sizes[:, members] = np.maximum.accumulate(sizes[:, members], axis=1)
    return np.maximum(sizes, _LEAST_SO_FAR * _ranges(states, square))


def _ranges(states: Floats, square: Square) -> Floats:
    """For each state, how far its family varies."""
    family, sequence = square.family, square.sequence
    if not len(family):
        return states
    starts = np.flatnonzero(np.diff(family[sequence], prepend=-1))
    high, low = (f.reduceat(states[:, sequence], starts, axis=1) for f in (np.maximum, np.minimum))
    size = np.maximum(high, -low)
    least = np.maximum(_LEAST_RANGE * size, _LEAST_FAMILY * size.max(axis=1, keepdims=True))
    return np.maximum(high - low, least)[:, family]


def _parts(blame: Floats, excess: float) -> Indices:
    """The fewest parts that cut the sum of the elements' errors by the factor `excess`."""
    if not blame.max() > 0:
        return np.full(len(blame), 2)
    # The cheapest mesh gives each of its elements the same error. Try ever lower levels of that.
    most = np.linspace(1.05, _MOST_PARTS, 100)[:, None]
    parts = np.ceil(most * (blame / blame.max()) ** (1 / (_ORDER + 1))).clip(1)
    enough = (blame / parts**_ORDER).sum(axis=1) <= blame.sum() / (_MARGIN * excess)
    return parts[enough.argmax() if enough.any() else -1].astype(np.intp)


def are_modest(cuts: Sequence[Cuts]) -> bool:
    """Whether the errors are so near the tolerance that their order predicts them well."""
    return all(parts.max() < _GRADED_FROM for plan in cuts for parts in plan.values())


def divided(solved: Solved, cuts: Sequence[Cuts]) -> MeshedCampaign:
    """The campaign on divided meshes. Equal meshes stay equal, so that their group stays one."""
    meshes = solved.meshes
    most: dict[Any, Indices] = {}
    for (e, axis), parts in (item for plan in cuts for item in plan.items()):
        key = (axis, meshes[e][axis].key)
        most[key] = np.maximum(most.get(key, 1), parts)
    grids = {}
    for e, recording in solved.campaign.meshed.items():
        wanted = [most.get((axis, mesh.key)) for axis, mesh in enumerate(recording.meshes)]
        by_axis = zip(recording.meshes, wanted, strict=True)
        new = [mesh if n is None else mesh.divided(n, n >= _GRADED_FROM) for mesh, n in by_axis]
        compared = zip(new, recording.meshes, strict=True)
        growth = np.prod([len(fine.nodes) / len(old.nodes) for fine, old in compared])
        if growth * recording.assembly.layout.n_rows > MOST_EQUATIONS:
            raise too_fine(solved, e)
        grids[e] = (recording.continuous, new)
    return solved.campaign.remeshed(grids, solved.point)


class MeshLimitError(FitError):
    """Refinement ended before the error was small enough."""


def too_fine(solved: Solved, e: int | None = None) -> MeshLimitError:
    meshed = solved.campaign.meshed
    largest = max(meshed.values(), key=lambda each: len(each.assembly.rows))
    recording = largest if e is None else meshed[e]
    places = []
    for axis, mesh in zip(recording.continuous.axes, recording.meshes, strict=True):
        where = mesh.edges[mesh.widths.argmin()]
        places.append(f"{len(mesh.widths)} elements on {axis.name}, the shortest at {where:.6g}")
    names = solved.campaign.variables.parameters
    return MeshLimitError(
        f"Experiment '{recording.name}': the error of the mesh is still too large with "
        f"{'; '.join(places)}. Refinement stops at {MOST_EQUATIONS:,} equations, or after "
        f"{MOST_ROUNDS} rounds. Look there for a solution that blows up, oscillates fast or "
        "jumps; bound the parameters, shorten the horizon, or discretise the model yourself.",
        theta=pd.Series(solved.point.decisions[: len(names)], names),
    )


@np.errstate(all="ignore")
def resolve(
    solved: Solved,
    tolerance: float,
    rounds: int = MOST_ROUNDS,
    roughly: bool = False,
    most: int = MOST_EQUATIONS,
) -> tuple[Solved, bool]:
    """Refine until the states are within that share of their range, and say whether they are.

    To do it `roughly` is to trust that a modest refinement has worked. No mesh gets more than
    `most` equations.
    """
    with contextlib.suppress(MeshLimitError):
        for round_ in range(rounds):
            halvings = [Halving(solved, axis) for axis in range(solved.n_axes)]
            cuts = [h.cuts_for_states(tolerance) if h.fine else h.cuts_in_half() for h in halvings]
            cuts += [h.cuts_for_signs() for h in halvings if round_ < SIGN_ROUNDS]
            if not any(cuts):
                return solved, True
            campaign = divided(solved, cuts)
            decisions = solved.point.decisions
            if campaign.size > most or not (finer := solve_or_halve(campaign, decisions)):
                break
            solved = finer
            if roughly and are_modest(cuts):
                return solved, True
    return solved, False

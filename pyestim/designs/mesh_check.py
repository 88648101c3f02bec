"""What a finer mesh changes in a design, by the measures that a fit's mesh is judged by."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyestim.designs.goal import Goal, Trial
from pyestim.designs.planned import PlannedRun
from pyestim.designs.precision import Precision
from pyestim.meshing.axes import NoMeshError
from pyestim.meshing.sources import in_words
from pyestim.records import MESH_ERROR, MESH_UNCHECKED, Diagnostic
from pyestim.support.arrays import Floats, Indices, ratio
from pyestim.support.errors import PyestimError

_CHECKING = 1e-4  # the error of the mesh that the user's is compared with, in the states' ranges
_NOISELESS = 1e-6  # of the largest prediction: a change that counts as none, however small σ is


class MeshChange(NamedTuple):
    """The largest of each kind. All are infinite if the finer mesh has no solution."""

    shift: float  # of an estimate, in its standard error
    prediction: float  # in σ
    stderr: float  # as a share of itself
    excess: float  # over a limit, as a share of the quantity

    def exceeds(self, limits: MeshChange) -> bool:
        return any(change > limit for change, limit in zip(self, limits, strict=True))


FINE, COARSE = MeshChange(0.05, 0.1, 0.01, 2e-5), MeshChange(0.3, 1.0, 0.2, 2e-3)


def mesh_change(
    goal: Goal, run: PlannedRun, finer: PlannedRun, inputs: Floats, chosen: Indices | None
) -> MeshChange:
    """`goal` is that of estimating the run's parameters."""
    goals = [goal.on(planned.campaign.model.groups) for planned in (run, finer)]
    here, there = (Trial(aim, inputs, with_draws=False) for aim in goals)
    if not there.solved.all():
        return MeshChange(*np.full(4, np.inf))
    rows, predicted = goal.measured(chosen), here.parts[0].predicted
    moved = there.parts[0].predicted - predicted
    moved *= np.abs(moved) > _NOISELESS * np.abs(predicted).max()
    in_sigma = ratio(moved, here.sigma)[None, :, :, None] * (not run.noise.is_guessed)
    white, roots = goal.picked(in_sigma, rows)[0][0, :, :, 0], here.root(rows)
    before, after = (Precision.after(run.knowledge, aim, inputs, chosen) for aim in goals)
    gradient = np.einsum("rm,rmc->c", white, roots[:, : white.shape[1]])
    shift = run.knowledge.directions @ before.basis @ (before.basis.T @ gradient)
    usable = np.isfinite(before.stderr) & (before.stderr > 0)
    errors = before.stderr[usable]
    return MeshChange(
        np.abs(shift[usable] / errors).max(initial=0.0),
        np.abs(replace(goal, correlation=None).picked(in_sigma, rows)[0]).max(),
        np.abs(after.stderr[usable] / errors - 1).max(initial=0.0),
        there.excess[there.broken].max(initial=0.0),
    )


def check_users_mesh(
    goal: Goal, run: PlannedRun, inputs: Floats, chosen: Indices | None
) -> Iterator[Diagnostic]:
    """`inputs` are in the order of the goal's."""
    if not (campaign := run.campaign).needs_check:
        return
    grids, reasons = campaign.checking_grids()
    try:
        if not reasons:
            guess = campaign.model.first_guess(campaign.variables.start)
            finer = replace(run, campaign=campaign.remeshed(grids, guess)).refined(
                inputs, _CHECKING
            )
    except (NoMeshError, PyestimError) as error:
        reasons = {run.name: in_words(error)}
    if reasons:
        yield Diagnostic(
            MESH_UNCHECKED,
            f"The error of the mesh of '{run.name}' could not be measured, because "
            f"{reasons[run.name]}.",
            "Design again on a finer mesh, and compare. mesh='given' accepts it.",
            severity="note",
        )
    elif (change := mesh_change(goal, run, finer, inputs, chosen)).exceeds(COARSE):
        yield too_coarse(run, change, "Give mesh='refine', or leave the model undiscretised.")


def too_coarse(run: PlannedRun, change: MeshChange, remedy: str) -> Diagnostic:
    phrases = (
        f"an estimate moves by {change.shift:.2g} standard errors",
        f"a prediction moves by {change.prediction:.2g} σ",
        f"a promised error changes by {change.stderr:.0%}",
        f"a limit is broken by {change.excess:.1%}",
    )
    found = [text for text, size, most in zip(phrases, change, COARSE, strict=True) if size > most]
    what = "the model has no solution" if np.isinf(change.excess) else ", and ".join(found)
    message = f"The mesh of '{run.name}' is too coarse for this design: on a finer one, {what}."
    return Diagnostic(MESH_ERROR, message, remedy)

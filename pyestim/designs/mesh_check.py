"""What a finer mesh changes in a design, by the measures that a fit's mesh is judged by."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyestim.accuracy.driver import Support, Verdict
from pyestim.accuracy.mesh_difference import COARSE_PREDICTION, COARSE_SHIFT
from pyestim.designs.goal import Goal, Trial
from pyestim.designs.knowledge import Precision
from pyestim.designs.planned import PlannedRun
from pyestim.meshing.adaptation import Solved
from pyestim.records import MESH_ERROR, MESH_UNCHECKED, Diagnostic
from pyestim.support.arrays import Floats, Indices, ratio
from pyestim.support.tolerances import NOISELESS


class MeshChange(NamedTuple):
    """The largest of each kind. All are infinite if the finer mesh has no solution."""

    shift: float  # of an estimate, in its standard error
    prediction: float  # in σ
    stderr: float  # as a share of itself
    excess: float  # over a limit, as a share of the quantity


FINE = MeshChange(0.05, 0.1, 0.01, 2e-5)
COARSE = MeshChange(COARSE_SHIFT, COARSE_PREDICTION, 0.2, 2e-3)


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
    moved *= np.abs(moved) > NOISELESS * np.abs(predicted).max()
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


def design_support(goal: Goal, run: PlannedRun, inputs: Floats, chosen: Indices | None) -> Support:
    """`inputs` are in the order of the goal's. Every run gets the errors of the whole design."""

    def errors(other: Solved, rows: Indices) -> Floats:
        change = mesh_change(goal, run, replace(run, campaign=other.campaign), inputs, chosen)
        return np.tile(change, (len(rows), 1))

    return run.support(inputs, errors, fine=np.array(FINE), coarse=np.array(COARSE))


def mesh_findings(run: PlannedRun, verdict: Verdict) -> Iterator[Diagnostic]:
    for name, reason in verdict.unchecked.items():
        yield Diagnostic(
            MESH_UNCHECKED,
            f"The error of the mesh of '{name}' could not be measured, because {reason}.",
            "Design again on a finer mesh, and compare. mesh='given' accepts it.",
        )
    if (verdict.errors > COARSE).any():
        remedy = (
            "Give mesh='refine', or leave the model undiscretised."
            if run.campaign.needs_check
            else "Look for a solution that jumps or blows up, and narrow the bounds of the inputs."
        )
        yield _too_coarse(run, MeshChange(*verdict.errors.max(axis=0)), remedy)


def _too_coarse(run: PlannedRun, change: MeshChange, remedy: str) -> Diagnostic:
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

"""Finds a design from end to end: the meshes, the search, and the checks of what it found."""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyestim.accuracy.driver import Support, on_adequate_mesh
from pyestim.designs.goal import Goal, Trial
from pyestim.designs.local_search import Candidate, improved
from pyestim.designs.mesh_check import COARSE, FINE, design_support, mesh_findings
from pyestim.designs.planned import REPORTING, PlannedRun
from pyestim.designs.search import DesignSearch, from_starts, prepared
from pyestim.meshing.adaptation import MOST_ROUNDS, Solved
from pyestim.model.evaluator import Evaluator
from pyestim.records import Diagnostic
from pyestim.support.arrays import Floats, Mask, any_along
from pyestim.support.errors import FitError, ModelError, listing
from pyestim.support.pickling import by_value
from pyestim.support.runner import Execution, run_in_batches

_SEARCHING = 1e-3  # the error of our meshes in a search, as a share of the states' ranges
_RUNNERS_UP = 3
_SMALL, _FEW_ROUNDS = 1500, 4  # equations, and rounds of refinement, for the mesh of a search
_MISLED = 0.1  # a change of the criterion on refining, from which the search is made again


@dataclass(frozen=True, eq=False)
class Task:
    """Planned runs of one model or of rivals, with all inputs in the order of the first.

    Attributes:
        estimating: For each model, the goal of estimating its parameters.
        aims: Goals over all the models. The design is the best that any of them has.
    """

    runs: tuple[PlannedRun, ...]
    estimating: tuple[Goal, ...]
    aims: tuple[Goal, ...]
    n_runs: int

    @property
    def groups(self) -> list[Evaluator]:
        return [run.campaign.model.groups[0] for run in self.runs]

    @property
    def start(self) -> Floats:
        box = self.aims[0].box
        return np.clip([entry.start for entry in self.runs[0].inputs], box.lower, box.upper)

    def on(self, runs: Sequence[PlannedRun]) -> Task:
        groups = replace(self, runs=tuple(runs)).groups
        estimating = tuple(g.on([group]) for g, group in zip(self.estimating, groups, strict=True))
        return Task(tuple(runs), estimating, tuple(g.on(groups) for g in self.aims), self.n_runs)

    def refined(self, settings: Floats, tolerance: float, rounds: int = MOST_ROUNDS) -> Task:
        distinct = np.unique(settings, axis=0) if settings.size else settings[:1]
        return self.on([run.refined(distinct, tolerance, rounds) for run in self.runs])

    def at(self, origins: Sequence[Solved]) -> Task:
        """On the meshes of these, one for each run."""
        pairs = zip(self.runs, origins, strict=True)
        return self.on([replace(run, campaign=origin.campaign) for run, origin in pairs])

    @property
    def has_meshes(self) -> bool:
        """Whether any are ours, or the user's and to be checked."""
        return any(run.campaign.meshed or run.campaign.needs_check for run in self.runs)

    @property
    def size(self) -> int:
        return sum(group.n_states for group in self.groups)

    def limit_name(self, limit: int) -> str:
        of_models = [response.limits for response in self.aims[0].responses]
        owners = list(zip(self.runs, of_models, strict=True))
        run, quantity = [(run, q) for run, limits in owners for q in limits.quantity][limit]
        return run.campaign.limit_name(0, int(quantity))


@dataclass(frozen=True, eq=False)
class Found:
    """The best design, on the final meshes. `ends` has None for a start that was interrupted."""

    task: Task
    search: DesignSearch
    best: Candidate
    ends: list[Candidate | None]
    mesh_findings: tuple[Diagnostic, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (by_value(vars(self)),)

    @property
    def goal(self) -> Goal:
        return self.search.goal.on(self.task.groups)

    @property
    def inputs(self) -> Floats:
        return self.search.goal.box.inputs(self.best.shares)


def _unpickle(content: bytes) -> Found:
    return Found(**pickle.loads(content))


@np.errstate(all="ignore")
def find_design(task: Task, starts: int, seed: int, execution: Execution) -> Found:
    rough = _searched(_on_search_meshes(task), starts, seed, execution)
    found = _on_fine_meshes(rough)
    if abs(found.best.value - rough.best.value) > _MISLED and None not in rough.ends:
        # The mesh has flattered that design, so the others get a fair hearing, and then new ones.
        feasible = (end for end in rough.ends if end and not end.excess)
        ends = sorted(feasible, key=lambda end: end.rank)
        others = [_on_fine_meshes(replace(rough, best=end)) for end in ends[1:_RUNNERS_UP]]
        found = min([found, *others], key=lambda other: other.best.rank)
        again = _on_fine_meshes(_searched(found.task, max(starts // 4, 1), seed + 1, execution))
        found = replace(again, ends=found.ends) if again.best.rank < found.best.rank else found
    found = _within_lenient_limits(found)
    _require_feasible(found)
    # The order of the runs means nothing, so it is made the same for every seed.
    best = found.best
    keys = best.shares.round(4)
    keys = keys if best.chosen is None else np.hstack([keys, best.chosen])
    order = np.lexsort(keys.T[::-1])
    chosen = None if best.chosen is None else best.chosen[order]
    best = replace(best, shares=best.shares[order], chosen=chosen)
    return replace(found, best=best)


def _searched(task: Task, starts: int, seed: int, execution: Execution) -> Found:
    results = []
    for aim in task.aims:
        if (search := prepared(aim, task.start, task.n_runs, starts, seed)) is None:
            raise _unsolvable(task)
        ends = run_in_batches(from_starts, search, range(starts), 1, execution, "design")
        best = min((end for end in ends if end), key=lambda end: end.rank)
        results.append(Found(task, search, best, ends))
        if None in ends:
            break
    return min(results, key=lambda result: (not result.search.is_as_asked, result.best.rank))


def _on_search_meshes(task: Task) -> Task:
    """Our meshes, refined at the start, the middle and the corners while they stay small."""
    box = task.aims[0].box
    task = task.refined(task.start[None], _SEARCHING)
    most = max(2 * task.size, _SMALL)
    for inputs in box.inputs(np.full((3, len(task.start)), [[0.5], [1.0], [0.0]])):
        if (finer := task.refined(inputs[None], _SEARCHING, _FEW_ROUNDS)).size > most:
            break
        task = finer
    return task


def _within_lenient_limits(found: Found) -> Found:
    """A mesh may pass a bound of 0 or 1. If keeping to it costs little, it is a true limit."""
    goal, best = found.goal, found.best
    excess = Trial(goal, found.inputs, with_draws=False).excess
    if best.excess or not (passed := (excess > FINE.excess).any(axis=0)).any():
        return found
    watched = passed | _binding(goal, found.inputs)
    strict = improved(goal, replace(best, excess=np.inf), watched)
    is_as_good = not strict.excess and strict.value < best.value + _MISLED
    return replace(found, best=strict) if is_as_good else found


def _on_fine_meshes(found: Found) -> Found:
    """Refine our meshes at the design and improve it there, until finer ones change nothing."""
    if found.best.excess or not found.task.has_meshes:
        return found

    def supports(each: Found) -> list[Support]:
        pairs = zip(each.task.estimating, each.task.runs, strict=True)
        return [design_support(*pair, each.inputs, each.best.chosen) for pair in pairs]

    if (task := found.task.refined(found.inputs, REPORTING)).size != found.task.size:
        found = _improved_on(found, task)
    found, verdicts = on_adequate_mesh(
        found, supports, lambda each, finer: _improved_on(each, each.task.at(finer))
    )
    pairs = zip(found.task.runs, verdicts, strict=True)
    return replace(found, mesh_findings=tuple(f for pair in pairs for f in mesh_findings(*pair)))


def _improved_on(found: Found, task: Task) -> Found:
    goal = found.search.goal.on(task.groups)
    best = Candidate.at(goal, found.best.shares, found.best.chosen)
    best = improved(goal, best, _binding(goal, found.inputs))
    best = min(best, found.search.users_start(goal), key=lambda candidate: candidate.rank)
    return replace(found, task=task, best=best)


def _binding(goal: Goal, inputs: Floats) -> Mask:
    """The limits that these runs are at or near, other than a state's own floor of zero."""
    excess = Trial(goal, inputs, with_draws=False).excess
    return any_along(excess > -COARSE.excess, 0) & (goal.tolerances < COARSE.excess)


def _require_feasible(found: Found) -> None:
    if not found.best.excess:
        return
    trial = Trial(found.goal, found.inputs, with_draws=False)
    if not trial.solved.all():
        raise _unsolvable(found.task)
    run, limit = np.unravel_index(np.argmax(trial.excess * trial.broken), trial.excess.shape)
    pairs = zip(found.task.runs[0].inputs, found.inputs[run], strict=True)
    settings = listing(f"{x.name} = {value:.6g}" for x, value in pairs) or "the model's values"
    raise ModelError(
        f"No design is feasible. The nearest one, at {settings}, breaks "
        f"{found.task.limit_name(int(limit))} by {abs(trial.margins[0][run, limit]):.3g}. Relax "
        "that, or widen the bounds of the inputs."
    )


def _unsolvable(task: Task) -> FitError:
    return FitError(
        f"Experiment {listing(repr(run.name) for run in task.runs)}: the model or its "
        "sensitivities could not be solved for at any of the inputs tried. Initialise its "
        "variables nearer a solution, and check it with pyestim.simulate."
    )

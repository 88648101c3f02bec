"""The criterion at given settings of one run, with the others as designed."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyestim.accuracy.driver import Support, on_adequate_mesh
from pyestim.accuracy.supports import mismatch
from pyestim.designs.goal import Goal, Trial
from pyestim.designs.knowledge import split_directions, variances_along
from pyestim.designs.planning import Found, Task
from pyestim.designs.search import trials
from pyestim.meshing.adaptation import Solved
from pyestim.support.arrays import Floats, Indices, Mask
from pyestim.support.errors import listing, warn

_SAME, _OFF = 0.02, 0.2  # changes of the criterion on another mesh: none to speak of, and too much


class _Scan(NamedTuple):
    found: Found
    values: Floats
    feasible: Mask


def scanned(found: Found, run: int, settings: Floats) -> tuple[Floats, Mask]:
    """The criterion as users know it, and whether each setting is within all limits."""

    def supports(each: _Scan) -> list[Support]:
        runs = each.found.task.runs if each.found.task.has_meshes else ()
        return [
            planned.support(settings, partial(errors, each, k), fine=_SAME, coarse=_OFF)
            for k, planned in enumerate(runs)
        ]

    def errors(each: _Scan, k: int, other: Solved, rows: Indices) -> Floats:
        runs = list(each.found.task.runs)
        runs[k] = replace(runs[k], campaign=other.campaign)
        here, there = each.values[rows], scan(each.found.task.on(runs), settings[rows]).values
        unit = 1.0 if found.goal.criterion.kind == "D" else np.abs(there)
        change = np.where(here == there, 0.0, np.abs(there - here) / unit)
        return mismatch(change, here, there)[:, None]

    def scan(task: Task, rows: Floats = settings) -> _Scan:
        moved = replace(found, task=task)
        return _Scan(moved, *on_its_meshes(moved, run, rows))

    last, verdicts = on_adequate_mesh(
        scan(found.task), supports, lambda each, finer: scan(each.found.task.at(finer))
    )
    if off := sorted({i for verdict in verdicts for i in np.flatnonzero(verdict.points_off)}):
        warn(
            f"The mesh is too coarse for the rows {listing(off)} of this scan. Leave those "
            "settings out, or if the model is discretised, design with mesh='refine'."
        )
    return last.values, last.feasible


def on_its_meshes(found: Found, run: int, settings: Floats) -> tuple[Floats, Mask]:
    box, goals = found.goal.box, found.task.aims if len(found.task.runs) > 1 else [found.goal]
    results = [_scanned(goal, found, run, settings) for goal in goals]
    inside = ((settings >= box.lower) & (settings <= box.upper)).all(axis=1)
    return np.max([values for values, _ in results], axis=0), results[0][1] & inside


def _scanned(goal: Goal, found: Found, run: int, settings: Floats) -> tuple[Floats, Mask]:
    rows, values = goal.measured(found.best.chosen), list[Floats]()
    designed, tried = Trial(goal, found.inputs), trials(goal, settings, with_draws=True)
    others = np.delete(goal.informations(designed.scaled, rows), run, axis=1).sum(axis=1)
    for trial in tried:
        sampled = None if rows is None else np.tile(rows[run], (len(trial.inputs), 1))
        if goal.criterion.kind == "T":
            known = np.vstack([goal.prior, *np.delete(designed.root(rows), run, axis=0)])
            parts = (split_directions(np.vstack([known, root])) for root in trial.root(sampled))
            shown = np.array([1 / variances_along(goal.criterion.gradients, *p)[0] for p in parts])
        else:
            added = others[:, None] + goal.informations(trial.scaled, sampled)
            is_singular = goal.criterion.is_singular(goal.known + added[0])
            shown = goal.criterion.shown(np.where(is_singular, np.inf, goal.values(added)))
        values.append(np.where(trial.is_sound, shown, np.nan))
    return np.concatenate(values), np.concatenate([trial.feasible for trial in tried])

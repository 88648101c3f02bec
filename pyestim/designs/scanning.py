"""The criterion at given settings of one run, with the others as designed."""

from dataclasses import replace

import numpy as np

from pyestim.designs.goal import Goal, Trial
from pyestim.designs.planning import Found
from pyestim.designs.precision import split_directions, variances_along
from pyestim.designs.search import trials
from pyestim.support.arrays import Floats, Mask

_SAME, _ACCURATE = 0.02, 1e-4  # a change of the criterion on halving; an error of the states


def scanned(found: Found, run: int, settings: Floats) -> tuple[Floats, Mask]:
    """The criterion as users know it, and whether each setting is within all limits."""
    values, feasible = on_its_meshes(found, run, settings)
    if any(run.campaign.meshed for run in found.task.runs):
        # The meshes suit the design. A setting that they do not suit gets meshes of its own.
        halved = replace(found, task=found.task.on([run.halved() for run in found.task.runs]))
        finer = on_its_meshes(halved, run, settings)[0]
        tolerance = (
            {"atol": _SAME} if found.goal.criterion.kind == "D" else {"rtol": _SAME, "atol": 0}
        )
        for k in np.flatnonzero(~np.isclose(values, finer, equal_nan=False, **tolerance)):
            refined = replace(found, task=found.task.refined(settings[k, None], _ACCURATE))
            (values[k],), (feasible[k],) = on_its_meshes(refined, run, settings[k, None])
    return values, feasible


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

"""The inputs and the outputs of planned runs over time, for plotting."""

import itertools
from collections.abc import Iterator
from numbers import Real

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr.visitor import replace_expressions

from pyestim.designs.goal import Trial
from pyestim.designs.planned import PlannedRun
from pyestim.designs.planning import Found
from pyestim.frontend.reading import LabeledModel, read_labels
from pyestim.frontend.schedules import DOSES, SCHEDULES, Schedule
from pyestim.frontend.targets import find_component, find_targets
from pyestim.frontend.units import leaves_of, unit_text
from pyestim.meshing.sources import continuous_sets
from pyestim.results.plan import Course
from pyestim.support.arrays import Floats


def input_courses(found: Found) -> tuple[list[Course], list[str]]:
    """Whatever the inputs set over time; and the names of the inputs that are in none of that."""
    run, courses, shown = found.task.runs[0], [], set()
    labeled, components = run.labeled, [unknown.component for unknown in run.labeled.unknowns]
    inputs = {id(entry.component) for entry in run.inputs}
    for sample, events in (*labeled.contents.labels(SCHEDULES), *labeled.contents.labels(DOSES)):
        levels = [value for value in events.values if type(value) is not float]
        if not (used := inputs & {id(leaf) for value in levels for leaf in leaves_of(value)}):
            continue
        shown |= used
        name, times = labeled.families.locate(sample)[0], events.times
        kind = events.interpolation if isinstance(events, Schedule) else "dose"
        for number, settings in enumerate(found.inputs):
            numbers = dict(zip(map(id, components), run.decisions(settings).tolist(), strict=True))
            values = [pyo.value(replace_expressions(value, numbers)) for value in events.values]
            horizon = [events.members.first(), events.members.last()]
            end = (horizon, [np.nan] * 2) if kind == "dose" else (horizon[1:], values[-1:])
            x, y = np.array(times + end[0]), np.array(values + end[1])
            unit, axis = unit_text(sample), events.members.name
            courses.append(Course(name, unit, axis, run.name, number, x, y, kind))
    along = [(entry, *labeled.families.locate(entry.component)) for entry in run.inputs]
    families = [family for entry, family, _ in along if _is_timed(labeled, entry.component)]
    for family in (family for family in dict.fromkeys(families) if families.count(family) > 1):
        shown |= {id(entry.component) for entry, other, _ in along if other == family}
        for number, settings in enumerate(found.inputs):
            courses += _courses(run, number, settings, {family: family})
    return courses, [entry.name for entry in run.inputs if id(entry.component) not in shown]


def _is_timed(labeled: LabeledModel, element: object) -> bool:
    sets = continuous_sets(labeled)
    axes = [axis for _, axis in labeled.families.coordinates(element)]
    return any(axis is members for axis in axes for members in sets)


def output_courses(found: Found) -> list[Course]:
    courses: list[Course] = []
    for run, (number, settings) in itertools.product(found.task.runs, enumerate(found.inputs)):
        families = {reading.output: reading.family for reading in run.labeled.readings}
        courses += _courses(run, number, settings, families)
    return courses


def _courses(
    run: PlannedRun, number: int, settings: Floats, families: dict[str, str]
) -> Iterator[Course]:
    if not (sets := continuous_sets(run.labeled)):
        return
    labeled = read_labels(run.model_at(settings))
    for name, family in families.items():
        if find_component(family, labeled.model) is not None:
            points = [t for t in find_targets(family, labeled, None) if isinstance(t.place, Real)]
            if len(points) > 1:
                x = np.array([target.place for target in points], dtype=float)
                y = np.array([pyo.value(t.expression, exception=False) for t in points], float)
                yield Course(name, points[0].unit, sets[0].name, run.name, number, x, y, "linear")


def planned_measurements(found: Found) -> pd.DataFrame:
    """Each model's `predicted` value and `sigma`, by `run`, `output` and `index`."""
    data, rows = found.task.runs[0].campaign.data, found.goal.measured(found.best.chosen)
    frames = []
    for run, goal in zip(found.task.runs, found.task.estimating, strict=True):
        (part,) = Trial(goal, found.inputs).parts
        for number in range(len(found.inputs)):
            columns = {"output": data.output, "index": data.place, "unit": data.unit}
            sigma = part.sigma[number] * (np.nan if run.noise.is_guessed else 1.0)
            frame = pd.DataFrame(columns).assign(model=run.name, run=number)
            frame = frame.assign(predicted=part.predicted[number], sigma=sigma)
            taken = slice(None) if rows is None else rows[number][rows[number] < len(data)]
            frames.append(frame.iloc[taken])
    return pd.concat(frames, ignore_index=True)

"""Builds the compiled problem from labelled models."""

from __future__ import annotations

import gc
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyestim.compiler.grouping import compile_group, default_start
from pyestim.compiler.merging import Team, merge_teams
from pyestim.compiler.problem import Group, Measurements, Problem
from pyestim.compiler.recording import Objective, Recording, Structure, about_experiment, record
from pyestim.errors import ModelError
from pyestim.model.reading import LabeledModel, Unknown


@dataclass
class _Input:
    name: str
    unit: str
    owner: int
    start: float
    lower: float
    upper: float


def build_problem(
    models: Iterable[tuple[str, LabeledModel]], objective: Objective | None = None
) -> tuple[Problem, list[Recording]]:
    """Compile named models. Each is recorded before the next is asked for."""
    recordings: list[Recording] = []
    members: dict[Structure, list[int]] = {}
    # Models are many objects that stay. Collecting only the newest spares walking all the others.
    with PauseGC():
        for name, labeled in models:
            with about_experiment(name):
                recording, structure = record(name, labeled, objective)
            members.setdefault(structure, []).append(len(recordings))
            recordings.append(recording)
            gc.collect(0)

    inputs, positions = _parameters(recordings)
    n_parameters = len(inputs)
    measurements = _measurements(recordings)
    first_measurement = np.searchsorted(measurements.experiment, np.arange(len(recordings)))
    groups = []
    teams = [
        Team(structure, own, np.array([recordings[e].constants for e in own], dtype=float))
        for structure, own in members.items()
    ]
    for merged in merge_teams(teams):
        structure, experiments = merged.structure, merged.experiments
        team = [recordings[e] for e in experiments]
        with about_experiment(team[0].name), PauseGC():
            compiled = compile_group(structure, team, merged.constants)
        states, free = compiled.split.states, compiled.split.free
        for row, e in enumerate(experiments):
            for column in free:
                positions[e].append(len(inputs))
                numbers = (a[row, column] for a in (compiled.guess, compiled.lower, compiled.upper))
                name = f"{team[row].name}:{team[row].column_name(column)}"
                inputs.append(_Input(name, "", e, *numbers))
        groups.append(
            Group(
                system=compiled.system,
                square=compiled.square,
                experiments=np.array(experiments),
                inputs=np.array([positions[e] for e in experiments], dtype=np.intp),
                n_free=len(free),
                guess=compiled.guess[:, states],
                lower=compiled.lower[:, states],
                upper=compiled.upper[:, states],
                check_lower=np.array([m.rows.lower for m in team])[:, compiled.checks],
                check_upper=np.array([m.rows.upper for m in team])[:, compiled.checks],
                measurements=first_measurement[experiments, None]
                + np.arange(len(structure.outputs)),
            )
        )

    start, lower, upper = np.array([(i.start, i.lower, i.upper) for i in inputs]).reshape(-1, 3).T
    problem = Problem(
        groups=tuple(groups),
        experiments=[recording.name for recording in recordings],
        measurements=measurements,
        names=[i.name for i in inputs],
        units=[i.unit for i in inputs],
        n_parameters=n_parameters,
        owner=np.array([i.owner for i in inputs], dtype=np.intp),
        start=default_start(start, lower, upper),
        lower=lower,
        upper=upper,
        weighted_by_objective=objective is not None,
    )
    return problem, recordings


def _parameters(recordings: Sequence[Recording]) -> tuple[list[_Input], list[list[int]]]:
    """The union of the unknowns, and where each experiment's own are in it."""
    inputs: list[_Input] = []
    index: dict[str, int] = {}
    positions = []
    for e, recording in enumerate(recordings):
        own = []
        for unknown in recording.labeled.unknowns:
            name = f"{recording.name}:{unknown.name}" if unknown.local else unknown.name
            if name not in index:
                index[name] = len(inputs)
                owner = e if unknown.local else -1
                inputs.append(_Input(name, unknown.unit, owner, math.nan, -math.inf, math.inf))
            with about_experiment(recording.name):
                _merge(inputs[index[name]], unknown)
            own.append(index[name])
        positions.append(own)
    return inputs, positions


def _merge(known: _Input, unknown: Unknown) -> None:
    if known.unit and unknown.unit and known.unit != unknown.unit:
        raise ModelError(
            f"the unknown {known.name} is in {unknown.unit} here, but in {known.unit} in an "
            "earlier experiment. Use one unit throughout."
        )
    lower, upper = max(known.lower, unknown.lower), min(known.upper, unknown.upper)
    if lower > upper:
        raise ModelError(
            f"the bounds of {known.name}, ({unknown.lower:g}, {unknown.upper:g}), leave no value "
            f"in common with those so far, ({known.lower:g}, {known.upper:g}). Make them overlap, "
            "or label the parameter with local=True."
        )
    known.lower, known.upper, known.unit = lower, upper, known.unit or unknown.unit
    if math.isnan(known.start):
        known.start = unknown.start


def _measurements(recordings: Sequence[Recording]) -> Measurements:
    kept = [
        (e, position, reading)
        for e, recording in enumerate(recordings)
        for position, reading in enumerate(recording.readings)
        if not math.isnan(reading.value)
    ]
    return Measurements(
        experiment=np.array([e for e, _, _ in kept], dtype=np.intp),
        output=[reading.output for _, _, reading in kept],
        place=[reading.place for _, _, reading in kept],
        unit=[reading.unit for _, _, reading in kept],
        value=np.array([reading.value for _, _, reading in kept], dtype=float),
        sigma=np.array([reading.sigma for _, _, reading in kept], dtype=float),
        position=np.array([position for _, position, _ in kept], dtype=np.intp),
        labelled=np.array([len(recording.readings) for recording in recordings]),
    )

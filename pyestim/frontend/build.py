"""Compiles labelled models into a campaign."""

import gc
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyestim.frontend.campaign import Campaign
from pyestim.frontend.grouping import compile_group, default_start
from pyestim.frontend.merging import Team, merge_teams
from pyestim.frontend.reading import LabeledModel, Unknown
from pyestim.frontend.recording import CustomObjective, Recording, Structure, record
from pyestim.model.evaluator import Evaluator
from pyestim.model.model import Model
from pyestim.model.whole_mesh import free_columns
from pyestim.records import SHARED, Data, Variables
from pyestim.support.arrays import Floats
from pyestim.support.errors import ModelError, about_experiment
from pyestim.support.threads import one_caller

Read = TypeVar("Read")


@dataclass
class _Variable:
    name: str
    unit: str
    owner: int
    start: float
    lower: float
    upper: float


def build_campaign(
    models: Iterable[tuple[str, LabeledModel]], objective: CustomObjective | None = None
) -> Campaign:
    """Compile named models on the meshes that they have."""
    recorded = read_in_turn(models, partial(record, objective=objective))
    groups = compile_groups(dict(enumerate(recorded)))
    return join_groups([recording for recording, _ in recorded], groups, objective is not None)


def read_in_turn(
    models: Iterable[tuple[str, LabeledModel]], read: Callable[[str, LabeledModel], Read]
) -> list[Read]:
    """Read each model before the next is asked for, since building that one may change it."""
    found = []
    # Models are many objects that stay. Collecting only the newest spares walking all the others.
    with one_caller, PauseGC():
        for name, labeled in models:
            with about_experiment(name):
                found.append(read(name, labeled))
            gc.collect(0)
    return found


def compile_groups(
    recorded: Mapping[int, tuple[Recording, Structure]],
) -> Iterator[tuple[Evaluator, Floats]]:
    """What `compile_group` gives for each structure among some experiments."""
    members: dict[Structure, list[int]] = {}
    for e, (_, structure) in recorded.items():
        members.setdefault(structure, []).append(e)
    teams = [
        Team(structure, indices, np.array([recorded[e][0].constants for e in indices], dtype=float))
        for structure, indices in members.items()
    ]
    for merged in merge_teams(teams):
        team = [recorded[e][0] for e in merged.experiments]
        with about_experiment(team[0].name), PauseGC():
            compiled = compile_group(merged.structure, team, merged.constants, merged.experiments)
        yield compiled


def join_groups(
    recordings: list[Recording], compiled: Iterable[tuple[Evaluator, Floats]], has_objective: bool
) -> Campaign:
    """Number the decision variables and the outputs of all groups together."""
    variables, positions = _parameters(recordings)
    n_parameters = len(variables)
    data = _data(recordings, has_objective)
    first_measurement = np.searchsorted(data.experiment, np.arange(len(recordings)))
    groups = []
    for group, free in compiled:
        for row, e in enumerate(experiments := group.experiments.tolist()):
            for k, column in enumerate(free_columns(group)):
                positions[e].append(len(variables))
                name = f"{recordings[e].name}:{recordings[e].column_name(column)}"
                variables.append(_Variable(name, "", e, *free[:, row, k]))
        decisions = np.array([positions[e] for e in experiments], dtype=np.intp)
        outputs = group.outputs + first_measurement[experiments, None]
        groups.append(replace(group, decisions=decisions, outputs=outputs))

    numbers = [(i.start, i.lower, i.upper) for i in variables]
    start, lower, upper = np.reshape(numbers, (-1, 3)).T
    table = Variables(
        names=[i.name for i in variables],
        units=[i.unit for i in variables],
        n_parameters=n_parameters,
        owner=np.array([i.owner for i in variables], dtype=np.intp),
        experiments=data.experiments,
        start=default_start(start, lower, upper),
        lower=lower,
        upper=upper,
        logs=np.zeros(len(variables), dtype=bool),
    )
    return Campaign(Model(tuple(groups)), table, data, recordings)


def _parameters(recordings: Sequence[Recording]) -> tuple[list[_Variable], list[list[int]]]:
    """The union of the unknowns, and where each experiment's own are in it."""
    variables: list[_Variable] = []
    index: dict[str, int] = {}
    positions = []
    for e, recording in enumerate(recordings):
        unknowns = []
        for unknown in recording.labeled.unknowns:
            name = f"{recording.name}:{unknown.name}" if unknown.local else unknown.name
            if name not in index:
                index[name] = len(variables)
                owner = e if unknown.local else SHARED
                blank = (math.nan, -math.inf, math.inf)
                variables.append(_Variable(name, unknown.unit, owner, *blank))
            with about_experiment(recording.name):
                _merge(variables[index[name]], unknown)
            unknowns.append(index[name])
        positions.append(unknowns)
    return variables, positions


def _merge(known: _Variable, unknown: Unknown) -> None:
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


def _data(recordings: Sequence[Recording], weighted_by_objective: bool) -> Data:
    every = ((e, k, r) for e, run in enumerate(recordings) for k, r in enumerate(run.readings))
    kept = [(e, k, reading) for e, k, reading in every if not math.isnan(reading.value)]
    seen: defaultdict[Any, Iterator[int]] = defaultdict(itertools.count)
    runs = enumerate(recordings)
    replicates = [[next(seen[e, r.output, r.place]) for r in run.readings] for e, run in runs]
    return Data(
        experiments=[recording.name for recording in recordings],
        counts=np.ones(len(recordings)),
        weighted_by_objective=weighted_by_objective,
        experiment=np.array([e for e, _, _ in kept], dtype=np.intp),
        output=[reading.output for _, _, reading in kept],
        place=[reading.place for _, _, reading in kept],
        unit=[reading.unit for _, _, reading in kept],
        value=np.array([reading.value for _, _, reading in kept], dtype=float),
        sigma=np.array([reading.sigma for _, _, reading in kept], dtype=float),
        position=np.array([position for _, position, _ in kept], dtype=np.intp),
        replicate=np.array([replicates[e][position] for e, position, _ in kept], dtype=np.intp),
        side=np.array([reading.side for _, _, reading in kept], dtype=float),
        has_formula=np.array([reading.formula is not None for _, _, reading in kept], dtype=bool),
        is_penalty=np.array([reading.is_penalty for _, _, reading in kept], dtype=bool),
        labelled=np.array([len(recording.readings) for recording in recordings]),
    )

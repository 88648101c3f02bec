"""Tells whether two models have the same equations and numbers, without compiling either."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyestim.frontend.reading import LabeledModel, with_unknowns
from pyestim.frontend.tape import Tape
from pyestim.meshing.axes import NoMeshError
from pyestim.meshing.meshed import MeshedRecording
from pyestim.meshing.rules.recorder import SharedAudits
from pyestim.meshing.sources import GIVEN, continuous_sets, has_mesh, read_source
from pyestim.support.errors import PyestimError


def fingerprint(name: str, labeled: LabeledModel) -> Hashable | None:
    """None if it cannot be read. Rules that depend on time are sampled on a first mesh."""
    mode = GIVEN if all(map(has_mesh, continuous_sets(labeled))) else None
    shape: Hashable
    numbers: list[Any]
    try:
        source = read_source(
            name, with_unknowns(labeled, labeled.unknowns), None, mode, SharedAudits()
        )
        if source.owned is None:
            assert source.as_given is not None
            read, structure = source.as_given
            shape, numbers = structure, [read.constants, read.rows.lower, read.rows.upper]
        else:
            meshed = MeshedRecording.of(source.owned, source.owned.first_meshes())
            read, shape = source.recording, meshed.assembly.structure
            assembly, edges = meshed.assembly, [mesh.edges for mesh in meshed.meshes]
            numbers = [assembly.constants, assembly.limits, assembly.layout.recipes, *edges]
        # Any Expression or Param may be asked for, though no equation uses it.
        tape, model = Tape(), labeled.model
        named = (expression.expr for expression in model.component_data_objects(pyo.Expression))
        others = tuple(tape.operand(tape.record(each)) for each in named if each is not None)
        params = [param.extract_values_sparse() for param in model.component_objects(pyo.Param)]
    except (PyestimError, NoMeshError):
        return None
    held = [np.nan if value is None else value for _, value in labeled.contents.held]
    starts = [unknown.start for unknown in labeled.unknowns]
    sigmas = [reading.sigma for reading in labeled.readings]
    every = [*numbers, read.values, read.lower, read.upper, starts, sigmas]
    names = tuple((unknown.name, unknown.local, unknown.unit) for unknown in labeled.unknowns)
    labels = tuple((reading.output, reading.place, reading.family) for reading in labeled.readings)
    arrays = [np.asarray(part, dtype=float).tobytes() for part in every]
    settings = repr([held, params, tape.constants])
    return (name, shape, names, labels, settings, tuple(tape.nodes), others, *arrays)

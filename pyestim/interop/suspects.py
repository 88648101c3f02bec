"""Names what may be at fault when a model has variables to spare."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyestim.compiler.partition import incidence
from pyestim.compiler.problem import Group
from pyestim.compiler.recording import Recording


def unfixed_suspects(group: Group, recording: Recording) -> list[str]:
    """Unmeasured states that could be the free variable in place of the one chosen.

    Fixing any variable of the under-determined part would make the model square. Those that no
    equation gives explicitly are the likely inputs; the ones nearest the top of the model come
    first, since a flowsheet keeps its design variables above its state blocks.
    """
    system, size = group.system, group.n_states
    pattern = incidence(system.layout)[system.row_order[:size]][:, system.column_order]
    rows, columns = pattern.nonzero()
    source = system.n_columns  # One node stands for all the free variables.
    columns = np.where(columns >= system.n_columns - group.n_free, source, columns)
    graph = sparse.csr_array((np.ones(len(rows)), (columns, rows)), (source + 1, source + 1))
    reached = csgraph.breadth_first_order(graph, source, return_predecessors=False)[1:]
    explicit = set(pattern.indices[pattern.data == 1].tolist())
    measured = {id(reading.expression) for reading in recording.measured}
    variables = [
        recording.variables[column]
        for state in reached.tolist()
        if state not in explicit
        and (column := system.column_order[state]) < len(recording.variables)
    ]
    names = [str(variable.name) for variable in variables if id(variable) not in measured]
    return sorted(names, key=lambda name: name.count("]."))

"""Starting values and bounds at the nodes of a mesh, from those at the user's points."""

import math
from collections.abc import Sequence

import numpy as np

from pyestim.meshing.continuous import ContinuousModel
from pyestim.meshing.definitions import Derivative
from pyestim.meshing.fields import Field
from pyestim.meshing.formulas import Leaf
from pyestim.meshing.radau import Mesh
from pyestim.support.arrays import Floats


def users_values(
    model: ContinuousModel, field: Field, meshes: Sequence[Mesh], values: Floats | None = None
) -> Floats:
    """A field's initial values, or others at the same points, joined by straight lines."""
    values = field.values if values is None else np.where(np.isnan(values), field.values, values)
    if np.isnan(values).all():
        size = math.prod(len(meshes[a].nodes) for a in field.axes)
        return np.full(size, _stand_in(model, field))
    for k, a in enumerate(field.axes):
        values = np.apply_along_axis(_joined, k, values, model.axes[a].points, meshes[a].nodes)
    return values.ravel()


def _joined(line: Floats, points: Floats, nodes: Floats) -> Floats:
    given = ~np.isnan(line)
    return np.interp(nodes, points[given], line[given]) if given.any() else nodes * np.nan


def _stand_in(model: ContinuousModel, field: Field) -> float:
    """For a field without any value: no change, or else its first measurement."""
    if isinstance(field.definition, Derivative):
        return 0.0
    pairs = zip(model.outputs, model.recording.measured, strict=False)
    readings = (r.value for leaf, r in pairs if isinstance(leaf, Leaf) and leaf.field is field)
    return next(readings, math.nan)


def bounds(model: ContinuousModel, field: Field, meshes: Sequence[Mesh]) -> tuple[Floats, Floats]:
    """Between two of the user's points, their rule holds, or else the looser of their bounds."""
    found = []
    for limits, looser in ((field.lower, np.minimum), (field.upper, np.maximum)):
        if (ruled := model.inputs.bound_on(field, looser is np.maximum, meshes)) is not None:
            found.append(ruled.ravel())
            continue
        for k, a in enumerate(field.axes):
            points, nodes = model.axes[a].points, meshes[a].nodes
            sides = (np.searchsorted(points, nodes, "right") - 1, np.searchsorted(points, nodes))
            limits = looser(*(limits.take(side, axis=k) for side in sides))
        found.append(limits.ravel())
    return found[0], found[1]

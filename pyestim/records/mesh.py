"""What a fit knows of the meshes that its differential equations were solved on."""

from dataclasses import dataclass, field
from typing import Any

from pyestim.support.arrays import Floats

MESH_ERROR, MESH_UNCHECKED = "mesh_error", "mesh_unchecked"  # kinds of diagnostic


@dataclass(frozen=True, eq=False)
class MeshRecord:
    """The arrays run over the parameters. They are None if the error was not asked for."""

    refined: Floats | None = None  # the estimates on a mesh that is fine enough; NaN if unknown
    shift: Floats | None = None  # how far those are from the fit's, in standard errors
    is_unchecked: bool = False  # The fit is on a mesh of the user's, with mesh="given".
    # For each experiment that pyestim meshed, by name: the edges and jumps on each set.
    meshes: dict[str, list[dict[str, Any]]] = field(default_factory=dict)

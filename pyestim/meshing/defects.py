"""Finds where a mesh is too coarse for a trajectory, without solving any equations.

Its *defect* is how far its polynomials miss the equations between the points of the mesh. That
serves where halving the mesh does not: an unstable trajectory cannot be simulated on the new mesh,
and an oscillation may be damped away on both.
"""

import numpy as np

from pyestim.meshing.adaptation import Cuts, Solved, coarse_elements, halved_grids

_TOO_LARGE, _AIM = 1e-2, 1e-3  # defects, as shares of the terms of their equations
_ORDER, _MOST_PARTS = 3, 6  # A defect falls with this power of the element's width.


def cuts_for_defects(solved: Solved) -> Cuts:
    """To cut the elements whose defects are large, in the experiments that have one too large."""
    cuts: Cuts = {}
    for axis in range(solved.n_axes):
        fine = solved.campaign.remeshed(halved_grids(solved.campaign, axis), solved.point)
        between = fine.model.first_guess(solved.point.decisions)
        for g, group in enumerate(fine.model.groups):
            if axis >= len(solved.meshes.get(group.experiments[0], ())):
                continue
            equations, everyone = group.equations, group.everyone
            z = group.equations.system.settle_lifted(fine.model.columns(between, g), everyone)
            typical = equations.typical(z[:, : group.n_states])
            linearised = equations.system.linearize(z, everyone)
            missed = equations.infeasibility(z, everyone, *linearised, typical)
            for e, of_run in zip(group.experiments.tolist(), missed, strict=True):
                mesh = solved.meshes[e][axis]
                elements, defects = coarse_elements(fine, e, axis, mesh), np.zeros(len(mesh.widths))
                np.fmax.at(defects, elements[elements >= 0], of_run[elements >= 0])
                if defects.max() > _TOO_LARGE:
                    parts = np.ceil((defects / _AIM) ** (1 / _ORDER))
                    cuts[e, axis] = parts.clip(1, _MOST_PARTS).astype(np.intp)
    return cuts

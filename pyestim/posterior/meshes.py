"""The error of the mesh away from the estimate, where the fit never measured it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.meshing.adaptation import MOST_EQUATIONS, Solved, halved_grids, resolve, solve_or_halve
from pyestim.meshing.axes import NoMeshError
from pyestim.meshing.campaign import MeshedCampaign
from pyestim.posterior.density import Density
from pyestim.posterior.likelihood_at import LikelihoodAt
from pyestim.support.arrays import Floats

_USUAL, _REMOTE = 24, 8  # draws that are tried on the finer mesh
_CHECKING = 1e-4  # the error of the mesh that the user's is compared with, in the states' ranges


class MeshEffect(NamedTuple):
    """How unevenly a finer mesh changes the log-density, which is about a shift in sds."""

    usual: float
    remote: float

    def exceeds(self, limit: "MeshEffect") -> bool:
        return self.usual > limit.usual or self.remote > limit.remote


FINE, COARSE = MeshEffect(0.07, 0.4), MeshEffect(0.3, 1.5)


def finer_mesh(here: Solved, of_users: bool) -> Solved | None:
    """With our meshes halved, or with the user's replaced. None if there is no such mesh."""
    campaign: MeshedCampaign = here.campaign
    if of_users:
        grids = campaign.checking_grids()[0] if campaign.needs_check else {}
    else:
        grids = halved_grids(campaign) if 2 * campaign.size <= MOST_EQUATIONS else {}
    try:
        found = (
            solve_or_halve(campaign.remeshed(grids, here.point), here.point.decisions)
            if grids
            else None
        )
        return resolve(found, _CHECKING)[0] if found and of_users else found
    except NoMeshError:  # The fit has said so.
        return None


def on_mesh(density: Density, estimate: Estimate, solved: Solved) -> Density:
    likelihood = density.likelihood
    arguments = (estimate.variables, likelihood.data, likelihood.joint, likelihood.relative)
    return replace(
        density, likelihood=LikelihoodAt(solved.campaign.model, solved.point, *arguments)
    )


def mesh_effect(coarse: Density, fine: Density, points: Floats) -> MeshEffect:
    """At some draws from all over the posterior, and at those that lie furthest out."""
    gaps = np.abs(points - np.median(points, axis=0)) / (points.std(axis=0) + 1e-300)
    remote = np.unique(
        points[np.argsort(-gaps.max(axis=1))[: max(len(points) // 200, _REMOTE)]], axis=0
    )
    usual = points[np.linspace(0, len(points) - 1, _USUAL).astype(int)]
    tried = np.vstack([usual, remote[:: max(len(remote) // _REMOTE, 1)]])
    (here, _), (there, failed) = coarse(tried), fine(tried)
    # A limit that one mesh just meets and the other just breaks says nothing of their error.
    changes = np.where(failed, np.inf, np.where(np.isfinite(there), there - here, np.nan))
    if not np.isfinite(changes[:_USUAL]).any():
        return MeshEffect(np.inf, np.inf)
    changes = np.nan_to_num(
        changes - np.median(changes[:_USUAL][np.isfinite(changes[:_USUAL])]), posinf=np.inf
    )
    return MeshEffect(float(np.sqrt(np.mean(changes[:_USUAL] ** 2))), float(np.abs(changes).max()))

"""Solves one model at given parameters, on a mesh that is fine enough."""

import numpy as np

from pyestim.accuracy.driver import Support, judged
from pyestim.frontend.reading import LabeledModel
from pyestim.meshing.adaptation import Solved, resolve, solve_or_halve, too_fine
from pyestim.meshing.assembly import transferred
from pyestim.meshing.axes import NoMeshError
from pyestim.meshing.campaign import compile_campaign
from pyestim.meshing.sources import cannot_mesh
from pyestim.support.arrays import Floats, Indices
from pyestim.support.errors import FitError, about_experiment, warn

_ACCURATE = 1e-6  # of each state's range
_ACCEPTABLE = 1e-4  # the same, where the limit on size does not allow for the first
_OFF = 3e-3  # the same for the user's mesh: an error that a plot or a good sensor would show


@np.errstate(all="ignore")
def on_usable_mesh(name: str, labeled: LabeledModel, mode: str | None) -> Solved:
    """A model with a ContinuousSet, solved with its unknowns at their starts."""
    campaign = compile_campaign([(name, labeled)], None, mode)
    solved = solve_or_halve(campaign, campaign.variables.start)
    if solved is None:
        raise unsolvable(name)
    if campaign.meshed:
        try:
            solved, is_resolved = resolve(solved, _ACCURATE)
            if not (is_resolved or resolve(solved, _ACCEPTABLE, 1)[1]):
                raise too_fine(solved)
        except NoMeshError as error:
            with about_experiment(name):
                raise cannot_mesh(error) from None
    return solved.as_first_guess()


def unsolvable(name: str) -> FitError:
    return FitError(
        f"Experiment '{name}': the model could not be solved at these parameters, so nothing "
        "can be predicted. Initialise its variables nearer a solution, or refine its mesh."
    )


def warn_of_states(solved: Solved | None) -> None:
    """If the states of one experiment are off on the user's mesh."""
    if solved is None or not solved.campaign.needs_check:
        return
    worst = [(np.inf, "its solution")]

    def errors(reference: Solved, _: Indices) -> Floats:
        worst.append(_largest_error(solved, reference))
        return np.array([[worst[-1][0]]])

    support = Support(solved, [solved.point], errors, coarse=_OFF)
    verdict = judged(support)
    verdict.warn_of_unchecked()
    if verdict.off.any():
        share, what = worst[-1]
        size = (
            "does not exist on a finer one"
            if np.isinf(share)
            else f"is off by {share:.1%} of its range"
        )
        warn(
            f"Experiment '{solved.campaign.recordings[0].name}': the mesh is too coarse: {what} "
            f"{size}. Give mesh='refine', or leave the model undiscretised."
        )


def _largest_error(users: Solved, finer: Solved) -> tuple[float, str]:
    recording = finer.campaign.meshed[0]
    exact = recording.assembly.scattered(finer.campaign.columns(0, finer.point))
    theirs = users.campaign.at_users_points(0, users.point, recording.continuous)
    exact = {field: values for field, values in exact.items() if field.state_of and field in theirs}
    errors = [(0.0, "")]
    users_meshes = [axis.user_mesh for axis in recording.continuous.axes]
    at_points = transferred(exact, recording.meshes, users_meshes)
    for field, values in at_points.items():
        gaps = np.abs(values - theirs[field].ravel())
        if np.isfinite(gaps).any():
            span = max(np.nanmax(values) - np.nanmin(values), _OFF * np.nanmax(np.abs(values)))
            errors.append((float(np.nanmax(gaps) / span) if span else 0.0, field.address.name()))
    return max(errors)

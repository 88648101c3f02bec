"""Solves one model at given parameters, on a mesh that is fine enough."""

import numpy as np

from pyestim.frontend.reading import LabeledModel, read_labels, with_unknowns
from pyestim.meshing.adaptation import Solved, resolve, solve_or_halve, too_fine
from pyestim.meshing.assembly import transferred
from pyestim.meshing.axes import NoMeshError
from pyestim.meshing.campaign import compile_campaign
from pyestim.meshing.sources import cannot_mesh, continuous_sets
from pyestim.support.errors import FitError, about_experiment, warn

_ACCURATE = 1e-6  # of each state's range
_ACCEPTABLE = 1e-4  # the same, where the limit on size does not allow for the first
_OFF = 3e-3  # the same for the user's mesh: an error that a plot or a good sensor would show


@np.errstate(all="ignore")
def on_usable_mesh(name: str, labeled: LabeledModel, mode: str | None) -> LabeledModel:
    """The model, discretised and solved with its unknowns at their starts. It may be a copy."""
    if not continuous_sets(labeled):
        return labeled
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
    if campaign.needs_check:
        _warn_of_mesh(name, solved)
    model, twins = solved.campaign.copy_of_model(0, solved.point)
    unknowns = solved.campaign.recordings[0].labeled.unknowns
    return with_unknowns(
        read_labels(model), [u._replace(component=twins[id(u.component)]) for u in unknowns]
    )


def unsolvable(name: str) -> FitError:
    return FitError(
        f"Experiment '{name}': the model could not be solved at these parameters, so nothing "
        "can be predicted. Initialise its variables nearer a solution, or refine its mesh."
    )


def _warn_of_mesh(name: str, solved: Solved) -> None:
    campaign, point = solved.campaign, solved.point
    grids, reasons = campaign.checking_grids()
    try:
        finer = (
            solve_or_halve(campaign.remeshed(grids, point), point.decisions) if grids else solved
        )
        finer = finer and resolve(finer, _OFF / 10)[0]
    except NoMeshError as error:
        reasons = {name: str(error)}
    if reasons:
        warn(
            f"Experiment '{name}': the error of the mesh could not be measured, because "
            f"{reasons[name]}. mesh='given' accepts that."
        )
        return
    worst, what = (np.inf, "its solution") if finer is None else _largest_error(solved, finer)
    if worst > _OFF:
        size = f"is off by {worst:.1%} of its range" if finer else "does not exist on a finer one"
        warn(
            f"Experiment '{name}': the mesh is too coarse: {what} {size}. Give "
            "mesh='refine', or leave the model undiscretised."
        )


def _largest_error(users: Solved, finer: Solved) -> tuple[float, str]:
    recording = finer.campaign.meshed[0]
    exact = recording.assembly.scattered(finer.campaign.columns(0, finer.point))
    theirs = users.campaign.at_users_points(0, users.point, recording.continuous)
    exact = {field: values for field, values in exact.items() if field.state_of and field in theirs}
    errors = [(0.0, "")]
    at_points = transferred(
        exact, recording.meshes, [axis.user_mesh for axis in recording.continuous.axes]
    )
    for field, values in at_points.items():
        gaps = np.abs(values - theirs[field].ravel())
        if np.isfinite(gaps).any():
            span = max(np.nanmax(values) - np.nanmin(values), _OFF * np.nanmax(np.abs(values)))
            errors.append((float(np.nanmax(gaps) / span) if span else 0.0, field.address.name()))
    return max(errors)

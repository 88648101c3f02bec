"""Opens a saved fit, and joins it to its experiments again."""

import os
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pyestim.accuracy.mesh_error import MeshReport
from pyestim.api.arguments import Arguments
from pyestim.api.experiments import labeled_models, named_experiments
from pyestim.api.fit import Fit
from pyestim.api.fitting import set_up_compiled
from pyestim.api.storage import read_fit
from pyestim.frontend.campaign import Campaign
from pyestim.likelihood.joint import Joint
from pyestim.likelihood.noise_model import recorded_noise
from pyestim.likelihood.prior import Prior, recorded_prior
from pyestim.meshing.campaign import compile_campaign
from pyestim.model.model import Point
from pyestim.optimize.progress import ONE_START, REFIT
from pyestim.records import NoiseValues, Snapshot, element_name
from pyestim.support.errors import ArgumentError, DataError, FitError, listing
from pyestim.support.tolerances import ROUND_OFF

# Solving again may differ by these shares: far below the noise, and above the solvers' tolerance.
_OF_ERROR, _OF_PREDICTION, _OF_ESTIMATE = 1e-3, 1e-6, 1e-5
_OF_LIKELIHOOD = 1e-2


def load(
    path: str | os.PathLike[str],
    experiments: Any = None,
    *,
    objective: Callable[[Any], Any] | None = None,
    prior: Prior | None = None,
    max_bytes: float = 250_000_000,
) -> Fit:
    """Open a fit that `Fit.save` wrote.

    On its own it has the estimates, covariances, residuals, tests and summary, and can be a prior.

    Args:
        path: The file.
        experiments: Those that were fitted. With them, the fit can also profile, bootstrap and
            predict. They are checked against the file.
        objective: The custom objective, if the fit had one and `experiments` are given.
        prior: The prior, if it had a distribution of your own and `experiments` are given.
        max_bytes: A larger file is refused before it is read.
    """
    if not (isinstance(max_bytes, Real) and max_bytes > 0):
        raise ArgumentError(f"load: max_bytes is {max_bytes!r}. Give a positive number.")
    snapshot, others, nonlinear = read_fit(path, max_bytes)
    if experiments is None:
        return Fit(snapshot, None, others, [nonlinear])
    if bool(snapshot.settings["objective"]) != (objective is not None):
        raise ArgumentError(
            f"{os.fspath(path)} was fitted "
            + ("without a custom objective. Leave out objective=." if objective else
               "with a custom objective, which a file cannot hold. Give it again with objective=.")
        )  # fmt: skip

    def mismatch(reason: str) -> DataError:
        return DataError(
            f"The experiments do not match the fit in {os.fspath(path)}: {reason}. Give the same "
            "experiments in the same order, or fit them anew."
        )

    arguments = _arguments(snapshot, objective, prior)
    models = labeled_models(named_experiments(experiments))
    first = compile_campaign(models, objective, arguments.mesh)
    if reason := _difference(snapshot, first):
        raise mismatch(reason)
    if (campaign := first.on_described(snapshot.mesh.meshes)) is None:
        raise mismatch("their horizons, steps or discretised sets are not those that were fitted")
    setup = set_up_compiled(campaign, arguments)
    decisions = np.append(snapshot.theta, setup.start.decisions[len(snapshot.theta) :])
    start, effort = replace(setup.start, decisions=decisions), ONE_START
    if (joint := setup.objective.likelihood.joint) is not None:
        # Least squares, which a new start begins with, would lead elsewhere.
        start, effort = _with_saved_noise(snapshot, joint, start), REFIT
    try:
        setup, found = setup.stabilised(setup.attempt(start, effort))
        setup.require_optimum(found, start)
    except FitError as error:
        raise mismatch("their models cannot be solved at the saved estimates") from error
    again = setup.make_fit(found, MeshReport(snapshot.mesh))
    if _disagreement(snapshot, again._snapshot):  # A bound of a state may have held it.
        setup, held, _ = setup.bounded(found)
        again = setup.make_fit(held, MeshReport(snapshot.mesh))
    if reason := _disagreement(snapshot, again._snapshot):
        raise mismatch(reason)
    return replace(again, _snapshot=snapshot, _covariances=others, _nonlinear=[nonlinear])


def _with_saved_noise(snapshot: Snapshot, joint: Joint, start: Point) -> Point:
    """The start with the noise as it was saved. That of random parameters is found again."""
    if snapshot.in_runs or [p.name for p in joint.parameters] != list(snapshot.noise_estimates):
        return start
    values = [p.as_searched(snapshot.noise_estimates[p.name][0]) for p in joint.parameters]
    none = np.empty((len(snapshot.experiments), 0))
    return replace(start, noise=NoiseValues(np.clip(values, *joint.bounds), none, none[0] > 0))


def _measurement(snapshot: Snapshot, i: int) -> str:
    where = snapshot.experiments[snapshot.experiment[i]]
    return f"{element_name(snapshot.output[i], snapshot.place[i])} in experiment '{where}'"


def _value(number: float, side: float) -> str:
    return f"{('< ', '', '> ')[1 + int(side)]}{number:.10g}"


def _difference(snapshot: Snapshot, campaign: Campaign) -> str:
    """How the labels differ from the saved ones, if they do."""
    now = campaign.data
    for what, saved, given in (
        ("experiments", snapshot.experiments, now.experiments),
        ("parameters", snapshot.names, campaign.variables.parameters),
    ):
        if saved != given:
            return f"its {what} are {listing(saved)}, but these are {listing(given)}"
    if len(now.value) != len(snapshot.measured):
        return f"it has {len(snapshot.measured)} measurements, but these have {len(now.value)}"
    same = np.isclose(now.value, snapshot.measured, rtol=ROUND_OFF, atol=0)
    same &= now.side == snapshot.side
    same &= (now.experiment == snapshot.experiment) & (np.array(now.output) == snapshot.output)
    for i in np.flatnonzero(~same)[:1]:
        return (
            f"it has {_value(snapshot.measured[i], snapshot.side[i])} for "
            f"{_measurement(snapshot, i)}, where these have "
            f"{_value(now.value[i], now.side[i])} for {now.name(i)}"
        )
    if recorded_noise(snapshot.settings)._uses_labels and not snapshot.is_joint:
        for i in np.flatnonzero(~np.isclose(now.sigma, snapshot.relative_sigma, ROUND_OFF, 0))[:1]:
            return f"the σ of {_measurement(snapshot, i)} has changed"
    return ""


def _disagreement(saved: Snapshot, again: Snapshot) -> str:
    """How the models' behaviour differs from what was saved, if it does."""
    sigma = np.nan_to_num(np.sqrt(saved.scale.variance) * saved.relative_sigma, posinf=0.0)
    allowed = _OF_ERROR * sigma + _OF_PREDICTION * np.abs(saved.predicted).max(initial=0.0)
    for i in np.flatnonzero(np.abs(again.predicted - saved.predicted) > allowed)[:1]:
        return (
            f"their models predict {again.predicted[i]:.8g} for {_measurement(saved, i)}, where "
            f"the fit had {saved.predicted[i]:.8g}"
        )
    stderr = np.where(np.isnan(saved.stderr), 0.0, saved.stderr)
    leeway = _OF_ERROR * stderr + _OF_ESTIMATE * np.abs(saved.theta)
    for j in np.flatnonzero(np.abs(again.theta - saved.theta) > leeway)[:1]:
        new, old = again.theta[j], saved.theta[j]
        return f"their optimum has {saved.names[j]} = {new:.8g}, not {old:.8g}"
    if saved.is_joint and abs(again.log_likelihood - saved.log_likelihood) > _OF_LIKELIHOOD:
        return f"their log-likelihood is {again.log_likelihood:.8g}, not {saved.log_likelihood:.8g}"
    return ""


def _arguments(snapshot: Snapshot, objective: Any, prior: Prior | None) -> Arguments:
    settings, saved = snapshot.settings, snapshot.parameters
    bounds = zip(saved.lower, saved.upper, strict=True)
    return Arguments(
        noise=recorded_noise(settings),
        prior=prior or (settings["prior"] and recorded_prior(settings["prior"])),
        objective=objective,
        start=dict(zip(saved.names, saved.start, strict=True)),
        bounds=dict(zip(saved.names, bounds, strict=True)),
        log_scale=settings["log_scale"],
        random=settings["random"],
        mesh=settings["mesh"],
        linearize=settings["linearize"],
        # A file must not be able to make IPOPT load a library or write to a path.
        options={
            name: value
            for name, value in settings["options"].items()
            if not isinstance(value, str) and settings["solver"] is None
        },
    )

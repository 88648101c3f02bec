"""Samples a posterior until it has converged, and says when it is not to be believed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.meshing.adaptation import Solved
from pyestim.meshing.campaign import MeshedCampaign
from pyestim.posterior.chains import CHAINS, Sampler
from pyestim.posterior.convergence import LEAST_ESS, MOST_R_HAT, effective_size, r_hat
from pyestim.posterior.density import Density, density_of
from pyestim.posterior.likelihood_at import Values
from pyestim.posterior.meshes import (
    COARSE,
    FINE,
    MeshEffect,
    finer_mesh,
    mesh_effect,
    on_mesh,
)
from pyestim.posterior.other_optima import unvisited_optimum
from pyestim.posterior.propriety import drifted_parameters, level_parameters
from pyestim.records import INTERRUPTED, MESH_ERROR, Diagnostic
from pyestim.support.arrays import Floats, Mask
from pyestim.support.errors import FitError, listing
from pyestim.support.runner import Execution, progress_bar
from pyestim.support.workers import WorkersDiedError

IMPROPER, NOT_CONVERGED, FAILED_POINTS = "improper", "not_converged", "failed_points"
OTHER_OPTIMUM = "other_optimum"
_ATTEMPTS, _MOST_HALVINGS = 3, 3
_MANY_FAILURES = 0.05  # of the proposals
_FIRST_GUESS = 100  # steps, for the progress bar until more is known


@dataclass(frozen=True, eq=False)
class Draws:
    """Rows are by chain, and within it by draw."""

    density: Density
    values: Values
    log_density: Floats
    names: list[str]  # the parameters that move, and then those of the noise
    table: Floats  # their values, as users know them
    r_hat: Floats
    ess: Floats
    failures: int
    diagnostics: tuple[Diagnostic, ...] = ()


def sample(
    estimate: Estimate, campaign: MeshedCampaign, count: int, seed: int, execution: Execution
) -> Draws:
    density = density_of(estimate)
    improper = level_parameters(estimate, density.has_prior)
    here, stopped = Solved(campaign.following(estimate.model), estimate.solution.point), ""
    has_meshes = estimate.model.linearized_at is None
    with progress_bar(execution, "Sampling", _FIRST_GUESS) as advance:
        sampler = Sampler(density, seed, execution.n_jobs, advance)
        effects: list[MeshEffect] = []
        missed: list[Diagnostic] = []
        try:
            sampler.warm_up(_FIRST_GUESS)
            if has_meshes and not improper.any():
                here = _refine(sampler, estimate, here)
            attempts = 1 if improper.any() else _ATTEMPTS
            draws = _draw_until_converged(sampler, estimate, count, attempts)
            points = sampler.thinned(count)[0].reshape(-1, density.coordinates.size)
            for finer in (finer_mesh(here, of_users) for of_users in (False, True) if has_meshes):
                if finer is not None:
                    effects.append(
                        mesh_effect(sampler.density, on_mesh(density, estimate, finer), points)
                    )
            if not improper.any():
                missed += _other_optimum(estimate, draws)
        except (KeyboardInterrupt, WorkersDiedError) as error:
            stopped = (
                "was interrupted" if isinstance(error, KeyboardInterrupt) else "lost its workers"
            )
            if sampler.last is None and isinstance(error, KeyboardInterrupt):
                raise
            if sampler.last is None:
                raise FitError(
                    "Sampling: its worker processes keep dying. Use fewer n_jobs."
                ) from error
            draws = _draws(sampler, estimate, count)
    improper |= drifted_parameters(
        estimate, density.has_prior, draws.values.decisions[:, : len(improper)]
    )
    found = _findings(estimate, sampler, draws, improper, effects, stopped)
    return replace(draws, diagnostics=(*found, *missed))


def _other_optimum(estimate: Estimate, draws: Draws) -> Iterator[Diagnostic]:
    there = unvisited_optimum(estimate, draws.values.decisions[:, : len(estimate.theta)])
    if there is not None:
        moving = np.flatnonzero(estimate.variables.movable[: len(there)])
        pairs = zip(estimate.names(moving), there[moving], strict=True)
        yield Diagnostic(
            OTHER_OPTIMUM,
            "The draws cover only the optimum of the fit. There is another, about as good or "
            f"better, at {listing(f'{name} = {value:.4g}' for name, value in pairs)}.",
            "Rule out one of the two with bounds, a prior or an inequality, or sample from each.",
        )


def _refine(sampler: Sampler, estimate: Estimate, here: Solved) -> Solved:
    """Halve our meshes until that no longer changes the density where the walkers are."""
    for _ in range(_MOST_HALVINGS):
        if (finer := finer_mesh(here, of_users=False)) is None:
            break
        fine, points = on_mesh(sampler.density, estimate, finer), sampler.thinned(2000)[0]
        if not mesh_effect(sampler.density, fine, points.reshape(-1, points.shape[2])).exceeds(
            FINE
        ):
            break
        sampler.use(fine)
        sampler.warm_up(_FIRST_GUESS)
        here = finer
    return here


def _draw_until_converged(sampler: Sampler, estimate: Estimate, count: int, attempts: int) -> Draws:
    """Each further attempt takes the last one for its warm-up, and thins twice as much."""
    fewest = sampler.fewest_steps(count)
    # With few draws, chance alone gives a larger R̂.
    most, least = max(MOST_R_HAT, 1 + 20 / count), min(max(LEAST_ESS, count / 5), count / 2)
    for attempt in range(attempts):
        if attempt:
            sampler.adapt(sampler.kept)
        sampler.draw(fewest)
        sampler.draw(round(fewest * (sampler.thinning() * 2**attempt - 1)))
        draws = _draws(sampler, estimate, count)
        if (draws.r_hat < most).all() and (draws.ess > least).all():
            break
    return draws


def _draws(sampler: Sampler, estimate: Estimate, count: int) -> Draws:
    points, densities = sampler.thinned(count)
    density, moving = (
        sampler.density,
        np.flatnonzero(estimate.variables.movable[: len(estimate.theta)]),
    )
    values, joint = (
        density.coordinates.values(points.reshape(densities.size, -1))[0],
        density.likelihood.joint,
    )
    noise = np.zeros(values.noise.shape)
    for k, parameter in enumerate(joint.parameters):
        noise[:, k] = [
            parameter.as_reported(value, 0.0)[0] for value in values.noise[:, k].tolist()
        ]
    means = np.abs(values.decisions[:, joint.random.positions])
    joint.split(noise)[1][:] *= np.where(density.likelihood.relative, means, 1.0)
    table = np.hstack([values.decisions[:, moving], noise])
    names = [*estimate.names(moving), *(parameter.name for parameter in joint.parameters)]
    chains = table.T.reshape(len(names), CHAINS, -1)
    checks = (np.array([check(chain) for chain in chains]) for check in (r_hat, effective_size))
    return Draws(
        density,
        values,
        densities.ravel(),
        names,
        table,
        next(checks),
        next(checks),
        sampler.failures,
    )


def _findings(
    estimate: Estimate,
    sampler: Sampler,
    draws: Draws,
    improper: Mask,
    effects: list[MeshEffect],
    stopped: str,
) -> Iterator[Diagnostic]:
    names, random = estimate.names(improper), estimate.random_names
    if names:
        yield Diagnostic(
            IMPROPER,
            f"The posterior is improper: the data do not rule out ever more extreme values of "
            f"{listing(names)}, so the chains drift away and no summary means anything.",
            "Give those parameters bounds or a prior, and fit again.",
            names,
        )
    if random and len(estimate.data.experiments) < 3:
        message = (
            "The posterior is improper: two runs set no upper limit to the spread between runs."
        )
        yield Diagnostic(IMPROPER, message, "Add runs, or make the parameter local.", tuple(random))
    if stopped:
        when = (
            f"holds {len(draws.table)} draws" if sampler.kept else "holds only draws of the warm-up"
        )
        yield Diagnostic(INTERRUPTED, f"Sampling {stopped}. The result {when}.", "")
    is_poor = ~((draws.r_hat < MOST_R_HAT) & (draws.ess > LEAST_ESS))
    if is_poor.any() and not names:
        poor = tuple(np.array(draws.names, dtype=object)[is_poor])
        yield Diagnostic(
            NOT_CONVERGED,
            f"The chains have not converged for {listing(poor)}: R-hat is up to "
            f"{np.max(draws.r_hat):.3f}, and should be under {MOST_R_HAT}; the effective sample "
            f"size is down to {np.min(draws.ess):.0f}, and should be over {LEAST_ESS}.",
            "Ask for more draws. If that does not help, give positive parameters a log_scale, and "
            "poorly determined ones a prior.",
            poor,
        )
    if sampler.failures > _MANY_FAILURES * sampler.proposals:
        yield Diagnostic(
            FAILED_POINTS,
            f"The model had no solution at {sampler.failures / sampler.proposals:.0%} of the "
            "points that were tried. They count as impossible, which cuts the posterior off there.",
            "If they are, say so with bounds. Otherwise initialise or mesh the model better.",
        )
    if coarse := [effect for effect in effects if effect.exceeds(COARSE)]:
        worst = max(effect.remote for effect in coarse)
        what = (
            "the model has no solution"
            if np.isinf(worst)
            else f"the density changes by a factor of {np.exp(min(worst, 700)):.2g}"
        )
        yield Diagnostic(
            MESH_ERROR,
            f"The mesh is too coarse for some of the draws: on a finer one, {what}.",
            "Fit with mesh='refine', and bound the parameters to where the model holds.",
        )

"""Samples a posterior until it has converged, and says when it is not to be believed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyestim.accuracy.driver import MOST_REPEATS, Support, extremes
from pyestim.accuracy.refinement import Fitted
from pyestim.accuracy.supports import FINE_DRAW, Claim, checked, objective_support
from pyestim.estimation.estimate import Estimate
from pyestim.model.model import Point
from pyestim.posterior.blind_spots import drifted_parameters, level_parameters, unvisited_optimum
from pyestim.posterior.chains import CHAINS, Sampler
from pyestim.posterior.convergence import LEAST_ESS, MOST_R_HAT, effective_size, r_hat
from pyestim.posterior.density import LikelihoodAt, LogPosterior, Values, density_of
from pyestim.prediction.delta_method import Prediction
from pyestim.records import INTERRUPTED, MESH_ERROR, OK, Diagnostic
from pyestim.results.tables import OFF_MESH
from pyestim.support.arrays import Floats, Mask
from pyestim.support.errors import FitError, listing
from pyestim.support.runner import Execution, progress_bar
from pyestim.support.workers import WorkersDiedError

IMPROPER, NOT_CONVERGED, FAILED_POINTS = "improper", "not_converged", "failed_points"
OTHER_OPTIMUM = "other_optimum"
_STATUSES = {
    IMPROPER: "improper",
    INTERRUPTED: INTERRUPTED,
    NOT_CONVERGED: "not converged",
    OTHER_OPTIMUM: "other optimum",
    MESH_ERROR: OFF_MESH,
    FAILED_POINTS: "many points failed",
}
_ATTEMPTS = 3
_MOST_CHECKED, _SAMPLED = 256, 24  # draws that may be tried on a finer mesh, and that always are
_MANY_FAILURES = 0.05  # of the proposals
_FIRST_GUESS = 100  # steps, for the progress bar until more is known


@dataclass(frozen=True, eq=False)
class Draws:
    """Rows are by chain, and within it by draw."""

    density: LogPosterior
    values: Values
    log_density: Floats
    names: list[str]  # the parameters that move, and then those of the noise
    table: Floats  # their values, as users know them
    r_hat: Floats
    ess: Floats
    failures: int
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def status(self) -> str:
        """That of an interval which rests on them."""
        kinds = [finding.kind for finding in self.diagnostics]
        return next((status for kind, status in _STATUSES.items() if kind in kinds), OK)


def sample(fitted: Fitted, count: int, seed: int, execution: Execution) -> Draws:
    estimate, stopped = fitted.estimate, ""
    density = density_of(estimate)
    improper = level_parameters(estimate, density.has_prior)
    with progress_bar(execution, "Sampling", _FIRST_GUESS) as advance:
        sampler, models = Sampler(density, seed, execution.n_jobs, advance), [estimate.model]
        missed: list[Diagnostic] = []

        def warm_up(on: Estimate) -> Estimate:
            if on.model is not models[-1]:
                models.append(on.model)
                sampler.use(density.on(on))
                sampler.warm_up(_FIRST_GUESS)
            return on

        def draw(on: Estimate) -> Draws:
            attempts = 1 if improper.any() else _ATTEMPTS
            return _draw_until_converged(sampler, warm_up(on), count, attempts)

        try:
            sampler.warm_up(_FIRST_GUESS)
            # The warm-up finds most of what the mesh lacks, and is far cheaper to repeat.
            if fitted.campaign.meshed and not improper.any():
                of_warm_up = partial(_support, sampler, count, MOST_REPEATS)
                fitted = checked(fitted, warm_up, of_warm_up)[0]
            support = partial(_support, sampler, count, int(not improper.any()))
            _, draws, verdict = checked(fitted, draw, support)
            if verdict.off.any():
                missed.append(verdict.finding("some of the draws"))
            if not improper.any():
                missed += _other_optimum(estimate, draws)
        except (KeyboardInterrupt, WorkersDiedError) as error:
            by_user = isinstance(error, KeyboardInterrupt)
            stopped = "was interrupted" if by_user else "lost its workers"
            if sampler.last is None and by_user:
                raise
            if sampler.last is None:
                raise FitError(
                    "Sampling: its worker processes keep dying. Use fewer n_jobs."
                ) from error
            draws = _draws(sampler, estimate, count)
    theta = draws.values.decisions[:, : len(improper)]
    improper |= drifted_parameters(estimate, density.has_prior, theta)
    found = _findings(estimate, sampler, draws, improper, stopped)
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


def _support(sampler: Sampler, count: int, repeats: int, fitted: Fitted, _: object) -> Support:
    """The log-density at the walkers' latest points. A few hundred can speak for all."""
    coordinates = sampler.density.coordinates
    thinned = sampler.thinned(count)[0].reshape(-1, coordinates.size)
    decisions = coordinates.values(thinned)[0].decisions
    claims = [Claim(Point(row, ())) for row in decisions[extremes(decisions, _MOST_CHECKED)]]
    support = objective_support(fitted, claims)
    return replace(support, fine=FINE_DRAW, sampled=_SAMPLED, repeats=repeats)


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
    density = sampler.density
    moving = np.flatnonzero(estimate.variables.movable[: len(estimate.theta)])
    values = density.coordinates.values(points.reshape(densities.size, -1))[0]
    joint = density.likelihood.joint
    noise = np.zeros(values.noise.shape)
    for k, parameter in enumerate(joint.parameters):
        noise[:, k] = [parameter.as_reported(x, 0.0)[0] for x in values.noise[:, k].tolist()]
    means = np.abs(values.decisions[:, joint.random.positions])
    joint.split(noise)[1][:] *= np.where(density.likelihood.relative, means, 1.0)
    table = np.hstack([values.decisions[:, moving], noise])
    names = [*estimate.names(moving), *(parameter.name for parameter in joint.parameters)]
    chains = table.T.reshape(len(names), CHAINS, -1)
    r_hats, ess = (np.array(list(map(check, chains))) for check in (r_hat, effective_size))
    return Draws(density, values, densities.ravel(), names, table, r_hats, ess, sampler.failures)


def _findings(
    estimate: Estimate, sampler: Sampler, draws: Draws, improper: Mask, stopped: str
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
        held = f"{len(draws.table)} draws" if sampler.kept else "only draws of the warm-up"
        yield Diagnostic(INTERRUPTED, f"Sampling {stopped}. The result holds {held}.", "")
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


def predictive_draws(
    likelihood: LikelihoodAt, values: Values, prediction: Prediction, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """The predictions; and measurements, which are NaN for a target that is no measured output."""
    quantity, new, joint = prediction.quantity, prediction.new, likelihood.joint
    decisions, (parameters, variances) = values.decisions.copy(), joint.split(values.noise)
    if len(joint.random):  # A fitted run has its own deviations in each draw, and a new one draws.
        if (experiment := prediction.subject.experiment) is None:
            spread = np.sqrt(variances)[:, None]
            deviations = spread * random.standard_normal(spread.shape)
        else:
            deviations = values.deviations[:, [experiment]]
        in_runs = likelihood.in_runs(values._replace(deviations=deviations))
        decisions[:, joint.random.positions] = in_runs[:, 0]
    if quantity.is_linear:
        predicted = quantity.at(decisions)[0]
    else:
        predicted = quantity.compiled.at(decisions[:, quantity.positions], with_slopes=False)[0]
    if prediction.is_given:
        return predicted, predicted + new.sigma * random.standard_normal(predicted.shape)
    measured = joint.noise.drawn(parameters, new.like.clip(0), new.labels, predicted, random)
    return predicted, np.where(new.like < 0, np.nan, measured)

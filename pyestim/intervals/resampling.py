"""The bootstrap and leave-out refits."""

import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyestim.accuracy.driver import Verdict
from pyestim.accuracy.refinement import Fitted
from pyestim.accuracy.supports import checked, lean, refit_support
from pyestim.estimation.estimate import Estimate
from pyestim.estimation.refits import batch_size, refit
from pyestim.estimation.variances import Allowance
from pyestim.model.model import Point
from pyestim.optimize.effect import runaways
from pyestim.optimize.joint.deviance import Deviance
from pyestim.optimize.objective import Objective
from pyestim.optimize.progress import RESAMPLE
from pyestim.optimize.solution import Solution
from pyestim.records import INTERRUPTED, OK, UNDETERMINED, Snapshot
from pyestim.results.resamples import Refit
from pyestim.support.arrays import Floats, Indices, any_along, ratio
from pyestim.support.errors import ArgumentError, unknown_name, warn
from pyestim.support.runner import Execution, chunks, run_in_batches

KINDS = ("residual", "experiment", "parametric")
_MOST_SETS = 10_000  # Leaving out more sets than this is seldom meant.

_Outcome = tuple[Refit, Solution]


class Refits(NamedTuple):
    """One for each sample; and the samples whose refits the mesh is too coarse for."""

    each: list[Refit]
    off: Indices
    verdict: Verdict

    def with_warning(self, snapshot: Snapshot) -> Snapshot:
        """The fit as these refits see it: with a mesh error, if some are off."""
        if not len(self.off) or snapshot.has_mesh_error:
            return snapshot
        finding = self.verdict.finding(f"{len(self.off)} of the {len(self.each)} refits")
        warn(str(finding))
        return replace(snapshot, diagnostics=(*snapshot.diagnostics, finding))


def bootstrap(fitted: Fitted, count: int, kind: str, seed: int, execution: Execution) -> Refits:
    """Refit `count` resampled data sets."""
    estimate = fitted.estimate
    if kind not in KINDS:
        raise unknown_name("kind", kind, KINDS, "bootstrap")
    if kind == "experiment":
        _require_experiments(estimate, 2, "The experiment bootstrap", " or use kind='residual'")
    elif estimate.model.has_cost:
        raise ArgumentError(
            f"The {kind} bootstrap cannot change the data inside an objective that is not a sum of "
            "squares. Use kind='experiment'."
        )
    elif not estimate.is_perfect or estimate.scale.dof <= 0:
        estimate.require_scale(f"The {kind} bootstrap")
    if kind == "residual" and estimate.scale.dof <= 0:
        raise ArgumentError(
            "There are no residuals to resample, as the fit has no degrees of freedom. Use "
            "kind='parametric'."
        )
    return _run(fitted, _bootstrap_job, (kind, seed), range(count), execution, "The bootstrap")


def widening(estimate: Estimate, kind: str) -> Allowance:
    """What each parameter's refits lack in variance, and the degrees of freedom behind them."""
    count, data = len(estimate.theta), estimate.data
    if kind != "experiment":
        if estimate.noise.is_refitted:  # Their scatter then has all that in it.
            return Allowance(np.ones(count), estimate.parameter_allowance.dof)
        is_exact = kind == "parametric" and estimate.scale.known
        none = Allowance(np.ones(count), np.full(count, np.inf))
        return none if is_exact else estimate.parameter_allowance
    runs = np.full(count, len(data.experiments) * 1.0)
    if not estimate.model.has_cost:
        # Runs count for a parameter by their shares in its variance.
        shared, effective = estimate.variables.shared[:count], np.full(count, 2.0)
        moves = estimate.influence.values @ estimate.information.basis.values[shared].T
        shares = np.zeros((len(data.experiments), shared.sum()))
        np.add.at(shares, data.experiment, moves**2)
        effective[shared] = ratio(shares.sum(axis=0) ** 2, (shares**2).sum(axis=0))
        runs = np.where(effective > 0, np.maximum(effective, 2.0), runs)
    return Allowance(runs / (runs - 1), runs - 1)


def _bootstrap_job(shared: tuple[Estimate, tuple[str, int]], samples: range) -> list[_Outcome]:
    estimate, (kind, seed) = shared
    objective, size = estimate.objective, len(samples)
    draws, prior_draws = (np.random.default_rng([seed, samples.start, k]) for k in range(2))
    starts, truth = None, None if kind == "experiment" else estimate.solution.point.decisions
    if kind == "experiment":
        count = len(estimate.data.experiments)
        counts = draws.multinomial(count, np.full(count, 1 / count), size)
        objective = objective.with_data(counts=counts.astype(float))
    else:
        objective, starts = _redrawn(estimate, kind == "residual", size, draws)
    # A prior is data too. With its mean held, the refits would scatter too little.
    optimum = estimate.solution.point.decisions
    gaussian = (prior.near(optimum) for prior in objective.likelihood.priors)
    priors = (prior.drawn(prior_draws, size, truth) for prior in gaussian)
    batch = objective.with_priors(priors).batch(size)
    return _refitted(estimate, batch, starts, kind == "experiment")


def leave_out_sets(
    estimate: Estimate, n: int, samples: int | None, seed: int
) -> list[tuple[int, ...]]:
    """Every set of `n` experiments, or a sample of distinct ones."""
    _require_experiments(estimate, n + 1, f"Leaving out {n}", " or leave out fewer")
    count = len(estimate.data.experiments)
    possible = math.comb(count, n)
    if samples is None and possible > max(_MOST_SETS, count):
        how_many = f"{possible:,}" if possible < 1e15 else f"about 1e{math.log10(possible):.0f}"
        raise ArgumentError(
            f"There are {how_many} ways to leave out {n} of {count} experiments, too many to "
            f"refit. Take a random sample of them instead: leave_out({n}, samples=200, seed=0)."
        )
    if samples is None or samples >= possible:
        return list(itertools.combinations(range(count), n))
    draws = np.random.default_rng(seed)
    sets: dict[tuple[int, ...], None] = {}
    while len(sets) < samples:
        sets[tuple(sorted(draws.choice(count, n, replace=False).tolist()))] = None
    return list(sets)


def leave_out(fitted: Fitted, sets: list[tuple[int, ...]], execution: Execution) -> Refits:
    """Refit without each set, and see how well the result predicts that set."""
    return _run(fitted, _leave_out_job, None, sets, execution, "Leaving out")


def _leave_out_job(job: tuple[Estimate, None], sets: list[tuple[int, ...]]) -> list[_Outcome]:
    estimate = job[0]
    objective, counts = estimate.objective, np.ones((len(sets), len(estimate.data.experiments)))
    counts[np.arange(len(sets))[:, None], sets] = 0.0
    batch = objective.with_data(counts=counts).batch(len(sets))
    refits, solutions = map(list, zip(*_refitted(estimate, batch, None, True), strict=True))
    if good := [b for b, each in enumerate(refits) if each.status == OK]:
        # What is local to the experiments left out can only come from their own data.
        shared = np.flatnonzero(estimate.variables.shared)
        values = np.array([solutions[b].point.decisions[shared] for b in good])
        objective = replace(objective, likelihood=objective.likelihood.with_noise_held())
        rest = objective.with_priors(()).with_data(counts=1 - counts[good]).holding(shared, values)
        for b, found in zip(good, refit(estimate, rest), strict=True):
            refits[b] = refits[b]._replace(held_out=found.value if found.converged else math.nan)
    return list(zip(refits, solutions, strict=True))


def refit_batch(fitted: Fitted, batch: Objective, execution: Execution) -> Refits:
    """Refit each member of a batch, however many there are."""
    return _run(fitted, _members_job, batch, range(len(batch.data.counts)), execution, "Refitting")


def _members_job(shared: tuple[Estimate, Objective], members: range) -> list[_Outcome]:
    estimate, batch = shared
    chosen = replace(batch.members(list(members)), model=estimate.model)
    return _refitted(estimate, chosen, None, False)


def _run(
    fitted: Fitted, work: Any, shared: Any, items: Any, execution: Execution, label: str
) -> Refits:
    # The draws depend on how the items are split into jobs, so every mesh has the first one's.
    theta, size = fitted.estimate.theta, batch_size(fitted.estimate)

    def refit_all(estimate: Estimate) -> list[_Outcome | None]:
        return run_in_batches(work, (estimate, shared), items, size, execution, label)

    _, found, verdict = checked(
        fitted, refit_all, lambda on, found: refit_support(on, [each and each[1] for each in found])
    )
    converged = np.flatnonzero([bool(each and each[1].converged) for each in found])
    missing = Refit(INTERRUPTED, theta + np.nan, np.zeros(len(theta), dtype=bool))
    refits = [each[0] if each else missing for each in found]
    return Refits(refits, converged[verdict.points_off], verdict)


def _refitted(
    estimate: Estimate, batch: Objective, starts: list[Point] | None, design_changes: bool
) -> list[_Outcome]:
    parts, solutions = chunks(len(batch.data.counts), batch_size(estimate)), []
    for part in parts:
        members = batch if len(parts) == 1 else batch.members(list(part))
        solutions += refit(estimate, members, starts and starts[part.start : part.stop], RESAMPLE)
    information, count = estimate.information, len(estimate.theta)
    loose = any(freedom.loose.size for freedom in information.freedom.values())
    # Other experiments may fail to determine what the fit's own did.
    is_weak = information.undetermined.any() or loose or estimate.is_ill_conditioned
    test_rank = design_changes and not is_weak
    status = [UNDETERMINED if test_rank and s.singular else s.status.cause for s in solutions]
    decisions = np.array([solution.point.decisions for solution in solutions])
    flat = np.empty(decisions.shape, dtype=bool)
    for b, solution in enumerate(solutions):
        flat[b] = solution.flat
    unlimited, theta = runaways(estimate.variables, decisions, flat), decisions[:, :count]
    theta[[outcome != OK for outcome in status]] = np.nan
    if (batch.data.counts == 0).any():
        informed = np.tile(estimate.local.priors.jacobian.any(axis=0), (len(theta), 1))
        for tangent in estimate.local.tangents.values():
            group, local = tangent.group, tangent.sensitivities
            member, which = np.nonzero(batch.data.counts[:, group.experiments])
            felt = any_along(local.output_jacobian, 1) | any_along(local.check_jacobian, 1)
            instance, column = np.nonzero(felt[which] | group.has_cost)
            informed[member[instance], group.decisions[which[instance], column]] = True
        theta[~(informed[:, :count] | information.fixed | information.undetermined)] = np.nan
    refits = map(Refit, status, theta, unlimited[:, :count])
    return list(zip(refits, map(lean, solutions), strict=True))


def _require_experiments(estimate: Estimate, least: int, what: str, remedy: str) -> None:
    count = len(estimate.data.experiments)
    if count < least:
        raise ArgumentError(
            f"{what} needs at least {least} experiments, and this fit has {count}. Add "
            f"experiments{remedy}."
        )


def _redrawn(
    estimate: Estimate, from_residuals: bool, size: int, random: np.random.Generator
) -> tuple[Objective, list[Point] | None]:
    """A batch of data sets; and if their runs were drawn anew too, a start for each."""
    response, starts = None, None
    if len(variances := estimate.noise.variances_between_runs):
        deviations = _deviations(estimate, from_residuals, size, random) * np.sqrt(variances)
        problem = Deviance(estimate.objective.batch(size), [estimate.solution.point] * size)
        response, starts = problem.simulate(deviations)
    data = estimate.noise.redrawn(size, from_residuals, random, response)
    return replace(estimate.objective, data=data), starts


def _deviations(
    estimate: Estimate, from_residuals: bool, size: int, random: np.random.Generator
) -> Floats:
    """Of unit variance. The fitted ones are shrunk towards zero, so they are scaled up."""
    assert estimate.model.deviations is not None
    fitted, positions = estimate.model.deviations.values, estimate.model.deviations.positions
    drawn = random.standard_normal((size, *fitted.shape))
    for k, has_it in enumerate(estimate.model.users_of(positions).T if from_residuals else ()):
        if (pool := fitted[has_it, k]).std() > 0:
            drawn[:, :, k] = random.choice((pool - pool.mean()) / pool.std(), drawn.shape[:2])
    return drawn

"""Findings about a fit that bear on whether its numbers can be trusted."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from pyestim.diagnostics.determinacy import flat_directions, undetermined
from pyestim.diagnostics.noise_findings import noise_findings
from pyestim.estimation.estimate import Estimate
from pyestim.frontend.campaign import Campaign
from pyestim.frontend.dimensions import unit_clashes
from pyestim.frontend.suspects import floors_that_matter, unfixed_suspects
from pyestim.frontend.unlabelled import used_but_unlabelled
from pyestim.optimize.nlp.ipopt import IN_PLAIN_WORDS
from pyestim.optimize.solution import Status
from pyestim.records import INCONSISTENT_UNITS, PARTLY_LABELLED, POOR_FIT, TIED_BY_START, Diagnostic
from pyestim.support.arrays import Floats, any_along
from pyestim.support.errors import listing

_UNFINISHED = 0.01  # standard errors that a Gauss-Newton step would still move the estimates
_MANY_GIVEN, _INFLATING = 0.05, 1.1  # a share of the degrees of freedom; its factor on the errors
_POOR_FIT, _CONFLICT = 0.01, 1e-3  # p-values, low enough to leave correct models in peace


SKIP_THE_START = (
    "If those values are the charge before it settles, have the constraint return "
    "Constraint.Skip at that time; or fix fewer of them."
)


def diagnose(estimate: Estimate, stderr: Floats, campaign: Campaign) -> tuple[Diagnostic, ...]:
    """All findings."""
    return (
        *_solver(estimate),
        *partly_labelled(campaign),
        *_units(campaign),
        *_free_variables(estimate, campaign),
        *undetermined(estimate, stderr),
        *_limits(estimate, campaign),
        *_instability(campaign),
        *_overshoot(estimate, campaign),
        *_scale(estimate),
        *noise_findings(estimate),
        *_adequacy(estimate),
    )


def _solver(estimate: Estimate) -> Iterator[Diagnostic]:
    solution, information = estimate.solution, estimate.information
    if solution.status is Status.UNCONFIRMED:
        reason = IN_PLAIN_WORDS.get(solution.ipopt_status, solution.ipopt_status)
        yield Diagnostic(
            "unconfirmed",
            f"The estimates pass the optimality test, but IPOPT did not confirm them: {reason}.",
            "Look for a kink or an infinite slope at the solution; verbose=True shows the log.",
            severity="note",
        )
    if any(attempt.status is Status.OVER_BUDGET for attempt in solution.attempts):
        yield Diagnostic(
            "restarts_unfinished",
            "The searches from other starts took too long and were stopped, so it is unchecked "
            "whether another optimum is better.",
            "Give bounds=, and use pyestim.multistart.",
            severity="note",
        )
    variance = estimate.scale.variance
    if estimate.model.has_cost:
        unfinished = solution.status is Status.ACCEPTABLE
    else:
        decrement = np.linalg.norm(estimate.next_step)
        unfinished = decrement > _UNFINISHED * np.sqrt(variance) > 0 and not estimate.is_perfect
    if solution.status is Status.ON_KINK:
        yield Diagnostic(
            "on_kink",
            "The minimum lies on a kink of abs or Expr_if, where IPOPT cannot converge, so it was "
            "found without slopes. Standard errors hold for one side of the kink at best.",
            "Use intervals('profile') or the bootstrap, or smooth the kink.",
            estimate.names(~information.fixed),
        )
    elif unfinished and estimate.model.has_cost:
        yield Diagnostic(
            "not_converged",
            "IPOPT met only its looser tolerance, so the estimates may not be at a minimum.",
            "Fit again from another start, set limits on a parameter that runs away, or use "
            "pyestim.multistart.",
            estimate.names(information.basis.nonzero_rows),
        )
    elif unfinished or solution.status is Status.LEVEL:
        yield from flat_directions(estimate)
    if not estimate.weights_settled:
        yield Diagnostic(
            "weights_unsettled",
            "Reweighting did not reach a fixed point, so the weights and errors are approximate.",
            "Give Power an exponent, or label the σ of the measurements.",
        )


def partly_labelled(campaign: Campaign) -> Iterator[Diagnostic]:
    found, variables = used_but_unlabelled(campaign), campaign.variables
    for name, uses in found.items():
        has_it = campaign.model.users_of(np.array([variables.parameters.index(name)]))
        others = listing((f"'{experiment}'" for experiment, _ in uses), 4)
        yield Diagnostic(
            PARTLY_LABELLED,
            f"{name} is an unknown of experiment '{variables.experiments[has_it.argmax()]}'. It is "
            f"used but not labelled in {others}, which was fitted with {uses[0][1]}.",
            "Label it there too, unless that value is meant.",
            (name,),
        )


def _free_variables(estimate: Estimate, campaign: Campaign) -> Iterator[Diagnostic]:
    n_anchors = sum(group.n_anchors for group in estimate.model.groups)
    every = estimate.variables.names[: len(estimate.variables) - n_anchors]
    free = range(len(estimate.theta), len(every))
    if not free:
        return
    measured = campaign.measured_decisions()
    unmeasured = tuple(every[i] for i in free if i not in measured)
    group = next(group for group in campaign.model.groups if group.n_free > group.n_anchors)
    recording = campaign.recordings[group.experiments[0]]
    suspects = [] if group.n_anchors else unfixed_suspects(group, recording)
    others = f" The one at fault may instead be {listing(suspects)}." if suspects else ""
    # Reconciling needs more measurements than free variables.
    if unmeasured or (suspects and group.n_free >= group.outputs.shape[1]):
        names = unmeasured or tuple(every[free.start :])
        yield Diagnostic(
            "free_variables",
            f"The constraints leave {len(names)} variable(s) free, and they were fitted like "
            f"parameters: {listing(names, 12)}.{others}",
            "If they are inputs or initial conditions, fix them. Do that after discretising, "
            "because new mesh points start unfixed. If they are unknown, label them so.",
            names,
        )
    else:
        yield Diagnostic(
            "reconciled",
            f"The constraints leave {len(free)} measured variable(s) free, so the data were "
            f"reconciled: {listing(every[free.start :])}.",
            f"If that is a mistake, fix them.{others}",
            tuple(every[free.start :]),
            "note",
        )


def _limits(estimate: Estimate, campaign: Campaign) -> Iterator[Diagnostic]:
    information, groups = estimate.information, estimate.model.groups
    for i in np.flatnonzero(information.at_bound):
        side = "lower" if estimate.theta[i] == estimate.variables.lower[i] else "upper"
        yield Diagnostic(
            "at_bound",
            f"{estimate.variables.names[i]} is at its {side} bound, {estimate.theta[i]:g}. It has "
            "no standard error, and the other errors are conditional on it.",
            "Widen the bound if it is not physical; intervals('profile') gives a one-sided limit.",
            (estimate.variables.names[i],),
        )
    limits = []
    for e, of_run in information.binding.items():
        g = estimate.model.locations[e][0]  # A linearised model has the checks, but not the states.
        skipped = campaign.model.groups[g].n_states - groups[g].n_states
        users = of_run[of_run < groups[g].n_limits - groups[g].n_anchors]
        limits += [campaign.limit_name(e, int(k) + skipped) for k in users]
    names = estimate.names(information.restricted)
    if ties := [name for name in campaign.tied_by_fixed_values() if name in limits]:
        yield Diagnostic(
            TIED_BY_START,
            f"All states are fixed in {listing(ties)}. So it is an equation among the parameters, "
            f"which {listing(names) or 'they'} must meet whatever the data say.",
            SKIP_THE_START,
            names,
        )
    if limits := list(dict.fromkeys(name for name in limits if name not in ties)):
        yield Diagnostic(
            "active_constraint",
            f"The fit is held by {listing(limits)}. The errors"
            f"{' of ' + listing(names) if names else ''} assume that this holds exactly.",
            "Relax it if it is not physical; intervals('profile') allows for an inequality letting "
            "go.",
            names,
            "note" if information.only_equations_bind else "warning",
        )


def _instability(campaign: Campaign) -> Iterator[Diagnostic]:
    if names := [f"'{campaign.recordings[e].name}'" for e in campaign.anchors]:
        yield Diagnostic(
            "unstable",
            f"The model is unstable along the fitted trajectory of {listing(names)}. The errors "
            "allow for that, but a simulation from the estimates will run away from the data.",
            "Take trajectories from predict() and models().",
            severity="note",
        )


def _overshoot(estimate: Estimate, campaign: Campaign) -> Iterator[Diagnostic]:
    if names := floors_that_matter(campaign, estimate.solved_point):
        yield Diagnostic(
            "overshoot",
            f"{listing(names)} fell below a lower bound that was taken for zero, because it is "
            "tiny against the initial value.",
            "If the bound is meant, give the variable an initial value of its real size.",
        )


def _units(campaign: Campaign) -> Iterator[Diagnostic]:
    """The experiments of a group have the same equations, so the first speaks for all."""
    firsts = (campaign.recordings[group.experiments[0]] for group in campaign.model.groups)
    alike = {tuple(map(str, run.labeled.model.component_map())): run for run in firsts}
    clashes = {
        name: (run.name, text) for run in alike.values() for name, text in unit_clashes(run.labeled)
    }
    for name, (experiment, text) in clashes.items():
        yield Diagnostic(
            INCONSISTENT_UNITS,
            f"In {name} of experiment '{experiment}', {text}. Pyomo converts nothing, so the "
            "estimates may not be in the units that are shown.",
            "Correct the declared units, or put the term in pyo.units.convert(term, to_units).",
        )


def _scale(estimate: Estimate) -> Iterator[Diagnostic]:
    scale, information, white = estimate.scale, estimate.information, estimate.white
    names, severity = estimate.names(~information.fixed), "note" if scale.known else "warning"
    if estimate.model.has_cost:
        lead = "The objective is not a weighted sum of squares"
        remedy = "bootstrap(kind='experiment') needs no such assumption."
        if scale.known:
            message = f"{lead}, so the errors take it to be -2 log-likelihood."
        else:
            message = f"{lead}, so there are no standard errors."
            remedy += " If it is -2 log-likelihood, give noise=pyestim.noise.Known()."
        yield Diagnostic("custom_objective", message, remedy, names, severity)
    elif scale.dof <= 0:
        unknown = f"σ and the errors of {listing(names)} cannot be estimated"
        lost = "the model cannot be checked" if scale.known else unknown
        yield Diagnostic(
            "no_degrees_of_freedom",
            f"With {len(estimate.data)} measurement(s) there are no degrees of freedom "
            f"left (dof = {scale.dof}), so {lost}.",
            "Add measurements or fix a parameter" + ("." if scale.known else ", or label σ."),
            names,
            severity,
        )
    elif estimate.is_perfect and not scale.known:
        yield Diagnostic(
            "perfect_fit",
            f"The fit is perfect, so σ and the errors of {listing(names) or 'the fit'} reflect "
            "round-off and nothing else.",
            "If the data are simulated or rounded, label the σ that real measurements would have.",
            names,
        )
    elif not scale.known and not information.freedom:
        given = (white == 0) & ~information.jacobian.nonzero_rows & (estimate.data.side == 0)
        if _MANY_GIVEN * scale.dof < given.sum() < scale.dof:
            factor = np.sqrt(scale.dof / (scale.dof - given.sum()))
            repeats = dict.fromkeys(estimate.data.output[i] for i in np.flatnonzero(given))
            yield Diagnostic(
                "given_measurements",
                f"{given.sum()} measurement(s) of {listing(repeats)} only repeat a value that the "
                f"model was given. Without them the errors would be {factor - 1:.0%} larger.",
                "Leave inputs and initial conditions out of the outputs.",
                severity="warning" if factor > _INFLATING else "note",
            )
    if scale.dof > 0 and not estimate.is_perfect:
        doubts = estimate.noise.doubts(estimate.leverage)
        yield from (replace(doubt, parameters=names) for doubt in doubts)


def _adequacy(estimate: Estimate) -> Iterator[Diagnostic]:
    likelihood = estimate.objective.likelihood
    prior = likelihood.without_formula.expand_priors(estimate.solution.point.decisions).jacobian
    n_prior = len(prior)
    remedies = {} if estimate.model.has_cost else estimate.noise.remedies_if_poor()
    for remedy, known in remedies.items():
        sse, dof = np.sum(estimate.white[known] ** 2), float(np.sum(1 - estimate.leverage[known]))
        dof = estimate.scale.dof if known.all() and not estimate.noise.is_refitted else dof
        p_value = special.chdtrc(dof + n_prior, sse)
        if dof > 0.5 and p_value < _POOR_FIT and sse > _INFLATING**2 * dof:
            yield Diagnostic(
                POOR_FIT,
                f"Poor fit: the residuals are {np.sqrt(sse / dof):.3g} times what the given noise "
                f"allows (χ² test, p = {p_value:.2g}), so the errors are too small.",
                remedy,
            )
    surprise = sum(prior.surprise(estimate.solution.point.decisions) for prior in likelihood.priors)
    if n_prior and special.chdtrc(n_prior, surprise) < _CONFLICT:
        names = estimate.names(any_along(prior, 0)[: len(estimate.theta)])
        yield Diagnostic(
            "prior_conflict",
            f"The estimates of {listing(names)} are {np.sqrt(surprise):.3g} standard "
            "deviations from their prior, so prior and data disagree.",
            "Check the prior's units and that it gives variances, or widen it.",
            names,
        )

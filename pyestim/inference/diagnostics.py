"""Findings about a fit that bear on whether its numbers can be trusted."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from pyestim.arrays import Array, any_along
from pyestim.errors import listing
from pyestim.inference.estimate import Estimate
from pyestim.interop.campaign import Campaign
from pyestim.interop.suspects import unfixed_suspects
from pyestim.noise import PerOutput, Power
from pyestim.solve.equations import equations_of
from pyestim.solve.ipopt import IN_PLAIN_WORDS
from pyestim.solve.task import ACCEPTABLE


@dataclass(frozen=True)
class Diagnostic:
    """One finding about a fit.

    Attributes:
        kind: What was found, such as "at_bound" or "not_identifiable". The manual lists them.
        message: The finding in words.
        remedy: What to do about it.
        parameters: The parameters or variables concerned.
        severity: "warning" if it puts the error bars in doubt, otherwise "note".
    """

    kind: str
    message: str
    remedy: str
    parameters: tuple[str, ...] = ()
    severity: str = "warning"

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}".strip()


def diagnose(estimate: Estimate, stderr: Array, campaign: Campaign) -> tuple[Diagnostic, ...]:
    """All findings."""
    return (
        *_solver(estimate),
        *_free_variables(estimate, campaign),
        *_undetermined(estimate, stderr),
        *_limits(estimate, campaign),
        *_overshoot(estimate, campaign),
        *_scale(estimate),
        *_adequacy(estimate),
    )


def _names(estimate: Estimate, chosen: Array) -> tuple[str, ...]:
    names = estimate.problem.names
    return tuple(names[i] for i in np.arange(len(names))[: estimate.problem.n_parameters][chosen])


def _solver(estimate: Estimate) -> Iterator[Diagnostic]:
    solution, information, task = estimate.solution, estimate.information, estimate.task
    if solution.objection:
        reason = IN_PLAIN_WORDS.get(solution.objection, solution.objection)
        yield Diagnostic(
            "unconfirmed",
            f"The estimates pass the optimality test, but IPOPT did not confirm them: {reason}.",
            "Look for a kink or an infinite slope at the solution; verbose=True shows the log.",
            severity="note",
        )
    count, variance = estimate.problem.n_parameters, estimate.scale.variance
    remaining = 0.0
    if variance > 0 and not (estimate.is_perfect or estimate.problem.has_objective):
        prior = task.penalty @ (solution.point.inputs - task.centre)
        downhill = (
            estimate.white_residuals @ information.white_jacobian - prior @ task.penalty[:, :count]
        )
        remaining = float(np.linalg.norm(downhill @ information.basis) / np.sqrt(variance))
    if solution.on_kink:
        yield Diagnostic(
            "on_kink",
            "The minimum lies on a kink of abs or Expr_if, where IPOPT cannot converge, so it was "
            "found without slopes. Standard errors hold for one side of the kink at best.",
            "Use intervals('profile') or the bootstrap, or smooth the kink.",
            _names(estimate, ~information.fixed),
        )
    elif remaining > 0.01 or (solution.status == ACCEPTABLE and estimate.problem.has_objective):
        yield Diagnostic(
            "not_converged",
            "The solver stopped where S is nearly flat but still falling, so the estimates may "
            "not be at a minimum.",
            "Fit again from another start, set limits on a parameter that runs away, or use "
            "pyestim.multistart.",
            _names(estimate, any_along(information.basis, 1)),
        )
    noise = estimate.request.noise
    if isinstance(noise, Power) and noise.exponent is None and len(task.measured) < 100:
        yield Diagnostic(
            "few_measurements",
            f"The exponent of the noise rests on only {len(task.measured)} residuals and is then "
            "taken as exact, so the intervals are somewhat too narrow.",
            "Give Power its exponent, if that is known.",
        )
    if not estimate.weights_settled:
        yield Diagnostic(
            "weights_unsettled",
            "Reweighting did not reach a fixed point, so the weights and errors are approximate.",
            "Give Power an exponent, or label the σ of the measurements.",
        )


def _free_variables(estimate: Estimate, campaign: Campaign) -> Iterator[Diagnostic]:
    problem = campaign.problem
    free = range(problem.n_parameters, problem.n_inputs)
    if not free:
        return
    measured = campaign.measured_inputs()
    unmeasured = tuple(problem.names[i] for i in free if i not in measured)
    group = next(group for group in problem.groups if group.n_free)
    suspects = unfixed_suspects(group, campaign.recordings[group.experiments[0]])
    others = f" The one at fault may instead be {listing(suspects)}." if suspects else ""
    # Reconciling needs more measurements than free variables.
    if unmeasured or (suspects and group.n_free >= group.measurements.shape[1]):
        names = unmeasured or tuple(problem.names[free.start :])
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
            f"reconciled: {listing(problem.names[free.start :])}.",
            f"If that is a mistake, fix them.{others}",
            tuple(problem.names[free.start :]),
            "note",
        )


def _undetermined(estimate: Estimate, stderr: Array) -> Iterator[Diagnostic]:
    information = estimate.information
    idle = information.undetermined & ~information.root.any(axis=0) & ~information.restricted
    if names := _names(estimate, idle):
        yield Diagnostic(
            "no_effect",
            f"No measurement depends on {listing(names)} at the solution: not identifiable, so the "
            "value is arbitrary and the error infinite.",
            "Remove or fix it, measure something that it affects, or try another start.",
            names,
        )
    tangled = np.flatnonzero(information.undetermined & ~idle)
    null = information.null[tangled]
    count, label = (
        csgraph.connected_components(np.abs(null @ null.T) > 1e-12) if len(null) else (0, 0)
    )
    for k in range(count):
        names = _names(estimate, tangled[label == k])
        excess = max(round(float((null[label == k] ** 2).sum())), 1)
        yield Diagnostic(
            "not_identifiable",
            f"{listing(names)} are not identifiable: they can change together without changing the "
            "fit, so only a combination of them is determined and their errors are infinite.",
            f"Fix {excess} of them with fixed=, give a prior, or add an experiment that separates "
            "them. identifiability() shows the combination.",
            names,
        )
    # An estimate near zero is no sign of trouble, so the start must agree on the size.
    start = np.abs(estimate.problem.start[: len(stderr)])
    vague = np.isfinite(stderr) & (stderr > 10 * np.maximum(np.abs(estimate.theta), start))
    if names := _names(estimate, vague & (start > 0)):
        yield Diagnostic(
            "poorly_determined",
            f"The standard error of {listing(names)} is over ten times the value itself.",
            "Use intervals('profile'), and identifiability() to see what to fix or measure.",
            names,
        )


def _limits(estimate: Estimate, campaign: Campaign) -> Iterator[Diagnostic]:
    information, problem = estimate.information, estimate.problem
    for i in np.flatnonzero(information.at_bound):
        side = "lower" if estimate.theta[i] == estimate.task.lower[i] else "upper"
        yield Diagnostic(
            "at_bound",
            f"{problem.names[i]} is at its {side} bound, {estimate.theta[i]:g}. It has no standard "
            "error, and the other errors are conditional on it.",
            "Widen the bound if it is not physical; intervals('profile') gives a one-sided limit.",
            (problem.names[i],),
        )
    limits = []
    for e, own in information.binding.items():
        g = problem.locations[e][0]  # A linearised problem has the checks, but not the states.
        skipped = campaign.problem.groups[g].n_states - problem.groups[g].n_states
        limits += [campaign.limit_name(e, int(k) + skipped) for k in own]
    if limits := list(dict.fromkeys(limits)):
        names = _names(estimate, information.restricted)
        yield Diagnostic(
            "active_constraint",
            f"The fit is held by {listing(limits)}. The errors"
            f"{' of ' + listing(names) if names else ''} assume that this holds exactly.",
            "Relax it if it is not physical, or refine the mesh if a state overshoots; "
            "intervals('profile') allows for an inequality letting go.",
            names,
            "note" if information.only_equations_bind else "warning",
        )


def _overshoot(estimate: Estimate, campaign: Campaign) -> Iterator[Diagnostic]:
    worst, name = 0.0, ""
    for group, states in zip(estimate.problem.groups, estimate.solution.point.states, strict=True):
        shares = equations_of(group).overshoot(states, group.lower, group.upper)
        if shares.max(initial=0.0) > worst:
            row, state = divmod(int(shares.argmax()), group.n_states)
            worst, name = shares.max(), campaign.limit_name(group.experiments[row], state)
    if worst > 1e-4:
        yield Diagnostic(
            "overshoot",
            f"The trajectory passes {name} by {worst:.2%} of its range. That was taken for an "
            "error of the mesh and allowed, since enforcing it would distort the estimates.",
            "Refine the mesh, and see that the estimates do not change.",
            severity="warning" if worst > 1e-3 else "note",
        )


def _scale(estimate: Estimate) -> Iterator[Diagnostic]:
    scale, problem, information = estimate.scale, estimate.problem, estimate.information
    names = _names(estimate, ~information.fixed)
    if problem.has_objective:
        yield Diagnostic(
            "custom_objective",
            "The objective is not a weighted sum of squares, so "
            + (
                "the errors take it to be -2 log-likelihood."
                if scale.known
                else "there are no standard errors."
            ),
            "bootstrap(kind='experiment') needs no such assumption."
            + (
                ""
                if scale.known
                else " If it is -2 log-likelihood, give noise=pyestim.noise.Known()."
            ),
            names,
            "note" if scale.known else "warning",
        )
    elif scale.dof <= 0:
        lost = (
            "the model cannot be checked"
            if scale.known
            else f"σ and the errors of {listing(names)} cannot be estimated"
        )
        yield Diagnostic(
            "no_degrees_of_freedom",
            f"With {len(estimate.task.measured)} measurement(s) there are no degrees of freedom "
            f"left (dof = {scale.dof}), so {lost}.",
            "Add measurements or fix a parameter" + ("." if scale.known else ", or label σ."),
            names,
            "note" if scale.known else "warning",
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
        given = (estimate.white_residuals == 0) & ~information.jacobian.any(axis=1)
        if 0.05 * scale.dof < given.sum() < scale.dof:
            factor = np.sqrt(scale.dof / (scale.dof - given.sum()))
            repeats = dict.fromkeys(problem.measurements.output[i] for i in np.flatnonzero(given))
            yield Diagnostic(
                "given_measurements",
                f"{given.sum()} measurement(s) of {listing(repeats)} only repeat a value that the "
                f"model was given. Without them the errors would be {factor - 1:.0%} larger.",
                "Leave inputs and initial conditions out of the outputs.",
                severity="warning" if factor > 1.1 else "note",
            )
    if isinstance(estimate.request.noise, PerOutput) and scale.dof > 0 and not estimate.is_perfect:
        leverage = ((information.white_jacobian @ information.basis) ** 2).sum(axis=1)
        outputs, which = np.unique(problem.measurements.output, return_inverse=True)
        spare = np.bincount(which, 1 - leverage)
        weight = np.bincount(which, estimate.white_residuals**2) / np.bincount(which)
        if len(few := outputs[(spare < 2) | (weight < 0.25)]):
            yield Diagnostic(
                "few_measurements",
                f"The model matches {listing(few)} exactly or nearly so, which leaves too little "
                "to estimate a σ from. The errors may be far too small.",
                "Label σ, or give several outputs one name= so that they share theirs.",
                names,
            )


def _adequacy(estimate: Estimate) -> Iterator[Diagnostic]:
    scale = estimate.scale
    n_prior = len(estimate.request.prior_root)
    if scale.known and scale.dof > 0 and not estimate.problem.has_objective:
        p_value = special.chdtrc(scale.dof + n_prior, estimate.sse)
        if p_value < 0.01:
            yield Diagnostic(
                "poor_fit",
                f"Poor fit: the residuals are {np.sqrt(estimate.sse / scale.dof):.3g} times what "
                f"the given σ allows (χ² test, p = {p_value:.2g}), so the errors are too small.",
                "Check the model and the σ. To take σ as relative, use "
                "noise=pyestim.noise.Relative().",
            )
    if n_prior and special.chdtrc(n_prior, estimate.prior_misfit) < 1e-3:
        names = _names(estimate, any_along(estimate.request.prior_root, 0)[: len(estimate.theta)])
        yield Diagnostic(
            "prior_conflict",
            f"The estimates of {listing(names)} are {np.sqrt(estimate.prior_misfit):.3g} standard "
            "deviations from their prior, so prior and data disagree.",
            "Check the prior's units and that it gives variances, or widen it.",
            names,
        )

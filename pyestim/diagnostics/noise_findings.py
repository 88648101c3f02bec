"""What there is to say about the noise that a joint likelihood has estimated."""

from collections.abc import Iterator

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.likelihood.scales import SQUARED
from pyestim.records.findings import POOR_LINEARISATION, Diagnostic
from pyestim.support.errors import FitError, listing

_MUCH_WIDER = 1.5  # a factor on an error that takes the coverage of a 95% interval to 81%


def require_describable(estimate: Estimate) -> None:
    """Refuse data that the noise model cannot describe, now that there are predictions."""
    point, likelihood = estimate.solution.point, estimate.objective.likelihood
    if point.noise is None:
        return
    if not np.isfinite(predicted := estimate.objective.as_at(point).model.outputs(point)).all():
        return
    if len(likelihood.random) and _limit_holds_runs(estimate):
        raise FitError(
            "A constraint or a state's bound stops some run from taking its own value of "
            f"{listing(likelihood.random.names)}, and a normal scatter between runs has no such "
            "limit. Relax it, put a positive parameter in log_scale=, or label the parameter with "
            "local=True in place of random=."
        )
    likelihood.require_describable(estimate.data, predicted, estimate.solution.converged)


def _limit_holds_runs(estimate: Estimate) -> bool:
    solution, deviations = estimate.solution, estimate.model.deviations
    if not solution.converged or deviations is None:
        return solution.is_blocked
    return bool(estimate.information.restricted[deviations.positions].any())


def noise_findings(estimate: Estimate) -> Iterator[Diagnostic]:
    if estimate.restricted is None or estimate.is_perfect:
        return
    for family, _ in estimate.noise.joint.noise.families:
        yield from family.doubts(estimate.data, estimate.local.predicted, estimate.leverage)
    yield from list(_collapsed(estimate)) or _vanished(estimate)
    estimates = estimate.restricted.estimates()
    if names := [name for name, (_, error) in estimates.items() if np.isinf(error)]:
        yield Diagnostic(
            "noise_not_identifiable",
            f"The data cannot separate these parameters of the noise: {listing(names)}. The errors "
            "rest on what they amount to together.",
            "Use a simpler noise model, or measure each run more often and over a wider range.",
            severity="note",
        )
    yield from _between_runs(estimate)
    if estimate.restricted.surface.is_entangled:
        yield Diagnostic(
            POOR_LINEARISATION,
            f"What a change of {listing(estimate.random_names)} does to a run depends strongly on "
            "parameters that are uncertain, so the spread between runs and the errors are not "
            "to be trusted.",
            "Put a positive random parameter in log_scale=, or write the model about a reference "
            "condition, such as the rate constant at the mean temperature.",
            estimate.names(~estimate.information.fixed),
        )


def _collapsed(estimate: Estimate) -> Iterator[Diagnostic]:
    """A σ that only its floor keeps from zero, where the likelihood would have no limit."""
    if len(resting := np.flatnonzero(estimate.noise.collapsed)):
        names = dict.fromkeys(map(estimate.data.name, resting.tolist()))
        yield Diagnostic(
            "few_measurements",
            f"The model matches {listing(names, 4)} "
            "exactly or nearly so, and their σ has shrunk to nothing. The errors may be far too "
            "small, and the log-likelihood cannot be compared with others.",
            "Leave out readings that only repeat what the model was given, such as a zero at the "
            "start; or label their σ.",
            estimate.names(~estimate.information.fixed),
        )


def _vanished(estimate: Estimate) -> Iterator[Diagnostic]:
    """A part of σ that is estimated as zero gets no allowance, however little that is known."""
    joint, restricted = estimate.noise.joint, estimate.restricted
    assert restricted
    has_error = np.isfinite(errors := estimate.covariance.stderr) & (errors > 0)
    for k, parameter in enumerate(joint.noise.parameters):
        is_at_zero = parameter.form == SQUARED and restricted.values[k] == parameter.lower
        if not (is_at_zero and has_error.any()):
            continue
        most, factors = restricted.if_lifted(k, estimate.information.basis.dense[has_error])
        if factors.max() >= _MUCH_WIDER:
            names = estimate.names(np.flatnonzero(has_error)[factors >= _MUCH_WIDER])
            nothing, way = ("endless", "down") if parameter.is_reciprocal else ("nothing", "up")
            yield Diagnostic(
                "few_measurements",
                f"The noise's {parameter.name} is estimated as {nothing}, and the errors take that "
                f"as exact. The data also allow {way} to {parameter.as_reported(most, 0)[0]:.2g}, "
                f"at which the error of {listing(names)} would be up to {factors.max():.2g} times "
                "as large.",
                "If you know the instrument's noise, label σ or write a formula for it. Or repeat "
                "some measurements at the lowest and the highest signal.",
                names,
            )


def _between_runs(estimate: Estimate) -> Iterator[Diagnostic]:
    noise, variables = estimate.solution.point.noise, estimate.variables
    if (deviations := estimate.model.deviations) is None or noise is None:
        return
    in_runs = deviations.in_runs(estimate.theta)
    variances = (joint := estimate.noise.joint).split(noise.parameters)[1]
    for k, (name, j) in enumerate(zip(joint.random.names, joint.random.positions, strict=True)):
        if variances[k] == 0:
            yield Diagnostic(
                "runs_agree",
                f"The runs differ no more than their noise allows, so {name} has no scatter "
                "between them.",
                "Leave it out of random=, unless a scatter is known to be there.",
                (name,),
                "note",
            )
        outside = (in_runs[:, k] < variables.lower[j]) | (in_runs[:, k] > variables.upper[j])
        if outside.any() and variables.movable[j]:
            runs = (f"'{estimate.data.experiments[e]}'" for e in np.flatnonzero(outside))
            yield Diagnostic(
                "run_outside_bounds",
                f"{name} is outside its bounds in {listing(runs, 4)}. They hold for its mean, "
                "about which a normal scatter has no limit.",
                "Put a positive parameter in log_scale=, or widen its bounds.",
                (name,),
            )

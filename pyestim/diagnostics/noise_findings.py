"""What there is to say about the noise that a joint likelihood has estimated."""

from collections.abc import Iterator

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.likelihood.noise_parameters import SQUARED
from pyestim.likelihood.scores import LEAST_IN_LOGS
from pyestim.records import POOR_LINEARISATION, Diagnostic
from pyestim.support.errors import DataError, FitError, listing

_MUCH_WIDER = 1.5  # a factor on an error that takes the coverage of a 95% interval to 81%
_RESTS_ON = 0.25  # the slope of log σ in the logarithm of a variance; a half if it is all of σ²


def require_describable(estimate: Estimate) -> None:
    """Refuse data that the noise model cannot describe, now that there are predictions."""
    joint, data = estimate.objective.likelihood.joint, estimate.data
    if joint is None or estimate.solution.point.noise is None:
        return
    deviations = joint.random.deviations(estimate.solution.point.noise)
    predicted = estimate.model.deviating(deviations).outputs(estimate.solution.point)
    if not np.isfinite(predicted).all():
        return
    if len(joint.random) and _limit_holds_runs(estimate):
        raise FitError(
            "A constraint or a state's bound stops some run from taking its own value of "
            f"{listing(joint.random.names)}, and a normal scatter between runs has no such limit. "
            "Relax it, put a positive parameter in log_scale=, or label the parameter with "
            "local=True in place of random=."
        )
    for mixer, _ in joint.noise.mixers:
        mixer.check((data.value - predicted)[mixer.rows])
    vanishing = joint.noise.in_logs & (data.side >= 0) & (predicted <= LEAST_IN_LOGS * data.value)
    for i in np.flatnonzero(vanishing)[:1]:
        raise DataError(
            f"{data.locate(i)} is {data.value[i]:g} where the model gives {predicted[i]:.3g}, "
            "which no factor explains, so LogNormal cannot describe it. Give Below(limit) for a "
            "reading that is only the instrument's floor, or use Combined()."
        )


def _limit_holds_runs(estimate: Estimate) -> bool:
    solution, deviations = estimate.solution, estimate.model.deviations
    if not solution.converged or deviations is None:
        return solution.is_blocked
    return bool(estimate.information.restricted[deviations.positions].any())


def noise_findings(estimate: Estimate) -> Iterator[Diagnostic]:
    if estimate.restricted is None or estimate.is_perfect:
        return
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
    joint, data = estimate.objective.likelihood.joint, estimate.data
    assert joint and joint.settled and estimate.frozen
    parameters, slopes = joint.noise.parameters, estimate.frozen.scores.scale_slopes[0]
    values = joint.split(joint.settled.parameters)[0]
    floors = [
        p.lower * (p.form == SQUARED and v == p.lower)
        for p, v in zip(parameters, values, strict=True)
    ]
    resting = (slopes[:, slopes.shape[1] - len(parameters) :] @ floors > _RESTS_ON) & (
        data.side == 0
    )
    if resting.any():
        names = dict.fromkeys(map(data.name, np.flatnonzero(resting).tolist()))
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
    joint, restricted = estimate.objective.likelihood.joint, estimate.restricted
    assert joint and restricted
    has_error = np.isfinite(errors := estimate.covariance.stderr) & (errors > 0)
    for k, parameter in enumerate(joint.noise.parameters):
        if (
            parameter.form != SQUARED
            or restricted.values[k] != parameter.lower
            or not has_error.any()
        ):
            continue
        most, factors = restricted.if_lifted(k, estimate.information.basis.dense[has_error])
        if factors.max() >= _MUCH_WIDER:
            names = estimate.names(np.flatnonzero(has_error)[factors >= _MUCH_WIDER])
            yield Diagnostic(
                "few_measurements",
                f"The noise's {parameter.name} is estimated as nothing, and the errors take that "
                f"as exact. The data also allow up to {np.sqrt(most):.2g}, at which the error of "
                f"{listing(names)} would be up to {factors.max():.2g} times as large.",
                "If you know the instrument's noise, label σ or write a formula for it. Or repeat "
                "some measurements at the lowest and the highest signal.",
                names,
            )


def _between_runs(estimate: Estimate) -> Iterator[Diagnostic]:
    joint, variables = estimate.objective.likelihood.joint, estimate.variables
    if (deviations := estimate.model.deviations) is None or not (joint and joint.settled):
        return
    in_runs = deviations.in_runs(estimate.theta)
    variances = joint.split(joint.settled.parameters)[1]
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

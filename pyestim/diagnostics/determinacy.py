"""Findings about the parameters that the data determine poorly, or not at all."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csgraph

from pyestim.diagnostics.plateau import saturated
from pyestim.estimation.estimate import Estimate
from pyestim.records.findings import ILL_CONDITIONED, Diagnostic
from pyestim.support.arrays import Floats
from pyestim.support.errors import listing

_VAGUE = 10  # an error this many times the value says nothing even of its order of magnitude
_LINKED = 1e-12  # the overlap in the null space from which two parameters share a finding
_MOST_SEPARATED = 1000  # More parameters than this share one finding in any case.
_ILL_CONDITIONED = 1e8  # a condition number of the scaled Jacobian that costs half the digits
_LARGE_SHARE = 0.3  # of the largest entry of a direction, from which a parameter is named
_CENTRE = "If the model has powers of a variable that is far from zero, such as a year, centre it."


def flat_directions(estimate: Estimate) -> Iterator[Diagnostic]:
    """Those along which the parameters can change by their own size within one standard error."""
    information, parameters = estimate.information, estimate.variables.only_parameters()
    size = np.where(parameters.logs, estimate.theta, parameters.sizes(estimate.theta))
    factors = np.sqrt(estimate.scale.variance) / size
    spread = information.basis.scaled_rows(np.where(information.undetermined, 0.0, factors))
    if not (spread.values.size and np.isfinite(spread.values).all()):
        return
    shared, local = np.split(spread.values, [spread.blocks.shared], axis=1)
    directions, lengths, _ = np.linalg.svd(shared, full_matrices=False)
    shares = np.abs(directions[:, lengths > 1].T)
    involved = shares > _LARGE_SHARE * shares.max(axis=1, keepdims=True)
    alone = np.linalg.norm(local, axis=1) > 1  # flat within its own run
    if len(involved) or alone.any():
        words = dict.fromkeys(" with ".join(estimate.names(row)) for row in involved)
        words |= dict.fromkeys(estimate.names(alone))
        yield Diagnostic(
            "flat_directions",
            f"S is nearly flat along {listing(words, 6)}. The search stopped where what was left "
            "to gain is statistically nothing, so other values along these fit as well.",
            "Use intervals('profile'), and identifiability() to see what to fix or measure.",
            estimate.names(involved.any(axis=0) | alone),
        )


def undetermined(estimate: Estimate, stderr: Floats) -> Iterator[Diagnostic]:
    information = estimate.information
    is_ill_conditioned = information.condition > _ILL_CONDITIONED
    inert = information.undetermined & ~information.root.nonzero_columns & ~information.restricted
    lost = inert & saturated(estimate) if inert.any() else inert
    if names := estimate.names(lost):
        yield Diagnostic(
            "no_effect",
            f"The fit lies on a plateau of {listing(names)}: small changes have no effect there, "
            "so the value is arbitrary and the error infinite. Other values do have an effect, but "
            "no search from them fitted better.",
            "Check the start. If it is sound, intervals('profile') gives a one-sided limit.",
            names,
        )
    if names := estimate.names(inert & ~lost):
        yield Diagnostic(
            "no_effect",
            f"No measurement depends on {listing(names)} at the solution: not identifiable, so the "
            "value is arbitrary and the error infinite.",
            "Remove or fix it, measure something that it affects, or try another start.",
            names,
        )
    tangled = np.flatnonzero(information.undetermined & ~inert)
    null = information.null.rows(tangled)
    count, label = min(len(null), 1), np.zeros(len(null))
    if 0 < len(null) <= _MOST_SEPARATED:
        count, label = csgraph.connected_components(np.abs(null.dense @ null.dense.T) > _LINKED)
    for k in range(count):
        names = estimate.names(tangled[label == k])
        excess = max(round(float(null.row_squares[label == k].sum())), 1)
        yield Diagnostic(
            "not_identifiable",
            f"{listing(names)} are not identifiable: they can change together without changing the "
            "fit, so only a combination of them is determined and their errors are infinite.",
            f"Fix {excess} of them with fixed=, give a prior, or add an experiment that separates "
            "them. identifiability() shows the combination." + f" {_CENTRE}" * is_ill_conditioned,
            names,
        )
    # An estimate near zero is no sign of trouble, so the start must agree on the size.
    start = np.abs(estimate.variables.start[: len(stderr)])
    vague = np.isfinite(stderr) & (stderr > _VAGUE * np.maximum(np.abs(estimate.theta), start))
    if names := estimate.names(vague & (start > 0)):
        yield Diagnostic(
            "poorly_determined",
            f"The standard error of {listing(names)} is over ten times the value itself.",
            "Use intervals('profile'), and identifiability() to see what to fix or measure.",
            names,
        )
    elif is_ill_conditioned and not information.undetermined.any():
        yield Diagnostic(
            ILL_CONDITIONED,
            f"The parameters' effects are nearly alike (condition number "
            f"{information.condition:.1g}). The errors hold, but rounding the estimates or their "
            "covariance spoils the predictions.",
            _CENTRE,
            severity="note",
        )

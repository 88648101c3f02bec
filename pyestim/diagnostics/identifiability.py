"""Which parameters the data separate, and which to fix."""

import math

import numpy as np
import pandas as pd
from scipy import linalg

from pyestim.estimation.decomposition import RANK_TOLERANCE
from pyestim.records import Snapshot
from pyestim.records.findings import FIXED, ILL_CONDITIONED, UNDETERMINED
from pyestim.results.base import square_frame
from pyestim.results.checks import Identifiability
from pyestim.support.arrays import ratio
from pyestim.support.errors import ArgumentError, listing
from pyestim.support.tolerances import LAST_DIGITS, TAKES_PART

_COLLINEAR = 1e-3  # an eigenvalue of the scaled information; Belsley's condition index of about 30
_MIMICKED = 0.2  # an independence below which the other parameters inflate an error fivefold
_HOPELESS = 0.5  # a relative error at which the 95% interval takes in zero
_AT_ZERO = 1e-6  # An estimate whose whole effect is this share of the residuals has no size.
_POWERLESS = 10  # times its size: an error so large that the parameter hardly has an effect
_LARGE_SHARE = 0.2  # of the largest entry of a weak direction, from which a parameter is named


def identifiability(snapshot: Snapshot) -> Identifiability:
    """Decompose the information scaled to a unit diagonal, and order the parameters.

    The order is that of QR with column pivoting: each parameter adds most to those before it.
    """
    snapshot.require_residuals("identifiability()")
    free = np.array([role != FIXED for role in snapshot.roles], dtype=bool)
    if not free.any():
        raise ArgumentError("identifiability() needs a parameter that is not fixed.")
    names = [name for name, keep in zip(snapshot.names, free, strict=True) if keep]
    root, deviation = snapshot.root.dense[:, free], math.sqrt(snapshot.scale.variance)
    length = np.linalg.norm(root, axis=0)
    _, values, vectors = np.linalg.svd(root * ratio(1.0, length), full_matrices=False)
    vectors = vectors.T * np.sign(vectors[np.arange(len(names)), np.abs(vectors).argmax(axis=1)])
    is_real = any(finding.kind == ILL_CONDITIONED for finding in snapshot.diagnostics)
    tolerance = LAST_DIGITS if is_real else RANK_TOLERANCE
    rank = int((values > tolerance * values.max(initial=1.0)).sum())

    # Sensitivities to relative changes, so that the order does not depend on units.
    theta, start = np.abs(snapshot.theta[free]), np.abs(snapshot.parameters.start[free])
    near_zero = theta * length <= _AT_ZERO * np.linalg.norm(snapshot.white)
    size = np.where(near_zero, np.maximum(theta, start), theta)
    signal = np.linalg.norm(snapshot.measured / snapshot.relative_sigma)
    size = np.where(near_zero & (start == 0), ratio(signal, length), size)
    scaled = root * size
    triangle, order = linalg.qr(scaled, mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    independence = ratio(pivots, np.linalg.norm(scaled, axis=0)[order])
    dependent = independence <= 10 * tolerance
    relative_error = np.where(dependent, np.inf, ratio(deviation, pivots, np.inf))
    vague = relative_error > _HOPELESS
    # A parameter that has its own effect is vague only because its estimate is small.
    powerless = relative_error * size[order] > _POWERLESS * np.maximum(size, start)[order]
    fix = dependent | (vague & ((independence < _MIMICKED) | (powerless & (start[order] > 0))))

    findings = []
    undetermined = set(np.array(snapshot.names)[np.array(snapshot.roles) == UNDETERMINED])
    if inert := [name for name, norm in zip(names, length, strict=True) if norm == 0]:
        findings.append(f"No measurement depends on {listing(inert)}.")
    for k in np.flatnonzero(values**2 < _COLLINEAR)[::-1]:
        share = np.abs(vectors[:, k]) * (length > 0)
        least = TAKES_PART if k >= rank else _LARGE_SHARE * share.max()
        members = [names[i] for i in np.flatnonzero(share > least)]
        if len(members) > 1 and k >= rank:
            findings.append(
                f"The data cannot separate {listing(members)}: only a combination is determined."
            )
        elif len(members) > 1 and not undetermined.issuperset(members):
            findings.append(
                f"The data barely separate {listing(members)}: a change in one is nearly undone "
                "by the rest."
            )
    findings = list(dict.fromkeys(findings))
    if small := [names[i] for i in order[vague & ~fix]]:
        findings.append(
            f"The data separate {listing(small)} from the rest, but cannot tell the value from "
            "zero."
        )
    if fix.any():
        findings.append(
            f"Fix {listing(names[i] for i in order[fix])}, or add a prior or other measurements: "
            f"once the others are estimated, the error is over {_HOPELESS:.0%} of the value."
        )
    else:
        findings.append(
            "No parameter needs to be fixed." if findings else "The data determine every parameter."
        )
    with np.errstate(all="ignore"):
        information = root.T @ root / snapshot.scale.variance
    ordered = pd.Index([names[i] for i in order], name="parameter")
    ranking = {"independence": independence, "relative_error": relative_error, "fix": fix}
    return Identifiability(
        information=square_frame(names, information),
        rank=rank,
        condition_number=float((values[0] / values[-1]) ** 2) if rank == len(names) else math.inf,
        eigenvalues=pd.Series(values**2),
        eigenvectors=pd.DataFrame(vectors, index=names),
        ranking=pd.DataFrame(ranking, index=ordered),
        to_fix=tuple(ordered[fix]),
        summary=" ".join(findings),
    )

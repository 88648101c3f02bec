"""Which parameters the data separate, and which to fix."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pyestim.arrays import Array, ratio
from pyestim.errors import listing
from pyestim.inference.information import RANK_TOLERANCE
from pyestim.inference.snapshot import FIXED, UNDETERMINED, Snapshot

_COLLINEAR = 1e-3  # an eigenvalue of the scaled information; Belsley's condition index of about 30
_MIMICKED = 0.2  # an independence below which the other parameters inflate an error fivefold
_HOPELESS = 0.5  # a relative error at which the 95% interval takes in zero


@dataclass(frozen=True)
class Analysis:
    """Over the parameters that are not fixed. The last three arrays are in the order of `order`."""

    names: list[str]
    information: Array
    rank: int
    eigenvalues: Array
    eigenvectors: Array
    order: Array
    independence: Array
    relative_error: Array
    fix: Array
    findings: list[str]


def analyse_identifiability(snapshot: Snapshot) -> Analysis:
    """Decompose the information scaled to a unit diagonal, and order the parameters."""
    free = np.array([role != FIXED for role in snapshot.roles], dtype=bool)
    names = [name for name, keep in zip(snapshot.names, free, strict=True) if keep]
    root, deviation = snapshot.root[:, free], math.sqrt(snapshot.scale.variance)
    length = np.linalg.norm(root, axis=0)
    _, values, vectors = np.linalg.svd(root * ratio(1.0, length), full_matrices=False)
    vectors = vectors.T * np.sign(vectors[np.arange(len(names)), np.abs(vectors).argmax(axis=1)])
    rank = int((values > RANK_TOLERANCE * values.max(initial=1.0)).sum())

    # Sensitivities to relative changes, so that the order does not depend on units.
    theta, start = np.abs(snapshot.theta[free]), np.abs(snapshot.start[free])
    near_zero = theta * length <= 1e-6 * np.linalg.norm(snapshot.white)
    size = np.where(near_zero, np.maximum(theta, start), theta)
    size = np.where(
        near_zero & (start == 0),
        ratio(float(np.linalg.norm(snapshot.measured / snapshot.relative_sigma)), length),
        size,
    )
    scaled = root * size
    triangle, order = linalg.qr(scaled, mode="r", pivoting=True)
    own = np.abs(np.diag(triangle))
    independence = ratio(own, np.linalg.norm(scaled, axis=0)[order])
    dependent = independence <= 10 * RANK_TOLERANCE
    relative_error = np.where(dependent, np.inf, ratio(deviation, own, np.inf))
    vague = relative_error > _HOPELESS
    # A parameter that has its own effect is vague only because its estimate is small.
    powerless = relative_error * size[order] > 10 * np.maximum(size, start)[order]
    fix = dependent | (vague & ((independence < _MIMICKED) | (powerless & (start[order] > 0))))

    findings = []
    undetermined = {
        n for n, role in zip(snapshot.names, snapshot.roles, strict=True) if role == UNDETERMINED
    }
    if idle := [name for name, norm in zip(names, length, strict=True) if norm == 0]:
        findings.append(f"No measurement depends on {listing(idle)}.")
    for k in np.flatnonzero(values**2 < _COLLINEAR)[::-1]:
        share = np.abs(vectors[:, k]) * (length > 0)
        members = [
            names[i] for i in np.flatnonzero(share > (1e-6 if k >= rank else 0.2 * share.max()))
        ]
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
    return Analysis(
        names,
        information,
        rank,
        values**2,
        vectors,
        order,
        independence,
        relative_error,
        fix,
        findings,
    )

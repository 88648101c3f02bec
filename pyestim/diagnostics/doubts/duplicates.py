"""Readings that count twice: labelled again, listed again, or computed from another output."""

import itertools

import numpy as np
from scipy import special

from pyestim.diagnostics.doubts.evidence import Evidence
from pyestim.records.findings import DUPLICATES, Diagnostic
from pyestim.support.arrays import Indices, distinct, ratio
from pyestim.support.errors import listing

_BY_CHANCE = 1e-4  # the p-value of so many ties among rounded replicates
# A factor on the errors. It is lower than for other checks, as this one is certain.
_MATTERS = 1.05
_FEWEST_POINTS, _COLLINEAR = 5, 0.998  # shared by two outputs; the correlation of their residuals
_SMOOTH = 1.0  # von Neumann's ratio of residuals that show a missed shape, which outputs do share
_MOST_OUTPUTS, _DIGITS = 50, 9


def duplicates(evidence: Evidence) -> Diagnostic | None:
    data = evidence.estimate.data
    copies, what = _repeated(evidence), ""
    if len(copies):
        runs = (f"'{data.experiments[e]}'" for e in dict.fromkeys(data.experiment[copies].tolist()))
        outputs = dict.fromkeys(data.output[i] for i in copies)
        where = f"of {listing(outputs, 4)} in {listing(runs, 4)}"
        what = f"{len(copies)} measurements {where} repeat others exactly"
        remedy = "Label each reading once, and list each experiment once."
    elif derived := _derived(evidence):
        first, second, copies = derived
        what = f"{second} has the same residuals as {first}, so one was computed from the other"
        remedy = "Label only the one that was measured."
    if not what:
        return None
    of_copies = evidence.variances_from(np.isin(np.arange(len(data)), copies))
    shares = ratio(of_copies, evidence.from_data)
    factor = np.sqrt(1 + 2 * np.minimum(shares, 1 - shares).max(initial=0.0))
    if factor < _MATTERS:
        return None
    message = f"{what}. Counted twice, they make the errors up to {factor:.2g} times too small."
    return Diagnostic(DUPLICATES, message, remedy, evidence.estimate.names(shares > 0))


def _repeated(evidence: Evidence) -> Indices:
    """The copies among replicates, if there are more than rounding would give."""
    estimate, rows = evidence.estimate, np.flatnonzero(evidence.kept)
    data, values = estimate.data, estimate.data.value[rows]
    if len(np.unique(values)) == len(values):
        return rows[:0]
    predicted = (float(f"{value:.{_DIGITS}g}") for value in estimate.local.predicted[rows])
    keys = [(data.output[i], data.place[i], p) for i, p in zip(rows, predicted, strict=True)]
    group = distinct(keys)[1]
    is_copy = np.ones(len(rows), dtype=bool)
    is_copy[np.unique(np.column_stack([group, values]), axis=0, return_index=True)[1]] = False
    # Two replicates tie about as often as the step between readings goes into 3.5 σ.
    sigma = np.sqrt(evidence.mean_square) * estimate.objective.likelihood.errors.weights.sigma[rows]
    output, chance = evidence.outputs[1][rows], np.ones(len(rows))
    for k in np.unique(output):
        steps = np.diff(np.unique(values[output == k]))
        chance[output == k] = steps.min(initial=np.inf) / (2 * np.sqrt(np.pi) * sigma[output == k])
    order = np.argsort(group, kind="stable")
    earlier = np.empty(len(rows))
    earlier[order] = np.arange(len(rows)) - np.searchsorted(group[order], group[order])
    expected = np.sum(1 - (1 - chance.clip(max=1)) ** earlier)
    is_real = is_copy.any() and special.pdtrc(is_copy.sum() - 1, expected) < _BY_CHANCE
    return rows[is_copy & is_real]


def _derived(evidence: Evidence) -> tuple[str, str, Indices] | None:
    """Two outputs whose residuals are in proportion, and the measurements of the second."""
    data, (names, output) = evidence.estimate.data, evidence.outputs
    # Reconciling an input with an output makes their residuals proportional.
    if not 1 < len(names) <= _MOST_OUTPUTS or evidence.estimate.information.freedom:
        return None
    instants, instant = distinct(zip(data.experiment.tolist(), data.place, strict=True))
    table = np.full((len(names), len(instants)), -1)
    table[output[evidence.kept], instant[evidence.kept]] = np.flatnonzero(evidence.kept)
    misses = data.value - evidence.estimate.local.predicted
    for a, b in itertools.combinations(range(len(names)), 2):
        both = table[[a, b]][:, (table[a] >= 0) & (table[b] >= 0)]
        one, other = misses[both]
        is_noise = len(one) >= _FEWEST_POINTS and np.sum(np.diff(one) ** 2) > _SMOOTH * (one @ one)
        if is_noise and abs(one @ other) > _COLLINEAR * np.sqrt((one @ one) * (other @ other)):
            return names[a], names[b], both[1]
    return None

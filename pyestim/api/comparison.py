"""Ranks rival fits to the same data."""

import math
from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from pyestim.api.fit import Fit
from pyestim.records import Snapshot
from pyestim.support.errors import ArgumentError
from pyestim.support.tolerances import ROUND_OFF


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Compare models, or noise models, that were fitted to the same measurements.

    Returns:
        A row for each fit, in the order given: `sse`, `n_estimated` (the parameters, plus what
        the noise model estimates), `log_likelihood`, `aic`, `aicc`, `bic`, `delta_aic`, and the
        Akaike `weight`.
    """
    if not (isinstance(fits, Mapping) and fits and all(isinstance(f, Fit) for f in fits.values())):
        raise ArgumentError(
            "compare takes fits by name, as in compare({'first order': fit1, ...})."
        )
    snapshots = {name: fit._snapshot for name, fit in fits.items()}
    first = next(iter(snapshots))
    rows = []
    for name, snapshot in snapshots.items():
        count = snapshot.n_estimated
        if how := _difference(snapshot, snapshots[first]):
            raise ArgumentError(
                f"compare: {name!r} and {first!r} were fitted to different data ({how}), so their "
                "likelihoods cannot be compared. Fit both to the same measurements, in the same "
                "units."
            )
        is_alike = snapshot.is_least_squares == snapshots[first].is_least_squares
        if not (is_alike and snapshot.measured.any()):
            raise ArgumentError(
                "compare: a custom objective hides the data or the constant of the likelihood, "
                f"so {name!r} and {first!r} cannot be compared. Use labelled outputs and noise=."
            )
        if not math.isfinite(snapshot.log_likelihood):
            raise ArgumentError(
                f"compare: {name!r} has no finite likelihood, because its fit is perfect or its "
                "objective is not a sum of squares. Label σ, or leave it out."
            )
        spare = len(snapshot.measured) - count - 1
        aicc = snapshot.aic + 2 * count * (count + 1) / spare if spare > 0 else math.inf
        criteria = (snapshot.aic, aicc, snapshot.bic)
        rows.append((snapshot.sse, count, snapshot.log_likelihood, *criteria))
    columns = ["sse", "n_estimated", "log_likelihood", "aic", "aicc", "bic"]
    table = pd.DataFrame(rows, index=list(snapshots), columns=columns)
    table["delta_aic"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["delta_aic"] / 2)
    table["weight"] = support / support.sum()
    return table


def _difference(one: Snapshot, other: Snapshot) -> str:
    """How the data differ. Rival models may name and order them in their own ways."""
    if len(one.measured) != len(other.measured):
        return f"{len(one.measured)} measurements against {len(other.measured)}"
    if not np.allclose(np.sort(one.measured), np.sort(other.measured), rtol=ROUND_OFF, atol=0):
        return "other values"
    if not np.array_equal(np.sort(one.side), np.sort(other.side)):
        return "limits in one, and values in the other"
    timed = [Counter(p for p in s.place if isinstance(p, float)) for s in (one, other)]
    rounded = (zip(s.place, s.measured.astype(np.float32), strict=True) for s in (one, other))
    pairs = list(map(Counter, rounded))
    same_times = timed[0] == timed[1] and timed[0].total() == len(one.place)
    return "the same values at other times" if same_times and pairs[0] != pairs[1] else ""

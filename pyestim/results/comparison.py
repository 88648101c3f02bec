"""Ranks rival fits to the same data."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from pyestim.errors import ArgumentError
from pyestim.results.fit import Fit


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Compare models, or noise models, that were fitted to the same measurements.

    Returns:
        A row for each fit, in the order given: `sse`, `n_estimated` (the parameters, plus what
        the noise model estimates), `log_likelihood`, `aic`, `aicc`, `bic`, `delta_aic`, and the
        Akaike `weight`.
    """
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, Fit) for f in fits.values())
    ):
        raise ArgumentError(
            "compare takes fits by name, as in compare({'first order': fit1, ...})."
        )
    snapshots = {name: fit._snapshot for name, fit in fits.items()}
    first, data = next((name, np.sort(s.measured)) for name, s in snapshots.items())
    rows = []
    for name, snapshot in snapshots.items():
        own, count = np.sort(snapshot.measured), snapshot.n_estimated
        if own.shape != data.shape or not np.allclose(own, data, rtol=1e-12, atol=0):
            how = (
                "other values"
                if len(own) == len(data)
                else f"{len(own)} measurements against {len(data)}"
            )
            raise ArgumentError(
                f"compare: {name!r} and {first!r} were fitted to different data ({how}), so their "
                "likelihoods cannot be compared. Fit both to the same measurements, in the same "
                "units."
            )
        if not math.isfinite(snapshot.log_likelihood):
            raise ArgumentError(
                f"compare: {name!r} has no finite likelihood, because its fit is perfect or its "
                "objective is not a sum of squares. Label σ, or leave it out."
            )
        spare = len(own) - count - 1
        aicc = snapshot.aic + 2 * count * (count + 1) / spare if spare > 0 else math.inf
        rows.append(
            (snapshot.sse, count, snapshot.log_likelihood, snapshot.aic, aicc, snapshot.bic)
        )
    columns = ["sse", "n_estimated", "log_likelihood", "aic", "aicc", "bic"]
    table = pd.DataFrame(rows, index=list(snapshots), columns=columns)
    table["delta_aic"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["delta_aic"] / 2)
    table["weight"] = support / support.sum()
    return table

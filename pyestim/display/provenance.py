"""Checks that a result which is shown with a fit came from that fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyestim.errors import ArgumentError
from pyestim.inference.snapshot import Snapshot


def check_results(snapshot: Snapshot, where: str, profile: Any, bootstrap: Any) -> None:
    """Refuse a profile or a bootstrap that is something else, or is of another fit."""
    estimates = dict(zip(snapshot.names, snapshot.theta, strict=True))
    for method, result in (("profile", profile), ("bootstrap", bootstrap)):
        if result is None:
            continue
        # By name, because the results import this package.
        if type(result).__name__ != method.capitalize():
            raise ArgumentError(
                f"{where}: {method} is a {type(result).__name__}. Give a result of fit.{method}(), "
                "or leave it out. Parameters are chosen by keyword, as in names=['k']."
            )
        own = result.intervals()["estimate"]
        expected = [estimates.get(name, np.nan) for name in own.index]
        partial = method == "bootstrap" and list(own.index) != snapshot.names
        if partial or not np.allclose(own, expected, rtol=1e-6, atol=0):
            raise ArgumentError(
                f"{where}: that {method} is of another fit, with other estimates. Give one from "
                f"this fit's {method}()."
            )

"""Estimates that suit scripts written for the documented Series, and for Pyomo 6.10.1's dict."""

from typing import Any

import numpy as np
import pandas as pd


class _ThetaValues(np.ndarray):
    def __call__(self) -> list[float]:
        return self.tolist()

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class Theta(pd.Series):
    """A Series on which both `.values` and `.values()` work. What is derived from it is plain."""

    @property
    def values(self) -> Any:
        return super().values.view(_ThetaValues)

"""Array helpers that every stage uses."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def ratio(numerator: Array | float, denominator: Array, otherwise: float = 0.0) -> Array:
    """Divide, giving `otherwise` where the denominator is zero."""
    zero = denominator == 0
    return np.where(zero, otherwise, numerator / np.where(zero, 1.0, denominator))


def sum_by(index: Array, values: Array, size: int) -> Array:
    """Add up `values` by their `index`, into an array of length `size`."""
    return np.bincount(index.ravel(), values.ravel(), size).astype(float, copy=False)


def distinct(keys: Iterable[Any]) -> tuple[list[Any], Array]:
    """The distinct keys in order of first appearance, and which of them each key is."""
    index: dict[Any, int] = {}
    codes = np.array([index.setdefault(key, len(index)) for key in keys], dtype=np.intp)
    return list(index), codes


def any_along(values: Array, axis: int) -> Array:
    """`values.any(axis)`, typed as the array that it is."""
    return np.asarray(values.any(axis=axis))


def finite_rows(values: Array) -> Array:
    """Whether each slice along the first axis is finite throughout."""
    return np.isfinite(values.sum(axis=tuple(range(1, values.ndim))))

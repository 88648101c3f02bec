"""The kinds of array, and helpers that every layer uses."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.signedinteger[Any]]
Mask: TypeAlias = NDArray[np.bool_]


def ratio(numerator: Any, denominator: Any, otherwise: float = 0.0) -> Floats:
    """Divide, giving `otherwise` where the denominator is zero."""
    zero = denominator == 0
    return np.where(zero, otherwise, numerator / np.where(zero, 1.0, denominator))


def sum_by(index: Indices, values: Floats, size: int) -> Floats:
    """Add up `values` by their `index`, into an array of length `size`."""
    return np.bincount(index.ravel(), values.ravel(), size).astype(float, copy=False)


def distinct(keys: Iterable[Any]) -> tuple[list[Any], Indices]:
    """The distinct keys in order of first appearance, and which of them each key is."""
    index: dict[Any, int] = {}
    codes = np.array([index.setdefault(key, len(index)) for key in keys], dtype=np.intp)
    return list(index), codes


def any_along(values: Floats | Mask, axis: int) -> Mask:
    """`values.any(axis)`, typed as the array that it is."""
    return np.asarray(values.any(axis=axis))


def finite_rows(values: Floats) -> Mask:
    """Whether each slice along the first axis is finite throughout."""
    is_finite = np.isfinite(values)
    if is_finite.all():  # That is usual, and much quicker to see than row by row.
        return np.ones(len(values), dtype=bool)
    return np.asarray(is_finite.all(axis=tuple(range(1, values.ndim))))


def diagonals(matrices: Floats) -> Floats:
    """The diagonal of each matrix in a stack, as a view that can be written to."""
    return np.einsum("...ii->...i", matrices)


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Each matrix of a stack times its own vector."""
    return (matrices @ vectors[:, :, None])[:, :, 0]


def transposed_times(matrices: Floats, vectors: Floats) -> Floats:
    """The transpose of each matrix of a stack times its own vector."""
    return (vectors[:, None, :] @ matrices)[:, 0]

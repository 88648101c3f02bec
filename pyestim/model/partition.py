"""Decides which variables the equations determine, and in which order."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from pyestim.model.shapes import Layout
from pyestim.support.arrays import Floats, Indices, ratio

_LARGEST_DENSE_QR = 2000  # columns; beyond this it takes seconds
_LARGEST_UNORDERED_BLOCK = 64  # a block this small has too little fill to reorder for
_SMALLEST_PIVOT = 1e-10  # of a matrix with unit rows and columns that counts as regular


class OverdeterminedError(Exception):
    """Some rows have too few variables between them."""

    def __init__(self, rows: Indices, columns: Indices, spare: Indices) -> None:
        self.rows, self.columns = rows, columns
        self.spare = spare  # variables elsewhere that have too few rows


@dataclass(frozen=True)
class Partition:
    """Rows and columns of a layout. `equations[i]` is matched with `states[i]`."""

    equations: Indices
    states: Indices
    free: Indices
    blocks: Indices


def incidence(layout: Layout) -> sparse.csr_array:
    """Which variable is in which row: 1 if only linearly, otherwise 3."""

    def pattern(rows: list[Indices], columns: list[Indices]) -> sparse.csr_array:
        where = tuple(np.concatenate([np.empty(0, np.int32), *p]) for p in (rows, columns))
        entries = np.ones(len(where[0]))
        shape = (layout.n_rows, layout.n_columns)
        matrix = sparse.csr_array((entries, tuple(w.astype(np.int32) for w in where)), shape)
        matrix.data[:] = 1
        return matrix

    linear = pattern([layout.linear[:, 0]], [layout.linear[:, 2]])
    of_terms = [np.repeat(t.rows, t.columns.shape[1]) for t in layout.terms]
    nonlinear = pattern(of_terms, [t.columns.ravel() for t in layout.terms])
    return linear.maximum(3 * nonlinear)


def partition(
    pattern: sparse.csr_array,
    equations: Indices,
    variables: Indices,
    suspicion: Callable[[], Floats],
    jacobian: Callable[[], sparse.csr_array],
) -> Partition:
    """Match each equation with one of the variables; the rest are free.

    Where there is a choice, variables of high `suspicion` are left free, provided that the
    `jacobian` of the others is regular. Neither is evaluated for a square model.
    """
    matrix = pattern[equations][:, variables]
    matched = _match(matrix)
    if (matched < 0).any():
        rows, columns, spare = _overdetermined(matrix)
        raise OverdeterminedError(equations[rows], variables[columns], variables[spare])
    if 0 < len(equations) < len(variables):
        preference = suspicion()[variables]
        costs = matrix.copy()
        costs.data = np.round(4 * (costs.data + preference[costs.indices]))
        matched = csgraph.min_weight_full_bipartite_matching(costs)[1]
        matched = _regular_choice(matrix, jacobian()[equations][:, variables], matched, preference)
    order, blocks = _triangular_order(matrix[:, matched])
    free = np.delete(variables, matched)
    return Partition(equations[order], variables[matched[order]], free, blocks)


def square_order(pattern: sparse.csr_array) -> tuple[Indices, Indices, Indices]:
    """Of a regular square matrix: rows and columns in block-triangular order, and the blocks."""
    matched = _match(pattern)
    order, blocks = _triangular_order(pattern[:, matched])
    return order, matched[order], blocks


def _match(matrix: sparse.csr_array) -> Indices:
    if not matrix.shape[0]:
        return np.empty(0, dtype=np.intp)
    return csgraph.maximum_bipartite_matching(matrix, perm_type="column")


def _overdetermined(matrix: sparse.csr_array) -> tuple[Indices, Indices, Indices]:
    """From the Dulmage-Mendelsohn partition: what is over-constrained, and under-constrained."""
    from pyomo.contrib.incidence_analysis.dulmage_mendelsohn import dulmage_mendelsohn

    rows, columns = dulmage_mendelsohn(sparse.coo_matrix(matrix))
    spare = np.array(columns.unmatched + columns.underconstrained, int)
    crowded = np.array(rows.unmatched + rows.overconstrained)
    return crowded, np.array(columns.overconstrained, int), spare


def _regular_choice(
    pattern: sparse.csr_array, jacobian: sparse.csr_array, matched: Indices, preference: Floats
) -> Indices:
    """A matching can be singular in its numbers, as two balances around one loop are."""
    if jacobian.shape[1] > _LARGEST_DENSE_QR or not np.isfinite(jacobian.data).all():
        return matched
    dense = jacobian.toarray()
    dense *= ratio(1.0, np.abs(dense).max(axis=0))
    dense *= ratio(1.0, np.abs(dense).max(axis=1))[:, None]
    try:
        if np.abs(splu(sparse.csc_array(dense[:, matched])).U.diagonal()).min() > _SMALLEST_PIVOT:
            return matched
    except RuntimeError:
        pass  # exactly singular
    chosen = linalg.qr(dense / (1 + preference), mode="r", pivoting=True)[1][: len(matched)]
    rematched = _match(pattern[:, chosen])
    return chosen[rematched] if (rematched >= 0).all() else matched


def _triangular_order(square: sparse.csr_array) -> tuple[Indices, Indices]:
    """An order in which each block needs only earlier ones, and where the blocks start."""
    size = square.shape[0]
    if not size:
        return np.empty(0, dtype=np.intp), np.zeros(1, dtype=np.intp)
    block = csgraph.connected_components(square, connection="strong")[1]
    entries = square.tocoo()
    if (block[entries.row] < block[entries.col]).any():
        # SciPy numbers components in dependency order, but does not promise to.
        block = np.zeros(size, dtype=np.intp)
    within = np.arange(size)
    if np.bincount(block).max() > _LARGEST_UNORDERED_BLOCK:
        # SuperLU's fill-reducing order, found once here instead of in every factorisation.
        inside = block[entries.row] == block[entries.col]
        where = (entries.col[inside], entries.row[inside])
        blocks = sparse.csc_array((np.ones(inside.sum()), where), square.shape)
        within = splu(sparse.csc_array(blocks + size * sparse.eye_array(size))).perm_c
    order = np.lexsort((within, block))
    return order, np.append(np.flatnonzero(np.diff(block[order], prepend=-1)), size)

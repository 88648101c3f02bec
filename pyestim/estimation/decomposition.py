"""Splits the directions of the parameters into those that a Jacobian determines, and the rest."""

from collections.abc import Iterable

import numpy as np
from scipy import linalg

from pyestim.matrices import BORDER, Blocks, Bordered
from pyestim.support.arrays import Floats, Indices, Mask, ratio
from pyestim.support.tolerances import DEPENDENT

# A singular value of the column-scaled Jacobian below this share of the largest counts as zero.
RANK_TOLERANCE = 1e-10


def square_root(jacobian: Bordered, runs: Iterable[Indices]) -> Bordered:
    """R with RᵀR = JᵀJ, and a row for each column. `runs` has the rows of J, by group and run."""
    blocks, shared = jacobian.blocks, jacobian.blocks.shared
    if blocks.is_whole:
        return Bordered.whole(upper_triangle(jacobian.values))
    size, root = blocks.width - shared, np.zeros((blocks.size + 1, blocks.width))
    rest = [jacobian.values[jacobian.of_row == BORDER, :shared]]
    for rows in (run for run in runs if run.size):
        columns = blocks.local[jacobian.of_row[rows[:, 0]]]
        # With a run's own columns first, the rows below them have entries in the border alone.
        packed = np.pad(jacobian.values[rows], [(0, 0), (0, max(size - rows.shape[1], 0)), (0, 0)])
        triangle = np.roll(np.linalg.qr(np.roll(packed, size, axis=2), mode="r"), -size, axis=2)
        root[columns] = triangle[:, :size]
        triangle[:, :size][columns < blocks.size] = 0.0
        rest.append(np.concatenate(triangle[:, :, :shared]))
    root[blocks.border, :shared] = upper_triangle(np.vstack(rest))
    return Bordered(root[:-1], blocks.of_column, blocks)


def upper_triangle(rows: Floats) -> Floats:
    return np.asarray(np.linalg.qr(np.vstack([rows, np.zeros((rows.shape[1],) * 2)]), mode="r"))


def decompose(
    root: Floats,
    moving: Mask,
    restriction: Floats | None = None,
    rank: int | None = None,
    tolerance: float = RANK_TOLERANCE,
    unit: Floats | None = None,
) -> tuple[Floats, Floats, Floats]:
    """The `basis`, `null` and `unit` of the moving parameters, by the column-scaled SVD."""
    unit = ratio(1.0, np.linalg.norm(root, axis=0), 1.0) if unit is None else unit
    allowed = np.eye(len(moving))[:, moving]
    if restriction is not None and len(restriction) and moving.any():
        allowed = allowed @ _null_space((restriction * unit)[:, moving])
    seen = (root * unit) @ allowed
    _, values, directions = np.linalg.svd(seen, full_matrices=len(root) < len(moving))
    if rank is None:
        rank = int((values > tolerance * values.max(initial=1.0)).sum())
    directions = allowed @ directions.T
    return unit[:, None] * directions[:, :rank] / values[:rank], directions[:, rank:], unit


def _null_space(rows: Floats) -> Floats:
    scaled = rows * ratio(1.0, np.linalg.norm(rows, axis=1))[:, None]
    return linalg.null_space(np.linalg.qr(scaled, mode="r"), rcond=DEPENDENT)


def decompose_by_blocks(
    root: Bordered,
    moving: Mask,
    restriction: Floats | None = None,
    rank: int | None = None,
    tolerance: float = RANK_TOLERANCE,
) -> tuple[Bordered, Bordered, Floats]:
    """The same for a `square_root`: each block first, and then what they leave of the border.

    The `restriction`, `rank` and `tolerance` are for the border, whose directions come last.
    """
    blocks, border = root.blocks, root.blocks.border
    if blocks.is_whole:
        basis, null, unit = decompose(root.values, moving, restriction, rank, tolerance)
        return Bordered.whole(basis), Bordered.whole(null), unit
    unit = ratio(1.0, root.column_lengths, 1.0)
    sides, squares = np.split(blocks.rows_of_blocks(root.values), [blocks.shared], axis=2)
    size = squares.shape[1]
    # What is held, or is padding, gets a singular value above all that a scaled block can have.
    held = 2 * size * np.eye(size) * ~blocks.of_blocks(moving)[:, None, :]
    squares = squares * blocks.of_blocks(unit * moving)[:, None, :]
    left, values, right = np.linalg.svd(np.hstack([squares, held]), full_matrices=False)
    unseen, vectors = values <= RANK_TOLERANCE, right.swapaxes(1, 2)
    seen = ~unseen & (values < 1.5 * size)
    left, inverse = left[:, :size] * seen[:, None, :], vectors * ratio(seen, values)[:, None, :]
    absorbed = left.swapaxes(1, 2) @ sides
    rest = [root.values[border, : blocks.shared], np.concatenate(sides - left @ absorbed)]
    triangle = upper_triangle(np.vstack(rest))
    tied = None if restriction is None else restriction[:, border]
    basis, null, _ = decompose(triangle, moving[border], tied, rank, tolerance, unit[border])

    def followed(directions: Floats) -> Floats:
        """Steps of the border, with those of the blocks that make up for them; in `unit`."""
        steps = np.zeros((blocks.size + 1, directions.shape[1]))
        steps[border] = directions
        steps[blocks.local] = -inverse @ absorbed * unit[border] @ directions
        return steps[:-1]

    determined = _joined(blocks, followed(basis / unit[border, None]), inverse, seen)
    undetermined = _joined(blocks, np.linalg.qr(followed(null))[0], vectors, unseen)
    return determined.scaled_rows(unit), undetermined, unit


def _joined(blocks: Blocks, shared: Floats, local: Floats, chosen: Mask) -> Bordered:
    """The chosen ones of each block's `local` directions, followed by the `shared` ones."""
    of_column = np.append(np.nonzero(chosen)[0], [BORDER] * shared.shape[1]).astype(int)
    columns = Blocks(of_column, blocks.count)
    first = np.argsort(~chosen, axis=1, kind="stable")[:, None, : columns.local.shape[1]]
    packed = np.zeros((blocks.size + 1, columns.local.shape[1]))
    packed[blocks.local] = np.take_along_axis(local * chosen[:, None, :], first, axis=2)
    return Bordered(np.hstack([shared, packed[:-1]]), blocks.of_column, columns)

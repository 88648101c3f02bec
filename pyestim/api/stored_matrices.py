"""How a saved fit holds a matrix: as a list of rows, or packed if it has a block for each run."""

from typing import Any

import numpy as np

from pyestim.matrices import BORDER, Arrowhead, Blocks, Bordered, Covariance
from pyestim.support.arrays import Floats


def stored_matrix(matrix: Bordered | Covariance) -> Any:
    if isinstance(matrix, Bordered):
        return matrix.values if matrix.blocks.is_whole else _packed(matrix)
    if matrix.basis is None:
        return matrix.matrix
    return {
        "variances": matrix.variances,
        "fixed": matrix.fixed,
        "basis": _packed(matrix.basis),
        "middle": matrix.middle.values,
    }


def _packed(matrix: Bordered) -> dict[str, Any]:
    blocks = {"row_blocks": matrix.of_row, "column_blocks": matrix.blocks.of_column}
    return {"rows": matrix.values, **blocks}


def read_bordered(stored: Any, columns: int, runs: int) -> Bordered:
    if isinstance(stored, list):
        return Bordered.whole(_rows(stored, len(stored), columns))
    of_row, of_column = (np.array(stored[key], int) for key in ("row_blocks", "column_blocks"))
    if any(((blocks < BORDER) | (blocks >= runs)).any() for blocks in (of_row, of_column)):
        raise ValueError("a block belongs to no experiment")
    blocks = Blocks(of_column, runs)
    return Bordered(_rows(stored["rows"], len(of_row), blocks.width), of_row, blocks)


def read_covariance(stored: Any, count: int, runs: int) -> Covariance:
    if isinstance(stored, list):
        return Covariance.whole(_rows(stored, count, count))
    basis = read_bordered(stored["basis"], count, runs)
    middle = Arrowhead(_rows(stored["middle"], basis.n_columns, basis.blocks.width), basis.blocks)
    variances = np.array(stored["variances"], float).reshape(count)
    return Covariance(variances, middle, basis, np.array(stored["fixed"], bool).reshape(count))


def _rows(stored: list[Any], height: int, width: int) -> Floats:
    return np.array(stored, dtype=float).reshape(height, width)

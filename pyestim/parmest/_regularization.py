"""L2 regularisation: its arguments, and its quadratic form as the core's penalty."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyestim.frontend.reading import read_labels
from pyestim.parmest._checks import BadArgumentError, member, require
from pyestim.parmest._objectives import SSE, SSE_weighted
from pyestim.support.arrays import Floats, ratio
from pyestim.support.errors import ArgumentError, listing, warn


class RegularizationType(Enum):
    """The built-in regularisation."""

    L2 = "L2"


@dataclass(frozen=True)
class Regularization:
    """The checked arguments, as values, so that a change to them can be noticed."""

    names: tuple[str, ...]
    matrix: tuple[tuple[float, ...], ...]  # prior_FIM times the weight
    reference: dict[str, Any] | None

    def information(self, names: Sequence[str]) -> Floats:
        """The weighted matrix over the given parameters, with zeros for those it leaves out."""
        table = pd.DataFrame(list(self.matrix), self.names, self.names)
        return table.reindex(index=names, columns=names, fill_value=0.0).to_numpy(dtype=float)

    def centre(self, starts: Mapping[str, float]) -> dict[str, float]:
        """The reference values of the parameters that are regularised."""
        source = starts if self.reference is None else self.reference
        names = [name for name in starts if name in self.names]
        for name in names:
            value = source.get(name)
            valid = isinstance(value, Real) and math.isfinite(value)
            require(valid, f"theta_ref[{name!r}]", value, "a number for each name in prior_FIM")
        return {name: float(source[name]) for name in names}

    def report_strangers(self, names: Sequence[str]) -> None:
        """Warn of labels that match no parameter, since a misspelt one is silently no prior."""
        if strangers := [name for name in self.names if name not in names]:
            warn(
                f"prior_FIM has rows for {listing(strangers)}, which are not among the unknowns "
                f"({listing(names)}), so they are ignored. Check the spelling, or drop those rows."
            )


def read_regularization(
    kind: Any, prior_FIM: Any, theta_ref: Any, weight: Any
) -> Regularization | None:
    """Check the four arguments together."""
    if kind is None:
        if any(given is not None for given in (prior_FIM, theta_ref, weight)):
            raise ArgumentError(
                "prior_FIM, theta_ref and regularization_weight have no effect unless "
                'regularization is set. Add regularization="L2", or leave them out.'
            )
        return None
    member(kind, "regularization", RegularizationType)
    remedy = "a DataFrame with the names of the parameters on both axes"
    require(isinstance(prior_FIM, pd.DataFrame), "prior_FIM", prior_FIM, remedy)
    by_name = theta_ref is None or isinstance(theta_ref, Mapping | pd.Series)
    require(by_name, "theta_ref", theta_ref, "a dict of values by parameter name")
    weight = 1.0 if weight is None else weight
    valid = isinstance(weight, Real) and 0 <= float(weight) < math.inf
    require(valid, "regularization_weight", weight, "a nonnegative number")
    matrix = weight * _checked_matrix(prior_FIM)
    names, rows = tuple(map(str, prior_FIM.index)), tuple(map(tuple, matrix.tolist()))
    centre = None if theta_ref is None else {str(name): x for name, x in theta_ref.items()}
    return Regularization(names, rows, centre)


def _checked_matrix(table: pd.DataFrame) -> Floats:
    def refuse(fault: str) -> BadArgumentError:
        return BadArgumentError(
            f"prior_FIM {fault}. Give an information matrix, such as the inverse of a covariance, "
            "with the names of the parameters on both axes."
        )

    rows, columns = table.index, table.columns
    if set(rows) != set(columns) or not (rows.is_unique and columns.is_unique):
        raise refuse(f"has the row labels {listing(rows)}, but the columns {listing(columns)}")
    if not all(pd.api.types.is_numeric_dtype(dtype) for dtype in table.dtypes):
        raise refuse("has entries that are not numeric")
    matrix = table[rows].to_numpy(dtype=float)
    if not np.isfinite(matrix).all():
        raise refuse("has entries that are not finite")
    if not np.allclose(matrix, matrix.T):
        raise refuse("is not symmetric")
    matrix = (matrix + matrix.T) / 2
    # Round-off is relative to each parameter's own scale; parmest's absolute limit is kept too.
    lowest = np.linalg.eigvalsh(matrix).min(initial=0.0)
    if lowest < -1e-10 and _scaled_eigen(matrix)[0].min() < -1e-10:
        raise refuse(f"is not positive semi-definite: it has the eigenvalue {lowest:.3g}")
    return matrix


def _scaled_eigen(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    size = np.sqrt(np.abs(np.diag(matrix)))
    unit = ratio(1.0, size, 1.0)
    values, vectors = np.linalg.eigh(matrix * np.outer(unit, unit))
    return values, vectors, size


def matrix_root(matrix: Floats) -> Floats:
    """R with RᵀR = matrix, with a row for each direction that the matrix says anything about."""
    values, vectors, size = _scaled_eigen(matrix)
    kept = values > 1e-14 * len(values)
    return np.sqrt(values[kept, None]) * vectors[:, kept].T * size


def L2_regularized_objective(
    model: Any,
    prior_FIM: pd.DataFrame,
    theta_ref: Mapping[str, float] | None = None,
    regularization_weight: float = 1.0,
    obj_function: Callable[[Any], Any] = SSE,
) -> Any:
    """The expression `obj_function(model)` + w·δᵀFδ, where δ is θ less `theta_ref`.

    The second term is halved for `SSE_weighted`. The default reference is the present values.
    """
    given = read_regularization("L2", prior_FIM, theta_ref, regularization_weight)
    assert given is not None
    cost = obj_function(model)
    unknowns = {unknown.name: unknown.component for unknown in read_labels(model).unknowns}
    given.report_strangers(list(unknowns))
    centre = given.centre({name: pyo.value(c, exception=False) for name, c in unknowns.items()})
    share = 0.5 if obj_function is SSE_weighted else 1.0
    return cost + share * penalty_expression(given, unknowns, centre)


def penalty_expression(
    given: Regularization, components: Mapping[str, Any], centre: Mapping[str, float]
) -> Any:
    """w·δᵀFδ as a sum of squares, which the compiler recognises."""
    shifts = [components[name] - value for name, value in centre.items()]
    root = matrix_root(given.information(list(centre))).tolist()
    return sum(sum(w * x for w, x in zip(row, shifts, strict=True) if w) ** 2 for row in root)

"""The functions of parmest's module that scripts call without an `Estimator`."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import pandas as pd

from pyestim.parmest import _checks as checks
from pyestim.parmest._covariance import CovarianceMethod, covariance_at
from pyestim.parmest._estimator import Estimator
from pyestim.parmest._regularization import read_regularization
from pyestim.support.errors import DataError


class UnevenOutputsError(DataError, AssertionError):
    """parmest asserts these things, so scripts catch an AssertionError."""


def compute_covariance_matrix(
    experiment_list: Sequence[Any],
    method: Any,
    obj_function: Any,
    theta_vals: Mapping[str, float],
    step: float,
    solver: str,
    tee: bool,
    estimated_var: float | None = None,
    prior_FIM: pd.DataFrame | None = None,
    regularization_weight: float = 1.0,
    solver_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """The inverse of the Fisher information at given values of the parameters. It needs no fit.

    Args:
        experiment_list: Objects with `get_labeled_model()`.
        method: "finite_difference" or "automatic_differentiation_kaug".
        obj_function: Has no effect: the information is that of the labelled outputs.
        theta_vals: The value of each parameter. The result is in this order.
        step: The relative step of the finite differences.
        solver: Has no effect: the built-in solvers do the work.
        tee: Print the solvers' logs.
        estimated_var: σ², for measurements without a labelled σ.
        prior_FIM: Information to add, as a DataFrame by parameter name.
        regularization_weight: Its weight.
        solver_options: IPOPT's options.
    """
    chosen = checks.member(method, "method", CovarianceMethod)
    wanted = '"finite_difference" or "automatic_differentiation_kaug"'
    checks.require(chosen is not CovarianceMethod.reduced_hessian, "method", method, wanted)
    is_variance = estimated_var is None or (isinstance(estimated_var, Real) and estimated_var > 0)
    checks.require(is_variance, "estimated_var", estimated_var, "a positive number")
    differenced = chosen is CovarianceMethod.finite_difference
    is_usable = not differenced or (isinstance(step, Real) and step != 0)
    checks.require(is_usable, "step", step, "a number, such as 1e-3")
    estimator = Estimator(experiment_list, "SSE", tee, solver_options=solver_options)
    study = estimator._study().at(theta_vals, "theta_vals")
    names, prior = study.variables.parameters, study.prior_information
    if prior_FIM is not None and (
        given := read_regularization("L2", prior_FIM, None, regularization_weight)
    ):
        given.report_strangers(names)
        prior = given.information(names)
    matrix = covariance_at(study, step if differenced else None, estimated_var, prior)
    order = [name for name in theta_vals.keys() if name in names]  # noqa: SIM118 (It may be a Series.)
    return matrix.loc[order, order]


def validate_experiment_outputs(output_vars: Iterable[Any]) -> None:
    """Check that every output component has the same indices, each beginning with a number.

    parmest needs that to count the data. pyestim's `Estimator` does not.
    """
    indices: dict[str, list[Any]] = {}
    for element in output_vars:
        index, name = element.index(), element.parent_component().name
        leading = index[0] if isinstance(index, tuple) else index
        if index is not None and not isinstance(leading, Real):
            raise UnevenOutputsError(
                f"The first index of experiment outputs must be the data point, but {element.name} "
                "does not begin with a number. Put the time first."
            )
        indices.setdefault(name, []).append(index)
    for (first, expected), (name, given) in itertools.pairwise(indices.items()):
        if len(given) != len(expected) or set(given) != set(expected):
            need = "share the same" if len(given) == len(expected) else "have the same number of"
            raise UnevenOutputsError(
                f"Experiment outputs must {need} indices or data points, but {first} and {name} "
                "differ. Label them alike, or use pyestim.fit, which takes any."
            )

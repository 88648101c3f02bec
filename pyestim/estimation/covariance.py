"""The covariance of the parameters, by each method."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.estimation.information import Freedom
from pyestim.estimation.sandwich import sandwich
from pyestim.matrices import Arrowhead, Bordered, Covariance
from pyestim.model.evaluator import Tangent
from pyestim.support.arrays import Floats, ratio
from pyestim.support.differences import difference
from pyestim.support.errors import listing
from pyestim.support.threads import numerical_work
from pyestim.support.tolerances import ROUND_OFF

METHODS = ("gauss_newton", "reduced_hessian", "finite_difference", "sandwich")
# A difference step is this share of the parameter, which would vanish at zero and would span a
# whole peak that lies far from zero. So it moves the outputs by at least a share of their size and
# at most a share of the noise, and always changes five digits of the parameter.
_STEP, _LEAST_OF_SIGNAL, _MOST_OF_NOISE, _LEAST_STEP = 1e-5, 1e-8, 0.05, 1e-11


def covariance(estimate: Estimate, method: str) -> tuple[Covariance, str]:
    """The matrix, and a complaint if the method could not give one.

    Every method works on the directions that the exact Jacobian finds determined.
    """
    if method == "sandwich":
        with numerical_work():
            return sandwich(estimate)
    if estimate.model.has_cost:
        method = "reduced_hessian"  # There are no residuals to take a Jacobian of.
    if method == "gauss_newton":
        return estimate.covariance, ""
    with numerical_work():
        matrix, complaint = by_other_means(estimate, method, estimate.scale.variance)
    return matrix.widened(np.sqrt(estimate.parameter_allowance.inflation)), complaint


def by_other_means(estimate: Estimate, method: str, variance: float) -> tuple[Covariance, str]:
    """The reduced-Hessian or the finite-difference covariance, for a given s²."""
    information, basis = estimate.information, estimate.information.basis
    if method == "reduced_hessian":
        projected = _half_hessian(estimate)
        reason = "the reduced Hessian is not positive definite, so the point is no strict minimum"
    else:
        white = estimate.local.errors.weigh(_differenced_jacobian(estimate))
        projected = Arrowhead.product(information.jacobian.with_values(white) @ basis)
        reason = "the model could not be solved again after a small step"
    projected += Arrowhead.product(estimate.prior_influence)
    if projected.is_finite:
        values, vectors = projected.diagonalised()
        level, directions = np.abs(values) <= ROUND_OFF * values.max(initial=0.0), basis @ vectors
        # Without residuals, only the Hessian can show what is undetermined.
        if ((values > 0) & ~level | (level & estimate.model.has_cost)).all():
            root, complaint = directions.scaled(ratio(~level, np.sqrt(np.abs(values)))), ""
            if level.any():
                unseen = directions.dense[:, level] / information.unit[:, None]
                null = Bordered.whole(np.hstack([information.null.dense, unseen]))
                information = replace(information, null=null)
                names = listing(estimate.names(information.undetermined))
                complaint = f"The objective does not determine {names}. Fix it, or give a prior."
            return information.plain_covariance(variance, root), complaint
    complaint = (
        f"There is no {method} covariance for {listing(estimate.names(basis.nonzero_rows))}: "
        f"{reason}. Use intervals('profile'), fix a parameter that has no effect, or fit again "
        "from another start."
    )
    return information.plain_covariance(math.nan), complaint


def _half_hessian(estimate: Estimate) -> Arrowhead:
    """½ ∂²S/∂θ² along the information's basis, from the exact Hessian of the Lagrangian."""
    information, local, basis = estimate.information, estimate.local, estimate.information.basis
    hessian = Arrowhead.identity(basis.blocks, 0.0)
    for g, tangent in local.tangents.items():
        group, errors, named = tangent.group, local.errors_of(tangent), tangent.group.n_parameters
        limits = np.zeros((len(group.experiments), group.n_limits))
        if (multipliers := estimate.solution.multipliers) is not None:
            for row, experiment in enumerate(group.experiments):
                binds = information.binding.get(experiment, slice(0))
                limits[row, binds] = multipliers[g][row, binds] / 2
        blocks = errors.exact_hessian(local.output_jacobian(tangent))
        blocks += tangent.curvature(-errors.weigh_transposed(errors.residuals), limits, 1 / 2)
        if group.n_free:
            freedoms = (information.freedom[e] for e in group.experiments)
            blocks = np.array([_schur(b, f, named) for b, f in zip(blocks, freedoms, strict=True)])
        by_column = basis.values[group.decisions[:, :named]]
        of_row = np.repeat(group.experiments, named)
        rows = Bordered(np.concatenate(by_column), of_row, basis.blocks)
        hessian += Arrowhead.product(rows, rows.with_values(np.concatenate(blocks @ by_column)))
    return hessian


def _schur(block: Floats, freedom: Freedom, named: int) -> Floats:
    """The Hessian in the parameters once the free variables are at their minimum."""
    if not np.isfinite(block).all():
        return block[:named, :named] + np.nan
    along = np.vstack([np.eye(named), freedom.forced])
    across = np.vstack([np.zeros((named, freedom.allowed.shape[1])), freedom.allowed])
    across = across * ratio(1.0, np.sqrt(np.abs(np.diag(across.T @ block @ across))))
    coupling = along.T @ block @ across
    inverse = np.linalg.pinv(across.T @ block @ across, ROUND_OFF, hermitian=True)
    return along.T @ block @ along - coupling @ inverse @ coupling.T


def _difference_steps(estimate: Estimate) -> Floats:
    information, theta = estimate.information, estimate.theta
    parameters, misfit = estimate.variables.only_parameters(), math.sqrt(estimate.sse)
    signal = max(estimate.objective.data_size, misfit) or 1.0
    per_output = ratio(1.0, information.root.column_lengths)
    largest = _MOST_OF_NOISE * misfit / np.sqrt(len(estimate.data)) * per_output
    smallest = np.maximum(_LEAST_OF_SIGNAL * signal * per_output, _LEAST_STEP * np.abs(theta))
    steps = np.maximum(np.minimum(_STEP * np.abs(theta), largest), smallest)
    room = np.maximum(theta - parameters.lower, parameters.upper - theta)
    return np.minimum(steps, room / 3) * information.basis.nonzero_rows


def _differenced_jacobian(estimate: Estimate) -> Floats:
    """From solving the model again after a step in each parameter. Its rows are packed."""
    information, steps = estimate.information, _difference_steps(estimate)
    jacobian, place = np.zeros(information.jacobian.values.shape), information.jacobian.blocks.place
    for tangent in estimate.local.tangents.values():
        group = tangent.group
        # Experiments do not interact, so all of them take their step at once.
        for column, positions in enumerate(group.decisions.T[: group.n_parameters]):
            direction = np.zeros(group.decisions.shape)
            direction[:, column] = 1.0
            if group.n_free:
                follows = [information.freedom[e].follows[:, column] for e in group.experiments]
                direction[:, -group.n_free :] = follows
            moved = partial(_outputs_after, estimate, tangent, direction * steps[positions, None])
            change = difference(moved, estimate.local.predicted[group.outputs])
            jacobian[group.outputs, place[positions, None]] = ratio(change, steps[positions, None])
    return jacobian


def _outputs_after(estimate: Estimate, tangent: Tangent, step: Floats, times: Any) -> Floats:
    """NaN for an experiment that cannot be solved there, or whose parameters leave their bounds."""
    group, z = tangent.group, tangent.z.copy()
    z[:, group.n_states :] += step * times
    z, solved = group.solve(z, tangent.which)
    positions = group.decisions[:, : group.n_parameters]
    theta = z[:, group.n_states : group.n_states + group.n_parameters]
    lower, upper = estimate.variables.lower[positions], estimate.variables.upper[positions]
    solved &= ((theta >= lower) & (theta <= upper)).all(axis=1)
    return np.where(solved[:, None], group.results(z, tangent.which).outputs, np.nan)

"""The covariance of the parameters, by three methods."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyestim.arrays import Array, ratio
from pyestim.errors import listing
from pyestim.inference.estimate import Estimate
from pyestim.inference.information import Freedom
from pyestim.solve.equations import equations_of
from pyestim.solve.reduced import output_rows
from pyestim.solve.simulate import simulate
from pyestim.solve.tangent import Tangent
from pyestim.solve.threads import numerical_work

METHODS = ("gauss_newton", "reduced_hessian", "finite_difference")


def covariance(estimate: Estimate, method: str) -> tuple[Array, str]:
    """The matrix, and a complaint if the method could not give one.

    Every method works on the directions that the exact Jacobian finds determined.
    """
    if estimate.problem.has_objective:
        method = "reduced_hessian"  # There are no residuals to take a Jacobian of.
    if method == "gauss_newton":
        return estimate.covariance, ""
    with numerical_work():
        return _by_other_means(estimate, method)


def _by_other_means(estimate: Estimate, method: str) -> tuple[Array, str]:
    information = estimate.information
    basis, count = information.basis, estimate.problem.n_parameters
    prior = estimate.task.penalty[:, :count] @ basis
    if method == "reduced_hessian":
        projected = basis.T @ _half_hessian(estimate) @ basis + prior.T @ prior
        reason = "the reduced Hessian is not positive definite, so the point is no strict minimum"
    else:
        white = estimate.task.weights.whiten_all(_differenced_jacobian(estimate).T).T @ basis
        projected = white.T @ white + prior.T @ prior
        reason = "the model could not be solved again after a small step"
    if np.isfinite(projected).all():
        values, vectors = np.linalg.eigh(projected)
        level = np.abs(values) <= 1e-12 * values.max(initial=0.0)
        # Without residuals, only the Hessian can show what is undetermined.
        if ((values > 0) & ~level | (level & estimate.problem.has_objective)).all():
            root = basis @ vectors[:, ~level] / np.sqrt(values[~level])
            null = np.hstack(
                [information.null, basis @ vectors[:, level] / information.unit[:, None]]
            )
            found = replace(information, null=null)
            names = listing(np.array(estimate.problem.parameters)[found.undetermined])
            complaint = f"The objective does not determine {names}. Fix it, or give a prior."
            return found.finish(
                estimate.scale.variance * (root @ root.T)
            ), complaint * level.any().item()
    names = listing(np.array(estimate.problem.parameters)[basis.any(axis=1)])
    complaint = (
        f"There is no {method} covariance for {names}: {reason}. Use intervals('profile'), fix a "
        "parameter that has no effect, or fit again from another start."
    )
    return information.finish(np.full((count, count), np.nan)), complaint


def _half_hessian(estimate: Estimate) -> Array:
    """½ ∂²S/∂θ², from the exact Hessian of the Lagrangian."""
    information, weights = estimate.information, estimate.task.weights
    count = estimate.problem.n_parameters
    hessian = np.zeros((count, count))
    for g, tangent in information.local.tangents.items():
        group, which, rows = tangent.group, tangent.which, output_rows(tangent.group)
        seeds = np.zeros(tangent.slopes.rows.shape)
        white = estimate.white_residuals[group.measurements]
        seeds[:, rows] = -weights.precision_times(group, which, white)
        if group.has_objective:
            seeds[:, -1] = 0.5
        pulls = np.zeros((len(which), group.checks.stop))
        for row, experiment in enumerate(group.experiments if estimate.solution.pulls else ()):
            if (binds := information.binding.get(experiment)) is not None:
                assert estimate.solution.pulls is not None
                pulls[row, binds] = estimate.solution.pulls[g][row, binds] / 2
        seeds[:, : rows.start] = pulls[:, group.n_states :]
        slopes = weights.whiten(group, which, tangent.slopes.row_slopes[:, rows])
        blocks = slopes.transpose(0, 2, 1) @ slopes
        blocks += tangent.curvature(seeds, pulls[:, : group.n_states])
        named = group.n_inputs - group.n_free
        if group.n_free:
            freedoms = (information.freedom[e] for e in group.experiments)
            blocks = np.array([_schur(b, f, named) for b, f in zip(blocks, freedoms, strict=True)])
        own = group.inputs[:, :named]
        np.add.at(hessian, (own[:, :, None], own[:, None, :]), blocks)
    return hessian


def _schur(block: Array, freedom: Freedom, named: int) -> Array:
    """The Hessian in the parameters once the free variables are at their minimum."""
    if not np.isfinite(block).all():
        return block[:named, :named] + np.nan
    along = np.vstack([np.eye(named), freedom.forced])
    across = np.vstack([np.zeros((named, freedom.allowed.shape[1])), freedom.allowed])
    across = across * ratio(1.0, np.sqrt(np.abs(np.diag(across.T @ block @ across))))
    coupling = along.T @ block @ across
    inverse = np.linalg.pinv(across.T @ block @ across, 1e-12, hermitian=True)
    return along.T @ block @ along - coupling @ inverse @ coupling.T


def _differenced_jacobian(estimate: Estimate) -> Array:
    """Central differences of re-solves, or one-sided ones of the same order near a bound."""
    information, task, theta = estimate.information, estimate.task, estimate.theta
    count = len(theta)
    # A relative step vanishes at θ = 0, and spans a whole peak that lies far from zero. So it is
    # kept between what moves the outputs by 1e-8 of their size, and by a twentieth of the noise.
    misfit = float(np.linalg.norm(estimate.white_residuals))
    signal = max(float(np.linalg.norm(task.weights.whiten_all(task.measured))), misfit) or 1.0
    per_output = ratio(1.0, np.linalg.norm(information.root, axis=0))
    largest = 0.05 * misfit / np.sqrt(len(task.measured)) * per_output
    smallest = np.maximum(1e-8 * signal * per_output, 1e-11 * np.abs(theta))
    steps = np.maximum(np.minimum(1e-5 * np.abs(theta), largest), smallest)
    below, above = theta - task.lower[:count], task.upper[:count] - theta
    steps = np.minimum(steps, np.maximum(below, above) / 2) * information.basis.any(axis=1)
    central = np.minimum(below, above) > steps
    steps = np.where(central | (above > below), steps, -steps)
    jacobian = np.zeros(information.jacobian.shape)
    for tangent in information.local.tangents.values():
        group = tangent.group
        # Experiments do not interact, so all of them take their step at once.
        for column in range(group.n_inputs - group.n_free):
            own = group.inputs[:, column]
            direction = np.zeros(group.inputs.shape)
            direction[:, column] = 1.0
            if group.n_free:
                follows = [information.freedom[e].follows[:, column] for e in group.experiments]
                direction[:, -group.n_free :] = follows
            step, both_sides = steps[own, None], central[own, None]
            near = _outputs_after(tangent, direction * step)
            far = _outputs_after(tangent, direction * step * np.where(both_sides, -1, 2))
            here = information.predicted[group.measurements]
            change = np.where(both_sides, near - far, 4 * near - far - 3 * here)
            jacobian[group.measurements, own[:, None]] = ratio(change, 2 * step)
    return jacobian


def _outputs_after(tangent: Tangent, step: Array) -> Array:
    group, z = tangent.group, tangent.z.copy()
    z[:, group.n_states :] += step
    z, solved = simulate(equations_of(group), z, tangent.which, (group.lower, group.upper))
    return np.where(
        solved[:, None], group.system.values(z, tangent.which)[:, group.outputs], np.nan
    )

"""What the data say about the parameters at a solution, to first order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pyestim.arrays import Array, any_along, ratio
from pyestim.compiler.problem import Group, Problem
from pyestim.solve.reduced import Linearized, output_rows, predictions
from pyestim.solve.tangent import Tangent
from pyestim.solve.task import Point, Solution, Task

# A singular value of the column-scaled Jacobian below this share of the largest counts as zero.
RANK_TOLERANCE = 1e-10
_TAKES_PART = 1e-6  # the share of a null vector from which a parameter counts as part of it


class SingularModelError(Exception):
    """The model of an experiment has no sensitivities at a point."""

    def __init__(self, point: Point, experiment: int) -> None:
        self.point, self.experiment = point, experiment


@dataclass(frozen=True, eq=False)
class Freedom:
    """How the free variables of one experiment are refitted when its parameters move."""

    follows: Array  # their change per change of the parameters
    forced: Array  # the part of `follows` that binding constraints dictate
    allowed: Array  # the directions that those constraints leave them
    spread: Array  # times its transpose and s², their covariance given the parameters
    loose: Array  # the directions that no measurement sees


@dataclass(frozen=True, eq=False)
class Information:
    """Matrices over the parameters. The covariance is s² · basis · basisᵀ where it is finite."""

    local: Linearized
    predicted: Array
    jacobian: Array  # of the predictions, with any free variables refitted
    white_jacobian: Array
    root: Array  # a square factor of JᵀWJ plus the prior's part
    fixed: Array
    at_bound: Array
    basis: Array
    null: Array  # orthonormal directions that nothing determines, in units of `unit`
    unit: Array
    restricted: Array  # parameters that a binding constraint involves
    binding: dict[int, Array]  # by experiment, which state bounds and checks bind
    freedom: dict[int, Freedom]

    @property
    def undetermined(self) -> Array:
        return np.linalg.norm(self.null, axis=1) > _TAKES_PART

    @property
    def rank(self) -> int:
        """How many quantities the fit determines, counting free variables."""
        return int(self.basis.shape[1]) + sum(f.spread.shape[1] for f in self.freedom.values())

    @property
    def only_equations_bind(self) -> bool:
        """Whether no inequality and no bound of a state holds the fit."""
        problem = self.local.problem
        for experiment, limits in self.binding.items():
            g, row = problem.locations[experiment]
            group = problem.groups[g]
            equations = np.flatnonzero(group.check_lower[row] == group.check_upper[row])
            if not np.isin(limits - group.n_states, equations).all():
                return False
        return True

    def restrictions(self, held: list[int]) -> int:
        """How many restrictions holding these parameters adds to the model's own equations."""
        if not (self.restricted[held].any() and self.only_equations_bind):
            return len(held)
        scaled = self.basis / self.unit[:, None]
        allowed = np.hstack([np.linalg.qr(scaled)[0], self.null])
        return max(int(np.linalg.matrix_rank(allowed[held], 1e-8) + self.at_bound[held].sum()), 1)

    def finish(self, covariance: Array) -> Array:
        """Mark what has no covariance: NaN if held in place, infinite variance if undetermined."""
        covariance = (covariance + covariance.T) / 2
        pinned = self.restricted & (np.linalg.norm(self.basis, axis=1) <= 1e-9 * self.unit)
        absent = self.at_bound | self.undetermined | pinned
        covariance[absent], covariance[:, absent] = np.nan, np.nan
        covariance[self.undetermined, self.undetermined] = np.inf
        covariance[self.fixed], covariance[:, self.fixed] = 0.0, 0.0
        return covariance


@np.errstate(all="ignore")
def analyse(problem: Problem, task: Task, solution: Solution) -> Information:
    """Linearise at a solution."""
    local = Linearized(problem, task, solution.point, refine=True)
    inputs, count = solution.point.inputs, problem.n_parameters
    held = (inputs == task.lower) | (inputs == task.upper)
    predicted = predictions(problem, solution.point)
    jacobian = np.zeros((len(predicted), count))
    restrictions, binding, freedom = [np.empty((0, count))], {}, {}
    for g, tangent in local.tangents.items():
        group = tangent.group
        if not tangent.slopes.usable.all():
            experiment = group.experiments[np.argmin(tangent.slopes.usable)]
            raise SingularModelError(solution.point, int(experiment))
        slopes = tangent.slopes.row_slopes[:, output_rows(group)]
        named = group.n_inputs - group.n_free
        total = slopes[:, :, :named].copy()
        binds, limits = _binding(local, tangent, solution, g)
        white = task.weights.whiten(group, tangent.which, slopes) if group.n_free else slopes
        for row in np.flatnonzero(binds.any(axis=1) | (group.n_free > 0)):
            experiment, own = int(group.experiments[row]), group.inputs[row]
            rows = limits[row, binds[row]]
            if len(rows):
                binding[experiment] = np.flatnonzero(binds[row])
            if group.n_free:
                stuck = np.eye(group.n_inputs)[named:][held[own[named:]]]
                freedom[experiment], rows = _eliminate(white[row], np.vstack([rows, stuck]), named)
                total[row] += slopes[row, :, named:] @ freedom[experiment].follows
            restrictions.append(np.zeros((len(rows), count)))
            restrictions[-1][:, own[:named]] = rows
        jacobian[group.measurements[:, :, None], group.inputs[:, None, :named]] = total

    white_jacobian = task.weights.whiten_all(jacobian.T).T
    stacked = np.vstack([white_jacobian, task.penalty[:, :count]])
    root = np.asarray(np.linalg.qr(np.vstack([stacked, np.zeros((count, count))]), mode="r"))
    size = np.maximum(np.maximum(np.abs(inputs), np.abs(problem.start)), 1.0)[:count]
    signal = np.linalg.norm(task.weights.whiten_all(predicted))
    # A column of pure round-off would look as good as any once it is scaled.
    root[:, np.linalg.norm(root, axis=0) * size <= 1e-14 * signal] = 0.0
    fixed = (task.lower == task.upper)[:count]
    restriction = np.vstack(restrictions)
    basis, null, unit = decompose(root, ~held[:count], restriction)
    if problem.has_objective:  # Its curvature, not the Jacobian, says what is determined.
        unit = np.where(inputs[:count] == 0, 1.0, np.abs(inputs[:count]))
        basis, null, _ = decompose(np.diag(1 / unit), ~held[:count], restriction)
    restricted = restriction.any(axis=0) & ~held[:count]
    return Information(
        local, predicted, jacobian, white_jacobian, root, fixed, held[:count] & ~fixed,
        basis, null, unit, restricted, binding, freedom,
    )  # fmt: skip


def decompose(
    root: Array, moving: Array, restriction: Array | None = None, rank: int | None = None
) -> tuple[Array, Array, Array]:
    """Split the directions of the moving parameters into determined and undetermined ones."""
    unit = ratio(1.0, np.linalg.norm(root, axis=0), 1.0)
    allowed = np.eye(len(moving))[:, moving]
    if restriction is not None and len(restriction) and moving.any():
        allowed = allowed @ _null_space((restriction * unit)[:, moving])
    _, values, directions = np.linalg.svd(
        (root * unit) @ allowed, full_matrices=len(root) < len(moving)
    )
    if rank is None:
        rank = int((values > RANK_TOLERANCE * values.max(initial=1.0)).sum())
    directions = allowed @ directions.T
    return unit[:, None] * directions[:, :rank] / values[:rank], directions[:, rank:], unit


def _null_space(rows: Array) -> Array:
    scaled = rows * ratio(1.0, np.linalg.norm(rows, axis=1))[:, None]
    return linalg.null_space(np.linalg.qr(scaled, mode="r"), rcond=1e-9)


def _binding(
    local: Linearized, tangent: Tangent, solution: Solution, g: int
) -> tuple[Array, Array]:
    """Which state bounds and checks hold the inputs back, and their slopes.

    A state that merely rests on its bound has no slope, and so exerts no force.
    """
    group: Group = tangent.group
    slopes, n_checks = tangent.slopes, group.check_lower.shape[1]
    equation = group.check_lower == group.check_upper
    if solution.pulls is None and not equation.any():
        nothing = np.empty((len(slopes.rows), 0, group.n_inputs))
        return any_along(nothing, 2), nothing
    limits = np.concatenate([slopes.state_slopes, slopes.row_slopes[:, :n_checks]], axis=1)
    values = np.hstack([slopes.states, slopes.rows[:, :n_checks]])
    lower = np.hstack([group.lower, group.check_lower])
    upper = np.hstack([group.upper, group.check_upper])
    level = max(abs(solution.objective), 1e-300)
    white = local.task.weights.whiten(
        group, tangent.which, slopes.row_slopes[:, output_rows(group)]
    )
    own = np.abs(local.point.inputs[group.inputs])
    sharpness = np.linalg.norm(white, axis=1)
    # How far each limited quantity moves when the inputs move enough to matter to S.
    step = np.where(sharpness > 0, ratio(np.sqrt(level), sharpness), np.where(own > 0, own, 1.0))
    reach = (np.abs(limits) @ step[:, :, None])[:, :, 0]
    force = np.abs(0.0 if solution.pulls is None else solution.pulls[g]) * reach / level
    gap = np.minimum(values - lower, upper - values)
    binds = (gap <= 1e-4 * reach + 1e-7 * np.abs(values)) & (force > 1e-5)
    moving = (local.task.lower < local.task.upper)[group.inputs[:, None, :]]
    binds[:, group.n_states :] |= equation
    return binds & any_along(limits * moving, 2), limits


def _eliminate(white: Array, limits: Array, named: int) -> tuple[Freedom, Array]:
    """Refit an experiment's free variables. Also gives the limits that remain on its parameters."""
    unit = ratio(1.0, np.linalg.norm(white, axis=0), 1.0)
    limits = limits * ratio(1.0, np.linalg.norm(limits * unit, axis=1))[:, None]
    on_named, on_free, unit = (
        limits[:, :named],
        limits[:, named:] * unit[named:],
        unit[named:, None],
    )
    left, values, right = np.linalg.svd(on_free)
    rank = int((values > 1e-9).sum())
    forced = -unit * right[:rank].T @ (left[:, :rank].T @ on_named / values[:rank, None])
    remaining = left[:, rank:].T @ on_named
    scale = ratio(1.0, np.linalg.norm(white[:, :named], axis=0), 1.0)
    remaining = remaining[np.linalg.norm(remaining * scale, axis=1) > 1e-9]
    allowed = unit * right[rank:].T

    seen = white[:, named:] @ allowed
    left, values, right = np.linalg.svd(seen, full_matrices=len(seen) < seen.shape[1])
    rank = int((values > RANK_TOLERANCE).sum())
    spread = allowed @ right[:rank].T / values[:rank]
    follows = forced - spread @ (left[:, :rank].T @ (white[:, :named] + white[:, named:] @ forced))
    return Freedom(follows, forced, allowed, spread, allowed @ right[rank:].T), remaining

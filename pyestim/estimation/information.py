"""What the data say about the parameters at a solution, to first order."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyestim.estimation.decomposition import RANK_TOLERANCE, decompose_by_blocks, square_root
from pyestim.matrices import BORDER, Arrowhead, Blocks, Bordered, Covariance
from pyestim.model.evaluator import Tangent
from pyestim.model.model import Point
from pyestim.optimize.effect import has_no_effect
from pyestim.optimize.linearization import Linearization
from pyestim.optimize.solution import Solution
from pyestim.support.arrays import Floats, Indices, Mask, any_along, ratio
from pyestim.support.tolerances import DEPENDENT, LAST_DIGITS, TAKES_PART

_AS_PREDICTED, _LEAST_NOISE = 0.2, 1e-6  # a share of a step's effect; s as a share of the data
# A singular value of an anchor's hold on the start, whose inverse would amplify again.
_DECAYED = 1e-6
_LOWEST, _HIGHEST = 1e-154, 1e4  # the S that limits are judged against; the second is per dof
_PRECISE = 1e4  # times all the data; more would only cost digits
# A limit binds if its gap is within this share of its reach, or of its value, which is how near
# IPOPT's barrier comes; and if relaxing it by its reach would change S by the third share.
_GAP_OF_REACH, _GAP_OF_VALUE, _LEAST_FORCE = 1e-4, 1e-7, 1e-5


class SingularModelError(Exception):
    """The model of an experiment has no sensitivities at a point."""

    campaign: Any = None  # the one that the point is on, if its mesh has changed since the start

    def __init__(self, point: Point, experiment: int) -> None:
        self.point, self.experiment = point, experiment


@dataclass(frozen=True, eq=False)
class Freedom:
    """How the free variables of one experiment are refitted when its parameters move."""

    follows: Floats  # their change per change of the parameters
    forced: Floats  # the part of `follows` that binding constraints dictate
    allowed: Floats  # the directions that those constraints leave them
    basis: Floats  # times its transpose and s², their covariance given the parameters
    loose: Floats  # the directions that no measurement sees


@dataclass(frozen=True, eq=False)
class Information:
    """Matrices over the parameters. The covariance is s² · basis · basisᵀ where it is finite."""

    jacobian: Bordered  # of the predictions, with any free variables refitted
    white_jacobian: Bordered
    root: Bordered  # a square factor of JᵀWJ plus the prior's part
    fixed: Mask
    at_bound: Mask
    basis: Bordered
    null: Bordered  # orthonormal directions that nothing determines, in units of `unit`
    unit: Floats
    restricted: Mask  # parameters that a binding constraint involves
    binding: dict[int, Indices]  # by experiment, which state bounds and checks bind
    only_equations_bind: bool  # no inequality and no bound of a state
    freedom: dict[int, Freedom]

    @property
    def undetermined(self) -> Mask:
        return self.null.row_lengths > TAKES_PART

    @property
    def rank(self) -> int:
        """How many quantities the fit determines, counting free variables."""
        return self.basis.n_columns + sum(f.basis.shape[1] for f in self.freedom.values())

    @property
    def condition(self) -> float:
        """About the condition number of the scaled Jacobian, in the determined directions."""
        return float(self.basis.scaled_rows(1 / self.unit).column_lengths.max(initial=0.0))

    def restrictions(self, held: list[int]) -> int:
        """How many of the directions that the data determine are lost by holding these."""
        count = len(held)
        if self.restricted[held].any() and self.only_equations_bind:
            scaled = self.basis.dense / self.unit[:, None]
            allowed = np.hstack([np.linalg.qr(scaled)[0], self.null.dense])
            count = np.linalg.matrix_rank(allowed[held], 10 * DEPENDENT) + self.at_bound[held].sum()
        if self.null.n_columns:  # Along these, the held values cost nothing.
            count -= np.linalg.matrix_rank(self.null.rows(held).dense, TAKES_PART)
        return max(int(count), 1)

    def covariance(
        self, middle: Arrowhead, basis: Bordered | None = None, added: Floats | float = 0.0
    ) -> Covariance:
        """basis·middle·basisᵀ, with something `added` to its diagonal. The default basis is ours.

        The variance is NaN for what is held in place, and infinite for what is undetermined.
        """
        basis = self.basis if basis is None else basis
        pinned = self.restricted & (self.basis.row_lengths <= DEPENDENT * self.unit)
        variances = middle.between(basis) + added
        variances[self.at_bound | pinned] = np.nan
        variances[self.undetermined], variances[self.fixed] = np.inf, 0.0
        factored = Covariance(variances, middle, basis, self.fixed)
        return Covariance.whole(factored.matrix) if self.root.blocks.is_whole else factored

    def plain_covariance(self, variance: float, basis: Bordered | None = None) -> Covariance:
        """That variance times basis·basisᵀ."""
        basis = self.basis if basis is None else basis
        return self.covariance(Arrowhead.identity(basis.blocks, variance), basis)


@np.errstate(all="ignore")
def information_at(local: Linearization, solution: Solution) -> Information:
    """Split the directions of the parameters by what the data and the constraints say of them."""
    variables, decisions = local.objective.variables, solution.point.decisions
    held, count = variables.at_bounds(decisions), variables.n_parameters
    totals = []
    restrictions, binding, freedom, only_equations = [np.empty((0, count))], {}, {}, True
    for g, tangent in local.tangents.items():
        group, usable = tangent.group, tangent.sensitivities.usable
        if not usable.all():
            raise SingularModelError(solution.point, int(group.experiments[np.argmin(usable)]))
        slopes, named = tangent.sensitivities.output_jacobian, group.n_parameters
        total, white = slopes[:, :, :named].copy(), local.output_jacobian(tangent)
        binds, limits = _binding(local, tangent, white, solution, g)
        if binds.any():
            inequalities = binds[:, group.n_states :] & ~group.equality_checks
            only_equations &= not (binds[:, : group.n_states].any() or inequalities.any())
        for row in np.flatnonzero(binds.any(axis=1) | (group.n_free > 0)):
            experiment, positions = int(group.experiments[row]), group.decisions[row]
            rows = limits[row, binds[row]]
            if len(rows):
                binding[experiment] = np.flatnonzero(binds[row])
            if group.n_free:
                stuck = np.eye(group.n_decisions)[named:][held[positions[named:]]]
                least = _DECAYED if group.n_anchors else DEPENDENT
                held_by = np.vstack([rows, stuck])
                freedom[experiment], rows = _eliminate(white[row], held_by, named, least)
                total[row] += slopes[row, :, named:] @ freedom[experiment].follows
            restrictions.append(np.zeros((len(rows), count)))
            restrictions[-1][:, positions[:named]] = rows
        totals.append((group.outputs[:, :, None], group.decisions[:, None, :named], total))

    restriction, data = np.vstack(restrictions), local.objective.data
    coupled = (local.objective.blocks.of_column[:count] == BORDER) | any_along(restriction, 0)
    blocks = Blocks.by_owner(variables.owner[:count], len(data.experiments), coupled)
    jacobian = Bordered(np.zeros((len(data), blocks.width)), data.experiment, blocks)
    for outputs, columns, total in totals:
        jacobian.values[outputs, blocks.place[columns]] = total
    white_jacobian = jacobian.with_values(local.errors.weigh(jacobian.values))
    stacked = white_jacobian.above(Bordered.in_border(local.priors.jacobian[:, :count], blocks))
    root = square_root(stacked, (group.outputs for group in local.objective.model.groups))
    # A column of pure round-off would look as good as any once it is scaled.
    least = LAST_DIGITS * local.objective.likelihood.errors.size(local.predicted)
    parameters, theta, held = variables.only_parameters(), decisions[:count], held[:count]
    root = root.scaled(~has_no_effect(parameters, theta, root.column_lengths, least))
    if local.objective.model.has_cost:  # Its curvature, not the Jacobian, says what is determined.
        sizes = Bordered.whole(np.diag(ratio(1.0, np.abs(theta), 1.0)))
        parts = decompose_by_blocks(sizes, ~held, restriction)
    else:
        parts = decompose_by_blocks(root, ~held, restriction)
        if parts[1].n_columns and not freedom:
            finer = decompose_by_blocks(root, ~held, restriction, tolerance=LAST_DIGITS)
            doubtful = finer[0].shared_columns(np.arange(parts[0].n_columns, finer[0].n_columns))
            parts = finer if doubtful.size and _is_linear_along(local, doubtful) else parts
    if local.objective.model.has_anchors:
        root = Bordered.whole(_with_restrictions(root.dense, restriction, parts[2]))
    return Information(
        jacobian, white_jacobian, root, ~parameters.movable, held & parameters.movable, *parts,
        any_along(restriction, 0) & ~held, binding, only_equations, freedom,
    )  # fmt: skip


def _with_restrictions(root: Floats, restriction: Floats, unit: Floats) -> Floats:
    """As if the restrictions were very precise measurements, which those of a growing mode are."""
    rows = restriction * ratio(_PRECISE, np.linalg.norm(restriction * unit, axis=1))[:, None]
    return np.asarray(np.linalg.qr(np.vstack([root, rows]), mode="r"))


def _is_linear_along(local: Linearization, directions: Floats) -> bool:
    """Whether a standard error's step in each direction moves the residuals as predicted.

    Then its tiny singular value is real, as for powers of a year, and not the round-off of a zero.
    """
    objective = local.objective
    s = max(np.sqrt(local.value / objective.dof), _LEAST_NOISE * objective.data_size)
    for step in s * directions.T:
        if (moved := local.moved_to(local.point.decisions + step)) is None:
            return False
        surprise = moved.residuals - local.residuals + local.jacobian.times(step)
        if not np.linalg.norm(surprise) < _AS_PREDICTED * s:
            return False
    return True


def _binding(
    local: Linearization, tangent: Tangent, white: Floats, solution: Solution, g: int
) -> tuple[Mask, Floats]:
    """Which state bounds and checks hold the decision variables back, and their gradients.

    A state that merely rests on its bound has no gradient, and so exerts no force.
    """
    group, here = tangent.group, tangent.sensitivities
    if solution.multipliers is None and not group.equality_checks.any():
        nothing = np.empty((len(white), 0, group.n_decisions))
        return any_along(nothing, 2), nothing
    gradients = np.hstack([here.state_jacobian, here.check_jacobian])
    values = np.hstack([here.states, here.checks])
    lower = np.hstack([group.lower, group.check_lower])
    upper = np.hstack([group.upper, group.check_upper])
    # The S of a stand-in can be vast, if one stray count has a tiny mean.
    height = min(local.value, _HIGHEST * local.objective.dof)
    level = max(height if solution.point.noise else abs(solution.value), _LOWEST)
    size = np.abs(local.point.decisions[group.decisions])
    sensitivity = np.linalg.norm(white, axis=1)
    # The reach of a limited quantity is how far it moves under steps that would matter to S.
    fallback = np.where(size > 0, size, 1)
    step = np.where(sensitivity > 0, ratio(np.sqrt(level), sensitivity), fallback)
    reach = (np.abs(gradients) @ step[:, :, None])[:, :, 0]
    force = np.abs(0.0 if solution.multipliers is None else solution.multipliers[g]) * reach / level
    gap = np.minimum(values - lower, upper - values)
    binds = (gap <= _GAP_OF_REACH * reach + _GAP_OF_VALUE * np.abs(values)) & (force > _LEAST_FORCE)
    binds[:, group.n_states :] |= group.equality_checks
    movable = local.objective.variables.movable[group.decisions[:, None, :]]
    return binds & any_along(gradients * movable, 2), gradients


def _eliminate(white: Floats, limits: Floats, named: int, least: float) -> tuple[Freedom, Floats]:
    """Project out an experiment's free variables. Also gives the limits left on its parameters."""
    unit = ratio(1.0, np.linalg.norm(white, axis=0), 1.0)
    limits = limits * ratio(1.0, np.linalg.norm(limits * unit, axis=1))[:, None]
    on_named, on_free = limits[:, :named], limits[:, named:] * unit[named:]
    unit = unit[named:, None]
    left, values, right = np.linalg.svd(on_free)
    rank = int((values > least).sum())
    forced = -unit * right[:rank].T @ (left[:, :rank].T @ on_named / values[:rank, None])
    remaining = left[:, rank:].T @ on_named
    scale = ratio(1.0, np.linalg.norm(white[:, :named], axis=0), 1.0)
    remaining = remaining[np.linalg.norm(remaining * scale, axis=1) > DEPENDENT]
    allowed = unit * right[rank:].T

    seen = white[:, named:] @ allowed
    left, values, right = np.linalg.svd(seen, full_matrices=len(seen) < seen.shape[1])
    rank = int((values > RANK_TOLERANCE).sum())
    basis = allowed @ right[:rank].T / values[:rank]
    follows = forced - basis @ (left[:, :rank].T @ (white[:, :named] + white[:, named:] @ forced))
    return Freedom(follows, forced, allowed, basis, allowed @ right[rank:].T), remaining

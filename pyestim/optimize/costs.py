"""Newton's method for a batch whose custom objective is no sum of squares."""

from collections.abc import Sequence

import numpy as np

from pyestim.matrices import Arrowhead
from pyestim.model.model import Point
from pyestim.optimize.effect import is_singular
from pyestim.optimize.objective import Objective
from pyestim.optimize.quasi_newton import Expansion, quasi_newton
from pyestim.optimize.responses import Responses
from pyestim.optimize.solution import Solution, Status
from pyestim.support.arrays import Floats, Indices, diagonals, ratio
from pyestim.support.tolerances import ROUND_OFF

_ITERATIONS = 30
_TOLERANCE = 1e-8  # of the last step, against one that would change the objective by its own size


class _Costs:
    """A `Problem`, with the exact Hessian made positive."""

    roughness = 0.0

    def __init__(self, batch: Objective, starts: Sequence[Point]) -> None:
        self._batch, self.responses, width = batch, Responses(batch, starts), len(batch.variables)
        self.longest_steps, self.must_be_positive = np.full(width, np.nan), np.zeros(width, bool)
        self.size = np.ones(len(starts))  # Values are in this unit, since theirs is arbitrary.
        self.is_convex, self._latest = np.zeros((2, len(starts)), dtype=bool)
        self._is_first = True

    def at(self, members: Indices, x: Floats, accuracy: Floats) -> Expansion:
        batch = self._batch
        priors = batch.members(members.tolist()).likelihood.expand_priors(x)
        value, gradient = priors.values.sum(axis=1), priors.gradient
        hessian, size = priors.hessians(len(x)), value.copy()
        for group, slot, which, tangent, solved in self.responses.at(members, x):
            local, positions = tangent.sensitivities, group.decisions[which]
            count = batch.data.counts[members[slot], group.experiments[which]]
            if group.has_cost:
                cost, slopes = local.extras[:, -1], local.extra_jacobian[:, -1] / 2
                bends = tangent.curvature(np.zeros(local.outputs.shape), cost=1 / 2)
            else:  # The objective of this one is a sum of squares.
                rows = group.outputs[which]
                measured = batch.data.value[members[slot, None], rows]
                errors = batch.likelihood.errors.expand(measured, local.outputs, rows)
                white, cost = errors.weigh(local.output_jacobian), errors.values.sum(axis=1)
                slopes = -(errors.residuals[:, None, :] @ white)[:, 0]
                influence = -errors.weigh_transposed(errors.residuals)
                bends = errors.exact_hessian(white) + tangent.curvature(influence)
            np.add.at(value, slot, np.where(solved, count * cost, np.nan))
            np.add.at(size, slot, np.abs(count * cost))
            np.add.at(gradient, (slot[:, None], positions), count[:, None] * slopes)
            pairs = (slot[:, None, None], positions[:, :, None], positions[:, None, :])
            np.add.at(hessian, pairs, count[:, None, None] * bends)
        if self._is_first:
            self.size[members], self._is_first = np.where(size > 0, size, 1.0), False
        unit = self.size[members]
        positive = self._made_positive(members, x, hessian) / unit[:, None, None]
        return Expansion(value / unit, gradient / unit[:, None], positive, ROUND_OFF * size / unit)

    def _made_positive(self, members: Indices, x: Floats, hessian: Floats) -> Floats:
        """By the sizes of its eigenvalues. A variable on a bound has no say in whether it was."""
        variables, sizes = self._batch.variables, np.sqrt(np.abs(diagonals(hessian)))
        outer = sizes[:, :, None] * sizes[:, None, :]
        scaled = np.nan_to_num(ratio(hessian, outer), posinf=0.0, neginf=0.0)
        inside = (variables.lower[members] < x) & (x < variables.upper[members])
        inner = scaled * (inside[:, :, None] & inside[:, None, :])
        self._latest[members] = np.linalg.eigvalsh(inner).min(axis=1, initial=0.0) > -ROUND_OFF
        values, vectors = np.linalg.eigh(scaled)
        mirrored = (vectors * np.abs(values)[:, None, :]) @ vectors.transpose(0, 2, 1)
        # Where only the variables on bounds spoil it, the others keep their exact curvature.
        diagonals(inner)[:] += ~inside
        mended = np.where(self._latest[members, None, None], inner, mirrored)
        return np.where(values.min(axis=1)[:, None, None] >= 0, scaled, mended) * outer

    def keep(self, members: Indices) -> None:
        self.responses.keep(members)
        self.is_convex[members] = self._latest[members]


def minimise_costs(batch: Objective, starts: Sequence[Point]) -> list[Solution]:
    """From nearby points. Only a strict minimum counts as solved."""
    problem, variables = _Costs(batch, starts), batch.variables
    first = np.stack([start.decisions for start in starts])
    minima = quasi_newton(problem, variables, first, _ITERATIONS, _TOLERANCE)
    ignored = variables.at_bounds(minima.x) | ~batch.involved
    has_effect = (diagonals(minima.curvature) > 0) | ignored
    solved = minima.solved & problem.is_convex & has_effect.all(axis=1)
    solved &= ~is_singular(Arrowhead.whole(minima.curvature), ignored)
    status = np.full(len(starts), Status.ITERATION_LIMIT)
    status[solved] = Status.OPTIMAL
    status[solved & problem.responses.breaks_limits()] = Status.OUTSIDE_LIMITS
    values, gradients = minima.value * problem.size, 2 * minima.gradient * problem.size[:, None]
    ends = enumerate(problem.responses.points(minima.x))
    return [Solution(end, float(values[b]), status[b], gradient=gradients[b]) for b, end in ends]

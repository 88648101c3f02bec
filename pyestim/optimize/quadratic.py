"""The quadratic models of a batch, assembled from the experiments that count in each member."""

from collections.abc import Sequence

import numpy as np

from pyestim.arrays import Floats, Indices, Mask, sum_by
from pyestim.likelihood.terms import PriorValues
from pyestim.model.model import Point
from pyestim.model.sensitivities import Sensitivities, Tangent, tangent_step
from pyestim.optimize.objective import Objective


class Quadratic:
    """For each member: the objective, half its gradient and half its Gauss-Newton Hessian."""

    def __init__(self, priors: PriorValues, alive: Mask, exact: bool) -> None:
        """Start from the priors alone. `Instances.add_to` adds the data."""
        self.value = priors.values.sum(axis=1)
        self.gradient = -priors.residuals @ priors.jacobian
        self.hessian = np.tile(priors.jacobian.T @ priors.jacobian, (len(alive), 1, 1))
        # What the exact Hessian adds.
        self.curvature: Floats | None = np.zeros(self.hessian.shape) if exact else None
        # How far the states were from solved, and the squared change of the residuals that it cost.
        self.infeasibility, self.correction, self.drift = np.zeros((3, len(alive)))
        self.usable = alive.copy()


class Instances:
    """The experiments of one group in every member of a batch, and their states.

    `states` are where the next evaluation happens; the anchor is the last accepted one.
    """

    def __init__(self, batch: Objective, g: int, starts: Sequence[Point]) -> None:
        self.group = group = batch.model.groups[g]
        counts = batch.data.counts[:, group.experiments]
        self.member, self.which = np.nonzero(counts)
        self.decisions = group.decisions[self.which]
        self._g, self._batch, self._count = g, batch, counts[self.member, self.which]
        self._rows = group.outputs[self.which]
        self._measured = batch.data.value[self.member[:, None], self._rows]
        if all(start is starts[0] for start in starts):
            self.states = starts[0].states[g][self.which]
        else:
            self.states = np.stack([start.states[g] for start in starts])[self.member, self.which]
        self._anchor = self.states.copy()
        self._anchor_jacobian = np.zeros((*self.states.shape, group.n_decisions))
        self._anchor_checks = np.zeros((len(self.which), group.check_lower.shape[1]))
        self._latest: tuple[Indices, Sensitivities] | None = None

    def _own(self, chosen: Indices, values: Floats) -> Floats:
        return values[self.member[chosen, None], self.decisions[chosen]]

    def add_to(
        self, model: Quadratic, alive: Mask, decisions: Floats, known: Sensitivities | None
    ) -> None:
        """Evaluate the living members, unless their sensitivities are `known` by experiment."""
        chosen = np.flatnonzero(alive[self.member])
        self._latest = None
        if not len(chosen):
            return
        member, which, count = self.member[chosen], self.which[chosen], self._count[chosen]
        if known is None:
            z = np.hstack([self.states[chosen], self._own(chosen, decisions)])
            tangent = Tangent(self.group, z, which)
        local = tangent.sensitivities if known is None else known.take(which)
        self._latest = (chosen, local)

        term = self._batch.likelihood.errors
        errors = term.expand(self._measured[chosen], local.outputs, self._rows[chosen])
        changes = errors.weigh(local.output_changes)
        products = (changes.transpose(0, 2, 1) @ changes) * count[:, None, None]
        descent = (errors.residuals[:, None, :] @ changes)[:, 0, 1:] * count[:, None]

        size, width = decisions.shape
        where = member[:, None] * width + self.decisions[chosen]
        pairs = where[:, :, None] * width + self.decisions[chosen, None, :]
        model.value += sum_by(member, errors.values.sum(axis=1) * count, size)
        model.drift += sum_by(member, products[:, 0, 0], size)
        model.gradient -= sum_by(where, descent, size * width).reshape(size, width)
        shape = model.hessian.shape
        model.hessian += sum_by(pairs, products[:, 1:, 1:], size * width**2).reshape(shape)
        np.maximum.at(model.infeasibility, member, local.infeasibility)
        np.maximum.at(model.correction, member, local.correction)
        model.usable[member[~local.usable]] = False
        if model.curvature is not None:
            exact = errors.exact_hessian(changes[:, :, 1:])
            exact += tangent.curvature(-errors.weigh_transposed(errors.residuals))
            added = exact * count[:, None, None] - products[:, 1:, 1:]
            model.curvature += sum_by(pairs, added, size * width**2).reshape(shape)

    def settle(self, accepted: Mask, corrected: Mask) -> None:
        """Make the latest evaluation the anchor of some members, and correct others in place."""
        if self._latest is None:
            return
        chosen, local = self._latest
        keep, again = accepted[self.member[chosen]], corrected[self.member[chosen]]
        kept = slice(None) if keep.all() else keep
        self._anchor[chosen[kept]] = local.states[kept]
        self._anchor_jacobian[chosen[kept]] = local.state_jacobian[kept]
        self._anchor_checks[chosen[kept]] = local.checks[kept]
        self.states[chosen[again]] = local.states[again]

    def extrapolate(self, moving: Mask, anchor: Floats, decisions: Floats) -> None:
        """Move the states of some members from their anchor along with the decision variables."""
        chosen = np.flatnonzero(moving[self.member])
        step = self._own(chosen, tangent_step(anchor, decisions, self._batch.variables.logs))
        jacobian = self._anchor_jacobian[slice(None) if len(chosen) == len(self.which) else chosen]
        self.states[chosen] = self._anchor[chosen] + (jacobian @ step[:, :, None])[:, :, 0]

    def out_of_limits(self, among: Mask, decisions: Floats) -> Indices:
        """The members with a state outside its bounds, or a check that fails."""
        chosen = np.flatnonzero(among[self.member])
        if not len(chosen):
            return chosen
        z = np.hstack([self.states[chosen], self._own(chosen, decisions)])
        broken = self.group.breaks_limits(z, self.which[chosen], self._anchor_checks[chosen])
        return self.member[chosen[broken]]

    def states_by_member(self, starts: Sequence[Point]) -> Floats:
        """All states; those of an experiment that does not count stay as they started."""
        states = np.stack([start.states[self._g] for start in starts])
        states[self.member, self.which] = self.states
        return states

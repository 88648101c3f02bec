"""The quadratic models of a batch, assembled from the experiments that count in each member."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pyestim.likelihood.terms import PriorValues
from pyestim.matrices import Arrowhead, Blocks, Bordered
from pyestim.model.evaluator import Sensitivities, Tangent, tangent_step
from pyestim.model.model import Point
from pyestim.model.taylor import Expanded, Taylor
from pyestim.optimize.instances import Instances
from pyestim.optimize.objective import Objective
from pyestim.support.arrays import Floats, Indices, Mask, sum_by


class Quadratic:
    """For each member: the objective, half its gradient and half its Gauss-Newton Hessian."""

    def __init__(self, priors: PriorValues, blocks: Blocks, alive: Mask, exact: bool) -> None:
        """Start from the priors alone. `Iterates.add_to` adds the data."""
        self.value = priors.values.sum(axis=1)
        self.gradient = priors.gradient
        self.hessian = Arrowhead(np.zeros((len(alive), blocks.size, blocks.width)), blocks)
        if priors.values.size:
            self.hessian += Arrowhead.product(Bordered.in_border(priors.jacobian, blocks))
        # What the exact Hessian adds.
        self.curvature = Arrowhead(np.zeros_like(self.hessian.values), blocks) if exact else None
        # How far the states were from solved, and the squared change of the residuals that it cost.
        self.infeasibility, self.correction, self.drift = np.zeros((3, len(alive)))
        self.usable = alive.copy()


class Iterates(Instances):
    """Instances whose states move along with the decision variables, and are never solved for.

    `states` are where the next evaluation happens; the anchor is the last accepted one.
    """

    def __init__(self, batch: Objective, g: int, starts: Sequence[Point]) -> None:
        super().__init__(batch, g, starts)
        group = self.group
        self._anchor = self.states.copy()
        self._anchor_jacobian = np.zeros((*self.states.shape, group.n_decisions))
        self._anchor_checks = np.zeros((len(self.which), group.check_lower.shape[1]))
        self._latest: tuple[Indices, Sensitivities] | None = None

    def add_to(
        self, model: Quadratic, alive: Mask, decisions: Floats, known: Sensitivities | None
    ) -> None:
        """Evaluate the living members, unless their sensitivities are `known` by experiment."""
        chosen = np.flatnonzero(alive[self.member])
        self._latest = None
        if not len(chosen):
            return
        if known is None:
            tangent = self.group.linearize(self.columns(chosen, decisions), self.which[chosen])
            self._add(model, chosen, tangent.sensitivities, tangent)
            self._latest = (chosen, tangent.sensitivities)
        else:
            self._latest = (chosen, known.take(self.which[chosen]))
            self._add(model, *self._latest)

    def add_expanded(self, model: Quadratic, decisions: Floats, taylor: Taylor) -> None:
        """The same for all members, from an expansion and without evaluating the equations."""
        if len(chosen := np.arange(len(self.which))):
            expanded = Expanded(taylor, self.which, self.of_instances(chosen, decisions))
            self._add(model, chosen, expanded.sensitivities, expanded)

    def _add(
        self,
        model: Quadratic,
        chosen: Indices,
        local: Sensitivities,
        tangent: Tangent | Expanded | None = None,
    ) -> None:
        member, count = self.member[chosen], self.count[chosen]
        errors = self.errors(chosen, local.outputs)
        changes = errors.weigh(local.output_changes)
        products = (changes.transpose(0, 2, 1) @ changes) * count[:, None, None]
        descent = (errors.residuals[:, None, :] @ changes)[:, 0, 1:] * count[:, None]

        size, width = model.gradient.shape
        where = member[:, None] * width + self.decisions[chosen]
        blocks = model.hessian.blocks
        summed = partial(Arrowhead.of_parts, blocks, size, member, self.decisions[chosen])
        model.value += sum_by(member, errors.values.sum(axis=1) * count, size)
        model.drift += sum_by(member, products[:, 0, 0], size)
        model.gradient -= sum_by(where, descent, size * width).reshape(size, width)
        model.hessian += summed(products[:, 1:, 1:])
        np.maximum.at(model.infeasibility, member, local.infeasibility)
        np.maximum.at(model.correction, member, local.correction)
        model.usable[member[~local.usable]] = False
        if model.curvature is not None and tangent is not None:
            exact = errors.exact_hessian(changes[:, :, 1:])
            exact += tangent.curvature(-errors.weigh_transposed(errors.residuals))
            added = exact * count[:, None, None] - products[:, 1:, 1:]
            model.curvature += summed(added)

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
        step = self.of_instances(chosen, tangent_step(anchor, decisions, self.batch.variables.logs))
        jacobian = self._anchor_jacobian[slice(None) if len(chosen) == len(self.which) else chosen]
        self.states[chosen] = self._anchor[chosen] + (jacobian @ step[:, :, None])[:, :, 0]

    def bend(self, bent: Mask, anchor: Floats, decisions: Floats, taylor: Taylor) -> None:
        """Add the second-order term to what `extrapolate` did, from the expansion's origin."""
        if len(chosen := np.flatnonzero(bent[self.member])):
            steps = tangent_step(anchor, decisions, self.batch.variables.logs)
            step = self.of_instances(chosen, steps)
            self.states[chosen] += taylor.bend(self.which[chosen], step)

    def out_of_limits(self, among: Mask, decisions: Floats) -> Indices:
        """The members with a state outside its bounds, or a check that fails."""
        chosen = np.flatnonzero(among[self.member])
        if not len(chosen):
            return chosen
        z = self.columns(chosen, decisions)
        broken = self.group.breaks_limits(z, self.which[chosen], self._anchor_checks[chosen])
        return self.member[chosen[broken]]

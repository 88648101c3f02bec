"""The quadratic models of a batch of tasks, assembled from the instances that count in each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyestim.arrays import Array, sum_by
from pyestim.compiler.problem import Group, Problem
from pyestim.solve.reduced import breaks_limits, output_rows, tangent_step
from pyestim.solve.tangent import Slopes, Tangent
from pyestim.solve.task import Point, Task


@dataclass
class Quadratic:
    """For each member: the objective, half its gradient and half its Gauss-Newton Hessian."""

    objective: Array
    gradient: Array
    hessian: Array
    curvature: Array | None  # what the exact Hessian adds
    correction: Array  # the squared change of the residuals that correcting the states made
    misfit: Array
    shift: Array
    usable: Array


class Instances:
    """The experiments of one group in every member of a batch, and their states.

    `states` are where the next evaluation happens; the anchor is the last accepted one.
    """

    def __init__(self, problem: Problem, g: int, batch: Task, starts: Sequence[Point]) -> None:
        self.group: Group = problem.groups[g]
        counts = batch.counts[:, self.group.experiments]
        self.member, self.which = np.nonzero(counts)
        self._count = counts[self.member, self.which]
        self._inputs = self.group.inputs[self.which]
        self._measured = batch.measured[self.member[:, None], self.group.measurements[self.which]]
        self._batch = batch
        if all(start is starts[0] for start in starts):
            self.states = starts[0].states[g][self.which]
        else:
            self.states = np.stack([start.states[g] for start in starts])[self.member, self.which]
        self._anchor = self.states.copy()
        self._anchor_slopes = np.zeros((*self.states.shape, self.group.n_inputs))
        self._anchor_rows = np.zeros((len(self.which), self.group.check_lower.shape[1]))
        self._latest: tuple[Array, Slopes] | None = None

    def _own(self, chosen: Array, values: Array) -> Array:
        return values[self.member[chosen, None], self._inputs[chosen]]

    def add_to(self, model: Quadratic, alive: Array, inputs: Array, known: Slopes | None) -> None:
        """Evaluate the living members, unless their slopes are `known` by experiment."""
        chosen = np.flatnonzero(alive[self.member])
        self._latest = None
        if not len(chosen):
            return
        group, weights = self.group, self._batch.weights
        member, which, count = self.member[chosen], self.which[chosen], self._count[chosen]
        if known is None:
            tangent = Tangent(
                group, np.hstack([self.states[chosen], self._own(chosen, inputs)]), which
            )
        slopes = tangent.slopes if known is None else known.take(which)
        self._latest = (chosen, slopes)

        rows = output_rows(group)
        columns = [slopes.rows[:, rows] - self._measured[chosen], slopes.row_shift[:, rows]]
        stacked = np.dstack([*columns, slopes.row_slopes[:, rows]])
        white = weights.whiten(group, which, stacked)
        white[~slopes.usable] = 0.0
        products = (white.transpose(0, 2, 1) @ white) * count[:, None, None]

        size, width = inputs.shape
        where = member[:, None] * width + self._inputs[chosen]
        pairs = where[:, :, None] * width + self._inputs[chosen, None, :]
        model.objective += sum_by(member, products[:, 0, 0], size)
        model.correction += sum_by(member, products[:, 1, 1], size)
        model.gradient += sum_by(where, products[:, 0, 2:], size * width).reshape(size, width)
        shape = model.hessian.shape
        model.hessian += sum_by(pairs, products[:, 2:, 2:], size * width**2).reshape(shape)
        np.maximum.at(model.misfit, member, slopes.misfit)
        np.maximum.at(model.shift, member, slopes.shift)
        model.usable[member[~slopes.usable]] = False
        if model.curvature is not None:
            seeds = np.zeros(slopes.rows.shape)
            seeds[:, rows] = weights.precision_times(group, which, white[:, :, 0]) * count[:, None]
            model.curvature += sum_by(pairs, tangent.curvature(seeds), size * width**2).reshape(
                shape
            )

    def settle(self, accepted: Array, corrected: Array) -> None:
        """Make the latest evaluation the anchor of some members, and correct others in place."""
        if self._latest is None:
            return
        chosen, slopes = self._latest
        keep, again = accepted[self.member[chosen]], corrected[self.member[chosen]]
        kept = slice(None) if keep.all() else keep
        self._anchor[chosen[kept]] = slopes.states[kept]
        self._anchor_slopes[chosen[kept]] = slopes.state_slopes[kept]
        self._anchor_rows[chosen[kept]] = slopes.rows[kept, : self._anchor_rows.shape[1]]
        self.states[chosen[again]] = slopes.states[again]

    def extrapolate(self, moving: Array, anchor: Array, inputs: Array) -> None:
        """Move the states of some members from their anchor along with the inputs."""
        chosen = np.flatnonzero(moving[self.member])
        step = self._own(chosen, tangent_step(anchor, inputs, self._batch.logs))
        slopes = (
            self._anchor_slopes if len(chosen) == len(self.which) else self._anchor_slopes[chosen]
        )
        self.states[chosen] = self._anchor[chosen] + (slopes @ step[:, :, None])[:, :, 0]

    def out_of_limits(self, among: Array, inputs: Array) -> Array:
        """The members with a state outside its bounds, or a check that fails."""
        chosen = np.flatnonzero(among[self.member])
        if not len(chosen):
            return chosen
        z = np.hstack([self.states[chosen], self._own(chosen, inputs)])
        broken = breaks_limits(self.group, z, self.which[chosen], self._anchor_rows[chosen])
        return self.member[chosen[broken]]

    def states_by_member(self, g: int, starts: Sequence[Point]) -> Array:
        """All states; those of an experiment that does not count stay as they started."""
        states = np.stack([start.states[g] for start in starts])
        states[self.member, self.which] = self.states
        return states


def evaluate(
    parts: Sequence[Instances],
    batch: Task,
    alive: Array,
    inputs: Array,
    exact: bool,
    known: Sequence[Slopes] | None,
) -> Quadratic:
    """The model of each living member at `inputs`. The others get only their penalty."""
    size, width = inputs.shape
    pull = (inputs - batch.centre) @ batch.penalty.T
    model = Quadratic(
        objective=(pull**2).sum(axis=1),
        gradient=pull @ batch.penalty,
        hessian=np.tile(batch.penalty.T @ batch.penalty, (size, 1, 1)),
        curvature=np.zeros((size, width, width)) if exact else None,
        correction=np.zeros(size),
        misfit=np.zeros(size),
        shift=np.zeros(size),
        usable=alive.copy(),
    )
    for g, part in enumerate(parts):
        part.add_to(model, alive, inputs, None if known is None else known[g])
    model.usable &= np.isfinite(model.objective + model.hessian.sum(axis=(1, 2)))
    return model

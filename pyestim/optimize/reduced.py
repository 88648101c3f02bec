"""The residuals of a batch as functions of the decision variables alone, on solved states."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyestim.likelihood.terms import Errors
from pyestim.matrices import BORDER, Arrowhead, Bordered
from pyestim.model.evaluator import Tangent, tangent_step
from pyestim.model.model import Point
from pyestim.optimize.instances import Instances, points_of
from pyestim.optimize.objective import Objective
from pyestim.support.arrays import Floats, Indices, Mask, finite_rows, sum_by
from pyestim.support.tolerances import TRIAL_ACCURACY


class _Linearised(NamedTuple):
    """Some instances of a group at their accepted point."""

    part: Instances
    chosen: Indices
    tangent: Tangent
    errors: Errors


class Reduced:
    """Arrays have a row for every member. Only the rows of those that were asked for are set.

    After `linearise`, the Gauss-Newton step d solves `jacobian` d ≈ `residuals`.
    """

    def __init__(self, batch: Objective, starts: Sequence[Point]) -> None:
        self.batch, self._starts = batch, starts
        self._parts = [Instances(batch, g, starts) for g in range(len(batch.model.groups))]
        self.decisions = np.stack([start.decisions for start in starts])
        self.value, self.usable = np.full(len(starts), np.inf), np.zeros(len(starts), dtype=bool)
        priors = batch.likelihood.expand_priors(self.decisions)
        self._prior_rows = slice(len(batch.data), len(batch.data) + priors.values.shape[1])
        # Rows of zeros make up for too few measurements, so that the QR factor is square.
        height = max(self._prior_rows.stop, batch.blocks.width)
        self.residuals = np.zeros((len(starts), height))
        padding = (0, height - len(batch.data))
        of_row = np.pad(batch.data.experiment, padding, constant_values=BORDER)
        packed = np.zeros((len(starts), height, batch.blocks.width))
        self.jacobian = Bordered(packed, of_row, batch.blocks)
        self._linearised: list[_Linearised] = []
        self._bends: list[Floats] = []
        self._before = (self.decisions, [part.states for part in self._parts])
        self._trials: list[tuple[Instances, Indices, Floats]] = []

    def points(self) -> list[Point]:
        return points_of(self._parts, self._starts, self.decisions)

    def linearise(self, members: Mask) -> None:
        priors = self.batch.likelihood.expand_priors(self.decisions)
        self.residuals[:, self._prior_rows] = priors.residuals
        packed, blocks = self.jacobian.values, self.jacobian.blocks
        packed[:, self._prior_rows] = blocks.packed(priors.jacobian)
        self.value[members], self.usable[members] = priors.values.sum(axis=1)[members], True
        self._linearised = []
        for part in self._parts:
            if not len(chosen := np.flatnonzero(members[part.member])):
                continue
            member, rows, count = part.member[chosen], part.rows[chosen], part.count[chosen]
            tangent = part.group.linearize(part.columns(chosen, self.decisions), part.which[chosen])
            local, root = tangent.sensitivities, np.sqrt(count)[:, None]
            errors = part.errors(chosen, local.outputs)
            part.states[chosen[local.usable]] = local.states[local.usable]
            self.value += sum_by(member, errors.values.sum(axis=1) * count, len(members))
            self.residuals[member[:, None], rows] = errors.residuals * root
            places = blocks.place[part.decisions[chosen, None, :]]
            where = (member[:, None, None], rows[:, :, None], places)
            packed[where] = errors.weigh(local.output_jacobian) * root[:, :, None]
            self.usable[member[~local.usable]] = False
            self._linearised.append(_Linearised(part, chosen, tangent, errors))
        self.usable &= np.isfinite(self.value) & finite_rows(packed**2)
        self._bends = [np.zeros_like(x.tangent.sensitivities.states) for x in self._linearised]

    def curvature(self) -> Arrowhead:
        """What the exact Hessian adds to JᵀJ."""
        size, blocks = len(self.decisions), self.jacobian.blocks
        total = Arrowhead(np.zeros((size, blocks.size, blocks.width)), blocks)
        for part, chosen, tangent, errors in self._linearised:
            white = errors.weigh(tangent.sensitivities.output_jacobian)
            added = errors.exact_hessian(white) - white.transpose(0, 2, 1) @ white
            added += tangent.curvature(-errors.weigh_transposed(errors.residuals))
            added *= part.count[chosen, None, None]
            member, positions = part.member[chosen], part.decisions[chosen]
            total += Arrowhead.of_parts(blocks, size, member, positions, added)
        return total

    def bend(self, nearby: Floats, share: float) -> Floats:
        """The second-order change of the predictions along a step, in the units of `residuals`.

        `nearby` are the decision variables at that `share` of the step. The states' own bend is
        kept, to predict them with.
        """
        first_order = tangent_step(self.decisions, nearby, self.batch.variables.logs)
        bend = np.zeros(self.residuals.shape)
        for k, (part, chosen, tangent, errors) in enumerate(self._linearised):
            local, step = tangent.sensitivities, part.of_instances(chosen, first_order)[:, :, None]
            straight = local.states + (local.state_jacobian @ step)[:, :, 0]
            z = np.hstack([straight, part.of_instances(chosen, nearby)])
            states, outputs = tangent.corrected(z)
            self._bends[k] = np.nan_to_num(states - straight, posinf=0, neginf=0) / share**2
            rest = (outputs - local.outputs)[:, :, None] - local.output_jacobian @ step
            white = errors.weigh(rest)[:, :, 0] * np.sqrt(part.count[chosen, None])
            bend[part.member[chosen, None], part.rows[chosen]] = white / share**2
        return bend

    def attempt(self, members: Mask, trial: Floats, bent: Floats) -> Floats:
        """The objective at a trial point; infinite where the states cannot be followed there.

        `bent` is how much of its last `bend` each member's step has.
        """
        values = self.batch.likelihood.expand_priors(trial).values.sum(axis=1)
        first_order = tangent_step(self.decisions, trial, self.batch.variables.logs)
        self._trials, members = [], members.copy()
        for (part, chosen, tangent, _), bend in zip(self._linearised, self._bends, strict=True):
            if not (tried := members[part.member[chosen]]).any():
                continue
            group, local = part.group, tangent.sensitivities
            straight = local.predicted(part.of_instances(chosen, first_order))
            guess = (straight + bend * bent[part.member[chosen], None])[tried]
            chosen = chosen[tried]
            member, which = part.member[chosen], part.which[chosen]
            z = np.hstack([guess, part.of_instances(chosen, trial)])
            z, solved = group.follow(part.states[chosen], z, which, TRIAL_ACCURACY)
            errors = part.errors(chosen, group.results(z, which).outputs)
            values += sum_by(member, errors.values.sum(axis=1) * part.count[chosen], len(values))
            members[member[~solved]] = False
            self._trials.append((part, chosen, z[:, : group.n_states]))
        return np.where(members & np.isfinite(values), values, np.inf)

    def accept(self, members: Mask, trial: Floats) -> None:
        """Move some members to the point of their last `attempt`."""
        self._before = (self.decisions.copy(), [part.states.copy() for part in self._parts])
        self.decisions[members] = trial[members]
        for part, chosen, states in self._trials:
            moved = members[part.member[chosen]]
            part.states[chosen[moved]] = states[moved]

    def retreat(self, members: Mask) -> None:
        """Undo the last `accept` for some members."""
        decisions, states = self._before
        self.decisions[members] = decisions[members]
        for part, old in zip(self._parts, states, strict=True):
            part.states[members[part.member]] = old[members[part.member]]

    def runs_dry(self) -> Mask:
        """The members in which an amount that is raised to a power has passed zero."""
        dry = np.zeros(len(self.decisions), dtype=bool)
        for part in self._parts:
            dry[part.member[(part.states[:, part.group.traits.can_run_out] < 0).any(1)]] = True
        return dry

    def breaks_limits(self, members: Mask) -> Mask:
        """Which of these members have a state outside its bounds, or fail a check."""
        broken = np.zeros(len(members), dtype=bool)
        for part in self._parts:
            if len(chosen := np.flatnonzero(members[part.member])):
                z, which = part.columns(chosen, self.decisions), part.which[chosen]
                broken[part.member[chosen[part.group.breaks_limits(z, which)]]] = True
        return broken

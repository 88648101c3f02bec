"""The solved model of each member of a batch, as its decision variables move."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pyestim.model.evaluator import Evaluator, Persistence, Tangent, tangent_step
from pyestim.model.model import Point
from pyestim.optimize.instances import Instances, points_of
from pyestim.optimize.objective import Objective
from pyestim.support.arrays import Floats, Indices, Mask, ratio
from pyestim.support.tolerances import TRIAL_ACCURACY

# Relative changes of the states: one that the tangent predicts well enough without Newton's method,
# and a last correction that leaves the derivatives accurate.
_SHORT, _CORRECTED = 3e-4, 1e-6


class SolvedInstances(NamedTuple):
    """Some instances of a group, linearised. `slot` is their member's row in the request."""

    group: Evaluator
    slot: Indices
    which: Indices
    tangent: Tangent
    solved: Mask


class _Followed(Instances):
    """Instances that are predicted from their latest solution. `states` are the accepted ones."""

    def __init__(self, batch: Objective, g: int, starts: Sequence[Point]) -> None:
        super().__init__(batch, g, starts)
        self.latest, self.values = self.states.copy(), np.full(self.decisions.shape, np.nan)
        self._jacobian = np.zeros((*self.states.shape, self.group.n_decisions))
        self._last: tuple[Indices, Tangent, Mask] | None = None

    def solve(self, chosen: Indices, values: Floats, patient: bool) -> tuple[Tangent, Mask]:
        """With these values of their own decision variables."""
        group, which, old = self.group, self.which[chosen], self.latest[chosen]
        is_same = self._last and np.array_equal(self._last[0], chosen) and self._last[2].all()
        if self._last and is_same and np.array_equal(self.values[chosen], values):
            return self._last[1:]
        logs = self.batch.variables.logs[self.decisions[chosen]]
        step = np.nan_to_num(tangent_step(self.values[chosen], values, logs))
        change = (self._jacobian[chosen] @ step[:, :, None])[:, :, 0]
        z, tangent = np.hstack([old + change, values]), None
        solved = np.ones(len(chosen), dtype=bool)
        if ratio(np.abs(change), group.typical(old)).max(initial=0.0) < _SHORT:
            tangent = group.linearize(z, which)
        if tangent is None or not (tangent.sensitivities.correction <= _CORRECTED).all():
            persistence = Persistence.EVERYTHING if patient else Persistence.NOTHING
            z, solved = group.follow(old, z, which, TRIAL_ACCURACY, persistence)
            tangent = group.linearize(z, which)
        local = tangent.sensitivities
        solved &= local.usable
        self.latest[chosen[solved]] = local.states[solved]
        self.values[chosen[solved]] = values[solved]
        self._jacobian[chosen[solved]] = local.state_jacobian[solved]
        self._last = (chosen, tangent, solved)
        return tangent, solved


class Responses:
    """Solves and linearises the experiments that count. `members` are positions in the batch."""

    def __init__(
        self, batch: Objective, starts: Sequence[Point], random: Indices | None = None
    ) -> None:
        """`random` are the positions of the variables that have a value for each run."""
        self._starts, self._random = starts, random
        self._parts = [_Followed(batch, g, starts) for g in range(len(batch.model.groups))]
        self._kept = [part.values.copy() for part in self._parts]
        self.is_patient = True  # The next solve is from afar, and has no shorter step to try.

    def at(
        self, members: Indices, decisions: Floats, runs: Floats | None = None
    ) -> Iterator[SolvedInstances]:
        """`runs` has the values of the random variables, by member and experiment."""
        slots = np.full(len(self._starts), -1)
        slots[members] = np.arange(len(members))
        patient, self.is_patient = self.is_patient, False
        for part in self._parts:
            if not len(chosen := np.flatnonzero(slots[part.member] >= 0)):
                continue
            slot, which = slots[part.member[chosen]], part.which[chosen]
            span = part.decisions[chosen]
            values = decisions[slot[:, None], span]
            if runs is not None and runs.size:
                instance, column, k = np.nonzero(span[:, :, None] == self._random)
                values[instance, column] = runs[slot, part.group.experiments[which]][instance, k]
            yield SolvedInstances(part.group, slot, which, *part.solve(chosen, values, patient))

    def keep(self, members: Indices) -> None:
        """Make the latest solution of some members the one that `points` gives."""
        for part, values in zip(self._parts, self._kept, strict=True):
            chosen = np.isin(part.member, members)
            part.states[chosen], values[chosen] = part.latest[chosen], part.values[chosen]

    def points(self, decisions: Floats) -> list[Point]:
        return points_of(self._parts, self._starts, decisions)

    def breaks_limits(self) -> Mask:
        """Which members have a state outside its bounds, or fail a check."""
        broken = np.zeros(len(self._starts), dtype=bool)
        for part, values in zip(self._parts, self._kept, strict=True):
            if len(part.which):
                z = np.nan_to_num(np.hstack([part.states, values]))
                broken[part.member[part.group.breaks_limits(z, part.which)]] = True
        return broken

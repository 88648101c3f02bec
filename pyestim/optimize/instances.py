"""The experiments of one group in every member of a batch."""

from collections.abc import Sequence

import numpy as np

from pyestim.likelihood.terms import Errors
from pyestim.model.model import Point
from pyestim.optimize.objective import Objective
from pyestim.support.arrays import Floats, Indices


class Instances:
    """Each experiment that counts in each member, with its states. `chosen` picks some of them."""

    def __init__(self, batch: Objective, g: int, starts: Sequence[Point]) -> None:
        self.group = group = batch.model.groups[g]
        counts = batch.data.counts[:, group.experiments]
        self.member, self.which = np.nonzero(counts)
        self.decisions, self.rows = group.decisions[self.which], group.outputs[self.which]
        self.g, self.batch, self.count = g, batch, counts[self.member, self.which]
        self._measured = batch.data.value[self.member[:, None], self.rows]
        if all(start is starts[0] for start in starts):
            self.states = starts[0].states[g][self.which]
        else:
            self.states = np.stack([start.states[g] for start in starts])[self.member, self.which]

    def of_instances(self, chosen: Indices, values: Floats) -> Floats:
        """From values of all decision variables by member, those that each instance has."""
        return values[self.member[chosen, None], self.decisions[chosen]]

    def columns(self, chosen: Indices, decisions: Floats) -> Floats:
        return np.hstack([self.states[chosen], self.of_instances(chosen, decisions)])

    def errors(self, chosen: Indices, outputs: Floats) -> Errors:
        term = self.batch.likelihood.errors
        return term.expand(self._measured[chosen], outputs, self.rows[chosen])

    def states_by_member(self, starts: Sequence[Point]) -> Floats:
        """All states; those of an experiment that does not count stay as they started."""
        states = np.stack([start.states[self.g] for start in starts])
        states[self.member, self.which] = self.states
        return states


def points_of(
    parts: Sequence[Instances], starts: Sequence[Point], decisions: Floats
) -> list[Point]:
    """Each member's point, from the instances of all groups."""
    states = [part.states_by_member(starts) for part in parts]
    return [Point(row, tuple(each[b] for each in states)) for b, row in enumerate(decisions)]

"""The equations of all experiments. It holds no Pyomo object, so that it can be pickled."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyestim.arrays import Floats
from pyestim.model.group import Group
from pyestim.model.simulate import off_the_edges, solve_states


@dataclass(frozen=True, eq=False)
class Point:
    """Values of the decision variables, and for each group the states of its experiments."""

    decisions: Floats
    states: tuple[Floats, ...]


@dataclass(frozen=True, eq=False)
class Model:
    """Gives the outputs of every experiment as a function of the decision variables."""

    groups: tuple[Group, ...]
    linearized_at: Point | None = None  # of the user's equations, if this only approximates them

    @property
    def has_cost(self) -> bool:
        """Whether there is a custom objective that is no sum of squares."""
        return any(group.has_cost for group in self.groups)

    @cached_property
    def locations(self) -> dict[int, tuple[int, int]]:
        """For each experiment, its group and its row in that group."""
        rows = ((g, enumerate(group.experiments.tolist())) for g, group in enumerate(self.groups))
        return {experiment: (g, row) for g, own in rows for row, experiment in own}

    def first_guess(self, decisions: Floats) -> Point:
        """The point with the states as the user's models have them."""
        return Point(decisions, tuple(group.guess for group in self.groups))

    def columns(self, point: Point, g: int) -> Floats:
        """The `z` of group `g`."""
        return np.hstack([point.states[g], point.decisions[self.groups[g].decisions]])

    def outputs(self, point: Point) -> Floats:
        """The outputs at a point as it stands. Its states are not solved for."""
        outputs = np.empty(sum(group.outputs.size for group in self.groups))
        for g, group in enumerate(self.groups):
            values = group.system.values(self.columns(point, g), group.everyone)
            outputs[group.outputs] = values[:, group.output_rows]
        return outputs

    @np.errstate(all="ignore")
    def simulate(self, point: Point, counts: Floats | None = None) -> tuple[Point, bool]:
        """Solve for the states of every experiment that counts, and say whether all converged."""
        states, solved = [], True
        for g, group in enumerate(self.groups):
            which = group.everyone if counts is None else np.flatnonzero(counts[group.experiments])
            z = self.columns(point, g)
            if len(which):
                bounds = (group.lower[which], group.upper[which])
                z[which], converged = solve_states(group.equations, z[which], which, bounds)
                solved &= bool(converged.all())
            states.append(z[:, : group.n_states])
        return Point(point.decisions, tuple(states)), solved

    def nudged(self, point: Point) -> Point:
        """The point with its states off zero and off their bounds."""
        states = (
            off_the_edges(group.equations, own, group.lower, group.upper)
            for group, own in zip(self.groups, point.states, strict=True)
        )
        return Point(point.decisions, tuple(states))

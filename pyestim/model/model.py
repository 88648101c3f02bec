"""The equations of all experiments. It holds no Pyomo object, so that it can be pickled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyestim.model.evaluator import Evaluator
from pyestim.model.simulate import off_the_edges
from pyestim.records import Deviations, NoiseValues
from pyestim.support.arrays import Floats, Indices, Mask


@dataclass(frozen=True, eq=False)
class Point:
    """Values of the decision variables, and for each group the states of its experiments."""

    decisions: Floats
    states: tuple[Floats, ...]
    noise: NoiseValues | None = None  # if it was found under a joint likelihood


@dataclass(frozen=True, eq=False)
class Model:
    """Gives the outputs of every experiment as a function of the decision variables."""

    groups: tuple[Evaluator, ...]
    linearized_at: Point | None = None  # of the user's equations, if this only approximates them
    deviations: Deviations | None = None

    def deviating(self, deviations: Deviations | None) -> Model:
        """With the random parameters at their values in each run; for None, at their means."""
        if deviations is None and self.deviations is None:
            return self
        groups = tuple(group.deviating(deviations) for group in self.groups)
        return replace(self, groups=groups, deviations=deviations)

    @property
    def has_cost(self) -> bool:
        """Whether there is a custom objective that is no sum of squares."""
        return any(group.has_cost for group in self.groups)

    @property
    def has_kinks(self) -> bool:
        return any(group.traits.has_kinks for group in self.groups)

    @property
    def has_anchors(self) -> bool:
        return any(group.n_anchors for group in self.groups)

    @cached_property
    def locations(self) -> dict[int, tuple[int, int]]:
        """For each experiment, its group and its row in that group."""
        rows = ((g, enumerate(group.experiments.tolist())) for g, group in enumerate(self.groups))
        return {experiment: (g, row) for g, members in rows for row, experiment in members}

    def users_of(self, positions: Indices) -> Mask:
        """By experiment, whether it has each of these decision variables."""
        has_it = np.zeros((len(self.locations), len(positions)), dtype=bool)
        for group in self.groups:
            has_it[group.experiments] = (group.decisions[:, :, None] == positions).any(axis=1)
        return has_it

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
            outputs[group.outputs] = group.results(self.columns(point, g), group.everyone).outputs
        return outputs

    def is_finite(self, point: Point) -> bool:
        """Whether every row and its derivatives can be evaluated at a point as it stands."""
        for g, group in enumerate(self.groups):
            system, everyone = group.equations.system, group.everyone
            z = system.settle_lifted(self.columns(point, g), everyone)
            if not all(np.isfinite(part).all() for part in system.linearize(z, everyone)):
                return False
        return True

    def simulate(self, point: Point, counts: Floats | None = None) -> tuple[Point, bool]:
        """Solve for the states of every experiment that counts, and say whether all converged."""
        return self.simulate_all([point], None if counts is None else counts[None])[0]

    @np.errstate(all="ignore")
    def simulate_all(
        self, points: Sequence[Point], counts: Floats | None = None
    ) -> list[tuple[Point, bool]]:
        """`simulate` for several points at once. `counts` has a row for each."""
        counts = np.ones((len(points), len(self.locations))) if counts is None else counts
        states, solved = [], np.ones(len(points), dtype=bool)
        for g, group in enumerate(self.groups):
            member, which = np.nonzero(counts[:, group.experiments])
            z = np.stack([self.columns(point, g) for point in points])
            if len(which):
                z[member, which], converged = group.solve(z[member, which], which)
                solved[member[~converged]] = False
            states.append(z[:, :, : group.n_states])
        ends = [Point(p.decisions, tuple(each[b] for each in states)) for b, p in enumerate(points)]
        return list(zip(ends, solved.tolist(), strict=True))

    @np.errstate(all="ignore")
    def only_in_formulas(self, point: Point) -> Mask:
        """The decision variables that a formula of σ depends on, and no output."""
        in_outputs, in_formulas = np.zeros((2, len(point.decisions)), dtype=bool)
        point = self.nudged(point)
        for g, group in enumerate(self.groups):
            local = group.linearize(self.columns(point, g), group.everyone).sensitivities
            in_outputs[group.decisions[local.output_jacobian.any(axis=1)]] = True
            in_formulas[group.decisions[local.extra_jacobian.any(axis=1)]] = True
        return in_formulas & ~in_outputs

    def nudged(self, point: Point) -> Point:
        """The point with its states off zero and off their bounds."""
        pairs = zip(self.groups, point.states, strict=True)
        states = (off_the_edges(group, states, group.everyone) for group, states in pairs)
        return Point(point.decisions, tuple(states))

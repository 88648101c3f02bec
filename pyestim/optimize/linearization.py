"""The objective near one point, with the states eliminated."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pyestim.likelihood.terms import Errors, PriorValues
from pyestim.matrices import Bordered
from pyestim.model.evaluator import Evaluator, Persistence, Tangent, tangent_step
from pyestim.model.model import Point
from pyestim.optimize.objective import Objective
from pyestim.support.arrays import Floats, Indices


class Linearization:
    """Of a plain objective, at a point whose states are solved. Each part is computed on demand.

    Its vectors have a row for each measurement, and then the rows of the priors.
    """

    def __init__(self, objective: Objective, point: Point, refine: bool = False) -> None:
        self.objective, self.point, self._refine = objective, point, refine
        self._counts = objective.data.measurement_counts

    def _counted(self) -> Iterator[tuple[int, Evaluator, Floats, Indices]]:
        """Each group that has experiments that count, with their `z` and `which`."""
        model = self.objective.model
        for g, group in enumerate(model.groups):
            if len(which := np.flatnonzero(self.objective.data.counts[group.experiments])):
                yield g, group, model.columns(self.point, g)[which], which

    @cached_property
    def tangents(self) -> dict[int, Tangent]:
        counted = self._counted()
        return {g: group.linearize(z, which, self._refine) for g, group, z, which in counted}

    @cached_property
    def predicted(self) -> Floats:
        """ŷ. An experiment that does not count has no solved states, so it gets its own data."""
        outputs = self.objective.model.outputs(self.point)
        return np.where(self._counts > 0, outputs, self.objective.data.value)

    @cached_property
    def errors(self) -> Errors:
        return self.objective.likelihood.errors.expand(self.objective.data.value, self.predicted)

    def errors_of(self, tangent: Tangent) -> Errors:
        """The same, with a row for each experiment of one tangent."""
        rows, term = tangent.group.outputs[tangent.which], self.objective.likelihood.errors
        return term.expand(self.objective.data.value[rows], self.predicted[rows], rows)

    def output_jacobian(self, tangent: Tangent) -> Floats:
        """The whitened Jacobian of each experiment of one tangent, in its own variables."""
        return self.errors_of(tangent).weigh(tangent.sensitivities.output_jacobian)

    @cached_property
    def priors(self) -> PriorValues:
        return self.objective.likelihood.expand_priors(self.point.decisions)

    @cached_property
    def values(self) -> Floats:
        return np.append(self.errors.values * self._counts, self.priors.values)

    @property
    def value(self) -> float:
        """The objective, without the cost of a custom one."""
        return float(self.values.sum())

    @cached_property
    def residuals(self) -> Floats:
        return np.append(self.errors.residuals * np.sqrt(self._counts), self.priors.residuals)

    @cached_property
    def jacobian(self) -> Bordered:
        """J, such that the Gauss-Newton step d solves J d ≈ `residuals`."""
        blocks = self.objective.blocks
        packed = np.zeros((len(self._counts), blocks.width))
        for tangent in self.tangents.values():
            group, which = tangent.group, tangent.which
            rows, places = group.outputs[which, :, None], blocks.place[group.decisions[which, None]]
            packed[rows, places] = self.output_jacobian(tangent) * np.sqrt(self._counts[rows])
        of_data = Bordered(packed, self.objective.data.experiment, blocks)
        return of_data.above(Bordered.in_border(self.priors.jacobian, blocks))

    @cached_property
    def total(self) -> float:
        """The whole objective, with the cost of a custom one."""
        total, counts = self.value, self.objective.data.counts
        for _, group, z, which in self._counted():
            if group.has_cost:
                costs = group.results(z, which).extras[:, -1]
                total += float(counts[group.experiments[which]] @ costs)
        return float(total) if np.isfinite(total) else math.inf

    @cached_property
    def constrained_value(self) -> float:
        """The same, but infinite where a state bound or a check fails."""
        broken = (group.breaks_limits(z, which).any() for _, group, z, which in self._counted())
        return math.inf if any(broken) else self.total

    def moved_to(self, decisions: Floats) -> Linearization | None:
        """At nearby values, by a tangent predictor and Newton's corrector. None if that fails."""
        states = list(self.point.states)
        for g, tangent in self.tangents.items():
            group, which, here = tangent.group, tangent.which, tangent.sensitivities
            positions = group.decisions[which]
            new, old = decisions[positions], self.point.decisions[positions]
            step = tangent_step(old, new, self.objective.variables.logs[positions])
            z = np.hstack([here.predicted(step), new])
            z, solved = group.follow(here.states, z, which, persistence=Persistence.OLD_STATES)
            if not solved.all():
                return None
            states[g] = states[g].copy()
            states[g][which] = z[:, : group.n_states]
        return Linearization(self.objective, Point(decisions, tuple(states)))
